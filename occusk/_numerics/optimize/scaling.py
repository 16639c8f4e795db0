"""Changes of coordinates that give the solver a well-scaled problem.

To *whiten* a design is to make its columns orthonormal, in order, as Gram–Schmidt does. A column is
*aliased* if it is a linear combination of earlier ones. Coefficients of the scaled designs are in
the solver's coordinates, and those of the original designs are in the user's units.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from occusk._numerics.core.derivatives import weighted_gram
from occusk._numerics.core.problem import Problem
from occusk._numerics.core.stacks import is_definite
from occusk._numerics.core.threads import in_blocks
from occusk._numerics.optimize.penalties import Penalty
from occusk._typing import BoolArray, FloatArray

#: A column with less than this share of its variance left after the earlier ones is aliased.
_ALIASED = 1e-12
#: The number of rows to process at a time, so that they stay in cache.
_ROWS = 50_000


class Whitened(NamedTuple):
    """A design whose columns are orthonormal, but for aliased ones, which are zero."""

    design: FloatArray
    #: Original coefficients = to_original @ whitened ones. Upper triangular.
    to_original: FloatArray
    #: For each aliased column, the earlier columns that it is a combination of.
    aliased: dict[int, list[int]]


def _orthonormal(gram: FloatArray, mean: FloatArray) -> tuple[FloatArray, dict[int, list[int]]]:
    """Return the matrix that orthonormalises columns with this Gram matrix, and any aliasing."""
    spread, (upper, failed) = np.sqrt(gram.diagonal()), lapack.dpotrf(gram)
    varies = spread > 1e-13 * np.abs(mean)
    if not failed and (varies & (upper.diagonal() > 0.01 * spread)).all():
        return lapack.dtrtri(upper)[0], {}
    basis, kept, aliased = np.eye(len(gram)), list[int](), {}
    for j in range(len(gram)):
        earlier = basis[:, kept]
        for _ in range(2):  # The second pass removes what rounding left of the first.
            basis[:, j] -= earlier @ (earlier.T @ (gram @ basis[:, j]))
        left = basis[:, j] @ gram @ basis[:, j]
        if left > _ALIASED * gram[j, j] and varies[j]:
            basis[:, j] /= np.sqrt(left)
            kept.append(j)
        else:
            parts = np.abs(basis[:j, j]) * spread[:j]
            aliased[j] = np.flatnonzero(parts > 1e-6 * spread[j] + 1e-12 * abs(mean[j])).tolist()
    return basis, aliased


def moments(
    design: FloatArray, weights: FloatArray | None, *, centre: bool = True
) -> tuple[FloatArray, FloatArray]:
    """Return the weighted means and covariance of the columns; about zero if not `centre`."""
    (n_rows, width), columns = design.shape, design.T
    share = None if weights is None else weights / weights.sum()
    mean = np.zeros(width)
    if centre:
        mean = np.add.reduce(columns, axis=1) / n_rows if share is None else columns @ share

    def gram_of(rows: slice) -> FloatArray:
        part = columns[:, rows] - mean[:, None]
        if share is not None:
            return np.asarray(weighted_gram(part.T, share[None, rows])[0])
        # BLAS is slow at a narrow product.
        return np.asarray((np.vecdot(part[:, None], part) if width < 8 else part @ part.T) / n_rows)

    return mean, np.add.reduce(in_blocks(gram_of, n_rows, _ROWS))


def whiten(design: FloatArray, weights: FloatArray | None = None) -> Whitened:
    """Orthonormalise the columns in order, to a weighted mean square of one."""
    # Centring first keeps the digits of a covariate such as a year or a northing.
    first, white = int((design[:, 0] == 1).all()), np.empty(design.T.shape)
    rest = design[:, first:]
    mean, gram = np.zeros(len(white)), np.eye(len(white))
    mean[first:], gram[first:, first:] = moments(rest, weights, centre=bool(first))
    basis, aliased = _orthonormal(gram, mean)

    def fill(rows: slice) -> None:
        white[:first, rows] = 1.0
        np.matmul(basis[first:, first:].T, (rest[rows] - mean[first:]).T, out=white[first:, rows])

    in_blocks(fill, len(design), _ROWS)
    to_original = basis.copy()
    to_original[0] -= mean @ basis
    return Whitened(white.T, to_original, aliased)


def loses_rank(batch: Problem) -> BoolArray:
    """Say which data sets lose rank in a design when their sites of zero weight are dropped."""
    lost = np.zeros(batch.n_datasets, dtype=bool)
    used = np.atleast_2d(batch.weights > 0).astype(float)
    for design, rows in zip(batch.designs, batch.by_row(used), strict=True):
        white = whiten(design)
        kept = np.delete(white.design, list(white.aliased), axis=1)
        lost |= ~is_definite(weighted_gram(kept, rows), 1e-9)
    return lost


def rescale(design: FloatArray) -> Whitened:
    """Divide each column by a power of two near its root mean square, which causes no rounding."""
    size = np.sqrt(np.mean(design**2, axis=0))
    factor = 2.0 ** -np.round(np.log2(np.where(size > 0, size, 1.0)))
    return Whitened(np.asfortranarray(design * factor), np.diag(factor), {})


@dataclass(frozen=True, eq=False)
class Scaled:
    """A problem in the solver's coordinates, with the maps to and from the user's units."""

    problem: Problem
    to_original: FloatArray
    #: For each aliased coefficient, the earlier ones whose columns it is a combination of.
    aliased: dict[int, list[int]]

    @classmethod
    def of(cls, problem: Problem, *, keep_axes: bool = False) -> "Scaled":
        """Whiten the designs, or with `keep_axes`, as absolute penalties need, only rescale."""
        if keep_axes:
            return cls.joining(problem, list(map(rescale, problem.designs)))
        if problem.weights.ndim == 2 or problem.weights.min() == problem.weights.max():
            return cls.joining(problem, list(map(whiten, problem.designs)))
        return cls.joining(
            problem, list(map(whiten, problem.designs, problem.by_row(problem.weights)))
        )

    @classmethod
    def joining(cls, problem: Problem, parts: Sequence[Whitened]) -> "Scaled":
        """Build the scaled problem from the scaled design of each process."""
        to_original, aliased = np.zeros((problem.n_coefficients,) * 2), {}
        for part, own in zip(parts, problem.slices, strict=True):
            to_original[own, own] = part.to_original
            for j, rest in part.aliased.items():
                aliased[j + own.start] = [i + own.start for i in rest]
        return cls(problem.with_designs([part.design for part in parts]), to_original, aliased)

    def original(self, coefficients: FloatArray) -> FloatArray:
        """Map (..., n_coefficients) back to the user's units."""
        return coefficients @ self.to_original.T

    def scaled(self, coefficients: FloatArray) -> FloatArray:
        """Map (..., n_coefficients) from the user's units."""
        return np.asarray(coefficients @ np.linalg.inv(self.to_original).T)

    def penalty(self, penalty: Penalty) -> Penalty:
        """Map a penalty from the user's units."""
        precision, absolute, center = penalty.precision, penalty.absolute, penalty.center
        return Penalty(
            None if precision is None else self.to_original.T @ precision @ self.to_original,
            None if absolute is None else absolute * self.to_original.diagonal(),
            None if center is None else self.scaled(center),
        )

    def covariance_root(self, information: FloatArray) -> FloatArray:
        """Return R, such that R Rᵀ is the inverse information in the user's units."""
        return self.to_original @ inverse_root(information)


def inverse_root(information: FloatArray) -> FloatArray:
    """Return R, with R Rᵀ the inverse. A direction without curvature gets a vast variance."""
    curvatures, axes = np.linalg.eigh(information)
    floor = 1e-14 * np.maximum(curvatures[..., -1:], 1.0)
    return np.asarray(axes / np.sqrt(np.maximum(curvatures, floor))[..., None, :])
