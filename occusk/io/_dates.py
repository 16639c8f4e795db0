"""Parse dates and times in their common written forms.

A `clock` is a time as written, in seconds since 1970, with no adjustment for its time zone.
"""

import datetime
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from occusk._typing import BoolArray, FloatArray
from occusk.io._files import Cells, as_text
from occusk.io._survey import Reading

DAY = 86_400
_EPOCH = datetime.date(1970, 1, 1).toordinal()
#: A year of two digits is in this century unless that would put it in the future.
_LATEST_YEAR = datetime.date.today().year % 100 + 1
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?"
)
_TIME = re.compile(_CLOCK, re.I)
_DATE = re.compile(
    r"(\d{4}|\d\d?|[a-z]{3,9})(?:st|nd|rd|th)?[-/.: ]{1,2}(\d\d?|[a-z]{3,9})(?:st|nd|rd|th)?"
    rf"[-/.:, ]{{1,2}}(\d{{4}}|\d\d?)(?:(?:t|,? +){_CLOCK})?",
    re.I,
)
_ISO = re.compile(r"[12]\d{3}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(Z|[+-]\d\d:\d\d)?", re.ASCII)
_SHAPE = bytes.maketrans(b"123456789", b"0" * 9)


@dataclass
class Timestamps:
    """Seconds from 1970 on the clock as written, NaN where a cell is no date."""

    clock: FloatArray
    #: Seconds ahead of UTC, NaN where the cell does not say.
    offset: FloatArray
    has_time: BoolArray


def _clock_seconds(found: re.Match[str]) -> float:
    hour, minute, second = int(found["hour"]), int(found["minute"]), float(found["second"] or 0)
    if found["half"] and hour <= 12:
        hour = hour % 12 + 12 * (found["half"].lower() == "pm")
    seconds = 3600 * hour + 60 * minute + second
    return seconds if seconds <= DAY and minute < 60 and second < 61 else np.nan


def _offset_seconds(zone: str | None) -> float:
    if zone is None or zone.isalpha():
        return np.nan if zone is None else 0
    digits = zone[1:].replace(":", "")
    return (-60 if zone[0] == "-" else 60) * (60 * int(digits[:2]) + int(digits[2:] or 0))


def _has_ambiguous_order(found: re.Match[str]) -> bool:
    """Say whether a date starts with two short numbers, either of which could be the day."""
    return found[1].isdigit() and found[2].isdigit() and len(found[1]) <= 2 <= len(found[3])


def _day_number(found: re.Match[str], dayfirst: bool | None) -> float:
    """Return the days since 1970 of a matched date, or NaN if it is not a valid date."""
    first, second, third = found.group(1, 2, 3)
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, third
    elif first.isalpha() or (second.isdigit() and not dayfirst):
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    if len(year) < 2 or (len(year) == 2 and ":" in found.string[: found.start(3)]):
        return np.nan  # a code such as 1.2.3, or a time such as 06:12:30
    century = 0 if len(year) == 4 else 2000 if int(year) <= _LATEST_YEAR else 1900
    try:
        date = datetime.date(century + int(year), MONTHS.get(month.lower()) or int(month), int(day))
    except ValueError:
        return np.nan
    return date.toordinal() - _EPOCH


def looks_like_dates(cells: Cells) -> bool:
    """Say whether most of the first cells, none of them missing, are dates in either order."""
    sample = [_DATE.fullmatch(cell) for cell in cells[:50]]
    n_dates = sum(
        not np.isnan([_day_number(found, True), _day_number(found, False)]).all()
        for found in sample
        if found
    )
    return n_dates > len(sample) / 2


def _year_may_come_first(dates: Sequence[re.Match[str]]) -> bool:
    """Say whether dates such as 24-05-13 vary more at the end, as days do and years do not."""
    possible = all(len(d[1]) == 2 and int(d[2]) <= 12 and 0 < int(d[3]) <= 31 for d in dates)
    return possible and len({d[3] for d in dates}) > len({d[1] for d in dates})


def day_comes_first(columns: Iterable[Cells], source: str, reading: Reading) -> bool:
    """Settle the order of day and month from all the dates of a table."""
    if reading.dayfirst is not None:
        return reading.dayfirst
    shown: dict[bool | None, str] = {}
    matches = (_DATE.fullmatch(cell) for column in columns for cell in pd.unique(column))
    dates = [found for found in matches if found and _has_ambiguous_order(found)]
    if _year_may_come_first(dates):
        raise ValueError(
            f"The dates of {source}, such as {dates[0].string!r}, could have the year first. Write "
            "it with four digits; or, if it comes last, pass dayfirst=True or dayfirst=False."
        )
    for found in dates:
        first, second = int(found[1]), int(found[2])
        if first != second and min(first, second) <= 12:
            shown.setdefault(None if max(first, second) <= 12 else first > 12, found.string)
    if True in shown and False in shown:
        raise ValueError(
            f"The dates of {source} have the day first in {shown[True]!r} but the month first in "
            f"{shown[False]!r}. Write them all one way, best as year-month-day."
        )
    if list(shown) == [None]:
        raise ValueError(
            f"The dates of {source}, such as {shown[None]!r}, could have the day or the month "
            "first. Pass dayfirst=True or dayfirst=False."
        )
    dayfirst = True in shown
    if shown:
        part = "day" if dayfirst else "month"
        reading.note(f"Dates in {source} have the {part} first, as {shown[dayfirst]!r} shows.")
    return dayfirst


