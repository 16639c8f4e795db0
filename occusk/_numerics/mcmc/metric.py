"""Metrics for Hamiltonian Monte Carlo, and their estimation during warm-up.

A metric is a square root L of a guess at the posterior covariance, L Lᵀ. The sampler moves in the
coordinates that L makes round, so all it needs is to multiply a vector by L and by Lᵀ.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from occusk._typing import FloatArray


class Metric(Protocol):
    """Any linear map, such as one with a block for each species. Vectors are one-dimensional."""

    def stretch(self, momentum: FloatArray, /) -> FloatArray:
        """Return L @ momentum."""

    def pull(self, gradient: FloatArray, /) -> FloatArray:
        """Return Lᵀ @ gradient."""


@dataclass(frozen=True)
class DiagonalMetric:
    """A guess at the posterior standard deviations."""

    scale: FloatArray | float = 1.0

    def stretch(self, momentum: FloatArray, /) -> FloatArray:
        return self.scale * momentum

    def pull(self, gradient: FloatArray, /) -> FloatArray:
        return self.scale * gradient


@dataclass(frozen=True)
class DenseMetric:
    """Any square root of a guess at the posterior covariance, such as its Cholesky factor."""

    factor: FloatArray

    def stretch(self, momentum: FloatArray, /) -> FloatArray:
        return self.factor @ momentum

    def pull(self, gradient: FloatArray, /) -> FloatArray:
        return gradient @ self.factor


def estimate_diagonal(positions: FloatArray, gradients: FloatArray) -> DiagonalMetric:
    """Return a diagonal metric from draws and their gradients, both (n_draws, n_parameters).

    Draws measure the marginal spread and gradients the conditional one. Their geometric mean is
    exact for independent normals after two draws, long before the chain has explored.
    """
    spread, steepness = positions.std(axis=0), gradients.std(axis=0)
    known = (spread > 0) & (steepness > 0)
    return DiagonalMetric(np.sqrt(np.where(known, spread, 1.0) / np.where(known, steepness, 1.0)))


def estimate_dense(positions: FloatArray, gradients: FloatArray, current: Metric) -> DenseMetric:
    """Return the matrix form of that geometric mean, shrunk towards the current metric."""
    n_draws, size = positions.shape
    if isinstance(current, DenseMetric):
        base = current.factor
    else:
        base = np.diag(np.broadcast_to(estimate_diagonal(positions, gradients).scale, size))
    shrinkage = size / (size + n_draws)

    def covariance(rows: FloatArray) -> FloatArray:
        full = np.atleast_2d(np.cov(rows, rowvar=False))
        diagonal = np.diag(np.diag(full) + 1e-12)
        return np.asarray((1 - shrinkage) * full + shrinkage * diagonal)

    spread = covariance(positions @ np.linalg.inv(base).T)
    steepness = np.linalg.cholesky(covariance(gradients @ base))
    # The mean S solves S G S = C, for G the covariance of the gradients and C that of the draws.
    values, vectors = np.linalg.eigh(steepness.T @ spread @ steepness)
    root = np.linalg.solve(steepness.T, vectors * np.maximum(values, 1e-24) ** 0.25)
    return DenseMetric(base @ root)
