import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Matern

from occusk import (
    BayesianOccupancy,
    CommunityOccupancy,
    OccupancyGAM,
    OccupancyMLE,
    PenalizedOccupancy,
    SpatialOccupancy,
    inspection,
    plot,
)
from occusk.datasets import make_point_survey
from occusk.exceptions import BoundaryWarning, DataWarning, IdentifiabilityWarning
from occusk.families import MultiSeason

X, Y, TRUTH = make_point_survey(800, return_truth=True, random_state=0)
FORMULA = "elev + gp(east, north)"
short_chains = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture(scope="module")
def model():
    return OccupancyGAM(FORMULA, "wind").fit(X[:500], Y[:500])


def test_the_field_is_recovered_at_unvisited_places(model):
    table, psi = model.predict_interval(X[500:]), TRUTH.psi[500:]
    plain = OccupancyMLE("elev", "wind").fit(X[:500], Y[:500])
    assert np.std(table.estimate - psi) < 0.65 * np.std(plain.predict(X[500:]) - psi)
    assert ((table.lower < psi) & (psi < table.upper)).mean() > 0.85
    found = model.variance_components_.loc["occupancy", "gp(east, north)"]
    assert ((found.lower < [1.5, 3000]) & (found.upper > [1.5, 3000])).all()
    assert model.aic_ < plain.aic_ - 20


@pytest.mark.filterwarnings("ignore:These places all lie far")
def test_a_prediction_depends_only_on_its_own_place(model):
    whole = model.predict_interval(X)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict_interval(X[::-7]), whole[::-7])
    assert_allclose(model.predict_interval(X[:50] + 1e-6), whole[:50], atol=2e-3)
    far = X[:1].assign(east=1e6)
    assert_allclose(
        model.predict_interval(far), model.predict_interval(far[["elev"]], groups="new")
    )


