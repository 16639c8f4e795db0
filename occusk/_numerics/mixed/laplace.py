"""The Laplace approximation to the marginal likelihood, and its gradient, for any family.

`theta` holds the coefficients that belong to no term, and then the terms' parameters. `root` maps
standardised effects to actual ones. A unit is a site or group that is independent given the
effects, and its slots are its distinct rows in their design matrix (see `integration`).

The gradient of the log-determinant needs third derivatives of the log-likelihood. They come from
second differences of its slopes, the first derivatives in the linear predictors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from occusk._numerics.mixed.factor import InverseRoot, block_diagonal, eigen
from occusk._numerics.mixed.integration import STEP, Integration, Normal
from occusk._typing import FloatArray

_WIDE_STEP, _MOST_STEPS = 3e-3, 60


@dataclass(frozen=True, eq=False)
class _Mode(Normal):
    """The normal approximation at the posterior mode of the effects."""

    #: The observed information about the unstandardised effects, without the prior.
    information: Any


class _ThirdOrder(NamedTuple):
    """The third-derivative terms of the gradient."""

    #: Moves of the predictors by one posterior sd, along each principal axis of every unit.
    directions: list[FloatArray]
    #: The slope of minus half the log-determinant in each predictor.
    third: FloatArray
    #: The change in the effects that `third` implies. To first order it is their mean minus mode.
    adjoint: FloatArray
    #: A function from the standardised information to the posterior precision's log-determinant.
    log_determinant: Callable[[Any], float]


class Laplace(Integration[_Mode]):
    """Integration over the effects by a normal approximation at their posterior mode."""

    hessian_step = 3e-3

    @cached_property
    def _by_effect(self) -> Any:
        return self.by_slot.T.tocsr()

    def _information(self, predictor: FloatArray, parameters: FloatArray) -> Any:
        if not self.n_slots:
            return sparse.csr_array((self.width, self.width))
        blocks = block_diagonal(self._curvatures(predictor, parameters))
        return self._by_effect @ (blocks @ self.by_slot)

    def posterior(self, theta: FloatArray, *, rough: bool = False) -> _Mode:
        """Find the mode of the effects by Newton's method, starting from the previous mode."""
        parameters, effects = theta[self.split :], self._last
        self.tick(1)
        root = self.root(parameters)
        back = root.T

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
            if converged := bool(step @ gradient < 1e-11):
                break
            # The information is the costly part, so reuse it for a few steps.
            for _ in range(4):
                step /= max(1.0, np.abs(root @ step).max() / 3)
                while (trial := evaluate(effects + step))[0] < value - 1e-9 * (1 + abs(value)):
                    step /= 2
                effects, (value, predictor, slopes, gradient) = effects + step, trial
                step = factor.solve(gradient)
                if step @ gradient < 1e-13:
                    break
        self._last, value = effects, value - factor.log_determinant / 2
        return _Mode(value, effects, predictor, slopes, root, factor, converged, information)

    def _third_order(self, parameters: FloatArray, at: _Mode) -> _ThirdOrder:
        directions = []
        # A placeholder: without effects, the log-determinant is constant.
        log_determinant: Callable[[Any], float] = np.size
        if self.n_slots:
            covariances, log_determinant = at.factor.invert(self.by_slot @ at.root, self.n_slots)
            values, axes = eigen(covariances)
            axes = axes * np.sqrt(np.maximum(values, 0))[:, None]
            directions = [self.spreading @ axes[..., j].ravel() for j in range(self.n_slots)]
        third = np.zeros(len(at.slopes))
        for move in directions:
            third += sum(self._around(at.predictor, _WIDE_STEP * move, parameters)) - 2 * at.slopes
        third /= 2 * _WIDE_STEP**2
        adjoint = at.factor.solve(at.root.T @ (self.transposed @ third))
        return _ThirdOrder(directions, third, adjoint, log_determinant)

    def gradient(self, theta: FloatArray, at: _Mode) -> FloatArray:
        """Return the gradient in `theta` of the approximate marginal log-likelihood."""
        parameters = theta[self.split :]
        directions, third, adjoint, log_determinant = self._third_order(parameters, at)
        # The mode moves with theta, and that changes the determinant too.
        shift, total = self.matrix @ (at.root @ adjoint), at.slopes + third
        if size := np.abs(shift).max() / STEP:
            total += np.subtract(*self._around(at.predictor, shift / size, parameters)) * size / 2
        of_total, of_slopes = self.transposed @ total, self.transposed @ at.slopes

        def through_root(moved: FloatArray) -> float:
            root = self.root(moved)
            change = of_total @ (root @ at.effects) + of_slopes @ (root @ adjoint)
            return float(change - log_determinant(root.T @ (at.information @ root)) / 2)

        def through_quadrature(moved: FloatArray) -> float:
            value, slopes = self.slopes(at.predictor, moved)
            for move in directions:
                above, below = self._around(at.predictor, _WIDE_STEP * move, moved)
                value += float(move @ (above - below)) / (4 * _WIDE_STEP)
            return float(value + shift @ slopes)

        by_parameter = self._by_parameter(parameters, through_root, through_quadrature, STEP / 10)
        return np.append(self.fixed.T @ total, by_parameter)
