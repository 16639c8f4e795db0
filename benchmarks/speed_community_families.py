"""Time the family `Community`, beside unmarked's occuComm and spOccupancy's samplers.

Each time is the whole call on one thread, warm-up included. A sampler is judged by its smallest
bulk effective sample size among the community's means and sds, every species' coefficients and,
with factors, the residual correlations. The published surveys need the reference data.
"""

import resource
from functools import partial

import numpy as np
import pandas as pd
from harness import REFERENCE_DIR, has_peer, largest_gap, run_parts, run_r, show, timed
from scipy.stats import invgamma

from occusk import BayesianOccupancy, OccupancyMLE
from occusk._numerics.mcmc.diagnostics import diagnose
from occusk.datasets import fetch_survey, make_community
from occusk.families import Community, MultiSeason
from occusk.inference import residual_correlation

N_CHAINS = 2
PRIOR = {"species": {"variance": invgamma(0.1, scale=0.1)}}
SPECIES = """
species <- unique(sub("_y[0-9_]+$", "", grep("_y[0-9_]+$", names(d), value = TRUE)))
normal <- list(mean = 0, var = 2.72)
gamma <- list(a = 0.1, b = 0.1)
priors <- list(beta.comm.normal = normal, alpha.comm.normal = normal,
  tau.sq.beta.ig = gamma, tau.sq.alpha.ig = gamma)
parts <- c("beta.comm", "alpha.comm", "tau.sq.beta", "tau.sq.alpha", "beta", "alpha")
draws <- function(fit) unname(do.call(cbind, lapply(fit[paste0(parts, ".samples")], as.matrix)))
set.seed(1)
"""
OCCU_COMM = """
y <- setNames(lapply(paste0(species, "_y"), columns), species)
data <- unmarked::unmarkedFrameOccuComm(y, d["elev"], list(day = columns("day")))
run <- timed(function() unmarked::occuComm(~ day ~ elev, data), 3)
result <- list(seconds = run$seconds, log_likelihood = -run$value@negLogLike)
"""
T_MS_PG_OCC = """
cube <- function(stem)
  aperm(array(as.matrix(d[grep(stem, names(d))]), c(nrow(d), 3, 9)), c(1, 3, 2))
y <- aperm(simplify2array(lapply(paste0("^", species, "_y"), cube)), c(4, 1, 2, 3))
dimnames(y) <- list(species, NULL, NULL, NULL)
data <- list(y = y, det.covs = list(day = cube("^day"), tod = cube("^tod")),
  occ.covs = list(elev = d$elev, time = matrix(0:8, nrow(d), 9, TRUE)))
run <- timed(function() spOccupancy::tMsPGOcc(
  ~ time + elev, ~ day + tod, data, priors = priors, n.chains = N_CHAINS, verbose = FALSE,
  n.batch = LENGTH / 25, batch.length = 25, n.burn = LENGTH / 5, n.thin = 10))
result <- list(seconds = run$seconds, draws = draws(run$value))
"""
LF_MS_PG_OCC = """
y <- aperm(simplify2array(lapply(paste0(species, "_y"), columns)), c(3, 1, 2))
dimnames(y) <- list(species, NULL, NULL)
data <- list(y = y, occ.covs = d["elev"], det.covs = list(wind = columns("wind")),
  coords = cbind(seq_len(nrow(d)), 0))
run <- timed(function() spOccupancy::lfMsPGOcc(
  ~ elev, ~ wind, data, priors = priors, n.factors = 2, n.chains = N_CHAINS, verbose = FALSE,
  n.samples = LENGTH, n.burn = LENGTH / 5, n.thin = 10))
correlations <- t(apply(run$value$lambda.samples, 1, function(loadings) {
  loadings <- matrix(loadings, length(species))
  product <- cov2cor(tcrossprod(loadings) + diag(pi^2 / 3, length(species)))
  product[lower.tri(product)]
}))
result <- list(seconds = run$seconds, draws = cbind(draws(run$value), correlations))
"""


