"""Speed and memory of CommunityOccupancy, beside spOccupancy's msPGOcc.

    python benchmarks/speed_community.py [--quick]

The time is the whole call, warm-up included, on one thread. All samplers share one prior, and are
judged by the smallest bulk effective sample size among the community's means and spreads and every
species' coefficients. The Hubbard Brook survey needs the reference data.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from harness import REFERENCE_DIR, has_peer, largest_gap, peak_megabytes, run_r, show, timed

from occusk import CommunityOccupancy
from occusk._numerics.mcmc.diagnostics import diagnose
from occusk.datasets import make_community

N_CHAINS = 3
MSPGOCC = """
species <- sub("_y1$", "", grep("_y1$", names(d), value = TRUE))
y <- aperm(simplify2array(lapply(paste0(species, "_y"), columns)), c(3, 1, 2))
dimnames(y) <- list(species, NULL, NULL)
data <- list(y = y, occ.covs = d["elev"],
  det.covs = list(day = columns("day"), tod = columns("tod")))
normal <- list(mean = 0, var = 2.72)
gamma <- list(a = 0.1, b = 0.1)
priors <- list(beta.comm.normal = normal, alpha.comm.normal = normal,
  tau.sq.beta.ig = gamma, tau.sq.alpha.ig = gamma)
loadNamespace("spOccupancy")
set.seed(1)
run <- timed(function() spOccupancy::msPGOcc(
  ~ elev + I(elev^2), ~ day + I(day^2) + tod, data, priors = priors, verbose = FALSE,
  n.samples = {n_warmup} + {n_draws}, n.burn = {n_warmup}, n.thin = 10, n.chains = {n_chains}))
parts <- c("beta.comm", "alpha.comm", "tau.sq.beta", "tau.sq.alpha", "beta", "alpha")
result <- list(seconds = run$seconds,
  draws = unname(do.call(cbind, lapply(run$value[paste0(parts, ".samples")], as.matrix))))
"""


def row(name, seconds, effective):
    return {
        "sampler": name,
        "seconds": seconds,
        "least ESS": effective,
        "per second": effective / seconds,
    }


def hubbard_brook(quick):
    path = REFERENCE_DIR / "data" / "published" / "hubbard_brook_z.csv"
    if not path.exists():
        print("Skipping Hubbard Brook: set OCCUSK_REFERENCE_DIR to the reference data.")
        return
    X = pd.read_csv(path)
    y = {name[:-3]: X.filter(like=name[:-1]) for name in X if name.endswith("_y1")}
    # A Gibbs chain must be long before its effective size can be measured at all.
    short, long = ((30, 40), (50, 200)) if quick else ((300, 1000), (2000, 15_000))
    rows, chains = [], []
    for sampler, (n_warmup, n_draws) in [("auto", short)]:
        model = CommunityOccupancy(
            "elev + I(elev^2)",
            "day + I(day^2) + tod",
            spread_prior="inverse-gamma",
            sampler=sampler,
            n_draws=n_draws,
            n_warmup=n_warmup,
            n_chains=N_CHAINS,
            random_state=0,
        )
        seconds = timed(partial(model.fit, X, y))[1]
        effective = min(model.summary().ess_bulk.min(), model.species_summary().ess_bulk.min())
        rows.append(row(f"occusk, {sampler}", seconds, effective))
        chains.append(model.draws_[model.params_.index].to_numpy().reshape(N_CHAINS, n_draws, -1))
    if has_peer("spOccupancy"):
        peer = run_r(MSPGOCC.format(n_warmup=long[0], n_draws=long[1], n_chains=N_CHAINS), X)
        draws = np.reshape(peer["draws"], (N_CHAINS, -1, len(peer["draws"][0])))
        for each, own in zip(rows, chains, strict=True):  # The community's means come first.
            each["gap"] = largest_gap(own, draws[..., : own.shape[2]])
            each["same answer"] = each["gap"] < 4
        effective = diagnose(draws).ess_bulk.min()
        rows.append(row("msPGOcc", peer["seconds"], effective))
        rows = [each | {"ratio": each["per second"] / rows[-1]["per second"]} for each in rows]
    show("Hubbard Brook, 12 species × 373 sites × 3 visits", rows)


def scaling(quick):
    """Time a draw as the difference between two chains that share their warm-up."""
    rows, n_draws = [], 10 if quick else 100
    sizes = [(25, 1000), (50, 1000), (100, 1000), (100, 500), (100, 250)]
    for n_species, n_sites in [(10, 100), (20, 100)] if quick else sizes:
        X, y = make_community(n_species, n_sites, 4, random_state=0)
        model = CommunityOccupancy("elev", "wind", n_warmup=n_draws, n_chains=1, random_state=0)
        first, second = (
            timed(partial(model.set_params(n_draws=n).fit, X, y))[1] for n in (4, 4 + 2 * n_draws)
        )
        each = (second - first) / (2 * n_draws)
        per_cell = 1e6 * each / (n_species * n_sites)
        rows.append(
            {
                "species": n_species,
                "sites": n_sites,
                "ms a draw": 1e3 * each,
                "µs a species and site": per_cell,
            }
        )
    show("The cost of a draw, 4 visits", rows)


def memory(quick):
    n_species, n_sites, n_draws = (10, 100, 20) if quick else (100, 1000, 1000)
    X, y = make_community(n_species, n_sites, 4, random_state=0)
    model = CommunityOccupancy(
        "elev", "wind", n_draws=n_draws, n_warmup=n_draws // 5, n_chains=1, random_state=0
    )
    calls = {
        "fit": partial(model.fit, X, y),
        "waic": model.waic,
        "predict_richness": partial(model.predict_richness, X, y),
    }
    peaks = {name: peak_megabytes(call) for name, call in calls.items()}
    show(f"Peak megabytes, {n_species} species × {n_sites} sites × 4, {n_draws} draws", [peaks])


def main(quick=False):
    for part in hubbard_brook, scaling, memory:
        part(quick)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check the script")
    main(parser.parse_args().quick)
