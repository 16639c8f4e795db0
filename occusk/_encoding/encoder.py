"""Turn X and y into a `Problem`, the arrays that solvers use, with what was learnt in training.

A process is one part of the model with its own formula, such as occupancy or detection. Its level
says what the rows of its design matrix are: sites, steps (seasons, or units within a site), changes
(transitions between seasons) or visits. Its extras are its offsets and random effects.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from occusk._arguments import listing
from occusk._encoding.design import Design, complete, select
from occusk._encoding.extras import Extras
from occusk._encoding.field import FieldTerm
from occusk._encoding.given import is_known, prepared, read_given
from occusk._encoding.histories import (
    as_one_table,
    check_same_sites,
    read_weights,
)
from occusk._encoding.layout import Layout
from occusk._encoding.ranges import Ranges, any_outside
from occusk._encoding.sites import ELSEWHERE
from occusk._encoding.structure import Structure
from occusk._encoding.table import Column, Table
from occusk._encoding.usable import (
    Variables,
    filled,
    made_visits,
    narrow,
    projectable,
    usable,
    used_rows,
)
from occusk._numerics.core.links import Link
from occusk._numerics.core.problem import Extra, Problem
from occusk._numerics.latent.batch import one_species
from occusk._numerics.latent.density import Given
from occusk._runtime import warn
from occusk._typing import BoolArray, FloatArray, TableLike
from occusk.exceptions import DataWarning


class Rows(NamedTuple):
    """One process's design matrix for new data, with only the rows that have their covariates."""

    design: FloatArray
    #: (n_rows,) or (n_rows, n_changes or n_visits): true where `design` has a row.
    known: BoolArray
    index: pd.Index
    extra: Extra = Extra()
    #: Whether any covariate is well outside its range in the fit.
    extrapolates: bool = False

    def scatter(self, values: FloatArray) -> FloatArray:
        """Place a value for each design row in an array of the input's shape, NaN elsewhere."""
        return scatter(values, self.known)


def scatter(values: FloatArray, known: BoolArray) -> FloatArray:
    """Place the leading axis of `values` where `known` is true, with NaN elsewhere."""
    if len(values) == known.size:
        return values.reshape(*known.shape, *values.shape[1:])
    # Column by column, since a mask over short rows is slow.
    columns = values.reshape(len(values), math.prod(values.shape[1:])).T
    full = np.full((len(columns), known.size), np.nan)
    for into, column in zip(full, columns, strict=True):
        into[known.ravel()] = column
    return full.T.reshape(*known.shape, *values.shape[1:])


@dataclass(frozen=True, eq=False)
class Encoded:
    """A survey as a `Problem`, with masks that map its sites and visits back to the rows of X."""

    encoder: "Encoder"
    problem: Problem
    table: Table
    #: All of y, even unused cells: (n_rows, n_visits), with any species on a last axis.
    y: FloatArray
    #: (n_rows,): the rows that are the problem's sites.
    sites: BoolArray
    #: (n_rows, n_visits): the cells that are the problem's visits.
    visits: BoolArray
    #: In training, whether weights that are taken as frequencies cannot be counts of sites.
    odd_frequencies: bool = False
    #: (n_rows, n_seasons): where occupancy has its covariates. None if it has them everywhere.
    projectable: BoolArray | None = None
    #: What the observation model is told of each cell of y, each (n_rows, n_visits).
    given: Given = field(default_factory=dict)

    @property
    def detections(self) -> FloatArray:
        """Like y, with 1 for each detection and 0 for each miss."""
        return self.encoder.structure.detections(self.y, self.given)

    def rows(self, process: str) -> BoolArray:
        """Say which sites, changes or visits of all the rows are in a process's design."""
        return used_rows(self.encoder.structure, process, self.sites, self.visits)

    def variables(self, process: str) -> dict[str, Column]:
        """Return the variables of one formula, with a value for each row of its design."""
        rows = self.rows(process)
        columns = self.encoder.layout.variables(process, self.table, self.y.shape[1])
        recoded = self.encoder.designs[process].recode(columns, rows)
        recoded = filled(self.encoder.layout, process, recoded, rows)
        return {name: column[rows] for name, column in recoded.items()}

    def by_season(self, cells: BoolArray) -> BoolArray:
        """Reduce a mask of visits to a mask of seasons. A single season gets no axis."""
        if self.encoder.structure.n_seasons == 1:
            return np.asarray(cells.any(axis=1))
        return np.asarray(self.encoder.structure.seasons.total(cells.swapaxes(1, -1)) > 0).swapaxes(
            1, -1
        )

    @property
    def known_present(self) -> BoolArray:
        """Where the species is known to be, even by a visit that was left out."""
        structure = self.encoder.structure
        return self.by_season(
            structure.chain.proves_presence(self.y, structure.per_cell(self.given))
        )

    def of_species(self, k: int) -> "Encoded":
        """Return the survey of one species of a community."""
        y, problem = self.y[..., k], one_species(self.problem, k)
        own: dict[str, Any] = {"y": y, "visits": self.visits & ~np.isnan(y), "problem": problem}
        return replace(self, encoder=self.encoder.of_one_species, **own)

    def scatter_steps(self, values: FloatArray, n_steps: int) -> FloatArray:
        """Place (n_sites × n_steps, ...) values in the rows of X. A single step gets no axis."""
        if n_steps > 1:
            values = values.reshape(-1, n_steps, *values.shape[1:])
        found = scatter(values, self.sites)
        if self.projectable is not None:
            found[~self.projectable] = np.nan
        return found


