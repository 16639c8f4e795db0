"""The no-U-turn sampler (Hoffman and Gelman 2014), with multinomial draws (Betancourt 2017).

`sample_nuts` runs a whole chain. `Nuts.step` is one transition, for use inside a Gibbs cycle.
Momenta are standard normal. The metric is a square root L of an estimate of the posterior
covariance: its `stretch` multiplies a vector by L, and its `pull` by Lᵀ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from occusk._numerics.mcmc.metric import DiagonalMetric, Metric, estimate_dense, estimate_diagonal
from occusk._typing import BoolArray, FloatArray

#: A function from a position to its log-density and a newly allocated gradient. It need not guard
#: against overflow: a value that is not finite ends the trajectory as a divergence.
Target: TypeAlias = Callable[[FloatArray], tuple[float, FloatArray]]
Adaptation: TypeAlias = Literal["diagonal", "dense"] | None

_DIVERGENT_ENERGY = 1000.0


class Point(NamedTuple):
    """A position with the target's value there, so that it need not be computed again."""

    position: FloatArray
    log_density: float
    gradient: FloatArray


#: A point, its momentum, and the force there, which is Lᵀ times the gradient.
_State: TypeAlias = tuple[Point, FloatArray, FloatArray]
#: A part of a trajectory: the momentum at its near end, the state at its far end, the sum of its
#: momenta, the log of its total weight, and the point drawn from it.
_Tree: TypeAlias = tuple[FloatArray, _State, FloatArray, float, Point]


class _Trajectory:
    """One trajectory, built by repeated doubling, with its step count and summed acceptance."""

    def __init__(
        self, target: Target, kernel: "Nuts", start: Point, rng: np.random.Generator
    ) -> None:
        metric, self.standard = kernel.metric, kernel.standard
        self.target, self.stretch, self.pull = target, metric.stretch, metric.pull
        self.uniform = rng.random
        momentum = rng.standard_normal(start.position.size)
        self.start: _State = (start, momentum, metric.pull(start.gradient))
        self.energy = 0.5 * float(momentum.dot(momentum)) - start.log_density
        self.n_steps, self.acceptance, self.diverged = 0, 0.0, False

    def leapfrog(self, state: _State, step: float) -> _Tree | None:
        """Take one leapfrog step. Return it as a tree of one point, or None if it diverges."""
        point, momentum, force = state
        momentum = momentum + (0.5 * step) * force
        drift = step / (1 + self.standard * step * step / 4)
        position = point.position + drift * self.stretch(momentum)
        log_density, gradient = self.target(position)
        force = self.pull(gradient)
        momentum += (0.5 * step) * force
        log_weight = self.energy + float(log_density) - 0.5 * float(momentum.dot(momentum))
        self.n_steps += 1
        if not -_DIVERGENT_ENERGY < log_weight < math.inf:
            self.diverged = True
            return None
        self.acceptance += math.exp(log_weight) if log_weight < 0 else 1.0
        point = Point(position, log_density, gradient)
        return momentum, (point, momentum, force), momentum, log_weight, point

    def grow(self, state: _State, step: float, depth: int) -> _Tree | None:
        """Return a tree of 2**depth more steps, or None if they diverge or make a U-turn."""
        if depth == 0:
            return self.leapfrog(state, step)
        first = self.grow(state, step, depth - 1)
        second = first and self.grow(first[1], step, depth - 1)
        if first is None or second is None:
            return None
        total = first[2] + second[2]
        if _is_u_turn(first[0], first[1][1], first[2], second, total, depth > 1):
            return None
        log_weight = _log_add(first[3], second[3])
        drawn = second[4] if self.uniform() < math.exp(second[3] - log_weight) else first[4]
        return first[0], second[1], total, log_weight, drawn

    def draw(self, step: float, max_depth: int) -> Point:
        """Double the trajectory until it turns or diverges, and return a point drawn from it."""
        ends = [self.start, self.start]
        drawn, total, _ = self.start
        log_weight = 0.0
        for depth in range(max_depth):
            side = int(self.uniform() < 0.5)
            tree = self.grow(ends[side], step if side else -step, depth)
            if tree is None:
                break
            # Favouring the new half leaves the target invariant, and gives longer moves.
            if self.uniform() < math.exp(min(0.0, tree[3] - log_weight)):
                drawn = tree[4]
            joined = total + tree[2]
            if _is_u_turn(ends[1 - side][1], ends[side][1], total, tree, joined, depth > 0):
                break
            ends[side], total, log_weight = tree[1], joined, _log_add(log_weight, tree[3])
        return drawn


