"""Fields: fits and predictions, 100,000 points, a large raster, and beside spOccupancy's spPGOcc.

python benchmarks/speed_fields.py [fits large raster beside_spoccupancy]

A peak of memory is that of the whole process, so run `large` or `raster` alone to measure it.
"""

import resource
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import REFERENCE_DIR, has_peer, run_parts, run_r, show, timed
from scipy import stats

from occusk import BayesianOccupancy, OccupancyGAM, OccupancyMLE
from occusk._numerics.mcmc.diagnostics import diagnose
from occusk.datasets import make_point_survey

FORMULAS = "elev + gp(east, north, covariance='matern32')", "wind"
SPPGOCC = """
library(spOccupancy)
set.seed(%d)
data <- list(y = columns("y"), occ.covs = d["elev"], det.covs = list(wind = columns("wind")),
             coords = as.matrix(d[c("east", "north")]))
run <- timed(function() spPGOcc(~ elev, ~ wind, data, n.batch = 2400, batch.length = 25,
  priors = list(sigma.sq.ig = c(2, 1), phi.unif = c(0.03, 1)), cov.model = "exponential",
  NNGP = TRUE, n.neighbors = 15, n.burn = 5000, n.thin = 10, verbose = FALSE))
draws <- with(run$value, cbind(beta.samples, alpha.samples, theta.samples))
result <- list(seconds = run$seconds, draws = unname(as.matrix(draws)))
"""


def beside_spoccupancy(share=1):
    X = pd.read_csv(REFERENCE_DIR / "data" / "simulated" / "points.csv").dropna(subset="y1")
    y, formulas = (
        X.filter(regex=r"^y\d"),
        ("elev + gp(east, north, covariance='exponential')", "wind"),
    )
    prior = {"variance": stats.invgamma(2), "decay": stats.uniform(0.03, 0.97)}
    rows, chains = [], []
    for seed in range(3):
        model = BayesianOccupancy(*formulas, field_prior=prior, random_state=seed)
        row = {"sampled s": timed(partial(model.fit, X, y))[1]}
        row["least ESS"] = model.summary()["ess_bulk"].min()
        for kind in OccupancyGAM, OccupancyMLE:
            row[f"{kind.__name__} s"] = timed(partial(kind(*formulas).fit, X, y))[1]
        if has_peer("spOccupancy"):
            peer = run_r(SPPGOCC % seed, X)
            chains.append(peer["draws"])
            row["spPGOcc s"] = peer["seconds"]
        rows.append(row)
        show(f"600 points, seed {seed}", [row])
    if chains:  # One of its chains has too few effective draws to measure.
        least = diagnose(np.array(chains)).ess_bulk.min()
        for row in rows:
            rate = least / len(chains) / row["spPGOcc s"]
            row["ratio"] = row["least ESS"] / row["sampled s"] / rate
            row["MLE, % of its time to 400"] = 100 * row["OccupancyMLE s"] * rate / 400
        show(f"spPGOcc's three chains hold {least:.0f} effective draws", rows)


def _peak():
    """Return the most memory that this process has ever held, in MB on Linux."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def fits(share=1):
    axis, rng, rows = np.linspace(0, 10_000, 1000), np.random.default_rng(0), []
    grid = pd.DataFrame({"east": np.tile(axis, 1000), "north": axis.repeat(1000), "elev": 0.0})
    scattered = pd.DataFrame(rng.uniform(0, 10_000, (200_000, 2)), columns=["east", "north"])
    cases = [(OccupancyGAM, 2000, 1000), (OccupancyGAM, 2000, 3000), (OccupancyMLE, 2000, 3000)]
    for kind, n_sites, field_range in [*cases, (OccupancyGAM, 10_000, 1000)]:
        X, y = make_point_survey(n_sites, field_range=field_range, random_state=0)
        model, seconds = timed(partial(kind(*FORMULAS).fit, X, y))
        rows.append({"model": kind.__name__, "points": n_sites, "range": field_range, "s": seconds})
        for name, new in {"grid": grid, "scattered": scattered.assign(elev=0.0)}.items():
            if field_range == 1000:
                seconds = timed(partial(model.predict_interval, new))[1]
                rows[-1][f"µs a point, {name}"] = 1e6 * seconds / len(new)
    show("Fits, and intervals at a million cells and at 200,000 scattered points", rows)


def large(share=1):
    X, y = make_point_survey(100_000, field_range=1000, random_state=0)
    model, seconds = timed(partial(OccupancyGAM(*FORMULAS).fit, X, y))
    found = dict(zip(["sd", "range"], model.variance_components_["estimate"], strict=True))
    show("100,000 points, sd 1.5, range 1000", [{"seconds": seconds, "peak MB": _peak()} | found])


def raster(share=1):
    import rasterio

    from occusk.geo import predict_raster

    model = OccupancyGAM(*FORMULAS).fit(*make_point_survey(600, random_state=0))
    grid = {"width": 5000, "height": 5000, "transform": rasterio.Affine(2, 0, 0, 0, -2, 10_000)}
    with tempfile.TemporaryDirectory() as scratch:
        elev, output = Path(scratch) / "elev.tif", Path(scratch) / "map.tif"
        with rasterio.open(elev, "w", count=1, dtype="float32", crs="EPSG:32619", **grid) as file:
            wave = np.sin(np.arange(5000, dtype=np.float32) / 300)
            file.write(wave[:, None] + wave, 1)
        seconds = timed(partial(predict_raster, model, elev, output))[1]
    show("25 million cells, with intervals", [{"seconds": seconds, "peak MB": _peak()}])


def main():
    for part in raster, fits, large, beside_spoccupancy:
        part()


if __name__ == "__main__":
    run_parts(__doc__, raster, fits, large, beside_spoccupancy)
