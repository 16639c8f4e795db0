"""Read the detection histories of several species, and the groups (guilds) of the species."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from occusk._arguments import listing
from occusk._encoding.histories import (
    DETECTIONS,
    Records,
    check_same_sites,
    read_histories,
    site_index,
)
from occusk._encoding.labels import align, numbers_in
from occusk._encoding.seasons import has_seasons, has_sources, seasons_in_names
from occusk._runtime import warn
from occusk._typing import FloatArray, IntArray, TableLike
from occusk.exceptions import DataWarning

_FORMS = (
    "y must be an array of shape (n_sites, n_visits, n_species), a frame with (species, visit) "
    "columns, or a dict from each species to its histories"
)


class SpeciesHistories(NamedTuple):
    """The y of a community."""

    #: (n_sites, n_visits, n_species) of records, with NaN where one was not looked for.
    values: FloatArray
    #: The species' names, or 0, 1, 2, … if y was an array, in which case `named` is false.
    names: pd.Index
    named: bool
    sites: pd.Index | None
    visits: pd.Index | None = None

    @property
    def pooled(self) -> Any:
        """The largest record of any species on each visit. It shows which visits were made."""
        pooled = np.fmax.reduce(self.values, axis=2)
        return pooled if self.sites is None else pd.DataFrame(pooled, self.sites, self.visits)

    def ordered_as(self, names: pd.Index, named: bool) -> "SpeciesHistories":
        """Match the species of a fit: by name if both have names, and otherwise by position."""
        if not (named and self.named):
            if len(names) != len(self.names):
                raise ValueError(
                    f"y has {len(self.names)} species, but the model was fitted to {len(names)}."
                )
            return self
        if len(new := self.names.difference(names, sort=False)):
            raise ValueError(f"The model was not fitted to {listing(new)}. Drop them from y.")
        if len(absent := names.difference(self.names, sort=False)):
            raise ValueError(
                f"y lacks {listing(absent)}. Add them: 0 where they were not detected, or NaN "
                "where they were not looked for."
            )
        return self._replace(values=self.values[..., self.names.get_indexer(names)], names=names)


def _split_frame(y: pd.DataFrame) -> dict[Any, pd.DataFrame]:
    """Split a frame with (species, visit) or (species, season, visit) columns by species."""
    if "species" in (names := list(y.columns.names))[1:]:
        first = names.index("species")
        y = y.reorder_levels([first, *(k for k in range(len(names)) if k != first)], axis=1)
    if y.columns.names[0] == "source":
        raise ValueError("y holds sources, but no species. Give its columns a level 'species'.")
    if y.columns.has_duplicates:
        raise ValueError(f"y has the column {y.columns[y.columns.duplicated()][0]} more than once.")
    tables = {name: y.xs(name, axis=1, level=0) for name in y.columns.unique(0)}
    visits = max((table.columns for table in tables.values()), key=len)
    for name, table in tables.items():
        if len(odd := table.columns.difference(visits, sort=False)):
            raise ValueError(
                f"The species of y must share their visits, but {name!r} has {listing(odd)} where "
                f"another has {listing(visits)}. Give them the same labels."
            )
    return {name: table.reindex(columns=visits) for name, table in tables.items()}


def _with_same_visits(tables: dict[Any, Any]) -> dict[Any, Any]:
    """Put each species' visits in the order of the first, where their labels show that order."""
    frames = {name: table for name, table in tables.items() if isinstance(table, pd.DataFrame)}
    keys = {
        name: numbers_in(table.columns) or list(table.columns) for name, table in frames.items()
    }
    first = next(iter(keys.values()), [])
    for name, own in keys.items():
        if own != first and set(own) == set(first) and len(set(own)) == len(own) == len(first):
            tables[name] = frames[name].iloc[:, [*map(own.index, first)]]
        numbers = [
            [k[0] for k in each if isinstance(k, tuple) and len(k) == 1] for each in (own, first)
        ]
        if all(numbers) and min(align(*numbers) or [0]) < 0 <= max(align(*numbers) or [0]):
            raise ValueError(
                f"The species of y must share their visits, but {name!r} has {listing(numbers[0])} "
                f"where another has {listing(numbers[1])}. Give them the same columns, with NaN."
            )
    return tables


def _split(y: Any, X: TableLike) -> tuple[dict[Any, Any], bool]:
    """Return each species' histories, unchecked, and whether the names are the user's."""
    if isinstance(y, Mapping):
        return _with_same_visits(dict(y)), True
    if isinstance(y, pd.DataFrame) and y.columns.nlevels > 1 and y.shape[1] and not has_seasons(y):
        return _split_frame(y), True
    if y is None:
        raise ValueError("An occupancy model requires y to be passed, but the target y is None.")
    try:
        cells = np.asanyarray(y)
    except ValueError as error:
        raise ValueError(f"{_FORMS}. Pad short histories with NaN.") from error
    if cells.ndim != 3:
        raise ValueError(
            f"{_FORMS}, not shape {cells.shape}. For one species use BayesianOccupancy or "
            "OccupancyMLE, with a family of one species."
        )
    n_rows = getattr(X, "shape", (len(cells),))[0]
    if n_rows != len(cells) and n_rows == cells.shape[1]:
        raise ValueError(
            f"X has {n_rows} rows but y has shape {cells.shape}. Sites come first and species "
            "last: for (species, sites, visits), pass y.transpose(1, 2, 0)."
        )
    return dict(enumerate(np.moveaxis(cells, 2, 0))), False


