"""The `Problem` of any family, evaluated as a hidden Markov model in blocks of sites.

`chain` describes the hidden states, and an `Evaluation` of the matching kind does the computing. A
step is one season or subunit of a site, and a process is one regression in the model. A member is
one row of coefficients, and `datasets` gives the data set on which each is evaluated.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from occusk._numerics.core.derivatives import Derivatives
from occusk._numerics.core.directions import directions
from occusk._numerics.core.histories import Histories, Visits, is_detection
from occusk._numerics.core.ordering import OrderPenalty
from occusk._numerics.core.problem import (
    BLOCK_SIZE,
    Extra,
    Mixture,
    Predictors,
    Problem,
    design_rows,
)
from occusk._numerics.latent.abundance import Abundance, AbundanceEvaluation
from occusk._numerics.latent.density_engine import (
    DensityAbundanceEvaluation,
    DensityChainEvaluation,
    DensitySeasonEvaluation,
)
from occusk._numerics.latent.engine import ChainEvaluation
from occusk._numerics.latent.evaluation import Evaluation, draw_index
from occusk._numerics.latent.hidden import Hidden
from occusk._numerics.latent.pieces import HiddenChain
from occusk._numerics.latent.species import InteractingSpecies, SpeciesEvaluation
from occusk._numerics.latent.survey import ChainSurvey
from occusk._numerics.single.problem import SingleProblem
from occusk._typing import FloatArray, IntArray

#: A block has at least this many sites, so that long chains do not spend their time on calls.
_FEWEST_SITES = 400
#: The lengths of the slope vectors in the starts that are added to the family's own.
_STEEPNESS = (2.0, 5.0)
#: The most sites on which the candidates for a start are compared.
_TRIAL_SITES = 200


def _evaluation_of(chain: Hidden) -> type[Evaluation]:
    if isinstance(chain, InteractingSpecies):
        return SpeciesEvaluation
    if isinstance(chain, Abundance):
        return AbundanceEvaluation if chain.density is None else DensityAbundanceEvaluation
    if chain.density is None:
        return ChainEvaluation
    is_one_season = (
        isinstance(chain, HiddenChain) and not chain.transition and chain.present == (0, 1)
    )
    return DensitySeasonEvaluation if is_one_season else DensityChainEvaluation


@dataclass(frozen=True, eq=False)
class ChainProblem(ChainSurvey):
    """A hidden Markov model and its data: the likelihood, states, simulation and starts."""

    @cached_property
    def order_penalty(self) -> OrderPenalty | None:
        if not self.chain.orders or not len(self.designs[(order := self.chain.orders[0])[0]]):
            return None
        rows, histories = self.visit_rows(order[0]), self.histories
        weights = np.atleast_2d(self.visits.spread(self.weights))[:, rows]
        proofs = self.chain.proves_presence(histories.values, histories.given)[..., rows]
        unproved, signs = np.vecdot(weights, proofs) == 0, np.zeros(len(self.designs))
        signs[list(order)] = 1, -1
        pairs = zip(map(len, self.designs), signs, strict=True)
        shares = [np.full(n, sign / max(n, 1)) for n, sign in pairs]
        by_row = np.concatenate(shares)
        axis = np.concatenate(list(map(np.dot, shares, self.designs)))
        sizes = unproved * np.maximum(weights.sum(axis=1), 1500)
        return OrderPenalty(axis, float(by_row @ np.concatenate(self.offsets)), by_row, sizes)

    def take(self, sites: IntArray) -> Self:
        visits, rows = self.visits.rows_of(sites)
        chosen = [
            sites if owner is None else owner.rows_of(sites)[1] for owner in self.rows_by_site
        ]
        return replace(
            self,
            designs=tuple(map(design_rows, self.designs, chosen)),
            histories=self.histories.part(sites, rows, visits),
            weights=self.weights[..., sites],
            counts=self.counts[sites],
            extras=tuple(map(Extra.take, self.extras, chosen)),
        )

    def of_source(self, k: int) -> tuple["ChainProblem", IntArray, Callable[..., Predictors]]:
        """Return the problem of one source alone, at the sites that it visited, and those sites.

        The third result takes the predictors of the whole problem to its own.
        """
        own, density = self.sources[k], self.chain.parts[k]
        kept, sites = (
            [*range(self.n_hidden), *self.chain.part_processes[k]],
            np.flatnonzero(own.sites.counts),
        )
        given = {key: self.histories.given[key][own.rows] for key in density.examples}
        values = self.histories.values[..., own.rows]
        alone = ChainProblem(
            tuple(self.designs[j] for j in kept),
            tuple(self.links[j] for j in kept),
            Histories.of(own.sites, values, density.missed(given), given=given),
            self.weights,
            tuple(self.extras[j] for j in kept if self.extras),
            chain=replace(self.chain, density=density),  # type: ignore[type-var]
            counts=own.steps.counts.reshape(self.counts.shape),
        )
        rows = [sites if o is None else o.rows_of(sites)[1] for o in alone.rows_by_site]

        def pick(predictors: Predictors) -> Predictors:
            return [predictors[j][..., each] for j, each in zip(kept, rows, strict=True)]

        return alone.take(sites), sites, pick

    @property
    def stacked(self) -> Problem:
        return self._seasons_as_sites if self.chain.is_memoryless else self

    @cached_property
    def _seasons_as_sites(self) -> Problem:
        """The problem of one season whose sites are the (site, season) pairs that have a visit."""
        assert isinstance(self.chain, HiddenChain)
        rows = np.flatnonzero(self.counts)
        visits, n_hidden = Visits(self.counts.ravel()[rows]), self.n_hidden
        designs = *(design_rows(d, rows) for d in self.designs[:n_hidden]), *self.designs[n_hidden:]
        extras = *(each.take(rows) for each in self.extras[:n_hidden]), *self.extras[n_hidden:]
        histories = self.histories.regrouped(visits, self.histories.values)
        parts = designs, self.links, histories, self.weights[..., rows // self.n_steps], extras
        if self.chain.density is None and len(self.links) == 2 and self.links[0] is self.links[1]:
            return SingleProblem(*parts)
        chain = replace(self.chain, transition=())
        return ChainProblem(*parts, chain=chain, counts=visits.counts[:, None])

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
        """Yield (members, evaluation, site weights) for small groups of members on each block."""
        for block in self.blocks:
            size = max(1, 2 * BLOCK_SIZE // max(1, block.n_rows * self.chain.cost))
            for first in range(0, len(coefficients), size):
                members = slice(first, first + size)
                histories, weights = block.data_of(datasets[members])
                predictors = block.predictors(coefficients[members])
                at = _evaluation_of(self.chain)(
                    block, histories, predictors, derivatives=derivatives
                )
                yield members, at, weights

    def log_likelihood(
        self, coefficients: FloatArray, datasets: IntArray | None = None
    ) -> FloatArray:
        if self.chain.is_memoryless:
            return self.stacked.log_likelihood(coefficients, datasets)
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
        if self.chain.is_memoryless:
            return self.stacked.derivatives(coefficients, datasets)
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
        """Return the evaluation of all the sites at these predictors."""
        n = max(map(len, np.atleast_2d(predictors[0], self.histories.log_if_empty)))
        members = [np.broadcast_to(each, (n, each.shape[-1])) for each in predictors]
        return _evaluation_of(self.chain)(self, self.histories, members, derivatives=derivatives)

    def site_log_likelihood(self, predictors: Predictors) -> FloatArray:
        return _shaped(self._at(predictors).log_likelihood, predictors)

    def site_slopes(self, predictors: Predictors) -> tuple[FloatArray, Predictors]:
        at = self._at(predictors, derivatives=True)
        slopes = [_shaped(each, predictors) for each in at.slopes()]
        return _shaped(at.log_likelihood, predictors), slopes

    def row_derivatives(self, predictors: Predictors) -> tuple[FloatArray, Predictors, Predictors]:
        at = self._at(predictors, derivatives=True)
        slopes = [_shaped(each, predictors) for each in at.slopes()]
        curvatures = [_shaped(np.maximum(each, 0.0), predictors) for each in at.curvatures()]
        return _shaped(at.log_likelihood, predictors), slopes, curvatures

    def occupied(self, predictors: Predictors) -> FloatArray:
        if self.chain.is_memoryless:
            return self.links[0].inverse(predictors[0])
        at = self._at(predictors)
        return _shaped(at.occupancy(at.projection()), predictors)

    def presence(self, predictors: Predictors) -> FloatArray:
        at = self._at(predictors)
        return _shaped(at.occupancy(at.backward[0]), predictors)

    def mixtures(self, predictors: Predictors, *, forecast: bool = False) -> list[Mixture]:
        at = self._at(predictors)
        return at.mixtures(at.forward[1] if forecast else at.projection())

    def codes_by_species(self, values: Any) -> list[Any]:
        if self.histories.joint:
            return list(np.moveaxis(values > 0, -2, 0))
        if self.chain.density is not None:
            return [is_detection(values, self.histories.no_detection)]
        return [values if values.dtype == bool else values.astype(np.intp)]

    def record_cdf(self, predictors: Predictors, points: FloatArray) -> FloatArray | None:
        return self._at(predictors).record_cdf(points)

    def states(self, predictors: Predictors, *, given: bool, size: int | None = None) -> FloatArray:
        at = self._at(predictors)
        found = at.as_rows(at.backward[0] if given else at.projection())
        if size is not None:
            found = np.concatenate([found, np.zeros((max(size - len(found), 0), *found.shape[1:]))])
            found[size - 1] = found[size - 1 :].sum(axis=0)
        return _shaped(found[:size].swapaxes(0, 1), predictors)

    def colonization_and_extinction(self, predictors: Predictors) -> FloatArray:
        """Return the probabilities of colonisation and of extinction between consecutive steps.

        The result is (2, ..., n_sites × (n_steps − 1)).
        """
        at = self._at(predictors)
        held, moves = np.maximum(at.projection()[:-1, 1:], 1e-300), at.transition
        gain = moves[:, 0, 1:].sum(axis=1)
        loss = (held * moves[:, 1:, 0]).sum(axis=1) / held.sum(axis=1)
        return np.array([_shaped(at.as_rows(flow), predictors) for flow in (gain, loss)])

    def simulate_from(
        self, predictors: Predictors, rng: np.random.Generator, n: int
    ) -> NDArray[Any]:
        at, shape = self._at(predictors), (n, self.n_sites)
        states = [draw_index(at.initial, shape, rng)]
        for change in at.transition:
            states.append(draw_index(np.choose(states[-1], list(change)), shape, rng))
        return at.sample_records(self.steps.spread(at.as_rows(np.array(states))), rng)

    def simulate_forecasts(
        self, predictors: Predictors, rng: np.random.Generator, n: int
    ) -> NDArray[Any]:
        at = self._at(predictors)
        states = [draw_index(chances, (n, self.n_sites), rng) for chances in at.forward[1]]
        return at.sample_records(self.steps.spread(at.as_rows(np.array(states))), rng)

    def _with_intercepts(self, values: FloatArray) -> FloatArray:
        """Return coefficients without slopes, from rows that hold a value for each process."""
        starts = np.zeros((len(values), self.n_coefficients))
        # With an intercept, a process's first scaled column is all ones.
        for own, link, column in zip(self.slices, self.links, values.T, strict=True):
            starts[:, own.start] = link.predictor(column)
        return self.less_offsets(starts)

    def _constant_starts(self) -> FloatArray:
        """Return the family's starts, which have no slopes.

        Under a density, each is completed by the candidate parameters of highest likelihood.
        """
        own = np.array(self.chain.starts)
        if self.chain.density is None:
            return self._with_intercepts(own)
        if len(self.chain.parts) > 1:  # Each source chooses its own.
            starts = np.zeros((len(own), self.n_coefficients))
            for k, processes in enumerate(self.chain.part_processes):
                columns = np.r_[
                    (slice(self.slices[self.n_hidden].start), *(self.slices[j] for j in processes))
                ]
                starts[:, columns] = self.of_source(k)[0]._constant_starts()[: len(own)]
            return starts
        candidates = self.chain.parts[0].candidates
        grid = self._with_intercepts(
            np.array([[*hidden, *each] for hidden in own for each in candidates])
        )
        if len(candidates) == 1 or not self.n_sites:
            return grid[:: len(candidates)]
        sites = np.arange(0, self.n_sites, 1 + self.n_sites // _TRIAL_SITES)
        values = self.take(sites).log_likelihood(grid, np.zeros(len(grid), dtype=np.intp))
        order = np.argsort(-values.reshape(len(own), -1), axis=1, kind="stable")
        # Add the second-best candidate. If the states can be swapped, it is the best, relabelled.
        return grid[[*(order[:, 0] + len(candidates) * np.arange(len(own))), order[0, 1]]]

    def starts(self, n: int | None = None) -> FloatArray:
        """Return the family's starts, and then copies with slopes added to the hidden processes."""
        own, firsts = self._constant_starts(), [each.start for each in self.slices]
        slopes = np.setdiff1d(np.arange(firsts[self.n_hidden]), firsts)
        n = len(own) + min(2 * len(slopes), self.chain.n_steep_starts) if n is None else n
        starts = np.resize(own, (n, self.n_coefficients))
        if (n_more := n - len(own)) > 0:
            moved = slopes if len(slopes) else np.arange(self.n_coefficients)
            steepness = np.resize(np.repeat(_STEEPNESS, 2), n_more)[:, None]
            starts[len(own) :, moved] += steepness * directions(n_more, len(moved))
        return np.broadcast_to(starts, (self.n_datasets, *starts.shape))


def _shaped(values: FloatArray, like: Predictors) -> FloatArray:
    """Drop the axis of members if the predictors had none."""
    return values[0] if like[0].ndim == 1 else values
