"""Find the header and the rows of data in a rectangle of cells, and name its columns."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from occusk._typing import IntArray
from occusk.io import _names
from occusk.io._files import Cells, TextRows
from occusk.io._names import as_list, fold, listed, usual
from occusk.io._survey import Reading
from occusk.io._table import MISSING, FileTable, check_distinct
from occusk.io._two_rows import find_two_rows

_VALUE = re.compile(r"[-+−.'(]*\d[\d\s.,:/+TZeE)-]*|yes|no|true|false", re.I)
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average)\s*:?", re.I)
_FOOTNOTE = re.compile(r"[#*]+ |(notes?|source)\b", re.I)
_TOP = 60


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


def _rows_of_data(
    grid: TextRows, header: int | None, reading: Reading, n_headings: int
) -> IntArray:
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
        leave_out(slice(header + 1 - n_headings), "the text above the header")
        keep[:header] = False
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


def grid_table(
    grid: TextRows, reading: Reading, header: Any = None, names: Any = None
) -> FileTable:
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
    two = find_two_rows(grid.cells[:_TOP])
    if two and header is False:
        reading.doubt(
            f"Lines {listed(grid.lines[two.row - 1 : two.row + 1])} of {grid.source} look like two "
            "rows of headings, but were read as sites. If they are headings, leave out header=."
        )
    if two and header is not False and (header is None or position in (two.row - 1, two.row)):
        position = two.row
    else:
        two = None
    rows = _rows_of_data(grid, position, reading, n_headings=2 if two else 1)
    if not len(rows):
        raise ValueError(f"{grid.source} has a header but no rows of data.")
    body = grid.cells[rows]
    filled = body != ""
    labels = [""] * body.shape[1]
    if position is not None:
        labels = two.names if two else [" ".join(cell.split()) for cell in grid.cells[position]]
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
            reading.doubt(
                f"Lines of {grid.source} that end early were taken to be blank from there on: "
                f"{listed(grid.lines[short])}. Check that no field is missing from their middle."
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
    check_distinct(final, grid.source)
    unnamed = position is not None and names is None and not labels[kept[0]]
    name_of, lines = (
        dict(zip(kept, final, strict=True)),
        range(grid.lines[rows[0]], grid.lines[rows[-1]] + 1),
    )
    return FileTable(
        {name: np.ascontiguousarray(body[:, k]) for name, k in zip(final, kept, strict=True)},
        grid.lines[rows],
        grid.source,
        grid.separator,
        has_header=position is not None or names is not None,
        row_labels=final[0] if unnamed or fold(final[0]) == "unnamed0" else None,
        blank_lines=[line for line in grid.blank_lines if line > grid.lines[position or 0]],
        upper={name: two.upper[k] for k, name in name_of.items() if two.upper[k]} if two else {},
        unsaved={
            name_of[k]: at for line, k, at in grid.unsaved[::-1] if line in lines and k in name_of
        },
    )
