"""A table of sites that needs no detections, such as the sites to predict for."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from occusk._runtime import held_warnings
from occusk.io._keys import one_site_column
from occusk.io._load import load_table
from occusk.io._names import match, numbered
from occusk.io._read import read_survey
from occusk.io._sites import (
    covariate_frame,
    find_site,
    other_columns,
    unique_index,
)
from occusk.io._survey import Reading, Survey
from occusk.io._table import FileTable
from occusk.io._values import Covariates
from occusk.io._write import Verbatim


def read_sites(
    path: Any, *, like: Survey | None = None, site: Any = None, sheet: Any = None, **spelling: Any
) -> tuple[pd.DataFrame, list[str]]:
    """Read a table of sites that needs no detections, and return it with the notes on it.

    With `like`, the survey that a model was fitted to, columns take that survey's spelling,
    its text columns stay text, and its column of ids is looked for. `spelling` is `separator`,
    `decimal`, `encoding`, `dayfirst`, `date_origin` and `na_values`, as in `read_survey`.
    """
    if isinstance(path, str | os.PathLike) and Path(path).suffix.lower() in (".inp", ".pao"):
        survey = read_survey(path, seasons=False, **spelling)
        return survey.X, survey.notes
    reading = Reading.of(spelling)
    table: FileTable = load_table(path, "the sites", reading, sheet)
    known = pd.DataFrame() if like is None else like.X
    stems = {} if like is None else like.visit_covariates | like.season_covariates
    respelled = {name: match(name, known.columns) or name for name in table.columns}
    if len(set(respelled.values())) == len(respelled):
        table = replace(table, columns={respelled[n]: c for n, c in table.columns.items()})
    if site is None and known.index.name is not None:
        table = one_site_column(table, known.index.name)[0]
        site = match(known.index.name, table.columns)
    site = find_site(table, site, known.columns)
    index = unique_index(table, site, "Pass site=False to number the rows instead.")
    names = other_columns(table, [site])
    groups = {}
    for stem, group in numbered(names).items():
        fitted = match(stem, stems)
        if fitted is not None and len(group) == len(stems[fitted]):
            groups[fitted] = list(group.values())
        elif (
            like is None and stem and len(group) > 1 and list(group) == [*range(1, len(group) + 1)]
        ):
            groups[stem] = list(group.values())
    levels = {
        label: [
            str(level) for level in pd.unique(known[columns].to_numpy().ravel()) if pd.notna(level)
        ]
        for label, columns in ({name: [name] for name in known.columns} | stems).items()
        if not pd.api.types.is_numeric_dtype(known[columns[0]])
    }
    reading.note(f"Site ids: {site}." if site else "There are no site ids: each row is a site.")
    X, found = covariate_frame(Covariates(table, reading), names, index, groups, levels)
    for stem in found.keys() & stems.keys():
        X = X.rename(columns=dict(zip(found[stem], stems[stem], strict=True)))
    if site is None and table.blank_lines:
        # Without ids, results are matched to rows by position, so blank rows must be kept.
        lines = sorted([*table.lines, *table.blank_lines])
        X = X.set_axis(table.lines).reindex(lines).reset_index(drop=True)
    X.attrs = {"crs": reading.crs} if reading.crs else {}
    return X, reading.notes


def as_written(path: Any, sites: pd.DataFrame, sheet: Any = None, **spelling: Any) -> pd.DataFrame:
    """Restore the covariates' original text, if the file's rows match these sites."""
    reading = Reading.of(spelling)
    try:
        with held_warnings(foreign=False):  # The first reading already gave these warnings.
            table = load_table(path, "the sites", reading, sheet)
    except ValueError:  # The survey was in a format that is not one table.
        return sites
    site = match(sites.index.name, table.columns) if sites.index.name else None
    same_ids = site is None or list(table.text(site)) == list(map(str, sites.index))
    if len(table) != len(sites) or not same_ids:
        return sites
    found = sites.copy()
    for name in sites.columns:
        if (own := match(name, table.columns)) and not isinstance(table.columns[own], pd.Series):
            cells = table.text(own)
            if pd.api.types.is_numeric_dtype(sites[name]):
                cells = np.array([*map(Verbatim, cells)], dtype=object)
            found[name] = pd.Series(cells, sites.index, object)
    return found
