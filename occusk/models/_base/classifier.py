"""The base of the estimators whose processes are classifiers."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from occusk._encoding.encoder import Encoded, Rows
from occusk._estimation.diagnosis import refuse_aliased
from occusk._estimation.learner import Learner
from occusk._estimation.pygam_classifier import is_gam
from occusk._estimation.scale import Scale
from occusk._fit import PointFit, Traits
from occusk._numerics.core.problem import Predictors, Problem
from occusk._numerics.optimize.penalties import Penalty
from occusk._numerics.optimize.scaling import Scaled
from occusk._typing import FloatArray
from occusk.models._base.estimator import OccupancyEstimator


@dataclass(eq=False, kw_only=True)
class ClassifierFit(PointFit):
    """A fit made of classifiers. It has coefficients only if all are logistic regressions."""

    is_linear = False
    learners: dict[str, Learner]
    predicts_from_coefficients = False

    def probability(self, rows: Rows, process: str) -> FloatArray:
        return self.learners[process].probability(rows.design)

    def interval(self, rows: Rows, process: str, level: float) -> FloatArray:
        table = np.full((len(rows.design), 4), np.nan)
        table[:, 0] = self.probability(rows, process)
        return table

    def predictors(self, encoded: Encoded) -> Predictors:
        return predictors_of(self.learners, encoded.problem)

    def effects(self) -> FloatArray:
        if not len(self.coefficients):
            raise AttributeError(
                "Only logistic regressions give feature_importances_ here. For other classifiers "
                "use occusk.inspection.permutation_importance."
            )
        return np.pad(self.coefficients, (0, len(self.encoder.terms) - len(self.coefficients)))[
            None
        ]


def predictors_of(learners: dict[str, Learner], problem: Problem) -> Predictors:
    pairs = zip(learners.values(), problem.designs, strict=True)
    return [learner.predictor(design) for learner, design in pairs]


class ClassifierOccupancy(OccupancyEstimator):
    """Base of the estimators whose processes are classifiers. None has a standard error."""

    _traits = Traits(takes_offsets=False, groups_copies=True)

    def __sklearn_clone__(self) -> Self:
        other: Self = super().__sklearn_clone__()
        for name, value in self.get_params(deep=False).items():
            if is_gam(value):
                setattr(other, name, deepcopy(value))
        return other

    def _refuse_aliased(self, encoded: Encoded, learners: dict[str, Learner]) -> None:
        """Raise on aliased columns if every classifier is an unpenalised logistic regression."""
        if all(one.is_linear and not one.is_penalized for one in learners.values()):
            refuse_aliased(encoded, Scaled.of(encoded.problem))

    def _store_learners(
        self,
        kind: type[ClassifierFit],
        scale: Scale,
        learners: dict[str, Learner],
        n_iter: int,
        **fields: Any,
    ) -> None:
        encoded, problem = scale.encoded, scale.encoded.problem
        ridge = np.concatenate([learner.ridge() for learner in learners.values()])
        if ridge.any():
            naive = "detection" not in learners
            penalty = Penalty(np.diag(np.append(ridge, [0.0] * naive))[None])
            scale.check(penalty, "penalty", perfect_detection=naive)
        self.features_ = {process: learner.features for process, learner in learners.items()}
        coefficients = np.empty(0)
        if all(learner.is_linear for learner in learners.values()):
            coefficients = np.concatenate([learner.coefficients() for learner in learners.values()])
        fields |= {"coefficients": coefficients, "covariance_root": None, "learners": learners}
        fit = kind.of(encoded, log_likelihood=np.nan, **fields)
        fit.log_likelihood = float(problem.weights @ fit.site_scores(encoded))
        # A survey without detections has its own warning, so the classifiers need not warn.
        quiet = not problem.histories.detected.any()
        pairs = zip(learners.values(), problem.designs, strict=False)
        found = [learner.report(design, quiet=quiet) for learner, design in pairs]
        fit.at_boundary = any(found)
        fit.converged &= not fit.at_boundary
        self._store(encoded, fit, n_iter)

    def summary(self, level: float = 0.95, *, c_hat: float | None = None) -> pd.DataFrame:
        """Return the coefficients of logistic regressions. Other classifiers have none."""
        check_is_fitted(self)
        try:
            return super().summary(level, c_hat=c_hat)
        except AttributeError as error:
            raise ValueError(str(error)) from None
