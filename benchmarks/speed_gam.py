"""Three smooths at 10,000 sites × 5 visits, against one pygam grid search on 10,000 rows.

python benchmarks/speed_gam.py [--sites N] [--repeats N]
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from harness import show, timed
from pygam import LogisticGAM, s
from scipy.special import expit

from occusk import OccupancyGAM, TwoStageOccupancy

N_VISITS = 5


def simulate(n_sites, rng):
    """Return X, y and ψ, with two curves in occupancy and one in a visit covariate."""
    elev, forest = rng.uniform(-2, 2, (2, n_sites))
    date = rng.uniform(-2, 2, (n_sites, N_VISITS))
    psi = expit(0.6 + np.sin(2 * elev) - 0.4 * forest**2)
    p = expit(-0.2 + 0.8 * np.cos(1.5 * date))
    y = (rng.random(n_sites) < psi)[:, None] & (rng.random(p.shape) < p)
    dates = {f"date{visit + 1}": date[:, visit] for visit in range(N_VISITS)}
    return pd.DataFrame({"elev": elev, "forest": forest, **dates}), y.astype(float), psi


def grid_search(X, y, k):
    """Fit an ordinary logistic GAM to one row for each site, over pygam's default grid."""
    terms = s(0, n_splines=k) + s(1, n_splines=k) + s(2, n_splines=k)
    rows = X[["elev", "forest", "date1"]].to_numpy()
    return LogisticGAM(terms).gridsearch(rows, y[:, 0], progress=False)


def main(n_sites=10_000, repeats=3):
    X, y, psi = simulate(n_sites, np.random.default_rng(0))
    rows = []
    # Ten splines is the default here, and twenty in pygam.
    for k in (10, 20):
        peer = timed(partial(grid_search, X, y, k), repeats)[1]
        rows.append({"k": k, "fit": "pygam gridsearch", "seconds": peer})
        formulas = f"s(elev, k={k}) + s(forest, k={k})", f"s(date, k={k})"
        models = {
            "OccupancyGAM": OccupancyGAM(*formulas),
            "TwoStageOccupancy": TwoStageOccupancy(*formulas),
            "TwoStageOccupancy, conditional": TwoStageOccupancy(
                *formulas, first_stage="conditional"
            ),
            "TwoStageOccupancy, gcv": TwoStageOccupancy(*formulas, smoothing="gcv"),
        }
        for name, model in models.items():
            seconds = timed(partial(model.fit, X, y), repeats)[1]
            error = np.sqrt(np.mean((model.predict(X) - psi) ** 2))
            rows.append(
                {"k": k, "fit": name, "seconds": seconds, "of pygam": seconds / peer, "rms": error}
            )
    show(f"Three smooths, weights chosen, {n_sites:,} sites × {N_VISITS} visits", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=10_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    main(arguments.sites, arguments.repeats)
