"""What the two spatial estimators share: cells known by their coordinates, and a term for each.

The logit of occupancy is the covariates' part plus a spatial term, of which the fit leaves draws
for every cell. So that the base classes need know nothing of this, the occupancy design is widened
by each site's coordinates and its cell.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from occusk._arguments import listing, positive_number
from occusk._encoding.encoder import Encoded, Rows, scatter
from occusk._encoding.neighbors import Cells, coordinate_names, learn_cells, read_points
from occusk._encoding.table import Table
from occusk._numerics.spatial.draws import FieldDraws, correlogram
from occusk._runtime import warn
from occusk._typing import FloatArray, IntArray, TableLike
from occusk.exceptions import DataWarning
from occusk.models._posterior import McmcEstimator

#: Draws of the spatial term are thinned to this many numbers, which take 200 MB.
_MOST_STORED = 50_000_000


def gamma_prior(name: str, given: Any) -> tuple[float, float]:
    """Return the shape and rate of a gamma prior."""
    if not isinstance(given, tuple | list | np.ndarray) or len(given) != 2:
        raise ValueError(f"{name} must be the (shape, rate) of a gamma prior, not {given!r}.")
    shape, rate = given
    return (
        positive_number(f"The shape in {name}", shape),
        positive_number(f"The rate in {name}", rate),
    )


class MappedEstimator(McmcEstimator):
    """`fit` calls `_encode_cells`, draws, and calls `_store_map` and then `_store_chains`."""

    coordinates: Any
    neighbors: Any

    def _encode_cells(
        self, X: TableLike, y: Any, sample_weight: Any
    ) -> tuple[Encoded, Cells, IntArray]:
        """Return the survey with its unsurveyed rows, its cells, and the cell of each site."""
        self._check_chain_arguments()
        names = coordinate_names(Table.of(X), self.coordinates)
        encoded = self._encode(X, y, sample_weight, reserved=names, keep_unsurveyed=True)
        points = read_points(encoded.table, names, encoded.sites)
        cells, cell = learn_cells(points, self.neighbors, encoded.sites, encoded.table.index)
        if (alone := cells.graph.degree[cell] == 0).any():
            sites = encoded.table.index[encoded.sites][alone]
            warn(
                f"{len(sites)} of {len(cell)} sites have no neighbour ({cells.rule}), so their "
                f"occupancy rests on their covariates alone: {listing(sites)}. To join them, "
                "widen neighbors, or add the cells between as rows whose y is all NaN.",
                DataWarning,
            )
        return encoded, cells, cell

    def _thinning(self, width: int) -> int:
        """Return how many draws to make for each one that keeps its `width` spatial values."""
        wanted = math.ceil(self.n_chains * self.n_draws * width / _MOST_STORED)
        return min(wanted, self.n_draws // 2)

    def _store_map(
        self,
        encoded: Encoded,
        cells: Cells,
        cell: IntArray,
        field: FieldDraws,
        rng: np.random.Generator,
        jitter: FloatArray | None = None,
    ) -> tuple[Encoded, FloatArray]:
        """Keep the spatial term. Return the widened survey, and the term's mean at its sites.

        `jitter` is each state's standard deviation of a new cell about its one neighbour.
        """
        self._coordinate_names = coordinate_names(encoded.table, self.coordinates)
        self._places, self._field = cells, field
        self._fading = correlogram(field, cells.tree, rng)
        # Drawn once and shared by all new places, so that none depends on the others in its batch.
        n_states = len(field.values)
        self._hurdles = rng.permutation(n_states) / n_states
        self._elsewhere = field.one_each(rng.integers(field.n_cells, size=n_states))
        self._jitter = rng.standard_normal(n_states) * (0.0 if jitter is None else jitter)

        self.neighbors_ = cells.rule
        self.adjacency_ = cells.graph.adjacency
        self.cells_ = np.full(len(encoded.sites), -1)
        self.cells_[encoded.sites] = cell
        mean, spread = field.moments()
        self.field_ = scatter(mean[cell], encoded.sites)
        self.field_se_ = scatter(spread[cell], encoded.sites)
        return self._widened(encoded, cell), mean[cell]

    def _widened(self, encoded: Encoded, cell: IntArray | None = None) -> Encoded:
        points = read_points(encoded.table, self._coordinate_names, encoded.sites)[encoded.sites]
        if cell is None:
            cell = self._places.find(points)
        design = np.column_stack([encoded.problem.occupancy, points, cell])
        return replace(encoded, problem=replace(encoded.problem, occupancy=design))

    def _encode_new(self, X: TableLike, y: Any, sample_weight: Any = None) -> Encoded:
        return self._widened(super()._encode_new(X, y, sample_weight))

    def _site_scores(self, encoded: Encoded) -> FloatArray:
        # A tool that shuffles a covariate builds the design afresh, without the places.
        bare = encoded.problem.occupancy.shape[1] == len(self._encoder.occupancy.names)
        return super()._site_scores(self._widened(encoded) if bare else encoded)

    def _rows(self, X: TableLike, process: str) -> Rows:
        rows = super()._rows(X, process)
        if process != "occupancy":
            return rows
        table = self._encoder.layout.table(X, self._encoder.owner)
        points = read_points(table, self._coordinate_names)
        placed = ~np.isnan(points.sum(axis=1))
        points = points[rows.known & placed]
        design = [rows.design[placed[rows.known]], points, self._places.find(points)]
        return Rows(np.column_stack(design), rows.known & placed, rows.index)

    def _predictor(self, design: FloatArray, process: str, states: IntArray | slice) -> FloatArray:
        if process != "occupancy":
            return super()._predictor(design, process, states)
        width = len(self._encoder.occupancy.names)
        cell = design[:, -1].astype(np.intp)
        term = self._field.at(np.maximum(cell, 0), states)
        if (new := cell < 0).any():
            term[:, new] = self._beyond(design[new, width:-1], states)
        return super()._predictor(design[:, :width], process, states) + term

    def _beyond(self, points: FloatArray, states: IntArray | slice) -> FloatArray:
        """Return the spatial term at places that were not in the fit.

        It is the mean over a place's fitted neighbours. A place with none takes the nearest
        cell's value in a share of the states that equals the correlation at that distance, and
        in the rest the value of a cell picked at random: far away, anything seen is possible.
        """
        around = self._places.around(points)
        counts = np.diff(around.indptr)
        term = self._field.averaged(around, states)
        term += self._jitter[states, None] / np.sqrt(np.maximum(counts, 1))
        if (far := counts == 0).any():
            distance, nearest = self._places.nearest(points[far])
            follows = self._hurdles[states, None] < np.interp(distance, *self._fading)
            term[:, far] = np.where(
                follows, self._field.at(nearest, states), self._elsewhere[states, None]
            )
        return term
