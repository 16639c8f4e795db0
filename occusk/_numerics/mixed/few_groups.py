"""Larger standard deviations for the intervals of a fit with few groups.

Wald intervals take each sd as known. With few groups its estimate is too small on average, and
uncertain. Intervals are therefore computed at a larger sd, which allows for both as Student's t
does in a balanced linear model:

    s² = sd² (G − 1) / (G − k) + (upper − sd)²

G is the number of groups, k the number of coefficients that are estimated between groups, and
`upper` the 95% profile limit of the sd. The rule's coverage is measured in the coverage study.
"""

import numpy as np

from occusk._numerics.mixed.terms import Mixed, NormalTerm
from occusk._typing import FloatArray

#: With more groups than this, the change is too small to be worth its cost.
_MOST_GROUPS = 100
#: The cap on upper − sd, on the scale of the link. It matters when the sd has no upper limit.
_FURTHEST = 4.0


def _n_between(model: Mixed, term: NormalTerm) -> float:
    """Return k, the effective number of coefficients that are estimated between groups.

    It is the share of each design column's sum of squares that the groups explain, summed over the
    fixed-effect columns.
    """
    fixed, own = model.matrix[:, model.plain], model.matrix[:, term.indices[:, 0]]
    explained = (own.T @ fixed).power(2).T @ (1 / np.maximum(own.power(2).sum(axis=0), 1e-300))
    return float(np.sum(explained / np.maximum(fixed.power(2).sum(axis=0), 1e-300)))


def widened_parameters(
    model: Mixed, parameters: FloatArray, limits: FloatArray
) -> FloatArray | None:
    """Return the terms' parameters with each sd raised to s, or None if none changes.

    `limits` is (n_parameters, 2), and holds the 95% limits of the sds.
    """
    larger = parameters.copy()
    for term, own in zip(model.terms, model.parameters, strict=True):
        if term.has_independent_groups and (n := len(term.indices)) <= _MOST_GROUPS:
            place = slice(own.start, own.start + term.n_sds)
            sds, freedom = np.abs(parameters[place]), max(n - max(_n_between(model, term), 1), 1)
            margin = np.minimum(limits[place, 1] - sds, _FURTHEST)
            widened = np.sqrt(sds**2 * (n - 1) / freedom + margin**2)
            larger[place] = np.copysign(widened, parameters[place])
    return None if (larger == parameters).all() else larger
