"""`read_survey`, which detects the format and layout of a file and calls the right reader."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from occusk._arguments import whole_number
from occusk._runtime import held_warnings
from occusk._typing import Seed
from occusk.io import _names
from occusk.io._camera_formats import camera_format, holds_cameras
from occusk.io._darwin_core import event_table
from occusk.io._files import decode, read_bytes
from occusk.io._keys import one_site_column
from occusk.io._layout import find_layout, holds_histories, sites_repeat
from occusk.io._load import (
    Sheet,
    choose_sheet,
    frames_as_sheets,
    open_sheets,
    table_of_frame,
)
from occusk.io._long import long_survey
from occusk.io._names import as_list, listed, match
from occusk.io._packages import Package
from occusk.io._programs import read_inp, read_pao
from occusk.io._r_files import R_SUFFIXES, r_objects
from occusk.io._r_surveys import described, r_survey
from occusk.io._seasons import SeasonChoice
from occusk.io._sites import (
    find_site,
    finish,
    join_sites,
)
from occusk.io._survey import Reading, Survey
from occusk.io._wide import wide_survey


def _survey_sheet(sheets: dict[str, Sheet], reading: Reading, header: Any, **columns: Any) -> str:
    """Return the title of the only sheet in which detections can be found."""
    found, reasons = [], []
    for title, each in sheets.items():
        trial = replace(reading)  # with notes of its own
        try:
            table, site = one_site_column(each.table(trial, header), columns["site"])
            in_rows = table.pick(None, _names.SPECIES, "species_column")
            if not (in_rows and sites_repeat(table, site)):
                with held_warnings(foreign=False):
                    find_layout(table, reading=trial, **columns | {"site": site})
        except ValueError as error:
            reasons.append(str(error))
        else:
            found.append(title)
    if len(found) == 1:
        reading.note(f"The survey is in sheet {found[0]!r}.")
        return found[0]
    raise ValueError(
        f"Cannot tell which sheet holds the survey: {listed(found or sheets)}. Name it with "
        f"sheet=.{'' if found else ' ' + reasons[0]}"
    )


def _join_other_sheets(survey: Survey, sheets: Sequence[Sheet], reading: Reading) -> Survey:
    """Join each sheet that has a row for every site of the survey, and say why others are not."""
    for each in sheets:
        trial = replace(reading)  # with notes of its own
        trial.rows = reading.rows
        try:
            survey = join_sites(survey, each.table(trial), trial, asked=False)
        except ValueError as error:
            reading.note(f"Left out {each.source}. {error}")
        else:
            reading.notes.extend(trial.notes)
    return survey


def _r_object(objects: dict[str, Any], wanted: Any, source: str) -> str:
    """Return the name of the object that is asked for, or of the only one."""
    if wanted is None and len(objects) == 1:
        return next(iter(objects))
    if (name := match(wanted, objects)) is None:
        raise ValueError(f"{source} holds {described(objects)}. Name the survey with sheet=.")
    return name


def _refuse(what: str, **arguments: Any) -> None:
    if given := [name for name, value in arguments.items() if value is not None]:
        raise ValueError(f"{given[0]}= does not apply to {what}. Leave it out.")


def read_survey(
    path: Any,
    *,
    detections: str | Sequence[str | int] | bool | None = None,
    site: str | int | Sequence[str] | None = None,
    visit: str | bool | None = None,
    species: str | Sequence[str] | None = None,
    species_column: str | bool | None = None,
    visit_covariates: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
    covariates: Any = None,
    visits: Any = None,
    seasons: Any = None,
    season: Any = None,
    stack_seasons: bool = False,
    sheet: str | int | None = None,
    header: int | None = None,
    names: Sequence[str] | None = None,
    n_visits: int | None = None,
    n_groups: int | None = None,
    max_visits: int | None = None,
    random_state: Seed = 0,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    dayfirst: bool | None = None,
    date_origin: Any = None,
    na_values: Any = None,
    present_values: Any = None,
    text_columns: Sequence[str] | None = None,
    repeats: str | None = None,
    axes: Sequence[str] | None = None,
    measurements: bool = False,
) -> Survey:
    """Read a survey from a table, a file of MARK, PRESENCE or R, or a Darwin Core archive.

    Most files need no argument. Where a file can be read in two ways, the ValueError names the
    argument that settles it. `Survey.notes` says which columns were taken for what.

    Parameters
    ----------
    path : path or data frame
        One row a site (wide), or one row a visit (long).
    detections : str or list, optional
        The prefix of the numbered detection columns (``"y"`` for ``y1, y2, …``), a list of their
        names or positions, or the one column that holds whole histories or, in a long table,
        each visit's result. With `species`, a list gives the prefix of each species. False says
        that every row of a list of species is a detection.
    site : str, int, list or False, optional
        The column of site ids, or several that together make them. False says that there is none,
        and each row is a site.
    visit : str or False, optional
        In a long table, the column of visit numbers or dates. See `from_long`.
    species : str or list of str, optional
        One species, several, or ``"all"``. The last two give `y` ``(species, visit)`` columns.
        An .inp or .pao file is read as two species if this is two names, "A", "B" or ``"all"``.
    species_column : str or False, optional
        The column of species names, where each species has its own rows.
    visit_covariates : list of str, or dict of str to list of str, optional
        The stems of the visit covariates, or each with its columns; in a long table, their
        columns. By default, every set of columns that is numbered as the visits are.
    covariates : path, sheet name, data frame or list of them, optional
        Tables with one row a site, joined by id. By default, the other sheets of a workbook.
    visits : path, sheet name or data frame, optional
        Every visit made, for a long table that lists only what was found. See `from_long`.
    seasons : bool, int, list of int or str, optional
        True takes the seasons from the file, and gives `y` ``(season, visit)`` columns. Or give
        their number, the visits in each, or their column. False says that there is only one; by
        default a file that shows several is read as one, with a warning.
    season : int or str, optional
        Read only this season.
    stack_seasons : bool
        Give a row for each site and season that was surveyed, with both as columns of `X`.
    sheet : str or int, optional
        The sheet that holds the detections, or the object in an .rda file.
    header : int or False, optional
        The line of the column names, counted from 1. False says that there is none.
    names : list of str, optional
        Names for all the columns, or for the covariates of an .inp file.
    n_visits : int, optional
        The length of a history in one cell. Shorter ones get their leading zeros back.
    n_groups : int, optional
        The number of frequency columns in an .inp file.
    max_visits, random_state
        In a long table, thin the most visited sites. See `from_long`.
    separator, decimal, encoding : str, optional
        The character between fields, the decimal mark where 1,234 leaves it open, and the
        encoding of a text file.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February.
    date_origin : str or date, optional
        Dates become days since this one. By default they become days of the year.
    na_values, present_values : list, optional
        More values that mean "missing", such as -999; or a detection, such as "X".
    text_columns : list of str, optional
        Covariates that are labels, however much they look like numbers.
    repeats : {"sum", "max"}, optional
        How to combine records of one site, visit and species: as counts, or as codes.
    measurements : bool, default=False
        Whether the records may be any numbers, such as times or scores. They are then in the
        columns that `detections` names, or else in y1, y2, …
    axes : list of str, optional
        What the axes of an array from R are, from "site", "visit", "season" and "species". In a
        list from R, `detections`, `covariates` and `visit_covariates` name its elements.

    Returns
    -------
    Survey

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from occusk.io import read_survey
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "ponds.csv")
    ...     _ = path.write_text("Pond;Visit 1;Visit 2;Depth\\nA;yes;no;0,8\\nB;no;-;1,5\\n")
    ...     survey = read_survey(path)
    >>> survey.y.to_numpy().tolist()
    [[1.0, 0.0], [0.0, nan]]
    >>> print(*survey.notes[:2], sep="\\n")
    Site ids: Pond.
    Detections: Visit 1, Visit 2.
    """
    reading = Reading(
        separator,
        decimal,
        encoding,
        dayfirst,
        date_origin,
        na_values,
        present_values,
        text_columns,
        repeats,
        measurements,
    )
    detections = "y" if measurements and detections is None else detections
    choice = SeasonChoice(seasons, season, stack_seasons)
    n_visits = None if n_visits is None else whole_number("n_visits", n_visits, 1)
    n_groups = None if n_groups is None else whole_number("n_groups", n_groups, 1)
    sheets: dict[str, Sheet] = {}
    title, is_path = "", isinstance(path, str | os.PathLike)
    of_tables = {"visit": visit, "visits": visits, "species_column": species_column}
    of_tables |= {"header": header, "names": names, "n_visits": n_visits, "n_groups": n_groups}
    if is_path and Path(path).suffix.lower() in R_SUFFIXES:
        objects = r_objects(path := Path(path).expanduser())
        sheet = _r_object(objects, sheet, path.name)
        if not isinstance(objects[sheet], pd.DataFrame):
            _refuse("R's lists and frames", **of_tables, site=site, max_visits=max_visits)
            # A file or a frame among the covariates is a table to join, and not an element.
            tables = [c for c in as_list(covariates) if not isinstance(c, str) or Path(c).is_file()]
            elements = [c for c in as_list(covariates) if not any(c is each for each in tables)]
            chosen: dict[str, Any] = {"detections": detections, "covariates": elements or None}
            chosen |= {"visit_covariates": visit_covariates}
            found = r_survey(objects, sheet, species, axes, chosen, reading)
            if found[1] and seasons is None:  # The object says that it has seasons.
                choice = replace(choice, seasons=True)
            return finish(found, tables, choice, reading)
        sheets = frames_as_sheets(objects, path.name)
    _refuse("anything but an array from R", axes=axes)
    if (package := Package.at(path)) is not None:
        if holds_cameras(package):
            raise ValueError(f"{package.source} holds camera records. Use from_camera_records.")
        _refuse("a Darwin Core archive", **of_tables, detections=detections, sheet=sheet)
        table, site, columns = event_table(package, site, species, reading)
        found = long_survey(
            table,
            choice,
            reading,
            site=site,
            visit=False,
            detections=columns,
            species=species,
            species_column=False,
            visit_covariates=visit_covariates,
            max_visits=max_visits,
            random_state=random_state,
        )
        return finish(found, covariates, choice, reading, visit_covariates)
    if not is_path:
        _refuse("a data frame", sheet=sheet, header=header, names=names)
        table = table_of_frame(path, "the table", reading)
    elif (suffix := (path := Path(path).expanduser()).suffix.lower()) in (".inp", ".pao"):
        unused = {"detections": detections, "site": site, "visit": visit, "visits": visits}
        _refuse(f"{suffix} files", **unused, sheet=sheet, max_visits=max_visits)
        text = decode(read_bytes(path), path.name, reading)
        if suffix == ".inp":
            arguments = names, n_groups, visit_covariates, species, n_visits
            found = read_inp(text, path.name, reading, *arguments)
        else:
            _refuse(".pao files", names=names, n_groups=n_groups, n_visits=n_visits)
            found = read_pao(text, path.name, reading, species)
        return finish(found, covariates, choice, reading, visit_covariates)
    else:
        sheets = sheets or open_sheets(path)
        title = next(iter(sheets))
        if sheet is not None:
            title = choose_sheet(sheets, sheet)
        elif len(sheets) > 1:
            others = [*as_list(covariates), visits]
            named = [match(name, sheets) for name in others if isinstance(name, str)]
            free = {key: each for key, each in sheets.items() if key not in named}
            title = _survey_sheet(
                free or sheets,
                reading,
                header,
                detections=detections,
                site=site,
                species=species,
                seasons=choice.wanted,
            )
        table = sheets[title].table(reading, header, names)
    _refuse("a table", n_groups=n_groups)
    if (kind := camera_format(table)) and site is None:
        raise ValueError(
            f"{table.source} holds camera records, in the format of {kind}. They do not show when "
            "each camera ran. Use from_camera_records with deployments=."
        )

    table, site = one_site_column(table, site)
    in_rows = table.pick(species_column, _names.SPECIES, "species_column")
    is_repeated = sites_repeat(table, site)
    try:
        layout = None
        if detections is not False:
            in_columns = None if in_rows else species
            layout = find_layout(table, detections, site, in_columns, choice.wanted, reading)
    except ValueError:
        # A list of the species found on each visit needs no column of detections.
        is_list = (
            in_rows and is_repeated and table.pick(visit, (*_names.VISIT, *_names.DATE), "visit")
        )
        if detections is not None or not (is_list or visits is not None):
            raise
    if layout is not None and in_rows and detections is None and is_repeated:
        lone = len(layout.columns) == 1 and not holds_histories(table, layout.columns[0], reading)
        layout = None if lone else layout  # Let the long-table reader choose the column.
    at_paired_cells = layout is None or all(
        len(group) == 1 and not n_visits and not holds_histories(table, group[0], reading)
        for group in layout.species.values()
    )
    if (
        layout is None
        or visit is not None
        or visits is not None
        or (at_paired_cells and is_repeated)
    ):
        survey, shown = long_survey(
            table,
            choice,
            reading,
            site=site,
            visit=visit,
            detections=[*layout.columns, *layout.left_out] if layout else detections,
            species=species,
            species_column=in_rows or False,
            visits=_sheet_or_source(visits, sheets, reading),
            visit_covariates=visit_covariates,
            max_visits=max_visits,
            random_state=random_state,
        )
    else:
        _refuse("a table with one row a site", max_visits=max_visits)
        if at_paired_cells and site is None and find_site(table, None, layout.columns) is None:
            raise ValueError(
                f"{table.source} has one column of detections, {layout.columns[0]!r}, and no "
                "column of site ids was found. If each row is a visit, name that column with "
                "site=. If each row is a site that was visited once, pass site=False."
            )
        survey, shown = wide_survey(
            table,
            layout,
            choice,
            reading,
            site=site,
            species=species,
            species_column=in_rows,
            n_visits=n_visits,
            visit_covariates=visit_covariates,
        )
        reading.rows = table if sheets and len(table) == len(survey.y) else None
    if covariates is None and visit_covariates is None and sheet is None:
        taken = (title, match(visits, sheets) if isinstance(visits, str) else None)
        survey = _join_other_sheets(survey, [sheets[k] for k in sheets if k not in taken], reading)
    tables = [_sheet_or_source(source, sheets, reading) for source in as_list(covariates)]
    return finish((survey, shown), tables, choice, reading, visit_covariates)


def _sheet_or_source(source: Any, sheets: dict[str, Sheet], reading: Reading) -> Any:
    title = match(source, sheets) if isinstance(source, str) else None
    return sheets[title].table(reading) if title else source
