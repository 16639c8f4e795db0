"""The search for the highest maximum of the likelihood, from several starts, for many fits.

An occupancy likelihood can have several local maxima, so Newton's method is run from several
starting points. An *end* is the result of one run. A *fit* is one data set under one penalty. The
runs use scaled designs (the solver's coordinates), and results are mapped back to the user's units.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from occusk._numerics.core.problem import Problem
from occusk._numerics.core.stacks import is_definite
from occusk._numerics.optimize import compiled
from occusk._numerics.optimize.newton import Solution, maximize
from occusk._numerics.optimize.penalties import NO_PENALTY, Penalty
from occusk._numerics.optimize.pruning import pruning_rule
from occusk._numerics.optimize.scaling import Scaled
from occusk._typing import BoolArray, FloatArray, IntArray

Starts = int | Literal["auto"]

#: With more distinct sites than this, local maxima are first looked for in a subsample.
LARGE = 2000
#: The size of that subsample, and the least size of a second one that refines its maxima.
_SUBSAMPLE_SITES, _PILOT_SITES = 400, 4000
#: A standard error of the occupancy predictor at which even a large survey gets every start.
_LARGE_SE = 0.25


def maximize_from(
    problem: Problem,
    starts: FloatArray,
    penalty: Penalty = NO_PENALTY,
    datasets: IntArray | None = None,
    starts_per_fit: int = 1,
) -> Solution:
    """Maximise the penalised likelihood of a well-scaled problem from each start.

    `datasets` says which of the problem's data sets each start belongs to; by default, its own row.
    Every `starts_per_fit` consecutive starts are one fit, whose redundant runs are stopped early.
    """
    rows = np.arange(len(starts)) if datasets is None else datasets
    if compiled.suits(problem, penalty):
        return compiled.maximize_from(problem, starts, penalty, rows, starts_per_fit)
    unit, abandon = problem.typical_weight, None
    if starts_per_fit > 1:
        costs = penalty.value(starts).reshape(-1, starts_per_fit)
        patient = not problem.can_prune_early
        abandon = pruning_rule(costs, starts.shape[1], unit, patient=patient)
    return maximize(
        lambda coefficients, members: problem.derivatives(coefficients, rows[members]),
        starts,
        penalty,
        unit=unit,
        abandon=abandon,
    )


def _is_uncertain(problem: Problem, fits: Solution) -> BoolArray:
    """Say which fits have no finite maximum, or a large standard error in a hidden predictor."""
    # The standard error is within the limit in every direction if and only if this is definite.
    margin = fits.information.copy()
    for whole, own in zip(problem.designs[: problem.n_hidden], problem.slices, strict=False):
        design = whole[:: 1 + len(whole) // _PILOT_SITES]
        margin[:, own, own] -= design.T @ design / (len(design) * _LARGE_SE**2)
    return ~(fits.finite & is_definite(margin))


def _thinned(problem: Problem, n_sites: int) -> Problem:
    """Return about this many sites, weighted to stand for them all."""
    stride = problem.n_sites // n_sites
    thinned = problem.take(np.arange(0, problem.n_sites, stride))
    return thinned.with_weights(np.atleast_2d(thinned.weights).mean(axis=0) * stride)


def _subsample_starts(problem: Problem, penalty: Penalty) -> FloatArray:
    """Return starts for a large survey: the maxima that a thorough search finds in a subsample.

    A poor model can have several local maxima at any sample size. Refining them on a larger
    subsample saves half the passes over the whole survey.
    """
    size = problem.n_coefficients
    if problem.histories.is_batch or size > 40:
        return problem.starts(1)
    penalty = penalty.select(np.zeros(1, dtype=np.intp))
    part = _thinned(problem, _SUBSAMPLE_SITES)
    if not part.weights.any():
        return problem.starts(1)
    on_part = search(Scaled(part, np.eye(size), {}), "auto", penalty)
    maxima = on_part.ends.select(on_part.distinct_maxima)
    if not len(maxima.value):
        return problem.starts(1)
    starts = maxima.coefficients[maxima.value > maxima.value[0] - 5 * part.typical_weight]
    if problem.n_sites >= 3 * _PILOT_SITES:
        pilot = maximize_from(
            _thinned(problem, max(_PILOT_SITES, problem.n_sites // 25)), starts, penalty
        )
        starts = np.where(pilot.finite[:, None], pilot.coefficients, starts)
    return np.broadcast_to(starts, (problem.n_datasets, *starts.shape))


@dataclass(frozen=True, eq=False)
class Search:
    """Where every start of every fit ended. Results have a row per fit, in the user's units."""

    scaled: Scaled
    #: The result of each run, with the runs of one fit adjacent. Like `penalty`, it is in the
    #: solver's coordinates.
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
        return self.best.value + self.penalty.value(self.best.coefficients)

    @property
    def covariance_root(self) -> FloatArray:
        return self.scaled.covariance_root(self.best.information)

    @property
    def failed(self) -> BoolArray:
        """Whether each fit stopped without reaching a maximum or a flat region."""
        return ~(self.best.finite | self.best.flat)

    @cached_property
    def diverged(self) -> BoolArray:
        """Whether there is no finite maximum, and a fitted probability is at the boundary."""
        diverged = np.zeros(len(self.datasets), dtype=bool)
        suspects = np.flatnonzero(self.best.flat)
        size = max(1, 1_000_000 // self.scaled.problem.n_rows)
        for first in range(0, len(suspects), size):
            fits = suspects[first : first + size]
            problem = self.scaled.problem.select(self.datasets[fits])
            used = np.atleast_2d(problem.weights > 0)
            predictors = problem.predictors(self.best.coefficients[fits])
            for predictor, link, rows in zip(
                predictors, problem.links, problem.by_row(used), strict=True
            ):
                diverged[fits] |= (link.is_extreme(predictor) & rows).any(axis=1)
        return diverged

    def mapped(self, to_original: FloatArray) -> "Search":
        """Return the search with its results multiplied by this matrix."""
        scaled = replace(self.scaled, to_original=to_original @ self.scaled.to_original)
        return replace(self, scaled=scaled)

    def pick(self, fit: int) -> "Search":
        """Return the search of one fit."""
        one, ends = np.array([fit]), fit * self.n_starts + np.arange(self.n_starts)
        return replace(
            self,
            ends=self.ends.select(ends),
            datasets=self.datasets[one],
            penalty=self.penalty.select(one),
        )

    @cached_property
    def distinct_maxima(self) -> IntArray:
        """The ends of a single fit that are different finite maxima, highest first."""
        order = np.argsort(-self.ends.value, kind="stable")
        order = order[self.ends.finite[order]]
        if len(order) < 2:
            return order
        points, distinct = self.ends.coefficients[order], list[int]()
        apart = (np.abs(points - points[:, None]) > 1e-3 * (1 + np.abs(points[:, None]))).any(2)
        for k, row in enumerate(apart.tolist()):
            distinct += [k] * all(row[other] for other in distinct)
        return order[distinct]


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

    def run(starts: FloatArray, *, prune: bool = True) -> Search:
        n, size = starts.shape[1:]
        fit = np.arange(len(fits)).repeat(n)
        starts, each = starts[fits].reshape(-1, size), inner.select(fit)
        ends = maximize_from(problem, starts, each, fits[fit], n if prune else 1)
        return Search(scaled, ends, n, fits, inner)

    if n_starts != "auto":
        return run(problem.starts(n_starts), prune=False)
    if problem.n_sites <= LARGE:
        return run(problem.starts())
    from_subsample = _subsample_starts(problem, inner)
    found = run(from_subsample, prune=False)
    if not _is_uncertain(problem, found.best).any():
        return found
    return run(np.hstack([from_subsample, problem.starts()]))
