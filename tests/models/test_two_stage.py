import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime, minimize
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from occusk import OccupancyMLE, TwoStageOccupancy
from occusk.datasets import load_frogs, make_survey
from occusk.exceptions import BoundaryWarning, IdentifiabilityWarning
from occusk.inference import occupied_sites

FORMULAS = "elev + forest", "wind"


@pytest.fixture(scope="module")
def survey():
    return make_survey(400, 4, missed=0.15, random_state=3)


def site_design(X):
    return np.column_stack([np.ones(len(X)), X.elev, X.forest])


def wind(X):
    return X.filter(like="wind").to_numpy()


def theta_of(X, y, detection):
    p = expit(detection[0] + detection[1] * wind(X))
    return 1 - np.prod(np.where(np.isnan(y), 1, 1 - p), axis=1)


def after_first_detection(y):
    return ~np.isnan(y) & (np.nancumsum(y, axis=1) - np.nan_to_num(y) > 0)


def logistic(design, outcome):
    regression = LogisticRegression(
        C=1e12, fit_intercept=False, solver="newton-cholesky", tol=1e-12
    )
    return regression.fit(design, outcome).coef_[0]


@pytest.mark.parametrize("second_stage", ["direct", "offset", "ratio"])
def test_constant_model_has_the_closed_form(second_stage):
    X, y = load_frogs()
    model = TwoStageOccupancy(second_stage=second_stage).fit(X, y)
    p = 32 / 36
    theta = 1 - (1 - p) ** 4
    psi = 15 / 27 / theta
    assert_allclose(model.predict(X), psi)
    detection = model.predict_interval(X, "detection").iloc[0]
    assert_allclose(detection[["estimate", "se"]], [p, np.sqrt(p * (1 - p) / 36)])
    variance = psi * (1 - psi * theta) / (27 * theta)
    variance += (psi * 4 * (1 - p) ** 3 / theta) ** 2 * p * (1 - p) / 36
    assert_allclose(model.predict_interval(X).se, np.sqrt(variance))


def test_constant_conditional_fit_is_the_mle():
    X, y = make_survey(100, 3, occupancy={}, detection={}, random_state=0)
    model, mle = TwoStageOccupancy(first_stage="conditional").fit(X, y), OccupancyMLE().fit(X, y)
    assert_allclose(model.params_, mle.params_, atol=1e-8)
    assert_allclose(model.covariance_, mle.covariance_, rtol=1e-5)
    assert model.log_likelihood_ == pytest.approx(mle.log_likelihood_)


def test_partial_stage_is_a_regression_on_the_visits_after_a_detection(survey):
    X, y = survey
    later = after_first_detection(y)
    expected = logistic(np.column_stack([np.ones(later.sum()), wind(X)[later]]), y[later])
    assert_allclose(TwoStageOccupancy(*FORMULAS).fit(X, y).params_["detection"], expected)


def test_conditional_stage_maximises_the_likelihood_given_a_detection(survey):
    X, y = survey
    seen = (y == 1).any(axis=1)

    def loss(detection):
        p = expit(detection[0] + detection[1] * wind(X))
        visits = np.nansum(y * np.log(p) + (1 - y) * np.log(1 - p), axis=1)
        return np.log(theta_of(X, y, detection)[seen]).sum() - visits[seen].sum()

    model = TwoStageOccupancy(*FORMULAS, first_stage="conditional").fit(X, y)
    found = model.params_["detection"].to_numpy()
    assert_allclose(found, minimize(loss, [0, 0]).x, atol=1e-5)
    hessian = approx_fprime(found, lambda at: approx_fprime(at, loss, 1e-4), 1e-4)
    assert_allclose(model.covariance_.iloc[3:, 3:], np.linalg.inv(hessian), rtol=2e-3)


@pytest.mark.parametrize("occupancy", ["elev + forest", "s(elev, k=6, lam=2)"])
def test_direct_stage_solves_its_score_and_carries_the_first_stages_variance(survey, occupancy):
    X, y = survey
    model = TwoStageOccupancy(occupancy, "wind").fit(X, y)
    design, seen = model._fit.rows(X, "occupancy").design, (y == 1).any(axis=1)
    split, estimate = design.shape[1], model.params_.to_numpy()
    penalty = np.zeros(split)
    for term in model._fit.encoder.designs["occupancy"].bases:
        penalty[1:] = 2 * term.shapes[0]

    def score(at):
        psi, theta = expit(design @ at[:split]), theta_of(X, y, at[split:])
        return (seen - psi * theta) * (1 - psi) / (1 - psi * theta) @ design

    assert_allclose(score(estimate), penalty * estimate[:split], atol=1e-7)
    slopes = approx_fprime(estimate, score, 1e-7)
    information, cross = -slopes[:, :split], slopes[:, split:]
    bread, covariance = np.linalg.inv(information + np.diag(penalty)), model.covariance_.to_numpy()
    first = covariance[split:, split:]
    expected = bread @ (information + cross @ first @ cross.T) @ bread
    assert_allclose(covariance[:split, :split], expected, atol=1e-5)
    assert_allclose(covariance[:split, split:], bread @ cross @ first, atol=1e-6)

    # Bands also allow for the bias of smoothing.
    banded = expected + bread @ np.diag(penalty) @ bread
    psi = model.predict(X)
    se = psi * (1 - psi) * np.sqrt(np.sum(design @ banded * design, axis=1))
    assert_allclose(model.predict_interval(X).se, se, rtol=1e-4)


