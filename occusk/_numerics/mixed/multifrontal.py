"""A multifrontal Cholesky factorisation, for information matrices that include a spatial field.

The variables are ordered by nested dissection (George 1973): the map is split in two by a
separator, recursively. Each separator, and each piece that is not split further, is a front. A
front is eliminated as a dense matrix, after its children, which are the two parts that it
separates. A pass back down this tree gives the entries of the inverse that a gradient needs.
"""

from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import maximum_bipartite_matching

from occusk._numerics.core.threads import in_threads
from occusk._numerics.mixed.elements import Elements, add_blocks, coupling_of, take_blocks
from occusk._typing import BoolArray, FloatArray, IntArray

#: The most variables in a piece that is not split, and in any front with its boundary.
_LEAF, _LARGEST_FRONT = 90, 8000
#: A square root of the inverse is exact up to this many columns, and a random projection beyond.
_ROOT_COLUMNS = 640
_CELLS_AT_ONCE = 200_000
#: Threads gain only if some front is wider than this.
_WIDE_FRONT = 600


class _Front(NamedTuple):
    """A node of the elimination tree. `own` gives its variables, in the order of elimination."""

    own: slice
    #: The later variables that are coupled to these, once the children have been eliminated.
    boundary: IntArray
    #: Each child's index, and the places of its boundary among this front's variables.
    children: list[tuple[int, IntArray]]
    #: The elements whose first variable is this front's own, in batches: the index of their set,
    #: their indices in it, and the places of their variables.
    elements: list[tuple[int, IntArray, IntArray]]

    @property
    def sizes(self) -> tuple[int, int]:
        return self.own.stop - self.own.start, len(self.boundary)


def _vertex_cover(edges: Any) -> tuple[BoolArray, BoolArray]:
    """Return a minimum vertex cover of a bipartite graph, as row and column masks (König)."""
    row_of = maximum_bipartite_matching(edges, perm_type="row")
    reached = ~np.isin(np.arange(edges.shape[0]), row_of)
    while not reached[row_of[columns := edges.T @ reached.astype(float) > 0]].all():
        reached[row_of[columns]] = True
    return ~reached, columns


def _pieces(coupled: Any, points: FloatArray, last: IntArray) -> list[tuple[IntArray, list[int]]]:
    """Return the variables and the children of each front, with children before their parent."""
    pieces: list[tuple[IntArray, list[int]]] = []

    def cut(nodes: IntArray) -> int:
        children = []
        if len(nodes) > _LEAF:
            along = points[nodes, np.ptp(points[nodes], axis=0).argmax()]
            sides = np.array_split(nodes[np.argsort(along, kind="stable")], 2)
            covers = _vertex_cover(coupled[sides[0]][:, sides[1]])
            covers[0][-1] = True  # No front is empty.
            pairs = list(zip(sides, covers, strict=True))
            children = [cut(side[~cover]) for side, cover in pairs if not cover.all()]
            nodes = np.concatenate([side[cover] for side, cover in pairs])
        pieces.append((nodes, children))
        return len(pieces) - 1

    cut(np.setdiff1d(np.arange(len(points)), last))
    pieces[-1] = np.append(pieces[-1][0], last), pieces[-1][1]
    return pieces


