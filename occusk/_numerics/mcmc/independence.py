"""Metropolis–Hastings with proposals that ignore the current state.

Because they do, a whole chain's proposals are scored in one batch, and only the choice among them
is a loop. The proposal is a mixture of Student distributions, fitted to the posterior by
importance sampling before the chains start and then left alone, so the chains are exact.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.special import gammaln

from occusk._typing import FloatArray

#: From positions (n, n_parameters) to their log-densities (n,), up to a constant.
BatchedTarget: TypeAlias = Callable[[FloatArray], FloatArray]

_BATCH = 1024
_GUARD_SHARE, _GUARD_WIDTH, _GUARD_DEGREES = 0.15, 1.3, 3.0
_GOOD_ENOUGH = 2.3
# Fitting to a slightly flattened posterior lifts its shoulders, where a chain would stick.
_TEMPERING = 0.9
# Proposals this much rarer than they should be mark a tail that is not yet covered.
_HEAVIEST = 8.0
_MAX_COMPONENTS = 6


def log_sum_exp(values: FloatArray) -> FloatArray:
    """Return the log of the sum of exponentials over the first axis."""
    top = values.max(axis=0)
    total: FloatArray = top + np.log(np.exp(values - top).sum(axis=0))
    return total


@dataclass(frozen=True)
class StudentMixture:
    """Shares (k,), centres (k, d), lower Cholesky factors (k, d, d) and degrees of freedom (k,)."""

    shares: FloatArray
    centres: FloatArray
    factors: FloatArray
    degrees: FloatArray

    @classmethod
    def guarded(
        cls, shares: FloatArray, means: FloatArray, covariances: FloatArray
    ) -> "StudentMixture":
        """Return these components, and a wide one whose heavier tail bounds the weights."""
        mean = shares @ means
        offsets = means - mean
        overall = np.tensordot(shares, covariances, 1) + (offsets.T * shares) @ offsets
        return cls(
            np.append((1 - _GUARD_SHARE) * shares, _GUARD_SHARE),
            np.vstack([means, mean]),
            np.linalg.cholesky(np.concatenate([covariances, [_GUARD_WIDTH**2 * overall]])),
            np.append(np.full(len(shares), 3.0 + mean.size), _GUARD_DEGREES),
        )

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        component = rng.choice(len(self.shares), size=n, p=self.shares)
        degrees = self.degrees[component]
        points = rng.standard_normal((n, self.centres.shape[1]))
        points *= np.sqrt(degrees / rng.chisquare(degrees))[:, None]
        for k, (centre, factor) in enumerate(zip(self.centres, self.factors, strict=True)):
            points[component == k] = centre + points[component == k] @ factor.T
        return points

    @cached_property
    def _constants(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """For each component: the whitening matrix, the density's power, and its log height."""
        scales = self.factors * np.sqrt(self.degrees)[:, None, None]
        power = (self.degrees + self.centres.shape[1]) / 2
        height = np.log(self.shares) + gammaln(power) - gammaln(self.degrees / 2)
        height -= np.linalg.slogdet(scales * math.sqrt(math.pi))[1]
        return np.linalg.inv(scales).mT.astype(float), power[:, None], height[:, None]

    def log_components(self, points: FloatArray) -> FloatArray:
        """Return the log of share times density, (k, n)."""
        whitening, power, height = self._constants
        white = (points - self.centres[:, None]) @ whitening
        return np.asarray(height - power * np.log1p(np.einsum("kni,kni->kn", white, white)))

    def log_density(self, points: FloatArray) -> FloatArray:
        return log_sum_exp(self.log_components(points))


@dataclass(frozen=True)
class Adapted:
    """A proposal, the steps that it needs for each effective draw, and the posterior's moments."""

    proposal: StudentMixture
    autocorrelation_time: float
    mean: FloatArray
    covariance: FloatArray
    #: The proposal is near the posterior, tails included.
    close: bool = False


def autocorrelation_time(log_weights: FloatArray) -> float:
    """Predict the steps per effective draw from the log importance weights of some proposals.

    A chain waits at a point for a geometric time, whose mean is one over the chance of leaving.
    """
    weights = np.sort(np.exp(log_weights - log_weights.max()))
    weights = weights[weights > 0]
    n_heavier = np.arange(len(weights))[::-1]
    leaving = (np.cumsum(weights) / weights + n_heavier) / len(log_weights)
    return float(2 * (weights @ (1 / leaving)) / weights.sum() - 1)


def _score(target: BatchedTarget, points: FloatArray) -> FloatArray:
    with np.errstate(all="ignore"):
        values = target(points)
    return np.where(np.isfinite(values), values, -np.inf)


