"""Detect seasons in a file, from column names, a column of years, or clusters of dates."""

import re
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from occusk._encoding.labels import across_century
from occusk._encoding.seasons import Seasons
from occusk._typing import FloatArray, IntArray
from occusk.io import _names
from occusk.io._dates import DAY
from occusk.io._keys import combined, joined
from occusk.io._names import as_list, listed, season_number, usual
from occusk.io._survey import Reading
from occusk.io._table import FileTable, is_missing
from occusk.io._values import coded_ids

#: A gap of at least this many seconds, with no visit to any site, separates two seasons.
PAUSE = 100 * DAY
_TWO_NUMBERS = re.compile(r"(\D*?)[ _.]?(\d{1,4})(?:[ _.-]|[ _.-]?[a-z]{1,8}[ _.]?)(\d{1,4})", re.I)
_ONE_NUMBER = re.compile(r"(\D*?)[ _.]?(\d{2,6})")


class Shown(NamedTuple):
    """The seasons of the columns of y. `sign` describes the evidence for them, for messages."""

    seasons: Seasons
    sign: str


class RowSeasons(NamedTuple):
    """The season of each row, from 0."""

    codes: IntArray
    labels: list[Any]
    sign: str
    #: The columns of the table that give the season.
    columns: Sequence[str] = ()
    is_guess: bool = False


def runs(labels: Iterable[Any]) -> Seasons | None:
    """Group the visits' labels into seasons; None unless there are several, each contiguous."""
    found = [(label, len(list(run))) for label, run in groupby(labels)]
    return Seasons(*zip(*found, strict=True)) if 1 < len(found) == len(dict(found)) else None


def full_year(digits: str) -> int:
    return int(digits) + (1900 if int(digits) >= 69 else 2000)


def _in_full(numbers: Sequence[Any]) -> list[Any]:
    """Write two-digit years in full if they cross a century, so that 00 follows 99."""
    if None in numbers or (later := across_century(numbers)) == list(numbers):
        return list(numbers)
    return [1900 + year for year in later]


def seasonal_sets(names: Iterable[str]) -> dict[str, dict[str, tuple[int, int]]]:
    """Group names such as y2_3 or det991 by stem, in order, each with its season and visit."""
    sets: dict[str, dict[str, tuple[int, int]]] = {}
    packed: dict[str, dict[str, str]] = {}
    for name in names:
        if found := _TWO_NUMBERS.fullmatch(name):
            sets.setdefault(found[1], {})[name] = int(found[2]), int(found[3])
        elif found := _ONE_NUMBER.fullmatch(name):
            packed.setdefault(found[1], {})[name] = found[2]
    for stem, own in sets.items():
        years, visits = zip(*own.values(), strict=True)
        sets[stem] = dict(zip(own, zip(_in_full(years), visits, strict=True), strict=True))
    for stem, digits in packed.items():
        if stem not in sets and (pairs := _unpack(digits)):
            sets[stem] = pairs
    return {
        stem: dict(sorted(pairs.items(), key=lambda item: item[1]))
        for stem, pairs in sets.items()
        if len(set(pairs.values())) == len(pairs) and len({s for s, _ in pairs.values()}) > 1
    }


def _unpack(digits: dict[str, str]) -> dict[str, tuple[int, int]] | None:
    """Split numbers such as 991 into (season, visit), if visits then count from 1 in each."""
    for size in 2, 1:
        if min(map(len, digits.values())) <= size:
            continue
        years = all(len(text) == size + 2 for text in digits.values())
        season = full_year if years else int
        pairs = {name: (season(text[:-size]), int(text[-size:])) for name, text in digits.items()}
        ordered = groupby(sorted(pairs.values()), lambda pair: pair[0])
        visits = [[visit for _, visit in run] for _, run in ordered]
        if 1 < len(visits) < len(pairs) and all(v == [*range(1, len(v) + 1)] for v in visits):
            return pairs
    return None


def in_headings(table: FileTable, names: Sequence[str]) -> Shown | None:
    """Return the seasons that the headings of these columns show, in whatever order they stand."""
    if all(name in table.upper for name in names):
        labels = [table.upper[name] for name in names]
        numbers = _in_full([season_number(label) for label in labels])
        if found := runs(labels if None in numbers else numbers):
            return Shown(found, "the row above the header")
    pairs = next(iter(seasonal_sets(names).values()), {})
    if len(pairs) == len(names) and (found := runs(season for season, _ in pairs.values())):
        return Shown(found, f"the names {listed(names, 4)}")
    return None


def _years(clock: FloatArray) -> IntArray:
    seconds = clock.astype(np.int64).astype("datetime64[s]")
    return seconds.astype("datetime64[Y]").astype(np.intp) + 1970


