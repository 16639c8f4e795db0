"""A small model of each kind, with its survey, and what a saved copy must give again.

`python -m tests.storage.kinds FOLDER` adds a file for each kind that the folder lacks. A file that
has been released must never be written again, since it stands for those that users have.
"""

import gzip
import json
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import clone
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import occusk
from occusk import BayesianOccupancy, OccupancyGAM, OccupancyMLE, datasets
from occusk import families as f
from occusk import observations as o
from occusk._fit import final_step
from occusk.comparison import ModelAverage, average_models
from occusk.model_selection import StratifiedSiteKFold
from occusk.preprocessing import VisitScaler

SHORT = {"n_draws": 20, "n_warmup": 25, "n_chains": 2, "random_state": 0}


class Binomial(o.Observation):
    """A user's own observation model."""

    links = {"detection": "logit"}  # noqa: RUF012

    def log_probability(self, y, state, detection):
        return stats.binom.logpmf(y, state, detection)

    def sample(self, state, rng, detection):
        return rng.binomial(state, detection)


def made(name, *size, **options):
    return partial(getattr(datasets, f"make_{name}"), *size, random_state=0, **options)


def labelled():
    X, y = datasets.make_grouped_survey(60, 3, n_regions=6, n_observers=4, random_state=0)
    rng = np.random.default_rng(0)
    X["soil"], X["burnt"] = rng.choice(["clay", "sand", "peat"], 60), rng.random(60) < 0.4
    X["year"], X["area"] = rng.integers(2019, 2022, 60), rng.uniform(1, 3, 60)
    X.index = pd.Index([f"S{k}" for k in range(60)], name="plot")
    return X, pd.DataFrame(y, X.index, ["y1", "y2", "y3"])


