"""What every estimator promises, on ordinary input and on the inputs that break other programs."""

import functools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline

import occusk
from occusk.datasets import make_survey
from occusk.exceptions import BoundaryWarning, DataWarning, IdentifiabilityWarning
from occusk.inference import occupied_sites
from occusk.metrics import neg_brier_scorer

# The chains here are far too short to pass their diagnostics, and detection too poor for
# variational intervals.
pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore:The approximation is too narrow"
)

CHAINS = {"n_draws": 12, "n_warmup": 12, "n_chains": 1, "random_state": 0}
LOGISTIC = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-8)
OPTIONS = {
    "OccupancyMLE": {},
    "PenalizedOccupancy": {"penalty": "bayes"},
    "PenalizedOccupancyCV": {"penalty": "bayes"},
    "TwoStageOccupancy": {"first_stage": "conditional"},
    "OccupancyGAM": {},
    "ConstantOccupancy": {"occupancy": "1", "detection": "1"},
    "VariationalOccupancy": {"n_draws": 200},
    "BayesianOccupancy": CHAINS | {"n_draws": 100},
    "SpatialOccupancy": CHAINS | {"n_basis": 3},
    "AutologisticOccupancy": CHAINS,
    "CommunityOccupancy": CHAINS,
    "BoostedOccupancy": {"n_estimators": 15, "early_stopping": False},
    "EMOccupancy": {"occupancy_estimator": LOGISTIC, "detection_estimator": LOGISTIC},
    "NaiveOccupancy": {"estimator": LOGISTIC},
}
CONSTANT, COMMUNITY, NAIVE = "ConstantOccupancy", "CommunityOccupancy", "NaiveOccupancy"
MAPPED = {"SpatialOccupancy", "AutologisticOccupancy"}
SAMPLED = {"BayesianOccupancy", COMMUNITY, *MAPPED}
AVERAGED = {"VariationalOccupancy", *SAMPLED}
SHRUNK = {"PenalizedOccupancy", "PenalizedOccupancyCV", *AVERAGED}
UNPENALISED = {"OccupancyMLE", "TwoStageOccupancy", "OccupancyGAM"}
BOOSTED = "BoostedOccupancy"
CLASSIFIERS = {"EMOccupancy", NAIVE, BOOSTED}
WIND = ["wind1", "wind2", "wind3", "wind4"]


def only(names):
    return pytest.mark.parametrize("name", [name for name in OPTIONS if name in names])


def but(*names):
    return only(set(OPTIONS) - set(names))


every = but()


def make(name, **changes):
    model = getattr(occusk, name)()
    wanted = {"occupancy": "scale(elev) + habitat", "detection": "wind + elev"} | changes
    wanted |= OPTIONS[name]
    return model.set_params(**{k: v for k, v in wanted.items() if k in model.get_params()})


def data(name):
    """A 12 × 12 grid, whose second site was never visited."""
    effects = {"occupancy": {"elev": 1.0}, "detection": {"Intercept": 0.3, "wind": -0.7}}
    X, y = make_survey(144, 4, **effects, missed=0 if name == CONSTANT else 0.15, random_state=3)
    X = X.assign(
        habitat=["fen", "heath", "wood"] * 48, x=np.arange(144) // 12, y=np.arange(144) % 12
    )
    X.index = pd.Index([f"s{i}" for i in range(144)], name="site")
    y[1] = np.nan
    return X, y


def target(name, y):
    """A community gets the histories twice, as two species."""
    y = np.asarray(y)
    return np.dstack([y.reshape(len(y), -1)] * 2) if name == COMMUNITY else y


def one(name, values):
    return values[..., 0] if name == COMMUNITY else values


def fit(name, X, y, **changes):
    return make(name, **changes).fit(X, target(name, y))


@functools.cache
def fitted(name):
    return fit(name, *data(name))


def test_no_estimator_is_left_out():
    assert set(OPTIONS) == set(occusk.__all__)


@but(NAIVE)
def test_predictions_are_probabilities_that_agree_with_each_other(name):
    (X, y), model = data(name), fitted(name)
    psi, p = one(name, model.predict(X)), one(name, model.predict_detection(X))
    presence = one(name, model.predict_presence(X, target(name, y)))
    detected = (y == 1).any(axis=1)
    assert (psi.shape, p.shape) == ((144,), (144, 4))
    assert ((psi > 0) & (psi < 1)).all()
    assert ((p > 0) & (p <= 1)).all()
    assert (presence[detected] == 1).all()
    assert (presence[~detected] <= psi[~detected] + 1e-12).all()
    assert presence[1] == pytest.approx(psi[1])
    assert (model.n_sites_, model.n_visits_) == (143, np.isfinite(y).sum())


