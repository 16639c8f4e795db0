"""Wrap pygam's `LogisticGAM`, whose terms scikit-learn's `clone` would silently empty."""

from copy import deepcopy
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.pipeline import Pipeline

from occusk._typing import FloatArray, IntArray


def is_gam(classifier: Any) -> bool:
    """Say whether this is a `LogisticGAM`, or a pipeline that ends in one."""
    if isinstance(classifier, Pipeline):
        return is_gam(classifier.steps[-1][1])
    names = [(kind.__module__.split(".")[0], kind.__name__) for kind in type(classifier).__mro__]
    return ("pygam", "LogisticGAM") in names


def adapted(classifier: Any) -> Any:
    """Return the classifier with any `LogisticGAM` at its end in scikit-learn's form."""
    if not is_gam(classifier):
        return classifier
    if isinstance(classifier, Pipeline):
        *steps, (name, last) = classifier.steps
        return Pipeline([*steps, (name, adapted(last))])
    if classifier.terms != "auto" and not len(classifier.terms):
        raise ValueError(
            "This LogisticGAM has no terms, as after scikit-learn has cloned it for a grid of "
            "classifiers. Make one estimator for each, and compare them with compare_estimators."
        )
    return Gam(classifier)


class Gam(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """A `LogisticGAM` as a scikit-learn classifier. Each fit works on a deep copy of it."""

    def __init__(self, gam: Any) -> None:
        self.gam = gam

    def __sklearn_clone__(self) -> "Gam":
        return Gam(self.gam)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {"gam": self.gam}

    def fit(self, X: FloatArray, y: IntArray, sample_weight: FloatArray | None = None) -> Self:
        # pygam divides by the weights.
        weights = None if sample_weight is None else np.maximum(sample_weight, 1e-10)
        self.gam_, self.classes_ = deepcopy(self.gam).fit(X, y, weights=weights), np.arange(2)
        return self

    def predict_proba(self, X: FloatArray) -> FloatArray:
        chance = self.gam_.predict_proba(X)
        return np.column_stack([1 - chance, chance])
