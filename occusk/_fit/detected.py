"""The probability that a survey of a site would have at least one detection."""

from dataclasses import replace

import numpy as np
import pandas as pd

from occusk._arguments import check_level
from occusk._encoding.encoder import Encoded, scatter
from occusk._encoding.extrapolation import check_ranges
from occusk._fit.base import Fit
from occusk._fit.derived import from_log_odds
from occusk._fit.intervals import INTERVAL_COLUMNS
from occusk._numerics.core.problem import Predictors
from occusk._runtime import held_warnings
from occusk._typing import FloatArray, TableLike


def chance_of_detection(fit: Fit, encoded: Encoded) -> FloatArray:
    """Return, for each site of the problem, the probability of a detection in its visits."""
    chain, problem = fit.encoder.structure.chain, encoded.problem
    chain.require_detections("The probability of a detection")
    histories = replace(problem.histories, given=chain.planned_only(problem.histories.given))
    blank = np.full_like(histories.values, histories.no_detection)
    missed = problem.with_histories(histories.with_values(blank))
    return np.asarray(-np.expm1(fit.site_scores(replace(encoded, problem=missed))))


def _planned(fit: Fit, X: TableLike) -> Encoded:
    """Encode a survey without detections, on each visit of X that has its covariates."""
    if fit.groups == "typical" or fit.groups == "averaged":
        raise ValueError(
            "target='detected' takes groups='known', or 'new' for the mean over groups."
        )
    encoded = fit.encoder.encode_sites(X, visited=True, groups=fit.groups, quiet=False)
    for target in "occupancy", "detection":
        check_ranges(fit.encoder, X, target)
    if fit.groups == "new":
        return encoded
    with held_warnings(foreign=False):  # The first encoding has given them.
        return fit.encode(X, fit.encoder.structure.labelled(encoded.y, encoded.table.index))


def _at_rows(encoded: Encoded, values: FloatArray) -> FloatArray:
    found = scatter(values, encoded.sites)
    found[~encoded.visits.any(axis=1)] = np.nan
    return found


def detected_probability(fit: Fit, X: TableLike) -> FloatArray:
    """Return (n_rows,), or for a community (n_rows, n_species), NaN where there is no visit."""
    encoded = _planned(fit, X)
    return _at_rows(encoded, chance_of_detection(fit, encoded))


def detected_interval(fit: Fit, X: TableLike, level: float) -> pd.DataFrame:
    """Return `detected_probability` with a standard error and limits."""
    check_level(level)
    encoded = _planned(fit, X)
    estimate = chance_of_detection(fit, encoded)

    def log_odds(predictors: Predictors) -> FloatArray:
        log_missed = np.minimum(encoded.problem.site_log_likelihood(predictors), -1e-300)
        return np.moveaxis(np.log(-np.expm1(log_missed)) - log_missed, -1, 1)

    table = np.full((*estimate.shape, 4), np.nan)
    if fit.covariance_root is not None:
        table = from_log_odds(fit.derive(encoded, log_odds), level)
    table[..., 0] = estimate
    index = fit.index(encoded.table.index)
    return pd.DataFrame(_at_rows(encoded, table).reshape(-1, 4), index, INTERVAL_COLUMNS)
