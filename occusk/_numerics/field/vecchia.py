"""The approximation of Vecchia (1988) to a Gaussian process of unit variance.

The field is held at ordered locations, called knots, and the value at each is regressed on its
nearest earlier neighbours. With W the weights of those regressions and d the sds of their
residuals, the field u satisfies (I − W) u = d z for standard normal z. So its precision is sparse.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from occusk._numerics import kernel
from occusk._numerics.field.knots import IGNORED, N_NEIGHBORS, Knots
from occusk._typing import FloatArray

#: The regressions are solved at this spacing of the log-range, and interpolated by a cubic spline.
_STEP = 0.2
#: `_ENDS` maps values at six grid nodes to 12 times the values and slopes at the middle two.
#: `_CUBIC` maps them to the coefficients of the cubic Hermite interpolant between those two.
_ENDS = np.array(
    [[0, 0, 12, 0, 0, 0], [0, 0, 0, 12, 0, 0], [1, -8, 0, 8, -1, 0], [0, 1, -8, 0, 8, -1]]
)
_CUBIC = np.array([[1, 0, 0, 0], [0, 0, 1, 0], [-3, 3, -2, -1], [2, -2, 1, 1]]) @ _ENDS / 12
_MOST_CACHED = 20_000_000


@dataclass(frozen=True, eq=False)
class VecchiaFactor:
    """Vecchia regression weights and conditional standard deviations, at one value of the range."""

    knots: Knots
    #: `values` holds the flattened weights and then log d. `slopes` holds their derivatives with
    #: respect to the log-range.
    values: FloatArray
    slopes: FloatArray

    @property
    def weights(self) -> FloatArray:
        return self.values[: -len(self.knots)].reshape(self.knots.neighbors.shape)

    @property
    def log_sds(self) -> FloatArray:
        return self.values[-len(self.knots) :]

    @cached_property
    def sds(self) -> FloatArray:
        return np.exp(self.log_sds)

    def _difference(self) -> Any:
        """Return I − W."""
        n, edges = len(self.knots), np.arange(0, self.weights.size + 1, N_NEIGHBORS)
        parts = self.weights.ravel(), self.knots.neighbors.ravel(), edges
        return sparse.eye_array(n, format="csr") - sparse.csr_array(parts, (n, n), copy=True)

    def whitening(self) -> Any:
        """Return (I − W) / d, a sparse matrix whose entries lie in the same places at any range."""
        n = len(self.knots)
        values = np.column_stack([-self.weights, np.ones(n)]) / self.sds[:, None]
        columns = np.column_stack([self.knots.neighbors, np.arange(n)])
        edges = np.arange(0, values.size + 1, N_NEIGHBORS + 1)
        return sparse.csr_array((values.ravel(), columns.ravel(), edges), (n, n))

    def _solve(self, vector: FloatArray, *, transposed: bool) -> FloatArray:
        """Solve (I − W) x = vector, or the transposed system."""
        if kernel.is_built():
            return kernel.substitute(self.knots.neighbors, self.weights, vector, transposed)
        matrix = self._difference().T.tocsr() if transposed else self._difference()
        parts = matrix.data, matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
        matrix = sparse.csr_array(parts, matrix.shape)
        return np.asarray(spsolve_triangular(matrix, vector, lower=not transposed))

    def correlate(self, z: FloatArray) -> FloatArray:
        """Map independent standard normals z to the field u."""
        return self._solve(self.sds * z, transposed=False)

    def whiten(self, u: FloatArray) -> FloatArray:
        """Map the field u to independent standard normals z."""
        return np.asarray((u - np.vecdot(self.weights, u[self.knots.neighbors])) / self.sds)

    def backpropagate(
        self, slope: FloatArray, z: FloatArray, u: FloatArray
    ) -> tuple[FloatArray, Any]:
        """Turn a function's gradient in u into its gradients in z and in the log-range."""
        adjoint, n = self._solve(slope, transposed=True), len(z)
        by_weights = np.vecdot(self.slopes[:-n].reshape(n, -1), u.take(self.knots.neighbors))
        return adjoint * self.sds, adjoint @ (by_weights + self.slopes[-n:] * self.sds * z)


class Vecchia:
    """The regressions at any range, interpolated between cached solutions on a grid of ranges.

    With `n_copies`, they are those of so many independent fields, one after another.
    """

    def __init__(self, knots: Knots, smoothness: float, n_copies: int = 1) -> None:
        self.one, self.smoothness, self.n_copies = knots, smoothness, n_copies
        self.knots = knots if n_copies == 1 else knots.repeated(n_copies)
        self._solved: dict[int, FloatArray] = {}
        self._cubics: dict[int, FloatArray] = {}

    def _solve(self, node: int) -> FloatArray:
        """Return the weights and log d at the log-range `node * _STEP`."""
        if node not in self._solved:
            knots = self.one
            # The first knots have too few neighbours to fill their rows.
            noise = np.where(np.arange(N_NEIGHBORS) >= np.arange(len(knots))[:, None], IGNORED, 0.0)
            weights, variance = knots.regress(
                knots.points, knots.neighbors, noise, math.exp(node * _STEP), self.smoothness
            )
            weights[noise > 0], variance[0] = 0.0, 1.0
            self._solved[node] = np.append(weights, np.log(variance) / 2)
        return self._solved[node]

    def at(self, log_range: float) -> VecchiaFactor:
        node = math.floor(log_range / _STEP)
        if node not in self._cubics:
            if 4 * len(self._cubics) * self.one.neighbors.size > _MOST_CACHED:
                self._cubics.clear()
            self._cubics[node] = _CUBIC @ [self._solve(node + k) for k in range(-2, 4)]
        t = log_range / _STEP - node
        powers = np.array([[1, t, t * t, t**3], [0, 1 / _STEP, 2 * t / _STEP, 3 * t * t / _STEP]])
        found = powers @ self._cubics[node]
        if self.n_copies > 1:
            parts = np.split(found, [-len(self.one)], axis=1)
            found = np.hstack([np.tile(part, self.n_copies) for part in parts])
        return VecchiaFactor(self.knots, *found)
