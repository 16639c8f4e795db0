"""Draws of the number of species at each site."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from occusk._typing import FloatArray

#: From coefficients (..., n_rows, n_terms), to the chance (..., n_rows, n_sites) of being present.
Chance: TypeAlias = Callable[[FloatArray], FloatArray]


def count_species(
    chance: Chance, coefficients: FloatArray, per_row: int, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Return the mean count of each site, and its draws, from (n_draws, n_rows, n_terms).

    `per_row` is the size of the arrays that `chance` works with for one row.
    """
    size = max(1, 60_000 // max(1, per_row * coefficients.shape[1]))
    expected, draws = np.zeros(()), []
    for first in range(0, len(coefficients), size):
        present = chance(coefficients[first : first + size])
        expected = expected + present.sum(axis=(0, 1))
        # The sites share their random numbers, so that none depends on which others are asked for.
        draws.append((rng.random((*present.shape[:2], 1)) < present).sum(axis=1, dtype=np.float32))
    return expected / len(coefficients), np.concatenate(draws)


def count_unseen(
    chance: Chance, unseen: FloatArray, sizes: FloatArray, per_row: int, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Return the same for the unseen species, stored draw after draw, `sizes` in each."""
    counts = sizes.astype(np.intp)
    starts, parts, order = np.cumsum(counts) - counts, [], []
    for count in np.unique(counts):
        order.append(np.flatnonzero(counts == count))
        mean, draws = count_species(
            chance, unseen[starts[order[-1], None] + np.arange(count)], per_row, rng
        )
        parts.append((mean * len(draws) / len(counts), draws))
    means, blocks = zip(*parts, strict=True)
    return np.sum(means, axis=0), np.concatenate(blocks)[np.argsort(np.concatenate(order))]


def describe_counts(mean: FloatArray, draws: FloatArray, level: float) -> FloatArray:
    """Return (n_sites, 4): the mean, standard deviation and an interval of whole numbers."""
    tails = [(1 - level) / 2, (1 + level) / 2]
    lower, upper = np.quantile(draws, tails, axis=0, method="inverted_cdf")
    # Counts are whole, and so could both fall on one side of their own mean.
    limits = np.minimum(lower, np.floor(mean + 1e-6)), np.maximum(upper, np.ceil(mean - 1e-6))
    return np.column_stack([mean, draws.std(axis=0, ddof=1, dtype=float), *limits])
