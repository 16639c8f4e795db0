import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from sklearn.base import clone

import occusk
from occusk import BayesianOccupancy, OccupancyGAM, OccupancyMLE, PenalizedOccupancy
from occusk.datasets import make_dynamic_survey
from occusk.exceptions import BoundaryWarning, DataWarning, IdentifiabilityWarning, OccuskWarning
from occusk.families import Dynamic, SingleSeason

MODEL = OccupancyMLE("elev", "wind", family=Dynamic(5, "elev", "snow"))
GENERAL = ["OccupancyMLE", "PenalizedOccupancy", "PenalizedOccupancyCV", "OccupancyGAM"]


def fit(X, y, **changes):
    return clone(MODEL).set_params(**changes).fit(X, y)


def test_the_fit_is_that_of_colext(seasons, seasons_results):
    model, known = fit(*seasons), seasons_results
    assert model.log_likelihood_ == pytest.approx(known["log_likelihood"], abs=1e-6)
    assert list(model.params_.index.unique(0)) == list(known["estimate"])
    assert_allclose(model.params_, np.concatenate([*known["estimate"].values()]), atol=1e-5)
    assert_allclose(model.standard_errors_, np.concatenate([*known["se"].values()]), atol=1e-5)
    presence = pickle.loads(pickle.dumps(model)).predict_presence(*seasons)
    assert_allclose(presence.mean(axis=0), known["mean_presence_by_season"], atol=1e-6)


def test_each_site_is_the_sum_over_its_paths(seasons):
    X, y = seasons
    model, y = fit(X, y), y.to_numpy(copy=True)
    y[1, 3:9] = y[2] = np.nan
    a, b, c, d, e, f, g, h = model.params_
    for site in range(6):
        row, paths = X.iloc[site], np.array(list(itertools.product([0, 1], repeat=5)))
        gain, loss = expit(c + d * row.elev), expit(e + f * row.filter(like="snow").to_numpy()[:4])
        chance = np.c_[np.full(32, expit(a + b * row.elev)), np.where(paths[:, :4], 1 - loss, gain)]
        p = paths.repeat(3, axis=1) * expit(g + h * row.filter(like="wind").to_numpy())
        joint = np.where(paths, chance, 1 - chance).prod(axis=1)
        joint *= np.nanprod(y[site] * p + (1 - y[site]) * (1 - p), axis=1)
        assert model.score_sites(X, y)[site] == pytest.approx(np.log(joint.sum()))
        assert_allclose(model.predict_presence(X, y)[site], joint @ paths / joint.sum())
        assert_allclose(model.predict_interval(X, "extinction").loc[site, "estimate"], loss)


def test_units_do_not_matter(seasons):
    X, y = seasons
    usual = fit(X, y)
    raw = X * 1e-3 + 7
    raw["elev"] = 4e5 * X["elev"] + 3e6
    model = fit(raw, y)
    assert model.log_likelihood_ == pytest.approx(usual.log_likelihood_, abs=1e-7)
    assert_allclose(model.predict_states(raw, y), usual.predict_states(X, y), atol=1e-6)
    assert_allclose(model.summary()["z"][1::2], usual.summary()["z"][1::2], atol=1e-4)


def test_short_seasons_are_seasons_with_missed_visits(seasons):
    X, y = seasons
    gone = ["2_3", "4_2", "4_3"]
    padded = fit(X, y.assign(**{f"y{each}": np.nan for each in gone}), detection="wind + visit")
    X, y = X.drop(columns=[f"wind{g}" for g in gone]), y.drop(columns=[f"y{g}" for g in gone])
    straight = {name: f"wind{t + 1}" for t, name in enumerate(X.filter(like="wind"))}
    for given, table, cells in (
        (None, X, y),
        ([3, 2, 3, 1, 3], X.rename(columns=straight), y.values),
    ):
        model = fit(table, cells, detection="wind + visit", family__seasons=given)
        assert_allclose(model.params_, padded.params_, atol=1e-7)


def test_seasons_take_their_labels_from_y(seasons):
    X, y = seasons
    years = [1997, 1998, 1999, 2000, 2001]
    y = y.set_axis(
        pd.MultiIndex.from_product([years, [1, 2, 3]], names=["season", "visit"]), axis=1
    )
    X = X.rename(columns={f"snow{t + 1}": f"snow_{year}" for t, year in enumerate(years)})
    model = fit(X, y, family__seasons=None, family__colonization="season", detection="season")
    assert model.params_["colonization"].index[-1] == "season[T.2000]"
    assert model.params_["detection"].index[-1] == "season[T.2001]"
    assert list(model.predict_states(X).index.unique("season")) == years
    with pytest.raises(ValueError, match=r"several seasons .*1997"):
        OccupancyMLE("elev").fit(X, y)


def test_a_season_drives_the_next_change_and_its_own_visits(seasons):
    X, y = seasons
    assert_allclose(fit(X.drop(columns="snow5"), y).params_, fit(X, y).params_)
    spread = X.assign(**{f"depth{t + 1}": X[f"snow{t // 3 + 1}"] for t in range(15)})
    assert_allclose(fit(X, y, detection="snow").params_, fit(spread, y, detection="depth").params_)


def test_a_long_history_does_not_underflow():
    X, y, truth = make_dynamic_survey(12, 400, 6, return_truth=True, random_state=0)
    model = PenalizedOccupancy("1", "wind", family=truth.family, penalty="bayes", standardize=True)
    assert model.fit(X, y).score_sites(X, y).min() < -800
    assert_allclose(model.params_["detection"], truth.params["detection"], atol=0.06)


