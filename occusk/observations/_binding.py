"""An observation model applied to the histories of one survey, as a family needs it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from occusk._encoding.histories import Records
from occusk._encoding.sources import SourceColumns
from occusk._encoding.structure import Diagnosis
from occusk._numerics.latent.density import Density, SourceDensities
from occusk._numerics.latent.hidden import Hidden
from occusk._runtime import warn
from occusk._typing import FloatArray
from occusk.exceptions import DataWarning
from occusk.observations._adapter import density_of, is_built_in, records_of
from occusk.observations._base import Observation
from occusk.observations._check import N_QUICK_DRAWS, first_fault
from occusk.observations._diagnoses import (
    for_source,
    warn_of_disagreement,
    warn_of_fault,
    warn_of_plain_detections,
    warn_of_swapped_states,
)
from occusk.observations._sources import grouped, process_names

#: A process with the identity link needs records within this factor of a scale of one.
_WIDEST_SCALE = 30.0


class _SourceModel(NamedTuple):
    """The observation model of one source, or of the whole survey, with its records."""

    source: str | None
    model: Observation
    cells: FloatArray
    #: The model's own name of each process, and its link.
    links: dict[str, str]

    @property
    def processes(self) -> list[str]:
        return process_names(self.source, self.links)

    def density(self, states: Sequence[int]) -> Density:
        """Return the density, and refuse a user's if it is at fault."""
        made = self.cells[~np.isnan(self.cells)]
        density = density_of(self.model, self.links, made)
        if is_built_in(self.model):
            return density
        rng = np.random.default_rng(0)
        if fault := first_fault(
            self.model, density, density.candidates[0], states, N_QUICK_DRAWS, rng
        ):
            raise ValueError(f"{fault} See occusk.observations.check_observation.")
        shown = made[made != density.missed({})]
        if "identity" in self.links.values() and len(shown) > 1:
            mean, sd = shown.mean(), shown.std()
            if max(abs(mean), sd) > _WIDEST_SCALE or sd < 1 / _WIDEST_SCALE:
                warn(
                    f"The records have mean {mean:.3g} and sd {sd:.3g}, but the search, the "
                    "priors and the penalties expect a process with the identity link to be on a "
                    "scale of about one. Centre and scale y, or the estimates may be wrong.",
                    DataWarning,
                )
        return density

    def diagnoses(self, density: Density | None, *, counts_animals: bool) -> Iterator[Diagnosis]:
        if is_built_in(self.model):
            yield from self.model._warnings(counts_animals=counts_animals)
        elif density is not None:
            yield partial(warn_of_fault, self.model, density)
            yield from [warn_of_swapped_states] * (not density.is_silent_when_empty)
        if density is not None:
            yield warn_of_plain_detections


@dataclass(frozen=True, eq=False)
class BoundObservation:
    model: Observation
    #: The histories, with the species of a community one below another.
    cells: FloatArray
    sources: SourceColumns | None = None

    @classmethod
    def of(
        cls, model: Observation, y: Any, cells: FloatArray, most: int | None
    ) -> "BoundObservation":
        if None in (parts := model._parts()):
            return cls(model, cells)
        columns = SourceColumns.of(
            y, {str(name): records_of(each, most) for name, each in parts.items()}
        )
        records = {
            str(name): records_of(each, most, cells[:, columns.of_visit == k])
            for k, (name, each) in enumerate(parts.items())
        }
        return cls(model, cells, SourceColumns(records, columns.columns, columns.places))

    @cached_property
    def _parts(self) -> list[_SourceModel]:
        found = []
        for k, (source, model) in enumerate(self.model._parts().items()):
            cells = (
                self.cells if self.sources is None else self.cells[:, self.sources.of_visit == k]
            )
            found.append(_SourceModel(source, model, cells, dict(model._links_for(cells))))
        return found

    def _by_process(self) -> dict[str, tuple[_SourceModel, str]]:
        """Return each process in order, with its part and the part's own name for it."""
        found = {
            process: (part, name)
            for part in self._parts
            for process, name in zip(part.processes, part.links, strict=True)
        }
        return {process: found[process] for process in grouped(found)}

    @property
    def links(self) -> dict[str, str]:
        return {process: part.links[name] for process, (part, name) in self._by_process().items()}

    @property
    def symbols(self) -> dict[str, str]:
        return {
            process: part.model._symbols.get(name, name) + f"[{part.source}]" * bool(part.source)
            for process, (part, name) in self._by_process().items()
        }

    def formulas(self) -> Iterator[tuple[str, Any, str | None]]:
        """Yield each process but the first, its formula, and the path of any parameter for it."""
        for part in self._parts:
            given = part.model.get_params(deep=False) if len(part.links) > 1 else {}
            prefix = "observation__" + f"{part.source}__" * bool(part.source)
            for process, name in list(zip(part.processes, part.links, strict=True))[1:]:
                name = part.model._formulas.get(name, name)
                yield process, given.get(name, "1"), prefix + name if name in given else None

    def density(self, states: Sequence[int]) -> Density | SourceDensities:
        parts = tuple(part.density(states) for part in self._parts)
        if self.sources is None:
            return parts[0]
        processes = tuple(self.links)
        return SourceDensities(
            processes, parts, [[*map(processes.index, p.processes)] for p in self._parts]
        )

    def diagnoses(self, chain: Hidden) -> Iterator[Diagnosis]:
        for k, part in enumerate(self._parts):
            density = chain.parts[k] if chain.parts else None
            for each in part.diagnoses(density, counts_animals=not chain.states):
                yield each if part.source is None else partial(for_source, k, part.source, each)
        if self.sources is not None and len(self._parts) > 1:
            yield partial(warn_of_disagreement, list(self.sources.names))

    def fields(self, most: int | None) -> dict[str, Any]:
        """Return the fields of a `Structure` that say how y and X are read."""
        records = records_of(self.model, most, self.cells)
        if self.sources is not None:
            records = Records(*records[:-1], self.sources.read)
        return {
            "records": records,
            "sources": self.sources,
            "told": {
                part.processes[0]: {key: each.name for key, each in covariates.items()}
                for part in self._parts
                if (covariates := part.model._covariates)
            },
            "preparations": {
                part.processes[0]: part.model._prepared
                for part in self._parts
                if type(part.model)._prepared is not Observation._prepared
            },
        }
