"""Detection histories from the checklists of eBird."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import check_flag, check_keys, positive_number, whole_number
from occusk._typing import Seed
from occusk.io import _dates
from occusk.io._ebird_files import read_blocks
from occusk.io._limits import check_cells
from occusk.io._long import long_survey
from occusk.io._names import as_list, listed
from occusk.io._season_signs import RowSeasons
from occusk.io._seasons import SeasonChoice, Units
from occusk.io._sites import finish
from occusk.io._survey import Reading, Survey
from occusk.io._table import Coded, frame_table

_EVENT = {"event": ("SAMPLING EVENT IDENTIFIER",)}
_CHECKLISTS = _EVENT | {
    "complete": ("ALL SPECIES REPORTED",),
    "group": ("GROUP IDENTIFIER",),
    "locality": ("LOCALITY ID",),
    "observer": ("OBSERVER ID",),
    "latitude": ("LATITUDE",),
    "longitude": ("LONGITUDE",),
    "day": ("OBSERVATION DATE",),
    "time": ("", "TIME OBSERVATIONS STARTED"),
    "protocol": ("", "PROTOCOL NAME", "PROTOCOL TYPE", "OBSERVATION TYPE"),
    "duration": ("", "DURATION MINUTES"),
    "distance": ("", "EFFORT DISTANCE KM"),
    "observers": ("", "NUMBER OBSERVERS"),
}
_RECORDS = _EVENT | {
    "common": ("COMMON NAME",),
    "scientific": ("SCIENTIFIC NAME",),
    "category": ("", "CATEGORY"),
    "count": ("", "OBSERVATION COUNT"),
    "approved": ("", "APPROVED"),
}
_BY_VISIT = ["date", "time", "duration", "distance", "observers", "protocol"]
#: Protocols that may be asked for even if a download has no checklist of them.
_PROTOCOLS = (
    "Stationary",
    "Traveling",
    "Area",
    "Incidental",
    "Historical",
    "Random",
    "Banding",
    "Nocturnal Flight Call",
    "Pelagic",
)
_EARTH_KM = 6371.0


def from_ebird(
    records: Any,
    checklists: Any = None,
    *,
    species: str | Sequence[str],
    min_visits: int = 2,
    max_visits: int | None = 10,
    by_observer: bool = False,
    cell_km: float | None = None,
    start: Any = None,
    end: Any = None,
    closure_days: int | None = None,
    protocols: Sequence[str] | None = None,
    max_duration: float | None = None,
    max_distance: float | None = None,
    max_observers: int | None = None,
    seasons: bool | None = None,
    season: int | None = None,
    stack_seasons: bool = False,
    random_state: Seed = 0,
    verbose: bool | None = None,
) -> Survey:
    """Read the eBird Basic Dataset: each complete checklist is a visit, 1 if it has the species.

    A checklist that a group shared counts once. Subspecies count as their species, and a count of
    X as a detection. `X` has `latitude` and `longitude`, and the visit covariates `date`, `time`,
    `duration` (minutes), `distance` (km), `observers` and `protocol`.

    Parameters
    ----------
    records, checklists : path or data frame
        The dataset and its sampling event data, as text or gzip. Or give as `records` alone the
        zip file or folder that holds both. The files are read a block at a time.
    species : str or list of str
        Common or scientific names, or ``"all"``. The last two give ``(species, visit)`` columns.
    min_visits, max_visits : int
        A site with fewer than `min_visits` checklists in a period of closure is left out of that
        period. If it has more than `max_visits`, that many are drawn at random; None keeps all.
    by_observer : bool
        Whether each observer at a place makes a site of their own.
    cell_km : float, optional
        Make the sites square cells of an equal-area grid, in place of eBird's localities.
    start, end : str, optional
        The first and last day to use: dates, or days of every year such as ``"05-15"``.
    closure_days : int, optional
        The length of the periods within which occupancy is taken not to change. By default each
        year is one, counted from `start`.
    protocols : list of str, optional
        The protocols to keep, such as ``["Stationary", "Traveling"]``. By default all.
    max_duration, max_distance, max_observers : float, optional
        Leave out checklists with more effort, or that do not say how much.
    seasons, season, stack_seasons
        As in `read_survey`, with the periods of closure as seasons. By default each period of a
        site is a row of its own, with a warning if there are several.
    random_state : int or Generator, default=0
    verbose : bool or None
        Whether to show a progress bar. None shows one on a terminal if reading is slow.

    Returns
    -------
    Survey

    Examples
    --------
    >>> import pandas as pd
    >>> events = {"SAMPLING EVENT IDENTIFIER": ["S1", "S2"], "LOCALITY ID": "L7"}
    >>> events |= {"OBSERVATION DATE": ["2024-06-01", "2024-06-09"], "ALL SPECIES REPORTED": 1}
    >>> events |= {"GROUP IDENTIFIER": "", "OBSERVER ID": "a", "LATITUDE": 42, "LONGITUDE": -76}
    >>> seen = {"SAMPLING EVENT IDENTIFIER": ["S2"], "COMMON NAME": "Veery", "SCIENTIFIC NAME": ""}
    >>> X, y = from_ebird(pd.DataFrame(seen), pd.DataFrame(events), species="Veery")
    >>> y.loc["L7"].tolist()
    [0.0, 1.0]
    """
    reading, choice = Reading(), SeasonChoice(seasons, season, stack_seasons)
    if choice.given is not None:
        raise ValueError("The seasons are the periods of closure: pass seasons=True.")
    min_visits = whole_number("min_visits", min_visits, 1)
    if max_visits is not None:
        whole_number("max_visits", max_visits, min_visits)
    check_flag("by_observer", by_observer)
    limits = {"duration": max_duration, "distance": max_distance, "observers": max_observers}
    most = {
        k: positive_number(f"max_{k}", v, zero=True) for k, v in limits.items() if v is not None
    }
    window = _read_day(start, "start"), _read_day(end, "end")
    cell_km = None if cell_km is None else positive_number("cell_km", cell_km)
    closure_days = None if closure_days is None else whole_number("closure_days", closure_days, 1)
    if not as_list(species):
        raise ValueError("Name a species with species=, or pass species='all'.")

    source = records if checklists is None else checklists
    blocks = read_blocks(source, _CHECKLISTS, sampling=True, verbose=verbose)
    lists = _usable(blocks, window, protocols, most, reading)
    # Keep the first copy of a shared checklist, and credit it with the species on any copy.
    lists = lists.sort_values("event", kind="stable").drop_duplicates("event")
    shared = pd.factorize(np.where(lists["group"] > 0, -lists["group"], lists["event"]))[0]
    visit_of, n_lists = pd.Series(shared, lists["event"]), len(lists)
    lists = lists[~pd.Index(shared).duplicated()].reset_index(drop=True)
    if len(lists) < n_lists:
        reading.note(f"Left out {n_lists - len(lists):,} copies of checklists that a group shared.")
    wanted = [] if isinstance(species, str) and species == "all" else [*map(str, as_list(species))]
    blocks = read_blocks(records, _RECORDS, sampling=False, words=wanted, verbose=verbose)
    seen = _detections(blocks, wanted, visit_of, reading)

    lists = _with_sites(lists, cell_km, by_observer)
    lists["period"] = _periods(lists["day"], window[0], closure_days)
    if choice.seasons is False:
        lists["period"] = 1
    enough = lists.groupby(["site", "period"])["day"].transform("size") >= min_visits
    if not enough.any():
        raise ValueError(f"No site has {min_visits} checklists in one period. Lower min_visits=.")
    if not enough.all():
        reading.note(f"Left out {(~enough).sum():,} checklists at sites with under {min_visits}.")
    lists = lists[enough].sort_values(["site", "day", "time"], kind="stable")
    check_cells(len(lists), len(seen), "Checklists × species", "Choose fewer species.")
    codes, labels = pd.factorize(lists["period"], sort=True)
    periods = RowSeasons(codes, labels.tolist(), "the periods of closure")
    units = Units(Coded.of(lists["site"].to_numpy(object)), periods)
    several = len(labels) > 1
    if several and not choice.wanted:
        choice.report(periods.sign, periods.labels, "stacked", reading)
        choice = replace(choice, stack=True)
    columns = {name: np.isin(lists.index, visits).astype(np.int8) for name, visits in seen.items()}
    rows = lists[["latitude", "longitude", *_BY_VISIT]].reset_index(drop=True)
    rows = pd.concat([rows, pd.DataFrame(columns)], axis=1)
    rows["site"] = units.codes if choice.wanted else units.sites.cells[units.sites.codes]
    survey = _spread(
        rows, list(seen), isinstance(species, str) and bool(wanted), max_visits, random_state
    )
    reading.note(f"Detections: {listed(seen)}, on {len(rows):,} checklists before any thinning.")
    found = units.by_site(survey, "site") if choice.wanted else (survey, None)
    return finish(found, None, choice, reading)


def _spread(
    rows: pd.DataFrame, names: list[str], alone: bool, max_visits: int | None, random_state: Seed
) -> Survey:
    """Reshape a table with one row per checklist into a survey with one row per site."""
    return long_survey(
        frame_table(rows, "the checklists"),
        SeasonChoice(False),
        Reading(),
        site="site",
        visit=False,
        detections=names,
        species=names[0] if alone else names,
        species_column=False,
        site_covariates=["latitude", "longitude"],
        visit_covariates=_BY_VISIT,
        max_visits=max_visits,
        random_state=random_state,
    )[0]


def _read_day(given: Any, argument: str) -> Any:
    """Return a date, or for a day of every year a number such as 515."""
    if given is None:
        return None
    if isinstance(given, str) and re.fullmatch(r"(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])", given):
        return int(given.replace("-", ""))
    return pd.Timestamp(_dates.parse_argument(given, argument), unit="s")


def _within(days: pd.Series, start: Any, end: Any) -> pd.Series:
    of_year = 100 * days.dt.month + days.dt.day
    after = (
        days.notna() if start is None else (of_year if isinstance(start, int) else days) >= start
    )
    before = days.notna() if end is None else (of_year if isinstance(end, int) else days) <= end
    across_new_year = isinstance(start, int) and isinstance(end, int) and start > end
    return after | before if across_new_year else after & before


def _serials(ids: pd.Series) -> pd.Series:
    """Return the number in ids such as S123, which takes far less memory; 0 for none."""
    codes, distinct = pd.factorize(ids)
    numbers = [
        text.partition(",")[0].lstrip("SG").replace("NA", "") or "0" for text in distinct.tolist()
    ]
    try:
        return pd.Series(np.array(numbers, dtype=np.int64)[codes], ids.index)
    except (ValueError, OverflowError) as error:
        raise ValueError(
            f"eBird's checklist ids are like S123, and groups' like G45: {error}."
        ) from error


def _protocol(name: Any) -> str:
    """Return a protocol's short name. Older downloads write "eBird - Traveling Count"."""
    return re.sub(r"(?i)^eBird (- )?| (Count|Protocol)$", "", str(name).strip())


