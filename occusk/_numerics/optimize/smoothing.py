"""Penalised likelihood with automatic choice of the smoothing parameters, called weights.

Every smooth is written in the eigenvectors of its penalty, so the whole penalty is diagonal:
½ Σ precision · coefficient², with precision = weights @ shapes. The weights maximise the Laplace
marginal likelihood ("reml"), or the log-likelihood less the effective degrees of freedom ("gcv",
which is UBRE, since a Bernoulli outcome has no scale to estimate). A weight is *free* if it is
chosen in this way, and not fixed by the user.

Each round approximates the log-likelihood by a quadratic, finds the best weights for that without
using the data, and refits the coefficients from the quadratic's maximum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from occusk._numerics.core.derivatives import Derivatives
from occusk._numerics.optimize.newton import Solution, maximize
from occusk._numerics.optimize.penalties import Penalty
from occusk._typing import BoolArray, FloatArray

#: Takes (n, n_coefficients) and gives the unpenalised log-likelihood of each row.
LogLikelihood = Callable[[FloatArray], Derivatives]

#: While the weights are chosen, this precision keeps unpenalised coefficients from diverging.
_RIDGE = 1e-2
#: The search ends when the predicted increase in the criterion is less than this.
_TOLERANCE = 1e-5
_MOST_ROUNDS = 60
#: A search that runs out of rounds counts as converged if the predicted increase is below this.
_NEGLIGIBLE = 1e-3
#: How far a log weight may move in a round.
_RADIUS = 5.0
#: The step of a finite difference in the coefficients.
_DIFFERENCE_STEP = 1e-5
#: A curvature this far below zero is rounding error.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Roughness:
    """Diagonal penalties, each with its own weight."""

    #: (n_weights, n_coefficients): the diagonal of each penalty, at a weight of one.
    shapes: FloatArray
    #: (n_weights,): the value of each fixed weight, and NaN for each free one.
    fixed: FloatArray

    @property
    def free(self) -> BoolArray:
        return np.isnan(self.fixed)

    @property
    def fixed_precision(self) -> FloatArray:
        return np.nan_to_num(self.fixed) @ self.shapes

    @property
    def penalized(self) -> BoolArray:
        """Which coefficients bear any penalty."""
        return np.asarray(self.shapes[self.fixed != 0].any(axis=0))

    def part(self, coefficients: slice) -> "Roughness":
        """Return the penalties on these coefficients."""
        rows = self.shapes[:, coefficients].any(axis=1)
        return Roughness(self.shapes[rows, coefficients], self.fixed[rows])


class Smoothed(NamedTuple):
    """The chosen weights, and the penalised fit under them from each start."""

    ends: Solution
    weights: FloatArray
    precision: FloatArray
    #: Whether the search for the weights converged.
    settled: bool
    #: Which weights ran to their lower limit, as when a smooth separates the data.
    at_lower_limit: BoolArray


def diagonal_penalty(precision: FloatArray) -> Penalty:
    return Penalty(np.diag(precision)[None])


def positive_part(information: FloatArray) -> FloatArray:
    """Return the information with negative curvatures set to zero.

    The occupancy likelihood is not concave. Left in, a negative curvature could cancel the penalty
    and send the Laplace approximation to infinity.
    """
    try:
        np.linalg.cholesky(information + _ROUNDING * np.eye(len(information)))
    except np.linalg.LinAlgError:
        curvatures, axes = np.linalg.eigh(information)
        return np.asarray((axes * np.maximum(curvatures, 0.0)) @ axes.T)
    return information


def inverse_root(information: FloatArray, precision: FloatArray) -> FloatArray:
    """Return R with R Rᵀ = (information + diag(precision))⁻¹, vast where there is no curvature."""
    # Balancing first keeps a huge weight from swamping the digits of the other directions.
    balance = 1 / np.sqrt(1 + precision)
    curvatures, axes = np.linalg.eigh(
        (information + np.diag(precision)) * balance * balance[:, None]
    )
    floor = 1e-14 * max(curvatures[-1], 1.0)
    return np.asarray(balance[:, None] * axes / np.sqrt(np.maximum(curvatures, floor)))


def degrees_of_freedom(information: FloatArray, precision: FloatArray) -> FloatArray:
    """Return each coefficient's effective degrees of freedom: 1 where it is not penalised."""
    variance = np.sum(inverse_root(positive_part(information), precision) ** 2, axis=1)
    return np.asarray(np.clip(1 - variance * precision, 0.0, 1.0))


