"""A quadratic penalty against label switching.

Some likelihoods are unchanged when two processes are swapped, such as detection and false
positives. The penalty keeps the mean linear predictor of the first above that of the second. It is
zero while their difference, the gap, exceeds a small margin, and grows quadratically below that. It
is part of the objective, so it applies to every optimiser and every sampler.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from occusk._numerics.core.derivatives import Derivatives
from occusk._typing import FloatArray, IntArray

#: The gap below which the penalty applies, on the link scale, and its curvature per visit.
_MARGIN, _STIFFNESS = 0.05, 10.0


class OrderPenalty(NamedTuple):
    """The penalty against label switching, as a term to add to the log-likelihood."""

    #: The gap between the mean predictors is `by_coefficient` @ coefficients + `offset`, and also
    #: `by_row` @ all the predictors.
    by_coefficient: FloatArray
    offset: float
    by_row: FloatArray
    #: The multiplier for each data set: its number of visits, with a lower limit so that a sampler
    #: cannot cross the penalty. It is 0 if the data already identify the labels.
    sizes: FloatArray

    def at_gap(self, gap: FloatArray, datasets: IntArray | int = 0) -> Derivatives:
        """Return the term and its derivatives with respect to the gap."""
        shortfall = np.minimum(gap - _MARGIN, 0.0)
        curvature = _STIFFNESS * self.sizes.take(datasets, mode="clip") * (shortfall < 0)
        return Derivatives(-curvature * shortfall**2 / 2, -curvature * shortfall, curvature)

    def at(self, coefficients: FloatArray, datasets: IntArray | int = 0) -> Derivatives:
        """Return the term and its derivatives with respect to (..., n_coefficients)."""
        axis = self.by_coefficient
        value, slope, curvature = self.at_gap(coefficients @ axis + self.offset, datasets)
        outer = np.multiply.outer
        return Derivatives(value, outer(slope, axis), outer(curvature, outer(axis, axis)))

    def log_prior_mass(self, mean: FloatArray, covariance: FloatArray) -> float:
        """Return the log-probability, under a normal prior, that the penalty is zero."""
        axis = self.by_coefficient
        z = (mean @ axis + self.offset - _MARGIN) / np.sqrt(axis @ covariance @ axis)
        return float(log_ndtr(z)) if self.sizes[0] else 0.0
