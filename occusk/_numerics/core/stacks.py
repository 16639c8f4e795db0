"""Linear algebra on a stack of small matrices or vectors, one for each member of a batch.

The members are the first axis. A stack is *interleaved* if that axis is the fastest in memory, so
that NumPy's inner loops run along thousands of members and not along four coefficients. Every
function here gives the same answer in either order.
"""

from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy.linalg import lapack

from occusk._typing import BoolArray, FloatArray, IntArray

#: A Cholesky pivot must exceed this for a matrix to count as positive definite.
LEAST_CURVATURE = 1e-10
#: Up to this many members, LAPACK's cost for each matrix is less than that of a loop in Python.
_FEW_MEMBERS = 60
#: For matrices with more rows than this, LAPACK is faster at any number of members.
_SMALL_MATRIX = 16


def runs(sizes: Iterable[int]) -> list[slice]:
    """Return consecutive slices with these lengths."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def block_diag(*blocks: FloatArray) -> FloatArray:
    """Return a block-diagonal matrix, like SciPy's `block_diag` but in a twentieth of the time."""
    rows, columns = (runs(block.shape[axis] for block in blocks) for axis in (0, 1))
    found = np.zeros((rows[-1].stop, columns[-1].stop))
    for block, *place in zip(blocks, rows, columns, strict=True):
        found[*place] = block
    return found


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
    if len(left) == 1 and left.ndim == 2:  # Unlike vecdot, np.dot lets other threads run.
        return np.asarray(np.dot(left, right.reshape(-1)))
    return np.asarray(np.vecdot(left, right))


def times(stack: FloatArray, matrix: FloatArray) -> FloatArray:
    """Return stack @ matrix by one product, in the order of `stack`."""
    shape = (*stack.shape[:-1], matrix.shape[1])
    if not len(matrix):
        return np.zeros(shape)
    if is_interleaved(stack):
        product = np.dot(matrix.T, stack.T.reshape(len(matrix), -1))
        return np.asarray(product.reshape(shape[::-1]).T)
    return np.asarray(np.dot(stack.reshape(-1, len(matrix)), matrix).reshape(shape))


def _all_definite(matrices: FloatArray, floor: float) -> bool:
    if len(matrices) == 1 and matrices.size:
        factor, failed = lapack.dpotrf(matrices[0], lower=True)
        return not failed and bool(factor.diagonal().min() > floor**0.5)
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
    """Solve for Newton steps, and say which matrices have every Cholesky pivot above `floor`.

    The other matrices are modified so that the solution is still an ascent direction. From the
    first pivot that fails, each pivot is raised to the largest absolute entry of its row, and
    further if it would otherwise move the solution by more than `reach`.
    """
    n_members, size = vectors.shape
    if n_members == 1 and size:  # NumPy's wrappers would take most of the time.
        factor, solution, failed = lapack.dposv(matrices[0], vectors[0], lower=True)
        if not failed and factor.diagonal().min() > floor**0.5:
            return solution[None], np.ones(1, dtype=bool)
    elif (n_members <= _FEW_MEMBERS or size > _SMALL_MATRIX) and _all_definite(matrices, floor):
        try:
            exact: Any = np.linalg.solve(matrices, vectors[..., None])
            return exact[..., 0], np.ones(n_members, dtype=bool)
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
    """Apply Gaussian elimination to [matrix | vector], and say which matrices are definite.

    The reduced rows have a unit diagonal and the shape (size, size + 1, n_members). The last
    unknown is eliminated first. So where the likelihood is not concave it is the occupancy pivots
    that are raised, and the detection coefficients stay at their best values given occupancy.
    """
    n_members, size = vectors.shape
    rows = np.empty((size, size + 1, n_members))
    rows[:, :size], rows[:, size] = matrices.T[::-1, ::-1], vectors.T[::-1]
    definite, all_definite = np.ones(n_members, dtype=bool), True
    for j in range(size):
        pivot, rest = rows[j, j], rows[j, j + 1 :]
        all_definite = all_definite and pivot.min() > floor
        if not all_definite:
            definite &= pivot > floor
            sizes = np.abs(rows[j, j:])
            sizes[-1] /= reach
            pivot = np.where(definite, pivot, sizes.max(axis=0, initial=floor))
        factors = rest / pivot
        if j + 1 < size:
            rows[j + 1 :, j + 1 :] -= rest[:-1, None] * factors
        rest[:] = factors
    return rows, definite
