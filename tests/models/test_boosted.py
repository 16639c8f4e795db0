"""Gradient boosting of the likelihood, and what the tools make of it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from sklearn.exceptions import ConvergenceWarning
from sklearn.inspection import partial_dependence

from occusk import BoostedOccupancy, EMOccupancy, OccupancyMLE, PenalizedOccupancyCV, datasets
from occusk.exceptions import DataWarning
from occusk.families import Dynamic
from occusk.inference import bootstrap, trend
from occusk.inspection import contributions, design_matrix, permutation_importance

lightgbm = pytest.importorskip("lightgbm")


def nonlinear(n_sites, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.standard_normal((n_sites, 3)), columns=["wet", "cover", "noise"])
    X["soil"] = rng.choice(["clay", "peat", "sand"], n_sites)
    psi = expit(1 - X.wet**2 + 1.5 * (X.soil == "peat") - 0.5).to_numpy()
    p = expit(0.5 - np.abs(X.cover)).to_numpy()
    y = (rng.random(n_sites) < psi)[:, None] & (rng.random((n_sites, 4)) < p[:, None])
    return X, y.astype(float), psi, p


X, Y, PSI, P = nonlinear(2000)
TERMS = "wet + cover + noise + soil", "wet + cover"


@pytest.fixture(scope="module")
def model():
    return BoostedOccupancy(*TERMS).fit(X, Y)


def test_the_defaults_separate_occupancy_from_detection(model):
    new, y, psi, p = nonlinear(3000, seed=1)
    assert np.abs(model.predict(new) - psi).mean() < 0.06
    assert np.abs(model.predict_detection(new)[:, 0] - p).mean() < 0.04
    assert model.score(new, y) > OccupancyMLE(*TERMS).fit(X, Y).score(new, y) + 0.08
    assert model.log_likelihood_ == pytest.approx(model.score_sites(X, Y).sum())


def test_it_makes_up_no_intervals(model):
    table = model.predict(X, interval=0.95)
    assert_allclose(table["estimate"], model.predict(X))
    assert table[["se", "lower", "upper"]].isna().all(axis=None)


def test_contributions_add_up_and_importances_find_the_covariates(model):
    parts = contributions(model, X)
    assert_allclose(parts.sum(axis=1), logit(model.predict(X)), atol=1e-9)
    assert list(parts.std().nlargest(2).index) == ["wet", "soil"]
    assert_allclose(
        contributions(model, X, "detection").sum(axis=1),
        logit(model.predict_detection(X)).ravel(),
        atol=1e-9,
    )
    assert model.feature_importances_[2] < 0.05 < model.feature_importances_[[0, 1, 3]].min()
    falls = permutation_importance(model, X, Y, n_repeats=1, random_state=0)["importance"]
    assert set(falls.nlargest(3).index) == {
        ("occupancy", "wet"),
        ("occupancy", "soil"),
        ("detection", "cover"),
    }
    curve = partial_dependence(model, X, ["wet"], grid_resolution=3)["average"][0]
    assert curve[1] > curve[[0, 2]].max() + 0.3


@pytest.mark.parametrize(
    "name", ["dynamic", "abundance", "count", "false_positive", "multi_state", "multi_scale"]
)
def test_trees_on_one_factor_reach_the_maximum_likelihood_of_any_family(name):
    X, y, truth = getattr(datasets, f"make_{name}_survey")(400, return_truth=True, random_state=1)
    X = pd.DataFrame({"side": np.where(X.iloc[:, 0] > 0, "high", "low")})
    family = truth.family
    family.set_params(
        **{
            k: "1"
            for k, v in family.get_params(deep=False).items()
            if isinstance(v, str) and v != "auto"
        }
    )
    options = {"n_estimators": 300, "learning_rate": 0.5, "early_stopping": False}
    model = BoostedOccupancy("side", "side", family=family, **options).fit(X, y)
    exact = OccupancyMLE("side", "side", family=family).fit(X, y)
    assert model.log_likelihood_ == pytest.approx(exact.log_likelihood_, abs=0.1)
    assert_allclose(model.predict(X), exact.predict(X), atol=0.015)


def test_missing_values_are_kept_and_can_be_informative():
    lacking = X.assign(noise=X["noise"].mask(PSI > 0.6), soil=X["soil"].mask(X.index % 9 == 0))
    model = BoostedOccupancy("noise + soil", "1").fit(lacking, Y)
    assert model.n_sites_ == 2000
    assert model.predict(lacking)[PSI > 0.6].mean() == pytest.approx(
        PSI[PSI > 0.6].mean(), abs=0.06
    )


def test_a_gap_that_the_fit_never_saw_has_no_prediction(model):
    assert np.isnan(model.predict(X[:2].assign(wet=[np.nan, 0.0]))).tolist() == [True, False]


def test_the_chance_of_a_detection_counts_every_visit_that_the_model_uses():
    table, y = datasets.make_survey(300, 3, random_state=0)
    table.loc[::2, ["wind2", "wind3"]] = np.nan
    model = BoostedOccupancy("elev", "wind", n_estimators=5, early_stopping=False).fit(table, y)
    expected = model.predict(table) * (1 - np.prod(1 - model.predict_detection(table), axis=1))
    assert_allclose(model.predict(table, target="detected"), expected)


def test_histories_with_counts_are_that_many_sites():
    rng, table = np.random.default_rng(0), pd.DataFrame({"soil": ["peat", "sand"] * 300})
    y = (rng.random(600) < np.tile([0.85, 0.15], 300))[:, None] & (rng.random((600, 4)) < 0.5)
    counted = table.join(pd.DataFrame(y)).value_counts().reset_index()
    data = counted[["soil"]], counted[[0, 1, 2, 3]].to_numpy(float), counted["count"]
    expected = OccupancyMLE("soil").fit(table, y).predict(table[:2])
    assert_allclose(BoostedOccupancy("soil").fit(*data).predict(table[:2]), expected, atol=0.04)
    with pytest.warns(DataWarning, match="Repeat each row"):
        ridge = PenalizedOccupancyCV("soil").fit(*data)
    assert_allclose(ridge.predict(table[:2]), expected, atol=0.04)


def test_a_rare_habitat_is_found():
    rng, table = np.random.default_rng(0), pd.DataFrame({"bog": np.arange(5000) < 25})
    occupied = rng.random(5000) < np.where(table["bog"], 0.95, 0.02)
    y = occupied[:, None] & (rng.random((5000, 3)) < 0.7)
    assert BoostedOccupancy("bog").fit(table, y).predict(table[:1])[0] > 0.7


def test_an_offset_and_weights_enter_the_likelihood():
    X, y, truth = datasets.make_count_survey(300, return_truth=True, random_state=0)
    options = {
        "n_estimators": 10,
        "early_stopping": False,
        "min_samples_leaf": 1,
        "max_leaf_nodes": 2,
    }
    model = BoostedOccupancy("1", "wind + offset(log(days))", family=truth.family, **options)
    longer = X.assign(**{name: 2 * X[name] for name in X if name.startswith("days")})
    assert_allclose(model.fit(X, y).predict_detection(longer), 2 * model.predict_detection(X))
    weights = 1 + 3 * (y.sum(axis=1) == 0)
    exact = OccupancyMLE("1", "wind + offset(log(days))", family=truth.family).fit(X, y, weights)
    assert_allclose(model.fit(X, y, weights).predict(X), exact.predict(X), atol=0.01)


def test_a_monotonic_constraint_holds():
    model = BoostedOccupancy(*TERMS, monotonic_cst={"occupancy": {"wet": -1}}).fit(X, Y)
    steps = np.diff(model.predict(X.iloc[[0] * 50].assign(wet=np.linspace(-3, 3, 50))))
    assert steps.max() <= 0 < -steps.sum() - 0.2


def test_groups_are_held_out_whole():
    rng, group = np.random.default_rng(0), np.arange(900) // 30
    table = pd.DataFrame({"place": rng.normal(size=30)[group]})
    y = (rng.random(30) < 0.5)[group, None] & (rng.random((900, 3)) < 0.6)
    # The covariate only names the group, so it helps at new sites but not in new groups.
    model = BoostedOccupancy("place", "1", n_estimators=60, max_leaf_nodes=12, learning_rate=0.3)
    with pytest.warns(ConvergenceWarning):
        by_site = model.fit(table, y).predict(table).std()
    assert model.fit(table, y, groups=group).predict(table).std() < 0.5 * by_site


def test_a_trend_follows_the_seasons():
    X, y = datasets.make_dynamic_survey(400, random_state=0)
    family = Dynamic(colonization="elev", extinction="elev", seasons=5)
    found, linear = (
        trend(k("elev", "wind", family=family).fit(X, y), X)
        for k in (BoostedOccupancy, OccupancyMLE)
    )
    assert_allclose(found["estimate"], linear["estimate"], atol=0.02)
    assert found["se"].isna().all()


def test_too_few_trees_warn():
    with pytest.warns(ConvergenceWarning, match="still rising"):
        BoostedOccupancy(*TERMS, n_estimators=3).fit(X, Y)


def test_the_bootstrap_warns_of_the_bias_of_trees():
    model = BoostedOccupancy("wet", "1", n_estimators=3, early_stopping=False)
    with pytest.warns(UserWarning, match="bias"):
        bootstrap(model, X[:200], Y[:200], statistic=lambda m: m.predict(X[:1]), n_resamples=3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"learning_rate": {"ocupancy": 0.1}}, "ocupancy"),
        ({"monotonic_cst": {"soil": 1}}, "soil"),
        ({"occupancy": "s(wet)"}, r"s\(wet\)"),
        ({"occupancy": "wet + (1 | soil)"}, "takes no random term"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        BoostedOccupancy(*TERMS).set_params(**arguments).fit(X, Y)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_em_gives_a_learner_the_table_as_it_is():
    table = X[:600].assign(wet=(50 * X["wet"] + 7).mask(X.index % 10 == 0))
    learner = lightgbm.LGBMClassifier(n_estimators=20, early_stopping_round=3, n_jobs=1, verbose=-1)
    model = EMOccupancy(
        "wet + soil", "1", occupancy_estimator=learner, standardize=True, max_iter=2, random_state=0
    )
    seen = design_matrix(model.fit(table, Y[:600]), table)
    assert model.n_sites_ == 600
    assert model.occupancy_estimator_.feature_name_ == list(seen) == ["wet", "soil"]
    assert seen["soil"].dtype == "category"
    assert_allclose(model.occupancy_estimator_.predict_proba(seen)[:, 1], model.predict(table))
    assert_allclose(contributions(model, table).sum(axis=1), logit(model.predict(table)), atol=1e-9)
