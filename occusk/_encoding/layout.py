"""Find the columns of X that each formula uses, and expand them to the rows of its design.

A process is one part of the model with its own formula, such as detection. Its level says whether
it has a value for each site, step (a season, or a unit within a site), change (a transition between
seasons) or visit. A stem is the name of a covariate with several columns, as `date` is of date1,
date2, … Built-in factors, such as `visit` and `season`, need no column.
"""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import listing
from occusk._encoding.formula import Formula, parse
from occusk._encoding.geometry import AXES, crs_of, in_system, is_geographic
from occusk._encoding.labels import VisitLabels, across_century, align, numbers_in
from occusk._encoding.seasons import seasons_in_names
from occusk._encoding.structure import Structure
from occusk._encoding.table import Column, Table, stack
from occusk._runtime import warn
from occusk._typing import IntArray, TableLike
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
        not isinstance(stem, str) or not _is_list(keys) for stem, keys in visit_covariates.items()
    ):
        raise ValueError(
            "visit_covariates must map each name to its list of columns, as in "
            f"{{'date': ['d_may', 'd_june']}}, not {visit_covariates!r}."
        )
    return {
        stem: [table.name_of(key, "visit_covariates") for key in keys]
        for stem, keys in visit_covariates.items()
    }


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range | np.ndarray | pd.Index)


def _formula(given: Any, table: Table, process: str) -> Formula:
    if isinstance(given, str):
        return parse(given, table.names, process)
    if _is_list(given):
        return Formula.of_columns([table.name_of(key, process) for key in given])
    raise ValueError(f"{process} must be a formula, a list of columns or None, not {given!r}.")


def _typed(formula: Formula, table: Table, visit_columns: Mapping[str, list[str]]) -> Formula:
    """Return the formula with its boolean variables noted, and each field's `lonlat` from a CRS."""
    if crs := crs_of(table.data):  # It says whether a field's coordinates are degrees.
        random = (
            t._replace(field=t.field._replace(lonlat=is_geographic(crs)))
            if t.field and t.groups == AXES and t.field.lonlat is None
            else t
            for t in formula.random
        )
        formula = replace(formula, random=tuple(random))
    names = set(table.names)
    booleans = frozenset(
        name
        for name in formula.variables
        if any(map(table.is_boolean, visit_columns.get(name, [name] * (name in names))))
    )
    return replace(formula, booleans=booleans) if booleans else formula