def _parse_iso(cells: Cells) -> Timestamps | None:
    """Read at once a column that is all like 2024-05-31T22:15:00, with or without a zone."""
    size, text = len(cells[0]), "\n".join([*cells.tolist(), ""]).encode(errors="replace")
    if not _ISO.fullmatch(cells[0]) or len(text) != (size + 1) * len(cells):
        return None
    shapes = np.frombuffer(text.translate(_SHAPE), f"S{size + 1}")
    if (shapes != shapes[0]).any():
        return None
    fields = np.frombuffer(text, [("clock", "S19"), ("zone", f"S{size - 18}")])
    try:
        clock = fields["clock"].astype("datetime64[s]").astype(float)
    except ValueError:
        return None
    zones, codes = np.unique(fields["zone"], return_inverse=True) if size > 19 else ([b""], 0)
    offsets = np.array([_offset_seconds(zone.decode().strip() or None) for zone in zones], float)
    return Timestamps(clock, offsets[codes] + 0 * clock, np.ones(len(cells), dtype=bool))


def parse_dates(cells: Cells, order: Callable[[], bool]) -> Timestamps:
    """Read dates. `order()` says whether the day comes first, and is called only if it matters."""
    if len(cells) > 1000 and (regular := _parse_iso(cells)) is not None:
        return regular
    codes, distinct = pd.factorize(cells)
    parsed = np.full((len(distinct), 3), np.nan)
    for position, cell in enumerate(distinct):
        if found := _DATE.fullmatch(cell):
            day = _day_number(found, order() if _has_ambiguous_order(found) else None)
            timed = found["hour"] is not None
            seconds = _clock_seconds(found) if timed else 0
            parsed[position] = DAY * day + seconds, _offset_seconds(found["zone"]), timed
    return Timestamps(parsed[codes, 0], parsed[codes, 1], parsed[codes, 2] == 1)


def parse_hours(cells: Cells) -> FloatArray:
    """Read times of day as hours from midnight."""
    codes, distinct = pd.factorize(cells)
    found = map(_TIME.fullmatch, distinct)
    hours = [_clock_seconds(time) / 3600 if time else np.nan for time in found]
    return np.asarray(np.take(hours, codes), dtype=float)


def coded_dates(numbers: FloatArray) -> FloatArray | None:
    """Convert spreadsheet serial dates, or numbers like 20240131, to seconds; otherwise None."""
    known = numbers[~np.isnan(numbers)]
    if len(known) and ((known > 25_000) & (known < 60_000)).all():
        return np.round((numbers - 25_569) * DAY)
    if len(known) and ((known > 19_000_000) & (known < 21_000_000)).all():
        dates = pd.to_datetime(pd.Series(numbers).map(as_text), format="%Y%m%d", errors="coerce")
        if dates.count() == len(known):
            return np.asarray((dates - pd.Timestamp(0)).dt.total_seconds(), dtype=float)
    return None


def parse_argument(value: Any, argument: str) -> float:
    """Return a date given as an argument, in seconds since 1970."""
    text = as_text(value)
    if re.match(r"\d{4}-", text):
        clock = parse_dates(np.array([text], dtype=object), bool).clock[0]
        if not np.isnan(clock):
            return float(clock)
    raise ValueError(f"{argument} must be a date such as '2024-11-01', not {value!r}.")


def as_days(clock: FloatArray, name: str, reading: Reading) -> FloatArray:
    """Return dates as days of the year, or as days since `date_origin`."""
    if reading.date_origin is not None:
        origin = parse_argument(reading.date_origin, "date_origin")
        reading.note(f"The dates in {name!r} became days since {as_text(reading.date_origin)}.")
        return (clock - origin) / DAY
    known = ~np.isnan(clock)
    years = clock[known].astype(np.int64).astype("datetime64[s]").astype("datetime64[Y]")
    days = np.full(clock.shape, np.nan)
    days[known] = (clock[known] - years.astype("datetime64[s]").astype(np.int64)) / DAY + 1
    reading.note(f"The dates in {name!r} became days of the year (1 January is 1).")
    if known.any() and years.min() != years.max() and np.ptp(clock[known]) < 270 * DAY:
        start = np.datetime64(int(clock[known].min()), "s").astype("datetime64[D]")
        reading.doubt(
            f"The dates in {name!r} run across New Year, where the day of the year falls back "
            f"to 1. To count straight through, pass date_origin='{start}'."
        )
    return days
