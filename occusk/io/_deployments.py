"""Read camera deployments: their sites, their working periods and the effort per occasion."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from occusk._typing import BoolArray, FloatArray, IntArray
from occusk.io import _dates, _names
from occusk.io._dates import DAY, Timestamps
from occusk.io._keys import joined, one_site_column
from occusk.io._load import load_table
from occusk.io._names import fold, listed, match
from occusk.io._survey import Reading
from occusk.io._table import FileTable, is_missing
from occusk.io._values import Covariates, coded_ids, read_ids

DEPLOYMENT = ("deploymentid", "deployment")
PLACE = ("locationid", "locationname", "placename", *_names.SITE[:-1], "camera", "cameraid")
START = ("deploymentstart", "start", "startdate", "starttime", "setupdate", "setup", "from")
END = ("deploymentend", "end", "enddate", "endtime", "retrievaldate", "retrieval", "stop", "to")
_PLACES = [("latitude", "longitude"), ("lat", "lon"), ("lat", "long"), ("easting", "northing")]


@dataclass
class Periods:
    """Intervals in which cameras worked: each one's deployment row, start and end in seconds."""

    row: IntArray
    start: FloatArray
    end: FloatArray

    def without(self, lower: FloatArray, upper: FloatArray) -> "Periods":
        """Cut out one span from each deployment, or none where it is NaN."""
        lower, upper = (np.nan_to_num(bound, nan=np.inf)[self.row] for bound in (lower, upper))
        starts = np.r_[self.start, np.maximum(self.start, upper)]
        ends = np.r_[np.minimum(self.end, lower), self.end]
        keep = ends > starts
        return Periods(np.tile(self.row, 2)[keep], starts[keep], ends[keep])


def _places(cameras: FileTable, reading: Reading) -> list[str]:
    """Return the two columns that give every deployment's coordinates, or an empty list."""
    for pair in _PLACES:
        names = [name for word in pair if (name := match(word, cameras.columns))]
        if len(names) == 2 and not is_missing(cameras.block(names).cells, reading).any():
            return names
    return []


def _moved(cameras: FileTable, site: str, places: list[str], reading: Reading) -> str | None:
    """Return an id whose deployments are over about 100 m apart."""
    codes, ids = cameras.coded(site)
    for name in places:
        values = Covariates(cameras, Reading(decimal=reading.decimal)).read([name], name)[0]
        if pd.api.types.is_float_dtype(values):
            spread = pd.Series(values).groupby(codes).agg(["min", "max"]).diff(axis=1)["max"]
            if spread.max() > (0.001 if np.abs(values).max() <= 360 else 100):
                return str(ids[spread.idxmax()])
    return None


def find_sites(
    cameras: FileTable, records: FileTable, site: Any, reading: Reading
) -> tuple[FileTable, str]:
    """Return the deployments with a column of site ids, and that column's name.

    Camera ids are avoided as site ids where a camera seems to have moved between deployments.
    """
    places, link = _places(cameras, reading), cameras.pick(None, DEPLOYMENT, "site")
    linked = bool(link and records.pick(None, DEPLOYMENT, "site"))
    if site is None:
        named = _names.usual(cameras.columns, (*PLACE, *DEPLOYMENT))
        whole = [name for name in named if not is_missing(cameras.coded(name).cells, reading).any()]
        site = next((name for name in whole if linked or match(name, records.columns)), None)
        if linked and site and fold(site).startswith("camera") and not cameras.is_unique(site):
            if _moved(cameras, site, places, reading):
                site = "/".join(places)
                cameras = cameras.with_columns({site: joined([*map(cameras.coded, places)])})
            elif not places and whole[0] != named[0]:
                site = link
    cameras, site = one_site_column(cameras, site)
    site = cameras.require(site, PLACE, "site", "the site ids")
    if moved := _moved(cameras, site, places, reading):
        reading.doubt(
            f"Site {moved!r} has deployments in two places, going by {listed(places)}, and they "
            f"were merged. To keep places apart, pass site={[site, *places]}."
        )
    return cameras, site


