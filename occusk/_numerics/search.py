"""The search for the highest maximum of the likelihood, from several starts, for many fits."""

from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np
from scipy.special import ndtri

from occusk._numerics.likelihood import derivatives
from occusk._numerics.newton import Abandon, Solution, is_definite, maximize
from occusk._numerics.penalties import NO_PENALTY, Penalty
from occusk._numerics.problem import Problem
from occusk._numerics.scaling import Scaled
from occusk._typing import BoolArray, FloatArray, IntArray

Starts = int | Literal["auto"]

#: A fitted probability within this of 0 or 1 is at the boundary (Welsh et al. 2013).
BOUNDARY = 1e-4
_STEEPNESS = (4.0, 2.0, 8.0, 4.0, 16.0)
_PILOT_SITES = 3000
_SETTLED = 1 / 3


def climb(
    problem: Problem,
    starts: FloatArray,
    penalty: Penalty = NO_PENALTY,
    datasets: IntArray | None = None,
    abandon: Abandon | None = None,
) -> Solution:
    """Maximise the penalised likelihood of a well-scaled problem from each start.

    `datasets` says which of the problem's data sets each start belongs to; by default, its own row.
    """
    rows = np.arange(len(starts)) if datasets is None else datasets
    return maximize(
        lambda coefficients, members: derivatives(problem, coefficients, rows[members]),
        starts,
        penalty,
        unit=problem.typical_weight,
        abandon=abandon,
    )


def _constant_estimates(problem: Problem) -> tuple[FloatArray, FloatArray]:
    """Return rough ψ and ψ·p of each data set, ignoring covariates and uneven effort."""
    weights, visits = np.atleast_2d(problem.weights), problem.visits
    sites = weights.sum(axis=1)
    made = np.vecdot(weights, visits.counts)
    detected = np.vecdot(weights, problem.histories.detected)
    detections = (np.vecdot(weights, visits.sum_by_site(problem.histories.sign)) + made) / 2
    naive = np.clip(detected / sites, 1e-3, 0.95)
    rate = np.clip(detections / made, 1e-4, 0.9)
    psi = naive
    for _ in range(4):
        p = np.minimum(rate / psi, 0.95)
        psi = np.minimum(naive / (1 - (1 - p) ** (made / sites)), 0.95)
    return psi, rate


@lru_cache(maxsize=64)
def _directions(n: int, size: int) -> FloatArray:
    """Return `n` evenly scattered vectors in opposite pairs, each of length one."""
    golden = 2.0
    for _ in range(40):
        golden = (1 + golden) ** (1 / (size + 1))
    steps = np.arange(n)[:, None] // 2 + 1
    points = ndtri((0.5 + 7 * steps * golden ** -np.arange(1.0, size + 1)) % 1)
    signs = (-1.0) ** np.arange(n)[:, None]
    return np.asarray(signs * points / np.linalg.norm(points, axis=1, keepdims=True))


def starting_points(problem: Problem, n_starts: int) -> FloatArray:
    """Return deterministic starts for each data set, (n_datasets, n_starts, n_coefficients).

    The first is the constant model. A rival maximum nearly always says that the species is
    widespread and hard to detect, so the second starts there. The rest draw the edge of its range
    just past the last detection, in one direction of the covariates after another.
    """
    link, split = problem.link, problem.n_occupancy
    psi, rate = _constant_estimates(problem)
    levels = np.full((len(psi), n_starts), 0.9)
    levels[:, 0] = psi
    starts = np.zeros((len(psi), n_starts, problem.n_coefficients))
    # With an intercept, the first scaled column is all ones. Without, this is merely a start.
    starts[:, :, 0] = link.predictor(levels)
    starts[:, :, split] = link.predictor(np.minimum(rate[:, None] / levels, 0.95))
    if n_starts > 2 and split > 1:
        steepness = np.resize(np.repeat(_STEEPNESS, 2), n_starts - 2)
        slopes = steepness[:, None] * _directions(n_starts - 2, split - 1)
        starts[:, 2:, 1:split] = slopes
        detected = np.atleast_2d(problem.histories.detected & (problem.weights > 0))
        for start, slope in enumerate(slopes, start=2):
            along = problem.occupancy[:, 1:] @ slope
            starts[:, start, 0] = -np.where(detected, along, 0.0).min(axis=1)
    elif n_starts > 2 and problem.n_coefficients > 2:
        starts[:, 2:, 2:] = _directions(n_starts - 2, problem.n_coefficients - 2)
    return starts