def _invert(information: FloatArray, precision: FloatArray) -> tuple[FloatArray, float]:
    """Return the inverse of the penalised information, and its log-determinant."""
    factor = np.linalg.cholesky(information + np.diag(precision))
    inverse = linalg.lapack.dtrtri(factor, lower=True)[0]
    return inverse.T @ inverse, float(2 * np.log(factor.diagonal()).sum())


class _SmoothingTrial(NamedTuple):
    """The penalised maximum at some log weights, and the criterion there."""

    log_weights: FloatArray
    coefficients: FloatArray
    information: FloatArray
    criterion: float


@dataclass(frozen=True, eq=False)
class _SmoothingSearch:
    """A trust-region search for the free log weights, whose penalties are `shapes`."""

    log_likelihood: LogLikelihood
    shapes: FloatArray
    #: The part of the precision that does not depend on the free weights.
    base: FloatArray
    #: Whether the criterion is "reml", and not "gcv".
    marginal: bool
    unit: float

    def precision(self, log_weights: FloatArray) -> FloatArray:
        return np.asarray(self.base + np.exp(log_weights) @ self.shapes)

    def complexity(self, information: FloatArray, precision: FloatArray) -> float:
        """Return the term that the criterion subtracts for the flexibility of the model."""
        covariance, log_determinant = _invert(positive_part(information), precision)
        if self.marginal:
            return float(log_determinant - np.log(precision).sum()) / 2
        return float(len(precision) - covariance.diagonal() @ precision)

    def evaluate(self, log_weights: FloatArray, starts: FloatArray) -> _SmoothingTrial:
        """Fit the coefficients at these log weights, and evaluate the criterion."""
        precision = self.precision(log_weights)
        ends = maximize_penalized(self.log_likelihood, starts, precision, self.unit)
        best = ends.coefficients[ends.value.argmax()]
        value, _, information = (part[0] for part in self.log_likelihood(best[None]))
        if self.marginal:
            value -= precision @ best**2 / 2
        return _SmoothingTrial(
            log_weights, best, information, value - self.complexity(information, precision)
        )

    def correction(self, at: _SmoothingTrial, curvature: FloatArray) -> FloatArray:
        """Return a linear correction, in the coefficients, to the quadratic approximation.

        The quadratic ignores that the information changes as the weights move the fit. The
        correction measures that by a finite difference for each weight, so that the search ends at
        the maximum of the exact criterion.
        """
        precision = self.precision(at.log_weights)
        forcing = -np.exp(at.log_weights)[:, None] * self.shapes * at.coefficients
        root = inverse_root(at.information, precision)
        moves = forcing @ root @ root.T
        lengths = np.abs(moves).max(axis=1) + 1e-300
        perturbed = self.log_likelihood(
            at.coefficients + _DIFFERENCE_STEP * moves / lengths[:, None]
        )
        complexities = np.array(
            [self.complexity(there, precision) for there in perturbed.information]
        )
        slopes = (
            (self.complexity(at.information, precision) - complexities) * lengths / _DIFFERENCE_STEP
        )
        modelled = forcing @ _invert(curvature, precision)[0]
        if not self.marginal:
            slopes += (moves - modelled) @ (precision * at.coefficients)
        gram = forcing @ modelled.T
        size = np.sqrt(np.abs(gram.diagonal())) + 1e-100
        shares = np.linalg.lstsq(gram / size / size[:, None], slopes / size, rcond=1e-6)[0]
        return np.asarray(shares / size @ forcing)

    def propose(
        self, at: _SmoothingTrial, curvature: FloatArray, correction: FloatArray, limits: FloatArray
    ) -> tuple[FloatArray, FloatArray, float]:
        """Return the quadratic's best log weights, its coefficients, and the predicted rise."""
        slope = self.precision(at.log_weights) * at.coefficients

        def solve(precision: FloatArray) -> tuple[FloatArray, FloatArray, float]:
            covariance, log_determinant = _invert(curvature, precision)
            return covariance @ (slope - precision * at.coefficients), covariance, log_determinant

        def loss(log_weights: FloatArray) -> tuple[float, FloatArray]:
            precision = self.precision(log_weights)
            move, covariance, log_determinant = solve(precision)
            fit, variance = at.coefficients + move, covariance.diagonal()
            value = (slope + correction - curvature @ move / 2) @ move
            by_precision = -(covariance @ correction) * fit
            if self.marginal:
                value += (np.log(precision).sum() - log_determinant - precision @ fit**2) / 2
                by_precision += (1 / precision - variance - fit**2) / 2
            else:
                value += variance @ precision
                by_precision += variance - covariance**2 @ precision
                by_precision -= covariance @ (precision * fit) * fit
            return -float(value), -np.exp(log_weights) * (self.shapes @ by_precision)

        found = optimize.minimize(
            loss,
            at.log_weights,
            jac=True,
            method="L-BFGS-B",
            bounds=limits.T,
            options={"ftol": 1e-11, "gtol": 1e-6},
        )
        start = at.coefficients + solve(self.precision(found.x))[0]
        return found.x, start, loss(at.log_weights)[0] - found.fun

    def run(self, starts: FloatArray) -> tuple[_SmoothingTrial, bool, BoolArray]:
        """Return the best trial, whether it converged, and which weights hit their lower limit."""
        # Begin where half of each term's columns are shrunk by half or more.
        curvature = np.abs(self.log_likelihood(starts[:1]).information[0].diagonal()) + 1
        governed = (self.shapes > 0) & (self.base <= _RIDGE)
        own = [(curvature[at], shape[at]) for shape, at in zip(self.shapes, governed, strict=True)]
        first = np.log([np.median(held / shape) for held, shape in own])
        lowest = np.log([_RIDGE / shape.max() for _, shape in own])
        highest = np.log([1e5 * np.max(held / shape) for held, shape in own])

        at, quadratic = self.evaluate(first, starts), None
        radius, last_step = np.full(len(first), _RADIUS), np.zeros(len(first))
        for _ in range(_MOST_ROUNDS):
            if quadratic is None:
                concave = positive_part(at.information)
                quadratic = concave, self.correction(at, concave)
            limits = np.clip(at.log_weights + np.array([-radius, radius]), lowest, highest)
            log_weights, start, rise = self.propose(at, *quadratic, limits)
            if rise < _TOLERANCE:
                break
            trial, step = self.evaluate(log_weights, start[None]), log_weights - at.log_weights
            if trial.criterion <= at.criterion:
                radius = np.minimum(radius, np.abs(step).max() / 3)
                continue
            # Only a weight that oscillates has its radius cut, so that the others can still move.
            oscillates = (step * last_step < 0) & (trial.criterion - at.criterion < rise / 2)
            radius = np.where(oscillates, np.abs(step) / 2, np.minimum(2 * radius, _RADIUS))
            at, quadratic, last_step = trial, None, step
        return at, rise < _NEGLIGIBLE, at.log_weights < lowest + 1e-3


