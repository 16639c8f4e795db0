"""Expectation propagation, which replaces Laplace's method in models with a spatial field.

With few sites within the field's range, a site's likelihood is far from normal over the spread of
its effect, and its curvature at the mode understates the field. Here each unit
(a site, or a group under quadrature) gets the curvature that matches its whole marginal
distribution.

The marginal likelihood is the expectation-consistent approximation of Opper and Winther (2005). It
is the maximum, over normal distributions of the effects, of the units' expected log-likelihoods
minus the divergence from the prior. Each unit's expectation is under the best distribution that has
its mean and variance, normal or not. At that maximum the gradient is as for a normal likelihood.

A unit's slots are its distinct rows in the design matrix of the effects. With several slots, the
expectation is a sum of one-dimensional integrals along the axes, the columns of the Cholesky factor
of their covariance. The fields' axes come first. The others are short, and get two nodes each.

`theta` holds the coefficients that belong to no term, and then the terms' parameters. `root` maps
standardised effects to actual ones. A sweep is one parallel update of all the units.
"""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from occusk._numerics.mixed.factor import block_diagonal, eigen
from occusk._numerics.mixed.integration import STEP, Integration, Normal
from occusk._numerics.mixed.multifrontal import Dissection, SparseFactor
from occusk._numerics.mixed.slots import Slots
from occusk._numerics.mixed.terms import BetweenSpecies, Mixed, NormalTerm, Series
from occusk._typing import FloatArray

#: Added to each variance, since a unit's rows may be collinear.
_JITTER = 1e-7
#: The convergence tolerance, and the largest decrease that is accepted as quadrature error.
_TOLERANCE, _QUADRATURE_ERROR = 1e-7, 1e-3
#: The limit on sweeps, and the number of past sweeps that Anderson acceleration uses.
_MOST_SWEEPS, _MEMORY = 60, 3


def _nodes(sd: float) -> FloatArray:
    """Return evenly spaced standardised nodes, close enough to resolve the link at this sd.

    A coarser grid would bias the fit towards very large sds.
    """
    return np.linspace(-7, 7, int(np.clip(12 * sd, 15, 140)))


