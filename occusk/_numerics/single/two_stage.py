"""Two-stage estimation: detection first, then occupancy given it (Karavarsamis 2014, chapter 4).

The link is the logit. θ is the probability that an occupied site yields at least one detection.

The first stage is "partial", which uses the visits after a site's first detection, or
"conditional", which uses the detected sites' histories given that each has a detection. The second
stage is "direct", which maximises the likelihood with θ held fixed; "offset", which solves Σ x
(detected − ψθ) = 0; or "ratio", which regresses "ever detected" on the covariates, to be divided by
θ afterwards. Either stage may have penalised smooth terms.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from occusk._numerics.core.derivatives import Derivatives, weighted_gram
from occusk._numerics.core.histories import Histories, Visits
from occusk._numerics.core.links import LOGIT, bernoulli_derivatives
from occusk._numerics.core.problem import Extra, Problem
from occusk._numerics.core.stacks import block_diag, is_definite
from occusk._numerics.optimize.additive import Additive, AdditiveFit, scale_design
from occusk._numerics.optimize.newton import Solution
from occusk._numerics.optimize.sandwich import Sandwich, sandwich
from occusk._numerics.optimize.smoothing import (
    LogLikelihood,
    Roughness,
    Smoothed,
    degrees_of_freedom,
    inverse_root,
    maximize_penalized,
    positive_part,
    smooth,
)
from occusk._numerics.single.likelihood import site_gradient
from occusk._typing import BoolArray, FloatArray

_TINY = 1e-300


class TwoStageFit(NamedTuple):
    fit: AdditiveFit
    #: A covariance root that includes the bias of smoothing. That of `fit` is sampling error only.
    band_root: FloatArray
    #: Whether the offset equations had no solution, so that the fit is the direct maximum.
    offset_failed: bool
    #: With sampling weights, the sandwich estimate that replaces both covariance roots.
    robust: Sandwich | None = None


def _problem_of(model: Additive) -> Problem:
    assert isinstance(model.scaled.problem, Problem)
    return model.scaled.problem


def first_stage_visits(histories: Histories, first_stage: str) -> BoolArray:
    """Say which visits the first stage learns from."""
    visits, y = histories.visits, histories.detections
    if first_stage == "conditional":
        return np.asarray(visits.spread(histories.detected))
    earlier = np.concatenate([[0], np.cumsum(y)])
    return np.asarray(earlier[:-1] > visits.spread(earlier[visits.edges[:-1]]))


def has_redetections(histories: Histories) -> bool:
    """Say whether any site has more than one detection."""
    return bool(np.count_nonzero(histories.detections) > np.count_nonzero(histories.detected))


def aliased_in_first_stage(problem: Problem, roughness: Roughness, first_stage: str) -> list[int]:
    """Return the detection columns that are aliased in the visits that the first stage sees."""
    if not has_redetections(problem.histories):
        return []
    rows = first_stage_visits(problem.histories, first_stage)
    own = roughness.part(slice(problem.n_occupancy, None))
    weights = problem.visits.spread(problem.weights)[rows]
    return list(scale_design(problem.detection[rows], weights, own).aliased)


def conditional_derivatives(problem: Problem, coefficients: FloatArray) -> Derivatives:
    """Return the log-likelihood of detected sites' histories, given that each has a detection."""
    visits, design, weights = problem.visits, problem.detection, problem.weights
    predictor = np.dot(coefficients, design.T) + problem.offsets[1]
    miss = LOGIT.outcome(predictor, -1.0)
    log_missed = visits.sum_by_site(miss.log_probability)
    theta = np.maximum(-np.expm1(log_missed), _TINY)
    inflated = visits.spread(weights / theta)
    hits = visits.spread(weights) * problem.histories.detections
    shift = visits.sum_by_site(miss.slope[:, None] * design.T) / theta[:, None]
    return Derivatives(
        predictor @ hits + (log_missed - np.log(theta)) @ weights,
        (hits + inflated * miss.slope) @ design,
        weighted_gram(design, inflated * miss.curvature)
        - (shift * (weights * np.exp(log_missed))[:, None]) @ shift.mT,
    )


def _first_likelihood(problem: Problem, first_stage: str) -> LogLikelihood:
    """Return the first stage's log-likelihood, as a function of the detection coefficients."""
    histories = problem.histories
    if first_stage == "conditional" and histories.detected.any():
        return partial(conditional_derivatives, problem.take(np.flatnonzero(histories.detected)))
    rows = first_stage_visits(histories, first_stage)
    design, weights = problem.detection.T[:, rows].T, problem.visits.spread(problem.weights)[rows]
    sign, offset = histories.sign[rows], problem.offsets[1][rows]
    return partial(bernoulli_derivatives, design, sign, weights, LOGIT, offset=offset)