def _auto_starts(problem: Problem) -> int:
    """Return how many starts a doubtful fit gets: more for each occupancy slope, few if large."""
    return 2 + min(4 * (problem.n_occupancy - 1), 14, 2 * (500_000 // len(problem.detection)))


def _needs_more_starts(problem: Problem, first: Solution, *, alone: bool) -> BoolArray:
    """Say which fits leave occupancy uncertain enough for another maximum to be likely.

    The measure is the largest standard error of the occupancy predictor, in logits, along any
    direction of the whitened covariates. The limits come from benchmarks/study_starts.py. A fit
    on its own also reports lower maxima, and so looks further than a refit needs to.
    """
    split, link = problem.n_occupancy, problem.link
    limit = _SETTLED if alone else max(_SETTLED, 1 / max(1, split - 1))
    limit /= 4 * link.density(link.predictor(np.array([0.5])))[0]
    design = problem.occupancy[:: 1 + len(problem.occupancy) // _PILOT_SITES]
    # The covariance is within the limit in every direction just where this stays definite.
    margin = first.information.copy()
    margin[:, :split, :split] -= design.T @ design / (len(design) * limit**2)
    return ~(first.finite & is_definite(margin))


def _same_or_hopeless(first: Solution, fit: IntArray, unit: float) -> Abandon:
    """Drop a start that is closing on the first one's maximum, or is stalling far below it."""
    peak, information = first.coefficients[fit], first.information[fit]
    top = np.where(first.finite, first.value, -np.inf)[fit]

    def abandon(members: IntArray, headed: FloatArray, value: FloatArray) -> BoolArray:
        offset = headed - peak[members]
        distance = np.einsum("ni,nij,nj->n", offset, information[members], offset)
        fall = (top[members] - value) / unit
        return np.asarray(((distance < 0.02 * unit) & (fall >= 0)) | (fall > 10))

    return abandon


def _pilot(problem: Problem, start: FloatArray, penalty: Penalty) -> FloatArray:
    """Return the fit to a thinned survey, which saves half the passes over a large one."""
    stride = len(problem.occupancy) // _PILOT_SITES
    if stride < 3 or len(start) > 1 or problem.n_coefficients > 40:
        return start
    thinned = problem.take(np.arange(0, len(problem.occupancy), stride))
    pilot = climb(thinned.with_weights(thinned.weights * stride), start, penalty)
    return pilot.coefficients if pilot.finite[0] else start


@dataclass(frozen=True, eq=False)
class Search:
    """Where every start of every fit ended. Results have a row per fit, in the user's units."""

    scaled: Scaled
    #: In the solver's coordinates; the starts of one fit are adjacent.
    ends: Solution
    n_starts: int
    datasets: IntArray
    penalty: Penalty

    @cached_property
    def best(self) -> Solution:
        """The highest finite maximum of each fit, or failing that the highest end of any kind."""
        value = self.ends.value.reshape(-1, self.n_starts)
        finite = self.ends.finite.reshape(value.shape)
        eligible = np.where(finite | ~finite.any(axis=1, keepdims=True), value, -np.inf)
        # Of ends that tie, take the first, so that rounding does not choose.
        highest = eligible >= eligible.max(axis=1, keepdims=True) - 1e-7
        return self.ends.select(np.arange(len(value)) * self.n_starts + highest.argmax(axis=1))

    @cached_property
    def coefficients(self) -> FloatArray:
        return self.scaled.original(self.best.coefficients)

    @property
    def log_likelihood(self) -> FloatArray:
        """The log-likelihood without the penalty."""
        return self.best.value + self.penalty.value(self.coefficients)

    @property
    def covariance_root(self) -> FloatArray:
        return self.scaled.covariance_root(self.best.information)

    @property
    def failed(self) -> BoolArray:
        return ~(self.best.finite | self.best.flat)

    @cached_property
    def diverged(self) -> BoolArray:
        """Whether there is no finite maximum, and a fitted probability is at the boundary."""
        diverged = np.zeros(len(self.datasets), dtype=bool)
        suspects = np.flatnonzero(self.best.flat)
        size = max(1, 1_000_000 // len(self.scaled.problem.detection))
        for fits in np.split(suspects, np.arange(size, len(suspects), size)):
            problem = self.scaled.problem.select(self.datasets[fits])
            used = np.atleast_2d(problem.weights > 0)
            predictors = problem.predictors(self.best.coefficients[fits])
            for predictor, rows in zip(
                predictors, (used, problem.visits.spread(used)), strict=True
            ):
                extreme = np.abs(problem.link.probability(predictor) - 0.5) > 0.5 - BOUNDARY
                diverged[fits] |= (extreme & rows).any(axis=1)
        return diverged

    def distinct_maxima(self) -> IntArray:
        """Return the ends of a single fit that are different finite maxima, highest first."""
        order = np.argsort(-self.ends.value, kind="stable")
        distinct: list[int] = []
        for end in order[self.ends.finite[order]]:
            here = self.ends.coefficients[end]
            apart = np.abs(self.ends.coefficients[distinct] - here) > 1e-3 * (1 + np.abs(here))
            if apart.any(axis=1).all():
                distinct.append(end)
        return np.array(distinct, dtype=np.intp)


def search(
    scaled: Scaled,
    n_starts: Starts = "auto",
    penalty: Penalty = NO_PENALTY,
    datasets: IntArray | None = None,
) -> Search:
    """Fit each data set, or each that `datasets` lists, under a penalty in the user's units.

    The penalty has one row, or one for each fit.
    """
    problem = scaled.problem.merged()
    fits = np.arange(problem.n_datasets) if datasets is None else datasets
    inner = scaled.penalty(penalty)

    def run(starts: FloatArray, chosen: IntArray, first: Solution | None = None) -> Solution:
        fit = chosen.repeat(starts.shape[1])
        drop = None if first is None else _same_or_hopeless(first, fit, problem.typical_weight)
        starts = starts[fits[chosen]].reshape(len(fit), -1)
        if problem.n_datasets == 1:
            starts = _pilot(problem, starts, inner)
        return climb(problem, starts, inner.select(fit), fits[fit], drop)

    everyone = np.arange(len(fits))
    if n_starts != "auto":
        ends = run(starting_points(problem, n_starts), everyone)
        return Search(scaled, ends, n_starts, fits, penalty)

    first = run(starting_points(problem, 1), everyone)
    doubtful = np.flatnonzero(_needs_more_starts(scaled.problem, first, alone=len(fits) == 1))
    if not len(doubtful):
        return Search(scaled, first, 1, fits, penalty)
    n = _auto_starts(problem)
    rest = run(starting_points(problem, n)[:, 1:], doubtful, first)
    # A fit that needs no more starts has its first end in every place.
    ends = first.select(everyone.repeat(n))
    places = (doubtful[:, None] * n + np.arange(1, n)).ravel()
    for field in fields(ends):
        getattr(ends, field.name)[places] = getattr(rest, field.name)
    return Search(scaled, ends, n, fits, penalty)
