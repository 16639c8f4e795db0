"""The recordings that a classifier analysed, and the occasions into which they fall."""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from occusk._typing import BoolArray, FloatArray, IntArray
from occusk.io._classifier_files import AUDIO, Name, name_of, sites_in, start_times
from occusk.io._dates import DAY
from occusk.io._deployments import END, PLACE, START, on_clock, read_moments
from occusk.io._limits import check_cells
from occusk.io._load import load_table
from occusk.io._names import listed
from occusk.io._survey import Reading
from occusk.io._table import Coded, FileTable
from occusk.io._values import Covariates, check_spelling, coded_ids

FILE: tuple[str, ...]
FILE = ("file", "beginpath", "filepath", "path", "filename", "infile", "beginfile", "recording")
FILE += ("recordingid", "audiofile")
SITE = (*PLACE[:-2], "recorder", "recorderid", "aru")
TIME = ("timestamp", "datetime", "date", "time")
#: The seconds that a recording without an end may last, without a warning.
_LONGEST = 3 * 3600


@dataclass(frozen=True, eq=False)
class Recordings:
    """Each recording's site, its start and any end in seconds, and any name."""

    table: FileTable
    site: str
    sites: Coded
    start: FloatArray
    end: FloatArray | None
    #: The seconds by which each start is ahead of UTC, or NaN.
    offset: FloatArray
    names: Sequence[Name] | None
    #: The columns of `table` that those came from.
    used: list[str]

    @classmethod
    def of(cls, source: Any, site: Any, reading: Reading) -> "Recordings":
        """Read a table, a list of paths or a folder of audio files."""
        if isinstance(source, str | os.PathLike) and (root := Path(source).expanduser()).is_dir():
            found = (p for p in sorted(root.rglob("*")) if p.suffix.lower() in AUDIO)
            source = [path.relative_to(root) for path in found if not path.name.startswith(".")]
        if isinstance(source, list | tuple | pd.Series | np.ndarray):
            if not len(source):
                raise ValueError("recordings= holds no audio file.")
            source = pd.DataFrame({"file": [str(path) for path in source]})
        table = load_table(source, "the recordings", reading)
        file, columns = table.pick(None, FILE, "file"), Covariates(table, reading)
        names = None if file is None else [*map(name_of, table.text(file))]
        by_name = site in ("folder", "prefix") and site not in table.columns
        if names and (by_name or table.pick(site, SITE, "site") is None):
            ids = np.array(sites_in(names, site, reading), dtype=object)
            table, site = table.with_columns({"site": ids}), "site"
        site = table.require(site, SITE, "site", "the site ids")
        sites, start, end = (
            coded_ids(table, site),
            table.pick(None, (*START, *TIME), ""),
            table.pick(None, END, ""),
        )
        check_spelling(sites.cells, site, reading)
        if start is None and names is None:
            raise ValueError(
                f"{table.source} needs a column start, or file with a time in each name."
            )
        offset, ends = np.full(len(table), np.nan), None
        if start is None:
            begins = start_times(names or ())
        else:
            moments = read_moments(columns, start)
            offset = pd.Series(moments.offset).groupby(sites.codes).transform("first").to_numpy()
            begins = on_clock(moments, offset, None)
            ends = None if moments.has_time.any() else begins + DAY
        if end is not None:
            moments = read_moments(columns, end)
            ends = on_clock(moments, offset, None) + DAY * ~moments.has_time
            if (bad := ends <= begins).any():
                raise ValueError(
                    f"The recording on {table.where(int(bad.argmax()))} must end after its start."
                )
        keys = pd.DataFrame({"site": sites.codes, "start": begins, "name": names})
        if (again := keys.duplicated()).any():
            raise ValueError(
                f"The recording on {table.where(int(again.argmax()))} is listed twice."
            )
        used = [name for name in (file, site, start, end) if name]
        return cls(table, site, sites, begins, ends, offset, names, used)

    @cached_property
    def _by_last(self) -> dict[str, list[int]]:
        found = defaultdict(list)
        for row, name in enumerate(self.names or ()):
            found[name[-1].casefold()].append(row)
        return found

    def named(self, name: Name, site: str | None = None) -> int:
        """Return the recording with this name. Where several have it, the folders decide."""
        rows = self._by_last.get(name[-1].casefold(), [])
        folders = {*name[:-1], site}

        def likeness(row: int) -> int:
            own = (self.names or ())[row][:-1]
            return len(folders & {*own, self.sites.cells[self.sites.codes[row]]})

        best = sorted(rows, key=likeness)[-2:]
        # Recorders on one schedule give their files the same names, at different sites.
        elsewhere = folders & self._ids - {self.sites.cells[self.sites.codes[r]] for r in best[-1:]}
        if not best or (elsewhere and not likeness(best[-1])):
            raise ValueError(
                f"There are results for {'/'.join(name)!r}, which is not in recordings=. Add it."
            )
        if best[1:] and likeness(best[0]) == likeness(best[1]):
            raise ValueError(
                f"Several recordings are called {name[-1]!r}, and the results do not say which is "
                "meant. Give the results and the recordings paths with a folder for each site."
            )
        return best[-1]

    @cached_property
    def _ids(self) -> set[str]:
        return set(self.sites.cells)

    def at(
        self, table: FileTable, site: str, time: str, reading: Reading
    ) -> tuple[IntArray, FloatArray]:
        """Return the recording and the time of each row of results, from its site and time."""
        codes, ids = coded_ids(table, site)
        if (known := pd.Index(self.sites.cells).get_indexer(ids)).min() < 0:
            raise ValueError(
                f"The results have sites that are not in recordings=: {listed(ids[known < 0])}."
            )
        own, moments = known[codes], read_moments(Covariates(table, reading), time)
        offsets = pd.Series(self.offset).groupby(self.sites.codes).first().to_numpy()
        clock, first = on_clock(moments, offsets[own], None), self.start.min()
        span = max(clock.max(), self.start.max()) - min(first, clock.min()) + 2 * DAY
        order = np.argsort(keys := self.sites.codes * span + self.start, kind="stable")
        # A row with a date alone belongs to the last recording that began by the end of that day.
        latest = own * span + clock + (DAY - 1) * ~moments.has_time
        rows = order[np.maximum(keys[order].searchsorted(latest, side="right") - 1, 0)]
        ends = self.start + DAY if self.end is None else self.end
        if (
            outside := (self.sites.codes[rows] != own)
            | (keys[rows] > latest)
            | (clock > ends[rows])
        ).any():
            raise ValueError(
                f"No recording was running at the time on {table.where(int(outside.argmax()))}. "
                "Check the clocks and time zones, and give recordings= the start and end of each."
            )
        if self.end is None and (moments.has_time & (clock - self.start[rows] > _LONGEST)).any():
            reading.doubt(
                "Some results come over three hours after the start of their site's last "
                "recording, and were taken as part of it. Check that the two tables have one "
                "time zone. If the recordings are that long, give them a column end."
            )
        return rows, np.maximum(clock, self.start[rows])


