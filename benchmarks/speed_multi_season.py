"""Time `MultiSeason`: its sampler beside spOccupancy's tPGOcc, and a large, sparse survey."""

import resource

import numpy as np
import pandas as pd
from harness import REFERENCE_DIR, has_peer, largest_gap, run_parts, run_r, show, timed
from scipy.stats import invgamma

from occusk import BayesianOccupancy, OccupancyMLE
from occusk._numerics.mcmc.diagnostics import diagnose
from occusk.datasets import make_dynamic_survey, make_multi_season_survey
from occusk.families import Dynamic, MultiSeason

T_PG_OCC = """
cube <- function(stem)
  aperm(array(as.matrix(d[grep(stem, names(d))]), c(nrow(d), 3, 9)), c(1, 3, 2))
data <- list(
  y = cube("^BLPW_y"), det.covs = list(day = cube("^day"), tod = cube("^tod")),
  occ.covs = list(elev = d$elev, site = seq_len(nrow(d)), time = matrix(0:8, nrow(d), 9, TRUE)))
priors <- list(
  beta.normal = list(mean = 0, var = 2.72), alpha.normal = list(mean = 0, var = 2.72),
  sigma.sq.psi.ig = list(a = 2, b = 1), sigma.sq.t.ig = c(2, 0.5), rho.unif = c(-1, 1))
set.seed(0)
run <- timed(function() spOccupancy::tPGOcc(
  ~ time + elev + (1 | site), ~ day + tod, data, priors = priors, ar1 = TRUE, n.chains = 4,
  n.batch = N_BATCHES, batch.length = 25, n.burn = 1000, verbose = FALSE))
fit <- run$value
draws <- cbind(fit$beta.samples, fit$alpha.samples, fit$sigma.sq.psi.samples, fit$theta.samples)
result <- list(seconds = run$seconds, draws = unclass(draws))
"""


def sampler(share):
    """Blackpoll warblers at Hubbard Brook: 373 sites × 9 years × 3 visits, with four chains."""
    table = pd.read_csv(REFERENCE_DIR / "data" / "published" / "hubbard_brook_years.csv")
    X, y = table.filter(regex="^(elev|day|tod)"), table.filter(regex="^BLPW_y")
    priors = {"site": invgamma(2, scale=1), "ar1(season)": invgamma(2, scale=0.5)}
    model = BayesianOccupancy(
        "time + elev + (1 | site) + ar1(season)",
        "day + tod",
        family=MultiSeason(),
        prior_variance=2.72,
        sd_prior={name: {"variance": prior} for name, prior in priors.items()},
        random_state=0,
    )
    runs = {}
    # With 3,500 draws an eighth of each chain is warm-up, as it is for tPGOcc.
    for n_draws in 1000, 3500:
        seconds = timed(lambda n=n_draws: model.set_params(n_draws=n).fit(X, y))[1]
        ours = model.draws_.to_numpy(copy=True).reshape(4, -1, 9)
        ours[..., 6:8] **= 2
        runs[f"occusk, {n_draws} draws"] = ours, seconds
    if has_peer("spOccupancy"):
        found = run_r(T_PG_OCC.replace("N_BATCHES", str(40 + int(280 * share))), X.join(y))
        runs["tPGOcc"] = np.reshape(found["draws"], (4, -1, 9)), found["seconds"]
    rows = [
        {"program": name, "seconds": s, "least effective draws": diagnose(draws).ess_bulk.min()}
        for name, (draws, s) in runs.items()
    ]
    rates = [row["least effective draws"] / row["seconds"] for row in rows]
    show("Samplers", [row | {"a second": rate} for row, rate in zip(rows, rates, strict=True)])
    if "tPGOcc" in runs:
        gap = largest_gap(ours, runs["tPGOcc"][0])
        print("Ratios", np.round(np.divide(rates[:2], rates[2]), 1))
        print(f"The means differ by at most {gap:.1f} Monte Carlo errors.")


def large(share):
    """40 years with half a visit to a site in each, under rw(season) + (1 | site)."""
    rows = []
    for n_sites in round(1000 * share), round(10_000 * share):
        X, y = make_multi_season_survey(
            n_sites,
            40,
            2,
            occupancy={"time": -0.02},
            site_sd=1,
            season_sd=0.3,
            autocorrelation=0.7,
            skipped=2 / 3,
            missed=0.25,
            random_state=0,
        )
        model = OccupancyMLE("rw(season) + (1 | site)", "wind", family=MultiSeason(40))
        seconds = timed(lambda model=model, X=X, y=y: model.fit(X, y))[1]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        rows.append({"sites": n_sites, "visits": model.n_visits_, "seconds": seconds, "GB": peak})
    show("Maximum likelihood, with the peak memory of the process", rows)


def seasons(_):
    """`Dynamic` at 200 sites, with a coefficient for each season in three processes."""
    rows = []
    for n_seasons in 10, 20, 30, 40:
        X, y = make_dynamic_survey(200, n_seasons, 3, random_state=0)
        model = OccupancyMLE("elev", "season", family=Dynamic(n_seasons, "season", "season"))
        seconds = timed(lambda model=model, X=X, y=y: model.fit(X, y))[1]
        rows.append({"seasons": n_seasons, "seconds": seconds})
    show("A factor of seasons", rows)


if __name__ == "__main__":
    run_parts(__doc__, large, sampler, seasons)
