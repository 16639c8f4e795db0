"""The single-season likelihood of many species that were surveyed at the same sites.

Coefficients are (n_rows, n_terms), with a row for each species. Rows after the recorded species
stand for the unseen species of data augmentation, whose histories are blank: missed on every visit.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from occusk._numerics.core.histories import Histories, Visits
from occusk._numerics.core.problem import BLOCK_SIZE, Problem
from occusk._numerics.single import compiled
from occusk._numerics.single.likelihood import site_gradient, site_log_likelihood
from occusk._typing import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class CountedVisits(Visits):
    """Visits that each stand for `copies` identical ones, where `copies` may be zero."""

    def sum_by_site(self, values: Any) -> FloatArray:
        return super().sum_by_site(values * self.copies)

    def spread(self, values: Any) -> Any:
        return super().spread(values) * self.copies


@dataclass(frozen=True, eq=False)
class CommunitySurvey:
    """A problem with a leading species axis on its histories."""

    problem: Problem
    #: (n_species, n_visits): how many identical visits each entry stands for. None if always one.
    copies: FloatArray | None = None
    #: (n_sites,): the number of visits to each site. It is set only by `binomial`.
    trials: IntArray | None = None

    @classmethod
    def of(cls, problem: Problem) -> "CommunitySurvey":
        recorded = problem.histories.recorded
        return cls(problem, None if recorded is None else recorded.astype(float))

    def binomial(self) -> "CommunitySurvey":
        """Return the same likelihood from counts, if no covariate changes between visits.

        A site then has two visits, a detection and a miss, counted as often as each happened.
        """
        problem, visits = self.problem, self.problem.visits
        n_sites = len(visits.counts)
        if len(problem.detection) <= 2 * n_sites or problem.extras:
            return self
        by_site = problem.detection.take(visits.edges[:-1], axis=0, mode="clip")
        if not np.array_equal(by_site[visits.site], problem.detection):
            return self
        y, copies = problem.histories.detections, 1.0 if self.copies is None else self.copies
        counts = np.stack([visits.sum_by_site(copies * y), visits.sum_by_site(copies * ~y)], -1)
        histories = Histories(
            Visits(np.full(n_sites, 2)),
            np.tile([True, False], (len(y), n_sites)),
            problem.histories.log_if_empty,
        )
        design = np.asfortranarray(by_site.repeat(2, axis=0))
        paired = problem.with_designs([problem.occupancy, design]).with_histories(histories)
        return CommunitySurvey(paired, counts.reshape(len(y), -1), visits.counts)

    def select(self, species: IntArray) -> "CommunitySurvey":
        """Return the survey of these species."""
        copies = None if self.copies is None else self.copies[species]
        return CommunitySurvey(self.problem.select(species), copies, self.trials)

    @property
    def n_species(self) -> int:
        return len(self.problem.histories.values)

    @property
    def block_size(self) -> int:
        """How many rows of coefficients to work on at once."""
        return max(1, 2 * BLOCK_SIZE // (len(self.problem.detection) + len(self.problem.weights)))

    def histories(self, species: slice) -> Histories:
        """Return the histories of some recorded species."""
        whole = self.problem.histories
        visits = whole.visits
        if self.copies is not None:
            visits = CountedVisits(visits.counts, self.copies[species])
        return Histories(visits, whole.values[species], whole.log_if_empty[species])

    @cached_property
    def blank(self) -> Histories:
        """The history of a species missed on every visit."""
        visits = self.problem.visits
        missed, log_if_empty = np.zeros(len(visits.site), dtype=bool), np.zeros(len(visits.counts))
        if self.trials is not None:
            visits = CountedVisits(
                visits.counts, np.outer(self.trials, [0, 1]).ravel().astype(np.float64)
            )
        return Histories(visits, missed, log_if_empty)

    @cached_property
    def _recorded(self) -> list[tuple[slice, Histories]]:
        size, total = self.block_size, self.n_species
        rows = [slice(first, min(first + size, total)) for first in range(0, total, size)]
        return [(part, self.histories(part)) for part in rows]

    def blocks(self, n_rows: int, *, unseen: bool = False) -> Iterator[tuple[slice, Histories]]:
        """Yield slices of rows with their histories. With `unseen`, every row is blank."""
        if not unseen:
            yield from self._recorded
        for first in range(0 if unseen else self.n_species, n_rows, self.block_size):
            yield slice(first, first + self.block_size), self.blank

    @cached_property
    def _arrays(self) -> list[tuple[Any, ...]]:
        """The inputs of the C kernel, for the recorded species and for an unseen one."""
        problem, offsets = self.problem, [each.offset for each in self.problem.added]
        both = self.histories(slice(None)), self.blank
        return [compiled.survey(problem.designs, each, problem.weights, offsets) for each in both]

    def _compiled(
        self, coefficients: FloatArray, order: int, unseen: bool
    ) -> tuple[FloatArray, FloatArray]:
        """Return the log-likelihoods from the C kernel, with their gradients if `order` is 1."""
        split = 0 if unseen else self.n_species
        if len(coefficients) <= split:
            return compiled.evaluate(self._arrays[0], coefficients, None, order)[:2]
        pairs = zip(self._arrays, np.split(coefficients, [split]), strict=True)
        first, second = (compiled.evaluate(*pair, None, order) for pair in pairs)
        return np.append(first.value, second.value), np.vstack([first.gradient, second.gradient])

    def log_likelihood(self, coefficients: FloatArray, *, unseen: bool = False) -> FloatArray:
        """Return the log-likelihood of each species."""
        problem, total = self.problem, np.empty(len(coefficients))
        if problem.kernel_arrays:
            return self._compiled(coefficients, 0, unseen)[0]
        for rows, histories in self.blocks(len(coefficients), unseen=unseen):
            predictors = problem.predictors(coefficients[rows])
            total[rows] = (
                site_log_likelihood(histories, problem.links[0], *predictors) @ problem.weights
            )
        return total

    @cached_property
    def _weighted(self) -> tuple[FloatArray, FloatArray]:
        """The occupancy and detection designs, with each row multiplied by its site's weight."""
        problem = self.problem
        return (
            problem.occupancy * problem.weights[:, None],
            problem.detection * problem.visits.spread(problem.weights)[:, None],
        )

    def gradient(self, coefficients: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the log-likelihood of each species, and its gradient."""
        problem, split = self.problem, self.problem.n_occupancy
        if problem.kernel_arrays:
            return self._compiled(coefficients, 1, False)
        total, gradient = np.empty(len(coefficients)), np.empty(coefficients.shape)
        occupancy, detection = self._weighted
        for rows, histories in self.blocks(len(coefficients)):
            site = site_gradient(
                histories, problem.links[0], *problem.predictors(coefficients[rows])
            )
            total[rows] = site.log_likelihood @ problem.weights
            gradient[rows, :split] = np.dot(site.occupancy, occupancy)
            gradient[rows, split:] = np.dot(site.detection, detection)
        return total, gradient

    @cached_property
    def units(self) -> FloatArray:
        """For each term, a coefficient that changes its linear predictor by about one."""
        problem, weights = self.problem, self.problem.weights
        parts = (problem.occupancy, weights), (problem.detection, problem.visits.spread(weights))
        size = np.sqrt(np.concatenate([w @ design**2 / w.sum() for design, w in parts]))
        return np.asarray(1 / np.where(size > 0, size, 1.0))

    def curvature(self, coefficients: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return each species' gradient and, by finite differences, its observed information."""
        gradient = self.gradient(coefficients)[1]
        steps = np.diag(1e-6 * self.units)
        columns = [(gradient - self.gradient(coefficients + h)[1]) / h.sum() for h in steps]
        information = np.stack(columns, axis=-1)
        return gradient, (information + information.mT) / 2
