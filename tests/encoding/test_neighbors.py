from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from occusk._encoding.neighbors import learn_cells
from occusk.exceptions import DataWarning

GRID = np.indices((7, 5)).reshape(2, -1).T.astype(float)
SCATTER = np.random.default_rng(0).uniform(size=(60, 2))
BENT = GRID + SCATTER[:35]
QUEEN, ROOK = (cdist(GRID, GRID, metric) == 1 for metric in ("chebyshev", "cityblock"))


def joined(points, neighbors, rows=None, index=None):
    """Return the rule, and the adjacency in the order of the rows."""
    rows = np.ones(len(points), dtype=bool) if rows is None else rows
    cells, cell = learn_cells(points, neighbors, rows, index)
    return cells.rule, cells.graph.adjacency.toarray()[np.ix_(cell, cell)]


@pytest.mark.parametrize(
    "points",
    [
        GRID,
        np.round(GRID / 12 + [17.04, -33.96], 2),
        (GRID * [1000, 250] + [4e5, 6e6]).astype(np.float32).astype(float),
        GRID + np.random.default_rng(1).uniform(-0.03, 0.03, GRID.shape),
    ],
    ids=["exact", "rounded", "oblong", "jittered"],
)
def test_a_grid_is_recognised_despite_rounding(points):
    order = np.random.default_rng(0).permutation(len(GRID))
    for neighbors, name, expected in ("auto", "queen", QUEEN), ("rook", "rook", ROOK):
        rule, found = joined(points[order], neighbors)
        assert rule == name
        np.testing.assert_array_equal(found, expected[np.ix_(order, order)])


def test_cells_across_a_gap_in_the_grid_are_not_neighbours():
    rows = GRID[:, 0] != 3
    np.testing.assert_array_equal(joined(GRID, "auto", rows)[1], QUEEN[np.ix_(rows, rows)])


def test_nearest_neighbours_are_made_mutual():
    ranks = cdist(SCATTER, SCATTER).argsort(axis=1).argsort(axis=1)
    near = (ranks > 0) & (ranks <= 6)
    rule, found = joined(SCATTER, "auto")
    assert rule == "6 nearest"
    np.testing.assert_array_equal(found, near | near.T)


def test_hexagons_get_their_six_neighbours():
    x, y = np.indices((9, 9)).reshape(2, -1)
    points = np.column_stack([x + y % 2 / 2, y * 0.75**0.5])
    touching = np.isclose(cdist(points, points), 1)
    np.testing.assert_array_equal(joined(points, "auto")[1][40], touching[40])


def test_a_radius_includes_cells_at_just_that_distance():
    np.testing.assert_array_equal(joined(GRID * 0.1, 0.1)[1], ROOK)


@pytest.mark.parametrize(
    "matrix",
    [
        sparse.csr_matrix(ROOK),
        sparse.triu(sparse.coo_array(ROOK + np.eye(35))),
        ROOK / ROOK.sum(axis=1, keepdims=True),
        SimpleNamespace(sparse=sparse.csr_array(ROOK)),
    ],
)
def test_any_non_zero_entry_of_a_matrix_joins_two_cells(matrix):
    np.testing.assert_array_equal(joined(BENT, matrix)[1], ROOK)


def test_a_matrix_with_its_coordinates_serves_any_subset():
    rows = np.random.default_rng(0).permutation(35)[:25]
    found = joined(BENT[rows], (sparse.csr_array(QUEEN), BENT))[1]
    np.testing.assert_array_equal(found, QUEEN[np.ix_(rows, rows)])


@pytest.mark.parametrize("attribute", ["id_order", "unique_ids", None])
def test_a_matrix_with_named_rows_is_matched_to_the_sites_by_name(attribute):
    names = pd.Index([f"cell {i}" for i in range(35)])
    order = names.argsort()
    shuffled = ROOK[np.ix_(order, order)]
    if attribute is None:
        given = pd.DataFrame(shuffled, names[order], names[order])
    else:
        given = SimpleNamespace(sparse=shuffled, **{attribute: list(names[order])})
    np.testing.assert_array_equal(joined(BENT, given, index=names)[1], ROOK)
    found = joined(BENT[5:], [given, pd.DataFrame(BENT, names)])[1]
    np.testing.assert_array_equal(found, ROOK[5:, 5:])


def test_names_that_only_count_the_rows_leave_the_order_alone():
    mixed, counted = pd.Index(np.random.default_rng(0).permutation(35)), pd.RangeIndex(35)
    for own, index in (mixed, counted), (counted, mixed):
        given = SimpleNamespace(sparse=ROOK, id_order=list(own))
        np.testing.assert_array_equal(joined(BENT, given, index=index)[1], ROOK)


def test_a_matrix_in_another_order_than_the_sites_is_reported():
    points = np.indices((12, 12)).reshape(2, -1).T.astype(float)
    rook, order = cdist(points, points) == 1, np.random.default_rng(0).permutation(144)
    with pytest.warns(DataWarning, match="another order"):
        joined(points[order], rook)
    found = joined(points[order], (rook, points))[1]
    np.testing.assert_array_equal(found, rook[np.ix_(order, order)])


@pytest.mark.parametrize("neighbors", [cdist(GRID, GRID), 1500.0], ids=["distances", "metres"])
def test_a_graph_that_joins_everything_is_reported(neighbors):
    with pytest.warns(DataWarning, match="over half of the map"):
        joined(GRID, neighbors)


def test_distant_transects_do_not_silently_pass_for_a_grid():
    stops = GRID * [20_000, 100]
    with pytest.warns(DataWarning, match=r"20000 by 100.*neighbors=150.0"):
        joined(stops, "auto")
    np.testing.assert_array_equal(joined(stops, 150.0)[1], cdist(stops, stops) == 100)
    np.testing.assert_array_equal(joined(stops, "queen")[1], QUEEN)


def test_a_new_point_finds_its_cell_or_its_neighbours():
    rows = np.arange(35) != 17
    cells, cell = learn_cells(GRID, "queen", rows)
    assert cells.find(np.array([[0.3, 1.2], GRID[17], [30, 0]])).tolist() == [cell[1], -1, -1]
    around = cells.around(np.array([GRID[17], [30, 0]])).toarray()[:, cell]
    np.testing.assert_array_equal(around, [QUEEN[17, rows], np.zeros(34)])


@pytest.mark.parametrize(
    ("points", "neighbors", "message"),
    [
        (SCATTER, "queen", "needs a regular grid"),
        (GRID, "king", "must be 'auto'"),
        (GRID, None, "must be 'auto'"),
        (GRID, {"k": 3}, "must be 'auto'"),
        (GRID, 1500, "neighbors=1500.0"),
        (GRID, 0.5, "No cell has a neighbour"),
        (GRID, -1.0, "above zero"),
        (GRID, np.ones((35, 3)), "square"),
        (GRID, -np.eye(35), "negative"),
        (GRID[:20], QUEEN, "35 rows but X has 20"),
        (GRID + 0.5, (QUEEN, GRID), "no row at these coordinates"),
        (np.zeros((5, 2)), "auto", "same coordinates"),
    ],
)
def test_a_bad_neighbourhood_is_explained(points, neighbors, message):
    with pytest.raises(ValueError, match=message):
        joined(points, neighbors)
