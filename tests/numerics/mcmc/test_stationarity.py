"""Each Metropolis step, started from exact draws of a known distribution, must leave it as it is.

The other steps have such tests beside their own: the augmentations, the no-U-turn sampler, the
independence sampler and the autologistic sweep.
"""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from occusk import OccupancyMLE
from occusk._estimation.random_terms import scaled_model
from occusk._numerics.community.hierarchy import HalfCauchy, Hierarchy, InverseGamma, State
from occusk._numerics.community.marginal import MarginalSampler
from occusk._numerics.mcmc.driver import Schedule, run_chain
from occusk._numerics.mcmc.independence import StudentMixture
from occusk._numerics.mcmc.nuts import Point
from occusk._numerics.mcmc.posterior import NormalPrior
from occusk._numerics.mcmc.samplers import nuts_chain
from occusk._numerics.mixed.sampler import MixedPosterior
from occusk._numerics.mixed.terms import Mixed
from occusk._numerics.spatial.samplers import _Rescaling
from occusk.datasets import make_grouped_survey


def assert_follows(draws, distribution):
    assert stats.kstest(draws, distribution.cdf).pvalue > 1e-3


def test_the_species_step_of_a_community_keeps_a_normal_posterior():
    """A normal likelihood of precision 3 about 1, and a standard normal prior."""
    rng, n, target = np.random.default_rng(0), 20_000, stats.norm(0.75, 0.5)
    survey = SimpleNamespace(
        n_species=n, gradient=lambda at: (-1.5 * ((at - 1) ** 2).sum(axis=1), -3 * (at - 1))
    )
    sampler = object.__new__(MarginalSampler)
    sampler.survey, sampler.hierarchy = survey, SimpleNamespace(pools=np.zeros(1, int))
    # Steps this long are often refused, so the rule of acceptance matters.
    sampler.information, sampler.log_step = np.full((n + 1, 1, 1), 3.0), np.full(n + 1, 0.7)
    one = np.ones(1)
    state = State(target.rvs((n, 1), rng), np.zeros(n, int), np.zeros((1, 1)), 0 * one, one, one)
    start = state.species.copy()
    for _ in range(20):
        sampler._move_species(state, np.arange(n), SimpleNamespace(survey=survey, n_steps=1), rng)
    assert np.mean(state.species != start) > 0.99
    assert_follows(state.species[:, 0], target)


@pytest.mark.parametrize(
    ("spread", "of_sd"),
    [
        (HalfCauchy(1.5), lambda sd: stats.halfcauchy.cdf(sd, scale=1.5)),
        (InverseGamma(2.0, 0.7), lambda sd: stats.invgamma.cdf(sd**2, 2.0, scale=0.7)),
    ],
)
def test_the_community_step_keeps_the_prior(spread, of_sd):
    """Each term is an independent replicate."""
    rng, n, means, sds = np.random.default_rng(1), 200, [], []
    hierarchy = Hierarchy(NormalPrior(np.zeros(n), np.eye(n)), spread, np.arange(n))
    for _ in range(30):
        mean, sd = rng.normal(size=n), np.abs(1.5 * rng.standard_cauchy(n))
        if isinstance(spread, InverseGamma):
            sd = np.sqrt(0.7 / rng.standard_gamma(2.0, n))
        state = State(rng.normal(mean, sd, (3, n)), np.zeros(3, int), mean[None], mean, sd, sd)
        for _ in range(3):
            hierarchy.update_community(state, rng)
        means, sds = [*means, *state.mean], [*sds, *state.spread]
    assert_follows(means, stats.norm)
    assert_follows(of_sd(np.array(sds)), stats.uniform)


def test_the_jump_in_a_fields_scale_keeps_its_prior():
    rng, precision = np.random.default_rng(2), stats.gamma(2.0, scale=1 / 3)

    def density(at):
        return -4 * at[0] - 3 * np.exp(-2 * at[0]) - at[1:] @ at[1:] / 2, 0 * at

    posterior = SimpleNamespace(split=0, shape=2.0, rate=3.0, log_density_and_gradient=density)
    jump, ends = _Rescaling(np.eye(2), np.ones(2), np.zeros(2), np.full(2, 0.5)), []
    for tau in precision.rvs(1500, rng):
        start = np.append(-np.log(tau) / 2, rng.normal(size=2))
        point = Point(start, *density(start))
        for _ in range(6):
            point = jump.step(posterior, point, rng)
        ends.append(point.position)
    assert_follows(np.exp(-2 * np.array(ends)[:, 0]), precision)
    assert_follows(np.array(ends)[:, 1], stats.norm)


def test_interweaving_keeps_the_prior_of_groups():
    """It never looks at the data, so it must keep the prior too."""
    rng, (X, y) = np.random.default_rng(3), make_grouped_survey(20, n_regions=4, random_state=0)
    additive, terms, _ = scaled_model(OccupancyMLE("(1 | region)", "1")._encode(X, y, None))
    model = Mixed(additive.scaled.problem, terms)
    posterior = MixedPosterior(model, NormalPrior(np.zeros(2), np.eye(2)), np.ones(1))
    ends = []
    for sd in np.abs(rng.standard_t(3, 700)):
        position = np.append(rng.normal(size=6), np.log(sd))
        ends.append(posterior.interweave(posterior.interweave(position, rng), rng))
    ends = np.array(ends)
    assert_follows(2 * stats.t.cdf(np.exp(ends[:, -1]), 3) - 1, stats.uniform)
    assert_follows(ends[:, 0], stats.norm)
    assert_follows((ends[:, 2:6] ** 2).sum(axis=1), stats.chi2(4))


def test_the_jumps_between_trajectories_keep_the_target():
    posterior = SimpleNamespace(
        log_density=lambda at: -(at[:, 0] ** 2) / 2,
        log_density_and_gradient=lambda at: (-(at[0] ** 2) / 2, -at),
        scattered_start=lambda rng: rng.normal(size=1),
    )
    proposal = StudentMixture.defensive(np.ones(1), np.ones((1, 1)), np.full((1, 1, 1), 2.0))
    adapted = SimpleNamespace(covariance=np.eye(1), proposal=proposal)
    sampler = partial(nuts_chain, posterior, adapted, 50, 2000)
    chain = run_chain(sampler, Schedule(50, 2000), np.random.default_rng(4), int)
    assert_follows(chain["coefficients"][::2, 0], stats.norm)
