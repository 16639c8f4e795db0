"""Early stopping for the redundant runs of a multi-start optimisation.

Each fit is run from several starting points at once. The first run is always finished, and the
others are compared with the local maximum that it approaches.
"""

import numpy as np

from occusk._numerics.core.derivatives import Derivatives
from occusk._numerics.core.stacks import dot, pick
from occusk._numerics.optimize.newton import Abandon
from occusk._typing import BoolArray, FloatArray, IntArray

#: How far a run's objective may be below the first run's, at each iteration. In resamples of
#: published surveys, every run that went on to a higher finite maximum was nearer than this.
LARGEST_DEFICIT = (np.inf, np.inf, 40, 30, 25, 20, 20, 15, 15, 15, 15, 10)
#: The largest penalty of a start worth following, as a share of its log-likelihood.
LARGEST_PENALTY = 0.2
#: The squared distance, in standard errors, within which two starts head for one maximum.
SAME_MAXIMUM = 0.1


def pruning_rule(costs: FloatArray, size: int, unit: float, *, patient: bool = False) -> Abandon:
    """Return a rule that stops a run if it nears the first run's maximum, or stays far below it.

    `costs` is the penalty at each start, (n_fits, n_starts), `size` the number of coefficients, and
    `unit` the typical weight of a site. The limits on falling behind were measured for
    single-season models. Other families set `patient`, which stops only the runs that near the same
    maximum.
    """
    n_fits, n_starts = costs.shape
    peak = np.zeros((n_fits, size), order="F")
    information = np.zeros((n_fits, size, size), order="F")
    top = np.full(n_fits, -np.inf)

    def abandon(
        iteration: int,
        members: IntArray,
        at: Derivatives,
        proposed: FloatArray,
        converging: BoolArray,
    ) -> BoolArray:
        if iteration == 2 and not converging.any():
            return converging
        fit = members // n_starts
        start = members - fit * n_starts
        if len(leaders := (converging & (start == 0)).nonzero()[0]):
            led = fit[leaders]
            peak[led], top[led] = pick(proposed, leaders), at.value[leaders]
            information[led] = pick(at.information, leaders)
        deficit = (top[fit] - at.value) / unit
        limit = LARGEST_DEFICIT[min(iteration, len(LARGEST_DEFICIT)) - 1]
        drop = (deficit > np.where(converging, LARGEST_DEFICIT[-1], limit)) & (not patient)
        if iteration == 1 and not patient:
            # Drop a start whose penalty is larger than any plausible gain in likelihood.
            own = costs.ravel()[members]
            drop |= own > -LARGEST_PENALTY * (at.value + own)
        if len(near := (converging & (deficit >= 0) & (start > 0)).nonzero()[0]):
            offset = pick(proposed, near) - pick(peak, fit[near])
            gradient = np.einsum("nij,nj->ni", pick(information, fit[near]), offset)
            drop[near] |= dot(offset, gradient) < SAME_MAXIMUM * unit
        return np.asarray(drop & (start > 0))

    return abandon
