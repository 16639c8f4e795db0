"""Occupancy models with penalised smooth terms, fitted by the full likelihood.

Each penalty is diagonal, and has a smoothing parameter that is called its weight. The solver works
on scaled designs, and the results are mapped back to the user's units.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from occusk._numerics.core.problem import Problem
from occusk._numerics.optimize.newton import Solution
from occusk._numerics.optimize.penalties import NO_PENALTY
from occusk._numerics.optimize.scaling import Scaled, Whitened, whiten
from occusk._numerics.optimize.search import Search
from occusk._numerics.optimize.smoothing import (
    Roughness,
    WeightUncertainty,
    degrees_of_freedom,
    inverse_root,
    over_weights,
    smooth,
)
from occusk._typing import BoolArray, FloatArray


class AdditiveFit(NamedTuple):
    """A fit with any number of penalised terms, in the user's units."""

    #: The result from each starting point, which gives the coefficients and the diagnostics.
    found: Search
    #: R, such that R Rᵀ is the covariance of the coefficients.
    covariance_root: FloatArray
    log_likelihood: float
    #: The effective degrees of freedom of each coefficient.
    edf: FloatArray
    #: The diagonal of the penalty.
    precision: FloatArray
    #: The smoothing parameters, whether their search converged, and which fell to their lower
    #: limit or left their terms at the boundary.
    weights: FloatArray
    settled: bool
    at_lower_limit: BoolArray
    #: Whether it is known that no finite estimate exists, wherever the solver stopped.
    unbounded: bool = False
    #: A covariance root that allows for the estimation of the weights, and their 95% limits.
    uncertain: WeightUncertainty | None = None

    @property
    def diverged(self) -> bool:
        return bool(self.unbounded or self.found.diverged[0] or self.at_lower_limit.any())

    @property
    def converged(self) -> bool:
        return bool(self.found.best.finite[0] and self.settled and not self.diverged)


def scale_design(design: FloatArray, weights: FloatArray, roughness: Roughness) -> Whitened:
    """Whiten the unpenalised columns, and only rescale the rest, whose penalty stays diagonal."""
    size = (weights @ design**2 + roughness.fixed_precision) / weights.sum()
    factor = 1 / np.sqrt(np.maximum(size, 1e-8))
    scaled, to_original = np.multiply(design, factor, order="F"), np.diag(factor)
    plain = np.flatnonzero(~roughness.penalized)
    if not len(plain):
        return Whitened(scaled, to_original, {})
    white = whiten(design[:, plain], weights)
    scaled[:, plain], to_original[np.ix_(plain, plain)] = white.design, white.to_original
    aliased = {int(plain[j]): plain[others].tolist() for j, others in white.aliased.items()}
    return Whitened(scaled, to_original, aliased)


@dataclass(frozen=True, eq=False)
class Additive:
    """A single data set and its penalties, in the solver's coordinates."""

    scaled: Scaled
    roughness: Roughness

    @classmethod
    def of(cls, problem: Problem, roughness: Roughness) -> "Additive":
        parts = map(roughness.part, problem.slices)
        designs = map(scale_design, problem.designs, problem.by_row(problem.weights), parts)
        scaled = Scaled.joining(problem, list(designs))
        shapes = roughness.shapes * scaled.to_original.diagonal() ** 2
        return cls(scaled, Roughness(shapes, roughness.fixed))

    @property
    def unit(self) -> float:
        """The typical weight of a site, which scales the solver's tolerances."""
        return self.scaled.problem.typical_weight

    def original_precision(self, precision: FloatArray) -> FloatArray:
        return np.asarray(precision / self.scaled.to_original.diagonal() ** 2)

    def drives_to_boundary(self, coefficients: FloatArray) -> BoolArray:
        """Say which free weights let their terms drive most probabilities to 0 or 1."""
        problem = self.scaled.problem.with_extras(())

        def sizes(of: FloatArray) -> FloatArray:
            return np.array([np.median(np.abs(part), axis=-1) for part in problem.predictors(of)])

        own = sizes(coefficients * (self.roughness.shapes > 0))
        least = zip(problem.links, np.minimum(own, sizes(coefficients)), strict=True)
        extreme = np.array([link.is_extreme(size) for link, size in least])
        return np.asarray(extreme.any(axis=0) & self.roughness.free)

    def starts(self) -> FloatArray:
        """Return starting points from the unpenalised columns. A small problem gets more."""
        problem, plain = self.scaled.problem, ~self.roughness.penalized
        # A start needs a column in each process, even where all are penalised.
        plain[[own.start for own in problem.slices]] = True
        pairs = zip(problem.designs, problem.slices, strict=True)
        linear = problem.with_designs([design[:, plain[own]] for design, own in pairs])
        cheap = len(problem.weights) <= 2000 and problem.n_coefficients <= 80
        n_starts = 2 + cheap * min(4 * (linear.slices[problem.n_hidden].start - 1), 14)
        starts = np.zeros((n_starts, problem.n_coefficients))
        starts[:, plain] = linear.starts(n_starts)[0]
        return starts

    def search(self, ends: Solution) -> Search:
        """Wrap the results from several starting points as the `Search` of one fit."""
        return Search(self.scaled, ends, len(ends.value), np.zeros(1, dtype=np.intp), NO_PENALTY)


def fit_full_likelihood(model: Additive) -> AdditiveFit:
    """Maximise the penalised likelihood, with weights chosen by Laplace marginal likelihood."""
    log_likelihood = model.scaled.problem.derivatives
    fit = smooth(log_likelihood, model.starts(), model.roughness, "reml", model.unit)
    found = model.search(fit.ends)
    at = log_likelihood(found.best.coefficients)
    wider = over_weights(
        at.information[0], found.best.coefficients[0], model.roughness, fit.weights
    )
    return AdditiveFit(
        found,
        model.scaled.to_original @ inverse_root(at.information[0], fit.precision),
        at.value[0],
        degrees_of_freedom(at.information[0], fit.precision),
        model.original_precision(fit.precision),
        fit.weights,
        fit.settled,
        fit.at_lower_limit | model.drives_to_boundary(found.best.coefficients),
        uncertain=wider._replace(root=model.scaled.to_original @ wider.root),
    )
