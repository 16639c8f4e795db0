"""The baseline that takes a site without a detection to be empty."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from occusk._encoding.encoder import Encoded, Rows
from occusk._encoding.removal import planned_visits
from occusk._estimation.diagnosis import warn_if_not_estimable
from occusk._estimation.holdout import site_identities
from occusk._estimation.learner import Learner
from occusk._numerics.single.ever_detected import PatternModel
from occusk._runtime import as_generator
from occusk._typing import FloatArray, Seed, TableLike
from occusk.families._base import Family
from occusk.models._base.classifier import ClassifierFit, ClassifierOccupancy


@dataclass(eq=False, kw_only=True)
class NaiveFit(ClassifierFit):
    patterns: PatternModel

    def probability(self, rows: Rows, process: str) -> FloatArray:
        if process == "detection":
            raise ValueError(
                "NaiveOccupancy ignores detection, so it has no p to predict, to simulate from or "
                "to test. Use EMOccupancy with the same classifier."
            )
        return super().probability(rows, process)

    def site_scores(self, encoded: Encoded) -> FloatArray:
        problem = encoded.problem
        histories, counts = problem.histories, problem.visits.counts
        ever = self.learners["occupancy"].probability(problem.occupancy)
        pattern = self.patterns.log_probability(histories)
        return np.where(histories.detected, np.log(ever) + pattern, np.log1p(-ever) * (counts > 0))

    def presence(self, encoded: Encoded) -> FloatArray:
        problem = encoded.problem
        ever = self.learners["occupancy"].probability(problem.occupancy)
        return np.where(problem.visits.counts > 0, problem.histories.detected, ever)


class NaiveOccupancy(ClassifierOccupancy):
    """A classifier of "ever detected": the baseline that ignores imperfect detection.

    Parameters
    ----------
    occupancy : str, list or None
        A formula, or a list of columns. None uses every column not in `visit_covariates`.
    visit_covariates : dict or None
        Columns to leave out when `occupancy` is None.
    missing : {"drop", "raise"}
    weights : {"frequency", "sampling"}
        As for `OccupancyMLE`. It matters to a classifier's penalty, and to the bootstrap.
    standardize : bool
        Whether a classifier sees centred and scaled columns. `params_` is in the original units.
    estimator : classifier or None
        Anything with `predict_proba`, or pygam's `LogisticGAM`.
        None is an unpenalised logistic regression.
    random_state : int, generator or None
        Seeds a classifier that has no seed of its own.
    family : SingleSeason or None
        Any other is refused.

    Attributes
    ----------
    estimator_ : classifier
    features_ : dict
        The names of the columns that it sees, under "occupancy".
    params_ : Series
        Only for a `LogisticRegression`.
    log_likelihood_ : float

    Notes
    -----
    To be comparable with an occupancy model's, the score is based on the whole history: the
    classifier's probability of a detection at the site, shared among the histories that have one
    as if all visits were alike. There is no p, so `predict_detection`, `sample` and the tools that
    need them refuse.

    Examples
    --------
    >>> from occusk.datasets import load_frogs
    >>> X, y = load_frogs()
    >>> print(f"{NaiveOccupancy().fit(X, y).predict(X)[0]:.3f}")  # Detected at 15 of 27 sites.
    0.556
    """

    def __init__(
        self,
        occupancy: Any = None,
        *,
        family: Family | None = None,
        visit_covariates: Any = None,
        missing: str = "drop",
        weights: str = "frequency",
        standardize: bool = False,
        estimator: Any = None,
        random_state: Seed = None,
    ) -> None:
        self.occupancy = occupancy
        self.family = family
        self.visit_covariates = visit_covariates
        self.missing = missing
        self.weights = weights
        self.standardize = standardize
        self.estimator = estimator
        self.random_state = random_state

    def fit(self, X: TableLike, y: Any, sample_weight: Any = None) -> Self:
        """Fit the classifier to whether each surveyed site had a detection."""
        encoded, scale = self._encode_for(
            {"occupancy": self.estimator}, X, y, sample_weight, detection="1"
        )
        problem, seed = encoded.problem, int(as_generator(self.random_state).integers(2**31))
        weighted = bool((problem.weights != 1).any())
        detected = problem.histories.detected
        learner = Learner.of(
            "estimator", self.estimator, scale, "occupancy", seed, weighted=weighted
        )
        self._refuse_aliased(encoded, {"occupancy": learner})

        learner.fit(problem.occupancy, detected, problem.weights, site_identities(problem))

        self.estimator_ = learner.estimator
        patterns = PatternModel.of(problem, planned_visits(encoded.y))
        fields = {"converged": True, "has_detection": False, "patterns": patterns}
        self._store_learners(NaiveFit, encoded, scale, {"occupancy": learner}, 1, **fields)
        if not detected.any():
            warn_if_not_estimable(encoded)
        return self
