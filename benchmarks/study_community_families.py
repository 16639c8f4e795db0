"""Coverage of the family `Community`: rare species over the years, and latent factors.

Each share has a standard error from the variation between surveys. A species is rare if it was
detected at five sites or fewer. The sampler runs one chain.
"""

from functools import partial

import numpy as np
import pandas as pd
from harness import markdown, repeat, run_parts
from scipy import special

from occusk import BayesianOccupancy, OccupancyMLE
from occusk.datasets import make_community
from occusk.families import Community, MultiSeason
from occusk.inference import change, indicator, residual_correlation

N_SPECIES, N_SITES, N_SEASONS = 20, 80, 8
SHORT = {"n_chains": 1, "n_warmup": 200, "n_draws": 500, "standardize": True}


def simulate(rng, season_sd):
    """The species differ in every coefficient, and may share the ups and downs of the years."""
    means, sds = [-2.5, 0.5, -0.05, -0.8], [1.8, 0.7, 0.08, 1.0]
    level, slope, trend, detection = rng.normal(means, sds, (N_SPECIES, 4)).T
    elev, shared = rng.standard_normal(N_SITES), rng.normal(0, season_sd, N_SEASONS)
    own = rng.normal(0, season_sd, (N_SEASONS, N_SPECIES))
    by_season = np.arange(N_SEASONS)[:, None] * trend + shared[:, None] + own
    psi = special.expit(level + elev[:, None, None] * slope + by_season)
    occupied = (rng.random(psi.shape) < psi).repeat(3, axis=1)
    y = 1.0 * (occupied & (rng.random(occupied.shape) < special.expit(detection)))
    return pd.DataFrame({"elev": elev}), y, slope, trend, psi.mean(axis=0)


def covers(table, truth):
    return (np.asarray(table["lower"]) <= truth) & (truth <= np.asarray(table["upper"]))


def one_survey(estimator, formula, season_sd, rng):
    X, y, slope, trend, psi = simulate(rng, season_sd)
    options = SHORT | {"random_state": rng} if estimator is BayesianOccupancy else {}
    model = estimator(formula, "1", family=Community(MultiSeason(N_SEASONS)), **options).fit(X, y)
    table, is_rare = (
        model.species_summary().xs("occupancy", level=1),
        y.any(axis=1).sum(axis=0) <= 5,
    )
    ratios = change(model, X).xs("ratio", level=1)
    found = [covers(table.xs(term, level=1), v) for term, v in (("elev", slope), ("time", trend))]
    found.append(covers(ratios, psi[-1] / psi[0]))
    index = covers(indicator(model, X), 100 * np.exp(np.log(psi / psi[0]).mean(axis=1)))[1:]
    of_rare = [each[is_rare].mean() if is_rare.any() else np.nan for each in found]
    return *np.mean(found, axis=1), *of_rare, index.mean(), is_rare.mean()


def shares(names, found):
    errors = np.nanstd(found, axis=0) / np.sqrt(len(found))
    cells = zip(names, np.nanmean(found, axis=0), errors, strict=False)
    return {"surveys": len(found)} | {n: f"{100 * m:.1f} ± {100 * e:.1f}" for n, m, e in cells}


def rare_species(share):
    names = ["slope", "trend", "ratio", "rare: slope", "trend ", "ratio ", "indicator", "are rare"]
    rows, with_years = [], "elev + time + ar1(season) + shared(ar1(season))"
    for formula, season_sd, counts in ("elev + time", 0.0, (100, 40)), (with_years, 0.25, (40, 30)):
        for estimator, n in zip((OccupancyMLE, BayesianOccupancy), counts, strict=True):
            found = repeat(partial(one_survey, estimator, formula, season_sd), n * share)
            label = {"year effects": "yes" if season_sd else "no", "estimator": estimator.__name__}
            rows.append(label | shares(names, found))
    markdown("Coverage of 95% intervals, in per cent", rows)


def one_factor_survey(loading_sd, rng):
    options = {"n_factors": 2, "loading_sd": loading_sd, "return_truth": True, "random_state": rng}
    X, y, truth = make_community(20, 500, 4, **options)
    model = BayesianOccupancy(
        "elev", "wind", family=Community(n_factors=2), random_state=rng, **SHORT
    )
    table, loadings = residual_correlation(model.fit(X, y)), truth.loadings.to_numpy()
    scaled = loadings / np.sqrt((loadings**2).sum(axis=1, keepdims=True) + np.pi**2 / 3)
    true = (scaled @ scaled.T)[np.triu_indices(20, 1)]
    agreement = np.corrcoef(true, table["estimate"])[0, 1] if loading_sd else 0.0
    error = np.sqrt(np.mean((table["estimate"] - true) ** 2))
    return covers(table, true).mean(), 1 - covers(table, 0.0).mean(), agreement, error


def factors(share):
    rows = []
    for loading_sd in 1.0, 0.0:
        found = repeat(partial(one_factor_survey, loading_sd), 12 * share)
        row = {"sd of loadings": loading_sd} | shares(["cover", "exclude zero"], found)
        row["correlation with the truth"] = f"{found[:, 2].mean():.2f}" if loading_sd else ""
        rows.append(row | {"root mean square error": f"{found[:, 3].mean():.3f}"})
    markdown("Residual correlations: 20 species, 500 sites, two factors", rows)


if __name__ == "__main__":
    run_parts(__doc__, rare_species, factors)
