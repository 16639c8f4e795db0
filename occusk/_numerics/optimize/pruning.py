"""Which of the starts of one fit are not worth finishing."""

import numpy as np

from occusk._numerics.core.derivatives import Derivatives
from occusk._numerics.core.stacks import dot, pick
from occusk._numerics.optimize.newton import Abandon
from occusk._typing import BoolArray, FloatArray, IntArray

#: How far below the first start another may be, round by round. In resamples of published
#: surveys, those that went on to a higher finite maximum were always nearer than this.
GIVE_UP = (np.inf, np.inf, 40, 30, 25, 20, 20, 15, 15, 15, 15, 10)
#: The largest penalty of a start worth following, as a share of its log-likelihood.
LARGEST_COST = 0.2
#: The squared distance, in standard errors, within which two starts head for one maximum.
SAME_PEAK = 0.1


def same_or_hopeless(
    costs: FloatArray, size: int, unit: float, *, patient: bool = False
) -> Abandon:
    """Drop a start that is closing on the same maximum as its fit's first, or stays far below.

    `costs` is the penalty of each start, (n_fits, n_starts). The limits on falling behind were
    measured for a single season, so the starts of other families are followed `patient`ly.
    """
    n_fits, n_starts = costs.shape
    peak = np.zeros((n_fits, size), order="F")
    information = np.zeros((n_fits, size, size), order="F")
    top = np.full(n_fits, -np.inf)

    def abandon(
        iteration: int, members: IntArray, at: Derivatives, headed: FloatArray, closing: BoolArray
    ) -> BoolArray:
        if iteration == 2 and not closing.any():
            return closing
        fit = members // n_starts
        start = members - fit * n_starts
        if len(leaders := (closing & (start == 0)).nonzero()[0]):
            led = fit[leaders]
            peak[led], top[led] = pick(headed, leaders), at.value[leaders]
            information[led] = pick(at.information, leaders)
        fall = (top[fit] - at.value) / unit
        limit = GIVE_UP[min(iteration, len(GIVE_UP)) - 1]
        drop = (fall > np.where(closing, GIVE_UP[-1], limit)) & (not patient)
        if (
            iteration == 1 and not patient
        ):  # No steep edge to a species' range repays so large a penalty.
            own = costs.ravel()[members]
            drop |= own > -LARGEST_COST * (at.value + own)
        if len(near := (closing & (fall >= 0) & (start > 0)).nonzero()[0]):
            offset = pick(headed, near) - pick(peak, fit[near])
            pull = np.einsum("nij,nj->ni", pick(information, fit[near]), offset)
            drop[near] |= dot(offset, pull) < SAME_PEAK * unit
        return np.asarray(drop & (start > 0))

    return abandon
