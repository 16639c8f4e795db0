"""Transformers that respect visit covariates."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from occusk._arguments import listing
from occusk._encoding.histories import read_weights
from occusk._encoding.stems import declared_columns, stem_columns
from occusk._encoding.table import Table
from occusk._runtime import warn
from occusk._typing import TableLike
from occusk.exceptions import DataWarning

__all__ = ["VisitScaler"]

_NUMBERED = re.compile(r"(.*?\D)[_.]?\d+([_.]\d+)?")


class VisitScaler(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Standardise numeric columns, with one mean and sd for all the columns of a visit covariate.

    `StandardScaler` would scale `date1` and `date2` apart, and so change the model. Like `scale()`
    in a formula, this divides by the sample standard deviation. It counts every value that is
    not NaN, even for a visit not made. NaN and text pass through, and a frame stays a frame.

    Parameters
    ----------
    visit_covariates : list of stems, dict of column lists, or None
        With None, columns that differ only in a final number are pooled, with a warning. Pass `[]`
        if they are all site covariates.
    exclude : list of column names or positions
        Columns to leave as they are, such as coordinates.

    Attributes
    ----------
    mean_, scale_ : Series
        By the name of each scaled column.

    Examples
    --------
    >>> import pandas as pd
    >>> X = pd.DataFrame({"date1": [0.0, 2.0], "date2": [4.0, 6.0]})
    >>> VisitScaler(["date"]).fit(X).mean_.tolist()
    [3.0, 3.0]
    """

    def __init__(self, visit_covariates: Any = None, *, exclude: Sequence[Any] = ()) -> None:
        self.visit_covariates = visit_covariates
        self.exclude = exclude

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def _pools(self, table: Table, numeric: list[str]) -> dict[str, list[str]]:
        """Return the columns of each visit covariate by stem, and warn where that is a guess."""
        stems = self.visit_covariates
        if isinstance(stems, Mapping):
            pools = declared_columns(table, stems)
            table.require([name for pool in pools.values() for name in pool], "visit_covariates")
            return pools
        if stems is None and not table.named:
            warn(
                "X has no column names, so VisitScaler scaled every column apart, which changes a "
                "visit covariate. Give its positions in visit_covariates, or pass [] for none.",
                DataWarning,
            )
        matches = [
            match for name in numeric if table.named and (match := _NUMBERED.fullmatch(name))
        ]
        counts = Counter(match[1] for match in matches)
        if stems is None:
            stems = [stem for stem, count in counts.items() if count > 1]
            if stems:
                warn(
                    f"VisitScaler took {listing(map(repr, stems))} for visit covariates and pooled "
                    f"their columns. Confirm with visit_covariates={stems}, or pass [] for none.",
                    DataWarning,
                )
        pools = {
            s: stem_columns(s, table.names) for s in ([stems] if isinstance(stems, str) else stems)
        }
        table.require([f"{stem}1" for stem, pool in pools.items() if not pool], "visit_covariates")
        sizes, doubled = set(map(len, pools.values())), {m[1] for m in matches if m[2]}
        alike = [s for s, n in counts.items() if n > 1 and (n in sizes or s in doubled)]
        if pools and (left := [stem for stem in alike if stem not in pools]):
            warn(
                f"VisitScaler scaled the columns of {listing(map(repr, left))} apart, which "
                "changes a visit covariate. Add that stem to visit_covariates, or its columns to "
                "exclude.",
                DataWarning,
            )
        return pools

    def fit(self, X: TableLike, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn the means and standard deviations."""
        table = Table.of(X)
        if X is not None and len(table) == 0:
            raise ValueError("X has no rows to learn from.")
        weights = read_weights(sample_weight, len(table))
        excluded = [table.name_of(key, "exclude") for key in self.exclude]
        table.require(excluded, "exclude")
        columns = {name: table.numbers(name) for name in table.names if name not in excluded}
        numeric = {name: column for name, column in columns.items() if column is not None}
        by_stem = self._pools(table, list(numeric))
        pools = [[name for name in pool if name in numeric] for pool in by_stem.values()]
        self._examples = {stem: p[0] for stem, p in zip(by_stem, pools, strict=True) if p}
        pooled = {name for pool in pools for name in pool}
        mean: dict[str, float] = {}
        scale: dict[str, float] = {}
        for pool in filter(None, pools + [[name] for name in numeric if name not in pooled]):
            values = np.stack([numeric[name] for name in pool])
            known = np.isfinite(values) & (weights > 0)
            values, share = values[known], np.broadcast_to(weights, known.shape)[known]
            center = float(np.average(values, weights=share)) if len(values) else 0.0
            sd = 1.0
            if len(values) and np.ptp(values) > 0:
                freedom = share.sum() - 1 if share.sum() >= 2 else share.sum()
                sd = np.sqrt(share @ (values - center) ** 2 / freedom)
            mean |= dict.fromkeys(pool, center)
            scale |= dict.fromkeys(pool, sd)
        self.mean_, self.scale_ = pd.Series(mean, dtype=float), pd.Series(scale, dtype=float)
        self._names, self._named = table.names, table.named
        self.n_features_in_ = len(table.names)
        if table.named:
            self.feature_names_in_ = np.array(table.names, dtype=object)
        return self

    def transform(self, X: TableLike) -> TableLike:
        """Return X standardised. A frame may hold just some of the training columns."""
        return self._map(X, lambda name, x: (x - self.mean_[name]) / self.scale_[name])

    def inverse_transform(self, X: TableLike) -> TableLike:
        """Return X in its original units."""
        return self._map(X, lambda name, x: x * self.scale_[name] + self.mean_[name])

    def _map(self, X: TableLike, change: Any) -> TableLike:
        """Apply `change(name, values)` to each column that has a fitted mean and scale."""
        check_is_fitted(self)
        table = Table.of(X).aligned(self._names, self._named, type(self).__name__)
        changed = {}
        for position, name in enumerate(table.names):
            like = name
            if name not in self._names:  # One column for all the visits, or a later season's.
                stem = match[1] if (match := _NUMBERED.fullmatch(name)) else name
                like = self._examples.get(name) or self._examples.get(stem, name)
            if like in self.mean_.index:
                column = table.numbers(name)
                if column is None:
                    raise ValueError(f"{name!r} was numeric in the fit but is not now.")
                changed[position] = change(like, column)
        return table.with_columns(changed)