def _flattened(log_weights: FloatArray) -> FloatArray:
    """Return weights that sum to one, the few largest cut down so that no one point rules a fit."""
    finite = np.sort(log_weights[np.isfinite(log_weights)])
    ceiling = finite[-max(1, math.isqrt(len(finite)) // 4)]
    weights: FloatArray = np.exp(np.minimum(log_weights, ceiling) - ceiling)
    return weights / float(weights.sum())


def _moments(
    points: FloatArray, weights: FloatArray, fallback: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return a weighted mean and covariance, which leans on `fallback` when points are few."""
    weights = weights / weights.sum()
    mean = weights @ points
    offsets = points - mean
    trust = 1 / (1 + (len(mean) + 2) * (weights @ weights))
    return mean, trust * (offsets.T * weights) @ offsets + (1 - trust) * fallback


def _fit_mixture(
    points: FloatArray, weights: FloatArray, covariance: FloatArray, rng: np.random.Generator
) -> StudentMixture:
    """Fit as many components as the weighted points support, by expectation-maximisation."""
    size = points.shape[1]
    supported = 1 / (weights @ weights) / (15 * size + size**2)
    n_components = int(np.clip(supported, 1, _MAX_COMPONENTS))
    if n_components == 1:
        return StudentMixture.guarded(np.ones(1), (weights @ points)[None], covariance[None])
    means = points[rng.choice(len(points), n_components, replace=False, p=weights)]
    shares = np.full(n_components, 1 / n_components)
    mixture = StudentMixture.guarded(shares, means, np.array([covariance] * n_components))
    for _ in range(10):
        log_parts = mixture.log_components(points)[:-1]
        parts = weights * np.exp(log_parts - log_sum_exp(log_parts))
        parts = parts[parts.sum(axis=1) > 0.01]
        fitted = [_moments(points, part, covariance) for part in parts]
        mixture = StudentMixture.guarded(
            parts.sum(axis=1) / parts.sum(),
            np.array([mean for mean, _ in fitted]),
            np.array([spread for _, spread in fitted]),
        )
    return mixture


def adapt_proposal(
    target: BatchedTarget,
    proposal: StudentMixture,
    n_points: int,
    rng: np.random.Generator,
    max_rounds: int = 6,
) -> Adapted:
    """Improve a first proposal, such as a Laplace fit, in rounds of `n_points` evaluations.

    Every round's points are pooled, and weighted against the average of all proposals so far. A
    proposal is judged only on points drawn after it was fitted. The last one is returned: picking
    the best score would favour a narrow proposal that happened to miss the posterior's tail.
    """
    points, values = np.empty((0, proposal.centres.shape[1])), np.empty(0)
    tried: list[StudentMixture] = []
    covariance = proposal.factors[0] @ proposal.factors[0].T
    while True:
        fresh = proposal.draw(n_points, rng)
        points, values = np.vstack([points, fresh]), np.append(values, _score(target, fresh))
        if not np.isfinite(values[-n_points:]).any():
            return Adapted(proposal, math.inf, proposal.centres[0], covariance)
        tried.append(proposal)
        log_weights = values[-n_points:] - proposal.log_density(fresh)
        time = autocorrelation_time(log_weights)
        covered = np.exp(log_weights - log_weights.max()).mean() > 1 / _HEAVIEST
        pooled = log_sum_exp(np.array([each.log_density(points) for each in tried]))
        weights = _flattened(values - pooled)
        mean, covariance = _moments(points, weights, covariance)
        close = bool(time < _GOOD_ENOUGH and covered)
        if close or len(tried) == max_rounds:
            return Adapted(proposal, time, mean, covariance, close)
        weights = _flattened(_TEMPERING * values - pooled)
        proposal = _fit_mixture(points, weights, _moments(points, weights, covariance)[1], rng)


def independent_batches(
    target: BatchedTarget,
    proposal: StudentMixture,
    n_draws: int,
    rng: np.random.Generator,
    *,
    thin: int = 1,
    n_burn: int = 20,
) -> Iterator[FloatArray]:
    """Yield `n_draws` in batches: every `thin`-th state, after `n_burn` such draws."""
    state, log_weight = proposal.centres[0], -math.inf
    n_total, per_batch = n_draws + n_burn, max(1, _BATCH // thin)
    for done in range(0, n_total, per_batch):
        n = min(per_batch, n_total - done)
        points = proposal.draw(n * thin, rng)
        log_weights = _score(target, points) - proposal.log_density(points)
        thresholds = log_weights + rng.standard_exponential(n * thin)
        held, path = -1, []
        for index, (offered, threshold) in enumerate(
            zip(log_weights.tolist(), thresholds.tolist(), strict=True)
        ):
            if threshold > log_weight:
                held, log_weight = index, offered
            path.append(held)
        batch = np.vstack([points, state])[path[thin - 1 :: thin]]
        state = batch[-1]
        yield batch[max(0, n_burn - done) :]
