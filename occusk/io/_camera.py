"""Detection histories from the records and deployments of camera traps."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from occusk._typing import BoolArray, FloatArray, IntArray
from occusk.io import _dates, _names
from occusk.io._dates import DAY, Moments
from occusk.io._limits import check_cells
from occusk.io._long import first_values
from occusk.io._names import choose_species, fold, listed, match, visit_names
from occusk.io._sites import finish, other_columns
from occusk.io._survey import Reading, Survey, history_frame
from occusk.io._table import Table, is_missing, load_table
from occusk.io._values import Covariates, check_spelling, id_text, read_ids, site_index

_DEPLOYMENT = ("deploymentid", "deployment")
_SITE = ("locationid", "locationname", "placename", *_names.SITE[:-1], "camera", "cameraid")
_TIME = ("eventstart", "timestamp", "datetimeoriginal", "datetime", "date", "time", "starttime")
_START = ("deploymentstart", "start", "startdate", "starttime", "setupdate", "setup", "from")
_END = ("deploymentend", "end", "enddate", "endtime", "retrievaldate", "retrieval", "stop", "to")


@dataclass
class _Periods:
    """Spans of time in which a camera worked: its deployment's row, and seconds on one clock."""

    row: IntArray
    start: FloatArray
    end: FloatArray


def _package_tables(path: Any) -> tuple[Path, Path]:
    """Return the observations and deployments of a Camtrap DP folder."""
    if isinstance(path, str | os.PathLike):
        folder = Path(path).expanduser()
        folder = folder.parent if folder.name == "datapackage.json" else folder
        tables = folder / "observations.csv", folder / "deployments.csv"
        if all(table.is_file() for table in tables):
            return tables
    raise ValueError(
        "Pass deployments=, the table of when each camera ran, or give the folder of an unzipped "
        "Camtrap DP package, which holds observations.csv and deployments.csv."
    )


def _moments(covariates: Covariates, name: str, optional: bool = False) -> Moments:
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


def _on_clock(moments: Moments, offset: FloatArray, utc_offset: float | None) -> FloatArray:
    """Return moments on the clock of their sites, which is `offset` ahead of UTC or unknown."""
    zoned = ~np.isnan(moments.offset)
    if utc_offset is None and (zoned == np.isnan(offset))[~np.isnan(moments.clock)].any():
        raise ValueError(
            "Some times have a time zone and some have none. Pass utc_offset=, the hours by which "
            "the times without one are ahead of UTC."
        )
    return moments.clock + np.where(zoned, offset - moments.offset, 0)


def _working_periods(
    covariates: Covariates, start: str, end: str, site: IntArray, utc_offset: float | None
) -> tuple[_Periods, FloatArray, list[str]]:
    """Return when cameras worked, each site's offset from UTC, and the columns of breakdowns."""
    table = covariates.table
    first = _moments(covariates, start)
    offset = pd.Series(first.offset).groupby(site).first().to_numpy()
    if utc_offset is not None:
        offset = np.full(len(offset), 3600.0 * utc_offset)

    def span(begins: Moments, ends: Moments, label: str) -> tuple[FloatArray, FloatArray]:
        lower = _on_clock(begins, offset[site], utc_offset)
        # An end without a time of day takes in the whole of that day.
        upper = _on_clock(ends, offset[site], utc_offset) + DAY * ~ends.has_time
        backwards = (upper < lower) | ((upper == lower) & ~ends.has_time)
        if (bad := backwards | (np.isnan(lower) != np.isnan(upper))).any():
            raise ValueError(
                f"{label} on {table.where(int(bad.argmax()))} must have a start and then an end. "
                "Correct the dates, or check dayfirst=."
            )
        return lower, upper

    periods = _Periods(
        np.arange(len(table)), *span(first, _moments(covariates, end), "The deployment")
    )
    used: list[str] = []
    for name in table.columns:
        if problem := re.fullmatch(r"(problem\d*)from", fold(name)):
            until = table.find(f"{problem[1]}_to", "deployments")
            used += [name, until]
            off = span(_moments(covariates, name, True), _moments(covariates, until, True), name)
            lower, upper = (np.nan_to_num(bound, nan=np.inf)[periods.row] for bound in off)
            starts = np.r_[periods.start, np.maximum(periods.start, upper)]
            ends = np.r_[np.minimum(periods.end, lower), periods.end]
            keep = ends > starts
            periods = _Periods(np.tile(periods.row, 2)[keep], starts[keep], ends[keep])
    keep = periods.end > periods.start
    if not keep.any():
        raise ValueError(f"No camera in {table.source} ran for any time. Check start= and end=.")
    return _Periods(periods.row[keep], periods.start[keep], periods.end[keep]), offset, used


