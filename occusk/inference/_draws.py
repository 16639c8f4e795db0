"""Joint draws of predictions, from which users can derive any quantity."""

from typing import Any

import numpy as np
from scipy.special import expit

from occusk._arguments import check_choice, check_count
from occusk._encoding.encoder import scatter
from occusk._encoding.extrapolation import check_ranges
from occusk._encoding.projection import fitted_seasons, is_all
from occusk._fit import Fit, Model, fit_and_data
from occusk._fit.base import Predictor
from occusk._runtime import as_generator
from occusk._typing import FloatArray, Seed, TableLike


def _of_target(fit: Fit, X: TableLike, target: str, predictor: Predictor) -> FloatArray:
    """Return the draws of a target, with the draws on a last axis."""
    fit, processes = fit.resolve_target(target)
    if processes is None:
        encoded, parts = fit.in_parts(X)
        found = []
        for problem in (part.problem for part in parts):
            at = [*map(predictor, problem.designs, problem.added, fit.encoder.processes)]
            found.append(np.moveaxis(expit(fit.log_odds(problem, at)), 0, -1))
        return scatter(np.concatenate(found), encoded.sites)
    found = []
    for process in processes:
        rows = fit.rows(X, process)
        values = fit.encoder.links[process].inverse(predictor(rows.design, rows.extra, process))
        found.append(rows.scatter(values.T))
    return fit.encoder.structure.joined(target, found, axis=-2)


def draws(
    model: Model,
    X: TableLike,
    *,
    target: str = "occupancy",
    n_draws: int = 1000,
    season: Any = None,
    groups: str = "known",
    random_state: Seed = None,
) -> FloatArray:
    """Return joint draws of a prediction, which show its uncertainty.

    A Bayesian model gives posterior draws, and repeats them if it has fewer than `n_draws`. Others
    draw from the normal approximation behind their intervals. With the same integer `random_state`,
    the draws for different X, targets and seasons are joint too.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X : frame, array or None
    target : str
        "occupancy", "detection" or another process of the family.
    n_draws : int
    season : label, "all" or None
        As for `predict`.
    groups : {"known", "typical", "new"}
        As for `predict`.
    random_state : int, generator or None

    Returns
    -------
    ndarray
        The shape of `predict`, with a first axis of `n_draws`.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_multi_season_survey
    >>> X, y, truth = make_multi_season_survey(500, return_truth=True, random_state=0)
    >>> model = OccupancyMLE("elev + time", "wind", family=truth.family).fit(X, y)
    >>> index = draws(model, X, random_state=0).mean(axis=1)
    >>> bool((index[:, -1] < index[:, 0]).mean() > 0.95)
    True
    """
    check_count("n_draws", n_draws)
    check_choice("groups", groups, ("known", "typical", "new"))
    fit, X = fit_and_data(model, X)
    fit = fit.for_groups(groups)
    predictor = fit.draw_predictor(n_draws, as_generator(random_state))
    whole = fit.in_season(season, target)
    if is_all(season) and whole.encoder.structure.projected:
        seasons = map(fit.in_season, fitted_seasons(fit.encoder))
        found = np.stack([_of_target(each, X, target, predictor) for each in seasons], axis=1)
    else:
        found = _of_target(whole, X, target, predictor)
    check_ranges(whole.encoder, X, target)
    return np.moveaxis(whole.encoder.structure.in_given_order(target, found), -1, 0)
