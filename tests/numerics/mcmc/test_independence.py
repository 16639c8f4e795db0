import numpy as np
from scipy import special, stats

from occusk._numerics.mcmc.diagnostics import diagnose
from occusk._numerics.mcmc.independence import StudentMixture, adapt_proposal, independent_batches

SHAPE = np.array([0.7, 1.5, 6.0])


def log_gamma(points):
    return (SHAPE * points - np.exp(points)).sum(axis=1)


def laplace():
    return StudentMixture.defensive(np.ones(1), np.log(SHAPE)[None], np.diag(1 / SHAPE)[None])


def test_the_mixture_density_is_scipys():
    mixture = laplace()
    points = mixture.draw(20, np.random.default_rng(0))
    parts = zip(mixture.shares, mixture.centres, mixture.factors, mixture.degrees, strict=True)
    expected = sum(w * stats.multivariate_t(m, f @ f.T, df).pdf(points) for w, m, f, df in parts)
    np.testing.assert_allclose(mixture.log_density(points), np.log(expected))


def sample_independent(*arguments, **options):
    """Return the draws, and the share of them that differ from the one before."""
    draws = np.concatenate(list(independent_batches(*arguments, **options)))
    return draws, np.diff(draws, axis=0).any(axis=1).mean()


def test_a_skewed_target_keeps_its_moments_and_mixes_as_predicted():
    rng = np.random.default_rng(1)
    adapted = adapt_proposal(log_gamma, laplace(), 2000, rng)
    draws, accepted = sample_independent(log_gamma, adapted.proposal, 60000, rng)
    squares = (draws - special.digamma(SHAPE)) ** 2
    for series, expected in (draws, special.digamma(SHAPE)), (squares, special.polygamma(1, SHAPE)):
        assert np.all(np.abs(series.mean(axis=0) - expected) < 4 * diagnose(series[None]).mcse)
    time = len(draws) / diagnose(draws[None]).ess_bulk.mean()
    assert 0.7 < time / adapted.autocorrelation_time < 1.4
    assert accepted > sample_independent(log_gamma, laplace(), 5000, rng)[1]
    assert len(draws) == 60000


def test_thinning_buys_nearly_independent_draws():
    rng = np.random.default_rng(2)
    proposal = adapt_proposal(log_gamma, laplace(), 2000, rng).proposal
    draws, _ = sample_independent(log_gamma, proposal, 4000, rng, thin=5)
    assert diagnose(draws[None]).ess_bulk.min() > 3200


def test_a_hopeless_proposal_says_so():
    start = StudentMixture.defensive(np.ones(1), np.zeros((1, 60)), np.eye(60)[None])
    adapted = adapt_proposal(
        lambda x: (0.5 * x - np.exp(x)).sum(axis=1), start, 500, np.random.default_rng(3)
    )
    assert adapted.autocorrelation_time > 50


def test_points_without_a_density_are_never_accepted():
    def positive(points):
        return np.log(points[:, 0]) - points[:, 0]

    start = StudentMixture.defensive(np.ones(1), np.ones((1, 1)), np.ones((1, 1, 1)))
    rng = np.random.default_rng(4)
    proposal = adapt_proposal(positive, start, 1000, rng).proposal
    draws, _ = sample_independent(positive, proposal, 20000, rng)
    assert draws.min() > 0
    assert abs(draws.mean() - 2) < 4 * diagnose(draws[None]).mcse[0]