def _effort(site: IntArray, start: FloatArray, end: FloatArray, shape: Any, length: float) -> Any:
    """Return the camera-days in each occasion, from periods in seconds since the site's origin."""
    # Each start adds the rest of its occasion and all later ones; each end takes them away.
    partial, whole = np.zeros((2, shape[0], shape[1] + 2))
    for times, sign in ((start, 1), (end, -1)):
        occasion, into = np.divmod(np.maximum(times, 0), length)
        np.add.at(partial, (site, occasion.astype(np.intp)), sign * (length - into))
        np.add.at(whole, (site, occasion.astype(np.intp) + 1), sign * length)
    return np.round(partial + whole.cumsum(axis=1), 3)[:, : shape[1]] / DAY


def _while_working(
    key: IntArray, time: FloatArray, has_time: BoolArray, periods: _Periods, period_key: IntArray
) -> FloatArray:
    """Return each record's time, moved just inside its period; NaN if it falls in none."""
    spans = pd.DataFrame({"key": period_key, "start": periods.start, "end": periods.end})
    spans = spans.sort_values("start")
    spans["end"] = spans.groupby("key")["end"].cummax()
    # A record with a date alone belongs to a period that covers any of that day.
    records = pd.DataFrame({"key": key, "latest": time + (DAY - 1) * ~has_time})
    records = records.sort_values("latest")
    found = pd.merge_asof(records, spans, left_on="latest", right_on="start", by="key")
    found = found.set_axis(records.index).sort_index()
    start, end = found["start"].to_numpy(), found["end"].to_numpy()
    # The photograph of a camera's collection is in; midnight after its last day is not.
    inside = (time < end) | ((time == end) & has_time & (end % DAY != 0))
    return np.where(inside, np.clip(time, start, end - 0.01), np.nan)


def _counts_none(records: Table, reading: Reading) -> BoolArray:
    """Say which records have a count of 0, and so are no detection."""
    if (name := match("count", records.columns)) is None:
        return np.zeros(len(records), dtype=bool)
    none = np.asarray(pd.to_numeric(records.text(name), errors="coerce") == 0)
    if none.any():
        reading.note(f"Left out {none.sum():,} records whose {name} is 0.")
    return none


def _check_number(value: Any, argument: str, lowest: float, highest: float) -> None:
    if not (pd.api.types.is_number(value) and lowest <= value <= highest):
        raise ValueError(f"{argument} must be a number from {lowest} to {highest}, not {value!r}.")


def _link_records(
    records: Table, cameras: Table, site: str, row_site: IntArray
) -> tuple[IntArray, IntArray, IntArray]:
    """Return a key for each record and each deployment, and the site of each record."""
    link = cameras.pick(None, _DEPLOYMENT, "site")
    if link is None or match(link, records.columns) is None:
        link = site
    row_key, keys = pd.factorize(read_ids(cameras, link))
    ids = read_ids(
        records, match(link, records.columns) or records.require(None, _SITE, "site", "the sites")
    )
    key = pd.Index(keys).get_indexer(ids)
    if (key < 0).any():
        raise ValueError(
            f"Some records have a {link!r} that is not in {cameras.source}: "
            f"{listed(pd.unique(ids[key < 0]))}. Spell the ids alike, or add the deployments."
        )
    key_site, differs = first_values(row_site, row_key, len(keys))
    if differs.any():
        raise ValueError(
            f"The {link!r} on {cameras.where(int(differs.argmax()))} is also at another site. "
            "Give each deployment its own id."
        )
    return key, row_key, key_site[key]


