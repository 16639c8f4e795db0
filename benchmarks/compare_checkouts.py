"""Time every kind of fit here and in another checkout, in turns, and compare the answers.

    python benchmarks/compare_checkouts.py OTHER [--rounds 5]

Build the kernel in both or in neither. Each time is the least over all the rounds.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import occusk
from occusk import datasets, inference
from occusk.datasets import make_survey

FORMULAS = "elev + forest", "wind"


def fit(name, n_sites, formulas=FORMULAS, **options):
    X, y = make_survey(n_sites, 4, random_state=0)
    return lambda: getattr(occusk, name)(*formulas, **options).fit(X, y).params_


def of_family(name):
    X, y, truth = getattr(datasets, f"make_{name}_survey")(1000, return_truth=True, random_state=0)
    formula = "forest" if name == "abundance" else "elev"
    return lambda: occusk.OccupancyMLE(formula, "wind", family=truth.family).fit(X, y).params_


def fit_to(survey, name, occupancy="elev", **options):
    return lambda: getattr(occusk, name)(occupancy, "wind", **options).fit(*survey[:2]).params_


def other_models():
    short = {"n_chains": 1, "n_warmup": 100, "n_draws": 100, "random_state": 0}
    grid = datasets.make_spatial_survey((15, 15), random_state=0)
    groups = datasets.make_grouped_survey(600, random_state=0)
    names = "dynamic", "abundance", "false_positive", "multi_state", "multi_scale", "cooccurrence"
    return {f"{name}, 1,000": of_family(name) for name in names} | {
        "groups, 600": fit_to(groups, "OccupancyMLE", "elev + (1 | region)"),
        "groups by NUTS, 600": fit_to(groups, "BayesianOccupancy", "elev + (1 | region)", **short),
        "Gibbs, 225": fit_to(grid, "BayesianOccupancy", sampler="drum", **short),
        "field, 225": fit_to(grid, "OccupancyGAM", "elev + gp(x, y)"),
        "spatial, 225": fit_to(grid, "SpatialOccupancy", **short),
        "autologistic, 225": fit_to(grid, "AutologisticOccupancy", **short),
        "community": fit_to(datasets.make_community(random_state=0), "CommunityOccupancy", **short),
    }


def tasks():
    X, y = make_survey(100, 4, random_state=0)
    model, cells = occusk.OccupancyMLE(*FORMULAS).fit(X, y), make_survey(200_000, random_state=0)[0]
    many = {"n_resamples": 200, "random_state": 0}
    return {
        "MLE, 267 sites": fit("OccupancyMLE", 267),
        "MLE, 10,000": fit("OccupancyMLE", 10_000),
        "MLE, 100,000": fit("OccupancyMLE", 100_000),
        "penalised, 100": fit("PenalizedOccupancy", 100),
        "cross-validated, 100": fit(
            "PenalizedOccupancyCV", 100, alphas=(0.02, 0.1, 0.2, 0.33, 1, 2)
        ),
        "two-stage, 1,000": fit("TwoStageOccupancy", 1000),
        "smooth, 1,000": fit("OccupancyGAM", 1000, ("s(elev)", "wind")),
        "variational, 300": fit("VariationalOccupancy", 300),
        "Bayesian, 300": fit("BayesianOccupancy", 300, random_state=0),
        "bootstrap, 100": lambda: inference.bootstrap(model, X, y, **many).samples,
        "fit test, 100": lambda: inference.goodness_of_fit(model, X, y, **many).samples,
        "predict, 100": lambda: model.predict(X),
        "intervals, 200,000": lambda: model.predict_interval(cells),
    } | other_models()


def measure():
    warnings.simplefilter("ignore")
    found = {}
    for name, task in tasks().items():
        answer, seconds = np.ravel(task())[:2000], []
        while sum(seconds) < 0.4 or len(seconds) < 3:
            start = time.perf_counter()
            task()
            seconds.append(time.perf_counter() - start)
        found[name] = min(seconds), answer.tolist()
    return found


def run_in(checkout):
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    environment = os.environ | threads | {"PYTHONPATH": str(checkout)}
    return json.loads(subprocess.check_output([sys.executable, __file__], env=environment))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, nargs="?", help="Without it, print this one's as JSON.")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    if arguments.other is None:
        sys.exit(print(json.dumps(measure())))
    both = Path(__file__).parents[1], arguments.other
    rounds = [[run_in(checkout) for checkout in both] for _ in range(arguments.rounds)]
    rows = {}
    for name in rounds[0][0]:
        here, there = (min(pair[side][name][0] for pair in rounds) for side in (0, 1))
        gap = np.abs(np.subtract(*(side[name][1] for side in rounds[0]))).max()
        rows[name] = {"ms": 1e3 * here, "other": 1e3 * there, "ratio": here / there, "gap": gap}
    print(pd.DataFrame(rows).T.to_string(float_format="{:.3g}".format))
