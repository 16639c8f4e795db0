"""Cross-validation splitters for sites: stratified by detection, or in spatial blocks."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from occusk._arguments import check_count, positive_number
from occusk._encoding.histories import read_groups, site_outcomes
from occusk._encoding.table import Table
from occusk._runtime import as_generator, spawn
from occusk._typing import FloatArray, IntArray, Seed, TableLike

__all__ = ["RepeatedStratifiedSiteKFold", "SpatialBlockKFold", "StratifiedSiteKFold"]


def _assign_folds(loads: FloatArray, order: IntArray, n_splits: int, unit: str) -> IntArray:
    """Return a fold for each unit: in `order`, each goes to the fold with the least load so far.

    `loads` is (n_units, n_kinds), and counts each unit's sites of each kind, such as detected or
    surveyed. The folds are compared on the first kind of which the unit has any.
    """
    if np.count_nonzero(loads.any(axis=1)) < n_splits:
        raise ValueError(
            f"Cannot make {n_splits} folds from {np.count_nonzero(loads.any(axis=1))} "
            f"{unit} with a visit. Use fewer folds."
        )
    folds = np.empty(len(loads), dtype=np.intp)
    if loads.max() <= 1:  # Single sites, for which the rule comes down to taking turns.
        folds[order] = np.arange(len(order)) % n_splits
        return folds
    totals = np.zeros((n_splits, loads.shape[1]))
    for position in order:
        kind = int((loads[position] > 0).argmax())
        folds[position] = np.lexsort(totals[:, kind:].T[::-1])[0]
        totals[folds[position]] += loads[position]
    return folds


def _loads(units: IntArray, *kinds: Any) -> FloatArray:
    return np.column_stack([np.bincount(units, weights=kind) for kind in kinds])


class StratifiedSiteKFold(BaseCrossValidator):  # type: ignore[misc]
    """Folds of sites, with the detected sites shared evenly among them.

    Parameters
    ----------
    n_splits : int
    shuffle : bool
        Whether to shuffle the sites first. Dealing out sites that are sorted by a covariate makes
        the folds too alike, which favours weak penalties.
    random_state : int, generator or None
        The default gives the same folds every time.

    Notes
    -----
    A detection is any record other than 0.

    With `groups`, the sites of a group stay in one fold. Under metadata routing, ask for them with
    `set_split_request(groups=True)`.

    Examples
    --------
    >>> y = [[1, 0], [0, 1], [0, 0], [0, 0], [0, 0], [0, 0]]
    >>> [test.tolist() for _, test in StratifiedSiteKFold(2, shuffle=False).split(None, y)]
    [[0, 2, 4], [1, 3, 5]]
    """

    __metadata_request__split: ClassVar = {"groups": None}

    def __init__(self, n_splits: int = 5, *, shuffle: bool = True, random_state: Seed = 0):
        check_count("n_splits", n_splits, 2)
        self.n_splits = n_splits
        self.shuffle = shuffle
        self.random_state = random_state

    def get_n_splits(self, X: TableLike = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds."""
        return self.n_splits

    def split(
        self, X: TableLike, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[IntArray, IntArray]]:
        """Yield the positions of the training and test sites of each fold."""
        surveyed, detected = site_outcomes(y)
        codes = read_groups(groups, len(surveyed), y=y)
        units = np.arange(len(surveyed)) if codes is None else codes
        loads = _loads(units, detected, surveyed)
        order = np.arange(len(loads))
        if self.shuffle:
            as_generator(self.random_state).shuffle(order)
        order = order[np.lexsort(-loads[order].T[::-1])]
        unit = "samples (sites)" if codes is None else "groups"
        folds = _assign_folds(loads, order, self.n_splits, unit)[units]
        for fold in range(self.n_splits):
            yield np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)


