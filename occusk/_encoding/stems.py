"""Find the columns of visit and season covariates, and refuse those that do not suit a process.

A stem is the name of a covariate with several columns, as `date` is of date1, date2, … A process is
one part of the model with its own formula. It has a value for each site, step (a season, or a unit
within a site), change (a transition between seasons) or visit.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import listing
from occusk._encoding.geometry import AXES, crs_of
from occusk._encoding.labels import VisitLabels, across_century, align, numbers_in
from occusk._encoding.seasons import SITE, TIME, seasons_in_names
from occusk._encoding.structure import Structure
from occusk._encoding.table import Table, stack
from occusk._runtime import warn
from occusk.exceptions import DataWarning

#: The name of the built-in factor that numbers the visits within a season or unit.
OCCASION = "visit"


def stem_columns(stem: str, names: Sequence[str]) -> list[str]:
    """Return the columns `stem1…`, `stem_1…` or `stem.1…`, or else `stem1_1…`, in numeric order."""
    for numbers in r"(\d+)", r"(\d+)[_.](\d+)":
        pattern = re.compile(rf"{re.escape(stem)}[_.]?{numbers}")
        matches = filter(None, map(pattern.fullmatch, names))
        if numbered := sorted((tuple(map(int, match.groups())), match[0]) for match in matches):
            break
    if len({number for number, _ in numbered}) < len(numbered):
        raise ValueError(
            f"Two columns of {stem!r} have the same visit number "
            f"({listing(name for _, name in numbered)}). List the right ones in visit_covariates."
        )
    years = across_century([number[0] for number, _ in numbered])
    return [name for _, (_, name) in sorted(zip(years, numbered, strict=True))]


def declared_columns(table: Table, visit_covariates: Any) -> dict[str, list[str]]:
    """Return the column names of each declared visit covariate."""
    if visit_covariates is None:
        return {}
    if not isinstance(visit_covariates, Mapping) or any(
        not isinstance(stem, str) or not is_list(keys) for stem, keys in visit_covariates.items()
    ):
        raise ValueError(
            "visit_covariates must map each name to its list of columns, as in "
            f"{{'date': ['d_may', 'd_june']}}, not {visit_covariates!r}."
        )
    return {
        stem: [table.name_of(key, "visit_covariates") for key in keys]
        for stem, keys in visit_covariates.items()
    }


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range | np.ndarray | pd.Index)


def other_columns(
    table: Table,
    stems: Mapping[str, list[str]],
    reserved: Sequence[Any],
    process: str,
    structure: Structure,
) -> list[str]:
    """Return the columns of a default formula: all that have no other use."""
    taken = {column for columns in stems.values() for column in columns}
    taken.update(table.name_of(key, "coordinates") for key in reserved)
    taken.update(AXES if crs_of(table.data) else ())
    names = [name for name in table.names if name not in taken]
    if table.named:
        _warn_of_visit_columns(names, process, structure)
    return names


def in_order_of_y(
    stem: str, columns: list[str], labels: VisitLabels | None, n_steps: int
) -> list[str]:
    """Pair a covariate's columns with y by label. Warn of a gap that y's labels cannot explain."""
    paired = labels.paired(stem, columns, n_steps, declared=False) if labels else columns
    numbers = numbers_in(paired) if n_steps > 1 and len(paired) <= n_steps else None
    if numbers and len(set(np.diff([each[0] for each in numbers]))) > 1:
        shown = labels.distinct_seasons if labels else []
        if not shown or align(shown[: len(paired)], [each[0] for each in numbers]) is None:
            warn(
                f"The columns of {stem!r} ({listing(paired)}) skip a number, and are paired with "
                "the seasons by position. Check that none is absent. Label the seasons of y with "
                "the same numbers, or list the columns in visit_covariates.",
                DataWarning,
            )
    return paired


def source_columns(
    name: str, process: str, structure: Structure, table: Table, declared: Mapping[str, list[str]]
) -> dict[int, str]:
    """Return a covariate's column for each visit of a process's source, by the visit's position.

    For the source "point", the covariate `wind` is `point_wind` if X has that, and otherwise
    `wind`. The result is empty for a plain column of that name, and for a name that X lacks.
    """
    sources, k = structure.sources, structure.source_of(process)
    assert sources is not None
    own, source = np.flatnonzero(sources.of_visit == k), sources.names[k]
    for stem in sorted([f"{source}_{name}", name], key=lambda stem: stem not in declared):
        if stem not in declared and table.has(stem):
            return {} if stem == name else dict.fromkeys(own.tolist(), stem)
        if columns := declared.get(stem) or stem_columns(stem, table.names):
            break
    else:
        return {}
    labels = sources.labels(int(k or 0), stepped=structure.n_steps > 1)
    n_steps, seasons = structure.n_steps, structure.seasons.of_visit[own]
    distinct, of_own = np.unique(seasons, return_inverse=True)
    # Columns that count a source's visits must not be taken for those of seasons 1, 2, 3, …
    counts_visits = n_steps > 1 and numbers_in(columns) == [(k + 1,) for k in range(len(own))]
    counts_visits &= stem != name or len(own) > len(distinct)
    if counts_visits and stem == name and len(own) == n_steps:
        raise ValueError(
            f"The {n_steps} columns of {name!r} could be those of the seasons, or of the visits of "
            f"the source {source!r}. For its visits call them {source}_{name}1, {source}_{name}2, "
            "and so on. For the seasons, give it such a column for each visit."
        )
    if labels and not counts_visits:
        columns = labels.paired(stem, columns, n_steps, declared=stem in declared)
    table.require(columns, f"The visit covariate {stem!r}")
    # Later entries win: by the source's visits, by its seasons, by all seasons, by all visits.
    ways = {len(sources.of_visit): sources.places[own]} if stem == name else {}
    ways |= {n_steps: seasons, len(distinct): of_own} if n_steps > 1 else {}
    if (places := (ways | {len(own): np.arange(len(own))}).get(len(columns))) is None:
        raise ValueError(
            f"{stem!r} has {len(columns)} columns ({listing(columns)}), but the source {source!r} "
            f"has {len(own)} visits. If it is another source's, give detection= a dict with a "
            f"formula for each. If several have it, name the columns as in {source}_{name}1."
        )
    return {visit: columns[place] for visit, place in zip(own.tolist(), places, strict=True)}


def warn_of_shared_columns(
    found: Mapping[tuple[int, str], dict[int, str]], structure: Structure
) -> None:
    """Warn if the visits of two sources take their values from the same columns."""
    seen: dict[str, int] = {}
    for (source, name), columns in found.items():
        is_by_visit = len(set(columns.values())) > structure.n_steps
        if is_by_visit and any(
            seen.setdefault(each, source) != source for each in columns.values()
        ):
            assert structure.sources is not None
            label = structure.sources.names[source]
            warn(
                f"The source {label!r} takes {name!r} from the same columns as another source, "
                "which is right only if their visits were made together. Give each its own, as "
                f"{label}_{name}1, {label}_{name}2 and so on, or its own formula in a dict.",
                DataWarning,
            )


def _warn_of_visit_columns(names: list[str], process: str, structure: Structure) -> None:
    """Warn if a default formula takes the columns of a visit covariate for site covariates."""
    matches = filter(None, (re.fullmatch(r"(.*?)[_.]?\d+(?:[_.]\d+)?", name) for name in names))
    n_visits, n_steps = sum(structure.seasons.sizes), structure.n_steps
    for stem, n in Counter(match[1] for match in matches).items():
        if stem and n > 1 and n in (n_visits, n_steps, structure.n_seasons - 1):
            warn(
                f"No {process} formula was given, so it takes every other column of X, among them "
                f"{listing(stem_columns(stem, names), 4)}. These look like one covariate that "
                f"changes over time. Give the formulas, as in detection={stem!r}; or list the "
                "columns in occupancy= if they are site covariates.",
                DataWarning,
            )
            return


def refuse_occasion(name: str, process: str, structure: Structure) -> None:
    if name == OCCASION:
        place = "between two seasons" if structure.level(process) == "change" else "in each unit"
        raise ValueError(f"{process} has one value {place}, so it cannot use 'visit'.")


def refuse_stray_text(name: str, columns: list[str], table: Table) -> None:
    """Refuse a stray text cell among numbers, which makes a site covariate seem to vary."""
    if not columns or any(table.numbers(column) is not None for column in columns):
        return
    cells = pd.Series(np.asarray(stack(table, name, columns), dtype=object))
    words = cells.notna() & pd.to_numeric(cells, errors="coerce").isna()
    if 0 < words.sum() < cells.count() / 2:
        site, visit = divmod(int(words.argmax()), len(columns))
        raise ValueError(
            f"{name!r} holds numbers, but at site {table.index[site]}, visit {visit + 1} it is "
            f"{cells[words].iloc[0]!r}. Correct that cell."
        )


def refuse_varying(name: str, columns: list[str], structure: Structure, process: str) -> None:
    """Refuse a covariate with several values at a site, in a process that has one."""
    kind = structure.seasons.kind
    if name == SITE and structure.n_seasons > 1:
        raise ValueError(f"{process} has one value at a site, so it cannot have an effect of each.")
    is_built_in = name == kind or (name == TIME and structure.n_seasons > 1)
    if structure.n_steps > 1 and (is_built_in or 0 < len(columns) <= structure.n_steps):
        example = f", such as {columns[0]!r}" if columns else ""
        scope = "the first season alone" if structure.n_seasons > 1 else "the whole site"
        raise ValueError(
            f"{name!r} varies by {kind}, but {process} is that of {scope}. Move it to another "
            f"formula, or name one column{example}."
        )
    if columns or name == OCCASION:
        raise ValueError(
            f"{name!r} varies by visit, but {process} is the same on every visit. Move it to the "
            "detection formula, or name one column or a summary such as its mean."
        )


def check_width(
    stem: str, columns: list[str], n_visits: int, structure: Structure, process: str
) -> None:
    """Refuse a covariate whose columns do not match the visits, steps or changes of a process."""
    n, n_steps, level = len(columns), structure.n_steps, structure.level(process)
    kind, other = structure.seasons.kind, n_visits if level == "visit" else structure.width(process)
    if n_steps == 1 and level == "visit":
        if n != n_visits:
            remedy = "Add the rest, or list" if n < n_visits else "List"
            raise ValueError(
                f"{stem!r} has {n} visit columns ({listing(columns)}) but y has {n_visits} visits. "
                f"{remedy} the columns in visit_covariates."
            )
        return
    if n not in (n_steps, other):
        others = {"visit": f"the {n_visits} visits", "change": f"the first {other}"}
        rest = f", or for each of {others[level]}" if level in others else ""
        rest = rest or f" ({listing(structure.seasons.labels, 12)})"
        raise ValueError(
            f"{stem!r} has {n} columns ({listing(columns)}), but in {process} it needs one for "
            f"each of the {n_steps} {kind}s{rest}."
        )
    shown = seasons_in_names(columns, repr(stem)) if n == n_visits else None
    if shown is not None and shown.sizes != structure.seasons.sizes:
        raise ValueError(
            f"The names of the columns of {stem!r} show {kind}s of {list(shown.sizes)} visits, but "
            f"those of y have {list(structure.seasons.sizes)}. Give it a column for each visit."
        )