def test_the_naive_baseline_makes_up_no_detection_probability():
    (X, y), model = data(NAIVE), fitted(NAIVE)
    assert (model.predict_presence(X, y)[(y == 1).any(axis=1)] == 1).all()
    for method in (model.predict_detection, model.sample):
        with pytest.raises(ValueError, match="ignores detection"):
            method(X)


@but(*CLASSIFIERS)
@pytest.mark.parametrize("process", ["occupancy", "detection"])
def test_intervals_do_not_depend_on_how_many_rows_are_taken_at_once(name, process, monkeypatch):
    X, model = data(name)[0], fitted(name)
    X.loc["s50", "elev"] = np.nan
    whole = model.predict_interval(X, process)
    monkeypatch.setattr("occusk._fit.intervals._ROWS_AT_ONCE", 100)
    pd.testing.assert_frame_equal(model.predict_interval(X, process), whole, rtol=1e-9)


@but(CONSTANT)
def test_occupancy_follows_the_truth(name):
    X, _ = data(name)
    assert np.corrcoef(one(name, fitted(name).predict(X)), X["elev"])[0, 1] > 0.6


@but(NAIVE)
def test_scores_are_the_log_likelihood_of_the_predictions(name):
    (X, y), model = data(name), fitted(name)
    scores = model.score_sites(X, target(name, y))
    by_site = scores.reshape(144, -1).mean(axis=1)
    assert by_site[1] == 0
    assert model.score(X, target(name, y)) == pytest.approx(by_site.sum() / 143)
    psi, p = one(name, model.predict(X)), one(name, model.predict_detection(X))
    occupied = np.prod(np.where(np.isnan(y), 1, np.where(y == 1, p, 1 - p)), axis=1)
    expected = np.log(psi * occupied + (1 - psi) * ~(y == 1).any(axis=1))
    if name in AVERAGED:  # The mean of a likelihood is only near the likelihood of the means.
        assert np.abs(one(name, scores) - expected).mean() < 0.05
    else:
        assert_allclose(scores, expected, atol=1e-9)
        assert model.log_likelihood_ == pytest.approx(expected.sum())


@but(*CLASSIFIERS)
def test_tables_have_the_common_layout(name):
    (X, _), model = data(name), fitted(name)
    assert list(model.params_.index.unique(0)) == ["occupancy", "detection"]
    assert model.params_["occupancy"].index[0] == model.params_["detection"].index[0] == "Intercept"
    summary = model.summary().loc[model.params_.index]
    assert_allclose(summary["estimate"], model.params_)
    assert_allclose(summary["se"], model.standard_errors_)
    assert_allclose(np.sqrt(np.diag(model.covariance_)), model.standard_errors_)
    for process, values in (
        ("occupancy", model.predict(X)),
        ("detection", model.predict_detection(X)),
    ):
        wide, narrow = (model.predict_interval(X, process, level) for level in (0.95, 0.5))
        assert list(wide.columns) == ["estimate", "se", "lower", "upper"]
        assert_allclose(wide["estimate"], values.ravel())
        if not name.startswith("Penalized"):
            assert ((wide["lower"] <= narrow["lower"]) & (narrow["upper"] <= wide["upper"])).all()


@but(NAIVE)
def test_samples_have_the_predicted_rate(name):
    (X, _), model = data(name), fitted(name)
    samples = [model.sample(X, random_state=seed) for seed in range(20)]
    assert_array_equal(model.sample(X, random_state=0), samples[0])
    expected = (model.predict(X)[:, None] * model.predict_detection(X)).mean()
    assert np.mean(samples) == pytest.approx(expected, abs=0.04)


@every
def test_a_pickle_predicts_the_same_and_a_clone_is_unfitted(name):
    (X, _), model = data(name), fitted(name)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))
    with pytest.raises(NotFittedError):
        clone(model).predict(X)


@every
def test_it_cross_validates_at_the_end_of_a_pipeline(name):
    X, y = data(name)
    pipeline, folds = make_pipeline(make(name)), KFold(2, shuffle=True, random_state=0)
    with warnings.catch_warnings(action="ignore"):
        scores = cross_val_score(
            pipeline, X, target(name, y), cv=folds, scoring=neg_brier_scorer, error_score="raise"
        )
    assert ((scores > -0.33) & (scores < -0.1)).all()


@every
def test_unused_columns_and_the_place_of_a_missed_visit_change_nothing(name):
    X, y = data(name)
    order = np.argsort(np.isnan(y), axis=1, kind="stable")
    other = X.assign(blank=np.nan, notes="see map")
    other[WIND] = np.take_along_axis(X[WIND].to_numpy(), order, axis=1)
    before = other.copy()
    model = fit(name, other, np.take_along_axis(y, order, axis=1))
    assert_allclose(model.predict(X), fitted(name).predict(X), rtol=1e-9)
    assert other.equals(before)


