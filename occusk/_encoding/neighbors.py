"""Build the neighbourhood graph of a spatial model from coordinates and `neighbors`.

A cell is one distinct location, which several sites may share. Cells are the nodes of the graph.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from occusk._arguments import listing
from occusk._encoding.table import Column, Table, is_factor
from occusk._numerics.spatial.graph import Graph, Sparse
from occusk._runtime import warn
from occusk._typing import FloatArray, IntArray
from occusk.exceptions import DataWarning

#: The default number of nearest neighbours. Contiguous areas on a map average about six.
_DEFAULT_NEAREST = 6
_MOST_NEAREST = 99
_MOST_PAIRS = 50_000_000
#: How far off its line of the grid a coordinate may be, as a share of the spacing.
_ROUNDING = 0.15
#: Cells longer than this many widths are more likely stops along transects than a grid.
_MAX_ASPECT_RATIO = 5.0
#: With fewer cells than this, any two may be neighbours, so an odd graph gets no warning.
_MIN_CELLS_TO_WARN = 30
#: The share of long links that is suspect. A triangulation of clustered sites has about a tenth.
_MAX_LONG_LINK_SHARE = 0.15
_CHOICES = (
    "neighbors must be 'auto', 'queen', 'rook', a whole number of nearest cells, a radius as a "
    "float, an adjacency matrix, or a pair of such a matrix and the coordinates of its rows"
)


def coordinate_names(table: Table, coordinates: Any) -> list[str]:
    """Return the names of the coordinate columns."""
    keys: Any = [coordinates] if isinstance(coordinates, str | Integral) else coordinates
    if not hasattr(keys, "__len__") or getattr(keys, "ndim", 1) != 1 or not 1 <= len(keys) <= 3:
        raise ValueError(
            "coordinates must name one to three columns of X, such as ('lon', 'lat'), or give "
            "their positions. Put the coordinates themselves in X."
        )
    names = [table.name_of(key, "coordinates") for key in keys]
    if len(set(names)) < len(names):
        raise ValueError(f"coordinates names a column twice: {listing(names)}.")
    table.require(names, "The argument coordinates")
    return names


def as_points(columns: Mapping[str, Column]) -> FloatArray:
    """Return columns of coordinates as (n_rows, n_coordinates)."""
    for name, column in columns.items():
        if is_factor(column):
            raise ValueError(f"The coordinate {name!r} holds text or categories. It needs numbers.")
    return np.column_stack(list(columns.values()))


def read_points(table: Table, names: list[str], required: Any = None) -> FloatArray:
    """Return (n_rows, n_coordinates). The rows that `required` marks may not be NaN."""
    table.require(names, "The argument coordinates")
    points = as_points({name: table.column(name) for name in names})
    if required is not None and (lost := np.isnan(points).any(axis=1) & required).any():
        raise ValueError(
            f"These sites have no coordinates: {listing(table.index[lost])}. Fill them in, or "
            "remove the rows."
        )
    return points


@dataclass(frozen=True, eq=False)
class Cells:
    """The distinct places of a survey, sorted by their coordinates, and their graph."""

    graph: Graph
    #: The rule that defines neighbours, in words, such as "queen" or "6 nearest".
    rule: str
    #: A KDTree of the coordinates divided by `unit`, which is the grid's spacing, or else one.
    tree: Any
    unit: FloatArray
    #: A point this near a cell, along every axis, is that cell.
    tolerance: float
    #: Any other point's neighbours are the `most` nearest within `reach`, in this Minkowski norm.
    most: int
    reach: float
    norm: float = 2.0

    def find(self, points: FloatArray) -> IntArray:
        """Return the cell of each point, or -1."""
        distance, cell = self.tree.query(points / self.unit, p=np.inf)
        return np.where(distance <= self.tolerance, cell, -1)

    def nearest(self, points: FloatArray) -> tuple[FloatArray, IntArray]:
        """Return the distance to the nearest cell, in the tree's units, and that cell."""
        distance, cell = self.tree.query(points / self.unit)
        return distance, cell

    def around(self, points: FloatArray) -> Sparse:
        """Return (n_points, n_cells), with 1 for the cells that would be a point's neighbours."""
        ranks = range(1, self.most + 1)
        distance, cell = self.tree.query(
            points / self.unit, ranks, p=self.norm, distance_upper_bound=self.reach
        )
        near = np.isfinite(distance)
        entries = np.ones(near.sum()), (np.nonzero(near)[0], cell[near])
        return sparse.csr_array(entries, shape=(len(points), len(self.graph)))


