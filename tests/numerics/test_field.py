import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.spatial.distance import cdist
from scipy.special import expit, logsumexp
from sklearn.gaussian_process.kernels import Matern

from occusk import OccupancyMLE
from occusk._estimation.fields import prior_quantiles
from occusk._estimation.random_terms import scaled_model
from occusk._numerics import kernel
from occusk._numerics.core import threads
from occusk._numerics.field.knots import SMOOTHNESS, Knots, correlation
from occusk._numerics.field.prior import SCORES, DefaultPrior
from occusk._numerics.field.vecchia import Vecchia
from occusk._numerics.mcmc.posterior import NormalPrior
from occusk._numerics.mixed import multifrontal, propagation
from occusk._numerics.mixed.propagation import Propagation
from occusk._numerics.mixed.sampler import MixedPosterior
from occusk._numerics.mixed.terms import Mixed
from occusk._numerics.mixed.variances import Variances
from occusk.datasets import make_point_survey


def knots_of(n, n_clusters=None):
    X = make_point_survey(n, n_clusters=n_clusters, random_state=0)[0]
    return Knots.choose(X[["east", "north"]].to_numpy(), n)[0]


@pytest.mark.parametrize("smoothness", SMOOTHNESS.values())
@pytest.mark.parametrize(("field_range", "n_clusters"), [(300, None), (5000, None), (300, 15)])
def test_the_approximation_is_near_the_exact_process(smoothness, field_range, n_clusters):
    knots = knots_of(300, n_clusters)
    exact = Matern(field_range / 2, nu=smoothness)(knots.points)
    at = Vecchia(knots, smoothness).at(np.log(field_range))
    ours = np.linalg.inv((at.whitening().T @ at.whitening()).toarray())
    assert np.abs(ours - exact).mean() < 0.003
    assert_allclose(ours.diagonal(), 1, atol=0.02)
    assert np.linalg.slogdet(ours)[1] == pytest.approx(2 * at.log_sds.sum())


def test_the_kernel_and_scipy_solve_alike(monkeypatch):
    at, z = Vecchia(knots_of(80), 1.5).at(8.0), np.random.default_rng(0).normal(size=80)
    found = at.correlate(z), at.backpropagate(z, z, z)[0]
    assert_allclose(at.whiten(found[0]), z)
    monkeypatch.setattr(kernel, "compiled", None)
    assert_allclose((at.correlate(z), at.backpropagate(z, z, z)[0]), found, atol=1e-10)


def test_kriging_is_near_exact_and_has_no_seams():
    knots, rng = knots_of(300), np.random.default_rng(0)
    among = correlation(cdist(knots.points, knots.points, "sqeuclidean"), 3000, 1.5)
    field = np.linalg.cholesky(among) @ rng.standard_normal(300)
    line = np.linspace([1000, 2000], [9000, 7000], 20_000)
    loadings = knots.krige(line, 3000, 1.5, 16).toarray()
    stated, left = loadings[:, :300].T, np.square(loadings[:, 300:]).sum(axis=1)
    ours = field @ stated
    toward = correlation(cdist(knots.points, line, "sqeuclidean"), 3000, 1.5)
    exact = np.linalg.solve(among, toward)
    assert np.std(ours - field @ exact) < 0.04
    assert_allclose(left, 1 + (stated * (among @ stated - 2 * toward)).sum(axis=0), atol=1e-8)
    assert np.abs(np.diff(ours)).max() < 2 * np.abs(np.diff(field @ exact)).max()


def mixed(n, occupancy, detection="wind"):
    X, y = make_point_survey(n, random_state=1)
    X["observer"], X["site"] = np.arange(n) % 7, np.arange(n)
    additive, terms, _ = scaled_model(OccupancyMLE(occupancy, detection)._encode(X, y, None))
    return Mixed(additive.scaled.problem, terms), y


