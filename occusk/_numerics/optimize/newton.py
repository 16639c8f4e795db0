"""A batched Newton solver for objectives that need not be concave, nor have a finite maximum.

A member of the batch is one optimisation run, from one starting point. Each takes its own steps and
stops on its own. A step is shortened to a trust radius, which grows after a success and shrinks
after a failure. Its *gain* is gradient · step, the increase predicted to first order.

The tolerances assume well-scaled coefficients (see `scaling`). Those on the objective are
multiplied by `unit`, the typical weight of an observation. `kernel/newton.h` repeats this in C.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from occusk._numerics.core.derivatives import Derivatives
from occusk._numerics.core.stacks import LEAST_CURVATURE, dot, pick, solve_uphill
from occusk._numerics.optimize.penalties import NO_PENALTY, Penalty
from occusk._runtime import counting
from occusk._typing import BoolArray, FloatArray, IntArray

#: Takes coefficients, (n, n_coefficients), and which n members of the batch they belong to.
Objective = Callable[[FloatArray, IntArray], Derivatives]
#: Says which members to stop early. It takes the iteration, the members, their derivatives, the
#: points that their steps lead to, and which of them are near a maximum.
Abandon = Callable[[int, IntArray, Derivatives, FloatArray, BoolArray], BoolArray]

#: A run has converged when its relative step and its gain are below these two.
STEP_TOLERANCE = 1e-6
GAIN_TOLERANCE = 1e-5
#: The objective is flat where the gain, and the curvature along the step, are below these two.
FLAT_GAIN = 1e-8
FLAT_CURVATURE = 1e-5
#: The initial trust radius, and the radius at which a run stops.
FIRST_RADIUS, LEAST_RADIUS = 1.5, 1e-10
#: A step that repeats with a gain below `DRIFT_GAIN` is tried at `EXTRAPOLATION` times its length.
DRIFT_GAIN = 0.01
EXTRAPOLATION = 16.0
MAX_ITER = 300


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of each run. A run that is neither `finite` nor `flat` failed or was abandoned."""

    coefficients: FloatArray
    #: The penalised objective.
    value: FloatArray
    #: The negative Hessian of the penalised objective.
    information: FloatArray
    #: Whether a strict local maximum was reached.
    finite: BoolArray
    #: Whether the objective levelled off with no maximum: coefficients diverge, or lie on a ridge.
    flat: BoolArray
    n_iter: IntArray

    @classmethod
    def unfinished(cls, starts: FloatArray) -> "Solution":
        """Return arrays for a solver to fill, in C order, with a copy of the starts."""
        n_members, size = starts.shape
        return cls(
            np.array(starts, dtype=float, order="C"),
            np.full(n_members, -np.inf),
            np.full((n_members, size, size), np.nan),
            np.zeros(n_members, dtype=bool),
            np.zeros(n_members, dtype=bool),
            np.zeros(n_members, dtype=np.int64),
        )

    def select(self, members: IntArray) -> "Solution":
        return Solution(*(getattr(self, field.name)[members] for field in fields(self)))