class Dissection:
    """An elimination order and its fronts, for matrices that are sums of the same elements.

    `patterns` holds, for each set of elements, the entries of their rows and the rows in each.
    `points` gives each variable a location, or NaN to place it at the mean of those coupled to it.
    The variables in `last` are eliminated last.
    """

    def __init__(
        self, patterns: Sequence[tuple[Any, int]], points: FloatArray, last: IntArray
    ) -> None:
        coupled = sum((coupling_of(*each) for each in patterns), sparse.eye_array(len(points)))
        coupled, is_placed = sparse.csr_array(coupled), ~np.isnan(points[:, :1])
        means = coupled @ np.nan_to_num(points) / np.maximum(coupled @ is_placed, 1)
        pieces = _pieces(coupled, np.where(is_placed, points, means), last)
        self.order, self.n_last = np.concatenate([nodes for nodes, _ in pieces]), len(last)
        self.rank = np.argsort(self.order)
        self.sets = [Elements(*each, self.rank) for each in patterns]
        self.fronts: list[_Front] = []
        for nodes, children in pieces:
            self.fronts.append(self._next_front(len(nodes), children))
        self.widest = max(sum(front.sizes) for front in self.fronts)
        if self.widest > _LARGEST_FRONT:
            raise ValueError(
                "Too many effects cross the field. Use coarser groups, or fewer knots, as in "
                "gp(east, north, k=2000)."
            )
        #: The fronts in stages, each of which has runs that do not depend on each other.
        self.stages = self._stages(len(pieces) - 1, 2 * (self.widest > _WIDE_FRONT))

    def _stages(self, top: int, depth: int) -> list[list[range]]:
        """Return the stages of the tree under front `top`, split so many times."""
        if not depth or len(children := self.fronts[top].children) < 2:
            first = top
            while self.fronts[first].children:
                first = self.fronts[first].children[0][0]
            return [[range(first, top + 1)]]
        sides = zip_longest(*(self._stages(k, depth - 1) for k, _ in children), fillvalue=[])
        return [*([*left, *right] for left, right in sides), [range(top, top + 1)]]

    def with_space(self, run: range) -> Iterator[tuple[int, _Front, FloatArray]]:
        """Yield these fronts, each with a square matrix over its variables, in the same memory."""
        sizes = [sum(self.fronts[k].sizes) for k in run]
        space = np.empty(max(sizes) ** 2)
        for k, size in zip(run, sizes, strict=True):
            yield k, self.fronts[k], space[: size**2].reshape(size, size)

    def _next_front(self, size: int, children: list[int]) -> _Front:
        start = self.fronts[-1].own.stop if self.fronts else 0
        own = np.arange(start, stop := start + size)
        firsts = (each.ranks[:, 0] for each in self.sets)
        chosen = [np.flatnonzero((start <= first) & (first < stop)) for first in firsts]
        ranks = [each.ranks[at] for each, at in zip(self.sets, chosen, strict=True)]
        below = [self.fronts[k].boundary for k in children]
        variables = np.unique(np.concatenate([own, *below, *(each.ravel() for each in ranks)]))
        batches = []
        for k, (at, each) in enumerate(zip(chosen, ranks, strict=True)):
            step, places = (
                max(1, _CELLS_AT_ONCE // each.shape[1] ** 2),
                variables.searchsorted(each),
            )
            batches += [
                (k, at[i : i + step], places[i : i + step]) for i in range(0, len(at), step)
            ]
        nested = [
            *zip(children, (variables.searchsorted(each)[None] for each in below), strict=True)
        ]
        return _Front(slice(start, stop), variables[size:], nested, batches)


class SparseFactor:
    """The factorisation of a diagonal matrix plus Σ Lᵀ C L, with the interface of `InverseRoot`.

    For each set of elements in the plan, `terms` holds their L and their C L. It has no diagonal
    blocks, so `root` is empty and `border` gives the whole square root of the inverse. A sum that
    is not positive definite raises LinAlgError.

    A front is filled in its lower triangle. LAPACK takes the transpose, and so the upper triangle.
    """

    split, least = 0, 1.0
    root = sparse.csr_array((0, 0))

    def __init__(
        self, diagonal: FloatArray, terms: Sequence[tuple[FloatArray, FloatArray]], plan: Dissection
    ) -> None:
        self.plan, diagonal = plan, diagonal[plan.order]
        #: For each front: R, with R Rᵀ the inverse of its own block; and that inverse times the
        #: block that couples it to its boundary.
        self._parts: list[Any] = [None] * len(plan.fronts)
        updates, logs = dict[int, FloatArray](), np.empty(len(plan.fronts))

        def eliminate(run: range) -> None:
            for k, front, dense in plan.with_space(run):
                n = front.sizes[0]
                dense.fill(0.0)
                np.einsum("ii->i", dense)[:n] = diagonal[front.own]
                for which, at, places in front.elements:
                    add_blocks(dense, terms[which][0][at].mT @ terms[which][1][at], places)
                for child, places in front.children:
                    add_blocks(dense, updates.pop(child)[None], places)
                upper, failed = lapack.dpotrf(dense.T[:n, :n])
                if failed or not np.isfinite(upper.diagonal()).all():
                    raise np.linalg.LinAlgError("The information is not positive definite.")
                logs[k] = 2 * np.log(upper.diagonal()).sum()
                root = lapack.dtrtri(upper, overwrite_c=True)[0]
                coupling = dense[n:, :n] @ root
                updates[k] = coupling @ coupling.T
                np.subtract(dense[n:, n:], updates[k], out=updates[k])
                self._parts[k] = root, root @ coupling.T

        for runs in plan.stages:
            in_threads(eliminate, runs, 2)
        self.log_determinant = float(logs.sum())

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

    def covariance(self, rows: IntArray) -> FloatArray:
        """Return the inverse at these rows and columns, which must be among the last."""
        root = self._parts[-1][0][self.plan.rank[rows] - self.plan.fronts[-1].own.start]
        return np.asarray(root @ root.T)

    def border(self) -> FloatArray:
        """Return B, with B Bᵀ the inverse: exact for the last variables, approximate for others."""
        n, n_last = len(self.plan.order), self.plan.n_last
        columns = np.arange(n)[::-1] - n_last
        columns = n_last + np.where(columns < 0, columns, columns % _ROOT_COLUMNS)
        signs = np.zeros((n, columns.max() + 1))
        signs[np.arange(n), columns] = np.random.default_rng(0).choice([-1.0, 1.0], n)
        return self._back_substitute(signs)

    def times_inverse(self, rows: Sequence[FloatArray]) -> list[FloatArray]:
        """Return each element's L times the inverse, in that element's own columns."""
        found = [np.empty_like(each) for each in rows]
        outers = {len(self._parts) - 1: np.empty((0, 0))}

        def invert(run: range) -> None:
            for k, front, whole in self.plan.with_space(run[::-1]):
                (root, coupling), outer, n = self._parts[k], outers.pop(k), front.sizes[0]
                whole[:n, :n], whole[n:, n:] = lapack.dlauum(root)[0].T, outer
                np.matmul(outer, -coupling.T, out=whole[n:, :n])
                whole[:n, :n] -= coupling @ whole[n:, :n]
                for child, places in front.children:
                    outers[child] = take_blocks(whole, places)[0]
                for which, at, places in front.elements:
                    found[which][at] = rows[which][at] @ take_blocks(whole, places)

        for runs in self.plan.stages[::-1]:
            in_threads(invert, runs, 2)
        return found
