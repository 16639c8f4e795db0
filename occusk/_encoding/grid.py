"""Make prediction tables with some covariates at chosen values and the rest at typical ones.

A typical value is the median, or a factor's commonest level. A stem is the name of a covariate that
has several columns, as `date` is of date1, date2, … Built-in factors, such as `visit` and `season`,
need no column in X.
"""

from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import check_keys, listing
from occusk._encoding.layout import Layout
from occusk._encoding.seasons import SEASON, TIME, UNIT
from occusk._encoding.stems import OCCASION, stem_columns
from occusk._encoding.table import Column, Table, is_factor, is_missing, stack
from occusk._typing import BoolArray, TableLike


def held_at(
    built_in: dict[str, Column], at: dict[str, Any], varying: str, among: Any = True
) -> BoolArray:
    """Mark the visits or seasons where each built-in factor but `varying` has its chosen value.

    The chosen value is that in `at`, or else the factor's first. `time` follows `season`, unless it
    is chosen itself. `among` may mark the visits of one source.
    """
    check_keys("The choice of values", at, built_in)
    shown = np.ones(max(map(len, built_in.values()), default=1), dtype=bool) & among
    first = int(shown.argmax())
    for name, column in built_in.items():
        follows = name == TIME or (name == SEASON and TIME in (varying, *at))
        if name != varying and (name in at or not follows):
            shown &= np.asarray(column) == at.get(name, column[first])
    if not shown.any():
        asked = " and ".join(f"{name} {at[name]!r} of {len(set(built_in[name]))}" for name in at)
        choices = "; ".join(f"{n} is one of {listing(dict.fromkeys(built_in[n]))}" for n in at)
        raise ValueError(f"The call asks for {asked}, but {choices}.")
    return np.asarray(shown)


class Grid:
    """Makes tables like X in which some covariates are set and the others are typical.

    `unchanged` says that X reaches the estimator as it is, with no pipeline step before it.
    """

    def __init__(self, X: TableLike, layouts: list[Layout], *, unchanged: bool) -> None:
        self.X, self.unchanged = X, unchanged
        self.n_seasons = layouts[0].structure.n_seasons
        #: The columns of the season covariates that `follow_seasons` keeps apart.
        self.by_season: dict[str, list[str]] = {}
        self.table = layouts[0].table(X, "the model") if unchanged else Table.of(X)
        self.groups = {
            stem: columns
            for layout in layouts
            for stem, columns in layout.visit_columns.items()
            if set(columns) <= set(self.table.names)
        }

    def follow_seasons(self, layouts: list[Layout]) -> None:
        """Give each season its own typical values. The layouts may be of a forecast."""
        for layout in layouts:
            for stem, columns in layout.visit_columns.items():
                known = self.groups.get(stem, ())
                if 0 < len(known) <= self.n_seasons:
                    self.by_season[stem] = max(columns, self.by_season.get(stem, []), key=len)

    def is_built_in(self, name: str) -> bool:
        known = OCCASION, SEASON, UNIT, "state", *[TIME] * (self.n_seasons > 1)
        return name in known and name not in (*self.table.names, *self.groups)

    def columns(self, name: str) -> list[str]:
        names = self.table.names
        found = self.groups.get(name) or ([name] if name in names else stem_columns(name, names))
        if not found:
            raise ValueError(f"X has no covariate {name!r}. Its columns are {listing(names, 20)}.")
        return found

    def observed(self, name: str) -> Column:
        """Return the values of a covariate that are not missing, pooled over its columns."""
        column = stack(self.table, name, self.columns(name))
        if is_missing(column).all():
            raise ValueError(f"{name!r} has no value in X.")
        return column[~is_missing(column)]

    def rows(self, fixed: dict[str, Any], n_rows: int) -> TableLike:
        """Return a table with the covariates in `fixed` set, and the others at typical values."""
        values: dict[str, Any] = {}
        for name in (*self.table.names, *self.groups):
            try:
                typical = _typical(self.observed(name))
            except ValueError:  # A column that no model could use, such as one of dates.
                typical = np.nan
            values |= dict.fromkeys(self.columns(name), typical)
        for stem, columns in self.by_season.items():
            pooled = _typical(self.observed(stem))
            for name in columns:
                has_own = name in self.table.names and not is_missing(self.table.column(name)).all()
                values[name] = _typical(self.observed(name)) if has_own else pooled
        for name, value in fixed.items():
            values |= dict.fromkeys([*self.columns(name), *self.by_season.get(name, ())], value)
        frame = pd.DataFrame(values, index=pd.RangeIndex(n_rows))
        return frame if Table.of(self.X).named else frame.to_numpy()


def _typical(column: Column) -> Any:
    if is_factor(column):
        return column.categories[np.bincount(column.codes).argmax()]
    # Use a median that occurs in the data, since a number may be the code of a level.
    return np.quantile(column, 0.5, method="lower")