def test_offset_stage_is_the_fixed_point_of_the_iteration():
    X, y = make_survey(300, 4, random_state=1)
    model = TwoStageOccupancy(*FORMULAS, second_stage="offset").fit(X, y)
    design, seen = site_design(X), y.any(axis=1)
    theta = theta_of(X, y, model.params_["detection"].to_numpy())
    estimate = logistic(design, seen)
    for _ in range(200):
        offset = np.log(theta) - np.log1p(np.exp(design @ estimate) * (1 - theta))
        mean = expit(design @ estimate + offset)
        estimate += np.linalg.solve(design.T * mean * (1 - mean) @ design, (seen - mean) @ design)
    assert_allclose(model.params_["occupancy"], estimate)
    direct = TwoStageOccupancy(*FORMULAS).fit(X, y)
    assert np.abs(direct.params_ - model.params_).max() > 1e-3


def test_offset_without_a_fixed_point_says_so_and_gives_the_direct_fit():
    y = np.array([[1, 0, 0]] * 8 + [[1, 1, 0], [0, 0, 0]])
    with pytest.warns(BoundaryWarning) as caught:
        model = TwoStageOccupancy(second_stage="offset").fit(None, y)
    assert any("no fixed point" in str(warning.message) for warning in caught)
    assert not model.converged_
    assert_allclose(model.predict(None), 1, atol=1e-6)


def test_ratio_divides_a_regression_by_theta_and_warns_where_it_clips():
    X, y = make_survey(300, 3, random_state=1)
    with pytest.warns(BoundaryWarning, match="exceeds 1"):
        model = TwoStageOccupancy(*FORMULAS, second_stage="ratio").fit(X, y)
    ever = expit(site_design(X) @ logistic(site_design(X), y.any(axis=1)))
    ratio = ever / theta_of(X, y, model.params_["detection"].to_numpy())
    with pytest.warns(BoundaryWarning, match=f"at {(ratio > 1).sum()} of 300"):
        psi = model.predict(X)
    assert_allclose(psi, np.minimum(ratio, 1))

    p = model.predict_detection(X)
    occupied = psi * np.prod(np.where(y == 1, p, 1 - p), axis=1)
    likelihood = occupied + (1 - psi) * ~y.any(axis=1)
    assert model.log_likelihood_ == pytest.approx(np.log(likelihood).sum())
    assert_allclose(model.predict_presence(X, y), occupied / likelihood, atol=1e-8)


def test_ratio_allows_for_missed_visits():
    _, y = make_survey(300, 4, occupancy={}, detection={}, missed=0.4, random_state=0)
    ratio = TwoStageOccupancy(second_stage="ratio").fit(None, y)
    offset = TwoStageOccupancy(second_stage="offset").fit(None, y)
    assert_allclose(ratio.predict(None), offset.predict(None))
    assert ratio.score(None, y[:50]) == pytest.approx(offset.score(None, y[:50]))


@pytest.mark.filterwarnings("ignore:The ratio estimate of occupancy exceeds")
@pytest.mark.parametrize("first_stage", ["partial", "conditional"])
def test_the_ratios_error_is_its_spread_over_surveys(first_stage):
    effects = {"occupancy": {"Intercept": -0.5, "elev": 0.5}, "detection": {"Intercept": -1.0}}
    model = TwoStageOccupancy("elev", first_stage=first_stage, second_stage="ratio")
    place = pd.DataFrame({"elev": [0.5]})
    tables = pd.concat(
        model.fit(*make_survey(600, 4, **effects, random_state=seed)).predict_interval(place)
        for seed in range(200)
    )
    assert tables.se.mean() == pytest.approx(tables.estimate.std(), rel=0.12)
    truth = 1 / (1 + np.exp(0.25))
    assert 0.91 < ((tables.lower < truth) & (truth < tables.upper)).mean() < 0.99


def test_the_ratio_counts_occupied_sites_as_the_direct_fit_does():
    X, y = make_survey(150, 3, occupancy={}, detection={"Intercept": -0.3}, random_state=0)
    ratio, direct = (TwoStageOccupancy(second_stage=s).fit(X, y) for s in ("ratio", "direct"))
    assert "ever detected" in ratio.summary().note.iloc[0]
    assert_allclose(occupied_sites(ratio, X, y), occupied_sites(direct, X, y), rtol=0.12)


