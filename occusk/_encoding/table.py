"""One view of X, whether pandas, polars or an array. A column is read only when it is used."""

from collections.abc import Collection, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from occusk._arguments import listing
from occusk._encoding.geometry import without_geometry
from occusk._numerics.core.problem import BLOCK_SIZE
from occusk._numerics.core.threads import in_blocks
from occusk._runtime import warn
from occusk._typing import BoolArray, FloatArray, IntArray, TableLike
from occusk.exceptions import DataWarning

#: A float array, or a `pandas.Categorical` for a factor.
Column: TypeAlias = Any
_FLOAT = np.dtype(float)
#: The most cells of a sparse X, which take 4 GB when dense.
_MOST_FROM_SPARSE = 500_000_000


def is_factor(column: Column) -> bool:
    return isinstance(column, pd.Categorical)


def is_missing(column: Column) -> BoolArray:
    return np.asarray(column.codes < 0 if is_factor(column) else np.isnan(column))


def _dense(X: Any) -> Any:
    """Return a sparse matrix as an array, which is what every design is built from."""
    if X.ndim == 2 and X.shape[0] * X.shape[1] > _MOST_FROM_SPARSE:
        raise ValueError(
            f"A sparse X is made dense, and {X.shape[0]:,} × {X.shape[1]:,} cells would take "
            f"{8e-9 * X.shape[0] * X.shape[1]:.0f} GB. Drop the rarest columns, "
            "or reduce them first, as with TruncatedSVD."
        )
    return X.toarray(order="F")


