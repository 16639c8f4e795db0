"""Divide the visits (the columns of y) into seasons, or into sampling units within a site."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import groupby
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from occusk._arguments import listing
from occusk._encoding.labels import across_century, numbers_in
from occusk._numerics.latent.density import SOURCE
from occusk._typing import FloatArray, IntArray

#: The names of the two kinds of division, as used in formulas and in the levels of y's columns.
SEASON, UNIT = "season", "unit"
#: Two more variables that are built into every family with seasons.
SITE, TIME = "site", "time"
#: A name such as y2_3: a prefix, a season and a visit.
TWO_NUMBERS = re.compile(r"(.*?)[_.]?(\d+)[_.](\d+)")


class Seasons(NamedTuple):
    """The labels and sizes of consecutive runs of visits. `kind` is "season" or "unit"."""

    labels: tuple[Any, ...]
    #: The number of visits in each season.
    sizes: tuple[int, ...]
    kind: str = SEASON

    @property
    def names(self) -> pd.Index:
        return pd.Index(self.labels, name=self.kind)

    @property
    def of_visit(self) -> IntArray:
        """The season of each column of y, from 0."""
        return np.arange(len(self.sizes)).repeat(self.sizes)

    @property
    def times(self) -> FloatArray:
        """Each season's time since the first, by the numbers in the labels or else as 0, 1, …"""
        values = list(self.labels)
        if all(isinstance(label, Integral) for label in values):
            values = across_century(values)
        elif not all(isinstance(label, Real) for label in values):
            values = [numbers[0] for numbers in numbers_in(values) or ()]  # As in "2019/20".
            if not values or (np.diff(values) <= 0).any():
                values = [*range(len(self.labels))]
        return np.array([value - values[0] for value in values], dtype=float)

    @property
    def hides_a_gap(self) -> bool:
        """Whether the labels skip a year that `times` cannot count, as with two seasons a year."""
        found = [re.search(r"(?<!\d)(19|20)\d\d(?!\d)", str(label)) for label in self.labels]
        years = np.diff([int(match[0]) for match in found if match])
        return bool(
            all(found) and np.ptp(np.diff(self.times)) == 0 and 0 in years and years.max() > 1
        )

    def split(self, cells: Any, fill: Any) -> Any:
        """Turn (n_sites, n_visits) into a row for each (site, season), as long as the longest."""
        if len(self.sizes) == 1:
            return cells
        season = self.of_visit
        padded = np.full((len(cells), len(self.sizes), max(self.sizes)), fill, dtype=cells.dtype)
        padded[:, season, np.arange(len(season)) - season.searchsorted(season)] = cells
        return padded.reshape(-1, max(self.sizes))

    def total(self, cells: Any) -> Any:
        """Sum (..., n_visits) to (..., n_seasons)."""
        return np.add.reduceat(cells, np.cumsum([0, *self.sizes[:-1]]), axis=-1, dtype=np.intp)


def has_seasons(y: Any) -> bool:
    """Say whether y is a frame with two levels of columns, the first named as seasons or units."""
    names: Any = y.columns.names if isinstance(y, pd.DataFrame) else ()
    return len(names) == 2 and str(names[0]).lower() in (SEASON, UNIT, "year", "period")


def has_sources(y: Any) -> bool:
    """Say whether y is a frame whose columns have a level of sources."""
    return isinstance(y, pd.DataFrame) and y.columns.nlevels > 1 and SOURCE in y.columns.names


def seasons_in_names(columns: Sequence[Any], what: str) -> Seasons | None:
    """Return the seasons that (season, visit) pairs, or names such as y2_3, show."""
    if not all(isinstance(name, tuple) for name in columns):
        matches = [TWO_NUMBERS.fullmatch(str(name)) for name in columns]
        if not all(matches) or len({match[1] for match in matches if match}) != 1:
            return None
        columns = [(int(match[2]), int(match[3])) for match in matches if match]
    runs = [(label, len(list(run))) for label, run in groupby(pair[0] for pair in columns)]
    labels = [label for label, _ in runs]
    numeric = all(isinstance(label, Integral) for label in labels)
    years = across_century(labels) if numeric else []
    if max(Counter(labels).values()) > 1 or years != sorted(years):
        raise ValueError(
            f"The columns of {what} must run season after season, earliest first, but their "
            f"seasons run {listing(labels)}. Sort them."
        )
    return Seasons(tuple(labels), tuple(size for _, size in runs))


