"""A log-likelihood's first two derivatives, and the sums that they are made of."""

from typing import NamedTuple

import numpy as np

from occusk._numerics.core.stacks import times
from occusk._typing import FloatArray


class Derivatives(NamedTuple):
    """For each member of a batch: a value, its gradient, and minus its Hessian."""

    value: FloatArray
    gradient: FloatArray
    information: FloatArray


def weighted_gram(design: FloatArray, weights: FloatArray) -> FloatArray:
    """Return designᵀ · diag(w) · design for each row w of `weights`."""
    (n_rows, width), n_members = design.shape, len(weights)
    columns = design.T
    if n_members > width:
        gram = times(weights, (columns[:, None] * columns).reshape(width * width, n_rows).T)
    else:
        gram = np.dot((weights[:, None] * columns).reshape(n_members * width, n_rows), design)
    return gram.reshape(n_members, width, width)
