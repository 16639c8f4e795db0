import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import clone

from occusk import BayesianOccupancy, OccupancyGAM, OccupancyMLE, TwoStageOccupancy
from occusk.datasets import make_grouped_survey, make_survey
from occusk.exceptions import BoundaryWarning, DataWarning
from occusk.inference import bootstrap


def observe(psi, p, rng):
    return 1.0 * ((rng.random(len(psi)) < psi)[:, None] & (rng.random(p.shape) < p))


def by_visit(stem, values):
    return {f"{stem}{visit + 1}": column for visit, column in enumerate(values.T)}


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_without_smooths_it_is_the_mle(link):
    X, y = make_survey(200, 4, link=link, random_state=0)
    gam, mle = (cls("elev", "wind", link=link).fit(X, y) for cls in (OccupancyGAM, OccupancyMLE))
    assert_allclose(gam.summary().drop(columns="edf"), mle.summary(), atol=1e-5)
    assert gam.aic_ == pytest.approx(mle.aic_)
    assert gam.smooths_.empty


def test_a_weight_of_zero_gives_a_regression_spline():
    X, y = make_survey(400, 4, random_state=0)
    gam = OccupancyGAM("elev", "s(wind, k=4, lam=0)").fit(X, y)
    cubic = OccupancyMLE("elev", "poly(wind, 3)").fit(X, y)
    assert gam.aic_ == pytest.approx(cubic.aic_)


@pytest.mark.parametrize("estimator", [OccupancyGAM, TwoStageOccupancy])
@pytest.mark.parametrize("lam", ["1e12", "1e30"])
def test_a_huge_weight_gives_the_linear_fit(estimator, lam):
    X, y = make_survey(300, 4, random_state=0)
    smooth = estimator(f"te(elev, forest, lam={lam})", f"s(wind, lam={lam})").fit(X, y)
    linear = estimator("elev * forest", "wind").fit(X, y)
    for target in ("occupancy", "detection"):
        found, expected = (m.predict_interval(X, target) for m in (smooth, linear))
        assert_allclose(found, expected, atol=1e-6)
    assert_allclose(smooth.smooths_.edf, [3, 1], atol=1e-6)


def test_sine_curve_is_recovered_and_its_bands_cover():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": np.arange(1, 1001) / 1000})
    wave = 0.5 * np.sin(8 * X.x.to_numpy())
    psi, p = expit(wave), expit(0.5 + wave)[:, None].repeat(4, axis=1)
    errors, covered = [], []
    for _ in range(20):
        band = OccupancyGAM("s(x)", "s(x)").fit(X, observe(psi, p, rng)).predict_interval(X)
        errors.append(np.sqrt(np.mean((band.estimate - psi) ** 2)))
        covered.append(np.mean((band.lower < psi) & (psi < band.upper)))
    assert np.mean(errors) < 0.045
    assert np.mean(covered) > 0.9


def test_each_term_and_each_margin_gets_its_own_weight():
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.uniform(-2, 2, (3000, 3)), columns=["x", "z", "w"])
    psi = expit(np.sin(1.5 * X.x) * (1 + X.z / 2)).to_numpy()
    p = expit(0.5 * X.w.to_numpy())[:, None].repeat(4, axis=1)
    model = OccupancyGAM("te(x, z, k=(8, 5))", "s(w)").fit(X, observe(psi, p, rng))
    surface, line = model.smooths_.iloc[0], model.smooths_.iloc[1]
    assert surface.lam_2 > 10 * surface.lam
    assert surface.edf > 7
    assert line.edf < 2
    assert np.sqrt(np.mean((model.predict(X) - psi) ** 2)) < 0.04

    summary = model.summary()
    assert summary.index.equals(model.params_.index)
    assert summary.edf.unique().tolist() == [1, surface.edf, line.edf]
    assert summary.p_value.notna().sum() == 2
    assert model.aic_ == pytest.approx(2 * (2 + surface.edf + line.edf - model.log_likelihood_))


@pytest.fixture(scope="module")
def grouped():
    rng = np.random.default_rng(0)
    region, observer = rng.integers(60, size=2400), rng.integers(40, size=(2400, 4))
    effects = [rng.standard_normal(n) for n in (60, 40)]
    by_region, by_observer = ((e - e.mean()) / e.std(ddof=1) for e in effects)
    y = observe(expit(0.3 + by_region[region]), expit(0.6 * by_observer[observer]), rng)
    X = pd.DataFrame({"region": region, **by_visit("who", np.char.add("o", observer.astype(str)))})
    return OccupancyGAM("re(region)", "re(who)").fit(X, y), X, by_region


def test_random_intercepts_recover_their_standard_deviations(grouped):
    model, _, by_region = grouped
    assert_allclose(model.smooths_.sd, [1.0, 0.6], rtol=0.12)
    effects = model.params_["occupancy"][[f"re(region)[{g}]" for g in range(60)]]
    assert np.corrcoef(effects, by_region)[0, 1] > 0.9


