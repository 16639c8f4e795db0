"""The Laplace approximation to the marginal likelihood, and its gradient, for any family.

`theta` holds the coefficients that belong to no term, and then the terms' parameters. `root` maps
standardised effects to actual ones. A unit is a site or group that is independent given the
effects, and its slots are its distinct rows in their design matrix (see `slots`).

The gradient of the log-determinant needs third derivatives of the log-likelihood. They come from
second differences of its slopes, the first derivatives in the linear predictors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from occusk._numerics.core.stacks import is_definite
from occusk._numerics.mixed.factor import InverseRoot, eigen
from occusk._numerics.mixed.integration import STEP, Integration, Normal
from occusk._numerics.mixed.nested import WIDE_STEP, Nested
from occusk._numerics.mixed.slots import Slots
from occusk._typing import FloatArray

#: Up to this many coefficients and effects, dense matrices give the gradient faster.
_MOST_DENSE = 150
_MOST_STEPS = 60


@dataclass(frozen=True, eq=False)
class _Mode(Normal):
    """The normal approximation at the posterior mode of the effects."""

    #: The observed information about the unstandardised effects, without the prior.
    information: Any


class Laplace(Integration[_Mode]):
    """Integration over the effects by a normal approximation at their posterior mode.

    Where a term is integrated by quadrature, the approximation is of the remaining effects.
    """

    hessian_step = 3e-3

    @cached_property
    def _nested(self) -> Nested | None:
        """The derivatives for any effects that lie outside a term under quadrature."""
        if self.quadrature is None or not self.slots.width:
            return None
        return Nested(self.quadrature, self.slots, Slots.of(self.matrix, self.model.site_of_row))

    def _information(self, predictor: FloatArray, parameters: FloatArray) -> Any:
        if not self.slots.width:
            return sparse.csr_array((self.width, self.width))
        if (exact := self.model.exact_information(predictor)) is not None:
            return self.transposed @ exact @ self.matrix
        if self._nested:
            return self._nested.information(predictor, parameters)
        return self.slots.information(self._curvatures(predictor, parameters))

    def posterior(self, theta: FloatArray, *, rough: bool = False) -> _Mode:
        """Find the mode of the effects by Newton's method, starting from the previous mode."""
        parameters, effects = theta[self.split :], self._last
        self.tick(1)
        root = self.root(parameters)
        back, tolerance = root.T, 1e-5 if rough else 1e-11

        def evaluate(effects: FloatArray) -> tuple[float, FloatArray, FloatArray, FloatArray]:
            predictor = self._predictor(theta, root, effects)
            value, slopes = self.slopes(predictor, parameters)
            gradient = back @ (self.transposed @ slopes) - effects
            return float(value - effects @ effects / 2), predictor, slopes, gradient

        value, predictor, slopes, gradient = evaluate(effects)
        for _ in range(_MOST_STEPS):
            information = self._information(predictor, parameters)
            factor = InverseRoot(back @ (information @ root), *self.blocks)
            step = factor.solve(gradient)
            if converged := bool(step @ gradient < tolerance):
                break
            # The information is the costly part, so reuse it for a few steps.
            for _ in range(4):
                step /= max(1.0, np.abs(root @ step).max() / 3)
                while (trial := evaluate(effects + step))[0] < value - 1e-9 * (1 + abs(value)):
                    step /= 2
                effects, (value, predictor, slopes, gradient) = effects + step, trial
                step = factor.solve(gradient)
                if step @ gradient < tolerance / 100:
                    break
        self._last, value = effects, value - factor.log_determinant / 2
        return _Mode(value, effects, predictor, slopes, root, factor, converged, information)

    def _third_order(
        self, parameters: FloatArray, at: _Mode
    ) -> tuple[FloatArray, Callable[[FloatArray], float]]:
        """Return the slope of minus half the log-determinant in each predictor.

        Also return a function of the parameters that changes as that quantity does, for changes in
        the parameters of a term under quadrature.
        """
        third = np.zeros(len(at.slopes))
        if not self.slots.width:
            return third, lambda _: 0.0
        assert isinstance(at.factor, InverseRoot)
        slots = self._nested.by_site if self._nested else self.slots
        # Move the predictors by one posterior sd, along each principal axis of every site.
        values, axes = eigen(at.factor.covariances(slots.design, at.root, slots.width))
        axes = axes * np.sqrt(np.maximum(values, 0))[:, None]
        directions = [slots.spreading @ axes[..., j].ravel() for j in range(slots.width)]
        if self._nested:
            by_group = at.factor.covariances(self.slots.design, at.root, self.slots.width)
            return self._nested.third_order(at.predictor, parameters, directions, by_group)
        for move in directions:
            third += sum(self._around(at.predictor, WIDE_STEP * move, parameters)) - 2 * at.slopes
        return third / (2 * WIDE_STEP**2), lambda _: 0.0

    def gradient(self, theta: FloatArray, at: _Mode) -> FloatArray:
        """Return the gradient in `theta` of the approximate marginal log-likelihood."""
        parameters = theta[self.split :]
        third, of_determinant = self._third_order(parameters, at)
        # The mode moves with theta, and that changes the determinant too.
        adjoint = at.factor.solve(at.root.T @ (self.transposed @ third))
        shift, total = self.matrix @ (at.root @ adjoint), at.slopes + third
        if size := np.abs(shift).max() / STEP:
            total += np.subtract(*self._around(at.predictor, shift / size, parameters)) * size / 2
        of_total, of_slopes = self.transposed @ total, self.transposed @ at.slopes

        pull = _determinant_slope(at) if at.root.shape[0] <= _MOST_DENSE else None

        def through_root(moved: FloatArray) -> float:
            root = self.root(moved)
            change = of_total @ (root @ at.effects) + of_slopes @ (root @ adjoint)
            if pull is not None:
                return float(change - np.vdot(pull, root.toarray()))
            factor = InverseRoot(root.T @ (at.information @ root), *self.blocks)
            return float(change - factor.log_determinant / 2)

        def through_quadrature(moved: FloatArray) -> float:
            value, slopes = self.slopes(at.predictor, moved)
            return float(value + shift @ slopes + of_determinant(moved))

        by_parameter = self._by_parameter(parameters, through_root, through_quadrature, STEP / 10)
        return np.append(self.fixed.T @ total, by_parameter)


def _determinant_slope(at: _Mode) -> FloatArray | None:
    """Return the slope of half the log-determinant in the root, if the mode is a clear maximum."""
    root = at.root.toarray()
    half = at.information @ root
    precision = np.eye(root.shape[1]) + root.T @ half
    if not len(precision) or not is_definite(precision[None], 0.5)[0]:
        return None
    return np.asarray(np.linalg.solve(precision, half.T).T)