@pytest.mark.parametrize("detection", ["visit", "first"])
def test_a_first_visit_effect_needs_the_conditional_stage(detection):
    X, y = make_survey(200, 3, random_state=0)
    X = X.assign(first1=1.0, first2=0.0, first3=0.0)
    with pytest.raises(ValueError, match=r"never a first visit.*'conditional'"):
        TwoStageOccupancy("elev", detection).fit(X, y)
    model = TwoStageOccupancy("elev", detection, first_stage="conditional").fit(X, y)
    mle = OccupancyMLE("elev", detection).fit(X, y)
    assert_allclose(model.params_, mle.params_, atol=0.05)


@pytest.mark.parametrize("first_stage", ["partial", "conditional"])
def test_a_level_without_a_detection_is_refused(survey, first_stage):
    X, y = survey
    X = X.assign(rare=~(y == 1).any(axis=1) & (X.elev > 1))
    with pytest.raises(ValueError, match=r"'rare'.*OccupancyMLE"):
        TwoStageOccupancy("elev", "rare", first_stage=first_stage).fit(X, y)


@pytest.mark.parametrize("first_stage", ["partial", "conditional"])
@pytest.mark.parametrize("second_stage", ["direct", "offset", "ratio"])
@pytest.mark.parametrize("visit", [0, 2])
def test_no_redetections_is_said(first_stage, second_stage, visit):
    y = np.zeros((10, 3))
    y[:3, visit] = 1
    with pytest.warns(BoundaryWarning, match=r"no re-detections.*conditional"):
        model = TwoStageOccupancy(first_stage=first_stage, second_stage=second_stage).fit(None, y)
    assert np.isfinite(model.params_).all()
    assert not model.converged_


@pytest.mark.parametrize(
    ("term", "peer"),
    [
        ("s(wind, k=12, lam=3)", lambda gam: gam.s(0, n_splines=12, lam=3)),
        (
            "te(wind, elev, k=(5, 6), lam=(2, 0.5))",
            lambda gam: gam.te(0, 1, n_splines=[5, 6], lam=[2, 0.5]),
        ),
    ],
)
def test_first_stage_predicts_as_pygam_does_at_a_fixed_weight(term, peer):
    X, y = make_survey(300, 4, random_state=2)
    # pygam sets its knots by the rows that it sees, so give those the whole range.
    X = X.clip(-1.5, 1.5)
    later = after_first_detection(y)
    rows = np.column_stack([wind(X).ravel(), X.elev.repeat(4)])
    pygam = pytest.importorskip("pygam", "0.12")
    gam = pygam.LogisticGAM(peer(pygam), tol=1e-8).fit(rows[later.ravel()], y[later])
    model = TwoStageOccupancy("elev", term).fit(X, y)
    assert_allclose(model.predict_detection(X).ravel(), gam.predict_proba(rows), atol=1e-6)
    assert_allclose(model.predict_detection(2 * X).ravel(), gam.predict_proba(2 * rows), atol=1e-5)
    assert model.smooths_.edf.sum() + 1 == pytest.approx(gam.statistics_["edof"], abs=1e-4)


@pytest.mark.parametrize("second_stage", ["direct", "offset"])
@pytest.mark.parametrize("smoothing", ["reml", "gcv"])
def test_smooths_recover_a_sine_curve(second_stage, smoothing):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.random(4000)})
    wave = np.sin(8 * X.x.to_numpy())
    psi, p = expit(wave), expit(0.5 + 0.5 * wave)[:, None]
    model = TwoStageOccupancy("s(x)", "s(x)", second_stage=second_stage, smoothing=smoothing)
    squares = []
    for _ in range(4):
        model.fit(X, (rng.random(4000) < psi)[:, None] & (rng.random((4000, 4)) < p))
        errors = model.predict(X) - psi, model.predict_detection(X) - p
        squares.append([np.mean(error**2) for error in errors])
    assert np.sqrt(np.mean(squares, axis=0)).max() < 0.03


@pytest.mark.parametrize("argument", ["first_stage", "second_stage", "smoothing"])
def test_an_unknown_choice_is_refused(argument):
    with pytest.raises(ValueError, match=f"{argument} must be one of"):
        TwoStageOccupancy(**{argument: "best"}).fit(*load_frogs())


def test_random_intercepts_are_refused(survey):
    with pytest.raises(ValueError, match="takes no random term"):
        TwoStageOccupancy("re(elev)").fit(*survey)


def test_a_partial_first_stage_that_misleads_on_first_visits_warns():
    """Detection peaks late in the season, but the first visit is as good as the best."""
    rng = np.random.default_rng(0)
    days = np.array([-3.0, 0, 1]) + rng.normal(0, 0.2, (400, 3))
    y = (rng.random((400, 1)) < 0.6) & (rng.random((400, 3)) < [0.7, 0.15, 0.7])
    X = pd.DataFrame(days, columns=["day1", "day2", "day3"])
    with pytest.warns(IdentifiabilityWarning, match="far worse than a constant"):
        TwoStageOccupancy("1", "day").fit(X, y)
    TwoStageOccupancy("1", "day", first_stage="conditional").fit(X, y)
