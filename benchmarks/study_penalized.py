"""Tables 1 to 3 of Hutchinson et al. (2015). Prints the tables of docs/studies/penalized.md."""

import argparse
import warnings

import numpy as np
from harness import markdown
from joblib import Parallel, delayed
from sklearn.base import clone

from occusk import OccupancyMLE, PenalizedOccupancy, PenalizedOccupancyCV
from occusk.datasets import make_hutchinson
from occusk.inference import bootstrap

#: The weights of Hutchinson et al. (2015).
GRID = (0.02, 0.1, 0.2, 0.33, 1, 2)
METHODS = {
    "MLE": OccupancyMLE("x", "w"),
    "Ridge": PenalizedOccupancyCV("x", "w", penalty="ridge", alphas=GRID),
    "Bayes": PenalizedOccupancyCV("x", "w", penalty="bayes", alphas=GRID),
    "MPL": PenalizedOccupancy("x", "w", penalty="mpl"),
}
TERMS = ["occupancy intercept", "occupancy slope", "detection intercept", "detection slope"]
SIZES = [(55, 2), (55, 5), (165, 2), (165, 5)]

# The printed figures, by method, and then by size or by term.
BOUNDARY_PERCENT = {
    "ideal": [[2.32, 0, 0.04, 0], [0.36, 0, 0.02, 0], [0.20, 0, 0, 0], [0.08, 0, 0.02, 0]],
    "nonzero": [[6.26, 0.02, 0.16, 0], [1.06, 0, 0.04, 0], [0.50, 0, 0.02, 0], [1.00, 0, 0.02, 0]],
    "sparse": [
        [36.2, 6.2, 1.02, 0],
        [11.4, 2.6, 0.34, 0],
        [1.2, 0.42, 0.14, 0],
        [15.6, 1.96, 0.34, 0],
    ],
}
MSE = {
    "ideal": [
        [12.6, 1.32, 2.41, 0.211],
        [2.50, 0.188, 1.50, 0.122],
        [0.873, 0.104, 0.764, 0.0819],
        [1.25, 0.130, 1.40, 0.140],
    ],
    "nonzero": [
        [26.2, 3.06, 8.88, 1.16],
        [4.40, 0.333, 2.80, 0.339],
        [1.14, 0.200, 1.27, 0.224],
        [1.32, 0.171, 4.03, 0.593],
    ],
}
BIAS = {
    "ideal": [
        [0.515, -0.002, -0.132, 0.019],
        [0.183, 0.008, 0.043, -0.027],
        [0.171, -0.010, 0.168, -0.057],
        [-0.469, 0.156, 0.322, -0.080],
    ],
    "nonzero": [
        [0.779, 0.019, -0.075, -0.009],
        [0.206, 0.063, 0.172, -0.100],
        [0.137, 0.031, 0.228, -0.117],
        [-0.520, 0.178, 0.455, -0.107],
    ],
}
COVERAGE = [
    [97.2, 97.2, 92.0, 93.6],
    [97.4, 97.4, 92.4, 93.8],
    [96.6, 97.7, 94.7, 93.0],
    [92.3, 92.9, 92.1, 92.3],
]
WIDTH = [
    [19.0, 6.60, 7.30, 2.29],
    [13.1, 4.04, 6.88, 2.12],
    [2.60, 1.01, 2.61, 0.98],
    [4.70, 1.66, 5.55, 1.83],
]


def fit_one(setting, size, seed):
    """Return each method's error and whether it is at the boundary; NaN where it has no fit."""
    warnings.simplefilter("ignore")
    X, y, truth = make_hutchinson(setting, *size, return_truth=True, random_state=seed)
    rows = np.full((len(METHODS), len(TERMS) + 1), np.nan)
    for row, model in zip(rows, methods(seed), strict=True):
        try:
            model.fit(X, y)
        except ValueError:  # MPL's rule is undefined. The paper leaves these out too.
            continue
        fitted = np.r_[model.predict(X), model.predict_detection(X)[:, 0]]
        row[:] = *(model.params_ - truth.params), np.abs(fitted - 0.5).max() > 0.5 - 1e-4
    return rows


def methods(seed):
    """Yield the estimators, with folds drawn afresh for this data set."""
    for model in map(clone, METHODS.values()):
        yield model.set_params(random_state=10**6 + seed) if hasattr(model, "cv") else model


def fit_all(setting, size, n):
    """Return, for each method, its errors and the percentage of fits at the boundary."""
    found = np.array(Parallel(-1)(delayed(fit_one)(setting, size, seed) for seed in range(n)))
    kept = [rows[~np.isnan(rows[:, 0])] for rows in found.transpose(1, 0, 2)]
    return [(rows[:, :-1], 100 * rows[:, -1].mean()) for rows in kept]


def beside(ours, printed):
    return f"{ours:.3g} ({printed:g})"


def by_term(title, ours, printed):
    rows = [
        {"term": term} | {name: beside(ours[m][t], printed[m][t]) for m, name in enumerate(METHODS)}
        for t, term in enumerate(TERMS)
    ]
    markdown(title, rows)


def estimates(n_smallest, n_others):
    boundary_rows, smallest = [], {}
    for setting, printed in BOUNDARY_PERCENT.items():
        for s, size in enumerate(SIZES):
            n = n_others if s else n_smallest if setting == "ideal" else n_smallest // 5
            found = fit_all(setting, size, n)
            smallest.setdefault(setting, [errors for errors, _ in found])
            cells = {name: beside(found[m][1], printed[m][s]) for m, name in enumerate(METHODS)}
            label = f"{setting}, {size[0]} × {size[1]}"
            boundary_rows.append(
                {"setting": label, **cells, "MPL undefined": f"{n - len(found[3][0])} of {n}"}
            )
    markdown("Table 1: percentage of fits at the boundary", boundary_rows)
    for setting in MSE:
        errors = smallest[setting]
        by_term(
            f"Table 2: MSE, {setting}, 55 × 2", [(e**2).mean(axis=0) for e in errors], MSE[setting]
        )
        by_term(
            f"Table 2: bias, {setting}, 55 × 2", [e.mean(axis=0) for e in errors], BIAS[setting]
        )


def bootstrap_one(seed):
    """Return, for each method, whether each interval covers the truth, and its width."""
    warnings.simplefilter("ignore")
    X, y, truth = make_hutchinson("ideal", return_truth=True, random_state=seed)
    rows = np.full((len(METHODS), 2, len(TERMS)), np.nan)
    for row, model in zip(rows, methods(seed), strict=True):
        try:
            limits = bootstrap(model, X, y, n_resamples=200, random_state=seed).interval()
        except ValueError:
            continue
        row[0] = truth.params.between(limits["lower"], limits["upper"])
        row[1] = limits["upper"] - limits["lower"]
    return rows


def intervals(n):
    means = np.nanmean(Parallel(-1)(delayed(bootstrap_one)(seed) for seed in range(n)), axis=0)
    by_term("Table 3: coverage, %", 100 * means[:, 0], COVERAGE)
    by_term("Table 3: mean width", means[:, 1], WIDTH)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smallest", type=int, default=5000, help="ideal data sets at 55 × 2")
    parser.add_argument("--others", type=int, default=200, help="data sets at the other sizes")
    parser.add_argument("--bootstrapped", type=int, default=100, help="data sets for table 3")
    options = parser.parse_args()
    estimates(options.smallest, options.others)
    intervals(options.bootstrapped)