def test_the_two_spellings_of_a_random_intercept_are_one_model():
    X, y = make_grouped_survey(300, n_regions=60, random_state=0)
    for kind in OccupancyGAM, OccupancyMLE:
        call, bar = (kind(f"elev + {t}", "wind").fit(X, y) for t in ("re(region)", "(1 | region)"))
        assert call.aic_ == bar.aic_
        pd.testing.assert_frame_equal(call.variance_components_, bar.variance_components_)
        pd.testing.assert_frame_equal(call.predict_interval(X), bar.predict_interval(X))
        shown = call.summary().loc[bar.params_.index]
        assert_allclose(shown, bar.summary())
    with pytest.raises(ValueError, match="one random term twice"):
        OccupancyGAM("re(region) + (1 | region)").fit(X, y)


def test_programs_written_for_re_still_run():
    X, y = make_grouped_survey(120, n_regions=8, random_state=0)
    model = OccupancyGAM("s(elev, k=4) + re(region)", "wind").fit(X, y)
    effects = model.summary().loc["occupancy"].filter(like="re(region)", axis=0)
    assert_allclose(effects[["estimate", "se"]], model.random_effects_[["estimate", "se"]])
    assert (effects["edf"] == model.smooths_["edf"]["occupancy", "re(region)"]).all()
    assert 1 < effects["edf"].iloc[0] < 7
    with pytest.warns(DataWarning, match="parametric=True"):
        assert len(bootstrap(model, X, y, n_resamples=2, random_state=0).interval()) == 14
    weighted = clone(model).set_params(weights="sampling").fit(X, y, np.full(120, 7.0))
    assert np.abs(weighted.predict(X) - model.predict(X)).mean() < 0.03


@pytest.mark.filterwarnings("ignore:.*which the fit never saw")
def test_an_unseen_group_predicts_at_zero(grouped):
    model, _, _ = grouped
    own = model.params_["occupancy"]
    expected = expit(own["Intercept"] + np.array([0, own["re(region)[7]"], np.nan]))
    assert_allclose(model.predict(pd.DataFrame({"region": [999, 7, np.nan]})), expected)
    strangers = pd.DataFrame(by_visit("who", np.full((1, 4), "new")))
    assert_allclose(
        model.predict_detection(strangers), expit(model.params_["detection", "Intercept"])
    )


def test_groups_of_another_type_are_refused_rather_than_all_unseen(grouped):
    model, X, _ = grouped
    with pytest.raises(ValueError, match="none would match"):
        model.predict(X.astype({"region": str}))
    assert_allclose(model.predict(X.astype({"region": "category"})), model.predict(X))


def test_groups_that_do_not_differ_get_no_variance():
    y = np.tile([[1, 0, 1], [0, 0, 0], [0, 1, 0], [1, 1, 1]], (10, 1))
    X = pd.DataFrame({"block": np.arange(40) // 8})
    with pytest.warns(BoundaryWarning, match="estimated as zero"):
        model = OccupancyGAM("re(block)").fit(X, y)
    assert model.smooths_.sd.item() < 0.01
    assert model.converged_


def test_a_smooth_that_separates_the_sites_is_reported():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": np.linspace(-2, 2, 200)})
    y = observe(1.0 * (X.x.abs() < 1).to_numpy(), np.full((200, 8), 0.7), rng)
    with pytest.warns(BoundaryWarning, match=r"occupancy s\(x\) ran towards zero"):
        model = OccupancyGAM("s(x)").fit(X, y)
    assert not model.converged_
    assert OccupancyGAM("s(x, lam=1)").fit(X, y).converged_


def _curved(logit_psi, rng):
    logit_psi = np.asarray(logit_psi)
    return (rng.random(len(logit_psi)) < expit(logit_psi))[:, None] & (
        rng.random((len(logit_psi), 4)) < 0.6
    )


def test_each_level_gets_its_own_curve_and_test():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.uniform(0, 900, 3000), "soil": ["clay", "peat"] * 1500})
    truth = np.where(X.soil == "clay", 1.5 * np.sin(X.x / 120), 0.5)
    model = OccupancyGAM("soil + s(x, by=soil)", "1").fit(X, _curved(truth, rng))
    assert np.abs(model.predict(X) - expit(truth)).mean() < 0.03
    clay, peat = model.smooths_.p_value
    assert clay < 1e-10 < 0.05 < peat


@pytest.mark.parametrize("interaction", [0, 4])
def test_a_surface_beside_its_margins_holds_only_their_interaction(interaction):
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.uniform(-1, 1, (2500, 2)), columns=["x", "z"])
    truth = np.sin(3 * X.x) + X.z + interaction * X.x * (X.z**2 - 1 / 3)
    model = OccupancyGAM("s(x) + s(z) + te(x, z)", "1").fit(X, _curved(truth, rng))
    assert np.abs(model.predict(X) - expit(truth)).mean() < 0.04
    assert (model.smooths_.p_value < 0.01).tolist() == [True, True, interaction > 0]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")  # One short chain.
def test_a_sampled_curve_agrees_with_the_penalised_one():
    rng = np.random.default_rng(2)
    X = pd.DataFrame({"x": rng.uniform(200, 2200, 600)})
    y = _curved(1.5 * np.sin(X.x / 300), rng)
    models = (
        OccupancyGAM("s(x)", "1"),
        BayesianOccupancy("s(x)", "1", n_chains=1, n_draws=700, n_warmup=300, random_state=0),
    )
    bands = [model.fit(X, y).predict_interval(X) for model in models]
    assert (bands[0] - bands[1]).abs().mean().max() < 0.012
