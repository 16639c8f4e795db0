"""Build a design matrix from a formula, for the training rows and again for new rows.

A process is one part of the model with its own formula, such as occupancy or detection. Its rows
are sites, seasons or visits. `columns` maps each variable to a value for every row, and `rows` is a
boolean mask of the rows to use.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from occusk._arguments import listing
from occusk._encoding.evaluation import Spec, two_level_factors, warn_if_unlike_r
from occusk._encoding.table import Column, is_factor, is_missing
from occusk._encoding.terms import Factor, Formula
from occusk._numerics.core.problem import BLOCK_SIZE
from occusk._numerics.core.threads import in_blocks
from occusk._runtime import warn
from occusk._typing import BoolArray, FloatArray
from occusk.exceptions import DataWarning

Columns = Mapping[str, Column]
#: The most cells that expanding factors may add to a design matrix. They take 4 GB.
_MOST_CELLS = 500_000_000


class Basis(Protocol):
    """A term such as s(x), which makes its own columns."""

    @property
    def names(self) -> tuple[str, ...]: ...

    def build(self, columns: Columns) -> FloatArray: ...


#: Learns a basis from its term, the training columns, the weights of their rows, and its formula.
BasisLearner = Callable[[Factor, Columns, FloatArray, Formula], Basis]


class Levels(NamedTuple):
    """The levels that a categorical variable had in the training data."""

    fitted: pd.Index
    #: Levels found only in rows that the fit did not use. They predict NaN, not an error.
    idle: pd.Index
    #: Whether the levels are the values of a numeric column, as in C(region).
    numeric: bool = False


@dataclass(frozen=True, eq=False)
class Design:
    """The recipe for one process's design matrix. The columns of smooths (`bases`) come last."""

    process: str
    formula: Formula
    names: tuple[str, ...]
    levels: dict[str, Levels]
    #: formulaic's specification, or None if the terms are just products of numeric columns.
    spec: Spec | None
    bases: tuple[Basis, ...]

    @classmethod
    def learn(
        cls,
        process: str,
        formula: Formula,
        columns: Columns,
        rows: BoolArray,
        weights: FloatArray,
        learn_basis: BasisLearner | None = None,
    ) -> tuple["Design", FloatArray]:
        """Return the design and its matrix for the chosen rows, which have no missing values."""
        if formula.bases and learn_basis is None:
            raise ValueError(
                f"This estimator cannot fit {formula.bases[0].text}. For smooth terms use "
                "OccupancyGAM or BayesianOccupancy; for a spline of fixed size, bs(x, df=4); and "
                "for a random intercept, (1 | group)."
            )
        used = select(columns, rows)
        levels, coded = {}, {factor.coded for factor in formula.factors}
        for name in {name for factor in formula.factors for name in factor.variables}:
            if is_factor(used[name]):
                used[name] = used[name].remove_unused_categories()
                fitted = used[name].categories
                present = columns[name].remove_unused_categories().categories
                levels[name] = Levels(fitted, present.difference(fitted, sort=False))
                check_levels(name, fitted, len(weights))
            elif name in coded:
                fitted, present = pd.Index(np.unique(used[name])), pd.Index(columns[name]).dropna()
                levels[name] = Levels(fitted, present.difference(fitted), numeric=True)

        _check_size(process, formula, levels, len(weights))
        spec, two_levels = None, two_level_factors(formula, levels)
        if levels or two_levels or not all(factor.is_column for factor in formula.factors):
            spec, matrix = Spec.learn(process, formula, used, weights, two_levels)
            _refuse_dependent_rows(spec, formula, used, matrix)
            warn_if_unlike_r(process, formula, levels)
            names = list(spec.names)
        else:
            matrix = _products(formula, used, len(weights))
            names = ["Intercept"] * formula.intercept
            names += [":".join(factor.text for factor in term) for term in formula.terms]
        bases = tuple(
            learn_basis(term, used, weights, formula) for term in formula.bases if learn_basis
        )
        names += [name for basis in bases for name in basis.names]
        if len(set(names)) < len(names):
            raise ValueError(f"Two {process} terms have one name: {listing(names)}. Rename one.")
        if spec is not None and not np.isfinite(matrix).all():
            bad = ~np.isfinite(matrix)
            terms = listing(np.array(spec.names)[bad.any(axis=0)])
            raise ValueError(
                f"The {process} term {terms} is not finite in {bad.any(axis=1).sum()} rows, as "
                "after the log of zero or the scaling of a constant. "
                "Change the term, or make those values NaN."
            )
        design = cls(process, formula, tuple(names), levels, spec, bases)
        return design, design._with_bases(matrix, used)

    @property
    def term_columns(self) -> list[tuple[frozenset[str], range]]:
        """The variables and the columns of each term but the intercept."""
        terms = [*self.formula.terms, *((term,) for term in self.formula.bases)]
        first = int(self.formula.intercept)
        widths = (
            [1] * len(self.formula.terms) if self.spec is None else list(self.spec.widths[first:])
        )
        found = []
        for term, width in zip(terms, widths + [len(b.names) for b in self.bases], strict=True):
            variables = frozenset(name for factor in term for name in factor.variables)
            found.append((variables, range(first, first := first + width)))
        return found

    def recode(self, columns: Columns, wanted: BoolArray) -> dict[str, Column]:
        """Give each factor its training levels. An unseen one in a wanted row is an error."""
        recoded = dict(columns)
        for name in {name for factor in self.formula.factors for name in factor.variables}:
            column = columns[name]
            if name not in self.levels:
                if is_factor(column):
                    recoded[name] = _as_numeric(name, column)
                continue
            fitted, idle, numeric = self.levels[name]
            factor = pd.Categorical(column)
            counts = np.bincount(factor.codes[wanted].astype(np.intp) + 1)
            found = factor.categories[np.flatnonzero(counts[1:])]
            unseen = found[~(found.isin(fitted) | found.isin(idle))]
            if len(unseen):
                raise ValueError(
                    f"{name!r} has the level {listing(map(repr, unseen.tolist()))}, which the fit "
                    f"never saw. Its levels were {listing(map(repr, fitted.tolist()))}."
                )
            codes = np.append(fitted.get_indexer(factor.categories), -1)[factor.codes]
            recoded[name] = pd.Categorical.from_codes(codes, fitted)
            if numeric:
                recoded[name] = np.asarray(recoded[name], dtype=float)
        return recoded

    def build(self, columns: Columns, rows: BoolArray) -> FloatArray:
        """Return the design matrix of the chosen rows, which are recoded and have no gaps.

        A row for which a term cannot be computed is NaN.
        """
        n_rows = int(np.count_nonzero(rows))
        if n_rows == 0:
            return np.empty((0, len(self.names)))
        used = select(columns, rows)
        if self.spec is None:
            return self._with_bases(_products(self.formula, used, n_rows), used)
        matrix = self.spec.build(used, n_rows)
        if not np.isfinite(matrix).all():
            matrix[~np.isfinite(matrix).all(axis=1)] = np.nan
        return self._with_bases(matrix, used)

    def _with_bases(self, matrix: FloatArray, columns: Columns) -> FloatArray:
        if not self.bases:
            return matrix
        return np.asfortranarray(np.hstack([matrix, *(b.build(columns) for b in self.bases)]))


