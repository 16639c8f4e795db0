"""Starting values for an iteration whose solution is a smooth function of a vector `theta`."""

import math

import numpy as np

from occusk._typing import FloatArray

_MOST_KEPT = 8


def is_same(theta: FloatArray, other: FloatArray) -> bool:
    """Say if two vectors differ only by the rounding of a change of units."""
    return math.dist(theta, other) < 1e-13


class Starts:
    """The latest solutions, from which another is predicted by a local linear regression."""

    def __init__(self) -> None:
        self._kept: list[tuple[FloatArray, FloatArray]] = []

    def add(self, theta: FloatArray, solution: FloatArray) -> None:
        others = [each for each in self._kept if not is_same(theta, each[0])]
        self._kept = [*others, (theta.copy(), solution)][-_MOST_KEPT:]

    def predict(self, theta: FloatArray) -> FloatArray:
        (nearest, solution), *others = sorted(self._kept, key=lambda k: math.dist(k[0], theta))
        if not others or is_same(theta, nearest):
            return solution
        moves = np.array([place for place, _ in others]) - nearest
        # A solution misleads by the curvature between there and here, and by its own tolerance. So
        # its weight has a ridge penalty that grows with its distance.
        errors = np.linalg.norm(moves + nearest - theta, axis=1) ** 2
        errors += 0.1 * math.dist(nearest, theta) + 1e-3
        system = np.vstack([moves.T, np.diag(0.3 * errors * np.linalg.norm(moves, axis=1) ** 0.5)])
        mix = np.linalg.lstsq(system, np.pad(theta - nearest, (0, len(others))))[0]
        changes = (share * each for share, (_, each) in zip(mix, others, strict=True))
        return np.asarray(sum(changes, (1 - mix.sum()) * solution))
