"""The case study of Hutchinson et al. (2015), repeated on the Swiss atlas.

Each species that was detected at over 100 sites gets one covariate of occupancy and one of
detection, chosen by AIC on all the data. Small subsamples with two visits are then fitted by each
method, and their estimates are compared with the maximum-likelihood estimates from all the data.
"""

import warnings

import numpy as np
import pandas as pd
from harness import markdown, run_parts
from joblib import Parallel, delayed

from occusk import OccupancyMLE, PenalizedOccupancy, PenalizedOccupancyCV
from occusk.datasets import fetch_survey

GRID = (0.02, 0.1, 0.2, 0.33, 1, 2)
METHODS = {
    "MLE": OccupancyMLE(),
    "MPL": PenalizedOccupancy(penalty="mpl"),
    "Ridge": PenalizedOccupancyCV(penalty="ridge", alphas=GRID),
    "Bayes": PenalizedOccupancyCV(penalty="bayes", alphas=GRID),
}
HABITAT = ["elev", "forest", "slope", "northness"]
DAYS = ["day1", "day2", "day3"]


def standardised(X):
    days = X[DAYS].to_numpy()
    habitat = (X[HABITAT] - X[HABITAT].mean()) / X[HABITAT].std()
    return habitat.join((X[DAYS] - np.nanmean(days)) / np.nanstd(days))


def one_species(X, y, n_sites, n_subsamples):
    """Return a row for each subsample and method."""
    warnings.simplefilter("ignore")
    fits = [OccupancyMLE(o, d).fit(X, y) for o in HABITAT for d in ("day", "day + I(day^2)")]
    full = min(fits, key=lambda fit: fit.aic_)
    rng, rows = np.random.default_rng(0), []
    for _ in range(n_subsamples if full.converged_ else 0):
        sites = rng.choice(len(X), n_sites, replace=False)
        small = X.iloc[sites].drop(columns="day3"), y.iloc[sites, :2]
        for name, model in METHODS.items():
            model.set_params(occupancy=full.occupancy, detection=full.detection)
            try:
                gaps = (model.fit(*small).params_ - full.params_).abs()
                psi = np.sqrt(np.mean((model.predict(X) - full.predict(X)) ** 2))
            except ValueError:  # MPL's rule for its weight needs a finite maximum likelihood.
                gaps, psi = pd.Series([np.nan]), np.nan
            rows.append({"method": name, "mean": gaps.mean(), "most": gaps.max(), "psi": psi})
    return rows


def subsamples(share):
    X, y = fetch_survey("swiss_atlas")
    X, species = standardised(X), [s for s in y.columns.unique(0) if y[s].any(axis=1).sum() > 100]
    n_subsamples = max(1, round(20 * share))
    for n_sites in 55, 200:
        tasks = (delayed(one_species)(X, y[name], n_sites, n_subsamples) for name in species)
        by_species = [rows for rows in Parallel(-1)(tasks) if rows]
        table = pd.DataFrame([row for rows in by_species for row in rows])
        rows = [
            {
                "Method": name,
                "No estimate": f"{part['psi'].isna().mean():.0%}",
                "A coefficient off by over 5": f"{(part['most'].dropna() > 5).mean():.0%}",
                "Median error of a coefficient": f"{part['mean'].median():.2f}",
                "Median RMSE of ψ": f"{part['psi'].median():.3f}",
            }
            for name, part in table.groupby("method", sort=False)
        ]
        title = f"{n_sites} sites: {len(by_species)} species, {n_subsamples} subsamples of each"
        markdown(title, rows)


if __name__ == "__main__":
    run_parts(__doc__, subsamples)
