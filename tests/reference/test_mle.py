import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from occusk import OccupancyMLE
from occusk.exceptions import BoundaryWarning, IdentifiabilityWarning, OccuskWarning
from occusk.inference import profile_interval


def both(values):
    return np.array(values["occupancy"] + values["detection"])


def assert_agrees(model, case):
    assert model.log_likelihood_ == pytest.approx(case["log_likelihood"], abs=1e-6)
    if "estimate" in case:
        assert_allclose(model.params_, both(case["estimate"]), rtol=1e-4)
        assert_allclose(model.standard_errors_, both(case["se"]), rtol=1e-4)


@pytest.fixture
def fit(reference, load_case):
    def fit(name):
        case = reference["mle"][name]
        X, y = load_case(case)
        return OccupancyMLE(case["occupancy"], case["detection"]).fit(X, y), X, y, case

    return fit


@pytest.mark.parametrize(
    "name",
    [
        "simulated",
        "salamander",
        "brook_trout",
        "weta",
        "crossbill",
        "crossbill_unscaled",
        "ovenbird",
    ],
)
def test_fit_agrees_with_unmarked(fit, name):
    model, _, _, case = fit(name)
    assert_agrees(model, case)


def test_the_higher_of_two_maxima_is_returned_and_the_other_shown(fit):
    with pytest.warns(OccuskWarning) as caught:
        model, _, _, case = fit("crossbill_two_maxima")
    assert_agrees(model, case)
    [rival] = [w.message for w in caught if w.category is IdentifiabilityWarning]
    assert "against -196.86" in str(rival)
    assert -198.81 in rival.details["maxima"].index.to_numpy().round(2)
    lower = case["lower_maximum"]
    expected = [lower["log_likelihood"], *both(lower["estimate"])]
    nearest = (model.optima_["log_likelihood"] - expected[0]).abs().idxmin()
    assert_allclose(model.optima_.loc[nearest], expected, rtol=1e-4)


def test_a_finite_maximum_is_returned_when_the_boundary_is_higher(fit):
    with pytest.warns(OccuskWarning) as caught:
        model, _, _, case = fit("crossbill_finite_and_boundary")
    assert_agrees(model, case)
    assert any(w.category is BoundaryWarning and "higher still" in str(w.message) for w in caught)


def test_predictions_and_profile_agree_with_unmarked(fit):
    model, X, y, case = fit("crossbill")
    assert (model.n_sites_, model.n_visits_) == (case["n_sites"], case["n_visits"])
    expected = pd.DataFrame(case["first_sites"])
    found = model.predict_interval(X).assign(presence=model.predict_presence(X, y))
    found = found[expected.columns].head(len(expected))
    assert_allclose(found.drop(columns="upper"), expected.drop(columns="upper"), atol=1e-3)
    # Upper limits also allow for the error in detection, where that would raise them by 0.01.
    rise = found["upper"] - expected["upper"]
    assert (rise > -1e-3).all()
    assert_allclose(rise[expected["estimate"] < 0.1], 0, atol=1e-3)
    limits = profile_interval(model, X, y)[["lower", "upper"]]
    assert_allclose(limits, both(case["profile_95"]), atol=1e-3)


def test_presence_without_a_detection_agrees_with_unmarked(fit):
    model, X, y, case = fit("salamander")
    presence = model.predict_presence(X, y)[y.sum(axis=1) == 0]
    assert_allclose(presence, case["presence_given_no_detection"], atol=1e-3)


@pytest.mark.filterwarnings("ignore::occusk.exceptions.OccuskWarning")
@pytest.mark.parametrize("copies", [1, 30])
def test_a_sharp_local_maximum_of_a_poor_model_does_not_end_the_search(load_case, copies):
    X, y = load_case({"data": "published/crossbill.csv"})
    rows = np.random.default_rng(0).permutation(np.arange(len(y)).repeat(copies))
    X = X.iloc[rows].assign(ele=lambda X: X["ele"] + np.arange(len(rows)) * 1e-7)
    model = OccupancyMLE("ele", "date", link="cloglog")
    assert model.fit(X, y[rows]).log_likelihood_ / copies == pytest.approx(-239.616, abs=1e-3)
    model.set_params(n_starts=1)
    assert model.fit(X, y[rows]).log_likelihood_ / copies == pytest.approx(-244.148, abs=1e-3)


def test_the_sd_of_sites_over_stacked_years_is_that_of_exact_quadrature(reference_dir):
    table = pd.read_csv(reference_dir / "data/published/hubbard_brook_years.csv")
    y = table.filter(like="CAWA_y").to_numpy().reshape(-1, 3)
    X = table.loc[table.index.repeat(9), ["elev"]].reset_index(names="site")
    model = OccupancyMLE("time + elev + I(elev^2) + (1 | site)", "1")
    model.fit(X.assign(time=X.index % 9), y)
    assert model.variance_components_["estimate"].iloc[0] == pytest.approx(3.25, abs=0.02)
