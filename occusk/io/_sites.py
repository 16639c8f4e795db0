"""Tables with one row a site: their ids, their covariates, and joins between them."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from occusk.io import _names
from occusk.io._dates import looks_like_dates
from occusk.io._keys import one_site_column, remedy, separating
from occusk.io._load import load_table
from occusk.io._names import as_list, fold, listed, match, numbered, usual, visit_names
from occusk.io._seasons import Found, SeasonChoice, with_seasons
from occusk.io._survey import Reading, Survey
from occusk.io._table import FileTable, check_distinct
from occusk.io._values import Covariates, coded_ids, site_index


def find_site(table: FileTable, site: Any, skip: Collection[str] = ()) -> str | None:
    """Return the column of site ids, if there is one."""
    if site is not None:
        return table.pick(site, (), "site")
    skip = set(skip)
    names = [name for name in table.columns if name not in skip]
    named = usual(names, _names.SITE)
    for name in named:
        if table.is_unique(name):
            return name
    if named and fold(named[0]) in _names.CERTAIN_SITE:
        return named[0]
    if len(table.columns) < 2 or names[:1] != list(table.columns)[:1] or names[0] == "x":
        return None
    # A first column by any other name must show that it is an id: all labels, or 1, 2, 3, …
    if len(set(first := table.sample(names[0], slice(300)))) < len(first):
        return None
    cells = coded_ids(table, names[0], None).cells
    if len(cells) < len(table) or "" in cells:
        return None
    if names[0] == table.row_labels or re.search(r"(?i:[ _.]id)$|[a-z]I[Dd]$", names[0]):
        return names[0]
    counted = cells.tolist() == [str(row + 1) for row in range(len(cells))]
    counted |= not table.has_header and all(map(str.isdigit, cells))
    labels = all(re.search(r"[^\d\s.,:eE+−-]|^0\d|\d-\d|^[eE]", cell) for cell in cells)
    enough = len(cells) > 2
    return names[0] if enough and (counted or labels) and not looks_like_dates(cells) else None


def unique_index(table: FileTable, site: str | None, advice: str) -> pd.Index:
    """Return the index of a table in which no site may come twice."""
    if site is None:
        return pd.RangeIndex(len(table))
    codes, ids = coded_ids(table, site)
    if len(ids) < len(table):
        again, apart = int(pd.Index(codes).duplicated().argmax()), separating(table, codes, [site])
        likely = usual(apart, (*_names.SEASON, *_names.REGION)) or [
            name for name in apart if name == next(iter(table.columns))
        ]
        raise ValueError(
            f"Site {ids[codes[again]]!r} comes a second time on {table.where(again)}, in column "
            f"{site!r}. {remedy(likely[0], site) + ' ' if likely else ''}{advice}"
        )
    return site_index(ids, index_name(table, site))


def index_name(table: FileTable, site: str) -> str:
    return "site" if site == table.row_labels or not table.has_header else site


def visit_groups(names: Sequence[str], visits: Sequence[int], wanted: Any) -> dict[str, list[str]]:
    """Return the visit covariates: those asked for, or all that are numbered as the visits are."""
    groups = numbered(names)
    if wanted is None:
        usual_numbers = (list(visits), list(range(1, len(visits) + 1)))
        return {
            stem: [group[number] for number in numbers]
            for stem, group in groups.items()
            for numbers in usual_numbers
            if stem not in ("", "col", "cov") and list(group) == sorted(numbers)
        }
    found = {}
    for stem in wanted if isinstance(wanted, Mapping) else as_list(wanted):
        if isinstance(wanted, Mapping):
            known = set(names)
            columns = [
                name if name in known else match(name, names) or ""
                for name in as_list(wanted[stem])
            ]
        else:
            stem = match(stem, groups) or stem
            group = groups.get(stem, {})
            columns = [group[k] for k in (visits if sorted(visits) == list(group) else group)]
        if any(columns):
            if len(columns) != len(visits) or not all(columns):
                raise ValueError(
                    f"visit_covariates: {stem!r} has the columns {listed(filter(None, columns))}, "
                    f"but there are {len(visits)} visits. It needs one for each."
                )
            found[stem] = columns
    return found


def covariate_frame(
    covariates: Covariates,
    names: Sequence[str],
    index: pd.Index,
    groups: Mapping[str, list[str]],
    levels: Mapping[str, Sequence[str]] | None = None,
) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """Return typed covariates, and the visit covariates' columns, renamed stem1, … if needed."""
    levels = levels or {}
    values: dict[str, Any] = {}
    renamed: dict[str, str] = {}
    stems = {}
    for stem, group in groups.items():
        count = range(1, len(group) + 1)
        joints = ("_", ".") if stem[-1:].isdigit() else ("", "_", ".")
        found = any(group == [f"{stem}{joint}{k}" for k in count] for joint in joints)
        stems[stem] = group if found else visit_names(stem, len(group), set(names) - set(group))
        if not found:
            renamed.update(zip(group, stems[stem], strict=True))
            covariates.reading.note(f"{listed(group, 4)} are now {listed(stems[stem], 4)}.")
        values.update(zip(group, covariates.read(group, stem, levels.get(stem, ())), strict=True))
    for name in names:
        if name not in values:
            values[name] = covariates.read([name], name, levels.get(name, ()))[0]
    columns = {renamed.get(name, name): values[name] for name in names}
    return pd.DataFrame(columns, index, pd.Index(list(columns), dtype=str), copy=False), stems


