"""A scikit-learn classifier as the model of one process, and the base of estimators built so."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import clone
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold, GroupShuffleSplit
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from occusk._encoding.design import Design
from occusk._encoding.encoder import Encoded, Rows
from occusk._numerics.links import LOGIT
from occusk._numerics.problem import Problem
from occusk._numerics.scaling import Scaled
from occusk._parallel import off_cluster
from occusk._runtime import warn
from occusk._typing import BoolArray, FloatArray, IntArray
from occusk.exceptions import BoundaryWarning, DataWarning
from occusk.models._base import OccupancyEstimator
from occusk.models._diagnosis import refuse_aliased, warn_of_scale

#: Probabilities stay this far from 0 and 1, so that no history is impossible.
FLOOR = 1e-6
#: A fit is at the boundary if this share of its probabilities is this near to 0 or 1.
_BOUNDARY_SHARE, _NEAR = 0.1, 1e-4


def site_identities(problem: Problem) -> IntArray:
    """Return a code for each surveyed site, shared by its copies, as in a bootstrap resample."""

    def hashes(*parts: Any) -> Any:
        table = pd.DataFrame(np.column_stack(parts))
        return pd.util.hash_pandas_object(table, index=False).to_numpy()

    visits = hashes(problem.detection, problem.histories.sign)
    keys = hashes(problem.occupancy) + np.add.reduceat(visits, problem.visits.edges[:-1])
    codes, distinct = pd.factorize(keys)
    # With factors alone, sites are alike by chance, and to hold out a whole kind would mislead.
    return np.asarray(codes if 3 * len(distinct) > len(keys) else np.arange(len(keys)))


def _last_step(classifier: Any) -> Any:
    return _last_step(classifier[-1]) if isinstance(classifier, Pipeline) else classifier


def _weight_keys(classifier: Any) -> list[str]:
    """Return the arguments of `fit` that carry weights to each part that takes them."""
    if isinstance(classifier, Pipeline):
        steps = [(name, step) for name, step in classifier.steps if hasattr(step, "fit")]
        return [f"{name}__{key}" for name, step in steps for key in _weight_keys(step)]
    inner = classifier.estimator if hasattr(classifier, "refit") else None
    takes = has_fit_parameter(classifier, "sample_weight") or (
        inner is not None and has_fit_parameter(inner, "sample_weight")
    )
    return ["sample_weight"] * takes


def _check(argument: str, classifier: Any, *, weighted: bool) -> None:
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
    for name, value in classifier.get_params().items():
        if name.rpartition("__")[2] == "class_weight" and value is not None:
            raise ValueError(
                f"{argument} has {name}={value!r}, so its output would not be a probability of "
                "occupancy or detection. Set it to None."
            )


def _fit_in_any_units(model: Any, X: FloatArray, y: IntArray, arguments: dict[str, Any]) -> Any:
    """Fit an unpenalised regression to standard columns: its solver stalls on, say, a northing."""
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
    #: Unfitted, with every seed set.
    blank: Any
    seed: int
    fitted: Any = None
    #: The warnings of the last fit. Those of earlier steps of EM no longer apply.
    caught: tuple[tuple[str, type[Warning]], ...] = ()

    @classmethod
    def of(
        cls, argument: str, classifier: Any, design: Design, seed: int, *, weighted: bool = True
    ) -> "Learner":
        if classifier is None:
            classifier = LogisticRegression(C=np.inf, solver="newton-cholesky")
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
            if blank.solver in ("lbfgs", "newton-cg", "newton-cholesky"):
                # EM magnifies the error that each of its steps leaves.
                blank.set_params(tol=min(blank.tol, 1e-9), warm_start=True)
        return cls(design, blank, seed)

    @property
    def features(self) -> list[str]:
        return list(self.design.names[self.design.formula.intercept :])

    @property
    def is_linear(self) -> bool:
        """Whether the process is a logistic regression on the columns of its design."""
        return type(self.blank) is LogisticRegression or not self.features

    @property
    def is_penalized(self) -> bool:
        """Whether it is such a regression, with a penalty."""
        if not self.features or not self.is_linear:
            return False
        return bool(np.isfinite(self.blank.C)) and getattr(self.blank, "penalty", "") is not None

    def warn_of_row_validation(self) -> None:
        """Warn if the classifier holds out rows in a way that cannot be turned into sites."""
        last = _last_step(self.blank).get_params()
        stops = last.get("early_stopping", last.get("n_iter_no_change"))
        if self.features and stops and not has_fit_parameter(self.blank, "X_val"):
            warn(
                f"The {self.design.process} classifier stops early on rows of its own choosing. A "
                "site has several rows, which then fall on both sides and mislead it. Turn its "
                "early stopping off: EMOccupancy holds out whole sites.",
                DataWarning,
            )

    def fit(
        self, matrix: FloatArray, labels: BoolArray, weights: FloatArray, sites: IntArray
    ) -> None:
        """Fit to rows of the design. `sites` says which of them must not be parted."""
        X, y = matrix[:, int(self.design.formula.intercept) :], labels.astype(np.intp)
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
        if getattr(model, "early_stopping", False) and has_fit_parameter(model, "X_val"):
            size = model.validation_fraction or 0.1
            splitter = GroupShuffleSplit(1, test_size=size, random_state=self.seed)
            learn, check = next(splitter.split(X, y, sites))
            validation = {"X_val": X[check], "y_val": y[check], "sample_weight_val": weights[check]}
            X, y, weights = X[learn], y[learn], weights[learn]
        keys = [] if (weights == 1).all() else _weight_keys(model)
        with (
            warnings.catch_warnings(record=True) as caught,
            config_context(enable_metadata_routing=False),
            off_cluster(),
        ):
            warnings.simplefilter("always")
            arguments = dict.fromkeys(keys, weights) | validation
            if self.is_linear and not self.is_penalized:
                self.fitted = _fit_in_any_units(model, X, y, arguments)
            else:
                self.fitted = model.fit(X, y, **arguments)
        self.caught = tuple(dict.fromkeys((str(w.message), w.category) for w in caught))

    def probability(self, matrix: FloatArray) -> FloatArray:
        """Return the probability for each row of a design, or NaN where the row is NaN."""
        X = matrix[:, int(self.design.formula.intercept) :]
        known = ~np.isnan(X).any(axis=1)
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
        """Return those of a linear process, in the order of its design."""
        if isinstance(self.fitted, DummyClassifier):
            values: FloatArray = np.zeros(len(self.design.names))
            values[0] = self.predictor(values[None])[0] if self.design.formula.intercept else np.nan
            return values
        intercept = np.ravel(self.fitted.intercept_)[: int(self.design.formula.intercept)]
        return np.asarray(np.concatenate([intercept, self.fitted.coef_[0]]))

    def report(self, matrix: FloatArray, *, quiet: bool) -> bool:
        """Pass on the warnings of the fit, and say whether it is at the boundary."""
        process, values = self.design.process, self.probability(matrix)
        certain = np.count_nonzero(np.minimum(values, 1 - values) < _NEAR)
        at_boundary = bool(certain > _BOUNDARY_SHARE * len(values))
        if at_boundary and not quiet:
            unit = "sites" if process == "occupancy" else "visits"
            warn(
                f"The fit is at the boundary: the {process} classifier gives a probability of 0 "
                f"or 1, or nearly, for {certain} of {len(values)} {unit}. Give it a penalty, "
                "larger leaves or fewer terms.",
                BoundaryWarning,
            )
        for text, category in () if at_boundary else self.caught:
            warn(f"From the {process} classifier: {text}", category)
        return at_boundary


class ClassifierOccupancy(OccupancyEstimator):
    """Base of the estimators whose processes are classifiers. None has a standard error."""

    _learners: dict[str, Learner]

    def _check_linear(self, encoded: Encoded, learners: dict[str, Learner]) -> None:
        """Hold logistic regressions to the rules of the other linear models."""
        if not all(learner.is_linear for learner in learners.values()):
            return
        if any(learner.is_penalized for learner in learners.values()):
            warn_of_scale(encoded, "penalty")
        else:
            refuse_aliased(encoded, Scaled.of(encoded.problem))

    def _store_learners(
        self, encoded: Encoded, learners: dict[str, Learner], *, converged: bool, n_iter: int
    ) -> None:
        problem = encoded.problem
        self._learners = learners
        self.features_ = {process: learner.features for process, learner in learners.items()}
        total = float(problem.weights @ self._site_scores(encoded))
        self._store(
            encoded, np.empty(0), None, log_likelihood=total, converged=converged, n_iter=n_iter
        )
        # Where nothing was detected, the warning of that says it all.
        quiet = not problem.histories.detected.any()
        found = [one.report(getattr(problem, name), quiet=quiet) for name, one in learners.items()]
        self._at_boundary = any(found)
        self.converged_ = converged and not self._at_boundary

    def _set_coefficients(self, coefficients: FloatArray, root: FloatArray | None) -> None:
        self._covariance_root = None

    @property
    def params_(self) -> pd.Series:
        check_is_fitted(self)
        if not all(learner.is_linear for learner in self._learners.values()):
            raise AttributeError(
                f"This {type(self).__name__} has no coefficients, which only LogisticRegression "
                "gives. See occusk.inspection.permutation_importance and occusk.plot.plot_effect; "
                "for intervals, occusk.inference.bootstrap with a statistic."
            )
        values = np.concatenate([learner.coefficients() for learner in self._learners.values()])
        return pd.Series(values, self._encoder.terms[: len(values)], name="estimate")

    @property
    def covariance_(self) -> pd.DataFrame:
        return pd.DataFrame(np.nan, self.params_.index, self.params_.index)

    @property
    def standard_errors_(self) -> pd.Series:
        return pd.Series(np.nan, self.params_.index, name="se")

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients of logistic regressions. Other classifiers have none."""
        check_is_fitted(self)
        try:
            return super().summary(level)
        except AttributeError as error:
            raise ValueError(str(error)) from None

    def _probability(self, rows: Rows, process: str) -> FloatArray:
        return self._learners[process].probability(rows.design)

    def _interval(self, rows: Rows, process: str, level: float) -> FloatArray:
        table = np.full((len(rows.design), 4), np.nan)
        table[:, 0] = self._probability(rows, process)
        return table
