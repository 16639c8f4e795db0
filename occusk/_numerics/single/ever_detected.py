"""Extend a model of "ever detected" to whole histories, so that log-likelihoods are comparable.

Such a model gives only the probability that a site has a detection. That is divided among the
histories with a detection, as if every visit had the same detection probability, called the rate.
"""

from typing import Any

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


def rate_where_detected(problem: Problem) -> float:
    """Return the maximum-likelihood rate, from the zero-truncated binomial at detected sites."""
    weights, counts = problem.weights * problem.histories.detected, problem.visits.counts
    if not weights[counts > 1].any():
        return 0.5  # The data say nothing about the rate.
    observed = weights @ problem.visits.sum_by_site(problem.histories.detections.astype(float))

    def excess(rate: float) -> float:
        return float(weights @ (counts * rate / _chance_of_any(rate, counts)) - observed)

    if excess(_EDGE) >= 0:
        return _EDGE
    return 1 - _EDGE if excess(1 - _EDGE) <= 0 else float(brentq(excess, _EDGE, 1 - _EDGE))


def log_pattern(histories: Histories, rate: float) -> FloatArray:
    """Return the log-probability of each history, given whether it has a detection."""
    visits, predictor = histories.visits, LOGIT.predictor(np.full(len(histories.sign), rate))
    pattern = visits.sum_by_site(LOGIT.log_probability(predictor, histories.sign))
    return np.where(histories.detected, pattern - np.log(_chance_of_any(rate, visits.counts)), 0.0)
