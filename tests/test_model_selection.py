import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from occusk.datasets import make_hutchinson
from occusk.model_selection import (
    RepeatedStratifiedSiteKFold,
    SpatialBlockKFold,
    StratifiedSiteKFold,
)

GRID = pd.DataFrame([(x, y) for x in range(20) for y in range(20)], columns=["x", "y"])


def partition(splits, n):
    splits = list(splits)
    assert sorted(np.concatenate([test for _, test in splits])) == list(range(n))
    assert not any(np.intersect1d(train, test).size for train, test in splits)
    return splits


@pytest.mark.parametrize("options", [{}, {"shuffle": False}])
def test_detected_and_surveyed_sites_are_shared_evenly(options):
    X, y = make_hutchinson("sparse", 103, random_state=0)
    y[::5] = np.nan
    splits = partition(StratifiedSiteKFold(**options).split(X, y), 103)
    for kind in ((y == 1).any(axis=1), np.isfinite(y).any(axis=1)):
        assert np.ptp([kind[test].sum() for _, test in splits]) <= 1


def test_groups_stay_together_and_still_balance():
    X, y = make_hutchinson("ideal", 200, random_state=0)
    groups = np.random.default_rng(0).integers(50, size=200).astype(str)
    splits = partition(StratifiedSiteKFold(4).split(X, y, groups), 200)
    assert not any(np.intersect1d(groups[train], groups[test]).size for train, test in splits)
    assert np.ptp([y[test].any(axis=1).sum() for _, test in splits]) <= 1


def test_a_block_is_never_split():
    block = (GRID["x"] // 5 * 4 + GRID["y"] // 5).to_numpy()
    for train, test in partition(SpatialBlockKFold(4, block_size=5).split(GRID), 400):
        assert len(test) == 100
        assert not np.intersect1d(block[train], block[test]).size


@pytest.mark.parametrize("cells", [GRID, GRID.assign(x=np.arange(400), y=0)], ids=["map", "line"])
def test_default_blocks_give_folds_of_like_size(cells):
    sizes = [len(test) for _, test in partition(SpatialBlockKFold().split(cells), 400)]
    assert np.ptp(sizes) <= 20


def test_a_buffer_keeps_training_sites_away():
    for train, test in SpatialBlockKFold(4, block_size=10, buffer=2).split(GRID):
        assert 2 < cdist(GRID.iloc[train], GRID.iloc[test]).min() < 2.5


def test_bad_coordinates_and_too_few_blocks_are_named():
    with pytest.raises(ValueError, match="coordinates needs 'lon'"):
        list(SpatialBlockKFold(coordinates=("lon", "y")).split(GRID))
    with pytest.raises(ValueError, match="Cannot make 5 folds from 4 blocks with a visit"):
        list(SpatialBlockKFold(block_size=10).split(GRID))


def test_each_repeat_is_a_new_stratified_partition():
    y = np.zeros((30, 2))
    y[:6, 0] = 1
    tests = [test for _, test in RepeatedStratifiedSiteKFold(3, n_repeats=2).split(None, y)]
    assert [y[test].sum() for test in tests] == [2] * 6
    assert sorted(np.concatenate(tests[3:])) == list(range(30))
    assert len({tuple(test) for test in tests}) == 6
