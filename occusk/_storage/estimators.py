"""The records of estimators, families and observation models, and of what combines estimators.

Each is stored as the public name of its class, its arguments, and any fitted attributes.
"""

import inspect
from functools import cache
from typing import Any

from sklearn import model_selection as sklearn_selection
from sklearn.base import BaseEstimator
from sklearn.metrics import check_scoring, get_scorer
from sklearn.pipeline import Pipeline

import occusk
from occusk import families, metrics, model_selection, observations, preprocessing
from occusk._encoding.allowed import from_file
from occusk._fit import Fit
from occusk._storage.codec import Kind, Reader, RefusedValueError, Writer
from occusk._storage.foreign import custom_name, is_users_own, named_custom
from occusk._storage.steps import check_unused_columns
from occusk._storage.survey import with_used_traits
from occusk.comparison import ModelAverage
from occusk.models._base.estimator import OccupancyEstimator

_SEARCHES = sklearn_selection.GridSearchCV, sklearn_selection.RandomizedSearchCV
#: The private attributes that are stored, with their names in the file.
_PRIVATE = {
    "_fit": "result",
    "_maxima": "maxima",
    "_edf": "degrees_of_freedom",
    "_origin": "origin",
    "_to_original": "to_original",
    "_centres": "group_draws",
    "_group_names": "group_names",
    "_parts": "approximation",
    "_names": "columns",
    "_named": "named",
    "_examples": "first_columns",
    "_sklearn_output_config": "output",
}
#: The attributes that are not stored: they describe the survey's folds, or are made again.
_LEFT_OUT = ("_folds", "_grid", "_checked_cv_orig", "scorer_")


@cache
def _classes() -> dict[str, type]:
    """Return each class that a file may name, by its public name."""
    found = {name: getattr(occusk, name) for name in occusk.__all__}
    for module in families, observations, model_selection, preprocessing:
        prefix = module.__name__.removeprefix("occusk.")
        found |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    splitters = (
        name for name in sklearn_selection.__all__ if name.endswith(("Fold", "Split", "Out"))
    )
    found |= {f"sklearn.{name}": getattr(sklearn_selection, name) for name in splitters}
    found |= {f"sklearn.{each.__name__}": each for each in (Pipeline, *_SEARCHES)}
    return {name: each for name, each in found.items() if isinstance(each, type)}


def _is_stored(value: Any) -> bool:
    is_own = isinstance(value, BaseEstimator) and is_users_own(type(value))
    return is_own or type(value) in _classes().values()


def _arguments(value: Any) -> dict[str, Any]:
    if isinstance(value, BaseEstimator):
        return dict(value.get_params(deep=False))
    given = getattr(value, "cvargs", {}) | vars(value)  # A splitter, perhaps a repeated one.
    return {name: given[name] for name in inspect.signature(type(value)).parameters}


def _describe(value: Any, writer: Writer) -> dict[str, Any]:
    names = {each: name for name, each in _classes().items()}
    name, arguments = names.get(type(value)), _arguments(value)
    others = vars(value) if isinstance(value, BaseEstimator) else {}
    # An estimator may hold an argument under a second name, which its constructor sets again.
    fresh = vars(type(value)(**arguments)) if others else {}
    fitted = {k: v for k, v in others.items() if k not in (*fresh, *arguments, *_LEFT_OUT)}
    if isinstance(value, OccupancyEstimator) and "_fit" in fitted and "family" in arguments:
        arguments["family"] = with_used_traits(arguments["family"], fitted["_fit"].encoder)
    if isinstance(value, Pipeline):  # A cache is a folder of pickles, which a file must not name.
        arguments["memory"] = None
        check_unused_columns(value, writer)
    for key in fitted if name else ():
        if key not in _PRIVATE and not _is_public(key):
            raise RefusedValueError(
                f"the attribute {key} of {type(value).__name__} cannot be stored"
            )
    return {
        "class" if name else "custom": name or custom_name(type(value), writer),
        "arguments": arguments,
        "fitted": {_PRIVATE.get(k, k) if name or k == "_fit" else k: v for k, v in fitted.items()},
    }


def _is_public(attribute: str) -> bool:
    return attribute.endswith("_") and not attribute.startswith("_")


def _scorer(search: Any) -> Any:
    if not search.multimetric_:
        return check_scoring(search.estimator, search.scoring)
    if isinstance(search.scoring, dict):
        return {name: get_scorer(each) for name, each in search.scoring.items()}
    return (
        search.scoring if callable(search.scoring) else {n: get_scorer(n) for n in search.scoring}
    )


def _build(reader: Reader, arguments: dict[str, Any], fitted: dict[str, Any], **which: str) -> Any:
    is_custom = "custom" in which
    cls = named_custom(reader, which["custom"]) if is_custom else _classes()[which["class"]]
    if is_custom and not (isinstance(cls, type) and issubclass(cls, BaseEstimator)):
        raise ValueError(f"{which['custom']} is not an estimator.")
    if arguments.get("memory") is not None and cls is Pipeline:
        raise ValueError("A pipeline names a cache.")
    value = cls(**from_file(arguments))
    own = {name: key for key, name in _PRIVATE.items() if not is_custom or key == "_fit"}
    for name, each in fitted.items():
        if not (name in own or _is_public(name) or (is_custom and not hasattr(cls, name))):
            raise ValueError(f"{cls.__name__} has no attribute {name}.")
        is_chosen = name in ("best_params_", "cv_results_")
        vars(value)[own.get(name, name)] = _chosen(name, each) if is_chosen else each
    if isinstance(value, _SEARCHES) and fitted:
        value.scorer_ = _scorer(value)
    if isinstance(value, OccupancyEstimator) and fitted:
        if not isinstance(vars(value).get("_fit"), Fit):
            raise ValueError("An estimator has no result.")
        value._after_loading()
    return value


def _chosen(name: str, values: dict[str, Any]) -> Any:
    """Mark the arguments that a search tried, which may be given to another estimator."""
    if name == "best_params_":
        return from_file(values)
    for key, column in values.items():
        if key.startswith("param_") and column.dtype == object:
            for k, each in enumerate(column.data):
                column.data[k] = from_file(each)
    return values | {"params": from_file(values["params"])} if "params" in values else values


def _average(average: ModelAverage, _: Writer) -> dict[str, Any]:
    return {"models": average.models, "weights": average.weights, "c_hat": average.c_hat}


def _build_average(_: Reader, models: dict[Any, Any], weights: Any, c_hat: float) -> ModelAverage:
    if len(models) != len(weights) or not abs(weights.sum() - 1) < 1e-6:
        raise ValueError("The weights do not match the models.")
    return ModelAverage(models, weights, c_hat)


def _is_metric(value: Any) -> bool:
    return any(value is getattr(metrics, name) for name in metrics.__all__)


def _metric(value: Any, _: Writer) -> dict[str, Any]:
    return {"name": next(name for name in metrics.__all__ if getattr(metrics, name) is value)}


def _build_metric(_: Reader, name: str) -> Any:
    return {each: getattr(metrics, each) for each in metrics.__all__}[name]


KINDS = [
    Kind("object", _is_stored, _describe, _build),
    Kind("model average", (ModelAverage,), _average, _build_average),
    Kind("metric", _is_metric, _metric, _build_metric),
]
