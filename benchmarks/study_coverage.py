"""Coverage of 95% intervals over the ordinary range of surveys, for every estimator's defaults.

    python benchmarks/study_coverage.py [PART ...] [--share 0.2]

A cell is an estimator in one setting. Its coverage is over the fits that did not warn, and is the
lower of two: that of the occupancy slope, and that of ψ averaged over the sites. It falls short if
that is below 90% by more than two simulation errors. Every cell is stored in
study_coverage.csv, where a run replaces only its own parts. docs/studies/coverage.md sums them up.
"""

import argparse
import itertools
import warnings
from functools import partial
from pathlib import Path

import coverage_derived as derived
import numpy as np
import pandas as pd
from coverage_derived import covers
from harness import markdown
from joblib import Parallel, delayed
from scipy.optimize import brentq
from scipy.special import expit, logit

import occusk
from occusk.datasets import make_autologistic_survey, make_community, make_spatial_survey
from occusk.inference import bootstrap
from occusk.planning import plan_survey

N_VISITS, LEAST = 4, 0.9
#: The mean and sd of a covariate as it is measured. The true slope is 1 for each sd.
UNITS = {"standard": (0, 1), "pH": (7, 0.7), "metres": (1000, 400), "proportion": (0.5, 0.2)}
NORMALS = np.random.default_rng(0).standard_normal(20_000)


def intercept_for(mean):
    """Return the intercept at which a slope of 1 on a standard covariate gives this mean."""
    return brentq(lambda b: expit(b + NORMALS).mean() - mean, -9, 9)


def measured(standard, unit):
    mean, sd = UNITS[unit]
    values = mean + sd * standard
    return values.clip(0, 1) if unit == "proportion" else values


def survey(rng, psi, p, n, unit):
    """Return X, y, each site's ψ and the slope. Detection falls with wind."""
    mean, sd = UNITS[unit]
    x, wind = measured(rng.standard_normal(n), unit), rng.standard_normal((n, N_VISITS))
    chance = expit(intercept_for(psi) + (x - mean) / sd)
    y = (rng.random(n) < chance)[:, None] & (rng.random(wind.shape) < expit(logit(p) - wind / 2))
    X = pd.DataFrame({"cover": x} | {f"wind{t + 1}": wind[:, t] for t in range(N_VISITS)})
    return X, y.astype(float), chance, 1 / sd


def judge(model, X, chance, slope, rows=slice(40)):
    found = {"psi": covers(model.predict_interval(X[rows]), chance[rows])}
    if slope is not None:
        found["slope"] = covers(model.summary().loc["occupancy"].iloc[1], slope)
    return found


# Each trial takes a generator and a setting, and returns what its intervals covered.


def plain(name, options, rng, **setting):
    X, y, chance, slope = survey(rng, **setting)
    model = getattr(occusk, name)("cover", "wind").set_params(**options)
    if "random_state" in model.get_params():
        model.set_params(random_state=rng)
    # Neither a smooth's coefficients nor the ratio's are the slope.
    has_slope = model.occupancy == "cover" and options.get("second_stage") != "ratio"
    return judge(model.fit(X, y), X, chance, slope if has_slope else None)


def ratio_as_printed(rng, **setting):
    """Equation 4.24 of Karavarsamis (2014): the ratio, with the iterative fit's variance."""
    X, y, chance, _ = survey(rng, **setting)
    psi = occusk.TwoStageOccupancy("cover", "wind", second_stage="ratio").fit(X, y).predict(X)
    other = occusk.TwoStageOccupancy("cover", "wind", second_stage="offset").fit(X, y)
    table = other.predict_interval(X)
    se = psi * (1 - psi) * table["se"] / (table["estimate"] * (1 - table["estimate"]))
    return {"psi": covers({"lower": psi - 1.96 * se, "upper": psi + 1.96 * se}, chance)}


def constant(rng, psi, p, n):
    y = (rng.random(n) < psi)[:, None] & (rng.random((n, N_VISITS)) < p)
    return {"psi": covers(occusk.ConstantOccupancy().fit(None, y).predict_interval(None), psi)}


