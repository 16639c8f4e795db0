"""Read the data sets of `compare_estimators`, and split each into folds."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import check_cv

from occusk._encoding.histories import (
    as_one_table,
    check_same_sites,
    fold_counts,
    read_groups,
    site_outcomes,
)
from occusk._encoding.seasons import has_seasons, has_sources
from occusk._encoding.species import _split
from occusk._encoding.table import Table
from occusk._typing import FloatArray, IntArray, TableLike
from occusk.model_selection import StratifiedSiteKFold


class Dataset(NamedTuple):
    X: TableLike
    y: Any
    truth: FloatArray | None
    groups: IntArray | None
    #: How often each fold has each site, (n_folds, n_sites).
    train: IntArray
    test: IntArray
    #: For one species of several: the detections of them all, and its position among them.
    community: Any = None
    position: int = 0


def read_batch(
    X: Any, y: Any, truth: Any, groups: Any, cv: Any, seed: int, *, joint: bool, pooled_fit: bool
) -> dict[Any, Dataset]:
    """Return the data sets by name. Nothing large is copied.

    If `joint`, species stay together. `pooled_fit` says that an estimator fits whole communities.
    """
    if isinstance(cv, Integral):
        splitter = StratifiedSiteKFold(int(cv), shuffle=True, random_state=seed)
    else:
        splitter = check_cv(cv)
    if y is not None:
        return _read_survey(X, y, truth, groups, splitter, joint, pooled_fit)

    named = dict(enumerate(X)) if isinstance(X, list) else X
    if not isinstance(named, Mapping) or not named:
        raise ValueError("Pass X and y, or in place of both a dict from names to (X, y).")
    if truth is not None or not (groups is None or isinstance(groups, Mapping)):
        raise ValueError(
            "With several data sets, give each its truth, as (X, y, truth), and pass groups as a "
            "dict with the same names."
        )
    batch: dict[Any, Dataset] = {}
    for name, data in named.items():
        parts = (
            ()
            if isinstance(data, np.ndarray | pd.DataFrame) or not np.iterable(data)
            else tuple(data)
        )
        try:
            if len(parts) not in (2, 3):
                raise ValueError("It must be (X, y) or (X, y, truth).")
            if groups is not None and name not in groups:
                raise ValueError("groups lacks it.")
            known, own = (*parts, None)[2], None if groups is None else groups[name]
            found = _read_survey(parts[0], parts[1], known, own, splitter, joint, pooled_fit)
        except ValueError as error:
            raise ValueError(f"In the data set {name!r}: {error}") from None
        single = joint or not _has_species(parts[1])
        found = {name if single else f"{name}: {key}": one for key, one in found.items()}
        if twice := batch.keys() & found.keys():
            raise ValueError(f"Two data sets would be called {twice.pop()!r}. Rename one.")
        batch |= found
    return batch


def _has_species(y: Any) -> bool:
    if isinstance(y, pd.DataFrame):
        if has_sources(y):
            return "species" in y.columns.names
        return bool(y.columns.nlevels > 1) and not has_seasons(y)
    return isinstance(y, Mapping) or np.ndim(y) == 3


def _read_survey(
    X: Any, y: Any, truth: Any, groups: Any, splitter: Any, joint: bool, pooled_fit: bool
) -> dict[Any, Dataset]:
    """Return a data set for each species, all with the same folds, or just one if `joint`."""
    y = as_one_table(y) if joint else y
    several = _has_species(y) and not joint
    tables = _split(y, X)[0] if several else {"survey": y}
    if pooled_fit and not several:
        raise ValueError("A community estimator needs a y that holds several species.")
    if not tables:
        raise ValueError("y holds no species.")
    first = next(iter(tables.values()))
    table = Table.of(X, len(site_outcomes(first)[0]))
    pooled = np.full((len(table), 1), np.nan)
    for name, histories in tables.items():
        surveyed, detected = site_outcomes(histories)
        if len(surveyed) != len(table):
            which = f"y[{name!r}]" if several else "y"
            raise ValueError(
                f"X has {len(table)} rows but {which} has {len(surveyed)}. Each needs one row for "
                "each site."
            )
        check_same_sites(X=X, y=histories)
        pooled[surveyed, 0] = np.fmax(pooled[surveyed, 0], detected[surveyed])
    codes = read_groups(groups, len(table), X=X, y=first)
    folds = fold_counts(splitter, table.data, pooled if several or joint else y, codes)
    truths = _read_truth(truth, list(tables), len(table), X, several)
    together = as_one_table(tables) if isinstance(y, Mapping) and pooled_fit else y
    return {
        name: Dataset(
            table.data, histories, truths[k], codes, *folds, together if pooled_fit else None, k
        )
        for k, (name, histories) in enumerate(tables.items())
    }


def _read_truth(
    truth: Any, names: list[Any], n_sites: int, X: TableLike, several: bool
) -> list[FloatArray | None]:
    """Return the true ψ of each species, from an array, a frame or a simulator's truth."""
    if truth is None:
        return [None] * len(names)
    if isinstance(truth, Mapping) and "psi" in truth:
        labels = getattr(truth.get("species_params"), "index", None)
        truth = truth["psi"] if labels is None else pd.DataFrame(truth["psi"], columns=labels)
    else:
        truth = pd.DataFrame(truth) if isinstance(truth, Mapping) else truth
        check_same_sites(X=X, truth=truth)
    # Species without names of their own pair by position.
    if several and isinstance(truth, pd.DataFrame) and names != list(range(len(names))):
        if absent := [name for name in names if name not in truth.columns]:
            raise ValueError(f"truth has no column for the species {absent[0]!r}.")
        truth = truth[names]
    values = np.asarray(truth, dtype=float)
    shape = (n_sites, len(names)) if several else (n_sites,)
    if values.shape != shape:
        raise ValueError(f"truth must hold ψ with shape {shape}, not {values.shape}.")
    if not ((values >= 0) & (values <= 1)).all():
        raise ValueError("truth must hold a probability of occupancy, from 0 to 1, at every site.")
    return list(values.reshape(n_sites, -1).T)