@pytest.mark.parametrize("target", ["occupancy", "detection"])
@pytest.mark.parametrize("form", ["pandas", "polars"])
def test_a_long_table_keeps_its_order_when_it_is_worked_in_blocks(model, monkeypatch, form, target):
    new = X.assign(east=X.east.mask(X.index == 7))
    if form == "polars":
        new = pytest.importorskip("polars").DataFrame(new.to_dict("list"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        whole = model.predict_interval(new, target=target)
        monkeypatch.setattr("occusk._fit.intervals._ROWS_AT_ONCE", 300)
        pd.testing.assert_frame_equal(model.predict_interval(new, target=target), whole, rtol=1e-10)


@pytest.mark.filterwarnings("ignore::occusk.exceptions.BoundaryWarning")
@pytest.mark.parametrize("formula", ["x0 + (1 | site)", "x0 + (1 | site) + gp(x1, x2)"])
def test_the_rows_of_a_long_array_keep_the_effects_of_their_sites(monkeypatch, formula):
    sites, y = make_point_survey(100, n_visits=8, random_state=0)
    sites = sites[["elev", "east", "north"]].to_numpy()
    fitted = OccupancyMLE(formula, "1", family=MultiSeason(4)).fit(sites, y)
    whole = fitted.predict_interval(sites)
    assert (whole - fitted.predict_interval(sites, groups="new")).abs().estimate.mean() > 0.1
    monkeypatch.setattr("occusk._fit.intervals._ROWS_AT_ONCE", 150)
    pd.testing.assert_frame_equal(fitted.predict_interval(sites), whole, rtol=1e-10)


def test_units_of_the_coordinates_change_only_the_range(model):
    moved = X.assign(east=X.east / 1000 + 500, north=X.north / 1000 + 4000)
    other = clone(model).fit(moved[:500], Y[:500])
    assert_allclose(other.predict(moved), model.predict(X), atol=2e-3)
    assert_allclose(
        other.variance_components_.mul([1, 1000], axis=0), model.variance_components_, rtol=0.03
    )


def test_degrees_are_distances_on_the_globe(model):
    lon = 179.95 + X.east / 111_195 / np.cos(np.radians(60))
    places = X.assign(lon=(lon + 180) % 360 - 180, lat=59.955 + X.north / 111_195)
    other = OccupancyGAM("elev + gp(lon, lat, lonlat=True)", "wind").fit(places[:500], Y[:500])
    assert_allclose(other.predict(places), model.predict(X), atol=0.01)
    assert_allclose(
        other.variance_components_.mul([1, 1000], axis=0), model.variance_components_, rtol=0.03
    )
    with pytest.warns(DataWarning, match="look like degrees"):
        OccupancyGAM("gp(east, north)").fit(X[:60].assign(east=lon - 170, north=places.lat), Y[:60])
    with pytest.raises(ValueError, match="longitude and then latitude"):
        OccupancyGAM("gp(lat, lon, lonlat=True)").fit(places, Y)


def test_sites_that_share_a_place_are_its_copies():
    model, rows = (
        OccupancyGAM(FORMULA, "wind"),
        np.arange(150).repeat(copies := 1 + (np.arange(150) < 10)),
    )
    expected = clone(model).fit(X[:150], Y[:150], copies)
    assert_allclose(model.fit(X.iloc[rows], Y[rows]).predict(X), expected.predict(X), atol=2e-3)


def test_a_slope_that_varies_in_space():
    rng = np.random.default_rng(0)
    y = (rng.random(800) < expit(TRUTH.field * X.elev)).to_numpy()[:, None] & (
        rng.random((800, 4)) < 0.6
    )
    model = OccupancyGAM("elev + gp(east, north, by=elev)").fit(X, y)
    slope = logit(model.predict(X.assign(elev=1))) - logit(model.predict(X.assign(elev=0)))
    assert np.corrcoef(slope, TRUTH.field)[0, 1] > 0.7


def test_a_field_estimated_as_zero_warns_and_keeps_its_uncertainty():
    X, y = make_point_survey(200, sd=0, random_state=0)
    with pytest.warns(BoundaryWarning, match="estimated as zero"):
        model = OccupancyMLE(FORMULA, "wind").fit(X, y)
    plain = OccupancyMLE("elev", "wind").fit(X, y)
    assert model.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-3)
    assert (model.predict_interval(X).se > 1.1 * plain.predict_interval(X).se).all()


def assert_as_wide(fit, sampled, X):
    """Normal intervals lack the posterior's skewness, and may be somewhat wider."""
    ours, exact = (m.predict_interval(X).eval("upper - lower").mean() for m in (fit, sampled))
    assert 0.97 < ours / exact < 1.2


@short_chains
def test_a_strong_short_field_is_as_large_as_the_sampler_finds():
    X, y = make_point_survey(700, sd=2, field_range=500, random_state=1)
    sampled = BayesianOccupancy(
        FORMULA, "wind", n_chains=1, n_warmup=150, n_draws=1200, random_state=0
    )
    fits = [m.fit(X[:400], y[:400]) for m in (OccupancyGAM(FORMULA, "wind"), sampled)]
    assert_allclose(
        *(m.variance_components_.iloc[0][["estimate", "upper"]] for m in fits), rtol=0.2
    )
    assert_as_wide(*fits, X[400:])


@short_chains
def test_a_weak_field_has_the_intervals_of_the_sampler():
    X, y = make_point_survey(700, sd=0, random_state=np.random.default_rng([2, 0, 3000]))
    sampled = BayesianOccupancy(FORMULA, "wind", n_chains=1, n_warmup=200, n_draws=2000)
    models = OccupancyGAM(FORMULA, "wind"), sampled.set_params(random_state=0)
    fits = [m.fit(X[:400], y[:400]) for m in models]
    assert_as_wide(*fits, X[400:])
    assert_allclose(*(np.log(m.variance_components_.upper) for m in fits), atol=0.8)


def test_a_strong_field_has_no_false_peak_without_the_prior():
    rng = np.random.default_rng([17, 300, 1500])
    X, y, truth = make_point_survey(
        700, sd=3, field_range=1500, return_truth=True, random_state=rng
    )
    mle, gam = (
        kind(FORMULA, "wind").fit(X[:400], y[:400]) for kind in (OccupancyMLE, OccupancyGAM)
    )
    assert -0.05 < mle.log_likelihood_ - gam.log_likelihood_ < 1
    table, psi = mle.predict_interval(X[400:]), truth.psi[400:]
    assert ((table.lower < psi) & (psi < table.upper)).mean() > 0.9


@pytest.mark.parametrize("kind", [OccupancyMLE, OccupancyGAM])
def test_a_habitat_without_detections_is_unbounded_beside_a_field(kind):
    X, y = make_point_survey(150, field_range=2500, random_state=0)
    X["habitat"], y = np.where(np.arange(150) < 15, "bog", "wood"), np.array(y)
    y[:15] = 0
    with pytest.warns(BoundaryWarning) as caught:
        fit = kind(f"habitat + {FORMULA}", "wind").fit(X, y)
    assert any("set no limit to" in str(each.message) for each in caught)
    without = OccupancyMLE("elev", "wind").fit(X[15:], y[15:])
    assert 0 < fit.log_likelihood_ - without.log_likelihood_ < 5


def test_a_strong_field_at_few_sites_is_found():
    with pytest.warns(IdentifiabilityWarning, match="so strong"):
        fit = OccupancyMLE(FORMULA, "wind").fit(*make_point_survey(100, sd=4, random_state=6))
    assert_allclose(fit.variance_components_.estimate, [4, 3000], rtol=0.5)


def test_too_few_knots_warn(model):
    with pytest.warns(IdentifiabilityWarning, match="Raise k="):
        OccupancyGAM("elev + gp(east, north, k=30)", "wind").fit(X[:500], Y[:500])
    fewer = OccupancyGAM("elev + gp(east, north, k=250)", "wind").fit(X[:500], Y[:500])
    assert np.std(fewer.predict(X) - model.predict(X)) < 0.03


def test_simulated_surveys_have_fresh_fields_of_the_fitted_size(model):
    places, rng = X[:500].assign(elev=0.0), np.random.default_rng(0)
    shares = [model.sample(places, rng).any(axis=1).mean() for _ in range(200)]
    sd, field_range = model.variance_components_["estimate"]
    root = np.linalg.cholesky(Matern(field_range / 2, nu=1.5)(places[["east", "north"]]))
    odds = model.params_.iloc[0] + sd * root @ rng.standard_normal((500, 2000))
    seen = expit(odds) * (1 - (1 - model.predict_detection(places)).prod(axis=1))[:, None]
    assert stats.ks_2samp(shares, (rng.random(seen.shape) < seen).mean(axis=0)).pvalue > 0.01


@short_chains
def test_without_data_the_sampler_returns_the_prior():
    prior = {"sd": stats.gamma(4, scale=0.3), "range": stats.uniform(1000, 5000)}
    options = {"field_prior": prior, "n_chains": 1, "n_warmup": 150, "random_state": 0}
    with pytest.warns(DataWarning):
        model = BayesianOccupancy("gp(east, north)", **options).fit(
            X[:25], Y[:25], np.full(25, 1e-9)
        )
    for name, distribution in prior.items():
        draws = model.draws_[f"occupancy {name}"].to_numpy()[::4, 0]
        assert stats.kstest(draws, distribution.cdf).pvalue > 0.01


@short_chains
def test_the_posterior_is_near_the_marginal_fit(model):
    options = {"n_chains": 1, "n_warmup": 100, "n_draws": 250, "random_state": 0}
    sampled = BayesianOccupancy(FORMULA, "wind", **options).fit(X[:500], Y[:500])
    gaps = (sampled.predict_interval(X[500:]) - model.predict_interval(X[500:])).abs().mean()
    assert (gaps < 0.04).all()
    drawn = [plot.plot_field(each, X).images[0].get_array().ravel() for each in (model, sampled)]
    assert np.corrcoef(drawn)[0, 1] > 0.98


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (OccupancyMLE("gp(east)"), r"Write a field as gp\(east, north\)"),
        (OccupancyMLE("gp(east, north, nu=2)"), "Write a field as"),
        (OccupancyMLE("gp(east, north, covariance='rbf')"), "matern52"),
        (OccupancyMLE("elev:gp(east, north)"), "must be added alone"),
        (OccupancyMLE("gp(east, name)"), "'name' holds text"),
        (OccupancyMLE("gp(east, north, by=name)"), "one numeric covariate"),
        (OccupancyMLE("gp(row, column)"), "at least 10 distinct places"),
        (PenalizedOccupancy("gp(east, north)"), "Use OccupancyMLE"),
        (BayesianOccupancy("gp(east, north)", field_prior={"range": 3}), "scipy.stats"),
        (BayesianOccupancy("gp(east, north)", field_prior={"sd": stats.norm()}), "positive"),
        (BayesianOccupancy("elev", field_prior={"sd": stats.expon()}), "needs a term"),
    ],
)
def test_bad_input_is_named(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X.assign(name=["a", "b"] * 400, row=X.index % 2, column=X.index % 3), Y)


