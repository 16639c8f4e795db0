import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from occusk import BayesianOccupancy, OccupancyMLE, VariationalOccupancy
from occusk._numerics.mcmc import samplers
from occusk._numerics.mcmc.diagnostics import diagnose
from occusk._numerics.mcmc.independence import Adapted, StudentMixture
from occusk._numerics.mcmc.posterior import NormalPrior, Posterior
from occusk.datasets import make_survey
from occusk.exceptions import DataWarning, IdentifiabilityWarning
from occusk.inference import occupied_sites

pytestmark = pytest.mark.filterwarnings("ignore:The approximation is too narrow")
INVERSE = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda x: -np.expm1(-np.exp(x)),
}
COUNTS = np.repeat([0, 1, 2, 3], [12, 5, 5, 3])
HISTORIES = (np.arange(3) < COUNTS[:, None]).astype(float)
SHORT = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
BOTH = pytest.mark.parametrize("estimator", [BayesianOccupancy, VariationalOccupancy])


@pytest.fixture(scope="module")
def survey():
    return make_survey(120, 4, missed=0.1, random_state=0)


def constant_posterior(link, means, variances):
    """Return a grid of both coefficients, and the posterior mass at each of its points."""
    grid = np.stack(np.meshgrid(*[np.linspace(-9, 9, 401)] * 2), axis=-1).reshape(-1, 2)
    psi, p = INVERSE[link](grid).T
    mass = np.exp(-((grid - means) ** 2 / variances).sum(axis=1) / 2)
    for k in COUNTS:
        mass *= psi * p**k * (1 - p) ** (3 - k) + (1 - psi) * (k == 0)
    return grid, mass / mass.sum()


@SHORT
@pytest.mark.parametrize(
    ("sampler", "link", "n_draws"),
    [
        ("auto", "logit", 10000),
        ("auto", "probit", 10000),
        ("auto", "cloglog", 10000),
        ("nuts", "logit", 600),
        ("nuts", "probit", 600),
        ("polya-gamma", "logit", 3000),
        ("drum", "logit", 3000),
        ("albert-chib", "probit", 3000),
    ],
)
def test_the_constant_model_matches_numerical_integration(sampler, link, n_draws):
    if sampler == "polya-gamma":
        pytest.importorskip("polyagamma")
    model = BayesianOccupancy(
        sampler=sampler,
        link=link,
        prior_mean={"occupancy": 0.5, "detection": -1},
        prior_variance={"occupancy": 1.0, "detection": 0.5},
        n_draws=n_draws,
        n_warmup=100,
        n_chains=2,
        random_state=0,
    ).fit(None, HISTORIES)
    grid, mass = constant_posterior(link, [0.5, -1], [1.0, 0.5])
    draws, mean = model.draws_.to_numpy().reshape(2, -1, 2), mass @ grid
    for moment in lambda x: x, lambda x: (x - mean) ** 2, lambda x: (x - mean).prod(axis=-1):
        error = np.abs(moment(draws).mean(axis=(0, 1)) - mass @ moment(grid))
        assert np.all(error < 4 * diagnose(moment(draws)).mcse)


def test_the_joint_density_keeps_its_constants():
    model = BayesianOccupancy(prior_mean=1, prior_variance=4, random_state=0).fit(None, HISTORIES)
    empty = COUNTS == 0
    expected = np.log(0.5**4 + 0.5 * empty).sum() - np.log(2 * np.pi * 4) - 1 / 4
    assert model._fit.joint(None).log_density(np.zeros((1, 2)))[0] == pytest.approx(expected)


def test_a_large_survey_agrees_with_maximum_likelihood():
    X, y = make_survey(1500, 3, random_state=1)
    model = BayesianOccupancy(detection="wind", n_chains=2, random_state=0).fit(X, y)
    mle = OccupancyMLE(detection="wind").fit(X, y)
    assert (model.sampler_, model.converged_) == ("independence", True)
    assert ((model.params_ - mle.params_).abs() < 0.2 * mle.standard_errors_).all()
    np.testing.assert_allclose(model.standard_errors_, mle.standard_errors_, rtol=0.07)


