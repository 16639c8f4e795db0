"""No-U-turn and Gibbs samplers for an occupancy model with a Gaussian field on a graph.

The field adds σ K v to the linear predictor of occupancy. Here v is normal with a fixed precision,
K maps it to the sites, and τ = 1/σ² has a gamma prior. A position holds the coefficients, in the
posterior's scaled coordinates, then log σ, and then v.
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
_MAX_LOG_RATIO = 20.0


class Information(NamedTuple):
    """The expected information, in the parts that `BorderedRoot` takes.

    It is Kᵀ diag(`weights`) K within v, `corner` among the coefficients and log σ, and Kᵀ `border`
    between the two sets. Only `corner` includes the prior.
    """

    weights: FloatArray
    border: FloatArray
    corner: FloatArray


@dataclass(frozen=True, eq=False)
class FieldPosterior:
    """The posterior with occupancy summed out. `plain` is the same model without the field."""

    plain: Posterior
    field: GraphField
    #: The shape and rate of the gamma prior on τ.
    shape: float
    rate: float

    @property
    def split(self) -> int:
        """The index of log σ in a position."""
        return self.plain.problem.n_coefficients

    def _field_prior(self, position: FloatArray) -> tuple[float, FloatArray]:
        """Return the log prior density of log σ and v, and its gradient in the whole position."""
        log_sigma, v, gradient = position[self.split], position[self.split + 1 :], 0 * position
        tau, precision_v = np.exp(-2 * log_sigma), self.field.precision_times(v)
        gradient[self.split] = 2 * (self.rate * tau - self.shape)
        gradient[self.split + 1 :] = -precision_v
        return float(-2 * self.shape * log_sigma - self.rate * tau - precision_v @ v / 2), gradient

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

        (value, gradient), by_prior = (
            self._field_prior(position),
            prior.shift - prior.precision @ coefficients,
        )
        value += float(
            site.log_likelihood @ problem.weights + by_prior @ (coefficients - prior.mean) / 2
        )
        by_coefficient = by_site @ problem.occupancy, by_visit @ problem.detection
        gradient += np.concatenate(
            [*by_coefficient, [by_site @ field], sigma * self.field.gather(by_site)]
        )
        gradient[:split] += by_prior
        return value, gradient

    def information(self, position: FloatArray) -> Information:
        """Return the Fisher information, which unlike the Hessian is never indefinite.

        A site's likelihood has two factors. Whether anything was detected there depends on every
        parameter. The pattern of detections, given at least one, depends only on detection.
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

        # θ = ψ · found is the probability of any detection at a site. Each row of `scores` is the
        # gradient of θ divided by √(θ (1 − θ)).
        never = np.maximum(np.exp(empty.log_probability) + psi * missed, 1e-100)
        size = np.sqrt(problem.weights * psi / (found * never))
        by_logit = size * found * full.slope
        parts = by_logit[:, None] * problem.occupancy, -(size * missed)[:, None] * miss_slopes
        scores = np.column_stack([*parts, by_logit * field])
        corner = scores.T @ scores
        occupied = problem.weights * psi
        by_visit = -visits.spread(occupied) * hit.slope * miss.slope
        corner[own, own] += (problem.detection.T * by_visit) @ problem.detection
        corner[own, own] -= (miss_slopes.T * (occupied * missed / found)) @ miss_slopes
        corner[:split, :split] += self.plain.prior.precision
        # The log prior of log σ is nearly linear where σ is large, so add a little curvature.
        corner[split, split] += 4 * self.rate / sigma**2 + 1.0
        return Information((sigma * by_logit) ** 2, (sigma * by_logit)[:, None] * scores, corner)

    def redraw_precision(self, position: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Draw τ from its gamma conditional, holding the field σ v fixed."""
        split = self.split
        field = math.exp(position[split]) * position[split + 1 :]
        rate = self.rate + 0.5 * field @ self.field.precision_times(field)
        root = math.sqrt(rng.gamma(self.shape + 0.5 * self.field.size) / rate)
        return np.concatenate([position[:split], [-math.log(root)], root * field])

    def rescaled(self, point: Point, position: FloatArray) -> Point:
        """Move `point` to a position with the same field σ v, reusing its likelihood."""
        split = self.split
        (old, before), (new, after) = map(self._field_prior, (point.position, position))
        gradient = point.gradient - before
        gradient[split + 1 :] *= math.exp(position[split] - point.position[split])
        return Point(position, point.log_density - old + new, gradient + after)

    def scattered_start(self, rng: np.random.Generator) -> FloatArray:
        """Return a random start with a sizeable field, since chains are slow to leave σ near 0."""
        start = np.concatenate(
            [self.plain.scattered_start(rng), [rng.uniform(-0.5, 1.0)], np.zeros(self.field.size)]
        )
        inner = self.field.root(self.information(start).weights)
        start[self.split + 1 :] = inner.stretch(rng.standard_normal(self.field.size))
        return start


class _Rescaling:
    """Metropolis–Hastings jumps in log σ that also move v, for a `RestrictedField`.

    With weak data the posterior can have two distant modes, with a field and without one, and
    trajectories rarely cross between them. Under a normal approximation of the likelihood, v given
    σ is normal. A jump keeps the z-scores of v in that distribution, and is accepted or rejected
    under the exact density.
    """

    def __init__(
        self, basis: FloatArray, weights: FloatArray, field: FloatArray, slope: FloatArray
    ) -> None:
        """Expand the likelihood about σ v = `field`, with this slope and these site curvatures."""
        curvature = (basis.T * weights) @ basis
        values, self.axes = np.linalg.eigh(curvature)
        self.values, self.shift = np.maximum(values, 0.0), (slope + curvature @ field) @ self.axes

    def _normal(self, log_sigma: float) -> tuple[FloatArray, FloatArray]:
        """Return the approximate mean and sd of v given σ, in the coordinates of `axes`."""
        variance = 1 / (1 + math.exp(2 * log_sigma) * self.values)
        return math.exp(log_sigma) * self.shift * variance, np.sqrt(variance)

    def step(self, posterior: FieldPosterior, point: Point, rng: np.random.Generator) -> Point:
        split, proposal = posterior.split, point.position.copy()
        proposal[split] += _JUMP * rng.standard_normal()
        (mean, spread), (new_mean, new_spread) = map(
            self._normal, (point.position[split], proposal[split])
        )
        stretch = new_spread / spread
        ends = np.array([point.position[split], proposal[split]])
        priors = -2 * posterior.shape * ends - posterior.rate * np.exp(-2 * ends)
        fits = (new_mean / new_spread) ** 2 - (mean / spread) ** 2
        # This early rejection is symmetric in the two points, and so keeps detailed balance.
        if abs(priors[1] - priors[0] + (fits / 2 + np.log(stretch)).sum()) > _MAX_LOG_RATIO:
            return point
        proposal[split + 1 :] = self.axes @ (
            new_mean + stretch * (proposal[split + 1 :] @ self.axes - mean)
        )
        with np.errstate(all="ignore"):
            there = Point(proposal, *posterior.log_density_and_gradient(proposal))
        log_ratio = there.log_density - point.log_density + np.log(stretch).sum()
        return there if log_ratio > -rng.standard_exponential() else point


class _Window:
    """Running means over a window of the warm-up, which tune the metric and the jumps in σ."""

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
    """Update everything by the no-U-turn sampler, and then τ again with the field held fixed.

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
    """Run the Gibbs sampler of Clark (2022, appendix 4.D). Every site's weight must be one.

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
