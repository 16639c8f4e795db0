"""The exact distribution of the estimates without covariates (Karavarsamis 2014, chapter 2).

Occupancy ψ and detection p are constant. A survey of `n_sites` × `n_visits` then has two sufficient
statistics: `detected`, the number of sites with a detection, and `detections`, the total number of
detections. `seen` is the probability of at least one detection at an occupied site.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtrc, gammaln, xlog1py, xlogy

from occusk._typing import FloatArray, IntArray

#: Outcomes this much rarer than the likeliest cannot move a moment in double precision.
_NEGLIGIBLE = 1e-22


def chance_seen(p: ArrayLike, n_visits: ArrayLike) -> FloatArray:
    """Return 1 − (1 − p)^n_visits, without cancellation at small p."""
    return np.asarray(-np.expm1(xlog1py(n_visits, -np.asarray(p, dtype=float))))


def chance_of_nothing_and_something(
    psi: float, p: float, n_sites: int, n_visits: int
) -> tuple[float, float]:
    """Return the chances that a survey has no detection, and that it has one."""
    # Either can be far below the rounding error of the other, so neither is found by subtraction.
    nothing = (1 - psi + psi * (1 - p) ** n_visits) ** n_sites
    return nothing, float(chance_seen(psi * chance_seen(p, n_visits), n_sites))


def maximum_likelihood(
    n_sites: int, n_visits: int, detected: IntArray, detections: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Return ψ and p for each pair of counts; (0, 0) where nothing was detected."""
    psi = np.where(detected > 0, 1.0, 0.0)
    p = detections / (n_sites * n_visits)
    perfect = (detected > 0) & (detections == detected * n_visits)
    psi[perfect], p[perfect] = detected[perfect] / n_sites, 1.0

    inner = np.flatnonzero((detections > detected) & ~perfect)
    root = _truncated_binomial_p(detections[inner] / (detected[inner] * n_visits), n_visits)
    root_psi = detected[inner] / (n_sites * chance_seen(root, n_visits))
    # Where the score equations ask for ψ ≥ 1 the maximum is on the edge, as already filled in.
    inside = root_psi < 1 - 1e-12
    psi[inner[inside]], p[inner[inside]] = root_psi[inside], root[inside]
    return psi, p


def _truncated_binomial_p(rate: FloatArray, n_visits: int) -> FloatArray:
    """Solve p / seen(p) = rate. The left side is convex, so Newton's method is monotone."""
    p = rate.copy()
    for _ in range(100):
        seen = chance_seen(p, n_visits)
        slope = (seen - n_visits * p * (1 - seen) / (1 - p)) / seen**2
        step = (p / seen - rate) / slope
        p -= step
        if np.all(np.abs(step) <= 1e-9 * p):
            break
    return p


def _log_binomial(n: int, p: float) -> FloatArray:
    k = np.arange(n + 1)
    log_choose = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
    return np.asarray(log_choose + xlogy(k, p) + xlog1py(n - k, -p))


def _given_positive(log_pmf: FloatArray) -> FloatArray:
    """Return the probabilities of 1, 2, … given a count above zero."""
    pmf = np.exp(log_pmf[1:] - log_pmf[1:].max())
    return np.asarray(pmf / pmf.sum())


def pmf_rows(
    psi: float, p: float, n_sites: int, n_visits: int, floor: float
) -> Iterator[tuple[int, int, FloatArray]]:
    """Yield the joint distribution of the two statistics, given that something was detected.

    Each row is `(detected, fewest, probabilities)`, for `detections` from `fewest` upwards.

    Tails below `floor` times their mode are left out. The closed form is an alternating sum that
    cancels catastrophically; convolving the zero-truncated binomial only adds positive numbers.
    """
    site_pmf = _given_positive(_log_binomial(n_sites, psi * float(chance_seen(p, n_visits))))
    one_site = _given_positive(_log_binomial(n_visits, p))
    matters = site_pmf > floor * site_pmf.max()
    row, fewest = np.ones(1), 0
    for detected in range(1, int(np.flatnonzero(matters)[-1]) + 2):
        row = np.convolve(row, one_site)
        kept = np.flatnonzero(row > floor * row.max())
        row, fewest = row[kept[0] : kept[-1] + 1], fewest + 1 + int(kept[0])
        if matters[detected - 1]:
            yield detected, fewest, site_pmf[detected - 1] * row


def mean_and_covariance(
    psi: float, p: float, n_sites: int, n_visits: int, conditional: bool = False
) -> tuple[FloatArray, FloatArray]:
    """Return the moments of (ψ̂, p̂), over all surveys or over those with a detection."""
    nothing, something = chance_of_nothing_and_something(psi, p, n_sites, n_visits)
    if something == 0:
        return np.zeros(2), np.zeros((2, 2))
    rows = list(pmf_rows(psi, p, n_sites, n_visits, _NEGLIGIBLE))
    detected = np.concatenate([np.full(row.size, count) for count, _, row in rows])
    detections = np.concatenate([fewest + np.arange(row.size) for _, fewest, row in rows])
    probability = np.concatenate([row for _, _, row in rows])
    kept = probability > _NEGLIGIBLE * probability.max()
    estimates = np.array(maximum_likelihood(n_sites, n_visits, detected[kept], detections[kept]))
    mean = np.average(estimates, axis=1, weights=probability[kept])
    covariance = np.cov(estimates, aweights=probability[kept], ddof=0)
    if conditional:
        return mean, covariance
    return something * mean, something * (covariance + nothing * np.outer(mean, mean))


def asymptotic_variance(psi: float, p: float, n_sites: ArrayLike, n_visits: int) -> FloatArray:
    """Return the ψ entry of the inverse expected information."""
    missed = (1 - p) ** n_visits
    seen_twice = bdtrc(1, n_visits, p)
    with np.errstate(divide="ignore"):
        return np.asarray(psi * (1 - psi + missed / seen_twice) / np.asarray(n_sites))
