"""The estimators of the benchmark, each built from the formulas of a survey."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import pandas as pd
from sklearn.base import clone

from occusk._arguments import check_keys
from occusk._encoding.formula import parse
from occusk._encoding.stems import stem_columns
from occusk._encoding.terms import Factor
from occusk.datasets._fetch import NamedSurvey
from occusk.families import Community
from occusk.models._boosted import BoostedOccupancy
from occusk.models._gam import OccupancyGAM
from occusk.models._mle import OccupancyMLE
from occusk.models._naive import NaiveOccupancy
from occusk.models._penalized import PenalizedOccupancy
from occusk.models._penalized_cv import PenalizedOccupancyCV
from occusk.models._two_stage import TwoStageOccupancy

_N_SPLINES = 5
#: A covariate gets a smooth curve only if it has this many distinct values.
_FEWEST_VALUES = 15


def _additive(survey: NamedSurvey, process: str, *, smooth: bool) -> str:
    """Return a formula with one term for each covariate of the survey's own, and its offsets."""
    X, names = survey.X, [*map(str, survey.X.columns)]
    formula = parse(getattr(survey, process), names, process)
    parts = [*formula.factors, *formula.bases]
    coded = {part.coded for part in parts}
    terms = []
    for name in dict.fromkeys(name for part in parts for name in part.variables):
        columns = [name] if name in names else stem_columns(name, names)
        values = pd.concat([X[column] for column in columns]) if columns else pd.Series()
        is_number = pd.api.types.is_numeric_dtype(values) and name not in coded
        text = Factor(name, True, (name,)).written()
        if smooth and is_number and values.nunique() >= _FEWEST_VALUES:
            text = f"s({text}, k={_N_SPLINES})"
        terms.append(f"C({text})" if name in coded else text)
    return " + ".join([*terms, *formula.added]) or "1"


def _of_covariates(estimator: Any, smooth: bool, survey: NamedSurvey) -> Any:
    return estimator(
        *(_additive(survey, each, smooth=smooth) for each in ("occupancy", "detection"))
    )


BUILT_IN: dict[str, Any] = {
    "mle": OccupancyMLE(),
    "naive": NaiveOccupancy(),
    "ridge": PenalizedOccupancyCV(penalty="ridge", standardize=True),
    "bayes": PenalizedOccupancyCV(penalty="bayes", standardize=True),
    "mpl": PenalizedOccupancy(penalty="mpl", standardize=True),
    "lasso": PenalizedOccupancyCV(penalty="lasso", standardize=True),
    "two-stage": TwoStageOccupancy(),
    "gam": partial(_of_covariates, OccupancyGAM, True),
    "boosted": partial(_of_covariates, BoostedOccupancy, False),
    "community": OccupancyMLE(family=Community()),
}


def read_entrants(estimators: Any, built_in: Any) -> dict[str, Any]:
    """Return the chosen built-in estimators and then the user's, by name."""
    names = [name for name in BUILT_IN if name != "community"] if built_in is None else built_in
    names = [names] if isinstance(names, str) else list(names)
    check_keys("built_in", names, BUILT_IN)
    own = {} if estimators is None else estimators
    if not isinstance(own, Mapping):
        raise ValueError("estimators must be a dict from names to estimators, as {'mine': model}.")
    if taken := [name for name in own if name in names]:
        raise ValueError(f"{taken[0]!r} is the name of a built-in estimator. Choose another.")
    if not (names or own):
        raise ValueError("There is no estimator to run.")
    return {name: BUILT_IN[name] for name in names} | dict(own)


def for_survey(name: str, entrant: Any, survey: NamedSurvey) -> Any:
    """Return an entrant as an estimator. Any formula that it leaves as None is the survey's."""
    if isinstance(entrant, type):
        entrant = entrant()
    elif isinstance(entrant, Callable) and not hasattr(entrant, "fit"):  # type: ignore[arg-type]
        entrant = entrant(survey)
    if not (hasattr(entrant, "fit") and hasattr(entrant, "get_params")):
        raise ValueError(
            f"{name!r} must be a scikit-learn estimator, or a function from a survey to one, not "
            f"{type(entrant).__name__}."
        )
    try:
        entrant = clone(entrant)
    except Exception as error:  # It is the user's code, which can raise anything.
        raise ValueError(f"scikit-learn cannot clone {name!r}: {error}") from error
    blank = {
        key: getattr(survey, process)
        for key, value in entrant.get_params().items()
        if (process := key.rpartition("__")[2]) in ("occupancy", "detection") and value is None
    }
    return entrant.set_params(**blank)
