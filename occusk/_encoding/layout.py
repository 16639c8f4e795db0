"""Find the columns of X that each formula uses, and expand them to the rows of its design.

A process is one part of the model with its own formula, such as detection. Its level says whether
it has a value for each site, step (a season, or a unit within a site), change (a transition between
seasons) or visit. A stem is the name of a covariate with several columns, as `date` is of date1,
date2, … Built-in variables, such as `visit`, `season` and `time`, need no column.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import listing
from occusk._encoding.community import for_community, trait_names
from occusk._encoding.formula import parse
from occusk._encoding.geometry import AXES, crs_of, in_system, is_geographic
from occusk._encoding.labels import VisitLabels
from occusk._encoding.seasons import SEASON, SITE, TIME
from occusk._encoding.sites import FittedSites
from occusk._encoding.stems import (
    OCCASION,
    check_width,
    declared_columns,
    in_order_of_y,
    is_list,
    other_columns,
    refuse_occasion,
    refuse_stray_text,
    refuse_varying,
    source_columns,
    stem_columns,
    warn_of_shared_columns,
)
from occusk._encoding.structure import Structure
from occusk._encoding.table import Column, Table, stack
from occusk._encoding.terms import Formula
from occusk._runtime import warn
from occusk._typing import IntArray, TableLike
from occusk.exceptions import DataWarning


def _formula(given: Any, table: Table, process: str, structure: Structure) -> Formula:
    given, traits = "1" if given is None else given, trait_names(structure)
    if isinstance(given, str):
        formula = parse(given, [*table.names, *traits] if traits else table.names, process)
    elif is_list(given):
        formula = Formula.of_columns(
            [key if key in traits else table.name_of(key, process) for key in given]
        )
    else:
        raise ValueError(f"{process} must be a formula, a list of columns or None, not {given!r}.")
    return for_community(formula, structure, process, table)


def _is_site_effect(name: str, formula: Formula) -> bool:
    """Say whether a name is `site` as the group of a random term, which any process may have."""
    return name == SITE and name in formula.only_groups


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
    #: The training sites, if a formula uses the built-in `site`.
    sites: FittedSites | None = None
    #: By (source, covariate): its column on each visit of that source.
    source_columns: Mapping[tuple[int, str], dict[int, str]] = field(default_factory=dict)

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
        y = y if structure.sources is None else structure.sources.as_one
        labels, declared = VisitLabels.of(y, stepped=structure.n_steps > 1), dict(stems)
        by_source: dict[tuple[int, str], dict[int, str]] = {}
        if labels:
            stems = {
                stem: labels.paired(stem, columns, structure.n_steps, declared=True)
                for stem, columns in stems.items()
            }
        # A default for occupancy takes the columns that the other formulas leave, so it is last.
        first = structure.processes[0]
        for process in sorted((p for p in given if p not in by_site), key=first.__eq__):
            if given[process] is None and process == first:
                given[process] = other_columns(table, stems, reserved, process, structure)
            if given[process] is None and structure.name(process) == structure.detection:
                given[process] = _of_visits(declared, process, structure)
            formula = _formula(given[process], table, process, structure)
            for name in [*formula.variables, *structure.told.get(process, {}).values()]:
                if (k := structure.source_of(process)) is not None:
                    if own := source_columns(name, process, structure, table, declared):
                        by_source[k, name] = own
                        stems[name] = [*dict.fromkeys([*stems.get(name, ()), *own.values()])]
                    if own or name in table.names:
                        continue
                if name not in stems and name not in table.names:
                    if found := stem_columns(name, table.names):
                        stems[name] = in_order_of_y(name, found, labels, structure.n_steps)
                    elif process == "detection" and _is_factor(structure, name):
                        structure = replace(
                            structure, chain=structure.chain_by_factor or structure.chain
                        )
                    elif name not in _built_in(structure, process) and not _is_site_effect(
                        name, formula
                    ):
                        refuse_occasion(name, process, structure)
                        user = (
                            f"{process} formula"
                            if name in formula.variables
                            else "observation model"
                        )
                        table.require([name], f"The {user}")
                if k is not None and name in stems:
                    table.require([name], f"The {process} formula")
                if name == TIME and process == first and structure.chain.is_memoryless:
                    _check_time(stems.get(TIME), table, structure)
                if name in stems:
                    table.require(stems[name], f"The visit covariate {name!r}")
                    check_width(name, stems[name], n_visits, structure, process)
            is_built_in = SEASON not in (*stems, *table.names) and structure.n_seasons > 1
            formula = _with_seasonal_terms(formula, structure) if is_built_in else formula
            formulas[process] = _typed(formula, table, stems)

        for process in by_site:
            if given[process] is None and structure.name(process) not in structure.formulas:
                given[process] = other_columns(table, stems, reserved, process, structure)
            formula = _formula(given[process], table, process, structure)
            needed = [name for name in formula.variables if not _is_site_effect(name, formula)]
            for name in needed:
                if not table.has(name):
                    columns = stems.get(name) or stem_columns(name, table.names)
                    refuse_stray_text(name, columns, table)
                    refuse_varying(name, columns, structure, process)
            table.require(needed, f"The {process} formula")
            formulas[process] = _typed(formula, table, {})
        formulas = {process: formulas[process] for process in given}
        shape = table.names, table.named, len(table), n_visits
        texts = tuple(text for text in given.values() if isinstance(text, str))
        by_number, crs = len(stems) > len(declared), crs_of(table.data)
        layout = cls(*shape, structure, formulas, stems, by_number, crs, texts, labels)
        layout = replace(layout, source_columns=by_source) if by_source else layout
        warn_of_shared_columns(by_source, structure)
        layout._check(labels)
        if any(layout.uses_built_in(SITE, process) for process in formulas):
            of_stems = {column for columns in stems.values() for column in columns}
            used = set(layout.used_columns)
            names = sorted(table.names, key=lambda name: (name in of_stems, name not in used))
            layout = replace(layout, sites=FittedSites.of(table, names))
        return layout

    def uses_built_in(self, name: str, process: str) -> bool:
        """Say whether a formula uses a built-in factor, and not a covariate of that name."""
        is_covariate = name in self.names or name in self.visit_columns
        return not is_covariate and name in self.formulas[process].variables

    @property
    def used_columns(self) -> list[str]:
        """The columns of X that some formula reads."""
        names = {name for formula in self.formulas.values() for name in formula.variables}
        names.update(*(own.values() for own in self.structure.told.values()))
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
            by_time = any(self.uses_built_in(TIME, p) for p in self.formulas)
            varies = bool(self.visit_columns) or by_time or any(by_season.values())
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
        if level == "visit" and structure.sources is not None:
            return [structure.sources.columns.to_flat_index().rename(OCCASION)]
        if level == "visit":
            visits = pd.RangeIndex(1, self.n_visits + 1, name=OCCASION)
            return [visits, structure.factor][: structure.width(process)]
        if level == "site" or structure.chosen_season is not None:
            return []
        return [structure.seasons.names[: structure.width(process)]]

    def seasons_of(self, process: str, n_visits: int) -> IntArray:
        """Return the season or unit of each visit of a site, or of each value of a process."""
        if self.structure.level(process) != "visit":
            return (self.structure.chosen_season or 0) + np.arange(self.structure.width(process))
        if self.structure.n_steps > 1:
            return self.structure.seasons.of_visit
        return np.zeros(n_visits, dtype=np.intp)

    def _copies(self, process: str) -> int:
        """Return how many rows of a process's design each visit has, or 1 if it is not by visit."""
        return self.structure.width(process) if self.structure.level(process) == "visit" else 1

    def built_in(self, process: str, n_visits: int) -> dict[str, Column]:
        """Return the built-in variables of a process, at each value that it has at one site."""
        season, copies, found = self.seasons_of(process, n_visits), self._copies(process), {}
        for name in _built_in(self.structure, process):
            if name == TIME:
                found[name] = self.structure.seasons.times[season].repeat(copies)
            if name in (TIME, SITE):
                continue
            codes, labels = season, pd.Index(self.structure.seasons.labels)
            if name == OCCASION:
                runs = (
                    season
                    if (sources := self.structure.sources) is None
                    else season * len(season) + sources.of_visit
                )
                codes = np.arange(len(runs)) - runs.searchsorted(runs)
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
            not self.axes(process)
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
                    f"The column {name!r} must hold only {listing(dict.fromkeys(built_in[name]))}."
                )
        allowed &= self.structure.visits_of(process)
        return np.asarray(allowed.argmax(axis=1) + allowed.shape[1] * np.arange(len(table)))

    def variables(
        self, process: str, table: Table, n_visits: int, without: Collection[str] = ()
    ) -> dict[str, Column]:
        """Return a formula's variables, by site, or by site and then step, change or visit."""
        names = [name for name in self.formulas[process].variables if name not in without]
        level = self.structure.level(process)
        if level == "site" or not names:
            sites = self.sites if SITE in names and SITE not in self.names else None
            table.require([n for n in names if n != SITE or not sites], f"The {process} formula")
            return {
                n: sites.column(table) if n == SITE and sites else table.column(n) for n in names
            }
        return self.columns(names, process, table, n_visits)

    def columns(
        self, names: Sequence[str], process: str, table: Table, n_visits: int
    ) -> dict[str, Column]:
        """Return covariates at the rows of a process that has several at each site."""
        variables, season, copies = {}, self.seasons_of(process, n_visits), self._copies(process)
        level, source = self.structure.level(process), self.structure.source_of(process)
        for name in names:
            if self.is_plain(name, table):
                variables[name] = table.column(name).repeat(len(season) * copies)
            elif source is not None and (own := self.source_columns.get((source, name))):
                table.require([*dict.fromkeys(own.values())], f"The visit covariate {name!r}")
                # Other sources' visits get any of its columns, since they have no row.
                variables[name] = stack(
                    table, name, [own.get(k, own[min(own)]) for k in range(n_visits)]
                )
            elif source is None and (columns := self.visit_columns.get(name)) is not None:
                if name in table.names and name not in self.names:
                    warn(
                        f"X has both {name!r} and {listing(columns, 3)}, and the plain column was "
                        "not used. To give one value to them all, drop the numbered columns.",
                        DataWarning,
                    )
                if level != "visit" or len(columns) != n_visits:
                    if self.structure.chosen_season is None:
                        check_width(name, columns, n_visits, self.structure, process)
                    columns = [columns[each] for each in season]
                kind = "visit covariate" if level == "visit" else "season covariate"
                table.require(list(dict.fromkeys(columns)), f"The {kind} {name!r}")
                variables[name] = stack(table, name, [c for c in columns for _ in range(copies)])
            elif name in self.names:
                table.require([name], f"The {process} formula")
                variables[name] = table.column(name).repeat(len(season) * copies)
            elif name == SITE and self.sites is not None:
                variables[name] = self.sites.column(table).repeat(len(season) * copies)
            else:
                one = self.built_in(process, n_visits)[name]
                variables[name] = one.take(np.tile(np.arange(len(one)), len(table)))
        return variables


