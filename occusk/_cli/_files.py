"""Read the input files of `occusk fit`, match column names, and prepare its outputs."""

import inspect
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import listing
from occusk._cli._messages import in_options, tell
from occusk._describe.results import Results
from occusk._encoding.formula import parse
from occusk._encoding.histories import read_weights
from occusk._encoding.stems import OCCASION, stem_columns
from occusk._runtime import warn
from occusk._typing import SamplingWeights
from occusk.exceptions import DataWarning
from occusk.io import Survey, from_camera_records, read_survey
from occusk.io._camera_formats import holds_cameras
from occusk.io._limits import check_cells
from occusk.io._load import load_table
from occusk.io._names import match, numbered, visit_names
from occusk.io._packages import Package
from occusk.io._site_table import read_sites
from occusk.io._survey import Reading
from occusk.io._table import is_missing


def same_file(first: str, second: str) -> bool:
    one, other = (os.path.realpath(os.path.expanduser(path)) for path in (first, second))
    return one == other or (
        os.path.exists(one) and os.path.exists(other) and Path(one).samefile(other)
    )


def check_outputs(outputs: Mapping[str, str | None], inputs: Iterable[str | None]) -> None:
    """Refuse, before any work, an output that has no folder or would replace another file used."""
    taken = {path: "is an input" for path in inputs if path is not None}
    for option, path in outputs.items():
        if path is None:
            continue
        for other, use in taken.items():
            if same_file(path, other):
                raise ValueError(f"{option} would replace {other}, which {use}. Choose another.")
        target = Path(path).expanduser()
        if target.is_dir() or not target.parent.is_dir():
            raise ValueError(
                f"Cannot write {path!r}: {option} needs a file in a folder that exists."
            )
        taken[path] = f"is the {option}"


def read_any(
    file: str, reading: dict[str, Any], cameras: dict[str, Any], seed: int, *, counts: bool = False
) -> Survey:
    """Read camera records if there are deployments, and otherwise a survey.

    With `counts`, the camera records of each occasion are counted. A survey keeps any that it has.
    """
    cameras = {name: value for name, value in cameras.items() if value is not None}
    package = Package.at(file)
    if "deployments" not in cameras and not (package and holds_cameras(package)):
        if cameras:
            raise ValueError(f"{next(iter(cameras))}= is for camera records. Add deployments=.")
        return read_survey(file, **reading, random_state=seed)
    given = {name: value for name, value in reading.items() if value is not None}
    takes = {
        *inspect.signature(from_camera_records).parameters,
        *inspect.signature(Reading).parameters,
    }
    if unused := given.keys() - takes:
        raise ValueError(f"{min(unused)}= does not apply to camera records. Leave it out.")
    return from_camera_records(file, **given, **cameras, counts=counts)


def find_aliases(
    X: pd.DataFrame, formulas: Mapping[str, str], others: Iterable[str], built_in: Iterable[str]
) -> dict[str, str]:
    """Return the column behind each name that the user typed in another case or without accents.

    The columns take the user's spelling, so that no text from the file enters a formula.
    """
    columns, wanted = list(X.columns), list(others)
    for process, formula in formulas.items():
        try:
            wanted += parse(formula, columns, process).variables
        except ValueError:
            # Several words can be one name. Anything else is a slip in a formula.
            if not re.fullmatch(r"[\w ]+", formula) or match(formula, columns) is None:
                raise
            wanted.append(formula)
    aliases = {}
    groups = numbered(columns)
    for name in dict.fromkeys(wanted):
        if name in (*columns, OCCASION, *built_in) or stem_columns(name, columns):
            continue
        if (found := match(name, columns)) is not None:
            aliases[name] = found
        elif (found := match(name, groups)) is not None:
            group = groups[found].values()
            aliases.update(zip(visit_names(name, len(group), columns), group, strict=True))
        if found is not None:
            tell(f"Took {name!r} to mean {found!r}.")
    return aliases


def with_aliases(X: pd.DataFrame, aliases: Mapping[str, str]) -> pd.DataFrame:
    """Return X with a copy of each aliased column under the name that the user typed."""
    copies = {alias: X[column] for alias, column in aliases.items() if column in X}
    found = pd.concat([X, pd.DataFrame(copies, X.index)], axis=1) if copies else X
    found.attrs = X.attrs
    return found


