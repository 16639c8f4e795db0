"""Detection and occupancy, estimated one after the other."""

from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from occusk._arguments import check_choice, listing
from occusk._encoding.design import Basis, Columns
from occusk._encoding.encoder import Encoded
from occusk._encoding.smooths import learn_term
from occusk._encoding.terms import Factor, Formula
from occusk._estimation.diagnosis import warn_if_not_estimable
from occusk._estimation.smooths import roughness_of
from occusk._estimation.weights import checked_root
from occusk._fit import PointFit
from occusk._fit.ratio import RatioFit, clip
from occusk._numerics.core.problem import Problem
from occusk._numerics.optimize.additive import Additive, AdditiveFit
from occusk._numerics.single import two_stage
from occusk._numerics.single.ever_detected import PatternModel
from occusk._runtime import warn
from occusk._typing import FloatArray, TableLike
from occusk.exceptions import BoundaryWarning, IdentifiabilityWarning
from occusk.families._base import Family
from occusk.models._base.additive import AdditiveEstimator, refit_each

#: Warn if the first stage fits whole histories worse than a constant, by this much log-likelihood.
_WORSE_THAN_CONSTANT = 10.0


def _learn_smooth(term: Factor, columns: Columns, weights: FloatArray, formula: Formula) -> Basis:
    if term.text.startswith("re("):
        raise ValueError(f"TwoStageOccupancy cannot fit {term.text}. Use OccupancyGAM.")
    return learn_term(term, columns, weights, formula)


