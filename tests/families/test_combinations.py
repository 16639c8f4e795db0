"""Every family with every method and kind of term, and with every tool."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

import occusk
from occusk import comparison, inference, inspection, metrics, plot
from occusk.model_selection import StratifiedSiteKFold
from occusk.preprocessing import VisitScaler

WRONG_MODELS = pytest.mark.filterwarnings("ignore:.*The seasons (differ|of a site are more alike)")
METHODS = {
    "OccupancyMLE": {},
    "PenalizedOccupancy": {"alpha": 0.1, "standardize": True},
    "PenalizedOccupancyCV": {"alphas": [0.1, 300], "cv": 2, "standardize": True},
    "OccupancyGAM": {},
    "BayesianOccupancy": {"n_chains": 1, "n_draws": 60, "n_warmup": 60, "random_state": 0},
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")  # Short chains.
@pytest.mark.filterwarnings("ignore::occusk.exceptions.BoundaryWarning")  # The smallest weight.
@pytest.mark.parametrize("term", ["plain", "smooth", "random"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_and_term(case, method, term):
    """Detection is truly linear in wind. Half the regions lose 60% of their detections."""
    X, y = case.X.assign(region=np.arange(400) % 10), case.y
    smooth = "s(wind, k=5)" if method in ("OccupancyGAM", "BayesianOccupancy") else "bs(wind, df=3)"
    detection = {"plain": "wind", "smooth": smooth, "random": "wind + (1 | region)"}[term]
    model = getattr(occusk, method)(
        case.model.occupancy, detection, family=case.model.family, **METHODS[method]
    )
    if term != "random":
        model.fit(X, y)
        for predict in "predict", "predict_detection":
            gap = getattr(model, predict)(X) - getattr(case.model, predict)(X)
            assert np.nanmean(np.abs(gap)) < 0.025
        assert model.score(X, y) == pytest.approx(case.model.score(X, y), abs=0.02)
    elif method.startswith("Penalized") and type(model.family).__name__ == "Cooccurrence":
        with pytest.raises(ValueError, match="interactions between species"):
            model.fit(X, y)
    elif method == "PenalizedOccupancyCV":  # Each fold would cost as much as the single fit.
        pytest.skip("tests/models/test_wide.py cross-validates beside random terms.")
    else:
        kept = np.random.default_rng(0).random(y.shape) > 0.6 * (X[["region"]].to_numpy() % 2)
        effects = model.fit(X, y * kept).random_effects_["estimate"].to_numpy().reshape(-1, 5, 2)
        assert (effects[..., 0].mean(axis=1) - effects[..., 1].mean(axis=1) > 0.5).all()
        assert model.variance_components_["estimate"].between(0.3, 1.6).all()


def test_a_field_in_every_family(case):
    """The east loses 60% of its detections."""
    rng = np.random.default_rng(0)
    X = case.X.assign(east=100 * rng.integers(0, 6, 400), north=100 * rng.integers(0, 5, 400))
    kept = rng.random(case.y.shape) > 0.6 * (X[["east"]].to_numpy() > 250)
    detection = "gp(east, north)"
    detection = {"a": detection, "b": "1", "c": "1"} if case.name == "Cooccurrence" else detection
    model = occusk.OccupancyGAM(case.model.occupancy, detection, family=case.model.family)
    p = model.fit(X, case.y * kept).predict_detection(X[:2].assign(east=[50, 450], north=250))
    assert p[1].flat[0] < 0.7 * p[0].flat[0]


def test_intervals_by_wald_profile_and_bootstrap(case):
    wald = case.model.summary()
    assert ((wald.estimate - case.truth.params).abs() < 3.5 * wald.se).all()
    model = clone(case.model).set_params(n_starts=1).fit(case.X, case.y)
    profile = inference.profile_interval(model, case.X, case.y)
    for side in "lower", "upper":
        assert ((profile[side] - wald[side]).abs() < 0.7 * wald.se).all()
    for parametric in False, True:
        found = inference.bootstrap(
            model, case.X, case.y, n_resamples=60, parametric=parametric, random_state=0
        )
        assert_allclose(found.interval()["se"], wald.se, rtol=0.35)


def test_counts_of_occupied_sites(case):
    found = inference.occupied_sites(case.model, case.X, case.y, random_state=0)
    presence = case.model.predict_presence(case.X, case.y)
    assert_allclose(found["estimate"], presence.sum(axis=0))
    assert np.all(np.abs(found["estimate"] - case.truth.occupied.sum(axis=0)) < 3.5 * found["se"])


@WRONG_MODELS
def test_checks_pass_the_true_model_and_fail_copied_visits(case):
    X, y, model = case.X, case.y, case.model
    assert inference.goodness_of_fit(model, X, y, n_resamples=19, random_state=0).c_hat < 2
    for _, values in inference.residuals(model, X, y, random_state=0).items():
        assert stats.kstest(values.dropna(), "norm").pvalue > 0.003
    copied = y.copy()
    cells = getattr(copied, "iloc", copied)
    cells[:, 1] = np.array(cells[:, 0])
    wrong = clone(model).fit(X, copied)
    bad = inference.goodness_of_fit(wrong, X, copied, n_resamples=19, random_state=0)
    assert (bad.p_value, bad.c_hat > 2) == (0.05, True)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_tools_of_a_posterior(case):
    arguments = case.model.occupancy, "wind"
    model = occusk.BayesianOccupancy(*arguments, family=case.model.family, random_state=0)
    model.set_params(n_draws=400).fit(case.X, case.y)
    assert model.loo().loo == pytest.approx(case.model.aic_, abs=3)
    check = inference.posterior_check(model, case.X, case.y, n_draws=100, random_state=0)
    assert 0.02 < check.p_value < 0.98


@WRONG_MODELS
def test_comparisons_choose_the_true_model(case):
    X, y, model = case.X, case.y, case.model
    without, folds = clone(model).set_params(detection="1"), StratifiedSiteKFold(3)
    table = comparison.rank_models([without, model], X, y)
    assert table["model"].iloc[0].aic_ == pytest.approx(model.aic_)
    assert_allclose(comparison.average_models(table).predict(X), model.predict(X), atol=0.005)
    assert comparison.all_subsets(model, X, y)["aicc"].iloc[0] <= model.aicc_ + 1e-6
    search = GridSearchCV(model, {"detection": ["1", "wind"]}, cv=folds).fit(X, y)
    assert search.best_params_ == {"detection": "wind"}
    held_out = comparison.compare_estimators({"without": without, "true": model}, X, y)
    assert held_out["log_likelihood_diff"].iloc[1] > 0
    assert cross_val_score(model, X, y, cv=folds, scoring=metrics.auc_scorer).mean() > 0.5
    importance = inspection.permutation_importance(model, X, y, random_state=0)["importance"]
    assert (importance.xs("wind", level=-1) > 0.003).all()


@pytest.mark.filterwarnings("ignore::occusk.exceptions.DataWarning")
def test_pipelines_and_plots(case):
    X, y, model = case.X, case.y, case.model
    scaled = make_pipeline(VisitScaler(), clone(model)).fit(3 * X + 5, y)
    assert_allclose(scaled.predict(3 * X + 5), model.predict(X), atol=1e-6)
    species = "a" if case.name == "Cooccurrence" else None
    ax = plot.plot_effect(model, X, case.x, process="occupancy", species=species)
    along, curve = ax.lines[0].get_data()
    typical = pd.DataFrame({**X.mean(), case.x: along})
    assert_allclose(curve, model.predict(typical).reshape(len(along), -1)[:, 0], atol=0.03)
