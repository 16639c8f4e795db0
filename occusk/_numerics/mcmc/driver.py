"""The loop that runs every sampler: it counts iterations, drops the warm-up, thins and stores.

A sampler is a generator that takes a random generator and yields an `Iteration` at a time. It has
only to move its state and say what to keep of it.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

#: The stored draws by name, each with a first axis of draws.
Stored: TypeAlias = dict[str, Any]
#: Called with the number of iterations done since the last call.
Tick: TypeAlias = Callable[[int], object]


class Iteration(NamedTuple):
    """What to keep of a sampler's state. The driver copies it, so its arrays may be reused."""

    #: Kept at every iteration after the warm-up.
    values: Mapping[str, Any]
    #: Returns large arrays, such as a spatial field. It is called only at every `thin`-th iteration
    #: after the warm-up.
    thinned: Callable[[], Mapping[str, Any]] | None = None
    #: Kept at every iteration, those of the warm-up included.
    traced: Mapping[str, Any] = {}
    #: Arrays whose number of rows varies. Their rows are concatenated over the iterations after the
    #: warm-up.
    ragged: Mapping[str, Any] = {}


class Iterations(NamedTuple):
    """Many iterations at once, from a vectorised sampler that has no warm-up."""

    size: int
    #: The arrays to keep, each with a first axis of length `size`.
    values: Mapping[str, Any]


Sampler: TypeAlias = Callable[[np.random.Generator], Iterator[Iteration | Iterations]]


class Schedule(NamedTuple):
    """The length of a chain. `thin` applies only to `Iteration.thinned`."""

    n_warmup: int
    n_draws: int
    thin: int = 1

    @property
    def n_iterations(self) -> int:
        return self.n_warmup + self.n_draws


def run_chain(sampler: Sampler, schedule: Schedule, rng: np.random.Generator, tick: Tick) -> Stored:
    """Run one chain, and return what it kept."""
    n_warmup, n_draws, thin = schedule
    stored: Stored = {}
    ragged: dict[str, list[Any]] = defaultdict(list)

    def keep(values: Mapping[str, Any], place: int, length: int) -> None:
        for name, value in values.items():
            if name not in stored:
                stored[name] = np.empty((length, *np.shape(value)), np.asarray(value).dtype)
            stored[name][place] = value

    draw, iterations = -n_warmup, sampler(rng)
    while draw < n_draws:
        found, size = next(iterations), 1
        if isinstance(found, Iterations):
            size = found.size
            for name, value in found.values.items():
                ragged[name].append(value)
        else:
            keep(found.traced, n_warmup + draw, n_warmup + n_draws)
            if draw >= 0:
                keep(found.values, draw, n_draws)
                for name, value in found.ragged.items():
                    ragged[name].append(value.copy())
                if found.thinned and draw % thin == 0:
                    keep(found.thinned(), draw // thin, math.ceil(n_draws / thin))
        draw += size
        tick(size)
    return stored | {name: np.concatenate(parts) for name, parts in ragged.items()}