@dataclass(frozen=True, eq=False)
class Encoder:
    """All that a fitted model remembers of its training table. It holds no data."""

    layout: Layout
    #: The design and the link of each process, in the family's order.
    designs: dict[str, Design]
    links: dict[str, Link]
    missing: str
    #: The estimator's class name, for messages.
    owner: str
    #: Whether the fit had sampling weights, which were scaled to average one.
    sampling: bool = False
    #: The offsets and random terms of each process. Empty if no process has either.
    extras: dict[str, Extras] = field(default_factory=dict)
    ranges: dict[str, Ranges] = field(default_factory=dict)

    @property
    def structure(self) -> Structure:
        return self.layout.structure

    @property
    def processes(self) -> tuple[str, ...]:
        return self.layout.structure.processes

    @property
    def of_one_species(self) -> "Encoder":
        return replace(self, layout=replace(self.layout, structure=self.structure.of_one_species))

    @cached_property
    def terms(self) -> pd.MultiIndex:
        """The (process, term) of each coefficient."""
        members = self.structure.members
        names = tuple(
            tuple(
                self.term(process, term) for process in own for term in self.designs[process].names
            )
            for own in members.values()
        )
        return _term_index(tuple(members), names).view()

    def term(self, process: str, name: str) -> str:
        """Return a term's label. For a process such as "occupancy[fox]" it is "[fox] elev"."""
        return f"[{process.partition('[')[2]} {name}" if "[" in process else name

    def positions(self, process: str) -> slice:
        """Return the slice of the coefficient vector that belongs to a process."""
        before = self.processes[: self.processes.index(process)]
        start = sum(len(self.designs[name].names) for name in before)
        return slice(start, start + len(self.designs[process].names))

    @property
    def has_groups(self) -> bool:
        return any(each.random for each in self.extras.values())

    @property
    def has_penalized_groups(self) -> bool:
        """Whether some re(g) is a penalised basis, and not a random term."""
        return any(f.text.startswith("re(") for d in self.designs.values() for f in d.formula.bases)

    def rows(
        self, X: TableLike, process: str, groups: str = "known", *, quiet: bool = True
    ) -> Rows:
        """Return one process's design for new data, which needs only that process's columns.

        Unless `groups` is "known", the grouping columns of random terms are not needed. Unless
        `quiet`, it warns of unseen groups and checks for extrapolation.
        """
        table = self.layout.table(X, self.owner)
        shape = len(table), *map(len, self.layout.axes(process))
        design, size = self.designs[process], math.prod(shape)
        unused = design.formula.optional_groups if groups != "known" else set()
        columns = self.layout.variables(process, table, self.layout.n_visits, unused)
        own = np.broadcast_to(self.structure.visits_of(process), shape).ravel()
        columns = design.recode(columns, own)
        known = complete(design.formula.required(columns), size) & own
        if self.extras:  # A visit that was not made may have an effort of zero.
            known = self.extras[process].with_finite_offset(columns, known)
        beyond = not quiet and any_outside(self.ranges.get(process, {}), columns)
        rows = Rows(
            design.build(columns, known), known.reshape(shape), table.index, Extra(), beyond
        )
        if not self.extras:
            return rows
        columns |= dict.fromkeys(unused, np.zeros(size))
        for term in (
            self.extras[process].random if groups == "known" and not quiet and known.any() else ()
        ):
            if isinstance(term, FieldTerm) and table.index.name != ELSEWHERE:
                term.warn_if_far(select(columns, known))
            if term.spec.field or all(
                self.layout.uses_built_in(name, process) for name in term.spec.groups
            ):
                continue  # New places, new sites and later seasons are no slip of spelling.
            if unseen := term.codes(select(columns, known), new=False)[1]:
                warn(
                    f"{term.name!r} has the groups {listing(map(repr, unseen))}, which the fit "
                    "never saw. They are taken as new, with intervals that allow for the spread "
                    "between groups. Check their spelling.",
                    DataWarning,
                )
        return rows._replace(extra=self.extras[process].build(columns, known, groups))

    def encode(
        self,
        X: TableLike,
        y: Any,
        sample_weight: Any = None,
        *,
        keep_unsurveyed: bool = True,
        every_season: bool = False,
    ) -> Encoded:
        """Encode new data, or the training data again, with what was learnt in training.

        With `every_season`, a site needs the covariates of changes after its last visit too.
        """
        histories = self.structure.read(y)
        table = self.layout.table(X, self.owner, len(histories))
        weights = paired_weights(table, histories, X=X, y=y, sample_weight=sample_weight)
        self.layout.check_labels(y)
        given = read_given(self.layout, table, histories.shape[1])
        histories = prepared(self.structure, histories, given, table, training=False)
        made = made_visits(histories)
        wanted = weights > 0, made & (weights > 0)[:, None]
        variables = {
            process: design.recode(
                self.layout.variables(process, table, histories.shape[1]),
                used_rows(self.structure, process, *wanted),
            )
            for process, design in self.designs.items()
        }
        options = self.missing, keep_unsurveyed, every_season
        sites, visits = usable(self.layout, made, weights, variables, *options)
        reached = projectable(self.layout, variables, len(table))
        designs = []
        for process, design in self.designs.items():
            rows = used_rows(self.structure, process, sites, visits)
            variables[process] = filled(self.layout, process, variables[process], rows)
            designs.append(design.build(variables[process], rows))
            if not design.formula.is_table and (broken := np.isnan(designs[-1].sum(axis=1)).sum()):
                raise ValueError(
                    f"The {process} formula is not finite in {broken} rows, as after the log of "
                    "zero. Make those values NaN."
                )
        extras = self.build_extras(variables, sites, visits)
        encoded = self.assemble(table, histories, weights, sites, visits, designs, extras, given)
        return encoded if reached is None else replace(encoded, projectable=reached)

    def build_extras(
        self, variables: Variables, sites: BoolArray, visits: BoolArray
    ) -> list[Extra]:
        return [
            each.build(variables[process], used_rows(self.structure, process, sites, visits))
            for process, each in self.extras.items()
        ]

    def encode_sites(
        self,
        X: TableLike,
        *,
        visited: bool = False,
        hidden: bool = True,
        groups: str = "known",
        quiet: bool = True,
    ) -> Encoded:
        """Encode the sites of X that have their covariates, without any y.

        By default the sites have no visits, and need no detection covariates. If `visited`, they
        have every visit whose covariates are known, each without a detection. Unless `hidden`,
        only the visits need covariates, and the other processes have designs of zeros.
        """
        table, level = self.layout.table(X, self.owner), self.structure.level
        wanted = [
            process
            for process in self.processes
            if (visited if level(process) == "visit" else hidden)
        ]
        found = {process: self.rows(X, process, groups, quiet=quiet) for process in wanted}
        sites = np.ones(len(table), dtype=bool)
        given = read_given(
            self.layout, table, self.layout.n_visits, "planned" if visited else "none"
        )
        visits = np.full((len(table), self.layout.n_visits), visited) & is_known(
            self.structure, given
        )
        for process, rows in found.items():
            known = rows.known
            if not self.designs[process].formula.is_table:
                known = ~np.isnan(rows.scatter(rows.design.sum(axis=1)))
            narrow(self.structure, process, known.ravel(), sites, visits)
        visits[~sites] = False
        designs, extras = [], []
        for process, design in self.designs.items():
            used = used_rows(self.structure, process, sites, visits)
            rows = found.get(
                process, Rows(np.zeros((1, len(design.names))), used & False, table.index)
            )
            # A unit without its covariates takes those of a neighbour, as in `filled`.
            source = np.maximum(np.cumsum(rows.known) - 1, 0)[used]
            matrix = rows.design[source]
            designs.append(matrix if design.formula.is_table else np.nan_to_num(matrix))
            if self.extras:
                extras.append(rows.extra.take(source))
        y = self.structure.without_detections(visits, given)
        return self.assemble(table, y, np.ones(len(table)), sites, visits, designs, extras, given)

    def assemble(
        self,
        table: Table,
        y: FloatArray,
        weights: FloatArray,
        sites: BoolArray,
        visits: BoolArray,
        designs: Sequence[FloatArray],
        extras: Sequence[Extra],
        given: Given,
    ) -> Encoded:
        """Combine the design matrices, histories and weights into an `Encoded` survey."""
        links = list(self.links.values())
        problem = self.structure.problem(designs, links, y, weights, sites, visits, given)
        problem = problem.with_extras(extras) if extras else problem
        return Encoded(self, problem, table, y, sites, visits, given=given)


@lru_cache(maxsize=64)
def _term_index(processes: tuple[str, ...], names: tuple[tuple[str, ...], ...]) -> pd.MultiIndex:
    """Return the (process, term) index. It is cached, as it takes a tenth of a small fit's time."""
    pairs = [(k, name) for k, own in enumerate(names) for name in own]
    distinct = {name: code for code, name in enumerate(dict.fromkeys(n for _, n in pairs))}
    return pd.MultiIndex(
        levels=[pd.Index(processes, dtype=object), pd.Index(list(distinct), dtype=object)],
        codes=[[k for k, _ in pairs], [distinct[name] for _, name in pairs]],
        names=["process", "term"],
        verify_integrity=False,
    )


def paired_weights(table: Table, histories: FloatArray, **inputs: Any) -> FloatArray:
    """Check that the inputs describe the same sites, and return their weights."""
    if len(table) != len(histories):
        raise ValueError(
            f"X has {len(table)} rows but y has {len(histories)}. Each needs one row for each site."
        )
    check_same_sites(**inputs | {"y": as_one_table(inputs["y"])})
    return read_weights(inputs["sample_weight"], len(histories))
