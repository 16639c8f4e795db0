"""The survey and the fit that the two estimators with a neighbourhood graph share.

A cell is one distinct location. The logit of occupancy is the covariates' part plus a spatial term,
the field, of which the fit keeps draws for every cell. Each site's coordinates and cell are
appended to the occupancy design as extra columns, so that `DrawsFit` needs no spatial code.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from occusk._arguments import listing
from occusk._encoding.encoder import Encoded, Rows, scatter
from occusk._encoding.neighbors import Cells, coordinate_names, learn_cells, read_points
from occusk._encoding.table import Table
from occusk._fit.derived import Derived
from occusk._fit.draws import DrawsFit
from occusk._numerics.core.links import Link
from occusk._numerics.spatial.draws import FieldDraws, correlogram
from occusk._runtime import warn
from occusk._typing import FloatArray, IntArray, TableLike
from occusk.exceptions import DataWarning


class SpatialSurvey(NamedTuple):
    """A survey with its unsurveyed rows, its cells, and the cell of each site."""

    encoded: Encoded
    cells: Cells
    cell: IntArray
    coordinates: list[str]

    @classmethod
    def of(
        cls, encode: Callable[..., Encoded], X: TableLike, coordinates: Any, neighbors: Any
    ) -> Self:
        names = coordinate_names(Table.of(X), coordinates)
        encoded = encode(reserved=names, keep_unsurveyed=True)
        points = read_points(encoded.table, names, encoded.sites)
        cells, cell = learn_cells(points, neighbors, encoded.sites, encoded.table.index)
        if (alone := cells.graph.degree[cell] == 0).any():
            sites = encoded.table.index[encoded.sites][alone]
            warn(
                f"{len(sites)} of {len(cell)} sites have no neighbour ({cells.rule}), so their "
                f"occupancy rests on their covariates alone: {listing(sites)}. To join them, "
                "widen neighbors, or add the cells between as rows whose y is all NaN.",
                DataWarning,
            )
        return cls(encoded, cells, cell, list(names))

    def attributes(self, field: FieldDraws) -> dict[str, Any]:
        """Return the fitted attributes that describe the map and its spatial term."""
        sites, (mean, spread) = self.encoded.sites, field.moments()
        cells = np.full(len(sites), -1)
        cells[sites] = self.cell
        return {
            "neighbors_": self.cells.rule,
            "adjacency_": self.cells.graph.adjacency,
            "cells_": cells,
            "field_": scatter(mean[self.cell], sites),
            "field_se_": scatter(spread[self.cell], sites),
        }


def _with_places(encoded: Encoded, points: FloatArray, cell: IntArray) -> Encoded:
    design = np.column_stack([encoded.problem.occupancy, points, cell])
    return replace(
        encoded, problem=encoded.problem.with_designs([design, encoded.problem.detection])
    )


@dataclass(eq=False, kw_only=True)
class SpatialFit(DrawsFit):
    """Posterior draws of the coefficients, and of the spatial term in each cell."""

    coordinates: list[str]
    places: Cells
    field: FieldDraws
    #: Distances, and the correlation of the field at each.
    correlogram: tuple[FloatArray, FloatArray]
    #: For each kept draw: a uniform number, the field in a random cell, and normal noise. All new
    #: places share them, so that no prediction depends on the others in its batch.
    thresholds: FloatArray
    elsewhere: FloatArray
    jitter: FloatArray

    @classmethod
    def of_map(
        cls,
        survey: SpatialSurvey,
        draws: FloatArray,
        field: FieldDraws,
        rng: np.random.Generator,
        jitter: FloatArray | None = None,
        **fields: Any,
    ) -> Self:
        """Make the fit from the draws of the coefficients and of the field.

        `jitter` is, for each kept draw, the standard deviation of a new cell that has one
        neighbour.
        """
        encoded, n_kept = survey.encoded, len(field.values)
        points = read_points(encoded.table, survey.coordinates, encoded.sites)[encoded.sites]
        return cls.of_draws(
            _with_places(encoded, points, survey.cell),
            draws,
            coordinates=survey.coordinates,
            places=survey.cells,
            field=field,
            correlogram=correlogram(field, survey.cells.tree, rng),
            thresholds=rng.permutation(n_kept) / n_kept,
            elsewhere=field.at_paired_cells(rng.integers(field.n_cells, size=n_kept)),
            jitter=rng.standard_normal(n_kept) * (0.0 if jitter is None else jitter),
            **fields,
        )

    def widened(self, encoded: Encoded) -> Encoded:
        """Append each site's coordinates and cell (-1 if new) to the occupancy design."""
        points = read_points(encoded.table, self.coordinates, encoded.sites)[encoded.sites]
        return _with_places(encoded, points, self.places.find(points))

    def encode(self, X: TableLike, y: Any, sample_weight: Any = None) -> Encoded:
        return self.widened(super().encode(X, y, sample_weight))

    def site_scores(self, encoded: Encoded) -> FloatArray:
        # A tool that shuffles a covariate builds the design afresh, without the places.
        bare = encoded.problem.occupancy.shape[1] == len(self.encoder.designs["occupancy"].names)
        return super().site_scores(self.widened(encoded) if bare else encoded)

    def rows(self, X: TableLike, process: str) -> Rows:
        rows = super().rows(X, process)
        if process != "occupancy":
            return rows
        table = self.encoder.layout.table(X, self.encoder.owner)
        points = read_points(table, self.coordinates)
        placed = ~np.isnan(points.sum(axis=1))
        points = points[rows.known & placed]
        self._warn_of_seams(points[self.places.find(points) < 0])
        design = [rows.design[placed[rows.known]], points, self.places.find(points)]
        return Rows(
            np.column_stack(design),
            rows.known & placed,
            rows.index,
            rows.extra.take(placed[rows.known]),
            rows.extrapolates,
        )

    def _warn_of_seams(self, new: FloatArray) -> None:
        """Warn if the places that were not in the fit lie much closer together than its cells."""
        new, cells = np.unique(new[:5000], axis=0) / self.places.unit, self.places.tree
        if len(new) > 10:
            gaps = [
                np.median(tree.query(tree.data[:5000], 2)[0][:, 1]) for tree in (KDTree(new), cells)
            ]
            if gaps[0] < 0.4 * gaps[1]:
                warn(
                    "These places lie much closer together than the cells of the fit. Each takes "
                    "the mean of its neighbouring cells, so the map will show seams where those "
                    "change. For a smooth map, use a term gp(east, north) in OccupancyGAM or "
                    "BayesianOccupancy.",
                    DataWarning,
                )

    def differences(self, X: TableLike, target: str, rows: IntArray, scale: Link | None) -> Derived:
        found = self.rows(X, target)
        if not found.known.all():
            raise ValueError("A formula cannot be computed at those values, or one is missing.")
        values = self.whole_predictor(
            found.design[rows], found.extra.take(rows), target, slice(None)
        )
        draws = -np.diff(scale.inverse(values) if scale else values)
        return Derived.of_draws(draws)

    def predictor(self, design: FloatArray, process: str, chosen: IntArray | slice) -> FloatArray:
        if process != "occupancy":
            return super().predictor(design, process, chosen)
        width = len(self.encoder.designs["occupancy"].names)
        cell = design[:, -1].astype(np.intp)
        term = self.field.at(np.maximum(cell, 0), chosen)
        if (new := cell < 0).any():
            term[:, new] = self._field_at_new_places(design[new, width:-1], chosen)
        return super().predictor(design[:, :width], process, chosen) + term

    def _field_at_new_places(self, points: FloatArray, chosen: IntArray | slice) -> FloatArray:
        """Return the spatial term at places that were not in the fit.

        It is the mean over a place's fitted neighbours. A place with none takes the nearest
        cell's value in a share of the draws that equals the correlation at that distance, and
        in the other draws the value of a cell picked at random.
        """
        around = self.places.around(points)
        counts = np.diff(around.indptr)
        term = self.field.averaged(around, chosen)
        term += self.jitter[chosen, None] / np.sqrt(np.maximum(counts, 1))
        if (far := counts == 0).any():
            distance, nearest = self.places.nearest(points[far])
            follows = self.thresholds[chosen, None] < np.interp(distance, *self.correlogram)
            term[:, far] = np.where(
                follows, self.field.at(nearest, chosen), self.elsewhere[chosen, None]
            )
        return term