def _match_moments(nodes: FloatArray, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Weight the nodes by each unit's likelihood, tilted to have mean zero and variance one.

    `values` holds the log-likelihoods, (n_nodes, n_units). Return each unit's expected
    log-likelihood minus the divergence of its weights from the standard normal, and the weights.
    """

    def weigh(logs: FloatArray) -> tuple[FloatArray, FloatArray]:
        weights = np.exp(logs - (top := logs.max(axis=0)))
        return top + np.log(total := weights.sum(axis=0)), weights / total

    moments, normal = np.array([nodes, nodes**2 - 1]), special.softmax(-(nodes**2) / 2)
    logs = values + np.log(normal)[:, None] - moments.T @ (moments * normal / [[1], [2]] @ values)
    total, weights = weigh(logs)
    for _ in range(50):  # Newton's method, on a convex function of the two tilts.
        means = moments @ weights
        if np.abs(means).max() < 1e-9:
            break
        (a, b), (_, c) = (moments[:, None] * moments) @ weights - means[:, None] * means
        step = np.array([c * means[0] - b * means[1], a * means[1] - b * means[0]])
        step /= np.maximum(a * c - b**2, np.abs(step).max(axis=0) + 1e-300)
        change = moments.T @ step
        while (
            worse := (trial := weigh(logs - change))[0] > total + 1e-10 * (1 + abs(total))
        ).any():
            change[:, worse] /= 2
        logs, (total, weights) = logs - change, trial
    return total, weights


def _concerns_every_place(term: NormalTerm) -> bool:
    return not term.is_random or isinstance(term, Series | BetweenSpecies)


class _Prior(NamedTuple):
    """The normal prior of the standardised effects."""

    #: The precision minus the identity.
    excess: Any
    #: Half the log-determinant of the precision, plus any log prior of the parameters.
    constant: float

    def pull(self, effects: FloatArray) -> FloatArray:
        """Return the precision times the effects."""
        return np.asarray(effects + self.excess @ effects)


@dataclass(frozen=True, eq=False)
class PropagationSweep(Normal):
    """The approximation at one sweep, and the update that it proposes."""

    #: Each (n_units, n_slots, n_slots): the Cholesky factor of each unit's marginal covariance, and
    #: the precision of the normal approximation to its likelihood.
    axes: FloatArray
    curvatures: FloatArray
    #: A function from a nearby posterior precision, minus the identity, to its log-determinant.
    log_determinant: Callable[[Any], float]
    #: The proposed change in `state`, and a standardised form of it for Anderson acceleration.
    step: FloatArray
    residual: FloatArray

    @property
    def state(self) -> FloatArray:
        return np.append(self.effects, self.curvatures)

    @property
    def variance(self) -> float:
        """The total posterior variance of the linear predictors, summed over all slots."""
        return float(np.square(self.axes).sum())


class Propagation(Integration[PropagationSweep]):
    """Integration over the effects by expectation propagation."""

    hessian_step = 0.1

    def __init__(
        self, model: Mixed, tick: Callable[[int], object] = int, *, penalized: bool = True
    ) -> None:
        """If `penalized`, the parameters of the fields have their default prior."""
        super().__init__(model, tick)
        self._penalized, self._dissection = penalized, self._dissect()
        self._priors = dict[Any, Any]()
        self._before: PropagationSweep | None = None

    def _find_slots(self) -> Slots:
        """Assign the slots, and reorder them so that each unit starts with one for each field."""
        slots = super()._find_slots()
        units = np.arange(slots.n_units)
        is_first = np.zeros((slots.n_units, slots.width), dtype=bool)
        for _, field, _ in self.model.fields:
            touched = abs(slots.design[:, field.indices.ravel()]).sum(axis=1) > 0
            is_first[units, touched.reshape(is_first.shape).argmax(axis=1)] = True
        self._n_wide = is_first.sum(axis=1).max()
        order = np.argsort(~is_first, axis=1, kind="stable") + slots.width * units[:, None]
        return slots.reordered(order.ravel())

    def _dissect(self) -> Dissection:
        """Return the elimination order of the effects, by nested dissection of their locations.

        An effect of a field lies at its knot, and any other at the mean of the knots coupled to it.
        """
        entries = (abs(self.matrix) @ abs(self.root(self.model.first_parameters()))).tocoo()
        shape = int(self.units.max()) + 1, self.size
        by_unit = sparse.csr_array(
            (np.ones(entries.nnz), (self.units[entries.row], entries.col)), shape
        )
        pattern, points = (
            by_unit.T @ by_unit + sparse.eye_array(self.size),
            np.zeros((self.size, 4)),
        )
        for k, field, _ in self.model.fields:
            knots, own = field.vecchia.knots, self.positions[k].ravel()
            points[own, : knots.points.shape[1]], points[own, 3] = knots.points, 1.0
            sets = np.column_stack([own, own[knots.neighbors]]).ravel()
            edges = np.arange(len(own) + 1) * (len(sets) // len(own))
            links = sparse.csr_array((np.ones(len(sets)), sets, edges), (len(own), self.size))
            pattern += links.T @ links
        points = np.where(points[:, 3:] > 0, points, pattern @ points)
        # Coefficients and series concern every place, so they are eliminated last.
        terms = {k: self.model.terms[k] for k in self.positions}
        shared = [k for k, term in terms.items() if _concerns_every_place(term)]
        last = np.concatenate([np.empty(0, np.intp), *(self.positions[k].ravel() for k in shared)])
        return Dissection(pattern.tocsr(), points[:, :3] / np.maximum(points[:, 3:], 1), last)

    def penalty(self, parameters: FloatArray) -> float:
        fields = self.model.fields * self._penalized
        return sum(field.prior.log_density(*parameters[j : j + 2]) for _, field, j in fields)

    def _prior(self, parameters: FloatArray) -> _Prior:
        """Return the prior of the effects. The precision is cached for the latest ranges."""
        key = tuple(parameters[j + 1] for *_, j in self.model.fields)
        if key not in self._priors:
            excess, constant = sparse.csr_array(shape := (self.size,) * 2), 0.0
            for k, field, j in self.model.fields:
                at, first = field.vecchia.at(parameters[j + 1]), self.positions[k][0, 0]
                own = (at.precision() - sparse.eye_array(len(at.knots))).tocoo()
                excess += sparse.csr_array((own.data, (first + own.row, first + own.col)), shape)
                constant -= at.log_sds.sum()
            self._priors = {key: (excess, constant)}
        excess, constant = self._priors[key]
        return _Prior(excess, constant + self.penalty(parameters))

    def _expect(
        self, predictor: FloatArray, axes: FloatArray, parameters: FloatArray
    ) -> tuple[float, FloatArray, FloatArray]:
        """Return the expected log-likelihood, its slopes, and its curvature along the axes."""
        centre, at_centre = self._by_unit(predictor, parameters)
        value, total, slope_moments = centre.sum(), at_centre.copy(), np.empty_like(axes)
        for j in range(self.slots.width):
            wide = j < self._n_wide
            nodes = _nodes(np.abs(axes[..., j]).max()) if wide else np.array([-1.0, 1.0])
            moves = np.multiply.outer(nodes, self.slots.spreading @ axes[..., j].ravel())
            values, slopes = self._by_unit(np.add(moves, predictor, out=moves), parameters)
            if wide:
                expected, weights = _match_moments(nodes, values - centre)
                slopes *= weights[:, self.units]
            else:
                expected, slopes = values.mean(axis=0) - centre, slopes / 2
            value += expected.sum()
            total += slopes.sum(axis=0) - at_centre
            slope_moments[..., j] = -(self.slots.summing @ (nodes @ slopes)).reshape(len(axes), -1)
        lower = np.tril(axes.mT @ slope_moments)
        return *self.model.with_order_penalty(predictor, value, total), lower + np.tril(
            lower, -1
        ).mT

    def restart(self, at: PropagationSweep) -> None:
        self._last, self._before = at.effects, at

    def _sweep(self, theta: FloatArray, root: Any, state: FloatArray) -> PropagationSweep:
        """Evaluate the approximation at `state`, the effects followed by the curvatures.

        Raise LinAlgError if the posterior precision is not positive definite.
        """
        effects, size = state[: self.size], self.slots.width
        curvatures: FloatArray = state[self.size :].reshape(-1, size, size)
        parameters, rows = theta[self.split :], self.slots.design @ root
        prior = self._prior(parameters)
        information = rows.T @ (block_diagonal(curvatures) @ rows)
        factor = SparseFactor(information + prior.excess, self._dissection)
        covariances, log_determinant = factor.invert(rows, size)
        axes: Any = np.linalg.cholesky(covariances + _JITTER * np.eye(size))
        predictor, prior_slope = (
            self._predictor(theta, root, effects),
            prior.pull(effects),
        )
        value, slopes, wanted = self._expect(predictor, axes, parameters)
        divergence = (
            effects @ prior_slope + factor.log_determinant - np.vdot(curvatures, covariances)
        )
        gradient = root.T @ (self.matrix.T @ slopes) - prior_slope
        step, gap = factor.solve(gradient), wanted - axes.mT @ curvatures @ axes
        back = np.linalg.inv(axes)
        return PropagationSweep(
            float(value + prior.constant - divergence / 2),
            effects,
            predictor,
            slopes,
            root,
            factor,
            bool(step @ gradient / 2 + np.vdot(gap, gap) / 4 < _TOLERANCE),
            axes,
            curvatures,
            log_determinant,
            np.append(step, back.mT @ gap @ back),
            np.append(back @ (rows @ step).reshape(len(axes), -1, 1) / 2, gap),
        )

    def _first_sweep(self, theta: FloatArray, root: Any) -> PropagationSweep:
        """Start from the previous curvatures if they are valid at this `theta`.

        Otherwise use the observed information at the current effects, with its negative eigenvalues
        set to zero.
        """
        if before := self._before:
            old, new = (abs(each).sum(axis=0) + 1e-300 for each in (before.root, root))
            # Where an sd has grown, shrink the standardised effects so that the actual ones do not.
            self._last = before.effects * np.minimum(old / new, 1)
            with suppress(np.linalg.LinAlgError):
                return self._sweep(theta, root, np.append(self._last, before.curvatures))
        predictor = self._predictor(theta, root, self._last)
        values, axes = eigen(self._curvatures(predictor, theta[self.split :]))
        curvatures = axes * np.maximum(values, 0)[:, None] @ axes.mT
        return self._sweep(theta, root, np.append(self._last, curvatures))

    def posterior(self, theta: FloatArray, *, rough: bool = False) -> PropagationSweep:
        """Iterate to a fixed point by Anderson acceleration, halving steps that lower the value."""
        self.tick(1)
        root = self.root(theta[self.split :])
        here, damping = self._first_sweep(theta, root), 1.0
        past = deque[tuple[FloatArray, FloatArray]](maxlen=_MEMORY)
        for _ in range(_MOST_SWEEPS):
            if here.converged or (rough and here.residual @ here.residual < 10 * _QUADRATURE_ERROR):
                break
            moved = target = here.state + damping * here.step
            if past:
                targets, residuals = map(np.array, zip(*past, strict=True))
                mix = np.linalg.lstsq((here.residual - residuals).T, here.residual)[0]
                moved = target - mix @ (target - targets)
            trial = None
            with suppress(np.linalg.LinAlgError):
                trial = self._sweep(theta, root, moved)
            if trial and trial.value > here.value - _QUADRATURE_ERROR:
                past.extend([(target, here.residual)] * (damping == 1))
                here, damping = trial, 1.0
            elif past:
                past.clear()
            else:
                damping /= 2
        self.restart(here)
        return here

    def gradient(self, theta: FloatArray, at: PropagationSweep) -> FloatArray:
        information = self.slots.information(at.curvatures)
        of_slopes = self.matrix.T @ at.slopes

        def through_root(moved: FloatArray) -> float:
            root, prior = self.root(moved), self._prior(moved)
            volume = at.log_determinant(root.T @ information @ root + prior.excess)
            divergence = at.effects @ prior.pull(at.effects) + volume
            return float(of_slopes @ (root @ at.effects) + prior.constant - divergence / 2)

        # Use a longer step, since a field's precision is large and so is its rounding error.
        by_parameter = self._by_parameter(
            theta[self.split :],
            through_root,
            lambda moved: self._expect(at.predictor, at.axes, moved)[0],
            3 * STEP,
        )
        return np.append(self.fixed.T @ at.slopes, by_parameter)
