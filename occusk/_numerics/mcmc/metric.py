"""Metrics for Hamiltonian Monte Carlo, and their estimation during warm-up.

A metric is a square root L of an estimate L Lᵀ of the posterior covariance, which is the inverse
mass matrix. The sampler moves in the coordinates that L whitens, so it only needs to multiply a
vector by L (`stretch`) and by Lᵀ (`pull`).
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from occusk._typing import FloatArray


class Metric(Protocol):
    """A linear map L, applied to one-dimensional vectors. It need not be stored as a matrix."""

    def stretch(self, momentum: FloatArray, /) -> FloatArray:
        """Return L @ momentum."""

    def pull(self, gradient: FloatArray, /) -> FloatArray:
        """Return Lᵀ @ gradient."""


@dataclass(frozen=True)
class DiagonalMetric:
    """A diagonal L, which holds estimates of the posterior standard deviations."""

    scale: FloatArray | float = 1.0

    def stretch(self, momentum: FloatArray, /) -> FloatArray:
        return self.scale * momentum

    def pull(self, gradient: FloatArray, /) -> FloatArray:
        return self.scale * gradient


@dataclass(frozen=True)
class DenseMetric:
    """A dense L, such as the Cholesky factor of an estimate of the posterior covariance."""

    factor: FloatArray

    def stretch(self, momentum: FloatArray, /) -> FloatArray:
        return self.factor @ momentum

    def pull(self, gradient: FloatArray, /) -> FloatArray:
        return gradient @ self.factor


def estimate_diagonal(positions: FloatArray, gradients: FloatArray) -> DiagonalMetric:
    """Return a diagonal metric from draws and their gradients, both (n_draws, n_parameters).

    The sd of the draws estimates the marginal sd, and the reciprocal sd of the gradients estimates
    the conditional sd. Their geometric mean is exact for independent normals after two draws, long
    before the chain has explored the posterior.
    """
    spread, gradient_spread = positions.std(axis=0), gradients.std(axis=0)
    known = (spread > 0) & (gradient_spread > 0)
    return DiagonalMetric(
        np.sqrt(np.where(known, spread, 1.0) / np.where(known, gradient_spread, 1.0))
    )


def estimate_dense(positions: FloatArray, gradients: FloatArray, current: Metric) -> DenseMetric:
    """Return a dense metric from draws and their gradients, shrunk towards a simpler one.

    It is the matrix geometric mean of the covariance of the draws and the inverse covariance of the
    gradients. Both are shrunk to their diagonals in the coordinates of `current` if that is dense,
    and otherwise of `estimate_diagonal`.
    """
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
    gradient_spread = np.linalg.cholesky(covariance(gradients @ base))
    # The mean S solves S G S = C, for G the covariance of the gradients and C that of the draws.
    values, vectors = np.linalg.eigh(gradient_spread.T @ spread @ gradient_spread)
    root = np.linalg.solve(gradient_spread.T, vectors * np.maximum(values, 1e-24) ** 0.25)
    return DenseMetric(base @ root)
