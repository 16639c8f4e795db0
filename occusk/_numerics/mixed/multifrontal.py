"""A multifrontal Cholesky factorisation, for information matrices that include a spatial field.

The variables are ordered by nested dissection (George 1973): the map is split in two by a
separator, recursively. Each separator, and each piece that is not split further, is a front. A
front is eliminated as a dense matrix, after its children, which are the two parts that it
separates. A pass back down this tree gives the entries of the inverse that a gradient needs.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from occusk._numerics.mixed.factor import inverse_cholesky
from occusk._typing import BoolArray, FloatArray, IntArray

#: The most variables in a piece that is not split, and in any front with its boundary.
_LEAF, _LARGEST_FRONT = 300, 8000
#: A square root of the inverse is exact up to this many columns, and a random projection beyond.
_ROOT_COLUMNS = 640
_CELLS_AT_ONCE = 2_000_000


class _Front(NamedTuple):
    """A node of the elimination tree. `own` gives its variables, in the order of elimination."""

    own: slice
    #: The later variables that are coupled to these, once the children have been eliminated.
    boundary: IntArray
    children: list[int]

    @property
    def variables(self) -> IntArray:
        return np.append(np.arange(self.own.start, self.own.stop), self.boundary)


def _vertex_cover(edges: Any) -> tuple[BoolArray, BoolArray]:
    """Return a minimum vertex cover of a bipartite graph, as row and column masks (König)."""
    row_of = maximum_bipartite_matching(edges, perm_type="row")
    reached = ~np.isin(np.arange(edges.shape[0]), row_of)
    while not reached[row_of[columns := edges.T @ reached.astype(float) > 0]].all():
        reached[row_of[columns]] = True
    return ~reached, columns


class Dissection:
    """An elimination order and its fronts, for matrices with one sparsity `pattern`.

    `points` gives each variable a location. The variables in `last` are eliminated last.
    """

    def __init__(self, pattern: Any, points: FloatArray, last: IntArray) -> None:
        pieces: list[tuple[IntArray, list[int]]] = []

        def cut(nodes: IntArray) -> int:
            children = []
            if len(nodes) > _LEAF:
                along = points[nodes, np.ptp(points[nodes], axis=0).argmax()]
                sides = np.array_split(nodes[np.argsort(along, kind="stable")], 2)
                covers = _vertex_cover(pattern[sides[0]][:, sides[1]])
                covers[0][-1] = True  # No front is empty.
                pairs = list(zip(sides, covers, strict=True))
                children = [cut(side[~cover]) for side, cover in pairs if not cover.all()]
                nodes = np.concatenate([side[cover] for side, cover in pairs])
            pieces.append((nodes, children))
            return len(pieces) - 1

        cut(np.setdiff1d(np.arange(len(points)), last))
        pieces[-1] = np.append(pieces[-1][0], last), pieces[-1][1]
        self.order, self.n_last = np.concatenate([nodes for nodes, _ in pieces]), len(last)
        self.rank = np.argsort(self.order)
        self.pattern = self.permuted(pattern)
        self.fronts: list[_Front] = []
        stop = 0
        for nodes, children in pieces:
            own = slice(stop, stop := stop + len(nodes))
            touched = [self.pattern[own].indices, *(self.fronts[k].boundary for k in children)]
            boundary = np.unique(np.concatenate(touched))
            self.fronts.append(_Front(own, boundary[boundary >= stop], children))
        if max(len(front.variables) for front in self.fronts) > _LARGEST_FRONT:
            raise ValueError(
                "Too many effects cross the field. Use coarser groups, or fewer knots, as in "
                "gp(east, north, k=2000)."
            )

    def permuted(self, matrix: Any) -> Any:
        """Return the upper triangle, in the order of elimination."""
        entries = matrix.tocoo()
        rows, columns = self.rank[entries.row], self.rank[entries.col]
        upper = rows <= columns
        return sparse.csr_array((entries.data[upper], (rows[upper], columns[upper])), matrix.shape)


def _entries(matrix: Any, front: _Front) -> tuple[slice, IntArray, IntArray]:
    """Return a front's slice of a permuted matrix's entries, and their rows and columns in it."""
    edges = matrix.indptr[front.own.start : front.own.stop + 1]
    rows, run = np.arange(len(edges) - 1).repeat(np.diff(edges)), slice(edges[0], edges[-1])
    return run, rows, front.variables.searchsorted(matrix.indices[run])


class SparseFactor:
    """The factorisation of the identity plus `matrix`, with the interface of `InverseRoot`.

    It has no diagonal blocks, so `root` is empty and `border` gives the whole square root of the
    inverse. A sum that is not positive definite raises LinAlgError.
    """

    split, least = 0, 1.0
    root = sparse.csr_array((0, 0))

    def __init__(self, matrix: Any, plan: Dissection) -> None:
        self.plan, self.log_determinant, matrix = plan, 0.0, plan.permuted(matrix)
        #: For each front: R, with R Rᵀ the inverse of its own block; and that inverse times the
        #: block that couples it to its boundary.
        self._parts: list[tuple[FloatArray, FloatArray]] = []
        updates: dict[int, FloatArray] = {}
        for k, front in enumerate(plan.fronts):
            variables, n = front.variables, front.own.stop - front.own.start
            dense, (run, rows, columns) = np.zeros((len(variables),) * 2), _entries(matrix, front)
            dense[rows, columns] = dense[columns, rows] = matrix.data[run]
            dense[range(n), range(n)] += 1
            for child in front.children:
                places = variables.searchsorted(plan.fronts[child].boundary)
                dense.ravel()[len(dense) * places[:, None] + places] += updates.pop(child)
            root, log_determinant = inverse_cholesky(dense[:n, :n])
            coupling = root.T @ dense[:n, n:]
            updates[k] = dense[n:, n:] - coupling.T @ coupling
            self._parts.append((root, root @ coupling))
            self.log_determinant += log_determinant

    def _back_substitute(self, found: FloatArray) -> FloatArray:
        """Back-substitute from the last front to the first, and restore the original order."""
        for front, (root, coupling) in zip(self.plan.fronts[::-1], self._parts[::-1], strict=True):
            found[front.own] = root @ found[front.own] - coupling @ found[front.boundary]
        return found[self.plan.rank]

    def solve(self, vector: FloatArray) -> FloatArray:
        found = vector[self.plan.order]
        for front, (root, coupling) in zip(self.plan.fronts, self._parts, strict=True):
            found[front.boundary] -= found[front.own] @ coupling
            found[front.own] = found[front.own] @ root
        return self._back_substitute(found)

    def border(self) -> FloatArray:
        """Return B, with B Bᵀ the inverse: exact for the last variables, approximate for others."""
        n, n_last = len(self.plan.order), self.plan.n_last
        columns = np.arange(n)[::-1] - n_last
        columns = n_last + np.where(columns < 0, columns, columns % _ROOT_COLUMNS)
        signs = np.zeros((n, columns.max() + 1))
        signs[np.arange(n), columns] = np.random.default_rng(0).choice([-1.0, 1.0], n)
        return self._back_substitute(signs)

    def _inverses(self, k: int, outer: FloatArray) -> Iterator[tuple[int, FloatArray]]:
        """Yield the dense inverse over the variables of front `k`, and of each descendant.

        `outer` is the inverse over the boundary of front `k`.
        """
        front, (root, coupling) = self.plan.fronts[k], self._parts[k]
        across = -coupling @ outer
        whole = np.block([[root @ root.T - across @ coupling.T, across], [across.T, outer]])
        yield k, whole
        for child in front.children:
            places = front.variables.searchsorted(self.plan.fronts[child].boundary)
            yield from self._inverses(child, whole[places][:, places])

    def invert(self, rows: Any, width: int) -> tuple[FloatArray, Callable[[Any], float]]:
        """Return the diagonal blocks of rows · inverse · rowsᵀ, (n_rows / width, width, width).

        Also return a function that gives the log-determinant for a nearby `matrix`, to first order
        and up to a constant.
        """
        plan, rows = self.plan, sparse.csr_array(rows)[:, self.plan.order]
        entries, first = rows.tocoo(), np.full(rows.shape[0] // width, rows.shape[1])
        # The variables of one block of rows are all coupled, so the front of the first has them
        # all.
        np.minimum.at(first, entries.row // width, entries.col)
        homes = np.searchsorted([front.own.stop for front in plan.fronts], first, side="right")
        found, inverse = np.zeros((len(first), width, width)), plan.pattern.astype(float)
        for k, whole in self._inverses(len(plan.fronts) - 1, np.empty((0, 0))):
            run, near, far = _entries(inverse, plan.fronts[k])
            inverse.data[run] = whole[near, far] * (1 + (near != far))
            units = np.flatnonzero(homes == k)
            for part in np.array_split(
                units, 1 + len(units) * width * len(whole) // _CELLS_AT_ONCE
            ):
                local = rows[(width * part[:, None] + np.arange(width)).ravel()]
                used = np.unique(local.indices)
                local, places = local[:, used], plan.fronts[k].variables.searchsorted(used)
                shape = len(part), width, len(used)
                product = (local @ whole[places][:, places]).reshape(shape)
                found[part] = product @ local.toarray().reshape(shape).mT
        return found, lambda matrix: float((inverse * plan.permuted(matrix)).sum())