def from_camera_records(
    records: Any,
    deployments: Any = None,
    *,
    species: str | Sequence[str] | None = None,
    occasion_days: float = 7,
    first_occasion: Any = None,
    min_effort: float = 0,
    site: str | None = None,
    species_column: str | None = None,
    time: str | None = None,
    start: str | None = None,
    end: str | None = None,
    covariates: Any = None,
    utc_offset: float | None = None,
    **spelling: Any,
) -> Survey:
    """Cut camera-trap records into occasions: 1 with a record, 0 without, NaN with no camera.

    `X` has two visit covariates: ``effort``, the camera-days in each occasion, and ``date``, the
    day on which it began. Columns of the deployments with one value a site are site covariates.

    Parameters
    ----------
    records : data frame or path
        One row a record, with its site or deployment, its species and its time. Or the folder
        of a Camtrap DP package, with no `deployments`.
    deployments : data frame or path, optional
        One row for each period in which a camera ran, with its site, start and end. An end
        without a time of day takes in that day. Breakdowns are gaps between rows, or pairs of
        columns ``Problem1_from``, ``Problem1_to``.
    species : str or list of str, optional
        One species, several, or ``"all"``. The last two give `y` ``(species, visit)`` columns.
    occasion_days : float, default=7
        The length of an occasion.
    first_occasion : str or datetime, optional
        When the first occasion begins at every site. By default each site starts at the midnight
        before its first deployment.
    min_effort : float, default=0
        An occasion with fewer camera-days than this counts as not made.
    site, species_column, time, start, end : str, optional
        The columns, where they do not have the usual names.
    covariates : data frame, path or list of them, optional
        Tables with one row a site, joined by id.
    utc_offset : float, optional
        The hours by which the local clock is ahead of UTC. By default, that of the start of each
        site's first deployment. It is needed if only some of the times have a zone.
    **spelling
        The arguments of `read_survey` that say how dates, numbers and text are written.

    Returns
    -------
    Survey

    Examples
    --------
    >>> import pandas as pd
    >>> from occusk.io import from_camera_records
    >>> records = pd.DataFrame({"site": ["A"], "species": ["fox"], "time": ["2024-05-09 23:10"]})
    >>> cameras = pd.DataFrame(
    ...     {"site": ["A", "B"], "start": ["2024-05-01"] * 2, "end": ["2024-05-10", "2024-05-07"]}
    ... )
    >>> X, y = from_camera_records(records, cameras, species="fox", occasion_days=7)
    >>> y.to_numpy().tolist()
    [[0.0, 1.0], [0.0, nan]]
    >>> X.loc["A", ["effort1", "effort2"]].tolist()
    [7.0, 3.0]
    """
    _check_number(occasion_days, "occasion_days", 0.001, 100_000)
    _check_number(min_effort, "min_effort", 0, 100_000)
    _check_number(utc_offset or 0, "utc_offset", -14, 14)
    reading = Reading.of(spelling)
    if deployments is None:
        records, deployments = _package_tables(records)
    cameras = load_table(deployments, "the deployments", reading)
    table = load_table(records, "the records", reading)
    if site is None:
        named = _names.usual(cameras.columns, (*_SITE, *_DEPLOYMENT))
        named = [name for name in named if "" not in id_text(cameras, name)]
        linked = cameras.pick(None, _DEPLOYMENT, "site") and table.pick(None, _DEPLOYMENT, "site")
        site = next((n for n in named if linked or match(n, table.columns)), None)
    site = cameras.require(site, _SITE, "site", "the site ids")
    start = cameras.require(start, _START, "start", "the start of each deployment")
    end = cameras.require(end, _END, "end", "the end of each deployment")
    time = table.require(time, _TIME, "time", "the time of each record")
    species_column = table.require(species_column, _names.SPECIES, "species_column", "the species")

    row_site, ids = pd.factorize(read_ids(cameras, site))
    camera_columns = Covariates(cameras, reading)
    periods, offset, problems = _working_periods(camera_columns, start, end, row_site, utc_offset)
    period_site, length = row_site[periods.row], occasion_days * DAY
    origin = np.full(len(ids), periods.start.max())
    np.minimum.at(origin, period_site, periods.start)
    origin -= origin % DAY
    if first_occasion is not None:
        origin[:] = _dates.parse_argument(first_occasion, "first_occasion")
    begins, ends = periods.start - origin[period_site], periods.end - origin[period_site]
    n_occasions = int(np.ceil(ends.max() / length))
    if n_occasions < 1:
        raise ValueError(f"Every deployment ends before first_occasion={first_occasion!r}.")
    names = table.text(species_column)
    found = sorted(set(names[~is_missing(names, reading)]))
    check_spelling(found, species_column, reading)
    chosen, several = choose_species(species, found)
    remedy = "Look for a mistyped year in the deployments, or raise occasion_days=."
    check_cells(len(ids) * len(chosen), n_occasions, "Sites × occasions", remedy)
    effort = _effort(period_site, begins, ends, (len(ids), n_occasions), length)
    made = (effort > 0) & (effort >= min_effort)
    if not made.any():
        raise ValueError(f"No occasion has min_effort={min_effort} camera-days. Lower it.")

    position = np.where(_counts_none(table, reading), -1, pd.Index(chosen).get_indexer(names))
    # The order of day and month may show only in the records of other species.
    day_comes_first = Covariates(table, reading).day_comes_first
    table, position = table.take(np.flatnonzero(position >= 0)), position[position >= 0]
    key, row_key, record_site = _link_records(table, cameras, site, row_site)
    record_columns = Covariates(table, reading)
    record_columns.day_comes_first = day_comes_first
    moments = _moments(record_columns, time)
    clock = _on_clock(moments, offset[record_site], utc_offset)
    clock = _while_working(key, clock, moments.has_time, periods, row_key[periods.row])
    if (outside := np.isnan(clock)).any():
        reading.doubt(
            f"{outside.sum():,} of {len(clock):,} records were left out because no camera was "
            f"running at their time, the first on {table.where(int(outside.argmax()))}. Check "
            "the camera's clock and the dates of its deployment."
        )
    kept = clock >= origin[record_site]
    occasion = ((clock - origin[record_site])[kept] // length).astype(np.intp)
    histories = np.zeros((len(ids), len(chosen), n_occasions))
    histories[record_site[kept], position[kept], occasion] = 1
    histories = np.where(made[:, None], histories, np.nan)

    reading.note(f"Site ids: {site}. Cameras ran from {start} to {end}.")
    reading.note(f"Records: {species_column} at {time}.")
    since = first_occasion or "the midnight before each site's first deployment"
    reading.note(f"Occasions last {occasion_days:g} days, from {since}.")
    if n_lost := int((~outside).sum() - made[record_site[kept], occasion].sum()):
        reading.note(f"Left out {n_lost:,} records before first_occasion or under min_effort.")
    index = site_index(ids, site)
    used = [
        site,
        start,
        end,
        *problems,
        *_names.usual(cameras.columns, (*_DEPLOYMENT, *_START, *_END)),
    ]
    X = _site_columns(camera_columns, other_columns(cameras, used), row_site, index)
    opens = np.where(made, origin[:, None] + length * np.arange(n_occasions), np.nan)
    by_visit = {"effort": effort, "date": _dates.as_days(opens, "date", reading)}
    if clash := [name for name in by_visit if name in X.columns]:
        reading.note(f"Left out the deployments' own {listed(clash)}.")
    stems = {stem: visit_names(stem, n_occasions, X.columns) for stem in by_visit}
    frames = [pd.DataFrame(values, index, stems[stem]) for stem, values in by_visit.items()]
    y = history_frame(histories, index, chosen if several else None)
    X = pd.concat([X.drop(columns=clash), *frames], axis=1)
    return finish(Survey(X, y, stems), covariates, reading)


def _site_columns(
    covariates: Covariates, names: list[str], row_site: IntArray, index: pd.Index
) -> pd.DataFrame:
    """Return the columns of the deployments that hold something, and one value for each site."""
    columns, varying = {}, []
    for name in names:
        first, differs = first_values(covariates.read([name], name)[0], row_site, len(index))
        if differs.any():
            varying.append(name)
        elif pd.notna(first).any():
            columns[name] = first
    if varying:
        covariates.reading.note(f"Left out, as they change within a site: {listed(varying, 40)}.")
    return pd.DataFrame(columns, index)
