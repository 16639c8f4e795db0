"""The climb of small logit fits, in the kernel.

On a few dozen sites, much of the NumPy solver's time is the fixed cost of its calls. The kernel
takes the same steps, one fit at a time. Change the two together: the tests compare them start by
start.
"""

import numpy as np

from occusk._numerics import kernel
from occusk._numerics.core.problem import Problem
from occusk._numerics.core.stacks import LEAST_CURVATURE
from occusk._numerics.optimize import newton, pruning
from occusk._numerics.optimize.newton import Solution
from occusk._numerics.optimize.penalties import Penalty
from occusk._typing import FloatArray, IntArray

_TUNING = np.array(
    [
        LEAST_CURVATURE,
        newton.STEP_TOLERANCE,
        newton.GAIN_TOLERANCE,
        newton.FLAT_GAIN,
        newton.FLAT_CURVATURE,
        newton.FIRST_RADIUS,
        newton.LEAST_RADIUS,
        newton.DRIFT_GAIN,
        newton.LEAP,
        newton.MAX_ITER,
    ]
)
_PRUNING = np.array([pruning.LARGEST_COST, pruning.SAME_PEAK, *pruning.GIVE_UP])
#: Past this the calls cost nothing, and the solver in NumPy can use threads.
_MOST_VISITS = 20_000
#: Starts × visits in one call, which is short enough not to hold up an interrupt.
_CALL_SIZE = 1_000_000


def suits(problem: Problem, penalty: Penalty) -> bool:
    """Say if the kernel can do this climb, and faster than NumPy."""
    plain = not problem.extras and penalty.absolute is None
    return plain and len(problem.detection) <= _MOST_VISITS and problem.kernel_arrays is not None


def maximize_from(
    problem: Problem,
    starts: FloatArray,
    penalty: Penalty,
    datasets: IntArray,
    starts_per_fit: int,
) -> Solution:
    """Do as `search.maximize_from` does."""
    ends = Solution.unfinished(starts)
    written = (ends.coefficients, ends.value, ends.finite, ends.information, ends.flat, ends.n_iter)
    per_call = starts_per_fit * max(1, _CALL_SIZE // (starts_per_fit * len(problem.detection)))
    for first in range(0, len(starts), per_call):
        members = slice(first, first + per_call)
        own = penalty.select(np.arange(first, min(first + per_call, len(starts))))
        kernel.compiled.climb(
            *problem.kernel_arrays or (),
            datasets[members].astype(np.int64),
            *(array[members] for array in written),
            *(kernel.doubles(own.precision), kernel.doubles(own.center)),
            *(_TUNING, _PRUNING, starts_per_fit, problem.typical_weight),
        )
    return ends
