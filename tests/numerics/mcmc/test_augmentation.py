import numpy as np
import pytest
from scipy import special, stats

from benchmarks.drum_constants import derive
from occusk._numerics.mcmc import augmentation
from occusk._numerics.mcmc.diagnostics import diagnose

N = 40000


@pytest.mark.parametrize("shape", [1.0, 3.0, 30.0])
@pytest.mark.parametrize("tilt", [0.01, -2.0, 49.0, 51.0, -200.0, 5000.0])
def test_polya_gamma_draws_have_the_known_moments(shape, tilt):
    pytest.importorskip("polyagamma")
    n = int(N / shape**0.5)
    draws = augmentation.draw_polya_gamma(np.full(n, tilt), np.random.default_rng(0), shape)
    tanh = np.tanh(tilt / 2)
    variance = shape * (2 * tanh - tilt * (1 - tanh**2)) / (4 * tilt**3)
    assert abs(draws.mean() - shape * tanh / (2 * tilt)) < 4 * np.sqrt(variance / n)
    assert draws.var() == pytest.approx(variance, rel=0.07)


def test_polya_gamma_takes_no_trials_and_refuses_nan():
    pytest.importorskip("polyagamma")
    rng = np.random.default_rng(0)
    draws = augmentation.draw_polya_gamma(np.array([[1.0, 300.0]] * 2), rng, np.array([[0], [2]]))
    np.testing.assert_array_equal(draws > 0, [[False, False], [True, True]])
    assert augmentation.draw_polya_gamma(np.empty(0), rng).shape == (0,)
    with pytest.raises(FloatingPointError):
        augmentation.draw_polya_gamma(np.array([np.nan]), rng)


@pytest.mark.parametrize("mean", [-60.0, -8.0, 0.5, 45.0])
@pytest.mark.parametrize("outcome", [0, 1])
def test_truncated_normals_hold_far_into_the_tails(mean, outcome):
    rng = np.random.default_rng(1)
    draws = augmentation.draw_truncated_normal(np.full(2000, mean), np.full(2000, outcome), rng)
    bounds = (-mean, np.inf) if outcome else (-np.inf, -mean)
    assert stats.kstest(draws, stats.truncnorm(*bounds, loc=mean).cdf).pvalue > 0.001


def test_the_drum_constants_are_the_scripts_and_close_to_the_logistic():
    shares, variances = derive()
    np.testing.assert_allclose(augmentation.DRUM_SHARES, shares, atol=1e-6)
    np.testing.assert_allclose(augmentation.DRUM_VARIANCES, variances, atol=1e-5)
    grid = np.linspace(-20, 20, 401)
    mixture = special.ndtr(grid[:, None] / np.sqrt(variances)) @ shares
    assert np.abs(mixture - special.expit(grid)).max() == pytest.approx(2.9e-4, abs=1e-5)


def test_drum_utilities_keep_their_side_at_extreme_predictors():
    predictor, outcome = np.array([-900.0, 900.0] * 2), np.array([1.0, 1.0, 0.0, 0.0])
    _, response = augmentation.drum(predictor, outcome, np.random.default_rng(2))
    np.testing.assert_array_equal(np.sign(response), [1, 1, -1, -1])


@pytest.mark.parametrize("name", augmentation.AUGMENTATIONS)
def test_each_scheme_gives_the_posterior_of_a_proportion(name):
    if name == "polya-gamma":
        pytest.importorskip("polyagamma")
    augment, link = augmentation.AUGMENTATIONS[name]
    rng, outcome = np.random.default_rng(3), np.array([1.0] * 5 + [0.0])
    states = [np.zeros((200, 1))]
    for _ in range(220):
        weight, response = augment(states[-1].repeat(6, axis=1), np.tile(outcome, (200, 1)), rng)
        precision = weight.sum(axis=1)[:, None, None] + 0.25
        states.append(augmentation.draw_normal(precision, response.sum(axis=1)[:, None], rng))
    draws = np.hstack(states[21:])
    grid = np.linspace(-12, 12, 2001)
    inverse = special.expit if link == "logit" else special.ndtr
    density = inverse(grid) ** 5 * inverse(-grid) * np.exp(-(grid**2) / 8)
    for power in 1, 2:
        expected = np.average(grid**power, weights=density)
        assert abs((draws**power).mean() - expected) < 4 * diagnose(draws**power).mcse


def test_one_normal_draw_equals_a_batch_of_one():
    precision, shift = np.array([[2.0, 1.0], [1.0, 3.0]]), np.array([1.0, -4.0])
    one = augmentation.draw_normal(precision, shift, np.random.default_rng(4))
    many = augmentation.draw_normal(
        np.tile(precision, (N, 1, 1)), np.tile(shift, (N, 1)), np.random.default_rng(4)
    )
    np.testing.assert_allclose(one, many[0])
    np.testing.assert_allclose(many.mean(axis=0), np.linalg.solve(precision, shift), atol=0.02)
    np.testing.assert_allclose(np.cov(many.T), np.linalg.inv(precision), atol=0.02)
