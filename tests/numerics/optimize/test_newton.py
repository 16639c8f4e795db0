import numpy as np
import pytest
from numpy.testing import assert_allclose

from occusk import OccupancyMLE
from occusk._numerics.core.derivatives import Derivatives
from occusk._numerics.optimize.newton import maximize
from occusk._numerics.optimize.penalties import Penalty
from occusk._numerics.optimize.scaling import Scaled
from occusk._numerics.optimize.search import maximize_from, search
from occusk.datasets import make_survey


def small_problem(seed):
    X, y = make_survey(40, 3, missed=0.1, random_state=seed)
    return OccupancyMLE()._encode(X, y, None, occupancy="elev + forest", detection="wind").problem


@pytest.mark.parametrize("n", [30, 130])  # The larger is interleaved, and solved without LAPACK.
@pytest.mark.parametrize("kind", ["none", "quadratic", "absolute"])
def test_a_batch_equals_its_members_solved_singly(kind, n):
    problem, rng = small_problem(0), np.random.default_rng(0)
    batch = problem.with_weights(rng.poisson(1.0, (n, len(problem.weights))).astype(float))
    starts, strength = rng.normal(size=(n, 5)), rng.uniform(0.1, 2, (n, 5))
    penalty = {
        "none": Penalty(),
        "quadratic": Penalty(precision=strength[:, None] * np.eye(5)),
        "absolute": Penalty(absolute=strength, center=rng.normal(size=(n, 5))),
    }[kind]
    together = maximize_from(batch, starts, penalty)
    assert together.finite.sum() >= n / 2
    for i in range(30):
        alone = maximize_from(
            problem.with_weights(batch.weights[i]), starts[[i]], penalty.select([i])
        )
        assert alone.finite[0] == together.finite[i]
        assert alone.value[0] == pytest.approx(together.value[i], abs=1e-6)
        if alone.finite[0]:
            assert_allclose(alone.coefficients[0], together.coefficients[i], atol=1e-7)


def test_simulated_data_sets_are_fitted_as_if_one_by_one():
    problem = small_problem(1)
    y = problem.simulate(np.array([0.3, 1, -0.6, 0.2, -0.7]), np.random.default_rng(0), 12)
    together = search(Scaled.of(problem.with_values(y)))
    alone = [search(Scaled.of(problem.with_values(row))).log_likelihood[0] for row in y]
    assert_allclose(together.log_likelihood, alone, atol=1e-6)


def test_a_start_on_a_saddle_finds_a_maximum():
    def two_hills(at, _):
        x, y = at.T
        information = np.zeros((len(at), 2, 2))
        information[:, 0, 0], information[:, 1, 1] = 12 * x**2 - 4, 2
        gradient = np.column_stack([4 * x * (1 - x**2), -2 * y])
        return Derivatives(-((x**2 - 1) ** 2) - y**2, gradient, information)

    end = maximize(two_hills, np.zeros((1, 2)))
    assert end.finite[0]
    assert_allclose(np.abs(end.coefficients[0]), [1, 0], atol=1e-10)


def test_an_objective_that_rises_for_ever_is_flat_and_not_finite():
    def rising(at, _):
        tail = np.exp(-at)
        return Derivatives(-tail[:, 0], tail, tail[:, :, None])

    end = maximize(rising, np.zeros((1, 1)))
    assert (end.finite[0], end.flat[0]) == (False, True)
    assert end.value[0] > -1e-7


def test_a_weak_maximum_is_finite_from_every_start():
    def weak(at, _):
        rise = np.exp(at)
        return Derivatives(1e-4 * (at - rise)[:, 0], 1e-4 * (1 - rise), 1e-4 * rise[:, :, None])

    ends = maximize(weak, np.linspace(-2, 3, 200)[:, None])
    assert ends.finite.all()
    assert_allclose(ends.coefficients, 0, atol=1e-10)