def resampled(name, options, rng, **setting):
    X, y, chance, slope = survey(rng, **setting)
    model = getattr(occusk, name)("cover", "wind", **options)
    samples = bootstrap(model, X, y, n_resamples=199, random_state=rng).samples["occupancy"]
    values = samples.dropna().to_numpy()
    both = np.column_stack([values[:, 1], expit(values[:, :1] + values[:, 1:] * [X["cover"]])])
    lower, upper = np.quantile(both, [0.025, 0.975], axis=0, method="weibull")
    inside = (lower <= np.append(slope, chance)) & (np.append(slope, chance) <= upper)
    return {"slope": float(inside[0]), "psi": inside[1:].mean()}


def clustered(rng, n_groups):
    groups = np.arange(300) % n_groups
    chance = expit(0.7 * rng.standard_normal(n_groups))[groups]
    y = (rng.random(300) < chance)[:, None] & (rng.random((300, N_VISITS)) < 0.5)
    found = bootstrap(occusk.OccupancyMLE(), None, y, groups=groups, random_state=rng)
    return {"psi": covers(found.interval().iloc[0], 0.0)}


def weighted(name, rng, design, n):
    """Draw from a map of 1,600 sites by a plan that leans on the true ψ."""
    X, y, chance, slope = survey(rng, 0.35, 0.5, 1600, "standard")
    sample = plan_survey(chance, n, design).draw(rng)
    model = getattr(occusk, name)("cover", "wind", weights="sampling")
    if "random_state" in model.get_params():
        model.set_params(random_state=rng)
    model.fit(X.iloc[sample.sites], y[sample.sites], sample.weights)
    return judge(model, X, chance, slope)


def total(rng, design, share, n):
    grid = np.indices((40, 50)).reshape(2, -1).T
    chance = expit(intercept_for(share) + rng.standard_normal(len(grid)))
    present = rng.random(len(grid)) < chance
    options = {"coordinates": grid} if design == "cluster" else {}
    with warnings.catch_warnings(action="ignore"):  # It is of ± 1.96 se, not of this interval.
        found = plan_survey(chance, n, design, **options).draw(rng).estimate_total(present)
    lower, upper = found.interval()
    return {"psi": float(lower <= present.sum() <= upper)}


def spatial(options, rng, psi, p, n, field_sd, unit="standard"):
    """Survey 40% of a square grid, and judge ψ at the other cells."""
    side = round((n / 0.4) ** 0.5)
    X, y, truth = make_spatial_survey(
        (side, side),
        occupancy={"Intercept": intercept_for(psi), "cover": 1.0},
        detection={"Intercept": logit(p), "wind": -0.5},
        field_sd=field_sd,
        surveyed=0.4,
        return_truth=True,
        random_state=rng,
    )
    X["cover"] = UNITS[unit][0] + UNITS[unit][1] * X["cover"]
    model = occusk.SpatialOccupancy("cover", "wind", random_state=rng, **options).fit(X, y)
    return judge(model, X, truth.psi, 1 / UNITS[unit][1], np.isnan(y[:, 0]))


def autologistic(rng, psi, p, n, neighbors, unit="standard"):
    side = round((n / 0.4) ** 0.5)
    X, y, truth = make_autologistic_survey(
        (side, side),
        occupancy={"Intercept": intercept_for(psi) - 8 * neighbors * psi, "cover": 1.0},
        detection={"Intercept": logit(p), "wind": -0.5},
        neighbor_coefficient=neighbors,
        surveyed=0.4,
        return_truth=True,
        random_state=rng,
    )
    X["cover"] = UNITS[unit][0] + UNITS[unit][1] * X["cover"]
    model = occusk.AutologisticOccupancy("cover", "wind", random_state=rng).fit(X, y)
    return judge(model, X, truth.psi, 1 / UNITS[unit][1], np.isnan(y[:, 0]))


