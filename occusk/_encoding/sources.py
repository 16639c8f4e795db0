"""The visits of several sources, such as point counts and cameras, side by side in one y.

The user's y has the levels (source, visit) or (source, season, visit), in any order of sources.
Inside a fit, the visits run season after season, and within a season source after source.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import listing
from occusk._encoding.histories import Records, read_histories
from occusk._encoding.labels import VisitLabels, numbers_in
from occusk._encoding.seasons import has_sources
from occusk._numerics.latent.density import SOURCE
from occusk._typing import FloatArray, IntArray


def _source_first(y: Any, names: Sequence[str]) -> pd.DataFrame:
    """Check that y is a frame of known sources, and return it with that level first."""
    if not has_sources(y) or y.columns.nlevels > 3:
        raise ValueError(
            "With Sources, y must be a data frame whose columns have the levels ('source', "
            "'visit') or ('source', 'season', 'visit'). occusk.io.combine makes one. To use some "
            f"of the sources, keep that level, as in y[[{names[0]!r}]]."
        )
    if y.columns.has_duplicates:
        raise ValueError(f"y has the column {y.columns[y.columns.duplicated()][0]} more than once.")
    if unknown := [name for name in y.columns.unique(SOURCE) if name not in names]:
        raise ValueError(f"y has the source {unknown[0]!r}, but Sources has {listing(names)}.")
    first = y.columns.names.index(SOURCE)
    return y.reorder_levels([first, *(k for k in range(y.columns.nlevels) if k != first)], axis=1)


def in_order(seasons: Sequence[Sequence[Any]]) -> list[Any]:
    """Return all the seasons of several sources, earliest first."""
    every = list(dict.fromkeys(label for own in seasons for label in own))
    if numbers := numbers_in(every):
        if len(set(numbers)) < len(every):
            raise ValueError(
                f"The sources spell their seasons differently: {listing(map(repr, every), 20)}."
            )
        return [every[k] for k in sorted(range(len(every)), key=numbers.__getitem__)]
    if len(longest := max(seasons, key=len)) < len(every):
        raise ValueError(f"Cannot tell the order of the seasons {listing(every)}. Number them.")
    return list(longest)


@dataclass(frozen=True, eq=False)
class SourceColumns:
    """The columns of a fit's y, and what those of each source may hold."""

    records: Mapping[str, Records]
    #: Their labels in the order of the fit, and the position of each in the user's y.
    columns: pd.MultiIndex
    places: IntArray

    @classmethod
    def of(cls, y: Any, records: Mapping[str, Records]) -> "SourceColumns":
        columns = _source_first(y, names := list(records)).columns
        if absent := [name for name in names if name not in columns.unique(0)]:
            raise ValueError(
                f"y has no columns for the source {absent[0]!r}. Drop it from Sources."
            )
        keys = [pd.Index(names).get_indexer(columns.get_level_values(0))]
        if columns.nlevels == 3:
            seasons = in_order([columns[keys[0] == k].unique(1) for k in range(len(names))])
            keys.append(pd.Index(seasons).get_indexer(columns.get_level_values(1)))
        places = np.lexsort(keys)
        return cls(records, columns[places], places)

    @property
    def names(self) -> pd.Index:
        return pd.Index(list(self.records), name=SOURCE)

    @cached_property
    def of_visit(self) -> IntArray:
        """The source of each visit, as a position in `names`."""
        return np.asarray(self.names.get_indexer(self.columns.get_level_values(0)))

    @cached_property
    def as_one(self) -> pd.DataFrame:
        """An empty y that is labelled like a survey of one source with all these visits."""
        if self.columns.nlevels == 2:
            return pd.DataFrame(columns=range(len(self.columns)))
        seasons = pd.Series(self.columns.get_level_values(1))
        visits = seasons.groupby(seasons, sort=False).cumcount() + 1
        names = self.columns.names[1], "visit"
        return pd.DataFrame(columns=pd.MultiIndex.from_arrays([seasons, visits], names=names))

    def labels(self, source: int, *, stepped: bool) -> VisitLabels | None:
        """Return the labels of one source's visits, which must be in order."""
        own = pd.DataFrame(columns=self.columns[self.of_visit == source].droplevel(0))
        if labels := VisitLabels.of(own, stepped=stepped):
            labels.check_order(stepped=stepped, by_position=True)
        return labels

    def read(self, y: Any) -> FloatArray:
        """Return y in the order of the fit. A source that it lacks was not surveyed."""
        y = _source_first(y, list(self.records))
        if y.columns.nlevels != self.columns.nlevels or not y.columns.isin(self.columns).all():
            odd = next(label for label in y.columns if label not in set(self.columns))
            raise ValueError(
                f"y has the column {odd}, which the fit's y had not. Label them alike."
            )
        cells = np.full((len(y), len(self.columns)), np.nan)
        for name in y.columns.unique(0):
            own = y.loc[:, y.columns.get_level_values(0) == name]
            flat = own.set_axis([" ".join(map(str, label)) for label in own.columns], axis=1)
            cells[:, self.columns.get_indexer(own.columns)] = read_histories(
                flat, self.records[name]
            )
        return cells

    def split(self, y: Any) -> dict[str, pd.DataFrame]:
        """Return the columns of each source that has a record in y, with all their levels."""
        y = _source_first(y, list(self.records))
        found = {name: y.loc[:, y.columns.get_level_values(0) == name] for name in self.records}
        return {name: own for name, own in found.items() if own.notna().to_numpy().any()}

    def in_given_order(self, values: Any, axis: int = 1) -> Any:
        """Put an axis of visits in the order of the columns of the user's y."""
        return values.take(np.argsort(self.places), axis=axis)


def read_sources(records: Mapping[str, Records], y: Any) -> FloatArray:
    return SourceColumns.of(y, records).read(y)
