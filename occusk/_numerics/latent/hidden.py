"""The interface by which a family describes its hidden states to the likelihood code.

A process is one regression in the model, such as occupancy or detection. A step is one season or
subunit of a site, and a change is the transition between two steps. A record is a visit's entry in
y: either a small integer code, or a value that follows a `Density`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from occusk._numerics.latent.density import Density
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
    density: Density | None = None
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
