"""Designs whose visits stop at the first detection, and sites that differ in detection."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from occusk import BayesianOccupancy, OccupancyMLE
from occusk.datasets import make_dynamic_survey, make_survey
from occusk.exceptions import DataWarning
from occusk.families import Dynamic
from occusk.inference import bootstrap, goodness_of_fit, posterior_check, residuals
from occusk.planning import plan_effort, power


def removal_survey(n_sites, seed=0, **options):
    X, y = make_survey(n_sites, 5, removal=True, random_state=seed, **options)
    wind = X.filter(like="wind")
    return X.assign(**wind.mask(np.isnan(y))), y


def test_the_test_of_fit_passes_the_true_model_and_fails_a_false_one():
    X, y = removal_survey(400)
    test = goodness_of_fit(
        OccupancyMLE("elev + forest", "wind").fit(X, y), X, y, n_resamples=39, random_state=0
    )
    assert (test.removal, test.p_value > 0.05, test.c_hat < 3) == (True, True, True)
    assert test.table.loc["01...", "observed"] == (y[:, 1] == 1).sum()
    y[y[:, 1] == 1] = 0  # Nothing can be found on the second visit.
    model = OccupancyMLE("1", "1").fit(X, y)
    assert goodness_of_fit(model, X, y, n_resamples=39, random_state=0).p_value == 0.025


@pytest.mark.parametrize("family", [None, Dynamic(3)])
def test_residuals_are_standard_normal(family):
    X, y = make_dynamic_survey(2500, 3, 4, random_state=0) if family else removal_survey(4000)
    model = OccupancyMLE("elev", "wind", family=family)
    if family:
        y = model.fit(X, y).sample(X, 0, removal=True)
    found = residuals(model.fit(X, y), X, y)
    for _, column in found.items():
        assert stats.kstest(column.dropna(), "norm").pvalue > 0.01
    assert residuals(model, X, y, removal=False)["occupancy"].mean() > 0.05


@pytest.mark.parametrize("statistic", ["frequencies", "sites", "visits", "deviance"])
def test_a_posterior_check_passes_the_true_model(statistic):
    X, y = removal_survey(300)
    model = BayesianOccupancy("elev + forest", "wind", random_state=0).fit(X, y)
    assert 0.05 < posterior_check(model, X, y, statistic=statistic, n_draws=200).p_value < 0.95


def test_the_parametric_bootstrap_has_the_errors_of_the_design():
    X, y = removal_survey(600)
    model = OccupancyMLE("elev + forest", "wind").fit(X, y)
    found = bootstrap(model, X, y, parametric=True, n_resamples=100, random_state=0)
    np.testing.assert_allclose(found.interval()["se"], model.standard_errors_, rtol=0.25)


def test_the_design_is_not_guessed_from_missed_visits_and_a_mixture_warns():
    X, y = make_survey(300, 4, missed=0.4, random_state=0)
    model = OccupancyMLE("elev", "wind").fit(X, y)
    assert residuals(model, X, y).equals(residuals(model, X, y, removal=False))
    with pytest.raises(ValueError, match="visited again"):
        residuals(model, X, y, removal=True)
    y[:250] = make_survey(300, 4, removal=True, random_state=0)[1][:250]
    with pytest.warns(DataWarning, match="removal design"):
        residuals(model, X, y)


def test_the_planned_error_and_cost_are_those_of_a_fit():
    row = plan_effort(0.6, 0.3, budget=200_000, max_visits=5, removal=True).table.loc[5]
    effects = {"occupancy": {"Intercept": np.log(1.5)}, "detection": {"Intercept": np.log(3 / 7)}}
    _, y = make_survey(row.n_sites, 5, removal=True, random_state=0, **effects)
    model = OccupancyMLE().fit(None, y)
    assert model.n_visits_ == pytest.approx(row.cost, rel=0.01)
    assert model.predict_interval(None)["se"].iloc[0] == pytest.approx(row.rmse, rel=0.05)


def test_power_falls_for_detection_and_keeps_its_level():
    plan = {"psi": 0.6, "p": 0.5, "process": "detection", "n_simulations": 150, "random_state": 0}
    assert power(0.3, 100, 5, removal=True, **plan).power < power(0.3, 100, 5, **plan).power - 0.2
    assert power(0, 100, 5, removal=True, **plan).power < 0.1


@pytest.mark.parametrize(("sd", "rejected"), [(0, False), (1, True)])
def test_sites_that_differ_in_detection_over_seasons_are_found(sd, rejected):
    rng = np.random.default_rng(0)
    occupied = make_dynamic_survey(150, 5, 3, return_truth=True, random_state=0)[2].occupied
    y = occupied.repeat(3, axis=1) & (rng.random((150, 15)) < expit(rng.normal(0, sd, (150, 1))))
    model = OccupancyMLE(family=Dynamic(5)).fit(None, y)
    test = goodness_of_fit(model, None, y, n_resamples=99, random_state=0)
    assert (test.p_value <= 0.05, test.by_statistic["correlation"] <= 0.05) == (rejected, rejected)
