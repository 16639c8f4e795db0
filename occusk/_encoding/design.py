"""From a formula and its columns to a design matrix, and the same matrix again for new rows."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from occusk._arguments import listing
from occusk._encoding.formula import Factor, Formula
from occusk._encoding.table import Column, is_factor, is_missing
from occusk._runtime import warn
from occusk._typing import BoolArray, FloatArray
from occusk.exceptions import DataWarning

Columns = Mapping[str, Column]
_MOST_REPEATED_ROWS = 5_000_000


class Basis(Protocol):
    """A term such as s(x), which makes its own columns."""

    @property
    def names(self) -> tuple[str, ...]: ...

    def build(self, columns: Columns) -> FloatArray: ...


#: Learns a basis from its term, the training columns and the weights of their rows.
BasisLearner = Callable[[Factor, Columns, FloatArray], Basis]


class Levels(NamedTuple):
    """The levels of a factor in training."""

    fitted: pd.Index
    #: Those found only in rows that the fit did not use. They predict NaN, not an error.
    idle: pd.Index
    #: Whether they are the values of a numeric column, as in C(region).
    numeric: bool = False


@dataclass(frozen=True, eq=False)
class Design:
    """What one process learnt from its training rows. The columns of `bases` come last."""

    process: str
    formula: Formula
    names: tuple[str, ...]
    levels: dict[str, Levels]
    #: formulaic's record of the terms, or None where they are products of numeric columns.
    spec: Any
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
        """Learn from the chosen rows, which are complete and have these weights."""
        if formula.bases and learn_basis is None:
            raise ValueError(
                f"This estimator cannot fit {formula.bases[0].text}. For smooth and random terms "
                "use OccupancyGAM; for a spline of fixed size, bs(x, df=4)."
            )
        used = _select(columns, rows)
        levels = {}
        for name in {name for factor in formula.factors for name in factor.variables}:
            if is_factor(used[name]):
                used[name] = used[name].remove_unused_categories()
                fitted = used[name].categories
                present = columns[name].remove_unused_categories().categories
                levels[name] = Levels(fitted, present.difference(fitted, sort=False))
                _check_levels(name, fitted, len(weights))
            elif any(factor.coded == name for factor in formula.factors):
                fitted, present = pd.Index(np.unique(used[name])), pd.Index(columns[name]).dropna()
                levels[name] = Levels(fitted, present.difference(fitted), numeric=True)

        spec = None
        if levels or not all(factor.is_column for factor in formula.factors):
            spec, matrix = _learn_spec(process, formula, used, weights)
            names = list(spec.column_names)
        else:
            matrix = _products(formula, used, len(weights))
            names = ["Intercept"] * formula.intercept
            names += [":".join(factor.text for factor in term) for term in formula.terms]
        bases = tuple(learn_basis(term, used, weights) for term in formula.bases if learn_basis)
        names += [name for basis in bases for name in basis.names]
        if len(set(names)) < len(names):
            raise ValueError(f"Two {process} terms have one name: {listing(names)}. Rename one.")
        if spec is not None and not np.isfinite(matrix).all():
            bad = ~np.isfinite(matrix)
            terms = listing(np.array(spec.column_names)[bad.any(axis=0)])
            raise ValueError(
                f"The {process} term {terms} is not finite in {bad.any(axis=1).sum()} rows, as "
                "after the log of zero or the scaling of a constant. "
                "Change the term, or make those values NaN."
            )
        design = cls(process, formula, tuple(names), levels, spec, bases)
        return design, design._with_bases(matrix, used)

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
        """Return the matrix of the chosen rows, which are recoded and complete.

        A row for which a term cannot be computed is NaN.
        """
        n_rows = int(np.count_nonzero(rows))
        if n_rows == 0:
            return np.empty((0, len(self.names)))
        used = _select(columns, rows)
        if self.spec is None:
            return self._with_bases(_products(self.formula, used, n_rows), used)
        matrix = np.array(_evaluate(self.process, self.spec, used, n_rows)[1], order="F")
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


def _select(columns: Columns, rows: BoolArray) -> dict[str, Column]:
    if rows.all():
        return dict(columns)
    positions = np.flatnonzero(rows)
    return {name: column.take(positions) for name, column in columns.items()}


def _products(formula: Formula, columns: Columns, n_rows: int) -> FloatArray:
    matrix = np.empty((n_rows, formula.intercept + len(formula.terms)), order="F")
    matrix[:, : int(formula.intercept)] = 1.0
    for position, (first, *rest) in enumerate(formula.terms, start=formula.intercept):
        matrix[:, position] = columns[first.text]
        for factor in rest:
            matrix[:, position] *= columns[factor.text]
    return matrix


def _as_numeric(name: str, column: Column) -> FloatArray:
    if len(column.categories) and not pd.api.types.is_numeric_dtype(column.categories.dtype):
        raise ValueError(
            f"{name!r} was numeric in the fit but holds text, such as {column.categories[-1]!r}."
        )
    return np.asarray(column, dtype=float)


def _check_levels(name: str, levels: pd.Index, n_rows: int) -> None:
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


@cache
def _context() -> dict[str, Any]:
    """Return what formulas may call beside formulaic's own transforms."""
    from formulaic.transforms import TRANSFORMS, stateful_transform

    def bs(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        options.setdefault("extrapolation", "extend")
        return TRANSFORMS["bs"](x, *args, _state=_state, **options)

    plain = {name: getattr(np, name) for name in ("sqrt", "abs", "log1p", "sin", "cos")}
    return {"bs": stateful_transform(bs), **plain}


def _evaluate(process: str, spec: Any, columns: Columns, n_rows: int) -> tuple[Any, FloatArray]:
    from formulaic.errors import DataMismatchWarning, FormulaicError

    frame = pd.DataFrame(columns, index=pd.RangeIndex(n_rows), copy=False)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # formulaic would code an unseen level of C(x) as the reference level.
            warnings.simplefilter("error", DataMismatchWarning)
            result = spec.get_model_matrix(frame, context=_context())
    except DataMismatchWarning as error:
        found = str(error).rpartition("{")[2].partition("}")[0]
        raise ValueError(
            f"A factor of the {process} formula has a level that the fit never saw: {found}."
        ) from None
    except FormulaicError as error:
        raise ValueError(f"Cannot compute the {process} formula. {error}") from error
    return result.model_spec, np.asarray(result.__wrapped__, dtype=float)


def _learn_spec(
    process: str, formula: Formula, columns: Columns, weights: FloatArray
) -> tuple[Any, FloatArray]:
    from formulaic import ModelSpec, SimpleFormula
    from formulaic.parser import types

    terms = [types.Term([types.Factor("1", eval_method="literal")])] * formula.intercept
    for term in formula.terms:
        methods = {factor.text: "lookup" if factor.is_column else "python" for factor in term}
        terms.append(types.Term([types.Factor(text, eval_method=m) for text, m in methods.items()]))
    blank = ModelSpec(formula=SimpleFormula(terms), output="numpy", na_action="ignore")
    copies = weights.astype(np.intp)
    if (copies == weights).all() and len(weights) < copies.sum() <= _MOST_REPEATED_ROWS:
        # A whole weight stands for copies of the row, in the means and knots too.
        repeated = {name: column.repeat(copies) for name, column in columns.items()}
        spec, matrix = _evaluate(process, blank, repeated, int(copies.sum()))
        matrix = matrix[np.cumsum(copies) - 1]
    else:
        spec, matrix = _evaluate(process, blank, columns, len(weights))

    doubtful = [factor.text for factor in formula.factors if not factor.row_wise]
    extremes = {0, *matrix.argmin(axis=0), *matrix.argmax(axis=0)} if doubtful else ()
    for row in extremes:
        single = {name: column[row : row + 1] for name, column in columns.items()}
        alone = _evaluate(process, spec, single, 1)[1]
        if not np.allclose(alone, matrix[row], atol=0, equal_nan=True):
            raise ValueError(
                f"The value of {listing(doubtful)} at one site depends on the other sites, so "
                "predictions would be wrong. Use center(x) or scale(x), or add the column to X."
            )
    return spec, np.asfortranarray(matrix)
