"""Graphs of neighbouring cells, and their Moran eigenvectors.

A graph is undirected, and is held as a symmetric 0/1 sparse matrix with an empty diagonal.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator, eigsh

from occusk._runtime import counting
from occusk._typing import FloatArray, IntArray

Sparse: TypeAlias = Any


@dataclass(frozen=True, eq=False)
class Graph:
    """Cells and their neighbours. A piece is a connected component."""

    adjacency: Sparse

    @classmethod
    def of(cls, first: IntArray, second: IntArray, n_cells: int) -> "Graph":
        """Join each pair of cells, whatever its order and however often it is listed."""
        apart = first != second
        ends = np.concatenate([first[apart], second[apart]]).astype(np.int32)
        others = np.roll(ends, len(ends) // 2)
        adjacency = sparse.csr_array((np.ones(len(ends)), (ends, others)), shape=(n_cells,) * 2)
        adjacency.sum_duplicates()  # SciPy 1.13.0 leaves them in.
        adjacency.data[:] = 1.0
        return cls(adjacency)

    def __len__(self) -> int:
        return int(self.adjacency.shape[0])

    @cached_property
    def degree(self) -> IntArray:
        return np.asarray(np.diff(self.adjacency.indptr), dtype=np.intp)

    @cached_property
    def piece(self) -> IntArray:
        """The piece of each cell."""
        return np.asarray(csgraph.connected_components(self.adjacency)[1], dtype=np.intp)

    @cached_property
    def piece_sizes(self) -> IntArray:
        return np.bincount(self.piece)

    @cached_property
    def laplacian(self) -> Sparse:
        """The ICAR precision Q, for which vᵀ Q v sums the squared differences of neighbours."""
        return (sparse.diags_array(self.degree.astype(float)) - self.adjacency).tocsr()

    def piece_total(self, values: FloatArray) -> FloatArray:
        """Return for each cell the sum of a vector over the cell's piece."""
        if len(self.piece_sizes) == 1:
            return np.full(len(values), values.sum())
        return np.asarray(np.bincount(self.piece, values)[self.piece], dtype=float)

    @cached_property
    def piece_size(self) -> FloatArray:
        """The size of each cell's piece."""
        return self.piece_sizes[self.piece].astype(float)

    def centre(self, values: FloatArray) -> FloatArray:
        """Return a vector minus its mean in each piece."""
        return values - self.piece_total(values) / self.piece_size

    def colour_classes(self) -> list[IntArray]:
        """Colour the graph greedily: split the cells into sets in which no two are neighbours.

        On a full grid in row order that gives two sets for rook neighbours and four for queen.
        """
        starts, others = self.adjacency.indptr.tolist(), self.adjacency.indices.tolist()
        colours = [-1] * len(self)
        for cell in range(len(self)):
            taken = {colours[other] for other in others[starts[cell] : starts[cell + 1]]}
            colours[cell] = next(c for c in range(len(taken) + 1) if c not in taken)
        found = np.array(colours)
        return [np.flatnonzero(found == colour) for colour in range(found.max() + 1)]

    def banded_order(self) -> tuple[IntArray, int]:
        """Return an order of the cells with a small adjacency bandwidth, and that bandwidth."""
        edges = self.adjacency.tocoo()
        shuffled = csgraph.reverse_cuthill_mckee(self.adjacency, symmetric_mode=True)
        orders = [np.arange(len(self)), shuffled.astype(np.intp)]
        places = [np.argsort(order) for order in orders]
        widths = [int((place[edges.row] - place[edges.col]).max(initial=0)) for place in places]
        return orders[int(np.argmin(widths))], min(widths)


def moran_basis(graph: Graph, design: FloatArray, n_vectors: int) -> FloatArray:
    """Return the leading eigenvectors of the Moran operator (Hughes and Haran 2013), as columns.

    They are orthogonal to the design and sum to zero in each piece. Only patterns in which
    neighbours are alike, those of a positive eigenvalue, are returned: there may be fewer.
    """
    n_cells = len(graph)
    centred = np.column_stack([graph.centre(column - column[0]) for column in design.T])
    sizes = np.linalg.norm(design - design[0], axis=0)
    axes, spread, _ = np.linalg.svd(centred / np.where(sizes > 0, sizes, 1.0), full_matrices=False)
    covariates = np.asfortranarray(axes[:, spread > 1e-9])
    n_vectors = min(n_vectors, n_cells - len(graph.piece_sizes) - covariates.shape[1])
    if n_vectors < 1:
        return np.empty((n_cells, 0))

    def project(values: FloatArray) -> FloatArray:
        values = graph.centre(values)
        return np.asarray(values - covariates @ (values @ covariates))

    def moran(values: FloatArray) -> FloatArray:
        return project(graph.adjacency @ values)

    def leading(power: int) -> tuple[FloatArray, FloatArray, float]:
        """Return eigenvalues, eigenvectors as rows, and the largest residual norm."""

        def raised(values: FloatArray) -> FloatArray:
            tick(1)
            values = project(values.ravel())
            for _ in range(power):
                values = moran(values) / largest
            return values

        start = np.random.default_rng(0).standard_normal(n_cells)
        operator = LinearOperator((n_cells, n_cells), raised, dtype=float)
        with counting("Moran basis") as tick:
            vectors = eigsh(operator, n_vectors, which="LA", v0=start)[1].T[::-1]
        values, error = np.empty(n_vectors), 0.0
        for k, vector in enumerate(vectors):
            vector[:] = project(vector)
            image = moran(vector)
            values[k] = vector @ image
            error = max(error, float(np.linalg.norm(image - values[k] * vector)))
        return values, vectors, error

    # Lanczos iteration spends most of its time orthogonalising. Raising the operator to an odd
    # power keeps the order of the eigenvalues and separates the leading ones, so that far fewer
    # steps are needed. On a regular planar grid, this power leaves the last wanted eigenvalue at a
    # few hundredths of the first. On other graphs it could lose precision, so the result is
    # checked.
    largest = float(graph.degree.max())
    half = min(int(3 * n_cells / (n_vectors * largest)), 12)
    power = 2 * half + 1 if largest <= 1.5 * graph.degree.mean() else 1
    values, vectors, error = leading(power)
    if power > 1 and error > 1e-8:
        values, vectors, _ = leading(1)
    return np.asarray(vectors[values > 1e-8].T)
