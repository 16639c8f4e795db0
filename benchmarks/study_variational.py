"""Rerun table 1 of Clark (2022), and measure the variational methods against MCMC.

    python benchmarks/study_variational.py [--replicates 100] [--accuracy-replicates 20]

The thesis used 350 replicates of each setting.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

from occusk import BayesianOccupancy, OccupancyMLE, VariationalOccupancy

#: The intercepts of occupancy and detection, for mean ψ of 0.3 or 0.5 and mean p of 0.5 or 0.7.
SETTINGS = [(-1.85, 0.0), (-1.85, 1.35), (-0.1, 0.0), (-0.1, 1.35)]
TERMS = ["ψ intercept", "ψ slope", "p intercept", "p slope"]
VAGUE = {"occupancy": "x", "detection": "w", "prior_variance": 1000}


def simulate(n_sites, n_visits, setting, rng, link="logit"):
    """Return X, y and the true coefficients. The probit's are scaled to give like probabilities."""
    truth = np.array([setting[0], 2.5, setting[1], 1.75]) / (1 if link == "logit" else 1.7)
    inverse = special.expit if link == "logit" else special.ndtr
    x = stats.zscore(rng.random(n_sites), ddof=1)
    w = stats.zscore(rng.random((n_sites, n_visits)), axis=None, ddof=1)
    occupied = rng.random(n_sites) < inverse(truth[0] + truth[1] * x)
    y = occupied[:, None] & (rng.random(w.shape) < inverse(truth[2] + truth[3] * w))
    return pd.DataFrame(w, columns=[f"w{j + 1}" for j in range(n_visits)]).assign(x=x), y, truth


def coverage(replicates):
    """Return the median over settings of each 95% interval's coverage and median width."""
    models = {
        "Laplace": VariationalOccupancy(**VAGUE, n_draws=2),
        "Tangent": VariationalOccupancy(**VAGUE, n_draws=2, method="tangent"),
        "MLE": OccupancyMLE("x", "w"),
    }
    rows = []
    for n_sites, n_visits, setting in itertools.product((50, 100), (2, 3, 4, 5), range(4)):
        rng = np.random.default_rng([n_sites, n_visits, setting])
        for _ in range(replicates):
            X, y, truth = simulate(n_sites, n_visits, SETTINGS[setting], rng)
            for method, model in models.items():
                # All three approximations are normal, so this is each one's own interval.
                margin = special.ndtri(0.975) * model.fit(X, y).standard_errors_.to_numpy()
                covered = np.abs(model.params_.to_numpy() - truth) < margin
                key = n_sites, n_visits, setting, method
                rows += [
                    (*key, *one, model.converged_)
                    for one in zip(TERMS, covered, 2 * margin, strict=True)
                ]
    keys = ["sites", "visits", "setting", "method", "term"]
    table = pd.DataFrame(rows, columns=[*keys, "coverage", "width", "converged"])
    print("Share of fits that did not converge (they are kept):")
    print((1 - table.groupby("method", sort=False)["converged"].mean()).round(3).to_string())
    by_setting = table.groupby(keys).agg({"coverage": "mean", "width": "median"})
    return by_setting.groupby(["sites", "term", "method", "visits"]).median().unstack("visits")


def overlap(model, exact):
    """Return 1 − ½ ∫ |q − posterior| for each coefficient, from kernel estimates of both."""
    shared = []
    for ours, theirs in zip(model.draws_.to_numpy().T, exact.draws_.to_numpy().T, strict=True):
        grid = np.linspace(*np.quantile(ours, [0.0005, 0.9995]), 60)
        lower = np.minimum(stats.gaussian_kde(ours)(grid), stats.gaussian_kde(theirs)(grid))
        shared.append(np.trapezoid(lower, grid))
    return shared


def accuracy(replicates):
    """Return the median overlap with MCMC where ψ and p average 0.5."""
    methods = {"logit": ("tangent", "laplace", "mixture"), "probit": ("laplace", "mixture")}
    rows = []
    for link, n_sites, n_visits in itertools.product(methods, (50, 100), (2, 5)):
        rng = np.random.default_rng([n_sites, n_visits])
        for _ in range(replicates):
            X, y, _ = simulate(n_sites, n_visits, SETTINGS[2], rng, link)
            exact = BayesianOccupancy(**VAGUE, link=link, sampler="independence", n_draws=4000)
            if not exact.set_params(random_state=rng, verbose=False).fit(X, y).converged_:
                continue
            for method in methods[link]:
                model = VariationalOccupancy(**VAGUE, link=link, method=method, n_draws=16000)
                rows.append((link, n_sites, n_visits, method, *overlap(model.fit(X, y), exact)))
    keys = ["link", "sites", "visits", "method"]
    groups = pd.DataFrame(rows, columns=[*keys, *TERMS]).groupby(keys, sort=False)
    return groups.median().assign(surveys=groups.size())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--accuracy-replicates", type=int, default=20)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if arguments.replicates:
        print(coverage(arguments.replicates).round(3).to_string(), flush=True)
    if arguments.accuracy_replicates:
        print(accuracy(arguments.accuracy_replicates).round(3).to_string())
