"""The terms ar1(season) and rw(season), as sparse random-effects matrices.

A series has an effect at each point of a regular grid of times, which runs `N_AHEAD` points past
the last season so that it can forecast. With `by=`, each group has a series of its own. A random
walk is zero at the first time, which therefore has no column.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from occusk._arguments import listing
from occusk._encoding.design import Columns, Design
from occusk._encoding.groups import RandomTerm, group_labels
from occusk._encoding.seasons import Seasons
from occusk._encoding.terms import Random
from occusk._numerics.mixed.terms import Series
from occusk._typing import FloatArray, IntArray

N_AHEAD = 10
#: With `by=`, there are series for this many groups that were not in the fit. More share them.
_N_NEW = 16
_FEWEST_SEASONS, _MOST_POINTS = 3, 400


def _grid(spec: Random, column: Any) -> tuple[pd.Index, pd.Index]:
    """Return the label of each point of the grid: up to the last season, and beyond it."""
    assert spec.series
    factor = pd.Categorical(column)
    labels = (factor if spec.series.is_built_in else factor.remove_unused_categories()).categories
    if len(np.unique(factor.codes)) < _FEWEST_SEASONS:
        raise ValueError(f"{spec.text} needs {_FEWEST_SEASONS} or more times. Leave the term out.")
    if is_numeric := pd.api.types.is_numeric_dtype(labels):
        if (labels % 1).any():
            raise ValueError(
                f"{spec.text} needs whole numbers, such as years, not {listing(labels, 3)}."
            )
        labels = (labels if spec.series.is_built_in else labels.sort_values()).astype(np.int64)
    elif not spec.series.is_built_in:
        raise ValueError(f"{spec.text} needs numbers, such as years, to put the times in order.")
    times = np.array(Seasons(tuple(labels), ()).times if spec.series.is_built_in else labels, int)
    step = np.gcd.reduce(np.diff(times))
    places = (times - times[0]) // step
    if places[-1] >= _MOST_POINTS:
        raise ValueError(
            f"{spec.text} would have {places[-1] + 1:,} points, {step} apart, and the limit is "
            f"{_MOST_POINTS}. Number the seasons more coarsely, or use a smooth s(…)."
        )
    if not is_numeric:
        named = dict(zip(places, labels, strict=True))
        points = [named.get(k, f"({k} after {labels[0]})") for k in range(places[-1] + 1)]
        return pd.Index(points, dtype=object, tupleize_cols=False), labels[:0].astype(object)
    grid = labels[0] + step * np.arange(places[-1] + 1)
    grid[places] = labels  # Years of two digits may start again from zero.
    return pd.Index(grid), pd.Index(labels[-1] + step * np.arange(1, N_AHEAD + 1))


@dataclass(frozen=True, eq=False)
class SeriesTerm(RandomTerm):
    """A random term whose effects within a group are the points of a time series."""

    #: The label of every point of the grid, and how many of them are up to the last season.
    points: pd.Index
    n_fitted: int
    is_walk: bool

    @property
    def n_new(self) -> int:
        return _N_NEW if self.spec.groups else 0

    @property
    def component_names(self) -> list[str]:
        return ["sd"] if self.is_walk else ["sd", "rho"]

    @classmethod
    def learn(
        cls, process: str, spec: Random, columns: Columns, weights: FloatArray
    ) -> "SeriesTerm":
        assert spec.series
        fitted, ahead = _grid(spec, columns[spec.series.variable])
        levels = group_labels(columns, spec.groups)[1] if spec.groups else pd.Index(["Intercept"])
        is_walk, points = spec.series.kind == "rw", fitted.append(ahead)
        size, effects = len(points) - is_walk, Design(process, spec.effects, (), {}, None, ())
        return cls(
            spec, levels, effects, np.zeros(size), np.ones(size), points, len(fitted), is_walk
        )

    def prior(self, indices: IntArray) -> Series:
        return Series(indices, self.is_walk)

    def reported(self, indices: IntArray) -> tuple[list[tuple[Any, Any]], IntArray]:
        seasons = self.points[self.is_walk : self.n_fitted]
        labels = [(group, season) for group in self.levels for season in seasons]
        return labels, indices[:, : len(seasons)].ravel()

    def positions(self, columns: Columns) -> IntArray:
        """Return the point of the grid that each row is at."""
        factor = pd.Categorical(columns[self.spec.needed_for_new_groups[0]])
        found = self.points.get_indexer(factor.categories)[factor.codes]
        if (found < 0).any():
            raise ValueError(
                f"{self.name} has no effect for {factor[found < 0].tolist()[0]!r}. It runs from "
                f"{self.points[0]} to {self.points[-1]}, and so forecasts "
                f"{len(self.points) - self.n_fitted} seasons at most."
            )
        return np.asarray(found)

    def build(self, columns: Columns, n_rows: int, *, new: bool) -> sparse.csr_array:
        if not n_rows:
            return sparse.csr_array((0, self.width))
        places = self.positions(columns) - self.is_walk
        rows = np.flatnonzero(places >= 0)
        if self.spec.groups:
            places += len(self.sizes) * self.codes(columns, new=new)[0]
        return sparse.csr_array((np.ones(len(rows)), (rows, places[rows])), (n_rows, self.width))
