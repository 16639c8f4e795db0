import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score

from occusk import AutologisticOccupancy, OccupancyMLE
from occusk._numerics.spatial.autologistic import StateSweep
from occusk.comparison import rank_models
from occusk.datasets import make_autologistic_survey, make_patches
from occusk.exceptions import BoundaryWarning, DataWarning, IdentifiabilityWarning
from occusk.inference import occupied_sites
from occusk.model_selection import SpatialBlockKFold

# The chains here are short on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
SHORT = {"n_chains": 1, "n_warmup": 100, "n_draws": 300, "n_sweeps": 1, "random_state": 0}
X, Y, TRUTH = make_patches(return_truth=True, random_state=0)
UNSEEN = np.isnan(Y[:, 0])


def fit(X=X, y=Y, sample_weight=None, **options):
    model = AutologisticOccupancy(**SHORT | {"perfect_detection": True} | options)
    return model.fit(X, y, sample_weight)


@pytest.fixture(scope="module")
def model():
    return fit()


@pytest.mark.parametrize(
    ("seed", "options"),
    [
        (0, {}),
        (1, {}),
        (2, {}),
        (3, {"neighbor_sum": "probabilities", "pseudolikelihood": "interior"}),
    ],
)
def test_patches_are_mapped_with_under_half_the_error_of_logistic_regression(seed, options):
    X, y, truth = make_patches(return_truth=True, random_state=seed)
    unseen, habitat = np.isnan(y[:, 0]), X[["habitat"]]
    plain = LogisticRegression(C=1e6).fit(habitat[~unseen], y[~unseen, 0])
    maps = fit(X, y, **options).predict(X), plain.predict_proba(habitat)[:, 1]
    spatial, logistic = (np.mean((each - truth.occupied)[unseen] ** 2) for each in maps)
    assert spatial < 0.5 * logistic


def test_the_basic_model_maps_from_neighbours_alone():
    errors = (fit(occupancy="1").predict(X) - TRUTH.occupied)[UNSEEN] ** 2
    assert errors.mean() < 0.7 * TRUTH.occupied.var()


def test_modelling_detection_raises_sensitivity():
    detection = {"Intercept": 0.5, "cover": -1.5}
    X, y, truth = make_patches(detection=detection, return_truth=True, random_state=0)
    with pytest.warns(IdentifiabilityWarning, match="misses among occupied neighbours"):
        modelled = fit(X, y, detection="cover", perfect_detection=False)
    found, naive = (
        m.predict_presence(X, y) > 0.5 for m in (modelled, fit(X, y, occupancy="habitat"))
    )
    assert found[truth.occupied].mean() > naive[truth.occupied].mean() + 0.2
    assert found[~truth.occupied].mean() < 0.15


@pytest.mark.parametrize("pseudolikelihood", ["sampled", "all"])
def test_the_coefficients_of_a_simulation_are_recovered(pseudolikelihood):
    X, y, truth = make_autologistic_survey((40, 40), 3, return_truth=True, random_state=0)
    order = np.random.default_rng(0).permutation(len(X))
    X, y = X.iloc[order], y[order]
    model = fit(X, y, detection="wind", perfect_detection=False, pseudolikelihood=pseudolikelihood)
    table = model.summary()
    assert (
        np.abs(table.estimate - [*truth.params, 0.5, truth.occupied.sum()]) < 3 * table.se
    ).all()
    assert table.se["spatial", "neighbors"] < 0.1
    count = occupied_sites(model, X, y, n_draws=100)
    assert count.estimate == pytest.approx(table.estimate["spatial", "occupied"], rel=0.005)


def test_the_count_of_occupied_cells_has_the_spread_of_the_chains_maps(model):
    drawn = model.draws_["spatial", "occupied"]
    count = occupied_sites(model, X[::-1], Y[::-1], n_draws=len(drawn))
    assert count.se == pytest.approx(drawn.std())
    assert [count.lower, count.upper] == list(
        np.quantile(drawn, [0.025, 0.975], method="inverted_cdf")
    )
    # A cell searched since the fit is known to be empty, whatever the chains made of it.
    searched = occupied_sites(model, X, np.nan_to_num(Y), n_draws=50)
    assert searched.upper == np.nansum(Y)


def test_a_prior_means_the_same_as_a_series_and_as_a_dict():
    series = pd.Series({("occupancy", "habitat"): 1.0})
    forms = {"occupancy": {"habitat": 1.0}}, series, {"occupancy": series["occupancy"]}
    first, *others = (fit(prior_variance=form, n_warmup=5, n_draws=10) for form in forms)
    for other in others:
        np.testing.assert_array_equal(other.params_, first.params_)


def test_perfect_detection_has_no_coefficient_and_leaves_no_doubt(model):
    model = pickle.loads(pickle.dumps(model))
    assert list(model.params_.index) == [("occupancy", "Intercept"), ("occupancy", "habitat")]
    presence, psi = model.predict_presence(X, Y), model.predict(X)
    np.testing.assert_array_equal(presence[~UNSEEN], Y[~UNSEEN, 0])
    np.testing.assert_allclose(presence[UNSEEN], psi[UNSEEN])
    assert (model.predict_detection(X) == 1).all()
    expected = np.log(np.where(Y[:, 0] == 1, psi, 1 - psi))[~UNSEEN]
    np.testing.assert_allclose(model.score_sites(X, Y)[~UNSEEN], expected, atol=1e-9)
    assert (model.draws_["spatial", "neighbors"] > 0).all()


