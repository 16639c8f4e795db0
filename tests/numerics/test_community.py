import numpy as np
import pytest
from scipy import stats

from occusk._numerics.community.hierarchy import HalfCauchy, Hierarchy, InverseGamma, State
from occusk._numerics.community.pooling import Pooling, average_curvature
from occusk._numerics.community.survey import CommunitySurvey
from occusk._numerics.core.histories import Histories, Visits
from occusk._numerics.core.links import LINKS
from occusk._numerics.mcmc.jump import stationary
from occusk._numerics.mcmc.posterior import NormalPrior
from occusk._numerics.single.problem import SingleProblem


def make_problem(link="logit", n_species=4):
    """Uneven visits, weights, gaps for single species, and only site covariates."""
    rng = np.random.default_rng(0)
    visits = Visits(rng.integers(1, 8, 12))
    design = np.column_stack([np.ones(12), rng.normal(size=12)])
    y = rng.random((n_species, len(visits.site))) < 0.2
    histories = Histories.of(visits, np.where(~y & (rng.random(y.shape) < 0.2), np.nan, y))
    return SingleProblem.of(
        design, design[visits.site], histories, rng.random(12) + 0.5, LINKS[link]
    )


def plain_log_likelihood(problem, coefficients, sign):
    psi, p = map(problem.link.inverse, problem.predictors(coefficients))
    total = 0.0
    for site, weight in enumerate(problem.weights):
        own = (problem.visits.site == site) & ~np.isnan(sign)
        chance = psi[site] * np.where(sign[own] > 0, p[own], 1 - p[own]).prod()
        total += weight * np.log(chance + (1 - psi[site]) * (sign[own] < 0).all())
    return total


def slopes(function, point):
    steps = 1e-6 * np.eye(len(point))
    return np.array([function(point + h) - function(point - h) for h in steps]) / 2e-6


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("binomial", [False, True])
def test_both_forms_give_the_plain_likelihood_of_recorded_and_unseen_species(link, binomial):
    problem = make_problem(link)
    survey = CommunitySurvey.of(problem).binomial() if binomial else CommunitySurvey.of(problem)
    assert (len(survey.problem.detection) == 24) == binomial
    coefficients = np.random.default_rng(1).normal(0, 0.5, (6, 4))
    signs = [*(2 * problem.histories.values - 1), *-np.ones((2, len(problem.detection)))]
    values, gradients = survey.gradient(coefficients)
    assert survey.log_likelihood(coefficients) == pytest.approx(values)
    for row, sign, value, gradient in zip(coefficients, signs, values, gradients, strict=True):
        assert value == pytest.approx(plain_log_likelihood(problem, row, sign))
        expected = slopes(lambda c, sign=sign: plain_log_likelihood(problem, c, sign), row)
        assert gradient == pytest.approx(expected, abs=1e-6)


def test_blocks_of_species_do_not_change_the_likelihood(monkeypatch):
    coefficients = np.random.default_rng(1).normal(size=(9, 4))
    whole = CommunitySurvey.of(make_problem(n_species=5)).gradient(coefficients)
    monkeypatch.setattr(CommunitySurvey, "block_size", 2)
    split = CommunitySurvey.of(make_problem(n_species=5)).gradient(coefficients)
    assert np.column_stack(split) == pytest.approx(np.column_stack(whole))


@pytest.mark.parametrize("pools", [[0, 1, 2, 3], [0, 0, 1, 1]])
@pytest.mark.parametrize(
    ("groups", "spread"),
    [(None, InverseGamma(2.0, 0.7)), (np.array([0, 1, 0, 1]), HalfCauchy(1.5))],
)
def test_white_coordinates_keep_the_posterior_and_have_its_gradient(pools, groups, spread):
    rng, pools = np.random.default_rng(2), np.array(pools)
    survey = CommunitySurvey.of(make_problem())
    hierarchy = Hierarchy(NormalPrior(np.full(4, 0.3), np.eye(4) / 2), spread, pools, groups)
    species, mean = rng.normal(size=(5, 4)), rng.normal(size=4)
    sd, group_sd = rng.random((2, pools.max() + 1)) + 0.4
    members = np.zeros(5, int) if groups is None else np.append(groups, 1)
    centres = mean[None] if groups is None else rng.normal(size=(2, 4))
    state = State(species, members, centres, mean, sd, group_sd)
    shape = average_curvature(survey, [species[:4]])
    pooling = Pooling.of(hierarchy, species[:4], *shape, sd)
    white, position = pooling.whiten(state), pooling.position(state)

    def whitened(flat):
        rows = flat.reshape(-1, 4)
        moved = State(
            rows[:5], members, centres if groups is None else rows[5:], mean, sd, group_sd
        )
        found = pooling.whiten(moved)
        return np.append(found.species, found.centres)

    expected = stats.norm.logpdf(species, centres[members], sd[pools]).sum()
    expected += stats.norm.logpdf(mean, 0.3, np.sqrt(2)).sum()
    if groups is None:
        expected += (stats.invgamma.logpdf(sd**2, 2.0, scale=0.7) + np.log(2 * sd**2)).sum()
    else:
        both = np.append(sd, group_sd)
        expected += (stats.halfcauchy.logpdf(both, scale=1.5) + np.log(both)).sum()
        expected += stats.norm.logpdf(centres, mean, group_sd[pools]).sum()
    flat = species.ravel() if groups is None else np.append(species, centres)
    expected -= np.linalg.slogdet(slopes(whitened, flat))[1]
    placed, log_prior = white.log_prior(position)
    assert placed == pytest.approx(species)
    assert log_prior == pytest.approx(expected)

    def log_joint(point):
        placed, log_prior = white.log_prior(point)
        return log_prior + survey.log_likelihood(placed).sum()

    other = position + rng.normal(0, 0.3, len(position))
    value, gradient = white.log_density(survey, other)
    rise = value - white.log_density(survey, position)[0]
    assert rise == pytest.approx(log_joint(other) - log_joint(position))
    assert gradient == pytest.approx(slopes(log_joint, other), abs=1e-6)


def test_the_stationary_distribution_is_right_even_where_jumps_are_rare():
    transitions = np.random.default_rng(0).dirichlet(np.ones(5), 5)
    shares = stationary(transitions)
    assert shares @ transitions == pytest.approx(shares)
    assert stationary(np.array([[1.0, 1e-40], [3e-40, 1.0]])) == pytest.approx([0.75, 0.25])