def complete(columns: Columns, n_rows: int) -> BoolArray:
    """Say which rows have a value in every column."""
    rows = np.ones(n_rows, dtype=bool)
    for column in columns.values():
        rows &= ~is_missing(column)
    return rows


def select(columns: Columns, rows: BoolArray) -> dict[str, Column]:
    if rows.all():
        return dict(columns)
    positions = np.flatnonzero(rows)
    return {name: column.take(positions) for name, column in columns.items()}


def _products(formula: Formula, columns: Columns, n_rows: int) -> FloatArray:
    """Return the design matrix of a formula whose terms are products of numeric columns."""
    matrix = np.empty((n_rows, formula.intercept + len(formula.terms)), order="F")

    def fill(rows: slice) -> None:
        matrix[rows, : int(formula.intercept)] = 1.0
        for position, (first, *rest) in enumerate(formula.terms, start=formula.intercept):
            matrix[rows, position] = columns[first.text][rows]
            for factor in rest:
                matrix[rows, position] *= columns[factor.text][rows]

    in_blocks(fill, n_rows, BLOCK_SIZE)
    return matrix


def _as_numeric(name: str, column: Column) -> FloatArray:
    if len(column.categories) and not pd.api.types.is_numeric_dtype(column.categories.dtype):
        raise ValueError(
            f"{name!r} was numeric in the fit but holds text, such as {column.categories[-1]!r}."
        )
    return np.asarray(column, dtype=float)


