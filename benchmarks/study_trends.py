"""The coverage of 95% intervals for a yearly index, a trend and a forecast, under `MultiSeason`.

Each survey has 100 sites, three visits a year, and a fifth of its site-years skipped. Sites have an
sd of 1, and years an sd of 0.4 about a slope of -0.05. Three more years are simulated, and not
surveyed. The truth of the index is the mean ψ of the surveyed sites.
"""

from functools import partial

import numpy as np
from harness import markdown, percent, repeat, run_parts

from occusk import BayesianOccupancy, OccupancyMLE
from occusk.datasets import make_multi_season_survey
from occusk.families import MultiSeason
from occusk.inference import change, trend

FORMULA = "time + (1 | site) + ar1(season)"
SLOPE = -0.05
COLUMNS = ["Yearly index", "Slope", "Growth", "Forecast", "Warned"]


def covers(table, truth):
    return np.mean((table["lower"] <= truth) & (truth <= table["upper"]))


def one_survey(model, n_years, autocorrelation, rng, intercept=0.3):
    X, y, truth = make_multi_season_survey(
        100,
        n_years + 3,
        occupancy={"Intercept": intercept, "time": SLOPE},
        detection={},
        site_sd=1,
        season_sd=0.4,
        autocorrelation=autocorrelation,
        skipped=0.2,
        return_truth=True,
        random_state=rng,
    )
    model.set_params(family=MultiSeason(n_years)).fit(X, y[:, : 3 * n_years])
    index, true = trend(model, X, season=n_years + 3), truth.psi.mean(axis=0)
    growth = (true[n_years - 1] / true[0]) ** (1 / (n_years - 1))
    has_slope = ("occupancy", "time") in model.params_
    return (
        covers(index[:n_years], true[:n_years]),
        covers(model.summary().loc["occupancy", "time"], SLOPE) if has_slope else np.nan,
        covers(change(model, X).loc["growth"], growth),
        covers(index.iloc[-1], true[-1]),
    )


def study(title, model, settings, n, **options):
    rows = []
    for n_years, autocorrelation in settings:
        found = repeat(partial(one_survey, model, n_years, autocorrelation, **options), n)
        row = {"Years": n_years, "Autocorrelation": autocorrelation}
        row |= percent(COLUMNS, found.mean(axis=0))
        quiet = found[found[:, -1] == 0, :-1]
        row["Least without a warning"] = (
            f"{np.nanmin(quiet.mean(axis=0)):.1%}" if len(quiet) else ""
        )
        rows.append({key: str(value).replace("nan%", "") for key, value in row.items()})
    markdown(f"{title}, {int(n)} surveys each", rows)


def likelihood(share):
    settings = [(n_years, rho) for n_years in (10, 30) for rho in (0, 0.35, 0.7)]
    study("Maximum likelihood", OccupancyMLE(FORMULA, "1"), settings, 200 * share)


def sampling(share):
    model = BayesianOccupancy(FORMULA, "1", standardize=True, n_chains=2, random_state=0)
    study("Sampling", model, [(10, 0), (10, 0.7), (30, 0.7)], 100 * share)


def rare(share):
    model = OccupancyMLE(FORMULA, "1")
    study("A rare species", model, [(10, 0.7)], 200 * share, intercept=-3.0)


def other_formulas(share):
    for formula in "time", "time + (1 | site) + (1 | season)", "rw(season) + (1 | site)":
        study(formula, OccupancyMLE(formula, "1"), [(10, 0), (30, 0.7)], 100 * share)


if __name__ == "__main__":
    run_parts(__doc__, likelihood, sampling, rare, other_formulas)
