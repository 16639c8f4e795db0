"""Occupancy by season, and its growth, turnover and equilibrium."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from occusk._arguments import check_level
from occusk._encoding.encoder import Encoded
from occusk._encoding.histories import check_same_sites, read_weights
from occusk._fit import INTERVAL_COLUMNS, Fit, Model, fit_and_data, normal_quantile, require_weights
from occusk._fit.draws import describe
from occusk._numerics.core.problem import Predictors
from occusk._numerics.latent.problem import ChainProblem
from occusk._runtime import warn
from occusk._typing import FloatArray, TableLike
from occusk.exceptions import DataWarning

_TINY = 1e-300


def trend(
    model: Model, X: TableLike, y: Any = None, level: float = 0.95, *, sample_weight: Any = None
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

    Returns
    -------
    DataFrame
        `estimate, se, lower, upper` by season. A penalised fit has only the first: for the others,
        give `bootstrap` the statistic `lambda model: trend(model, X)["estimate"]`.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_dynamic_survey
    >>> X, y, truth = make_dynamic_survey(500, 4, 3, return_truth=True, random_state=0)
    >>> model = OccupancyMLE("elev", "wind", family=truth.family).fit(X, y)
    >>> trend(model, X)["estimate"].round(1).tolist()
    [0.6, 0.5, 0.5, 0.5]
    """
    fit, encoded, weights = _prepare(model, X, y, sample_weight, level)
    problem, share = encoded.problem, weights / weights.sum()
    seasons = fit.encoder.structure.seasons.names

    def by_site(values: FloatArray) -> FloatArray:
        return values.reshape(len(values), problem.n_sites, -1)

    if y is None:
        expected = fit.derive(encoded, lambda at: share @ by_site(problem.occupied(at)))
        if expected.draws is not None:
            return pd.DataFrame(describe(expected.draws, level), seasons, INTERVAL_COLUMNS)
        return pd.DataFrame(_share_interval(*expected[:2], level), seasons, INTERVAL_COLUMNS)

    detected = encoded.known_present[encoded.sites]
    squares = share**2 if fit.encoder.sampling else share / weights.sum()

    def moments(predictors: Predictors) -> FloatArray:
        present = np.where(detected, 1.0, by_site(problem.presence(predictors)))
        return np.stack([share @ present, squares @ (present * (1 - present))], axis=1)

    # The states are uncertain even where the coefficients are known.
    (estimate, variance), (se, _), _ = fit.derive(encoded, moments)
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
    fit, encoded, weights = _prepare(model, X, None, sample_weight, level)
    problem, share = encoded.problem, weights / weights.sum()
    assert isinstance(problem, ChainProblem)

    def rates(predictors: Predictors) -> FloatArray:
        shape = len(predictors[0]), problem.n_sites, -1
        psi = problem.occupied(predictors).reshape(shape)
        gain, loss = problem.colonization_and_extinction(predictors).reshape(2, *shape)
        mean, new = np.maximum(share @ psi, _TINY), share @ ((1 - psi[..., :-1]) * gain)
        settled = share @ (gain / np.maximum(gain + loss, _TINY))
        return np.stack([mean[:, 1:] / mean[:, :-1], new / mean[:, 1:], settled], axis=1)

    estimate, se, draws = fit.derive(encoded, rates)
    if draws is not None:
        table = describe(draws, level)
    else:
        margin = np.exp(np.minimum(normal_quantile(level) * se[0] / estimate[0], 700))
        growth = np.column_stack([estimate[0], se[0], estimate[0] / margin, estimate[0] * margin])
        table = np.concatenate([growth[None], _share_interval(estimate[1:], se[1:], level)])
    seasons = fit.encoder.structure.seasons.names[:-1]
    quantities = pd.Index(["growth", "turnover", "equilibrium"], name="quantity")
    # Levels in their own order keep the index sorted, as pandas wants for slices.
    codes = np.indices(table.shape[:2]).reshape(2, -1)
    index = pd.MultiIndex([quantities, seasons], codes, names=[quantities.name, seasons.name])
    return pd.DataFrame(table.reshape(-1, 4), index, INTERVAL_COLUMNS)


def _prepare(
    model: Model, X: TableLike, y: Any, sample_weight: Any, level: float
) -> tuple[Fit, Encoded, FloatArray]:
    """Return the fit, the sites with the covariates of every season, and their weights."""
    check_level(level)
    check_same_sites(X=X, sample_weight=sample_weight)
    fit, X = fit_and_data(model, X)
    if fit.encoder.structure.n_seasons == 1:
        raise ValueError(
            "This model is of one season, and so has no trend. Give family= a model of several "
            "from occusk.families."
        )
    require_weights(model, sample_weight)
    encoded = (
        fit.encoder.encode_sites(X) if y is None else fit.encoder.encode(X, y, every_season=True)
    )
    weights = read_weights(sample_weight, len(encoded.sites))
    if not weights[encoded.sites].any():
        raise ValueError("No site has all the covariates of occupancy and of its changes.")
    if lost := np.count_nonzero(weights[~encoded.sites]):
        warn(
            f"Left out {lost} of {len(weights)} sites, which lack a covariate of occupancy or of "
            "one of its changes. The shares are of the others.",
            DataWarning,
        )
    return fit, encoded, weights[encoded.sites]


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
