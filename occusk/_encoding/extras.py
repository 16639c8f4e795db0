"""The parts of a linear predictor beyond the design matrix: offsets and random effects."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from occusk._encoding.design import Columns, Design, select
from occusk._encoding.field import FieldTerm
from occusk._encoding.groups import RandomTerm
from occusk._encoding.series import SeriesTerm
from occusk._encoding.table import Column, is_factor
from occusk._encoding.terms import Formula, Random
from occusk._numerics.core.problem import Extra
from occusk._runtime import warn
from occusk._typing import BoolArray, FloatArray
from occusk.exceptions import IdentifiabilityWarning


@dataclass(frozen=True, eq=False)
class Extras:
    """The offsets and random terms of one process, such as occupancy or detection."""

    process: str
    offsets: Design | None
    random: tuple[RandomTerm, ...]

    @classmethod
    def learn(
        cls, process: str, formula: Formula, columns: Columns, rows: BoolArray, weights: FloatArray
    ) -> "Extras":
        used, offsets = select(columns, rows), None
        if formula.offsets:
            for name in (name for factor in formula.offsets for name in factor.variables):
                _refuse_text(name, used[name])
            terms = Formula(False, tuple((factor,) for factor in formula.offsets))
            try:
                offsets = Design.learn(process, terms, columns, rows, weights)[0]
            except ValueError as error:
                raise ValueError(str(error).replace(" term I(", " term offset(")) from None
        intercepts = [s.name for s in formula.random if s.effects.intercept and not s.field]
        if len(set(intercepts)) < len(intercepts):
            warn(
                f"The {process} formula gives the same groups two random intercepts, so the data "
                "fix only the sum of their variances. Keep one, as in (1 | g) + (0 + x | g).",
                IdentifiabilityWarning,
            )
        specs = [
            s._replace(
                effects=replace(s.effects, booleans=formula.booleans & {*s.effects.variables})
            )
            for s in formula.random
        ]
        return cls(
            process,
            offsets,
            tuple(_kind_of(s).learn(process, s, used, weights) for s in specs),
        )

    def _offset(self, columns: Columns, rows: BoolArray) -> FloatArray:
        assert self.offsets is not None
        return np.asarray(self.offsets.build(self.offsets.recode(columns, rows), rows).sum(axis=1))

    def with_finite_offset(self, columns: Columns, rows: BoolArray) -> BoolArray:
        """Return the mask `rows`, less those whose offset is not finite."""
        if self.offsets is None:
            return rows
        finite = rows.copy()
        finite[rows] = np.isfinite(self._offset(columns, rows))
        return finite

    def build(self, columns: Columns, rows: BoolArray, groups: str = "known") -> Extra:
        """Return the offset and the sparse random-effects matrix of the chosen rows.

        If `groups` is "known", rows use the fitted effects of their groups. If it is "typical",
        random effects are left out. Otherwise every group is treated as new. Effects of the seasons
        alone are always the fitted ones.
        """
        offset, random = None, None
        if self.offsets is not None:
            offset = self._offset(columns, rows)
            if n_bad := np.count_nonzero(~np.isfinite(offset)):
                raise ValueError(
                    f"The offset of {self.process} is not finite in {n_bad} rows, as after the log "
                    "of zero. Make those values NaN."
                )
        if any(groups != "typical" or term.spec.is_seasonal for term in self.random):
            used, n_rows = select(columns, rows), int(np.count_nonzero(rows))
            parts = [
                term.build(used, n_rows, new=groups != "known" and not term.spec.is_seasonal)
                if groups != "typical" or term.spec.is_seasonal
                else sparse.csr_array((n_rows, term.width))
                for term in self.random
            ]
            random = sparse.hstack(parts, format="csr") if len(parts) > 1 else parts[0]
        return Extra(offset, random)


def _kind_of(spec: Random) -> type[RandomTerm]:
    return FieldTerm if spec.field else SeriesTerm if spec.series else RandomTerm


def _refuse_text(name: str, column: Column) -> None:
    if is_factor(column):
        raise ValueError(f"An offset needs numbers, but {name!r} holds {column.categories[0]!r}.")