def weighted(X: pd.DataFrame, y: Any, column: str | None, kind: str | None) -> tuple[Any, Any, Any]:
    """Return X, y and any weights. Integer frequencies are expanded into repeated rows."""
    if column is None:
        if kind is not None:
            raise ValueError(
                "--weights says whether weights are frequency or sampling. Name their column with "
                "--sample-weight."
            )
        return X, y, None
    name = match(column, list(X.columns))
    if name is None or not pd.api.types.is_numeric_dtype(X[name]):
        raise ValueError(
            f"--sample-weight needs a column with a number for each site, and {column!r} is not "
            f"one. The columns are {listing(X.columns)}."
        )
    weights = read_weights(X[name], len(X))
    planned = kind is None and name.replace("weight", "stratum") in X.columns.drop(name)
    if planned:  # As occusk plan writes them.
        return X, y, weights.view(SamplingWeights)
    if kind == "sampling" or (weights % 1).any():
        return X, y, weights
    check_cells(int(weights.sum()), y.shape[1], "Weighted sites × visits", "Check the weights.")
    rows = np.arange(len(X)).repeat(weights.astype(np.intp))
    return X.iloc[rows], y.iloc[rows], None


def sites_to_predict(
    path: str, survey: Survey, option: str = "--predict", **options: Any
) -> pd.DataFrame:
    try:
        sites, notes = read_sites(path, like=survey, **options)
    except ValueError as error:
        reason = in_options(error)
        reason = reason.replace("--sheet", "--predict-sheet") if option == "--predict" else reason
        raise ValueError(f"Cannot read the sites of {option}. {reason}") from error
    for note in notes:
        tell(f"{Path(path).name}: {note}")
    return sites


def side_by_side(table: pd.DataFrame, sites: pd.Index) -> pd.DataFrame:
    """Return intervals with one row for each site, and columns for any seasons or species."""
    first = table.index[: len(table) // max(len(sites), 1)]
    parts = [each[1:] for each in first] if first.nlevels > 1 else [()]
    names = ["_".join(map(str, [column, *part])) for part in parts for column in table]
    return pd.DataFrame(table.to_numpy().reshape(len(sites), -1), sites, names)


def prediction_table(sites: pd.DataFrame, predictions: pd.DataFrame) -> pd.DataFrame:
    """Return the site ids, the sites' own columns, and then the predictions."""
    ids = sites.index
    if ids.name is None:
        ids = pd.RangeIndex(1, len(ids) + 1, name="row" if "site" in sites else "site")
    own = pd.concat([ids.to_frame(index=False), sites.reset_index(drop=True)], axis=1)
    for name in own.select_dtypes(float):
        values = own[name].dropna()
        if ((values % 1 == 0) & (values.abs() < 2**53)).all():
            own[name] = own[name].astype("Int64")  # 450 comes back as 450, not 450.0.
    names: list[str] = []
    for original in own.columns:
        name = original
        while name in (*predictions.columns, *names) or (name != original and name in own):
            name += "_input"
        if name != original:
            tell(f"The sites' own column {original!r} is written as {name!r}.")
        names.append(name)
    return pd.concat([own.set_axis(names, axis=1), predictions.reset_index(drop=True)], axis=1)


def read_groups(path: str, species: pd.Index, **spelling: Any) -> dict[str, str]:
    """Return each species' group, from a file whose first two columns hold them."""
    reading = Reading.of(spelling)
    table = load_table(path, "the groups", reading)
    if len(table.columns) < 2:
        raise ValueError(f"{path} needs two columns, each with a name: species, then its group.")
    names, labels = map(table.text, list(table.columns)[:2])
    groups: dict[str, str] = {}
    for row in np.flatnonzero(~is_missing(labels, reading)):
        name = match(names[row], species)
        if name is not None and groups.setdefault(name, labels[row]) != labels[row]:
            raise ValueError(f"{path} puts {name!r} in more than one group. Keep one row for it.")
    return groups


def predictions(results: Results, cells: pd.DataFrame, path: str) -> pd.DataFrame:
    """Return the predictions for the rows of a file, and say what is notable about them."""
    try:
        found = results.predictions(cells)
    except ValueError as error:
        raise ValueError(f"Cannot predict for {path}. {error}") from error
    layout = results.fit.encoder.layout
    if layout.sites is not None:
        n_known = layout.sites.count_in(layout.table(cells, "The model"))
        tell(f"{n_known:,} rows of {path} have the id of a surveyed site, and get its effect.")
    if blank := found.iloc[:, 0].isna().sum():
        warn(
            f"{blank:,} of the {len(cells):,} sites in {path} lack a covariate, so their "
            "predictions are blank.",
            DataWarning,
        )
    return found
