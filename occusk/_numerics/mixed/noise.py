"""Normal draws whose moments are nearly exact, so that a few hundred serve for an average."""

from typing import Any

import numpy as np
from scipy import special

from occusk._typing import FloatArray


def _stratified(n_rows: int, n: int, rng: np.random.Generator) -> FloatArray:
    """Return normal noise in which each row, with its negative, holds the same 2n quantiles.

    An average over one group's effect then does not depend on that group's place in the order.
    """
    quantiles = special.ndtri(0.5 + (np.arange(n) + 0.5) / (2 * n))
    quantiles /= np.sqrt(np.mean(quantiles**2))
    signs = rng.integers(2, size=(n_rows, n)) * 2 - 1
    return np.asarray(signs * rng.permuted(np.tile(quantiles, (n_rows, 1)), axis=1))


def _uncorrelated(noise: FloatArray) -> FloatArray:
    """Return the nearest noise whose rows are exactly uncorrelated, if it has enough columns."""
    if not 1 < len(noise) <= noise.shape[1]:
        return noise
    left, _, right = np.linalg.svd(noise, full_matrices=False)
    return np.asarray(left @ right * np.sqrt(noise.shape[1]))


def antithetic_noise(dense: Any, other: Any, half: int, rng: np.random.Generator) -> FloatArray:
    """Return (2 half, size) draws of mean zero, whose covariance has these two roots."""
    noise = other @ _stratified(other.shape[1], half, rng)
    noise += dense @ _uncorrelated(_stratified(dense.shape[1], half, rng))
    return np.hstack([noise, -noise]).T
