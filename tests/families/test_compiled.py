"""The kernel's chain against the engine in NumPy, which defines it."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from occusk import OccupancyMLE
from occusk._numerics import kernel
from occusk._numerics.core.problem import Extra
from occusk.datasets import make_dynamic_survey
from occusk.families import Dynamic
from tests.families.test_every_family import simulate

CHAINS = "Dynamic", "FalsePositive", "NoneCertain", "MultiState", "ByState", "MultiScale"


def assert_same_passes(both, problem, at):
    def everything():
        by_site, slopes = problem.site_slopes(problem.predictors(at))
        return [*problem.derivatives(at), problem.log_likelihood(at), by_site, *slopes]

    for ours, theirs in zip(*both(everything), strict=True):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(("n_sites", "size"), [(1, 0.5), (33, 0.5), (64, 8)])
@pytest.mark.parametrize("name", CHAINS)
def test_a_batch_with_gaps_weights_and_offsets(name, n_sites, size, both):
    model, X, y = simulate(name, n_sites + 3)
    y[:3, 2:5], y[-1] = np.nan, np.nan
    rng, problem = np.random.default_rng(0), model._fit.encode(X, y).problem
    problem = problem.with_extras([Extra(rng.normal(size=len(d))) for d in problem.designs])
    at = rng.normal(0, size, (3, problem.n_coefficients))
    assert_same_passes(both, problem, at)
    problem = problem.with_weights(rng.poisson(1.0, (3, problem.n_sites)) * 0.7)
    codes = problem.simulate(model.params_.to_numpy(), rng, 3)
    assert_same_passes(both, problem.with_values(codes), at)


def dynamic_problem(n_seasons, n_visits, formula="1"):
    X, y = make_dynamic_survey(5, n_seasons, n_visits, random_state=0)
    return OccupancyMLE("elev", "1", family=Dynamic(n_seasons, formula))._encode(X, y, None).problem


@pytest.mark.parametrize("shape", [(2, 3000), (1500, 1), (60, 2, "season"), (70, 2, "season")])
def test_long_histories_and_many_coefficients(shape, both):
    problem = dynamic_problem(*shape)
    at = np.random.default_rng(0).normal(size=(2, problem.n_coefficients))
    assert_same_passes(both, problem, at)


@pytest.mark.skipif(not kernel.is_built(), reason="The kernel is not built")
@pytest.mark.parametrize("shortened", range(3))
def test_arrays_that_disagree_are_refused(shortened):
    problem = dynamic_problem(3, 2)
    problem.derivatives(np.zeros((1, problem.n_coefficients)))
    arrays = [a[:-1] if k == shortened else a for k, a in enumerate(problem.cache["kernel"])]
    (problem := replace(problem)).cache["kernel"] = tuple(arrays)
    with pytest.raises(ValueError, match="do not agree"):
        problem.derivatives(np.zeros((1, problem.n_coefficients)))
