"""Several independent species that share their sites, as one data set or one by one.

Their histories are a batch, with NaN where a species was not looked for. Their predictors are
(..., n_species, n_rows).
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from occusk._numerics.core.histories import Visits
from occusk._numerics.core.problem import Extra, Predictors, Problem, design_rows
from occusk._numerics.latent.problem import ChainProblem
from occusk._typing import BoolArray, FloatArray, IntArray


def _rows_of_visits(problem: Problem, made: BoolArray | None) -> list[Any]:
    """Return the rows of each process that these visits keep, for one species or after another."""
    found: list[Any] = [slice(None)] * len(problem.designs)
    for k in range(problem.n_hidden, len(found)) if made is not None else ():
        own = np.asarray(made)[..., problem.visit_rows(k)]
        found[k] = np.flatnonzero(own.repeat(len(problem.designs[k]) // max(own.shape[-1], 1)))
    return found


def _with_records(problem: Problem, values: Any, made: BoolArray | None) -> Problem:
    """Return the problem with these records, and with only the visits that were `made`."""
    own = {each.name: getattr(problem, each.name) for each in fields(problem)}
    visits, rows = problem.visits, _rows_of_visits(problem, made)
    if made is not None:
        visits, values = Visits(visits.sum_by_site(made).astype(np.intp)), values[..., made]
        own["designs"] = tuple(map(design_rows, problem.designs, rows))
        own["extras"] = tuple(map(Extra.take, problem.extras, rows))
    own["histories"] = problem.histories.regrouped(
        visits, values, slice(None) if made is None else made
    )
    if not isinstance(problem, ChainProblem):
        return type(problem)(**own)
    if made is not None:
        own["counts"] = problem.steps.sum_by_site(made).astype(np.intp).reshape(-1, problem.n_steps)
    return ChainProblem(**own)


def one_species(problem: Problem, k: int) -> Problem:
    """Return the problem of one species, on the visits where it was looked for."""
    recorded = problem.histories.recorded
    made = None if recorded is None else recorded[k]
    return _with_records(problem, problem.histories.values[k], made)


def alike_species(problem: Problem) -> list[tuple[IntArray, Problem]]:
    """Return each set of species that were looked for on the same visits, with its batch."""
    values, recorded = problem.histories.values, problem.histories.recorded
    if recorded is None:
        return [(np.arange(len(values)), _with_records(problem, values, None))]
    sets: dict[bytes, list[int]] = {}
    for k, made in enumerate(recorded):
        sets.setdefault(made.tobytes(), []).append(k)
    return [
        (np.array(own), _with_records(problem, values[own], recorded[own[0]]))
        for own in sets.values()
    ]


@dataclass(frozen=True, eq=False)
class Flattened:
    """One data set that has a site for each species at each site. It has no usable designs."""

    problem: Problem
    n_species: int
    #: For each process: which of the rows of all the species are kept, and how many each has.
    rows: Sequence[Any]
    sizes: Sequence[int]

    @classmethod
    def of(cls, batch: Problem) -> "Flattened":
        n, recorded = batch.n_datasets, batch.histories.recorded
        made = None if recorded is None else recorded.ravel()
        blank = batch.histories.regrouped(batch.visits, np.zeros(batch.n_visits))
        bare = batch.with_designs([np.ones((len(design), 1)) for design in batch.designs])
        bare = bare.with_extras([Extra(each.offset) for each in batch.extras])
        copies = bare.with_histories(blank).take(np.tile(np.arange(batch.n_sites), n))
        problem = _with_records(copies, batch.histories.values.ravel(), made)
        return cls(problem, n, _rows_of_visits(batch, recorded), list(map(len, batch.designs)))

    def gather(self, predictors: Predictors) -> list[FloatArray]:
        """Turn the predictors of the species into those of the one data set."""
        pairs = zip(predictors, self.rows, self.sizes, strict=True)
        return [
            each.reshape(*each.shape[:-2], self.n_species * size)[..., rows]
            for each, rows, size in pairs
        ]

    def scatter(self, values: Any, process: int) -> FloatArray:
        """Undo `gather` for one process, with zero where a species was not looked for."""
        shape, rows = (*values.shape[:-1], self.n_species, self.sizes[process]), self.rows[process]
        if isinstance(rows, slice):
            return np.asarray(values.reshape(shape))
        found = np.zeros(shape)
        found.reshape(*shape[:-2], -1)[..., rows] = values
        return found

    def by_species(self, values: FloatArray) -> FloatArray:
        """Split a last axis of sites or steps into (n_species, n)."""
        return values.reshape(
            *values.shape[:-1], self.n_species, values.shape[-1] // self.n_species
        )


@dataclass(frozen=True, eq=False)
class CommunityChain(ChainProblem):
    """A `ChainProblem` of several species, whose predictors have an axis of species."""

    @cached_property
    def flat(self) -> Flattened:
        return Flattened.of(self)

    def _by_species(self, method: str, predictors: Predictors, **options: Any) -> FloatArray:
        at = self.flat.gather(predictors)
        return self.flat.by_species(getattr(self.flat.problem, method)(at, **options))

    def site_log_likelihood(self, predictors: Predictors) -> FloatArray:
        return self._by_species("site_log_likelihood", predictors)

    def occupied(self, predictors: Predictors) -> FloatArray:
        return self._by_species("occupied", predictors)

    def presence(self, predictors: Predictors) -> FloatArray:
        return self._by_species("presence", predictors)

    def states(self, predictors: Predictors, *, given: bool, size: int | None = None) -> FloatArray:
        return self._by_species("states", predictors, given=given, size=size).swapaxes(-2, -3)

    def simulate_from(
        self, predictors: Predictors, rng: np.random.Generator, n: int
    ) -> NDArray[Any]:
        found = self.flat.problem.simulate_from(self.flat.gather(predictors), rng, n)
        if (recorded := self.histories.recorded) is None:
            return self.flat.by_species(found)
        whole = np.zeros((n, *recorded.shape))
        whole[:, recorded] = found
        return whole
