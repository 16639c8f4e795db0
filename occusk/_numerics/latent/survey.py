"""How the rows of a survey's designs belong to its sites, steps and visits.

A step is one season or subunit of a site. Each process (regression) has its own design. A hidden
process has a row for each site, step or change between steps, and the others have rows for visits.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from occusk._numerics.core.histories import Visits
from occusk._numerics.core.problem import Problem
from occusk._numerics.core.stacks import runs
from occusk._numerics.latent.hidden import Hidden
from occusk._typing import FloatArray, IntArray


@dataclass(frozen=True, eq=False, kw_only=True)
class ChainSurvey(Problem):
    """The data of a `ChainProblem`, which is all that an `Evaluation` reads."""

    chain: Hidden
    #: (n_sites, n_steps): the number of visits made in each step.
    counts: IntArray

    @property
    def n_steps(self) -> int:
        return int(self.counts.shape[1])

    @property
    def n_seasons(self) -> int:
        return self.n_steps if self.chain.is_open else 1

    @property
    def n_hidden(self) -> int:
        return self.chain.levels.index("visit")

    @cached_property
    def widths(self) -> tuple[int, ...]:
        """The number of values that each hidden process has at a site."""
        sizes = {"site": 1, "step": self.n_steps, "change": self.n_steps - 1}
        return tuple(sizes[level] for level in self.chain.levels[: self.n_hidden])

    @cached_property
    def rows_by_site(self) -> tuple[Visits | None, ...]:
        hidden = [None if n == 1 else Visits(np.full(self.n_sites, n)) for n in self.widths]
        copies = map(self.chain.copies, range(self.n_hidden, len(self.designs)))
        return *hidden, *(Visits(n * self.visits.counts) if n > 1 else self.visits for n in copies)

    @cached_property
    def steps(self) -> Visits:
        return Visits(self.counts.ravel()) if self.n_steps > 1 else self.visits

    @cached_property
    def by_step(self) -> list[FloatArray]:
        """The design of each hidden process, as (n_values, n_columns, n_sites)."""
        return [
            np.ascontiguousarray(
                design.reshape(self.n_sites, n, design.shape[1]).transpose(1, 2, 0)
            )
            for design, n in zip(self.designs, self.widths, strict=False)
        ]

    @cached_property
    def row_slices(self) -> list[slice]:
        return runs([*map(len, self.designs)])

    @cached_property
    def cache(self) -> dict[str, Any]:
        """A place for what evaluations compute from the data alone."""
        return {}