def propagated(n, sd, field_range):
    """Return the fixed point, the field's covariance, and each site's likelihood of its effect."""
    model, y = mixed(n, "gp(east, north)", "1")
    theta = np.array([0.3, 0.2, sd, np.log(field_range)])
    base, odds = model.problem.predictors(theta[:2])
    knots = model.matrix[:n, model.terms[0].indices.ravel()].toarray()
    whitening = model.terms[0].vecchia.at(theta[3]).whitening() @ knots.T / sd
    precision = whitening.T @ whitening
    seen = stats.bernoulli.pmf(y, expit(odds[0])).prod(axis=1)

    def likelihood(field):
        return expit(base + field) * seen + expit(-base - field) * ~y.any(axis=1)

    at = Propagation(model, penalized=False).posterior(theta)
    root = sparse.csr_array(model.matrix[:n] @ at.root) @ at.factor.border()
    return at, at.predictor[:n] - base, root @ root.T, np.linalg.inv(precision), likelihood


@pytest.mark.parametrize(("sd", "field_range"), [(1.2, 3000), (3, 700)])
def test_the_posterior_is_a_fixed_point_of_dense_expectation_propagation(
    monkeypatch, sd, field_range
):
    monkeypatch.setattr(multifrontal, "_LEAF", 20)
    at, mean, covariance, prior, likelihood = propagated(200, sd, field_range)
    curvatures, variance = at.curvatures.ravel(), covariance.diagonal()
    assert_allclose(
        covariance, np.linalg.inv(np.linalg.inv(prior) + np.diag(curvatures)), atol=1e-5
    )
    cavity_variance = 1 / (1 / variance - curvatures)
    cavity_mean = mean - cavity_variance * np.linalg.solve(prior, mean)
    grid = np.linspace(-30, 30, 3001)[:, None]
    tilted = stats.norm.pdf(grid, cavity_mean, cavity_variance**0.5) * likelihood(grid)
    tilted /= tilted.sum(axis=0)
    assert_allclose((tilted * grid).sum(axis=0), mean, atol=1e-3)
    assert_allclose((tilted * (grid - mean) ** 2).sum(axis=0), variance, rtol=2e-3)


@pytest.mark.parametrize(("sd", "field_range"), [(1, 5000), (3, 1500), (8, 1000)])
def test_the_marginal_likelihood_is_that_by_importance_sampling(sd, field_range):
    at, mean, covariance, prior, likelihood = propagated(25, sd, field_range)
    proposal = stats.multivariate_t(mean, covariance, df=10, seed=0)
    fields = proposal.rvs(200_000)
    weights = stats.multivariate_normal(cov=prior).logpdf(fields) - proposal.logpdf(fields)
    exact = logsumexp(weights + np.log(likelihood(fields)).sum(axis=1)) - np.log(len(fields))
    assert at.value == pytest.approx(exact, abs=0.05)


FORMULAS = "gp(east, north) + gp(east, north, by=elev)", "wind + (1 | observer) + gp(east, north)"


@pytest.mark.parametrize("formulas", [FORMULAS, ("gp(east, north)", "wind + (1 | site)")])
def test_the_gradient_of_the_marginal_likelihood_is_that_of_its_value(monkeypatch, formulas):
    monkeypatch.setattr(multifrontal, "_LEAF", 40)
    monkeypatch.setattr(propagation, "_TOLERANCE", 1e-12)
    at = (integral := Propagation(model := mixed(120, *formulas)[0])).posterior
    theta = np.append([0.2, 0.1, -0.3, 0.4][: len(model.plain)], model.first_parameters() + 0.03)
    slopes = [(at(theta + h).value - at(theta - h).value) / 2e-3 for h in 1e-3 * np.eye(len(theta))]
    assert_allclose(integral.gradient(theta, at(theta)), slopes, atol=3e-3)