class TwoStageOccupancy(AdditiveEstimator):
    """The two-stage estimator of Karavarsamis (2014): detection first, then occupancy.

    Detection is learnt at the sites known to be occupied, so a wrong occupancy formula cannot
    bias it. The standard errors of occupancy carry the first stage's uncertainty.

    Parameters
    ----------
    occupancy, detection : str, list or None
        As in `OccupancyMLE`. A formula may also hold `s(x)` and `te(x, z)`, as in `OccupancyGAM`.
    visit_covariates : dict or None
        The columns of each visit covariate, in the order of the visits.
    missing : {"drop", "raise"}
        What to do with a site or a made visit that lacks a covariate.
    weights : {"frequency", "sampling"}
        As in `OccupancyMLE`.
    first_stage : {"partial", "conditional"}
        "partial" is a logistic regression on the visits after each site's first detection.
        "conditional" uses every visit to those sites, given that there was a detection. It is more
        precise, and can estimate an effect of the first visit.
    second_stage : {"direct", "offset", "ratio"}
        "direct" maximises the likelihood with detection held fixed. "offset" is the fixed point of
        the iterated offset of Karavarsamis (2014), which is near that maximum but not at it.
        "ratio" regresses "ever detected" on the occupancy formula, and divides by the probability
        of detecting the species at all. It is clipped at 1, and needs the detection columns to
        predict.
    smoothing : {"reml", "gcv"}
        How smoothing weights are chosen: by Laplace marginal likelihood, or by UBRE, the form that
        generalised cross-validation takes for binary data.
    family : SingleSeason or None
        Any other is refused.

    Attributes
    ----------
    params_, standard_errors_ : Series
        Indexed by (process, term). For "ratio", the occupancy rows describe the probability of a
        detection at the site.
    covariance_ : DataFrame
        Of both stages together, by equations 4.19 and 4.25 of Karavarsamis (2014).
        `predict_interval` adds an allowance for the bias of smoothing.
    smooths_ : DataFrame
        As in `OccupancyGAM`.
    log_likelihood_ : float
        The full likelihood at these estimates. They do not maximise it, so there is no AIC.
    n_sites_, n_visits_ : int
    converged_ : bool
        Whether both stages reached a finite solution.
    n_iter_ : int

    Examples
    --------
    >>> from occusk import TwoStageOccupancy
    >>> from occusk.datasets import load_frogs
    >>> X, y = load_frogs()
    >>> model = TwoStageOccupancy().fit(X, y)
    >>> model.predict_interval(X).iloc[0, :2].round(3).tolist()
    [0.556, 0.096]
    >>> model.predict_interval(X, "detection").iloc[0, :2].round(3).tolist()
    [0.889, 0.052]
    """

    def __init__(
        self,
        occupancy: Any = None,
        detection: Any = None,
        *,
        family: Family | None = None,
        visit_covariates: Any = None,
        missing: str = "drop",
        weights: str = "frequency",
        first_stage: str = "partial",
        second_stage: str = "direct",
        smoothing: str = "reml",
    ) -> None:
        self.occupancy = occupancy
        self.detection = detection
        self.family = family
        self.visit_covariates = visit_covariates
        self.missing = missing
        self.weights = weights
        self.first_stage = first_stage
        self.second_stage = second_stage
        self.smoothing = smoothing

    def fit(self, X: TableLike, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. The arguments are those of `OccupancyMLE.fit`."""
        check_choice("first_stage", self.first_stage, ("partial", "conditional"))
        check_choice("second_stage", self.second_stage, ("direct", "offset", "ratio"))
        check_choice("smoothing", self.smoothing, ("reml", "gcv"))
        encoded = self._encode(X, y, sample_weight, learn_basis=_learn_smooth)
        model = self._prepare(encoded)
        self._refuse_unlearnable(encoded)

        found, band_root, offset_failed, robust = self._solve(model, encoded.encoder.sampling)

        if self.second_stage == "ratio":
            effort = two_stage.VisitPatterns.of(
                encoded.visits[encoded.sites], encoded.problem.weights
            )
            fit: PointFit = self._summarize(RatioFit, encoded, found, effort=effort)
            fit.log_likelihood = float(encoded.problem.weights @ fit.site_scores(encoded))
        else:
            refit = partial(refit_each, encoded.encoder, self._solve_resample)
            fit = self._summarize(PointFit, encoded, found, refit=refit)
        self._store(encoded, fit, found.found.best.n_iter[0])
        # The intervals of predictions have a covariance of their own.
        fit.covariance_root = band_root if robust is None else checked_root(encoded, robust)
        self._warn_of_stages(encoded, found, offset_failed)
        return self

    def _solve(self, model: Additive, sampling: bool = False) -> two_stage.TwoStageFit:
        stages = self.first_stage, self.second_stage
        return two_stage.fit_two_stages(model, *stages, self.smoothing, sampling)

    def _refuse_unlearnable(self, encoded: Encoded) -> None:
        """Raise if a detection term is aliased among the visits that the first stage uses."""
        roughness = roughness_of(encoded.encoder)
        lost = two_stage.aliased_in_first_stage(encoded.problem, roughness, self.first_stage)
        if not lost:
            return
        names = listing(repr(encoded.encoder.designs["detection"].names[column]) for column in lost)
        if two_stage.aliased_in_first_stage(encoded.problem, roughness, "conditional"):
            raise ValueError(
                f"The first stage cannot estimate the detection term {names}: at the sites with a "
                "detection it is constant, or a combination of other terms. Remove it, merge rare "
                "levels, or use OccupancyMLE."
            )
        raise ValueError(
            f"The partial first stage cannot estimate the detection term {names}. It sees only the "
            "visits after a first detection, and so never a first visit, and among those the term "
            "is constant, or a combination of others. Use first_stage='conditional'."
        )

    def _warn_of_stages(self, encoded: Encoded, fit: AdditiveFit, offset_failed: bool) -> None:
        if not two_stage.has_redetections(encoded.problem.histories):
            if not warn_if_not_estimable(encoded):
                warn(
                    "There are no re-detections to learn from: no site has two detections, so "
                    "detection runs to 0 and occupancy to 1. Do not use these estimates. "
                    "first_stage='conditional' uses more of the visits, but it too needs a "
                    "re-detection. Add visits, or use PenalizedOccupancy(penalty='bayes').",
                    BoundaryWarning,
                )
            return
        self._warn_of_fit(encoded, fit)
        if self.first_stage == "partial" and not self._fitted.at_boundary:
            _warn_of_first_visits(encoded.problem, self._fitted.predictors(encoded)[1])
        if offset_failed:
            warn(
                "The offset iteration has no fixed point: more sites have a detection than the "
                "first stage expects even if all are occupied. These are the estimates of "
                "second_stage='direct'. Try first_stage='conditional', or fewer terms.",
                BoundaryWarning,
            )
        if isinstance(self._fit, RatioFit):
            clip(self._fit.ratio_at(encoded))

    def summary(self, level: float = 0.95, *, c_hat: float | None = None) -> pd.DataFrame:
        """Return the coefficients, on the logit scale, with Wald intervals, tests and `edf`.

        `edf` is the effective degrees of freedom of the whole term that a row belongs to.
        """
        table = super().summary(level, c_hat=c_hat)
        if isinstance(self._fit, RatioFit):
            of_sites = table.index.get_level_values(0) == "occupancy"
            table["note"] = np.where(of_sites, "logit of P(ever detected)", "")
        return table

    def _solve_resample(self, model: Additive) -> AdditiveFit | None:
        problem = model.scaled.problem
        if two_stage.aliased_in_first_stage(problem, model.roughness, self.first_stage):
            return None
        return self._solve(model).fit


def _warn_of_first_visits(problem: Problem, predictor: FloatArray) -> None:
    """Warn if detection, as learnt from later visits, fits whole histories very badly."""
    histories, visits, link = problem.histories, problem.visits, problem.links[1]
    pattern = visits.sum_by_site(link.log_probability(predictor, histories.sign))
    log_missed = visits.sum_by_site(link.log_probabilities(predictor)[1])
    given_any = pattern - np.log(np.maximum(-np.expm1(log_missed), 1e-300))
    constant = PatternModel.of(problem, None).log_probability(histories)
    weights = problem.weights * histories.detected
    if weights @ (constant - given_any) > _WORSE_THAN_CONSTANT + 0.05 * weights.sum():
        warn(
            "The partial first stage learns detection only from visits after a first detection, "
            "and its estimates fit the earlier visits far worse than a constant does. That happens "
            "with a covariate such as the date. Use first_stage='conditional', or fewer terms.",
            IdentifiabilityWarning,
        )
