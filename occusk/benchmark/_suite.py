"""Run the benchmark: cross-validate each estimator on each species of each survey."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import FitFailedWarning

from occusk._arguments import check_choice, check_count, check_flag, listing
from occusk._display import Summary
from occusk._encoding.histories import site_outcomes
from occusk._encoding.seasons import SEASON
from occusk._fit import traits_of
from occusk._runtime import as_generator, held_warnings, spawn, warn
from occusk._typing import IntArray, Seed
from occusk.benchmark._entrants import for_survey, read_entrants
from occusk.comparison import compare_estimators
from occusk.datasets._catalog import SURVEYS
from occusk.datasets._download import Folder
from occusk.datasets._fetch import NamedSurvey, fetch_survey
from occusk.exceptions import DataWarning
from occusk.io import Survey
from occusk.model_selection import RepeatedStratifiedSiteKFold, SpatialBlockKFold


class _RepeatedBlocks:
    """Spatially blocked folds, with the blocks shared out anew in each repeat."""

    def __init__(self, n_splits: int, n_repeats: int, coordinates: Any, seed: int) -> None:
        self._settings = n_splits, n_repeats, coordinates, seed

    def split(self, X: Any, y: Any, groups: Any) -> list[tuple[IntArray, IntArray]]:
        n_splits, n_repeats, coordinates, seed = self._settings
        return [
            fold
            for rng in spawn(seed, n_repeats)
            for fold in SpatialBlockKFold(
                n_splits, coordinates=coordinates, random_state=rng
            ).split(X, y)
        ]


def read_surveys(surveys: Any, data_home: Folder, **settings: Any) -> list[NamedSurvey]:
    """Return the surveys, with the formulas and coordinates in `settings` in place of their own."""
    given = {key: value for key, value in settings.items() if value is not None}
    surveys = list(SURVEYS) if surveys is None else surveys
    surveys = [surveys] if isinstance(surveys, str | Survey) else surveys
    if not isinstance(surveys, Mapping):
        surveys = {getattr(each, "name", each): each for each in surveys}
    found = []
    for name, survey in surveys.items():
        if isinstance(survey, str):
            check_choice("Each survey", survey, SURVEYS)
            stack = SURVEYS[survey].size[2] > 1
            survey = fetch_survey(survey, data_home=data_home, stack_seasons=stack)
        elif not (isinstance(survey, Survey) and isinstance(name, str)):
            raise ValueError(
                "surveys must be a list of names from list_surveys(), or a dict from names to "
                "surveys as read_survey returns them."
            )
        if SEASON in survey.y.columns.names:
            raise ValueError(
                f"{name} has several seasons side by side, and the benchmark's models are of one. "
                "Read it with stack_seasons=True, or choose one with season=."
            )
        fields = vars(survey) | {"name": name} | given
        if not {"occupancy", "detection"} <= fields.keys():
            raise ValueError(f"{name} suggests no formulas. Pass occupancy= and detection=.")
        found.append(NamedSurvey(**fields))
    if not found:
        raise ValueError("There is no survey to run.")
    return found


def _sites_of(survey: NamedSurvey) -> IntArray | None:
    """Number the site of each row, if the rows are the seasons of sites."""
    stacked = {"site", SEASON} <= set(survey.X.columns)
    return pd.factorize(survey.X["site"])[0] if stacked else None


def _species_of(survey: NamedSurvey) -> dict[Any, tuple[pd.DataFrame, int]]:
    """Return each species' detections as 0 or 1, and its number of sites with a detection."""
    y, sites, found = survey.y.clip(upper=1), _sites_of(survey), {}
    tables = {name: y[name] for name in y.columns.unique(0)} if y.columns.nlevels > 1 else None
    for name, table in (tables or {survey.name: y}).items():
        detected = site_outcomes(table)[1]
        found[name] = table, int(detected.sum() if sites is None else len(set(sites[detected])))
    return found