def test_a_community_refuses_a_field():
    with pytest.raises(ValueError, match="takes no field"):
        CommunityOccupancy(FORMULA).fit(X, np.dstack([Y, Y]))


@short_chains
def test_a_map_finer_than_the_cells_of_a_spatial_model_warns():
    options = {"coordinates": ("east", "north"), "n_draws": 30, "n_warmup": 30, "n_chains": 1}
    model = SpatialOccupancy("1", random_state=0, **options).fit(X[:100], Y[:100])
    assert model.predict(X[100:200]).std() > 0
    with pytest.warns(DataWarning, match=r"seams.*gp\(east, north\)"):
        model.predict(pd.DataFrame({"east": np.arange(0, 9000, 20), "north": 5000}))


def test_extrapolation_draws_one_warning_and_is_flagged():
    model, new = OccupancyMLE("elev", "wind").fit(X, Y), X[:8].copy()
    new.loc[[2, 5], "elev"] = -9999, X.elev.max() + 1
    for predict in model.predict, model.predict_interval:
        with pytest.warns(DataWarning, match=r"1 of 8 places \(12.5%\).* elev") as caught:
            predict(new)
        assert len(caught) == 1
    assert list(np.flatnonzero(inspection.extrapolation(model, new)["elev"])) == [2]
    with pytest.warns(DataWarning, match="8 of 8 places.* wind"):
        model.predict_detection(new.assign(wind3=50))


def test_tight_clusters_do_not_force_a_short_range():
    """Moving the sites of a 10 km survey by 10 m must not rule out the range that they had."""
    (X, _, truth), rng = (
        make_point_survey(15, return_truth=True, random_state=2),
        np.random.default_rng(0),
    )
    X = X.loc[X.index.repeat(10), ["elev", "east", "north"]]
    y = (rng.random((150, 1)) < np.repeat(truth.psi, 10)[:, None]) & (rng.random((150, 4)) < 0.6)
    with warnings.catch_warnings(action="ignore"):
        together, apart = (
            OccupancyGAM(FORMULA, "1").fit(each, y).variance_components_.iloc[1]
            for each in (X, X + rng.normal(0, [0, 10, 10], X.shape))
        )
    assert apart.lower < together.estimate < apart.upper


def test_places_in_another_coordinate_system_draw_a_warning(model):
    with pytest.warns(DataWarning, match="all lie far from the sites"):
        model.predict(X[:3].assign(north=X.north[:3] + 5e6))
