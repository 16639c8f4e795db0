"""Simulated single-species surveys."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from occusk._arguments import check_choice, check_count, check_flag
from occusk._encoding.removal import after_detection
from occusk._encoding.seasons import Seasons
from occusk._numerics.core.links import LINKS
from occusk._runtime import as_generator
from occusk._typing import FloatArray, Seed


def make_survey(
    n_sites: int = 200,
    n_visits: int = 4,
    *,
    occupancy: Mapping[str, float] | None = None,
    detection: Mapping[str, float] | None = None,
    missed: float = 0.0,
    removal: bool = False,
    link: str = "logit",
    return_truth: bool = False,
    random_state: Seed = None,
) -> tuple[Any, ...]:
    """Simulate a survey with standard normal covariates.

    Parameters
    ----------
    n_sites, n_visits : int
    occupancy : dict or None
        The coefficient of `"Intercept"` and of each site covariate. The default is
        `{"Intercept": 0.3, "elev": 1.0, "forest": -0.6}`.
    detection : dict or None
        The detection coefficients. A name that is not in `occupancy` becomes a visit covariate,
        with columns `name1, name2, …`. The default is `{"Intercept": -0.2, "wind": -0.7}`.
    missed : float
        The probability that a visit is not made.
    removal : bool
        Whether the visits to a site stop at the first detection.
    link : {"logit", "probit", "cloglog"}
    return_truth : bool
    random_state : int, generator or None

    Returns
    -------
    X : DataFrame
    y : ndarray of shape (n_sites, n_visits)
    truth : Bunch
        Only with `return_truth`: `params`, `psi`, `p` and `occupied`.

    Examples
    --------
    >>> X, y = make_survey(50, 2, random_state=0)
    >>> list(X.columns)
    ['elev', 'forest', 'wind1', 'wind2']
    """
    check_count("n_sites", n_sites)
    check_count("n_visits", n_visits)
    check_choice("link", link, LINKS)
    check_flag("removal", removal)
    if not 0 <= missed < 1:
        raise ValueError(f"missed must be a probability below 1, not {missed!r}.")
    if occupancy is None:
        occupancy = {"Intercept": 0.3, "elev": 1.0, "forest": -0.6}
    if detection is None:
        detection = {"Intercept": -0.2, "wind": -0.7}
    occupancy, detection = {"Intercept": 0.0, **occupancy}, {"Intercept": 0.0, **detection}
    rng = as_generator(random_state)

    by_site = {name: rng.standard_normal(n_sites) for name in list(occupancy)[1:]}
    columns = dict(by_site)
    site_predictor = np.full(n_sites, float(occupancy["Intercept"]))
    for name, values in by_site.items():
        site_predictor += occupancy[name] * values
    visit_predictor = np.full((n_sites, n_visits), float(detection["Intercept"]))
    for name in list(detection)[1:]:
        if name in by_site:
            visit_predictor += detection[name] * by_site[name][:, None]
        else:
            values = rng.standard_normal((n_sites, n_visits))
            visit_predictor += detection[name] * values
            columns |= {f"{name}{visit + 1}": values[:, visit] for visit in range(n_visits)}

    psi, p = LINKS[link].inverse(site_predictor), LINKS[link].inverse(visit_predictor)
    y, truth = observe(psi, p, occupancy, detection, rng)
    y[rng.random(y.shape) < missed] = np.nan
    if removal:
        y[after_detection(y, Seasons((1,), (n_visits,)))] = np.nan
    X = pd.DataFrame(columns, index=pd.RangeIndex(n_sites))
    return (X, y, truth) if return_truth else (X, y)


def observe(
    psi: FloatArray,
    p: FloatArray,
    occupancy: Mapping[str, float],
    detection: Mapping[str, float],
    rng: np.random.Generator,
) -> tuple[FloatArray, Bunch]:
    """Return histories drawn from these probabilities, and the truth behind them."""
    occupied = rng.random(len(psi)) < psi
    y = (occupied[:, None] & (rng.random(p.shape) < p)).astype(float)
    params = pd.concat(
        {"occupancy": pd.Series(occupancy), "detection": pd.Series(detection)},
        names=["process", "term"],
    )
    return y, Bunch(params=params.astype(float), psi=psi, p=p, occupied=occupied)
