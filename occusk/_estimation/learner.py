"""Use a scikit-learn classifier as the model of one process: occupancy or detection."""

import re
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import linprog
from sklearn import config_context
from sklearn.base import BaseEstimator, clone
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.model_selection import GroupKFold, GroupShuffleSplit
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing, get_tags
from sklearn.utils.validation import has_fit_parameter

from occusk._encoding.design import Columns, Design
from occusk._encoding.features import FeatureTable
from occusk._encoding.table import is_factor
from occusk._encoding.terms import Formula
from occusk._estimation.pygam_classifier import Gam, adapted
from occusk._estimation.scale import Scale
from occusk._numerics.core.links import LOGIT
from occusk._parallel import off_cluster
from occusk._runtime import held_warnings, warn
from occusk._typing import BoolArray, FloatArray, IntArray
from occusk.exceptions import BoundaryWarning, DataWarning

#: Probabilities stay this far from 0 and 1, so that no history is impossible.
FLOOR = 1e-6
#: A fit is at the boundary if this share of its probabilities is this near to 0 or 1.
_BOUNDARY_SHARE, _NEAR = 0.1, 1e-4
#: Arguments of scikit-learn, LightGBM, XGBoost and CatBoost that favour one class, each with the
#: values at which it does not.
_CLASS_WEIGHTS: dict[str, tuple[Any, ...]] = {
    **dict.fromkeys(("class_weight", "class_weights", "priors", "class_prior"), (None,)),
    **dict.fromkeys(("is_unbalance", "unbalance", "unbalanced_sets"), (False, None)),
    **dict.fromkeys(
        ("scale_pos_weight", "pos_bagging_fraction", "neg_bagging_fraction"), (1, None)
    ),
    "auto_class_weights": (None, "None"),
    "fit_prior": (True,),
}
#: Warn if a classifier's mean probability is further than this from its training labels' mean.
_LARGEST_BIAS = 0.05
_CONSTRAINTS = "monotonic_cst", "interaction_cst", "monotone_constraints"
_LISTS = list, tuple, np.ndarray
#: The arguments by which scikit-learn, LightGBM and XGBoost are asked to stop early.
_EARLY_STOPPING = "early_stopping", "early_stopping_round", "early_stopping_rounds"


def _last_step(classifier: Any) -> Any:
    return _last_step(classifier[-1]) if isinstance(classifier, Pipeline) else classifier


def _weight_keys(classifier: Any) -> list[str]:
    """Return the arguments of `fit` that carry weights to each part that takes them."""
    if isinstance(classifier, Pipeline):
        steps = [(name, step) for name, step in classifier.steps if hasattr(step, "fit")]
        return [f"{name}__{key}" for name, step in steps for key in _weight_keys(step)]
    inner = getattr(classifier, "estimator", None) if hasattr(classifier, "refit") else None
    takes = has_fit_parameter(classifier, "sample_weight") or (
        inner is not None and has_fit_parameter(inner, "sample_weight")
    )
    return ["sample_weight"] if takes else []


def _check(argument: str, classifier: Any, *, weighted: bool) -> None:
    """Refuse a classifier that lacks probabilities or needed weights, or that favours one class."""
    if isinstance(classifier, type) or not all(
        hasattr(classifier, method) for method in ("fit", "get_params", "predict_proba")
    ):
        raise ValueError(
            f"{argument} must be a scikit-learn classifier with predict_proba, such as "
            f"HistGradientBoostingClassifier(), not {classifier!r}."
        )
    if weighted and not _weight_keys(_last_step(classifier)):
        raise ValueError(
            f"{argument} must take sample_weight in its fit, and "
            f"{type(_last_step(classifier)).__name__} does not. Choose another classifier."
        )
    for name, value in _settings(classifier):
        harmless = _CLASS_WEIGHTS.get(name.rpartition("__")[2])
        if hasattr(value, "fit_resample"):
            harmless = ("passthrough",)
        if harmless and not (isinstance(value, Hashable) and value in harmless):
            raise ValueError(
                f"{argument} has {name}={value!r}, so its output would not be a probability of "
                f"occupancy or detection. Set it to {harmless[0]!r}."
            )


def _settings(classifier: Any) -> Iterator[tuple[str, Any]]:
    """Yield every argument of a classifier and its parts, and each value that a search tries."""
    for name, value in classifier.get_params().items():
        yield name, value
        if name.rpartition("__")[2] not in ("param_grid", "param_distributions"):
            continue
        for grid in [value] if isinstance(value, Mapping) else value:
            for key, tried in grid.items():
                for each in tried if np.iterable(tried) else [tried]:
                    yield key, each
                    if hasattr(each, "get_params"):
                        yield from _settings(each)


