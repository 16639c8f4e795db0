"""The variances of many weighted sums of coefficients and effects, such as the cells of a map.

A root of a covariance matrix is any R for which R Rᵀ is that matrix. Here the covariance is the sum
of those of a dense root and a sparse root.
"""

from typing import Any

import numpy as np
from scipy import sparse

from occusk._numerics import kernel
from occusk._numerics.core.threads import in_threads
from occusk._typing import FloatArray, IntArray

_CELLS_AT_ONCE, _IN_A_THREAD = 1_000_000, 50_000
#: The kernel takes rows with up to this many entries.
_LONGEST_ROW = 256


def _arrays(matrix: Any) -> tuple[Any, ...]:
    """Return the three arrays of a CSR matrix, as the kernel takes them."""
    places = (np.asarray(each, np.int32) for each in (matrix.indptr, matrix.indices))
    return *places, kernel.doubles(matrix.data)


class Variances:
    """The variances of X β + Z u, for the `n_coefficients` β and the effects u that follow them.

    The sparse root concerns only the effects. The columns of the dense root that involve β, the
    narrow part, are multiplied out, since covariates in raw units can make the terms of a
    covariance cancel. From the wide part the kernel finds each covariance of two effects once, and
    uses it for all the neighbouring rows. `ranks` gives the knots of a field numbers that are alike
    if they are close together, and other effects zero.
    """

    def __init__(
        self, dense: list[FloatArray], other: Any, n_coefficients: int, ranks: IntArray
    ) -> None:
        pairs = [(root, root[:n_coefficients].any(axis=0)) for root in dense]
        narrow = np.hstack([root[:, is_narrow] for root, is_narrow in pairs])
        narrow = np.pad(narrow, [(0, 0), (0, -narrow.shape[1] % 4)])
        self._of_coefficients, self._narrow = np.split(kernel.doubles(narrow), [n_coefficients])
        self._wide = kernel.doubles(np.hstack([root[n_coefficients:, ~own] for root, own in pairs]))
        self._other, self._ranks = sparse.csr_array(other[n_coefficients:]), ranks.astype(np.int32)
        self._slots: Any = (self._narrow.any(axis=1) | self._wide.any(axis=1)).astype(np.int32) - 1

    def of(
        self, design: FloatArray, random: Any, coefficients: slice, effects: slice
    ) -> FloatArray:
        """Return the variances, for the columns of X and of a CSR matrix Z at these indices."""
        narrow, wide, other = self._narrow[effects], self._wide[effects], self._other[effects]
        if random is None:
            random = sparse.csr_array((len(design), len(narrow)))
        by_kernel = kernel.is_built() and self._ranks[effects].any()
        by_kernel &= 4 < np.diff(random.indptr).max(initial=0) <= _LONGEST_ROW
        width = narrow.shape[1] + (0 if by_kernel else wide.shape[1])
        found, step = np.empty(len(design)), max(1, _CELLS_AT_ONCE // max(1, width))
        for first in range(0, len(found), step):
            run = slice(first, first + step)
            part = random if step >= len(found) else random[run]
            shifts = design[run] @ self._of_coefficients[coefficients]
            if by_kernel:
                found[run] = self._by_kernel(part, other, shifts, effects)
            else:
                products = shifts + part @ narrow, part @ wide
                found[run] = sum(np.vecdot(each, each) for each in products)
                found[run] += (part @ other).power(2).sum(axis=1)
        return found

    def _by_kernel(self, random: Any, other: Any, shifts: FloatArray, effects: slice) -> FloatArray:
        # A row's first few entries are enough to tell where it lies.
        firsts = (random.indices.take(random.indptr[:-1] + k, mode="clip") for k in range(5))
        keys = np.max([self._ranks[effects].take(columns) for columns in firsts], axis=0)
        order: Any = np.argsort(keys)
        found = np.empty(len(keys))
        given = *_arrays(random), *_arrays(other), self._narrow[effects], self._wide[effects]

        def fill(first: int) -> None:
            slots, rows = self._slots[effects].copy(), order[first : first + _IN_A_THREAD]
            kernel.compiled.variances(*given, slots, rows, shifts, found, other.shape[1])

        in_threads(fill, range(0, len(order), _IN_A_THREAD), 2)
        return np.maximum(found, 0.0)
