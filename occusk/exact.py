"""Exact small-sample theory for constant occupancy and detection (Karavarsamis 2014).

When every site has the same ψ, p and number of visits, a survey comes down to two counts: the sites
with a detection, and the detections. Their distribution is known, so the bias and variance of the
estimate are sums and not approximations. The sums are done for at most 2,000 sites and 20,000
visits in all; `estimate` without a correction and `asymptotic_variance` have no limit.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from occusk._arguments import check_choice, proportion, whole_number
from occusk._numerics.single import exact as _exact
from occusk._typing import FloatArray

__all__ = [
    "Estimate",
    "Moments",
    "asymptotic_variance",
    "estimate",
    "is_plausible",
    "joint_pmf",
    "moments",
    "plausible_bound",
]

_CORRECTIONS = (None, "unconditional", "conditional")
_MAX_SITES = 2_000
_MAX_TOTAL_VISITS = 20_000


@dataclass(frozen=True)
class Estimate:
    """The result of `estimate`.

    Attributes
    ----------
    psi, p : float
        Occupancy, after any bias correction, and detection probability.
    plausible : bool
        Whether the maximum-likelihood estimate lies in the plausible region. Outside it the survey
        is too small for occupancy to be estimated without a large bias.
    """

    psi: float
    p: float
    plausible: bool


@dataclass(frozen=True)
class Moments:
    """The result of `moments`: how the estimate of occupancy behaves over repeated surveys.

    Attributes
    ----------
    mean, bias, variance, mse : float
        The estimate's expectation, bias, variance and mean squared error.
    probability_no_detection : float
        The chance that a whole survey detects nothing.
    """

    mean: float
    bias: float
    variance: float
    mse: float
    probability_no_detection: float


def estimate(
    n_sites: int,
    n_visits: int,
    n_detected_sites: int,
    n_detections: int,
    *,
    bias_correction: Literal["unconditional", "conditional"] | None = None,
) -> Estimate:
    """Return the maximum-likelihood estimate from a survey's counts, even on the boundary.

    ψ is 1 when no site has a second detection, or too few have; p is 1 when the species was found
    on every visit to the sites where it was found at all. With no detection the likelihood has no
    single maximum, and the result is (0, 0) by convention and not `plausible`.

    Parameters
    ----------
    n_sites, n_visits : int
        The sites, and the visits to each (at least 2).
    n_detected_sites, n_detections : int
        The sites with a detection, and the detections in all.
    bias_correction : {None, "unconditional", "conditional"}
        Subtract from ψ the exact bias at the estimate, over all surveys or over those that detect
        something. The result is kept between 0 and 1.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> frogs = estimate(27, 4, n_detected_sites=15, n_detections=47)
    >>> round(frogs.psi, 4), round(frogs.p, 4), frogs.plausible
    (0.5568, 0.7815, True)
    """
    n_sites, n_visits = _check_survey(n_sites, n_visits)
    detected = whole_number("n_detected_sites", n_detected_sites, 0)
    detections = whole_number("n_detections", n_detections, 0)
    check_choice("bias_correction", bias_correction, _CORRECTIONS)
    if detected > n_sites:
        raise ValueError(f"n_detected_sites is {detected}, more than the {n_sites} sites.")
    if not detected <= detections <= detected * n_visits:
        raise ValueError(
            f"{detected} sites with a detection in {n_visits} visits give from {detected} to "
            f"{detected * n_visits} detections, but n_detections is {detections}. Count the visits "
            "with a detection, not the animals."
        )
    if detected == 0:
        return Estimate(0.0, 0.0, plausible=False)

    found = _exact.maximum_likelihood(
        n_sites, n_visits, np.array([detected]), np.array([detections])
    )
    psi, p = (float(value[0]) for value in found)
    plausible = is_plausible(psi, p, n_sites, n_visits)
    if bias_correction is not None:
        bias = moments(psi, p, n_sites, n_visits, conditional=bias_correction == "conditional").bias
        psi = min(max(psi - bias, 0.0), 1.0)
    return Estimate(psi, p, plausible)


def joint_pmf(psi: float, p: float, n_sites: int, n_visits: int) -> FloatArray:
    """Return the joint distribution of the sites with a detection and the detections in all.

    Parameters
    ----------
    psi, p : float
        The true occupancy and detection probabilities.
    n_sites, n_visits : int
        The sites, and the visits to each.

    Returns
    -------
    ndarray of shape (n_sites + 1, n_sites * n_visits + 1)
        Indexed by `[n_detected_sites, n_detections]`.

    Examples
    --------
    >>> joint_pmf(0.5, 0.5, n_sites=1, n_visits=2).round(3).tolist()
    [[0.625, 0.0, 0.0], [0.0, 0.25, 0.125]]
    """
    psi, p = proportion("psi", psi), proportion("p", p)
    n_sites, n_visits = whole_number("n_sites", n_sites, 1), whole_number("n_visits", n_visits, 1)
    _check_size(n_sites, n_visits)
    pmf = np.zeros((n_sites + 1, n_sites * n_visits + 1))
    pmf[0, 0], something = _exact.chance_of_nothing_and_something(psi, p, n_sites, n_visits)
    if something > 0:
        for detected, fewest, row in _exact.pmf_rows(psi, p, n_sites, n_visits, floor=1e-290):
            pmf[detected, fewest : fewest + row.size] = something * row
    return pmf


def moments(
    psi: float, p: float, n_sites: int, n_visits: int, *, conditional: bool = False
) -> Moments:
    """Return the exact mean, bias, variance and mean squared error of the estimate of occupancy.

    Parameters
    ----------
    psi, p : float
        The true occupancy and detection probabilities.
    n_sites, n_visits : int
        The sites, and the visits to each (at least 2).
    conditional : bool
        Count only the surveys that detect something. Otherwise the others count as estimates of 0.

    Returns
    -------
    Moments

    Examples
    --------
    >>> round(moments(0.4, 0.3, n_sites=27, n_visits=4).variance, 6)
    0.034063
    """
    psi, p = proportion("psi", psi), proportion("p", p)
    n_sites, n_visits = _check_survey(n_sites, n_visits)
    _check_size(n_sites, n_visits)
    nothing, something = _exact.chance_of_nothing_and_something(psi, p, n_sites, n_visits)
    if conditional and something == 0:
        raise ValueError(
            "With psi or p at 0 no survey detects anything, so there is nothing to condition on. "
            "Use conditional=False."
        )
    means, covariance = _exact.mean_and_covariance(psi, p, n_sites, n_visits, conditional)
    mean, variance = float(means[0]), float(covariance[0, 0])
    return Moments(mean, mean - psi, variance, variance + (mean - psi) ** 2, nothing)


def asymptotic_variance(psi: float, p: float, n_sites: int, n_visits: int) -> float:
    """Return the large-sample variance of the estimate of occupancy, from the expected information.

    Parameters
    ----------
    psi, p : float
        The true occupancy and detection probabilities; p is above 0.
    n_sites, n_visits : int
        The sites, and the visits to each (at least 2).

    Returns
    -------
    float

    Examples
    --------
    >>> round(asymptotic_variance(0.4, 0.3, n_sites=27, n_visits=4), 6)
    0.019101
    """
    psi, p = proportion("psi", psi), proportion("p", p, zero=False)
    return float(_exact.asymptotic_variance(psi, p, *_check_survey(n_sites, n_visits)))


def plausible_bound(p: float, n_sites: int, n_visits: int, *, risk: float = 0.01) -> float:
    """Return the lowest occupancy that a survey of this size can estimate at detection `p`.

    The bound follows the curve on which a survey detects nothing with probability `risk` when p is
    small, and ends at one site in `n_sites` when p is 1. Above 1, no occupancy is plausible.

    Parameters
    ----------
    p : float
        The detection probability.
    n_sites, n_visits : int
        The sites, and the visits to each (at least 2).
    risk : float
        The accepted chance of detecting nothing.

    Returns
    -------
    float

    Examples
    --------
    >>> round(plausible_bound(0.3, n_sites=27, n_visits=4), 3)
    0.129
    """
    p, risk = proportion("p", p), proportion("risk", risk, zero=False, one=False)
    n_sites, n_visits = _check_survey(n_sites, n_visits)
    if p == 0:
        return float("inf")
    return float((1 - risk ** (1 / n_sites)) / n_visits * (1 / p - 1) + 1 / n_sites)


def is_plausible(psi: float, p: float, n_sites: int, n_visits: int, *, risk: float = 0.01) -> bool:
    """Return whether `psi` is at least `plausible_bound`, which takes the other arguments.

    Examples
    --------
    >>> is_plausible(0.4, 0.3, 27, 4), is_plausible(0.4, 0.3, 5, 3)
    (True, False)
    """
    return proportion("psi", psi) >= plausible_bound(p, n_sites, n_visits, risk=risk)


def _check_survey(n_sites: int, n_visits: int) -> tuple[int, int]:
    if whole_number("n_visits", n_visits, 1) == 1:
        raise ValueError(
            "One visit to each site cannot tell occupancy from detection: only their product is "
            "estimable. n_visits must be at least 2."
        )
    return whole_number("n_sites", n_sites, 1), int(n_visits)


def _check_size(n_sites: int, n_visits: int) -> None:
    if n_sites > _MAX_SITES or n_sites * n_visits > _MAX_TOTAL_VISITS:
        raise ValueError(
            f"Exact sums are done for at most {_MAX_SITES:,} sites and {_MAX_TOTAL_VISITS:,} "
            f"visits in all, and this survey has {n_sites:,} sites × {n_visits:,} visits. Use the "
            "large-sample theory: OccupancyMLE, or occusk.exact.asymptotic_variance."
        )
