"""Observed and expected frequencies of binned records, for goodness-of-fit tests.

A record is what one visit gives, such as a count or a measurement. The classes (bins) are given by
their upper `limits`, and one more holds all that is above the last. A member is one set of linear
predictors, such as a posterior draw.
"""

from typing import Any

import numpy as np

from occusk._numerics.core.histories import is_detection
from occusk._numerics.core.problem import Predictors, Problem
from occusk._typing import FloatArray

#: Surveys to simulate for an expected frequency. Their noise adds a twentieth to its variance.
_N_SURVEYS = 20
#: A class is expected to hold at least this many records, and this share of the detections.
_FEWEST, _LEAST_SHARE = 3, 0.02
#: The shares of the detections that fall below the limits. The tails have the narrower classes.
_QUANTILES = 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97


def class_limits(problem: Problem, predictors: Predictors) -> FloatArray:
    """Choose classes from surveys simulated under one set of predictors, (1, n_rows) each."""
    drawn = problem.simulate_from(predictors, np.random.default_rng(0), _N_SURVEYS)
    values, missed = np.sort(drawn, None), problem.histories.no_detection
    found, missed = drawn[is_detection(drawn, missed)], None if np.ndim(missed) else missed
    points = np.quantile(found, _QUANTILES, method="lower").tolist() if len(found) else []
    if missed is not None:  # The misses are a class of their own.
        points += [missed, *values[values < missed][-1:]]
    fewest, limits, below = max(_FEWEST * _N_SURVEYS, _LEAST_SHARE * len(found)), [], 0
    for point in np.unique(points):
        up_to = int(values.searchsorted(point, side="right"))
        if point == missed or min(up_to - below, len(values) - up_to) >= fewest:
            limits.append(point)
            below = up_to
    return np.array(limits, dtype=float)


def _by_class(up_to_limits: FloatArray, n_records: int) -> FloatArray:
    return np.diff(up_to_limits, prepend=0.0, append=float(n_records), axis=-1)


def observed_frequencies(values: Any, limits: FloatArray) -> FloatArray:
    """Count (..., n_visits) of records by class, along a last axis."""
    counts = np.count_nonzero(values[..., None, :] <= limits[:, None], axis=-1)
    return _by_class(counts.astype(float), values.shape[-1])


def expected_frequencies(
    problem: Problem, predictors: Predictors, limits: FloatArray
) -> FloatArray:
    """Return (n_members, n_classes): from the model's distribution function, or by simulation."""
    if (exact := problem.record_cdf(predictors, limits)) is not None:
        return np.maximum(_by_class(exact, problem.n_visits), 0.0)
    rng, n_members = np.random.default_rng(1), len(predictors[0])
    surveys = (problem.simulate_from(predictors, rng, n_members) for _ in range(_N_SURVEYS))
    return np.asarray(sum(observed_frequencies(each, limits) for each in surveys) / _N_SURVEYS)