@dataclass(frozen=True, eq=False)
class Layout:
    """The training table's shape, and where each formula finds its variables."""

    names: tuple[str, ...]
    named: bool
    n_rows: int
    n_visits: int
    structure: Structure
    formulas: dict[str, Formula]
    #: The columns of each visit or season covariate that is declared, or named in a formula.
    visit_columns: dict[str, list[str]]
    #: Whether any covariate's columns were found by their numbers, and not listed by the user.
    by_number: bool
    #: The coordinate reference system of the columns `east` and `north`, if a geometry gave them.
    crs: str | None = None
    #: The formulas as the user wrote them.
    texts: tuple[str, ...] = ()
    #: The labels of the columns of y, if it had any.
    labels: VisitLabels | None = None

    @classmethod
    def learn(
        cls,
        table: Table,
        y: Any,
        structure: Structure,
        occupancy: Any,
        detection: Any,
        visit_covariates: Any,
        reserved: Sequence[Any] = (),
    ) -> "Layout":
        """Resolve the formulas. `reserved` columns are not covariates unless they are named."""
        stems, n_visits = declared_columns(table, visit_covariates), sum(structure.seasons.sizes)
        given, formulas = structure.given(occupancy, detection), {}
        by_site = [process for process in given if structure.level(process) == "site"]
        labels, declared = VisitLabels.of(y, stepped=structure.n_steps > 1), list(stems)
        if labels:
            stems = {
                stem: labels.paired(stem, columns, structure.n_steps, declared=True)
                for stem, columns in stems.items()
            }
        for process in [process for process in given if process not in by_site]:
            if given[process] is None and structure.name(process) == structure.detection:
                given[process] = [s for s in declared if len(stems[s]) != structure.n_seasons - 1]
            formula = _formula("1" if given[process] is None else given[process], table, process)
            for name in formula.variables:
                if name not in stems and name not in table.names:
                    if found := stem_columns(name, table.names):
                        stems[name] = _in_order_of_y(name, found, labels, structure.n_steps)
                    elif process == "detection" and _is_factor(structure, name):
                        structure = replace(
                            structure, chain=structure.chain_by_factor or structure.chain
                        )
                    elif name not in _built_in(structure, process):
                        _refuse_occasion(name, process, structure)
                        table.require([name], f"The {process} formula")
                if name in stems:
                    table.require(stems[name], f"The visit covariate {name!r}")
                    _check_width(name, stems[name], n_visits, structure, process)
            formulas[process] = _typed(formula, table, stems)

        for process in by_site:
            if given[process] is None and structure.name(process) not in structure.formulas:
                taken = {column for columns in stems.values() for column in columns}
                taken.update(table.name_of(key, "coordinates") for key in reserved)
                taken.update(AXES if crs_of(table.data) else ())
                given[process] = [name for name in table.names if name not in taken]
                if table.named:
                    _warn_of_visit_columns(given[process], process, structure)
            formula = _formula("1" if given[process] is None else given[process], table, process)
            for name in formula.variables:
                if not table.has(name):
                    columns = stems.get(name) or stem_columns(name, table.names)
                    _refuse_stray_text(name, columns, table)
                    _refuse_varying(name, columns, structure, process)
            table.require(formula.variables, f"The {process} formula")
            formulas[process] = _typed(formula, table, {})
        formulas = {process: formulas[process] for process in given}
        shape = table.names, table.named, len(table), n_visits
        texts = tuple(text for text in given.values() if isinstance(text, str))
        by_number, crs = len(stems) > len(declared), crs_of(table.data)
        layout = cls(*shape, structure, formulas, stems, by_number, crs, texts, labels)
        layout._check(labels)
        return layout

    def uses_built_in(self, name: str, process: str) -> bool:
        """Say whether a formula uses a built-in factor, and not a covariate of that name."""
        is_covariate = name in self.names or name in self.visit_columns
        return not is_covariate and name in self.formulas[process].variables

    @property
    def used_columns(self) -> list[str]:
        """The columns of X that some formula reads."""
        names = {name for formula in self.formulas.values() for name in formula.variables}
        names.update(*(self.visit_columns.get(name, ()) for name in [*names]))
        return [name for name in self.names if name in names]

    def check_labels(self, y: Any) -> None:
        """Refuse histories whose labels contradict the way that the formulas will read them."""
        self._check(VisitLabels.of(y, stepped=self.structure.n_steps > 1))

    def _check(self, labels: VisitLabels | None) -> None:
        structure, stepped = self.structure, self.structure.n_steps > 1
        if labels is None:
            return
        by_occasion = any(self.uses_built_in(OCCASION, p) for p in self.formulas)
        by_visit = any(len(columns) == self.n_visits for columns in self.visit_columns.values())
        kind = structure.seasons.kind
        by_season = {p: self.uses_built_in(kind, p) for p in self.formulas}
        if self.labels and (self.visit_columns or by_occasion or stepped):
            varies = bool(self.visit_columns) or any(by_season.values())
            labels.check_against(self.labels, by_season=varies)
        labels.check_order(
            stepped=stepped, by_position=by_occasion or (self.by_number and by_visit)
        )
        if not all(own for p, own in by_season.items() if structure.level(p) == "change"):
            labels.check_spacing()

    def table(self, X: TableLike, owner: str, n_rows_if_none: int | None = None) -> Table:
        """View new data: by name where both sides have names, and otherwise by position."""
        X = in_system(X, self.crs)
        table = Table.of(X, self.n_rows if n_rows_if_none is None else n_rows_if_none)
        return table.aligned(self.names, self.named, owner)

    def axes(self, process: str) -> list[pd.Index]:
        """Return the labels of the values that a process has at each site."""
        structure, level = self.structure, self.structure.level(process)
        if level == "visit":
            visits = pd.RangeIndex(1, self.n_visits + 1, name=OCCASION)
            return [visits, structure.factor][: structure.width(process)]
        return [] if level == "site" else [structure.seasons.names[: structure.width(process)]]

    def seasons_of(self, process: str, n_visits: int) -> IntArray:
        """Return the season or unit of each visit of a site, or of each value of a process."""
        if self.structure.level(process) != "visit":
            return np.arange(self.structure.width(process))
        if self.structure.n_steps > 1:
            return self.structure.seasons.of_visit
        return np.zeros(n_visits, dtype=np.intp)

    def _copies(self, process: str) -> int:
        """Return how many rows of a process's design each visit has, or 1 if it is not by visit."""
        return self.structure.width(process) if self.structure.level(process) == "visit" else 1

    def built_in(self, process: str, n_visits: int) -> dict[str, Column]:
        """Return the built-in factors of a process, at each value that it has at one site."""
        season, copies, found = self.seasons_of(process, n_visits), self._copies(process), {}
        for name in _built_in(self.structure, process):
            codes, labels = season, pd.Index(self.structure.seasons.labels)
            if name == OCCASION:
                codes = np.arange(len(season)) - season.searchsorted(season)
                labels = pd.Index(np.arange(codes.max() + 1) + 1)
            found[name] = pd.Categorical.from_codes(codes.repeat(copies), labels)
        if copies > 1 and (factor := self.structure.factor) is not None:
            found[factor.name] = pd.Categorical(np.tile(factor, len(season)))
        return found

    def is_plain(self, name: str, table: Table) -> bool:
        """Say whether new data give one column for all the visits or seasons of a covariate."""
        columns = self.visit_columns.get(name)
        return (
            bool(columns)
            and name in table.names
            and name not in self.names
            and set(columns or ()).isdisjoint(table.names)
        )

    def single_rows(self, process: str, table: Table) -> IntArray | None:
        """Return the design row that each row of X stands for, if X gives each stem one column.

        Return None if X has numbered columns, or lacks a built-in factor that the formula uses.
        """
        names = self.formulas[process].variables
        stems = [name for name in names if name in self.visit_columns and name not in self.names]
        if (
            self.structure.level(process) == "site"
            or not stems
            or not all(self.is_plain(name, table) for name in stems)
        ):
            return None
        built_in = self.built_in(process, self.n_visits)
        allowed = np.ones(
            (len(table), len(self.seasons_of(process, self.n_visits)) * self._copies(process)), bool
        )
        for name in [name for name in built_in if name in names and name not in self.names]:
            if name not in table.names:
                return None
            allowed &= np.asarray(table.column(name), object)[:, None] == np.asarray(
                built_in[name], object
            )
            if not allowed.any(axis=1).all():
                raise ValueError(
                    f"The column {name!r} must hold only {listing(built_in[name].categories)}."
                )
        return np.asarray(allowed.argmax(axis=1) + allowed.shape[1] * np.arange(len(table)))

    def variables(
        self, process: str, table: Table, n_visits: int, without: Collection[str] = ()
    ) -> dict[str, Column]:
        """Return a formula's variables, by site, or by site and then step, change or visit."""
        names = [name for name in self.formulas[process].variables if name not in without]
        level = self.structure.level(process)
        if level == "site" or not names:
            table.require(names, f"The {process} formula")
            return {name: table.column(name) for name in names}
        variables, season, copies = {}, self.seasons_of(process, n_visits), self._copies(process)
        for name in names:
            if self.is_plain(name, table):
                variables[name] = table.column(name).repeat(len(season) * copies)
            elif (columns := self.visit_columns.get(name)) is not None:
                if name in table.names and name not in self.names:
                    warn(
                        f"X has both {name!r} and {listing(columns, 3)}, and the plain column was "
                        "not used. To give one value to them all, drop the numbered columns.",
                        DataWarning,
                    )
                if level != "visit" or len(columns) != n_visits:
                    _check_width(name, columns, n_visits, self.structure, process)
                    columns = [columns[each] for each in season]
                kind = "visit covariate" if level == "visit" else "season covariate"
                table.require(list(dict.fromkeys(columns)), f"The {kind} {name!r}")
                variables[name] = stack(table, name, [c for c in columns for _ in range(copies)])
            elif name in self.names:
                table.require([name], f"The {process} formula")
                variables[name] = table.column(name).repeat(len(season) * copies)
            else:
                one = self.built_in(process, n_visits)[name]
                codes = np.tile(one.codes, len(table))
                variables[name] = pd.Categorical.from_codes(codes, one.categories)
        return variables


def _in_order_of_y(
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


def _is_factor(structure: Structure, name: str) -> bool:
    return structure.factor is not None and name == structure.factor.name


def _built_in(structure: Structure, process: str) -> list[str]:
    """Return the names of the built-in factors that a process's formula may use."""
    level = structure.level(process)
    by_step = level != "site" and structure.n_steps > 1
    names = [OCCASION] if level == "visit" else []
    return [*names, structure.seasons.kind] if by_step else names


def _refuse_occasion(name: str, process: str, structure: Structure) -> None:
    if name == OCCASION:
        place = "between two seasons" if structure.level(process) == "change" else "in each unit"
        raise ValueError(f"{process} has one value {place}, so it cannot use 'visit'.")


def _refuse_stray_text(name: str, columns: list[str], table: Table) -> None:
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


def _refuse_varying(name: str, columns: list[str], structure: Structure, process: str) -> None:
    """Refuse a covariate with several values at a site, in a process that has one."""
    kind = structure.seasons.kind
    if structure.n_steps > 1 and (name == kind or 0 < len(columns) <= structure.n_steps):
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


def _check_width(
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