def _is_from(classifier: Any, package: str) -> bool:
    return any(kind.__module__.partition(".")[0] == package for kind in type(classifier).__mro__)


def as_classifier_accepts(
    classifiers: Mapping[str, Any], process: str, formula: Formula, columns: Columns
) -> Formula:
    """Mark a formula of plain columns as a table, if its classifier takes those as they are."""
    classifier = classifiers.get(process)
    plain = formula.intercept and all(
        len(term) == 1 and term[0].is_column for term in formula.terms
    )
    if (
        not (plain and formula.terms and isinstance(classifier, BaseEstimator))
        or formula.bases
        or formula.added
    ):
        return formula
    settings = classifier.get_params(deep=False)
    takes_factors = (
        _is_from(classifier, "lightgbm")
        or np.array_equal(settings.get("categorical_features"), "from_dtype")
        or settings.get("enable_categorical") is True
    )
    # Constraints by position count the indicator columns of a factor.
    takes_factors &= not any(isinstance(settings.get(name), _LISTS) for name in _CONSTRAINTS)
    accepts = get_tags(classifier).input_tags.allow_nan and (
        takes_factors or not any(map(is_factor, columns.values()))
    )
    return replace(formula, is_table=bool(accepts))


def _unpenalised_regression() -> Any:
    model = LogisticRegression(solver="newton-cholesky")
    # scikit-learn 1.10 has alpha in place of C.
    return model.set_params(**{"alpha": 0.0} if hasattr(model, "alpha") else {"C": np.inf})


def _penalty_weight(model: Any) -> float:
    """Return the weight of a logistic regression's penalty: its own, or the one that it chose."""
    if getattr(model, "penalty", "") is None:
        return 0.0
    if isinstance(model, LogisticRegressionCV):
        chosen = model.alpha_ if hasattr(model, "alpha_") else 1 / np.asarray(model.C_)
        return float(np.mean(chosen))
    return float(1 / model.C if isinstance(getattr(model, "C", None), Real) else model.alpha)


def _validation(model: Any, X: Any, y: IntArray, weights: FloatArray) -> dict[str, Any]:
    """Return the arguments of `fit` that give a classifier these rows to stop early on."""
    if has_fit_parameter(model, "X_val"):
        return {"X_val": X, "y_val": y, "sample_weight_val": weights}
    if _is_from(model, "xgboost"):
        return {"eval_set": [(X, y)], "sample_weight_eval_set": [weights], "verbose": False}
    rows = (
        {"eval_X": X, "eval_y": y} if has_fit_parameter(model, "eval_X") else {"eval_set": [(X, y)]}
    )
    return rows | {"eval_sample_weight": [weights]}


def _fit_in_any_units(model: Any, X: FloatArray, y: IntArray, arguments: dict[str, Any]) -> Any:
    """Fit an unpenalised regression on standardised columns, as large values stall its solver."""
    center = X.mean(axis=0) * model.fit_intercept
    scale = np.sqrt(np.mean((X - center) ** 2, axis=0))
    scale[scale == 0] = 1.0
    if hasattr(model, "coef_"):
        model.intercept_, model.coef_ = model.intercept_ + model.coef_ @ center, model.coef_ * scale
    model.fit((X - center) / scale, y, **arguments)
    model.coef_ = model.coef_ / scale
    model.intercept_ = model.intercept_ - model.coef_ @ center
    return model


