"""Quadratic and absolute-value penalties on coefficients.

The solver maximises a batch of objectives at once. Each is called a member of the batch.
"""

from dataclasses import dataclass

import numpy as np

from occusk._numerics.core.derivatives import Derivatives
from occusk._numerics.core.stacks import dot, pick
from occusk._typing import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Penalty:
    """½ dᵀ · precision · d + Σ absolute · |d|, where d = coefficients − center.

    Every array has a leading axis, of length one or with a row for each member.
    """

    #: (n, n_coefficients, n_coefficients)
    precision: FloatArray | None = None
    #: (n, n_coefficients)
    absolute: FloatArray | None = None
    #: (n, n_coefficients); zero when not given.
    center: FloatArray | None = None

    def select(self, members: IntArray) -> "Penalty":
        """Return the penalties of these members."""
        arrays = (self.precision, self.absolute, self.center)
        return Penalty(*(a if a is None or len(a) == 1 else pick(a, members) for a in arrays))

    def interleaved(self) -> "Penalty":
        """Return the same penalties with their members adjacent in memory."""
        arrays = (self.precision, self.absolute, self.center)
        return Penalty(*(a if a is None else np.asfortranarray(a) for a in arrays))

    def shifted(self, origin: FloatArray) -> "Penalty":
        """Return a penalty whose centres are moved by `origin`, of shape (n_coefficients,)."""
        if not origin.any():
            return self
        center = origin[None] if self.center is None else self.center + origin
        return Penalty(self.precision, self.absolute, center)

    def offset(self, coefficients: FloatArray) -> FloatArray:
        """Return the coefficients minus the centre."""
        return coefficients if self.center is None else coefficients - self.center

    def _value_and_gradient(self, coefficients: FloatArray) -> tuple[FloatArray, FloatArray | None]:
        """Return the penalty of each member, and the gradient of its quadratic part."""
        offset = self.offset(coefficients)
        total, slope = np.zeros(len(coefficients)), None
        if self.precision is not None:
            slope = np.einsum("...ij,...j->...i", self.precision, offset)
            total += dot(offset, slope) / 2
        if self.absolute is not None:
            total += dot(np.abs(offset), self.absolute)
        return total, slope

    def value(self, coefficients: FloatArray) -> FloatArray:
        """Return the penalty of each member."""
        return self._value_and_gradient(coefficients)[0]

    def subtract_from(self, objective: Derivatives, coefficients: FloatArray) -> Derivatives:
        """Return the penalised objective. The absolute part enters its value only."""
        if self.precision is None and self.absolute is None:
            return objective
        value, gradient, information = objective
        total, slope = self._value_and_gradient(coefficients)
        if slope is not None and self.precision is not None:
            gradient, information = gradient - slope, information + self.precision
        return Derivatives(value - total, gradient, information)


NO_PENALTY = Penalty()