def with_places(make):
    X, y = make()
    return X.assign(east=np.arange(len(X)) % 7 * 700.0, north=np.arange(len(X)) // 7 * 900.0), y


def over_seasons():
    X, y = datasets.make_community(3, 20, 6, random_state=0)
    return X[["elev"]], np.stack([y[name] for name in y.columns.unique(0)], axis=2)


def mle(occupancy="elev", detection="wind", **options):
    return OccupancyMLE(occupancy, detection, **options)


def observed(observation, detection="wind"):
    return mle("elev", detection, family=f.SingleSeason(observation=observation))


def bayes(occupancy="elev", detection="wind", **options):
    return BayesianOccupancy(occupancy, detection, **SHORT, **options)


PLAIN, GRID, POINTS = (
    made("survey", 60, 3),
    made("spatial_survey", (6, 6), 3),
    made("point_survey", 40, 3),
)
SEASONS, SPECIES = made("multi_season_survey", 40, 4, 2), made("community", 4, 35, 3)
FIELD = "gp(east, north, covariance='matern32')"
TRAITS = pd.DataFrame({"mass": [0.2, 1.0, -0.5, 0.7]}, SPECIES()[1].columns.unique(0))
#: Each kind's unfitted model, and the function that makes its survey.
KINDS = {
    "mle": (mle("elev + forest"), PLAIN),
    "array": (OccupancyMLE([0, 1], link="probit"), lambda: (PLAIN()[0].to_numpy(), PLAIN()[1])),
    "factors": (
        mle("soil + burnt:elev + C(year, contr.sum) + offset(log(area))", "visit"),
        labelled,
    ),
    "transforms": (
        mle("poly(elev, 2) + bs(area, df=3) + relevel(soil, 'sand')", "scale(wind)"),
        labelled,
    ),
    "groups": (mle("elev + (1 + elev | region)", "wind + (1 | observer)"), labelled),
    "site_effects": (mle("elev", "wind + (1 | site)"), labelled),
    "smooths": (
        OccupancyGAM("s(elev, k=5) + te(area, elev, k=4) + re(region)", "s(wind, k=4, by=soil)"),
        labelled,
    ),
    "field": (OccupancyGAM(f"elev + {FIELD}", "wind"), POINTS),
    "penalized": (occusk.PenalizedOccupancy("elev + forest", "wind", standardize=True), PLAIN),
    "penalized_groups": (
        occusk.PenalizedOccupancy("elev + (1 | region)", "wind", alpha=1),
        labelled,
    ),
    "lasso_cv": (occusk.PenalizedOccupancyCV(penalty="lasso", alphas=[0.1, 1], cv=2), PLAIN),
    "two_stage": (occusk.TwoStageOccupancy("s(elev, k=4)", "wind"), PLAIN),
    "ratio": (occusk.TwoStageOccupancy("elev", "wind", second_stage="ratio"), PLAIN),
    "fixed_groups": (
        OccupancyGAM("s(log(area), k=4, lam=1) + re(region, lam=2)", "wind"),
        labelled,
    ),
    "perfect_detection": (
        occusk.AutologisticOccupancy("elev", perfect_detection=True, **SHORT),
        GRID,
    ),
    "community_series": (
        bayes("rw(season)", "1", family=f.Community(f.MultiSeason(3))),
        over_seasons,
    ),
    "constant": (occusk.ConstantOccupancy("1", "1"), PLAIN),
    "variational": (occusk.VariationalOccupancy("elev", "wind", n_draws=50, random_state=0), PLAIN),
    "bayesian": (bayes(standardize=True), PLAIN),
    "bayesian_field": (bayes(FIELD, field_prior={"range": stats.lognorm(0.5, scale=3000)}), POINTS),
    "spatial": (occusk.SpatialOccupancy("elev", "wind", n_basis=4, **SHORT), GRID),
    "icar": (occusk.SpatialOccupancy("elev", "wind", field="icar", **SHORT), GRID),
    "autologistic": (occusk.AutologisticOccupancy("elev", "wind", **SHORT), GRID),
    "community_estimator": (
        occusk.CommunityOccupancy("elev", "wind", n_unseen=2, **SHORT),
        SPECIES,
    ),
    "boosted": (
        occusk.BoostedOccupancy(["elev", "soil"], ["wind"], n_estimators=4, early_stopping=False),
        labelled,
    ),
    "em": (
        occusk.EMOccupancy(
            "elev + soil", "wind", occupancy_estimator=LogisticRegression(), max_iter=3
        ),
        labelled,
    ),
    "naive": (
        occusk.NaiveOccupancy(
            "elev", estimator=RandomForestClassifier(2, max_depth=2, random_state=0)
        ),
        PLAIN,
    ),
    "dynamic": (mle(family=f.Dynamic(3, "elev", "snow")), made("dynamic_survey", 60, 3, 2)),
    "multi_season": (mle("time + rw(season)", family=f.MultiSeason(4)), SEASONS),
    "bayesian_series": (bayes("ar1(season) + (1 | site)", family=f.MultiSeason(4)), SEASONS),
    "royle_nichols": (mle("forest", family=f.RoyleNichols()), made("abundance_survey", 60, 3)),
    "false_positive": (mle(family=f.FalsePositive()), made("false_positive_survey", 80, 4)),
    "multi_state": (
        mle("elev", "state", family=f.MultiState("forest")),
        made("multi_state_survey", 80, 3),
    ),
    "multi_scale": (mle(family=f.MultiScale(3, "flow")), made("multi_scale_survey", 60, 3, 2)),
    "cooccurrence": (mle(family=f.Cooccurrence()), made("cooccurrence_survey", 80, 3)),
    "community": (mle("elev * mass", "shared(wind)", family=f.Community(traits=TRAITS)), SPECIES),
    "latent_factors": (bayes(family=f.Community(n_factors=1)), SPECIES),
    "spatial_factors": (
        bayes(family=f.Community(n_factors=1, factor_field=FIELD)),
        partial(with_places, SPECIES),
    ),
    "counts": (
        observed(o.Counts("negative-binomial"), "wind + offset(log(days))"),
        made("count_survey", 60, 3),
    ),
    "misclassified": (observed(o.Misclassified()), made("false_positive_survey", 80, 4)),
    "scores": (observed(o.Scores(verified="checked"), "1"), made("score_survey", 40, 6)),
    "times": (observed(o.TimeToDetection("minutes", "weibull")), made("time_survey", 60, 2)),
    "sources": (
        observed(o.Sources([("point", o.Detections()), ("camera", o.Counts())])),
        made("source_survey", 80, 2),
    ),
    "own_observation": (
        mle("forest", "1", family=f.RoyleNichols(8, observation=Binomial())),
        made("abundance_survey", 40, 3),
    ),
    "pipeline": (
        make_pipeline(VisitScaler(), StandardScaler().set_output(transform="pandas"), mle()),
        PLAIN,
    ),
    "search": (
        GridSearchCV(
            mle(), {"occupancy": ["1", "elev"]}, cv=StratifiedSiteKFold(2, random_state=0)
        ),
        PLAIN,
    ),
    "average": ([mle("1"), mle()], PLAIN),
}


def fitted(kind):
    """Return a kind's fitted model and its survey. The surveys are too small to fit well."""
    model, make = KINDS[kind]
    X, y = make()
    with warnings.catch_warnings(action="ignore"):
        if isinstance(model, list):
            return average_models([clone(each).fit(X, y) for each in model]), X, y
        return clone(model).fit(X, y), X, y


def answers(model, X, y):
    """Return what a model predicts for a few of its sites, and for others that it never saw."""
    rows = np.arange(0, len(X), len(X) // 4)[:4]
    if isinstance(X, pd.DataFrame):
        new = X.iloc[rows[:2]].set_axis(pd.Index(["new", "newer"], name=X.index.name))
        numbers = new.columns.intersection(["elev", "forest", "east", "north", "x", "y"])
        some = pd.concat(
            [X.iloc[rows], new.assign(**{name: new[name] * 0.9 + 0.05 for name in numbers})]
        )
    else:
        some = X[rows]
    with warnings.catch_warnings(action="ignore"):
        found = {"predict": model.predict(some)}
        if not isinstance(model, ModelAverage):
            found["score"] = model.score(X, y)
            model, some = final_step(model, some)
            found["summary"] = model.summary().iloc[:8, :4] if hasattr(model, "params_") else 0
        found["interval"] = model.predict_interval(some).iloc[:24]
        if not isinstance(model, occusk.NaiveOccupancy):
            found["detection"] = model.predict_interval(some, "detection").iloc[-8:]
        if getattr(getattr(model, "family", None), "seasons", None):
            found["seasons"] = model.predict_interval(some, season="all")
            found["trend"] = occusk.inference.trend(model, X).select_dtypes("number")
    return {name: np.asarray(values, float).ravel() for name, values in found.items()}


def _to_json(data):
    if not isinstance(data, pd.DataFrame):
        return data.tolist()
    return data.to_dict("tight")


def from_json(data):
    return pd.DataFrame.from_dict(data, "tight") if isinstance(data, dict) else np.array(data)


def read_expected(folder):
    """Return the survey of each saved kind, and the answers of the model before it was saved."""
    path = Path(folder) / "expected.json.gz"
    return json.loads(gzip.decompress(path.read_bytes())) if path.exists() else {}


def add_missing(folder):
    expected = read_expected(folder)
    for kind in KINDS.keys() - expected.keys():
        model, X, y = fitted(kind)
        with warnings.catch_warnings(action="ignore"):
            occusk.save(model, folder / f"{kind}.occusk")
        found = {name: values.tolist() for name, values in answers(model, X, y).items()}
        expected[kind] = {"X": _to_json(X), "y": _to_json(y), "answers": found}
    text = json.dumps(expected, sort_keys=True)
    (folder / "expected.json.gz").write_bytes(gzip.compress(text.encode(), mtime=0))


if __name__ == "__main__":
    add_missing(Path(sys.argv[1]))
