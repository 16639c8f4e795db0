"""Newton's method for small single-season logit models, run in the C kernel.

On a few dozen sites, much of the NumPy solver's time is the overhead of its calls. The kernel takes
the same steps as `newton.py` and `pruning.py`, one fit at a time. Change both together: the tests
compare them start by start.
"""

import numpy as np

from occusk._numerics import kernel
from occusk._numerics.core.problem import Problem
from occusk._numerics.core.stacks import LEAST_CURVATURE
from occusk._numerics.optimize import newton, pruning
from occusk._numerics.optimize.newton import Solution
from occusk._numerics.optimize.penalties import Penalty
from occusk._typing import FloatArray, IntArray

#: The solver's constants, in the order of `Tuning` in kernel/steps.h.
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
        newton.EXTRAPOLATION,
        newton.MAX_ITER,
    ]
)
_PRUNING = np.array([pruning.LARGEST_PENALTY, pruning.SAME_MAXIMUM, *pruning.LARGEST_DEFICIT])
#: With more visits than this, the overhead is negligible and the NumPy solver can use threads.
_MOST_VISITS = 20_000
#: Starts × visits in one call, which is short enough not to hold up an interrupt.
_CALL_SIZE = 1_000_000


def suits(problem: Problem, penalty: Penalty) -> bool:
    """Say whether the kernel can maximise this problem, and would be faster than NumPy."""
    plain = not problem.extras and penalty.absolute is None
    return plain and len(problem.detection) <= _MOST_VISITS and problem.kernel_arrays is not None


def maximize_from(
    problem: Problem,
    starts: FloatArray,
    penalty: Penalty,
    datasets: IntArray,
    starts_per_fit: int,
) -> Solution:
    """Maximise the penalised likelihood from each start. See `search.maximize_from`."""
    ends = Solution.unfinished(starts)
    written = (ends.coefficients, ends.value, ends.finite, ends.information, ends.flat, ends.n_iter)
    per_call = starts_per_fit * max(1, _CALL_SIZE // (starts_per_fit * len(problem.detection)))
    for first in range(0, len(starts), per_call):
        members = slice(first, first + per_call)
        own = penalty.select(np.arange(first, min(first + per_call, len(starts))))
        kernel.compiled.maximize(
            *problem.kernel_arrays or (),
            datasets[members].astype(np.int64),
            *(array[members] for array in written),
            *(kernel.doubles(own.precision), kernel.doubles(own.center)),
            *(_TUNING, _PRUNING, starts_per_fit, problem.typical_weight),
        )
    return ends
