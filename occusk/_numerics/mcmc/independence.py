"""The independence sampler: Metropolis–Hastings with proposals that ignore the current state.

The target is therefore evaluated at many proposals in one batch, and only the accept-reject step is
a loop. The proposal is a mixture of Student distributions. It is fitted to the posterior by
importance sampling before the chains start and is then fixed, so the chains are exact.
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
#: The defensive component's mixture weight, relative scale and degrees of freedom.
_GUARD_SHARE, _GUARD_WIDTH, _GUARD_DEGREES = 0.15, 1.3, 3.0
#: Adaptation can stop once the predicted autocorrelation time is below this.
_TARGET_AUTOCORRELATION_TIME = 2.3
# Fitting to a slightly tempered posterior widens the proposal, so that chains stick less often.
_TEMPERING = 0.9
# An importance weight this many times the mean marks a tail that the proposal does not cover.
_MAX_WEIGHT_RATIO = 8.0
_MAX_COMPONENTS = 6


def log_sum_exp(values: FloatArray) -> FloatArray:
    """Return the log of the sum of exponentials over the first axis."""
    top = values.max(axis=0)
    total: FloatArray = top + np.log(np.exp(values - top).sum(axis=0))
    return total


@dataclass(frozen=True)
class StudentMixture:
    """A mixture of k multivariate Student distributions in d dimensions.

    The fields are the mixture weights (k,), the centres (k, d), the lower Cholesky factors of the
    scale matrices (k, d, d), and the degrees of freedom (k,).
    """

    shares: FloatArray
    centres: FloatArray
    factors: FloatArray
    degrees: FloatArray

    @classmethod
    def defensive(
        cls, shares: FloatArray, means: FloatArray, covariances: FloatArray
    ) -> "StudentMixture":
        """Build a defensive mixture, whose added last component is wide and heavy-tailed.

        That component keeps the importance weights bounded.
        """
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
        """For each component: the whitening matrix, the density's exponent and its log constant."""
        scales = self.factors * np.sqrt(self.degrees)[:, None, None]
        power = (self.degrees + self.centres.shape[1]) / 2
        log_constant = np.log(self.shares) + gammaln(power) - gammaln(self.degrees / 2)
        log_constant -= np.linalg.slogdet(scales * math.sqrt(math.pi))[1]
        return np.linalg.inv(scales).mT.astype(float), power[:, None], log_constant[:, None]

    def log_components(self, points: FloatArray) -> FloatArray:
        """Return the log of each component's weight times its density, (k, n_points)."""
        whitening, power, log_constant = self._constants
        white = (points - self.centres[:, None]) @ whitening
        return np.asarray(log_constant - power * np.log1p(np.einsum("kni,kni->kn", white, white)))

    def log_density(self, points: FloatArray) -> FloatArray:
        return log_sum_exp(self.log_components(points))


@dataclass(frozen=True)
class Adapted:
    """A fitted proposal, its predicted steps per effective draw, and the posterior's moments."""

    proposal: StudentMixture
    autocorrelation_time: float
    mean: FloatArray
    covariance: FloatArray
    #: Whether the proposal is close to the posterior, tails included.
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


def _evaluate_target(target: BatchedTarget, points: FloatArray) -> FloatArray:
    """Evaluate the target, with -inf wherever it is not finite."""
    with np.errstate(all="ignore"):
        values = target(points)
    return np.where(np.isfinite(values), values, -np.inf)


def _truncated_weights(log_weights: FloatArray) -> FloatArray:
    """Return normalised importance weights, truncated so that no single point dominates."""
    finite = np.sort(log_weights[np.isfinite(log_weights)])
    ceiling = finite[-max(1, math.isqrt(len(finite)) // 4)]
    weights: FloatArray = np.exp(np.minimum(log_weights, ceiling) - ceiling)
    return weights / float(weights.sum())


def _moments(
    points: FloatArray, weights: FloatArray, fallback: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return a weighted mean and covariance, shrunk towards `fallback` when points are few."""
    weights = weights / weights.sum()
    mean = weights @ points
    offsets = points - mean
    data_share = 1 / (1 + (len(mean) + 2) * (weights @ weights))
    return mean, data_share * (offsets.T * weights) @ offsets + (1 - data_share) * fallback


def _fit_mixture(
    points: FloatArray, weights: FloatArray, covariance: FloatArray, rng: np.random.Generator
) -> StudentMixture:
    """Fit as many components as the weighted points support, by expectation-maximisation."""
    size = points.shape[1]
    supported = 1 / (weights @ weights) / (15 * size + size**2)
    n_components = int(np.clip(supported, 1, _MAX_COMPONENTS))
    if n_components == 1:
        return StudentMixture.defensive(np.ones(1), (weights @ points)[None], covariance[None])
    means = points[rng.choice(len(points), n_components, replace=False, p=weights)]
    shares = np.full(n_components, 1 / n_components)
    mixture = StudentMixture.defensive(shares, means, np.array([covariance] * n_components))
    for _ in range(10):
        log_parts = mixture.log_components(points)[:-1]
        parts = weights * np.exp(log_parts - log_sum_exp(log_parts))
        parts = parts[parts.sum(axis=1) > 0.01]
        fitted = [_moments(points, part, covariance) for part in parts]
        mixture = StudentMixture.defensive(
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
        points, values = (
            np.vstack([points, fresh]),
            np.append(values, _evaluate_target(target, fresh)),
        )
        if not np.isfinite(values[-n_points:]).any():
            return Adapted(proposal, math.inf, proposal.centres[0], covariance)
        tried.append(proposal)
        log_weights = values[-n_points:] - proposal.log_density(fresh)
        time = autocorrelation_time(log_weights)
        covered = np.exp(log_weights - log_weights.max()).mean() > 1 / _MAX_WEIGHT_RATIO
        pooled = log_sum_exp(np.array([each.log_density(points) for each in tried]))
        weights = _truncated_weights(values - pooled)
        mean, covariance = _moments(points, weights, covariance)
        close = bool(time < _TARGET_AUTOCORRELATION_TIME and covered)
        if close or len(tried) == max_rounds:
            return Adapted(proposal, time, mean, covariance, close)
        weights = _truncated_weights(_TEMPERING * values - pooled)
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
        log_weights = _evaluate_target(target, points) - proposal.log_density(points)
        thresholds = log_weights + rng.standard_exponential(n * thin)
        current, path = -1, []
        for index, (proposed, threshold) in enumerate(
            zip(log_weights.tolist(), thresholds.tolist(), strict=True)
        ):
            if threshold > log_weight:
                current, log_weight = index, proposed
            path.append(current)
        batch = np.vstack([points, state])[path[thin - 1 :: thin]]
        state = batch[-1]
        yield batch[max(0, n_burn - done) :]
