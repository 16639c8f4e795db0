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
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from occusk._numerics.mixed.factor import eigen, inverse_lower
from occusk._numerics.mixed.integration import STEP, Integration, Normal
from occusk._numerics.mixed.multifrontal import Dissection, SparseFactor
from occusk._numerics.mixed.slots import Slots
from occusk._numerics.mixed.starts import Starts, is_same
from occusk._numerics.mixed.terms import BetweenSpecies, Mixed, NormalTerm, Series
from occusk._numerics.mixed.tilting import match_moments, standard_nodes
from occusk._typing import FloatArray

#: Added to each variance, since a unit's rows may be collinear.
_JITTER = 1e-7
#: The convergence tolerance, and the largest decrease that is accepted as quadrature error.
_TOLERANCE, _QUADRATURE_ERROR = 1e-7, 1e-3
#: The limit on sweeps, and the number of past sweeps that Anderson acceleration uses.
_MOST_SWEEPS, _MEMORY = 60, 3
#: The tolerance of a value that is only compared with others. In a search it is at first the
#: looser one, and then this share of the squared gradient in standard errors.
_ROUGH, _FIRST_IN_SEARCH, _SHARE = 3e-3, 0.05, 1e-3
#: A predicted start is too far from the fixed point if it has this much to gain for each unit.
_FAR = 0.03
#: An iteration has stalled after this many sweeps that do not halve the expected gain.
_PATIENCE = 12


def _concerns_every_place(term: NormalTerm) -> bool:
    return not term.is_random or isinstance(term, Series | BetweenSpecies)


class _Prior(NamedTuple):
    """The normal prior of the standardised effects."""

    #: The precision is diag(`diagonal`) + Rᵀ R, where R holds the fields' regressions.
    diagonal: FloatArray
    regressions: Any
    #: R as elements.
    dense: FloatArray
    #: Half the log-determinant of the precision, plus any log prior of the parameters.
    constant: float

    def pull(self, effects: FloatArray) -> FloatArray:
        """Return the precision times the effects."""
        return np.asarray(
            self.diagonal * effects + self.regressions.T @ (self.regressions @ effects)
        )


@dataclass(frozen=True, eq=False)
class PropagationSweep(Normal):
    """The approximation at one sweep, and the update that it proposes."""

    #: Each (n_units, n_slots, n_slots): the Cholesky factor of each unit's marginal covariance, and
    #: the precision of the normal approximation to its likelihood.
    axes: FloatArray
    curvatures: FloatArray
    #: The derivatives of half the log-determinant of the posterior precision, in the elements of
    #: the units and in those of the prior.
    volume_slopes: tuple[FloatArray, FloatArray]
    #: The rise in the value that the proposed update is expected to give.
    gain: float
    #: The proposed change in `state`, and a standardised form of it for Anderson acceleration.
    step: FloatArray
    residual: FloatArray

    @property
    def state(self) -> FloatArray:
        return np.append(self.effects, self.curvatures)

    @property
    def is_usable(self) -> bool:
        return self.gain < 0.3

    @property
    def variance(self) -> float:
        """The total posterior variance of the linear predictors, summed over all slots."""
        return float(np.square(self.axes).sum())