def test_the_gradient_is_that_of_the_batched_density(survey):
    weights = np.linspace(0.5, 2, 120)
    problem = BayesianOccupancy(detection="wind", link="probit")._encode(*survey, weights).problem
    posterior = Posterior.of(problem, NormalPrior(np.arange(5.0), np.diag(np.arange(1.0, 6))))
    at, step = posterior.modes[0] + 0.3, 1e-6 * np.eye(5)
    value, gradient = posterior.log_density_and_gradient(at)
    slopes = (posterior.log_density(at + step) - posterior.log_density(at - step)) / 2e-6
    assert value == pytest.approx(posterior.log_density(at[None])[0])
    np.testing.assert_allclose(gradient, slopes, rtol=1e-6)


@SHORT
@pytest.mark.parametrize(
    ("claimed_time", "expected"), [(1.0, "independence"), (1.0, "nuts"), (100.0, "nuts")]
)
def test_a_poor_proposal_is_mended_or_gives_way_to_gradients(claimed_time, expected, monkeypatch):
    def narrow(posterior, *_):
        proposal = StudentMixture.defensive(
            np.ones(1), posterior.modes + 1, posterior.covariances / 50
        )
        return Adapted(proposal, claimed_time, posterior.modes[0], posterior.covariances[0], True)

    monkeypatch.setattr(samplers, "warm_up", narrow)
    if expected == "nuts":
        monkeypatch.setattr(samplers, "refit_proposal", narrow)
    model = BayesianOccupancy(n_draws=300, n_warmup=60, n_chains=2, random_state=0)
    table = model.fit(None, HISTORIES).summary()
    grid, mass = constant_posterior("logit", 0, 2.72)
    assert model.sampler_ == expected
    assert ((table["estimate"] - mass @ grid).abs() < 4 * table["mcse"]).all()


@SHORT
@pytest.mark.parametrize("sampler", ["auto", "nuts", "drum"])
def test_one_seed_gives_one_answer_whatever_the_jobs(sampler, survey):
    import joblib

    options = {"sampler": sampler, "n_draws": 30, "n_warmup": 30, "n_chains": 2}
    alone = BayesianOccupancy(detection="wind", random_state=1, **options).fit(*survey)
    with joblib.parallel_config("threading"):
        shared = BayesianOccupancy(detection="wind", random_state=1, n_jobs=2, **options).fit(
            *survey
        )
    other = BayesianOccupancy(detection="wind", random_state=2, **options).fit(*survey)
    pd.testing.assert_frame_equal(alone.draws_, shared.draws_, check_exact=True)
    assert not alone.draws_.equals(other.draws_)


@SHORT
@pytest.mark.parametrize(
    "model",
    [
        BayesianOccupancy(n_draws=200, random_state=0),
        BayesianOccupancy(sampler="drum", n_draws=20, n_warmup=0, random_state=0),
        VariationalOccupancy(),
        VariationalOccupancy(method="tangent"),
    ],
)
def test_a_whole_weight_is_that_many_copies(model, survey):
    X, y = survey
    weights = np.arange(120) % 3
    copies = np.repeat(np.arange(120), weights)
    weighted = model.set_params(detection="wind").fit(X, y, weights).params_
    np.testing.assert_allclose(weighted, model.fit(X.iloc[copies], y[copies]).params_, atol=1e-5)


