"""Survey planning: how the designs compare on sharp maps, and the level of the power tests.

python benchmarks/study_planning.py designs [--maps 100]
python benchmarks/study_planning.py level [--simulations 4000]
"""

import argparse
import sys

import numpy as np
import pandas as pd

from occusk.planning import plan_survey, power

DESIGNS = {
    "simple": {"design": "simple"},
    "simple, ratio": {"design": "simple", "estimator": "ratio"},
    "with-replacement": {"design": "with-replacement"},
    "rhc": {"design": "rhc"},
    "poisson": {"design": "poisson"},
    "stratified": {"design": "stratified"},
    "top-stratum": {},
    "top-stratum, rhc within": {"within": "rhc"},
}


def sharp_map(n_sites, rng):
    """Return probabilities of mean 0.15, most of them near 0 or 1."""
    return 0.001 + 0.998 * rng.beta(0.15, 0.85, n_sites)


def designs(n_maps):
    """Plan 180 of 1,600 sites on calibrated maps, and check ±1.96 se on 20 draws from each."""
    rng, rows = np.random.default_rng(0), []
    for number in range(n_maps):
        probability = sharp_map(1600, rng)
        truth = rng.random(1600) < probability
        for name, options in DESIGNS.items():
            plan = plan_survey(probability, 180, **options)
            results = [plan.draw(rng).estimate_total(truth) for _ in range(20)]
            covered = np.mean([abs(r.total - truth.sum()) <= 1.96 * r.se for r in results])
            figures = plan.expected_detections(truth), plan.variance(truth), covered
            rows.append((name, number, *figures))
    table = pd.DataFrame(rows, columns=["design", "map", "detections", "variance", "coverage"])
    table = table.set_index(["design", "map"])
    print(table.groupby("design", sort=False).mean().round(3))
    ratio = table.loc["top-stratum"] / table.loc["simple"]
    print("\ntop-stratum over simple, map by map")
    print(ratio[["detections", "variance"]].agg(["min", "median", "max"]).round(2))
    return ratio["detections"].mean() >= 3 and ratio["variance"].mean() < 1


def level(n_simulations):
    """Show how often each test rejects at 5% when there is no effect."""
    rows = [
        {"process": process, "n_sites": n_sites}
        | {
            test: power(
                0,
                n_sites,
                4,
                0.4,
                0.4,
                process=process,
                test=test,
                n_simulations=n_simulations,
                random_state=0,
            ).power
            for test in ("likelihood-ratio", "wald")
        }
        for process in ("occupancy", "detection")
        for n_sites in (30, 100, 300)
    ]
    print(pd.DataFrame(rows).round(3))
    return all(abs(row["likelihood-ratio"] - 0.05) < 0.015 for row in rows if row["n_sites"] >= 100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=["designs", "level"])
    parser.add_argument("--maps", type=int, default=100)
    parser.add_argument("--simulations", type=int, default=4000)
    args = parser.parse_args()
    study, size = {
        "designs": (designs, args.maps),
        "level": (level, args.simulations),
    }[args.study]
    sys.exit(0 if study(size) else "The target was missed.")


if __name__ == "__main__":
    main()