def community(options, rng, psi, p, n, unit):
    """Ten species. The slope is the community's mean, and ψ that of each species."""
    X, y, truth = make_community(
        10,
        n,
        occupancy={"Intercept": intercept_for(psi), "cover": 1.0},
        detection={"Intercept": logit(p), "wind": -0.5},
        spread=0.5,
        return_truth=True,
        random_state=rng,
    )
    X["cover"] = UNITS[unit][0] + UNITS[unit][1] * X["cover"]
    model = occusk.CommunityOccupancy("cover", "wind", random_state=rng, **options).fit(X, y)
    slope = covers(model.summary().loc["occupancy"].iloc[1], 1 / UNITS[unit][1])
    return {"slope": slope, "psi": covers(model.predict_interval(X[:20]), truth.psi[:20].ravel())}


def grid(**axes):
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


RANGE = {"psi": [0.2, 0.5, 0.9], "p": [0.2, 0.45, 0.7], "n": [50, 150, 500]}
#: A fit without a prior or a penalty does not depend on units, so one unit serves.
ANY_UNIT, ALL_UNITS = grid(**RANGE, unit=["pH"]), grid(**RANGE, unit=list(UNITS))
#: For the slow fits: the centre of the range, and half of its corners.
CORNERS = [
    {"psi": psi, "p": p, "n": n}
    for psi, p, n in [
        (0.5, 0.45, 150),
        (0.2, 0.7, 50),
        (0.9, 0.2, 50),
        (0.2, 0.2, 500),
        (0.9, 0.7, 500),
    ]
]
RAW = [CORNERS[0] | {"unit": unit} for unit in list(UNITS)[1:]]
FEW_GROUPS, SMALL = grid(n_groups=[3, 5, 10, 30], sd=[0.5, 1]), grid(n=[50, 200], p=[0.3, 0.6])
ON = {"standardize": True}
DESIGNS = ["top-stratum", "stratified", "simple", "rhc", "poisson"]

