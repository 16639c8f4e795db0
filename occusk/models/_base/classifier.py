"""The base of the estimators whose processes are classifiers."""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from occusk._arguments import check_choice
from occusk._encoding.encoder import Encoded, Rows
from occusk._encoding.features import FeatureTable
from occusk._estimation.diagnosis import refuse_aliased
from occusk._estimation.learner import Learner, as_classifier_accepts
from occusk._estimation.pygam_classifier import is_gam
from occusk._estimation.scale import Scale
from occusk._fit import Traits
from occusk._fit.learned import LearnedFit, lightgbm_contributions, linear_contributions
from occusk._numerics.core.problem import Predictors, Problem
from occusk._numerics.optimize.penalties import Penalty
from occusk._numerics.optimize.scaling import Scaled
from occusk._typing import FloatArray, TableLike
from occusk.models._base.estimator import OccupancyEstimator


@dataclass(eq=False, kw_only=True)
class ClassifierFit(LearnedFit):
    """A fit made of classifiers. It has coefficients only if all are logistic regressions."""

    learners: dict[str, Learner]

    def probability(self, rows: Rows, process: str) -> FloatArray:
        return self.learners[process].probability(rows.design)

    def predictor(self, design: FloatArray, process: str) -> FloatArray:
        return self.learners[process].predictor(design)

    def features(self, design: FloatArray, process: str) -> pd.DataFrame:
        learner = self._learner(process)
        found = learner.inputs(design)
        return (
            found
            if isinstance(found, pd.DataFrame)
            else pd.DataFrame(found, columns=learner.features)
        )

    def contributions(self, design: FloatArray, process: str) -> FloatArray:
        learner = self._learner(process)
        if learner.is_linear:
            return linear_contributions(
                design, learner.coefficients(), learner.design.formula.intercept
            )
        if (booster := getattr(learner.estimator, "booster_", None)) is None:
            raise ValueError(
                f"The {process} classifier gives no contributions of its own. Pass it to the "
                "package shap, with the table from occusk.inspection.design_matrix."
            )
        return lightgbm_contributions(booster, learner.inputs(design))

    def _learner(self, process: str) -> Learner:
        check_choice("The process", process, self.learners)
        return self.learners[process]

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

    standardize: bool
    _traits = Traits(takes_offsets=False, groups_copies=True)

    def __sklearn_clone__(self) -> Self:
        other: Self = super().__sklearn_clone__()
        for name, value in self.get_params(deep=False).items():
            if is_gam(value):
                setattr(other, name, deepcopy(value))
        return other

    def _encode_for(
        self, classifiers: dict[str, Any], X: TableLike, y: Any, sample_weight: Any, **options: Any
    ) -> tuple[Encoded, Scale]:
        """Encode a survey as each process's classifier accepts it, and return its scale too."""
        revise = partial(as_classifier_accepts, classifiers)
        encoded = self._encode(X, y, sample_weight, revise=revise, **options)
        pairs = zip(encoded.encoder.designs.values(), encoded.problem.designs, strict=True)
        designs = [d.without_gaps(m) if isinstance(d, FeatureTable) else m for d, m in pairs]
        complete = replace(encoded, problem=encoded.problem.with_designs(designs))
        return encoded, Scale(complete, self.standardize)

    def _refuse_aliased(self, encoded: Encoded, learners: dict[str, Learner]) -> None:
        """Raise on aliased columns if every classifier is an unpenalised logistic regression."""
        if all(one.is_linear and not one.is_penalized for one in learners.values()):
            refuse_aliased(encoded, Scaled.of(encoded.problem))

    def _store_learners(
        self,
        kind: type[ClassifierFit],
        encoded: Encoded,
        scale: Scale,
        learners: dict[str, Learner],
        n_iter: int,
        **fields: Any,
    ) -> None:
        problem = encoded.problem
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
