"""Test statistics for unmodelled differences in detection between sites.

A survey is one data set, observed or simulated. It has a row for each site and step, where a step
is a season or a subunit of the site. `counts` is the number of detections, (n_surveys, n_rows).
`weights` is the probability of each hidden state that allows a detection, (n_states, n_surveys,
n_rows). `p` is the detection probability, with a further last axis of visits.
"""

import numpy as np

from occusk._numerics.checks.poisson_binomial import count_probabilities
from occusk._typing import FloatArray


def repeat_correlation(
    counts: FloatArray, weights: FloatArray, p: FloatArray, n_steps: int
) -> FloatArray:
    """Return an approximate z-score for the correlation of a site's counts between steps.

    Only steps with a detection are used. Each count is centred on its expectation given at least
    one detection.
    """
    ever = (weights * (1 - np.prod(1 - p, axis=-1))).sum(axis=0)
    expected = (weights * p.sum(axis=-1)).sum(axis=0) / np.maximum(ever, 1e-300)
    errors = np.where(counts > 0, counts - expected, 0.0).reshape(len(counts), -1, n_steps)
    products, squares = ((errors**k).sum(axis=2) ** 2 - (errors ** (2 * k)).sum(2) for k in (1, 2))
    return np.asarray(products.sum(axis=1) / np.sqrt(2 * np.maximum(squares.sum(axis=1), 1e-12)))


def count_chi_square(counts: FloatArray, weights: FloatArray, p: FloatArray) -> FloatArray:
    """Return the Freeman–Tukey chi-square of how many rows had 0, 1, 2, … detections."""
    chances = (weights * count_probabilities(np.moveaxis(p, -1, 0))).sum(axis=1)
    chances[0] += 1 - weights.sum(axis=0)
    observed = (counts == np.arange(len(chances))[:, None, None]).sum(axis=-1)
    expected = np.maximum(chances.sum(axis=-1), 0.0)
    return np.asarray(4 * ((np.sqrt(observed) - np.sqrt(expected)) ** 2).sum(axis=0))
