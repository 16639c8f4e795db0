"""Whether each site had a detection, beside a model's probability of that."""

from typing import Any

import numpy as np

from occusk._fit.access import Model, fit_and_data
from occusk._fit.detected import chance_of_detection
from occusk._typing import FloatArray, TableLike


def forecasts(model: Model, X: TableLike, y: Any, sample_weight: Any) -> tuple[FloatArray, ...]:
    """Return, for the sites with data: detected or not, its probability, and the site's weight."""
    fit, X = fit_and_data(model, X)
    encoded = fit.encode(X, y, sample_weight)
    problem = encoded.problem
    surveyed = problem.visits.counts > 0
    if not surveyed.any():
        raise ValueError("No site has a visit with all its covariates: nothing to score.")
    chance = chance_of_detection(fit, encoded)
    # A community model has a last axis of species, which are pooled.
    arrays = np.broadcast_arrays(problem.histories.detected, chance.T, problem.weights)
    return tuple(array[..., surveyed].ravel().astype(float) for array in arrays)
