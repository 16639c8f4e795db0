"""One season under one link: the fast path, which the tests hold equal to the general engine."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np

from occusk._numerics import kernel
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
from occusk._numerics.core.stacks import is_interleaved
from occusk._numerics.core.threads import in_threads
from occusk._numerics.single import likelihood
from occusk._numerics.single.starts import auto_starts, starting_points
from occusk._typing import BoolArray, FloatArray, IntArray

#: To merge sites is to copy those that are left, which past this many visits costs too much memory.
_MOST_COPIED = 5_000_000


def _mixing(size: int) -> Any:
    """Return complex numbers near the unit circle, with no simple relation among their parts."""
    return np.exp(1j * np.sqrt(2.0 + np.pi * np.arange(size))) + (0.123456789 + 0.987654321j)


@dataclass(frozen=True, eq=False)
class SingleProblem(Problem):
    #: (n_sites, n_occupancy)
    occupancy: FloatArray
    #: (n_visits, n_detection)
    detection: FloatArray
    histories: Histories
    #: (..., n_sites)
    weights: FloatArray
    link: Link = LOGIT
    extras: tuple[Extra, ...] = ()

    @property
    def designs(self) -> tuple[FloatArray, FloatArray]:
        return self.occupancy, self.detection

    @property
    def links(self) -> tuple[Link, Link]:
        return self.link, self.link

    @property
    def owners(self) -> tuple[None, Visits]:
        return None, self.visits

    @property
    def steps(self) -> Visits:
        return self.visits

    def with_designs(self, designs: Sequence[FloatArray]) -> Self:
        return type(self)(
            designs[0], designs[1], self.histories, self.weights, self.link, self.extras
        )

    @property
    def n_occupancy(self) -> int:
        return int(self.occupancy.shape[1])

    @property
    def n_coefficients(self) -> int:
        return self.n_occupancy + int(self.detection.shape[1])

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

    def log_likelihood(
        self, coefficients: FloatArray, datasets: IntArray | None = None
    ) -> FloatArray:
        return likelihood.log_likelihood(self, coefficients, datasets)

    def derivatives(
        self, coefficients: FloatArray, datasets: IntArray | None = None
    ) -> Derivatives:
        return likelihood.derivatives(self, coefficients, datasets)

    @cached_property
    def arrays(self) -> tuple[Any, ...]:
        """Those that the kernel takes."""
        return kernel.survey(
            self.designs, self.histories, self.weights, [e.offset for e in self.added]
        )

    def log_likelihood_of_draws(self, coefficients: FloatArray) -> FloatArray:
        if kernel.can_evaluate(self):
            return self.log_likelihood(coefficients)
        doubtful, certain = self._by_outcome
        total = np.zeros(len(coefficients))
        if len(doubtful.occupancy):
            total += doubtful.log_likelihood(coefficients)
        # Where the species was seen there is nothing to sum out, and no need to add up by site.
        for block in certain.blocks:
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

    def score_by_site(self, slope: FloatArray) -> FloatArray:
        """Sum slope × detection design over each site's visits: (n, n_detection, n_sites)."""
        if not is_interleaved(slope):
            return self.visits.sum_by_site(slope[:, None] * self.detection.T)
        return np.asarray(self._scoring @ slope.T).reshape(len(self.occupancy), -1, len(slope)).T

    @cached_property
    def _scoring(self) -> Any:
        return self.visits.summing(self.detection)

    @cached_property
    def interleaved(self) -> Self:
        """The same problem with its data sets adjacent in memory."""
        whole = self.histories
        sign, log_if_empty = map(np.asfortranarray, (whole.sign, whole.log_if_empty))
        histories = Histories(self.visits, sign, log_if_empty)
        return replace(self, histories=histories, weights=np.asfortranarray(self.weights))

    def take(self, sites: IntArray) -> Self:
        visits, rows = self.visits.rows_of(sites)
        return self._part(sites, rows, visits)

    def merged(self) -> Self:
        """Return a well-scaled problem with each set of identical sites as one weighted site.

        With factors, or no covariates, a few kinds of site make up a survey of any size.
        """
        n_sites, split = self.occupancy.shape
        mix = _mixing(self.n_coefficients + 1)
        if (
            self.extras
            or self.histories.sign.ndim > 1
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
        """Return two unrelated ones for each site, blind to the order of its visits."""
        split, keys = self.n_occupancy, []
        for part in (mix.real, mix.imag):
            by_visit = np.sin(self.detection @ part[split:-1] + self.histories.sign + part[-1])
            keys.append(self.occupancy @ part[:split] + self.visits.sum_by_site(by_visit))
        return np.round(keys[0] + 1j * keys[1], 12)

    def _part(self, sites: Any, rows: Any, visits: Visits) -> Self:
        return type(self)(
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
