"""The inverse of a sparse information matrix with small diagonal blocks and a dense border.

The effects of nested groups form the blocks. Effects that cross those groups form the border, the
last rows and columns, which is handled through its Schur complement. The gradient of the Laplace
approximation needs selected entries of the inverse. This form gives them directly, which a general
sparse factorisation would not.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from occusk._typing import FloatArray, IntArray

#: Eigenvalues are replaced by their absolute values, and by at least this. The prior alone gives 1.
_MIN_EIGENVALUE = 0.05
_CELLS_AT_ONCE = 4_000_000


def eigen(blocks: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the eigenvalues and eigenvectors of a stack of symmetric matrices."""
    if blocks.shape[-1] == 1:
        return blocks[..., 0], np.ones_like(blocks)
    values, axes = np.linalg.eigh(blocks)
    return values, axes


def block_diagonal(blocks: FloatArray) -> Any:
    """Return the sparse block-diagonal matrix of (n, size, size) blocks."""
    n, size, _ = blocks.shape
    columns = np.arange(n * size).reshape(n, size).repeat(size, axis=0).ravel()
    parts = blocks.ravel(), columns, np.arange(0, len(columns) + 1, size)
    return sparse.csr_array(parts, shape=(n * size,) * 2)


class InverseRoot:
    """The inverse of the identity plus `matrix`, as R Rᵀ + B Bᵀ with R sparse and B dense.

    The first `split` = `n_blocks` × `size` rows are the blocks. R is `root`, and covers only those
    rows. B is `border()`.
    """

    def __init__(self, matrix: Any, n_blocks: int, size: int) -> None:
        self.size, self.split = size, n_blocks * size
        if width := matrix.shape[0] - self.split:
            matrix = sparse.csr_array(matrix)
        corner = (matrix[: self.split, : self.split] if width else matrix).tocoo(copy=False)
        blocks = np.tile(np.eye(size), (n_blocks, 1, 1))
        blocks[corner.row // size, corner.row % size, corner.col % size] += corner.data
        values, axes = eigen(blocks)
        #: The smallest eigenvalue of any block, or 1. Near zero, the Laplace approximation fails.
        self.least = float(values.min(initial=1.0))
        values = np.maximum(np.abs(values), _MIN_EIGENVALUE)
        self.log_determinant = float(np.log(values).sum())
        self._blocks = axes / np.sqrt(values)[:, None]
        self._coupling: Any = np.empty((self.split, 0))
        self._corner = np.empty((0, 0))
        if width:
            self._coupling = self.root.T @ matrix[: self.split, self.split :]
            schur = matrix[self.split :, self.split :] - self._coupling.T @ self._coupling
            self._corner, log_determinant = inverse_root(schur.toarray() + np.eye(width))
            self.log_determinant += log_determinant

    @cached_property
    def root(self) -> Any:
        return block_diagonal(self._blocks)

    def border(self) -> FloatArray:
        """Return the dense part B of the inverse's square root."""
        return np.vstack([-(self.root @ (self._coupling @ self._corner)), self._corner])

    def covariance(self, rows: IntArray) -> FloatArray:
        """Return the inverse at these rows and columns, which must be in the border."""
        root = self._corner[rows - self.split]
        return root @ root.T

    def solve(self, vector: FloatArray) -> FloatArray:
        """Return the inverse times a vector."""
        by_block = -1, self.size
        inner = np.einsum(
            "gij,gi->gj", self._blocks, vector[: self.split].reshape(by_block)
        ).ravel()
        outer = self._corner @ (self._corner.T @ (vector[self.split :] - self._coupling.T @ inner))
        inner = (inner - self._coupling @ outer).reshape(by_block)
        return np.append(np.einsum("gij,gj->gi", self._blocks, inner), outer)

    def covariances(self, rows: Any, root: Any, width: int) -> FloatArray:
        """Return the diagonal blocks of A · inverse · Aᵀ for A = rows · root, each `width` wide.

        Each set of `width` consecutive rows may involve only one block of the matrix, and the
        border.
        """
        local = np.zeros((rows.shape[0], self.size))
        near = (rows @ (root[:, : self.split] @ self.root)).tocoo()
        local[near.row, near.col % self.size] = near.data
        parts = local.reshape(-1, width, self.size)
        found: FloatArray = parts @ parts.mT if self.size > 1 else parts * parts.mT
        if len(self._corner):
            border = root @ self.border()
            step = max(1, _CELLS_AT_ONCE // (width * len(self._corner)))
            for first in range(0, len(found), step):
                far = rows[first * width : (first + step) * width] @ border
                far = far.reshape(-1, width, len(self._corner))
                found[first : first + step] += (
                    far @ far.mT if width > 1 else np.vecdot(far, far)[..., None]
                )
        return found


def inverse_cholesky(matrix: FloatArray) -> tuple[FloatArray, float]:
    """Return R with R Rᵀ the inverse of `matrix`, and the log-determinant of `matrix`."""
    lower = linalg.cholesky(matrix, lower=True)
    return linalg.lapack.dtrtri(lower, lower=True)[0].T, 2 * np.log(lower.diagonal()).sum()


def inverse_root(matrix: FloatArray) -> tuple[FloatArray, float]:
    """Return `inverse_cholesky`, making the eigenvalues positive if the factorisation fails."""
    try:
        return inverse_cholesky(matrix)
    except linalg.LinAlgError:
        values, axes = np.linalg.eigh(matrix)
        values = np.maximum(np.abs(values), _MIN_EIGENVALUE)
        return axes / np.sqrt(values), float(np.log(values).sum())


def inverse_lower(lower: FloatArray) -> FloatArray:
    """Invert a stack of small lower triangular matrices, by forward substitution."""
    found = np.zeros_like(lower)
    for i in range(lower.shape[-1]):
        found[:, i, :i] = -np.einsum("nj,njk->nk", lower[:, i, :i], found[:, :i, :i])
        found[:, i, i] = 1.0
        found[:, i] /= lower[:, i, i, None]
    return found
