"""A fast normal approximation to the community model, to test sensitivity to covariate scales.

The model is fitted twice, with the same priors on the user's scale and on a standardised one, and
the estimates are compared. A spread is the standard deviation of a coefficient between species, and
a pool is a set of coefficients that share one spread.
"""

from dataclasses import replace

import numpy as np

from occusk._numerics.community.hierarchy import Hierarchy
from occusk._numerics.core.problem import Problem
from occusk._numerics.optimize.penalties import Penalty
from occusk._numerics.optimize.search import maximize_from
from occusk._numerics.optimize.standardization import Refit, offset_origin, on_scale, shift_between
from occusk._typing import FloatArray

#: Each species' likelihood is expanded about its mode under a prior of this variance.
_PRIOR_VARIANCE = 4.0
_N_ROUNDS = 100


def _fit(
    information: FloatArray, shift: FloatArray, hierarchy: Hierarchy, sd: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the posterior means and covariances: first of the community mean, then each species.

    Each species' likelihood is normal, with precision `information` and precision times mean
    `shift`. The spreads start at `sd`, and EM moves them to the posterior mode of their logarithms.
    Groups of species are ignored.
    """
    counts = len(shift) * hierarchy.pool_sizes
    for _ in range(_N_ROUNDS):
        between = np.diag(sd[hierarchy.pools] ** -2)
        within = np.linalg.inv(information + between)
        shrinkage = within @ between
        precision = hierarchy.mean.precision + (information @ shrinkage).sum(axis=0)
        common = np.linalg.inv(precision)
        mean = common @ (hierarchy.mean.shift + np.einsum("sij,si->j", shrinkage, shift))
        species = np.vecdot(within, shift[:, None]) + shrinkage @ mean
        # The derivative in the community mean of a species' difference from that mean.
        response = shrinkage - np.eye(len(mean))
        variances = (within + response @ common @ response.mT).diagonal(axis1=1, axis2=2)
        squares = hierarchy.by_pool(((species - mean) ** 2 + variances).sum(axis=0))
        slope = hierarchy.spread.log_density(np.log(sd))[1]
        # The log prior's slope enters the numerator if it is positive, and otherwise the
        # denominator, so that the variance stays positive.
        sd = np.sqrt((squares + sd**2 * np.maximum(slope, 0)) / (counts - np.minimum(slope, 0)))
    return np.vstack([mean, species]), np.vstack(
        [[common], within + shrinkage @ common @ shrinkage.mT]
    )


def refit_community(
    problem: Problem, hierarchy: Hierarchy, scale: FloatArray, origin: FloatArray
) -> tuple[FloatArray, Refit]:
    """Return the community mean, and a `Refit` that says how much standardising changes the fit.

    `scale` maps standardised coefficients to the user's. `origin` is added to the prior mean on the
    standardised scale, to centre it on the coefficients that cancel the mean of any offset.

    The `Refit` holds the standardised fit's community mean in the user's units, and how far each
    coefficient's interval moves, in posterior sds. That is the larger of the move of the community
    mean, and the root mean square of the species' moves.
    """
    # Both fits treat a species that was not looked for as not detected. This has little effect on
    # their difference.
    standard = on_scale(problem, scale)
    wide = np.eye(problem.n_coefficients)[None] / _PRIOR_VARIANCE
    # The wide prior is centred where the offsets cancel, which without offsets is zero.
    usual = offset_origin(standard)
    starts = (standard.starts(1)[:, 0] - usual).clip(-3, 3) + usual
    ends = maximize_from(standard, starts, Penalty(wide).shifted(usual))
    curvatures, axes = np.linalg.eigh(ends.information - wide)
    information = axes * np.maximum(curvatures, 0)[:, None] @ axes.mT
    shift = np.vecdot(information + wide, ends.coefficients[:, None]) - usual / _PRIOR_VARIANCE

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
