"""The value, gradient and information of a log-likelihood, and weighted cross-products."""

from typing import NamedTuple

import numpy as np

from occusk._numerics.core.stacks import times
from occusk._typing import FloatArray


class Derivatives(NamedTuple):
    """A function's value, gradient and negative Hessian, with one row for each point evaluated."""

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