def _direct_likelihood(problem: Problem, log_missed: FloatArray) -> LogLikelihood:
    """Return the occupancy likelihood of one visit to each site, whose p is held at θ."""
    logit_theta = np.log(np.maximum(-np.expm1(log_missed), _TINY)) - log_missed
    once = Histories.of(Visits(np.ones(len(log_missed), dtype=np.intp)), problem.histories.detected)
    pooled = problem.with_designs([problem.occupancy, logit_theta[:, None]]).with_histories(once)
    pooled = pooled.with_extras([problem.added[0], Extra()])

    def log_likelihood(coefficients: FloatArray) -> Derivatives:
        at = pooled.derivatives(np.column_stack([coefficients, np.ones(len(coefficients))]))
        return Derivatives(at.value, at.gradient[:, :-1], at.information[:, :-1, :-1])

    return log_likelihood


def _offset_objective(problem: Problem, theta: FloatArray, coefficients: FloatArray) -> Derivatives:
    """Return a concave function whose gradient is Σ x (detected − ψθ).

    Its maximum is the fixed point of the iterated offset, which Newton's method reaches sooner.
    """
    design, weights = problem.occupancy, problem.weights
    empty = bernoulli_derivatives(
        design, np.array(-1.0), weights * theta, LOGIT, coefficients, problem.offsets[0]
    )
    observed = (weights * problem.histories.detected) @ design
    return Derivatives(
        empty.value + coefficients @ observed, empty.gradient + observed, empty.information
    )


def _expected_information(problem: Problem, coefficients: FloatArray) -> FloatArray:
    """Return the second stage's rows of the information, with `detected` at its expectation."""
    visits = problem.visits
    occupancy, detection = problem.predictors(coefficients)
    psi, p = LOGIT.inverse(occupancy), LOGIT.inverse(detection)
    missed = np.exp(visits.sum_by_site(LOGIT.log_probability(detection, -1.0)))
    share = problem.weights * psi * (1 - psi) / np.maximum(1 - psi + psi * missed, _TINY)
    by_occupancy = problem.occupancy.T * (1 - psi) * (1 - missed)
    by_detection = visits.sum_by_site(p * problem.detection.T) * missed
    return np.asarray((problem.occupancy.T * share) @ np.vstack([by_occupancy, by_detection]).T)


def _second_stage(
    model: Additive, log_missed: FloatArray, starts: FloatArray, method: str, criterion: str
) -> tuple[Smoothed, LogLikelihood, bool]:
    """Return the fit, its log-likelihood, and whether the offset equations had no solution."""
    problem = _problem_of(model)
    if method == "ratio":
        sign = 2.0 * problem.histories.detected - 1
        log_likelihood: LogLikelihood = partial(
            bernoulli_derivatives,
            problem.occupancy,
            sign,
            problem.weights,
            LOGIT,
            offset=problem.offsets[0],
        )
        starts = starts[:1]
    else:
        log_likelihood = _direct_likelihood(problem, log_missed)
    roughness = model.roughness.part(slice(0, problem.n_occupancy))
    fit = smooth(log_likelihood, starts, roughness, criterion, model.unit)
    if method != "offset":
        return fit, log_likelihood, False
    # The offset equations are not a likelihood, so they take the direct fit's smoothing weights.
    objective = partial(_offset_objective, problem, -np.expm1(log_missed))
    ends = maximize_penalized(objective, starts[:1], fit.precision, model.unit, max_iter=60)
    solved = bool(ends.finite[0] or ends.flat[0])
    return (fit._replace(ends=ends) if solved else fit), log_likelihood, not solved


def _join(second: Solution, first: Solution) -> Solution:
    """Append the first stage's single solution to the second stage's solution from each start."""
    n_ends, split = second.coefficients.shape
    coefficients = np.hstack([second.coefficients, first.coefficients.repeat(n_ends, axis=0)])
    information = np.zeros((n_ends, coefficients.shape[1], coefficients.shape[1]))
    information[:, :split, :split] = second.information
    information[:, split:, split:] = first.information
    finite = second.finite & first.finite
    ended = (second.finite | second.flat) & (first.finite | first.flat)
    n_iter = second.n_iter + first.n_iter
    return Solution(coefficients, second.value, information, finite, ended & ~finite, n_iter)


def _site_scores(
    problem: Problem, coefficients: FloatArray, first_stage: str, second_stage: str
) -> FloatArray:
    """Return each site's terms in the estimating equations, with the second stage's first."""
    histories, visits = problem.histories, problem.visits
    occupancy, detection = problem.predictors(coefficients)
    second = site_gradient(histories, LOGIT, occupancy, detection).occupancy
    if second_stage == "ratio":
        second = histories.detected - LOGIT.inverse(occupancy)
    expected = LOGIT.inverse(detection)
    if first_stage == "conditional":
        theta = -np.expm1(visits.sum_by_site(LOGIT.log_probability(detection, -1.0)))
        expected = expected / visits.spread(np.maximum(theta, _TINY))
    residual = (histories.detections - expected) * first_stage_visits(histories, first_stage)
    first = visits.sum_by_site(residual * problem.detection.T).T
    return np.hstack([second[:, None] * problem.occupancy, first])


