"""Whether each site had a detection, beside a model's probability of that."""

from typing import Any

import numpy as np

from occusk._encoding.removal import stopped_at_detections
from occusk._fit.access import Model, fit_and_data
from occusk._fit.detected import chance_of_detection
from occusk._runtime import warn
from occusk._typing import FloatArray, IntArray, TableLike
from occusk.exceptions import DataWarning

REMOVAL_BIAS = (
    "The visits stop at the first detection, so the number of visits shows which sites had one. "
    "Measures of 'detected at the site', such as the Brier score and AUC, then mean little."
)


def calibration_groups(
    detected: FloatArray, chance: FloatArray, n_bins: int
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Return the size, mean chance and share detected of groups cut at quantiles of `chance`."""
    edges = np.quantile(rounded := chance.round(10), np.arange(1, n_bins) / n_bins)
    _, group, n = np.unique(edges.searchsorted(rounded), return_inverse=True, return_counts=True)
    return n, np.bincount(group, chance) / n, np.bincount(group, detected) / n


def forecasts(model: Model, X: TableLike, y: Any, sample_weight: Any) -> tuple[FloatArray, ...]:
    """Return, for the sites with data: detected or not, its probability, and the site's weight."""
    fit, X = fit_and_data(model, X)
    encoded = fit.encode(X, y, sample_weight)
    problem = encoded.problem
    surveyed = problem.visits.counts > 0
    if not surveyed.any():
        raise ValueError("No site has a visit with all its covariates: nothing to score.")
    if stopped_at_detections(encoded.y, fit.encoder.structure.seasons):
        warn(f"{REMOVAL_BIAS} Use the log-likelihood.", DataWarning)
    chance = chance_of_detection(fit, encoded)
    # A community model has a last axis of species, which are pooled.
    arrays = np.broadcast_arrays(problem.histories.detected, chance.T, problem.weights)
    return tuple(array[..., surveyed].ravel().astype(float) for array in arrays)
