"""Mean-field variational Bayes for one species (Clark 2022, chapters 2 and 3).

The approximation is q(occupancy coefficients) · q(detection coefficients) · Π q(site occupied).
Given the last, each process is a binary regression with weighted rows, and the methods differ only
in how they approximate such a regression's posterior: by a normal at its mode ("laplace"), by a
quadratic lower bound ("tangent"), or by a mixture of normals ("mixture").

A row's `sign` is +1 if its event happened and -1 if it did not.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from occusk._numerics.core.derivatives import Derivatives
from occusk._numerics.core.links import LOGIT, Link, bernoulli_derivatives
from occusk._numerics.core.problem import BLOCK_SIZE
from occusk._numerics.core.stacks import block_diag, runs
from occusk._numerics.mcmc.normal_mixture import NormalMixture, fit_weights, iterated_laplace
from occusk._numerics.mcmc.posterior import NormalPrior, Posterior
from occusk._numerics.optimize.newton import maximize
from occusk._numerics.single.likelihood import presence
from occusk._typing import FloatArray, IntArray

#: The number of times that the mixture's components are rebuilt. In between only their weights
#: change, which lets the iteration converge.
_MIXTURE_STAGES = 3


@cache
def _hermite(n: int) -> tuple[FloatArray, FloatArray]:
    nodes, weights = special.roots_hermitenorm(n)
    return nodes, weights / weights.sum()


class _NormalFactor:
    """The factor of q for one regression's coefficients: a normal distribution at the mode."""

    def __init__(
        self,
        design: FloatArray,
        offset: FloatArray,
        sign: FloatArray,
        link: Link,
        prior: NormalPrior,
        start: FloatArray,
    ) -> None:
        self.design, self.sign, self.link, self.prior = design, sign, link, prior
        self.offset, self.mode = offset, start
        self.q = NormalMixture(np.ones(1), start[None], np.zeros((1, len(start), len(start))))

    def derivatives(self, weights: FloatArray, points: FloatArray) -> Derivatives:
        return self.prior.penalty.subtract_from(self.likelihood(weights, points), points)

    def likelihood(self, weights: FloatArray, points: FloatArray) -> Derivatives:
        return bernoulli_derivatives(
            self.design, self.sign, weights, self.link, points, self.offset
        )

    def update(self, weights: FloatArray) -> None:
        """Update q for these row weights. Here `_fit_normals` has already done so."""

    def predictor(self, component: int = 0) -> tuple[FloatArray, FloatArray]:
        """Return the mean and variance of each row's linear predictor."""
        spread = self.q.factors[component].T.dot(self.design.T)
        return self.design.dot(self.q.means[component]) + self.offset, np.square(spread).sum(axis=0)

    def expected(self) -> FloatArray:
        """Return each row's expected log-probability, by Gauss–Hermite quadrature."""
        total = np.zeros(len(self.design))
        for component, share in enumerate(self.q.shares):
            mean, variance = self.predictor(component)
            sd = np.sqrt(variance)
            # More nodes the wider the predictor, for an error near 1e-9 up to a spread of three.
            nodes, weights = _hermite(int(min(150, 5 + 12 * sd.max() + 9 * variance.max())))
            size = 4 * BLOCK_SIZE // len(nodes)
            for first in range(0, len(total), size):
                rows = slice(first, first + size)
                at = mean[rows] + nodes[:, None] * sd[rows]
                total[rows] += share * (weights @ self.link.log_probability(at, self.sign[rows]))
        return total

    def divergence(self) -> float:
        """Return the Kullback–Leibler divergence of q from the prior."""
        spread = np.vdot(self.prior.precision, self.q.covariance) / 2
        log_prior = self.prior.log_constant + self.prior.log_kernel(self.q.mean) - spread
        return float(-log_prior - self.q.entropy())


class _Tangent(_NormalFactor):
    """A normal factor, from a quadratic lower bound on the log-likelihood (Jaakkola and Jordan)."""

    def touching(self) -> tuple[FloatArray, FloatArray]:
        """Return each predictor's mean, and where its quadratic touches the curve."""
        mean, variance = self.predictor()
        return mean, np.maximum(np.sqrt(mean**2 + variance), 1e-10)

    def update(self, weights: FloatArray) -> None:
        touch = self.touching()[1]
        curvature = weights * np.tanh(touch / 2) / (2 * touch)
        precision = (self.design.T * curvature) @ self.design + self.prior.precision
        shift = (weights * self.sign / 2 - curvature * self.offset) @ self.design + self.prior.shift
        self.q = NormalMixture.single(np.linalg.solve(precision, shift).astype(float), precision)

    def expected(self) -> FloatArray:
        mean, touch = self.touching()
        return LOGIT.log_probability(touch, 1.0) + (self.sign * mean - touch) / 2


