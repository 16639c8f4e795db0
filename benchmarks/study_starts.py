"""How often n_starts="auto" misses what 40 starts find, on simulated surveys."""

import argparse
import warnings

import numpy as np
from harness import markdown

from occusk import OccupancyMLE
from occusk._numerics.optimize.scaling import Scaled
from occusk._numerics.optimize.search import search
from occusk.datasets import make_hutchinson, make_survey

# Sites, visits, and each formula with its true coefficients.
SETTINGS = {
    "55 × 2, ideal": (55, 2, "x", "w", [-0.405, 0, -0.533, 0.22]),
    "55 × 2, sparse": (55, 2, "x", "w", [-2.197, 0, -0.533, 0.22]),
    "100 × 5, one slope": (100, 5, "a", "a", [-1, 1, -0.5, -1]),
    "100 × 3, three slopes": (
        100,
        3,
        "a + I(a^2) + b",
        "a + v",
        [0.3, 1, -0.6, 0, -0.2, -0.7, 0.4],
    ),
    "267 × 3, low detection": (267, 3, "a + b", "a + b", [0.3, 1, -0.6, -1, -0.7, 0.4]),
    "600 × 3, rare": (600, 3, "a + b", "a + b", [-3, 1, 0, -0.5, -1, 0.4]),
}


def surveys(n_sites, n_visits, occupancy, detection, truth, n):
    if occupancy == "x":
        X, y = make_hutchinson("ideal", n_sites, n_visits, random_state=0)
    else:
        names = {"occupancy": {"a": 0, "b": 0}, "detection": {"v": 0}}
        X, y = make_survey(n_sites, n_visits, **names, random_state=0)
    problem = OccupancyMLE(occupancy, detection)._encode(X, y, None).problem
    return problem, problem.simulate(np.array(truth, dtype=float), np.random.default_rng(0), n)


def highest_finite(found):
    return np.where(found.best.finite, found.best.value, -np.inf)


def main(n):
    rows = []
    for name, setting in SETTINGS.items():
        problem, y = surveys(*setting, n)
        batch = Scaled.of(problem.with_values(y))
        best = highest_finite(search(batch, 40))
        found = {
            "one start": highest_finite(search(batch, 1)),
            "auto": highest_finite(search(batch)),
        }
        misses = {label: (value < best - 1e-4).sum() for label, value in found.items()}
        rows.append({"survey": name, **misses})
    markdown(f"Surveys of {n} in which 40 starts find a higher finite maximum", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=300)
    main(parser.parse_args().surveys)
