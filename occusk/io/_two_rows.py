"""Read headers of two rows, in which seasons, species or covariates stand above visits."""

import re
from collections import Counter
from itertools import groupby
from typing import NamedTuple

import numpy as np

from occusk.io._dates import MONTHS, looks_like_dates
from occusk.io._files import Cells
from occusk.io._names import season_number

_VISIT = re.compile(r"(\D*?)[ _.#-]*(\d{1,4})")
_WORD = re.compile(r"[^\W\d]")


class TwoRows(NamedTuple):
    #: The position of the lower row of headings.
    row: int
    #: For each field, its name, and the label over it or "".
    names: list[str]
    upper: list[str]


def find_two_rows(top: Cells) -> TwoRows | None:
    """Return the two-row header among the first rows of a table, or None if there is none."""
    rows = [list(map(_heading, row)) for row in top[:12].tolist()]
    full = [k for k, row in enumerate(rows[:-1]) if sum(map(bool, row)) > 1]
    for row in full[1:4]:
        upper = _spread(rows[row - 1], rows[row])
        above = rows[row - 2] if row > 1 else [""] * len(upper)
        if _are_headings(rows[row - 1], upper, rows[row]):
            names = _names(above, upper, rows[row])
            if len({*names} - {""}) == sum(map(bool, names)):
                # A heading merged over both rows is saved in the upper.
                alone = [low or high for low, high in zip(names, rows[row - 1], strict=True)]
                return TwoRows(row, alone, upper)
        if not any(map(_WORD.search, rows[row - 1])):
            break
    return None


def _heading(cell: str) -> str:
    whole = cell.isdecimal() and len(cell) < 5  # Perhaps in the digits of another script.
    return str(int(cell)) if whole else " ".join(cell.split()).removesuffix(".0")


def _number(cell: str) -> int | None:
    return int(found[2]) if (found := _VISIT.fullmatch(cell)) else None


def _spread(given: list[str], lower: list[str]) -> list[str]:
    """Carry each label over its block, from the left or from the middle, up to an empty column."""
    labels, spread = list(given), []
    for k in range(len(labels) - 1, 0, -1):
        follows = (_number(lower[k]) or 0) - 1 == _number(lower[k - 1])
        if labels[k] and not labels[k - 1] and follows and _restarts(lower):
            labels[k - 1], labels[k] = labels[k], ""
    label = ""
    for own, cell in zip(labels, lower, strict=True):
        spread.append(label := (own or label) if cell else "")
    return spread


def _restarts(lower: list[str]) -> bool:
    return lower.count("1") > 1 or any(
        count > 1 for cell, count in Counter(lower).items() if _number(cell) == 1
    )


def _are_headings(given: list[str], upper: list[str], lower: list[str]) -> bool:
    """Say whether two rows are headings. `upper` is the row `given`, with its labels spread."""
    pairs = zip(upper, lower, strict=True)
    blocks = [(label, [cell for _, cell in run]) for label, run in groupby(pairs, lambda p: p[0])]
    wide = [(label, cells) for label, cells in blocks if label and len(cells) > 1]
    if len(wide) < 2 or "0" in given or "0" in lower:
        return False
    repeats = max(Counter(filter(None, lower)).values()) > 1
    bare = [int(cell) for cell in lower if cell.isdecimal() and len(cell) < 5]
    counts_on = bare == list(range(1, len(bare) + 1))
    for _, cells in wide:
        own = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 5]
        if len(set(cells)) < len(cells) or not (counts_on or own == [*range(1, len(own) + 1)]):
            return False
    others = [c for c in lower if c and not (c.isdecimal() and len(c) < 5) and not _is_dated(c)]
    seasonal = sum(season_number(label) is not None for label, _ in wide) > 1
    return all(map(_WORD.search, others)) and (repeats or seasonal)


def _is_dated(cell: str) -> bool:
    return cell.lower() in MONTHS or looks_like_dates(np.array([cell], dtype=object))


def _names(above: list[str], upper: list[str], lower: list[str]) -> list[str]:
    """Combine the headings where the lower is not enough, as in y1997_2, snow_1997 or fox_2."""
    counts, names = Counter(lower), []
    if max(counts[cell] for cell in lower if cell) == 1:
        return lower
    stem, seen, place = "y", set[str](), 0
    for k, (label, cell) in enumerate(zip(upper, lower, strict=True)):
        if not k or label != upper[k - 1]:
            if label in seen and above[k]:  # Seasons repeat: a third row gives the stem.
                stem, seen = above[k], set()
            seen.add(label)
            place = 0
        visit, season = _VISIT.fullmatch(cell), season_number(label)
        place += bool(visit or _is_dated(cell))
        if not label or not (counts[cell] > 1 or _is_dated(cell) or _continues(lower, k)):
            names.append(cell)
        elif season is None:
            names.append(f"{label}_{cell}")
        elif visit:
            names.append(f"{visit[1] or stem}{season}_{visit[2]}")
        else:
            names.append(f"{stem}{season}_{place}" if _is_dated(cell) else f"{cell}_{season}")
    return names


def _continues(lower: list[str], k: int) -> bool:
    """Say whether a heading is the next visit after the one before it, as in the longest season."""
    this, last = _VISIT.fullmatch(lower[k]), _VISIT.fullmatch(lower[k - 1])
    follows = k and this and last and this[1] == last[1] and int(this[2]) == int(last[2]) + 1
    return bool(follows and (lower.count(lower[k - 1]) > 1 or _continues(lower, k - 1)))
