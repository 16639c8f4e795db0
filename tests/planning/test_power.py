import numpy as np
import pytest
from scipy.special import expit, logit, ndtr

from occusk import exact
from occusk.exceptions import BoundaryWarning
from occusk.planning import power


@pytest.mark.parametrize("process", ["occupancy", "detection"])
@pytest.mark.parametrize("test", ["likelihood-ratio", "wald"])
def test_at_zero_effect_the_power_is_the_level(process, test):
    result = power(0, 150, 4, 0.5, 0.5, process=process, test=test, random_state=0)
    assert result.power == pytest.approx(0.05, abs=3 * (0.05 * 0.95 / 1000) ** 0.5)


@pytest.mark.parametrize("test", ["likelihood-ratio", "wald"])
def test_power_for_two_habitats_agrees_with_the_large_sample_formula(test):
    psi = expit(logit(0.4) + np.array([-0.3, 0.3]))
    variance = sum(exact.asymptotic_variance(v, 0.6, 150, 4) / (v * (1 - v)) ** 2 for v in psi)
    result = power(
        0.6, 300, 4, 0.4, 0.6, covariate=np.repeat([0, 1], 150), test=test, random_state=0
    )
    assert result.power == pytest.approx(ndtr(0.6 / variance**0.5 - 1.96), abs=3 * result.se)


def test_detection_power_agrees_with_a_logistic_regression_on_the_occupied_sites():
    # With eight visits nearly every occupied site is known, which leaves 60 × 0.5 × 8 trials.
    result = power(0.3, 60, 8, 0.5, 0.5, process="detection", random_state=0)
    assert result.power == pytest.approx(ndtr(0.3 * (240 * 0.245) ** 0.5 - 1.96), abs=3 * result.se)


def test_units_and_batch_size_do_not_change_the_answer(monkeypatch):
    x = np.linspace(-1, 1, 60)
    options = {"process": "detection", "n_simulations": 101, "random_state": 1}
    expected = power(0.8, 60, 4, 0.5, 0.5, covariate=x, **options)
    monkeypatch.setattr("occusk.planning._power._VISITS_AT_ONCE", 240 * 50)
    by_visit = np.repeat(2000 + 100 * x[:, None], 4, axis=1)
    assert power(0.008, 60, 4, 0.5, 0.5, covariate=by_visit, **options) == expected


def test_surveys_too_sparse_to_fit_are_counted_and_reported():
    with pytest.warns(BoundaryWarning, match="no finite estimate"):
        result = power(1, 10, 2, 0.2, 0.2, test="wald", n_simulations=100, random_state=0)
    assert result.n_failed > 50
    assert result.power < 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effect": np.nan}, "effect must be"),
        ({"n_visits": 1}, "n_visits must be"),
        ({"psi": 1}, "psi must be"),
        ({"covariate": np.ones(20)}, "must vary"),
        ({"covariate": np.eye(20, 3)}, r"must have shape \(20,\)"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        power(**{"effect": 1, "n_sites": 20, "n_visits": 3, "psi": 0.5, "p": 0.5, **options})