def test_with_perfect_detection_any_find_stands_for_all_visits(model):
    twice = np.hstack([0 * Y, Y])
    other = fit(y=twice)
    np.testing.assert_allclose(other.params_, model.params_)
    assert other.log_likelihood_ == pytest.approx(model.log_likelihood_)
    np.testing.assert_allclose(other.predict_presence(X, twice), model.predict_presence(X, Y))
    # A score is of the whole history, and a lone find could have come on either visit.
    shared = np.nanmean(Y) * np.log(0.5)
    assert other.score(X, twice) == pytest.approx(model.score(X, Y) + shared, abs=1e-5)


@pytest.mark.filterwarnings("ignore:WAIC is unreliable")
def test_perfect_detection_is_never_ranked_on_other_data_than_its_rival():
    X, y = make_autologistic_survey((14, 14), detection={"Intercept": -0.5}, random_state=0)
    quick = {"n_chains": 1, "n_warmup": 60, "n_draws": 100, "random_state": 0}
    models = [
        AutologisticOccupancy("elev", "1", perfect_detection=flag, **quick).fit(X, y)
        for flag in (True, False)
    ]
    for data in (), (X, y):
        with pytest.raises(ValueError, match=r"different data.*ever detected"):
            rank_models(models, *data, criterion="waic")
    # Each model's scores are the probabilities of the 16 histories, and so sum to one.
    histories = np.array(list(np.ndindex(2, 2, 2, 2)), dtype=float)
    for model in models:
        assert np.exp(model.score_sites(X.iloc[[5] * 16], histories)).sum() == pytest.approx(1)


def test_the_c_index_counts_the_cells_whose_probability_moved(monkeypatch):
    maps, sweep = [], StateSweep.__call__

    def watched(self, logit, coefficient, states, chances, summed, rng):
        sweep(self, logit, coefficient, states, chances, summed, rng)
        maps.append(chances.copy())

    monkeypatch.setattr(StateSweep, "__call__", watched)
    (index,) = fit(n_warmup=5, n_draws=10, n_sweeps=2).c_index_
    np.testing.assert_array_equal(index, (np.abs(np.diff(maps, axis=0)) > 0.05).sum(axis=1)[::2])
    assert index.min() > 0


def test_blocked_cross_validation_prefers_the_neighbour_term():
    X, y = make_patches((24, 24), 2, n_sampled=300, n_visits=3, detection={}, random_state=0)
    folds = SpatialBlockKFold(3, block_size=3)
    models = AutologisticOccupancy(neighbors=8, **SHORT), OccupancyMLE("habitat")
    spatial, plain = (cross_val_score(m, X, y, cv=folds, error_score="raise") for m in models)
    assert spatial.mean() > plain.mean() + 0.05


def test_a_graph_in_pieces_and_a_lone_cell_are_fitted():
    lone = pd.DataFrame({"x": [90], "y": [0], "habitat": [1.0]}, index=["rock"])
    apart = pd.concat([X.assign(x=X.x + 3 * (X.x > 19)), lone])
    with pytest.warns(DataWarning, match="no neighbour .*: rock"):
        model = fit(apart, np.vstack([Y, [np.nan]]))
    assert model.field_[-1] == 0
    assert np.mean((model.predict(apart)[:-1] - TRUTH.occupied)[UNSEEN] ** 2) < 0.04


def test_a_prior_for_one_term_leaves_the_others_vague():
    model = fit(prior_variance={"occupancy": {"habitat": 1e-4}})
    assert abs(model.params_["occupancy", "habitat"]) < 0.02
    named = fit(prior_variance={"occupancy": {"Intercept": 100, "habitat": 1e-4}})
    np.testing.assert_array_equal(model.params_, named.params_)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"X": X.assign(y=X.y.where(X.index != 4, 3))}, "such as sites 3 and 4"),
        ({"sample_weight": np.full(1600, 2)}, "only 0 and 1"),
        ({"detection": "habitat"}, "no detection to model"),
        ({"perfect_detection": "no"}, "True or False"),
        ({"neighbor_prior": 2}, "shape, rate"),
        ({"pseudolikelihood": "edge"}, "pseudolikelihood must be"),
    ],
)
def test_bad_arguments_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


def test_a_map_that_may_be_full_is_reported():
    effects = {"occupancy": {"Intercept": 0.5}, "detection": {"Intercept": -1.4}}
    X, y = make_autologistic_survey(
        (11, 11), neighbor_coefficient=0.3, surveyed=0.4, random_state=0, **effects
    )
    model = AutologisticOccupancy("1", n_draws=200, n_warmup=100, n_chains=1, random_state=0)
    with pytest.warns(BoundaryWarning, match="every cell is occupied"):
        model.fit(X, y)
    assert (model.draws_["spatial", "occupied"] == 121).mean() > 0.2
