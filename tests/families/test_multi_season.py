"""`MultiSeason`, its built-in variables, and series of season effects."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit, softmax

from occusk import BayesianOccupancy, BoostedOccupancy, OccupancyGAM, OccupancyMLE
from occusk._estimation.random_terms import scaled_model
from occusk._numerics.mcmc.posterior import NormalPrior
from occusk._numerics.mixed import series_errors, transport
from occusk._numerics.mixed.laplace import Laplace
from occusk._numerics.mixed.sampler import MixedPosterior
from occusk._numerics.mixed.terms import Mixed, Series
from occusk.datasets import make_dynamic_survey, make_multi_season_survey
from occusk.exceptions import DataWarning, IdentifiabilityWarning
from occusk.families import Dynamic, MultiSeason
from occusk.inference import change, contrast, draws, trend
from occusk.inspection import effect

pytestmark = pytest.mark.filterwarnings("ignore:A variance is at its boundary")
EFFECTS = {"site_sd": 1.0, "season_sd": 0.7, "autocorrelation": 0.4}
X, Y, TRUTH = make_multi_season_survey(
    90, 8, 3, skipped=0.2, return_truth=True, random_state=2, **EFFECTS
)
FULL = "elev + time + (1 | site) + ar1(season)"


def with_years(y, years):
    columns = pd.MultiIndex.from_product([years, [1, 2, 3]], names=["season", "visit"])
    return pd.DataFrame(y, columns=columns)


@pytest.fixture(scope="module")
def model():
    return OccupancyMLE(FULL, "wind", family=MultiSeason(8)).fit(X, Y)


def test_it_is_the_model_of_stacked_seasons(model):
    site, season = np.divmod(np.arange(90 * 8), 8)
    winds = X.filter(like="wind").to_numpy().reshape(-1, 3)
    rows = pd.DataFrame(winds, columns=["wind1", "wind2", "wind3"])
    rows = rows.assign(elev=X["elev"].to_numpy()[site], plot=site, year=2000 + season, t=season)
    stacked = OccupancyMLE("elev + t + (1 | plot) + ar1(year)", "wind").fit(rows, Y.reshape(-1, 3))
    assert stacked.log_likelihood_ == pytest.approx(model.log_likelihood_, abs=1e-4)
    assert_allclose(stacked.predict(rows), model.predict(X).ravel(), atol=1e-3)


def test_series_have_their_covariances():
    lags = np.abs(np.subtract.outer(*[np.arange(5)] * 2))
    root = Series(np.arange(5)[None], False).roots(np.array([1.5, np.arccos(-0.6)]))[0]
    assert_allclose(root @ root.T, 1.5**2 * (-0.6) ** lags)
    root = Series(np.arange(5)[None], True).roots(np.array([0.3]))[0]
    assert_allclose(root @ root.T, 0.09 * np.minimum.outer(*[np.arange(1, 6)] * 2))


def mixed_model(occupancy, detection):
    options = {"occupancy": occupancy, "detection": detection}
    encoded = OccupancyMLE(**options, family=MultiSeason(8))._encode(X, Y, None)
    additive, terms, _ = scaled_model(encoded)
    return Mixed(additive.scaled.problem.stacked, terms)


def test_laplace_around_quadrature_has_exact_derivatives():
    mixed = replace(mixed_model("(1 | site) + ar1(season)", "(1 | season)"), by_quadrature=0)
    integral, theta = Laplace(mixed), np.array([0.2, -0.1, 1.2, 0.6, 1.0, 0.4])
    integral.quadrature.adapt(integral.posterior(theta).predictor, theta[2:])
    at = integral.posterior(theta)
    slow = integral.slots.information(integral._curvatures(at.predictor, theta[2:]))
    assert_allclose(at.information.toarray(), slow.toarray(), atol=1e-5)
    values = [[integral.posterior(theta + s * h).value for s in (1, -1)] for h in 1e-3 * np.eye(6)]
    assert_allclose(integral.gradient(theta, at), -np.diff(values).ravel() / 2e-3, atol=2e-3)


def test_errors_are_averaged_over_a_series_parameters_exactly_for_normal_data():
    term, rng = Series(np.arange(6)[None], False), np.random.default_rng(0)
    data, noise = rng.normal(0, 0.8, 6), 0.1 * np.eye(6)

    def posterior(parameters):
        root = term.roots(np.array(parameters))[0]
        gain = (prior := root @ root.T) @ np.linalg.inv(prior + noise)
        evidence = stats.multivariate_normal(cov=prior + noise).logpdf(data)
        return gain @ data, prior - gain @ prior, evidence

    grid = [(sd, np.arccos(r)) for sd in series_errors._SDS for r in series_errors._CORRELATIONS]
    means, covariances, evidences = map(np.array, zip(*map(posterior, grid), strict=True))
    sds = np.array(grid)[:, 0]
    weights = softmax(evidences + np.log(sds) + stats.t(3, scale=1.5).logpdf(sds))
    expected = np.tensordot(weights, covariances, 1) + np.cov(means.T, aweights=weights, bias=True)
    at = np.array([0.5, np.pi / 2])
    mean, covariance = series_errors._mixture(term, at, *posterior(at)[:2])
    assert_allclose(mean, weights @ means, atol=1e-8)
    assert_allclose(covariance, expected, atol=1e-8)


def test_the_sampler_changes_coordinates_and_not_the_posterior():
    mixed, rng = (
        mixed_model("elev + (1 | site) + rw(season)", "ar1(season)"),
        np.random.default_rng(0),
    )
    posterior = MixedPosterior(mixed, NormalPrior(np.ones(3), 2 * np.eye(3)), np.full(4, 1.5))
    target, gaps = transport._Target(posterior), []
    quadratic = transport._first_map(target, np.zeros(3), np.zeros(4)).quadratic
    size = len(target.outer) + len(target.inner)
    for _ in range(2):
        found, scores = (
            transport._Map(target, quadratic, free := rng.normal(0, 0.5, 4)),
            rng.normal(size=size),
        )

        def position(scores, found=found):
            outer, inner, _ = found.effects(scores)
            return np.concatenate([outer[:3], inner, outer[3:]])

        jacobian = np.array([position(each) - position(0 * each) for each in np.eye(size)])
        value, gradient = posterior.log_density_and_gradient(np.append(position(scores), free))
        gaps.append(found(scores)[0] - value - np.linalg.slogdet(jacobian)[1])
        assert_allclose(found(scores)[1], jacobian @ gradient[:size], atol=1e-8)
        relearnt, same = found.relearnt([found.effects(scores)[2]], scores)
        assert_allclose(relearnt.values(same), found.values(scores), atol=1e-8)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-7)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_likelihood_and_sampling_agree_on_the_index_and_the_forecast(model):
    options = {"family": MultiSeason(8), "standardize": True, "random_state": 0}
    sampled = BayesianOccupancy(FULL, "wind", n_chains=1, n_warmup=200, **options).fit(X, Y)
    ours, theirs = (trend(each, X, season=10) for each in (model, sampled))
    assert ((ours["estimate"] - theirs["estimate"]).abs() < 0.5 * theirs["se"]).all()
    assert_allclose(ours["se"], theirs["se"], rtol=0.3)
    assert (np.abs(ours["estimate"][:8] - TRUTH.psi.mean(axis=0)) < 3 * ours["se"][:8]).all()
    ratios = draws(sampled, X, random_state=0).mean(axis=1)
    assert change(sampled, X).loc["ratio", "estimate"] == pytest.approx(
        np.exp(np.log(ratios[:, -1] / ratios[:, 0]).mean())
    )


def test_a_forecast_decays_from_the_last_effect(model):
    rho = model.variance_components_["estimate"].iloc[-1]
    last = model.random_effects_["estimate"].iloc[-1]
    intercept, _, slope = model.params_["occupancy"]
    found = model.predict(X[:1].assign(elev=0), season=11, groups="typical")
    assert logit(found[0]) == pytest.approx(intercept + 10 * slope + rho**3 * last, abs=1e-5)
    with pytest.raises(ValueError, match="forecasts 10 seasons at most"):
        model.predict(X, season=19)


def test_seasons_keep_their_effects_when_sites_are_averaged_over(model):
    typical, sd = (
        model.predict(X[:3], groups="typical"),
        model.variance_components_["estimate"].iloc[0],
    )
    nodes = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    expected = expit(logit(typical)[..., None] + sd * nodes).mean(axis=-1)
    assert_allclose(model.predict(X[:3], groups="averaged"), expected, atol=1e-4)
    gap = contrast(model, {"season": 5}, {"season": 2}, scale="link")["estimate"]
    assert gap == pytest.approx(logit(typical[0, 4]) - logit(typical[0, 1]))
    for name in "season", "time":
        curve = effect(model, X, name, at={"elev": X["elev"][0]})
        assert_allclose(curve["estimate"], typical[0])


def test_only_the_sites_of_the_fit_get_their_effects(model):
    known = model.predict(X)
    assert np.abs(known - model.predict(X, groups="typical")).max() > 0.1
    assert_allclose(model.predict(X[::-3]), known[::-3])
    elsewhere = X[5:9].reset_index(drop=True)
    with pytest.warns(DataWarning, match="taken as new sites"):
        assert_allclose(model.predict(elsewhere), model.predict(elsewhere, groups="typical"))
    bare = OccupancyMLE("time + (1 | site)", "1", family=MultiSeason(8)).fit(X, Y)
    assert np.ptp(bare.predict(elsewhere.assign(elev=0.0)), axis=0).max() == 0
    with pytest.warns(DataWarning, match="taken as new sites"):
        model.predict(X.assign(elev=X["elev"] + 0.1))
    with pytest.raises(ValueError, match="Repeat the rows"):
        OccupancyMLE(FULL, "1", family=MultiSeason(8)).fit(X, Y, np.full(90, 2))


def test_a_named_index_keeps_a_site_under_other_covariates():
    named = X.rename_axis("id")
    fitted = OccupancyMLE(FULL, "1", family=MultiSeason(8), integration="laplace").fit(named, Y)
    moved = logit(fitted.predict(named.assign(elev=X["elev"] + 0.1))) - logit(fitted.predict(named))
    assert_allclose(moved, 0.1 * fitted.params_["occupancy", "elev"])


def test_a_skipped_year_counts_however_the_seasons_are_labelled():
    years = [2001, 2002, 2003, 2004, 2006, 2007, 2008, 2009]
    short = with_years(Y, years)
    padded = short.reindex(columns=with_years(np.zeros((1, 27)), range(2001, 2010)).columns)
    named = short.set_axis([f"y{year}_{visit}" for year, visit in short], axis=1)
    winters = with_years(Y, [f"{year}/{year - 1999:02}" for year in years])
    first, *others = (
        OccupancyMLE(FULL, "1", family=MultiSeason(n), integration="laplace").fit(X[["elev"]], y)
        for y, n in [(short, None), (padded, None), (named, 8), (winters, None)]
    )
    for other in others:
        assert_allclose(other.params_, first.params_, atol=1e-3)
        assert_allclose(change(other, X), change(first, X), rtol=1e-2)


def test_a_gap_that_cannot_be_counted_is_named():
    labels = [f"{part} {year}" for year in (2005, 2006, 2009, 2010) for part in ("May", "July")]
    model = OccupancyMLE("time + (1 | site) + (1 | season)", "1", family=MultiSeason())
    with pytest.warns(DataWarning, match="skip a year"):
        model.set_params(integration="laplace").fit(X[["elev"]], with_years(Y, labels))


def test_the_limits_of_a_species_that_vanishes_are_those_of_its_draws():
    y = np.where(np.arange(24) < 18, Y, 0 * Y)
    fitted = OccupancyMLE("rw(season) + (1 | site)", "1", family=MultiSeason(8)).fit(X, y)
    index = draws(fitted, X, random_state=0).mean(axis=1)
    upper = np.quantile([index[:, -1], index[:, -1] / index[:, 0]], 0.975, axis=1)
    found = trend(fitted, X).loc[8, "upper"], change(fitted, X).loc["ratio", "upper"]
    assert_allclose(np.log(found), np.log(upper), atol=0.6)
    assert found[1] < 0.7


def test_a_time_of_day_does_not_pass_for_the_trend():
    plain = OccupancyMLE("time", "1", family=MultiSeason(8))
    with pytest.warns(DataWarning, match="place of the built-in"):
        plain.fit(X.assign(time=X["elev"]), Y)
    with pytest.raises(ValueError, match="place of the built-in"):
        plain.fit(X.rename(columns=lambda name: name.replace("wind", "time")), Y)


def test_trees_follow_a_trend():
    sites, y, truth = make_multi_season_survey(300, 5, return_truth=True, random_state=0)
    trees = BoostedOccupancy("elev + time", "wind", family=truth.family, random_state=0)
    assert np.abs(trees.fit(sites, y).predict(sites) - truth.psi).mean() < 0.08


def test_the_missing_terms_of_the_obvious_formula_are_named():
    survey = make_multi_season_survey(400, 8, random_state=0, **EFFECTS)
    with pytest.warns(IdentifiabilityWarning) as caught:
        OccupancyMLE("elev + time", "wind", family=MultiSeason(8)).fit(*survey)
    assert ["ar1(season)" in str(each.message) for each in caught] == [True, False]


def test_independent_season_effects_that_come_in_runs_are_named():
    survey = make_multi_season_survey(100, 30, season_sd=0.7, autocorrelation=0.8, random_state=1)
    with pytest.warns(IdentifiabilityWarning, match="takes them as independent"):
        OccupancyMLE("elev + time + (1 | season)", "wind", family=MultiSeason(30)).fit(*survey)


def test_each_region_has_its_own_series():
    parts = [
        make_multi_season_survey(100, 6, occupancy={"time": slope}, detection={}, random_state=k)[1]
        for k, slope in enumerate([0.4, -0.4])
    ]
    sites = pd.DataFrame({"region": np.repeat(["up", "down"], 100)})
    fitted = OccupancyMLE("region + rw(season, by=region)", "1", family=MultiSeason(6))
    fitted.fit(sites, np.vstack(parts))
    assert (
        change(fitted, sites[:1]).loc["ratio", "lower"]
        > 1
        > change(fitted, sites[-1:]).loc["ratio", "upper"]
    )
    with pytest.warns(DataWarning, match="starts from zero"):
        fitted.set_params(occupancy="rw(season, by=region)").fit(sites, np.vstack(parts))


def test_a_field_maps_where_the_trend_differs():
    rng = np.random.default_rng(0)
    sites = pd.DataFrame(100.0 * np.indices((10, 8)).reshape(2, -1).T, columns=["east", "north"])
    psi = expit(np.outer(sites["east"] / 900 - 0.5, np.arange(6)))
    y = (rng.random(psi.shape) < psi).repeat(3, axis=1) & (rng.random((80, 18)) < 0.6)
    fitted = OccupancyGAM("gp(east, north, by=time)", "1", family=MultiSeason(6)).fit(sites, y)
    assert np.corrcoef(fitted.predict(sites, season=6), psi[:, -1])[0, 1] > 0.9


def test_a_series_serves_colonisation_and_forecasts():
    sites, y = make_dynamic_survey(200, 6, extinction={"Intercept": -1, "snow": 0}, random_state=0)
    family = Dynamic(6, "elev + time", "ar1(season)")
    fitted = OccupancyMLE("elev", "wind", family=family).fit(sites, y)
    by_season = fitted.predict(sites, target="colonization")
    assert_allclose(np.diff(logit(by_season)), fitted.params_["colonization", "time"])
    assert_allclose(fitted.predict(sites, target="colonization", season=3), by_season[:, 2])
    table, drawn = trend(fitted, sites, season=8), draws(fitted, sites, season=8, random_state=0)
    assert drawn.mean() == pytest.approx(table.loc[8, "estimate"], abs=0.01)
    assert drawn.mean(axis=1).std() == pytest.approx(table.loc[8, "se"], rel=0.2)


def test_a_season_covariate_that_is_missing_is_never_filled_in():
    sites, y = make_multi_season_survey(200, 3, skipped=0.3, random_state=0)
    snow = np.where(np.isnan(y[:, ::3]), np.nan, np.random.default_rng(0).normal(size=(200, 3)))
    sites[["snow1", "snow2", "snow3"]] = snow
    fitted = OccupancyMLE("elev + snow", "wind", family=MultiSeason(3)).fit(sites, y)
    for found in fitted.predict(sites), fitted.predict_presence(sites, y):
        assert (np.isnan(found) == np.isnan(snow)).all()
    assert (np.isnan(fitted.predict(sites, season=2)) == np.isnan(snow[:, 1])).all()
    with pytest.warns(DataWarning, match="Left out"):
        index = trend(fitted, sites)["estimate"]
    assert_allclose(index, fitted.predict(sites)[~np.isnan(snow).any(axis=1)].mean(axis=0))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("season + ar1(season)", "already give each group"),
        ("elev:ar1(season)", "added alone"),
        ("ar1(season, 2)", "Write a series"),
        ("rw(elev)", "whole numbers"),
    ],
)
def test_a_series_that_cannot_be_fitted_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        OccupancyMLE(formula, "1", family=MultiSeason(8)).fit(X, Y)