#: Each part's label, trial, settings and replicates in each.
PARTS = {
    "mle": ("`OccupancyMLE`", partial(plain, "OccupancyMLE", {}), ANY_UNIT, 400),
    "constant": ("`ConstantOccupancy`", constant, grid(**RANGE), 200),
    "two-stage": ("`TwoStageOccupancy`", partial(plain, "TwoStageOccupancy", {}), ANY_UNIT, 200),
    "ratio": (
        'the same, `"ratio"`',
        partial(plain, "TwoStageOccupancy", {"second_stage": "ratio"}),
        ANY_UNIT,
        200,
    ),
    "printed": ("the ratio with equation 4.24", ratio_as_printed, ANY_UNIT, 100),
    "gam": (
        "`OccupancyGAM`, `s(x)`",
        partial(plain, "OccupancyGAM", {"occupancy": "s(cover)"}),
        ANY_UNIT,
        100,
    ),
    "bayesian": ("`BayesianOccupancy`", partial(plain, "BayesianOccupancy", {}), ALL_UNITS, 50),
    "standardized": (
        "the same, `standardize=True`",
        partial(plain, "BayesianOccupancy", ON),
        ANY_UNIT,
        50,
    ),
    "variational": (
        "`VariationalOccupancy`",
        partial(plain, "VariationalOccupancy", {}),
        ALL_UNITS,
        100,
    ),
    "bootstrap": ("bootstrap of the MLE", partial(resampled, "OccupancyMLE", {}), ANY_UNIT, 100),
    "penalized": (
        "bootstrap of `PenalizedOccupancy`",
        partial(resampled, "PenalizedOccupancy", {}),
        ALL_UNITS,
        100,
    ),
    "penalized-cv": (
        "bootstrap of `PenalizedOccupancyCV`",
        partial(resampled, "PenalizedOccupancyCV", {}),
        [corner | {"unit": "standard"} for corner in CORNERS] + RAW,
        50,
    ),
    "groups": ("bootstrap of groups", clustered, grid(n_groups=[3, 5, 10, 15, 30]), 300),
    **{
        f"weights-{short}": (
            f'`{name}`, `weights="sampling"`',
            partial(weighted, name),
            grid(design=DESIGNS, n=[50, 150, 500]),
            n_replicates,
        )
        for short, name, n_replicates in [
            ("mle", "OccupancyMLE", 300),
            ("two-stage", "TwoStageOccupancy", 100),
            ("bayesian", "BayesianOccupancy", 50),
        ]
    },
    "total": (
        "`Total.interval`",
        total,
        grid(design=[*DESIGNS, "cluster"], share=[0.05, 0.2, 0.9], n=[50, 120, 500]),
        300,
    ),
    "spatial": (
        "`SpatialOccupancy`",
        partial(spatial, {}),
        [corner | {"field_sd": sd} for corner in CORNERS for sd in (0.5, 1, 2)]
        + [raw | {"field_sd": 1} for raw in RAW],
        20,
    ),
    "autologistic": (
        "`AutologisticOccupancy`",
        autologistic,
        [corner | {"neighbors": 0.3} for corner in CORNERS]
        + [CORNERS[0] | {"neighbors": each} for each in (0.1, 0.5)]
        + [raw | {"neighbors": 0.3} for raw in RAW],
        12,
    ),
    "community": (
        "`CommunityOccupancy`",
        partial(community, {}),
        [corner | {"unit": "standard"} for corner in CORNERS] + RAW,
        10,
    ),
    "few-groups": ("`(1 \\| g)`", partial(derived.grouped, "typical"), FEW_GROUPS, 150),
    "new-groups": ('`groups="new"`', partial(derived.grouped, "new"), FEW_GROUPS, 100),
    "years": ("`time + (1 \\| year)`", derived.over_years, grid(n_years=[5, 9], sd=[0.5]), 200),
    "turnover": ("`turnover`", partial(derived.dynamic, "turnover"), SMALL, 200),
    "season": ("`season=`", partial(derived.dynamic, "season"), SMALL, 200),
    "abundance": ("`abundance`, expected", partial(derived.abundance, False), SMALL, 200),
    "animals": ("`abundance`, given `y`", partial(derived.abundance, True), SMALL, 100),
    **{
        tool: (
            label,
            partial(derived.one_season, tool),
            grid(psi=[0.3, 0.8], p=[0.3, 0.6], n=[50, 200]),
            150,
        )
        for tool, label in [
            ("average", "model averages"),
            ("profile", "`profile_interval`"),
            ("occupied", "`occupied_sites`"),
            ("contrast", "`contrast`"),
        ]
    },
    "conditional": ("`conditional_occupancy`", derived.conditional, SMALL, 200),
    "unconfirmed": (
        "`FalsePositive`, none certain",
        derived.unconfirmed,
        grid(n=[100, 400], n_visits=[3, 4, 6, 10]),
        300,
    ),
}


def is_sound(part, setting):
    """Say if a survey is ample and suits the method, so that a warning would be a false alarm."""
    if part in ("years", "unconfirmed") or "sd" in setting:
        return False
    if "n_groups" in setting:
        return setting["n_groups"] >= 30
    if "design" in setting:
        return setting["n"] >= 500
    # These methods are known to need good detection, and these a standard scale.
    least_p = 0.7 if part in ("ratio", "printed", "variational") else 0.45
    scaled = PARTS[part][2] is ANY_UNIT or setting.get("unit", "standard") == "standard"
    return (
        scaled and setting["n"] >= 150 and setting["p"] >= least_p and setting.get("psi", 0) <= 0.5
    )


def attempt(trial, setting, seed):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found = trial(np.random.default_rng(seed), **setting)
        except ValueError as refusal:
            return {"warning": str(refusal)}
    return found | {"warning": str(caught[0].message) if caught else ""}


