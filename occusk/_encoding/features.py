"""The table that a learner such as a tree sees, in place of a linear model's design matrix.

Each column is one feature. A factor is one column of codes, and a missing value stays NaN.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from occusk._encoding.design import Columns, Design, Levels, check_levels, complete, select
from occusk._encoding.table import Column, is_factor, is_missing
from occusk._encoding.terms import Factor, Formula
from occusk._typing import BoolArray, FloatArray


@dataclass(frozen=True, eq=False)
class FeatureTable(Design):
    """A column of ones, and then each distinct factor of the formula's terms.

    The learner finds interactions by itself, so `a:b` gives it `a` and `b`.
    """

    #: Each feature: a column of X, or an expression with the design that computes it.
    parts: tuple[tuple[Factor, Design | None], ...] = ()

    @classmethod
    def of(
        cls, process: str, formula: Formula, columns: Columns, rows: BoolArray, weights: FloatArray
    ) -> tuple["FeatureTable", FloatArray]:
        """Learn from the chosen rows, which have these weights and may lack values."""
        if formula.bases or not formula.intercept:
            wrong = formula.bases[0].text if formula.bases else "a formula without an intercept"
            raise ValueError(
                f"A learner finds the shape of {process} by itself, and takes no {wrong}. Name "
                "only the covariates."
            )
        used, names, levels, parts = select(columns, rows), ["Intercept"], {}, []
        plain = (Factor(f.coded, True, (f.coded,)) if f.coded else f for f in formula.factors)
        coded = {factor.coded for factor in formula.factors}
        for factor in dict.fromkeys(plain):
            own, design = {name: used[name] for name in factor.variables}, None
            if not (known := complete(own, len(weights))).any():
                raise ValueError(f"{factor.text!r} has no value in any row of the {process} fit.")
            if not factor.is_column:
                term = Formula(False, ((factor,),), booleans=formula.booleans & own.keys())
                design = Design.learn(process, term, own, known, weights[known])[0]
            elif is_factor(used[factor.text]) or factor.text in coded:
                fitted = pd.Categorical(used[factor.text]).remove_unused_categories().categories
                present = pd.Categorical(columns[factor.text]).remove_unused_categories().categories
                check_levels(factor.text, fitted, len(weights))
                idle = present.difference(fitted, sort=False)
                levels[factor.text] = Levels(fitted, idle, not is_factor(used[factor.text]))
            names += [factor.text] if design is None else design.names
            parts.append((factor, design))
        table = cls(process, formula, tuple(names), levels, None, (), tuple(parts))
        return table, table.build(columns, rows)

    def recode(self, columns: Columns, wanted: BoolArray) -> dict[str, Column]:
        """Check the columns against those of the fit. `build` gives the factors their codes."""
        plain = tuple((factor,) for factor, design in self.parts if design is None)
        Design(self.process, Formula(True, plain), (), self.levels, None, ()).recode(
            columns, wanted
        )
        return dict(columns)

    def build(self, columns: Columns, rows: BoolArray) -> FloatArray:
        used, n_rows = select(columns, rows), int(np.count_nonzero(rows))
        matrix, place = np.ones((n_rows, len(self.names)), order="F"), 1
        for factor, design in self.parts if n_rows else ():
            own = {name: used[name] for name in factor.variables}
            if design is not None:
                known, block = complete(own, n_rows), matrix[:, place : place + len(design.names)]
                block[known], block[~known] = design.build(design.recode(own, known), known), np.nan
            elif factor.text in self.levels:
                values = pd.Categorical(own[factor.text])
                codes = self.levels[factor.text].fitted.get_indexer(values.categories)
                matrix[:, place] = np.append(np.where(codes < 0, np.nan, codes), np.nan)[
                    values.codes
                ]
            else:
                matrix[:, place] = np.asarray(own[factor.text], dtype=float)
            place += 1 if design is None else len(design.names)
        return matrix

    @property
    def term_columns(self) -> list[tuple[frozenset[str], range]]:
        found, first = [], 1
        for factor, design in self.parts:
            width = 1 if design is None else len(design.names)
            found.append((frozenset(factor.variables), range(first, first := first + width)))
        return found

    def frame(self, matrix: FloatArray) -> pd.DataFrame:
        """Return the features of a matrix by name, with each factor as a categorical column."""
        table = pd.DataFrame(matrix[:, 1:], columns=list(self.names[1:]))
        for name, levels in self.levels.items():
            codes = table[name].fillna(-1).to_numpy(np.intp)
            table[name] = pd.Categorical.from_codes(codes, levels.fitted)
        return table

    def without_gaps(self, matrix: FloatArray) -> FloatArray:
        """Return the matrix with each missing value replaced by the mean of its column."""
        return np.where(np.isnan(matrix), np.nanmean(matrix, axis=0), matrix)


def as_table(process: str, formula: Formula, columns: Columns) -> Formula:
    """Mark a formula as the features of a learner. It is a `revise` for `encode_training`."""
    return replace(formula, is_table=True)


def with_gaps(formula: Formula, columns: Columns, rows: BoolArray) -> Formula:
    """Note which variables are missing in these rows of the fit.

    Any other is needed for a prediction, because trees would take a gap in it for a zero.
    """
    lacking = (name for name, column in columns.items() if is_missing(column)[rows].any())
    return replace(formula, optional=frozenset(lacking))
