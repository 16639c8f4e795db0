"""Detection histories from the records and deployments of camera traps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import check_choice, check_flag
from occusk._typing import BoolArray, FloatArray, IntArray
from occusk.io import _dates, _names
from occusk.io._camera_formats import by_specification, camera_format, package_tables
from occusk.io._confidence import warn_of_confidence
from occusk.io._dates import DAY
from occusk.io._deployments import (
    DEPLOYMENT,
    END,
    PLACE,
    START,
    Periods,
    camera_days,
    find_sites,
    on_clock,
    read_moments,
    while_working,
    working_periods,
)
from occusk.io._events import starts_event
from occusk.io._keys import one_site_column
from occusk.io._limits import check_cells
from occusk.io._load import load_table
from occusk.io._names import choose_species, listed, match, visit_names
from occusk.io._season_signs import RowSeasons, clusters, in_rows
from occusk.io._seasons import SeasonChoice, Units
from occusk.io._sites import finish, other_columns
from occusk.io._survey import Reading, Survey, history_frame
from occusk.io._table import FileTable, is_missing
from occusk.io._values import (
    Covariates,
    check_spelling,
    coded_ids,
    first_values,
    read_ids,
    site_index,
)

_TIME = ("eventstart", "timestamp", "datetimeoriginal", "datetime", "date", "time", "starttime")
#: A machine's identification with less confidence than this is reported.
_UNSURE = 0.5


def _too_unsure(
    confidence: FloatArray, used: BoolArray, least: float | None, reading: Reading
) -> BoolArray:
    """Mark the records that a machine classified with less than the `least` confidence."""
    if least is None and (n := np.count_nonzero(used & (confidence < _UNSURE))):
        reading.doubt(
            f"{n:,} records that a machine classified with a confidence under {_UNSURE} were taken "
            "as detections. Leave them out with min_confidence=0.9, or keep them with "
            "min_confidence=0."
        )
    return confidence < (least or 0)


def _has_zero_count(records: FileTable, reading: Reading) -> BoolArray:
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
    records: FileTable, cameras: FileTable, site: str, row_site: IntArray
) -> tuple[IntArray, IntArray, IntArray]:
    """Return the keys that link records to deployments, for both tables, and each record's site."""
    link = cameras.pick(None, DEPLOYMENT, "site")
    if link is None or match(link, records.columns) is None:
        link = site
    row_key, keys = pd.factorize(read_ids(cameras, link))
    codes, ids = coded_ids(
        records, match(link, records.columns) or records.require(None, PLACE, "site", "the sites")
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
    return key[codes], row_key, key_site[key][codes]


def deployment_seasons(
    cameras: FileTable,
    sites: IntArray,
    deployed: Periods,
    start: str,
    length: float,
    choice: SeasonChoice,
    reading: Reading,
) -> RowSeasons | None:
    """Return the season of each deployment, if they are wanted."""
    if choice.seasons is False:
        return None
    times = deployed.start, deployed.end, start
    found = in_rows(cameras, sites, times, choice.given, choice.wanted, reading)
    if choice.wanted and (found is None or (found.is_guess and not found.columns)):
        codes, labels = clusters(deployed.start, deployed.end, length)
        if len(labels) > 1:
            found = RowSeasons(codes, labels, "the pauses between deployments")
    return choice.of_rows(found, "read as one", reading)


def from_camera_records(
    records: Any,
    deployments: Any = None,
    *,
    species: str | Sequence[str] | None = None,
    occasion_days: float = 7,
    first_occasion: Any = None,
    min_effort: float = 0,
    min_confidence: float | None = None,
    unclassified: str | None = None,
    seasons: Any = None,
    season: Any = None,
    stack_seasons: bool = False,
    outages: Any = None,
    site: str | Sequence[str] | None = None,
    species_column: str | None = None,
    time: str | None = None,
    start: str | None = None,
    end: str | None = None,
    covariates: Any = None,
    utc_offset: float | None = None,
    counts: bool = False,
    min_gap_minutes: float | None = None,
    **spelling: Any,
) -> Survey:
    """Cut camera-trap records into occasions: 1 with a record, 0 without, NaN with no camera.

    `X` has two visit covariates: ``effort``, the camera-days in each occasion, and ``date``, the
    day on which it began. Columns of the deployments with one value a site are site covariates.

    Parameters
    ----------
    records : data frame or path
        One row a record, with its site or deployment, its species and its time. Or the folder
        or zip file of a Camtrap DP package or a Wildlife Insights export, with no `deployments`.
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
    min_confidence : float, optional
        For Camtrap DP and Wildlife Insights: leave out machine identifications less sure than this.
    unclassified : {"ignore", "not-surveyed"}, optional
        For Camtrap DP and Wildlife Insights: what to do with an occasion that has an unclassified
        record. By default such records are ignored, with a warning.
    seasons, season, stack_seasons
        As in `read_survey`. True takes a column of years from the deployments, or else the periods
        between which no camera ran. A site's occasions start afresh in each season.
    outages : data frame or path, optional
        One row for each time that a camera was out of order, with its deployment, camera or site,
        its start and its end.
    site, species_column, time, start, end : str, optional
        The columns, where they do not have the usual names. `site` may be several.
    covariates : data frame, path or list of them, optional
        Tables with one row a site, joined by id.
    utc_offset : float, optional
        The hours by which the local clock is ahead of UTC. By default, that of the start of each
        site's first deployment. It is needed if only some of the times have a zone.
    counts : bool, default=False
        Whether `y` holds the number of records in each occasion, for `observations.Counts`.
    min_gap_minutes : float, optional
        With `counts`: a record that follows another of its species and site within this time is
        part of the same event, and is not counted. By default every record counts, with a warning
        if many are less than 30 minutes apart.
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
    reading, choice = Reading.of(spelling), SeasonChoice(seasons, season, stack_seasons)
    if choice.wanted and first_occasion is not None:
        raise ValueError("Each season has its own first occasion. Leave out first_occasion=.")
    _check_number(min_confidence or 0, "min_confidence", 0, 1)
    check_choice("unclassified", unclassified, (None, "ignore", "not-surveyed"))
    check_flag("counts", counts)
    if min_gap_minutes is not None and not counts:
        raise ValueError("min_gap_minutes= is only for counts. Pass counts=True, or leave it out.")
    if deployments is None:
        records, deployments = package_tables(records, reading)
    cameras = load_table(deployments, "the deployments", reading)
    table = load_table(records, "the records", reading)
    if camera_format(table) is None and (min_confidence, unclassified) != (None, None):
        raise ValueError(
            "min_confidence= and unclassified= are for Camtrap DP and Wildlife Insights, and these "
            "records are in neither format. Filter the records yourself."
        )
    if camera_format(table) is None:
        warn_of_confidence(table.columns, reading)
    known = by_specification(table, cameras, None if species_column else species, reading)
    table, cameras = known.records, known.cameras
    species_column, time = species_column or known.species_column, time or known.time
    cameras, site = find_sites(cameras, table, site, reading)
    table = one_site_column(table, site)[0]
    start = cameras.require(start, START, "start", "the start of each deployment")
    end = cameras.require(end, END, "end", "the end of each deployment")
    time = table.require(time, _TIME, "time", "the time of each record")
    species_column = table.require(species_column, _names.SPECIES, "species_column", "the species")

    sites, camera_columns = coded_ids(cameras, site), Covariates(cameras, reading)
    deployed, periods, offset, problems = working_periods(
        camera_columns, site, start, end, outages, utc_offset
    )
    if camera := match("camera_id", cameras.columns):
        keys = pd.DataFrame({name: cameras.text(name) for name in (site, camera, start, end)})
        if (again := keys.duplicated() & (keys[camera] != "")).any():
            reading.doubt(
                f"The deployment on {cameras.where(int(again.argmax()))} has the camera, site and "
                "dates of an earlier one, so its effort counts twice. If it is a copy, "
                "merge the two."
            )
    length = occasion_days * DAY
    units = Units(
        sites, deployment_seasons(cameras, sites.codes, deployed, start, length, choice, reading)
    )
    row_site, ids = units.codes, units.ids
    period_site = row_site[periods.row]
    origin = np.full(len(ids), periods.start.max())
    np.minimum.at(origin, period_site, periods.start)
    origin -= origin % DAY
    if first_occasion is not None:
        origin[:] = _dates.parse_argument(first_occasion, "first_occasion")
    begins, ends = periods.start - origin[period_site], periods.end - origin[period_site]
    n_occasions = int(np.ceil(ends.max() / length))
    if n_occasions < 1:
        raise ValueError(f"Every deployment ends before first_occasion={first_occasion!r}.")
    codes, names = table.coded(species_column)
    found = sorted(names[~is_missing(names, reading)])
    check_spelling(found, species_column, reading)
    chosen, several = choose_species(species, found)
    remedy = "Look for a mistyped year in the deployments, or raise occasion_days=."
    check_cells(len(ids) * len(chosen), n_occasions, "Sites × occasions", remedy)
    effort = camera_days(period_site, begins, ends, (len(ids), n_occasions), length)
    made = (effort > 0) & (effort >= min_effort)
    if not made.any():
        raise ValueError(f"No occasion has min_effort={min_effort} camera-days. Lower it.")

    position = np.where(
        _has_zero_count(table, reading), -1, pd.Index(chosen).get_indexer(names)[codes]
    )
    position[_too_unsure(known.confidence, position >= 0, min_confidence, reading)] = -1
    if unclassified == "not-surveyed":  # Treat unclassified records as one extra species.
        position[known.unclassified] = len(chosen)
    elif unclassified is None and known.unclassified.any():
        reading.doubt(
            f"{known.unclassified.sum():,} records are unclassified, and were read as not showing "
            "the species. To leave out their occasions, pass unclassified='not-surveyed'. To keep "
            "them, pass unclassified='ignore'."
        )
    # The order of day and month may show only in the records of other species.
    day_comes_first = Covariates(table, reading).day_comes_first
    table, position = table.take(np.flatnonzero(position >= 0)), position[position >= 0]
    key, row_key, record_site = _link_records(table, cameras, site, sites.codes)
    record_columns = Covariates(table, reading)
    record_columns.day_comes_first = day_comes_first
    moments = read_moments(record_columns, time)
    written = on_clock(moments, offset[record_site], utc_offset)
    clock, row = while_working(key, written, moments.has_time, periods, row_key[periods.row])
    record_site = row_site[row]
    if (outside := np.isnan(clock)).any():
        reading.doubt(
            f"{outside.sum():,} of {len(clock):,} records were left out because no camera was "
            f"running at their time, the first on {table.where(int(outside.argmax()))}. Check "
            "the camera's clock and the dates of its deployment."
            + " An end at midnight leaves out that day: to include it, write the date alone."
            * bool(np.isin(written[outside] // DAY * DAY, periods.end).any())
        )
    kept = clock >= origin[record_site]
    occasion = ((clock - origin[record_site])[kept] // length).astype(np.intp)
    histories = np.zeros((len(ids), len(chosen) + 1, n_occasions))
    cells = record_site[kept], position[kept], occasion
    if counts:
        timed = np.broadcast_to(moments.has_time, len(clock))[kept] & (cells[1] < len(chosen))
        events = starts_event(*cells[:2], clock[kept], timed, min_gap_minutes, reading)
        np.add.at(histories, cells, events)
    else:
        histories[cells] = 1
    # Drop these occasions even if they have a detection. Keeping only those would bias p upwards.
    surveyed = made & (histories[:, -1] == 0)
    histories = np.where(surveyed[:, None], histories[:, :-1], np.nan)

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
        *(units.seasons.columns if units.seasons else ()),
        *_names.usual(cameras.columns, (*DEPLOYMENT, *START, *END)),
    ]
    X = site_columns(camera_columns, other_columns(cameras, used), row_site, index)
    opens = np.where(made, origin[:, None] + length * np.arange(n_occasions), np.nan)
    by_visit = {"effort": effort, "date": _dates.as_days(opens, "date", reading)}
    if clash := [name for name in by_visit if name in X.columns]:
        reading.note(f"Left out the deployments' own {listed(clash)}.")
    stems = {stem: visit_names(stem, n_occasions, X.columns) for stem in by_visit}
    frames = [pd.DataFrame(values, index, stems[stem]) for stem, values in by_visit.items()]
    y = history_frame(histories, index, chosen if several else None)
    X = pd.concat([X.drop(columns=clash), *frames], axis=1)
    return finish(units.by_site(Survey(X, y, stems), site), covariates, choice, reading)


def site_columns(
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
