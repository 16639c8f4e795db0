import copy
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special

from occusk import BayesianOccupancy
from occusk._estimation.priors import normal_prior
from occusk._numerics.core.histories import Histories
from occusk.comparison import rank_models
from occusk.datasets import make_survey
from occusk.exceptions import DataWarning
from occusk.inference import occupied_sites

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:WAIC is unreliable")
X, Y = make_survey(150, 3, missed=0.1, random_state=3)
X.index = [f"s{i}" for i in range(150)]
TERMS = {"occupancy": ["Intercept", "elev"], "detection": ["Intercept"]}


@pytest.fixture(scope="module")
def model():
    return BayesianOccupancy("elev", "wind", n_chains=2, random_state=0).fit(X, Y)


@pytest.fixture(scope="module")
def by_hand(model):
    """Return ψ, p, the likelihood and the part of it with the site occupied, for every draw."""
    draws = model.draws_.to_numpy()
    psi = special.expit(draws[:, [0]] + draws[:, [1]] * X["elev"].to_numpy())
    p = special.expit(
        draws[:, 2, None, None] + draws[:, 3, None, None] * X.filter(like="wind").values
    )
    occupied = psi * np.nanprod(Y * p + (1 - Y) * (1 - p), axis=2)
    return psi, p, occupied + (1 - psi) * ~(Y == 1).any(axis=1), occupied


def test_predictions_average_over_the_draws(model, by_hand):
    psi, p, likelihood, occupied = by_hand
    np.testing.assert_allclose(model.predict(X), psi.mean(axis=0))
    np.testing.assert_allclose(model.predict_detection(X), p.mean(axis=0))
    np.testing.assert_allclose(model.predict_presence(X, Y), (occupied / likelihood).mean(axis=0))
    np.testing.assert_allclose(model.score_sites(X, Y), np.log(likelihood.mean(axis=0)), atol=1e-12)
    for target, values in ("occupancy", psi), ("detection", p.reshape(2000, -1)):
        expected = [values.mean(0), values.std(0, ddof=1), *np.quantile(values, [0.1, 0.9], axis=0)]
        np.testing.assert_allclose(model.predict_interval(X, target, 0.8).T, expected)
    assert model.predict(X.iloc[[7]])[0] == pytest.approx(model.predict(X)[7], rel=1e-12)


def test_the_count_of_occupied_sites_has_the_posteriors_spread(model, by_hand):
    chance = by_hand[3] / by_hand[2]
    variance = chance.sum(axis=1).var() + (chance * (1 - chance)).sum(axis=1).mean()
    count = occupied_sites(model, X, Y)
    assert count["estimate"] == pytest.approx(chance.sum(axis=1).mean())
    assert count["se"] == pytest.approx(np.sqrt(variance), rel=0.05)


def test_simulated_histories_follow_the_posterior(model, by_hand):
    rng = np.random.default_rng(0)
    totals = [model.sample(X, rng).sum() for _ in range(200)]
    expected = (by_hand[0][..., None] * by_hand[1]).sum(axis=(1, 2))
    assert abs(np.mean(totals) - expected.mean()) < 4 * np.std(totals) / np.sqrt(200)


def test_summary_and_waic_are_those_of_arviz(model, by_hand):
    az = pytest.importorskip("arviz")
    data, surveyed = model.to_arviz(), ~np.isnan(Y).all(axis=1)
    pointwise = data.log_likelihood["y"]
    np.testing.assert_allclose(pointwise.values.reshape(2000, -1), np.log(by_hand[2])[:, surveyed])
    assert list(pointwise["site"].values) == list(X.index[surveyed])
    theirs = az.summary(data, round_to="none")
    assert theirs.index[1] == "occupancy[elev]"
    np.testing.assert_allclose(
        model.summary()[["estimate", "se", "mcse", "ess_bulk", "r_hat"]],
        theirs[["mean", "sd", "mcse_mean", "ess_bulk", "r_hat"]],
    )
    loo = az.loo(data)
    elpd = loo.elpd_loo if az.__version__.startswith("0.") else loo.elpd
    assert model.waic().waic == pytest.approx(-2 * elpd, abs=0.2)
    assert "log_likelihood" not in model.to_arviz(log_likelihood=False)


