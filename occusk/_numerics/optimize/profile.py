"""Limits of profile-likelihood intervals, for every coefficient and both sides in one batch.

A branch is the path that one local maximum follows as the profiled coefficient changes. There may
be several, and the profile is the highest of them.
"""

import numpy as np

from occusk._numerics.core.problem import Problem
from occusk._numerics.optimize.newton import Solution
from occusk._numerics.optimize.penalties import Penalty
from occusk._numerics.optimize.scaling import Scaled
from occusk._numerics.optimize.search import LARGE, maximize_from
from occusk._typing import BoolArray, FloatArray, IntArray

#: A coefficient this far out, in units of its scaled column, is taken to be unbounded.
_FARTHEST = 200.0
#: With a coefficient this large, a fit nearly separates the sites, and has many local maxima.
_STEEP = 30.0
_OTHER_STARTS = 6


def _try_other_branches(problem: Problem, ends: Solution, held: Penalty, outside: IntArray) -> None:
    """Refit the points `outside` the interval from other starts, and keep any higher maximum."""
    if not len(outside) or problem.n_sites > LARGE:
        return
    starts = problem.starts(_OTHER_STARTS)[0]
    others = maximize_from(
        problem, np.tile(starts, (len(outside), 1)), held.select(outside.repeat(len(starts)))
    )
    best = others.value.reshape(len(outside), -1).argmax(axis=1) + len(starts) * np.arange(
        len(outside)
    )
    better = others.value[best] > ends.value[outside] + 1e-6
    ends.coefficients[outside[better]] = others.coefficients[best[better]]


def profile_limits(
    scaled: Scaled, estimate: FloatArray, errors: FloatArray, drop: float
) -> tuple[FloatArray, BoolArray]:
    """Return where the profile first falls by `drop` on each side, and which limits are rough.

    `errors` are standard errors, and `drop` is half the quantile of chi-square on one degree of
    freedom. Both results are (n_coefficients, 2). A limit is rough if a scaled coefficient there
    exceeds `_STEEP`, because the true limit may then lie further out on another branch.

    A coefficient is held near a value by a stiff quadratic penalty. The penalised maximum lies
    exactly on the profile, so missing the target value slightly costs no accuracy.
    """
    # Sites with the same covariates and history are merged, for speed.
    problem, size = scaled.problem.merged(), len(estimate)
    norms = np.linalg.norm(scaled.to_original, axis=1)
    axes = np.repeat(scaled.to_original / norms[:, None], 2, axis=0)
    axes[::2] *= -1
    peak = scaled.scaled(estimate)
    top = problem.log_likelihood(peak[None])[0]
    goal, horizon = np.sqrt(2 * drop), _FARTHEST + np.abs(peak).max()

    # Each side steps outwards from the last point inside the interval, so that it follows the
    # estimate's own branch. Once a point outside is known, false position finds the limit. It works
    # on the square root of the deviance, which is nearly linear in the coefficient.
    stride = np.repeat(np.minimum(errors / norms, 1.0), 2) / 2
    stiffness = 1e4 / stride**2
    inside = np.tile(peak, (2 * size, 1))
    # `near` and `far` are the latest values inside and outside the interval, and each `_root` is
    # the square root of the deviance there. `shortfall` is how far the last fit missed its target,
    # and is added to the next target.
    near, near_root = axes @ peak, np.zeros(2 * size)
    far, far_root = np.full(2 * size, np.inf), np.full(2 * size, np.inf)
    shortfall, limits = np.zeros(2 * size), np.full(2 * size, np.nan)
    for attempt in range(200):
        active = np.flatnonzero(np.isnan(limits))
        if not len(active):
            break
        target = near[active] + stride[active]
        bracketed = np.isfinite(far[active])
        known = active[bracketed]
        share = (goal - near_root[known]) / (far_root[known] - near_root[known])
        share = np.full_like(share, 0.5) if attempt % 4 == 3 else share
        target[bracketed] = near[known] + share * (far[known] - near[known])
        target += shortfall[active]

        axis = axes[active]
        hold = stiffness[active, None, None] * axis[:, :, None] * axis[:, None]
        held = Penalty(hold, center=target[:, None] * axis)
        ends = maximize_from(problem, inside[active], held)
        _try_other_branches(problem, ends, held, np.flatnonzero(ends.value < top - drop))
        reached = np.vecdot(ends.coefficients, axis)
        shortfall[active] = target - reached
        root = np.sqrt(2 * np.maximum(top - problem.log_likelihood(ends.coefficients), 0.0))
        within = root < goal
        inside[active[within]] = ends.coefficients[within]
        near[active[within]], near_root[active[within]] = reached[within], root[within]
        far[far <= near] = np.inf  # A higher branch has led past the point that was outside.
        far[active[~within]], far_root[active[~within]] = reached[~within], root[~within]
        stride[active] *= 1.4

        narrow = far[active] - near[active] < 1e-7 * np.sqrt(1e4 / stiffness[active])
        found = (np.abs(root - goal) < 1e-6) | narrow
        limits[active[found]] = reached[found]
        limits[active[near[active] > horizon]] = np.inf
    # A limit that has not been found lies where the profile jumps from one branch to another.
    limits = np.where(np.isnan(limits), (near + far) / 2, limits)
    limits[limits > horizon] = np.inf
    rough = np.isfinite(limits) & (np.abs(inside).max(axis=1) > _STEEP)
    return limits.reshape(size, 2) * [-1, 1] * norms[:, None], rough.reshape(size, 2)