def test_the_sampler_has_the_gradient_of_its_density():
    model, rng = mixed(60, *FORMULAS)[0], np.random.default_rng(0)
    quantiles = prior_quantiles({"decay": stats.uniform(1e-4, 1e-2)}, model)
    posterior = MixedPosterior(model, NormalPrior(np.zeros(4), np.eye(4)), np.ones(7), quantiles)
    at, density = rng.normal(0, 0.5, posterior.parts[-1].stop), posterior.log_density_and_gradient
    slopes = [density(at + s)[0] - density(at - s)[0] for s in 1e-6 * np.eye(len(at))]
    assert_allclose(density(at)[1], np.divide(slopes, 2e-6), atol=1e-5)


def _places(kind, rng):
    if kind == "grid":  # Many distances are tied.
        knots = np.indices((15, 15)).reshape(2, -1).T * 100.0
        return knots, np.indices((45, 45)).reshape(2, -1).T * 50.0 - 400
    if kind == "few":
        return rng.uniform(0, 1000, (10, 2)), rng.uniform(-3000, 3000, (7, 2))
    knots = rng.normal([4e6, 2e6, 3e6], 500, (700, 3))
    return knots, np.vstack([knots[:50], knots.repeat(3, axis=0) + rng.normal(0, 40, (2100, 3))])


@pytest.mark.parametrize("smoothness", SMOOTHNESS.values())
@pytest.mark.parametrize("kind", ["grid", "few", "in space"])
def test_the_kernel_and_numpy_krige_alike(both, kind, smoothness):
    places, points = _places(kind, np.random.default_rng(0))
    knots = Knots.choose(places, len(places))[0]
    assert_allclose(*both(lambda: knots.krige(points, 600, smoothness, 64).toarray()), atol=1e-9)
    assert_allclose(*both(lambda: Vecchia(knots, smoothness).at(6.5).values), atol=1e-9)


def test_variances_are_those_of_the_whole_root_with_and_without_the_kernel(both):
    rng = np.random.default_rng(0)
    dense = [rng.normal(size=(903, 2)), rng.normal(size=(903, 45))]
    dense[1][:3, 3:], dense[0][800:], dense[1][800:] = 0, 0, 0
    other = sparse.random_array((903, 200), density=0.01, rng=rng).toarray()
    other[:3] = 0
    parts = (
        rng.normal(size=6000),
        rng.integers(900, size=6000),
        np.append(0, np.arange(0, 6001, 20)),
    )
    random, design = sparse.csr_array(parts, (301, 900)), rng.normal(size=(301, 3))
    exact = np.square(np.hstack([design, random.toarray()]) @ np.hstack([*dense, other])).sum(
        axis=1
    )
    variances = Variances(dense, sparse.csr_array(other), 3, np.arange(900))
    for found in both(variances.of, design, random, slice(3), slice(900)):
        assert_allclose(found, exact, rtol=1e-12)


def test_the_factorisation_is_the_same_in_threads_and_without_the_kernel(both, monkeypatch):
    monkeypatch.setattr(multifrontal, "_LEAF", 20)
    model = mixed(150, *FORMULAS)[0]
    theta = np.append([0.2, 0.1, -0.3, 0.4][: len(model.plain)], model.first_parameters())

    def effects():
        return Propagation(model).posterior(theta, rough=True).effects

    alone, by_numpy = both(effects)
    assert_allclose(alone, by_numpy, atol=1e-9)
    monkeypatch.setattr(multifrontal, "_WIDE_FRONT", 0)
    monkeypatch.setattr(threads, "_allowed", lambda: 3)
    assert_allclose(effects(), alone, atol=1e-11)


@pytest.mark.parametrize("level", [0, 900])
def test_the_quantiles_of_the_prior_are_those_of_its_density(level):
    prior = DefaultPrior(8.0, 10_000.0, level)
    grid = np.linspace(-1, prior.bounds[1], 4000)
    shares = np.cumsum(np.exp([prior.log_density(1.0, each) for each in grid]))
    found = np.interp(prior.quantiles()[1], grid, shares / shares[-1])
    assert_allclose(found, stats.norm.cdf(SCORES), atol=2e-3)
