"""The contract between the estimators and the tools.

A fitted estimator holds a `Fit`, which a tool gets by `fit_of`. A tool may use that and the
estimator's public interface, and nothing else.
"""

from occusk._fit.access import (
    Estimator,
    Fittable,
    Model,
    Traits,
    WeightedModels,
    cross_validator,
    final_estimator,
    final_prefix,
    final_step,
    find_fit,
    fit_and_data,
    fit_of,
    input_names,
    is_joint,
    refuse_different_data,
    refuse_sampling,
    replica,
    require_weights,
    traits_of,
    weight_argument,
)
from occusk._fit.base import Fit, Folds, normal_quantile
from occusk._fit.draws import DrawsFit
from occusk._fit.intervals import INTERVAL_COLUMNS
from occusk._fit.point import PointFit, Refits

__all__ = [
    "INTERVAL_COLUMNS",
    "DrawsFit",
    "Estimator",
    "Fit",
    "Fittable",
    "Folds",
    "Model",
    "PointFit",
    "Refits",
    "Traits",
    "WeightedModels",
    "cross_validator",
    "final_estimator",
    "final_prefix",
    "final_step",
    "find_fit",
    "fit_and_data",
    "fit_of",
    "input_names",
    "is_joint",
    "normal_quantile",
    "refuse_different_data",
    "refuse_sampling",
    "replica",
    "require_weights",
    "traits_of",
    "weight_argument",
]
