"""Real surveys, downloaded on first use and tidied to common names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import check_choice, check_flag
from occusk._display import Summary
from occusk._runtime import import_extra
from occusk.datasets._catalog import SURVEYS, Entry
from occusk.datasets._download import Folder, checked_file, path_of
from occusk.io import Survey, read_survey
from occusk.io._names import choose_species, visit_names
from occusk.io._r_files import plain_frame, r_objects

_METRES_PER_DEGREE = 111_195


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NamedSurvey(Survey):
    """A `Survey` with a name, formulas and credit. `fetch_survey` describes the attributes."""

    name: str
    occupancy: str
    detection: str
    coordinates: tuple[str, ...] | None = None
    citation: str = ""
    license: str = ""
    traits: pd.DataFrame | None = None


def list_surveys(*, data_home: Folder = None) -> pd.DataFrame:
    """Return the surveys that `fetch_survey` knows, without downloading any.

    Returns
    -------
    DataFrame
        By name: `n_species`, `n_sites`, `n_seasons`, `n_visits` in a season, whether the file is
        `downloaded` in `data_home`, `description`, `citation` and `license`.

    Examples
    --------
    >>> int(list_surveys().loc["swiss_atlas", "n_sites"])
    2318
    """
    rows = [
        (*e.size, path_of(e, data_home).exists(), e.description, e.citation, e.license)
        for e in SURVEYS.values()
    ]
    columns = ["n_species", "n_sites", "n_seasons", "n_visits", "downloaded"]
    columns += ["description", "citation", "license"]
    return Summary.of(pd.DataFrame(rows, pd.Index(SURVEYS, name="name"), columns))


def fetch_survey(
    name: str,
    *,
    data_home: Folder = None,
    download_if_missing: bool = True,
    species: str | Sequence[str] | None = None,
    season: Any = None,
    stack_seasons: bool = False,
    counts: bool = False,
) -> Survey:
    """Return a real survey, downloading its file on first use. It needs the extra `data`.

    Parameters
    ----------
    name : str
        One of `list_surveys()`.
    data_home : path or None
        The folder of the files. None is the environment variable `OCCUSK_DATA`, or else
        `~/occusk_data`.
    download_if_missing : bool
    species : str, list or None
        One name gives that species' histories alone. None gives every species.
    season, stack_seasons
        As in `read_survey`, for a survey of several years. By default they are side by side.
    counts : bool
        Whether to keep the numbers of birds, in the two surveys that have them.

    Returns
    -------
    Survey
        It unpacks as `X, y`. It also has its `name`, `citation` and `license`; suggested
        `occupancy` and `detection` formulas; `coordinates`, two columns of `X` in metres, or None;
        and `traits`, a table of the species, or None.

    Raises
    ------
    OSError
        If the file cannot be had, or its checksum is wrong.

    Examples
    --------
    >>> fetch_survey("swiss_birds", species="Red Crossbill")  # doctest: +SKIP
    <Survey: 267 sites, 751 visits made, 139 detections>
    """
    check_choice("name", name, SURVEYS)
    check_flag("download_if_missing", download_if_missing)
    check_flag("counts", counts)
    entry = SURVEYS[name]
    has_species, has_seasons = entry.size[0] > 1, entry.size[2] > 1
    if not has_seasons and (season is not None or stack_seasons):
        raise ValueError(f"{name} has one season. Leave out season= and stack_seasons=.")
    if counts and entry.reading.get("detections") != "counts":
        raise ValueError(f"{name} has no counts, only detections. Leave out counts=.")
    import_extra("rdata", "data")
    path = checked_file(entry, data_home, download_if_missing)
    read = read_survey(
        path,
        species="all" if has_species else None,
        seasons=has_seasons or None,
        season=season,
        stack_seasons=stack_seasons,
        **entry.reading,
    )
    X, visit_covariates = _tidy_covariates(read, entry.names)
    y = _chosen_species(read.y if counts else read.y.clip(upper=1), entry, species)
    return NamedSurvey(
        X,
        y,
        visit_covariates,
        [f"{entry.description}.", f"Please cite: {entry.citation}"],
        name=name,
        occupancy=entry.occupancy,
        detection=entry.detection,
        coordinates=("east", "north") if "east" in X else None,
        citation=entry.citation,
        license=entry.license,
        traits=_traits(path, y) if name == "swiss_birds" else None,
    )


def _tidy_covariates(
    read: Survey, names: Mapping[str, str | None]
) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """Return X under the catalogue's names, and the columns of its visit covariates."""
    renamed, stems = dict(names), {}
    for stem, columns in (read.visit_covariates | read.season_covariates).items():
        if (new := names.get(stem, stem)) is None:
            renamed |= dict.fromkeys(columns)
        else:
            stems[new] = visit_names(new, len(columns))
            renamed |= zip(columns, stems[new], strict=True)
    kept = [column for column in read.X if renamed.get(column, column) is not None]
    X = read.X[kept].rename(columns=renamed)
    if "observer" in X:  # The numbers are labels.
        X["observer"] = X["observer"].astype("Int64").astype("category")
    if "latitude" in X:  # The file has degrees divided by 100.
        X[["latitude", "longitude"]] *= 100
        shrinkage = np.cos(np.radians(X["latitude"].mean()))
        X["east"] = _METRES_PER_DEGREE * shrinkage * (X["longitude"] - X["longitude"].min())
        X["north"] = _METRES_PER_DEGREE * (X["latitude"] - X["latitude"].min())
    return X, stems


def _chosen_species(y: pd.DataFrame, entry: Entry, species: Any) -> pd.DataFrame:
    """Name the species of y where the file does not, and keep those that are asked for."""
    if "species" not in y.columns.names:
        choose_species(species or "all", list(entry.species))
        return y
    if entry.species:
        y = y.rename(columns=dict(zip(y.columns.unique(0), entry.species, strict=True)), level=0)
    chosen, several = choose_species(species or "all", list(y.columns.unique(0)))
    return y[chosen] if several else y[chosen[0]]


def _traits(path: Path, y: pd.DataFrame) -> pd.DataFrame:
    """Return the Latin names and sizes of the Swiss birds, in centimetres and grams."""
    table = plain_frame(r_objects(path)[path.stem]["species"])
    table.index = pd.Index(table["engname"].astype(str), name="species")
    names = {"latname": "latin_name", "body.length": "length"}
    names |= {"body.mass": "mass", "wing.span": "wing_span"}
    table = table[list(names)].rename(columns=names).astype({"latin_name": str})
    return table.loc[y.columns.unique(0)] if "species" in y.columns.names else table
