import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, logit

from occusk import OccupancyMLE
from occusk.datasets import load_frogs, make_hutchinson, make_survey
from occusk.exceptions import BoundaryWarning, IdentifiabilityWarning
from occusk.inference import profile_interval

FORMULAS = ("elev + habitat", "wind + elev")
every_link = pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])


def test_fit_agrees_with_unmarked(survey, survey_results):
    case = survey_results["mle"]["simulated"]
    model = OccupancyMLE(case["occupancy"], case["detection"]).fit(*survey)
    assert model.log_likelihood_ == pytest.approx(case["log_likelihood"], abs=1e-6)
    for process in ("occupancy", "detection"):
        assert_allclose(model.params_[process], case["estimate"][process], rtol=1e-4)
        assert_allclose(model.standard_errors_[process], case["se"][process], rtol=1e-4)
    assert model.aic_ == pytest.approx(14 - 2 * case["log_likelihood"])
    assert model.aicc_ == pytest.approx(model.aic_ + 112 / (model.n_sites_ - 8))
    assert model.bic_ == pytest.approx(model.aic_ + 7 * (np.log(model.n_sites_) - 2))


@every_link
def test_the_frogs_give_the_published_estimates_under_any_link(link):
    X, y = load_frogs()
    model = OccupancyMLE(link=link).fit(X, y)
    psi = model.predict_interval(X).iloc[0]
    assert (round(psi["estimate"], 4), round(psi["se"], 3)) == (0.5568, 0.096)
    assert_allclose(model.predict_detection(None), np.full((27, 4), 0.7815), atol=5e-5)


