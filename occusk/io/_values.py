"""From text cells to site ids, detections and covariates."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from occusk._typing import FloatArray
from occusk.io import _dates
from occusk.io._files import Cells
from occusk.io._names import listed
from occusk.io._survey import Reading
from occusk.io._table import Table, is_missing


def _truth(yes: str, no: str) -> dict[str, float]:
    return dict.fromkeys(yes.split(), 1.0) | dict.fromkeys(no.split(), 0.0)


_LOGICAL = _truth("yes true wahr vrai verdadero", "no false falsch faux falso")
_DETECTED = _LOGICAL | _truth("y t present detected ja oui si sí sim", "n f absent nein non não")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_EITHER_MARK = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NAMED_DATE = re.compile(r"((?i:(?<![a-z])(date|datum|fecha))|Date)(?![a-z])")


def _number(cell: str, mark: str) -> float:
    """Read a number whose decimal mark is `mark`, or return NaN."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    if cell[:1] == "(" and cell[-1:] == ")":
        cell = "-" + cell[1:-1]
    elif cell[-1:] == "-":
        cell = "-" + cell[:-1]
    if not _NUMBER[mark].fullmatch(cell):
        return np.nan
    return float(re.sub("[. '’]" if mark == "," else "[, '’]", "", cell).replace(",", "."))


def _marks_shown(cells: Sequence[str]) -> set[str]:
    """Return the decimal marks that some cell cannot be read without."""
    shown = set()
    for cell in cells:
        if "." in cell or "," in cell:
            readable = [mark for mark in ".," if not np.isnan(_number(cell, mark))]
            if len(readable) == 1:
                shown.add(readable[0])
    return shown


def detection_value(cell: str) -> float:
    """Return the count that a cell stands for, or NaN if it is no detection value."""
    if (word := _DETECTED.get(cell.casefold())) is not None:
        return word
    value = _number(cell, "," if "," in cell else ".")
    return value if value >= 0 and value.is_integer() else np.nan


def read_detections(cells: Cells, where: Callable[..., str], reading: Reading) -> FloatArray:
    """Read detections. `where` describes a cell, given its position."""
    codes, distinct = pd.factorize(cells.ravel())
    missing = is_missing(distinct, reading)
    values = np.where(missing, np.nan, [detection_value(cell) for cell in distinct])
    if (bad := np.isnan(values) & ~missing).any():
        position = np.unravel_index(bad[codes].argmax(), cells.shape)
        value = cells[position][:60]
        raise ValueError(
            f"The detection at {where(*position)} is {value!r}. It must be 1 or 0, a count, yes or "
            f"no, or blank. If it means a visit not made, pass na_values=[{value!r}]."
        )
    return np.asarray(values[codes].reshape(cells.shape))


def id_text(table: Table, name: str) -> Cells:
    """Return ids as text, with the 12.0 that a spreadsheet makes of 12 put back."""
    cells = table.text(name)
    if all(cell.endswith(".0") and cell[:-2].isdigit() for cell in cells if "." in cell):
        return np.array([cell.removesuffix(".0") for cell in cells], dtype=object)
    return cells


def read_ids(table: Table, name: str, argument: str = "site") -> Cells:
    """Return a column of ids, of which none may be blank."""
    cells = id_text(table, name)
    if (blank := cells == "").any():
        raise ValueError(
            f"{name!r} is blank on {table.where(int(blank.argmax()))}. Fill it in, delete the "
            f"row, or name another column with {argument}=."
        )
    return cells


def _label_key(label: str) -> str:
    key = " ".join(unicodedata.normalize("NFKC", label).split()).rstrip(".")
    # In short codes, such as Aa and AA, the case may be the meaning.
    return key.casefold() if len(key) > 2 else key


def check_spelling(ids: Sequence[str], name: str, reading: Reading) -> None:
    """Warn of ids that were probably meant to be the same."""
    seen: dict[str, str] = {}
    for label in ids:
        if (
            other := seen.setdefault(_label_key(label).casefold().replace(" ", ""), label)
        ) != label:
            reading.doubt(
                f"{name!r} has both {other!r} and {label!r}, which were kept apart. If they are "
                "one, spell them alike."
            )
            return


