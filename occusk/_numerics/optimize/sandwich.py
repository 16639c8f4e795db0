"""The sandwich covariance for sites that were sampled with unequal probabilities (Binder 1983).

The sites are taken as drawn with replacement. That ignores the gain from strata and from sampling
much of the population, and so errs on the wide side.
"""

from typing import NamedTuple

import numpy as np

from occusk._typing import FloatArray


class Sandwich(NamedTuple):
    #: R, with R Rᵀ the covariance.
    root: FloatArray
    #: For each coefficient, the effective number of sites behind its estimated variance.
    n_effective: FloatArray


def sandwich(
    scores: FloatArray,
    weights: FloatArray,
    root: FloatArray,
    precision: FloatArray | None = None,
    right: FloatArray | None = None,
) -> Sandwich:
    """Return B (J + precision) Bᵀ, where J is the variance of the weighted sum of `scores`.

    B = root · rootᵀ is the covariance that treats the weights as frequencies. `precision` belongs
    to any prior or penalty in B. Estimating equations that are not a gradient have
    B = root · rightᵀ.
    """
    n, right = len(weights), root if right is None else right
    white = weights[:, None] * scores @ right
    white = (white - white.mean(axis=0)) * np.sqrt(n / max(n - 1, 1))
    middle = white.T @ white + (0.0 if precision is None else right.T @ precision @ right)
    spread, axes = np.linalg.eigh(middle)
    robust = root @ (axes * np.sqrt(np.maximum(spread, 0.0))) @ axes.T
    # Satterthwaite's degrees of freedom, from each site's contribution to each variance.
    parts = np.square(white @ root.T)
    total = np.square(robust).sum(axis=1)
    return Sandwich(robust, 2 * total**2 / np.maximum(np.square(parts).sum(axis=0), 1e-300))
