"""A wall that keeps one process above another on average, where the likelihood has a mirror image.

It is zero on the right side, and falls quadratically from just short of the mirror. Being part of
the objective, it holds in every search and every chain.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from occusk._numerics.core.derivatives import Derivatives
from occusk._typing import FloatArray, IntArray

#: Where the wall starts, on the scale of the link; and its curvature for each visit.
_MARGIN, _STIFFNESS = 0.05, 10.0


class OrderPenalty(NamedTuple):
    #: The gap between the mean predictors is `by_coefficient` @ coefficients + `offset`, and also
    #: `by_row` @ all the predictors.
    by_coefficient: FloatArray
    offset: float
    by_row: FloatArray
    #: For each data set: its visits, but enough to stop a chain; or 0 if it needs no wall.
    sizes: FloatArray

    def at_gap(self, gap: FloatArray, datasets: IntArray | int = 0) -> Derivatives:
        short = np.minimum(gap - _MARGIN, 0.0)
        curvature = _STIFFNESS * self.sizes.take(datasets, mode="clip") * (short < 0)
        return Derivatives(-curvature * short**2 / 2, -curvature * short, curvature)

    def at(self, coefficients: FloatArray, datasets: IntArray | int = 0) -> Derivatives:
        """Take (..., n_coefficients)."""
        axis = self.by_coefficient
        value, slope, curvature = self.at_gap(coefficients @ axis + self.offset, datasets)
        outer = np.multiply.outer
        return Derivatives(value, outer(slope, axis), outer(curvature, outer(axis, axis)))

    def log_share(self, mean: FloatArray, covariance: FloatArray) -> float:
        """Return how much of a normal prior is on the right side."""
        axis = self.by_coefficient
        z = (mean @ axis + self.offset - _MARGIN) / np.sqrt(axis @ covariance @ axis)
        return float(log_ndtr(z)) if self.sizes[0] else 0.0