def _span(
    begins: Timestamps,
    ends: Timestamps,
    offset: FloatArray,
    utc_offset: Any,
    table: FileTable,
    label: str,
) -> tuple[FloatArray, FloatArray]:
    """Return the starts and ends of intervals in local time, and check their order."""
    lower = on_clock(begins, offset, utc_offset)
    # An end without a time of day takes in the whole of that day.
    upper = on_clock(ends, offset, utc_offset) + DAY * ~ends.has_time
    backwards = (upper < lower) | ((upper == lower) & ~ends.has_time)
    if (bad := backwards | (np.isnan(lower) != np.isnan(upper))).any():
        raise ValueError(
            f"{label} on {table.where(int(bad.argmax()))} must have a start and then an end. "
            "Correct the dates, or check dayfirst=."
        )
    return lower, upper


def _without_outages(
    periods: Periods,
    cameras: FileTable,
    site: str,
    outages: Covariates,
    offset: FloatArray,
    utc_offset: float | None,
) -> Periods:
    """Cut out the rows of a table of outages, each of a deployment, a camera or a whole site."""
    table = outages.table = one_site_column(outages.table, site)[0]
    keys = [*_names.usual(cameras.columns, (*DEPLOYMENT, "camera", "cameraid")), site]
    if (key := next((name for name in keys if match(name, table.columns)), None)) is None:
        raise ValueError(f"The table in outages= needs one of the columns {listed(keys)}.")
    ids = read_ids(table, table.find(key, "outages"))
    deployed = pd.DataFrame({"id": read_ids(cameras, key), "row": range(len(cameras))})
    pairs = pd.DataFrame({"id": ids, "outage": range(len(ids))}).merge(deployed)
    if unknown := sorted(set(ids) - set(pairs["id"])):
        raise ValueError(f"Some outages have a {key!r} that was not deployed: {listed(unknown)}.")
    times = [_names.usual(table.columns, words) for words in (START, END)]
    if not all(times):
        raise ValueError("The table in outages= needs the columns start and end.")
    begins, ends = (read_moments(outages, names[0]) for names in times)
    own = offset[pairs.groupby("outage")["row"].first()]
    spans = np.array(_span(begins, ends, own, utc_offset, table, "The outage"))
    for _, part in pairs.groupby(pairs.groupby("row").cumcount()):
        bounds = np.full((2, len(cameras)), np.nan)
        bounds[:, part["row"]] = spans[:, part["outage"]]
        periods = periods.without(*bounds)
    return periods


def read_moments(covariates: Covariates, name: str, optional: bool = False) -> Timestamps:
    """Read a column of dates, with the time of day from a column beside it if there is one."""
    table = covariates.table
    cells = table.text(name)
    moments = _dates.parse_dates(cells, covariates.day_comes_first)
    if np.isnan(moments.clock).all():
        serial = _dates.coded_dates(pd.to_numeric(cells, errors="coerce").astype(float))
        if serial is not None:
            moments.clock, moments.has_time = serial, np.full(len(serial), (serial % DAY > 0).any())
    if pd.api.types.is_datetime64_any_dtype(table.columns[name]) and moments.has_time.any():
        moments.has_time[:] = True  # Among times of day, midnight is a time too.
    clock_column = match(fold(name).replace("date", "time"), table.columns)
    if clock_column not in (None, name) and not moments.has_time.any():
        times = table.text(clock_column)
        moments.has_time = ~is_missing(times, covariates.reading)
        moments.clock += np.where(moments.has_time, 3600 * _dates.parse_hours(times), 0)
        cells = cells + " " + times
    bad = np.isnan(moments.clock)
    if optional:
        bad &= ~is_missing(table.text(name), covariates.reading)
    if bad.any():
        row = int(bad.argmax())
        raise ValueError(
            f"{name!r} on {table.where(row)} is {cells[row][:60]!r}, which is not a date. Write it "
            "as in 2024-05-31 or 2024-05-31 22:15:00, or name other columns with time=, start= "
            "and end=."
        )
    return moments


