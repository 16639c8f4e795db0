"""Extend a model of "ever detected" to whole histories, so that log-likelihoods are comparable.

Such a model gives only the probability that a site has a detection. That is divided among the
histories with a detection, as if every visit had the same detection probability, called the rate.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from occusk._numerics.core.histories import Histories
from occusk._numerics.core.links import LOGIT
from occusk._numerics.core.problem import Problem
from occusk._typing import FloatArray

#: The rate stays this far from 0 and 1, so that no history is impossible.
_EDGE = 1e-6


def _chance_of_any(rate: float, n_visits: Any) -> Any:
    return -np.expm1(np.maximum(n_visits, 1) * np.log1p(-rate))


class PatternModel(NamedTuple):
    """The distribution of a site's history, given that it has a detection."""

    rate: float
    #: In a removal design, the visits that a site has if none finds the species. Otherwise None.
    n_planned: int | None = None

    @classmethod
    def of(cls, problem: Problem, n_planned: int | None) -> "PatternModel":
        """Estimate the rate by maximum likelihood, from the sites with a detection."""
        weights, counts = problem.weights * problem.histories.detected, problem.visits.counts
        planned = counts if n_planned is None else np.full(len(counts), n_planned)
        if not weights[planned > 1].any():
            return cls(0.5, n_planned)  # The data say nothing about the rate.
        observed = weights @ problem.visits.sum_by_site(problem.histories.detections.astype(float))

        def excess(rate: float) -> float:
            truncation = planned * (1 / _chance_of_any(rate, planned) - 1)
            return float(rate * weights @ (counts + truncation) - observed)

        if excess(_EDGE) >= 0 or excess(1 - _EDGE) <= 0:
            return cls(_EDGE if excess(_EDGE) >= 0 else 1 - _EDGE, n_planned)
        return cls(float(brentq(excess, _EDGE, 1 - _EDGE)), n_planned)

    def log_probability(self, histories: Histories) -> FloatArray:
        """Return the log-probability of each history, given whether it has a detection."""
        visits = histories.visits
        predictor = LOGIT.predictor(np.full(len(histories.sign), self.rate))
        pattern = visits.sum_by_site(LOGIT.log_probability(predictor, histories.sign))
        of_any = _chance_of_any(self.rate, np.maximum(visits.counts, self.n_planned or 0))
        return np.where(histories.detected, pattern - np.log(of_any), 0.0)
