"""Simulated surveys of several seasons, with a trend and effects of sites and seasons."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import expit

from occusk._arguments import check_count, positive_number, proportion
from occusk._typing import Seed
from occusk.datasets._simulation import Simulation
from occusk.families import MultiSeason


def make_multi_season_survey(
    n_sites: int = 200,
    n_seasons: int = 5,
    n_visits: int = 3,
    *,
    occupancy: Mapping[str, float] | None = None,
    detection: Mapping[str, float] | None = None,
    site_sd: float = 0.0,
    season_sd: float = 0.0,
    autocorrelation: float = 0.0,
    missed: float = 0.0,
    skipped: float = 0.0,
    return_truth: bool = False,
    random_state: Seed = None,
) -> tuple[Any, ...]:
    """Simulate `MultiSeason`, with standard normal covariates and the logit link.

    Parameters
    ----------
    n_sites, n_seasons : int
    n_visits : int
        In each season.
    occupancy : dict or None
        The coefficient of `"Intercept"`, of `"time"` and of each site covariate. The default is
        `{"Intercept": 0.3, "elev": 1.0, "time": -0.1}`.
    detection : dict or None
        A new name becomes a visit covariate, with columns `name1_1, name1_2, …`. The default is
        `{"Intercept": 0.0, "wind": -0.7}`.
    site_sd : float
        The standard deviation of `(1 | site)` in occupancy.
    season_sd, autocorrelation : float
        The standard deviation and the correlation at lag one of `ar1(season)` in occupancy.
    missed, skipped : float
        The probability that a visit is not made, and that a site has no visits in a season.
    return_truth : bool
    random_state : int, generator or None

    Returns
    -------
    X : DataFrame
    y : ndarray of shape (n_sites, n_seasons × n_visits)
        Season after season.
    truth : Bunch
        Only with `return_truth`: `params`; `psi` and `occupied`, by site and season; `p`; and the
        `family`.

    Examples
    --------
    >>> X, y = make_multi_season_survey(50, 2, 2, random_state=0)
    >>> list(X.columns)
    ['elev', 'wind1_1', 'wind1_2', 'wind2_1', 'wind2_2']
    """
    check_count("n_seasons", n_seasons, 2)
    positive_number("site_sd", site_sd, zero=True)
    positive_number("season_sd", season_sd, zero=True)
    proportion("skipped", skipped, one=False)
    if not -1 < autocorrelation < 1:
        raise ValueError(f"autocorrelation must lie between -1 and 1, not {autocorrelation!r}.")
    sizes = {"n_sites": n_sites, "n_seasons": n_seasons, "n_visits": n_visits}
    survey = Simulation(sizes, missed, random_state)
    given = {"Intercept": 0.3, "elev": 1.0, "time": -0.1} if occupancy is None else occupancy
    of_sites = {name: value for name, value in given.items() if name != "time"}
    by_site = survey.predictor("occupancy", 1, of_sites, {})[..., 0]
    survey.effects["occupancy"] |= given
    survey.covariates["time"] = np.arange(float(n_seasons))[None, :, None]
    p = survey.chance("detection", 3, detection, wind=-0.7)

    by_season = survey.rng.normal(0, season_sd, n_seasons)
    by_season[1:] *= np.sqrt(1 - autocorrelation**2)
    for t in range(1, n_seasons):
        by_season[t] += autocorrelation * by_season[t - 1]
    by_season += given.get("time", 0.0) * np.arange(n_seasons)
    psi = expit(by_site + survey.rng.normal(0, site_sd, by_site.shape) + by_season)
    occupied, is_skipped = survey.happens(psi), survey.happens(np.full(psi.shape, skipped))
    found = np.where(is_skipped[..., None], np.nan, occupied[..., None] & survey.happens(p))
    y = survey.histories(found)
    truth = {"psi": psi, "p": p.reshape(y.shape), "occupied": occupied}
    return survey.result(y, return_truth, **truth, family=MultiSeason(n_seasons))
