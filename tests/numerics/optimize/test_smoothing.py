import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit

from occusk import OccupancyMLE
from occusk._encoding.smooths import learn_term
from occusk._numerics.optimize.additive import Additive
from occusk._numerics.optimize.smoothing import degrees_of_freedom, maximize_penalized, smooth
from occusk._numerics.single.two_stage import _expected_information
from occusk.datasets import make_survey
from occusk.models._base.additive import roughness_of


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(0)
    x, group = rng.uniform(-2, 2, 400), rng.integers(12, size=400)
    p = expit(0.7 * rng.normal(size=12)[group])[:, None]
    y = (rng.random(400) < expit(np.sin(2 * x)))[:, None] & (rng.random((400, 4)) < p)
    X = pd.DataFrame({"x": x, "group": group})
    encoded = OccupancyMLE()._encode(
        X, y, None, occupancy="s(x, k=7)", detection="s(group, k=9)", learn_basis=learn_term
    )
    return Additive.of(encoded.problem, roughness_of(encoded.encoder))


@pytest.mark.parametrize("criterion", ["reml", "gcv"])
def test_weights_maximise_the_criterion_in_few_passes(model, criterion):
    log_likelihood, passes = model.scaled.problem.derivatives, []

    def counted(coefficients):
        passes.append(len(coefficients))
        return log_likelihood(coefficients)

    fit = smooth(counted, model.starts()[:1], model.roughness, criterion)

    def loss(log_weights):
        precision = np.exp(log_weights) @ model.roughness.shapes
        end = maximize_penalized(log_likelihood, fit.ends.coefficients, precision, 1.0)
        at = log_likelihood(end.coefficients)
        penalized = at.information[0] + np.diag(precision)
        if criterion == "gcv":
            return np.trace(np.linalg.solve(penalized, at.information[0])) - at.value[0]
        volume = np.linalg.slogdet(penalized)[1] - np.log(precision[precision > 0]).sum()
        return volume / 2 - end.value[0]

    best = minimize(loss, [0.0, 0.0], method="Powell")
    assert_allclose(np.log(fit.weights), best.x, atol=0.01)
    assert fit.settled
    assert sum(passes) <= 40


def test_negative_curvature_earns_no_degrees_of_freedom():
    edf = degrees_of_freedom(np.diag([5.0, 3.0, -0.9]), np.array([0.0, 1.0, 1.0]))
    assert_allclose(edf, [1, 0.75, 0], atol=1e-12)


def test_expected_information_is_the_mean_of_the_observed():
    X, y = make_survey(30, 3, missed=0.2, random_state=0)
    problem = OccupancyMLE()._encode(X, y, None, occupancy="elev", detection="wind").problem
    coefficients = np.array([0.3, 1.0, -0.2, -0.7])
    batch = problem.with_values(problem.simulate(coefficients, np.random.default_rng(0), 5000))
    observed = batch.derivatives(np.tile(coefficients, (5000, 1))).information.mean(axis=0)
    assert_allclose(_expected_information(problem, coefficients), observed[:2], atol=0.03)