def learn_cells(
    points: FloatArray, neighbors: Any, rows: Any, index: pd.Index | None = None
) -> tuple[Cells, IntArray]:
    """Return the cells of the rows that `rows` marks, and the cell of each such row.

    `index` names the points, for a matrix whose rows have names too.
    """
    places, cell = np.unique(points[rows], axis=0, return_inverse=True)
    cell = cell.ravel()
    if len(places) < 2:
        raise ValueError(
            "Every site has the same coordinates (1 sample of space), so none has a neighbour. "
            "Check the argument coordinates."
        )
    tree = KDTree(places)
    spacing = float(np.median(tree.query(places, 2)[0][:, 1]))
    if isinstance(neighbors, str):
        if neighbors not in ("auto", "queen", "rook"):
            raise ValueError(f"{_CHOICES}, not {neighbors!r}.")
        if on_grid := _grid_cells(places, spacing, neighbors):
            if neighbors == "auto":
                _warn_if_oblong(on_grid[0].unit, spacing)
            return on_grid[0], on_grid[1][cell]
        if neighbors != "auto":
            raise ValueError(
                f"neighbors={neighbors!r} needs a regular grid along the coordinate axes, and "
                "these sites are not on one. Give a number of nearest cells, such as neighbors=6, "
                f"or a radius, such as neighbors={float(f'{1.5 * spacing:.3g}')}."
            )
        neighbors = min(_DEFAULT_NEAREST, len(places) - 1)

    reach = None
    if isinstance(neighbors, bool) or neighbors is None:
        raise ValueError(f"{_CHOICES}, not {neighbors!r}.")
    if isinstance(neighbors, Integral):
        graph, rule = _nearest_graph(tree, int(neighbors)), f"{neighbors} nearest"
    elif isinstance(neighbors, Real):
        if not 0 < float(neighbors) < np.inf:
            raise ValueError(f"A radius for neighbors must be above zero, not {neighbors!r}.")
        # A cell at just the radius is in, whichever way its coordinates were rounded.
        reach = float(neighbors) * (1 + 1e-6)
        graph, rule = _radius_graph(tree, reach, 2.0), f"within {neighbors:g}"
    else:
        graph, rule = _given_graph(neighbors, points, index, rows, cell, 1e-3 * spacing), "given"
        _warn_if_scrambled(graph, tree)
    if not graph.degree.any():
        raise ValueError(
            f"No cell has a neighbour ({rule}). The nearest cell is typically {spacing:.3g} away: "
            "widen neighbors."
        )
    if len(graph) >= _MIN_CELLS_TO_WARN and np.median(graph.degree) > len(graph) / 2:
        warn(
            f"Most cells have over half of the map as neighbours ({rule}), which leaves little of "
            "space. Narrow neighbors. A radius is in the units of the coordinates, and any "
            "non-zero entry of a matrix joins two cells, so turn distances into 0 and 1.",
            DataWarning,
        )
    most = int(graph.degree.max())
    if reach is None:
        first, second = graph.adjacency.nonzero()
        lengths = np.linalg.norm(places[first] - places[second], axis=1)
        most = int(np.median(graph.degree[graph.degree > 0]))
        reach = float(np.quantile(lengths, 0.9)) * (1 + 1e-6)
    tolerance = 1e-3 * spacing
    return Cells(graph, rule, tree, np.ones(places.shape[1]), tolerance, most, reach), cell


