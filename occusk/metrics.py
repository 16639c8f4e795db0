"""Scorers for `scoring=`, which accept NaN in y, and measures against a known truth.

Occupancy is never observed, so the Brier and AUC scorers judge what is: whether the species was
detected at a site, against the model's probability of that in the visits that were made.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.metrics import roc_auc_score
from sklearn.utils.metadata_routing import MetadataRequest

from occusk._fit import (
    Model,
    final_step,
)
from occusk._fit.forecasts import forecasts
from occusk._typing import TableLike

__all__ = ["auc_scorer", "log_likelihood_scorer", "neg_brier_scorer", "sensitivity", "specificity"]


class _Scorer:
    """A scoring function that can also ask for weights under metadata routing."""

    def __init__(self, function: Callable[..., float], weights: Any = None) -> None:
        functools.update_wrapper(self, function)
        self._function, self._weights = function, weights

    def __call__(self, model: Model, X: TableLike, y: Any, sample_weight: Any = None) -> float:
        return self._function(model, X, y, sample_weight)

    def __repr__(self) -> str:
        return self._function.__name__

    def __reduce__(self) -> tuple[Any, ...]:
        return _named_scorer, (self._function.__name__, self._weights)

    def set_score_request(self, *, sample_weight: bool | str | None) -> "_Scorer":
        """Ask for `sample_weight`, or decline it. Returns a copy, which keeps that setting."""
        self._weights = sample_weight
        return _Scorer(self._function, sample_weight)

    def _accept_sample_weight(self) -> bool:
        """Tell scikit-learn's searches that this scorer takes `sample_weight`."""
        return True

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=self._weights)
        return request


def _named_scorer(name: str, weights: Any) -> Any:
    return _Scorer(globals()[name].__wrapped__, weights)


@_Scorer
def log_likelihood_scorer(model: Model, X: TableLike, y: Any, sample_weight: Any = None) -> float:
    """Return the mean log-likelihood of the sites, which is also every estimator's `score`."""
    estimator, X = final_step(model, X)
    return float(estimator.score(X, y, sample_weight))


@_Scorer
def neg_brier_scorer(model: Model, X: TableLike, y: Any, sample_weight: Any = None) -> float:
    """Return minus the Brier score of "detected at the site", so that higher is better.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_survey
    >>> X, y = make_survey(400, missed=0.2, random_state=0)
    >>> scores = cross_val_score(OccupancyMLE("elev", "wind"), X, y, scoring=neg_brier_scorer)
    >>> print(f"{-scores.mean():.2f}")
    0.21
    """
    detected, chance, weights = forecasts(model, X, y, sample_weight)
    return -float(np.average((detected - chance) ** 2, weights=weights))


@_Scorer
def auc_scorer(model: Model, X: TableLike, y: Any, sample_weight: Any = None) -> float:
    """Return the area under the ROC curve of "detected at the site".

    It is NaN, with a warning, if the species was detected at all of the sites or at none.
    """
    detected, chance, weights = forecasts(model, X, y, sample_weight)
    return float(roc_auc_score(detected, chance, sample_weight=weights))


def _share_right(truth: Any, probability: Any, threshold: float, state: int) -> float:
    """Return the share of the sites in this true `state` that the threshold classifies so."""
    truth, probability = np.asarray(truth, dtype=float), np.asarray(probability, dtype=float)
    if truth.shape != probability.shape:
        raise ValueError(f"truth has shape {truth.shape} but probability {probability.shape}.")
    if not np.isin(truth, (0, 1)).all():
        raise ValueError("truth must be 1 at each occupied site and 0 at each empty one.")
    if np.isnan(probability).any():
        raise ValueError("probability holds NaN. Leave those sites out of both arguments.")
    if not (truth == state).any():
        raise ValueError(f"No site is {'occupied' if state else 'empty'} in truth.")
    return float(np.mean((probability[truth == state] >= threshold) == state))


def sensitivity(truth: Any, probability: Any, threshold: float = 0.5) -> float:
    """Return the share of truly occupied sites whose probability reaches the threshold.

    Examples
    --------
    >>> sensitivity([1, 1, 0], [0.9, 0.2, 0.1])
    0.5
    """
    return _share_right(truth, probability, threshold, 1)


def specificity(truth: Any, probability: Any, threshold: float = 0.5) -> float:
    """Return the share of truly empty sites whose probability is below the threshold."""
    return _share_right(truth, probability, threshold, 0)
