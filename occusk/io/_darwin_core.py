"""Darwin Core archives with a table of sampling events, each of which is a visit."""

import codecs
import csv
import io
import re
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from occusk.io import _dates
from occusk.io._files import Cells
from occusk.io._keys import one_site_column
from occusk.io._limits import check_cells
from occusk.io._names import choose_species, fold, listed, match
from occusk.io._packages import Package, one_after_another
from occusk.io._survey import Reading
from occusk.io._table import FileTable, is_missing
from occusk.io._taxa import under_their_species
from occusk.io._values import Covariates, check_spelling, read_ids

#: The column that links an occurrence to its event, where the archive's descriptor declares it.
_LINK = "coreid"
#: Warn if the events of one site are more than this many degrees apart.
_FAR = 0.1
_STATUS = {"present": 1, "detected": 1, "absent": 0, "notdetected": 0}


def _declared_table(package: Package, element: ElementTree.Element) -> FileTable:
    """Read the files of a core or an extension as meta.xml describes them."""

    def character(name: str, default: str) -> str:
        return str(codecs.decode(element.get(name, default), "unicode_escape"))

    quote, skip = character("fieldsEnclosedBy", '"'), int(element.get("ignoreHeaderLines", 0))
    separator, parts = character("fieldsTerminatedBy", ","), []
    quoting: Any = {"quotechar": quote} if quote else {"quoting": csv.QUOTE_NONE}
    for location in element.findall("{*}files/{*}location"):
        name = (location.text or "").strip()
        text = package.read(name).decode(element.get("encoding", "UTF-8")).lstrip("\ufeff")
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, **quoting)
        rows = [(reader.line_num, row) for row in reader][skip:]
        rows = [(line, row) for line, row in rows if any(map(str.strip, row))]
        columns = {}
        for field in element:
            if field.tag.endswith("files"):
                continue
            place, default = int(field.get("index", -1)), field.get("default", "")
            cells = (row[place].strip() if 0 <= place < len(row) else "" for _, row in rows)
            term = re.split("[/#]", field.get("term", _LINK))[-1]
            columns[term] = np.array([cell or default for cell in cells], dtype=object)
        parts.append(FileTable(columns, np.array([line for line, _ in rows]), name, separator))
    return one_after_another(parts)


def _tables(package: Package, reading: Reading) -> tuple[FileTable, FileTable]:
    """Return the events and the occurrences."""
    found = {}
    if "meta.xml" in package.names:
        try:
            for element in ElementTree.fromstring(package.read("meta.xml")):
                kind = element.get("rowType", "").rpartition("/")[2].lower()
                if kind in ("event", "occurrence"):
                    found[kind] = _declared_table(package, element)
                if kind == "occurrence" and element.tag.endswith("core"):  # Its id is its own.
                    found[kind].columns.pop(_LINK, None)
        except (ElementTree.ParseError, csv.Error, LookupError, TypeError, UnicodeError) as error:
            raise ValueError(
                f"Cannot read {package.source} as its meta.xml says: {error}"
            ) from error
    else:
        for kind in "event", "occurrence":
            if names := package.tables_named(kind) or package.tables_named(f"{kind}s"):
                found[kind] = package.table(names, reading)
    if len(found) < 2 or not all(map(len, found.values())):
        raise ValueError(
            f"{package.source} is not a Darwin Core archive with both events and occurrences. "
            "Without a table of events, nothing shows the visits that found nothing. It holds "
            f"{listed(package.names) or 'no file'}. To read one table, give its path."
        )
    return found["event"], found["occurrence"]


def _column(table: FileTable, name: str, reading: Reading) -> Cells:
    if (found := match(name, table.columns)) is None:
        return np.full(len(table), "", dtype=object)
    return np.where(is_missing(table.text(found), reading), "", table.text(found))


def _require(table: FileTable, name: str) -> str:
    if (found := match(name, table.columns)) is None:
        raise ValueError(
            f"{table.source} lacks Darwin Core's {name}. It has {listed(table.columns)}."
        )
    return found


def _with_inherited(events: FileTable, parents: Any, reading: Reading) -> FileTable:
    """Fill each event's blank cells from its parent, and so on upwards."""
    columns = {}
    for name in events.columns:
        cells = _column(events, name, reading)
        for _ in range(10 if fold(name) not in ("eventid", "parenteventid", _LINK) else 0):
            cells = np.where((cells == "") & (parents >= 0), cells[parents], cells)
        columns[name] = cells
    return events.with_columns(columns)


