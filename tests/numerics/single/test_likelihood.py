import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

from occusk._numerics.core.histories import Histories, Visits
from occusk._numerics.core.links import LINKS
from occusk._numerics.core.threads import FEWEST_BLOCKS
from occusk._numerics.optimize.scaling import Scaled
from occusk._numerics.single import likelihood
from occusk._numerics.single.problem import SingleProblem

INVERSE = {
    "logit": lambda x: 1 / (1 + math.exp(-x)),
    "probit": lambda x: math.erfc(-x / math.sqrt(2)) / 2,
    "cloglog": lambda x: 1 - math.exp(-math.exp(x)),
}
every_link = pytest.mark.parametrize("link", LINKS)
seeds = pytest.mark.parametrize("seed", range(4))


def random_problem(seed, link, n_sites=30):
    """Even visits for even seeds; otherwise uneven, with some sites never visited."""
    rng = np.random.default_rng(seed)
    visits = Visits(rng.integers(0, 6, n_sites) if seed % 2 else np.full(n_sites, 3))
    n_visits = visits.edges[-1]
    problem = SingleProblem.of(
        rng.normal(size=(n_sites, 3)),
        rng.normal(size=(n_visits, 2)),
        Histories.of(visits, rng.random(n_visits) < 0.25),
        rng.uniform(0.2, 3, n_sites),
        LINKS[link],
    )
    return problem, rng.normal(scale=0.5, size=(6, 5))


def obvious_log_likelihood(problem, coefficients):
    inverse, total = INVERSE[problem.link.name], 0.0
    for site, (first, last) in enumerate(itertools.pairwise(problem.visits.edges)):
        psi = inverse(problem.occupancy[site] @ coefficients[:3])
        history, if_occupied = problem.histories.detections[first:last], 1.0
        for row, seen in zip(problem.detection[first:last], history, strict=True):
            p = inverse(row @ coefficients[3:])
            if_occupied *= p if seen else 1 - p
        total += problem.weights[site] * math.log(
            psi * if_occupied + (1 - psi) * (not any(history))
        )
    return total


@every_link
@seeds
def test_likelihood_matches_a_slow_obvious_one(link, seed):
    problem, coefficients = random_problem(seed, link)
    expected = [obvious_log_likelihood(problem, row) for row in coefficients]
    assert_allclose(problem.log_likelihood(coefficients), expected, rtol=1e-9)
    assert_allclose(problem.derivatives(coefficients).value, expected, rtol=1e-9)


@every_link
@seeds
def test_derivatives_match_finite_differences(link, seed):
    problem, coefficients = random_problem(seed, link)
    at = problem.derivatives(coefficients)
    for j, step in enumerate(1e-5 * np.eye(5)):
        above, below = (problem.derivatives(coefficients + s) for s in (step, -step))
        assert_allclose(at.gradient[:, j], (above.value - below.value) / 2e-5, rtol=1e-6, atol=1e-7)
        curvature = (below.gradient - above.gradient) / 2e-5
        assert_allclose(at.information[:, j], curvature, rtol=1e-6, atol=1e-7)


@every_link
def test_slopes_in_the_predictors_give_the_gradient(link):
    problem, coefficients = random_problem(1, link)
    by_site = likelihood.site_gradient(
        problem.histories, problem.link, *problem.predictors(coefficients)
    )
    occupancy = (by_site.occupancy * problem.weights) @ problem.occupancy
    detection = (by_site.detection * problem.visits.spread(problem.weights)) @ problem.detection
    expected = problem.derivatives(coefficients).gradient
    assert_allclose(np.hstack([occupancy, detection]), expected)


@every_link
def test_probabilities_of_all_histories_sum_to_one(link):
    every = np.array(list(itertools.product([False, True], repeat=4)))
    histories = Histories.of(Visits(np.array([4])), every)
    detection = np.array([-1.0, 0.3, 2.0, -0.2])
    logs = likelihood.site_log_likelihood(histories, LINKS[link], np.array([0.4]), detection)
    assert np.exp(logs).sum() == pytest.approx(1, abs=1e-13)


@every_link
def test_wild_coefficients_neither_overflow_nor_give_nan(link):
    problem, coefficients = random_problem(1, link)
    at = problem.derivatives(coefficients * 1e4)
    assert all(np.isfinite(array).all() for array in at)
    assert (at.value < 0).all()


def test_a_log_probability_far_in_the_tail_keeps_its_digits():
    assert LINKS["logit"].log_probability(np.array([-900.0]), 1.0)[0] == -900
    assert LINKS["cloglog"].log_probability(np.array([-900.0]), 1.0)[0] == -900
    assert LINKS["logit"].log_probability(np.array([50.0]), 1.0)[0] == pytest.approx(
        -math.exp(-50), rel=1e-12, abs=0
    )


@pytest.mark.parametrize("seed", [0, 1])
def test_blocks_add_up_to_the_whole(seed, monkeypatch):
    problem, coefficients = random_problem(seed, "logit", n_sites=200)
    rng = np.random.default_rng(0)
    problem = problem.with_weights(rng.random((6, 200)))
    problem = problem.with_values(rng.random((6, len(problem.detection))) < 0.2)
    whole = problem.derivatives(coefficients)
    monkeypatch.setattr("occusk._numerics.single.problem.BLOCK_SIZE", 37)
    split = replace(problem)
    assert len(split.blocks) > 10
    for found, expected in zip(split.derivatives(coefficients), whole, strict=True):
        assert_allclose(found, expected, rtol=1e-11)


@every_link
@seeds
@pytest.mark.parametrize("widths", [(3, 2), (1, 1)])
def test_a_long_run_of_members_equals_each_alone(link, seed, widths):
    problem, rng = random_problem(seed, link)[0], np.random.default_rng(0)
    problem = replace(
        problem,
        designs=tuple(design[:, :n] for design, n in zip(problem.designs, widths, strict=True)),
        weights=rng.random((7, 30)),
    )
    if seed > 1:
        problem = problem.with_values(rng.random((7, len(problem.detection))) < 0.2)
    coefficients, datasets = rng.normal(size=(50, sum(widths))), rng.integers(7, size=50)
    together = problem.derivatives(coefficients, datasets)
    assert_allclose(problem.log_likelihood(coefficients, datasets), together.value)
    for i in range(50):
        alone = problem.derivatives(coefficients[[i]], datasets[[i]])
        for found, expected in zip(together, alone, strict=True):
            assert_allclose(found[i], expected[0], rtol=1e-10, atol=1e-12)


def test_threads_do_not_change_a_single_digit(monkeypatch):
    monkeypatch.setattr("occusk._numerics.single.problem.BLOCK_SIZE", 8)
    monkeypatch.setattr("occusk._numerics.optimize.scaling._ROWS", 8)
    problem, coefficients = random_problem(1, "logit", n_sites=400)
    assert len(problem.blocks) > 2 * FEWEST_BLOCKS
    results = []
    for n_threads in (1, 2):
        with threadpool_limits(n_threads):
            results.append(Scaled.of(problem).problem.derivatives(coefficients[:1]))
    assert all(np.array_equal(*pair) for pair in zip(*results, strict=True))
