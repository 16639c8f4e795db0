"""The inverse of a sparse information matrix: small independent blocks, and a dense border.

Nested groups make blocks, and what crosses them makes the border. A Laplace gradient needs parts of
the inverse, which this form gives at once and a general sparse factorisation would not.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse

from occusk._typing import FloatArray

#: A direction that curves upwards is given at least this curvature, that of the prior being one.
_LEAST = 0.05
_CELLS_AT_ONCE = 4_000_000


def eigen(blocks: FloatArray) -> tuple[FloatArray, FloatArray]:
    if blocks.shape[-1] == 1:
        return blocks[..., 0], np.ones_like(blocks)
    values, axes = np.linalg.eigh(blocks)
    return values, axes


def block_diagonal(blocks: FloatArray) -> Any:
    n, size, _ = blocks.shape
    parts = np.ascontiguousarray(blocks), np.arange(n), np.arange(n + 1)
    return sparse.bsr_array(parts, shape=(n * size,) * 2).tocsr()


class InverseRoot:
    """The inverse of the identity plus `matrix`, as R Rᵀ + B Bᵀ with R sparse and B dense.

    Its first `n_blocks` × `size` rows are the blocks.
    """

    def __init__(self, matrix: Any, n_blocks: int, size: int) -> None:
        self.size, self.split = size, n_blocks * size
        matrix = sparse.csr_array(matrix)
        corner = matrix[: self.split, : self.split].tocoo()
        blocks = np.tile(np.eye(size), (n_blocks, 1, 1))
        blocks[corner.row // size, corner.row % size, corner.col % size] += corner.data
        values, axes = eigen(blocks)
        #: The least curvature in a block. Near zero, the Laplace approximation fails.
        self.least = float(values.min(initial=1.0))
        values = np.maximum(np.abs(values), _LEAST)
        self.log_determinant = float(np.log(values).sum())
        self.root = block_diagonal(axes / np.sqrt(values)[:, None])

        width = matrix.shape[0] - self.split
        self._coupling, self._corner = sparse.csr_array((self.split, 0)), np.empty((0, 0))
        if width:
            self._coupling = self.root.T @ matrix[: self.split, self.split :]
            left = matrix[self.split :, self.split :] - self._coupling.T @ self._coupling
            self._corner, log_determinant = _inverse_root(left.toarray() + np.eye(width))
            self.log_determinant += log_determinant

    def border(self) -> FloatArray:
        """Return B."""
        return np.vstack([-(self.root @ (self._coupling @ self._corner)), self._corner])

    def solve(self, vector: FloatArray) -> FloatArray:
        inner = self.root.T @ vector[: self.split]
        outer = self._corner @ (self._corner.T @ (vector[self.split :] - self._coupling.T @ inner))
        return np.concatenate([self.root @ (inner - self._coupling @ outer), outer])

    def invert(self, rows: Any, width: int) -> tuple[FloatArray, Callable[[Any], float]]:
        """Return rows · inverse · rowsᵀ for each run of `width`, which meets only one block.

        Also return what gives the log-determinant of a matrix near this one.
        """
        local = np.zeros((rows.shape[0], self.size))
        near = (rows[:, : self.split] @ self.root).tocoo()
        local[near.row, near.col % self.size] = near.data
        parts = local.reshape(-1, width, self.size)
        found: FloatArray = parts @ parts.mT if self.size > 1 else parts * parts.mT
        if len(self._corner):
            border = self.border()
            step = max(1, _CELLS_AT_ONCE // (width * len(self._corner)))
            for first in range(0, len(found), step):
                far = rows[first * width : (first + step) * width] @ border
                far = far.reshape(-1, width, len(self._corner))
                found[first : first + step] += far @ far.mT
        return (
            found,
            lambda near: InverseRoot(near, self.split // self.size, self.size).log_determinant,
        )


def inverse_cholesky(matrix: FloatArray) -> tuple[FloatArray, float]:
    """Return a root of the inverse, and the log-determinant."""
    lower = linalg.cholesky(matrix, lower=True)
    return linalg.lapack.dtrtri(lower, lower=True)[0].T, 2 * np.log(lower.diagonal()).sum()


def _inverse_root(matrix: FloatArray) -> tuple[FloatArray, float]:
    try:
        return inverse_cholesky(matrix)
    except linalg.LinAlgError:
        values, axes = np.linalg.eigh(matrix)
        values = np.maximum(np.abs(values), _LEAST)
        return axes / np.sqrt(values), float(np.log(values).sum())
