"""Means over sites of a quantity by season, with their uncertainty, in bounded memory."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from occusk._arguments import check_level
from occusk._encoding.histories import check_same_sites, read_weights
from occusk._encoding.projection import through_season
from occusk._fit import Fit, Model, fit_and_data, normal_quantile, require_weights
from occusk._fit.derived import Derived
from occusk._fit.draws import describe
from occusk._numerics.core.problem import Predictors, Problem
from occusk._runtime import held_warnings, warn
from occusk._typing import BoolArray, FloatArray, TableLike
from occusk.exceptions import DataWarning

#: The most (site, season) pairs that are encoded at once.
_ROWS_AT_ONCE = 100_000
#: Takes a problem and its predictors, and gives (n_draws, n_sites, n_values).
BySite = Callable[[Problem, Predictors], FloatArray]


def seasonal_fit(
    model: Model, X: TableLike, sample_weight: Any, level: float, season: Any = None
) -> tuple[Fit, TableLike]:
    """Return the fit of a model of several seasons, extended to any later `season`, and its X."""
    check_level(level)
    check_same_sites(X=X, sample_weight=sample_weight)
    fit, X = fit_and_data(model, X)
    structure = fit.encoder.structure
    if structure.n_seasons == 1:
        raise ValueError(
            "This model is of one season, and so has no trend. Give family= a model of several "
            "from occusk.families."
        )
    require_weights(model, sample_weight)
    if season is not None:
        later = through_season(fit.encoder, season)
        fit = fit.with_encoder(later) if later.structure.n_seasons > structure.n_seasons else fit
    return fit, X


def check_usable(weights: FloatArray, usable: BoolArray) -> None:
    """Warn of sites that lack a covariate in some season, and refuse if all do."""
    if not weights[usable].any():
        raise ValueError("No site has all the covariates of occupancy and of its changes.")
    if lost := np.count_nonzero(weights[~usable]):
        warn(
            f"Left out {lost} of {len(weights)} sites, which lack a covariate of occupancy or of "
            "one of its changes. The shares are of the others.",
            DataWarning,
        )


def occupancy_by_site(problem: Problem, predictors: Predictors) -> FloatArray:
    return problem.occupied(predictors).reshape(len(predictors[0]), problem.n_sites, -1)


def _total(by_site: BySite, problem: Problem, weights: FloatArray, at: Predictors) -> FloatArray:
    return np.asarray(weights @ by_site(problem, at))


def mean_over_sites(
    fit: Fit, X: TableLike, sample_weight: Any, by_site: BySite = occupancy_by_site
) -> Derived:
    """Return the weighted mean of a quantity over the sites that have all their covariates."""
    table = fit.encoder.layout.table(X, fit.encoder.owner)
    weights, usable = read_weights(sample_weight, len(table)), np.zeros(len(table), dtype=bool)
    size = max(1, len(table) if X is None else _ROWS_AT_ONCE // fit.encoder.structure.n_seasons)
    total: Derived | None = None
    with held_warnings(foreign=False) as caught:
        for first in range(0, len(table), size):
            encoded = fit.encoder.encode_sites(table.part(slice(first, first + size)), quiet=False)
            usable[first : first + size] = encoded.sites
            if encoded.sites.any():
                own = weights[first : first + size][encoded.sites]
                part = fit.derive(encoded, partial(_total, by_site, encoded.problem, own))
                total = part if total is None else total.plus(part)
    for category, text in list(dict.fromkeys(caught))[:3]:
        warn(text, category)
    check_usable(weights, usable)
    assert total is not None
    return total.times(np.eye(len(total.estimate)) / weights[usable].sum())


def from_logarithm(found: Derived, level: float) -> FloatArray:
    """Return the estimate, error and limits of a ratio from its logarithm, along a last axis."""
    if found.draws is not None:
        table = describe(np.exp(found.draws), level)
        table[..., 0] = np.exp(found.estimate)  # The mean of a skewed ratio is too high.
        return table
    estimate = np.exp(found.estimate)
    margin = np.exp(np.minimum(normal_quantile(level) * found.se, 700))
    return np.stack([estimate, estimate * found.se, estimate / margin, estimate * margin], axis=-1)
