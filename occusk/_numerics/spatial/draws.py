"""Posterior draws of a spatial term at the fitted cells, and their correlogram.

A state here is one stored iteration of a Markov chain, and not an occupancy state.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from occusk._numerics.spatial.graph import Sparse
from occusk._typing import FloatArray, IntArray

_BLOCK = 2_000_000
#: Enough states and pairs of cells to give a correlation to about two digits.
_N_STATES, _N_PAIRS = 40, 1500


@dataclass(frozen=True, eq=False)
class FieldDraws:
    """The term's value in each state and cell: `values` itself, or `values @ basis.T`."""

    #: (n_states, n_cells) or (n_states, n_basis)
    values: FloatArray
    basis: FloatArray | None = None

    @property
    def n_cells(self) -> int:
        return int(self.values.shape[1] if self.basis is None else len(self.basis))

    def at(self, cells: IntArray, states: IntArray | slice) -> FloatArray:
        """Return the values in these states at these cells, (n_states, n_cells)."""
        if self.basis is not None:
            return np.asarray(self.values[states] @ self.basis[cells].T, dtype=float)
        rows: Any = states if isinstance(states, slice) else states[:, None]
        return np.asarray(self.values[rows, cells], dtype=float)

    def averaged(self, around: Sparse, states: IntArray | slice) -> FloatArray:
        """Return the mean over the cells that each row of `around` marks; 0 if it marks none."""
        cells = np.unique(around.indices)
        total = (around[:, cells] @ self.at(cells, states).T).T
        return np.asarray(total / np.maximum(np.diff(around.indptr), 1))

    def at_paired_cells(self, cells: IntArray) -> FloatArray:
        """Return the value of state i at `cells[i]`, for every state."""
        if self.basis is None:
            return self.values[np.arange(len(cells)), cells].astype(float)
        return np.asarray(np.vecdot(self.values, self.basis[cells]), dtype=float)

    def moments(self) -> tuple[FloatArray, FloatArray]:
        """Return each cell's mean and standard deviation."""
        mean, spread = np.empty((2, self.n_cells))
        size = max(1, _BLOCK // len(self.values))
        for first in range(0, self.n_cells, size):
            cells = np.arange(first, min(first + size, self.n_cells))
            block = self.at(cells, slice(None))
            mean[cells], spread[cells] = block.mean(axis=0), block.std(axis=0, ddof=1)
        return mean, spread


def correlogram(
    draws: FieldDraws, tree: Any, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Return distances, and the correlation between cells that far apart, falling from 1 to 0.

    `tree` is a KD-tree of the cells' coordinates. At each distance, a sample of cells is paired
    with the cells nearest to a step of that length in a random direction.
    """
    states = np.arange(0, len(draws.values), max(1, len(draws.values) // _N_STATES))
    origins = rng.permutation(tree.n)[:_N_PAIRS]
    here = draws.at(origins, states)
    centre = here.mean(axis=1, keepdims=True)
    here -= centre
    distances, correlations = [0.0], [1.0]
    lag = float(np.median(tree.query(tree.data[origins], 2)[0][:, 1]))
    while correlations[-1] > 0:
        heading = rng.standard_normal((len(origins), tree.m))
        heading *= lag / np.linalg.norm(heading, axis=1, keepdims=True)
        miss, others = tree.query(tree.data[origins] + heading)
        kept = (miss < 0.5 * lag) & (others != origins)
        first, second = here[:, kept], draws.at(others[kept], states) - centre
        scale = np.sqrt((first**2).sum() * (second**2).sum())
        distances.append(lag)
        found = (first * second).sum() / scale if scale > 0 else 0.0
        correlations.append(float(np.clip(found, 0.0, correlations[-1])))
        lag *= 1.5
    return np.array(distances), np.array(correlations)