def _one_id_each(block: pd.DataFrame) -> pd.DataFrame:
    """Give a row to each of the ids "S1,S2", which auk_unique joins for a shared checklist."""
    if not (shared := block["event"].str.contains(",", regex=False)).any():
        return block
    # Make a missing group id from the first checklist's number, offset to avoid real ids.
    own = "G" + (10**15 + _serials(block["event"])).astype(str)
    group = block["group"].mask(shared & block["group"].isin(["", "NA"]), own)
    ids = block["event"].str.replace(" ", "").str.split(",")
    return block.assign(group=group, event=ids).explode("event", ignore_index=True)


def _usable(
    blocks: Iterable[pd.DataFrame],
    window: tuple[Any, Any],
    protocols: Any,
    most: dict[str, float],
    reading: Reading,
) -> pd.DataFrame:
    """Return the complete checklists that pass the filters, with their columns typed."""
    kept, lost = [], Counter[str]()

    def only(block: pd.DataFrame, passes: Any, reason: str) -> pd.DataFrame:
        lost[reason] += int((~passes).sum())
        return block[passes]

    asked = {_protocol(name).casefold(): name for name in as_list(protocols)}
    known = {name.casefold(): name for name in _PROTOCOLS}
    for block in blocks:
        kinds = {name: _protocol(name) for name in block["protocol"].unique()}
        known |= {name.casefold(): name for name in kinds.values() if name}
        block = only(block, block["complete"].isin(["1", "1.0", "True", "TRUE"]), "incomplete")
        days = pd.to_datetime(block["day"], format="ISO8601", errors="coerce")
        if days.isna().any():
            raise ValueError(f"The date {block['day'][days.isna()].iloc[0]!r} is not eBird's.")
        block = only(block.assign(day=days), _within(days, *window), "outside start and end")
        block["protocol"] = block["protocol"].map(kinds).astype(object)
        if protocols is not None:
            block = only(block, block["protocol"].str.casefold().isin(asked), "of other protocols")
        for name in "latitude", "longitude", "duration", "distance", "observers":
            block[name] = pd.to_numeric(block[name], errors="coerce").astype(float)
        block.loc[block["protocol"] == "Stationary", "distance"] = 0.0
        for name, limit in most.items():
            block = only(block, block[name] <= limit, f"past max_{name}")
        block = only(block, (block["latitude"] + block["longitude"]).notna(), "without a place")
        if block.empty:
            continue
        block = _one_id_each(block)
        typed = {name: _serials(block[name]) for name in ("event", "group")}
        typed["time"] = _dates.parse_hours(block["time"].to_numpy(object))
        kept.append(block.drop(columns="complete").assign(**typed))
    check_keys("protocols", [asked[key] for key in asked if key not in known], [*known.values()])
    report = listed(f"{n:,} {reason}" for reason, n in lost.items() if n) or "none"
    if not kept:
        raise ValueError(f"No checklist is left to use. Left out: {report}.")
    reading.note(f"Checklists left out: {report}.")
    lists = pd.concat(kept, ignore_index=True)
    protocol = pd.Categorical(lists["protocol"].where(lists["protocol"] != ""))
    return lists.assign(date=lists["day"].dt.day_of_year.astype(float), protocol=protocol)


