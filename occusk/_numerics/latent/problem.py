"""A survey under any family: its chain, and the designs of its processes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from occusk._numerics.core.derivatives import Derivatives
from occusk._numerics.core.directions import directions
from occusk._numerics.core.histories import Histories, Visits
from occusk._numerics.core.links import Link
from occusk._numerics.core.ordering import OrderPenalty
from occusk._numerics.core.problem import (
    BLOCK_SIZE,
    Extra,
    Mixture,
    Predictors,
    Problem,
    design_rows,
)
from occusk._numerics.core.stacks import runs
from occusk._numerics.latent import compiled
from occusk._numerics.latent.base import Evaluation, Hidden, draw_index
from occusk._typing import BoolArray, FloatArray, IntArray

if TYPE_CHECKING:
    from occusk._numerics.latent.pieces import HiddenChain

#: A block has at least this many sites, so that long chains do not spend their time on calls.
_FEWEST_SITES = 400
#: The length of the slopes in the starts that follow the family's own.
_STEEPNESS = (2.0, 5.0)


@dataclass(frozen=True, eq=False)
class ChainProblem(Problem):
    chain: Hidden
    #: For each process, its design and its link.
    matrices: tuple[FloatArray, ...]
    functions: tuple[Link, ...]
    histories: Histories
    weights: FloatArray
    #: (n_sites, n_steps): the visits made.
    counts: IntArray
    extras: tuple[Extra, ...] = ()
    #: (n_species, n_visits), if some species were not looked for on some visits.
    recorded: BoolArray | None = None

    @property
    def designs(self) -> tuple[FloatArray, ...]:
        return self.matrices

    @property
    def links(self) -> tuple[Link, ...]:
        return self.functions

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
        """The values that each hidden process has at a site."""
        sizes = {"site": 1, "step": self.n_steps, "change": self.n_steps - 1}
        return tuple(sizes[level] for level in self.chain.levels[: self.n_hidden])

    @cached_property
    def owners(self) -> tuple[Visits | None, ...]:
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
    def arrays(self) -> tuple[Any, ...]:
        """Those that the kernel takes, for a chain of events."""
        designs = np.concatenate([design.T.ravel() for design in self.designs], dtype=float)
        edges = np.ascontiguousarray(self.steps.edges, dtype=np.intp)
        return compiled.table(self, cast("HiddenChain", self.chain)), edges, designs

    @cached_property
    def order_penalty(self) -> OrderPenalty | None:
        if self.chain.order is None or not self.visits.edges[-1]:
            return None
        weights = np.atleast_2d(self.visits.spread(self.weights))
        unproved = np.vecdot(weights, self.histories.codes >= self.chain.least_proof) == 0
        signs = np.zeros(len(self.designs))
        signs[list(self.chain.order)] = 1, -1
        shares = [np.full(len(d), s / len(d)) for d, s in zip(self.designs, signs, strict=True)]
        by_row = np.concatenate(shares)
        axis = np.concatenate(list(map(np.dot, shares, self.designs)))
        sizes = unproved * np.maximum(weights.sum(axis=1), 1500)
        return OrderPenalty(axis, float(by_row @ np.concatenate(self.offsets)), by_row, sizes)

    def with_designs(self, designs: Sequence[FloatArray]) -> Self:
        return replace(self, matrices=tuple(designs))

    def take(self, sites: IntArray) -> Self:
        visits, rows = self.visits.rows_of(sites)
        chosen = [sites if owner is None else owner.rows_of(sites)[1] for owner in self.owners]
        return replace(
            self,
            matrices=tuple(map(design_rows, self.designs, chosen)),
            histories=self.histories.part(sites, rows, visits),
            weights=self.weights[..., sites],
            counts=self.counts[sites],
            extras=tuple(map(Extra.take, self.extras, chosen)),
            recorded=None if self.recorded is None else self.recorded[:, rows],
        )

    @property
    def blocks(self) -> list[Self]:
        return self._split or [self]

    @cached_property
    def _split(self) -> list[Self]:
        n_blocks = min(self.n_rows * self.chain.cost // BLOCK_SIZE, self.n_sites // _FEWEST_SITES)
        parts = np.array_split(np.arange(self.n_sites), n_blocks) if n_blocks > 1 else []
        return list(map(self.take, parts))

    def _runs(
        self, coefficients: FloatArray, datasets: IntArray, *, derivatives: bool = False
    ) -> Iterator[tuple[slice, Evaluation, FloatArray]]:
        """Yield some members at a time on each block, with their weights."""
        for block in self.blocks:
            size = max(1, 2 * BLOCK_SIZE // max(1, block.n_rows * self.chain.cost))
            for first in range(0, len(coefficients), size):
                members = slice(first, first + size)
                histories, weights = block.data_of(datasets[members])
                predictors = block.predictors(coefficients[members])
                at = self.chain.evaluation(block, histories, predictors, derivatives=derivatives)
                yield members, at, weights

    def log_likelihood(
        self, coefficients: FloatArray, datasets: IntArray | None = None
    ) -> FloatArray:
        datasets = np.arange(len(coefficients)) if datasets is None else datasets
        total = np.zeros(len(coefficients))
        for members, at, weights in self._runs(coefficients, datasets):
            total[members] += np.vecdot(at.log_likelihood, weights)
        return (
            total + self.order_penalty.at(coefficients, datasets).value
            if self.order_penalty
            else total
        )

    def derivatives(
        self, coefficients: FloatArray, datasets: IntArray | None = None
    ) -> Derivatives:
        n, size = coefficients.shape
        datasets = np.arange(n) if datasets is None else datasets
        total = Derivatives(np.zeros(n), np.zeros((n, size)), np.zeros((n, size, size)))
        if self.order_penalty:
            total = self.order_penalty.at(coefficients, datasets)
        for members, at, weights in self._runs(coefficients, datasets, derivatives=True):
            for whole, part in zip(total, at.derivatives(weights), strict=True):
                whole[members] += part
        return total

    def _at(self, predictors: Predictors, *, derivatives: bool = False) -> Evaluation:
        n = max(map(len, np.atleast_2d(predictors[0], self.histories.sign)))
        members = [np.broadcast_to(each, (n, each.shape[-1])) for each in predictors]
        return self.chain.evaluation(self, self.histories, members, derivatives=derivatives)

    def site_log_likelihood(self, predictors: Predictors) -> FloatArray:
        return _shaped(self._at(predictors).log_likelihood, predictors)

    def site_slopes(self, predictors: Predictors) -> tuple[FloatArray, Predictors]:
        at = self._at(predictors, derivatives=True)
        slopes = [_shaped(each, predictors) for each in at.slopes()]
        return _shaped(at.log_likelihood, predictors), slopes

    def occupied(self, predictors: Predictors) -> FloatArray:
        at = self._at(predictors)
        return _shaped(at.occupancy(at.projection()), predictors)

    def presence(self, predictors: Predictors) -> FloatArray:
        at = self._at(predictors)
        return _shaped(at.occupancy(at.backward[0]), predictors)

    def mixtures(self, predictors: Predictors, *, forecast: bool = False) -> list[Mixture]:
        at = self._at(predictors)
        return at.mixtures(at.forward[1] if forecast else at.projection())

    def by_species(self, codes: Any) -> list[Any]:
        n = self.chain.n_species
        return [codes >> species & 1 for species in range(n)] if n > 1 else [codes]

    def states(self, predictors: Predictors, *, given: bool, size: int | None = None) -> FloatArray:
        at = self._at(predictors)
        found = at.as_rows(at.backward[0] if given else at.projection())
        if size is not None:
            found = np.concatenate([found, np.zeros((max(size - len(found), 0), *found.shape[1:]))])
            found[size - 1] = found[size - 1 :].sum(axis=0)
        return _shaped(found[:size].swapaxes(0, 1), predictors)

    def flows(self, predictors: Predictors) -> FloatArray:
        """Return each change's chance of occupation if empty and of emptying if occupied.

        They are (2, ..., n_sites × (n_steps − 1)).
        """
        at = self._at(predictors)
        held, moves = np.maximum(at.projection()[:-1, 1:], 1e-300), at.transition
        gain = moves[:, 0, 1:].sum(axis=1)
        loss = (held * moves[:, 1:, 0]).sum(axis=1) / held.sum(axis=1)
        return np.array([_shaped(at.as_rows(flow), predictors) for flow in (gain, loss)])

    def simulate_from(self, predictors: Predictors, rng: np.random.Generator, n: int) -> IntArray:
        at, shape = self._at(predictors), (n, self.n_sites)
        states = [draw_index(at.initial, shape, rng)]
        for change in at.transition:
            states.append(draw_index(np.choose(states[-1], list(change)), shape, rng))
        return at.show(self.steps.spread(at.as_rows(np.array(states))), rng)

    def starts(self, n: int | None = None) -> FloatArray:
        """Start at the family's own points, and then at those with slopes of the hidden states."""
        own, firsts = np.array(self.chain.starts), [each.start for each in self.slices]
        slopes = np.setdiff1d(np.arange(firsts[self.n_hidden]), firsts)
        n = len(own) + min(2 * len(slopes), self.chain.n_steep_starts) if n is None else n
        starts = np.zeros((n, self.n_coefficients))
        # With an intercept, a process's first scaled column is all ones.
        for first, link, values in zip(firsts, self.links, own.T, strict=True):
            starts[:, first] = np.resize(link.predictor(values), n)
        if (n_more := n - len(own)) > 0:
            moved = slopes if len(slopes) else np.arange(self.n_coefficients)
            steepness = np.resize(np.repeat(_STEEPNESS, 2), n_more)[:, None]
            starts[len(own) :, moved] += steepness * directions(n_more, len(moved))
        return np.broadcast_to(self.less_offsets(starts), (self.n_datasets, *starts.shape))


def _shaped(values: FloatArray, like: Predictors) -> FloatArray:
    """Drop the axis of members if the predictors had none."""
    return values[0] if like[0].ndim == 1 else values