@dataclass(frozen=True, eq=False)
class Table:
    """Columns by name. Those of an array are called x0, x1, and so on."""

    data: Any
    names: tuple[str, ...]
    #: Whether the names are the user's own.
    named: bool
    index: pd.Index

    @classmethod
    def of(cls, X: TableLike, n_rows_if_none: int = 0) -> "Table":
        """Wrap any supported X. None gives a table of `n_rows_if_none` rows and no columns."""
        if isinstance(X, Table):
            return X
        if X is None:
            return cls(None, (), True, pd.RangeIndex(n_rows_if_none))
        if sparse.issparse(X):
            X = _dense(X)
        X = without_geometry(X)
        if isinstance(X, pd.Series):
            X = X.to_frame()
        if isinstance(X, dict):
            X = pd.DataFrame(X)
        if isinstance(X, pd.DataFrame) or hasattr(X, "to_series"):
            index = X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(len(X))
            labels = list(X.columns)
            if labels and labels == list(range(len(labels))):
                return cls(X, tuple(f"x{i}" for i in labels), False, index)
            return cls(X, tuple(map(str, labels)), True, index)
        if isinstance(X, np.ma.MaskedArray):
            X = np.ma.filled(X.astype(float), np.nan)
        array = np.asarray(X)
        if array.dtype.names:
            return cls.of(pd.DataFrame(array))
        if array.dtype.kind in "US":  # A list that mixes text with numbers keeps its numbers.
            array = np.asarray(X, dtype=object)
        if array.ndim != 2:
            raise ValueError(
                f"X must have a row for each site and a column for each covariate, not shape "
                f"{array.shape}. Reshape your data with X.reshape(-1, 1) if it is one covariate."
            )
        names = tuple(f"x{i}" for i in range(array.shape[1]))
        return cls(array, names, False, pd.RangeIndex(len(array)))

    def __len__(self) -> int:
        return len(self.index)

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            positions.setdefault(name, []).append(position)
        return positions

    def has(self, name: str) -> bool:
        return name in self._positions

    def part(self, rows: slice | IntArray) -> TableLike:
        """Return these rows as an X. Those of an array keep their numbers, which identify sites."""
        if self.data is None or (isinstance(rows, slice) and rows.stop - rows.start >= len(self)):
            return self.data
        data = getattr(self.data, "iloc", self.data)[rows]
        return replace(self, data=data, index=self.index[rows])

    def snapshot(self, names: Collection[str]) -> TableLike:
        """Return a copy of these columns alone. Without names, the others stay in place as NaN."""
        if self.data is None:
            return None
        if self.named and isinstance(self.data, pd.DataFrame):
            places = [k for k, name in enumerate(self.names) if name in names]
            if len(places) < len(self.names):
                return self.data.take(places, axis=1)
            # From version 3, pandas copies on write, so a shallow copy is enough.
            return self.data.copy(deep=pd.__version__.startswith("2."))
        kept = {n: deepcopy(self.raw(n)) for n in self.names if n in names}
        frame = pd.DataFrame({n: getattr(v, "array", v) for n, v in kept.items()}, self.index)
        if self.named:
            return frame
        return frame.reindex(columns=self.names).set_axis(range(len(self.names)), axis=1)

    def aligned(self, names: tuple[str, ...], named: bool, owner: str) -> "Table":
        """Match a training table: by name where both have names, and otherwise by position."""
        if self.data is None or not names or (named and self.named):
            return self
        if len(self.names) != len(names):
            raise ValueError(
                f"X has {len(self.names)} features, but {owner} is expecting {len(names)} "
                "features as input. Without column names, X needs every column it had in the fit."
            )
        if named != self.named:
            first, second = ("does not have valid", "with") if named else ("has", "without")
            warn(
                f"X {first} feature names, but {owner} was fitted {second} feature names, so its "
                "columns are matched by position. Pass frames both times, or arrays both times.",
                DataWarning,
            )
        return replace(self, names=names)

    def name_of(self, key: Any, argument: str) -> str:
        """Return the column name that a name or a position stands for."""
        if isinstance(key, str):
            return key
        width = len(self.names)
        if isinstance(key, int | np.integer) and not isinstance(key, bool):
            if -width <= key < width:
                return self.names[key]
            raise ValueError(f"{argument} asks for position {key}, but X has {width} columns.")
        raise ValueError(f"{argument} must list column names or positions, not {key!r}.")

    def require(self, names: Sequence[str], purpose: str) -> None:
        """Refuse to go on without these columns."""
        absent = [name for name in names if name not in self._positions]
        if not absent:
            return
        if self.data is None:
            has = "X is None"
        elif self.named:
            has = f"The columns of X are: {listing(self.names, 30)}"
        else:
            has = (
                f"X has no column names, so its columns are called {listing(self.names)}. "
                "In a pipeline, set_output(transform='pandas') keeps the names"
            )
        raise ValueError(f"{purpose} needs {listing(map(repr, absent))}, not found in X. {has}.")

    @cached_property
    def _fetched(self) -> dict[str, Any]:
        """A cache of columns, as frames are slow to index. Small float frames fill it at once."""
        frame, width = self.data, len(self.names)
        small = isinstance(frame, pd.DataFrame) and 0 < width < 50 and len(self) < 2000
        if small and len(self._positions) == width and (frame.dtypes.to_numpy() == _FLOAT).all():
            return dict(zip(self.names, frame.to_numpy().T, strict=True))
        return {}

    def raw(self, name: str) -> Any:
        """Return a column as X stores it, before conversion to floats or a factor."""
        if name in self._fetched:
            return self._fetched[name]
        position, *others = self._positions[name]
        if others:
            raise ValueError(f"X has more than one column called {name!r}. Rename one.")
        if isinstance(self.data, np.ndarray):
            values = self.data[:, position]
        elif isinstance(self.data, pd.DataFrame):
            values = self.data[self.data.columns[position]]
        else:
            series = self.data.to_series(position)
            values = series.to_numpy()
            if type(series.dtype).__name__ == "Enum":
                values = pd.Categorical(values, categories=series.dtype.categories.to_list())
        return self._fetched.setdefault(name, values)

    def column(self, name: str) -> Column:
        """Return a column as numbers or as a factor."""
        column = _convert(self.raw(name), name)
        if not is_factor(column) and np.isinf(column).any():
            site = self.index[np.isinf(column).argmax()]
            raise ValueError(f"{name!r} is infinite at site {site}. Use NaN for a missing value.")
        return column

    def is_boolean(self, name: str) -> bool:
        """Say whether a column holds true and false, and perhaps gaps."""
        values = self.raw(name)
        if values.dtype == object:
            return bool(pd.api.types.infer_dtype(values[~pd.isna(values)]) == "boolean")
        return bool(values.dtype.kind == "b")

    def numbers(self, name: str) -> FloatArray | None:
        """Return a column if it is numeric, and None whatever else it holds."""
        try:
            column = _convert(self.raw(name), name)
        except (ValueError, TypeError):
            return None
        return None if is_factor(column) else np.asarray(column)

    def points(self, coordinates: Sequence[Any]) -> FloatArray:
        """Return the two coordinates of every row."""
        if isinstance(coordinates, str) or len(coordinates) != 2:
            raise ValueError(f"coordinates must name two columns, not {coordinates!r}.")
        names = [self.name_of(key, "coordinates") for key in coordinates]
        self.require(names, "coordinates")
        columns = [self.column(name) for name in names]
        for name, column in zip(names, columns, strict=True):
            if is_factor(column) or is_missing(column).any():
                site = self.index[is_missing(column).argmax()]
                raise ValueError(f"The coordinate {name!r} is not a number at site {site}.")
        return np.column_stack(columns)

    def with_columns(self, columns: dict[int, FloatArray]) -> TableLike:
        """Return a copy of X, of its own kind, with the columns at these positions replaced."""
        if self.data is None:
            return None
        if isinstance(self.data, np.ndarray):
            array = self.data.astype(object if self.data.dtype == object else float)
            for position, values in columns.items():
                array[:, position] = values
            return array
        if not isinstance(self.data, pd.DataFrame):
            return self.data.with_columns(**{self.data.columns[i]: v for i, v in columns.items()})
        old = enumerate(column.array for _, column in self.data.items())
        frame = pd.DataFrame(dict(old) | columns, self.data.index)
        return frame.set_axis(self.data.columns, axis=1)