def maximize_penalized(
    log_likelihood: LogLikelihood,
    starts: FloatArray,
    precision: FloatArray,
    unit: float,
    max_iter: int = 300,
) -> Solution:
    """Maximise the penalised log-likelihood from each start."""
    penalty = diagonal_penalty(precision)
    return maximize(lambda at, _: log_likelihood(at), starts, penalty, unit=unit, max_iter=max_iter)


def smooth(
    log_likelihood: LogLikelihood,
    starts: FloatArray,
    roughness: Roughness,
    criterion: str = "reml",
    unit: float = 1.0,
) -> Smoothed:
    """Choose the free weights, and maximise the penalised log-likelihood of a well-scaled problem.

    The first two `starts` begin the search; the others look for higher maxima at the final weights.
    """
    weights, free = roughness.fixed.copy(), roughness.free
    settled, at_lower_limit = True, np.zeros(len(weights), dtype=bool)
    if free.any():
        base = np.where(roughness.penalized, roughness.fixed_precision + 10 * _ROUNDING, _RIDGE)
        selection = _SmoothingSearch(
            log_likelihood, roughness.shapes[free], base, criterion == "reml", unit
        )
        best, settled, at_lower_limit[free] = selection.run(starts[:2])
        weights[free] = np.exp(best.log_weights)
        starts = np.vstack([best.coefficients, starts[1:]])
    precision = weights @ roughness.shapes
    ends = maximize_penalized(log_likelihood, starts, precision, unit)
    return Smoothed(ends, weights, precision, settled, at_lower_limit)


