"""A fit whose predictors come from learners, such as trees, and not from coefficients."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from occusk._encoding.encoder import Encoded, Rows
from occusk._encoding.features import FeatureTable
from occusk._fit.base import Statistic
from occusk._fit.derived import Derived
from occusk._fit.point import PointFit
from occusk._numerics.core.problem import Predictors
from occusk._typing import FloatArray


@dataclass(eq=False, kw_only=True)
class LearnedFit(PointFit):
    """It has no covariance, so every standard error and limit is NaN."""

    is_linear = False
    predicts_from_coefficients = False

    @abstractmethod
    def predictor(self, design: FloatArray, process: str) -> FloatArray:
        """Return a process's linear predictor for the rows of its design, without any offset."""

    @abstractmethod
    def contributions(self, design: FloatArray, process: str) -> FloatArray:
        """Return the base value, and then the SHAP value of each feature, for these rows."""

    def features(self, design: FloatArray, process: str) -> pd.DataFrame:
        return cast(FeatureTable, self.encoder.designs[process]).frame(design)

    def probability(self, rows: Rows, process: str) -> FloatArray:
        predictor = rows.extra.shifted(self.predictor(rows.design, process))
        return self.encoder.links[process].inverse(predictor)

    def interval(self, rows: Rows, process: str, level: float) -> FloatArray:
        table = np.full((len(rows.design), 4), np.nan)
        table[:, 0] = self.probability(rows, process)
        return table

    def predictors(self, encoded: Encoded) -> Predictors:
        parts = zip(
            encoded.problem.designs, encoded.problem.added, self.encoder.processes, strict=True
        )
        return [extra.shifted(self.predictor(design, process)) for design, extra, process in parts]

    def derive(self, encoded: Encoded, statistic: Statistic) -> Derived:
        estimate = self.expect(encoded, statistic, averaged=False)
        return Derived(estimate, np.full(estimate.shape, np.nan))

    def simulate(self, encoded: Encoded, n: int, rng: np.random.Generator) -> FloatArray:
        predictors = [each[None] for each in self.predictors(encoded)]
        return encoded.problem.simulate_from(predictors, rng, n).astype(float)


def lightgbm_contributions(booster: Any, features: Any) -> FloatArray:
    """Return the base value and then the SHAP values, from LightGBM, which puts the base last."""
    return np.asarray(np.roll(booster.predict(features, pred_contrib=True), 1, axis=1))


def linear_contributions(
    design: FloatArray, coefficients: FloatArray, intercept: bool
) -> FloatArray:
    """Return the mean predictor, and then each term but the intercept about its own mean."""
    terms = design * coefficients
    means = pd.DataFrame(terms).mean().to_numpy()
    return np.column_stack([np.full(len(terms), means.sum()), (terms - means)[:, int(intercept) :]])
