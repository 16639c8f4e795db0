"""Bayes factors from separate fits, by the reversible jump of Barker and Link (2013).

All models share one vector of named coordinates, which Barker and Link call the palette. A model's
own coordinates map to its parameters, and the others are standard normal padding. Given the
palette, the model indicator has a categorical distribution. Averaging it over each model's draws
gives a transition matrix, whose stationary distribution is the posterior probability of each model.

Two free choices decide the Monte Carlo error. Each map standardises its model's posterior, so that
all the models look alike on the palette. And the working prior over models is tuned until they are
equally probable, so that a poor model is measured as well as a good one.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from occusk._typing import FloatArray, IntArray

_N_BATCHES = 20


@dataclass(frozen=True, eq=False)
class Joint:
    """A model's draws and its joint density with the data, in unbounded coordinates."""

    #: Coordinates of the same name in two models mean the same thing.
    names: list[Hashable]
    #: (n_chains, n_draws, n_coordinates)
    draws: FloatArray
    #: From (n, n_coordinates) to the log of likelihood times prior, with every constant.
    log_density: Callable[[FloatArray], FloatArray]
    #: Sets of coordinates to standardise together. The rest must be about standard normal already.
    blocks: list[IntArray]


class Jumps(NamedTuple):
    """The models' log marginal likelihoods, up to a shared constant, and their precision."""

    log_evidence: FloatArray
    #: (n_batches, n_models): `log_evidence` with each batch of draws left out in turn.
    jackknife: FloatArray
    #: The number of draws times the spectral gap of the transition matrix. It is roughly the number
    #: of jumps between the two most weakly connected sets of models.
    n_crossings: float


class _AffineMap:
    """The affine map between a model's coordinates and its part of the palette."""

    def __init__(self, draws: FloatArray, blocks: list[IntArray]) -> None:
        self.parts, self.log_jacobian = [], 0.0
        for block in blocks:
            mean, sd = draws[:, block].mean(axis=0), draws[:, block].std(axis=0)
            scores = (draws[:, block] - mean) / sd
            values, axes = np.linalg.eigh(scores.T @ scores / len(scores))
            values = np.maximum(values, 1e-12)
            # The symmetric square root changes each coordinate least, so that it keeps its meaning
            # from one model to another.
            root = (axes * np.sqrt(values)) @ axes.T * sd
            self.parts.append((block, mean, root, np.linalg.inv(root)))
            self.log_jacobian += np.log(values).sum() / 2 + np.log(sd).sum()

    def to_palette(self, points: FloatArray) -> FloatArray:
        palette = points.copy()
        for block, mean, _, inverse in self.parts:
            palette[:, block] = (points[:, block] - mean) @ inverse
        return palette

    def to_model(self, palette: FloatArray) -> FloatArray:
        points = palette.copy()
        for block, mean, root, _ in self.parts:
            points[:, block] = mean + palette[:, block] @ root
        return points


def stationary(transitions: FloatArray) -> FloatArray:
    """Return the stationary distribution by state reduction, which avoids cancellation."""
    reduced = np.maximum(transitions, 1e-150)
    for last in range(len(reduced) - 1, 0, -1):
        reduced[:last, last] /= reduced[last, :last].sum()
        reduced[:last, :last] += np.outer(reduced[:last, last], reduced[last, :last])
    shares = np.ones(len(reduced))
    for state in range(1, len(reduced)):
        shares[state] = shares[:state] @ reduced[:state, state]
    return shares / float(shares.sum())


def jump(
    joints: Sequence[Joint], n_draws: int, rng: np.random.Generator, tick: Callable[[int], object]
) -> Jumps:
    """Compare models on up to `n_draws` draws of each. `tick` counts pairs of models."""
    places: dict[Hashable, int] = {}
    own = [[places.setdefault(name, len(places)) for name in joint.names] for joint in joints]
    # Fit each map on the first half of the draws and evaluate it on the second. Using the same
    # draws for both would bias the result in favour of that model.
    halves = [
        [half.reshape(-1, len(joint.names)) for half in np.array_split(joint.draws, 2, axis=1)]
        for joint in joints
    ]
    maps = [
        _AffineMap(first, joint.blocks) for joint, (first, _) in zip(joints, halves, strict=True)
    ]
    n_draws = min(n_draws, *(len(second) for _, second in halves))

    log_weights = np.empty((len(joints), n_draws, len(joints)))
    for source, (_, draws) in enumerate(halves):
        palette = rng.standard_normal((n_draws, len(places)))
        evenly = np.arange(n_draws) * len(draws) // n_draws
        palette[:, own[source]] = maps[source].to_palette(draws[evenly])
        for target, joint in enumerate(joints):
            part = palette[:, own[target]]
            with np.errstate(all="ignore"):
                density = joint.log_density(maps[target].to_model(part))
            # Multiply by the density of the padding, and divide by the standard normal density of
            # the whole palette, which is the same for all models.
            density += (np.vecdot(part, part) + part.shape[1] * np.log(2 * np.pi)) / 2
            density += maps[target].log_jacobian
            log_weights[source, :, target] = np.where(np.isfinite(density), density, -np.inf)
            tick(1)
    return _solve_evidence(log_weights)


def _solve_evidence(log_weights: FloatArray) -> Jumps:
    """Tune the working prior until the models are equally probable, and return the evidence.

    `log_weights` is (source model, draw, target model): the log-density of each model's draws under
    every model.
    """
    log_evidence = np.median(log_weights.diagonal(axis1=0, axis2=2), axis=0)
    for _ in range(100):
        probabilities = softmax(log_weights - log_evidence, axis=2)
        working, transitions = log_evidence, probabilities.mean(axis=1)
        change = np.log(len(transitions) * stationary(transitions))
        log_evidence = working + change / 2
        if np.abs(change).max() < 1e-6:
            break
    batches = np.array_split(probabilities, _N_BATCHES, axis=1)
    total, n_draws = probabilities.sum(axis=1), probabilities.shape[1]
    left_out = [stationary((total - b.sum(axis=1)) / (n_draws - b.shape[1])) for b in batches]
    gap = 1 - np.sort(np.linalg.eigvals(transitions).real)[-2]
    return Jumps(working + change, working + np.log(left_out), float(n_draws * gap))
