"""Deterministic, evenly spread directions, from which an optimiser's starts are made."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from occusk._typing import FloatArray


@lru_cache(maxsize=64)
def directions(n: int, size: int) -> FloatArray:
    """Return `n` unit vectors of length `size`, each followed by its negative.

    They are points of a low-discrepancy sequence, based on the generalised golden ratio, that are
    mapped to normal quantiles and then normalised.
    """
    golden = 2.0
    for _ in range(40):
        golden = (1 + golden) ** (1 / (size + 1))
    steps = np.arange(n)[:, None] // 2 + 1
    points = ndtri((0.5 + 7 * steps * golden ** -np.arange(1.0, size + 1)) % 1)
    signs = (-1.0) ** np.arange(n)[:, None]
    return np.asarray(signs * points / np.linalg.norm(points, axis=1, keepdims=True))
