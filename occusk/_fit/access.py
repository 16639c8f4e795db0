"""Find the estimator inside a pipeline or a parameter search, and that estimator's `Fit`.

A `Fit` holds the results of fitting and makes the predictions. This is the only module that tells a
pipeline or a search (such as `GridSearchCV`) from an estimator.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, Self, cast, runtime_checkable

import pandas as pd
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from occusk._fit.base import Fit
from occusk._typing import FloatArray, Seed, TableLike


class Traits(NamedTuple):
    """What is known of an estimator before it is fitted."""

    takes_families: bool = False
    takes_offsets: bool = True
    takes_groups: bool = False
    takes_communities: bool = False
    bayesian: bool = False
    #: Whether its sites depend on their neighbours.
    spatial: bool = False
    #: Whether its internal cross-validation keeps the copies of a resampled site in one fold.
    groups_copies: bool = False
    #: Whether it fits many species at once, and scores each of them.
    community: bool = False


@runtime_checkable
class Fittable(Protocol):
    def fit(self, X: TableLike, y: Any, *args: Any, **kwargs: Any) -> Self: ...


@runtime_checkable
class Model(Fittable, Protocol):
    """One of our estimators, or a pipeline or search that ends in one."""

    def predict(self, X: TableLike) -> FloatArray: ...
    def get_params(self, deep: bool = True) -> dict[str, Any]: ...
    def set_params(self, **params: Any) -> Self: ...


class Estimator(Model, Protocol):
    """The public interface that all our estimators share."""

    params_: pd.Series
    standard_errors_: pd.Series

    def predict(self, X: TableLike, *, season: Any = ...) -> FloatArray: ...

    def predict_detection(self, X: TableLike) -> FloatArray: ...
    def predict_presence(self, X: TableLike, y: Any) -> FloatArray: ...
    def predict_interval(
        self, X: TableLike, target: str = ..., level: float = ..., *, season: Any = ...
    ) -> Any: ...
    def predict_states(self, X: TableLike, y: Any = None) -> pd.DataFrame: ...
    def score(self, X: TableLike, y: Any, sample_weight: Any = None) -> float: ...
    def sample(self, X: TableLike, random_state: Seed = None) -> FloatArray: ...
    def summary(self, level: float = ...) -> pd.DataFrame: ...


class WeightedModels(Protocol):
    """Fitted models with a weight for each, as in a `ModelAverage`."""

    @property
    def models(self) -> Mapping[Any, Model]: ...
    @property
    def weights(self) -> pd.Series: ...


def _is_search(model: Any) -> bool:
    return hasattr(model, "refit") and hasattr(model, "estimator")


def _inner(model: Any) -> Any:
    """Return the last step of a pipeline, the best of a fitted search, or else None."""
    return (
        model.steps[-1][1]
        if isinstance(model, Pipeline)
        else getattr(model, "best_estimator_", None)
    )


def final_step(model: Model, X: TableLike, stop_at: Any = None) -> tuple[Estimator, TableLike]:
    """Return the fitted estimator inside any pipelines and searches, and X as it reaches it."""
    if not hasattr(model, "fit"):
        raise ValueError(
            f"This needs one fitted model, not a {type(model).__name__}. A model average has its "
            "own methods, such as predict_interval and trend."
        )
    check_is_fitted(model)
    inner = _inner(model)
    if model is stop_at or inner is None:
        if model is not stop_at and _is_search(model):
            raise ValueError("This search has no best model to use. Fit it with refit=True.")
        return cast(Estimator, model), X
    if isinstance(model, Pipeline):
        for _, step in model.steps[:-1]:
            if step is not None and step != "passthrough":
                X = step.transform(X)
    return final_step(inner, X, stop_at)


def final_estimator(model: Model) -> Estimator:
    """Return the estimator inside any pipelines and fitted searches."""
    inner = _inner(model)
    return cast(Estimator, model) if inner is None else final_estimator(inner)


def fit_of(model: Model) -> Fit:
    """Return the `Fit` of a model, and raise if it is not a fitted estimator of occusk."""
    estimator = final_estimator(model)
    if not isinstance(fit := getattr(estimator, "_fit", None), Fit):
        final_step(estimator, None)
        raise ValueError(f"This needs an estimator of occusk, not {type(estimator).__name__}.")
    return fit


def fit_and_data(model: Model, X: TableLike) -> tuple[Fit, TableLike]:
    """Return the `Fit` of a model, and X as it reaches the final estimator."""
    estimator, X = final_step(model, X)
    return fit_of(estimator), X


def find_fit(model: Model) -> Fit | None:
    """Return the `Fit` of a model, or None if it is not fitted or is not one of ours."""
    fit = getattr(final_estimator(model), "_fit", None)
    return fit if isinstance(fit, Fit) else None


def input_names(model: Model) -> list[str] | None:
    """Return the columns that a fitted pipeline expects, or None if it has no transformer."""
    if isinstance(model, Pipeline) and len(model) > 1:
        return list(getattr(model, "feature_names_in_", ())) or None
    return None if (inner := _inner(model)) is None else input_names(inner)


def array_names(model: Model) -> list[str]:
    """Return x0, x1, … for the columns of a model that was fitted to an array, or else none."""
    n = 0 if hasattr(model, "feature_names_in_") else getattr(model, "n_features_in_", 0)
    return [f"x{k}" for k in range(n)]


def traits_of(model: Model) -> Traits:
    last: Any = final_estimator(model)
    if _is_search(last):
        return traits_of(last.estimator)
    traits, family = getattr(last, "_traits", Traits()), getattr(last, "family", None)
    return traits._replace(community=True) if getattr(family, "_is_community", False) else traits


def is_joint(model: Any) -> bool:
    """Say whether a model, fitted or not, has a family of several species."""
    settings = model.get_params().values() if hasattr(model, "get_params") else ()
    return any(getattr(value, "_joint", False) for value in settings)


def final_prefix(model: Any, *, through_searches: bool = True) -> str:
    """Return the prefix, such as "model__", of the final estimator's parameter names."""
    if isinstance(model, Pipeline):
        name, last = model.steps[-1]
        return f"{name}__{final_prefix(last, through_searches=through_searches)}"
    if through_searches and _is_search(model):
        return f"estimator__{final_prefix(model.estimator)}"
    return ""