def _is_u_turn(
    outer: FloatArray,
    inner: FloatArray,
    first_sum: FloatArray,
    second: _Tree,
    total: FloatArray,
    check_seam: bool,
) -> bool:
    """Return whether two adjacent trees together make a U-turn.

    `outer` and `inner` are the end momenta of the first tree, and `first_sum` is the sum of its
    momenta. `total` sums both trees. With `check_seam`, also test each tree extended by the nearest
    point of the other.
    """
    near, far = second[0], second[1][1]
    if total.dot(outer) <= 0 or total.dot(far) <= 0:
        return True
    if not check_seam:
        return False
    # On a nearly normal target the test above can miss a U-turn where the two trees join.
    left, right = first_sum + near, second[2] + inner
    return bool(
        left.dot(outer) <= 0 or left.dot(near) <= 0 or right.dot(inner) <= 0 or right.dot(far) <= 0
    )


def _log_add(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


class StepSize:
    """Dual averaging of the log step size towards a mean acceptance probability.

    `current` is the step size to try next, and `settled` is the average to use after warm-up.
    """

    def __init__(self, start: float, target_acceptance: float) -> None:
        self.current = self.settled = start
        self._target, self._anchor = target_acceptance, math.log(2 * start)
        self._count, self._shortfall = 0, 0.0

    def update(self, acceptance: float) -> None:
        self._count += 1
        self._shortfall += (self._target - acceptance - self._shortfall) / (self._count + 10)
        log_step = self._anchor - math.sqrt(self._count) * self._shortfall / 0.1
        self.current = math.exp(min(max(log_step, -200.0), 200.0))
        self.settled *= (self.current / self.settled) ** (self._count**-0.75)


def _window_ends(n_warmup: int) -> list[int]:
    """Return the iterations at which to estimate the metric.

    The windows double in length, and the end of the warm-up tunes only the step size.
    """
    last = n_warmup - max(20, n_warmup // 8)
    ends, end = [], 10
    while 1.5 * end <= last:
        ends.append(end)
        end *= 2
    return [*ends, last] if last >= 10 else []


class Nuts:
    """A transition that tunes itself during its first `n_warmup` steps, and is then fixed.

    Parameters
    ----------
    n_warmup : int
        Number of calls of `step` that adapt. Their draws must be thrown away.
    metric : Metric, optional
        The metric to start from; by default a diagonal one guessed from the first gradient.
    adapt : {"diagonal", "dense", None}
        What replaces it during warm-up. None keeps the caller's metric and tunes the step size.
    target_acceptance : float
        Higher values take smaller steps, and diverge less.
    max_depth : int
        A trajectory has at most 2**max_depth - 1 steps.
    standard : bool
        Whether the metric makes the target nearly a standard normal. Each position update is then
        shortened to conserve a standard normal's energy, which allows long steps in high dimension.
        The move is still reversible and preserves volume, so draws are exact for any target.

    Attributes
    ----------
    metric : Metric
        May be assigned between steps, if it does not depend on the position being updated.
    diverged : bool
        Whether the last step diverged.
    n_divergent, n_saturated : int
        Steps after warm-up that diverged, and that ran to `max_depth`.
    n_gradients : int
        Evaluations of the target, warm-up included.
    """

    def __init__(
        self,
        n_warmup: int,
        *,
        metric: Metric | None = None,
        adapt: Adaptation = "diagonal",
        target_acceptance: float = 0.8,
        max_depth: int = 10,
        standard: bool = False,
    ) -> None:
        self.n_warmup, self.adapt, self.standard = n_warmup, adapt, standard
        self.target_acceptance, self.max_depth = target_acceptance, max_depth
        self.metric: Metric = DiagonalMetric() if metric is None else metric
        self.step_size = 1.0
        self.diverged = False
        self.n_divergent = self.n_saturated = self.n_gradients = self.n_iterations = 0
        self._guess_metric = metric is None and adapt is not None and n_warmup >= 30
        self._ends = _window_ends(n_warmup) if adapt else []
        self._window: list[Point] = []
        self._tuner: StepSize | None = None

    def set_metric(self, metric: Metric) -> None:
        """Change the metric and, during warm-up, tune the step size afresh."""
        self.metric = metric
        if self.n_iterations < self.n_warmup:
            self._tuner = None

    def step(self, target: Target, start: FloatArray | Point, rng: np.random.Generator) -> Point:
        """Return the next point.

        Pass the last `Point` to save a gradient, but only its position if the target has changed
        since, as it does in a Gibbs cycle.
        """
        with np.errstate(all="ignore"):
            point = start if isinstance(start, Point) else self._evaluate(target, start)
            if self._guess_metric:
                gradient_size = np.maximum(np.abs(point.gradient), 1.0)
                self.metric, self._guess_metric = DiagonalMetric(gradient_size**-0.5), False
            if self._tuner is None:
                self.step_size = self._first_step_size(target, point, rng)
                self._tuner = StepSize(self.step_size, self.target_acceptance)
            # Tuning on acceptance alone would allow steps so long that they only reflect the point.
            if self.standard:
                self.step_size = min(self.step_size, 1.0)
            trajectory = _Trajectory(target, self, point, rng)
            # Long trajectories are wasted while the metric is still a guess.
            early = self.n_iterations < min(40, self.n_warmup // 4)
            point = trajectory.draw(self.step_size, min(self.max_depth, 6 if early else 64))
        self.n_iterations += 1
        self.n_gradients += trajectory.n_steps
        self.diverged = trajectory.diverged
        if self.n_iterations > self.n_warmup:
            self.n_divergent += trajectory.diverged
            self.n_saturated += trajectory.n_steps == 2**self.max_depth - 1
        else:
            self._tuner.update(trajectory.acceptance / trajectory.n_steps)
            last = self.n_iterations == self.n_warmup
            self.step_size = self._tuner.settled if last else self._tuner.current
            self._learn_metric(point)
        return point

    def _evaluate(self, target: Target, position: FloatArray) -> Point:
        point = Point(position, *target(position))
        self.n_gradients += 1
        if not (np.isfinite(point.log_density) and np.isfinite(point.gradient).all()):
            raise FloatingPointError("The log-density is not finite where the chain stands.")
        return point

    def _first_step_size(self, target: Target, point: Point, rng: np.random.Generator) -> float:
        """Double or halve the step size until one step is accepted about as often as wanted."""
        trajectory = _Trajectory(target, self, point, rng)
        size, direction = self.step_size, 0
        for _ in range(100):
            leaf = trajectory.leapfrog(trajectory.start, size)
            wanted = 1 if leaf is not None and leaf[3] > math.log(0.8) else -1
            if wanted == -direction:
                break
            size, direction = size * 2.0**wanted, wanted
        self.n_gradients += trajectory.n_steps
        return size / 2 if direction > 0 else size

    def _learn_metric(self, point: Point) -> None:
        """Record a warm-up point, and estimate the metric again at the end of each window."""
        if not self._ends:
            return
        self._window.append(point)
        if self.n_iterations < self._ends[0]:
            return
        positions = np.array([seen.position for seen in self._window])
        gradients = np.array([seen.gradient for seen in self._window])
        self._ends, self._window = self._ends[1:], []
        if np.unique(positions[:, 0]).size < 4:
            return
        dense_already = not isinstance(self.metric, DiagonalMetric)
        if self.adapt == "dense" and (dense_already or len(positions) >= 20):
            self.set_metric(estimate_dense(positions, gradients, self.metric))
        else:
            self.set_metric(estimate_diagonal(positions, gradients))


@dataclass(frozen=True)
class NutsChain:
    """What `keep` returned for each draw, which draws diverged, and the tuned transition."""

    draws: FloatArray
    diverged: BoolArray
    kernel: Nuts


def sample_nuts(
    target: Target,
    start: FloatArray,
    kernel: Nuts,
    n_draws: int,
    rng: np.random.Generator,
    *,
    keep: Callable[[FloatArray], FloatArray] | None = None,
    tick: Callable[[int], object] | None = None,
) -> NutsChain:
    """Warm up a new `kernel`, then draw.

    `keep` is called once with each position after warm-up, and only what it returns is stored: it
    can add a large field to running summaries and return a few coefficients. `tick(1)` is called
    on every iteration, warm-up included.
    """
    point: FloatArray | Point = start
    draws, diverged = [], []
    for iteration in range(-kernel.n_warmup, n_draws):
        point = kernel.step(target, point, rng)
        if iteration >= 0:
            # A copy, since a slice would keep the whole position alive.
            draws.append(point.position if keep is None else np.array(keep(point.position)))
            diverged.append(kernel.diverged)
        if tick is not None:
            tick(1)
    return NutsChain(np.array(draws), np.array(diverged, dtype=bool), kernel)
