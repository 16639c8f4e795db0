"""Chains for an occupancy model whose logit has a Gaussian field, σ K v, with σ = 1/√τ.

A position is the coefficients, in the posterior's scaled coordinates, then log σ, then v.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from occusk._numerics.mcmc.augmentation import Augmentation
from occusk._numerics.mcmc.driver import Iteration
from occusk._numerics.mcmc.nuts import Nuts, Point
from occusk._numerics.mcmc.posterior import Posterior
from occusk._numerics.single.gibbs import draw_coefficients
from occusk._numerics.single.likelihood import presence, site_gradient
from occusk._numerics.spatial.fields import BorderedRoot, GraphField, RestrictedField
from occusk._typing import FloatArray

#: Shares of the warm-up after which the metric is rebuilt.
_WINDOWS = (0.04, 0.1, 0.22, 0.45, 0.7)
#: The standard deviation of a jump in log σ, and the number tried after each trajectory.
_JUMP, _N_JUMPS = 1.5, 2
#: A jump is not tried if its ends differ by more than this in approximate log-density.
_HOPELESS = 20.0


class Information(NamedTuple):
    """Expected information, in the parts that `BorderedRoot` takes."""

    weights: FloatArray
    border: FloatArray
    corner: FloatArray


@dataclass(frozen=True, eq=False)
class FieldPosterior:
    """The posterior with occupancy summed out. `plain` is the same model without the field."""

    plain: Posterior
    field: GraphField
    #: Of the gamma prior on τ.
    shape: float
    rate: float

    @property
    def split(self) -> int:
        """The place of log σ."""
        return self.plain.problem.n_coefficients

    def _field_prior(self, position: FloatArray) -> tuple[float, FloatArray]:
        """Return the log prior density of log σ and v, and its gradient in the whole position."""
        log_sigma, v, gradient = position[self.split], position[self.split + 1 :], 0 * position
        tau, tension = np.exp(-2 * log_sigma), self.field.precision_times(v)
        gradient[self.split] = 2 * (self.rate * tau - self.shape)
        gradient[self.split + 1 :] = -tension
        return float(-2 * self.shape * log_sigma - self.rate * tau - tension @ v / 2), gradient

    def log_density_and_gradient(self, position: FloatArray) -> tuple[float, FloatArray]:
        problem, prior, split = self.plain.problem, self.plain.prior, self.split
        coefficients, sigma, v = position[:split], np.exp(position[split]), position[split + 1 :]
        occupancy, detection = problem.predictors(coefficients)
        field = sigma * self.field.at_sites(v)
        site = site_gradient(problem.histories, problem.links[0], occupancy + field, detection)
        by_site, by_visit = site.occupancy, site.detection
        if (problem.weights != 1).any():
            by_site = by_site * problem.weights
            by_visit = by_visit * problem.visits.spread(problem.weights)

        (value, gradient), pull = (
            self._field_prior(position),
            prior.shift - prior.precision @ coefficients,
        )
        value += float(
            site.log_likelihood @ problem.weights + pull @ (coefficients - prior.mean) / 2
        )
        by_coefficient = by_site @ problem.occupancy, by_visit @ problem.detection
        gradient += np.concatenate(
            [*by_coefficient, [by_site @ field], sigma * self.field.gather(by_site)]
        )
        gradient[:split] += pull
        return value, gradient

    def information(self, position: FloatArray) -> Information:
        """Return the Fisher information, which unlike the Hessian is never indefinite.

        A site informs by whether anything was detected there, which involves every parameter,
        and then by the pattern of its detections, which involves only detection.
        """
        problem, split = self.plain.problem, self.split
        visits, own = problem.visits, slice(problem.n_occupancy, split)
        sigma = math.exp(position[split])
        field = sigma * self.field.at_sites(position[split + 1 :])
        occupancy, detection = problem.predictors(position[:split])
        full, empty = problem.links[0].outcomes(occupancy + field)
        hit, miss = problem.links[0].outcomes(detection)
        psi, log_miss = np.exp(full.log_probability), visits.sum_by_site(miss.log_probability)
        missed, found = np.exp(log_miss), np.maximum(-np.expm1(log_miss), 1e-100)
        miss_slopes = visits.sum_by_site(miss.slope * problem.detection.T).T

        # θ = ψ · found, and each row of `scores` is the gradient of θ over √(θ (1 − θ)).
        never = np.maximum(np.exp(empty.log_probability) + psi * missed, 1e-100)
        size = np.sqrt(problem.weights * psi / (found * never))
        lean = size * found * full.slope
        parts = lean[:, None] * problem.occupancy, -(size * missed)[:, None] * miss_slopes
        scores = np.column_stack([*parts, lean * field])
        corner = scores.T @ scores
        occupied = problem.weights * psi
        by_visit = -visits.spread(occupied) * hit.slope * miss.slope
        corner[own, own] += (problem.detection.T * by_visit) @ problem.detection
        corner[own, own] -= (miss_slopes.T * (occupied * missed / found)) @ miss_slopes
        corner[:split, :split] += self.plain.prior.precision
        # The prior of log σ is all but straight where σ is large, so add a little curvature.
        corner[split, split] += 4 * self.rate / sigma**2 + 1.0
        return Information((sigma * lean) ** 2, (sigma * lean)[:, None] * scores, corner)

    def redraw_precision(self, position: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Draw τ from its gamma conditional, holding the field σ v as it is."""
        split = self.split
        field = math.exp(position[split]) * position[split + 1 :]
        rate = self.rate + 0.5 * field @ self.field.precision_times(field)
        root = math.sqrt(rng.gamma(self.shape + 0.5 * self.field.size) / rate)
        return np.concatenate([position[:split], [-math.log(root)], root * field])

    def rescaled(self, point: Point, position: FloatArray) -> Point:
        """Return the point at a position with the same field σ v, and so the same likelihood."""
        split = self.split
        (old, before), (new, after) = map(self._field_prior, (point.position, position))
        gradient = point.gradient - before
        gradient[split + 1 :] *= math.exp(position[split] - point.position[split])
        return Point(position, point.log_density - old + new, gradient + after)

    def scattered_start(self, rng: np.random.Generator) -> FloatArray:
        """Start with a clear field: from none, a chain is slow to find that the data want one."""
        start = np.concatenate(
            [self.plain.scattered_start(rng), [rng.uniform(-0.5, 1.0)], np.zeros(self.field.size)]
        )
        inner = self.field.root(self.information(start).weights)
        start[self.split + 1 :] = inner.stretch(rng.standard_normal(self.field.size))
        return start


