"""Gaussian fields on a graph: the intrinsic autoregression (ICAR) and its restricted form.

A field is K v / √τ, where v is normal with mean zero and a fixed, proper precision Q. K maps v to
the surveyed sites, and τ is a precision parameter. The samplers need products with K, Kᵀ and Q, and
a square root R of (Q + Kᵀ diag(weights) K)⁻¹. R is a `Metric`: its `stretch` multiplies a vector by
R, and its `pull` by Rᵀ. A piece is a connected component of the graph.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.linalg import blas, cholesky, cholesky_banded, solve_triangular

from occusk._numerics.mcmc.metric import Metric
from occusk._numerics.spatial.graph import Graph
from occusk._typing import FloatArray, IntArray

_LARGE_BASIS = 500_000


class GraphField(Protocol):
    """The operations that samplers need from a field whose v has `size` elements."""

    size: int

    def at_sites(self, v: FloatArray, /) -> FloatArray:
        """Return K v."""

    def gather(self, by_site: FloatArray, /) -> FloatArray:
        """Return Kᵀ by_site."""

    def precision_times(self, v: FloatArray, /) -> FloatArray:
        """Return Q v."""

    def root(self, weights: FloatArray, /) -> Metric:
        """Return R, with R Rᵀ the inverse of Q + Kᵀ diag(weights) K."""

    def record(self, v: FloatArray, /) -> FloatArray:
        """Return what to store of a draw: coefficients of the basis, or the field itself."""


def unit_variance(field: GraphField) -> float:
    """Return the field's prior variance at τ = 1, averaged over the sites (Sørbye and Rue 2014).

    It is estimated from draws with a fixed seed, to within a few per cent.
    """
    root, rng = field.root(0 * field.at_sites(np.zeros(field.size))), np.random.default_rng(0)
    draws = (field.at_sites(root.stretch(rng.standard_normal(field.size))) for _ in range(200))
    # Surveyed sites that all lack neighbours have no field, whatever its prior.
    return float(np.mean([np.mean(draw**2) for draw in draws])) or 1.0


def whitened_basis(graph: Graph, vectors: FloatArray) -> FloatArray:
    """Recombine Moran eigenvectors so that their ICAR prior has the identity as its precision."""
    factor = cholesky(vectors.T @ (graph.laplacian @ vectors), lower=True)
    return np.ascontiguousarray(solve_triangular(factor, vectors.T, lower=True).T)


@dataclass(frozen=True, eq=False)
class _InverseFactor:
    """The square root R = U⁻¹ of a covariance, given the Cholesky factor of its inverse Uᵀ U."""

    upper: FloatArray

    def stretch(self, momentum: FloatArray, /) -> FloatArray:
        return np.asarray(blas.dtrsv(self.upper, momentum))

    def pull(self, gradient: FloatArray, /) -> FloatArray:
        return np.asarray(blas.dtrsv(self.upper, gradient, trans=1))


class RestrictedField:
    """A combination of a few Moran eigenvectors. K is `whitened_basis` at the sites, and Q = I."""

    def __init__(self, basis: FloatArray) -> None:
        self.basis, self.size = basis, int(basis.shape[1])
        # Reading a large basis is most of a step's time. In single precision it takes half the
        # memory, and the field changes by about a millionth.
        self._compact: Any = basis.astype(np.float32) if basis.size > _LARGE_BASIS else basis

    def at_sites(self, v: FloatArray, /) -> FloatArray:
        return np.asarray(self._compact @ v.astype(self._compact.dtype), dtype=np.float64)

    def gather(self, by_site: FloatArray, /) -> FloatArray:
        return np.asarray(by_site.astype(self._compact.dtype) @ self._compact, dtype=np.float64)

    def precision_times(self, v: FloatArray, /) -> FloatArray:
        return v

    def root(self, weights: FloatArray, /) -> Metric:
        precision = blas.dsyrk(1.0, (self.basis * np.sqrt(weights)[:, None]).T)
        precision[np.diag_indices(self.size)] += 1.0
        return _InverseFactor(cholesky(precision, overwrite_a=True, check_finite=False))

    def record(self, v: FloatArray, /) -> FloatArray:
        return v


class IntrinsicField:
    """The ICAR field, which sums to zero in each piece of the graph.

    v has a value for every cell. The ICAR prior does not constrain its mean in each piece, so that
    mean gets a normal prior of its own and is removed by K. The prior is then proper, and the
    constraint is exact. `cells` gives the cell of each site.
    """

    def __init__(self, graph: Graph, cells: IntArray) -> None:
        self.graph, self.cells, self.size = graph, cells, len(graph)
        self.order, self.bandwidth = graph.banded_order()
        self.place = np.argsort(self.order)

    def at_sites(self, v: FloatArray, /) -> FloatArray:
        return self.graph.centre(v)[self.cells]

    def gather(self, by_site: FloatArray, /) -> FloatArray:
        return self.graph.centre(self._by_cell(by_site))

    def precision_times(self, v: FloatArray, /) -> FloatArray:
        graph = self.graph
        return np.asarray(graph.laplacian @ v + graph.piece_total(v) / graph.piece_size)

    def root(self, weights: FloatArray, /) -> Metric:
        edges = self.graph.adjacency.tocoo()
        rows, columns = self.place[edges.row], self.place[edges.col]
        below = rows > columns
        band = np.zeros((self.bandwidth + 1, self.size), order="F")
        band[(rows - columns)[below], columns[below]] = -1.0
        # The small ridge lets a piece without a surveyed site be factored.
        band[0] = (self.graph.degree + self._by_cell(weights) + 1e-10)[self.order]
        factor = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
        return _ConstrainedRoot(self, factor)

    def record(self, v: FloatArray, /) -> FloatArray:
        return self.graph.centre(v)

    def _by_cell(self, by_site: FloatArray) -> FloatArray:
        return np.asarray(np.bincount(self.cells, by_site, self.size), dtype=float)


class _ConstrainedRoot:
    """R for the ICAR field: a banded solve, conditioned on zero sums (Rue and Held 2005).

    The conditioning is by kriging. What it removes from each piece is independent of what it
    leaves, and so can serve as the piece's mean.
    """

    def __init__(self, field: IntrinsicField, factor: FloatArray) -> None:
        self.field, self.factor, self.total = field, factor, field.graph.piece_total
        covariance = self._solve(self._solve(np.ones(field.size), 0), 1)
        variance = self.total(covariance)
        self.correction = covariance / variance - (field.graph.piece_size * variance) ** -0.5

    def _solve(self, values: FloatArray, transposed: int) -> FloatArray:
        field = self.field
        solved = blas.dtbsv(
            field.bandwidth, self.factor, values[field.order], lower=1, trans=transposed
        )
        return np.asarray(solved[field.place])

    def stretch(self, momentum: FloatArray, /) -> FloatArray:
        free = self._solve(momentum, 1)
        return free - self.correction * self.total(free)

    def pull(self, gradient: FloatArray, /) -> FloatArray:
        return self._solve(gradient - self.total(self.correction * gradient), 0)


class BorderedRoot:
    """A square root of the joint covariance of a few leading parameters and a field's v.

    The precision is `corner` among the leading ones, Q + Kᵀ diag(weights) K within v, and
    Kᵀ `border` between them, where `border` has a row for each site.
    """

    def __init__(
        self, field: GraphField, weights: FloatArray, border: FloatArray, corner: FloatArray
    ) -> None:
        self.inner, self.split = field.root(weights), len(corner)
        self.coupling = np.array([self.inner.pull(field.gather(column)) for column in border.T])
        remainder = corner - self.coupling @ self.coupling.T
        # Scale by the diagonal, which spans many orders of magnitude under vague priors.
        scale = corner.diagonal() ** -0.5
        curvatures, axes = np.linalg.eigh(remainder * np.outer(scale, scale))
        self.outer = scale[:, None] * axes / np.sqrt(np.maximum(curvatures, 1e-14))

    def stretch(self, momentum: FloatArray, /) -> FloatArray:
        leading = self.outer @ momentum[: self.split]
        rest = self.inner.stretch(momentum[self.split :] - leading @ self.coupling)
        return np.concatenate([leading, rest])

    def pull(self, gradient: FloatArray, /) -> FloatArray:
        rest = self.inner.pull(gradient[self.split :])
        return np.concatenate([(gradient[: self.split] - self.coupling @ rest) @ self.outer, rest])
