"""The simulation settings of Hutchinson et al. (2015)."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from occusk._arguments import check_choice, check_count
from occusk._runtime import as_generator
from occusk._typing import Seed
from occusk.datasets._survey import observe

_OCCUPANCY = {
    "ideal": (-0.405, 0.0),
    "sparse": (-2.197, 0.0),
    "nonzero": (-0.405, -0.25),
    "altcov": (-0.405, 0.0),
}
_DETECTION = {"Intercept": -0.533, "w": 0.22}


def make_hutchinson(
    setting: str = "ideal",
    n_sites: int = 55,
    n_visits: int = 2,
    *,
    return_truth: bool = False,
    random_state: Seed = None,
) -> tuple[Any, ...]:
    """Simulate a small survey as Hutchinson et al. (2015) did. Fit it with `"x"` and `"w"`.

    The detection covariate `w` is a property of the site, and takes the values 1 to 5 equally
    often, for p from 0.42 to 0.64. The occupancy covariate `x` is the same, except in "altcov".

    Parameters
    ----------
    setting : {"ideal", "sparse", "nonzero", "altcov"}
        ψ is 0.4 in "ideal" and 0.1 in "sparse". In "nonzero" it falls with `x`. "altcov" is
        "ideal" with `x` uniform from −1 to 1.
    n_sites, n_visits : int
        The paper has 55 or 165 sites, and 2 or 5 visits.
    return_truth : bool
    random_state : int, generator or None

    Returns
    -------
    X, y, and with `return_truth` the truth, as for `make_survey`.

    Examples
    --------
    >>> X, y, truth = make_hutchinson("sparse", return_truth=True, random_state=0)
    >>> print(f"{truth.psi.mean():.2f}")
    0.10
    """
    check_choice("setting", setting, _OCCUPANCY)
    check_count("n_sites", n_sites)
    check_count("n_visits", n_visits)
    rng = as_generator(random_state)
    w = 1.0 + np.arange(n_sites) * 5 // n_sites
    x = rng.uniform(-1, 1, n_sites) if setting == "altcov" else w
    intercept, slope = _OCCUPANCY[setting]
    psi = expit(intercept + slope * x)
    p = np.tile(expit(_DETECTION["Intercept"] + _DETECTION["w"] * w)[:, None], n_visits)
    y, truth = observe(psi, p, {"Intercept": intercept, "x": slope}, _DETECTION, rng)
    X = pd.DataFrame({"x": x, "w": w})
    return (X, y, truth) if return_truth else (X, y)