def clusters(
    start: FloatArray, end: FloatArray, pause: float = PAUSE
) -> tuple[IntArray, list[int]]:
    """Cluster time intervals, splitting at gaps of at least `pause` seconds.

    Return each interval's cluster, and the clusters' labels: their first years if those are
    distinct, and otherwise 1, 2, ….
    """
    order = np.argsort(start)
    new = np.r_[True, start[order][1:] - np.maximum.accumulate(end[order])[:-1] >= pause]
    firsts = start[order][new]
    years = _years(firsts).tolist()
    labels = years if len(set(years)) == len(years) else list(range(1, len(years) + 1))
    return np.searchsorted(firsts, start, side="right") - 1, labels


def in_dates_of_visits(clock: FloatArray, name: str) -> Shown | None:
    """Find seasons in (n_sites, n_visits) dates, if each column lies within one cluster."""
    known = ~np.isnan(clock)
    if not known.any() or np.nanmax(clock) - np.nanmin(clock) < PAUSE:
        return None
    codes, labels = clusters(clock[known], clock[known])
    table = np.full(clock.shape, np.nan)
    table[known] = codes
    first, last = (pd.Series(f.reduce(table)).ffill().bfill() for f in (np.fmin, np.fmax))
    found = runs(labels[int(code)] for code in first) if first.equals(last) else None
    return Shown(found, f"the dates in {name}") if found and max(found.sizes) > 1 else None


def _spans_seasons(sites: IntArray, seasons: IntArray) -> bool:
    return bool(combined(sites, seasons).max() > sites.max())


def in_columns(
    table: FileTable, names: Sequence[str], clock: FloatArray | None, reading: Reading
) -> RowSeasons:
    """Take the seasons from named columns: in the order of their numbers, dates or first rows."""
    parts = [coded_ids(table, name, "seasons") for name in names]
    for name, part in zip(names, parts, strict=True):
        if (absent := is_missing(part.cells, reading)[part.codes]).any():
            raise ValueError(f"{name!r} is missing on {table.where(int(absent.argmax()))}.")
    codes, cells = joined(parts) if len(parts) > 1 else parts[0]
    labels: list[Any] = cells.tolist()
    keys: list[Any] = _in_full([season_number(label) for label in labels])
    if None not in keys and len(set(keys)) == len(keys):
        labels = keys if all(map(str.isdecimal, labels)) else labels
    elif clock is not None:
        keys = pd.Series(clock).groupby(codes).min().tolist()
    else:
        keys = list(range(len(labels)))
    order = np.argsort(keys, kind="stable")
    guessed = keys == list(range(len(labels))) and labels != keys
    ranks, sign = np.argsort(order)[codes], f"the column {listed(map(repr, names))}"
    return RowSeasons(ranks, [labels[k] for k in order], sign, names, guessed)


def in_rows(
    table: FileTable,
    sites: IntArray,
    times: tuple[FloatArray, FloatArray, str] | None,
    asked: Any,
    wanted: bool,
    reading: Reading,
) -> RowSeasons | None:
    """Find the season of each row. `times` is when each starts and ends, and the column's name.

    Unless seasons are `wanted`, they count only if some site is in more than one.
    """
    clock = None if times is None else times[0]
    if asked is not None and all(isinstance(name, str) for name in as_list(asked)):
        names = [table.find(name, "seasons") for name in as_list(asked)]
        return in_columns(table, names, clock, reading)
    found = []
    for name in usual(table.columns, _names.SEASON):
        codes, cells = table.coded(name)
        known = ~is_missing(cells, reading)[codes]
        if known.all() or (wanted and known.any()):
            spans = _spans_seasons(sites, codes)
            found += [name] * (len(cells) > 1 and (spans or wanted))
    if len(found) > 1 and wanted:
        parts = [table.coded(name).codes for name in found]
        if combined(*parts).max() > min(part.max() for part in parts):
            raise ValueError(
                f"The seasons of {table.source} could be in {listed(map(repr, found))}. Pass "
                f"seasons={found[0]!r}, or seasons={found} for each combination."
            )
    if found:
        return in_columns(table, found[:1], clock, reading)
    if times is None or times[1].max() - times[0].min() < PAUSE:
        return None
    start, end, name = times
    codes, labels = clusters(start, end)
    sign, by_year = f"the dates in {name!r}", len(labels) == 1
    if by_year:  # There is no pause, so only a long span shows seasons.
        if not wanted and np.ptp(start) < 330 * DAY:
            return None
        years, codes = np.unique(_years(start), return_inverse=True)
        labels, sign = years.tolist(), f"the calendar years of {name!r}"
    counts = len(labels) > 1 and (wanted or _spans_seasons(sites, codes))
    return RowSeasons(codes, labels, sign, (), by_year) if counts else None
