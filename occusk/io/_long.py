"""Read long tables, which have one row per visit, or one per visit and species."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import whole_number
from occusk._typing import BoolArray, FloatArray, IntArray, Seed
from occusk.io import _names
from occusk.io._confidence import warn_of_confidence
from occusk.io._files import Cells
from occusk.io._keys import (
    check_merged,
    combined,
    one_site_column,
    refuse_reused_ids,
    remedy,
    separating,
    varies_within,
    way_to_combine,
)
from occusk.io._layout import detection_column, kind_of
from occusk.io._limits import check_cells
from occusk.io._load import load_table
from occusk.io._long_covariates import spread_covariates
from occusk.io._long_visits import (
    columns_of_visits,
    dates_of_rows,
    visit_order,
    with_a_row_for_each_visit,
)
from occusk.io._names import as_list, choose_species, listed, match
from occusk.io._season_signs import in_rows
from occusk.io._seasons import Found, SeasonChoice, Units
from occusk.io._sites import finish, other_columns
from occusk.io._survey import Reading, Survey, history_frame
from occusk.io._table import FileTable, is_missing
from occusk.io._values import (
    Covariates,
    check_spelling,
    coded_ids,
    detections_in,
    read_ids,
    site_index,
)


def _stack(visits: FileTable, records: FileTable, keys: Sequence[str]) -> FileTable:
    """Return the visits made and then the records, as one table with the columns of both."""
    named = {match(name, records.columns) or name: name for name in visits.columns}
    if absent := [key for key in keys if key not in named]:
        raise ValueError(f"The table in visits= needs the column {absent[0]!r}, as the records do.")
    made = pd.MultiIndex.from_arrays([read_ids(visits, named[key]) for key in keys])
    recorded = pd.MultiIndex.from_arrays([read_ids(records, key) for key in keys])
    if (stray := ~recorded.isin(made)).any():
        row = int(stray.argmax())
        raise ValueError(
            f"Site {recorded[row][0]!r}, visit {recorded[row][1]!r} on {records.where(row)} is not "
            f"in {visits.source}. List every visit made in visits=, spelled as in the records."
        )
    columns = {}
    for name in dict.fromkeys([*other_columns(records, []), *named]):
        if named.get(name, name) == visits.row_labels:
            continue
        parts = ((visits, named.get(name)), (records, name if name in records.columns else None))
        held = [table.columns[key] for table, key in parts if key]
        if len(held) == 1 and isinstance(held[0], pd.Series):
            shift = 0 if name in named else len(visits)
            typed = held[0].set_axis(np.arange(len(held[0])) + shift)
            columns[name] = typed.reindex(range(len(visits) + len(records)))
        else:
            blank = [table.text(key) if key else [""] * len(table) for table, key in parts]
            columns[name] = np.concatenate(blank, dtype=object)
    lines = np.concatenate([visits.lines, records.lines])
    return FileTable(columns, lines, f"{records.source} or {visits.source}", records.separator)


def _count_by_species(
    counts: FloatArray, names: Cells | None, visit: IntArray, chosen: Sequence[str], combine: Any
) -> FloatArray:
    """Return counts of shape (visits, species), merging repeated rows with the ufunc `combine`."""
    n_visits = int(visit.max()) + 1
    check_cells(n_visits, len(chosen), "Visits × species", "Choose some with species=.")
    made = np.bincount(visit, ~np.isnan(counts), n_visits) > 0
    position = (
        np.zeros(len(counts), np.intp) if names is None else pd.Index(chosen).get_indexer(names)
    )
    rows = position >= 0
    cell, size = visit[rows] * len(chosen) + position[rows], n_visits * len(chosen)
    total = np.zeros(size)
    combine.at(total, cell, np.nan_to_num(counts[rows]))
    total[(np.bincount(cell, np.isnan(counts[rows]), size) > 0) & (total == 0)] = np.nan
    return np.where(made[:, None], total.reshape(n_visits, -1), np.nan)


def _names_no_species(table: FileTable, name: str) -> BoolArray:
    """Mark the rows whose species is a word for none, as in the reports of WildTrax."""
    codes, cells = table.coded(name)
    return np.array([_names.fold(cell) in _names.NO_SPECIES for cell in cells])[codes]


def _absences(table: FileTable) -> list[str]:
    """Return the columns that say of some rows that the species was absent."""
    words = {"absent", "notdetected"}
    named = (n for n in table.columns if "status" in _names.fold(n) or "presen" in _names.fold(n))
    return [name for name in named if words & set(map(_names.fold, table.coded(name).cells))]


def _refuse_absences(table: FileTable) -> None:
    if found := _absences(table):
        raise ValueError(
            f"Not every row is a detection: {found[0]!r} says that some are absences. Pass "
            f"detections={found[0]!r}."
        )


def _check_presence_only(table: FileTable, site: str, visit: str, reading: Reading) -> list[str]:
    """Return [] to treat every row as a detection, or raise if a column may hold non-detections."""
    keys = combined(table.coded(site).codes, table.coded(visit).codes)
    one_row_each = keys.max() + 1 == len(table)
    for name in [*_absences(table), *other_columns(table, [site, visit])]:
        if kind_of(table, [name], reading) in ("binary", "counts") and (
            one_row_each or varies_within(table, name, keys, reading)
        ):
            otherwise = " If every row is a detection, pass detections=False."
            raise ValueError(
                f"Cannot tell whether {name!r} holds the detections. If so, pass "
                f"detections={name!r}.{otherwise * (not _absences(table))}"
            )
    return []


def long_survey(
    table: FileTable,
    choice: SeasonChoice,
    reading: Reading,
    *,
    site: Any,
    visit: Any,
    detections: Any,
    species: Any,
    species_column: Any,
    visits: Any = None,
    site_covariates: Any = None,
    visit_covariates: Any,
    max_visits: int | None,
    random_state: Seed,
) -> Found:
    """Read a table with one row a visit, or one for each visit and species."""
    table, site = one_site_column(table, site)
    if max_visits is not None:
        max_visits = whole_number("max_visits", max_visits, 1)
    site = table.require(site, _names.SITE, "site", "the site ids")
    species_column = table.pick(species_column, _names.SPECIES, "species_column")
    if reading.measurements and (species_column or visits is not None or reading.repeats):
        raise ValueError(
            "Times and scores need one row for each visit of one species, misses included. Pass "
            "species_column=False."
        )
    if species_column or visits is not None:
        visit = table.require(visit, (*_names.VISIT, *_names.DATE), "visit", "the visits")
        wanted = [] if detections is False else as_list(detections)
        if detections is False:
            _refuse_absences(table)
        if not wanted and detections is not False:
            wanted = detection_column(table, reading) or _check_presence_only(
                table, site, visit, reading
            )
    else:
        asked, visit = visit, table.pick(visit, (*_names.VISIT, *_names.DATE), "visit")
        if asked is None and visit and is_missing(table.coded(visit).cells, reading).any():
            visit = visit if _names.usual([visit], _names.VISIT) else None
        wanted = as_list(detections or None) or detection_column(table, reading)
        wanted = wanted or [table.require(None, (), "detections", "the detections")]
    outcomes = [table.find(name, "detections") for name in wanted]
    if species_column or not outcomes:  # The rows are records, and not visits.
        warn_of_confidence(table.columns, reading)
    if species_column and len(outcomes) > 1:
        raise ValueError(f"With species in {species_column!r}, detections= must be one column.")

    def where(row: int, column: int) -> str:
        label = f", visit {table.text(visit)[row]!r}" if visit else ""
        return f"site {table.text(site)[row]!r}{label} ({outcomes[column]!r}, {table.where(row)})"

    counts = np.ones((len(table), 1))
    if outcomes:
        counts = detections_in(table, outcomes, where, reading)
    names = table.text(species_column) if species_column else np.full(len(table), "y", object)
    if species_column:
        names = np.where(is_missing(names, reading), "", names)
        if (nothing := _names_no_species(table, species_column)).any():
            reading.note(
                f"Rows with {names[nothing][0]!r} as the species are visits that found none."
            )
            names, counts[nothing] = np.where(nothing, "", names), 0
        if (counts[~nothing] == 0).any() and (
            blank := np.isnan(counts[:, 0]) & (names == "")
        ).any():
            reading.doubt(
                f"Rows with no species and no {outcomes[0]!r}, such as "
                f"{table.where(int(blank.argmax()))}, were read as visits that found nothing. If "
                "they are visits not made, delete them; if not, write 0 there as in other rows."
            )
        counts[names == ""] = 0
    if visits is not None:
        made = one_site_column(load_table(visits, "the visits", reading), site)[0]
        made = with_a_row_for_each_visit(made, table, site, visit, reading)
        years = [n for n in _names.usual(table.columns, _names.SEASON) if match(n, made.columns)]
        table = _stack(made, table, [site, visit, *years])
        counts = np.vstack([np.zeros((len(made), counts.shape[1])), counts])
        names = np.concatenate([np.full(len(made), "", object), names])

    covariates = Covariates(table, reading)
    sites = coded_ids(table, site)
    check_spelling(sites.cells, site, reading)
    refuse_reused_ids(table, site, sites, visit_covariates, reading)
    order, dated = np.arange(len(table), dtype=float), False
    if visit:
        order, dated = visit_order(covariates, visit)
    times = (order, order, visit) if dated and order.max() > 1e6 else dates_of_rows(covariates)
    seasons = None
    if choice.seasons is not False:
        seasons = in_rows(table, sites.codes, times, choice.given, choice.wanted, reading)
    units = Units(sites, choice.of_rows(seasons, "", reading) if choice.wanted else None)
    if choice.is_sizes and units.seasons is None and (dated or not visit):
        raise ValueError(
            "The sites do not share numbered visits, so seasons= cannot count those. Add a column "
            "of the seasons, and name it with seasons=."
        )
    row_site, ids = units.codes, units.ids
    rows = np.lexsort((order, row_site))
    new = np.r_[True, (np.diff(row_site[rows]) != 0) | (np.diff(order[rows]) != 0)]
    if not species_column and visits is None and not new.all() and not reading.repeats:
        if not dated:
            row = int(rows[new.argmin()])
            apart = separating(table, combined(row_site, table.coded(visit).codes), outcomes)
            advice = f"{remedy(apart[0], site)} Or delete" if apart else "Delete"
            raise ValueError(
                f"Site {ids[row_site[row]]!r} has visit {table.text(visit)[row]!r} a second time "
                f"on {table.where(row)}. {advice} the repeat, pass species_column= if the rows "
                "are species, pass visit=False to make each row a visit, or pass repeats='sum' to "
                "add them up."
            )
        copies = combined(*(table.coded(name).codes for name in other_columns(table, [])))
        if (again := pd.Index(copies).duplicated()).any():
            reading.doubt(
                f"{again.sum():,} rows repeat an earlier one exactly, the first on "
                f"{table.where(int(again.argmax()))}, and were read as separate visits. Delete "
                "them if they are copies. If they are visits, pass visit=False."
            )
        reading.note("Rows with the same site and date are separate visits.")
        new[:] = True
    row_visit = np.empty(len(table), dtype=np.intp)
    row_visit[rows] = np.cumsum(new) - 1
    visit_site = row_site[rows[new]]
    combine = way_to_combine(counts, outcomes, reading)
    if reading.measurements and not new.all():
        raise ValueError("Some visits have several rows. Times and scores need one row for each.")
    if not new.all():
        # Keep the rows of the `visits` table separate from the detection records.
        listing = np.arange(len(table)) < (0 if visits is None else len(made))
        keys = combined(row_visit, np.where(listing, 0, 1 + pd.factorize(names)[0]))
        used, insist = [site, visit, species_column, *outcomes], visit_covariates is not None
        check_merged(
            table, site, keys, counts[:, 0], used, insist, combine if outcomes else None, reading
        )
    if not choice.wanted:
        choice.of_rows(seasons, "read as one", reading)

    if species_column:
        found = sorted(set(names) - {""})
        check_spelling(found, species_column, reading)
        chosen, several = choose_species(species, found)
        seen = _count_by_species(counts[:, 0], names, row_visit, chosen, combine)
        if not outcomes:
            seen = np.minimum(seen, 1)
    else:
        found = outcomes or ["y"]
        chosen, several = choose_species(
            "all" if len(found) > 1 and not species else species, found
        )
        own = None if visits is None else names
        seen = np.hstack(
            [
                _count_by_species(counts[:, found.index(n)], own, row_visit, ["y"], combine)
                for n in chosen
            ]
        )
    was_made = np.isfinite(seen).sum(axis=1) > 0
    uncounted = np.isnan(counts[:, 0]) & (np.isin(names, chosen) | ~was_made[row_visit])
    if species_column and uncounted.any() and not (counts[names != "", 0] == 0).any():
        row = int(uncounted.argmax())
        reading.doubt(
            f"{uncounted.sum():,} rows name a species but have no {outcomes[0]!r}, as "
            f"{names[row]!r} does on {table.where(row)}. They were read as not surveyed. Write 1 "
            "where the species was found, and 0 where it was not."
        )
    column = columns_of_visits(
        visit_site, order[rows[new]], bool(visit) and not dated, was_made, max_visits, random_state
    )
    n_visits = max(int(column.max()) + 1, 1)
    advice = "Thin the most visited sites with max_visits=."
    check_cells(len(ids) * len(chosen), n_visits, "Sites × visits", advice)
    slots = np.full((len(ids), n_visits), -1, dtype=np.intp)
    slots[visit_site[column >= 0], column[column >= 0]] = np.flatnonzero(column >= 0)
    histories = np.where(slots[..., None] >= 0, seen[slots], np.nan).transpose(0, 2, 1)

    reading.note(f"Site ids: {site}.")
    reading.note(f"Visits: {visit}." if visit else "Each row is a visit, in the order given.")
    reading.note(f"Detections: {listed(outcomes) or 'each record is one'}.")
    if species_column:
        reading.note(f"Species: {species_column}. One with no row for a visit was not detected.")
        if visits is None and not (counts == 0).any():
            reading.doubt(
                "Only visits with a record count as made. If some visits found nothing, list "
                "every visit in another table, and pass that as visits=."
            )
    if n_thinned := int((was_made & (column < 0)).sum()):
        reading.note(
            f"Left out {n_thinned:,} visits at random, to keep {max_visits} at most a site."
        )

    index = site_index(ids, site)
    used = [site, species_column, None if dated else visit, *outcomes]
    rest = other_columns(table, [*used, *(units.seasons.columns if units.seasons else ())])
    X, stems = spread_covariates(
        covariates, rest, row_site, row_visit, slots, index, site_covariates, visit_covariates
    )
    y = history_frame(histories, index, chosen if several else None)
    return units.by_site(Survey(X, y, stems), site)


def from_long(
    frame: Any,
    *,
    site: str | Sequence[str] | None = None,
    visit: str | bool | None = None,
    detections: str | Sequence[str] | bool | None = None,
    species: str | Sequence[str] | None = None,
    species_column: str | bool | None = None,
    site_covariates: Sequence[str] | None = None,
    visit_covariates: Sequence[str] | None = None,
    covariates: Any = None,
    visits: Any = None,
    seasons: Any = None,
    season: Any = None,
    stack_seasons: bool = False,
    max_visits: int | None = None,
    random_state: Seed = 0,
    **spelling: Any,
) -> Survey:
    """Turn a table with one row a visit into one row a site.

    Parameters
    ----------
    frame : data frame or path
        One row for each visit, or for each visit and species.
    site : str or list of str, optional
        The column or columns of site ids. Like the other columns, one is found by its usual names.
    visit : str or False, optional
        Numbers or labels that the sites share, so that a site without visit 2 has NaN there; or
        dates, which order each site's visits. Without one, or with False, the rows are in order.
    detections : str, list of str or False, optional
        The column of 1 and 0, or a column for each species. With a column of species names or
        with `visits` there need be none (False): each record is then a detection.
    species : str or list of str, optional
        One species, several, or ``"all"``. The last two give `y` ``(species, visit)`` columns.
    species_column : str or False, optional
        The column of species names. A species with no row for a visit was not detected on it.
    site_covariates, visit_covariates : list of str, optional
        By default a column that never changes within a site is a site covariate, and any other a
        visit covariate. A site covariate with two values at one site is an error. With
        `visit_covariates`, other columns that change are left out; with both lists, all others.
    covariates : data frame, path or list of them, optional
        Tables with one row a site, joined by id. A site that is only there has no visits.
    visits : data frame or path, optional
        Every visit made, with its site, its visit and any covariates, for records that list
        only what was found. A visit with no record is 0.
    seasons, season, stack_seasons
        As in `read_survey`. A column that changes only between seasons is a season covariate.
    max_visits : int, optional
        Keep at most this many visits of a site and season, drawn at random and left in their order.
    random_state : int or Generator, default=0
        Seeds the random choice of visits under `max_visits`.
    **spelling
        `dayfirst`, `date_origin`, `na_values`, `present_values`, `decimal`, `separator` and
        `encoding`, as in `read_survey`.

    Returns
    -------
    Survey

    Examples
    --------
    >>> import pandas as pd
    >>> from occusk.io import from_long
    >>> rows = pd.DataFrame(
    ...     {"site": ["A", "A", "B"], "visit": [1, 2, 2], "detected": [0, 1, 0], "wind": [3, 1, 2]}
    ... )
    >>> X, y = from_long(rows)
    >>> y.to_numpy().tolist()
    [[0.0, 1.0], [nan, 0.0]]
    >>> list(X.columns)
    ['wind1', 'wind2']
    """
    reading, choice = Reading.of(spelling), SeasonChoice(seasons, season, stack_seasons)
    found = long_survey(
        load_table(frame, "the table", reading),
        choice,
        reading,
        site=site,
        visit=visit,
        detections=detections,
        species=species,
        species_column=species_column,
        visits=visits,
        site_covariates=site_covariates,
        visit_covariates=visit_covariates,
        max_visits=max_visits,
        random_state=random_state,
    )
    return finish(found, covariates, choice, reading)
