"""A quick normal approximation to a community, to see what a change of scale does to it."""

from dataclasses import replace

import numpy as np

from occusk._numerics.community.hierarchy import Hierarchy
from occusk._numerics.core.problem import Problem
from occusk._numerics.optimize.penalties import Penalty
from occusk._numerics.optimize.search import maximize_from
from occusk._numerics.optimize.standardization import Refit, offset_origin, on_scale, shift_between
from occusk._typing import FloatArray

#: Each species' likelihood is expanded about its mode under a prior of this variance.
_WIDE = 4.0
_N_ROUNDS = 100


def _fit(
    information: FloatArray, shift: FloatArray, hierarchy: Hierarchy, sd: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the means and covariances of the community's mean, and then of each species.

    The species' likelihoods are normal, with this precision and precision times mean. The spreads
    start at `sd` and move by EM to the mode of their logarithms. Groups are ignored.
    """
    counts = len(shift) * hierarchy.pool_sizes
    for _ in range(_N_ROUNDS):
        between = np.diag(sd[hierarchy.pools] ** -2)
        within = np.linalg.inv(information + between)
        follows = within @ between
        precision = hierarchy.mean.precision + (information @ follows).sum(axis=0)
        common = np.linalg.inv(precision)
        mean = common @ (hierarchy.mean.shift + np.einsum("sij,si->j", follows, shift))
        species = np.vecdot(within, shift[:, None]) + follows @ mean
        lag = follows - np.eye(len(mean))
        variances = (within + lag @ common @ lag.mT).diagonal(axis1=1, axis2=2)
        squares = hierarchy.by_pool(((species - mean) ** 2 + variances).sum(axis=0))
        slope = hierarchy.spread.log_density(np.log(sd))[1]
        sd = np.sqrt((squares + sd**2 * np.maximum(slope, 0)) / (counts - np.minimum(slope, 0)))
    return np.vstack([mean, species]), np.vstack([[common], within + follows @ common @ follows.mT])


def refit_community(
    problem: Problem, hierarchy: Hierarchy, scale: FloatArray, origin: FloatArray
) -> tuple[FloatArray, Refit]:
    """Return the community's mean, and how it and the species move on a standard scale."""
    # Both fits take a species that was not looked for as missed, which hardly parts them.
    standard = on_scale(problem, scale)
    wide = np.eye(problem.n_coefficients)[None] / _WIDE
    usual = offset_origin(standard)
    starts = (standard.starts(1)[:, 0] - usual).clip(-3, 3) + usual
    ends = maximize_from(standard, starts, Penalty(wide).shifted(usual))
    curvatures, axes = np.linalg.eigh(ends.information - wide)
    information = axes * np.maximum(curvatures, 0)[:, None] @ axes.mT
    shift = np.vecdot(information + wide, ends.coefficients[:, None]) - usual / _WIDE

    inverse, pools = np.linalg.inv(scale), hierarchy.pool_sizes
    centred = replace(hierarchy, mean=hierarchy.mean.shifted(origin))
    other, other_covariance = _fit(information, shift, centred, np.ones(len(pools)))
    start = np.exp(hierarchy.by_pool(np.log(np.abs(scale.diagonal()))) / pools)
    own, covariance = _fit(inverse.T @ information @ inverse, shift @ inverse, hierarchy, start)
    both = inverse @ covariance @ inverse.T, other_covariance
    variances = [each.diagonal(axis1=1, axis2=2) for each in both]
    moved = shift_between([own @ inverse.T, other], variances) / np.sqrt(np.min(variances, axis=0))
    typical = np.sqrt(np.mean(moved[1:] ** 2, axis=0))
    return own[0], Refit(scale @ other[0], np.maximum(moved[0], typical))