class CrossValidator(NamedTuple):
    """The last step of a model, or its outermost search, where that has a `cv`."""

    part: Model
    cv: Any
    is_search: bool

    @property
    def takes_groups(self) -> bool:
        return self.is_search or bool(has_fit_parameter(self.part, "groups"))


def cross_validator(model: Any) -> CrossValidator | None:
    if isinstance(model, Pipeline):
        return cross_validator(model.steps[-1][1])
    return CrossValidator(model, model.cv, _is_search(model)) if hasattr(model, "cv") else None


def weight_argument(model: Any) -> str:
    """Return the argument of `fit` that takes `sample_weight` to the estimator."""
    if isinstance(model, Pipeline):
        return f"{model.steps[-1][0]}__{weight_argument(model.steps[-1][1])}"
    return weight_argument(model.estimator) if _is_search(model) else "sample_weight"


def replica(model: Any, fit: Fit, **attributes: Any) -> Model:
    """Return a model that predicts from another fit, inside the same pipelines and searches.

    Its other fitted attributes are dropped, so that none is stale. It keeps only the number and
    names of the features, and gains `attributes`.
    """
    inner, other = _inner(model), object.__new__(type(model))
    other.__dict__ = dict(vars(model))
    if isinstance(model, Pipeline):
        other.steps = [*model.steps[:-1], (model.steps[-1][0], replica(inner, fit, **attributes))]
    elif inner is not None:
        other.best_estimator_ = replica(inner, fit, **attributes)
    else:
        kept = ("n_features_in_", "feature_names_in_")
        own = {k: v for k, v in vars(model).items() if k in kept or "_" not in (k[0], k[-1])}
        other.__dict__ = own | attributes | {"_fit": fit}
    return cast(Model, other)


