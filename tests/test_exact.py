import itertools

import numpy as np
import pytest
from scipy.special import xlog1py, xlogy

from occusk import exact


def log_likelihood(psi, p, n_sites, n_visits, detected, detections):
    return (
        xlogy(detected, psi)
        + xlogy(detections, p)
        + xlog1py(detected * n_visits - detections, -p)
        + xlogy(n_sites - detected, 1 - psi + psi * (1 - p) ** n_visits)
    )


@pytest.mark.parametrize(
    ("counts", "psi", "p", "corrected", "se"),
    [
        ((27, 4, 15, 47), 0.556824, 0.781549, 0.556291, 0.095856),
        ((5, 3, 2, 3), 0.523607, 0.381966, 0.373570, 0.340295),
        ((55, 8, 19, 57), 0.354823, 0.365099, 0.353427, 0.066114),
    ],
)
def test_examples_of_the_thesis_reproduce(counts, psi, p, corrected, se):
    found = exact.estimate(*counts)
    assert (found.psi, found.p) == pytest.approx((psi, p), abs=1e-6)
    less_bias = exact.estimate(*counts, bias_correction="unconditional")
    assert less_bias.psi == pytest.approx(corrected, abs=1e-6)
    variance = exact.moments(found.psi, found.p, *counts[:2]).variance
    assert variance**0.5 == pytest.approx(se, abs=1e-6)


def test_known_bias_and_variance_reproduce():
    assert exact.moments(0.4, 0.7, 27, 4).bias == pytest.approx(0.0014212, abs=1e-7)
    assert exact.moments(0.4, 0.3, 27, 4).variance == pytest.approx(0.034063, abs=1e-6)


@pytest.mark.parametrize(("n_sites", "n_visits"), [(1, 2), (3, 2), (5, 3), (8, 5)])
def test_no_point_of_the_square_beats_the_estimate(n_sites, n_visits):
    psi, p = np.meshgrid(np.linspace(0, 1, 121), np.linspace(0, 1, 121))
    for detected in range(n_sites + 1):
        for detections in range(detected, detected * n_visits + 1):
            counts = n_sites, n_visits, detected, detections
            found = exact.estimate(*counts)
            best = log_likelihood(psi, p, *counts).max()
            assert log_likelihood(found.psi, found.p, *counts) >= best - 1e-12


@pytest.mark.parametrize(
    ("counts", "expected"),
    [((0, 0), (0, 0)), ((2, 2), (1, 2 / 15)), ((4, 5), (1, 1 / 3)), ((3, 9), (0.6, 1))],
)
def test_edge_solutions_are_exact(counts, expected):
    found = exact.estimate(5, 3, *counts)
    assert (found.psi, found.p) == expected


def test_a_root_near_zero_keeps_its_digits():
    # With two visits p = 2 − 2 × sites / detections.
    found = exact.estimate(10**12, 2, 10**5, 10**5 + 1)
    assert found.p == pytest.approx(2 / (10**5 + 1), rel=1e-9)


@pytest.mark.parametrize(("n_sites", "n_visits"), [(3, 3), (4, 2), (2, 4)])
@pytest.mark.parametrize(("psi", "p"), [(0.4, 0.3), (1.0, 0.6), (0.7, 1.0), (1.0, 1.0)])
def test_pmf_and_moments_equal_an_enumeration_of_histories(psi, p, n_sites, n_visits):
    histories = np.array(list(itertools.product([0, 1], repeat=n_sites * n_visits)))
    counts = histories.reshape(-1, n_sites, n_visits).sum(axis=2)
    chance = (psi * p**counts * (1 - p) ** (n_visits - counts) + (1 - psi) * (counts == 0)).prod(1)
    detected, detections = (counts > 0).sum(axis=1), counts.sum(axis=1)
    pmf = np.zeros((n_sites + 1, n_sites * n_visits + 1))
    np.add.at(pmf, (detected, detections), chance)
    np.testing.assert_allclose(exact.joint_pmf(psi, p, n_sites, n_visits), pmf, atol=1e-14)

    cells = np.argwhere(pmf > 0)
    psi_hat = np.array([exact.estimate(n_sites, n_visits, *cell).psi for cell in cells])
    for conditional in (False, True):
        weights = pmf[pmf > 0] * ((cells[:, 0] > 0) | (not conditional))
        mean = np.average(psi_hat, weights=weights)
        variance, mse = (np.average((psi_hat - c) ** 2, weights=weights) for c in (mean, psi))
        found = exact.moments(psi, p, n_sites, n_visits, conditional=conditional)
        assert (found.mean, found.bias, found.variance, found.mse) == pytest.approx(
            (mean, mean - psi, variance, mse), abs=1e-13
        )
        assert found.probability_no_detection == pytest.approx(pmf[0, 0], abs=1e-14)