@dataclass(eq=False)
class Learner:
    """One process's classifier. It takes design matrices, and sees them without the intercept."""

    design: Design
    #: The unfitted classifier, with every seed set.
    blank: Any
    seed: int
    #: The matrix that standardises the design, or None to use the design as it is.
    scale: FloatArray | None = None
    fitted: Any = None
    #: The warnings of the last fit. Those of earlier steps of EM no longer apply.
    caught: tuple[tuple[type[Warning], str], ...] = ()
    #: The rows, labels and weights of the last fit, until they have been reported on.
    last_training: tuple[FloatArray, BoolArray, FloatArray] | None = None

    @classmethod
    def of(
        cls,
        argument: str,
        classifier: Any,
        scale: Scale,
        process: str,
        seed: int,
        *,
        weighted: bool = True,
    ) -> "Learner":
        """Check and clone the user's classifier. None stands for plain logistic regression."""
        encoder = scale.encoded.encoder
        design, own = encoder.designs[process], encoder.positions(process)
        classifier = _unpenalised_regression() if classifier is None else adapted(classifier)
        _check(argument, classifier, weighted=weighted)
        blank = clone(classifier)
        for name, value in blank.get_params().items():
            key = name.rpartition("__")[2]
            if key == "random_state" and value is None:
                blank.set_params(**{name: seed})
            elif key == "early_stopping" and value == "auto":
                # Past 10,000 rows it would start to hold out rows, which are not sites.
                blank.set_params(**{name: False})
        if type(blank) is LogisticRegression:
            blank.set_params(fit_intercept=blank.fit_intercept and design.formula.intercept)
            if blank.solver in ("auto", "lbfgs", "newton-cg", "newton-cholesky"):
                # EM magnifies the error that each of its steps leaves.
                blank.set_params(tol=min(blank.tol, 1e-9), warm_start=True)
        return cls(design, blank, seed, scale.to_original[own, own] if scale.standardize else None)

    def inputs(self, matrix: FloatArray) -> Any:
        """Return rows of the design as the classifier sees them: a named table, or an array."""
        if isinstance(design := self.design, FeatureTable):
            if self.scale is not None:
                numeric = [name not in design.levels for name in design.names]
                matrix = np.where(numeric, matrix * self.scale.diagonal() + self.scale[0], matrix)
            table = design.frame(matrix)
            # LightGBM and XGBoost refuse these characters in a name.
            return table.rename(columns=lambda name: re.sub(r'[][{}":,<]', "_", name))
        scaled = matrix if self.scale is None else matrix @ self.scale
        return scaled[:, int(self.design.formula.intercept) :]

    @property
    def estimator(self) -> Any:
        """The fitted classifier, as the user knows it."""
        return self.fitted.gam_ if isinstance(self.fitted, Gam) else self.fitted

    @property
    def features(self) -> list[str]:
        return list(self.design.names[self.design.formula.intercept :])

    @property
    def is_linear(self) -> bool:
        """Whether the process is a logistic regression on the columns of its design."""
        return type(self.blank) is LogisticRegression or not self.features

    @property
    def is_penalized(self) -> bool:
        """Whether the process is a logistic regression with a penalty."""
        return bool(self.features) and self.is_linear and _penalty_weight(self.blank) > 0

    def ridge(self) -> FloatArray:
        """Return the fitted penalty on each column, taken as quadratic. Trees have none."""
        weights = np.zeros(len(self.design.names))
        if isinstance(self.fitted, LogisticRegression | LogisticRegressionCV):
            weights[int(self.design.formula.intercept) :] = _penalty_weight(self.fitted)
        return weights

    @property
    def _stops_early(self) -> bool:
        """Whether the classifier stops early on rows that it can be given."""
        settings = self.blank.get_params(deep=False)
        asked = any(settings.get(name) for name in _EARLY_STOPPING)
        return asked and any(has_fit_parameter(self.blank, name) for name in ("X_val", "eval_set"))

    def warn_of_row_validation(self) -> None:
        """Warn if the classifier holds out rows in a way that cannot be turned into sites."""
        last = _last_step(self.blank).get_params()
        stops = last.get("early_stopping", last.get("n_iter_no_change"))
        if self.features and stops and not self._stops_early:
            warn(
                f"The {self.design.process} classifier stops early on rows of its own choosing. A "
                "site has several rows, which then fall on both sides and mislead it. Turn its "
                "early stopping off: EMOccupancy holds out whole sites.",
                DataWarning,
            )

    def fit(
        self, matrix: FloatArray, labels: BoolArray, weights: FloatArray, sites: IntArray
    ) -> None:
        """Fit to rows of the design. Rows with one value of `sites` stay together in any split."""
        X, y = self.inputs(matrix), labels.astype(np.intp)
        self.last_training = matrix, labels, weights
        if not self.features or labels.all() or not labels.any():
            self.fitted = DummyClassifier().fit(X, y, sample_weight=weights)
            self.caught = ()
            return
        warm = self.is_linear and type(self.fitted) is LogisticRegression
        model = self.fitted if warm else clone(self.blank)
        last, validation = _last_step(model), {}
        if hasattr(last, "cv"):
            asked = getattr(last.cv, "n_splits", last.cv)
            splitter = GroupKFold(
                asked if isinstance(asked, int) else 5, shuffle=True, random_state=self.seed
            )
            last.set_params(cv=list(splitter.split(X, y, sites)))
        if self._stops_early:
            size = getattr(model, "validation_fraction", None) or 0.1
            splitter = GroupShuffleSplit(1, test_size=size, random_state=self.seed)
            learn, check = next(splitter.split(X, y, sites))
            validation = _validation(model, _safe_indexing(X, check), y[check], weights[check])
            X, y, weights = _safe_indexing(X, learn), y[learn], weights[learn]
        keys = [] if (weights == 1).all() else _weight_keys(model)
        with (
            held_warnings() as caught,
            config_context(enable_metadata_routing=False),
            off_cluster(),
        ):
            arguments = dict.fromkeys(keys, weights) | validation
            if self.is_linear and not self.is_penalized:
                self.fitted = _fit_in_any_units(model, X, y, arguments)
            else:
                self.fitted = model.fit(X, y, **arguments)
        self.caught = tuple(dict.fromkeys(caught))

    def probability(self, matrix: FloatArray) -> FloatArray:
        """Return the probability for each row of a design, or NaN where the row is NaN."""
        X = self.inputs(matrix)
        known = self.design.formula.is_table | ~np.isnan(matrix).any(axis=1)
        values = np.full(len(X), np.nan)
        if known.any():
            with off_cluster():
                chances = self.fitted.predict_proba(X if known.all() else X[known])
            values[known] = chances @ (self.fitted.classes_ == 1)
            if np.isnan(values[known]).any():
                raise ValueError(
                    f"The {self.design.process} classifier gave NaN for a probability. Check the "
                    "covariates for constant columns and wild values, or choose another classifier."
                )
        return np.asarray(np.clip(values, FLOOR, 1 - FLOOR))

    def predictor(self, matrix: FloatArray) -> FloatArray:
        return LOGIT.predictor(self.probability(matrix))

    def coefficients(self) -> FloatArray:
        """Return a logistic regression's coefficients, in the order of the design's columns."""
        if not hasattr(self.fitted, "coef_"):  # It is a constant.
            values: FloatArray = np.zeros(len(self.design.names))
            values[0] = self.predictor(values[None])[0] if self.design.formula.intercept else np.nan
            return values
        intercept = np.ravel(self.fitted.intercept_)[: int(self.design.formula.intercept)]
        values = np.concatenate([intercept, self.fitted.coef_[0]])
        return values if self.scale is None else self.scale @ values

    def _is_finite(self, n_rows: int) -> bool:
        """Say whether this is a logistic regression whose classes no direction separates.

        Its probabilities may still be tiny, as far from the peak of a quadratic.
        """
        assert self.last_training is not None
        matrix, labels, weights = self.last_training
        if not self.is_linear or len(labels) != n_rows:
            return False
        used = weights > 1e-3 * weights.max()
        axes, sizes, _ = np.linalg.svd(matrix[used], full_matrices=False)
        margins = axes[:, sizes > 1e-9 * sizes[0]] * np.where(labels[used], 1.0, -1.0)[:, None]
        found = linprog(-margins.sum(axis=0), -margins, np.zeros(len(margins)), bounds=(-1, 1))
        return bool(found.success and found.fun > -1e-6)

    def report(self, matrix: FloatArray, *, quiet: bool) -> bool:
        """Pass on the warnings of the fit, and say whether it is at the boundary."""
        process, values = self.design.process, self.probability(matrix)
        certain = np.count_nonzero(np.minimum(values, 1 - values) < _NEAR)
        at_boundary = certain > _BOUNDARY_SHARE * len(values) and not self._is_finite(len(values))
        if at_boundary and not quiet:
            unit = "sites" if process == "occupancy" else "visits"
            warn(
                f"The fit is at the boundary: the {process} classifier gives a probability of 0 "
                f"or 1, or nearly, for {certain} of {len(values)} {unit}. Give it a penalty, "
                "larger leaves or fewer terms.",
                BoundaryWarning,
            )
        for category, text in () if at_boundary else self.caught:
            warn(f"From the {process} classifier: {text}", category)
        self._warn_if_biased()
        return bool(at_boundary)

    def _warn_if_biased(self) -> None:
        """Catch any way of favouring a class that `_check` does not know by name."""
        assert self.last_training is not None
        (matrix, labels, weights), self.last_training = self.last_training, None
        given, true = (np.average(v, weights=weights) for v in (self.probability(matrix), labels))
        noise = np.sqrt(true * (1 - true) * (weights @ weights)) / weights.sum()
        if not self.is_linear and abs(given - true) > max(_LARGEST_BIAS, 2 * noise):
            warn(
                f"The {self.design.process} classifier gives a mean probability of {given:.2f} on "
                f"rows whose true share is {true:.2f}, so its output is not a probability. Turn "
                "off whatever balances its classes, or choose another classifier.",
                DataWarning,
            )
