"""Posterior draws of species richness, the number of species at each site.

A row is one species. Unseen species are those added by data augmentation, whose number varies
between draws.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from occusk._typing import FloatArray

#: A function from coefficients (..., n_rows, n_terms) to probabilities of presence
#: (..., n_rows, n_sites).
Chance: TypeAlias = Callable[[FloatArray], FloatArray]


def count_species(
    chance: Chance, coefficients: FloatArray, per_row: int, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Return each site's expected richness, (n_sites,), and its draws, (n_draws, n_sites).

    `coefficients` is (n_draws, n_rows, n_terms). `per_row` is the size of the arrays that `chance`
    works with for one row, and sets how many draws are processed at once.
    """
    size = max(1, 60_000 // max(1, per_row * coefficients.shape[1]))
    expected, draws = np.zeros(()), []
    for first in range(0, len(coefficients), size):
        present = chance(coefficients[first : first + size])
        expected = expected + present.sum(axis=(0, 1))
        # The sites share random numbers, so a site's draws do not depend on the other sites given.
        draws.append((rng.random((*present.shape[:2], 1)) < present).sum(axis=1, dtype=np.float32))
    return expected / len(coefficients), np.concatenate(draws)


def count_unseen(
    chance: Chance, unseen: FloatArray, sizes: FloatArray, per_row: int, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Return each site's expected number of unseen species, and its draws.

    `unseen` holds their coefficients, concatenated over draws, and `sizes` the number in each draw.
    """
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
    # The quantiles are integers and could both lie on one side of the mean, so widen them to hold
    # it.
    limits = np.minimum(lower, np.floor(mean + 1e-6)), np.maximum(upper, np.ceil(mean - 1e-6))
    return np.column_stack([mean, draws.std(axis=0, ddof=1, dtype=float), *limits])