def test_waic_is_its_definition(model, by_hand):
    terms = np.log(by_hand[2].mean(axis=0)) - np.log(by_hand[2]).var(axis=0, ddof=1)
    assert model.waic().waic == pytest.approx(-2 * terms.sum())


def test_waic_warns_when_one_site_sways_the_fit():
    y = np.vstack([np.ones((6, 8)), np.eye(8)[:1], np.zeros((5, 8))])
    with pytest.warns(DataWarning, match="WAIC is unreliable: in 1 of 12"):
        BayesianOccupancy(random_state=0).fit(None, y).waic()


def test_memory_does_not_grow_as_draws_times_cells(model):
    cells = pd.DataFrame({"elev": np.linspace(-2, 2, 10000)})
    tracemalloc.start()
    table = model.predict_interval(cells)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert table["estimate"].is_monotonic_increasing
    assert peak < 5e6 < 8 * 2000 * len(cells)


def test_a_species_axis_comes_out_last(model):
    fit, pair = model._fit, copy.copy(model)
    histories = Histories.of(fit.problem.visits, np.stack([fit.problem.histories.detections] * 2))
    pair._fit = replace(fit, problem=fit.problem.with_histories(histories))
    pair._fit.predictor = lambda *a: np.stack([fit.predictor(*a), 0 * fit.predictor(*a)], axis=1)
    np.testing.assert_allclose(pair.predict(X), np.c_[model.predict(X), np.full(150, 0.5)])
    np.testing.assert_allclose(pair.predict_detection(X)[..., 0], model.predict_detection(X))
    np.testing.assert_allclose(pair.waic().pointwise[:, 0], model.waic().pointwise)
    assert pair.sample(X).shape == (150, 3, 2)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (4, [[4, 0], [0, 4]]),
        ([1, 9], [[1, 0], [0, 9]]),
        ({"elev": 9}, [[2.72, 0], [0, 9]]),
        (pd.Series({"elev": 9, "Intercept": 1}), [[1, 0], [0, 9]]),
        ([[1, 2], [2, 9]], [[1, 2], [2, 9]]),
        (pd.DataFrame([[9, 2], [2, 1]], *[["elev", "Intercept"]] * 2), [[1, 2], [2, 9]]),
    ],
)
def test_each_form_of_prior_means_what_it_says(given, expected):
    prior = normal_prior({"detection": -1}, {"occupancy": given}, TERMS)
    np.testing.assert_allclose(np.linalg.inv(prior.precision)[:2, :2], expected, atol=1e-12)
    assert prior.precision[2, 2] == pytest.approx(1 / 2.72)
    assert prior.mean.tolist() == [0, 0, -1]


@pytest.mark.filterwarnings("ignore:sample_weight is taken as frequencies")
def test_with_no_weight_of_data_the_posterior_is_the_prior(model):
    covariance = model.covariance_.loc["occupancy", "occupancy"]
    again = BayesianOccupancy(
        "elev",
        "wind",
        prior_mean=model.params_,
        prior_variance={"occupancy": covariance},
        random_state=0,
    ).fit(X, Y, np.full(150, 1e-9))
    assert ((again.params_ - model.params_).abs() < 4 * again.summary()["mcse"]).all()
    np.testing.assert_allclose(
        again.covariance_.iloc[:2, :2], covariance, atol=0.1 * covariance.max(axis=None)
    )