def site_index(ids: Any, name: str | None) -> pd.Index:
    """Return ids as integers if that loses nothing: 7 does not, 007 does."""
    ids = list(ids)
    if all(map(re.compile(r"0|-?[1-9][0-9]{0,17}").fullmatch, ids)):
        return pd.Index(np.array(list(map(int, ids)), dtype=np.int64), name=name)
    return pd.Index(ids, name=name)


class Covariates:
    """Gives the columns of one table their types. What one column shows settles the others."""

    def __init__(self, table: Table, reading: Reading) -> None:
        self.table, self.reading = table, reading
        #: The clock of each covariate that was read as dates.
        self.clocks: dict[str, FloatArray] = {}
        self.day_comes_first = cache(self._day_comes_first)

    def _day_comes_first(self) -> bool:
        texts = (self.table.text(name) for name in self.table.columns if not self._is_typed(name))
        dates = [c for c in texts if _dates.looks_like_dates(c[~is_missing(c, self.reading)])]
        names = np.array(list(self.table.columns), dtype=object)
        return _dates.day_comes_first([*dates, names], self.table.source, self.reading)

    @cached_property
    def _table_marks(self) -> set[str]:
        return _marks_shown([c for name in self.table.columns for c in self.table.text(name)[:200]])

    def _is_typed(self, name: str) -> bool:
        column = self.table.columns[name]
        return isinstance(column, pd.Series) and (
            pd.api.types.is_numeric_dtype(column) or isinstance(column.dtype, pd.CategoricalDtype)
        )

    def _decimal_mark(self, cells: Cells, example: str, name: str) -> str:
        """Settle whether 1,234 or 1.234 is about one or about a thousand."""
        if self.reading.decimal:
            return self.reading.decimal
        shown = _marks_shown(cells[:2000].tolist()) or self._table_marks
        if len(shown) == 1:
            return next(iter(shown))
        # Where commas do not separate, 850 beside 1.234 is how thousands are written.
        grouped = self.table.separator in (";", "\t", "|") and any(
            c.isdigit() and len(c) == 3 for c in cells
        )
        if "," not in example and not grouped:
            return "."
        raise ValueError(
            f"In {name!r} of {self.table.source}, {example!r} could have a decimal mark or a "
            "thousands separator. Pass decimal=',' or decimal='.'."
        )

    def _numbers(self, cells: Cells, name: str) -> FloatArray:
        """Read cells, none of them missing, as numbers; NaN where one is not."""
        try:
            plain = cells.astype(float)
        except ValueError:
            pass
        else:
            # Python reads 2725_2310 as a number, and 1.234 may be a thousand.
            pointed = (cell for cell in cells if "." in cell)
            first = next(pointed, "")
            grouped = _EITHER_MARK.fullmatch(first) and all(map(_EITHER_MARK.fullmatch, pointed))
            if "_" not in "".join(cells) and not (
                grouped and self._decimal_mark(cells, first, name) == ","
            ):
                return plain
        if all(np.isnan(_number(cell, mark)) for cell in cells[:50] for mark in ".,"):
            return np.full(len(cells), np.nan)
        codes, distinct = pd.factorize(cells)
        point, comma = (np.array([_number(cell, mark) for cell in distinct]) for mark in ".,")
        values = np.where(np.isnan(point), comma, point)
        open_cells = (point != comma) & ~np.isnan(point) & ~np.isnan(comma)
        if open_cells.any() and not np.isnan(values).any():
            example = distinct[open_cells.argmax()]
            mark = self._decimal_mark(distinct, example, name)
            values[open_cells] = (point if mark == "." else comma)[open_cells]
            if mark not in example:
                self.reading.note(f"In {name!r}, {example!r} has a thousands separator.")
        odd = [cell for cell in distinct[values < 0] if cell[-1] in ")-"]
        if odd and not np.isnan(values).any():
            self.reading.note(f"In {name!r}, {odd[0]!r} was read as a negative number.")
        if (values != point)[~np.isnan(values)].any():
            self.reading.note(f"Numbers in {self.table.source} have a decimal comma.")
        return np.asarray(values[codes])

    def _convert(self, cells: Cells, name: str, is_text: bool) -> tuple[FloatArray, str]:
        """Return cells as the kind of number that most of them are, and that kind."""
        if _dates.looks_like_dates(cells):
            return _dates.parse_dates(cells, self.day_comes_first).clock, "dates"
        if np.isnan(_dates.parse_hours(cells[:50])).mean() < 0.5:
            return _dates.parse_hours(cells), "times"
        if is_text:
            return np.full(len(cells), np.nan), "text"
        if cells[0].casefold() in _LOGICAL:
            return np.array([_LOGICAL.get(cell.casefold(), np.nan) for cell in cells]), "yes or no"
        return self._numbers(cells, name), "numbers"

    def _respell(self, cells: Cells, label: str, levels: Sequence[str]) -> Cells:
        """Give `wood`, `Wood` and `wood.` one spelling: that in `levels`, or the commonest."""
        codes, distinct = pd.factorize(cells)
        spelling: dict[str, str] = {}
        for level in [*levels, *distinct[np.argsort(-np.bincount(codes), kind="stable")]]:
            spelling.setdefault(_label_key(level), level)
        same = set(levels)
        new = [old if old in same else spelling[_label_key(old)] for old in distinct]
        if changes := [f"{a!r} as {b!r}" for a, b in zip(distinct, new, strict=True) if a != b]:
            self.reading.note(f"In {label!r}, read {listed(changes)}.")
        return np.asarray(np.array(new, dtype=object)[codes])

    def read(self, names: Sequence[str], label: str, levels: Sequence[str] = ()) -> list[Any]:
        """Return the columns of one covariate, all of one type: text, if it has known `levels`."""
        as_text = len(levels) > 0
        columns = [self.table.columns[name] for name in names]
        if all(map(self._is_typed, names)) and not as_text:
            return [self._typed(name) for name in names]
        cells = self.table.block(names)
        known = ~is_missing(cells, self.reading)
        values = np.full(cells.shape, np.nan)
        if not known.any():
            return list(values.T)
        # A frame's text is text on purpose, even if made of digits, unless it is what pandas
        # leaves of numbers with a decimal comma or a dash for a missing value.
        is_text = all(
            isinstance(column, pd.Series) and pd.api.types.infer_dtype(column) == "string"
            for column in columns
        )
        is_text = is_text and not (
            (cells[~known] != "").any() or _marks_shown(cells[known][:200].tolist())
        )
        kind = "text"
        if not as_text:
            values[known], kind = self._convert(cells[known], label, is_text)
        if (bad := known & np.isnan(values)).any():
            if kind not in ("text", "yes or no") and bad.sum() < known.sum() / 2:
                row, column = np.argwhere(bad)[0]
                value = cells[row, column][:60]
                self.reading.doubt(
                    f"{names[column]!r} holds {kind}, but {self.table.where(row)} has {value!r}, "
                    f"so it was kept as text. Correct the cell, or pass na_values=[{value!r}]."
                )
            elif not as_text and _NAMED_DATE.search(label):
                self.reading.doubt(
                    f"{label!r} was kept as text, because {cells[bad][0][:60]!r} is not a date "
                    "with a day, a month and a year. Write dates as in 2024-05-31."
                )
            if as_text or not isinstance(columns[0], pd.Series):
                cells[known] = self._respell(cells[known], label, levels)
            return [pd.Series(column).values for column in np.where(known, cells, np.nan).T]
        if kind == "numbers" and _NAMED_DATE.search(label):
            clock = _dates.coded_dates(values.ravel())
            if clock is not None:
                values, kind = clock.reshape(values.shape), "dates"
        if kind == "dates":
            self.clocks[label] = values
            values = _dates.as_days(values, label, self.reading)
        elif kind == "times":
            self.reading.note(f"The times in {label!r} became hours from midnight.")
        elif kind == "yes or no":
            self.reading.note(f"In {label!r}, yes or true became 1, and no or false 0.")
        return list(values.T)

    def _typed(self, name: str) -> Any:
        column = self.table.columns[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.array
        values = column.to_numpy(dtype=float, na_value=np.nan)
        if self.reading.na_values is not None:
            values = np.where(is_missing(self.table.text(name), self.reading), np.nan, values)
        return values
