"""What a family tells the encoder: its processes, its hidden states, and what y holds.

A process is one part of the model with its own formula and link, such as occupancy, colonisation or
detection. Its level says whether it has a value for each "site", "step", "change" or "visit". A
step is a season, or a sampling unit within a site. A change is the transition between two seasons.

A set is several processes under one name, such as "occupancy[fox]" and "occupancy[cat]", which are
its members. A target is what a user asks to predict, such as "occupancy".
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import check_choice, listing
from occusk._encoding.histories import DETECTIONS, Records, like_histories, read_histories
from occusk._encoding.seasons import Seasons, check_seasons
from occusk._encoding.sources import SourceColumns
from occusk._encoding.species import read_species
from occusk._numerics.core.histories import Histories, Visits, is_detection
from occusk._numerics.core.links import LINKS, Link
from occusk._numerics.core.problem import Predictors, Problem
from occusk._numerics.latent.batch import CommunityChain
from occusk._numerics.latent.density import Given, at_cells
from occusk._numerics.latent.hidden import Hidden
from occusk._numerics.latent.problem import ChainProblem
from occusk._numerics.single.problem import SingleProblem
from occusk._typing import BoolArray, FloatArray

#: Gives the standard error of a statistic of the predictors.
Error = Callable[[Callable[[Predictors], FloatArray]], FloatArray]
#: A callback that yields warnings after a fit, from its problem, its predictors and their errors.
Diagnosis = Callable[[Problem, Predictors, Error], Iterable[str]]


@dataclass(frozen=True, eq=False)
class Structure:
    """The processes, hidden states, seasons and species of a family, applied to one survey."""

    #: Each process with its symbol in a model's name. The first takes `occupancy=`.
    symbols: Mapping[str, str]
    #: The hidden states of a site, and how they change and are observed.
    chain: Hidden
    seasons: Seasons
    #: The formulas of the processes other than the first and detection.
    formulas: Mapping[str, Any] = field(default_factory=dict)
    #: For each formula that is not a direct parameter of the family: its nested path, such as
    #: "observation__size", or None if no parameter holds it.
    parameters: Mapping[str, str | None] = field(default_factory=dict)
    #: Whether this is one season of plain detections, which has code of its own.
    has_fast_path: bool = False
    records: Records = DETECTIONS
    #: The links that the estimator cannot choose.
    fixed_links: Mapping[str, Link] = field(default_factory=dict)
    #: What turns the first predictor into occupancy, if the first process is something else.
    occupancy_link: Link | None = None
    #: A built-in factor of detection that gives it several values at a visit, and the chain to use
    #: if the formula names it.
    factor: pd.Index | None = None
    chain_by_factor: Hidden | None = None
    #: The species along the last axis of y, and whether the user named them.
    species: pd.Index | None = None
    species_named: bool = False
    #: Whether the species share one hidden state. If not, each is a copy of this family.
    interacting: bool = False
    #: For a community: the traits of its species in order, and its latent factors.
    traits: pd.DataFrame | None = None
    n_factors: int = 0
    factor_field: str | None = None
    #: The labels of processes that come as a set, such as "occupancy[fox]" and "occupancy[cat]".
    sets: Mapping[str, pd.Index] = field(default_factory=dict)
    #: The sets whose intercepts are effects, and so are shrunk as slopes are.
    effects: tuple[str, ...] = ()
    identifiability_warnings: tuple[Diagnosis, ...] = ()
    #: The columns of y, if its visits come from several sources. Their processes have names such
    #: as "detection[camera]", and a value only at the visits of that source.
    sources: SourceColumns | None = None
    #: By the first process of an observation model: the covariate behind each keyword it is told.
    told: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    #: By that process: checks a vector of records with those keywords, and returns it as stored.
    preparations: Mapping[str, Callable[..., FloatArray]] = field(default_factory=dict)
    #: Whether "occupancy" means that of the last season, and not of the first.
    projected: bool = False
    #: The position of the one season for which processes of steps or changes are predicted, if any.
    chosen_season: int | None = None
    #: A copy of the family as it was fitted, and the least and greatest record on each visit, from
    #: which a saved structure is made again. They are None for one season of plain detections.
    family: Any = None
    extremes: FloatArray | None = None

    @cached_property
    def processes(self) -> tuple[str, ...]:
        return tuple(self.symbols)

    @cached_property
    def detection(self) -> str:
        """The name of the process that takes `detection=`: the first with a value per visit."""
        return self.name(self.processes[self.chain.levels.index("visit")])

    @property
    def community(self) -> pd.Index | None:
        """The species, if each has its own coefficients for the same processes."""
        return None if self.interacting else self.species

    @property
    def of_one_species(self) -> "Structure":
        return replace(self, species=None, traits=None, n_factors=0, factor_field=None)

    def resolve(self, target: str) -> str:
        """Return a target's name, with "detection" replaced by the family's own name for it."""
        return self.detection if target == "detection" else target

    def processes_for(self, target: str) -> tuple[str, ...]:
        """Return the processes whose covariates a prediction of this target needs."""
        if target != "occupancy":
            return self.members.get(self.resolve(target), (target,))
        if not self.has_derived_occupancy:
            return self.processes[:1]
        return tuple(p for p in self.processes if self.level(p) in ("site", "change"))

    @property
    def has_derived_occupancy(self) -> bool:
        """Whether occupancy follows from several processes: of other species, or of changes."""
        return self.interacting or self.projected

    @cached_property
    def members(self) -> dict[str, tuple[str, ...]]:
        """The processes under each name that users see."""
        names = dict.fromkeys(map(self.name, self.processes))
        return {name: tuple(p for p in self.processes if self.name(p) == name) for name in names}

    def name(self, process: str) -> str:
        """Return a process's name without its label, as "occupancy" for "occupancy[fox]"."""
        return process.partition("[")[0]

    def source_of(self, process: str) -> int | None:
        """Return the position of a process's source, if it belongs to one."""
        label = process.partition("[")[2][:-1]
        return list(self.sources.records).index(label) if self.sources and label else None

    def visits_of(self, process: str) -> BoolArray | bool:
        """Mark the columns of y at which a process of visits has a value. True marks them all."""
        source = self.source_of(process)
        return True if self.sources is None or source is None else self.sources.of_visit == source

    def joined(self, target: str, by_process: Sequence[FloatArray], axis: int = -1) -> FloatArray:
        """Join the values of a target's processes: along an axis for a set, or else by visit."""
        if target in self.sets:
            return np.stack(by_process, axis=axis)
        return np.asarray(reduce(np.fmax, by_process))

    def in_given_order(self, target: str, values: FloatArray, axis: int = 1) -> FloatArray:
        """Put any axis of visits in a target's values in the order of the user's y."""
        if self.sources is None or self.source_of(self.processes_for(target)[0]) is None:
            return values
        return np.asarray(self.sources.in_given_order(values, axis))

    def by_process(self, given: Mapping[str, Any], what: str) -> dict[str, Any]:
        """Expand a dict keyed by names of processes or sets to one keyed by processes."""
        for name in given:
            check_choice(f"A key of {what}", name, dict.fromkeys([*self.members, *self.processes]))
        return {p: value for name, value in given.items() for p in self.members.get(name, [name])}

    @property
    def n_steps(self) -> int:
        return len(self.seasons.sizes)

    @property
    def n_seasons(self) -> int:
        """The number of steps if occupancy can change between them, and otherwise one."""
        return self.n_steps if self.chain.is_open else 1

    @property
    def step_axis(self) -> pd.Index | None:
        """The labels of the seasons or units, or None if there is only one."""
        return self.seasons.names if self.n_steps > 1 else None

    @property
    def season_axis(self) -> pd.Index | None:
        return self.seasons.names if self.n_seasons > 1 else None

    def level(self, process: str) -> str:
        """Say whether a process has a value for each "site", "step", "change" or "visit"."""
        return self.chain.levels[self.processes.index(process)]

    def width(self, process: str) -> int:
        """Return how many values a process has per site, or per visit if that is its level."""
        sizes = {"site": 1, "step": self.n_steps, "change": self.n_steps - 1}
        sizes = sizes if self.chosen_season is None else dict.fromkeys(sizes, 1)
        return sizes.get(self.level(process), self.chain.copies(self.processes.index(process)))

    def argument(self, name: str) -> str | None:
        """Return the estimator's parameter that holds a formula, or None if it is always "1"."""
        if name in self.formulas:
            return (path := self.parameters.get(name, name)) and f"family__{path}"
        if name == self.detection:
            return "detection"
        return "occupancy" if name == self.name(self.processes[0]) else None

    def given(self, occupancy: Any, detection: Any) -> dict[str, Any]:
        """Return the formula of each process, from the estimator's arguments."""
        found: dict[str, Any] = {}
        for name, members in self.members.items():
            given = self.formulas.get(name, detection if name == self.detection else occupancy)
            found |= {process: self.formulas.get(process, given) for process in members}
            if (labels := self._labels(name)) is not None and isinstance(given, Mapping):
                own = {f"{name}[{label}]": formula for label, formula in given.items()}
                if not own.keys() <= set(members):
                    raise ValueError(
                        f"{name} has formulas for {listing(given)}, but the choices are "
                        f"{listing(labels)}."
                    )
                found |= dict.fromkeys(members, "1") | own
        return found

    def arguments(self, formulas: Mapping[str, Any]) -> dict[str, Any]:
        """Return the estimator's parameters that give each process its formula."""
        found = {}
        for name, members in self.members.items():
            own = [formulas[process] for process in members]
            labels = self._labels(name)
            if argument := self.argument(name):
                is_alike = labels is None or all(each == own[0] for each in own)
                found[argument] = own[0] if is_alike else dict(zip(labels, own, strict=True))  # type: ignore[arg-type]
            else:
                found |= {path: formulas[p] for p in members if (path := self.argument(p))}
        return found

    def _labels(self, name: str) -> pd.Index | None:
        """Return the keys of a dict that gives each process of this name its own formula."""
        return (
            self.sources.names if self.sources and name == self.detection else self.sets.get(name)
        )

    def links(self, given: Any) -> dict[str, Link]:
        """Read one link for all the processes, or a dict in which the logit is the default."""
        fixed = self.by_process(self.fixed_links, "link")
        named = dict.fromkeys(set(self.processes) - set(fixed), given)
        if isinstance(given, Mapping):
            named = self.by_process(given, "link")
        for process, name in named.items():
            choices = [fixed[process].name] if process in fixed else LINKS
            check_choice(f"The link of {process}" if process in fixed else "link", name, choices)
        return {p: fixed.get(p) or LINKS[named.get(p, "logit")] for p in self.processes}

    def read(self, y: Any) -> FloatArray:
        """Validate new histories against the fit's species and seasons, and return an array."""
        if self.species is None:
            cells = read_histories(y, self.records)
        else:
            found = read_species(y, records=self.records)
            cells, y = found.ordered_as(self.species, self.species_named).values, found.pooled
        if self.sources is None:  # Their reader matches the labels.
            check_seasons(self.seasons, y, cells.shape[1])
        return cells

    def labelled(self, cells: FloatArray, y: Any) -> Any:
        """Label cells in the order of the fit as `read` needs. `y` may be an index of sites."""
        if self.sources is None:
            return like_histories(cells, y, self.species)
        if not isinstance(y, pd.DataFrame | Mapping):
            y = pd.DataFrame(index=y)
        return like_histories(cells, y, self.species, self.sources.columns)

    def as_values(self, cells: FloatArray) -> Any:
        """Turn cells of y, (..., n_visits) or with species last, into the values of `Histories`."""
        if self.species is not None:
            cells = np.swapaxes(cells, -1, -2)
            if np.isnan(cells).any():
                return cells.copy()
        return cells == 1 if self.records == DETECTIONS else cells.copy()

    def as_cells(self, values: FloatArray) -> FloatArray:
        """Turn the values of `Histories` into cells of y, which have any species last."""
        return values if self.species is None else np.swapaxes(values, -1, -2)

    def per_cell(self, given: Given) -> Given:
        """Give each (n_sites, n_visits) of `given` an axis for any species, as y has."""
        return given if self.species is None else {k: each[..., None] for k, each in given.items()}

    def without_detections(self, made: BoolArray, given: Given) -> FloatArray:
        """Return a y that has found nothing on these visits, and has NaN on the others."""
        missed = np.nan_to_num(np.asarray(self.chain.missed(given), dtype=float))
        cells = np.where(made, missed, np.nan)
        return cells if self.species is None else cells[..., None].repeat(len(self.species), -1)

    def detections(self, y: FloatArray, given: Given) -> FloatArray:
        """Return 1 for each detection in y, 0 for each miss, and NaN for each visit not made."""
        return np.where(
            np.isnan(y), np.nan, is_detection(y, self.chain.missed(self.per_cell(given)))
        )

    def problem(
        self,
        designs: Sequence[FloatArray],
        links: Sequence[Link],
        y: FloatArray,
        weights: FloatArray,
        sites: BoolArray,
        visits: BoolArray,
        given: Given,
    ) -> Problem:
        """Return the `Problem`, the arrays that solvers use, for the masked sites and visits."""
        made = Visits(per_site(visits)[sites])
        whole = made.edges[-1] == visits.size
        values = self.as_values(y.reshape(-1, *y.shape[2:]) if whole else y[visits])
        given = at_cells(given, visits)
        missed = self.chain.missed(given)
        histories = Histories.of(made, values, missed, joint=self.interacting, given=given)
        parts = tuple(designs), tuple(links), histories, weights[sites]
        if self.has_fast_path and links[0] is links[1]:
            return SingleProblem(*parts)
        counts = self.seasons.total(visits[sites]) if self.n_steps > 1 else made.counts[:, None]
        kind = ChainProblem if self.community is None else CommunityChain
        return kind(*parts, chain=self.chain, counts=counts)


def per_site(cells: BoolArray) -> Any:
    """Count the true cells of each row; `sum` is slow along so short an axis."""
    if cells.all():
        return np.full(len(cells), cells.shape[1])
    return np.einsum("ij->i", cells.view(np.uint8), dtype=np.intp)