def read_seasons(
    given: Any, y: Any, n_visits: int, kind: str = SEASON, *, as_named: bool = False
) -> Seasons:
    """Return the seasons of y, from `given` (their number or sizes) or else from its labels.

    With `given`, names such as y2019_1 label the seasons only if `as_named`.
    """
    shown = None
    if has_seasons(y) or (isinstance(y, pd.DataFrame) and y.columns.nlevels == 1):
        shown = seasons_in_names(list(y.columns), "y")
    if given is None:
        if shown is None:
            raise ValueError(
                f"Say how the visits divide into {kind}s: give the family {kind}s=, a number or "
                f"the visits in each, or give y columns with the levels ({kind!r}, 'visit')."
            )
        sizes = list(shown.sizes)
    else:
        sizes = season_sizes(given, n_visits, kind)
    if len(sizes) < 2 and kind == SEASON:
        raise ValueError(
            "There is only one season, and so no change to estimate. Leave out family=."
        )
    if shown is not None and list(shown.sizes) != sizes:
        raise ValueError(
            f"{kind}s={given!r} makes {kind}s of {sizes} visits, but the names of y's columns show "
            f"{list(shown.sizes)}. Correct one or the other."
        )
    named = shown is not None and (as_named or given is None or has_seasons(y))
    labels = shown.labels if shown and named else tuple(range(1, len(sizes) + 1))
    return Seasons(labels, tuple(sizes), kind)


def season_sizes(given: Any, n_visits: int, kind: str = SEASON) -> list[int]:
    """Return the number of visits in each season, from a number of seasons or a list of sizes."""
    counts = list(given) if np.ndim(given) == 1 else [given]
    if not all(isinstance(n, Integral) and not isinstance(n, bool) and int(n) > 0 for n in counts):
        raise ValueError(
            f"{kind}s must be a number of {kind}s, or a list of the visits in each, not {given!r}."
        )
    sizes = (
        list(map(int, counts))
        if np.ndim(given)
        else [n_visits // int(given)] * min(given, n_visits)
    )
    if sum(sizes) != n_visits:
        raise ValueError(
            f"The {n_visits} visits of y do not divide into {kind}s={given!r}. List the visits in "
            f"each {kind}, as in {kind}s=[3, 5, 5], or add columns of NaN for visits not made."
        )
    return sizes


def check_seasons(seasons: Seasons, y: Any, n_visits: int) -> None:
    """Refuse new histories whose seasons differ from the fit's. A single season may be any size."""
    shown = seasons_in_names(list(y.columns), "y") if has_seasons(y) else None
    sizes, kind = seasons.sizes, seasons.kind
    if len(sizes) == 1:
        agrees = shown is None or len(shown.sizes) == 1
    else:
        agrees = n_visits == sum(sizes) if shown is None else shown.sizes == sizes
    if not agrees:
        has = f"{n_visits} visits" if shown is None else f"{kind}s of {list(shown.sizes)} visits"
        raise ValueError(
            f"y has {has}, but the model was fitted to {kind}s of {list(sizes)}. Give it the "
            "same columns, with NaN for a visit not made."
        )


def one_season(y: Any, n_visits: int) -> Seasons:
    """Return a single season of all the visits, and refuse a y that is labelled with several."""
    if has_seasons(y) and len(found := y.columns.unique(0)) > 1:
        raise ValueError(
            f"y holds several {y.columns.names[0]}s ({listing(found)}), and this model is of one. "
            f"Choose one, as y[{found.tolist()[0]!r}], or give family= a model of several from "
            "occusk.families."
        )
    return Seasons((1,), (n_visits,))