def arguments_of(estimator: Any) -> dict[str, Any]:
    """Return an estimator's arguments, much more quickly than `get_params`."""
    return {
        name: value for name, value in vars(estimator).items() if "_" not in (name[0], name[-1])
    }


def refuse_changed_arguments(model: Model) -> None:
    """Refuse a model whose arguments no longer describe its fit."""
    fit, now = fit_of(model), arguments_of(final_estimator(model))
    then = dict(fit.arguments or {})
    if then.get("family") is not None and fit.encoder.structure.family is not None:
        then["family"] = fit.encoder.structure.family  # The argument may have changed in place.
    for name in then.keys() & now.keys() - {"n_jobs", "verbose", "random_state"}:
        if then[name] is not now[name] and _settings(then[name]) != _settings(now[name]):
            raise ValueError(
                f"The argument {name} has changed since the fit, and so no longer describes this "
                "model. Set it back, or fit again."
            )


def _settings(value: Any) -> str:
    """Return the text of a value, or of all the plain arguments of an estimator."""
    if not hasattr(value, "get_params"):
        return repr(value)
    plain = {k: v for k, v in value.get_params().items() if not hasattr(v, "get_params")}
    return repr((type(value), plain))


def require_weights(model: Model, sample_weight: Any) -> None:
    """Refuse to treat the rows of a weighted fit as single sites without being told to."""
    if sample_weight is None and (fit := find_fit(model)) and fit.weighted:
        raise ValueError(
            "The model was fitted with sample_weight. Pass the same weights here, or "
            "sample_weight=1 if each of these rows is one site."
        )


def refuse_sampling(fit: Fit, wanted: str) -> None:
    """Refuse what needs a true likelihood, which a sum under sampling weights is not."""
    if fit.encoder.sampling:
        raise ValueError(
            f"A fit with sampling weights has no true likelihood, and so cannot have {wanted}. "
            "Use the intervals of its summary or of the bootstrap, or fit without weights."
        )


def refuse_different_data(models: Mapping[Any, Any]) -> None:
    """Raise unless the models were fitted to the same visits."""
    (first_name, first), *others = ((n, fit_of(m)) for n, m in models.items())
    for name, other in others:
        counts = [(model.n_sites, model.n_visits) for model in (first, other)]
        if counts[0] != counts[1] or not first.fingerprint.match(other.fingerprint):
            certain = [not model.has_detection for model in (first, other)]
            if certain[0] != certain[1] and counts[0] == counts[1]:
                raise ValueError(
                    f"{first_name!r} and {name!r} are likelihoods of different data: under perfect "
                    "detection only 'ever detected' counts, and otherwise the whole history. "
                    "Compare them by the cross-validated score, which is of histories for both."
                )
            if len(first.fingerprint.totals) != len(other.fingerprint.totals):
                raise ValueError(
                    f"{first_name!r} and {name!r} are likelihoods of different data: one "
                    "has counts, states or species that the other lacks. They cannot be compared."
                )
            alike = ", but not the same ones" if counts[0] == counts[1] else ""
            raise ValueError(
                "The models were fitted to different data, as when one drops sites that lack a "
                f"covariate: {first_name!r} has {first.n_sites} sites and {first.n_visits} "
                f"visits, and {name!r} has {other.n_sites} and {other.n_visits}{alike}. Their "
                "likelihoods cannot be compared. Call rank_models(models, X, y) to refit them all "
                "to the visits that they share."
                + " Records must also be censored alike, by one floor or duration."
                * bool(first.encoder.structure.preparations)
            )
