"""The base of the families that take `observation=`, which joins their states to any such model."""

from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

from sklearn.base import clone

from occusk._encoding.histories import Records
from occusk._encoding.seasons import Seasons
from occusk._encoding.structure import Diagnosis, Structure
from occusk._numerics.core.links import ALL_LINKS, Link
from occusk._numerics.latent.hidden import Hidden
from occusk._numerics.latent.pieces import Chance, HiddenChain
from occusk._typing import FloatArray
from occusk.families._base import Family
from occusk.observations import Detections, Observation
from occusk.observations._adapter import checked_links, is_built_in, records_of
from occusk.observations._binding import BoundObservation


@dataclass(frozen=True, eq=False)
class HiddenStates:
    """The hidden part of a family, which says nothing of what a visit records."""

    #: Each process with its symbol in a model's name.
    symbols: Mapping[str, str]
    #: Each state, with 1 if the species is there to be detected, or else 0. The first is empty.
    states: Mapping[str, int]
    initial: Sequence[Chance]
    #: Starting points: a value for each process, and then a probability of detection.
    starts: Sequence[Sequence[float]]
    transition: Sequence[Sequence[Chance]] = field(default=())

    def observed_by(self, bound: BoundObservation) -> HiddenChain:
        """Return the chain in which visits to these states give a survey's records."""
        observation, y = bound.model, bound.cells
        names, present = tuple(self.states), tuple(self.states.values())
        events = observation._events(len(self.symbols), y) if is_built_in(observation) else None
        if events is None:
            starts = [start[:-1] for start in self.starts]
            density = bound.density((0, 1))
            return HiddenChain(
                names, self.initial, (), starts, self.transition, None, density, present
            )
        starts = [
            (own[0], *family[1:-1], *own[1:])
            for own, family in zip(events.starts, cycle(self.starts), strict=False)
        ]
        emission = [events.present if each else events.absent for each in present]
        return HiddenChain(
            names, self.initial, emission, starts or self.starts, self.transition, events.order
        )


def is_plain(observation: Observation) -> bool:
    """Say whether this is `Detections`, for which some families have faster code."""
    return isinstance(observation, Detections) and is_built_in(observation)


class ObservedFamily(Family):
    """A subclass describes the hidden states, and `_join` adds the observation model to them."""

    observation: Observation | None

    @property
    def _observation(self) -> Observation:
        return Detections() if self.observation is None else self.observation

    @property
    def _largest_state(self) -> int | None:
        """The largest `state` that the observation model is given. None depends on the data."""
        return 1

    def _records(self) -> Records:
        if self.observation is not None:
            checked_links(self.observation)
        return records_of(self._observation, self._largest_state)

    def _blank(self, n_visits: int, processes: Collection[str]) -> FloatArray:
        observation, blank = self._observation, super()._blank(n_visits, processes)
        if observation._covariates or None not in observation._parts():
            raise ValueError(
                "A planned survey has one source, and no covariates of its visits. Give any "
                "duration as a number, and leave out verified=."
            )
        return blank + float(observation._no_detection or 0.0)

    def _structure(self, y: Any, cells: FloatArray) -> Structure:
        # The fit keeps its own copy, so that later changes to the argument do not reach it.
        own = Detections() if self.observation is None else clone(self.observation)
        bound = BoundObservation.of(own, y, cells, self._largest_state)
        return self._observed_structure(y if bound.sources is None else bound.sources.as_one, bound)

    @abstractmethod
    def _observed_structure(self, y: Any, bound: BoundObservation) -> Structure:
        """Return what `_structure` does, under this observation model."""

    def _join(
        self,
        bound: BoundObservation,
        symbols: Mapping[str, str],
        chain: Hidden,
        seasons: Seasons,
        *,
        warnings: tuple[Diagnosis, ...] = (),
        fixed_links: Mapping[str, Link] | None = None,
        **fields: Any,
    ) -> Structure:
        """Return the structure with the processes of `symbols`, and then the observation's."""
        links, further = bound.links, list(bound.formulas())
        if shared := {process.partition("[")[0] for process in links} & symbols.keys():
            raise ValueError(
                f"{type(bound.model).__name__} and {type(self).__name__} both have a process named "
                f"{shared.pop()!r}. Rename it in the observation model."
            )
        formulas = {name: getattr(self, name) for name in list(symbols)[1:]}
        # The logit is only a default, which the estimator's link= may change.
        fixed = {name: ALL_LINKS[link] for name, link in links.items() if link != "logit"}
        return Structure(
            dict(symbols) | bound.symbols,
            chain,
            seasons,
            formulas | {process: formula for process, formula, _ in further},
            {process: path for process, _, path in further},
            fixed_links=fixed | dict(fixed_links or {}),
            identifiability_warnings=(*warnings, *bound.diagnoses(chain)),
            **bound.fields(self._largest_state) | fields,
        )
