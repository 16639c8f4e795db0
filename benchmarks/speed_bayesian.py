"""Smallest effective draws per second of BayesianOccupancy and of spOccupancy's PGOcc.

    python benchmarks/speed_bayesian.py [--quick]

The time is the whole call, warm-up included, on one thread. Every sampler runs four chains with
500 warm-up steps, under the same prior, and all draws are judged by the same bulk effective
sample size. The ovenbird survey needs the reference data.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from harness import REFERENCE_DIR, has_peer, largest_gap, run_r, show, timed, wide

from occusk import BayesianOccupancy, VariationalOccupancy
from occusk._numerics.mcmc.diagnostics import diagnose
from occusk.datasets import make_survey

N_CHAINS = 4
PGOCC = """
data <- list(y = columns("y"), occ.covs = d[{site}],
  det.covs = sapply({visit}, columns, simplify = FALSE))
prior <- list(mean = 0, var = 2.72)
loadNamespace("spOccupancy")
set.seed(1)
run <- timed(function() spOccupancy::PGOcc(
  ~ {occupancy}, ~ {detection}, data, priors = list(beta.normal = prior, alpha.normal = prior),
  n.samples = {n_warmup} + {n_draws}, n.burn = {n_warmup}, n.chains = {n_chains}, verbose = FALSE))
result <- list(seconds = run$seconds,
  draws = unname(cbind(as.matrix(run$value$beta.samples), as.matrix(run$value$alpha.samples))))
"""


def surveys(quick):
    """Yield a name, X, y, the two formulas, and the site and visit covariates in them."""
    path = REFERENCE_DIR / "data" / "published" / "hubbard_brook_z.csv"
    if path.exists():
        table = pd.read_csv(path)
        X, y = table.filter(regex=r"^(elev|day\d|tod\d)$"), table.filter(regex=r"^OVEN_y\d$")
        formulas = "elev + I(elev^2)", "day + I(day^2) + tod"
        yield "Ovenbird, 373 × 3", X, y.to_numpy(float), formulas, ["elev"], ["day", "tod"]
    n_sites = 500 if quick else 10_000
    X, y = make_survey(n_sites, 5, random_state=0)
    yield (
        f"Simulated, {n_sites:,} × 5",
        X,
        y,
        ("elev + forest", "wind"),
        ["elev", "forest"],
        ["wind"],
    )


def r_vector(names):
    return f"c({', '.join(map(repr, names))})"


def row(name, seconds, effective):
    return {
        "sampler": name,
        "seconds": seconds,
        "effective": effective,
        "per second": effective / seconds,
    }


def main(quick=False):
    lengths = {"n_draws": 200, "n_warmup": 100} if quick else {"n_draws": 1000, "n_warmup": 500}
    for name, X, y, formulas, site, visit in surveys(quick):
        rows, chains = [], []
        for sampler in "auto", "polya-gamma":
            model = BayesianOccupancy(*formulas, sampler=sampler, n_chains=N_CHAINS, verbose=False)
            # A first, tiny fit pays for the imports, as loading its package does for R.
            timed(partial(model.set_params(n_draws=4, n_warmup=0).fit, X[:50], y[:50]))
            runs = []
            for seed in range(3 if sampler == "auto" else 1):
                _, seconds = timed(
                    partial(model.set_params(random_state=seed, **lengths).fit, X, y)
                )
                runs.append(row(sampler, seconds, model.summary()["ess_bulk"].min()))
            rows.append(sorted(runs, key=lambda run: run["per second"])[len(runs) // 2])
            chains.append(model.draws_.to_numpy().reshape(N_CHAINS, lengths["n_draws"], -1))
        if has_peer("spOccupancy"):
            code = PGOCC.format(
                site=r_vector(site),
                visit=r_vector(visit),
                occupancy=formulas[0],
                detection=formulas[1],
                n_chains=N_CHAINS,
                **lengths,
            )
            peer = run_r(code, wide(X, y))
            draws = np.reshape(peer["draws"], (N_CHAINS, lengths["n_draws"], -1))
            rows.append(row("spOccupancy PGOcc", peer["seconds"], diagnose(draws).ess_bulk.min()))
            for each, own in zip(rows, chains, strict=False):
                each["gap"] = largest_gap(own, draws)
                each["same answer"] = each["gap"] < 4
                each["× PGOcc"] = each["per second"] / rows[-1]["per second"]
        seconds = timed(partial(VariationalOccupancy(*formulas).fit, X, y), 3)[1]
        show(name, [*rows, {"sampler": "variational (Laplace)", "seconds": seconds}])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    main(parser.parse_args().quick)
