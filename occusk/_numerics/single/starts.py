"""Starting points for maximising the single-season likelihood, which may have several maxima.

The designs must be whitened: their columns are orthonormal, and any intercept comes first. There is
a set of starts for each data set of the problem.
"""

from functools import lru_cache

import numpy as np

from occusk._numerics.core.directions import directions
from occusk._numerics.core.problem import BLOCK_SIZE, Problem
from occusk._typing import FloatArray

#: The starting occupancy of a data set with no detection.
_ABSENT = 1e-9
#: The lengths of the vectors of occupancy slopes, used in turn for each opposite pair of starts.
_STEEPNESS = (4.0, 1.0, 8.0, 4.0, 16.0)


@lru_cache(maxsize=64)
def _slopes(n: int, size: int) -> FloatArray:
    return np.asarray(np.resize(np.repeat(_STEEPNESS, 2), n)[:, None] * directions(n, size))


def _constant_estimates(problem: Problem) -> tuple[FloatArray, FloatArray]:
    """Return rough ψ and ψ·p of each data set, ignoring covariates and uneven effort."""
    weights, visits = np.atleast_2d(problem.weights), problem.visits
    sites = weights.sum(axis=1)
    made = np.vecdot(weights, visits.counts)
    detected = np.vecdot(weights, problem.histories.detected)
    detections = (np.vecdot(weights, visits.sum_by_site(problem.histories.sign)) + made) / 2
    naive = np.minimum(np.maximum(detected / sites, 1e-3), 0.95)
    rate = np.minimum(np.maximum(detections / made, 1e-4), 0.9)
    psi, effort = naive, made / sites
    for _ in range(4):
        p = np.minimum(rate / psi, 0.95)
        psi = np.minimum(naive / (1 - (1 - p) ** effort), 0.95)
    # With no detection, ψ = 0 and p = 0 fit equally well. Start so that the solver finds ψ = 0.
    return np.where(detected > 0, psi, _ABSENT), np.where(detected > 0, rate, _ABSENT / 2)


def starting_points(problem: Problem, n_starts: int) -> FloatArray:
    """Return deterministic starts for each data set, (n_datasets, n_starts, n_coefficients).

    The first is the model without covariates. Another local maximum nearly always has high
    occupancy and low detection, so the second starts there. In each of the rest, occupancy falls
    along one direction of the covariates, and passes one half at the outermost site with a
    detection.
    """
    link, split = problem.links[0], problem.n_occupancy
    psi, rate = _constant_estimates(problem)
    levels = np.full((len(psi), n_starts), 0.9)
    levels[:, 0] = psi
    starts = np.zeros((len(psi), n_starts, problem.n_coefficients))
    # With an intercept, the first scaled column is all ones. Without, this is merely a start.
    starts[:, :, 0] = link.predictor(levels)
    starts[:, :, split] = link.predictor(np.minimum(rate[:, None] / levels, 0.95))
    if n_starts > 2 and split > 1:
        starts[:, 2:, 1:split] = slopes = _slopes(n_starts - 2, split - 1)
        detected = np.atleast_2d(problem.histories.detected & (problem.weights > 0))[:, None]
        size = max(1, BLOCK_SIZE // detected.size)
        for first in range(0, len(slopes), size):
            along = slopes[first : first + size] @ problem.occupancy.T[1:]
            starts[:, 2:, 0][:, first : first + size] = -np.where(detected, along, 0.0).min(axis=2)
    elif n_starts > 2 and problem.n_coefficients > 2:
        starts[:, 2:, 2:] = directions(n_starts - 2, problem.n_coefficients - 2)
    return starts


def auto_starts(problem: Problem) -> FloatArray:
    """Return the default starts: more for each occupancy slope, and fewer for a large survey."""
    n_edges = min(4 * (problem.n_occupancy - 1), 14, 2 * (500_000 // len(problem.detection)))
    starts = starting_points(problem, 2 + n_edges)
    # With one slope, the two starts of low steepness find every maximum that the second would.
    return starts[:, [0, 2, 3, 4, 5]] if (problem.n_occupancy, n_edges) == (2, 4) else starts