def other_columns(table: FileTable, used: Collection[str | None]) -> list[str]:
    """Return the columns that are left for covariates."""
    skip = {*used, table.row_labels}
    return [name for name in table.columns if name not in skip]


def _named_after_sheet(table: FileTable, site: str | None, y: pd.DataFrame) -> FileTable:
    """Name a sheet's columns by its title, if they are unnamed, or headed as the visits are."""
    names = other_columns(table, [site])
    visits = [fold(label) for label in y.columns.unique(-1)]
    counted = [str(k + 1) for k in range(len(visits))]
    if not table.title or (table.has_header and [*map(fold, names)] not in (visits, counted)):
        return table
    new = [table.title] if len(names) == 1 else visit_names(table.title, len(names))
    renamed = dict(zip(names, new, strict=True))
    return replace(table, columns={renamed.get(n, n): c for n, c in table.columns.items()})


def _is_row_aligned(table: FileTable, survey: FileTable | None) -> bool:
    """Say whether two sheets of one workbook have their data on the same lines."""
    if survey is None or not (table.title and survey.title):
        return False
    same_book = table.source.rpartition(" of ")[2] == survey.source.rpartition(" of ")[2]
    return same_book and bool((table.lines[[0, -1]] == survey.lines[[0, -1]]).all())