class _Setting(NamedTuple):
    """What depends on the terms' parameters alone."""

    root: Any
    #: The matrix from the standardised effects to the slots, sparse and as elements.
    rows: Any
    dense: FloatArray
    prior: _Prior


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
        self._starts = Starts()
        self._latest: tuple[FloatArray, PropagationSweep] | None = None
        self._diagonal = np.ones(self.size)
        for k, *_ in model.fields:
            self._diagonal[self.positions[k]] = 0.0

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
        points = np.full((self.size, 3), np.nan)
        for k, field, _ in self.model.fields:
            places = field.vecchia.knots.points
            points[self.positions[k].ravel()] = np.pad(places, [(0, 0), (0, 3 - places.shape[1])])
        of_units = abs(self.slots.design) @ self._root_pattern.astype(float)
        patterns = (
            (of_units, self.slots.width),
            (self._regressions(self.model.first_parameters())[0], 1),
        )
        # Coefficients and series concern every place, so they are eliminated last.
        terms = {k: self.model.terms[k] for k in self.positions}
        shared = [k for k, term in terms.items() if _concerns_every_place(term)]
        last = np.concatenate([np.empty(0, np.intp), *(self.positions[k].ravel() for k in shared)])
        return Dissection(patterns, points, last)

    def penalty(self, parameters: FloatArray) -> float:
        fields = self.model.fields * self._penalized
        return sum(field.prior.log_density(*parameters[j : j + 2]) for _, field, j in fields)

    def _regressions(self, parameters: FloatArray) -> tuple[Any, float]:
        """Return the matrix that whitens the fields' effects, and its log-determinant."""
        parts, constant = [], 0.0
        for k, field, j in self.model.fields:
            at = field.vecchia.at(parameters[j + 1])
            own, constant = at.whitening(), constant - at.log_sds.sum()
            entries = own.data, own.indices + self.positions[k][0, 0], own.indptr
            parts.append(sparse.csr_array(entries, (own.shape[0], self.size)))
        return sparse.vstack(parts, format="csr"), constant

    def _prior(self, parameters: FloatArray) -> _Prior:
        """Return the prior of the effects. The regressions are cached for the latest ranges."""
        key = tuple(parameters[j + 1] for *_, j in self.model.fields)
        if key not in self._priors:
            matrix, constant = self._regressions(parameters)
            self._priors = {key: (matrix, self._dissection.sets[1].dense(matrix), constant)}
        matrix, dense, constant = self._priors[key]
        return _Prior(self._diagonal, matrix, dense, constant + self.penalty(parameters))

    def _expect(
        self, predictor: FloatArray, axes: FloatArray, parameters: FloatArray
    ) -> tuple[float, FloatArray, FloatArray]:
        """Return the expected log-likelihood, its slopes, and its curvature along the axes."""
        centre, at_centre = self._by_unit(predictor, parameters)
        value, total, slope_moments = centre.sum(), at_centre.copy(), np.empty_like(axes)
        for j in range(self.slots.width):
            wide = j < self._n_wide
            nodes = standard_nodes(np.abs(axes[..., j]).max()) if wide else np.array([-1.0, 1.0])
            moves = np.multiply.outer(nodes, self.slots.spreading @ axes[..., j].ravel())
            values, slopes = self._by_unit(np.add(moves, predictor, out=moves), parameters)
            if wide:
                expected, weights = match_moments(nodes, values - centre)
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
        """Do nothing, since `posterior` starts from the nearest of its earlier solutions."""

    def _slot_predictor(self, predictor: FloatArray) -> FloatArray:
        """Return the mean of the predictors in each slot, (n_units, n_slots, 1)."""
        counts = np.maximum(np.diff(self.slots.summing.indptr), 1)
        return np.asarray(self.slots.summing @ predictor / counts).reshape(-1, self.slots.width, 1)

    def _sweep(
        self, theta: FloatArray, setting: _Setting, state: FloatArray, *, solve: bool = False
    ) -> PropagationSweep:
        """Evaluate the approximation at `state`, the effects followed by the curvatures.

        With `solve`, it holds the units' linear terms in place of the effects, which are then the
        posterior means. Raise LinAlgError if the posterior precision is not positive definite.
        """
        (root, rows, dense, prior), size = setting, self.slots.width
        effects, flat = np.split(state, [-self.slots.n_units * size**2])
        curvatures: FloatArray = flat.reshape(-1, size, size)
        terms = (dense, curvatures @ dense), (prior.dense, prior.dense)
        factor = SparseFactor(prior.diagonal, terms, self._dissection)
        of_units, of_prior = factor.times_inverse([dense, prior.dense])
        if solve:
            held = self._slot_predictor(self._predictor(theta, root, np.zeros(self.size)))
            effects = factor.solve(rows.T @ (effects - (curvatures @ held).ravel()))
        covariances = of_units @ dense.mT
        axes: Any = np.linalg.cholesky(covariances + _JITTER * np.eye(size))
        predictor, prior_slope = self._predictor(theta, root, effects), prior.pull(effects)
        value, slopes, wanted = self._expect(predictor, axes, theta[self.split :])
        divergence = (
            effects @ prior_slope + factor.log_determinant - np.vdot(curvatures, covariances)
        )
        gradient = root.T @ (self.transposed @ slopes) - prior_slope
        step, gap = factor.solve(gradient), wanted - axes.mT @ curvatures @ axes
        back, gain = inverse_lower(axes), float(step @ gradient / 2 + np.vdot(gap, gap) / 4)
        return PropagationSweep(
            float(value + prior.constant - divergence / 2),
            effects,
            predictor,
            slopes,
            root,
            factor,
            gain < _TOLERANCE,
            axes,
            curvatures,
            (curvatures @ of_units, of_prior),
            gain,
            np.append(step, back.mT @ gap @ back),
            np.append(back @ (rows @ step).reshape(len(axes), -1, 1) / 2, gap),
        )

    def _first_sweeps(self, theta: FloatArray, setting: _Setting) -> Iterator[PropagationSweep]:
        """Yield the starts that are valid at this `theta`, from the quickest to the safest.

        The first is what the earlier solutions predict, if it is near the fixed point. The second
        is the latest solution. The last has the observed information, without negative eigenvalues.
        """
        effects = self._last
        if self._latest:
            latest, before = self._latest
            if is_same(theta, latest):
                yield before
            with suppress(np.linalg.LinAlgError):
                predicted = self._sweep(theta, setting, self._starts.predict(theta), solve=True)
                if predicted.gain < _FAR * self.slots.n_units:
                    yield predicted
            old, new = (abs(each).sum(axis=0) + 1e-300 for each in (before.root, setting.root))
            # Where an sd has grown, shrink the standardised effects so that the actual ones do not.
            effects = before.effects * np.minimum(old / new, 1)
            with suppress(np.linalg.LinAlgError):
                yield self._sweep(theta, setting, np.append(effects, before.curvatures))
        predictor = self._predictor(theta, setting.root, effects)
        values, axes = eigen(self._curvatures(predictor, theta[self.split :]))
        curvatures = axes * np.maximum(values, 0)[:, None] @ axes.mT
        yield self._sweep(theta, setting, np.append(effects, curvatures))

    def _setting(self, parameters: FloatArray) -> _Setting:
        rows = self.slots.design @ (root := self.root(parameters))
        return _Setting(root, rows, self._dissection.sets[0].dense(rows), self._prior(parameters))

    def within(self, theta: FloatArray, tolerance: float) -> PropagationSweep:
        """Iterate until the value is within about `tolerance` of that at the fixed point."""
        setting, ends = self._setting(theta[self.split :]), []
        for first in self._first_sweeps(theta, setting):
            ends.append(self._iterate(theta, setting, first, tolerance))
            if ends[-1].gain < max(tolerance, _FIRST_IN_SEARCH if tolerance >= _ROUGH else _ROUGH):
                self._remember(theta, ends[-1])
                return replace(ends[-1], value=ends[-1].value + ends[-1].gain)
        # Far from the fixed point the quadrature can fail, and so a higher value is no better.
        return min(ends, key=lambda end: end.gain)

    def _iterate(
        self, theta: FloatArray, setting: _Setting, here: PropagationSweep, tolerance: float
    ) -> PropagationSweep:
        """Iterate by Anderson acceleration, halving steps that lower the value.

        Return the sweep that is nearest to the fixed point. A rough search ends if it stalls.
        """
        damping, best, since_halved, halved = 1.0, here, 0, here.gain
        past = deque[tuple[FloatArray, FloatArray]](maxlen=_MEMORY)
        for _ in range(_MOST_SWEEPS):
            best, since_halved = min(best, here, key=lambda each: each.gain), since_halved + 1
            if here.gain < halved / 2:
                since_halved, halved = 0, here.gain
            if here.gain < tolerance or (since_halved > _PATIENCE and tolerance >= _ROUGH):
                break
            moved = target = here.state + damping * here.step
            if past:
                targets, residuals = map(np.array, zip(*past, strict=True))
                mix = np.linalg.lstsq((here.residual - residuals).T, here.residual)[0]
                moved = target - mix @ (target - targets)
            trial = None
            with suppress(np.linalg.LinAlgError):
                trial = self._sweep(theta, setting, moved)
            if trial and trial.value > here.value - _QUADRATURE_ERROR:
                past.extend([(target, here.residual)] * (damping == 1))
                here, damping = trial, 1.0
            elif past:
                past.clear()
            else:
                damping /= 2
        return min(best, here, key=lambda each: each.gain)

    def _remember(self, theta: FloatArray, at: PropagationSweep) -> None:
        """Keep a sweep, and the units' normal likelihoods that it proposes."""
        curvatures = at.curvatures + at.step[self.size :].reshape(at.curvatures.shape)
        linear = (
            self.slots.summing @ at.slopes
            + (curvatures @ self._slot_predictor(at.predictor)).ravel()
        )
        self._starts.add(theta, np.append(linear, curvatures))
        self._latest = theta.copy(), at

    def posterior(self, theta: FloatArray, *, rough: bool = False) -> PropagationSweep:
        self.tick(1)
        return self.within(theta, _ROUGH if rough else _TOLERANCE)

    def with_gradient(
        self, theta: FloatArray, scale: FloatArray
    ) -> tuple[PropagationSweep, FloatArray]:
        """Iterate only until the error is small beside the rise that the gradient promises."""
        self.tick(1)
        at = self.within(theta, _FIRST_IN_SEARCH)
        while True:
            gradient = self.gradient(theta, at)
            tolerance = max(_SHARE * float(np.sum((scale * gradient) ** 2)), _TOLERANCE)
            if at.gain < tolerance:
                return at, gradient
            if (at := self.within(theta, tolerance)).gain >= tolerance:
                return at, self.gradient(theta, at)

    def gradient(self, theta: FloatArray, at: PropagationSweep) -> FloatArray:
        of_slopes = self.transposed @ at.slopes

        def through_root(moved: FloatArray) -> float:
            root, _, dense, prior = self._setting(moved)
            volume = sum(map(np.vdot, at.volume_slopes, (dense, prior.dense)))
            divergence = at.effects @ prior.pull(at.effects) / 2 + volume
            return float(of_slopes @ (root @ at.effects) + prior.constant - divergence)

        # Use a longer step, since a field's precision is large and so is its rounding error.
        by_parameter = self._by_parameter(
            theta[self.split :],
            through_root,
            lambda moved: self._expect(at.predictor, at.axes, moved)[0],
            3 * STEP,
        )
        return np.append(self.fixed.T @ at.slopes, by_parameter)
