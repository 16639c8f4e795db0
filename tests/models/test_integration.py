"""How random terms are integrated, and what does not change their answer."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit, logsumexp

from occusk import OccupancyGAM, OccupancyMLE
from occusk.exceptions import DataWarning


def observed(odds, rng, p=0.6):
    return (rng.logistic(size=len(odds)) < odds)[:, None] & (rng.random((len(odds), 3)) < p)


@pytest.mark.parametrize("size", [7, 9, 20])
def test_a_large_sd_is_that_of_exact_integration_whatever_the_size_of_the_groups(size):
    rng, g = np.random.default_rng(0), np.arange(150).repeat(size)
    y = observed(rng.normal(-1, 3, 150)[g], rng)
    grid, counts = np.linspace(-6, 6, 201)[:, None], y.sum(axis=1)

    def loss(theta):
        psi, p = expit(theta[0] + theta[2] * grid), expit(theta[1])
        by_site = np.log(psi * p**counts * (1 - p) ** (3 - counts) + (1 - psi) * (counts == 0))
        by_group = by_site.reshape(-1, 150, size).sum(axis=2) + stats.norm.logpdf(grid)
        return -(logsumexp(by_group, axis=0) + np.log(0.06)).sum()

    exact = optimize.minimize(loss, [-1, 0.4, 3])
    found = OccupancyMLE("(1 | g)", "1").fit(pd.DataFrame({"g": g}), y)
    assert found.variance_components_["estimate"].iloc[0] == pytest.approx(exact.x[2], abs=0.02)
    assert found.log_likelihood_ == pytest.approx(-exact.fun, abs=0.05)


def test_the_user_can_choose_the_method(groups):
    auto, laplace, quadrature = (
        OccupancyMLE("(1 | region)", "1", integration=method).fit(*groups).log_likelihood_
        for method in ("auto", "laplace", "quadrature")
    )
    assert auto in (pytest.approx(laplace, abs=1e-6), pytest.approx(quadrature, abs=1e-6))
    assert 1e-3 < abs(quadrature - laplace) < 1
    with pytest.raises(ValueError, match="every site in just one group"):
        OccupancyMLE("1", "(1 | observer)", integration="quadrature").fit(*groups)


def test_random_slopes_on_calendar_years_are_those_on_centred_years():
    rng, g = np.random.default_rng(0), np.arange(800) % 25
    t = rng.integers(-3, 4, 800)
    y = observed(rng.normal(0, 0.7, 25)[g] + rng.normal(0.2, 0.5, 25)[g] * t, rng)
    near, far = (
        OccupancyMLE("year + (1 + year | g)", "1").fit(pd.DataFrame({"year": t + k, "g": g}), y)
        for k in (0, 2020)
    )
    assert far.log_likelihood_ == pytest.approx(near.log_likelihood_, abs=1e-4)
    assert_allclose(far.summary().iloc[1], near.summary().iloc[1], rtol=1e-3)
    at_zero, slope, correlation = near.variance_components_["estimate"]
    written = np.sqrt(at_zero**2 - 4040 * correlation * at_zero * slope + (2020 * slope) ** 2)
    assert_allclose(far.variance_components_["estimate"][:2], [written, slope], rtol=1e-3)
    first, second = near.random_effects_["estimate"].to_numpy().reshape(2, -1)
    assert_allclose(far.random_effects_["estimate"][:25], first - 2020 * second, atol=0.5)
    with pytest.warns(DataWarning, match=r"center\(year\)"):
        OccupancyMLE("(0 + year | g)", "1").fit(pd.DataFrame({"year": t + 2020, "g": g}), y)


def test_a_varying_effect_keeps_its_mean():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.random(1500), "w": rng.normal(size=1500)})
    model = OccupancyGAM("s(x, by=w)", "1").fit(X, observed(1.5 * X["w"].to_numpy(), rng))
    assert_allclose(model.predict(pd.DataFrame({"x": 0.5, "w": [-1, 1]})), [0.18, 0.82], atol=0.04)


@pytest.mark.parametrize("n_groups", [3, 5, 30])
def test_few_groups_have_about_the_limits_of_students_t(n_groups):
    """With large groups the model is a balanced linear one in the groups' own log-odds."""
    rng, g = np.random.default_rng(1), np.arange(n_groups).repeat(300)
    y = observed(rng.normal(0, 1, n_groups)[g], rng, p=0.9)
    odds = np.log(1 / y.any(axis=1).reshape(n_groups, -1).mean(axis=1) - 1)
    expected = stats.t.ppf(0.975, n_groups - 1) * stats.sem(odds)
    row = OccupancyMLE("(1 | g)", "1").fit(pd.DataFrame({"g": g}), y).summary().iloc[0]
    assert 0.8 < (row["upper"] - row["estimate"]) / expected < 1.1
