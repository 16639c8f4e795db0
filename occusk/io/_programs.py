"""The input files of MARK (.inp) and PRESENCE (.pao)."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from occusk._encoding.seasons import Seasons
from occusk._typing import FloatArray, IntArray
from occusk.io import _limits
from occusk.io._names import as_list, choose_species, visit_names
from occusk.io._season_signs import Shown, runs
from occusk.io._seasons import Found
from occusk.io._sites import covariate_frame, visit_groups
from occusk.io._survey import Reading, Survey, history_frame
from occusk.io._table import FileTable
from occusk.io._values import Covariates, read_detections, site_index
from occusk.io._wide import split_histories


def _inp_records(text: str, source: str) -> Iterator[tuple[int, str, list[str]]]:
    """Yield the line, the comment on that line and the fields of each record."""
    fields: list[str] = []
    line, start, label, label_line = 1, 1, "", 0
    for token in re.findall(r"/\*.*?(?:\*/|\Z)|;|\n|(?:[^\s;/]|/(?!\*))+", text, re.DOTALL):
        if token.startswith("/*"):
            if not token[2:].endswith("*/"):
                raise ValueError(f"The comment on line {line} of {source} is not closed with */.")
            label, label_line = token[2:-2].strip(), line
            line += token.count("\n")
        elif token == "\n":
            line += 1
        elif token != ";":
            start = start if fields else line
            fields.append(token)
        elif fields:
            yield start, label if label_line == start else "", fields
            fields = []
    if fields:
        raise ValueError(f"The record on line {start} of {source} does not end with a semicolon.")


def _without_commands(
    records: list[tuple[int, str, list[str]]],
) -> tuple[list[tuple[int, str, list[str]]], int | None, Shown | None]:
    """Remove MARK's commands, and return the records with any declared groups and seasons."""
    kept, n_groups, shown, inside = [], None, None, True
    if not records or records[0][2][0].lower() != "proc":
        return records, None, None
    for record in records:
        words = " ".join(record[2]).lower()
        if words.startswith("proc "):
            inside = words.startswith("proc chmatrix")
            if inside and (found := re.search(r"groups ?= ?([1-9]\d{0,3})\b", words)):
                n_groups = int(found[1])
        elif inside and words.startswith("time interval"):
            # A time interval of zero separates visits of the same season.
            steps = [bool(word.strip("0.")) for word in record[2][2:]]
            if not all(steps) and (seasons := runs(np.cumsum([1, *steps]).tolist())):
                shown = Shown(seasons, "its time intervals")
        elif inside and not re.match("glabel|strata|icovariates|icovar", words):
            kept.append(record)
    return kept, n_groups, shown