def summarize(trials):
    """Return a cell's share of warnings, and its coverage without them and with them."""
    table = pd.DataFrame(trials)
    quiet = table[table["warning"] == ""].drop(columns="warning")
    cell = {"warned": 1 - len(quiet) / len(table), "quiet": len(quiet), **quiet.mean()}
    cell["if_warned"] = table[table["warning"] != ""].drop(columns="warning").mean().min()
    said = table["warning"][table["warning"] != ""].str[:45].mode()
    cell["commonest"] = said[0] if len(said) else ""
    if not len(quiet):
        return cell | {"coverage": np.nan, "short": False}
    # The error is that at a true 90%, or the observed one if a mean over sites makes it smaller.
    spread = quiet.std().where(quiet.columns == "psi") if len(quiet) >= 10 else np.nan
    error = np.fmin(spread, np.sqrt(LEAST * (1 - LEAST))) / np.sqrt(len(quiet))
    short = bool((quiet.mean() < LEAST - 2 * error).any())
    return cell | {"coverage": quiet.mean().min(), "short": short}


def run(part, share):
    _, trial, settings, n_replicates = PARTS[part]
    n = max(2, round(share * n_replicates))
    jobs = (
        delayed(attempt)(trial, setting, [place, replicate])
        for place, setting in enumerate(settings)
        for replicate in range(n)
    )
    trials = Parallel(n_jobs=-1)(jobs)
    cells = []
    for place, setting in enumerate(settings):
        cells.append(
            {"part": part, "setting": ", ".join(f"{k} {v}" for k, v in setting.items())}
            | {"sound": is_sound(part, setting), "fits": n}
            | summarize(trials[place * n : (place + 1) * n])
        )
    return pd.DataFrame(cells)


def percent(value):
    return "" if np.isnan(value) else f"{100 * value:.0f}"


def report(cells):
    rows = []
    for part, own in cells.groupby("part", sort=False):
        pooled = {
            name: (own[name] * own["quiet"]).sum() / (own["quiet"] * own[name].notna()).sum()
            if own[name].notna().any()
            else np.nan
            for name in ("psi", "slope")
        }
        sound = own["warned"][own["sound"]]
        rows.append(
            {
                "Intervals": PARTS[part][0],
                "Cells × fits": f"{len(own)} × {own['fits'].iloc[0]}",
                "ψ": percent(pooled["psi"]),
                "Slope": percent(pooled["slope"]),
                "Cells short": own["short"].sum(),
                "Warned": percent(own["warned"].mean()),
                "Coverage if warned": percent(
                    (own["if_warned"] * own["warned"]).sum()
                    / own["warned"][own["if_warned"].notna()].sum()
                    if own["if_warned"].notna().any()
                    else np.nan
                ),
                "Warned if sound (worst cell)": f"{percent(sound.mean())} ({percent(sound.max())})"
                * bool(len(sound)),
            }
        )
    markdown("By estimator, %", rows)
    faulty = cells[cells["short"] | (cells["sound"] & (cells["warned"] >= 0.05))]
    rows = [
        {
            "Intervals": cell.part,
            "Setting": cell.setting,
            "Warned": percent(cell.warned),
            "Quiet fits": cell.quiet,
            "Coverage": percent(cell.coverage),
            "Silent misses": percent((1 - cell.warned) * (1 - cell.coverage)),
            "Fault": "covers too little" if cell.short else "warns though sound",
        }
        for cell in faulty.itertuples()
    ]
    if rows:
        markdown("Cells that fall short, %", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"Any of: {', '.join(PARTS)}. By default all.")
    parser.add_argument("--share", type=float, default=1, help="Of the usual replicates.")
    arguments, stored = parser.parse_args(), Path(__file__).with_suffix(".csv")
    found = dict(list(pd.read_csv(stored).groupby("part"))) if stored.exists() else {}
    for part in arguments.parts or PARTS:
        found[part] = run(part, arguments.share)
        cells = pd.concat([found[name] for name in PARTS if name in found])
        cells.round(3).to_csv(stored, index=False)
    report(cells.reindex(columns=cells.columns.union(["slope"], sort=False)))
