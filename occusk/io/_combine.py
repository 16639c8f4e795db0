"""Join surveys of different kinds by site id, for `observations.Sources`."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from occusk._encoding.histories import check_same_sites
from occusk._encoding.sources import in_order
from occusk._encoding.stems import stem_columns
from occusk.io._files import as_text
from occusk.io._names import listed, numbered
from occusk.io._season_signs import seasonal_sets
from occusk.io._survey import Reading, Survey
from occusk.io._values import check_spelling, site_index


def _as_survey(name: str, given: Any) -> Survey:
    """Check one survey, and find the visit covariates of a plain pair."""
    is_pair = isinstance(given, Survey) or (isinstance(given, tuple | list) and len(given) == 2)
    X, y = given if is_pair else (None, None)
    if not (isinstance(y, pd.DataFrame) and isinstance(X, pd.DataFrame | None)):
        raise ValueError(
            f"{name!r} must be a Survey, or a pair of data frames (X, y) indexed by site."
        )
    if y.index.name is None and y.index.equals(pd.RangeIndex(len(y))):
        raise ValueError(
            f"Surveys are joined by site id, never by position, and {name!r} has none. Read it "
            "with site=, or index X and y by site. If 0, 1, 2, … are ids, give the index a name."
        )
    if y.index.has_duplicates:
        raise ValueError(f"{name!r} has the site {y.index[y.index.duplicated()][0]!r} twice.")
    check_same_sites(X=X, y=y)
    X = pd.DataFrame(index=y.index) if X is None else X.set_axis(y.index)
    if isinstance(given, Survey):
        return Survey(X, y, given.visit_covariates, [], given.season_covariates)
    labels = y.columns.droplevel("species").unique() if "species" in y.columns.names else y.columns
    names = list(map(str, X.columns))
    stems = {stem: stem_columns(stem, names) for stem in [*numbered(names), *seasonal_sets(names)]}
    return Survey(X, y, {stem: own for stem, own in stems.items() if len(own) == len(labels)})


def _merged(columns: dict[Any, pd.Series], X: pd.DataFrame, source: str) -> None:
    """Add a survey's site and season covariates, which must agree with those already there."""
    for name, new in X.items():
        old = columns.setdefault(name, new)
        both = old.notna() & new.notna()
        numeric = all(map(pd.api.types.is_numeric_dtype, (old, new)))
        if numeric:
            gaps = (old.astype(float) - new.astype(float)).abs()
            differs = both & (gaps > 1e-9 * old.astype(float).abs())
        else:
            differs = both & (old.astype(object) != new.astype(object))
        if differs.any():
            site = differs.idxmax()
            raise ValueError(
                f"{name!r} is {new[site]} at site {site!r} in {source!r}, and {old[site]} in "
                "another survey. Correct one, or if it belongs to that source, call it "
                f"{source}_{name}."
            )
        if old is not new:
            kind = float if numeric else object
            columns[name] = old.astype(kind).where(old.notna(), new.astype(kind))


def _joined_histories(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    levels = {name: [*y.columns.names[:-1], "visit"] for name, y in tables.items()}
    if len(set(map(tuple, levels.values()))) > 1:
        shown = "; ".join(f"{name} has {listed(own)}" for name, own in levels.items())
        raise ValueError(
            f"The columns of each y need the same levels, but {shown}. Read them all with seasons "
            "or without, and for one species or for a list."
        )
    names = next(iter(levels.values()))
    if "season" in names:
        in_order([y.columns.unique("season") for y in tables.values()])
    y = pd.concat(
        {n: y.rename_axis(columns=names) for n, y in tables.items()}, axis=1, names=["source"]
    )
    if "species" not in names:
        return y
    visits = y.columns.droplevel("species").unique()
    by_species = {
        s: y.xs(s, axis=1, level="species").reindex(columns=visits)
        for s in y.columns.unique("species")
    }
    return pd.concat(by_species, axis=1, names=["species"])


def combine(surveys: Mapping[str, Any]) -> Survey:
    """Join surveys by site id, into the data of `occusk.observations.Sources`.

    Their sites may overlap fully, partly or not at all. A site covariate that several have must
    agree where they overlap. A visit covariate takes its source's name, so that `wind1` of "point"
    becomes `point_wind1`, and is still `wind` in that source's formula.

    Parameters
    ----------
    surveys : dict
        From the name of each source to a `Survey`, or to a pair of frames `(X, y)` that are indexed
        by site.

    Returns
    -------
    Survey
        `y` has the levels `("source", "visit")` or `("source", "season", "visit")`, after any
        species. It is NaN at a site that a source did not visit, and for a species that it lacks.

    Examples
    --------
    >>> from occusk.io import read_survey
    >>> points = read_survey(pd.DataFrame({"site": ["A", "B"], "y1": [0, 1], "y2": [1, 1]}))
    >>> lists = read_survey(pd.DataFrame({"site": ["B", "C"], "y1": [1, 0], "y2": [0, 0]}))
    >>> combine({"point": points, "list": lists}).y.loc["A"].tolist()
    [0.0, 1.0, nan, nan]
    """
    if (
        not isinstance(surveys, Mapping)
        or not surveys
        or not all(isinstance(n, str) for n in surveys)
    ):
        raise ValueError("surveys must be a dict such as {'point': survey, 'camera': other}.")
    parts, reading = {name: _as_survey(name, each) for name, each in surveys.items()}, Reading()
    ids = {name: each.y.index.map(as_text) for name, each in parts.items()}
    sites = pd.Index(list(dict.fromkeys(site for own in ids.values() for site in own)))
    check_spelling(sites.to_numpy(object), "site", reading)
    columns: dict[Any, pd.Series] = {}
    tables, by_visit, stems, of_seasons = {}, [], dict[str, list[str]](), dict[str, list[str]]()
    for name, each in parts.items():
        X, tables[name] = (own.set_axis(ids[name]).reindex(sites) for own in each)
        own = [column for group in each.visit_covariates.values() for column in group]
        _merged(columns, X.drop(columns=own), name)
        by_visit.append(X[own].add_prefix(f"{name}_"))
        stems |= {
            f"{name}_{stem}": [f"{name}_{c}" for c in group]
            for stem, group in each.visit_covariates.items()
        }
        of_seasons |= each.season_covariates
        others = {site for key, own in ids.items() if key != name for site in own}
        reading.note(
            f"{name}: {len(ids[name]):,} sites, of which {ids[name].isin(others).sum():,} are in "
            "another source."
        )
    if (
        len(systems := {each.X.attrs["crs"] for each in parts.values() if each.X.attrs.get("crs")})
        > 1
    ):
        raise ValueError("The surveys have different coordinate systems. Reproject them to one.")
    index = site_index(sites.to_numpy(object), next(iter(parts.values())).y.index.name or "site")
    X = pd.concat([pd.DataFrame(columns, sites), *by_visit], axis=1).set_axis(index)
    X.attrs = {"crs": systems.pop()} if systems else {}
    of_seasons = {
        stem: stem_columns(stem, list(map(str, X))) or own for stem, own in of_seasons.items()
    }
    return Survey(X, _joined_histories(tables).set_axis(index), stems, reading.notes, of_seasons)
