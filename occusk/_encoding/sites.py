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
    column = table.column(name)
    values = np.asarray(column, dtype=object) if is_factor(column) else column.astype(np.float32)
    return np.asarray(pd.util.hash_array(values)).view(np.intp)


def _keys(index: pd.Index) -> pd.Index:
    """Return the labels as distinct objects. A label that is repeated gets a number."""
    labels = pd.Series(index.to_flat_index().to_numpy(object))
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
        is_named = index.name is not None and index.name == self.index_name
        if is_named or not pd.api.types.is_integer_dtype(index.dtype):
            return np.asarray(found)
        differs = np.zeros(len(table), dtype=bool)
        for name in filter(table.has, self.checksums):
            differs |= _checksums(table, name) != self.checksums[name][found]
        if len(table) == len(self.keys) and (found >= 0).all() and differs.any():
            warn(
                f"{differs.sum():,} rows have the row number of a site of the fit, but other "
                "covariates, so they are taken as new sites without its effect. To mark them as "
                "the same sites, name the index, as with X.rename_axis('id'), in the fit too.",
                DataWarning,
            )
        return np.where(differs, -1, found)

    def column(self, table: Table) -> pd.Categorical:
        """Return the site of each row. New sites have labels that the fit never saw."""
        codes = self._positions(table)
        n_new = 1 if self.as_one else np.count_nonzero(codes < 0)
        codes[codes < 0] = len(self.keys) + np.arange(n_new)
        new = pd.Index([f"(new site {k + 1})" for k in range(n_new)], dtype=object)
        return pd.Categorical.from_codes(codes, self.keys.append(new).astype(object))