@but(CONSTANT, BOOSTED)
def test_a_row_predicts_the_same_alone_and_a_gap_gives_nan(name):
    (X, _), model = data(name), fitted(name)
    expected = model.predict(X)
    assert_allclose(model.predict(X.iloc[[7], ::-1].drop(columns=WIND)), expected[[7]])
    gaps = X.assign(elev=X["elev"].mask(X["habitat"] == "fen"))
    expected[::3] = np.nan
    assert_allclose(model.predict(gaps), expected)
    with pytest.raises(ValueError, match="'habitat' has the level 'tundra'"):
        model.predict(X.assign(habitat="tundra"))


@every
@pytest.mark.parametrize("value", [-1, 0.5])
def test_a_bad_history_is_named(name, value):
    X, y = data(name)
    y[6, 2] = value
    with pytest.raises(ValueError, match=rf"{value}.* site 6 .*visit 3"):
        fit(name, X, y)


@every
def test_rows_are_never_paired_silently(name):
    X, y = data(name)
    with pytest.raises(ValueError, match="X has 143 rows but y has 144"):
        fit(name, X[1:], y)
    frame = pd.DataFrame(y, index=X.index[::-1])
    if name == COMMUNITY:
        frame = pd.concat({"a": frame, "b": frame}, axis=1)
    with pytest.raises(ValueError, match="indexed by different sites"):
        make(name).fit(X, frame)


@but(CONSTANT, NAIVE, BOOSTED)
def test_a_visit_without_its_covariate_is_dropped_and_still_counts_as_seen(name):
    X, y = data(name)
    site = np.flatnonzero((y[:, 0] == 1) & (np.nansum(y, axis=1) == 1))[0]
    X.loc[X.index[site], "wind1"] = np.nan
    with pytest.warns(DataWarning, match="'wind' is missing for 1 of"):
        model = fit(name, X, y)
    assert model.n_visits_ == fitted(name).n_visits_ - 1
    with pytest.warns(DataWarning):
        assert one(name, model.predict_presence(X, target(name, y)))[site] == 1
    with pytest.raises(ValueError, match="'wind' is missing"):
        fit(name, X, y, missing="raise")


@but(*SAMPLED, "PenalizedOccupancyCV", "VariationalOccupancy", BOOSTED)
def test_a_weight_equals_repetition(name):
    X, y = data(name)
    weights = np.arange(144) % 4
    rows = np.arange(144).repeat(weights)
    weighted, repeated = make(name).fit(X, y, weights), make(name).fit(X.iloc[rows], y[rows])
    assert_allclose(weighted.predict(X), repeated.predict(X), atol=1e-5)
    assert weighted.n_sites_ == repeated.n_sites_


@only(UNPENALISED | SHRUNK)
def test_metres_change_nothing_or_bring_a_warning(name):
    X, y = data(name)
    metres = X.assign(elev=X["elev"] * 600 + 1200)
    if name in SHRUNK:
        # Under the autologistic model's vague prior, metres move nothing.
        variance = {"prior_variance": 2.72}
        with pytest.warns(DataWarning, match="scale of a covariate matters"):
            fit(name, metres, y, **variance)
    else:
        assert_allclose(fit(name, metres, y).predict(metres), fitted(name).predict(X), atol=1e-6)


@only(UNPENALISED)
def test_aliased_terms_are_named(name):
    X, y = data(name)
    with pytest.raises(ValueError, match="'twice' is a combination of 'elev'"):
        fit(name, X.assign(twice=2 * X["elev"]), y, occupancy="elev + twice")


@only(UNPENALISED | {CONSTANT})
def test_detection_on_every_visit_is_a_finite_boundary_fit(name):
    with pytest.warns((BoundaryWarning, IdentifiabilityWarning)) as caught:
        model = fit(name, None, np.ones((10, 3)), occupancy="1", detection="1")
    assert any(w.category is BoundaryWarning and "penal" in str(w.message) for w in caught)
    assert_allclose(model.predict(None), 1, atol=1e-4)
    assert np.isfinite(model.params_).all()


def complaints(name, X, y, **changes):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            fit(name, X, y, **changes)
        except ValueError as error:
            return str(error)
    return " ".join(str(w.message) for w in caught if w.category is IdentifiabilityWarning)


@every
def test_without_a_detection_occupancy_is_not_estimable(name):
    X, y = data(name)
    assert "not estimable" in complaints(name, X, y * 0)


@but(NAIVE)
def test_one_visit_cannot_separate_the_processes(name):
    X, y = data(name)
    assert "visit" in complaints(name, X, y[:, 0], occupancy="1", detection="1")


@but(COMMUNITY, *CLASSIFIERS)
def test_the_occupied_sites_are_at_least_those_seen(name):
    X, y = data(name)
    count = occupied_sites(fitted(name), X, y, n_draws=50)
    assert (
        (y == 1).any(axis=1).sum() <= count["lower"] <= count["estimate"] <= count["upper"] <= 144
    )
