"""What the engine needs to know about any family's hidden states."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from occusk._numerics.latent.density import Density
from occusk._typing import BoolArray


class Hidden(ABC):
    """A site's hidden states, the first of them empty, and what its visits show."""

    #: Their names, or none if they are counts.
    states: tuple[Any, ...] = ()
    #: Each a value for every process, from which the search for a maximum may start.
    starts: Sequence[Sequence[float]]
    #: Two processes, of which the first must be the greater while no visit proves presence.
    order: tuple[int, int] | None = None
    #: y holds the codes below this. From `least_proof` up, an empty site cannot show them.
    n_codes, least_proof = 2, 1
    #: Whether an empty site can become occupied, or an occupied one empty.
    is_open = False
    #: The distribution of a record, if it is not a product of events.
    density: Density | None = None
    #: About how many times the usual memory a row of the designs needs.
    cost = 1
    #: The most starts with steep slopes that a search adds by default.
    n_steep_starts = 8

    @property
    @abstractmethod
    def levels(self) -> tuple[str, ...]:
        """Whether each process has a value for each "site", "step", "change" or "visit"."""

    def copies(self, process: int) -> int:
        """Return how many values a process has at each of those."""
        return 1

    @property
    def no_detection(self) -> float | None:
        """The record of a visit that found nothing, if there is one."""
        return 0.0 if self.density is None else self.density.no_detection

    def proves_presence(self, y: Any) -> BoolArray:
        """Say which records an empty site cannot give."""
        if self.density is None:
            return np.asarray(y >= self.least_proof)
        return self.density.proves_presence(y)

    @property
    def has_false_detections(self) -> bool:
        """Whether an empty site can give anything but `no_detection`."""
        return (
            self.least_proof > 1 if self.density is None else not self.density.is_silent_when_empty
        )

    def require_detections(self, tool: str) -> None:
        """Refuse a tool that has to tell a detection from a miss, if the records do not."""
        if self.no_detection is None:
            raise ValueError(
                f"{tool} needs to tell a detection from a miss, but under this observation model "
                "an empty site can give many different records."
            )