def _detections(
    blocks: Iterable[pd.DataFrame], wanted: list[str], visit_of: pd.Series, reading: Reading
) -> dict[str, Any]:
    """Return the visits on which each species was reported."""
    asked = {name.casefold(): name for name in wanted}
    found: dict[str, list[Any]] = {}
    for block in blocks:
        # The names of a subspecies or form are those of its species. Feral pigeons are "domestic".
        tame = (block["category"] == "domestic") & (block["scientific"] != "Columba livia")
        higher = block["category"].isin(["spuh", "slash", "hybrid"]) & (not wanted)
        block = block[~(tame | higher | block["approved"].isin(["0", "False", "FALSE"]))]
        visits = visit_of.reindex(_serials(block["event"])).to_numpy()
        visits = np.where(block["count"] == "0", np.nan, visits)
        for names, rows in block.groupby(["common", "scientific"]).indices.items():
            own = (
                [asked[n.casefold()] for n in names if n.casefold() in asked]
                if wanted
                else names[:1]
            )
            for name in own:
                found.setdefault(name, []).append(visits[rows][~np.isnan(visits[rows])])
    if absent := [name for name in wanted if name not in found] or ["any species"] * (not found):
        raise ValueError(
            f"There is no record of {listed(absent)}. Spell a species as eBird's COMMON NAME or "
            "SCIENTIFIC NAME does."
        )
    seen = {name: np.concatenate(found[name]) for name in wanted or sorted(found)}
    if unseen := [name for name in wanted if not len(seen[name])]:
        reading.doubt(
            f"No record of {listed(unseen)} is on a usable checklist. Check that the two files are "
            "of one download."
        )
    return seen


