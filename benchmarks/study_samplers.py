"""Compare every logit sampler with spOccupancy's PGOcc, and check the default's calibration.

    python benchmarks/study_samplers.py [--scale 1] [--replicates 500]

The comparison needs the reference data, which hold spOccupancy's results. The Gibbs samplers mix
so slowly on the skewed crossbill posterior that they take a few minutes.
"""

import argparse
import json
import warnings

import numpy as np
import pandas as pd
from harness import REFERENCE_DIR, show
from scipy import stats

from occusk import BayesianOccupancy
from occusk.datasets import make_survey

#: Draws in each of four chains, for about a thousand or more effective draws.
DRAWS = {
    "ovenbird": {"auto": 2000, "nuts": 1000, "polya-gamma": 4000, "drum": 10_000},
    "crossbill_skewed": {"auto": 2000, "nuts": 2000, "polya-gamma": 40_000, "drum": 100_000},
}


def compare(case, sampler, n_draws):
    table = pd.read_csv(REFERENCE_DIR / "data" / case["data"])
    y = table.filter(regex=rf"^{case.get('detections', 'y')}\d+$")
    model = BayesianOccupancy(case["occupancy"], case["detection"], sampler=sampler, random_state=0)
    ours = model.set_params(n_draws=n_draws).fit(table, y).summary()
    theirs = {key: np.concatenate(list(case[key].values())) for key in ("mean", "sd", "mcse")}
    errors = (ours["estimate"] - theirs["mean"]) / np.hypot(ours["mcse"], theirs["mcse"])
    return {
        "sampler": sampler,
        "draws": len(model.draws_),
        "effective": ours["ess_bulk"].min(),
        "mean, in errors": errors.abs().max(),
        "sd, in %": 100 * (ours["se"] / theirs["sd"] - 1).abs().max(),
        "WAIC difference": model.waic().waic - case["waic"],
    }


def calibration(replicates):
    """Draw coefficients from the prior, simulate and fit: the truth's rank should be uniform."""
    rng, ranks, fits = np.random.default_rng(0), [], []
    for _ in range(replicates):
        truth = rng.normal(0, np.sqrt(2.72), 4)
        occupancy = {"Intercept": truth[0], "elev": truth[1]}
        detection = {"Intercept": truth[2], "wind": truth[3]}
        X, y = make_survey(40, 3, occupancy=occupancy, detection=detection, random_state=rng)
        model = BayesianOccupancy("elev", "wind", random_state=rng, verbose=False).fit(X, y)
        ranks.append((model.draws_ < truth).mean())
        fits.append((model.sampler_, model.converged_))
    print(pd.DataFrame(fits, columns=["sampler", "converged"]).value_counts().to_string())
    return [
        {
            "coefficient": " ".join(name),
            "50% covers": rank.between(0.25, 0.75).mean(),
            "95% covers": rank.between(0.025, 0.975).mean(),
            "uniformity p": stats.kstest(rank, "uniform").pvalue,
        }
        for name, rank in pd.DataFrame(ranks).items()
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1, help="multiplies the number of draws")
    parser.add_argument("--replicates", type=int, default=500, help="surveys in the calibration")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    path = REFERENCE_DIR / "reference.json"
    if arguments.scale and path.exists():
        cases = json.loads(path.read_text(encoding="utf-8"))["bayesian"]
        for name, lengths in DRAWS.items():
            runs = [(sampler, int(n * arguments.scale)) for sampler, n in lengths.items()]
            show(name, [compare(cases[name], *run) for run in runs])
    if arguments.replicates:
        show("Calibration of the default sampler", calibration(arguments.replicates))