def _convert(values: Any, name: str) -> Column:
    """Convert a raw column to floats or a categorical. Blank text counts as missing."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return pd.Categorical(values)
    kind = values.dtype.kind
    if kind in "biuf":
        if isinstance(values.dtype, np.dtype):
            return np.asarray(getattr(values, "values", values), dtype=float)
        return values.to_numpy(dtype=float, na_value=np.nan)
    if kind == "c":
        raise ValueError(f"Complex data not supported: {name!r} is complex.")
    if kind in "mM":
        raise ValueError(f"{name!r} holds dates or times. Turn them into numbers, such as days.")

    try:
        codes, distinct = pd.factorize(values)
    except TypeError as error:
        raise TypeError(
            f"{name!r} holds an {error}. Each cell of the X argument must be a string or a number."
        ) from None
    distinct = np.asarray(distinct, dtype=object)
    text = [value for value in distinct if isinstance(value, str)]
    if len(text) == len(distinct) > 0:
        levels = sorted(value for value in text if value.strip())
        positions = np.append(pd.Index(levels, dtype=object).get_indexer(distinct), -1)
        return pd.Categorical.from_codes(positions[codes], levels)
    if text:
        number = next(value for value in distinct if not isinstance(value, str))
        raise ValueError(
            f"{name!r} mixes text such as {text[0]!r} with other values such as {number!r}. "
            "Make it all numbers, with NaN where missing, or all text."
        )
    try:
        return np.append(distinct.astype(float), np.nan)[codes]
    except TypeError as error:
        odd = next(value for value in distinct if not isinstance(value, Real))
        raise ValueError(f"{name!r} holds {odd!r}, which is neither a number nor text.") from error


def stack(table: Table, stem: str, names: Sequence[str]) -> Column:
    """Stack the columns of the covariate `stem` into one, with each site's visits together."""
    columns = [table.column(name) for name in names]
    factors = [column for column in columns if is_factor(column)]
    if not factors:
        cells = np.empty((len(table), len(columns)))

        def fill(rows: slice) -> None:
            for visit, column in enumerate(columns):
                cells[rows, visit] = column[rows]

        in_blocks(fill, len(cells), max(BLOCK_SIZE // len(columns), 2000))
        return cells.ravel()
    for name, column in zip(names, columns, strict=True):
        if not is_factor(column) and not is_missing(column).all():
            raise ValueError(
                f"The visit covariate {stem!r} is numeric in {name!r} but text in another column. "
                "Give its columns one type, with NaN for a missing value."
            )
    levels = factors[0].categories
    if not all(factor.categories.equals(levels) for factor in factors):
        levels = pd.Index(sorted({level for factor in factors for level in factor.categories}))
    codes = [
        column.set_categories(levels).codes if is_factor(column) else np.full(len(table), -1)
        for column in columns
    ]
    return pd.Categorical.from_codes(np.stack(codes, axis=1).ravel(), levels)
