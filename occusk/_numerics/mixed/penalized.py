"""A penalty on the slopes of a model with random effects, as in glmmLasso (Groll and Tutz 2014).

The objective is the marginal log-likelihood less the penalty. The parameters of the random terms
follow the coefficients in one vector, and are not penalised.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp

from occusk._numerics.mixed.laplace import Laplace
from occusk._numerics.mixed.terms import Mixed
from occusk._numerics.optimize.path import ROUGH, Objective, Path, PathFit
from occusk._numerics.optimize.search import Starts
from occusk._typing import FloatArray, IntArray

#: The draws over which the effects of a group without training sites are averaged.
_N_DRAWS = 100


@dataclass(frozen=True, eq=False)
class MixedPath(Path):
    """A `Path` whose vectors are the coefficients and then the parameters of `model`'s terms."""

    model: Mixed

    def _integral(self, weights: FloatArray) -> Laplace:
        key = weights.tobytes()
        if key not in self._integrals:
            self._integrals[key] = Laplace(
                replace(self.model, problem=self.problem.with_weights(weights))
            )
        return self._integrals[key]

    @cached_property
    def _integrals(self) -> dict[bytes, Laplace]:
        """The integral of each set of site weights, which remembers its last mode."""
        return {}

    def objective(self, weights: FloatArray, columns: IntArray) -> Objective:
        integral = self._integral(weights)

        def evaluate(values: FloatArray) -> tuple[float, FloatArray]:
            theta = np.zeros(len(self.slopes))
            theta[columns] = values
            at = integral.posterior(theta)
            return at.value, integral.gradient(theta, at)[columns]

        return evaluate

    def _adapt(self, weights: FloatArray, theta: FloatArray) -> bool:
        """Centre any quadrature rule on the effects at `theta`, and say whether there is one."""
        integral = self._integral(weights)
        if integral.quadrature:
            integral.quadrature.adapt(integral.posterior(theta).predictor, theta[integral.split :])
        return bool(integral.quadrature)

    def fit(
        self, alpha: float, weights: FloatArray, start: FloatArray, tolerance: float
    ) -> PathFit:
        # An sd of zero is a stationary point, so a start must keep away from it.
        start, first = start.copy(), self.problem.n_coefficients
        start[first:][np.abs(start[first:]) < 0.1] = 0.1
        adapts = self._adapt(weights, start)
        found = super().fit(alpha, weights, start, max(tolerance, ROUGH / 10))
        for _ in range(3 if adapts and tolerance < ROUGH else 0):
            self._adapt(weights, found.coefficients)
            found = super().fit(alpha, weights, found.coefficients, ROUGH / 10)
        return found

    def held_out_score(
        self, coefficients: FloatArray, train: FloatArray, test: FloatArray
    ) -> float:
        """Take each group's estimated effect, or average over it if it had no training site."""
        model, integral = self.model, self._integral(train)
        estimates = integral.estimates(coefficients, integral.posterior(coefficients))
        draws, rng = np.tile(estimates, (_N_DRAWS, 1)), np.random.default_rng(0)
        trained = abs(model.matrix).T @ train[model.site_of_row] > 0
        for term, own in zip(model.terms, model.parameters, strict=True):
            new = term.indices[~trained[term.indices].any(axis=1)]
            root = term.roots(coefficients[integral.split :][own])[0]
            draws[:, new] = rng.standard_normal((_N_DRAWS, *new.shape)) @ root.T
        draws = draws if np.ptp(draws, axis=0).any() else draws[:1]
        rows = model.offset + (model.matrix @ draws.T).T
        edges = np.cumsum([len(design) for design in self.problem.designs])[:-1]
        by_site = self.problem.site_log_likelihood(np.split(rows, edges, axis=1))
        return float((logsumexp(by_site, axis=0) - np.log(len(draws))) @ test / test.sum())

    def _typical_curvatures(self) -> FloatArray:
        widths = [own.stop - own.start for own in self.model.parameters]
        of_terms = np.repeat([float(term.n_replicates) for term in self.model.terms], widths)
        return np.append(super()._typical_curvatures(), of_terms)

    def _fit_without_slopes(self) -> FloatArray:
        found = super()._fit_without_slopes()
        found[self.problem.n_coefficients :] = self.model.first_parameters()
        return found

    def _other_starts(
        self, alpha: float, weights: FloatArray, found: FloatArray, n_starts: Starts
    ) -> Sequence[Any]:
        starts = self.problem.starts(1 if n_starts == "auto" else n_starts)[0, 1:]
        return [np.append(start, self.model.first_parameters()) for start in starts]
