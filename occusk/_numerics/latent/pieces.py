"""The building blocks with which a family defines its hidden Markov model.

A process is one regression in the model, and its event has the probability that it predicts. A step
is one season or subunit of a site.

Each probability in a chain is a product of events or their complements:

    psi, gamma, epsilon = events(3)
    initial, transition = [~psi, psi], [[~gamma, gamma], [epsilon, ~epsilon]]
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from occusk._numerics.latent.density import Density, SourceDensities
from occusk._numerics.latent.hidden import Hidden

#: (process, copy, sign). The copy says which of the process's values at a visit is meant, and the
#: sign is 1 for the event or -1 for its complement.
Factor = tuple[int, int, float]


@dataclass(frozen=True)
class Chance:
    """A symbolic probability: the product of its factors, or zero if it is not `possible`."""

    factors: tuple[Factor, ...] = ()
    possible: bool = True

    def __invert__(self) -> "Chance":
        ((process, copy, sign),) = self.factors
        return Chance(((process, copy, -sign),))

    def __getitem__(self, copy: int) -> "Chance":
        """Return one of several values that a process has at each visit."""
        ((process, _, sign),) = self.factors
        return Chance(((process, copy, sign),))

    def __mul__(self, other: "Chance") -> "Chance":
        return Chance(self.factors + other.factors, self.possible and other.possible)


SURE, NEVER = Chance(), Chance(possible=False)


def events(n_processes: int, first: int = 0) -> list[Chance]:
    """Return the probability of each of several processes, numbered from `first`."""
    return [Chance(((first + process, 0, 1.0),)) for process in range(n_processes)]


@dataclass(frozen=True, eq=False)
class HiddenChain(Hidden):
    """How a site's state starts and changes, and what a visit shows.

    Each row of probabilities sums to one, and a process appears only once in a product. One that is
    in both `initial` and `transition` has a value for each step.
    """

    states: tuple[str, ...] = field()
    #: The probability of each state at the first step.
    initial: Sequence[Chance]
    #: The probability of each code in y, by state and then code. Its processes come last, and are
    #: in no other part. It is empty if there is a `density`.
    emission: Sequence[Sequence[Chance]]
    starts: Sequence[Sequence[float]]
    #: The transition probabilities, by state and then by next state.
    transition: Sequence[Sequence[Chance]] = ()
    order: tuple[int, int] | None = None
    density: Density | SourceDensities | None = None
    #: For a density: by state, 1 if the species is there to be detected, and otherwise 0.
    present: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        gains = [chance for row in self.transition[:1] for chance in row[1:]]
        moves = gains + [row[0] for row in self.transition[1:]]
        vars(self)["is_open"] = any(chance.possible for chance in moves)
        rows = [list(row) for row in self.transition]
        vars(self)["is_memoryless"] = bool(rows) and all(row == [*self.initial] for row in rows)
        if self.density is None:
            shown = [code for code, chance in enumerate(self.emission[0]) if chance.possible]
            vars(self).update(n_codes=len(self.emission[0]), least_proof=max(shown) + 1)

    @cached_property
    def levels(self) -> tuple[str, ...]:
        parts = {"site": [self.initial], "change": self.transition, "visit": self.emission}
        found: dict[int, str] = {}
        for level, rows in parts.items():
            for process in {factor[0] for row in rows for each in row for factor in each.factors}:
                found[process] = "step" if process in found else level
        of_density = ("visit",) * len(self.density.processes) if self.density else ()
        return tuple(level for _, level in sorted(found.items())) + of_density

    @cached_property
    def visible(self) -> dict[tuple[int, int, tuple[float, ...]], list[int]]:
        """Map each emission event, (process, copy, signs), to the states in which it applies.

        There is a sign for each code, which is 0 if the event is not a factor of its probability.
        """
        found: dict[tuple[int, int, tuple[float, ...]], list[int]] = {}
        for state, row in enumerate(self.emission):
            signs = [{factor[:2]: factor[2] for factor in chance.factors} for chance in row]
            for event in sorted({event for each in signs for event in each}):
                by_code = tuple(each.get(event, 0.0) for each in signs)
                found.setdefault((*event, by_code), []).append(state)
        return found

    def copies(self, process: int) -> int:
        return 1 + max((copy for k, copy, _ in self.visible if k == process), default=0)
