"""What holds for both estimators with smooth terms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from occusk import OccupancyGAM, TwoStageOccupancy
from occusk.datasets import make_survey
from occusk.exceptions import BoundaryWarning, DataWarning, IdentifiabilityWarning
from occusk.inference import bootstrap, occupied_sites, profile_interval

FORMULAS = "s(elev, k=6) + curve", "s(wind, k=5) + elev"
MODELS = {
    "gam": OccupancyGAM(*FORMULAS),
    "partial": TwoStageOccupancy(*FORMULAS),
    "conditional": TwoStageOccupancy(*FORMULAS, first_stage="conditional", second_stage="offset"),
}


@pytest.fixture(params=MODELS)
def model(request):
    return clone(MODELS[request.param])


@pytest.fixture
def survey():
    occupancy = {"Intercept": 0.5, "elev": 0.8, "curve": -0.8}
    X, y = make_survey(300, 4, occupancy=occupancy, missed=0.1, random_state=5)
    # So that occupancy bends in elev, and the weights have something to find.
    y[(X.elev > 1).to_numpy() & (np.arange(300) % 3 > 0)] *= 0
    return X, y


def constant(model):
    return model.set_params(occupancy="1", detection="1")


def test_units_of_a_covariate_do_not_change_the_fit(model, survey):
    X, y = survey
    metres = X.assign(elev=2e6 + 900 * X.elev, curve=X.curve / 1e5)
    first, second = clone(model).fit(X, y), model.fit(metres, y)
    assert first.smooths_.edf.iloc[0] > 2
    assert_allclose(second.predict_interval(metres), first.predict_interval(X), atol=1e-5)


def test_whole_weights_are_copies(model, survey):
    X, y = survey
    weights = np.arange(300) % 3
    copies = np.repeat(np.arange(300), weights)
    weighted, copied = clone(model).fit(X, y, weights), model.fit(X.iloc[copies], y[copies])
    assert_allclose(weighted.summary(), copied.summary(), atol=1e-4)


@pytest.mark.parametrize("occupancy", ["curve + I(2 * curve)", "s(elev) + elev"])
def test_aliased_terms_are_named(model, survey, occupancy):
    with pytest.raises(ValueError, match=r"aliased.*combination of '(curve|elev)'"):
        model.set_params(occupancy=occupancy).fit(*survey)


@pytest.mark.parametrize("y", [np.ones((10, 3)), np.eye(10, 3)])
def test_a_boundary_fit_is_finite_and_suggests_a_penalty(model, y):
    with pytest.warns(BoundaryWarning, match="PenalizedOccupancy"):
        constant(model).fit(None, y)
    assert np.isfinite(model.predict_interval(None)).all(axis=None)
    assert not model.converged_


def test_no_detection_is_not_estimable(model, survey):
    X, y = survey
    with pytest.warns(IdentifiabilityWarning, match="not estimable"):
        model.fit(X, 0 * y)
    assert np.isfinite(model.predict(X)).all()


def test_one_visit_is_not_identifiable(model):
    with pytest.warns(IdentifiabilityWarning, match="more than one visit"):
        constant(model).fit(None, np.arange(20) % 2)


def test_the_place_of_a_missed_visit_does_not_matter(model, survey):
    X, y = survey
    order = np.argsort(np.isnan(y), axis=1, kind="stable")
    winds = [f"wind{visit}" for visit in (1, 2, 3, 4)]
    moved = X.copy()
    moved[winds] = np.take_along_axis(X[winds].to_numpy(), order, axis=1)
    expected = clone(model).fit(X, y).params_
    assert_allclose(model.fit(moved, np.take_along_axis(y, order, axis=1)).params_, expected)


def test_gaps_keep_their_rows(model, survey):
    X, y = survey
    y[1], y[2, 0] = np.nan, 1
    X = X.assign(notes="text", blank=np.nan)
    X.loc[2, "wind1"] = X.loc[3, "elev"] = np.nan
    with pytest.warns(DataWarning, match=r"'elev'.*'wind'"):
        model.fit(X, y)
    psi = model.predict(X)
    assert np.flatnonzero(np.isnan(psi)).tolist() == [3]
    with pytest.warns(DataWarning):
        assert model.predict_presence(X, y)[1] == pytest.approx(psi[1])


def test_many_visits_do_not_underflow(model):
    detection = {"Intercept": 2.0, "wind": 0.5}
    X, y, truth = make_survey(40, 400, detection=detection, return_truth=True, random_state=0)
    model.set_params(occupancy="1", detection="s(wind, k=5)").fit(X, y)
    assert_allclose(model.predict(X), truth.occupied.mean())


def test_a_fit_survives_pickling_and_refitting(model, survey):
    X, y = survey
    model.set_params(occupancy="te(elev, exp(curve / 4), k=4)").fit(X, y)
    for other in (pickle.loads(pickle.dumps(model)), clone(model).fit(X, y)):
        pd.testing.assert_frame_equal(
            other.predict_interval(1.3 * X), model.predict_interval(1.3 * X)
        )
        pd.testing.assert_frame_equal(other.smooths_, model.smooths_)


def test_grid_search_in_a_pipeline_finds_the_curve(model, survey):
    X, y = survey
    scale = make_column_transformer(
        (StandardScaler(), ["elev"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(scale.set_output(transform="pandas"), model)
    name = f"{pipeline.steps[-1][0]}__occupancy"
    search = GridSearchCV(pipeline, {name: ["elev + curve", FORMULAS[0]]}, cv=3).fit(X, y)
    assert search.best_params_[name] == FORMULAS[0]


def test_an_array_has_the_columns_x0_x1(model, survey):
    X, y = survey
    expected = clone(model).fit(X, y).predict(X)
    model.set_params(
        occupancy="s(x0, k=6) + x1",
        detection="s(wind, k=5) + x0",
        visit_covariates={"wind": [2, 3, 4, 5]},
    )
    assert_allclose(model.fit(X.to_numpy(), y).predict(X.to_numpy()), expected)


def test_profile_intervals_are_refused(model, survey):
    with pytest.raises(ValueError, match="bootstrap"):
        profile_interval(model.fit(*survey), *survey)


def test_occupied_sites_are_at_least_those_seen(model, survey):
    X, y = survey
    found = occupied_sites(model.fit(X, y), X, y, random_state=0)
    assert found.lower >= (y == 1).any(axis=1).sum()


def test_a_batch_of_refits_equals_separate_fits(model, survey):
    X, y = survey
    encoded = model.fit(X, y)._fit.encode(X, y)
    weights = 1.0 + np.arange(600).reshape(2, 300) % [[2], [3]]
    refits = model._fit.refit(encoded.problem.with_weights(weights))
    assert not (refits.failed | refits.diverged).any()
    for coefficients, own in zip(refits.coefficients, weights, strict=True):
        expected = clone(model).fit(X, y, own).predict(X)
        assert_allclose(
            model._fit.with_coefficients(coefficients).predict(X, "occupancy"), expected, atol=2e-3
        )


def test_bootstrap_keeps_resamples_that_miss_a_group(survey):
    X, y = survey
    X = X.assign(region=np.minimum(np.arange(300), 3))
    model = OccupancyGAM("elev + re(region, lam=1)", "wind").fit(X, y)
    with pytest.warns(DataWarning, match="They were kept"):
        result = bootstrap(model, X, y, n_resamples=40, random_state=0)
    assert result.n_failed == 0
    limits, wald = (t.loc["detection"] for t in (result.interval("studentized"), model.summary()))
    assert_allclose(limits[["lower", "upper"]], wald[["lower", "upper"]], atol=0.15)


def test_a_cloned_refit_without_a_detection_diverges_as_a_batched_one_does(model):
    X, y = pd.DataFrame({"x": np.arange(12.0)}), np.zeros((12, 4))
    y[0, :3] = y[1, :2] = 1
    with pytest.warns(BoundaryWarning, match="refits diverged"):
        batched, cloned = (
            bootstrap(estimator, X, y, n_resamples=30, random_state=0)
            for estimator in (constant(model), make_pipeline(StandardScaler(), model))
        )
    assert (cloned.n_diverged, cloned.n_failed) == (batched.n_diverged, 0)
    assert cloned.n_diverged > 0


@pytest.mark.parametrize("process", ["occupancy", "detection"])
def test_groups_cannot_be_both_fixed_and_random(survey, process):
    X, y = survey
    X = X.assign(region=list("abcde") * 60)
    with pytest.raises(ValueError, match=r"re\(region\).*each group its own level"):
        OccupancyGAM(**{"occupancy": "1", process: "elev + region + re(region)"}).fit(X, y)