def _with_sites(lists: pd.DataFrame, cell_km: float | None, by_observer: bool) -> pd.DataFrame:
    """Add the id of each checklist's site, and put it at that site's centre."""
    site = lists["locality"].astype(object)
    if cell_km is not None:
        # Bands of latitude, each cut into cells as wide as they are high.
        step = np.degrees(cell_km / _EARTH_KM)
        row = np.floor(lists["latitude"] / step)
        latitude = np.clip((row + 0.5) * step, -89.9, 89.9)
        width = step / np.cos(np.radians(latitude))
        column = np.floor(lists["longitude"] / width)
        site = "r" + row.astype(int).astype(str) + "c" + column.astype(int).astype(str)
        lists = lists.assign(latitude=latitude, longitude=(column + 0.5) * width)
    centres = lists.groupby(site.to_numpy())[["latitude", "longitude"]].transform("first")
    return lists.assign(site=site + "/" + lists["observer"] if by_observer else site, **centres)


def _periods(days: pd.Series, start: Any, closure_days: int | None) -> pd.Series:
    """Label each day's period of closure: by the year in which it starts, or from 1."""
    first = (
        start if isinstance(start, int) else 101 if start is None else 100 * start.month + start.day
    )
    years = days.dt.year - (100 * days.dt.month + days.dt.day < first)
    if closure_days is None:
        return years
    if not isinstance(start, int):
        return (days - (days.min() if start is None else start)).dt.days // closure_days + 1
    opening = pd.to_datetime({"year": years, "month": first // 100, "day": 1})
    within = ((days - opening).dt.days - (first % 100 - 1)) // closure_days
    return (years - years.min()) * (within.max() + 1) + within + 1
