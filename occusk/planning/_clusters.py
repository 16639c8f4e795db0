"""A systematic sample of 3 × 3 clusters on a grid (Leecaster 1999, section 4.1).

The clusters lie on a lattice with one random start. It wraps round the edges of the grid, so that
every cell has the same chance, and on a full rectangle every sample has the same size.
"""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from occusk._encoding.neighbors import grid_positions
from occusk._typing import FloatArray, IntArray
from occusk.planning._designs import SamplingDesign, Selection
from occusk.planning._map import OccupancyMap, as_numbers

_SIDE = 3


class SystematicClusters(SamplingDesign):
    """Clusters on a nearly square lattice, chosen so that `expected_size` is close to `n`."""

    def __init__(self, size: FloatArray, ratio: bool, cells: IntArray, n: int) -> None:
        super().__init__(size, ratio)
        self.cells, self.shape = cells, np.maximum(cells.max(axis=0) + 1, _SIDE)
        wanted, most = n / self.n_sites * self.shape.prod() / _SIDE**2, self.shape // _SIDE
        across = np.arange(1, most[0] + 1)
        counts = np.column_stack([across, np.round(wanted / across).clip(1, most[1])])
        oblong = np.ptp(np.log(self.shape / counts), axis=1)
        best = (np.abs(np.log(counts.prod(axis=1) / wanted)) + 0.2 * oblong).argmin()
        self.counts = counts[best].astype(np.intp)
        #: Along each axis, the cluster that each line is in, or -1, when the start is zero.
        self.lines = [np.full(length, -1) for length in self.shape]
        for line, count in zip(self.lines, self.counts, strict=True):
            corners = np.arange(count) * len(line) // count
            line[corners[:, None] + np.arange(_SIDE)] = np.arange(count)[:, None]
        self.chance = float(np.prod(_SIDE * self.counts / self.shape))
        self.expected_size = round(self.chance * self.n_sites)

    def inclusion(self, n: int) -> FloatArray:
        return np.full(self.n_sites, self.chance)

    def variance(self, n: int, truth: FloatArray) -> float:
        """Return the variance over all random starts, found at once by a circular correlation."""
        grid, mask = np.zeros(self.shape), np.outer(*(line >= 0 for line in self.lines))
        np.add.at(grid, tuple(self.cells.T), truth - self.ratio * truth.mean())
        totals = np.fft.ifft2(np.fft.fft2(grid) * np.fft.fft2(mask).conj()).real / self.chance
        return float(totals.var() + (1 / self.chance - 1) * truth @ (1 - truth))

    def draw(self, n: int, rng: np.random.Generator) -> Selection:
        return self.select(rng.integers(self.shape))

    def select(self, start: IntArray) -> Selection:
        """Return the sample in which a cluster has its first corner at `start`."""
        places = ((self.cells - start) % self.shape).T
        across, up = (line[place] for line, place in zip(self.lines, places, strict=True))
        sites = np.flatnonzero((across >= 0) & (up >= 0))
        weight = self.n_sites / max(sites.size, 1) if self.ratio else 1 / self.chance
        return Selection(sites, np.full(sites.size, weight), (across * self.counts[1] + up)[sites])

    def estimate_variance(self, n: int, selection: Selection, present: FloatArray) -> float:
        """Estimate the variance as if the clusters were a simple random sample.

        A systematic sample with one random start has no unbiased variance estimator.
        """
        assert selection.clusters is not None
        if len(np.unique(selection.clusters)) < 2:
            return 0.0 if self.chance == 1 else np.nan
        residual = selection.weights * (present - self.ratio * present.mean())
        found = np.bincount(selection.clusters, residual, self.counts.prod())
        return (1 - self.chance) * len(found) * float(found.var(ddof=1))


def read_cells(coordinates: Any, sites: OccupancyMap) -> IntArray:
    """Return the column and row of each mapped site on its grid."""
    if coordinates is None or np.ndim(coordinates) != 2 or np.shape(coordinates)[1] != 2:
        raise ValueError(
            "design='cluster' needs coordinates=, with the east and north of each site as columns."
        )
    table = getattr(coordinates, "iloc", None) or np.asarray(coordinates)
    axes = [sites.values_at("coordinates", table[:, j], sites.mapped) for j in range(2)]
    points = np.column_stack([as_numbers("coordinates", axis) for axis in axes])
    if not np.isfinite(points).all():
        site = sites.mapped[np.isfinite(points).all(axis=1).argmin()]
        raise ValueError(f"The coordinates of {sites.name_of(site)} are missing. Fill them in.")
    spacing = float(np.median(KDTree(points).query(points, 2)[0][:, 1]))
    cells = grid_positions(points, spacing) if spacing > 0 else None
    if cells is None or 20 * len(cells) < np.prod(cells.max(axis=0) + 1.0):
        raise ValueError(
            "design='cluster' needs cells on a regular grid along the coordinate axes, and these "
            "coordinates are not on one. Use design='simple' or design='stratified'."
        )
    return cells
