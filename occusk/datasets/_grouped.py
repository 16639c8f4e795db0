"""Simulated surveys with regions and observers."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from occusk._arguments import check_count, positive_number
from occusk._runtime import as_generator
from occusk._typing import Seed
from occusk.datasets._survey import observe


def make_grouped_survey(
    n_sites: int = 600,
    n_visits: int = 4,
    *,
    n_regions: int = 30,
    n_observers: int = 20,
    region_sd: float = 1.0,
    observer_sd: float = 0.6,
    return_truth: bool = False,
    random_state: Seed = None,
) -> tuple[Any, ...]:
    """Simulate a survey whose regions differ in occupancy, and whose observers in detection.

    The logit of ψ is 0.3 + elev plus the region's effect, and that of p is −0.7 wind plus the
    observer's. Regions are of equal size, and each visit has an observer drawn at random.

    Parameters
    ----------
    n_sites, n_visits, n_regions, n_observers : int
    region_sd, observer_sd : float
    return_truth : bool
    random_state : int, generator or None

    Returns
    -------
    X : DataFrame
    y : ndarray of shape (n_sites, n_visits)
    truth : Bunch
        Only with `return_truth`: as for `make_survey`, plus the effects `regions` and `observers`.

    Examples
    --------
    >>> list(make_grouped_survey(60, 2, random_state=0)[0].columns)
    ['elev', 'region', 'wind1', 'wind2', 'observer1', 'observer2']
    """
    sizes = {"sites": n_sites, "visits": n_visits, "regions": n_regions, "observers": n_observers}
    for name, size in sizes.items():
        check_count(f"n_{name}", size)
    rng, shape = as_generator(random_state), (n_sites, n_visits)
    regions = rng.normal(0, positive_number("region_sd", region_sd, zero=True), n_regions)
    observers = rng.normal(0, positive_number("observer_sd", observer_sd, zero=True), n_observers)
    elev, wind = rng.standard_normal(n_sites), rng.standard_normal(shape)
    region, observer = np.arange(n_sites) % n_regions, rng.integers(n_observers, size=shape)
    psi, p = expit(0.3 + elev + regions[region]), expit(observers[observer] - 0.7 * wind)
    y, truth = observe(psi, p, {"Intercept": 0.3, "elev": 1}, {"Intercept": 0, "wind": -0.7}, rng)
    truth.update(regions=regions, observers=observers)
    X = pd.DataFrame({"elev": elev, "region": region})
    for stem, values in ("wind", wind), ("observer", observer):
        X[[f"{stem}{visit + 1}" for visit in range(n_visits)]] = values
    return (X, y, truth) if return_truth else (X, y)