def published(name):
    table = pd.read_csv(REFERENCE_DIR / "data" / "published" / name)
    names = dict.fromkeys(column[:4] for column in table if column[4:6] == "_y")
    return table, {each: table.filter(regex=f"^{each}_y") for each in names}


def likelihood(share):
    """Hubbard Brook: 12 species × 373 sites × 3 visits."""
    X, y = published("hubbard_brook_z.csv")
    model, seconds = timed(partial(OccupancyMLE("elev", "day", family=Community()).fit, X, y), 3)
    rows = [{"program": "occusk", "seconds": seconds, "log_likelihood": model.log_likelihood_}]
    if has_peer("unmarked"):
        rows.append({"program": "occuComm"} | run_r(SPECIES + OCCU_COMM, X))
    show(
        "Maximum likelihood",
        [row | {"ratio": rows[-1]["seconds"] / row["seconds"]} for row in rows],
    )


def compare(title, model, X, y, table, code, length):
    seconds = timed(partial(model.set_params(n_chains=N_CHAINS, random_state=0).fit, X, y))[1]
    tables = [model.summary(), model.species_summary()]
    tables += [residual_correlation(model)] if model.family.n_factors else []
    rows = [
        {"program": "occusk", "seconds": seconds, "least ESS": pd.concat(tables).ess_bulk.min()}
    ]
    if has_peer("spOccupancy"):
        code = code.replace("N_CHAINS", str(N_CHAINS)).replace("LENGTH", str(int(length)))
        peer = run_r(SPECIES + code, table)
        theirs = np.reshape(peer["draws"], (N_CHAINS, -1, len(peer["draws"][0])))
        ours = model.draws_[model.params_.index].to_numpy().reshape(N_CHAINS, model.n_draws, -1)
        rows[0]["gap of the means"] = largest_gap(ours, theirs[..., : ours.shape[2]])
        effective = diagnose(theirs).ess_bulk.min()
        rows.append({"program": "spOccupancy", "seconds": peer["seconds"], "least ESS": effective})
    rates = [row["least ESS"] / row["seconds"] for row in rows]
    show(title, [row | {"ratio": rate / rates[-1]} for row, rate in zip(rows, rates, strict=True)])


def years(share):
    """Hubbard Brook: 12 species × 373 sites × 9 years × 3 visits."""
    X, y = published("hubbard_brook_years.csv")
    family = Community(MultiSeason())
    model = BayesianOccupancy("time + elev", "day + tod", family=family, sd_prior=PRIOR)
    compare("Nine years, beside tMsPGOcc", model, X, y, X, T_MS_PG_OCC, 5000 * share)


def factors(share):
    """Simulated: 20 species × 500 sites × 4 visits, with two factors."""
    X, y = make_community(20, 500, 4, n_factors=2, random_state=0)
    model = BayesianOccupancy("elev", "wind", family=Community(n_factors=2), sd_prior=PRIOR)
    table = X.join(y.set_axis([f"s{name[8:]}_y{visit}" for name, visit in y], axis=1))
    compare("Two factors, beside lfMsPGOcc", model, X, y, table, LF_MS_PG_OCC, 10_000 * share)


def atlas(share):
    """The Swiss atlas, 2,318 sites, with every fourth, every second and every species."""
    survey, rows = fetch_survey("swiss_atlas"), []
    model = OccupancyMLE(survey.occupancy, survey.detection, family=Community())
    for step in 4, 2, 1:
        names = survey.y.columns.unique(0)[::step]
        seconds = timed(partial(model.fit, survey.X, survey.y[names]))[1]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        rows.append({"species": len(names), "seconds": seconds, "each": seconds / len(names)})
        rows[-1] |= {"peak GB": peak, "converged": model.converged_}
    show(f"{survey.occupancy}; {survey.detection}", rows)


if __name__ == "__main__":
    run_parts(__doc__, likelihood, years, factors, atlas)
