"""Constant occupancy and detection, with exact small-sample errors."""

from typing import Any, Literal, Self

import numpy as np
from scipy.special import logit

from occusk import exact
from occusk._arguments import check_choice, listing
from occusk._encoding.encoder import Encoded
from occusk._estimation.diagnosis import warn_if_not_estimable
from occusk._fit import PointFit, Traits
from occusk._numerics.single.exact import mean_and_covariance
from occusk._runtime import warn
from occusk._typing import FloatArray, TableLike
from occusk.exceptions import BoundaryWarning, IdentifiabilityWarning
from occusk.families._base import Family
from occusk.models._base.estimator import OccupancyEstimator

#: An estimate of 0 or 1 is stored this far inside, so that its coefficient is finite.
_INSIDE = 1e-12
#: The standard error of such a coefficient, which makes its interval the whole of 0 to 1.
_UNKNOWN = 1e7


class ConstantOccupancy(OccupancyEstimator):
    """One occupancy and one detection probability, with exact errors (Karavarsamis 2014).

    It is meant for small surveys, where large-sample standard errors mislead. Every site needs the
    same number of visits, and there may be at most 2,000 sites and 20,000 visits in all.

    Parameters
    ----------
    occupancy, detection : None or "1"
        Covariates are refused. `occupancy="1"` says to ignore the columns of X.
    visit_covariates, missing
        As in `OccupancyMLE`, so that the two can stand in for each other.
    bias_correction : {None, "unconditional", "conditional"}
        Subtract from occupancy its exact bias at the estimate, over all surveys or over those that
        detect something. Predictions and the log-likelihood then use the corrected value.
    family : SingleSeason or None
        Any other is refused.

    Attributes
    ----------
    psi_, p_ : float
        Occupancy and detection probability.
    psi_se_, p_se_ : float
        The exact standard deviations of the maximum-likelihood estimates, were those the truth. A
        bias correction does not change them. NaN without a detection or a second visit.
    plausible_ : bool
        Whether the estimate is in the plausible region; see `occusk.exact.plausible_bound`.
    params_, standard_errors_ : Series
        The estimates on the logit scale, and their errors by the delta method.
    covariance_ : DataFrame
    log_likelihood_, aic_, aicc_, bic_ : float
    n_sites_, n_visits_ : int
        The sites and visits used.
    converged_ : bool
        False if an estimate is 0 or 1.
    n_iter_ : int

    Examples
    --------
    >>> from occusk import ConstantOccupancy
    >>> from occusk.datasets import load_frogs
    >>> model = ConstantOccupancy().fit(*load_frogs())
    >>> round(model.psi_, 4), round(model.psi_se_, 4), round(model.p_, 4)
    (0.5568, 0.0959, 0.7815)
    """

    _traits = Traits(takes_offsets=False)

    def __init__(
        self,
        occupancy: Any = None,
        detection: Any = None,
        *,
        family: Family | None = None,
        visit_covariates: Any = None,
        missing: str = "drop",
        bias_correction: Literal["unconditional", "conditional"] | None = None,
    ) -> None:
        self.occupancy = occupancy
        self.detection = detection
        self.family = family
        self.visit_covariates = visit_covariates
        self.missing = missing
        self.bias_correction = bias_correction

    def fit(self, X: TableLike, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : frame, array or None
            None, or a table without columns, unless `occupancy="1"`.
        y : array of shape (n_sites, n_visits)
            1 for a detection, 0 for none, NaN for a visit not made.
        sample_weight : array of shape (n_sites,) or None
            Whole numbers: how many sites have each history.
        """
        check_choice("bias_correction", self.bias_correction, exact._CORRECTIONS)
        encoded = self._encode(X, y, sample_weight)
        counts = n_sites, n_visits, n_detected, _ = _sufficient_counts(encoded)

        if estimable := n_visits > 1 and n_detected > 0:
            plain = exact.estimate(*counts)
            found = exact.estimate(*counts, bias_correction=self.bias_correction)
            covariance = mean_and_covariance(plain.psi, plain.p, n_sites, n_visits)[1]
        else:
            # Only ψ·p is identified. Take ψ to be the share of sites with a detection.
            plain = found = exact.Estimate(n_detected / n_sites, float(n_detected > 0), False)
            covariance = np.full((2, 2), np.nan)

        self.psi_, self.p_, self.plausible_ = found.psi, found.p, found.plausible
        self.psi_se_, self.p_se_ = np.sqrt(covariance.diagonal()).tolist()
        estimates = np.array([found.psi, found.p])
        inside = (estimates > 0) & (estimates < 1) & estimable
        coefficients = logit(np.clip(estimates, _INSIDE, 1 - _INSIDE))
        fit = PointFit.of(
            encoded,
            coefficients=coefficients,
            covariance_root=_logit_covariance_root(estimates, covariance, np.flatnonzero(inside)),
            log_likelihood=encoded.problem.log_likelihood(coefficients[None])[0],
            converged=bool(inside.all()),
            at_boundary=n_visits > 1 and not inside.all(),
            is_maximum_likelihood=True,
        )
        fit.count_parameters(2)
        self._store(encoded, fit, 1)
        if not warn_if_not_estimable(encoded):
            self._warn_of_small_survey(plain, n_sites, n_visits)
        return self

    def _warn_of_small_survey(self, plain: exact.Estimate, n_sites: int, n_visits: int) -> None:
        if not self.converged_:
            warn(
                f"The estimate is at the boundary, with occupancy {self.psi_:.3g} and detection "
                f"{self.p_:.3g}. Standard errors taken there understate the uncertainty. Survey "
                "more, or use a penalty, as in PenalizedOccupancy(penalty='bayes').",
                BoundaryWarning,
            )
        if not self.plausible_:
            bound = exact.plausible_bound(plain.p, n_sites, n_visits)
            reach = "no occupancy" if bound > 1 else f"only an occupancy of at least {bound:.3g}"
            warn(
                f"The estimate of occupancy, {plain.psi:.3g}, is outside the plausible region: at "
                f"a detection probability of {plain.p:.3g}, {n_sites} sites × {n_visits} visits "
                f"can estimate {reach}. It may be badly biased, corrected or not. Add sites or "
                "visits; occusk.planning.plan_effort says how many.",
                IdentifiabilityWarning,
            )


def _sufficient_counts(encoded: Encoded) -> tuple[int, int, int, int]:
    """Return the numbers of sites, visits to each, sites with a detection, and detections.

    Raise if these are not sufficient statistics, as with covariates or uneven visits.
    """
    problem, terms = encoded.problem, encoded.encoder.terms
    if covariates := [repr(term) for _, term in terms if term != "Intercept"]:
        raise ValueError(
            f"ConstantOccupancy takes no covariates, but was given {listing(covariates)}. To "
            "ignore them pass X=None, or occupancy='1' and detection='1'. To use them, fit "
            "OccupancyMLE."
        )
    visits, weights = problem.visits, problem.weights
    if visits.counts.min() < visits.counts.max():
        raise ValueError(
            "The exact theory needs the same number of visits at every site, but they are uneven, "
            f"from {visits.counts.min()} to {visits.counts.max()}. Use OccupancyMLE, which allows "
            "missed visits."
        )
    if np.any(weights != weights.round()):
        raise ValueError(
            "The exact theory counts sites, so sample_weight must hold whole numbers. Use "
            "OccupancyMLE for other weights."
        )
    n_sites, n_visits = int(weights.sum()), int(visits.counts[0])
    exact._check_size(n_sites, n_visits)
    detections = visits.sum_by_site(problem.histories.detections)
    return n_sites, n_visits, int(weights @ (detections > 0)), int(weights @ detections)


def _logit_covariance_root(
    estimates: FloatArray, covariance: FloatArray, inside: Any
) -> FloatArray:
    """Apply the delta method to the estimates listed as `inside`; the others stay unknown."""
    root, block = _UNKNOWN * np.eye(2), np.ix_(inside, inside)
    variances, axes = np.linalg.eigh(covariance[block])
    slope = (estimates * (1 - estimates))[inside, None]
    root[block] = axes * np.sqrt(np.maximum(variances, 0)) / slope
    return root
