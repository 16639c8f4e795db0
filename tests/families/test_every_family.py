"""What every family promises. A new one needs an entry in `FAMILIES`."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from occusk import BayesianOccupancy, OccupancyGAM, OccupancyMLE, PenalizedOccupancy, families
from occusk._fit import replica
from occusk._numerics.latent.problem import ChainProblem

#: Each for seven visits, with the codes of a visit.
FAMILIES = {
    "SingleSeason": (families.SingleSeason(), [0, 1]),
    "Dynamic": (families.Dynamic([2, 3, 2], "elev", "snow"), [0, 1]),
    "MultiSeason": (families.MultiSeason([2, 3, 2]), [0, 1]),
    "RoyleNichols": (families.RoyleNichols(), [0, 1]),
    "FalsePositive": (families.FalsePositive("elev", "wind"), [0, 1, 2]),
    "NoneCertain": (families.FalsePositive("elev"), [0, 1]),
    "MultiState": (families.MultiState("elev", "wind"), [0, 1, 2]),
    "ByState": (families.MultiState("elev"), [0, 1, 2]),
    "MultiScale": (families.MultiScale([2, 3, 2], "flow"), [0, 1]),
    "Cooccurrence": (families.Cooccurrence("elev"), [[0, 0], [0, 1], [1, 0], [1, 1]]),
}
LINKS = ["logit", "probit", {"detection": "cloglog"}]


def covariates(n, rng):
    names = [
        "elev",
        "snow1",
        "snow2",
        "flow1",
        "flow2",
        "flow3",
        *(f"wind{t + 1}" for t in range(7)),
    ]
    return pd.DataFrame(rng.standard_normal((n, len(names))), columns=names)


def arguments(name):
    detection = "wind + state" if name == "ByState" else "wind"
    return {"occupancy": "elev", "detection": detection, "family": FAMILIES[name][0]}


def simulate(name, n, link="logit", missed=0.2):
    """Return a model at known coefficients, and a survey from it."""
    rng, codes = np.random.default_rng(0), np.array(FAMILIES[name][1])
    X, noise = covariates(n, rng), codes[rng.integers(len(codes), size=(30, 7))]
    model = PenalizedOccupancy(**arguments(name), link=link, penalty="bayes", alpha=20)
    with warnings.catch_warnings(action="ignore"):
        params = model.fit(covariates(30, rng), noise).params_
    rare = params.index.isin([("false_positive", "Intercept")]) * (1.5 if link == "probit" else 2.5)
    truth = replica(model, model._fit.with_coefficients(rng.uniform(-0.6, 0.6, len(params)) - rare))
    y = truth.sample(X, random_state=rng)
    y[rng.random(y.shape) < missed] = np.nan
    return truth, X, y


@pytest.fixture(params=FAMILIES)
def family(request):
    return request.param


def test_every_family_is_here():
    # Community wraps each of these in test_community.py.
    assert set(families.__all__) <= {*FAMILIES, "Community"}


@pytest.mark.parametrize("link", LINKS, ids=str)
def test_derivatives_are_those_of_the_likelihood(family, link):
    model, X, y = simulate(family, 60, link)
    y[:5, 2:5] = np.nan
    rng = np.random.default_rng(1)
    problem = model._fit.encode(X, y).problem.with_weights(rng.uniform(0, 2, (3, 60)))
    at = rng.normal(0, 0.5, (3, problem.n_coefficients))
    at[0] += model.params_  # The others may meet a restraint.
    exact = problem.derivatives(at)
    assert_allclose(exact.value, problem.log_likelihood(at))
    for j, step in enumerate(1e-5 * np.eye(at.shape[1])):
        above, below = problem.derivatives(at + step), problem.derivatives(at - step)
        assert_allclose(exact.gradient[:, j], (above.value - below.value) / 2e-5, atol=1e-6)
        assert_allclose(
            exact.information[:, j], (below.gradient - above.gradient) / 2e-5, atol=1e-6
        )
    one = problem.with_weights(problem.weights[0])
    assert_allclose(one.weights @ one.site_scores(at[0]), exact.gradient[0])


@pytest.mark.parametrize("link", LINKS, ids=str)
def test_histories_sum_to_one_and_simulation_follows_them(family, link):
    model, X, _ = simulate(family, 1, link)
    every = np.array(list(itertools.product(FAMILIES[family][1], repeat=7)), dtype=float)
    chances = np.exp(model.score_sites(X.iloc[[0] * len(every)], every))
    assert chances.sum() == pytest.approx(1, abs=1e-12)

    def numbers(histories):
        return histories.reshape(len(histories), -1) @ 3.0 ** np.arange(every[0].size)[::-1]

    drawn = numbers(every).searchsorted(numbers(model.sample(X.iloc[[0] * 40_000], random_state=0)))
    counts, expected = np.bincount(drawn, minlength=len(every)), 40_000 * chances
    assert (np.abs(counts - expected) < 4.5 * np.sqrt(expected) + 3).all()

    # Averaged over the histories, the states given y are those before it.
    before, many = model.predict_states(X), X.iloc[[0] * len(every)]
    after = model.predict_states(many, every).to_numpy().reshape(len(every), len(before), -1)
    assert_allclose(np.tensordot(chances, after, 1)[:, : before.shape[1]], before, atol=1e-10)
    presence = chances @ model.predict_presence(many, every)
    assert_allclose(np.ravel(presence)[: model.predict(X).size], model.predict(X).ravel())


@pytest.mark.parametrize("kind", [OccupancyMLE, PenalizedOccupancy, OccupancyGAM])
def test_a_weight_is_that_many_copies(family, kind):
    _, X, y = simulate(family, 500)
    copies = np.random.default_rng(2).integers(0, 4, 500)
    model, rows = kind(**arguments(family)), np.arange(500).repeat(copies)
    weighted, repeated = clone(model).fit(X, y, copies), model.fit(X.iloc[rows], y[rows])
    assert weighted.log_likelihood_ == pytest.approx(repeated.log_likelihood_)
    assert_allclose(weighted.params_, repeated.params_, atol=1e-5)
    assert_allclose(weighted.covariance_, repeated.covariance_, atol=1e-5)


@pytest.mark.parametrize("link", LINKS, ids=str)
@pytest.mark.filterwarnings("ignore:.* are extrapolated")  # The truth is a fit to 30 sites.
def test_the_truth_is_recovered(family, link):
    truth, X, y = simulate(family, 12_000, link)
    model = OccupancyMLE(**arguments(family), link=link).fit(X, y)
    assert (np.abs(model.params_ - truth.params_) < 3.5 * model.standard_errors_).all()
    assert model.standard_errors_.max() < 0.1


def test_the_posterior_of_a_large_survey_is_the_likelihood(family):
    _, X, y = simulate(family, 1500)
    mle = OccupancyMLE(**arguments(family)).fit(X, y)
    model = BayesianOccupancy(**arguments(family), random_state=0, n_draws=600).fit(X, y)
    assert (np.abs(model.params_ - mle.params_) < 0.3 * mle.standard_errors_).all()
    assert_allclose(model.standard_errors_, mle.standard_errors_, rtol=0.15)
    states = (each.predict_states(X[:9], y[:9]).iloc[:, :8] for each in (model, mle))
    assert_allclose(*states, atol=0.02)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_the_fast_path_is_the_engine(link):
    model, X, y = simulate("SingleSeason", 80, link, missed=0.5)
    rng, encoder = np.random.default_rng(3), model._fit.encoder
    fast = model._fit.encode(X, y).problem.with_weights(rng.uniform(0, 2, (4, 80)))
    parts = fast.designs, fast.links, fast.histories, fast.weights
    engine = ChainProblem(*parts, chain=encoder.structure.chain, counts=fast.visits.counts[:, None])
    at = rng.normal(size=(4, 4))
    assert not isinstance(fast, ChainProblem)
    for ours, theirs in zip(engine.derivatives(at), fast.derivatives(at), strict=True):
        assert_allclose(ours, theirs, atol=1e-10)
    for method in "site_log_likelihood", "presence", "occupied":
        ours, theirs = (getattr(each, method)(each.predictors(at)) for each in (engine, fast))
        assert_allclose(ours, theirs, atol=1e-12)


def test_blocks_add_up_to_the_whole(family, monkeypatch):
    model, X, y = simulate(family, 900)
    at = np.random.default_rng(4).normal(size=(5, len(model.params_)))
    whole = model._fit.encode(X, y).problem.derivatives(at)
    for module in "latent", "single":
        monkeypatch.setattr(f"occusk._numerics.{module}.problem.BLOCK_SIZE", 2000)
    split = model._fit.encode(X, y).problem
    assert len(split.blocks) > 1
    for ours, theirs in zip(split.derivatives(at), whole, strict=True):
        assert_allclose(ours, theirs, atol=1e-9)
