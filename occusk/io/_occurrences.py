"""Turn opportunistic records into visits, from which misses can be inferred."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import whole_number
from occusk._encoding.seasons import SEASON
from occusk._runtime import as_generator
from occusk._typing import BoolArray, FloatArray, IntArray, Seed
from occusk.io import _names
from occusk.io._confidence import warn_of_confidence
from occusk.io._limits import check_cells
from occusk.io._occurrence_files import (
    grid_places,
    named_places,
    record_days,
    record_presence,
    records_table,
)
from occusk.io._survey import Reading, Survey
from occusk.io._table import is_missing
from occusk.io._taxa import under_their_species
from occusk.io._values import check_spelling

#: By default y has at most this many cells for each visit made, unless it is small anyway.
_CELLS_PER_VISIT, _SMALL_TABLE = 30, 2_000_000
#: The default never thins a season of a site below this number of visits.
_FEWEST_KEPT = 5


def _usable_records(
    places: IntArray, days: FloatArray, unnamed: BoolArray, reading: Reading
) -> Any:
    """Mark the records that have a place, a day and a species, and warn of the others."""
    gaps = {"a place": places == -1, "a single day": np.isnan(days), "a species": unnamed}
    lacking = np.any(list(gaps.values()), axis=0)
    if not (usable := ~lacking & (places >= 0)).any():
        raise ValueError("No record has a place, a single day and a species.")
    if lacking.any():
        causes = ", ".join(
            f"{each.sum():,} lack {what}" for what, each in gaps.items() if each.any()
        )
        reading.doubt(f"Left out {lacking.sum():,} of {len(days):,} records: {causes}.")
    return usable


def _seasons_of(days: IntArray, first_month: int, reading: Reading) -> tuple[IntArray, IntArray]:
    """Return the year in which each day's season begins, and the day's number within it."""
    dates = days.astype("datetime64[D]")
    years = (dates.astype("datetime64[M]").astype(np.intp) - (first_month - 1)) // 12
    starts = (12 * years + first_month - 1).astype("datetime64[M]").astype("datetime64[D]")
    is_new_year = dates == dates.astype("datetime64[Y]")
    if is_new_year.sum() > 5 + 0.03 * len(days):
        reading.doubt(
            f"{is_new_year.mean():.0%} of the visits are on 1 January, which often stands for an "
            "unknown day. A year's records then look like one long list. If so, drop them."
        )
    return years + 1970, (dates - starts).astype(np.intp) + 1


def _automatic_limit(most: IntArray, n_sites: int, n_visits: int) -> int:
    """Return the most visits to keep in a season, given the most that any site has in each."""
    room = max(_SMALL_TABLE, _CELLS_PER_VISIT * n_visits) / n_sites
    limits = np.arange(1, most.max() + 1)
    fitting = limits[np.minimum(most, limits[:, None]).sum(axis=1) <= room]
    return int(fitting.max(initial=_FEWEST_KEPT))


def _thinned(visits: pd.DataFrame, limit: int | None, seed: Seed, reading: Reading) -> pd.DataFrame:
    """Keep a random `limit` of the visits in each season of a site, and number those kept."""
    keys, shuffled = ["site", "year"], visits.iloc[as_generator(seed).permutation(len(visits))]
    ranks = shuffled.groupby(keys).cumcount().sort_index()
    most = ranks.groupby(visits["year"]).max().to_numpy() + 1
    chosen = limit or _automatic_limit(most, visits["site"].nunique(), len(visits))
    if lost := int((ranks >= chosen).sum()):
        (reading.note if limit else reading.doubt)(
            f"Left out {lost:,} of {len(visits):,} visits at random, to keep at most {chosen} in a "
            "season of a site."
            + " This saves memory. Set the number with max_visits=."
            * (not limit)
        )
    kept = visits[ranks < chosen]
    return kept.assign(number=kept.groupby(keys).cumcount())


def _as_survey(
    visits: pd.DataFrame, found: dict[Any, BoolArray], sites: pd.DataFrame, notes: list[str]
) -> Survey:
    """Lay the visits out with a row for each site. A single species has the key None."""
    years = np.arange(visits["year"].min(), visits["year"].max() + 1)
    sizes = visits.groupby("year")["number"].max().reindex(years, fill_value=0).to_numpy() + 1
    used, rows = np.unique(visits["site"], return_inverse=True)
    columns = (np.cumsum(sizes) - sizes)[visits["year"] - years[0]] + visits["number"].to_numpy()
    remedy = "Choose fewer species, a smaller max_visits= or a coarser grid=."
    check_cells(len(used), sizes.sum() * len(found), "Sites × visits × species", remedy)
    pairs = [(int(year), k + 1) for year, n in zip(years, sizes, strict=True) for k in range(n)]

    def spread(values: Any, names: Any) -> pd.DataFrame:
        cells = np.full((len(used), len(pairs)), np.nan)
        cells[rows, columns] = values
        return pd.DataFrame(cells, sites.index[used], names, copy=False)

    stems = {stem: [f"{stem}{year}_{k}" for year, k in pairs] for stem in ("list_length", "day")}
    X = pd.concat([sites.iloc[used], *(spread(visits[s], n) for s, n in stems.items())], axis=1)
    labels = pd.MultiIndex.from_tuples(pairs, names=[SEASON, "visit"])
    tables = {name: spread(each[visits.index], labels) for name, each in found.items()}
    y = tables[None] if None in tables else pd.concat(tables, axis=1, names=["species"])
    return Survey(X, y, stems, notes)


def from_occurrences(
    records: Any,
    *,
    species: str | Sequence[str] | None = None,
    site: str | None = None,
    grid: float | None = None,
    coordinates: Sequence[str] | None = None,
    date: str | None = None,
    species_column: str | None = None,
    first_month: int = 1,
    max_visits: int | None = None,
    random_state: Seed = 0,
    **spelling: Any,
) -> Survey:
    """Make a survey of several seasons from opportunistic records (van Strien et al. 2013).

    A visit is a site and a day with a record of any species. A species that is not on that day's
    list was missed, or is absent. So the records must be of all the species of a group that people
    record together, such as dragonflies, and not only of the species of interest.

    Parameters
    ----------
    records : path or frame
        A row for each record, with its species, place and date. A GBIF download is read as it
        comes: the zip file, or the table in it.
    species : str, list or "all"
        Those to give histories for. Every species counts towards the visits and their lists.
    site : str or None
        The column that names the sites, unless there is a `grid`.
    grid : float or None
        The side of square cells, which become the sites. It is in metres for longitude and
        latitude, and otherwise in the units of the coordinates.
    coordinates : pair of str or None
        The columns of east and north for a `grid`, if they do not have the usual names.
    date, species_column : str or None
        Those columns, if they do not have the usual names.
    first_month : int
        The month in which a season begins. The season is named after that year.
    max_visits : int or None
        The most visits to keep in a season of a site, chosen at random. None keeps them all, unless
        the table would have over 30 cells for each visit. It then thins, with a warning.
    random_state : int, generator or None
    **spelling
        `separator`, `decimal`, `encoding`, `dayfirst` and `na_values`, as in `read_survey`.

    Returns
    -------
    Survey
        `y` has the levels `("season", "visit")`. The visit covariates are `list_length`, the number
        of species recorded, and `day`, from 1 on the season's first. On a grid, `X` also has each
        cell's `east` and `north`, and any `longitude` and `latitude`.

    Examples
    --------
    >>> records = pd.DataFrame({"species": ["wren", "robin", "robin"], "site": "A"})
    >>> dates = ["2020-05-01", "2020-05-01", "2021-06-12"]
    >>> X, y = from_occurrences(records.assign(date=dates), species="wren")
    >>> y.loc["A"].tolist(), X.loc["A", ["list_length2020_1", "list_length2021_1"]].tolist()
    ([1.0, 0.0], [2.0, 1.0])
    """
    reading = Reading.of(spelling)
    if unused := spelling.keys() - {"separator", "decimal", "encoding", "dayfirst", "na_values"}:
        raise ValueError(f"{min(unused)}= does not apply to opportunistic records. Leave it out.")
    if whole_number("first_month", first_month, 1) > 12:
        raise ValueError(f"first_month must be from 1 to 12, not {first_month!r}.")
    limit = None if max_visits is None else whole_number("max_visits", max_visits, 1)
    if site is not None if grid is not None else coordinates is not None:
        raise ValueError("Pass either site=, or grid= with any coordinates=.")
    table = records_table(records, [site, date, species_column, *(coordinates or ())], reading)
    warn_of_confidence(table.columns, reading)
    column = table.require(species_column, _names.SPECIES, "species_column", "the species")
    if grid is None:
        places = named_places(table, site, reading)
    else:
        places = grid_places(table, grid, coordinates, reading)
    days, (codes, cells) = record_days(table, date, reading), table.coded(column)
    usable = _usable_records(places.codes, days, is_missing(cells, reading)[codes], reading)

    codes, names = pd.factorize(under_their_species(cells, species, reading)[codes[usable]], True)
    check_spelling(names, column, reading)
    chosen, several = _names.choose_species(species, list(names))
    if len(names) == 1:
        raise ValueError(
            f"All the records are of {names[0]}, so no visit shows a miss. Get the records of its "
            "whole group, such as its family or order."
        )
    keys = np.column_stack([places.codes[usable], days[usable].astype(np.intp)])
    distinct, visit = np.unique(keys, axis=0, return_inverse=True)
    visit, n = visit.ravel(), len(distinct)
    year, day = _seasons_of(distinct[:, 1], int(first_month), reading)
    lengths = np.bincount(np.unique(visit * len(names) + codes) // len(names), minlength=n)
    visits = pd.DataFrame(
        {"site": distinct[:, 0], "year": year, "day": day, "list_length": lengths}
    )
    present = record_presence(table, reading)[usable]
    found = {
        name if several else None: np.bincount(visit, present & (names == name)[codes], n) > 0
        for name in chosen
    }
    reading.note(
        f"{usable.sum():,} records of {len(names):,} species make {n:,} visits. "
        f"{np.mean(lengths == 1):.0%} of their lists have one species."
    )
    kept = _thinned(visits, limit, random_state, reading)
    return _as_survey(kept, found, places.sites, reading.notes)
