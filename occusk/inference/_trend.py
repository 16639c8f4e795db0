"""Occupancy by season, and its growth, turnover and equilibrium."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv, logit

from occusk._encoding.histories import read_weights
from occusk._encoding.projection import is_all
from occusk._fit import (
    INTERVAL_COLUMNS,
    Model,
    fit_of,
)
from occusk._fit.derived import Derived, from_log_odds
from occusk._fit.draws import describe
from occusk._numerics.core.problem import Predictors, Problem
from occusk._numerics.latent.problem import ChainProblem
from occusk._typing import FloatArray, TableLike
from occusk.inference._shares import (
    check_usable,
    from_logarithm,
    mean_over_sites,
    occupancy_by_site,
    seasonal_fit,
)
from occusk.inference._species import by_species, is_community

_TINY = 1e-300


def trend(
    model: Model,
    X: TableLike,
    y: Any = None,
    level: float = 0.95,
    *,
    sample_weight: Any = None,
    season: Any = None,
) -> pd.DataFrame:
    """Return the share of these sites that is occupied in each season.

    Without `y` it is the share that the model expects at such sites, which speaks for the region
    if they are a random sample of it. With `y` it is the share of these very sites, given their
    histories; that interval is narrower, and says nothing of other places.

    Parameters
    ----------
    model : fitted estimator of several seasons, or a pipeline or search that ends in one
    X : frame, array or None
        Without `y` it needs no covariate of detection.
    y : histories, optional
    level : float
    sample_weight : array of shape (n_sites,) or None
        Frequency or sampling weights, whichever kind the model was fitted with.
    season : label or None
        The last season of the table. A later one than the model's last gives forecasts.

    Returns
    -------
    DataFrame
        `estimate, se, lower, upper` by season, or in a community by (species, season). A penalised
        fit has only the first: for the others, give `bootstrap` the statistic
        `lambda model: trend(model, X)["estimate"]`.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_dynamic_survey
    >>> X, y, truth = make_dynamic_survey(500, 4, 3, return_truth=True, random_state=0)
    >>> model = OccupancyMLE("elev", "wind", family=truth.family).fit(X, y)
    >>> trend(model, X)["estimate"].round(1).tolist()
    [0.6, 0.5, 0.5, 0.5]
    """
    if is_community(model):
        options = {"sample_weight": sample_weight, "season": season}
        return by_species(model, y, lambda one, own: trend(one, X, own, level, **options))
    if season is not None and y is not None:
        raise ValueError("season= is for the share that the model expects. Leave out y.")
    fit, X = seasonal_fit(model, X, sample_weight, level, season)
    seasons = fit.encoder.structure.seasons.names
    if y is None:
        table = _share_table(mean_over_sites(fit, X, sample_weight), level)
        last = len(seasons) if season is None or is_all(season) else seasons.get_loc(season) + 1
        found = pd.DataFrame(table, seasons, INTERVAL_COLUMNS).iloc[:last]
        found.attrs["n_fitted"] = fit_of(model).encoder.structure.n_seasons
        return found

    encoded = fit.encoder.encode(X, y, every_season=True)
    check_usable(weights := read_weights(sample_weight, len(encoded.sites)), encoded.sites)
    problem, weights = encoded.problem, weights[encoded.sites]
    share = weights / weights.sum()
    detected = encoded.known_present[encoded.sites]
    squares = share**2 if fit.encoder.sampling else share / weights.sum()

    def moments(predictors: Predictors) -> FloatArray:
        present = np.where(detected, 1.0, problem.presence(predictors).reshape(-1, *detected.shape))
        return np.stack([share @ present, squares @ (present * (1 - present))], axis=1)

    # The states are uncertain even where the coefficients are known.
    (estimate, variance), (se, _) = fit.derive(encoded, moments)[:2]
    se = np.sqrt(se**2 + np.maximum(variance, 0))
    table = _share_interval(estimate, se, level, share @ detected)
    if not (fit.encoder.sampling or (weights % 1).any()):  # The share is of whole sites.
        lower, upper = np.round(table[:, 2:].T * weights.sum()) / weights.sum()
        table[:, 2], table[:, 3] = np.minimum(lower, estimate), np.maximum(upper, estimate)
    return pd.DataFrame(table, seasons, INTERVAL_COLUMNS)


def turnover(
    model: Model, X: TableLike, level: float = 0.95, *, sample_weight: Any = None
) -> pd.DataFrame:
    """Return how occupancy is expected to change at these sites, from each season to the next.

    `growth` is the next season's occupancy over this one's. `turnover` is the share of the next
    season's occupied sites that are newly so. `equilibrium` is the occupancy at which the sites
    would settle if this change's probabilities held for ever.

    Parameters
    ----------
    model, X, level, sample_weight
        As for `trend`.

    Returns
    -------
    DataFrame
        `estimate, se, lower, upper`, indexed by the quantity and the season that it starts from.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_dynamic_survey
    >>> X, y, truth = make_dynamic_survey(500, 4, 3, return_truth=True, random_state=0)
    >>> model = OccupancyMLE("elev", "wind", family=truth.family).fit(X, y)
    >>> turnover(model, X).loc["growth", "estimate"].round(1).to_dict()
    {1: 0.8, 2: 0.9, 3: 1.0}
    """
    if is_community(model):
        return by_species(
            model, None, lambda m, _: turnover(m, X, level, sample_weight=sample_weight)
        )
    fit, X = seasonal_fit(model, X, sample_weight, level)
    if fit.encoder.structure.chain.is_memoryless:
        raise ValueError(
            "This model has no colonisation or extinction, and so no turnover. For the growth of "
            "occupancy use occusk.inference.change."
        )
    means, n = mean_over_sites(fit, X, sample_weight, _flows), fit.encoder.structure.n_seasons
    psi, new, settled = np.split(np.eye(3 * n - 2), [n, 2 * n - 1], axis=1)
    growth, renewal = (means.log().times(each) for each in (np.diff(psi), new - psi[:, 1:]))
    turned = from_logarithm(renewal, level)
    if means.draws is None:
        turned = _share_interval(turned[:, 0], turned[:, 1], level)
    table = np.stack(
        [from_logarithm(growth, level), turned, _share_table(means.times(settled), level)]
    )
    seasons = fit.encoder.structure.seasons.names[:-1]
    quantities = pd.Index(["growth", "turnover", "equilibrium"], name="quantity")
    # Levels in their own order keep the index sorted, as pandas wants for slices.
    codes = np.indices(table.shape[:2]).reshape(2, -1)
    index = pd.MultiIndex([quantities, seasons], codes, names=[quantities.name, seasons.name])
    return pd.DataFrame(table.reshape(-1, 4), index, INTERVAL_COLUMNS)


def _flows(problem: Problem, predictors: Predictors) -> FloatArray:
    """Return, side by side, each site's ψ, chance of being newly occupied, and equilibrium."""
    assert isinstance(problem, ChainProblem)
    psi = occupancy_by_site(problem, predictors)
    gain, loss = problem.colonization_and_extinction(predictors).reshape(2, *psi.shape[:2], -1)
    settled = gain / np.maximum(gain + loss, _TINY)
    return np.concatenate([psi, (1 - psi[..., :-1]) * gain, settled], axis=-1)


