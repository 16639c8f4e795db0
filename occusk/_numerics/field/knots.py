"""The knots of a spatial field, and kriging from them to any other location.

The knots are the locations at which the field is estimated: all the distinct surveyed locations, or
a well-spread subset if there are too many. The field has unit variance and a Matérn correlation.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from occusk._typing import FloatArray, IntArray

SMOOTHNESS = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5}
#: The nugget, as a share of the variance. It keeps the correlations of close points invertible.
_NUGGET = 1e-4
N_NEIGHBORS = 20
#: Pairs (d, n): kriging uses the n nearest among the first 1/d of the knots. Early knots are spread
#: widely, so the smaller sets reach beyond the nearest cluster.
_KRIGING = ((1, 14), (8, 3), (40, 8))
_FEWEST_COARSE, _AT_ONCE = 36, 500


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

    def krige(
        self, points: FloatArray, range_: float, smoothness: float
    ) -> tuple[IntArray, FloatArray, FloatArray, FloatArray]:
        """Return each point's neighbouring knots, kriging weights, closeness and kriging variance.

        The first three are (n_points, n_neighbors). Closeness falls from 1 at the point to 0 at the
        edge of its neighbourhood. A knot is given a noise that grows without limit as it nears that
        edge, so that predictions are continuous (Rivoirard and Romary 2011).
        """
        found = []
        for tree, n in self._trees:
            distance, knots = tree.query(points, n + 1)
            edge = distance[:, -1:]
            near = np.maximum(1 - (distance[:, :-1] / edge) ** 2, 1e-6)
            noise = 0.01 * (1 - correlation(edge**2, range_, smoothness)) * (1 / near - 1) ** 2
            found.append((knots[:, :-1], distance[:, :-1], near, noise + 1e-10))
        knots, distance, near, noise = map(np.hstack, zip(*found, strict=True))
        weights, toward = np.empty(knots.shape), correlation(distance**2, range_, smoothness)
        for first in range(0, len(points), _AT_ONCE):
            run = slice(first, first + _AT_ONCE)
            # Consecutive points, such as the cells of a raster, often share most of their knots.
            used, local = np.unique(knots[run], return_inverse=True)
            if len(used) < _AT_ONCE:
                whole = correlation(squared_distances(self.points[None, used]), range_, smoothness)
                among = whole.take(len(used) * local[:, :, None] + local[:, None])
            else:
                among = correlation(squared_distances(self.points[knots[run]]), range_, smoothness)
            np.einsum("nii->ni", among)[:] += noise[run]
            weights[run] = np.linalg.solve(among, toward[run, :, None])[..., 0]
        variance = 1 - np.vecdot(weights, toward + noise * weights)
        return knots, weights, near, np.maximum(variance, 0.0)
