"""The frogs' bootstrap intervals, and the coverage of each kind (Karavarsamis 2014)."""

import argparse
import warnings

import numpy as np
from harness import markdown

from occusk import OccupancyMLE
from occusk.datasets import load_frogs
from occusk.inference import bootstrap

PRINTED = {
    "normal": "0.368 to 0.744",
    "basic": "0.371 to 0.777",
    "studentised": "0.347 to 0.787",
    "percentile": "0.337 to 0.742",
    "bca": "",
}
# Sites, visits, ψ and p.
SETTINGS = [(10, 5, 0.6, 0.6), (30, 5, 0.4, 0.4), (30, 5, 0.8, 0.6), (50, 10, 0.6, 0.4)]


def psi_intervals(y, n_resamples, seed):
    options = {"n_resamples": n_resamples, "random_state": seed}
    result = bootstrap(OccupancyMLE(), None, y, statistic=lambda m: m.predict(None)[0], **options)
    return {kind: result.interval(kind).loc[0, ["lower", "upper"]].to_numpy() for kind in PRINTED}


def main(n):
    frogs = psi_intervals(load_frogs()[1], 1999, 0)
    rows = [
        {"interval": kind, "occusk": f"{low:.3f} to {high:.3f}", "printed": PRINTED[kind]}
        for kind, (low, high) in frogs.items()
    ]
    markdown("The frogs' occupancy, beside table 3.2", rows)

    rng, rows = np.random.default_rng(0), []
    for n_sites, n_visits, psi, p in SETTINGS:
        covered = dict.fromkeys(PRINTED, 0)
        for seed in range(n):
            y = (rng.random((n_sites, 1)) < psi) & (rng.random((n_sites, n_visits)) < p)
            for kind, (low, high) in psi_intervals(y, 199, seed).items():
                covered[kind] += low <= psi <= high
        shares = {kind: f"{100 * count / n:.1f}" for kind, count in covered.items()}
        rows.append({"survey": f"{n_sites} × {n_visits}, ψ {psi}, p {p}", **shares})
    markdown(f"Coverage of 95% intervals for ψ in {n} surveys, %", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=200)
    main(parser.parse_args().surveys)
