"""Linear algebra on a stack of small matrices or vectors, one for each member of a batch.

The members are the first axis. A stack is *interleaved* if that axis is the fastest in memory, so
that NumPy's inner loops run along thousands of members and not along four coefficients. Every
function here gives the same answer in either order.
"""

from typing import Any

import numpy as np

from occusk._typing import BoolArray, FloatArray, IntArray

LEAST_CURVATURE = 1e-10
#: Up to this many members, LAPACK's cost for each matrix is less than that of a loop in Python.
_FEW = 100
#: And past this size, at any number of members.
_SMALL = 16


def is_interleaved(stack: Any) -> bool:
    return bool(stack.flags.f_contiguous and not stack.flags.c_contiguous)


def pick(stack: Any, members: IntArray) -> Any:
    """Return these members, in the stack's own order in memory."""
    if is_interleaved(stack):
        return stack.T.take(members, axis=-1).T
    return stack[members]


def dot(left: FloatArray, right: FloatArray) -> FloatArray:
    """Return the sum of products along the last axis."""
    if is_interleaved(left):
        return np.asarray(np.einsum("...i,...i->...", left, right))
    return np.asarray(np.vecdot(left, right))


def times(stack: FloatArray, matrix: FloatArray) -> FloatArray:
    """Return stack @ matrix by one product, in the order of `stack`."""
    shape = (*stack.shape[:-1], matrix.shape[1])
    if is_interleaved(stack):
        product = np.dot(matrix.T, stack.T.reshape(len(matrix), -1))
        return np.asarray(product.reshape(shape[::-1]).T)
    return np.asarray(np.dot(stack.reshape(-1, len(matrix)), matrix).reshape(shape))


def _all_definite(matrices: FloatArray, floor: float) -> bool:
    try:
        pivots = np.linalg.cholesky(matrices).diagonal(axis1=1, axis2=2)
        return bool(pivots.min(initial=np.inf) > floor**0.5)
    except np.linalg.LinAlgError:
        return False


def is_definite(matrices: FloatArray, floor: float = LEAST_CURVATURE) -> BoolArray:
    """Say which matrices have every Cholesky pivot above `floor`."""
    n_members, size, _ = matrices.shape
    if _all_definite(matrices, floor):
        return np.ones(n_members, dtype=bool)
    # LAPACK does not say which one failed.
    return _eliminate(matrices, np.zeros((n_members, size)), floor, np.ones(n_members))[1]


def solve_uphill(
    matrices: FloatArray, vectors: FloatArray, floor: float, reach: FloatArray
) -> tuple[FloatArray, BoolArray]:
    """Solve each symmetric system, and say which have every Cholesky pivot above `floor`.

    In the others, pivots are raised until the matrix is definite (a modified Cholesky), and so far
    that none moves the solution by more than `reach`.
    """
    n_members, size = vectors.shape
    if (n_members <= _FEW or size > _SMALL) and _all_definite(matrices, floor):
        try:
            return np.linalg.solve(matrices, vectors[..., None])[..., 0], np.ones(n_members, bool)
        except np.linalg.LinAlgError:  # Rounding can pass a pivot that LU then finds to be zero.
            pass
    rows, definite = _eliminate(matrices, vectors, floor, reach)
    solution = rows[:, -1]
    for j in range(size - 1, 0, -1):
        solution[:j] -= rows[:j, j] * solution[j]
    return solution[::-1].copy().T, definite


def _eliminate(
    matrices: FloatArray, vectors: FloatArray, floor: float, reach: FloatArray
) -> tuple[FloatArray, BoolArray]:
    """Reduce [matrix | vector] to rows with a unit diagonal, (size, size + 1, n_members).

    The last unknown goes first. So it is occupancy's pivots that get raised, where the likelihood
    bends the wrong way, while detection keeps to its best values given occupancy.
    """
    n_members, size = vectors.shape
    rows = np.empty((size, size + 1, n_members))
    rows[:, :size], rows[:, size] = matrices.T[::-1, ::-1], vectors.T[::-1]
    # In a definite matrix no entry's square exceeds its pivot times this.
    largest = 1.001 * np.abs(matrices.T).reshape(size * size, -1).max(axis=0) + floor
    definite = np.ones(n_members, dtype=bool)
    for j in range(size):
        pivot, rest = rows[j, j], rows[j, j + 1 :]
        least = np.maximum(np.square(rest[:-1]).max(axis=0, initial=0.0) / largest, floor)
        definite &= pivot > least
        if not definite.all():
            raised = np.maximum(np.maximum(np.abs(pivot), least), np.abs(rest[-1]) / reach)
            pivot = np.where(definite, pivot, raised)
        factors = rest / pivot
        rows[j + 1 :, j + 1 :] -= rest[:-1, None] * factors
        rest[:] = factors
    return rows, definite
