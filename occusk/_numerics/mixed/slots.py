"""Group the rows of each unit that depend on the random effects in the same way.

A row is one element of the linear predictors. A unit is a site or a group, and its slots are its
distinct rows in the design matrix of the effects. A unit's information about the effects is then a
small (n_slots, n_slots) matrix.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from occusk._numerics.mixed.factor import block_diagonal
from occusk._typing import FloatArray, IntArray

#: The most entries in the information matrices of all the units.
_MOST_CELLS = 100_000_000


class Slots(NamedTuple):
    """The sparse matrices that map between rows and slots."""

    #: The most slots of any unit. Every unit is padded to this number.
    width: int
    #: (n_units × width, n_rows): adds rows into slots.
    summing: Any
    #: (n_rows, n_units × width): copies slots to rows.
    spreading: Any
    #: The design matrix of the effects, with a row for each slot of each unit.
    design: Any

    @classmethod
    def of(cls, matrix: Any, units: IntArray) -> "Slots":
        """Find the slots, given the design matrix of the effects and the unit of each row."""
        # A random projection serves as a hash of each row.
        key = matrix @ np.random.default_rng(0).uniform(1, 2, matrix.shape[1])
        rows = np.flatnonzero(np.diff(matrix.indptr))
        rows = rows[np.lexsort((key[rows], units[rows]))]
        starts = np.diff(units[rows], prepend=-1) != 0
        new = starts | (np.diff(key[rows], prepend=np.nan) != 0)
        count = np.cumsum(new) - 1
        slots = count - np.maximum.accumulate(np.where(starts, count, 0))
        width = int(slots.max(initial=-1)) + 1
        cells, shape = units[rows] * width + slots, ((int(units.max()) + 1) * width, len(key))
        if shape[0] * width > _MOST_CELLS:
            raise ValueError(
                f"Some site or small group has {width:,} visits that differ in their random "
                "or smooth terms, which is too many. Merge visits, or use fewer such terms."
            )
        summing = sparse.csr_array((np.ones(len(rows)), (cells, rows)), shape)
        first = sparse.csr_array((np.ones(new.sum()), (cells[new], rows[new])), shape)
        return cls(width, summing, summing.T.tocsr(), first @ matrix)

    def reordered(self, order: IntArray) -> "Slots":
        summing = self.summing[order]
        return Slots(self.width, summing, summing.T.tocsr(), self.design[order])

    @property
    def n_units(self) -> int:
        return int(self.summing.shape[0] // self.width)

    def curvatures(self, difference: Any, step: float) -> FloatArray:
        """Return each unit's information, (n_units, width, width), by central differences.

        `difference(move)` gives the slopes at the predictors plus `move`, less those at the
        predictors minus it. Units are independent, so one move serves a slot of every unit.
        """
        moves = (self.spreading @ np.tile(slot, self.n_units) for slot in step * np.eye(self.width))
        columns = [(self.summing @ difference(move)).reshape(self.n_units, -1) for move in moves]
        blocks = np.stack(columns, axis=2) / (-4 * step)
        return np.asarray(blocks + blocks.mT)

    def information(self, curvatures: FloatArray) -> Any:
        """Return the sparse information about the effects, from that of each unit."""
        return sparse.csr_array(self.design.T @ (block_diagonal(curvatures) @ self.design))
