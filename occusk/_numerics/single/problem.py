"""The `Problem` of the single-season model, with one link for occupancy and detection.

It is faster than the general code in `latent`, and the tests check that the two agree. It uses the
C kernel where it can, and otherwise NumPy on blocks of sites.

A member is one row of coefficients, and `datasets` gives the data set on which each is evaluated.
Arrays are *interleaved* if the axis of members is the fastest in memory.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any, Self

import numpy as np

from occusk._numerics.core.derivatives import Derivatives
from occusk._numerics.core.histories import Histories, Visits
from occusk._numerics.core.links import LOGIT, Link
from occusk._numerics.core.problem import (
    BLOCK_SIZE,
    Extra,
    Predictors,
    Problem,
    design_rows,
    linear_predictor,
)
from occusk._numerics.core.stacks import dot, is_interleaved
from occusk._numerics.core.threads import FEWEST_BLOCKS, in_threads
from occusk._numerics.single import compiled, likelihood
from occusk._numerics.single.starts import auto_starts, starting_points
from occusk._typing import BoolArray, FloatArray, IntArray

#: Merging copies the distinct sites. With more visits than this, the copy takes too much memory.
_MOST_COPIED = 5_000_000
#: From this many members on, a batch is faster with the members adjacent in memory.
_MANY_MEMBERS = 40


def _hash_multipliers(size: int) -> Any:
    """Return complex numbers near the unit circle, with no simple relation among their parts."""
    return np.exp(1j * np.sqrt(2.0 + np.pi * np.arange(size))) + (0.123456789 + 0.987654321j)


def _add(total: Derivatives, other: Derivatives) -> Derivatives:
    for array, addend in zip(total, other, strict=True):
        array += addend
    return total


@dataclass(frozen=True, eq=False)
class SingleProblem(Problem):
    """A single-season model and its data, with the designs of occupancy and detection."""

    can_prune_early = True

    @classmethod
    def of(
        cls,
        occupancy: FloatArray,
        detection: FloatArray,
        histories: Histories,
        weights: FloatArray,
        link: Link = LOGIT,
        extras: tuple[Extra, ...] = (),
    ) -> Self:
        return cls((occupancy, detection), (link, link), histories, weights, extras)

    @property
    def link(self) -> Link:
        return self.links[0]

    @property
    def rows_by_site(self) -> tuple[None, Visits]:
        return None, self.visits

    @property
    def steps(self) -> Visits:
        return self.visits

    def predictors(
        self, coefficients: FloatArray, *, interleaved: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        """Return the linear predictors of occupancy and detection for (..., n_coefficients)."""
        split = self.n_occupancy
        occupancy = linear_predictor(self.occupancy, coefficients[..., :split], interleaved)
        detection = linear_predictor(self.detection, coefficients[..., split:], interleaved)
        if self.extras:
            return self.extras[0].shifted(occupancy), self.extras[1].shifted(detection)
        return occupancy, detection

    @cached_property
    def _can_compile(self) -> bool:
        sizes_suit = 0 < self.n_occupancy < self.n_coefficients <= compiled.MOST_COEFFICIENTS
        return sizes_suit and len(self.detection) > 0

    @cached_property
    def _arrays(self) -> tuple[Any, ...]:
        offsets = [extra.offset for extra in self.added]
        return compiled.survey(self.designs, self.histories, self.weights, offsets)

    @property
    def kernel_arrays(self) -> tuple[Any, ...] | None:
        return self._arrays if self._can_compile and self.link.is_compiled else None

    def log_likelihood(
        self, coefficients: FloatArray, datasets: IntArray | None = None
    ) -> FloatArray:
        if arrays := self.kernel_arrays:
            return compiled.evaluate(arrays, coefficients, datasets, 0).value
        total = np.zeros(len(coefficients))
        for block in self.blocks:
            for run in block._runs(coefficients, datasets):
                by_site = likelihood.site_log_likelihood(
                    run.histories, block.link, run.occupancy, run.detection
                )
                total[run.members] += dot(by_site, run.weights)
        return total

    def derivatives(
        self, coefficients: FloatArray, datasets: IntArray | None = None
    ) -> Derivatives:
        if arrays := self.kernel_arrays:
            return compiled.evaluate(arrays, coefficients, datasets, 2)
        n_members, size = coefficients.shape

        def of_block(block: Self) -> Derivatives:
            at = Derivatives(
                np.empty(n_members),
                np.empty((n_members, size), order="F"),
                np.empty((n_members, size, size), order="F"),
            )
            for run in block._runs(coefficients, datasets):
                likelihood.write_derivatives(block, run, block._score_by_site, at)
            return at

        def of_blocks(blocks: list[Self]) -> Derivatives:
            return reduce(_add, map(of_block, blocks))

        blocks = self.blocks
        if len(blocks) == 1:
            return of_block(self)
        # The split does not depend on the number of threads, so neither does the order of the sums.
        shares = [blocks[first::FEWEST_BLOCKS] for first in range(min(FEWEST_BLOCKS, len(blocks)))]
        return reduce(_add, in_threads(of_blocks, shares))

    def _runs(
        self, coefficients: FloatArray, datasets: IntArray | None
    ) -> Iterator[likelihood.Run]:
        """Yield the members in groups, small enough that the working arrays stay in cache."""
        n_members = len(coefficients)
        datasets = np.arange(n_members) if datasets is None else datasets
        size = max(1, 2 * BLOCK_SIZE // max(1, len(self.detection) + len(self.occupancy)))
        interleaved = min(size, n_members) >= _MANY_MEMBERS
        block, n_runs = self._interleaved if interleaved else self, -(-n_members // size)
        for run in range(n_runs):
            members = slice(run * n_members // n_runs, (run + 1) * n_members // n_runs)
            predictors = block.predictors(coefficients[members], interleaved=interleaved)
            yield likelihood.Run(members, *block.data_of(datasets[members]), *predictors)

    def log_likelihood_of_draws(self, coefficients: FloatArray) -> FloatArray:
        if self.kernel_arrays:
            return self.log_likelihood(coefficients)
        undetected, detected = self._by_outcome
        total = np.zeros(len(coefficients))
        if len(undetected.occupancy):
            total += undetected.log_likelihood(coefficients)
        # Where the species was seen there is nothing to sum out, and no need to add up by site.
        for block in detected.blocks:
            link, by_visit = block.link, block.visits.spread(block.weights)
            size = max(1, 2 * BLOCK_SIZE // max(1, len(block.detection)))
            for first in range(0, len(total), size):
                occupancy, detection = block.predictors(coefficients[first : first + size])
                total[first : first + size] += (
                    link.log_probability(occupancy, 1.0) @ block.weights
                    + link.log_probability(detection, block.histories.sign) @ by_visit
                )
        return total

    @cached_property
    def _by_outcome(self) -> tuple[Self, Self]:
        """The sites without a detection, and those with one."""
        detected = self.histories.detected
        return self.take(np.flatnonzero(~detected)), self.take(np.flatnonzero(detected))

    def site_log_likelihood(self, predictors: Predictors) -> FloatArray:
        return likelihood.site_log_likelihood(self.histories, self.link, *predictors)

    def site_slopes(self, predictors: Predictors) -> tuple[FloatArray, Predictors]:
        at = likelihood.site_gradient(self.histories, self.link, *predictors)
        return at.log_likelihood, (at.occupancy, at.detection)

    def row_derivatives(self, predictors: Predictors) -> tuple[FloatArray, Predictors, Predictors]:
        at = likelihood.site_gradient(self.histories, self.link, *predictors)
        full, empty = self.link.outcomes(predictors[0])
        by_site = empty.curvature + at.presence * (full.curvature - empty.curvature)
        by_visit = self.link.outcome(predictors[1], self.histories.sign).curvature
        by_visit *= self.visits.spread(at.presence)
        return at.log_likelihood, (at.occupancy, at.detection), (by_site, by_visit)

    def occupied(self, predictors: Predictors) -> FloatArray:
        return self.link.inverse(predictors[0])

    def presence(self, predictors: Predictors) -> FloatArray:
        return likelihood.presence(self.histories, self.link, *predictors)

    def simulate_from(self, predictors: Predictors, rng: np.random.Generator, n: int) -> BoolArray:
        psi, p = map(self.link.inverse, predictors)
        occupied = rng.random((n, *psi.shape[1:])) < psi
        return np.asarray(self.visits.spread(occupied) & (rng.random((n, *p.shape[1:])) < p))

    def simulate(self, coefficients: FloatArray, rng: np.random.Generator, n: int) -> BoolArray:
        """Draw survey after survey, so that each is the same however many are drawn at once."""
        psi, p = map(self.link.inverse, self.predictors(coefficients))
        uniform = rng.random((n, len(psi) + len(p)))
        occupied = uniform[:, : len(psi)] < psi
        return np.asarray(self.visits.spread(occupied) & (uniform[:, len(psi) :] < p))

    def starts(self, n: int | None = None) -> FloatArray:
        return self.less_offsets(auto_starts(self) if n is None else starting_points(self, n))

    def _score_by_site(self, slope: FloatArray) -> FloatArray:
        """Sum slope × detection design over each site's visits: (n, n_detection, n_sites)."""
        if not is_interleaved(slope):
            return self.visits.sum_by_site(slope[:, None] * self.detection.T)
        return np.asarray(self._scoring @ slope.T).reshape(len(self.occupancy), -1, len(slope)).T

    @cached_property
    def _scoring(self) -> Any:
        return self.visits.summing(self.detection)

    @cached_property
    def _interleaved(self) -> Self:
        """This problem with its data sets adjacent in memory."""
        whole = self.histories
        values, log_if_empty = map(np.asfortranarray, (whole.values, whole.log_if_empty))
        histories = Histories(self.visits, values, log_if_empty)
        return replace(self, histories=histories, weights=np.asfortranarray(self.weights))

    def take(self, sites: IntArray) -> Self:
        visits, rows = self.visits.rows_of(sites)
        return self._part(sites, rows, visits)

    def merged(self) -> Self:
        """Return the problem with each set of identical sites merged into one weighted site.

        With only factors, or no covariates, a survey of any size has few distinct sites. They are
        found by checksums, so the designs must be well scaled. If little would be saved, nothing is
        merged.
        """
        n_sites, split = self.occupancy.shape
        mix = _hash_multipliers(self.n_coefficients + 1)
        if (
            self.extras
            or self.histories.is_batch
            or any(
                len(np.unique(design[:200] @ part.real)) > 0.9 * min(200, len(design))
                for design, part in ((self.occupancy, mix[:split]), (self.detection, mix[split:-1]))
            )
        ):
            return self
        key = np.concatenate([block._checksums(mix) for block in self.blocks])
        order = np.argsort(key, kind="stable")
        firsts = np.flatnonzero(np.r_[True, key[order[1:]] != key[order[:-1]]])
        if len(firsts) > 0.8 * n_sites or self.visits.counts[order[firsts]].sum() > _MOST_COPIED:
            return self
        weights = np.add.reduceat(self.weights[..., order], firsts, axis=-1)
        return self.take(order[firsts]).with_weights(weights)

    def _checksums(self, mix: Any) -> Any:
        """Return two checksums per site, as one complex number. The order of visits is ignored."""
        split, keys = self.n_occupancy, []
        for part in (mix.real, mix.imag):
            by_visit = np.sin(self.detection @ part[split:-1] + self.histories.sign + part[-1])
            keys.append(self.occupancy @ part[:split] + self.visits.sum_by_site(by_visit))
        return np.round(keys[0] + 1j * keys[1], 12)

    def _part(self, sites: Any, rows: Any, visits: Visits) -> Self:
        return self.of(
            design_rows(self.occupancy, sites),
            design_rows(self.detection, rows),
            self.histories.part(sites, rows, visits),
            self.weights[..., sites],
            self.link,
            tuple(map(Extra.take, self.extras, (sites, rows))),
        )

    @property
    def blocks(self) -> list[Self]:
        return [self] if len(self.detection) <= 1.5 * BLOCK_SIZE else self._split

    @cached_property
    def _split(self) -> list[Self]:
        edges, counts = self.visits.edges, self.visits.counts
        cuts = np.searchsorted(edges, np.arange(0, edges[-1], BLOCK_SIZE))
        parts: list[tuple[slice, slice, Visits]] = []
        for a, b in pairwise(np.unique([*cuts, len(counts)])):
            # Blocks with the same counts share their index arrays.
            same = parts and np.array_equal(parts[-1][2].counts, counts[a:b])
            visits = parts[-1][2] if same else Visits(counts[a:b])
            parts.append((slice(a, b), slice(edges[a], edges[b]), visits))
        return in_threads(lambda part: self._part(*part), parts)
