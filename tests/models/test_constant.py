import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import cross_val_score

from occusk import ConstantOccupancy, OccupancyMLE, exact
from occusk.datasets import load_frogs
from occusk.exceptions import BoundaryWarning, IdentifiabilityWarning
from occusk.inference import bootstrap

FROGS = np.asarray(load_frogs()[1], dtype=float)


def test_frogs_have_their_exact_figures():
    model = ConstantOccupancy().fit(None, FROGS)
    assert (model.psi_, model.p_, model.psi_se_) == pytest.approx(
        (0.556824, 0.781549, 0.095856), abs=1e-6
    )
    assert model.predict_interval(None)["se"].to_numpy() == pytest.approx(model.psi_se_)
    assert model.predict_interval(None, "detection")["se"].to_numpy() == pytest.approx(model.p_se_)
    assert (model.n_sites_, model.n_visits_, model.converged_) == (27, 108, True)


def test_fit_and_predictions_equal_the_general_solver():
    model, general = ConstantOccupancy().fit(None, FROGS), OccupancyMLE().fit(None, FROGS)
    pd.testing.assert_series_equal(model.params_, general.params_, atol=1e-7)
    assert (model.aicc_, model.bic_) == pytest.approx((general.aicc_, general.bic_))
    assert model.predict_detection(None) == pytest.approx(general.predict_detection(None))
    assert model.predict_presence(None, FROGS) == pytest.approx(
        general.predict_presence(None, FROGS)
    )
    assert np.array_equal(model.sample(None, 0), general.sample(None, 0))


def test_covariance_is_that_of_repeated_surveys():
    model = ConstantOccupancy().fit(None, FROGS[:, :2])
    rng = np.random.default_rng(0)
    counts = rng.binomial(2, model.p_, (4000, 27)) * (rng.random((4000, 27)) < model.psi_)
    found = [exact.estimate(27, 2, np.count_nonzero(row), row.sum()) for row in counts]
    simulated = np.cov([(one.psi, one.p) for one in found], rowvar=False)
    slope = np.array([model.psi_ * (1 - model.psi_), model.p_ * (1 - model.p_)])
    stated = model.covariance_.to_numpy() * np.outer(slope, slope)
    assert stated == pytest.approx(simulated, abs=0.07 * simulated.max())


def test_a_correction_moves_the_predictions_and_the_likelihood():
    model = ConstantOccupancy(bias_correction="unconditional").fit(None, FROGS)
    model = pickle.loads(pickle.dumps(model))
    assert model.psi_ == pytest.approx(0.556291, abs=1e-6)
    assert model.predict(None) == pytest.approx(model.psi_)
    assert model.score_sites(None, FROGS).sum() == pytest.approx(model.log_likelihood_)


def test_weights_count_sites_and_where_the_gaps_fall_does_not_matter():
    histories, counts = np.unique(FROGS, axis=0, return_counts=True)
    padded = np.array([np.insert(row, i % 5, np.nan) for i, row in enumerate(histories)])
    padded = np.vstack([padded, np.full(5, np.nan)])
    model = ConstantOccupancy().fit(None, padded, sample_weight=[*counts, 3])
    plain = ConstantOccupancy().fit(None, FROGS)
    assert (model.psi_, model.psi_se_, model.n_sites_) == (plain.psi_, plain.psi_se_, 27)


def test_it_can_ignore_covariates_to_serve_as_the_null_model():
    X = pd.DataFrame({"x": np.arange(27.0)})
    scores = cross_val_score(ConstantOccupancy("1"), X, FROGS, cv=9)
    assert scores == pytest.approx(cross_val_score(OccupancyMLE("1"), X, FROGS, cv=9))


def test_its_bootstrap_equals_that_of_the_general_solver():
    ours, general = (
        bootstrap(model, None, FROGS, n_resamples=40, random_state=0).samples
        for model in (ConstantOccupancy(), OccupancyMLE())
    )
    assert np.asarray(ours) == pytest.approx(np.asarray(general), abs=1e-6)


def test_an_estimate_outside_the_plausible_region_warns():
    y = np.array([[1, 1, 0], [0, 1, 0], *[[0, 0, 0]] * 3])
    with pytest.warns(IdentifiabilityWarning, match="outside the plausible region"):
        model = ConstantOccupancy(bias_correction="unconditional").fit(None, y)
    assert (model.psi_, model.psi_se_) == pytest.approx((0.373570, 0.340295), abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*outside the plausible region")
@pytest.mark.parametrize(("y", "p"), [(np.eye(10, 3), 0.1), (np.ones((10, 3)), 1)])
def test_an_edge_solution_is_finite_warns_and_claims_no_certainty(y, p):
    with pytest.warns(BoundaryWarning, match="penalty"):
        model = ConstantOccupancy().fit(None, y)
    assert (model.psi_, model.p_, model.converged_) == (1, p, False)
    assert np.isfinite(model.summary().to_numpy()).all()
    assert model.predict_interval(None)["lower"].max() < 1e-6


@pytest.mark.parametrize(
    ("y", "message", "psi"),
    [(np.zeros((8, 3)), "not estimable", 0), (np.arange(8) < 2, "more than one visit", 0.25)],
)
def test_data_that_cannot_tell_warn_and_give_no_standard_error(y, message, psi):
    with pytest.warns(IdentifiabilityWarning, match=message):
        model = ConstantOccupancy().fit(None, y)
    assert model.psi_ == psi
    assert np.isnan(model.psi_se_)


@pytest.mark.parametrize(
    ("options", "X", "y", "weights", "message"),
    [
        ({}, pd.DataFrame({"x": np.arange(27.0)}), FROGS, None, "no covariates, but was given 'x'"),
        ({"detection": "visit"}, None, FROGS, None, "no covariates"),
        ({}, None, np.vstack([FROGS, [1, 0, 1, np.nan]]), None, "uneven, from 3 to 4"),
        ({}, None, FROGS, np.full(27, 0.5), "whole numbers"),
        ({}, None, FROGS, np.full(27, 100), "at most 2,000 sites"),
        ({"bias_correction": True}, None, FROGS, None, "bias_correction must be"),
    ],
)
def test_what_the_theory_does_not_cover_is_refused(options, X, y, weights, message):
    with pytest.raises(ValueError, match=message):
        ConstantOccupancy(**options).fit(X, y, weights)


def test_a_resample_without_a_detection_is_kept_as_the_general_solver_keeps_it():
    y = np.zeros((12, 4))
    y[0, :3] = y[1, 1:3] = 1
    with pytest.warns(BoundaryWarning, match="refits diverged"):
        own, general = (
            bootstrap(model, None, y, n_resamples=60, random_state=0)
            for model in (ConstantOccupancy(), OccupancyMLE())
        )
    assert (own.n_diverged, own.n_failed) == (general.n_diverged, 0)
    assert own.n_diverged > 0