class _Rescaling:
    """Long jumps in σ that carry a restricted field along.

    Weak data leave two far-apart answers, a field and none, and trajectories rarely cross between
    them. Under a normal approximation of the likelihood, v given σ is known; a jump keeps v's
    standardised place in that distribution, and the true density decides.
    """

    def __init__(
        self, basis: FloatArray, weights: FloatArray, field: FloatArray, slope: FloatArray
    ) -> None:
        """Take the likelihood's curvature by site, and its slope at these basis coefficients."""
        curvature = (basis.T * weights) @ basis
        values, self.axes = np.linalg.eigh(curvature)
        self.values, self.shift = np.maximum(values, 0.0), (slope + curvature @ field) @ self.axes

    def _normal(self, log_sigma: float) -> tuple[FloatArray, FloatArray]:
        variance = 1 / (1 + math.exp(2 * log_sigma) * self.values)
        return math.exp(log_sigma) * self.shift * variance, np.sqrt(variance)

    def step(self, posterior: FieldPosterior, point: Point, rng: np.random.Generator) -> Point:
        split, offer = posterior.split, point.position.copy()
        offer[split] += _JUMP * rng.standard_normal()
        (mean, spread), (new_mean, new_spread) = map(
            self._normal, (point.position[split], offer[split])
        )
        stretch = new_spread / spread
        ends = np.array([point.position[split], offer[split]])
        priors = -2 * posterior.shape * ends - posterior.rate * np.exp(-2 * ends)
        fits = (new_mean / new_spread) ** 2 - (mean / spread) ** 2
        # The rule is the same in both directions, and so leaves the posterior alone.
        if abs(priors[1] - priors[0] + (fits / 2 + np.log(stretch)).sum()) > _HOPELESS:
            return point
        offer[split + 1 :] = self.axes @ (
            new_mean + stretch * (offer[split + 1 :] @ self.axes - mean)
        )
        with np.errstate(all="ignore"):
            there = Point(offer, *posterior.log_density_and_gradient(offer))
        log_ratio = there.log_density - point.log_density + np.log(stretch).sum()
        return there if log_ratio > -rng.standard_exponential() else point