def join_sites(
    survey: Survey, source: Any, reading: Reading, wanted: Any = None, *, asked: bool = True
) -> Survey:
    """Add the columns of a table of sites. A site that only the table has was never visited."""
    table = load_table(source, "the covariates", reading)
    X, y = survey
    table = one_site_column(table, X.index.name)[0]
    site = match(X.index.name, table.columns) or find_site(table, None)
    table = _named_after_sheet(table, site, y)
    if X.index.name is None and site is None and _is_row_aligned(table, reading.rows):
        if not asked:
            reading.doubt(
                f"Neither has site ids, so {table.source} was joined to the detections row by row. "
                f"If that is right, confirm it with covariates=[{table.title!r}]."
            )
        names = other_columns(table, [])
        groups = visit_groups(names, range(1, len(y.columns.unique(-1)) + 1), wanted)
        added, stems = covariate_frame(
            Covariates(table, reading), names, pd.Index(table.lines), groups
        )
        X = pd.concat([X, added.reindex(reading.rows.lines).set_axis(X.index)], axis=1)
        check_distinct(list(X.columns), "The workbook")
        return replace(survey, X=X, visit_covariates=survey.visit_covariates | stems)
    if X.index.name is None or site is None:
        lacking = "the survey" if X.index.name is None else table.source
        raise ValueError(
            f"Covariates are joined by site id, never by position, and {lacking} has no column of "
            "ids. Give both tables one with the same name, and pass that name as site=."
        )
    index = unique_index(table, site, "A table of covariates has one row a site.")
    ours, theirs = X.index.astype(str), index.astype(str)
    if len(absent := ours.difference(theirs, sort=False)):
        raise ValueError(
            f"These sites have no row in {table.source}: {listed(absent)}. Its column {site!r} "
            f"has {listed(theirs, 5)}. Spell the ids alike, or add the rows."
        )
    names = other_columns(table, [site])
    n_visits = len(y.columns.unique(-1))
    groups = visit_groups(names, range(1, n_visits + 1), wanted)
    added, stems = covariate_frame(Covariates(table, reading), names, theirs, groups)
    X, y = X.set_axis(ours), y.set_axis(ours)
    for name in X.columns.intersection(added.columns):
        first, second = X[name].astype(object), added[name].reindex(ours).astype(object)
        if (differs := first.notna() & (first != second)).any():
            raise ValueError(
                f"{name!r} is in both the survey and {table.source}, and they differ at site "
                f"{differs.idxmax()!r}. Rename or delete one of the two columns."
            )
    unvisited = theirs.difference(ours, sort=False)
    order = ours.append(unvisited)
    X = X.drop(columns=added.columns, errors="ignore")
    X = pd.concat([X.reindex(order), added.reindex(order)], axis=1)
    reading.note(f"Joined {table.source} by {site!r}.")
    if len(unvisited):
        reading.note(f"Sites that are only in {table.source} have no visits: {listed(unvisited)}.")
    index = site_index(order, survey.X.index.name)
    stems = survey.visit_covariates | stems
    y = y.reindex(order).set_axis(index)
    return replace(survey, X=X.set_axis(index), y=y, visit_covariates=stems)


def finish(
    found: Found, tables: Any, choice: SeasonChoice, reading: Reading, wanted: Any = None
) -> Survey:
    """Join the tables of covariates, lay out the seasons, and say what the covariates are."""
    survey, shown = found
    for source in as_list(tables):
        survey = join_sites(survey, source, reading, wanted)
    survey = with_seasons(survey, shown, choice, reading)
    X, stems = survey.X, survey.visit_covariates
    for name in as_list(reading.text_columns):
        if match(name, [*X.columns, *stems, *survey.season_covariates, str(X.index.name)]) is None:
            raise ValueError(f"text_columns names {name!r}, which is not among {listed(X, 30)}.")
    for stem in as_list(wanted):
        if match(stem, stems) is None:
            raise ValueError(
                f"visit_covariates: no columns were found for {stem!r} among {listed(X, 30)}."
            )
    by_visit = {name for group in (stems | survey.season_covariates).values() for name in group}

    def described(label: str, column: str) -> str:
        return label if pd.api.types.is_numeric_dtype(X[column]) else f"{label} (text)"

    if by_site := [described(name, name) for name in X.columns if name not in by_visit]:
        reading.note(f"Site covariates: {listed(by_site, 40)}.")
    for kind, groups in ("Season", survey.season_covariates), ("Visit", stems):
        spans = [
            f"{described(stem, group[0])} in {group[0]}" + f" to {group[-1]}" * (len(group) > 1)
            for stem, group in groups.items()
        ]
        if spans:
            reading.note(f"{kind} covariates: {'; '.join(spans)}.")
    if np.isnan(survey.y.to_numpy()).all():
        raise ValueError("No visit was made: every detection is blank. Check detections=.")
    X.attrs = {"crs": reading.crs} if reading.crs else {}
    return replace(survey, notes=reading.notes)