def _of_visits(declared: Mapping[str, list[str]], process: str, structure: Structure) -> list[str]:
    """Return the declared covariates that detection takes by default."""
    stems = [stem for stem, columns in declared.items() if len(columns) != structure.n_seasons - 1]
    if structure.sources is None:
        return stems
    prefixes = [f"{name}_" for name in structure.sources.names]
    own = prefixes.pop(structure.source_of(process) or 0)
    return [stem.removeprefix(own) for stem in stems if not stem.startswith(tuple(prefixes))]


def _with_seasonal_terms(formula: Formula, structure: Structure) -> Formula:
    """Mark the random terms of the built-in `season`."""
    random = (
        term._replace(series=term.series._replace(is_built_in=True))
        if term.series and term.series.variable == SEASON
        else term._replace(is_seasonal=True)
        if term.groups == (SEASON,) and not term.series and structure.chain.is_memoryless
        else term
        for term in formula.random
    )
    return replace(formula, random=tuple(random)) if formula.random else formula


def _check_time(columns: list[str] | None, table: Table, structure: Structure) -> None:
    """Object to a covariate, such as the time of day, that would be taken for the trend."""
    remedy = "takes the place of the built-in `time`. For a trend over the seasons, rename it."
    if columns and len(columns) > structure.n_seasons:
        raise ValueError(f"The visit covariate 'time' {remedy}")
    if not columns and table.has(TIME):
        warn(f"The site covariate 'time' {remedy}", DataWarning)


def _is_factor(structure: Structure, name: str) -> bool:
    return structure.factor is not None and name == structure.factor.name


def _built_in(structure: Structure, process: str) -> list[str]:
    """Return the names of the built-in variables that a process's formula may use."""
    level = structure.level(process)
    by_step = level != "site" and structure.n_steps > 1
    names = [OCCASION] if level == "visit" else []
    names += [structure.seasons.kind] * by_step
    return names + [TIME, SITE] * (by_step and structure.n_seasons > 1)