class _Window:
    """Averages over a stretch of the warm-up, from which the moves are tuned."""

    def __init__(self, posterior: FieldPosterior) -> None:
        self.posterior, self.count = posterior, 0
        self.means: list[Any] = [0.0] * 6

    def add(self, point: Point) -> None:
        split = self.posterior.split
        sigma, v = math.exp(point.position[split]), point.position[split + 1 :]
        information = self.posterior.information(point.position)
        slope = (point.gradient[split + 1 :] + self.posterior.field.precision_times(v)) / sigma
        parts = *information, information.weights / sigma**2, sigma * v, slope
        self.count += 1
        self.means = [m + (new - m) / self.count for m, new in zip(self.means, parts, strict=True)]

    def metric(self) -> BorderedRoot:
        return BorderedRoot(self.posterior.field, *self.means[:3])

    def rescaling(self) -> _Rescaling | None:
        field = self.posterior.field
        if not isinstance(field, RestrictedField):
            return None
        return _Rescaling(field.basis, *self.means[3:])


def _iteration(posterior: FieldPosterior, position: FloatArray, **others: Any) -> Iteration:
    """Return what to keep of a position. The field σ v is thinned, and in single precision."""
    split = posterior.split

    def field() -> dict[str, Any]:
        values = math.exp(position[split]) * position[split + 1 :]
        return {"field": posterior.field.record(values).astype(np.float32)}

    return Iteration({"coefficients": position[:split], "log_sd": position[split], **others}, field)


def nuts_chain(
    posterior: FieldPosterior,
    target_acceptance: float,
    n_warmup: int,
    rng: np.random.Generator,
) -> Iterator[Iteration]:
    """Move everything at once by the no-U-turn sampler, then τ again with the field held.

    The first move suits weak data and the second strong data (Yu and Meng 2011). The metric is
    the inverse of the information, averaged during warm-up: hundreds of correlated parameters
    could not be learnt from so few draws alone.
    """
    position = posterior.scattered_start(rng)
    metric = BorderedRoot(posterior.field, *posterior.information(position))
    kernel = Nuts(
        n_warmup,
        metric=metric,
        adapt=None,
        target_acceptance=target_acceptance,
        max_depth=8,
        standard=True,
    )
    ends = sorted({round(share * n_warmup) for share in _WINDOWS} - {0})
    window, rescaling = _Window(posterior), None
    point = Point(position, *posterior.log_density_and_gradient(position))
    for step in count(1):
        point = kernel.step(posterior.log_density_and_gradient, point, rng)
        if rescaling is not None:
            for _ in range(_N_JUMPS):
                point = rescaling.step(posterior, point, rng)
        if ends:
            window.add(point)
            if step == ends[0]:
                kernel.set_metric(window.metric())
                ends, rescaling, window = ends[1:], window.rescaling(), _Window(posterior)
        point = posterior.rescaled(point, posterior.redraw_precision(point.position, rng))
        yield _iteration(posterior, point.position, diverged=kernel.diverged)


def gibbs_chain(
    posterior: FieldPosterior,
    augment: Augmentation,
    rng: np.random.Generator,
) -> Iterator[Iteration]:
    """Cycle as in appendix 4.D of Clark (2022). Every weight must be one.

    The occupancy coefficients and the field are drawn as one block. Unsurveyed cells say nothing
    about either, so their states are never drawn.
    """
    problem, field, split = posterior.plain.problem, posterior.field, posterior.split
    first, second = slice(problem.n_occupancy), slice(problem.n_occupancy, split)
    occupancy_prior, detection_prior = map(posterior.plain.prior.part, (first, second))
    design, y = problem.occupancy, problem.histories.detections.astype(float)
    by_site, by_visit = problem.offsets
    position = posterior.scattered_start(rng)
    while True:
        sigma = math.exp(position[split])
        occupancy, detection = problem.predictors(position[:split])
        occupancy += sigma * field.at_sites(position[split + 1 :])
        chance = presence(problem.histories, problem.links[0], occupancy, detection)
        occupied = rng.random(len(chance)) < chance

        weight, response = augment(occupancy, occupied.astype(float), rng)
        weighted, response = weight[:, None] * design, response - weight * by_site
        corner = weighted.T @ design + occupancy_prior.precision
        root = BorderedRoot(field, sigma**2 * weight, sigma * weighted, corner)
        shifts = response @ design + occupancy_prior.shift, sigma * field.gather(response)
        white = root.pull(np.concatenate(shifts))
        drawn = root.stretch(white + rng.standard_normal(len(white)))
        position[first], position[split + 1 :] = drawn[first], drawn[first.stop :]
        position = posterior.redraw_precision(position, rng)

        rows = problem.visits.spread(occupied)
        position[second] = draw_coefficients(
            problem.detection[rows],
            by_visit[rows],
            y[rows],
            position[second],
            detection_prior,
            augment,
            rng,
        )
        yield _iteration(posterior, position)