class RepeatedStratifiedSiteKFold(BaseCrossValidator):  # type: ignore[misc]
    """`StratifiedSiteKFold` several times over, with the sites shuffled anew each time.

    Parameters
    ----------
    n_splits, n_repeats : int
    random_state : int, generator or None
        The default gives the same folds every time.

    Examples
    --------
    >>> y = [[1, 0], [0, 1], [0, 0], [0, 0]]
    >>> len(list(RepeatedStratifiedSiteKFold(2, n_repeats=3).split(None, y)))
    6
    """

    __metadata_request__split: ClassVar = {"groups": None}

    def __init__(self, n_splits: int = 5, *, n_repeats: int = 10, random_state: Seed = 0):
        check_count("n_splits", n_splits, 2)
        check_count("n_repeats", n_repeats)
        self.n_splits = n_splits
        self.n_repeats = n_repeats
        self.random_state = random_state

    def get_n_splits(self, X: TableLike = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds, counting those of every repeat."""
        return self.n_splits * self.n_repeats

    def split(
        self, X: TableLike, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[IntArray, IntArray]]:
        """Yield the positions of the training and test sites of each fold, repeat after repeat."""
        for rng in spawn(self.random_state, self.n_repeats):
            yield from StratifiedSiteKFold(self.n_splits, random_state=rng).split(X, y, groups)


class SpatialBlockKFold(BaseCrossValidator):  # type: ignore[misc]
    """Folds made of square blocks of the map, to test prediction away from the training sites.

    Parameters
    ----------
    n_splits : int
    coordinates : pair of column names or positions
        In the same units, so not longitude and latitude over a large region.
    block_size : float or None
        The side of a block. None cuts the map into about four blocks for each fold.
    buffer : float
        Training sites within this distance of a test site are left out of that fold.
    random_state : int, generator or None
        Orders the blocks, each of which then joins the fold with the fewest surveyed sites.

    Examples
    --------
    >>> import pandas as pd
    >>> X = pd.DataFrame({"x": [0, 1, 10, 11], "y": [0, 1, 0, 1]})
    >>> sorted(test.tolist() for _, test in SpatialBlockKFold(2, block_size=5).split(X))
    [[0, 1], [2, 3]]
    """

    def __init__(
        self,
        n_splits: int = 5,
        *,
        coordinates: Sequence[Any] = ("x", "y"),
        block_size: float | None = None,
        buffer: float = 0.0,
        random_state: Seed = 0,
    ):
        check_count("n_splits", n_splits, 2)
        positive_number("buffer", buffer, zero=True)
        if block_size is not None and not block_size > 0:
            raise ValueError(f"block_size must be positive, not {block_size!r}.")
        self.n_splits = n_splits
        self.coordinates = coordinates
        self.block_size = block_size
        self.buffer = buffer
        self.random_state = random_state

    def get_n_splits(self, X: TableLike = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds."""
        return self.n_splits

    def _blocks(self, points: FloatArray) -> IntArray:
        """Return the number of the square block that holds each point."""
        offsets = points - points.min(axis=0)
        size = self.block_size
        if size is None:
            extent, wanted = offsets.max(axis=0), 4 * self.n_splits
            longest = extent.max() or 1.0
            along = min(wanted, np.sqrt(wanted * longest / max(extent.min(), longest / wanted)))
            size = longest / np.ceil(along) * (1 + 1e-9)
        return np.unique(offsets // size, axis=0, return_inverse=True)[1].ravel()

    def split(
        self, X: TableLike, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[IntArray, IntArray]]:
        """Yield the positions of the training and test sites of each fold."""
        from scipy.spatial import KDTree

        points = Table.of(X).points(self.coordinates)
        blocks = self._blocks(points)
        loads = _loads(blocks, np.ones(len(points)) if y is None else site_outcomes(y)[0])
        order = as_generator(self.random_state).permutation(len(loads))
        order = order[np.argsort(loads[order, 0] == 0, kind="stable")]
        folds = _assign_folds(loads, order, self.n_splits, "blocks")[blocks]
        for fold in range(self.n_splits):
            train, test = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
            if self.buffer:
                train = train[KDTree(points[test]).query(points[train])[0] > self.buffer]
                if not len(train):
                    raise ValueError(f"A buffer of {self.buffer} leaves no site to train on.")
            yield train, test