def test_short_chains_are_not_passed_off_as_converged(survey):
    model = BayesianOccupancy(sampler="drum", n_draws=50, n_warmup=10, random_state=0)
    with pytest.warns(ConvergenceWarning, match="R-hat is up to.*effective draws.*sampler='auto'"):
        model.fit(survey[0][["elev"]], survey[1])
    assert not model.converged_


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": "gibbs"}, "sampler must be one of"),
        ({"sampler": "albert-chib"}, "Pass link='probit'"),
        ({"sampler": "drum", "link": "probit"}, "only the logit"),
        ({"sampler": "drum"}, "whole numbers"),
        ({"n_draws": 2}, "n_draws"),
        ({"n_chains": 0}, "n_chains"),
        ({"n_warmup": -1}, "n_warmup"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        BayesianOccupancy(**options).fit(None, HISTORIES, np.full(25, 0.5))


@BOTH
def test_scale_matters_under_a_prior_unless_the_prior_allows_for_it(estimator, survey):
    X, y = survey
    metres = X.assign(elev=500 * X["elev"])
    with pytest.warns(DataWarning, match="scale of a covariate matters.*occupancy elev"):
        estimator("elev", "wind", random_state=0).fit(metres, y)
    variance = {"occupancy": {"elev": 2.72 / 500**2}}
    raw = estimator("elev", "wind", prior_variance=variance, random_state=0).fit(metres, y)
    scaled = estimator("elev", "wind", random_state=0).fit(X, y)
    np.testing.assert_allclose(raw.predict(metres), scaled.predict(X), atol=1e-6)


@BOTH
@pytest.mark.filterwarnings("ignore:.*the scale of a covariate matters")
def test_what_the_data_cannot_split_keeps_its_prior(estimator, survey):
    X, y = survey
    model = estimator("elev + twice", "wind", random_state=0).fit(X.assign(twice=2 * X["elev"]), y)
    unseen = np.array([0, 2, -1, 0, 0]) / np.sqrt(5)
    assert unseen @ model.covariance_ @ unseen == pytest.approx(2.72, rel=0.1)


@BOTH
def test_thin_data_give_finite_answers_and_say_so(estimator):
    with pytest.warns(IdentifiabilityWarning, match="never detected"):
        assert np.isfinite(estimator(random_state=0).fit(None, np.zeros((20, 3))).params_).all()
    with pytest.warns(IdentifiabilityWarning, match="more than one visit"):
        estimator(random_state=0).fit(None, HISTORIES[:, 0])
    assert 0.8 < estimator(random_state=0).fit(None, np.ones((10, 3))).predict(None)[0] < 0.97


@BOTH
def test_gaps_keep_their_rows_in_every_output(estimator, survey):
    X, y = survey[0].copy(), survey[1].copy()
    y[1], y[3], X.loc[3, "elev"] = np.nan, 0, np.nan
    with pytest.warns(DataWarning, match="'elev' is missing"):  # noqa: PT031
        model = estimator("elev", "wind + elev", random_state=0).fit(X, y)
        presence, scores = model.predict_presence(X, y), model.score_sites(X, y)
        count = occupied_sites(model, X, y)
    assert presence[1] == pytest.approx(model.predict(X)[1])
    for output in presence, scores, model.predict_interval(X)["se"], model.sample(X)[:, 0]:
        assert np.flatnonzero(np.isnan(output)).tolist() == [3]
    assert count["lower"] >= count["detected"] == (y == 1).any(axis=1).sum()
    assert np.isnan(model.predict_interval(X.iloc[[3]])).all(axis=None)


@BOTH
def test_ninety_visits_do_not_underflow(estimator):
    X, y, truth = make_survey(40, 90, random_state=0, return_truth=True)
    model = estimator("elev", "wind", random_state=0).fit(X, y)
    np.testing.assert_allclose(model.predict_presence(X, y), truth.occupied, atol=1e-9)
    np.testing.assert_allclose(model.params_["detection"], truth.params["detection"], atol=0.15)


@BOTH
def test_it_works_in_a_pipeline_and_survives_pickling(estimator, survey):
    pipeline = make_pipeline(FunctionTransformer(), estimator(detection="wind", random_state=0))
    ours = cross_val_score(pipeline, *survey, cv=2)
    assert ours == pytest.approx(
        cross_val_score(OccupancyMLE(detection="wind"), *survey, cv=2), abs=0.1
    )
    restored = pickle.loads(pickle.dumps(pipeline.fit(*survey)))
    np.testing.assert_array_equal(restored.predict(survey[0]), pipeline.predict(survey[0]))
