"""Tests that some statistic of each site has a mean of zero, as a fitted model implies.

These are conditional moment tests (Newey 1985). Regressing the statistics on the sites' scores
removes what the estimation of the coefficients explains. The covariances come from simulated sites,
since those of the real ones make such tests reject far too often.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import chi2

from occusk._numerics.core.problem import Predictors, Problem
from occusk._typing import FloatArray

#: The step of a difference in a linear predictor.
_STEP = 1e-3
#: A survey is simulated until there are this many sites, or this many visits.
_ENOUGH_SITES, _ENOUGH_VISITS = 2000, 60_000
#: If the coefficients leave a smaller share of a variance, a few rare histories make up the rest.
_LEAST_LEFT = 0.01
#: Takes a problem, its predictors and their slopes, and gives (n_statistics, n_sites).
Statistics = Callable[[Any, Predictors, Predictors], FloatArray]


def site_sums(problem: Problem, process: int, by_row: FloatArray) -> FloatArray:
    """Sum (..., n_rows) of a process to (..., n_sites)."""
    rows = problem.rows_by_site[process]
    return by_row if rows is None else rows.sum_by_site(by_row)


class SiteMoments(NamedTuple):
    """The totals of some statistics, and their covariance, less what the coefficients explain.

    Before that, each had a variance of one.
    """

    totals: FloatArray
    covariance: FloatArray

    @classmethod
    def of(cls, problem: Any, at: Predictors, statistics: Statistics) -> "SiteMoments":
        def by_site(own: Problem, at: Predictors) -> FloatArray:
            slopes = own.site_slopes(at)[1]
            parts = enumerate(zip(slopes, own.designs, strict=True))
            scores = [site_sums(own, k, s * np.nan_to_num(d.T)) for k, (s, d) in parts]
            return np.asarray(np.nan_to_num(np.vstack([*scores, statistics(own, at, slopes)])))

        given = problem.chain.planned_only(problem.histories.given)
        problem = problem.with_histories(replace(problem.histories, given=given))
        n = 1 + min(_ENOUGH_SITES // problem.n_sites, _ENOUGH_VISITS // problem.n_visits)
        copies, repeated = (
            problem.take(np.tile(np.arange(problem.n_sites), n)),
            [np.tile(each, n) for each in at],
        )
        drawn = copies.simulate_from([each[None] for each in repeated], np.random.default_rng(0), 1)
        null = by_site(copies.with_values(drawn[0]), repeated) * np.sqrt(copies.weights / n)
        scale, first = np.maximum(np.linalg.norm(null, axis=1), 1e-12), problem.n_coefficients
        null, totals = null.T / scale, by_site(problem, at) @ problem.weights / scale
        slopes = np.linalg.lstsq(null[:, :first], null[:, first:], rcond=1e-9)[0]
        left = null[:, first:] - null[:, :first] @ slopes
        return cls(totals[first:] - totals[:first] @ slopes, left.T @ left)

    def p_value(self, chosen: Sequence[int]) -> float:
        """Test some of the statistics together. It is NaN if the fit leaves nothing to test."""
        variances, axes = np.linalg.eigh(self.covariance[np.ix_(chosen, chosen)])
        kept = variances > _LEAST_LEFT
        squares = (self.totals[list(chosen)] @ axes[:, kept]) ** 2 / variances[kept]
        return float(chi2.sf(squares.sum(), kept.sum())) if kept.any() else np.nan

    def z(self, k: int) -> float:
        variance = self.covariance[k, k]
        return float(self.totals[k] / np.sqrt(variance)) if variance > _LEAST_LEFT else np.nan


def variance_scores(problem: Problem, at: Predictors, process: int) -> FloatArray:
    """Return each site's score for the variance of a site effect in a process, at zero."""
    below, here, above = (
        problem.site_log_likelihood([each + step * (k == process) for k, each in enumerate(at)])
        for step in (-_STEP, 0.0, _STEP)
    )
    return np.asarray((np.expm1(above - here) + np.expm1(below - here)) / _STEP**2)


def source_agreement(problem: Any, at: Predictors) -> list[tuple[float, float]]:
    """Test whether the likelihood of each source alone has its maximum at the joint estimates.

    The statistics are its slopes in the level of each hidden process and of its detection, and in
    the steepness of the first. Return the z-score of the first of them, and the p-value of all.
    """
    width, n_sources = problem.n_hidden + 2, len(problem.sources)
    centre = at[0].mean()

    def statistics(whole: Any, at: Predictors, slopes: Predictors) -> FloatArray:
        found = np.zeros((n_sources, width, whole.n_sites))
        for into, (own, sites, pick) in zip(
            found, map(whole.of_source, range(n_sources)), strict=True
        ):
            if len(sites):
                slopes = own.site_slopes(pick(at))[1]
                into[:-1, sites] = [site_sums(own, k, slopes[k]) for k in range(width - 1)]
                into[-1, sites] = site_sums(own, 0, slopes[0] * (pick(at)[0] - centre).round(9))
        return found.reshape(-1, whole.n_sites)

    moments, firsts = SiteMoments.of(problem, at, statistics), range(0, n_sources * width, width)
    return [(moments.z(first), moments.p_value(range(first, first + width))) for first in firsts]
