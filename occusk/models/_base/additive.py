"""The base class of the estimators with smooth and random terms."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from occusk._arguments import listing
from occusk._encoding.encoder import Encoded, Encoder
from occusk._encoding.smooths import PenalizedGroups
from occusk._estimation.diagnosis import refuse_aliased, warn_of_search
from occusk._estimation.smooths import penalized_terms, roughness_of, smooth_table
from occusk._fit import PointFit, Refits
from occusk._fit.community import CommunityPointFit
from occusk._numerics.core.problem import Problem
from occusk._numerics.optimize.additive import Additive, AdditiveFit
from occusk._runtime import warn
from occusk._typing import FloatArray
from occusk.exceptions import BoundaryWarning
from occusk.models._base.estimator import OccupancyEstimator

AnyPointFit = TypeVar("AnyPointFit", bound=PointFit)
_SIMPLER = "Use fewer terms, or penalise them all, as in PenalizedOccupancy(penalty='bayes')."


def _refuse_fixed_groups(encoder: Encoder, model: Additive) -> None:
    """Raise if the unpenalised terms already span the groups of a random intercept."""
    for process, term, place in penalized_terms(encoder):
        own = encoder.positions(process)
        plain = ~model.roughness.penalized[own]
        free = isinstance(term, PenalizedGroups) and np.isnan(term.fixed[0])
        if not free or plain.sum() < len(term.names):
            continue
        design = model.scaled.problem.designs[encoder.processes.index(process)]
        groups = design[:, place.start - own.start : place.stop - own.start]
        fitted = design[:, plain] @ np.linalg.lstsq(design[:, plain], groups, rcond=None)[0]
        if np.allclose(fitted, groups, rtol=0, atol=1e-8):
            raise ValueError(
                f"The other {process} terms already give each group of {term.label} its own "
                "level, so nothing is left to estimate its sd from. Keep the fixed terms or the "
                "random one, not both."
            )


def _single(batch: Problem, dataset: int) -> Problem:
    """Return one data set of a batch, without the sites that it leaves out."""
    one = batch.select(np.array([dataset]))
    one = one.with_histories(one.histories.member(0)).with_weights(one.weights.ravel())
    return one.take(np.flatnonzero((one.weights > 0) & (one.visits.counts > 0)))


def refit_each(
    encoder: Encoder, solve: Callable[[Additive], AdditiveFit | None], batch: Problem
) -> Refits:
    """Refit each data set of a batch, keeping the spline bases but choosing new smoothing.

    `solve` returns None for a data set that has no estimate.
    """
    n, size, roughness = batch.n_datasets, batch.n_coefficients, roughness_of(encoder)
    coefficients, roots = np.full((n, size), np.nan), np.full((n, size, size), np.nan)
    values, diverged, failed = np.full(n, np.nan), np.zeros(n, bool), np.ones(n, bool)
    for i in range(n):
        model = Additive.of(_single(batch, i), roughness)
        if model.scaled.aliased or (fit := solve(model)) is None:
            continue
        coefficients[i], roots[i] = fit.found.coefficients[0], fit.covariance_root
        values[i], diverged[i] = fit.log_likelihood, fit.diverged
        failed[i] = not (fit.diverged or fit.converged)
    return Refits(coefficients, roots, values, diverged, failed)


class AdditiveEstimator(OccupancyEstimator):
    """Base of the estimators whose formulas may hold penalised terms."""

    def _prepare(self, encoded: Encoded) -> Additive:
        model = Additive.of(encoded.problem, roughness_of(encoded.encoder))
        refuse_aliased(encoded, model.scaled)
        _refuse_fixed_groups(encoded.encoder, model)
        return model

    def _summarize(
        self, kind: type[AnyPointFit], encoded: Encoded, found: AdditiveFit, **fields: Any
    ) -> AnyPointFit:
        fit = kind.of(
            encoded,
            coefficients=found.found.coefficients[0],
            covariance_root=found.covariance_root,
            log_likelihood=found.log_likelihood,
            converged=found.converged,
            at_boundary=found.diverged,
            penalized=any(penalized_terms(encoded.encoder)),
            **fields,
        )
        self._describe_smooths(encoded, fit, found.edf, found.weights)
        return fit

    def _describe_smooths(
        self,
        encoded: Encoded,
        fit: PointFit | CommunityPointFit,
        edf: FloatArray,
        weights: FloatArray,
    ) -> None:
        assert fit.covariance_root is not None
        self._edf = edf
        fit.smooths = smooth_table(encoded, fit.coefficients, fit.covariance_root, edf, weights)

    def _warn_of_fit(self, encoded: Encoded, fit: AdditiveFit) -> None:
        warn_of_search(encoded, fit.found, _SIMPLER)
        owners = [
            f"{process} {term.label}"
            for process, term, _ in penalized_terms(encoded.encoder)
            for _ in term.fixed
        ]
        if fit.at_lower_limit.any():
            terms = listing(dict.fromkeys(np.array(owners)[fit.at_lower_limit]))
            warn(
                f"The smoothing weight of {terms} "
                "ran towards zero, as when a term separates the sites or visits with detections "
                "from those without. Fitted probabilities run to 0 or 1, and their errors mean "
                "little. Fix the weight, as in s(x, lam=1).",
                BoundaryWarning,
            )
        elif not fit.settled:
            warn(
                "The search for the smoothing weights did not settle. Use fewer smooth terms, or "
                "fix their weights, as in s(x, lam=1).",
                ConvergenceWarning,
            )

    @property
    def smooths_(self) -> pd.DataFrame:
        return cast(pd.DataFrame, cast(PointFit, self._fitted).smooths).copy()

    def summary(self, level: float = 0.95, *, c_hat: float | None = None) -> pd.DataFrame:
        """Return the coefficients, on the scale of the link, with Wald intervals and tests.

        `edf` is the effective degrees of freedom of the whole term that a row belongs to. The rows
        of a smooth or random term have no test. `smooths_` has one row for each such term.
        """
        table = super().summary(level, c_hat=c_hat)
        edf, encoder = pd.Series(1.0, table.index), self._fit.encoder
        own = table.index.isin(encoder.terms)
        places, tested = np.flatnonzero(own), own | (self._fit.reported is not None)
        for _, _, place in penalized_terms(encoder):
            edf.iloc[places[place]], tested[places[place]] = self._edf[place].sum(), False
        for process, name in [key for key in table.index[~own] if "re(" in key[1]]:
            label = name.partition("] re(")[0] + "]" if name.startswith("[") else ""
            term = "re(" + name.partition("re(")[2].partition(")[")[0] + ")"
            edf[process, name] = self.smooths_["edf"][process + label, term]
        table.loc[~tested, ["z", "p_value"]] = np.nan
        return table.assign(edf=edf)