class Occasions:
    """Each site's occasions that have a recording, numbered in order of time.

    A recording belongs to the occasion in which it starts, unless it is longer than one.
    """

    def __init__(
        self,
        recordings: Recordings,
        units: IntArray,
        made: BoolArray,
        length: float | None,
        first: float | None,
    ) -> None:
        start = recordings.start
        end = start if recordings.end is None else recordings.end
        self.length, self.origin = length or np.inf, np.full(units.max() + 1, start.max())
        np.minimum.at(self.origin, units, start)
        self.origin = (
            self.origin - self.origin % DAY if first is None else 0 * self.origin + first
        )[units]
        self.first = (start - self.origin) // self.length
        last = np.ceil((end - self.origin) / self.length) - 1
        self.sizes = np.where(end - start > self.length, last - self.first + 1, 1).astype(np.intp)
        check_cells(self.sizes.sum(), 1, "Recordings × occasions", "Raise occasion_days=.")
        # A piece is the part of one recording in one occasion.
        self.edges, rows = (
            np.cumsum(self.sizes) - self.sizes,
            np.arange(len(start)).repeat(self.sizes),
        )
        number = self.first[rows] + np.arange(len(rows)) - self.edges[rows]
        begins, ends = start[rows], end[rows]
        if length:
            opens, is_cut = self.origin[rows] + number * length, self.sizes[rows] > 1
            begins, ends = (
                np.maximum(begins, opens),
                np.where(is_cut, np.minimum(ends, opens + length), ends),
            )
        pieces = pd.DataFrame(
            {
                "unit": units[rows],
                "key": number if length else begins,
                "start": begins,
                "minutes": (ends - begins) / 60,
            }
        )
        groups = pieces[made[rows] & (number >= 0)].groupby(["unit", "key"])
        #: A row for each occasion: its unit, visit, first start, minutes and number of recordings.
        self.table = groups.agg(
            start=("start", "min"), minutes=("minutes", "sum"), effort=("start", "size")
        ).reset_index()
        self.table["visit"] = self.table.groupby("unit").cumcount()
        self.of_piece = groups.ngroup().reindex(pieces.index, fill_value=-1).to_numpy()

    def of(self, rows: IntArray, time: FloatArray) -> IntArray:
        """Return the occasion of a time in each of these recordings, or -1 if it has none."""
        number = (time - self.origin[rows]) // self.length - self.first[rows]
        return np.asarray(
            self.of_piece[
                self.edges[rows] + np.clip(number, 0, self.sizes[rows] - 1).astype(np.intp)
            ]
        )
