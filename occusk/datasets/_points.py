"""A simulated survey of points in a Gaussian-process field."""

from typing import Any

import numpy as np
from scipy.special import expit

from occusk._arguments import check_choice, check_count, positive_number
from occusk._numerics.field.knots import SMOOTHNESS
from occusk._typing import Seed
from occusk.datasets._simulation import Simulation

_N_WAVES = 3000


def make_point_survey(
    n_sites: int = 400,
    n_visits: int = 4,
    *,
    sd: float = 1.5,
    field_range: float = 3000.0,
    covariance: str = "matern32",
    n_clusters: int | None = None,
    return_truth: bool = False,
    random_state: Seed = None,
) -> tuple[Any, ...]:
    """Simulate points in a square of 10 km, with `elev` and a field in occupancy, and `wind`.

    Parameters
    ----------
    n_sites, n_visits : int
    sd, field_range, covariance
        The parameters of the Gaussian field, as for `gp(east, north)`. The range is in metres.
    n_clusters : int or None
        If given, the points are scattered about this many centres, with an sd of 100 m.
    return_truth : bool
        Whether to add a Bunch of `params`, `psi`, `occupied` and `field`.
    random_state : int, generator or None

    Examples
    --------
    >>> list(make_point_survey(50, 2, random_state=0)[0].columns)
    ['elev', 'wind1', 'wind2', 'east', 'north']
    """
    check_choice("covariance", covariance, SMOOTHNESS)
    survey = Simulation({"n_sites": n_sites, "n_visits": n_visits}, 0.0, random_state)
    rng, odds = survey.rng, survey.predictor("occupancy", 1, None, {"Intercept": 0.2, "elev": 0.8})
    p = survey.chance("detection", 2, None, Intercept=0.3, wind=-0.5)
    points = rng.uniform(0, 10_000, (n_sites, 2))
    if n_clusters is not None:
        check_count("n_clusters", n_clusters)
        points = points[np.arange(n_sites) % n_clusters] + rng.normal(0, 100, points.shape)
    # Sum cosines whose frequencies are drawn from the Matérn spectral density, a t distribution.
    freedom = 2 * SMOOTHNESS[covariance]
    waves = rng.standard_normal((2, _N_WAVES)) / np.sqrt(rng.chisquare(freedom, _N_WAVES) / freedom)
    waves *= 2 / positive_number("field_range", field_range)
    phases, runs = rng.uniform(0, 2 * np.pi, _N_WAVES), np.array_split(points, 1 + n_sites // 1000)
    field = np.concatenate([np.cos(run @ waves + phases).sum(axis=1) for run in runs])
    field *= sd * np.sqrt(2 / _N_WAVES)
    psi = expit(odds[:, 0] + field)
    occupied = survey.happens(psi)
    survey.columns |= {"east": points[:, 0], "north": points[:, 1]}
    y = survey.histories(occupied[:, None] & survey.happens(p))
    return survey.result(y, return_truth, psi=psi, occupied=occupied, field=field)