@every_link
def test_a_large_survey_recovers_the_truth(link):
    X, y, truth = make_survey(20_000, 3, link=link, missed=0.1, return_truth=True, random_state=0)
    model = OccupancyMLE("elev + forest", "wind", link=link).fit(X, y)
    assert ((model.params_ - truth.params).abs() < 3.5 * model.standard_errors_).all()
    thorough = OccupancyMLE("elev + forest", "wind", link=link, n_starts=2).fit(X, y)
    assert_allclose(model.params_, thorough.params_, atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_sites_does_not_change_the_fit(survey, seed):
    X, y = survey
    order = np.random.default_rng(seed).permutation(len(y))
    first, second = OccupancyMLE(*FORMULAS).fit(X, y), OccupancyMLE(*FORMULAS)
    assert_allclose(second.fit(X.iloc[order], y.iloc[order]).params_, first.params_, rtol=1e-9)


@pytest.mark.parametrize(("factor", "shift"), [(600, 1200), (1e-7, 0), (-3, 2020), (1e9, 5e9)])
def test_units_of_a_covariate_do_not_change_the_fit(survey, factor, shift):
    X, y = survey
    other = X.assign(elev=X["elev"] * factor + shift)
    formulas = ("elev + I(elev^2) + habitat", "wind + elev")
    first, second = OccupancyMLE(*formulas).fit(X, y), OccupancyMLE(*formulas).fit(other, y)
    assert second.log_likelihood_ == pytest.approx(first.log_likelihood_, abs=1e-7)
    assert_allclose(second.predict_interval(other), first.predict_interval(X), atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_weight_equals_repetition(survey, seed):
    X, y = survey
    weights = np.random.default_rng(seed).integers(0, 4, len(y))
    rows = np.arange(len(y)).repeat(weights)
    formulas = ("scale(elev) + habitat", "scale(wind)")
    weighted = OccupancyMLE(*formulas).fit(X, y, weights)
    repeated = OccupancyMLE(*formulas).fit(X.iloc[rows], y.iloc[rows])
    assert_allclose(weighted.summary(), repeated.summary(), rtol=1e-7)
    assert (weighted.n_sites_, weighted.n_visits_) == (repeated.n_sites_, repeated.n_visits_)
    assert weighted.score(X, y, weights) == pytest.approx(
        repeated.score(X.iloc[rows], y.iloc[rows])
    )


@pytest.mark.parametrize("weight", [1e-9, 1e9])
@pytest.mark.filterwarnings("ignore:sample_weight is taken as frequencies")
def test_the_scale_of_the_weights_does_not_change_the_estimate(survey, weight):
    model = OccupancyMLE(*FORMULAS).fit(*survey, np.full(300, weight))
    assert_allclose(model.params_, OccupancyMLE(*FORMULAS).fit(*survey).params_, rtol=1e-8)


def test_aliased_terms_are_named(survey):
    X, y = survey
    X = X.assign(twice=2 * X["elev"], year=2020.1)
    with pytest.raises(ValueError, match="occupancy term 'twice' is a combination of 'elev'"):
        OccupancyMLE("elev + habitat + twice").fit(X, y)
    with pytest.raises(ValueError, match="detection term 'year' is constant"):
        OccupancyMLE("elev", "wind + year").fit(X, y)


@every_link
@pytest.mark.parametrize("y", [np.vstack([np.eye(3), np.zeros((7, 3))]), np.ones((10, 3))])
def test_a_boundary_fit_is_finite_and_suggests_a_penalty(y, link):
    with pytest.warns(BoundaryWarning, match="occupancy Intercept.*penalty"):
        model = OccupancyMLE(link=link).fit(None, y)
    assert not model.converged_
    assert model.optima_.empty
    assert np.isfinite(model.summary()).all(axis=None)
    assert_allclose(model.predict_interval(None).iloc[0], [1, 0.5, 0, 1], atol=1e-4)
    assert_allclose(model.predict_detection(None), y.mean(), atol=1e-4)


def test_the_diverging_term_alone_is_named(survey):
    X, y = survey
    X["rare"] = (y == 1).any(axis=1) & (np.arange(300) < 12)
    with pytest.warns(BoundaryWarning, match=r"diverge: occupancy rare\."):
        model = OccupancyMLE("elev + rare", "wind").fit(X, y)
    assert model.standard_errors_["occupancy", "elev"] < 0.3


@pytest.mark.parametrize("extreme", [40, 1e4])
def test_an_extreme_site_is_not_a_boundary_fit(survey, extreme):
    X, y = survey
    site = y.index[y["y1"] == 1][0]
    expected = OccupancyMLE("elev", "wind").fit(
        X.assign(elev=X["elev"].mask(X.index == site, 30)), y
    )
    X.loc[site, "elev"] = extreme
    model = OccupancyMLE("elev", "wind").fit(X, y)
    assert model.converged_
    assert model.predict(X).max() > 0.9999
    assert_allclose(model.params_, expected.params_, atol=1e-5)


def test_without_a_detection_occupancy_is_not_estimable():
    with pytest.warns(IdentifiabilityWarning, match="occupancy is not estimable"):
        model = OccupancyMLE().fit(None, np.zeros((20, 3)))
    assert not model.converged_
    assert_allclose(model.predict_interval(None).iloc[0][["lower", "upper"]], [0, 1], atol=1e-6)


def test_one_visit_gives_only_the_product():
    y = np.array([1] * 12 + [0] * 28)
    with pytest.warns(IdentifiabilityWarning, match="more than one visit"):
        model = OccupancyMLE().fit(None, y)
    assert model.predict(None)[0] * model.predict_detection(None)[0, 0] == pytest.approx(0.3)


def test_a_group_visited_only_once_is_not_identifiable(survey):
    X, y = survey
    y.loc[X["habitat"] == X["habitat"].max(), ["y2", "y3", "y4"]] = np.nan
    with pytest.warns(IdentifiabilityWarning, match="do not determine.*habitat"):
        OccupancyMLE("habitat", "habitat").fit(X, y)


@pytest.mark.filterwarnings("ignore::occusk.exceptions.BoundaryWarning")
def test_the_higher_of_two_maxima_is_returned_and_the_other_shown():
    X, y = make_hutchinson("sparse", random_state=49)
    lower = OccupancyMLE("x", "w", n_starts=1).fit(X, y)
    with pytest.warns(IdentifiabilityWarning, match=f"{lower.log_likelihood_:.2f} against"):
        model = OccupancyMLE("x", "w").fit(X, y)
    assert model.log_likelihood_ > lower.log_likelihood_ + 0.05
    assert_allclose(model.optima_["log_likelihood"], [model.log_likelihood_, lower.log_likelihood_])
    assert_allclose(model.optima_["occupancy"].iloc[1], lower.params_["occupancy"], rtol=1e-6)


def test_hundreds_of_visits_do_not_underflow():
    rng = np.random.default_rng(0)
    y = (rng.random((40, 2000)) < 0.5) * (np.arange(40) < 30)[:, None]
    y = y.astype(float)
    y[0, 90:] = np.nan
    model = OccupancyMLE().fit(None, y)
    p = np.nanmean(y[:30])
    assert_allclose(model.params_, logit([0.75, p]), atol=1e-8)
    hits, made = np.nansum(y), np.isfinite(y[:30]).sum()
    expected = (
        30 * np.log(0.75) + 10 * np.log(0.25) + hits * np.log(p) + (made - hits) * np.log1p(-p)
    )
    assert model.log_likelihood_ == pytest.approx(expected, abs=1e-6)


def test_predictions_follow_their_formulas(survey):
    X, y = survey
    model = OccupancyMLE("elev", "wind + elev").fit(X, y)
    a, b, c, d, e = model.params_
    elev, wind = X["elev"].to_numpy(), X.filter(like="wind").to_numpy()
    psi, p = expit(a + b * elev), expit(c + d * wind + e * elev[:, None])
    assert_allclose(model.predict(X[["elev"]]), psi)
    assert_allclose(model.predict_detection(X), p)
    missed = np.prod(np.where(y.isna(), 1, 1 - p), axis=1)
    presence = np.where((y == 1).any(axis=1), 1, psi * missed / (psi * missed + 1 - psi))
    assert_allclose(model.predict_presence(X, y), presence)
    assert model.score_sites(X, y).sum() == pytest.approx(model.log_likelihood_)

    row = np.array([0, 0, 1, wind[1, 0], elev[1]])
    se = np.sqrt(row @ model.covariance_.to_numpy() @ row)
    limits = expit(logit(p[1, 0]) + np.array([-1, 1]) * 1.6448536 * se)
    found = model.predict_interval(X, "detection", level=0.9).loc[X.index[1], 1]
    assert_allclose(found, [p[1, 0], p[1, 0] * (1 - p[1, 0]) * se, *limits], rtol=1e-6)


def test_a_million_cells_keep_their_order_and_gaps_in_bounded_memory(survey):
    model = OccupancyMLE("elev", "wind").fit(*survey)
    cells = pd.DataFrame({"elev": np.random.default_rng(0).normal(size=1_000_000)})
    cells.iloc[::7] = np.nan
    tracemalloc.start()
    table = model.predict_interval(cells)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * table.memory_usage().sum()
    assert_array_equal(table.isna().all(axis=1), cells["elev"].isna())
    assert_allclose(table.iloc[-50:], model.predict_interval(cells.iloc[-50:]))


def test_a_diverging_term_is_named_whatever_its_units(survey):
    X, y = survey
    X["nowhere"] = 1e6 * (y.max(axis=1) == 0) * (np.arange(300) % 4 == 0)
    with pytest.warns(BoundaryWarning, match="diverge: occupancy nowhere. Their"):
        OccupancyMLE("elev + nowhere").fit(X, y)


@pytest.mark.filterwarnings("ignore::occusk.exceptions.BoundaryWarning")
@pytest.mark.parametrize("at_boundary", [False, True])
def test_intervals_of_a_large_map_are_those_of_its_parts(at_boundary):
    X, y = make_survey(1500, random_state=0)
    X = X.assign(elev=4e6 + 300 * X.elev, marsh=np.arange(1500) % 10 == 0)
    y[X.marsh & at_boundary] = 0
    model = OccupancyMLE("elev + forest + marsh", "wind").fit(X, y)
    parts = [model.predict_interval(part) for part in (X[:750], X[750:])]
    assert_allclose(model.predict_interval(X), np.vstack(parts), atol=1e-9)


def test_a_common_species_that_is_hard_to_detect_has_the_upper_limit_of_the_profile():
    """The normal limit on the logit scale is too low for this survey."""
    y = np.repeat(np.tril(np.ones((5, 4)), -1), [25, 15, 8, 2, 0], axis=0)
    model = OccupancyMLE().fit(None, y)
    wald = 1 / (1 + np.exp(-model.summary()["upper"].iloc[0]))
    profile = 1 / (1 + np.exp(-profile_interval(model, None, y)["upper"].iloc[0]))
    assert (
        wald + 0.05 < profile == pytest.approx(model.predict_interval(None)["upper"][0], abs=0.05)
    )
