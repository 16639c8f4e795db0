"""The built-in factor `site`: recognise the rows of a new table that are sites of the fit.

A site's id is its label in the index of X. Row numbers are poor ids, since any other table has them
too. So a row that has only a number must also have the covariates that it had in the fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from occusk._encoding.table import Table, is_factor
from occusk._runtime import warn
from occusk._typing import IntArray
from occusk.exceptions import DataWarning

#: An index of this name marks rows that are no sites of the fit, such as the cells of a raster.
ELSEWHERE = "unsurveyed place"
_MOST_COMPARED = 20


def _checksums(table: Table, name: str) -> IntArray:
    try:
        column = table.column(name)
    except ValueError:  # No formula could use this column, so it is not compared.
        return np.zeros(len(table), dtype=np.intp)
    values = np.asarray(column, dtype=object) if is_factor(column) else column.astype(np.float32)
    return np.asarray(pd.util.hash_array(values)).view(np.intp)


def _keys(index: pd.Index) -> pd.Index:
    """Return the labels as distinct objects. A label that is repeated gets a number."""
    labels = pd.Series(index.to_flat_index().to_numpy(object))
    if isinstance(index, pd.MultiIndex):
        labels = labels.map(lambda parts: "/".join(map(str, parts))).astype(object)
    if labels.is_unique and labels.notna().all():
        return pd.Index(labels, dtype=object, tupleize_cols=False)
    copies = labels.groupby(labels.map(repr)).cumcount()
    pairs = zip(labels, copies, strict=True)
    keys = [
        f"{label} ({k + 1})" if k or label != label or label is None else label
        for label, k in pairs
    ]
    return pd.Index(keys, dtype=object, tupleize_cols=False)


@dataclass(frozen=True, eq=False)
class FittedSites:
    """The ids of the training rows, with checksums of some of their covariates."""

    keys: pd.Index
    index_name: object
    checksums: dict[str, IntArray]
    #: Whether all the rows of any table are taken as one new site, as for a contrast.
    as_one: bool = False
    #: In a loaded model, the columns whose checksums were not saved, since no formula uses them.
    unchecked: tuple[str, ...] = ()

    @classmethod
    def of(cls, table: Table, columns: Sequence[str]) -> "FittedSites":
        checksums = {name: _checksums(table, name) for name in columns[:_MOST_COMPARED]}
        return cls(_keys(table.index), table.index.name, checksums)

    def _positions(self, table: Table) -> IntArray:
        """Return the training row of each row of the table, or -1 for a new site."""
        index = table.index
        if self.as_one or index.name == ELSEWHERE:
            return np.full(len(table), -1)
        found = self.keys.get_indexer(_keys(index))
        found = np.where(found < 0, self.keys.get_indexer(index.to_flat_index()), found)
        if (found < 0).any() and (texts := self.keys.map(str)).is_unique:
            # One id such as 50a makes a reader take all the others as text, in one file alone.
            found = np.where(found < 0, texts.get_indexer(index.to_flat_index().map(str)), found)
        is_named = index.name is not None and index.name == self.index_name
        names = list(filter(table.has, self.checksums))
        if is_named or not pd.api.types.is_integer_dtype(index.dtype):
            self._warn_of_reused_ids(table, found, names)
            return np.asarray(found)
        if not names:
            is_other = len(index) != len(self.keys) and index.equals(pd.RangeIndex(len(index)))
            if (is_other or any(map(table.has, self.unchecked))) and (found >= 0).any():
                warn(
                    "These rows were taken as sites of the fit, with their effects, by their row "
                    "numbers alone: the model has none of their covariates to compare. For "
                    "new sites give X another index. For the same sites name the index, in the "
                    "fit too.",
                    DataWarning,
                )
            return np.asarray(found)
        # Each column has its own multiplier, so that the sum stands for the whole row.
        ours = np.sum([(2 * k + 1) * self.checksums[n] for k, n in enumerate(names)], axis=0)
        theirs = np.sum([(2 * k + 1) * _checksums(table, n) for k, n in enumerate(names)], axis=0)
        differs = theirs != ours[found]
        is_altered = len(table) == len(self.keys) and (found >= 0).all()
        is_distinctive = len(set(ours)) > len(ours) / 2
        is_renumbered = np.isin(theirs, ours).all() and is_distinctive
        if differs.any() and (is_altered or is_renumbered):
            warn(
                f"{differs.sum():,} rows have other covariates than the fit's site of their row "
                "number, so they are taken as new sites without its effect. To mark rows as the "
                "same sites, keep their labels in a named index, as with X.rename_axis('id'), in "
                "the fit too.",
                DataWarning,
            )
        if is_distinctive or is_altered:
            return np.where(differs, -1, found)
        # Many sites have the same covariates, so a row can match its number by chance.
        if (differs & (found >= 0)).any():
            return np.full(len(table), -1)
        if (found >= 0).any() and index.equals(pd.RangeIndex(len(index))):
            warn(
                "These rows were taken as sites of the fit, with their effects, by their row "
                "numbers and by covariates that many sites share. For new sites give X another "
                "index. For the same sites name the index, in the fit too.",
                DataWarning,
            )
        return np.asarray(found)

    def _warn_of_reused_ids(self, table: Table, found: IntArray, names: list[str]) -> None:
        """Warn if rows have the ids of fitted sites, but not one covariate as those had it."""
        known = found >= 0
        same = (_checksums(table, n)[known] == self.checksums[n][found[known]] for n in names)
        if len(names) > 1 and known.sum() > 2 and not any(each.mean() > 0.9 for each in same):
            warn(
                f"{known.sum():,} rows have the ids of fitted sites, and get their effects, but "
                "every covariate differs. If they are other sites, give them other ids.",
                DataWarning,
            )

    def count_in(self, table: Table) -> int:
        """Return how many rows of a table are sites of the fit."""
        return int(np.count_nonzero(self._positions(table) >= 0))

    def column(self, table: Table) -> pd.Categorical:
        """Return the site of each row. New sites have labels that the fit never saw."""
        codes = self._positions(table)
        n_new = 1 if self.as_one else np.count_nonzero(codes < 0)
        codes[codes < 0] = len(self.keys) + np.arange(n_new)
        new = pd.Index([f"(new site {k + 1})" for k in range(n_new)], dtype=object)
        return pd.Categorical.from_codes(codes, self.keys.append(new).astype(object))