def on_clock(moments: Timestamps, offset: FloatArray, utc_offset: float | None) -> FloatArray:
    """Convert times to their sites' local time, which is `offset` seconds ahead of UTC."""
    zoned = ~np.isnan(moments.offset)
    if utc_offset is None and (zoned == np.isnan(offset))[~np.isnan(moments.clock)].any():
        raise ValueError(
            "Some times have a time zone and some have none. Pass utc_offset=, the hours by which "
            "the times without one are ahead of UTC."
        )
    return moments.clock + np.where(zoned, offset - moments.offset, 0)


def working_periods(
    covariates: Covariates, site: str, start: str, end: str, outages: Any, utc_offset: float | None
) -> tuple[Periods, Periods, FloatArray, list[str]]:
    """Find when each camera was deployed, and when it was working.

    Return the whole deployments, the periods left after removing breakdowns and outages, each
    site's offset from UTC in seconds, and the names of the breakdown columns.
    """
    table, reading = covariates.table, covariates.reading
    first, sites = read_moments(covariates, start), coded_ids(table, site).codes
    offset = pd.Series(first.offset).groupby(sites).first().to_numpy()
    if utc_offset is not None:
        offset = np.full(len(offset), 3600.0 * utc_offset)
    setting = offset[sites], utc_offset, table
    whole = _span(first, read_moments(covariates, end), *setting, "The deployment")
    deployed = periods = Periods(np.arange(len(table)), *whole)
    used: list[str] = []
    for name in table.columns:
        if problem := re.fullmatch(r"(problem\d*)from", fold(name)):
            used += [name, table.find(f"{problem[1]}_to", "deployments")]
            begins, ends = (read_moments(covariates, column, True) for column in used[-2:])
            periods = periods.without(*_span(begins, ends, *setting, name))
    if outages is not None:
        listing = Covariates(load_table(outages, "the outages", reading), reading)
        periods = _without_outages(periods, table, site, listing, offset[sites], utc_offset)
    keep = periods.end > periods.start
    if not keep.any():
        raise ValueError(f"No camera in {table.source} ran for any time. Check start= and end=.")
    periods = Periods(periods.row[keep], periods.start[keep], periods.end[keep])
    return deployed, periods, offset, used


def camera_days(
    site: IntArray, start: FloatArray, end: FloatArray, shape: Any, length: float
) -> Any:
    """Return the camera-days in each occasion, from periods in seconds since the site's origin."""
    # Each start adds the rest of its occasion and all later ones; each end takes them away.
    partial, whole = np.zeros((2, shape[0], shape[1] + 2))
    for times, sign in ((start, 1), (end, -1)):
        occasion, into = np.divmod(np.maximum(times, 0), length)
        np.add.at(partial, (site, occasion.astype(np.intp)), sign * (length - into))
        np.add.at(whole, (site, occasion.astype(np.intp) + 1), sign * length)
    return np.round(partial + whole.cumsum(axis=1), 3)[:, : shape[1]] / DAY


def while_working(
    key: IntArray, time: FloatArray, has_time: BoolArray, periods: Periods, period_key: IntArray
) -> tuple[FloatArray, IntArray]:
    """Return each record's time and the row of the deployment that it falls in.

    The time is clipped to the working period, or is NaN if no camera was working.
    """
    spans = pd.DataFrame({"key": period_key, **vars(periods)})
    spans = spans.sort_values("start")
    spans["end"] = spans.groupby("key")["end"].cummax()
    # A record with a date alone belongs to a period that covers any of that day.
    records = pd.DataFrame({"key": key, "latest": time + (DAY - 1) * ~has_time})
    records = records.iloc[np.argsort(records["latest"].to_numpy())]
    found = pd.merge_asof(records, spans, left_on="latest", right_on="start", by="key")
    found = found.set_axis(records.index).sort_index()
    start, end = found["start"].to_numpy(), found["end"].to_numpy()
    # A record at the very moment of retrieval counts, unless the period ends at midnight.
    inside = (time < end) | ((time == end) & has_time & (end % DAY != 0))
    rows = found["row"].fillna(0).to_numpy(np.intp)
    return np.where(inside, np.clip(time, start, end - 0.01), np.nan), rows
