"""`FileTable`, the table that the readers work on, and the recognition of missing values."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from occusk._typing import BoolArray, FloatArray, IntArray
from occusk.io._files import Cells, as_text
from occusk.io._names import as_list, listed, match, usual
from occusk.io._survey import Reading

MISSING = frozenset(
    spelling
    for word in (
        *("", "-", "--", "–", "—", ".", "?", "NA", "N/A", "NaN", "NaT", "N.A.", "<NA>", "NULL"),
        *("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!", "#NV"),
    )
    for spelling in (word, word.lower(), word.upper())
)
_PLAIN_NUMBER = re.compile(r"(-?(?:0|[1-9]\d*))(?:[.,](\d+))?")


class Coded(NamedTuple):
    """A factorised text column: `cells` has the distinct values, and `cells[codes]` every row."""

    codes: IntArray
    cells: Cells

    @classmethod
    def of(cls, values: Any, cells: Cells | None = None) -> "Coded":
        """Factorise `values`, which are text or, if `cells` is given, indices into it."""
        codes, found = pd.factorize(values)
        small = codes.astype(np.min_scalar_type(-len(found) - 1))
        return cls(small, found if cells is None else cells[found])

    def take(self, rows: IntArray) -> "Coded":
        return Coded.of(self.codes[rows], self.cells)


class Numbers(NamedTuple):
    """A column of a large file that was parsed as numbers."""

    values: FloatArray
    #: The text of some cells. Calling `text` reads the text of all of them.
    sample: Cells
    text: Callable[[], Cells]

    def take(self, rows: IntArray) -> "Numbers":
        return Numbers(self.values[rows], self.sample, lambda: self.text()[rows])


@dataclass
class FileTable:
    """Named columns, each an array of text, `Coded`, `Numbers` or a pandas Series."""

    columns: dict[str, Any]
    lines: IntArray
    source: str
    separator: str | None = None
    has_header: bool = True
    #: The first column, if it had no heading, as when R or pandas writes row labels.
    row_labels: str | None = None
    blank_lines: Sequence[int] = ()
    #: The upper heading of each column, if the table has two rows of headings.
    upper: dict[str, str] = field(default_factory=dict)
    #: For a column that has one, the address of a formula that was saved without a value.
    unsaved: dict[str, str] = field(default_factory=dict)
    #: The name of its sheet, in a workbook.
    title: str = ""
    _coded: dict[str, Coded] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.lines)

    def coded(self, name: str) -> Coded:
        column = self.columns[name]
        if isinstance(column, Coded):
            return column
        if name not in self._coded:
            if isinstance(column, pd.Series):
                codes, values = pd.factorize(column)
                merged = Coded.of(np.array([*map(as_text, values.tolist()), ""], dtype=object))
                self._coded[name] = merged.take(codes)
            else:
                self._coded[name] = Coded.of(
                    column.text() if isinstance(column, Numbers) else column
                )
        return self._coded[name]

    def text(self, name: str) -> Cells:
        """Return a column as text."""
        if isinstance(column := self.columns[name], np.ndarray):
            return column
        codes, cells = self.coded(name)
        return cells[codes]

    def sample(self, name: str, rows: slice) -> Cells:
        """Return the text of these rows, or of some others where that is much quicker."""
        column = self.columns[name]
        if isinstance(column, Numbers):
            return column.sample
        if isinstance(column, pd.Series):
            return FileTable({name: column.iloc[rows]}, self.lines[rows], "").text(name)
        return column.cells[column.codes[rows]] if isinstance(column, Coded) else column[rows]

    def is_unique(self, name: str) -> bool:
        return len(self.coded(name).cells) == len(self)

    def block(self, names: Sequence[str]) -> Coded:
        """Return several columns as text, side by side."""
        if len(names) > len(self):
            return coded_cells(np.column_stack([self.text(name) for name in names]))
        columns = [self.coded(name) for name in names]
        if len(columns) == 1:
            return Coded(columns[0].codes[:, None], columns[0].cells)
        merged, first = Coded.of(np.concatenate([column.cells for column in columns])), 0
        codes = np.empty((len(self), len(names)), merged.codes.dtype, order="F")
        for into, column in zip(codes.T, columns, strict=True):
            into[:] = merged.codes[first : (first := first + len(column.cells))][column.codes]
        return Coded(codes, merged.cells)

    def with_columns(self, columns: dict[str, Any], without: Sequence[str] = ()) -> "FileTable":
        kept = {name: column for name, column in self.columns.items() if name not in without}
        other = replace(self, columns=kept | columns)
        other._coded = {name: c for name, c in self._coded.items() if name not in columns}
        return other

    def where(self, row: int) -> str:
        """Say where a row stands, for a message."""
        return f"{'line' if self.separator else 'row'} {self.lines[row]} of {self.source}"

    def take(self, rows: IntArray) -> "FileTable":
        """Return some of the rows."""
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[rows])

    def find(self, wanted: Any, argument: str) -> str:
        """Return the column that an argument names, or gives by position."""
        if isinstance(wanted, str) and wanted in self.columns:
            return wanted
        names = list(self.columns)
        if isinstance(wanted, int | np.integer) and 0 <= wanted < len(names):
            return names[wanted]
        if (name := match(wanted, names)) is None:
            raise ValueError(
                f"{argument}={wanted!r} is not a column of {self.source}, which has "
                f"{listed(names, 30)}."
            )
        return name

    def pick(self, wanted: Any, known: Sequence[str], argument: str) -> str | None:
        """Return the column `wanted`; if None, the best match in `known`; if False, None."""
        if wanted is False:
            return None
        if wanted is not None:
            return self.find(wanted, argument)
        return next(iter(usual(self.columns, known)), None)

    def require(self, wanted: Any, known: Sequence[str], argument: str, what: str) -> str:
        """Return the column that `pick` finds, or raise an error that asks for `argument`."""
        if (name := self.pick(wanted, known, argument)) is None:
            raise ValueError(
                f"Cannot tell which column of {self.source} holds {what}. Name it with "
                f"{argument}=. The columns are {listed(self.columns, 30)}."
            )
        return name


def coded_cells(cells: Cells) -> Coded:
    codes, distinct = Coded.of(cells.ravel())
    return Coded(codes.reshape(cells.shape), distinct)


@lru_cache
def _spellings(code: str, decimal: str | None) -> frozenset[str]:
    """Return the ways to write a number: in a column of decimals, -999 is saved as -999.00."""
    if not (number := _PLAIN_NUMBER.fullmatch(code)):
        return frozenset()
    whole, digits = number[1], (number[2] or "").rstrip("0")
    found = set() if digits else {whole}
    for mark in ".,":
        for width in range(max(len(digits), 1), 18):
            # Skip forms such as 999,000, where the mark would be a thousands separator.
            if width != 3 or mark == (decimal or ".") or digits:
                found.add(whole + mark + digits.ljust(width, "0"))
    return frozenset(found | {text.replace("-", "−") for text in found})


def is_missing(cells: Cells, reading: Reading) -> BoolArray:
    """Return which cells stand for no value."""
    codes = list(map(as_text, as_list(reading.na_values)))
    spellings = (_spellings(code, reading.decimal) for code in codes)
    words = MISSING.union(codes, *spellings) if codes else MISSING
    found = np.fromiter(map(words.__contains__, cells.ravel().tolist()), bool, cells.size)
    return found.reshape(cells.shape)


def check_distinct(names: Sequence[str], source: str) -> None:
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(
            f"{source} has more than one column named {twice[0]!r}. Give each its own name, in "
            "the file or with names=."
        )


def frame_table(frame: Any, source: str) -> FileTable:
    """Return the table of a pandas or polars frame. An index of labels becomes a column."""
    if hasattr(frame, "get_columns"):  # polars, whose to_pandas needs pyarrow
        frame = pd.DataFrame({column.name: column.to_list() for column in frame.get_columns()})
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(f"{source} must be a path or a data frame, not {type(frame).__name__}.")
    if not len(frame) or not frame.shape[1]:
        raise ValueError(f"There are no data in {source}.")
    names = [_label(name) for name in frame.columns]
    check_distinct(names, source)
    columns, row_labels = {}, None
    for level, name in enumerate(frame.index.names):
        labels = frame.index.get_level_values(level)
        if name is not None and str(name) not in names:
            columns[str(name)] = pd.Series(labels)
        elif name is None and not labels.equals(pd.RangeIndex(len(frame))) and "row" not in names:
            columns["row"], row_labels = pd.Series(labels), "row"
    for position, name in enumerate(names):
        columns[name] = frame.iloc[:, position].reset_index(drop=True)
    return FileTable(columns, np.arange(1, len(frame) + 1), source, row_labels=row_labels)


def _label(name: Any) -> str:
    """Return the label of a frame's column as text."""
    return "_".join(map(as_text, name)) if isinstance(name, tuple) else as_text(name)
