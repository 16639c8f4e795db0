"""Compare every logit sampler with long runs of spOccupancy's PGOcc on two published surveys.

    python benchmarks/study_samplers.py [--scale 1]

It needs the reference data, which hold spOccupancy's results. The Gibbs samplers mix so slowly on
the skewed crossbill posterior that they take a few minutes.
"""

import argparse
import json
import warnings

import numpy as np
import pandas as pd
from harness import REFERENCE_DIR, show

from occusk import BayesianOccupancy

#: Draws in each of four chains, for at least a thousand effective draws.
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1, help="multiplies the number of draws")
    scale = parser.parse_args().scale
    cases = json.loads((REFERENCE_DIR / "reference.json").read_text(encoding="utf-8"))["bayesian"]
    warnings.filterwarnings("ignore", "WAIC is unreliable")
    for name, lengths in DRAWS.items():
        show(name, [compare(cases[name], each, int(n * scale)) for each, n in lengths.items()])