def test_a_smooth_finds_a_curve_in_colonization():
    options = {
        "occupancy": {"Intercept": -1, "bend": 0.0},
        "colonization": {"Intercept": -1, "bend": 1.2},
    }
    X, y = make_dynamic_survey(900, random_state=0, **options)
    X["x"] = np.resize([-1, 1], 900) * stats.norm.sf(X["bend"])  # Colonization peaks at x = 0.
    model = OccupancyGAM("1", "wind", family=Dynamic(5, "s(x)", "snow")).fit(X, y)
    line = OccupancyMLE("1", "wind", family=Dynamic(5, "x", "snow")).fit(X, y)
    curves = (m.predict_interval(X, "colonization")["estimate"].to_numpy() for m in (model, line))
    smooth, straight = (np.abs(c[::4] - expit(1.2 * X["bend"] - 1)).mean() for c in curves)
    assert smooth < straight / 2
    assert model.smooths_["edf"].iloc[0] > 3


def test_units_that_sway_a_prior_are_reported(seasons):
    X, y = seasons
    X = X.assign(**X.filter(like="snow") / 100)
    with pytest.warns(DataWarning, match="extinction snow would be"):
        PenalizedOccupancy("elev", "wind", family=MODEL.family).fit(X, y)


def test_no_extinction_is_at_the_boundary():
    X, y = make_dynamic_survey(
        100, extinction={"Intercept": -30}, detection={"Intercept": 4}, random_state=0
    )
    with pytest.warns(BoundaryWarning, match="diverge: extinction Intercept"):
        assert not OccupancyMLE("1", family=Dynamic(5)).fit(X, y).converged_


@pytest.mark.filterwarnings("ignore::occusk.exceptions.BoundaryWarning")
def test_single_visits_are_reported(seasons):
    with pytest.warns(IdentifiabilityWarning, match="more than one visit in a season"):
        OccupancyMLE(family=Dynamic(5)).fit(None, seasons[1].to_numpy()[:, ::3])


@pytest.mark.filterwarnings("ignore::occusk.exceptions.OccuskWarning")
@pytest.mark.parametrize("seed", range(8))
def test_changes_around_a_season_without_visits_are_not_determined(seed):
    y = make_dynamic_survey(200, 5, 3, random_state=seed)[1]
    y[:, 6:9] = np.nan
    with pytest.warns(OccuskWarning) as caught:
        OccupancyMLE(family=Dynamic(5, "season", "season")).fit(None, y)
    said = {str(each.message)[:39]: each.category for each in caught}
    assert said["No site was visited in the season 3, so"] is IdentifiabilityWarning
    assert OccupancyMLE(family=Dynamic(5)).fit(None, y).converged_


def test_a_missing_covariate_of_a_change_is_named(seasons):
    X, y = seasons[0].copy(), seasons[1]
    X.loc[:2, "snow2"] = X.loc[7, "snow5"] = np.nan
    with pytest.raises(ValueError, match=r"'snow' is missing for 3 .*\(in snow2\)"):
        fit(X, y, missing="raise")
    with pytest.warns(DataWarning, match="3 of the sites.*snow2"):
        assert_allclose(fit(X, y).params_, fit(X[3:], y[3:]).params_)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"family__seasons": 4}, "15 visits of y do not divide into seasons=4"),
        ({"family__seasons": [3, 3]}, "do not divide"),
        ({"family__seasons": 1}, "only one season"),
        ({"family__seasons": 2.5}, "seasons must be a number"),
        ({"family__seasons": 3}, r"names of y's columns show \[3, 3, 3, 3, 3\]"),
        ({"family__colonization": "wind"}, "'wind' has 15 columns .* each of the 5 seasons"),
        ({"family__colonization": "visit"}, "cannot use 'visit'"),
        ({"family__extinction": "rain"}, "extinction formula.*'rain'"),
        ({"occupancy": "snow"}, "first season alone.*'snow1'"),
        ({"family": "dynamic"}, "occusk.families"),
        ({"family": Dynamic}, "an instance"),
        ({"link": {"colonisation": "probit"}}, "'colonization'"),
    ],
)
def test_bad_input_names_its_cause(seasons, changes, message):
    with pytest.raises(ValueError, match=message):
        fit(*seasons, **changes)


def test_new_data_need_the_same_seasons(seasons):
    X, y = seasons
    with pytest.raises(ValueError, match="y has 12 visits"):
        fit(X, y).predict_presence(X, y.iloc[:, :12])
    with pytest.raises(ValueError, match="'snow' has 3 columns"):
        fit(X.drop(columns=["snow4", "snow5"]), y)


@pytest.mark.parametrize(
    "name", sorted({*occusk.__all__} - {*GENERAL, "BayesianOccupancy", "BoostedOccupancy"})
)
def test_other_estimators_say_that_they_are_for_one_season(name, seasons):
    X, y = seasons[0].assign(x=0.0, y=1.0), seasons[1].to_numpy()
    model = getattr(occusk, name)("1", family=Dynamic(5))
    with pytest.raises(ValueError, match=f"{name} is only for the single-season family"):
        model.fit(X, y[..., None] if name.startswith("Community") else y)


@pytest.mark.parametrize(
    "model", [PenalizedOccupancy(penalty="mpl"), BayesianOccupancy(sampler="drum")], ids=repr
)
def test_so_do_methods_written_for_one(model, seasons):
    with pytest.raises(ValueError, match="only for the single-season family"):
        clone(model).set_params(family=Dynamic(5)).fit(None, seasons[1])
    with pytest.raises(ValueError, match="same link for both"):
        clone(model).set_params(family=SingleSeason(), link={"detection": "probit"}).fit(
            None, seasons[1]
        )


def test_a_covariate_of_a_change_does_not_enter_detection_unasked(seasons):
    model = OccupancyMLE("elev", family=Dynamic(5, extinction="snow")).fit(*seasons)
    assert list(model.params_["detection"].index) == ["Intercept"]