class WeightUncertainty(NamedTuple):
    """The uncertainty that comes from estimating the smoothing weights."""

    #: R, with R Rᵀ the mean square error of the coefficients about the fit.
    root: FloatArray
    #: (n_weights, 2): the 95% limits of each weight, or NaN if it is fixed.
    limits: FloatArray


def over_weights(
    information: FloatArray, coefficients: FloatArray, roughness: Roughness, weights: FloatArray
) -> WeightUncertainty:
    """Average over each free weight in turn, under a quadratic log-likelihood.

    The prior is flat in the root of the weight's inverse, a standard deviation. So a curve that was
    shrunk to a line still allows for the bends that the data cannot exclude.
    """
    precision, concave = weights @ roughness.shapes, positive_part(information)
    root = inverse_root(information, precision)
    if not roughness.free.any():
        return WeightUncertainty(root, np.full((len(weights), 2), np.nan))
    floor = _ROUNDING * (10 + concave.diagonal())
    covariance = _invert(concave, precision + floor)[0]
    total, limits = root @ root.T, np.full((len(weights), 2), np.nan)
    for k in np.flatnonzero(roughness.free):
        # Along the axes of this penalty, a change of its weight is diagonal.
        own = np.flatnonzero(roughness.shapes[k])
        shape = np.sqrt(roughness.shapes[k, own])
        spread, axes = np.linalg.eigh(covariance[np.ix_(own, own)] * np.outer(shape, shape))
        lever, size = (
            covariance[:, own] @ (shape[:, None] * axes),
            (shape * coefficients[own]) @ axes,
        )
        held = concave.diagonal()[own] / shape**2
        grid = np.geomspace(
            _RIDGE / shape.max() ** 2, max(1e3 * held.max(), 2 * weights[k], 1), 120
        )
        change = (grid - weights[k])[:, None]
        ratio = np.maximum(1 + change * spread, 1e-300)
        prior = np.log1p(change * shape**2 / precision[own]).sum(axis=1)
        fall = (np.log(ratio).sum(axis=1) + (change / ratio) @ size**2 - prior) / 2
        fall = np.where(ratio.min(axis=1) > 1e-13, fall, np.inf)
        inside = np.append(grid[fall < 1.92], weights[k])
        limits[k] = inside.min(), np.inf if fall[-1] < 1.92 else inside.max()
        shares = special.softmax(-fall - np.log(grid) / 2)
        gains, shares = (change / ratio)[shares > 0], shares[shares > 0]
        moves = gains * size
        total += lever @ ((moves.T * shares) @ moves - np.diag(shares @ gains)) @ lever.T
    values, axes = np.linalg.eigh(total)
    return WeightUncertainty(axes * np.sqrt(np.maximum(values, 0)), limits)
