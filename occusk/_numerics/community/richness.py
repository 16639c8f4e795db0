"""Draws of species richness, the number of species at each site."""

import numpy as np

from occusk._typing import FloatArray


def count_present(chance: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Return the expected and a drawn number of species, from (n_draws, n_species, n_sites)."""
    # The sites share random numbers, so a site's draws do not depend on the other sites given.
    drawn = rng.random((*chance.shape[:2], 1)) < chance
    return np.array([chance.sum(axis=1), drawn.sum(axis=1)])


def resampled(draws: FloatArray, weights: FloatArray) -> FloatArray:
    """Return draws of equal weight, by systematic resampling of each column."""
    points = (np.arange(len(draws)) + 0.5) / len(draws)
    chosen = [np.searchsorted(each.cumsum(), points).clip(max=len(draws) - 1) for each in weights.T]
    return np.take_along_axis(draws, np.reshape(chosen, draws.shape[::-1]).astype(np.intp).T, 0)


def describe_counts(mean: FloatArray, draws: FloatArray, level: float) -> FloatArray:
    """Return (n_sites, 4): the mean, standard deviation and an interval of whole numbers."""
    tails = [(1 - level) / 2, (1 + level) / 2]
    lower, upper = np.quantile(draws, tails, axis=0, method="inverted_cdf")
    # The quantiles are integers and could both lie on one side of the mean, so widen them to hold
    # it.
    limits = np.minimum(lower, np.floor(mean + 1e-6)), np.maximum(upper, np.ceil(mean - 1e-6))
    return np.column_stack([mean, draws.std(axis=0, ddof=1, dtype=float), *limits])
