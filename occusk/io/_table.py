"""From a rectangle of cells, or a data frame, to named columns."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from occusk._typing import BoolArray, IntArray
from occusk.io import _names
from occusk.io._files import Cells, Grid, as_text, decode, read_bytes, text_grid, workbook_grids
from occusk.io._names import as_list, fold, listed, match, usual
from occusk.io._survey import Reading

MISSING = frozenset(
    spelling
    for word in (
        *("", "-", "--", "–", "—", ".", "?", "NA", "N/A", "NaN", "NaT", "N.A.", "<NA>", "NULL"),
        *("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!", "#NV"),
    )
    for spelling in (word, word.lower(), word.upper())
)
_VALUE = re.compile(r"[-+−.'(]*\d[\d\s.,:/+TZeE)-]*|yes|no|true|false", re.I)
_PLAIN_NUMBER = re.compile(r"(-?(?:0|[1-9]\d*))(?:[.,](\d+))?")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average)\s*:?", re.I)
_FOOTNOTE = re.compile(r"[#*]+ |(notes?|source)\b", re.I)
_TOP = 60


@dataclass
class Table:
    """Named columns: text cells from a file, or the typed columns of a data frame."""

    columns: dict[str, Any]
    lines: IntArray
    source: str
    separator: str | None = None
    has_header: bool = True
    #: The first column, where it has no name: R and pandas write their row labels so.
    row_labels: str | None = None
    blank_lines: Sequence[int] = ()
    _texts: dict[str, Cells] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.lines)

    def text(self, name: str) -> Cells:
        """Return a column as text."""
        column = self.columns[name]
        if not isinstance(column, pd.Series):
            return np.asarray(column)
        if name not in self._texts:
            codes, values = pd.factorize(column)
            self._texts[name] = np.array([*map(as_text, values), ""], dtype=object)[codes]
        return self._texts[name]

    def block(self, names: Sequence[str]) -> Cells:
        """Return several columns as text, side by side."""
        return np.column_stack([self.text(name) for name in names])

    def where(self, row: int) -> str:
        """Say where a row stands, for a message."""
        return f"{'line' if self.separator else 'row'} {self.lines[row]} of {self.source}"

    def take(self, rows: IntArray) -> "Table":
        """Return some of the rows."""
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[rows])

    def find(self, wanted: Any, argument: str) -> str:
        """Return the column that an argument names, or gives by position."""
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
        """Return the column asked for, or else the one with the most usual name."""
        if wanted is False:
            return None
        if wanted is not None:
            return self.find(wanted, argument)
        return next(iter(usual(self.columns, known)), None)

    def require(self, wanted: Any, known: Sequence[str], argument: str, what: str) -> str:
        """Return what `pick` does, or ask for it."""
        if (name := self.pick(wanted, known, argument)) is None:
            raise ValueError(
                f"Cannot tell which column of {self.source} holds {what}. Name it with "
                f"{argument}=. The columns are {listed(self.columns, 30)}."
            )
        return name


@lru_cache
def _spellings(code: str, decimal: str | None) -> frozenset[str]:
    """Return the ways to write a number: in a column of decimals, -999 is saved as -999.00."""
    if not (number := _PLAIN_NUMBER.fullmatch(code)):
        return frozenset()
    whole, digits = number[1], (number[2] or "").rstrip("0")
    found = set() if digits else {whole}
    for mark in ".,":
        for width in range(max(len(digits), 1), 18):
            # With the other mark, 999,000 is so many thousands.
            if width != 3 or mark == (decimal or ".") or digits:
                found.add(whole + mark + digits.ljust(width, "0"))
    return frozenset(found | {text.replace("-", "−") for text in found})


def is_missing(cells: Cells, reading: Reading) -> BoolArray:
    """Return which cells stand for no value."""
    codes = list(map(as_text, as_list(reading.na_values)))
    words = MISSING.union(codes, *(_spellings(code, reading.decimal) for code in codes))
    found = np.fromiter(map(words.__contains__, cells.ravel().tolist()), bool, cells.size)
    return found.reshape(cells.shape)


def _holds_values(row: Sequence[str]) -> bool:
    return any(_VALUE.fullmatch(cell) for cell in row)


def _find_header(top: Cells) -> int | None:
    """Return the fullest row of names above the first row of values."""
    fullest = int((top != "").sum(axis=1).max())
    best, most = None, fullest / 2
    for position, row in enumerate(top.tolist()):
        filled = [cell for cell in row if cell]
        values = [cell for cell in filled if _VALUE.fullmatch(cell)]
        # Visits may be headed by their numbers or their dates.
        counted = len(values) > 2 and values == [str(k + 1) for k in range(len(values))]
        labelled = bool(usual(filled[:1], _names.SITE)) and len(set(values)) == len(values)
        labelled &= best is None or not usual(top[best], _names.SITE)
        if values and not (best is None and counted) and not labelled:
            if len(filled) > 2 or len(filled) == fullest:
                break
            continue
        size = len(set(filled) - MISSING) + (not row[0] and all(row[1:]))
        if size > most:
            best, most = position, size
    return best


def _is_units_row(header: Cells, body: Cells) -> bool:
    """Say whether the first row has only words, and has them above numbers, or only dashes."""
    first = body[0].tolist()
    if not "".join(first).strip("-–—:"):
        # Where sites have no ids, a dash in every column is a site of which nothing is known.
        return set(first) != {"-"} or bool(usual(header, _names.SITE))
    if len(body) < 3 or _holds_values(first):
        return False
    above_numbers = sum(
        cell not in MISSING and _holds_values(below)
        for cell, below in zip(first, body[1:_TOP].T.tolist(), strict=True)
        if all(value in MISSING or _VALUE.fullmatch(value) for value in below)
    )
    bracketed = all(cell in MISSING or cell[0] in "([" for cell in first)
    return above_numbers >= (1 if bracketed or first[0] in MISSING else 3)


def _rows_of_data(grid: Grid, header: int | None, reading: Reading) -> IntArray:
    """Return the rows that are left without titles, units, repeated headers and totals."""
    cells = grid.cells
    keep = np.ones(len(cells), dtype=bool)

    def leave_out(rows: Any, what: str) -> None:
        if len(lines := grid.lines[rows]):
            keep[rows] = False
            plural = "s" * (len(lines) > 1)
            reading.note(f"Left out {what}: line{plural} {listed(lines)} of {grid.source}.")

    if header is None:
        start = next((k for k, row in enumerate(cells[:_TOP]) if _holds_values(row)), 0)
        titles = np.flatnonzero((cells[:start] != "").sum(axis=1) == 1)
        leave_out(titles, "the text above the table")
    else:
        leave_out(slice(header), "the text above the header")
        again = (cells == cells[header]).all(axis=1)
        again[: header + 1] = keep[header] = False
        leave_out(again, "a repeat of the header")
        if header + 1 < len(cells) and _is_units_row(cells[header], cells[header + 1 :]):
            leave_out([header + 1], "a row of units")
    for last in np.flatnonzero(keep)[:0:-1][:_TOP]:
        filled = [cell for cell in cells[last] if cell]
        if _SUMMARY.fullmatch(filled[0]):
            leave_out([last], f"the summary row {filled[0]!r}")
        elif len(filled) == 1 < cells.shape[1] and _FOOTNOTE.match(filled[0]):
            leave_out([last], "a footnote")
        else:
            break
    return np.flatnonzero(keep)


def _are_row_names(body: Cells) -> bool:
    """Say whether the first fields are labels or count the rows, and so are not measurements."""
    first = body[:, 0].tolist()
    counted = first == [str(row + 1) for row in range(len(first))]
    return 2 < len(first) == len(set(first)) and (counted or not _holds_values(first))


def _check_distinct(names: Sequence[str], source: str) -> None:
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(
            f"{source} has more than one column named {twice[0]!r}. Give each its own name, in "
            "the file or with names=."
        )


def grid_table(grid: Grid, reading: Reading, header: Any = None, names: Any = None) -> Table:
    """Find the header and the data in a grid."""
    if not grid.cells.size:
        raise ValueError(f"{grid.source} is empty.")
    if header is None:
        used = (grid.cells[:_TOP] != "").any(axis=0)
        position = _find_header(grid.cells[:_TOP, used])
    elif header is False:
        position = None
    elif header is True:
        position = 0
    elif header in grid.lines.tolist():
        position = int(np.searchsorted(grid.lines, header))
    else:
        raise ValueError(
            f"header={header!r} is not a line of {grid.source} that holds anything. Give the line "
            "of the column names, counted from 1, or header=False if there is none."
        )
    rows = _rows_of_data(grid, position, reading)
    if not len(rows):
        raise ValueError(f"{grid.source} has a header but no rows of data.")
    body = grid.cells[rows]
    filled = body != ""
    labels = [""] * body.shape[1]
    if position is not None:
        labels = [" ".join(cell.split()) for cell in grid.cells[position]]
        width = grid.widths[position]
        # R's write.table gives its row names no heading.
        one_more = (grid.widths[rows] == width + 1).all() and filled[:, width].any()
        if one_more and labels[0] and not usual(labels[:1], _names.SITE) and _are_row_names(body):
            labels, width = ["", *labels[:-1]], width + 1
            reading.note(f"The first field of each line of {grid.source} is the row's name.")
        if (long := filled[:, width:].any(axis=1)).any():
            raise ValueError(
                f"Line {grid.lines[rows[long.argmax()]]} of {grid.source} has more fields than the "
                f"{width} of the header on line {grid.lines[position]}. Put quotes around text "
                f"that holds {grid.separator!r}, or pass separator= or header=."
            )
        if len(short := rows[grid.widths[rows] < len(np.trim_zeros(list(map(len, labels)), "b"))]):
            reading.note(
                f"Lines of {grid.source} that end early were taken to be blank from there on: "
                f"{listed(grid.lines[short])}."
            )
    held = filled.any(axis=0)
    if position is None and held.any():
        # Without a header, an empty column between others may be a visit that was never made.
        held[held.argmax() : len(held) - held[::-1].argmax()] = True
    kept = [k for k, label in enumerate(labels) if label or held[k]]
    final = [labels[k] or f"col{number}" for number, k in enumerate(kept, 1)]
    if names is not None:
        final = [str(name) for name in as_list(names)]
        if len(final) != len(kept):
            raise ValueError(f"names= has {len(final)} names for {len(kept)} columns.")
    elif position is None:
        reading.note(f"{grid.source} has no header, so its columns are called {listed(final)}.")
    _check_distinct(final, grid.source)
    unnamed = position is not None and names is None and not labels[kept[0]]
    return Table(
        {name: np.ascontiguousarray(body[:, k]) for name, k in zip(final, kept, strict=True)},
        grid.lines[rows],
        grid.source,
        grid.separator,
        has_header=position is not None or names is not None,
        row_labels=final[0] if unnamed or fold(final[0]) == "unnamed0" else None,
        blank_lines=[line for line in grid.blank_lines if line > grid.lines[position or 0]],
    )


def frame_table(frame: Any, source: str) -> Table:
    """Return the table of a pandas or polars frame. An index of labels becomes a column."""
    if hasattr(frame, "get_columns"):  # polars, whose to_pandas needs pyarrow
        frame = pd.DataFrame({column.name: column.to_list() for column in frame.get_columns()})
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(f"{source} must be a path or a data frame, not {type(frame).__name__}.")
    if not len(frame) or not frame.shape[1]:
        raise ValueError(f"There are no data in {source}.")
    names = [_label(name) for name in frame.columns]
    _check_distinct(names, source)
    columns, row_labels = {}, None
    for level, name in enumerate(frame.index.names):
        labels = frame.index.get_level_values(level)
        if name is not None and str(name) not in names:
            columns[str(name)] = pd.Series(labels)
        elif name is None and not labels.equals(pd.RangeIndex(len(frame))) and "row" not in names:
            columns["row"], row_labels = pd.Series(labels), "row"
    for position, name in enumerate(names):
        columns[name] = frame.iloc[:, position].reset_index(drop=True)
    return Table(columns, np.arange(1, len(frame) + 1), source, row_labels=row_labels)


def _label(name: Any) -> str:
    """Return the label of a frame's column as text."""
    return "_".join(map(as_text, name)) if isinstance(name, tuple) else as_text(name)


