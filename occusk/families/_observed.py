"""The base of the families that take `observation=`, which joins their states to any such model."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from sklearn.base import clone

from occusk._encoding.histories import Records
from occusk._encoding.seasons import Seasons
from occusk._encoding.structure import Diagnosis, Structure
from occusk._numerics.core.links import ALL_LINKS, Link
from occusk._numerics.latent.density import Density
from occusk._numerics.latent.hidden import Hidden
from occusk._numerics.latent.pieces import Chance, HiddenChain
from occusk._runtime import warn
from occusk._typing import FloatArray
from occusk.exceptions import DataWarning
from occusk.families._base import Family
from occusk.observations import Detections, Observation
from occusk.observations._adapter import checked_links, density_of, is_built_in, records_of
from occusk.observations._check import N_QUICK_DRAWS, first_fault
from occusk.observations._diagnoses import (
    warn_of_fault,
    warn_of_plain_detections,
    warn_of_swapped_states,
)

#: A process with the identity link needs records within this factor of a scale of one.
_WIDEST_SCALE = 30.0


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

    def observed_by(self, observation: Observation, y: FloatArray) -> HiddenChain:
        """Return the chain in which visits to these states give records such as `y`."""
        names, present = tuple(self.states), tuple(self.states.values())
        events = observation._events(len(self.symbols), y) if is_built_in(observation) else None
        if events is None:
            starts = [start[:-1] for start in self.starts]
            density = checked_density(observation, y, (0, 1))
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


def checked_density(observation: Observation, y: FloatArray, states: Sequence[int]) -> Density:
    """Return a model's density for the histories `y`, and refuse a user's if it is at fault."""
    links, made = observation._links_for(y), y[~np.isnan(y)]
    density = density_of(observation, links, made)
    if is_built_in(observation):
        return density
    rng = np.random.default_rng(0)
    if fault := first_fault(
        observation, density, density.candidates[0], states, N_QUICK_DRAWS, rng
    ):
        raise ValueError(f"{fault} See occusk.observations.check_observation.")
    shown = made[made != density.no_detection]
    if "identity" in links.values() and len(shown) > 1:
        mean, sd = shown.mean(), shown.std()
        if max(abs(mean), sd) > _WIDEST_SCALE or sd < 1 / _WIDEST_SCALE:
            warn(
                f"The records have mean {mean:.3g} and sd {sd:.3g}, but the search, the priors and "
                "the penalties expect a process with the identity link to be on a scale of about "
                "one. Centre and scale y, or the estimates may be wrong.",
                DataWarning,
            )
    return density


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

    def _structure(self, y: Any, cells: FloatArray) -> Structure:
        # The fit keeps its own copy, so that later changes to the argument do not reach it.
        own = Detections() if self.observation is None else clone(self.observation)
        return self._observed_structure(y, cells, own)

    @abstractmethod
    def _observed_structure(self, y: Any, cells: FloatArray, observation: Observation) -> Structure:
        """Return what `_structure` does, under this observation model."""

    def _join(
        self,
        observation: Observation,
        cells: FloatArray,
        symbols: Mapping[str, str],
        chain: Hidden,
        seasons: Seasons,
        *,
        warnings: tuple[Diagnosis, ...] = (),
        fixed_links: Mapping[str, Link] | None = None,
        **fields: Any,
    ) -> Structure:
        """Return the structure with the processes of `symbols`, and then the observation's."""
        links = observation._links_for(cells)
        if shared := links.keys() & symbols.keys():
            raise ValueError(
                f"{type(observation).__name__} and {type(self).__name__} both have a process named "
                f"{shared.pop()!r}. Rename it in the observation model."
            )
        further = list(links)[1:]
        given = observation.get_params(deep=False) if further else {}
        formulas = {name: getattr(self, name) for name in list(symbols)[1:]}
        # The logit is only a default, which the estimator's link= may change.
        fixed = {name: ALL_LINKS[link] for name, link in links.items() if link != "logit"}
        if is_built_in(observation):
            warnings += observation._warnings(counts_animals=not chain.states)
        elif chain.density is not None:
            warnings += (partial(warn_of_fault, observation, chain.density),)
            warnings += (warn_of_swapped_states,) * (not chain.density.is_silent_when_empty)
        if chain.density is not None:
            warnings += (warn_of_plain_detections,)
        return Structure(
            {name: observation._symbols.get(name, name) for name in [*symbols, *links]}
            | dict(symbols),
            chain,
            seasons,
            formulas | {name: given.get(name, "1") for name in further},
            {name: f"observation__{name}" if name in given else None for name in further},
            records=records_of(observation, self._largest_state, cells),
            fixed_links=fixed | dict(fixed_links or {}),
            identifiability_warnings=warnings,
            **fields,
        )