@pytest.mark.parametrize("p", [0.001, 0.3, 0.999])
def test_pmf_is_stable_at_500_sites_and_10_visits(p):
    pmf = exact.joint_pmf(0.4, p, 500, 10)
    assert pmf.min() >= 0
    assert pmf.sum() == pytest.approx(1, abs=1e-12)
    assert pmf.sum(axis=0) @ np.arange(5001) == pytest.approx(5000 * 0.4 * p, rel=1e-10)


@pytest.mark.parametrize(("n_sites", "n_visits", "p"), [(2000, 4, 0.4), (500, 10, 0.3)])
def test_exact_variance_tends_to_the_asymptotic_one(n_sites, n_visits, p):
    found = exact.moments(0.4, p, n_sites, n_visits)
    assert found.variance == pytest.approx(
        exact.asymptotic_variance(0.4, p, n_sites, n_visits), rel=0.005
    )
    assert abs(found.bias) < 1e-3


def test_asymptotic_variance_inverts_the_variance_of_the_score():
    point, step = np.array([0.4, 0.3]), 1e-6
    pmf = exact.joint_pmf(*point, 6, 3)
    counts = 6, 3, *np.nonzero(pmf)
    score = np.array(
        [
            log_likelihood(*(point + move), *counts) - log_likelihood(*(point - move), *counts)
            for move in step * np.eye(2)
        ]
    ) / (2 * step)
    covariance = np.linalg.inv(score * pmf[pmf > 0] @ score.T)
    assert exact.asymptotic_variance(*point, 6, 3) == pytest.approx(covariance[0, 0], rel=1e-6)


def test_an_absent_or_almost_invisible_species_has_finite_moments():
    assert exact.moments(0, 0.5, 10, 3) == exact.Moments(0, 0, 0, 0, 1)
    assert exact.joint_pmf(0.5, 0, 3, 2)[0, 0] == 1
    # Any detection is then a single one, which gives an estimate of 1.
    assert exact.moments(1e-20, 1e-20, 10, 3, conditional=True).mean == pytest.approx(1)


def test_conditional_correction_subtracts_the_conditional_bias_and_stays_a_probability():
    plain = exact.estimate(5, 3, 2, 4)
    bias = exact.moments(plain.psi, plain.p, 5, 3, conditional=True).bias
    assert exact.estimate(5, 3, 2, 4, bias_correction="conditional").psi == plain.psi - bias
    assert exact.estimate(5, 3, 3, 3, bias_correction="unconditional").psi == 1


def test_plausible_region_holds_the_frogs_but_not_the_five_sites():
    assert exact.estimate(27, 4, 15, 47).plausible
    assert not exact.estimate(5, 3, 2, 3).plausible
    assert not exact.estimate(5, 3, 0, 0).plausible
    assert exact.plausible_bound(1, 27, 4) == 1 / 27
    bound = exact.plausible_bound(0.002, 2000, 4)
    nothing = exact.moments(bound, 0.002, 2000, 4).probability_no_detection
    assert nothing == pytest.approx(0.01, rel=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: exact.estimate(5, 3, 6, 7), "more than the 5 sites"),
        (lambda: exact.estimate(5, 3, 2, 7), "from 2 to 6 detections"),
        (lambda: exact.estimate(5, 1, 2, 2), "One visit"),
        (lambda: exact.estimate(5.5, 3, 2, 2), "n_sites must be a whole number"),
        (lambda: exact.estimate(5, 3, 2, 2, bias_correction=True), "bias_correction must be"),
        (lambda: exact.moments(float("nan"), 0.5, 5, 3), "psi must be"),
        (lambda: exact.moments(0, 0.5, 5, 3, conditional=True), "nothing to condition on"),
        (lambda: exact.moments(0.5, 0.5, 2001, 3), "at most 2,000 sites"),
        (lambda: exact.joint_pmf(0.5, 0.5, 1000, 21), "20,000 visits"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