def open_grids(path: Path, reading: Reading) -> dict[str, Grid]:
    """Return the sheets of a workbook, or the one grid of a text file under the name ''."""
    data = read_bytes(path)
    if not data.startswith(b"PK\x03\x04"):
        return {"": text_grid(decode(data, path.name, reading), path.name, reading)}
    if not (grids := workbook_grids(data, path.name)):
        raise ValueError(f"{path.name} is empty.")
    return grids


def choose_sheet(grids: dict[str, Grid], sheet: Any) -> str:
    """Return the title of the sheet that is asked for by name or position."""
    if "" in grids:
        raise ValueError(f"sheet={sheet!r} was given, but {grids[''].source} is not a workbook.")
    if isinstance(sheet, int) and 0 <= sheet < len(grids):
        return list(grids)[sheet]
    if (title := match(sheet, grids)) is None:
        raise ValueError(f"sheet={sheet!r} is not among the sheets with data: {listed(grids)}.")
    return title


def load_table(source: Any, role: str, reading: Reading, sheet: Any = None) -> Table:
    """Return the table in a file or a frame. `role` names a frame in messages."""
    if isinstance(source, Table):
        return source
    if not isinstance(source, str | os.PathLike):
        return frame_table(source, role)
    grids = open_grids(Path(source).expanduser(), reading)
    grid = grids[next(iter(grids)) if sheet is None else choose_sheet(grids, sheet)]
    if sheet is None and len(grids) > 1:
        reading.note(f"Took {role} from the first sheet with data: {grid.source}.")
    return grid_table(grid, reading)