@pytest.mark.parametrize(
    ("mean", "variance", "message"),
    [
        (0, 0, "must be positive"),
        (0, np.inf, "must be finite"),
        (0, [1, 2, 3], "a dict with the keys"),
        ({"psi": 1}, 1, "a dict with the keys"),
        ({"occupancy": {"elv": 1}}, 1, r"names \['elv'\]"),
        ({"occupancy": [1, 2, 3]}, 1, "there are 2 terms"),
        ({"occupancy": np.eye(2)}, 1, "there are 2 terms"),
        ({"occupancy": "flat"}, 1, "must hold numbers"),
        (0, {"occupancy": [[1, 2], [2, 1]]}, "positive definite"),
        (0, {"occupancy": [[1, 0.5], [0, 1]]}, "symmetric"),
        (0, {"occupancy": pd.DataFrame(np.eye(2))}, "must be named"),
    ],
)
def test_a_bad_prior_is_refused(mean, variance, message):
    with pytest.raises(ValueError, match=message):
        normal_prior(mean, variance, TERMS)


def test_loo_is_the_score_of_each_site_under_the_posterior_of_the_rest():
    counts = np.repeat([0, 1, 2, 3], [12, 5, 5, 3])
    y = (np.arange(3) < counts[:, None]).astype(float)
    grid = np.linspace(-9, 9, 361)
    psi, p = special.expit(grid)[:, None, None], special.expit(grid)[:, None]
    each = psi * p**counts * (1 - p) ** (3 - counts) + (1 - psi) * (counts == 0)
    joint = np.exp(-(grid[:, None] ** 2 + grid**2) / (2 * 2.72)) * each.prod(axis=2)
    exact = -2 * np.log(joint.sum() / (joint[..., None] / each).sum(axis=(0, 1)))
    found = BayesianOccupancy(random_state=0).fit(None, y).loo()
    np.testing.assert_allclose(found.pointwise, exact, atol=0.04)
    assert found.se == pytest.approx(exact.std() * 25**0.5, rel=0.02)
    weighted = BayesianOccupancy(random_state=0).fit(None, y[[0, 12, 17, 22]], [12, 5, 5, 3]).loo()
    assert weighted.loo == pytest.approx(exact.sum(), abs=0.3)


def test_loo_is_that_of_arviz():
    arviz = pytest.importorskip("arviz")
    # The tail holds 3√n draws, which versions of ArviZ round differently unless it is whole.
    # They also cut it differently among repeated draws, of which this sampler makes few.
    options = {"sampler": "nuts", "n_chains": 2, "n_draws": 1250, "random_state": 0}
    model = BayesianOccupancy("elev", "wind", **options).fit(X, Y)
    theirs, ours = arviz.loo(model.to_arviz(), pointwise=True, reff=1.0), model.loo()
    old = arviz.__version__.startswith("0.")
    assert ours.loo == pytest.approx(-2 * (theirs.elpd_loo if old else theirs.elpd), abs=1e-3)
    assert ours.p_loo == pytest.approx(theirs.p_loo if old else theirs.p, abs=1e-3)
    np.testing.assert_allclose(ours.pareto_k, theirs.pareto_k, atol=0.02)


def test_loo_warns_when_one_site_sways_the_fit():
    y = np.vstack([np.ones((6, 30)), np.eye(30)[:1], np.zeros((5, 30))])
    with pytest.warns(DataWarning, match="unreliable: in 1 of 12 terms the Pareto k is above 0.7"):
        assert BayesianOccupancy(random_state=0).fit(None, y).loo().pareto_k.argmax() == 6


def test_models_are_ranked_by_loo(model):
    null = BayesianOccupancy("1", "1", random_state=0).fit(X, Y)
    table = rank_models([null, model], criterion="loo")
    expected = [[fit.p_loo, fit.loo, fit.se] for fit in (model.loo(), null.loo())]
    np.testing.assert_allclose(table[["p_loo", "loo", "loo_se"]], expected)


def test_a_sample_is_nan_on_a_visit_without_its_covariate(model):
    gaps = np.isnan(model.sample(X.assign(wind2=np.nan), random_state=0))
    assert (gaps == [False, True, False]).all()
