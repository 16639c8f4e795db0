"""How the rows of a survey's designs belong to its sites, steps and visits.

A step is one season or subunit of a site. Each process (regression) has its own design. A hidden
process has a row for each site, step or change between steps, and the others have rows for visits.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from occusk._numerics.core.histories import Visits
from occusk._numerics.core.problem import Problem
from occusk._numerics.core.stacks import runs
from occusk._numerics.latent.density import SOURCE
from occusk._numerics.latent.hidden import Hidden
from occusk._typing import FloatArray, IntArray

#: A design with at most this many columns is not worth factoring.
_NARROW = 6


class FactoredDesign(NamedTuple):
    """A design in which each row is `loadings[step] @ values[:, row]`, for the row's step.

    Within one step, the columns of a factor of seasons are constant. So a design that has a column
    for each season needs only a few values in a row, however many seasons there are.
    """

    #: (rank, n_rows), (n_steps, n_columns, rank), and (n_rows,).
    values: FloatArray
    loadings: FloatArray
    step: IntArray

    @classmethod
    def of(cls, design: FloatArray, step: IntArray, n_steps: int) -> "FactoredDesign":
        width = design.shape[1]
        if width <= _NARROW or n_steps == 1 or not np.isfinite(design).all():
            return cls(design.T, np.broadcast_to(np.eye(width), (n_steps, width, width)), step)
        scale = np.abs(design).max(axis=0, initial=0.0) + 1e-300
        values, loadings, largest = np.zeros(design.T.shape), np.zeros((n_steps, width, width)), 1
        for t in np.unique(step):
            rows = design[step == t] / scale
            _, sizes, axes = np.linalg.svd(np.linalg.qr(rows, mode="r"), full_matrices=False)
            axes = axes[sizes > 1e-11 * sizes[0]]
            values[: len(axes), step == t], loadings[t, :, : len(axes)] = (
                axes @ rows.T,
                (axes * scale).T,
            )
            largest = max(largest, len(axes))
        return cls(values[:largest].copy(), loadings[..., :largest].copy(), step)

    def gram(self, weights: FloatArray) -> FloatArray:
        """Return designᵀ · diag(w) · design for each row w of `weights`."""
        n_steps, width, rank = self.loadings.shape
        pairs = (self.values[:, None] * self.values).reshape(rank * rank, -1)
        sums = [np.bincount(self.step, w * pair, n_steps) for w in weights for pair in pairs]
        by_step = np.reshape(sums, (len(weights), rank, rank, n_steps))
        left = np.einsum("tpr,mrst->mpts", self.loadings, by_step).reshape(len(weights), width, -1)
        return np.asarray(left @ self.loadings.mT.reshape(-1, width))


class SourceVisits(NamedTuple):
    """The visits of one source: their indices among all, and how many each site and step has."""

    rows: Any
    sites: Visits
    steps: Visits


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
    def is_unweighted(self) -> bool:
        return self.weights.ndim == 1 and bool((self.weights == 1).all())

    @cached_property
    def widths(self) -> tuple[int, ...]:
        """The number of values that each hidden process has at a site."""
        sizes = {"site": 1, "step": self.n_steps, "change": self.n_steps - 1}
        return tuple(sizes[level] for level in self.chain.levels[: self.n_hidden])

    @cached_property
    def rows_by_site(self) -> tuple[Visits | None, ...]:
        hidden = [None if n == 1 else Visits(np.full(self.n_sites, n)) for n in self.widths]
        of_visits = [
            Visits(n * self.visits.counts)
            if (n := self.chain.copies(k)) > 1
            else self.visits_of(k).sites
            for k in range(self.n_hidden, len(self.designs))
        ]
        return *hidden, *of_visits

    @cached_property
    def sources(self) -> list[SourceVisits]:
        if SOURCE not in self.histories.given:
            return [SourceVisits(slice(None), self.visits, self.steps)]
        found = []
        for k in range(len(self.chain.parts)):
            rows = np.flatnonzero(self.histories.given[SOURCE] == k)
            counts = np.bincount(self.steps.site[rows], minlength=self.counts.size)
            by_site = counts.reshape(self.counts.shape).sum(axis=1)
            found.append(SourceVisits(rows, Visits(by_site), Visits(counts)))
        return found

    def visits_of(self, process: int) -> SourceVisits:
        """Return the visits at which a process of visits has a value."""
        owners = (k for k, own in enumerate(self.chain.part_processes) if process in own)
        return self.sources[next(owners, 0)]

    def visit_rows(self, process: int) -> Any:
        return self.visits_of(process).rows

    @cached_property
    def steps(self) -> Visits:
        return Visits(self.counts.ravel()) if self.n_steps > 1 else self.visits

    @cached_property
    def factored(self) -> list[FactoredDesign]:
        """Each design, factored step by step."""
        steps = [np.tile(np.arange(n), self.n_sites) for n in self.widths]
        steps += [
            (self.visits_of(k).steps.site % self.n_steps).repeat(self.chain.copies(k))
            for k in range(self.n_hidden, len(self.designs))
        ]
        sizes = [*self.widths, *[self.n_steps] * (len(steps) - self.n_hidden)]
        return list(map(FactoredDesign.of, self.designs, steps, sizes))

    @cached_property
    def row_slices(self) -> list[slice]:
        return runs([*map(len, self.designs)])

    @cached_property
    def cache(self) -> dict[str, Any]:
        """A place for what evaluations compute from the data alone."""
        return {}
