"""The places at which a field is estimated, and kriging from them to any other place."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from occusk._typing import FloatArray, IntArray

SMOOTHNESS = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5}
#: The share of the variance that is independent between places, which keeps near ones apart.
_NUGGET = 1e-4
N_NEIGHBORS = 20
#: Kriging takes this many knots from among all, then from the first 8th, and from the first 40th.
#: The coarser sets see beyond the nearest cluster.
_KRIGING = ((1, 14), (8, 3), (40, 8))
_FEWEST_COARSE, _AT_ONCE = 36, 500


def correlation(squared: FloatArray, range_: float, smoothness: float) -> FloatArray:
    """Return Matérn's at these squared distances. At the range it is about 0.14."""
    t = np.sqrt(squared * (8 * smoothness / range_**2))
    found = np.exp(-t)
    if smoothness > 1:
        found *= 1 + t if smoothness < 2 else 1 + t * (1 + t / 3)
    found *= 1 - _NUGGET
    found[squared == 0] = 1.0
    return np.asarray(found)


def squared_distances(points: FloatArray) -> FloatArray:
    """Turn (n, size, n_axes) into (n, size, size)."""
    axes = np.ascontiguousarray(np.moveaxis(points, -1, 0))
    return np.asarray(sum(np.square(each[:, :, None] - each[:, None]) for each in axes))


@dataclass(frozen=True, eq=False)
class Knots:
    """Each is the place farthest from all before it (Guinness 2018)."""

    points: FloatArray
    #: (n_knots, N_NEIGHBORS): the nearest of those before. Knot i has only min(i, N_NEIGHBORS).
    neighbors: IntArray
    #: The farthest that any place is from a knot: zero unless there were too many.
    radius: float

    @classmethod
    def choose(cls, places: FloatArray, most: int) -> tuple["Knots", IntArray]:
        """Return the knots, and which of the distinct places they are."""
        # Rounding makes the ties of a grid fall the same way, whatever its units and origin.
        width = max(float(np.ptp(places, axis=0).max()), 1e-300)
        plain = np.round((places - places.min(axis=0)) / width * 2**30) / 2**30
        n, axes = min(most, len(places)), np.ascontiguousarray(plain.T)
        order, neighbors = np.empty(n, np.intp), np.zeros((n, N_NEIGHBORS), np.intp)
        gaps = np.full(len(places), np.inf)
        place = np.square(plain - plain.mean(axis=0)).sum(axis=1).argmin()
        for i in range(n):
            order[i], squared = place, np.square(axes - axes[:, place, None]).sum(axis=0)
            if i > N_NEIGHBORS:
                neighbors[i] = np.argpartition(squared[order[:i]], N_NEIGHBORS)[:N_NEIGHBORS]
            else:
                neighbors[i, :i] = np.arange(i)
            place = np.minimum(gaps, squared, out=gaps).argmax()
        return cls(places[order], neighbors, width * float(np.sqrt(gaps.max()))), order

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def _trees(self) -> list[tuple[Any, int]]:
        fewest = min(_FEWEST_COARSE, len(self) // 4)
        sizes = ((max(len(self) // share, fewest), n) for share, n in _KRIGING)
        return [(KDTree(self.points[:size]), min(n, size - 1)) for size, n in sizes if size > 3]

    @cached_property
    def spacing(self) -> float:
        """The median distance to the nearest other knot."""
        return float(np.median(self.nearest(self.points, 2)[0][:, 1]))

    @cached_property
    def extent(self) -> float:
        return float(2 * np.linalg.norm(self.points - self.points.mean(axis=0), axis=1).max())

    def nearest(self, points: FloatArray, n: int = 1) -> tuple[FloatArray, IntArray]:
        return self._trees[0][0].query(points, n)  # type: ignore[no-any-return]

    def krige(
        self, points: FloatArray, range_: float, smoothness: float
    ) -> tuple[IntArray, FloatArray, FloatArray, FloatArray]:
        """Return some knots for each point, their weights and closeness, and the variance left.

        A knot is given a noise that grows without limit as it nears the edge of the neighbourhood,
        so that predictions are continuous (Rivoirard and Romary 2011).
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
            # Places that come together, as the cells of a raster do, share most of their knots.
            used, local = np.unique(knots[run], return_inverse=True)
            if len(used) < _AT_ONCE:
                whole = correlation(squared_distances(self.points[None, used]), range_, smoothness)
                among = whole.take(len(used) * local[:, :, None] + local[:, None])
            else:
                among = correlation(squared_distances(self.points[knots[run]]), range_, smoothness)
            np.einsum("nii->ni", among)[:] += noise[run]
            weights[run] = np.linalg.solve(among, toward[run, :, None])[..., 0]
        left = 1 - np.vecdot(weights, toward + noise * weights)
        return knots, weights, near, np.maximum(left, 0.0)
