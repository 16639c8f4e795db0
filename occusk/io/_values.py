"""Convert text cells to site ids, detections and covariates."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from occusk._typing import BoolArray, FloatArray, IntArray
from occusk.io import _dates
from occusk.io._files import Cells
from occusk.io._names import LABELS, NAMED_DATE, as_list, fold, listed
from occusk.io._survey import Reading
from occusk.io._table import Coded, FileTable, Numbers, is_missing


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


@lru_cache(maxsize=4096)
def _detection_value(cell: str) -> float:
    if (word := _DETECTED.get(cell.casefold())) is not None:
        return word
    value = _number(cell, "," if "," in cell else ".")
    return value if value >= 0 and value.is_integer() else np.nan


def detection_values(cells: Cells, name: str, reading: Reading) -> FloatArray:
    """Return the count that each cell of a column stands for, or NaN where it is none."""
    if reading.measurements:
        return np.array([_number(c, reading.decimal or ("," if "," in c else ".")) for c in cells])
    present = {str(word).casefold() for word in as_list(reading.present_values)}
    if "count" in fold(name):  # As eBird writes it: present, but not counted.
        present.add("x")
    return np.array([1.0 if c.casefold() in present else _detection_value(c) for c in cells])


def read_detections(
    block: Coded, where: Callable[..., str], reading: Reading, name: str = ""
) -> FloatArray:
    """Read detections. `where` describes a cell, given its position."""
    codes, distinct = block
    missing = is_missing(distinct, reading)
    values = np.where(missing, np.nan, detection_values(distinct, name, reading))
    if (bad := np.isnan(values) & ~missing).any():
        position = np.unravel_index(bad[codes].argmax(), codes.shape)
        value = distinct[codes[position]][:60]
        if reading.measurements:
            raise ValueError(
                f"The record at {where(*position)} is {value!r}. It must be a number, or blank."
            )
        if re.fullmatch(r"\d{1,3}([,' ]\d{3})+", value):
            raise ValueError(
                f"The detection at {where(*position)} is {value!r}. Write counts without a "
                "separator of thousands."
            )
        raise ValueError(
            f"The detection at {where(*position)} is {value!r}. It must be 1 or 0, a count, yes or "
            f"no, or blank. If it means a detection, pass present_values=[{value!r}]; if a visit "
            f"not made, na_values=[{value!r}]."
            + " For times or scores, pass measurements=True."
            * (not np.isnan(_number(value, ".")))
        )
    return np.asarray(values[codes])


def detections_in(
    table: FileTable, names: Sequence[str], where: Callable[..., str], reading: Reading
) -> FloatArray:
    if unsaved := [name for name in names if name in table.unsaved]:
        raise ValueError(_unsaved(table, unsaved[0]))
    return read_detections(table.block(names), where, reading, names[0])


def _unsaved(table: FileTable, name: str) -> str:
    return (
        f"Cell {table.unsaved[name]} of {table.source}, in {name!r}, is a formula with no saved "
        "value. Open the workbook in a spreadsheet program, and save it again."
    )


def coded_ids(table: FileTable, name: str, argument: str | None = "site") -> Coded:
    """Return factorised ids, restoring 12 where a spreadsheet wrote 12.0.

    Blank ids are an error that mentions `argument`, unless `argument` is None.
    """
    ids = table.coded(name)
    if "." in "".join(ids.cells.tolist()) and all(
        cell.endswith(".0") and cell[:-2].isdigit() for cell in ids.cells if "." in cell
    ):
        whole = np.array([cell.removesuffix(".0") for cell in ids.cells], dtype=object)
        ids = Coded.of(whole).take(ids.codes)
    if argument and not all(ids.cells.tolist()):
        row = int((ids.cells == "")[ids.codes].argmax())
        raise ValueError(
            f"{name!r} is blank on {table.where(row)}. Fill it in, delete the row, or name "
            f"another column with {argument}=."
        )
    return Coded(ids.codes.astype(np.intp), ids.cells)


def read_ids(table: FileTable, name: str, argument: str | None = "site") -> Cells:
    codes, cells = coded_ids(table, name, argument)
    return cells[codes]


def _label_key(label: str) -> str:
    key = " ".join(unicodedata.normalize("NFKC", label).split()).rstrip(".")
    # In short codes, such as Aa and AA, the case may be the meaning.
    return key.casefold() if len(key) > 2 else key


def check_spelling(ids: Any, name: str, reading: Reading) -> None:
    """Warn of ids that were probably meant to be the same."""
    seen: dict[str, str] = {}
    for label in () if "".join(ids).isdigit() else ids:
        if (
            other := seen.setdefault(_label_key(label).casefold().replace(" ", ""), label)
        ) != label:
            reading.doubt(
                f"{name!r} has both {other!r} and {label!r}, which were kept apart. If they are "
                "one, spell them alike."
            )
            return


def site_index(ids: Any, name: str | None) -> pd.Index:
    """Return an index of ids, as integers unless that would change one, such as 007."""
    ids = np.asarray(ids, dtype=object)
    joined = "\n".join(["", *ids.tolist(), ""]).encode(errors="replace")
    if joined.translate(None, b"\n-").isdigit() and not re.search(rb"\n(-0|0\d)", joined):
        with suppress(ValueError, OverflowError):
            numbers = ids.astype(np.int64)
            if np.abs(numbers).max() < 10**18:
                return pd.Index(numbers, name=name)
    return pd.Index(ids.tolist(), name=name)


class Covariates:
    """Converts a table's columns to numbers, dates or text.

    An ambiguous decimal mark or date order is resolved from the table's other columns.
    """

    def __init__(self, table: FileTable, reading: Reading) -> None:
        self.table, self.reading = table, reading
        #: Seconds since 1970, for each covariate that was read as dates.
        self.clocks: dict[str, FloatArray] = {}
        self.day_comes_first = cache(self._day_comes_first)

    def _day_comes_first(self) -> bool:
        texts = (self.table.coded(n).cells for n in self.table.columns if not self._is_typed(n))
        dates = [
            c for c in texts if _dates.looks_like_dates(c[:99][~is_missing(c[:99], self.reading)])
        ]
        names = np.array(list(self.table.columns), dtype=object)
        return _dates.day_comes_first([*dates, names], self.table.source, self.reading)

    @cached_property
    def _table_marks(self) -> set[str]:
        samples = (self.table.sample(name, slice(200)) for name in self.table.columns)
        return _marks_shown([cell for cells in samples for cell in cells])

    def _is_typed(self, name: str) -> bool:
        column = self.table.columns[name]
        return isinstance(column, Numbers) or (
            isinstance(column, pd.Series)
            and (
                pd.api.types.is_numeric_dtype(column)
                or isinstance(column.dtype, pd.CategoricalDtype)
            )
        )

    def _decimal_mark(self, cells: Cells, example: str, name: str) -> str:
        """Decide which character is the decimal mark in an ambiguous number such as 1,234."""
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
        """Read distinct cells, none of them missing, as numbers; NaN where one is not."""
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
        point, comma = (np.array([_number(cell, mark) for cell in cells]) for mark in ".,")
        values = np.where(np.isnan(point), comma, point)
        open_cells = (point != comma) & ~np.isnan(point) & ~np.isnan(comma)
        if open_cells.any() and not np.isnan(values).any():
            example = cells[open_cells.argmax()]
            mark = self._decimal_mark(cells, example, name)
            values[open_cells] = (point if mark == "." else comma)[open_cells]
            if mark not in example:
                self.reading.note(f"In {name!r}, {example!r} has a thousands separator.")
        odd = [cell for cell in cells[values < 0] if cell[-1] in ")-"]
        if odd and not np.isnan(values).any():
            self.reading.doubt(
                f"In {name!r}, {odd[0]!r} was read as a negative number. Write it with a minus "
                "sign in front if it is one, and otherwise without brackets or signs."
            )
        if (values != point)[~np.isnan(values)].any():
            self.reading.note(f"Numbers in {self.table.source} have a decimal comma.")
        return values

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

    def _respell(self, distinct: Cells, counts: Any, label: str, levels: Sequence[str]) -> Cells:
        """Give `wood`, `Wood` and `wood.` one spelling: that in `levels`, or the commonest."""
        spelling: dict[str, str] = {}
        for level in [*levels, *distinct[np.argsort(-counts, kind="stable")]]:
            spelling.setdefault(_label_key(level), level)
        same = set(levels)
        new = [old if old in same else spelling[_label_key(old)] for old in distinct]
        if changes := [f"{a!r} as {b!r}" for a, b in zip(distinct, new, strict=True) if a != b]:
            self.reading.doubt(
                f"In {label!r}, read {listed(changes, 4)}. Spell each level in one way. To keep "
                "them apart, list the column in text_columns=."
            )
        return np.array(new, dtype=object)

    def _are_labels(self, cells: Cells, values: FloatArray, name: str) -> bool:
        """Say whether cells such as 1.1 and 1.10, which are one number, must be kept apart."""
        twins = pd.Index(values).duplicated(keep=False) & (values != np.floor(values))
        pair = cells[twins & (values == values[twins.argmax()])]
        if len(pair) < 2 or len({cell.rstrip("0") for cell in pair}) > 1:
            return False
        if not (is_named := fold(name) in LABELS):
            self.reading.doubt(
                f"{name!r} has both {pair[0]} and {pair[1]}, which were read as one number. If "
                f"they are different labels, pass text_columns=[{name!r}]."
            )
        return is_named

    def read(self, names: Sequence[str], label: str, levels: Sequence[str] = ()) -> list[Any]:
        """Return the columns of one covariate, all of one type: text, if it has known `levels`."""
        as_given = any(fold(name) == fold(label) for name in as_list(self.reading.text_columns))
        as_text = len(levels) > 0 or as_given
        columns = [self.table.columns[name] for name in names]
        if all(map(self._is_typed, names)) and not as_text:
            return [self._typed(name) for name in names]
        for name in self.table.unsaved.keys() & set(names) if self.table.unsaved else ():
            self.reading.doubt(f"{_unsaved(self.table, name)} It was read as missing.")
        codes, cells = self.table.block(names)
        known = ~is_missing(cells, self.reading)
        values = np.full(cells.shape, np.nan)
        if not known.any():
            return list(values[codes].T)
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
        if kind == "numbers" and self._are_labels(cells[known], values[known], label):
            values[:], kind = np.nan, "text"
        if (bad := known & np.isnan(values)).any():
            counts = np.bincount(codes.ravel("K"), minlength=len(cells))
            if kind not in ("text", "yes or no") and counts @ bad < counts @ known / 2:
                row, column = np.argwhere(bad[codes])[0]
                value = cells[codes[row, column]][:60]
                self.reading.doubt(
                    f"{names[column]!r} holds {kind}, but {self.table.where(row)} has {value!r}, "
                    f"so it was kept as text. Correct the cell; or pass na_values=[{value!r}] if "
                    f"it means no value, or text_columns=[{label!r}] if these are labels."
                )
            elif not as_text and NAMED_DATE.search(label):
                self.reading.doubt(
                    f"{label!r} was kept as text, because {cells[bad][0][:60]!r} is not a date "
                    "with a day, a month and a year. Write dates as in 2024-05-31."
                )
            if not as_given and (as_text or not isinstance(columns[0], pd.Series)):
                cells = cells.copy()
                cells[known] = self._respell(cells[known], counts[known], label, levels)
            levels_or_nan = pd.Series(np.where(known, cells, np.nan)).values
            return [levels_or_nan.take(column) for column in codes.T]
        if kind == "numbers" and NAMED_DATE.search(label):
            clock = _dates.coded_dates(values.ravel())
            if clock is not None:
                values, kind = clock.reshape(values.shape), "dates"
        if kind == "dates":
            self.clocks[label] = values[codes]
            values = _dates.as_days(values, label, self.reading)
        elif kind == "times":
            self.reading.note(f"The times in {label!r} became hours from midnight.")
        elif kind == "yes or no":
            self.reading.note(f"In {label!r}, yes or true became 1, and no or false 0.")
        return list(values[codes].T)

    def _typed(self, name: str) -> Any:
        column = self.table.columns[name]
        if isinstance(column, Numbers):
            return column.values
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.array
        values = column.to_numpy(dtype=float, na_value=np.nan)
        if self.reading.na_values is not None:
            values = np.where(is_missing(self.table.text(name), self.reading), np.nan, values)
        return values


def first_values(values: Any, groups: IntArray, n_groups: int) -> tuple[Any, BoolArray]:
    """Return each group's first non-missing value, and a mask of the rows that differ from it."""
    codes = pd.factorize(values)[0]
    rows = np.flatnonzero(codes >= 0)
    first = np.full(n_groups, len(codes), dtype=np.intp)
    np.minimum.at(first, groups[rows], rows)
    first[first == len(codes)] = -1
    differs = (codes >= 0) & (codes != codes[first[groups]])
    return pd.api.extensions.take(values, first, allow_fill=True), differs
