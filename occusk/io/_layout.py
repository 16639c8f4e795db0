"""Work out which columns of a table hold the detections."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from occusk._typing import FloatArray
from occusk.io import _dates, _names
from occusk.io._keys import varies_within
from occusk.io._names import as_list, choose_species, fold, listed, match, numbered, usual
from occusk.io._season_signs import seasonal_sets
from occusk.io._sites import find_site, other_columns
from occusk.io._survey import Reading
from occusk.io._table import FileTable, is_missing
from occusk.io._values import detection_values

_HISTORY = re.compile(r"'?[01.\-]{2,}")


@dataclass
class FileLayout:
    """The detection columns of each species. A lone species has the name ''."""

    species: dict[str, list[str]]
    several: bool = False
    #: Columns of the species that were not asked for.
    left_out: list[str] = field(default_factory=list)

    @property
    def columns(self) -> list[str]:
        return [name for group in self.species.values() for name in group]


def _sampled(table: FileTable, names: Sequence[str], reading: Reading) -> FloatArray:
    """Parse a sample of the non-missing cells as detections, with NaN for invalid ones."""
    rows = slice(None, None, len(table) // 5000 + 1)
    cells = np.concatenate([table.sample(name, rows) for name in names[:: len(names) // 200 + 1]])
    codes, distinct = pd.factorize(cells[~is_missing(cells, reading)])
    if len(distinct) > 500:
        return np.full(len(codes), np.nan)
    return np.asarray(detection_values(distinct, names[0], reading)[codes])


def _has_many_zeros(table: FileTable, name: str, reading: Reading) -> bool:
    values = _sampled(table, [name], reading)
    return bool(4 * np.count_nonzero(values == 0) >= len(values))


def _agree(table: FileTable, first: Sequence[str], second: Sequence[str], reading: Reading) -> bool:
    """Say whether two sets of columns show the same detections, so that either will do."""
    ours, theirs = (np.sign(_sampled(table, names, reading)) for names in (first, second))
    return bool(np.array_equal(ours, theirs))


def kind_of(table: FileTable, names: Sequence[str], reading: Reading) -> str:
    """Classify columns as "binary", "counts", "empty" or "other", allowing some invalid cells."""
    values = _sampled(table, names, reading)
    if not len(values):
        return "empty"
    if np.isnan(values).mean() > 0.2:
        return "other"
    if not (values > 1).any():
        return "binary"
    return "counts" if (values == 0).any() else "other"


def holds_histories(table: FileTable, name: str, reading: Reading) -> bool:
    """Say whether a column holds whole histories such as 0010."""
    cells = table.sample(name, slice(2000))
    cells = cells[~is_missing(cells, reading)]
    if fold(name) in _names.HISTORY:
        return any(len(cell) > 1 for cell in cells)
    packed = [cell.replace(" ", "") for cell in cells]
    if not packed or not all(_HISTORY.fullmatch(cell) or cell in "01" for cell in packed):
        return False
    return not all(re.fullmatch(r"-?[01](\.[01])?", cell) for cell in packed)


def _species_groups(groups: dict[str, list[str]], marker: str) -> dict[str, list[str]]:
    """Return the groups whose stem is a species and a marker, as in `OVEN_y` or `y.OVEN`."""
    mark = re.escape(marker.strip("_. -"))
    pattern = re.compile(rf"(.+?)[_. -]{mark}|{mark}[_. -](.+)", re.I)
    found = ((pattern.fullmatch(stem), group) for stem, group in groups.items())
    return {name[1] or name[2]: group for name, group in found if name}


def _ambiguity_error(
    table: FileTable, options: dict[str, list[str]], loose: Sequence[str]
) -> ValueError:
    """Return the error that asks the user to name the detection columns."""
    start = f"Cannot tell which columns of {table.source} are the detections"
    if options and loose:
        return ValueError(
            f"{start}: they could be the numbered columns {listed(options, 20)}, or some of "
            f"{listed(loose, 12)}. List them, as in detections={list(loose[:12])}, or pass "
            f"detections={next(iter(options))!r}."
        )
    if options:
        return ValueError(
            f"{start}: they could be the numbered columns {listed(options, 20)}. Name them, as in "
            f"detections={next(iter(options))!r}, or pass species='all' if each set is a species, "
            "or seasons=True if each is a season."
        )
    hint = f" These hold only 0 and 1: {listed(loose, 12)}." if loose else ""
    if not table.has_header:
        hint += " No header was found. Under a row of seasons, visits must count from 1 in each."
    return ValueError(
        f"{start}.{hint} List them with detections=[...], or give their common prefix. If each "
        "row is one visit, pass site= and the one column as detections=. The columns are "
        f"{listed(table.columns, 30)}."
    )


def _named_columns(table: FileTable, detections: Any, groups: dict[str, list[str]]) -> list[str]:
    """Return the columns that `detections` stands for."""
    if not isinstance(detections, str):
        names = [table.find(name, "detections") for name in as_list(detections)]
        if not names or len(set(names)) < len(names):
            raise ValueError("detections= must list one column for each visit, and none twice.")
        return names
    stem = match(detections, groups)
    if stem is not None and (len(groups[stem]) > 1 or detections not in table.columns):
        return groups[stem]
    if name := match(detections, table.columns):
        return [name]
    if "," in detections:
        return _named_columns(table, [name.strip() for name in detections.split(",")], groups)
    prefix = detections.casefold()
    names = [name for name in table.columns if name.casefold().startswith(prefix)]
    stems = list(numbered(names))
    if len(stems) == 1 and stems[0] in groups:
        return groups[stems[0]]
    if names and not stems:
        return names
    sets = f" Its numbered sets are {listed(groups, 30)}." if groups else ""
    raise ValueError(
        f"detections={detections!r} is neither a column of {table.source} nor the prefix of one "
        f"set of columns.{sets} Its columns are {listed(table.columns, 30)}."
    )


def _likeliest(
    table: FileTable, stem: str, options: dict[str, list[str]], reading: Reading
) -> list[str]:
    """Return the columns of `stem`, but warn or raise if other columns could be the detections."""
    if not usual([stem], ("count", *_names.VISIT_STEMS)):
        return options[stem]
    candidates = {
        other: group
        for other, group in options.items()
        if len(group) == len(options[stem]) and not usual([other], _names.CONDITIONS)
        if other == stem or not _agree(table, group, options[stem], reading)
    }
    if len(usual(candidates, ("count", *_names.VISIT_STEMS))) > 1:
        raise _ambiguity_error(table, candidates, ())
    if others := [other for other in candidates if other != stem]:
        reading.doubt(
            f"Took {listed(options[stem], 4)} for the detections, but they could be the columns "
            f"{listed(others)}. Pass detections={stem or options[stem]!r} or "
            f"detections={others[0]!r}."
        )
    return options[stem]


def _guess_columns(
    table: FileTable, site: Any, groups: dict[str, list[str]], reading: Reading
) -> list[str]:
    """Infer the detection columns from names and values, or raise an error if that is ambiguous."""
    plain = groups.get(match("y", groups) or "y", [])
    # With x1 and x2 beside them, y1 and y2 may be coordinates.
    if len(plain) > 1 and (not match("x", groups) or kind_of(table, plain, reading) != "other"):
        return plain
    if named := usual(table.columns, _names.HISTORY):
        return named[:1]
    kinds = {stem: kind_of(table, g, reading) for stem, g in groups.items() if len(g) > 1}
    options = {stem: groups[stem] for stem, kind in kinds.items() if kind in ("binary", "counts")}
    for known in (_names.DETECTION, _names.VISIT_STEMS):
        if len(stems := usual(options, known)) == 1:
            return _likeliest(table, stems[0], options, reading)
    names = other_columns(table, [find_site(table, site)] if table.has_header or site else [])
    histories = [name for name in names if holds_histories(table, name, reading)]
    # Without a telling name, a history must show a leading zero or a missed visit.
    histories = [n for n in histories if any(re.match(r"'?0.|.*[.-]", c) for c in table.text(n))]
    if len(histories) == 1 and not options:
        return histories
    if not table.has_header:
        names = other_columns(table, [find_site(table, site)])
    grouped = {name for group in options.values() for name in group}
    single = {name: kind_of(table, [name], reading) for name in names if name not in grouped}
    loose = [name for name, kind in single.items() if kind == "binary"]
    possible = [name for name, kind in single.items() if kind in ("binary", "counts")]
    sparse = [name for name in possible if _has_many_zeros(table, name, reading)]
    if not table.has_header and loose and set(single.values()) <= {"binary", "empty"}:
        return names
    if not table.has_header and sparse and all(n in sparse or single[n] == "empty" for n in names):
        reading.doubt(
            f"Every column of {table.source} was taken for a visit, though some hold counts. If "
            f"so, pass detections='col'. If some are covariates, list the visits, as in "
            f"detections={names[:2]}."
        )
        return names
    dated = [name for name in names if _dates.looks_like_dates(np.array([name], dtype=object))]
    if len(dated) > 1 and kind_of(table, dated, reading) in ("binary", "counts"):
        return dated
    named = [n for n in usual(single, _names.DETECTION) if single[n] in ("binary", "counts")]
    if named and sites_repeat(table, site):
        return detection_column(table, reading)
    if len(named) == 1 and not options and (fold(named[0]) != "count" and len(loose) < 3):
        return named
    if len(options) == 1 and len(loose) < 2 and not histories and not named:
        [(stem, group)] = options.items()
        months = [name for name in possible if fold(name) in _dates.MONTHS]
        if usual([stem], _names.CONDITIONS) or len(months) > 1:
            raise _ambiguity_error(table, options, months or possible)
        if len(sparse) >= len(group):
            reading.doubt(
                f"Took {listed(group, 4)} for the detections, but they could be {listed(sparse)}. "
                f"Pass detections={stem!r} or detections={sparse[:12]}."
            )
        return group
    if not options and sites_repeat(table, site):
        # In a long table, a column that never changes within a site is not the detections.
        ids = table.coded(table.require(site, _names.SITE, "site", "the site ids")).codes
        varying = [name for name in possible if varies_within(table, name, ids, reading)]
        if len(varying) == 1 and varying[0] in loose:
            return varying
    raise _ambiguity_error(table, options, loose if len(loose) > 1 or not options else ())


def detection_column(table: FileTable, reading: Reading) -> list[str]:
    """Return the column of a long table that is named as detections are, if there is one."""
    named = usual(table.columns, _names.DETECTION)
    kinds = {name: kind_of(table, [name], reading) for name in named}
    if usual(table.columns, ["x"]):  # Beside x, y is a coordinate unless it is all 0 and 1.
        named = [name for name in named if fold(name) != "y" or kinds[name] == "binary"]
    return sorted(named, key=lambda name: kinds[name] != "binary")[:1]


def sites_repeat(table: FileTable, site: Any) -> bool:
    """Say whether the column of site ids has some site more than once."""
    name = table.pick(site, _names.SITE, "site")
    return name is not None and not table.is_unique(name)


def _across_seasons(
    table: FileTable, groups: dict[str, list[str]], detections: Any, wanted: bool, reading: Reading
) -> dict[str, list[str]]:
    """Merge y1_1, y1_2, …, y2_1 into one group, if the first number is a season, not a species."""
    sets = {s: list(p) for s, p in seasonal_sets(table.columns).items() if s not in groups}
    known = usual(sets, (*_names.DETECTION, *_names.VISIT_STEMS, "s", "season", "year"))
    if detections is not None:
        return sets | groups
    if wanted and not sets and table.upper:  # Seasons that have names.
        plausible = [
            g for g in groups.values() if kind_of(table, g, reading) in ("binary", "counts")
        ]
        labelled = [name for group in plausible for name in group if name in table.upper]
        sets = {"y": labelled} if labelled and "y" not in groups else {}
    if not wanted and not known:
        return groups
    inside = {name for group in sets.values() for name in group}
    return sets | {stem: group for stem, group in groups.items() if group[0] not in inside}


def find_layout(
    table: FileTable, detections: Any, site: Any, species: Any, seasons: bool, reading: Reading
) -> FileLayout:
    """Find the detection columns. `species` is None where species are in rows, not columns."""
    groups = {stem: list(group.values()) for stem, group in numbered(table.columns).items()}
    if not table.has_header and detections is None:
        groups = {}
    if species is None or seasons:
        groups = _across_seasons(table, groups, detections, seasons, reading)
    marked = _species_groups(groups, detections if isinstance(detections, str) else "y")
    if species is None:
        if detections is None:
            names = _guess_columns(table, site, groups, reading)
        else:
            names = _named_columns(table, detections, groups)
        others = [group for group in marked.values() if group != names]
        if detections is not None and not others:
            marked = _species_groups(groups, "y")
            others = [group for group in marked.values() if group != names]
        is_marked = len(others) < len(marked)
        return FileLayout({"": names}, left_out=[n for group in others for n in group if is_marked])
    if detections is not None and not isinstance(detections, str):
        marked = {}
        for stem in as_list(detections):
            marked[str(stem)] = _named_columns(table, str(stem), groups)
    elif not marked and detections is None:
        kinds = {stem: kind_of(table, g, reading) for stem, g in groups.items() if len(g) > 1}
        marked = {stem: groups[stem] for stem, kind in kinds.items() if kind == "binary"}
        if marked and (counts := [stem for stem, kind in kinds.items() if kind == "counts"]):
            reading.doubt(
                f"Took {listed(counts)} for covariates: they hold more than 0 and 1. List the "
                "prefix of every species in detections=[...]."
            )
    if not marked:
        raise ValueError(
            f"species= was given, but {table.source} has no column of species names and no sets "
            "of columns such as OVEN_y1, OVEN_y2. Pass species_column=, or list the prefix of "
            "each species in detections=[...]."
        )
    chosen, several = choose_species(species, list(marked))
    left_out = [name for key, group in marked.items() if key not in chosen for name in group]
    return FileLayout({name: marked[name] for name in chosen}, several, left_out)