def _two_species(
    histories: FloatArray, parts: Any, species: Any
) -> tuple[FloatArray, list[str] | None]:
    """Return histories (sites, species, visits) and any names, from `parts` or codes 0 to 3."""
    if np.nanmax(histories, initial=0) > 3:
        raise ValueError("Two species are coded 0 (neither), 1 (A), 2 (B) or 3 (both).")
    both = [histories % 2, histories // 2] if parts is None else parts
    if len(names := [str(name) for name in as_list(species)]) == len(set(names)) == 2:
        return np.stack(both, axis=1), names
    chosen, several = choose_species(species, ["A", "B"])
    return np.stack(
        [both["AB".index(name)] for name in chosen], axis=1
    ), chosen if several else None


def _frequencies(table: FileTable, n_groups: int | None) -> IntArray:
    """Return the number of sites of each record in each group."""
    after = list(table.columns)[1:]
    if n_groups is not None and not 1 <= n_groups <= len(after):
        raise ValueError(f"n_groups={n_groups}, but the histories have {len(after)} fields after.")
    codes, cells = table.block(after[: n_groups or 1])
    for code, cell in enumerate(cells):
        if not re.fullmatch(r"[0-9]+(\.0*)?", cell):
            row = int((codes == code).any(axis=1).argmax())
            raise ValueError(
                f"The frequency on {table.where(row)} is {cell[:60]!r}. It counts sites, so it "
                "must be a whole number, 0 or more."
            )
    counts = cells.astype(float)[codes]
    if counts.sum() > _limits.MAX_FREQUENCY_SUM:
        raise ValueError(
            f"The frequencies of {table.source} add up to {counts.sum():,.0f} sites, past the "
            f"limit of {_limits.MAX_FREQUENCY_SUM:,}. The largest is on "
            f"{table.where(int(counts.max(axis=1).argmax()))}: check that it is a frequency."
        )
    could_count = len(after) > 1 and all(map(str.isdigit, table.text(after[1])))
    if n_groups is None and could_count and (counts != 1).any():
        raise ValueError(
            f"The second number after each history in {table.source} could be a covariate or the "
            "frequency of another group. Pass n_groups=1 for a covariate, or the number of groups."
        )
    if not counts.any():
        raise ValueError(f"Every frequency in {table.source} is 0. Check n_groups=.")
    return counts.astype(np.intp)


def _by_visit(digits: FloatArray, n_visits: int | None, source: str) -> FloatArray:
    """Return a value for each visit. MARK's models of counts give each visit two digits."""
    width, tens, units = digits.shape[1], digits[:, ::2], digits[:, 1::2]
    if n_visits is None and width % 2 == 0 and width > 2:
        paired = (np.isnan(tens) == np.isnan(units)).all()
        n_tens, n_units = np.count_nonzero(tens > 0), np.count_nonzero(units > 0)
        if paired and (
            (n_units >= 20 and not n_tens and len(digits) > 1)
            or ((units > 1).any() and 3 * n_tens <= n_units)
            or (units > 3).any()
        ):
            raise ValueError(
                f"The histories of {source} could be counts of two digits for each visit. If so, "
                f"pass n_visits={width // 2}. If each digit is a visit, pass n_visits={width}."
            )
    if n_visits not in (None, width, width / 2):
        raise ValueError(f"n_visits={n_visits}, but the histories of {source} have {width} digits.")
    return 10 * tens + units if n_visits == width / 2 else digits


def read_inp(
    text: str,
    source: str,
    reading: Reading,
    names: Any,
    n_groups: int | None,
    wanted: Any,
    species: Any,
    n_visits: int | None,
) -> Found:
    """Read MARK's records: a history, a frequency for each group, covariates and a semicolon."""
    records, declared, shown = _without_commands(list(_inp_records(text, source)))
    if not records:
        raise ValueError(f"{source} has no records, such as '0101 1;'.")
    lines, labels, rows = zip(*records, strict=True)
    for line, row in zip(lines, rows, strict=True):
        if len(row) != len(rows[0]) or len(row) < 2:
            raise ValueError(
                f"The record on line {line} of {source} has {len(row)} fields, and the first has "
                f"{len(rows[0])}. Each needs a history, a frequency, every covariate and a ';'."
            )
    cells = np.array(rows, dtype=object)
    table = FileTable({str(k): c for k, c in enumerate(cells.T)}, np.array(lines), source, " ")
    counts = _frequencies(table, n_groups or declared)
    histories = read_detections(
        split_histories(table, "0", None, reading),
        lambda row, visit: f"visit {visit + 1} on {table.where(row)}",
        reading,
    )
    if species is None:
        histories = _by_visit(histories, n_visits, source)
    elif n_visits is not None:
        raise ValueError("n_visits= is for the counts of one species. Leave it out.")
    chosen, codes = None, histories
    histories = codes[:, None]
    if species is not None:
        paired = not (codes > 1).any()
        if paired and codes.shape[1] % 2:
            raise ValueError(f"For two species, {source} needs two characters for each visit.")
        parts = (codes[:, ::2], codes[:, 1::2]) if paired else None
        histories, chosen = _two_species(codes, parts, species)
        reading.note(f"Species: {'two characters' if paired else 'a code'} for each visit.")
    if shown and sum(shown.seasons.sizes) != histories.shape[2]:
        shown = None
    n_visits, values = histories.shape[2], cells[:, 1 + counts.shape[1] :].T
    _limits.check_cells(
        counts.sum(), n_visits + len(values), "Sites × visits and covariates", "Split the file."
    )
    given = [str(name) for name in as_list(names)] or [f"cov{k + 1}" for k in range(len(values))]
    if not len(set(given)) == len(given) == len(values):
        raise ValueError(f"names= must give a different name to each of {len(values)} covariates.")
    if names is None and given:
        reading.note(f"{source} does not name its covariates. Name them with names=[...].")
    table = replace(table, columns=dict(zip(given, values, strict=True)))
    groups = visit_groups(given, range(1, n_visits + 1), wanted)
    X, stems = covariate_frame(Covariates(table, reading), given, pd.RangeIndex(len(table)), groups)
    record, group = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
    index = pd.RangeIndex(len(record))
    if (counts.sum(axis=1) == 1).all() and all(labels) and len(set(labels)) == len(labels):
        index = site_index(labels, "site")
        reading.note("Site ids: the comment on each record.")
    X = X.take(record).set_axis(index)
    if counts.shape[1] > 1:
        if "group" in X:
            raise ValueError("'group' is the name given to MARK's groups. Change it in names=.")
        X["group"] = [f"group{k + 1}" for k in group]
    reading.note(f"Detections: {len(table):,} histories of MARK stand for {len(X):,} sites.")
    return Survey(X, history_frame(histories[record], index, chosen), stems), shown


def _fields(line: str) -> list[str]:
    return line.split("\t") if "\t" in line else re.split(r"\s*,\s*|\s+", line.strip())


class _Lines:
    """The lines of a .pao file, taken in order."""

    def __init__(self, text: str, source: str) -> None:
        self.lines = [(k, line) for k, line in enumerate(text.split("\n"), 1) if line.strip()]
        self.source, self.position = source, 0

    def left(self) -> int:
        return len(self.lines) - self.position

    def take(self, count: int, what: str) -> list[tuple[int, str]]:
        if count > self.left():
            raise ValueError(f"{self.source} ends before {what}. Save it again from PRESENCE.")
        self.position += count
        return self.lines[self.position - count : self.position]

    def counts(self, size: int, what: str) -> list[int]:
        [(number, line)] = self.take(1, what)
        fields = line.replace(",", " ").split()[:size]
        if len(fields) < size or not all(re.fullmatch("[0-9]{1,15}", field) for field in fields):
            raise ValueError(f"Line {number} of {self.source} should give {what}: {line[:60]!r}.")
        return list(map(int, fields))

    def width(self) -> int:
        """Return the number of fields on the next line."""
        line = self.lines[self.position][1].strip() if self.left() else ""
        return len(_fields(line))

    def block(self, n_sites: int, names: list[str], what: str) -> FileTable:
        lines, rows = self.take(n_sites, f"the last of the {n_sites:,} rows of {what}"), []
        for number, line in lines:
            row = _fields(line)
            if len(names) == 1:
                row = row if "\t" in line else [line]
            if len(row) < len(names) or any(map(str.strip, row[len(names) :])):
                raise ValueError(
                    f"Line {number} of {self.source} should hold {len(names)} values of {what}: "
                    f"{line[:60]!r}. Check the numbers of sites and surveys on the first line."
                )
            rows.append([cell.strip() for cell in row[: len(names)]])
        columns = dict(zip(names, np.array(rows, dtype=object).T, strict=True))
        return FileTable(columns, np.array([number for number, _ in lines]), self.source, "\t")


def _pao_seasons(line: str, n_visits: int) -> Seasons | None:
    """Read the surveys in each season, or in every one. A number of methods may follow a ';'."""
    fields = line.partition(";")[0].replace(",", " ").split()
    sizes = [int(field) for field in fields if re.fullmatch("[0-9]{1,6}", field)]
    if len(sizes) < len(fields) or not sizes or not 0 < sizes[0] < n_visits:
        return None
    if sum(sizes) != n_visits:
        sizes = np.diff([*range(0, n_visits, sizes[0]), n_visits]).tolist()
    return runs(np.repeat(np.arange(1, len(sizes) + 1), sizes).tolist())


def read_pao(text: str, source: str, reading: Reading, species: Any) -> Found:
    """Read PRESENCE's sections: sizes, histories, site and survey covariates, then labels."""
    lines = _Lines(text, source)
    n_sites, n_visits = lines.counts(2, "the numbers of sites and surveys")
    if not n_sites or not n_visits:
        raise ValueError(f"The first line of {source} gives no sites or no surveys.")
    _limits.check_cells(n_sites, n_visits, "Sites × visits", f"Check the first line of {source}.")
    visits = visit_names("y", n_visits)
    counted = lines.width() == n_visits + 1  # RPresence adds the frequency of each history.
    table = lines.block(n_sites, visits + ["frequency"] * counted, "detections")
    histories = read_detections(
        table.block(visits),
        lambda row, visit: f"site {row + 1}, visit {visit + 1} ({table.where(row)})",
        reading,
    )
    columns: dict[str, Any] = {}
    stems: dict[str, list[str]] = {}
    for kind in ("site", "survey"):
        count = lines.counts(1, f"the number of {kind} covariates")[0] if lines.left() else 0
        for _ in range(count):
            name = lines.take(1, f"the name of a {kind} covariate")[0][1].strip()
            if name in columns or name in stems:
                raise ValueError(f"{source} has two covariates named {name!r}. Rename one.")
            names = [name]
            if kind == "survey":
                names = stems[name] = visit_names(name, n_visits, columns)
            block = Covariates(lines.block(n_sites, names, repr(name)), reading)
            columns.update(zip(names, block.read(names, name), strict=True))
    tail = lines.take(lines.left(), "its labels")
    rest = [line.strip() for _, line in tail]
    seasons = _pao_seasons(rest[0], n_visits) if rest else None
    # After the surveys in a season come a title, which may be blank, and the names of the sites.
    start = 2 if len(rest) < 2 or tail[1][0] == tail[0][0] + 1 else 1
    labels = rest[start : start + n_sites]
    X, cube, chosen = pd.DataFrame(columns, pd.RangeIndex(n_sites)), histories[:, None], None
    copies = _pao_frequencies(table, X, reading) if counted else np.ones(n_sites, dtype=np.intp)
    if species is not None:
        stacked, half = not (histories > 1).any(), n_sites // 2
        if stacked and n_sites % 2:
            raise ValueError(f"For two species, {source} needs codes 0 to 3, or each site twice.")
        parts = (histories[:half], histories[half:]) if stacked else None
        cube, chosen = _two_species(histories, parts, species)
        reading.note(f"Species: {'half the rows each' if stacked else 'a code for each visit'}.")
        if stacked and not X[:half].equals(X[half:].reset_index(drop=True)):
            reading.doubt(f"The two halves of {source} differ in covariates. Took the first's.")
        copies, labels = copies[: len(cube)], labels[: len(cube)]
    _limits.check_cells(copies.sum(), n_visits + X.shape[1], "Sites × visits", "Split the file.")
    rows = np.arange(len(cube)).repeat(copies)
    index = pd.RangeIndex(len(rows))
    if len(set(labels)) == len(cube) and (copies == 1).all():
        index = site_index(labels, "site")
        reading.note(f"Site ids: the site names of {source}.")
    reading.note(f"Detections: {len(rows):,} histories of PRESENCE, of {n_visits} visits each.")
    survey = Survey(X.take(rows).set_axis(index), history_frame(cube[rows], index, chosen), stems)
    return survey, Shown(seasons, "its line of surveys in a season") if seasons else None


def _pao_frequencies(table: FileTable, X: pd.DataFrame, reading: Reading) -> IntArray:
    """Return the sites that each row stands for. Fractions become a column of X instead."""
    counts = np.asarray(pd.to_numeric(table.text("frequency"), errors="coerce"), dtype=float)
    if (bad := ~((counts >= 0) & (counts <= _limits.MAX_FREQUENCY_SUM))).any() or not counts.any():
        raise ValueError(
            f"The field after the detections on {table.where(int(bad.argmax()))} is no number of "
            "sites. Check the numbers of sites and surveys on the first line."
        )
    if not (counts % 1).any():
        # Frequencies of only 0 and 1 could instead be one more survey, so they draw a warning.
        (reading.doubt if counts.max() == 1 > counts.min() else reading.note)(
            f"The last field of each history in {table.source} was taken for its frequency."
        )
        return counts.astype(np.intp)
    X["frequency"] = counts
    reading.doubt(
        f"The frequencies of {table.source} are not whole, so each row was read as one site. Fit "
        "with sample_weight=X['frequency']."
    )
    return np.ones(len(counts), dtype=np.intp)
