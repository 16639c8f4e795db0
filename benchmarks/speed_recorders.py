"""Time `TimeToDetection`, `Sources` and `Scores` beside their peers, and `io.from_classifier`.

Each time is the whole call on one thread. A sampler is judged by its smallest bulk effective sample
size among the coefficients.
"""

import resource
import tempfile
from functools import partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from harness import has_peer, largest_gap, run_parts, run_r, show, timed

from occusk import BayesianOccupancy, OccupancyMLE
from occusk._numerics.mcmc.diagnostics import diagnose
from occusk.datasets import make_score_survey, make_source_survey, make_time_survey
from occusk.io import from_classifier
from occusk.observations import Detections

OCCU_TTD = """
data <- unmarked::unmarkedFrameOccuTTD(columns("y"), d$minutes %o% c(1, 1), d["elev"],
  list(wind = columns("wind")))
run <- timed(function() unmarked::occuTTD(~ elev, detformula = ~ wind, data = data,
  ttdDist = "KIND"), 3)
result <- list(seconds = run$seconds, log_likelihood = -run$value@negLogLike)
"""
INT_PG_OCC = """
sites <- lapply(c("point", "camera"), function(s) which(!is.na(d[[paste0(s, "_y1")]])))
part <- function(stem) Map(function(s, own) columns(paste0(s, stem))[own, ],
  c("point", "camera"), sites)
data <- list(y = unname(part("_y")), occ.covs = d["elev"], sites = sites,
  det.covs = unname(lapply(part("_wind"), function(wind) list(wind = wind))))
set.seed(1)
run <- timed(function() spOccupancy::intPGOcc(~ elev, list(~ wind, ~ wind), data,
  n.samples = 5000, n.burn = 500, n.chains = 4, verbose = FALSE))
result <- list(seconds = run$seconds,
  draws = unname(cbind(as.matrix(run$value$beta.samples), as.matrix(run$value$alpha.samples))))
"""


def times(share):
    """5,000 sites × 2 visits: of ten minutes each, as in the reference data, or of 5 to 15."""
    for (kind, shape), fixed in product([("exp", None), ("weibull", 1.5)], [True, False]):
        X, y, truth = make_time_survey(5000, shape=shape, return_truth=True, random_state=0)
        if fixed:
            X["minutes"], rng = 10.0, np.random.default_rng(1)
            rate = np.exp(-1.8 - 0.5 * X[["wind1", "wind2"]].to_numpy())
            observation = truth.family.observation.set_params(duration=10)
            y = observation.sample(truth.occupied[:, None], rng, rate, shape or 1.0)
        model, seconds = timed(
            partial(OccupancyMLE("elev", "wind", family=truth.family).fit, X, y), 5
        )
        rows = [{"program": "occusk", "seconds": seconds, "log_likelihood": model.log_likelihood_}]
        if has_peer("unmarked"):
            table = X.assign(y1=y[:, 0], y2=y[:, 1])
            rows.append({"program": "occuTTD"} | run_r(OCCU_TTD.replace("KIND", kind), table))
        title = f"{kind}, " + ("one duration" if fixed else "durations by site")
        show(title, [row | {"ratio": rows[-1]["seconds"] / row["seconds"]} for row in rows])


def sampled(family, X, y):
    model = BayesianOccupancy("elev", "wind", family=family, random_state=0)
    seconds = timed(partial(model.fit, X, y))[1]
    row = {"program": "occusk", "seconds": seconds, "least ESS": model.summary().ess_bulk.min()}
    return model.draws_.to_numpy().reshape(4, model.n_draws, -1), [row]


def show_rates(title, rows):
    rates = [row["least ESS"] / row["seconds"] for row in rows]
    show(title, [row | {"ratio": rate / rates[-1]} for row, rate in zip(rows, rates, strict=True)])


def sources(share):
    """5,000 sites, with two sources of three visits that record detections."""
    X, y, truth = make_source_survey(5000, return_truth=True, random_state=0)
    y = y.clip(upper=1)
    ours, rows = sampled(truth.family.set_params(observation__camera=Detections()), X, y)
    if has_peer("spOccupancy"):
        peer = run_r(INT_PG_OCC, X.join(y.set_axis([f"{s}_y{k}" for s, k in y], axis=1)))
        theirs = np.reshape(peer["draws"], (4, -1, ours.shape[2]))
        rows[0]["gap of the means"] = largest_gap(ours, theirs)
        least = diagnose(theirs).ess_bulk.min()
        rows.append({"program": "intPGOcc", "seconds": peer["seconds"], "least ESS": least})
    show_rates("Two sources", rows)


def scores(share):
    """5,000 sites × 5 clips."""
    X, y, truth = make_score_survey(5000, 5, verified=0, return_truth=True, random_state=0)
    rows = sampled(truth.family, X, y)[1]
    if find_spec("biolith"):
        from biolith.models import occu_cs
        from biolith.utils import fit

        data = {"site_covs": X[["elev"]].to_numpy(), "obs": y[None, :, None]}
        data["obs_covs"] = X.filter(like="wind").to_numpy()[:, None, :, None]
        length = {"num_chains": 1, "num_warmup": int(300 * share), "num_samples": int(500 * share)}
        peer, seconds = timed(partial(fit, occu_cs, **data, **length))
        small = [np.reshape(v, (1, len(v), -1)) for v in peer.samples.values() if np.size(v[0]) < 5]
        least = diagnose(np.concatenate(small, axis=2).astype(float)).ess_bulk.min()
        rows.append({"program": "biolith", "seconds": seconds, "least ESS": least})
    show_rates("Scores", rows)


def reading(share):
    """Five million rows of a combined table: 200 sites × 100 recordings, and 100 species."""
    rng, days = np.random.default_rng(0), pd.date_range("2024-04-01", periods=100)
    files = np.array(
        [f"audio/site{k}/{day:%Y%m%d}_050000.WAV" for k in range(200) for day in days], object
    )
    names = np.array([f"Genus species{k}" for k in range(100)], object)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "BirdNET_CombinedTable.csv"
        for k, own in enumerate(files.reshape(50, -1)):
            start, species = 3.0 * rng.integers(0, 1200, 100_000), rng.choice(names, 100_000)
            part = {"Start (s)": start, "End (s)": start + 3, "Scientific name": species}
            part |= {"Common name": species, "Confidence": rng.uniform(0.1, 1, 100_000).round(4)}
            pd.DataFrame(part | {"File": own.repeat(250)}).to_csv(
                path, mode="a", header=not k, index=False
            )
        for species in names[0], "all":
            seconds = timed(partial(from_classifier, path, list(files), species=species))[1]
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
            show(f"species={species!r}", [{"seconds": seconds, "peak GB": peak}])


if __name__ == "__main__":
    run_parts(__doc__, times, sources, scores, reading)