class _MixtureFactor(_NormalFactor):
    """A factor that is a mixture of normals, found by iterated Laplace approximation.

    `shape` is the mixture, in coordinates where the first Laplace approximation is standard normal.
    Setting `regrow` makes the next update rebuild its components.
    """

    shape: NormalMixture | None = None
    regrow = False

    def update(self, weights: FloatArray) -> None:
        if not self.regrow and (self.shape is None or len(self.shape.shares) == 1):
            return
        factor = self.q.factors[0]
        top = self.derivatives(weights, self.mode[None]).value[0]

        def log_density(white: FloatArray) -> FloatArray:
            points = self.mode + white @ factor.T
            values = self.prior.log_kernel(points) - top
            size = max(1, 4 * BLOCK_SIZE // len(self.design))
            for first in range(0, len(points), size):
                predictor = points[first : first + size].dot(self.design.T) + self.offset
                values[first : first + size] += (
                    self.link.log_probability(predictor, self.sign) @ weights
                )
            return np.asarray(values)

        def derivatives(white: FloatArray) -> Derivatives:
            value, gradient, information = self.derivatives(weights, self.mode + white @ factor.T)
            return Derivatives(value - top, gradient @ factor, factor.T @ information @ factor)

        if self.regrow or self.shape is None:
            self.shape, self.regrow = iterated_laplace(log_density, derivatives, len(factor)), False
        if len(self.shape.shares) > 1:
            heights, _ = fit_weights(self.shape, log_density(self.shape.grid()))
            self.q = self.shape.with_shares(heights).mapped(factor, self.mode)


def _fit_normals(parts: list[_NormalFactor], weights: list[FloatArray], prior: NormalPrior) -> None:
    """Set both factors to their Laplace approximations, in one optimisation to save time."""
    slices = runs(len(part.mode) for part in parts)

    def together(points: FloatArray, _: IntArray) -> Derivatives:
        each = zip(parts, weights, slices, strict=True)
        first, second = (part.likelihood(w, points[:, own]) for part, w, own in each)
        return Derivatives(
            first.value + second.value,
            np.concatenate([first.gradient, second.gradient], axis=1),
            block_diag(first.information[0], second.information[0])[None],
        )

    end = maximize(together, np.concatenate([part.mode for part in parts])[None], prior.penalty)
    whole = NormalMixture.single(end.coefficients[0], end.information[0])
    for part, own in zip(parts, slices, strict=True):
        part.mode = end.coefficients[0, own]
        part.q = NormalMixture(whole.shares, part.mode[None], whole.factors[:, own, own])


METHODS: dict[str, type[_NormalFactor]] = {
    "laplace": _NormalFactor,
    "tangent": _Tangent,
    "mixture": _MixtureFactor,
}


@dataclass(frozen=True, eq=False)
class Approximation:
    """The fitted factors, in the user's units, and the evidence bound after each iteration."""

    occupancy: NormalMixture
    detection: NormalMixture
    bounds: FloatArray
    converged: bool


def approximate(posterior: Posterior, method: str, tol: float, max_iter: int) -> Approximation:
    """Update the three factors in turn, starting from the posterior mode with the most mass.

    It stops when the bound moves by less than `tol`, and no mean by √tol/100 standard deviations:
    the bound alone can stand still by chance, since only the tangent method always raises it.
    """
    problem, start, split = posterior.problem, posterior.modes[0], posterior.problem.n_occupancy
    histories, visits, weights = problem.histories, problem.visits, problem.weights
    first, second, n_sites = slice(split), slice(split, None), len(weights)
    # Each site enters the occupancy regression twice, as occupied and as empty.
    twice, signs = np.hstack([problem.occupancy.T] * 2).T, np.repeat([1.0, -1.0], n_sites)
    process, (by_site, by_visit) = METHODS[method], problem.offsets
    occupancy = process(
        twice,
        np.tile(by_site, 2),
        signs,
        problem.links[0],
        posterior.prior.part(first),
        start[first],
    )
    detection = process(
        problem.detection,
        by_visit,
        histories.sign,
        problem.links[0],
        posterior.prior.part(second),
        start[second],
    )
    present = presence(histories, problem.links[0], *problem.predictors(start))

    bounds: list[float] = []
    stages_left = _MIXTURE_STAGES if method == "mixture" else 0
    converged = False
    while len(bounds) < max_iter and not converged:
        before = occupancy.q.mean, detection.q.mean
        full = weights * present
        by_row = [np.concatenate([full, weights * (1 - present)]), visits.spread(full)]
        if process is not _Tangent:
            _fit_normals([occupancy, detection], by_row, posterior.prior)
        occupancy.update(by_row[0])
        detection.update(by_row[1])
        log_full, log_empty = occupancy.expected().reshape(2, n_sites)
        log_full = log_full + visits.sum_by_site(detection.expected())
        # With the best q(site occupied) put in, a site's terms of the bound collapse to this.
        by_site = np.logaddexp(log_full, log_empty + histories.log_if_empty)
        present = np.exp(log_full - by_site)
        bounds.append(float(weights @ by_site) - occupancy.divergence() - detection.divergence())

        moved = max(
            np.max(np.abs(part.q.mean - mean) / np.sqrt(part.q.covariance.diagonal()))
            for part, mean in zip((occupancy, detection), before, strict=True)
        )
        converged = (
            len(bounds) > 1 and abs(bounds[-1] - bounds[-2]) < tol and moved < tol**0.5 / 100
        )
        if stages_left and (converged or moved < 1e-3):
            stages_left, converged = stages_left - 1, False
            for part in occupancy, detection:
                assert isinstance(part, _MixtureFactor)
                part.regrow = True

    back = posterior.to_original
    return Approximation(
        occupancy.q.mapped(back[first, first]),
        detection.q.mapped(back[second, second]),
        np.array(bounds),
        bool(converged),
    )
