"""The records of scikit-learn's objects that are stored by their public arguments and attributes.

What skops stores is private state, which changes between versions of scikit-learn. These do not.
"""

import inspect
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils import all_estimators

from occusk._encoding.allowed import from_file
from occusk._runtime import warn
from occusk._storage.codec import Kind, Reader, Writer, record
from occusk._typing import BoolArray, FloatArray, IntArray
from occusk.exceptions import DataWarning

_OF_REGRESSION = (
    "classes_",
    "coef_",
    "intercept_",
    "n_features_in_",
    "feature_names_in_",
    "n_iter_",
)


@dataclass(frozen=True, eq=False)
class StoredForest:
    """Decision trees, whose leaves' probabilities are averaged. It stands for a fitted classifier.

    The nodes of all the trees are in one list, with each after its parent. A leaf has no children,
    which is written -1. As in scikit-learn, features are rounded to single precision.
    """

    roots: IntArray
    #: (n_nodes, 2): the left child, for a feature up to the threshold, and the right child.
    children: IntArray
    features: IntArray
    thresholds: FloatArray
    missing_go_left: BoolArray
    #: (n_nodes, n_classes)
    probabilities: FloatArray
    classes_: IntArray

    def __post_init__(self) -> None:
        is_later = self.children > np.arange(len(self.children))[:, None]
        if not (is_later.all(axis=1) | (self.children == -1).all(axis=1)).all():
            raise ValueError("A tree has a cycle.")

    @classmethod
    def of(cls, fitted: Any) -> "StoredForest":
        if isinstance(fitted, DummyClassifier):
            leaf = np.zeros(1, np.intp), np.full((1, 2), -1), np.zeros(1, np.intp), np.zeros(1)
            return cls(*leaf, np.zeros(1, bool), fitted.class_prior_[None], fitted.classes_)
        trees = [each.tree_ for each in getattr(fitted, "estimators_", [fitted])]
        roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
        names = (
            "children_left",
            "children_right",
            "feature",
            "threshold",
            "missing_go_to_left",
            "value",
        )
        left, right, features, thresholds, missing, values = (
            np.concatenate([getattr(tree, name) for tree in trees]) for name in names
        )
        first = roots.repeat([tree.node_count for tree in trees])
        children = np.where(left < 0, -1, [left + first, right + first]).T
        shares = values[:, 0] / values[:, 0].sum(axis=1, keepdims=True)
        return cls(roots, children, features, thresholds, missing > 0, shares, fitted.classes_)

    def predict_proba(self, X: Any) -> FloatArray:
        X, total = np.asarray(X, np.float32), np.zeros((len(X), len(self.classes_)))
        for root in self.roots:
            nodes, rows = np.full(len(X), root), np.arange(len(X))
            while len(rows := rows[self.children[nodes[rows], 0] >= 0]):
                values = X[rows, self.features[at := nodes[rows]]]
                left = np.where(
                    np.isnan(values), self.missing_go_left[at], values <= self.thresholds[at]
                )
                nodes[rows] = self.children[at, 1 - left]
            total += self.probabilities[nodes]
        return total / len(self.roots)


def _is_forest(value: Any) -> bool:
    if type(value) is DummyClassifier:
        return hasattr(value, "classes_") and value.strategy == "prior"
    is_tree = type(value) in (DecisionTreeClassifier, RandomForestClassifier, ExtraTreesClassifier)
    is_numeric = getattr(value, "is_categorical_", None) is None
    return is_tree and hasattr(value, "classes_") and is_numeric


_FOREST = record(
    "forest",
    StoredForest,
    "roots children features thresholds missing_go_left probabilities classes=classes_",
)


@cache
def _estimators() -> dict[str, type]:
    return dict(all_estimators())


def _is_plain(value: Any) -> bool:
    """Say whether this is an unfitted estimator of scikit-learn, or a logistic regression."""
    if (
        not type(value).__module__.startswith("sklearn.")
        or type(value) not in _estimators().values()
    ):
        return False
    is_fitted = any(name.endswith("_") and not name.startswith("_") for name in vars(value))
    arguments = value.get_params(deep=False).values()
    has_functions = any(callable(each) for each in arguments)
    return type(value) is LogisticRegression or not (is_fitted or has_functions)


def _describe(value: Any, _: Writer) -> dict[str, Any]:
    usual = inspect.signature(type(value)).parameters
    given = value.get_params(deep=False)
    return {
        "class": type(value).__name__,
        "arguments": {k: v for k, v in given.items() if repr(v) != repr(usual[k].default)},
        "fitted": {name: vars(value)[name] for name in _OF_REGRESSION if name in vars(value)},
        "output": getattr(value, "_sklearn_output_config", {}).get("transform"),
    }


def _build(
    _: Reader, arguments: dict[str, Any], fitted: dict[str, Any], output: Any, **which: str
) -> Any:
    cls = (
        LogisticRegression
        if which["class"] == "LogisticRegression"
        else _estimators()[which["class"]]
    )
    if "memory" in arguments:
        raise ValueError("An estimator names a cache.")
    known = inspect.signature(cls).parameters
    if lost := [name for name in arguments if name not in known]:
        warn(
            f"{cls.__name__} no longer takes {', '.join(lost)}. The model predicts as it did, but "
            "a refit may differ.",
            DataWarning,
        )
    value = cls(**{name: from_file(each) for name, each in arguments.items() if name in known})
    vars(value).update({name: fitted[name] for name in _OF_REGRESSION if name in fitted})
    return value if output is None else value.set_output(transform=output)


KINDS = [
    _FOREST._replace(
        stores=lambda value: isinstance(value, StoredForest) or _is_forest(value),
        describe=lambda v, writer: _FOREST.describe(
            v if isinstance(v, StoredForest) else StoredForest.of(v), writer
        ),
    ),
    Kind("scikit-learn", _is_plain, _describe, _build),
]
