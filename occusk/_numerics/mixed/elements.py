"""A sparse symmetric matrix as a sum of small dense blocks, which are called elements.

The matrix is Σ Lᵀ C L over the elements. L is a few consecutive rows of a sparse matrix, held
densely in the columns that they use, and C is a small square matrix. The units of a likelihood are
one set of elements, and the regressions that define a field's prior are another.
"""

from typing import Any

import numpy as np
from scipy import sparse

from occusk._numerics import kernel
from occusk._typing import FloatArray, IntArray


class Elements:
    """The columns that each element uses, for sparse matrices with the entries of `pattern`.

    `rank` gives each column's place in the order of elimination, and an element has `width` rows.
    """

    def __init__(self, pattern: Any, width: int, rank: IntArray) -> None:
        self.width, self._rank, entries = width, rank, pattern.tocoo()
        self._keys = np.unique(self._key(entries.row, entries.col))
        owners, ranks = np.divmod(self._keys, len(rank))
        counts = np.bincount(owners, minlength=pattern.shape[0] // width)
        self._starts = np.cumsum(counts) - counts
        offsets = np.minimum(np.arange(counts.max()), counts[:, None] - 1)
        #: (n_elements, size): the ranks of each element's columns, rising, with the last repeated
        #: to fill the row. An element without entries has the columns of another.
        self.ranks = ranks[self._starts[:, None] + offsets]
        self._placed: tuple[IntArray, IntArray, IntArray] | None = None

    def _key(self, rows: IntArray, columns: IntArray) -> IntArray:
        return rows.astype(np.int64) // self.width * len(self._rank) + self._rank[columns]

    def dense(self, matrix: Any) -> FloatArray:
        """Return each element's rows of a CSR matrix, (n_elements, width, size)."""
        n, size = self.ranks.shape
        layout = matrix.indptr, matrix.indices
        if not (self._placed and all(map(np.array_equal, layout, self._placed))):
            rows = np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))
            found = self._keys.searchsorted(self._key(rows, matrix.indices))
            cells = rows * size + found - self._starts[rows // self.width]
            self._placed = matrix.indptr.copy(), matrix.indices.copy(), cells
        totals = np.bincount(self._placed[2], matrix.data, n * self.width * size)
        return np.asarray(totals, float).reshape(n, -1, size)


def coupling_of(pattern: Any, width: int) -> Any:
    """Return a sparse matrix that is positive wherever two columns share an element."""
    entries, shape = pattern.tocoo(), (pattern.shape[0] // width, pattern.shape[1])
    members = sparse.csr_array((np.ones(entries.nnz), (entries.row // width, entries.col)), shape)
    return members.T @ members


def add_blocks(whole: FloatArray, blocks: FloatArray, places: IntArray) -> None:
    """Add (n, size, size) `blocks` to the lower triangle of `whole`, at (n, size) rising places.

    Only the lower triangles of the blocks count. A place may be repeated only by rows of zeros.
    """
    if kernel.is_built():
        kernel.compiled.move_blocks(whole, kernel.doubles(blocks), places, places.shape[1], False)
    else:
        cells = len(whole) * places[:, :, None] + places[:, None]
        np.add.at(whole.reshape(-1), cells.ravel(), blocks.ravel())


def take_blocks(whole: FloatArray, places: IntArray) -> FloatArray:
    """Return the (n, size, size) blocks at these rising places, from the lower triangle `whole`."""
    if kernel.is_built():
        blocks = np.empty((*places.shape, places.shape[1]))
        kernel.compiled.move_blocks(whole, blocks, places, places.shape[1], True)
        return blocks
    blocks = whole.take(len(whole) * places[:, :, None] + places[:, None])
    return np.where(np.tri(places.shape[1], dtype=bool), blocks, blocks.mT)