def _warn_if_oblong(unit: FloatArray, spacing: float) -> None:
    if unit.max() > _MAX_ASPECT_RATIO * unit.min():
        warn(
            f"The sites lie on a grid with steps of {' by '.join(f'{u:g}' for u in unit)}, so "
            f"those {unit.max():g} apart are taken as neighbours just like those "
            f"{unit.min():g} apart. If that is meant, pass neighbors='queen'. Along transects, "
            f"give a radius, such as neighbors={float(f'{1.5 * spacing:.3g}')}.",
            DataWarning,
        )


def _warn_if_scrambled(graph: Graph, tree: Any) -> None:
    """Warn if a matrix joins distant cells, as it does when its rows are in another order."""
    if len(graph) < _MIN_CELLS_TO_WARN or not graph.degree.any():
        return
    probes = np.flatnonzero(graph.degree)
    probes = probes[:: 1 + len(probes) // 500]
    rank = min(4 * int(np.median(graph.degree[probes])) + 8, tree.n)
    near = tree.query(tree.data[probes], [rank])[0][:, 0] * (1 + 1e-6)
    first, second = graph.adjacency[probes].nonzero()
    far = np.linalg.norm(tree.data[probes[first]] - tree.data[second], axis=1) > near[first]
    if far.mean() > _MAX_LONG_LINK_SHARE:
        warn(
            f"About {far.mean():.0%} of the links in the neighbors matrix join cells that lie far "
            "apart. Unless that is meant, its rows are in another order than the sites: build it "
            "from X as it is now, or give neighbors=(matrix, coordinates_of_its_rows).",
            DataWarning,
        )


def _grid_lines(values: FloatArray, spacing: float) -> tuple[IntArray, float] | None:
    """Return each value's line of a regular grid, and the step; None if there is no such grid."""
    distinct, position = np.unique(values, return_inverse=True)
    line = np.concatenate([[0], np.cumsum(np.diff(distinct) > _ROUNDING * spacing)])
    centres = np.bincount(line, distinct) / np.bincount(line)
    if np.abs(distinct - centres[line]).max() > _ROUNDING * spacing:
        return None
    gaps = np.diff(centres)
    if not len(gaps):
        return line[position], spacing
    step = float(gaps[gaps < 1.5 * gaps.min()].mean())
    steps = np.round(gaps / step)
    # The error of the step adds up across a wide gap, where no cells are neighbours anyway.
    if (np.abs(gaps / step - steps) > _ROUNDING * steps).any():
        return None
    return line[position], step


def grid_positions(places: FloatArray, spacing: float) -> IntArray | None:
    """Return each place's number along each axis, counting empty lines too; None off a grid."""
    positions = []
    for values in places.T:
        if (found := _grid_lines(values, spacing)) is None:
            return None
        line, step = found
        centres = np.bincount(line, values) / np.bincount(line)
        positions.append(np.append(0, np.round(np.diff(centres) / step).cumsum())[line])
    return np.column_stack(positions).astype(np.intp)


def _grid_cells(places: FloatArray, spacing: float, kind: str) -> tuple[Cells, IntArray] | None:
    """Return the cells of a regular grid and the cell of each place, or None off a grid."""
    axes = [_grid_lines(values, spacing) for values in places.T]
    found = [axis for axis in axes if axis is not None]
    if len(found) < len(axes):
        return None
    lines, unit = np.column_stack([a[0] for a in found]), np.array([a[1] for a in found])
    _, first, cell = np.unique(lines, axis=0, return_index=True, return_inverse=True)
    tree = KDTree(places[first] / unit)
    norm, graph = 1.0, _radius_graph(tree, 1.5, 1.0)
    # Hexagons and thin samples lie on a grid too, but few of their cells share a side on it.
    if kind == "auto" and np.mean(graph.degree > 0) < 0.75:
        return None
    if kind != "rook":
        kind, norm, graph = "queen", np.inf, _radius_graph(tree, 1.5, np.inf)
    if not graph.degree.any():
        return None
    return Cells(graph, kind, tree, unit, 0.5, 3 ** len(unit), 1.5, norm), cell.ravel()


def _radius_graph(tree: Any, radius: float, norm: float) -> Graph:
    if tree.n**2 > _MOST_PAIRS and tree.count_neighbors(tree, radius, p=norm) > _MOST_PAIRS:
        raise ValueError(
            f"The radius {radius:g} joins over {_MOST_PAIRS:,} pairs of cells. It is in the units "
            "of the coordinates: make it smaller."
        )
    pairs = tree.query_pairs(radius, p=norm, output_type="ndarray")
    return Graph.of(pairs[:, 0], pairs[:, 1], tree.n)


def _nearest_graph(tree: Any, count: int) -> Graph:
    most = min(tree.n - 1, _MOST_NEAREST)
    if not 1 <= count <= most:
        raise ValueError(
            f"neighbors={count} is a number of nearest cells, which must be from 1 to {most} here. "
            f"For a radius give a float, as in neighbors={float(abs(count) or 1)}."
        )
    others = tree.query(tree.data, count + 1)[1]
    return Graph.of(np.repeat(np.arange(tree.n), count + 1), others.ravel(), tree.n)


def _as_matrix(given: Any) -> Sparse:
    # libpysal's weights and graphs hold their matrix as `sparse`.
    matrix = given if hasattr(given, "shape") else getattr(given, "sparse", given)
    try:
        matrix = sparse.csr_array(matrix if sparse.issparse(matrix) else np.asarray(matrix, float))
    except (TypeError, ValueError):
        raise ValueError(f"{_CHOICES}, not this {type(given).__name__}.") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{_CHOICES}. A matrix must be square, not of shape {matrix.shape}.")
    if not (matrix.data >= 0).all():
        raise ValueError("The neighbors matrix has negative or NaN entries. Use 1 and 0.")
    return matrix


def _in_order(given: Any, index: Any) -> Sparse:
    """Return a matrix in the order of `index`, if the two name the same cells.

    libpysal sorts the names that it is given in a dict. Names 0, 1, 2, … are ignored, since a
    reordered table may have been renumbered that way.
    """
    matrix = _as_matrix(given)
    names = getattr(given, "id_order", getattr(given, "unique_ids", None))
    if isinstance(given, pd.DataFrame) and given.index.equals(given.columns):
        names = given.index
    if names is None or not isinstance(index, pd.Index) or len(index) != len(names):
        return matrix
    names, counted = pd.Index(names), pd.RangeIndex(len(index))
    if names.equals(counted) or index.equals(counted) or not (names.is_unique and index.is_unique):
        return matrix
    order = names.to_flat_index().get_indexer(index.to_flat_index())
    return matrix if (order < 0).any() else matrix[order][:, order]


def _given_graph(
    given: Any, points: FloatArray, index: Any, rows: Any, cell: IntArray, tolerance: float
) -> Graph:
    """Return the graph of the user's adjacency matrix, or of a pair (matrix, coordinates)."""
    paired = isinstance(given, tuple | list) and len(given) == 2 and np.ndim(given[1]) == 2
    if paired:
        index = getattr(given[1], "index", None)
    matrix = _in_order(given[0] if paired else given, index)
    if paired:
        places = np.asarray(given[1], dtype=float)
        if places.shape != (matrix.shape[0], points.shape[1]) or np.isnan(places).any():
            raise ValueError(
                f"The coordinates beside the neighbors matrix must have shape "
                f"{(matrix.shape[0], points.shape[1])} and no NaN; their shape is {places.shape}."
            )
        distance, own = KDTree(places).query(points[rows], p=np.inf)
        if (unknown := distance > tolerance).any():
            raise ValueError(
                "The neighbors matrix has no row at these coordinates: "
                f"{listing(map(tuple, points[rows][unknown].tolist()), 4)}. Add them to it."
            )
    elif matrix.shape[0] == len(points):
        own = np.flatnonzero(rows)
    else:
        raise ValueError(
            f"The neighbors matrix has {matrix.shape[0]} rows but X has {len(points)}. To fit some "
            "of the cells, as cross-validation does, say where the matrix's rows are: "
            "neighbors=(matrix, all_coordinates)."
        )
    first, second = matrix[own][:, own].nonzero()
    return Graph.of(cell[first], cell[second], int(cell.max()) + 1)
