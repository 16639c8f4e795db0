"""The interface by which a family describes its hidden states to the likelihood code.

A process is one regression in the model, such as occupancy or detection. A step is one season or
subunit of a site, and a change is the transition between two steps. A record is a visit's entry in
y: either a small integer code, or a value that follows a `Density`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from occusk._numerics.latent.density import Density, Given, SourceDensities
from occusk._typing import BoolArray


class Hidden(ABC):
    """A site's hidden states, the first of them empty, and what its visits show."""

    #: The names of the states, or an empty tuple if the states are counts.
    states: tuple[Any, ...] = ()
    #: Starting points for the optimiser. Each has a value for every process, not on the link scale.
    starts: Sequence[Sequence[float]]
    #: Two processes whose labels could switch. Unless some record proves presence, a penalty keeps
    #: the first above the second.
    order: tuple[int, int] | None = None
    #: The number of codes in y, and the smallest code from which a record proves presence.
    n_codes, least_proof = 2, 1
    #: Whether an empty site can become occupied, or an occupied one empty.
    is_open = False
    #: Whether the state at each step is independent of the states before it.
    is_memoryless = False
    #: The distribution of a record, if it is not a product of events.
    density: Density | SourceDensities | None = None
    #: The approximate working memory for a row of the designs, relative to the simplest model.
    cost = 1
    #: The most starts with steep slopes that a search adds by default.
    n_steep_starts = 8

    @property
    @abstractmethod
    def levels(self) -> tuple[str, ...]:
        """Whether each process has a value for each "site", "step", "change" or "visit"."""

    def copies(self, process: int) -> int:
        """Return how many values a process has at each site, step, change or visit."""
        return 1

    @property
    def parts(self) -> tuple[Density, ...]:
        """The density of each source. It is empty if the records are codes."""
        return () if self.density is None else self.density.parts

    @cached_property
    def part_processes(self) -> list[list[int]]:
        """The processes of each of `parts`."""
        first, places = self.levels.index("visit"), self.density.places if self.density else ()
        return [[first + k for k in own] for own in places]

    @cached_property
    def orders(self) -> list[tuple[int, int]]:
        """Each pair of processes whose labels could switch: `order`, or those of the densities."""
        pairs = zip(self.parts, self.part_processes, strict=True)
        found = [(own[part.order[0]], own[part.order[1]]) for part, own in pairs if part.order]
        return [self.order] if self.order else found

    @property
    def outcomes(self) -> set[str]:
        """The keys in `given` that are outcomes of a visit, as its record is."""
        return {key for part in self.parts for key, each in part.examples.items() if np.isnan(each)}

    def planned_only(self, given: Given) -> Given:
        """Return the values with NaN for every outcome."""
        return {key: each * np.nan if key in self.outcomes else each for key, each in given.items()}

    @property
    def has_scores(self) -> bool:
        """Whether some records are a mixture of noise and signal, and so not plainly detections."""
        return any(part.order for part in self.parts)

    @property
    def tells_detections(self) -> bool:
        """Whether every visit has a record that means that nothing was found."""
        return all(part.no_detection is not None for part in self.parts)

    def missed(self, given: Given) -> Any:
        """Return that record: None, a number, or an array with NaN where there is none."""
        return 0.0 if self.density is None else self.density.missed(given)

    def proves_presence(self, y: Any, given: Given) -> BoolArray:
        """Say which records an empty site cannot give."""
        if self.density is None:
            return np.asarray(y >= self.least_proof)
        return self.density.proves_presence(y, given)

    @property
    def has_false_detections(self) -> bool:
        """Whether an empty site can give anything but a miss."""
        return (
            self.least_proof > 1 if self.density is None else not self.density.is_silent_when_empty
        )

    def require_detections(self, tool: str) -> None:
        """Refuse a tool that has to tell a detection from a miss, if the records do not."""
        if not self.tells_detections:
            raise ValueError(
                f"{tool} needs to tell a detection from a miss, but under this observation model "
                "an empty site can give many different records."
            )
