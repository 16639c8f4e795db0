"""Bayes factors from separate fits, by the reversible jump of Barker and Link (2013).

Every model is a function of one palette of named coordinates. A model's own coordinates map to its
parameters, and the rest are standard normal padding. Given the palette, the model has a categorical
distribution; its average over each model's draws is a transition matrix, whose stationary
distribution is the posterior of the models.

Two free choices decide how precise that is. Each map standardises its model's posterior, so that
all the models look alike on the palette. And the working prior is tuned until they are equally
probable, so that a poor model is measured as well as a good one.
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
    #: Sets of coordinates to standardise together. Those in none are about standard normal.
    blocks: list[IntArray]


class Jumps(NamedTuple):
    """Log marginal likelihoods, up to one constant."""

    log_evidence: FloatArray
    #: (n_batches, n_models): the same with each batch of draws left out in turn.
    jackknife: FloatArray
    #: About how many jumps the draws give across the widest gap between models.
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
            # The symmetric root keeps each coordinate nearest to itself, whatever the others are.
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
    """Return the stationary distribution by state reduction, which never subtracts."""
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
    # A map that had seen the draws it is judged on would flatter its model.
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
            # Times the padding's density, over that of the whole palette, which all models share.
            density += (np.vecdot(part, part) + part.shape[1] * np.log(2 * np.pi)) / 2
            density += maps[target].log_jacobian
            log_weights[source, :, target] = np.where(np.isfinite(density), density, -np.inf)
            tick(1)
    return _balance(log_weights)


def _balance(log_weights: FloatArray) -> Jumps:
    """Solve for the evidence, given (source model, draw, target model) log-densities."""
    log_evidence = np.median(log_weights.diagonal(axis1=0, axis2=2), axis=0)
    for _ in range(100):
        chances = softmax(log_weights - log_evidence, axis=2)
        working, transitions = log_evidence, chances.mean(axis=1)
        change = np.log(len(transitions) * stationary(transitions))
        log_evidence = working + change / 2
        if np.abs(change).max() < 1e-6:
            break
    batches = np.array_split(chances, _N_BATCHES, axis=1)
    total, n_draws = chances.sum(axis=1), chances.shape[1]
    left_out = [stationary((total - b.sum(axis=1)) / (n_draws - b.shape[1])) for b in batches]
    gap = 1 - np.sort(np.linalg.eigvals(transitions).real)[-2]
    return Jumps(working + change, working + np.log(left_out), float(n_draws * gap))
