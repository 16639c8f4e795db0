"""A fast path that reads large, regular text files with the parser of pandas.

The general reader parses the first and last lines, to find the separator, the header and the type
of each column. If the rest looks less regular, the caller falls back on the general reader.
"""

import io
import re
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from occusk.io import _limits, _names
from occusk.io._files import Cells, decode, text_grid, visible
from occusk.io._header import grid_table
from occusk.io._survey import Reading
from occusk.io._table import MISSING, Coded, FileTable, Numbers
from occusk.io._write import unescape

#: Below either size the general reader is about as fast.
FEWEST_BYTES, _FEWEST_LINES = 200_000, 300
_TAIL = 3
#: Before 3.1, the usual conversion of pandas is exact only up to 15 digits.
_ROUNDS_LOOSELY = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_PLAIN = {mark: re.compile(rf"-?(0|[1-9]\d*)([{mark}]\d+)?([eE][-+]?\d+)?") for mark in ".,"}
#: A number whose point or comma cannot be a thousands separator.
_SHOWS_MARK = re.compile(r"-?(0[.,]\d+|\d+[.,](\d\d?|\d{4,})|\d{4,}[.,]\d+)")
_UNTIDY = (" \x01", "\x01 ", "\t", "\r", "\n", "\v", "\f", "'", "\x1a")


def clean_table(
    data: bytes, source: str, reading: Reading, header: Any, names: Any
) -> FileTable | None:
    """Parse a text file with pandas, or return None if it needs the general reader."""
    stop = len(data) - len(data[-4096:]) + len(data[-4096:].rstrip(b"\r\n"))
    n_lines = data.count(b"\n", 0, stop) + 1
    if n_lines < _FEWEST_LINES or reading.encoding or b"\0" in data or not _is_utf8(data):
        return None
    n_head, cut, tail = int(np.clip(400_000 * n_lines // stop, 70, _FEWEST_LINES - 10)), 0, stop
    for _ in range(n_head):
        cut = data.index(b"\n", cut) + 1
    for _ in range(_TAIL):
        tail = data.rindex(b"\n", 0, tail)
    trial = replace(reading)  # with notes of its own
    try:
        grid = text_grid(decode(data[:cut] + data[tail + 1 : stop], source, trial), source, trial)
        ends = grid_table(grid, trial, header, names)
    except ValueError:
        return None
    separator, width, first = grid.separator or " ", grid.cells.shape[1], int(ends.lines[0])
    start = sum(map(len, data[:cut].splitlines(keepends=True)[: first - 1]))
    n_rows, quoted = n_lines - first + 1, b'"' in data
    n_separators = data.count(separator.encode(), start, stop)
    regular = len(ends.columns) == width and ends.lines[-1] == n_head + _TAIL
    regular &= len(ends) + len(ends.blank_lines) == n_head + _TAIL - first + 1
    if quoted and regular:  # Do not count separators inside quotation marks.
        inside = b"".join(data[start:stop].split(b'"')[1::2])
        n_separators -= inside.count(separator.encode())
    regular &= n_separators == n_rows * (width - 1)
    if not regular or separator == " " or not separator.isascii():
        return None
    if ends.has_header and data.find(data[:start].splitlines()[-1], start) >= 0:
        return None
    _limits.check_cells(n_rows, width, f"The rows and columns of {source}", "Split the file.")

    samples = [ends.text(name) for name in ends.columns]
    mark, numeric = _numeric_columns(ends, reading)
    parse = partial(_parse, data, start, n_rows, separator, width)
    digits = max((len(cell) for k in numeric for cell in samples[k]), default=0)
    try:
        frame = parse(
            dtype={k: float if k in numeric else object for k in range(width)},
            na_values=dict.fromkeys(numeric, MISSING),
            decimal=mark,
            **{"float_precision": "round_trip"} if digits > 14 and _ROUNDS_LOOSELY else {},
        )
    except (ValueError, pd.errors.ParserWarning):
        return None
    if len(frame) != n_rows:
        return None

    def reread(k: int) -> Cells:
        return _tidy(parse(usecols=[k], dtype=object)[k].to_numpy())

    columns: dict[str, Any] = {}
    blank = np.ones(n_rows, dtype=bool)
    for name, (k, column) in zip(ends.columns, frame.items(), strict=True):
        if k in numeric:
            columns[name] = Numbers(column.to_numpy(), samples[k], partial(reread, k))
            blank &= np.isnan(columns[name].values)
            continue
        coded = columns[name] = Coded.of(column.to_numpy())
        if (tidy := _tidy(coded.cells)) is not coded.cells:
            columns[name] = Coded.of(tidy).take(coded.codes)
        if blank.any():
            blank &= (columns[name].cells == "")[columns[name].codes]
    if blank.any() and numeric:
        return None
    reading.notes.extend(trial.notes)
    if numeric and mark == ",":
        reading.note(f"Numbers in {source} have a decimal comma.")
    lines = np.arange(first, first + n_rows)
    table = replace(ends, columns=columns, lines=lines, blank_lines=lines[blank].tolist())
    return table.take(np.flatnonzero(~blank)) if blank.any() else table


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeError:
        return False


def _parse(
    data: bytes, start: int, n_rows: int, separator: str, width: int, **options: Any
) -> pd.DataFrame:
    stream = io.BytesIO(data)
    stream.seek(start)
    with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
        return pd.read_csv(
            stream,
            sep=separator,
            names=range(width),
            index_col=False,
            nrows=n_rows,
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            # Joining the parts of very many columns would take longer than parsing them.
            low_memory=width < 100,
            **options,
        )


def _numeric_columns(ends: FileTable, reading: Reading) -> tuple[str, set[int]]:
    """Return the decimal mark, and the columns of measurements whose text will not be wanted."""
    words = (*_names.SITE, *_names.VISIT, *_names.HISTORY, *_names.DETECTION)
    labels, found = set(_names.usual(ends.columns, words)), {".": set(), ",": set[int]()}
    for k, name in enumerate(ends.columns):
        cells = set(ends.text(name)) - MISSING
        if (
            len(cells) < 30
            or name in labels
            or _names.fold(name) in _names.LABELS
            or _names.NAMED_DATE.search(name)
        ):
            continue
        for mark, plain in _PLAIN.items():
            marked = [cell for cell in cells if mark in cell]
            clear = any(map(_SHOWS_MARK.fullmatch, marked)) if marked else k > 0
            if clear and all(map(plain.fullmatch, cells)):
                found[mark].add(k)
    mark = max(found, key=lambda mark: len(found[mark]))
    usable = (
        reading.na_values is None and not reading.text_columns and reading.decimal in (None, mark)
    )
    return mark, found[mark] if usable else set()


def _tidy(cells: Cells) -> Cells:
    """Trim and unescape cells as the general reader does, if any cell needs it."""
    joined = "\x01".join(["", *cells.tolist(), ""])
    if joined.isascii() and not any(mark[0] in joined and mark in joined for mark in _UNTIDY):
        return cells
    return np.array([unescape(visible(cell).strip()) for cell in cells], dtype=object)