def run_benchmark(
    estimators: Mapping[str, Any] | None = None,
    *,
    built_in: Any = None,
    surveys: Any = None,
    occupancy: str | None = None,
    detection: str | None = None,
    coordinates: Any = None,
    min_detected: int = 10,
    n_splits: int = 5,
    n_repeats: int = 1,
    spatial: bool = False,
    data_home: Folder = None,
    memory: Any = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    verbose: bool | None = None,
) -> pd.DataFrame:
    """Cross-validate estimators on every species of real surveys, beside the built-in ones.

    Parameters
    ----------
    estimators : dict or None
        Your own, by name. Each is an estimator, whose `occupancy` and `detection` become the
        survey's formulas if they are None; or a function from a survey to an estimator.
    built_in : list or None
        Any of "mle", "naive", "ridge", "bayes", "mpl", "lasso", "two-stage", "gam" and "boosted".
        None is all of those. The first estimator is the baseline. "community" is a further choice,
        which fits a survey's species together. With any community in the run, the species of a
        survey share their folds, and surveys of one species are left out.
    surveys : list, dict or None
        Names from `occusk.datasets.list_surveys`, or a dict from names to your own `Survey`
        objects. None is all seven. Counts are read as detections. Where seasons are stacked, all
        the rows of a site are held out together.
    occupancy, detection : str or None
        Formulas in place of those that the surveys suggest. Your own surveys need both.
    coordinates : pair of column names or None
        For `spatial`, in your own surveys.
    min_detected : int
        Species are left out if they were detected at fewer sites.
    n_splits, n_repeats : int
        The folds, and how often they are drawn.
    spatial : bool
        Whether the folds are blocks of the map. Otherwise they are stratified by detection.
    data_home : path or None
        As for `fetch_survey`.
    memory, random_state, n_jobs, verbose
        As for `compare_estimators`.

    Returns
    -------
    DataFrame
        The table of `compare_estimators`, with the `survey`, the `species` and `n_detected`, its
        number of sites with a detection. The warnings of the fits are in the table, and not shown.

    Examples
    --------
    >>> from occusk.datasets import example_file
    >>> from occusk.io import read_survey
    >>> surveys = {"mine": read_survey(example_file("survey.csv"))}
    >>> table = run_benchmark(
    ...     built_in=["mle", "naive"], surveys=surveys, occupancy="forest", detection="wind"
    ... )
    >>> table.set_index("estimator")["log_likelihood"].idxmax()
    'mle'
    """
    check_count("min_detected", min_detected)
    check_flag("spatial", spatial)
    if coordinates is not None and not spatial:
        raise ValueError("coordinates= is only for spatial folds. Pass spatial=True too.")
    seed = int(as_generator(random_state).integers(2**31))
    cv: Any = RepeatedStratifiedSiteKFold(n_splits, n_repeats=n_repeats, random_state=seed)
    entrants = read_entrants(estimators, built_in)
    chosen = read_surveys(
        surveys, data_home, occupancy=occupancy, detection=detection, coordinates=coordinates
    )
    chosen = _with_coordinates(chosen) if spatial else chosen
    # Every estimator is built before any is fitted, so that a mistake is reported at once.
    models = [{key: for_survey(key, each, s) for key, each in entrants.items()} for s in chosen]
    tables = []
    for number, (survey, own) in enumerate(zip(chosen, models, strict=True), 1):
        species = {k: v for k, v in _species_of(survey).items() if v[1] >= min_detected}
        if not species:
            warn(f"No species of {survey.name} was detected at {min_detected} sites.", DataWarning)
            continue
        if len(species) == 1 and _has_community(own):
            warn(f"{survey.name} is left out, as one species is no community.", DataWarning)
            continue
        if verbose or (verbose is None and sys.stderr.isatty()):
            place = f"Survey {number} of {len(chosen)}"
            print(f"{place}: {survey.name}, {len(species)} species", file=sys.stderr)
        if spatial:
            cv = _RepeatedBlocks(n_splits, n_repeats, survey.coordinates, seed)
        options = {"memory": memory, "random_state": seed, "n_jobs": n_jobs, "verbose": verbose}
        tables.append(_run_survey(own, survey, species, cv=cv, **options))
    if not tables:
        raise ValueError(f"No species was detected at {min_detected} sites. Lower min_detected.")
    return Summary.of(pd.concat(tables, ignore_index=True), keep="log_likelihood")


def _with_coordinates(surveys: list[NamedSurvey]) -> list[NamedSurvey]:
    kept = [survey for survey in surveys if survey.coordinates]
    if not kept:
        raise ValueError(
            "No survey has coordinates, which spatial folds need. Pass coordinates= if X has them."
        )
    if others := [survey.name for survey in surveys if not survey.coordinates]:
        warn(f"Spatial folds leave out {listing(others)}, for lack of coordinates.", DataWarning)
    return kept


def _has_community(models: dict[str, Any]) -> bool:
    return any(traits_of(model).community for model in models.values())


def _run_survey(
    models: dict[str, Any],
    survey: NamedSurvey,
    species: dict[Any, tuple[pd.DataFrame, int]],
    **options: Any,
) -> pd.DataFrame:
    """Compare the estimators on these species, each in its own folds if none fits a community."""
    names = {f"{survey.name}: {name}": name for name in species}
    batch = {dataset: (survey.X, species[name][0]) for dataset, name in names.items()}
    if _has_community(models):
        batch = {survey.name: (survey.X, {name: table for name, (table, _) in species.items()})}
    sites = _sites_of(survey)
    groups = None if sites is None else dict.fromkeys(batch, sites)
    with held_warnings(foreign=False) as caught:
        table = compare_estimators(models, batch, groups=groups, **options)
    fits = tuple(f"In {name} on " for name in models)
    for category, text in caught:
        is_of_fit = text.startswith(fits)  # The table holds these.
        if category is FitFailedWarning or (category is DataWarning and not is_of_fit):
            warn(text, category)
    own = table["dataset"].map(names)
    table.insert(1, "survey", survey.name)
    table.insert(2, "species", own)
    table.insert(3, "n_detected", np.array([species[name][1] for name in own]))
    return table
