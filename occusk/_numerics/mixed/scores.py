"""The chain of a sampler whose state is standard normal scores, and the parameters of its terms.

A `ScoreMap` turns the scores into coefficients and effects, by a quadratic approximation to the
log-likelihood that is learnt in warm-up. Each iteration moves the scores by the no-U-turn sampler,
and then moves each term's parameters by Metropolis–Hastings with the scores fixed. The draws are
exact, since the quadratic only chooses the coordinates.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Self, TypeVar

import numpy as np

from occusk._numerics.mcmc.nuts import Nuts, Point
from occusk._typing import FloatArray

#: Parameters beyond this, on the unconstrained scale, have no mass worth drawing and may overflow.
_FURTHEST = 14.0
#: The shares of the warm-up after which the quadratic and the proposals are learnt again.
_LEARN_AT = (0.04, 0.12, 0.3, 0.85)
#: The draws over which the quadratic is averaged, and the degrees of freedom of the proposals.
_N_AVERAGED, _FREEDOM = 12, 4


class ScoreMap(ABC):
    """The map from scores to all the coefficients and effects, at given parameters."""

    #: The parameters, on the sampler's unconstrained scale.
    free: FloatArray

    @abstractmethod
    def __call__(self, scores: FloatArray) -> tuple[float, FloatArray]:
        """Return the log-density of the scores and the parameters, with its gradient."""

    @abstractmethod
    def values(self, scores: FloatArray) -> FloatArray: ...

    @abstractmethod
    def at(self, free: FloatArray) -> Self:
        """Return the map at other parameters."""

    @abstractmethod
    def relearnt(self, points: Sequence[FloatArray], scores: FloatArray) -> tuple[Self, Any]:
        """Return the map of the quadratic at these values, and the same state in its scores."""

    def refresh(self, point: Point, rng: np.random.Generator) -> Point:
        """Make any further update of the scores."""
        return point


Map = TypeVar("Map", bound=ScoreMap)


class _Proposal:
    """Proposals for one term's parameters: Student's t about their mean, and a random walk.

    The first moves furthest. The second is needed to leave any tail that the first rarely visits.
    """

    def __init__(self, own: slice) -> None:
        self.own, size = own, own.stop - own.start
        self.mean: FloatArray = np.zeros(size)
        self.root: Any = np.eye(size)
        self.inverse = self.root
        self.step = 0.3

    def learn(self, draws: FloatArray) -> None:
        own, before = draws[:, self.own], self.step * np.trace(self.root)
        self.mean, covariance = own.mean(axis=0), np.atleast_2d(np.cov(own.T))
        self.root = np.linalg.cholesky(covariance + 1e-4 * np.eye(len(covariance)))
        self.inverse, self.step = np.linalg.inv(self.root), before / np.trace(self.root)

    def _log_density(self, values: FloatArray) -> float:
        scores = self.inverse @ (values - self.mean)
        return float(-(_FREEDOM + len(scores)) / 2 * np.log1p(scores @ scores / _FREEDOM))

    def draw(self, free: FloatArray, walk: bool, rng: np.random.Generator) -> tuple[Any, float]:
        """Return new parameters, and the log-ratio of the proposal's densities, back over forth."""
        moved, noise = free.copy(), self.root @ rng.standard_normal(len(self.mean))
        if walk:
            moved[self.own] += self.step * noise
            return moved, 0.0
        moved[self.own] = self.mean + noise * np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM))
        return moved, self._log_density(free[self.own]) - self._log_density(moved[self.own])


def run_in_scores(
    here: Map,
    scores: FloatArray,
    kernel: Nuts,
    blocks: Sequence[slice],
    rng: np.random.Generator,
) -> Iterator[tuple[Map, FloatArray]]:
    """Yield the map and the values of each iteration. Each block of parameters moves together."""
    proposals = [_Proposal(own) for own in blocks if own.stop > own.start]
    ends = {round(share * kernel.n_warmup) for share in _LEARN_AT}
    window: list[tuple[FloatArray, FloatArray]] = []
    point: Any = scores
    while True:
        point = here.refresh(kernel.step(here, point, rng), rng)
        is_warming = kernel.n_iterations <= kernel.n_warmup
        for proposal, walk in ((each, walk) for each in proposals for walk in (False, True)):
            free, correction = proposal.draw(here.free, walk, rng)
            accepted = False
            if np.abs(free).max() < _FURTHEST:
                there = here.at(free)
                with np.errstate(all="ignore"):  # A proposal that overflows is rejected.
                    trial = Point(point.position, *there(point.position))
                gain = trial.log_density - point.log_density + correction
                if accepted := bool(gain > -rng.standard_exponential()):
                    here, point = there, trial
            if walk and is_warming:
                proposal.step *= np.exp(0.15 * (accepted - 0.35))
        values = here.values(point.position)
        window += [(values, here.free)] * is_warming
        if kernel.n_iterations in ends and len(window) >= 10:
            points, frees = map(np.array, zip(*window, strict=True))
            chosen = np.linspace(len(points) // 3, len(points) - 1, _N_AVERAGED).astype(int)
            (here, point), window = here.relearnt(list(points[chosen]), point.position), []
            for proposal in proposals:
                proposal.learn(frees[len(frees) // 10 :])
        yield here, values