def _without_counts(table: Any) -> tuple[Any, int]:
    """Replace counts above 1 by 1, and say how many there were, so that the caller warns once."""
    cells = np.asarray(table) if isinstance(table, pd.DataFrame) else table
    if not isinstance(cells, np.ndarray) or cells.dtype.kind not in "iuf":
        return table, 0
    counts = np.ma.filled((cells > 1) & (cells == np.floor(cells)) & np.isfinite(cells), False)
    if not counts.any():
        return table, 0
    table = table.copy()
    table[counts] = 1
    return table, int(counts.sum())


def _check_same_labels(tables: dict[Any, Any]) -> None:
    """Refuse species whose columns are labelled with different seasons."""
    shown = {
        name: seasons_in_names(list(table.columns), f"y[{name!r}]")
        for name, table in tables.items()
        if has_seasons(table) or (isinstance(table, pd.DataFrame) and table.columns.nlevels == 1)
    }
    if len({tuple(table.columns) for table in tables.values() if has_sources(table)}) > 1:
        raise ValueError("The species of y must share their sources and visits. Pad with NaN.")
    labels = {seasons: name for name, seasons in shown.items() if seasons}
    if len(labels) > 1:
        (one, first), (other, second), *_ = labels.items()
        raise ValueError(
            f"The species of y must share their seasons, but {first!r} has {listing(one.labels)} "
            f"and {second!r} has {listing(other.labels)}. Give them the same columns, with NaN."
        )


def species_names(y: Any, X: TableLike = None) -> tuple[pd.Index, bool]:
    """Return the names of the species in y, and whether the user gave them."""
    tables, named = _split(y, X)
    return pd.Index(list(tables), name="species", tupleize_cols=False), named


def species_labels(y: Any) -> Any:
    """Return one species' histories, which show the labels of the visits."""
    tables = list(_split(y, None)[0].values())
    return next((each for each in tables if isinstance(each, pd.DataFrame)), tables[0])


def read_species(y: Any, X: TableLike = None, records: Records = DETECTIONS) -> SpeciesHistories:
    """Check a community's y. `X` only serves to explain axes in the wrong order."""
    tables, named = _split(y, X)
    if not tables:
        raise ValueError(f"{_FORMS}, but it holds no species.")
    values: list[FloatArray] = []
    counted = {}
    for name, table in tables.items():
        table, counted[name] = _without_counts(table) if records == DETECTIONS else (table, 0)
        try:
            values.append(read_histories(table, records))
        except ValueError as error:
            raise ValueError(f"For species {name!r}: {error}") from None
        if values[-1].shape != values[0].shape:
            raise ValueError(
                f"The species of y must share their sites and visits, but {name!r} has shape "
                f"{values[-1].shape} and the first {values[0].shape}. Pad with NaN."
            )
    labelled = {f"y[{name!r}]": t for name, t in tables.items() if site_index(t) is not None}
    first = dict(list(labelled.items())[:1])
    for label, table in labelled.items():
        check_same_sites(**first | {label: table})
    if total := sum(counted.values()):
        warn(
            f"y holds {total} counts above 1, for {listing(n for n in counted if counted[n])}. "
            "Each is taken as one detection. Use 1 for a detection, 0 for none, and NaN for a "
            "visit not made.",
            DataWarning,
        )
    _check_same_labels(tables)
    names = pd.Index(list(tables), name="species", tupleize_cols=False)
    sites = next(map(site_index, first.values()), None)
    visits = next((t.columns for t in tables.values() if isinstance(t, pd.DataFrame)), None)
    visits = visits if records.reader is None else None
    return SpeciesHistories(np.stack(values, axis=2), names, named, sites, visits)


def read_guilds(groups: Any, species: pd.Index) -> tuple[IntArray | None, pd.Index]:
    """Return the position of each species' group, and the groups."""
    if groups is None:
        return None, pd.Index([], name="group")
    if isinstance(groups, pd.Series) and not pd.api.types.is_numeric_dtype(species):
        groups = list(groups) if groups.index.equals(pd.RangeIndex(len(groups))) else groups
    if isinstance(groups, Mapping | pd.Series):
        given = dict(groups.items())
        if any(isinstance(value, list | set) for value in given.values()):
            raise ValueError("groups must map each species to its group, not groups to species.")
        labels = [given.get(name) for name in species]
    elif np.ndim(groups) == 1 and len(groups) == len(species):
        labels = list(groups)
    else:
        raise ValueError(
            f"groups must give a label for each of the {len(species)} species, in order, or be a "
            f"dict from species to label. Got {groups!r}."
        )
    codes, names = pd.factorize(pd.Series(labels, dtype=object))
    if (codes < 0).any():
        raise ValueError(f"groups gives no group for the species {listing(species[codes < 0])}.")
    if len(names) < 2:
        raise ValueError(f"groups puts every species in {names[0]!r}. For one group, pass None.")
    return codes, pd.Index(list(names), name="group")