def check_levels(name: str, levels: pd.Index, n_rows: int) -> None:
    """Warn of a factor with one level, and catch numbers or ids that were read as a factor."""
    if len(levels) == 1:
        warn(
            f"{name!r} has the single level {levels[0]!r}, so it has no effect to estimate. "
            "Leave it out of the formula.",
            DataWarning,
        )
    if len(levels) < 8 or pd.api.types.is_numeric_dtype(levels.dtype):
        return
    numeric = pd.to_numeric(levels.astype(str).str.replace(",", "."), errors="coerce").notna()
    if numeric.mean() > 0.7 and not numeric.all():
        raise ValueError(
            f"{name!r} looks numeric but holds {listing(map(repr, levels[~numeric]))}. Make those "
            "NaN and the column numeric; or, if it is a factor, give its levels names."
        )
    if len(levels) == n_rows:
        raise ValueError(
            f"{name!r} is text with a different value in each of its {n_rows} rows, like an id. "
            "Name the covariates in the formula, or make the column numeric or the index."
        )
    if numeric.all():
        warn(
            f"{name!r} holds numbers as text, and is taken as a factor of {len(levels)} levels. "
            "If it is a measurement, make the column numeric.",
            DataWarning,
        )


def _check_size(process: str, formula: Formula, levels: Mapping[str, Levels], n_rows: int) -> None:
    """Refuse a design too large to fit, before it is built."""
    sizes = {name: len(found.fitted) - 1 for name, found in levels.items()}
    widths = [math.prod(sizes.get(f.coded or f.text, 1) for f in term) for term in formula.terms]
    if sum(widths) > formula.most_columns or n_rows * (sum(widths) - len(widths)) > _MOST_CELLS:
        name = max(sizes, key=sizes.__getitem__, default=None)
        cause = "" if name is None else f" The factor {name!r} has {sizes[name] + 1:,} levels."
        raise ValueError(
            f"The {process} formula needs {sum(widths):,} columns of {n_rows:,} rows, and the "
            f"limit is {formula.most_columns:,} columns and {_MOST_CELLS:,} cells.{cause} "
            "Merge levels, "
            "use fewer terms, or make a factor a random term, as in (1 | group)."
        )


def _refuse_dependent_rows(
    spec: Spec, formula: Formula, columns: Columns, matrix: FloatArray
) -> None:
    """Refuse a term such as x - x.mean(), whose value in one row depends on the other rows."""
    doubtful = [factor.text for factor in formula.factors if not factor.row_wise]
    extremes = {0, *matrix.argmin(axis=0), *matrix.argmax(axis=0)} if doubtful else ()
    for row in extremes:
        alone = spec.build({name: column[row : row + 1] for name, column in columns.items()}, 1)
        if not np.allclose(alone, matrix[row], atol=0, equal_nan=True):
            raise ValueError(
                f"The value of {listing(doubtful)} at one site depends on the other sites, so "
                "predictions would be wrong. Use center(x) or scale(x), or add the column to X."
            )