def _share_table(found: Derived, level: float) -> FloatArray:
    if found.draws is not None:
        return describe(found.draws, level)
    if not found.simulated:
        return _share_interval(found.estimate, found.se, level)
    odds = Derived.of_simulated(*logit(np.clip(found.simulated, 1e-100, 1 - 1e-16)))
    lower, upper = from_log_odds(odds, level)[:, 2:].T
    limits = np.minimum(lower, found.estimate), np.maximum(upper, found.estimate)
    return np.stack([found.estimate, found.se, *limits], axis=-1)


def _share_interval(
    estimate: FloatArray, se: FloatArray, level: float, least: FloatArray | float = 0.0
) -> FloatArray:
    """Take limits from the beta distribution between `least` and 1 that has this mean and sd."""
    span = np.maximum(1 - least, 1e-12)
    mean = np.clip((estimate - least) / span, 1e-12, 1 - 1e-12)
    size = np.clip(mean * (1 - mean) / np.maximum(se / span, 1e-100) ** 2 - 1, 1e-3, 1e12)
    lower, upper = (
        least + span * betaincinv(mean * size, (1 - mean) * size, tail)
        for tail in ((1 - level) / 2, (1 + level) / 2)
    )
    limits = np.minimum(lower, estimate), np.minimum(np.maximum(upper, estimate), 1.0)
    return np.stack([estimate, se, *limits], axis=-1)
