"""The knots of a spatial field, and kriging from them to any other location.

The knots are the locations at which the field is estimated: all the distinct surveyed locations, or
a well-spread subset if there are too many. The field has unit variance and a Matérn correlation.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from occusk._numerics import kernel
from occusk._numerics.core.threads import in_threads
from occusk._typing import FloatArray, IntArray

SMOOTHNESS = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5}
#: The nugget, as a share of the variance. It keeps the correlations of close points invertible.
_NUGGET = 1e-4
N_NEIGHBORS = 20
#: Pairs (d, n): kriging uses the n nearest among the first 1/d of the knots. Early knots are spread
#: widely, so the smaller sets reach beyond the nearest cluster.
_KRIGING = ((1, 14), (8, 3), (40, 8))
_FEWEST_COARSE, _AT_ONCE, _IN_A_THREAD = 36, 500, 12_500
#: The noise of a neighbour that is to have no weight.
IGNORED = 1e60


def correlation(squared: FloatArray, range_: float, smoothness: float) -> FloatArray:
    """Return the Matérn correlation at these squared distances. At the range it is about 0.14."""
    t = np.sqrt(squared * (8 * smoothness / range_**2))
    found = np.exp(-t)
    if smoothness > 1:
        found *= 1 + t if smoothness < 2 else 1 + t * (1 + t / 3)
    found *= 1 - _NUGGET
    found[squared == 0] = 1.0
    return np.asarray(found)


def squared_distances(points: FloatArray) -> FloatArray:
    """Return the squared distances within sets of points: (n, size, n_axes) to (n, size, size)."""
    axes = np.ascontiguousarray(np.moveaxis(points, -1, 0))
    return np.asarray(sum(np.square(each[:, :, None] - each[:, None]) for each in axes))


def _shape(range_: float, smoothness: float) -> tuple[float, ...]:
    """Return the parameters of `correlation`, as the kernel takes them."""
    return 8 * smoothness / range_**2, smoothness > 1, (smoothness > 2) / 3, _NUGGET


def spatial_order(points: FloatArray) -> IntArray:
    """Return an order in which consecutive points are close together: the Z-order curve."""
    axes = np.ascontiguousarray(points.T)
    axes = axes[np.argsort(np.ptp(axes, axis=1))[-2:]]
    axes -= axes.min(axis=1, keepdims=True)
    cells: Any = (axes * (65535 / max(axes.max(), 1e-300))).astype(np.uint32)
    for shift, mask in (8, 0x00FF00FF), (4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555):
        cells = (cells | cells << shift) & mask
    return np.argsort(cells[0] | cells[-1] << 1)


@dataclass(frozen=True, eq=False)
class Knots:
    """Locations in maximin order: each is the farthest from all before it (Guinness 2018)."""

    points: FloatArray
    #: (n_knots, N_NEIGHBORS): each knot's nearest earlier knots. Only the first min(i, N_NEIGHBORS)
    #: entries of row i are used.
    neighbors: IntArray
    #: The largest distance from a location to its nearest knot. It is zero if all are knots.
    radius: float

    @classmethod
    def choose(cls, places: FloatArray, most: int) -> tuple["Knots", IntArray]:
        """Return at most `most` knots, and their indices among the distinct locations `places`."""
        # Rounding makes the ties of a grid fall the same way, whatever its units and origin.
        width = max(float(np.ptp(places, axis=0).max()), 1e-300)
        rounded = np.round((places - places.min(axis=0)) / width * 2**30) / 2**30
        n, axes = min(most, len(places)), np.ascontiguousarray(rounded.T)
        order, neighbors = np.empty(n, np.intp), np.zeros((n, N_NEIGHBORS), np.intp)
        gaps = np.full(len(places), np.inf)
        place = np.square(rounded - rounded.mean(axis=0)).sum(axis=1).argmin()
        for i in range(n):
            order[i], squared = place, np.square(axes - axes[:, place, None]).sum(axis=0)
            if i > N_NEIGHBORS:
                neighbors[i] = np.argpartition(squared[order[:i]], N_NEIGHBORS)[:N_NEIGHBORS]
            else:
                neighbors[i, :i] = np.arange(i)
            place = np.minimum(gaps, squared, out=gaps).argmax()
        return cls(places[order], neighbors, width * float(np.sqrt(gaps.max()))), order

    def repeated(self, n: int) -> "Knots":
        """Return `n` copies of the knots side by side, none a neighbour of another copy."""
        shift = np.eye(1, self.points.shape[1]) * 2 * self.extent
        points = np.vstack([self.points + k * shift for k in range(n)])
        neighbors = np.vstack([self.neighbors + k * len(self) for k in range(n)])
        return Knots(points, neighbors, self.radius)

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def _trees(self) -> list[tuple[Any, int]]:
        """A search tree and a number of neighbours for each set of knots in `_KRIGING`."""
        fewest = min(_FEWEST_COARSE, len(self) // 4)
        sizes = ((max(len(self) // share, fewest), n) for share, n in _KRIGING)
        return [(KDTree(self.points[:size]), min(n, size - 1)) for size, n in sizes if size > 3]

    @cached_property
    def spacing(self) -> float:
        """The median distance to the nearest other knot."""
        return float(np.median(self.nearest(self.points, 2)[0][:, 1]))

    @cached_property
    def extent(self) -> float:
        """The diameter of the smallest circle about the knots' centroid that holds them all."""
        return float(2 * np.linalg.norm(self.points - self.points.mean(axis=0), axis=1).max())

    def nearest(self, points: FloatArray, n: int = 1) -> tuple[FloatArray, IntArray]:
        return self._trees[0][0].query(points, n)  # type: ignore[no-any-return]

    def spatial_ranks(self) -> IntArray:
        """Return each knot's place in `spatial_order`, or 0 if it is also a distant neighbour."""
        ranks = np.argsort(spatial_order(self.points))
        ranks[: len(self) // _KRIGING[1][0]] = 0
        return ranks

    def _in_space(self, points: FloatArray) -> FloatArray:
        """Return points with three coordinates for the kernel, the knots' widest axis first."""
        found, order = np.zeros((len(points), 3)), np.argsort(-np.ptp(self.points, axis=0))
        found[:, : len(order)] = points[:, order]
        return found

    def regress(
        self,
        points: FloatArray,
        knots: IntArray,
        noise: FloatArray,
        range_: float,
        smoothness: float,
    ) -> tuple[FloatArray, FloatArray]:
        """Return the weights of each point's regression on its knots, and the variance left.

        The knots, (n_points, n), are seen with this `noise`, which the variance leaves out.
        """
        weights, left = np.empty(knots.shape), np.empty(len(knots))
        if kernel.is_built():
            given = self._in_space(points), np.ascontiguousarray(knots), kernel.doubles(noise)
            kernel.compiled.regressions(
                self._in_space(self.points), *given, weights, left, *_shape(range_, smoothness)
            )
            return weights, left
        for first in range(0, len(points), _AT_ONCE):
            run = slice(first, first + _AT_ONCE)
            places = self.points[knots[run]]
            toward = correlation(
                np.square(places - points[run, None]).sum(axis=2), range_, smoothness
            )
            # Consecutive points, such as the cells of a raster, often share most of their knots.
            used, local = np.unique(knots[run], return_inverse=True)
            if len(used) < _AT_ONCE:
                whole = correlation(squared_distances(self.points[None, used]), range_, smoothness)
                among = whole.take(len(used) * local[:, :, None] + local[:, None])
            else:
                among = correlation(squared_distances(places), range_, smoothness)
            np.einsum("nii->ni", among)[:] += noise[run]
            weights[run] = np.linalg.solve(among, toward[..., None])[..., 0]
            left[run] = 1 - np.vecdot(weights[run], toward + noise[run] * weights[run])
        return weights, left

    def krige(self, points: FloatArray, range_: float, smoothness: float, n_new: int) -> Any:
        """Return the sparse matrix that gives the field at the points, (n_points, n_knots + n_new).

        The last columns, whose number is a power of two, are for independent standard normal
        effects. A blend of them carries the variance that kriging leaves, so that this part too
        varies smoothly in space. A row may have several entries in one column, which add up.
        """
        sets = np.array([(tree.n, n) for tree, n in self._trees], np.intp)
        shape = len(points), 2 * sets[:, 1].sum()
        values, columns = np.empty(shape), np.empty(shape, np.int32)
        order, padded, knots = spatial_order(points), *map(self._in_space, (points, self.points))
        along = np.array([np.resize(knots[:size, 0].argsort(), len(self)) for size in sets[:, 0]])

        def fill(first: int) -> None:
            rows = order[first : first + _IN_A_THREAD]
            if kernel.is_built():
                given = knots, sets, padded, rows, values, columns, along, n_new
                kernel.compiled.kriging(*given, *_shape(range_, smoothness))
            else:
                values[rows], columns[rows] = self._entries(points[rows], range_, smoothness, n_new)

        in_threads(fill, range(0, len(points), _IN_A_THREAD), 2)
        kind: Any = np.int32 if values.size < 2**31 else np.int64
        edges = np.arange(0, values.size + 1, shape[1], dtype=kind)
        found = sparse.csr_array(
            (values.ravel(), columns.ravel(), edges), (shape[0], len(self) + n_new)
        )
        if not values[:, -1].all():
            found.eliminate_zeros()
        return found

    def _entries(
        self, points: FloatArray, range_: float, smoothness: float, n_new: int
    ) -> tuple[FloatArray, IntArray]:
        """Return the values and columns of each point's row of `krige`.

        A knot's closeness falls from 1 at the point to 0 at the edge of its neighbourhood. It is
        given a noise that grows without limit as it nears that edge, so that predictions are
        continuous (Rivoirard and Romary 2011). A point that is a knot takes its value.
        """
        found = []
        for tree, n in self._trees:
            knots = tree.query(points, n + 1)[1]
            squares = np.square(self.points[knots] - points[:, None]).sum(axis=2)
            shares, edge = squares[:, :-1] / squares[:, -1:], squares[:, -1:]
            near = np.maximum(1 - shares, 1e-30)
            noise = 0.01 * (1 - correlation(edge, range_, smoothness)) * (shares / near) ** 2
            found.append((knots[:, :-1], shares, near, noise + 1e-10))
        knots, shares, near, noise = map(np.hstack, zip(*found, strict=True))
        weights, left = self.regress(points, knots, noise, range_, smoothness)
        at_knots = shares[:, 0] == 0
        weights[at_knots], left[at_knots] = np.eye(1, knots.shape[1]), 0.0
        cells = (knots % n_new + n_new * np.arange(len(points))[:, None]).ravel()
        totals = np.bincount(cells, near.ravel())[cells].reshape(near.shape)
        near *= np.sqrt(np.maximum(left, 0.0) / np.vecdot(near, totals))[:, None]
        return np.hstack([weights, near]), np.hstack([knots, len(self) + knots % n_new])