def presence(occurrences: FileTable, reading: Reading) -> Any:
    """Say which occurrences are detections. One without a status is, unless its quantity is 0."""
    written = _column(occurrences, "occurrenceStatus", reading)
    status = pd.Series([fold(cell.rpartition("/")[2]) for cell in written])  # It may be a URL.
    if (unknown := (status != "") & ~status.isin(_STATUS)).any():
        raise ValueError(
            f"occurrenceStatus is {written[unknown.argmax()]!r} on "
            f"{occurrences.where(int(unknown.argmax()))}. It must be present or absent."
        )
    amounts = (_column(occurrences, n, reading) for n in ("individualCount", "organismQuantity"))
    cells = pd.DataFrame(np.transpose(list(amounts)))
    nothing = cells.apply(lambda c: c.str.fullmatch(r"(?i)0+([.,]0*)?|none|absent"))
    is_zero = (nothing.any(axis=1) & (nothing | (cells == "")).all(axis=1)).to_numpy(bool)
    if (clash := is_zero & (status.map(_STATUS) == 1)).any():
        reading.doubt(
            f"{clash.sum():,} occurrences are present with a quantity of 0, the first on "
            f"{occurrences.where(int(clash.argmax()))}. They were read as not detected. If they "
            "are detections, leave that quantity blank."
        )
    return (status.map(_STATUS) != 0).to_numpy() & ~is_zero


def _warn_of_distant_events(events: FileTable, site: str, reading: Reading) -> None:
    for name in "decimalLatitude", "decimalLongitude":
        degrees = pd.Series(pd.to_numeric(_column(events, name, reading), errors="coerce"))
        by_site = degrees.groupby(events.text(site))
        if ((spread := by_site.max() - by_site.min()) > _FAR).any():
            reading.doubt(
                f"The events of the site {spread.idxmax()!r} lie {spread.max():.2g} degrees apart, "
                "and were merged. To keep places apart, pass "
                f"site={[site, 'decimalLatitude', 'decimalLongitude']}."
            )
            return


def event_table(
    package: Package, site: Any, species: Any, reading: Reading
) -> tuple[FileTable, str, list[str]]:
    """Return a table of visits, ordered by time within sites, and its site and species columns."""
    events, occurrences = _tables(package, reading)
    link = _LINK if _LINK in events.columns and _LINK in occurrences.columns else "eventID"
    keys = [_require(each, link) for each in (events, occurrences)]
    ids = pd.Index(read_ids(events, keys[0], None))
    if ids.has_duplicates:
        raise ValueError(f"The event {ids[ids.duplicated()][0]!r} comes twice in {events.source}.")
    event = ids.get_indexer(read_ids(occurrences, keys[1], None))
    if (event < 0).any():
        row = int((event < 0).argmax())
        raise ValueError(
            f"The event {occurrences.text(keys[1])[row]!r} on {occurrences.where(row)} is not in "
            f"{events.source}. Spell the ids alike, or add the event."
        )
    own_ids = (
        pd.Index(_column(events, "eventID", reading)) if match("eventID", events.columns) else ids
    )
    parents = own_ids.get_indexer(_column(events, "parentEventID", reading))
    events, rows = _with_inherited(events, parents, reading), np.arange(len(events))
    # An event that only groups others, such as a campaign, is no visit.
    # If all the occurrences belong to child events, no top-level event is a visit.
    is_visit = ~np.isin(rows, parents) | np.isin(rows, event)
    is_visit &= (parents >= 0) | (parents[event] < 0).any()

    names = _column(occurrences, _require(occurrences, "scientificName"), reading)
    names = under_their_species(names, species, reading)
    check_spelling(found := sorted(set(names) - {""}), "scientificName", reading)
    chosen, present = choose_species(species, found)[0], presence(occurrences, reading)
    check_cells(len(events), len(chosen), "Events × species", "Choose some with species=.")
    columns, partly_listed = {}, []
    for name in chosen:
        own = names == name
        columns[name] = pd.Series(np.isin(rows, event[own & present]).astype(float))
        if (own & ~present).any() and not np.isin(rows[is_visit], event[own]).all():
            partly_listed.append(name)
    if partly_listed:
        reading.doubt(
            f"The archive lists absences of {listed(partly_listed, 3)}, but some events have no "
            "row for it at all. Those were read as not detected. If it was not looked for, remove "
            "those events."
        )

    date = _require(events, "eventDate")
    # Keep only the start of an interval such as 2023-06-02/04.
    starts = [re.sub(r"^(\d{4}-\d\d-[^/]+)/.*", r"\1", cell) for cell in events.text(date)]
    starts = [re.sub(r"(T\d\d)$", r"\1:00", cell) for cell in starts]
    unused = [n for n in events.columns if fold(n) in ("id", "eventid", _LINK)]
    events = events.with_columns(columns | {date: np.array(starts, dtype=object)}, unused)
    events, site = one_site_column(events.take(np.flatnonzero(is_visit)), site)
    site = events.require(site, ("locationid",), "site", "the site ids")
    _warn_of_distant_events(events, site, reading)
    clock = _dates.parse_dates(events.text(date), Covariates(events, reading).day_comes_first).clock
    if np.isnan(clock).any():
        row = int(np.isnan(clock).argmax())
        raise ValueError(
            f"{date} is {events.text(date)[row]!r} on {events.where(row)}. A visit needs a whole "
            "date, as in 2024-05-31."
        )
    hours = np.nan_to_num(_dates.parse_hours(_column(events, "eventTime", reading)))
    reading.note("The files are a Darwin Core archive. Its events were put in order of time.")
    order = np.lexsort((hours, clock, events.coded(site).codes))
    return events.take(order), site, chosen