def fit_two_stages(
    model: Additive, first_stage: str, second_stage: str, criterion: str, sampling: bool = False
) -> TwoStageFit:
    """Fit both stages. `sampling` says that the weights are from the design of a sample."""
    problem, starts = _problem_of(model), model.starts()
    split = problem.n_occupancy
    top, bottom = slice(0, split), slice(split, None)

    first_likelihood = _first_likelihood(problem, first_stage)
    first = smooth(
        first_likelihood, starts[:1, bottom], model.roughness.part(bottom), criterion, model.unit
    )
    detection = problem.detection @ first.ends.coefficients[0] + problem.offsets[1]
    log_miss = LOGIT.log_probability(detection, -1.0)
    second, second_likelihood, offset_failed = _second_stage(
        model, problem.visits.sum_by_site(log_miss), starts[:, top], second_stage, criterion
    )
    found = model.search(_join(second.ends, first.ends))

    best = found.best.coefficients
    at = problem.derivatives(best)
    rows = at.information[0, top]
    penalized = rows[:, top] + np.diag(second.precision)
    if second_stage == "ratio":
        # This regression does not use the first stage, which conditions on "ever detected".
        rows[:, top], rows[:, bottom] = second_likelihood(best[:, top]).information[0], 0.0
    elif found.best.finite[0] and not is_definite(penalized[None])[0]:
        # The offset estimate is no maximum, so the observed information there may be indefinite.
        rows = _expected_information(problem, best[0])
    first_information = first_likelihood(best[:, bottom]).information[0]
    first_root = inverse_root(first_information, first.precision)
    second_root = inverse_root(rows[:, top], second.precision)

    # Equation 4.19 as a square root: an error in detection moves occupancy by −I⁻¹ · cross.
    root = np.zeros((problem.n_coefficients,) * 2)
    root[top, top], root[bottom, bottom] = second_root, first_root
    root[top, bottom] = -second_root @ (second_root.T @ rows[:, bottom] @ first_root)
    error = root.copy()
    if second.precision.any():  # Equation 4.25.
        spread, axes = np.linalg.eigh(second_root.T @ positive_part(rows[:, top]) @ second_root)
        error[top, top] = second_root @ axes * np.sqrt(np.maximum(spread, 0.0))
    root, error = model.scaled.to_original @ root, model.scaled.to_original @ error
    precision, robust = np.concatenate([second.precision, first.precision]), None
    if sampling and found.best.finite[0]:
        scores = _site_scores(problem, best[0], first_stage, second_stage)
        own = block_diag(second_root, first_root)
        robust = sandwich(scores, problem.weights, root, np.diag(precision), own)
        root = error = robust.root

    edf = [
        degrees_of_freedom(rows[:, top], second.precision),
        degrees_of_freedom(first_information, first.precision),
    ]
    fit = AdditiveFit(
        found,
        error,
        at.value[0],
        np.concatenate(edf),
        model.original_precision(precision),
        np.concatenate([second.weights, first.weights]),
        first.settled and second.settled,
        np.concatenate([second.at_lower_limit, first.at_lower_limit])
        | model.drives_to_boundary(best),
        unbounded=offset_failed or not has_redetections(problem.histories),
    )
    return TwoStageFit(fit, root, offset_failed, robust)


class VisitPatterns(NamedTuple):
    """The distinct patterns of made visits in a survey, and the share of sites with each."""

    patterns: BoolArray
    shares: FloatArray

    @classmethod
    def of(cls, made: BoolArray, weights: FloatArray) -> "VisitPatterns":
        patterns, which = np.unique(made, axis=0, return_inverse=True)
        return cls(patterns, np.bincount(which.ravel(), weights) / weights.sum())

    def theta(self, p: FloatArray) -> FloatArray:
        """Return θ for (n_sites, n_visits) of p, averaged over the patterns.

        A regression of "ever detected" averages over the survey's effort, so its divisor must too.
        A visit whose p is NaN counts as the mean of the site's others.
        """
        log_miss = np.log1p(-np.minimum(p, 1 - 1e-16))
        known = ~np.isnan(p)
        count = np.where(known.any(axis=1), known.sum(axis=1), np.nan)
        log_miss = np.where(known, log_miss, (np.nansum(log_miss, axis=1) / count)[:, None])
        blocks = np.array_split(log_miss, 1 + len(p) * len(self.shares) // 1_000_000)
        theta = [-np.expm1(block @ self.patterns.T) @ self.shares for block in blocks]
        return np.asarray(np.maximum(np.concatenate(theta), _TINY))