def _step(
    gradient: FloatArray, information: FloatArray, radius: FloatArray, unit: float
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """Return an ascent step, its gain, and whether the information is positive definite."""
    step, definite = solve_uphill(information, gradient, LEAST_CURVATURE * unit, radius)
    gain = dot(gradient, step)
    # A small gain may mean a saddle, a ridge or divergence. The eigenvectors tell them apart.
    if len(doubtful := (~definite & (gain < GAIN_TOLERANCE * unit)).nonzero()[0]):
        step[doubtful], gain[doubtful] = _step_along_axes(
            gradient[doubtful], information[doubtful], radius[doubtful, None], unit
        )
    return step, gain, definite


def _step_along_axes(
    gradient: FloatArray, information: FloatArray, reach: FloatArray, unit: float
) -> tuple[FloatArray, FloatArray]:
    """Return a step of slope / |curvature|, up to `reach`, along each eigenvector; and its gain."""
    curvatures, axes = np.linalg.eigh(information)
    slopes = np.vecdot(axes.mT, gradient[:, None])
    largest = np.abs(curvatures).max(axis=1, keepdims=True)
    # The floor falls as the radius grows. A fixed one would make a diverging run very slow.
    floor = LEAST_CURVATURE * unit * np.minimum(FIRST_RADIUS / reach, 1) + 1e-15 * largest
    moves = slopes / np.maximum(np.abs(curvatures), floor)
    # At a saddle the slope vanishes, and any move along the convex axis is an increase.
    rise = np.vecdot(slopes, moves)
    saddle = (rise < GAIN_TOLERANCE * unit) & (curvatures[:, 0] < -1e-3 * (largest[:, 0] + unit))
    moves[saddle, 0] = np.copysign(0.1, slopes[saddle, 0])
    rise[saddle] = np.inf
    return np.vecdot(axes, np.clip(moves, -reach, reach)[:, None]), rise


def _orthant_step(
    offset: FloatArray, weight: FloatArray, at: Derivatives, radius: FloatArray, unit: float
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """Return the step under an absolute-value penalty, which is linear between its kinks.

    A coefficient at its kink stays there unless both its slope and its step lead away. `offset`
    is the distance from the kink, and `weight` is the penalty's multiplier.
    """
    at_kink = (offset == 0) & (weight > 0)
    side = np.where(at_kink, np.sign(at.gradient), np.sign(offset))
    slope = at.gradient - weight * side
    free = ~at_kink | (np.abs(at.gradient) > weight)
    while True:
        kept = free[:, None] & free[:, :, None]
        information = np.where(kept, at.information, unit * np.eye(offset.shape[1]))
        step, gain, definite = _step(slope * free, information, radius, unit)
        backwards = free & at_kink & (step * side < 0)
        if not backwards.any():
            return step * free, gain, definite
        free &= ~backwards


def _advance(
    coefficients: FloatArray, step: FloatArray, fraction: FloatArray, penalty: Penalty
) -> FloatArray:
    """Take this fraction of the step, or stop exactly on the first kink in the way."""
    if penalty.absolute is None:
        return coefficients + fraction[:, None] * step
    offset = penalty.offset(coefficients)
    toward_kink = (offset * step < 0) & (penalty.absolute > 0)
    to_kink = np.divide(-offset, step, out=np.full_like(step, np.inf), where=toward_kink)
    taken = np.minimum(fraction, to_kink.min(axis=1))[:, None]
    kink = 0.0 if penalty.center is None else penalty.center
    return np.where(to_kink <= taken, kink, coefficients + taken * step)


def maximize(
    objective: Objective,
    starts: FloatArray,
    penalty: Penalty = NO_PENALTY,
    *,
    unit: float = 1.0,
    max_iter: int = MAX_ITER,
    abandon: Abandon | None = None,
) -> Solution:
    """Maximise `objective` less `penalty` from each row of `starts`.

    `unit` is the typical weight of an observation, which sets the scale of the objective.
    """
    n_members, size = starts.shape
    result = Solution.unfinished(starts)
    per_block = max(1, min(8192, 2_000_000 // size**2))

    def counted(coefficients: FloatArray, members: IntArray) -> Derivatives:
        tick(len(members))
        return objective(coefficients, members)

    with counting("Likelihoods") as tick:
        for first in range(0, n_members, per_block):
            members = np.arange(first, min(first + per_block, n_members))
            own = penalty.select(members).interleaved()
            _iterate(counted, own, members, result, unit, max_iter, abandon)
    return result


def _iterate(
    objective: Objective,
    penalty: Penalty,
    members: IntArray,
    result: Solution,
    unit: float,
    max_iter: int,
    abandon: Abandon | None,
) -> None:
    """Iterate until each of these members stops, and write its results into `result`."""
    coefficients = np.asfortranarray(result.coefficients[members])
    at = penalty.subtract_from(objective(coefficients, members), coefficients)
    radius = np.full(len(members), FIRST_RADIUS)
    was_level = np.zeros(len(members), dtype=bool)
    last_step, drift_gain = np.zeros_like(coefficients), np.full(len(members), DRIFT_GAIN * unit)
    for iteration in range(1, max_iter + 1):
        if penalty.absolute is None:
            step, gain, definite = _step(at.gradient, at.information, radius, unit)
        else:
            offset = penalty.offset(coefficients)
            step, gain, definite = _orthant_step(offset, penalty.absolute, at, radius, unit)

        longest = np.abs(step).max(axis=1)
        finite = flat = level = near = gain < GAIN_TOLERANCE * unit
        if near.any():
            # Near a maximum the steps shrink quadratically. On the way to infinity the gains vanish
            # but the steps do not, which tells the two apart whatever the units.
            settled = (np.abs(step) <= STEP_TOLERANCE * (1 + np.abs(coefficients))).all(axis=1)
            finite = definite & near & settled
            # A weak but real maximum has small gains too, yet keeps its curvature along the step.
            curved = definite & (gain >= FLAT_CURVATURE * unit * dot(step, step))
            level = (gain < FLAT_GAIN * unit) & ~curved
            flat = ~finite & ((level & was_level) | (near & (radius < LEAST_RADIUS)))
        done = finite | flat | (radius < LEAST_RADIUS) | (iteration == max_iter)
        if abandon is not None:
            converging = definite & (gain < unit)
            done |= abandon(iteration, members, at, coefficients + step, converging)
        was_level = level
        if done.any():
            ended = members[done]
            result.coefficients[ended] = _advance(
                coefficients, step, finite.astype(float), penalty
            )[done]
            result.value[ended] = (at.value + np.where(finite, gain / 2, 0.0))[done]
            result.information[ended] = at.information[done]
            result.finite[ended], result.flat[ended] = finite[done], flat[done]
            result.n_iter[ended] = iteration
            active = (~done).nonzero()[0]
            if not len(active):
                return
            coefficients, step, last_step = (
                pick(a, active) for a in (coefficients, step, last_step)
            )
            members, radius, was_level = members[active], radius[active], was_level[active]
            longest, gain, drift_gain = longest[active], gain[active], drift_gain[active]
            at, penalty = Derivatives(*(pick(a, active) for a in at)), penalty.select(active)

        fraction = radius / np.maximum(longest, radius)
        # A run that diverges repeats one step for about twenty iterations, while the gain falls by
        # a constant factor. Extrapolate to save them. If that lowers the objective, it is rejected,
        # and is not tried again until the gain is ten times smaller.
        extrapolate = (gain < drift_gain) & (fraction == 1) & ~was_level
        if extrapolate.any():
            extrapolate &= np.abs(step - last_step).max(axis=1) < 0.1 * longest
            fraction[extrapolate] = EXTRAPOLATION
        trial = _advance(coefficients, step, fraction, penalty)
        there = penalty.subtract_from(objective(trial, members), trial)
        better = there.value >= at.value - 1e-13 * (np.abs(at.value) + unit)
        taken = np.minimum(longest, radius)
        radius = np.where(better | extrapolate, np.maximum(radius, 2 * taken), taken / 4)
        last_step = step
        if not better.all():
            worse = (~better).nonzero()[0]
            for new, old in zip((trial, *there), (coefficients, *at), strict=True):
                new[worse] = old[worse]
            drift_gain = np.where(extrapolate & ~better, gain / 10, drift_gain)
        coefficients, at = trial, there
