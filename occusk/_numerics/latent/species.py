"""The model of interacting species, whose presences are log-linear (Rota et al. 2016).

A hidden state is the set of species present, with a bit for each. There is a process (regression)
for the natural parameter of each species, then of each pair, and then for each species' detection.
Arrays over states are (n_states, n_members, n_sites), where a member is one set of coefficients.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from occusk._numerics.core.derivatives import Derivatives
from occusk._numerics.core.links import Outcome
from occusk._numerics.core.problem import Mixture
from occusk._numerics.latent.evaluation import Evaluation
from occusk._numerics.latent.hidden import Hidden
from occusk._typing import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class InteractingSpecies(Hidden):
    """The hidden states of several species, of which the listed `pairs` interact."""

    states: tuple[Any, ...] = ()
    n_species: int = 0
    pairs: tuple[tuple[int, int], ...] = ()

    def __post_init__(self) -> None:
        n, neutral = self.n_species, [1.0] * len(self.pairs)
        vars(self)["starts"] = [
            [psi] * n + neutral + [p] * n for psi, p in ((0.5, 0.5), (0.8, 0.2))
        ]

    @property
    def cost(self) -> int:  # type: ignore[override]
        return 1 + len(self.states) // 32

    @cached_property
    def statistics(self) -> FloatArray:
        """(n_species + n_pairs, n_states): whether each species, and each pair, is present."""
        present = np.arange(len(self.states)) >> np.arange(self.n_species)[:, None] & 1
        return np.array([*present, *(present[a] * present[b] for a, b in self.pairs)], dtype=float)

    @property
    def levels(self) -> tuple[str, ...]:
        return ("site",) * len(self.statistics) + ("visit",) * self.n_species


class SpeciesEvaluation(Evaluation):
    """The likelihood of interacting species, with derivatives in closed form."""

    @property
    def _statistics(self) -> FloatArray:
        return cast(InteractingSpecies, self.problem.chain).statistics

    @property
    def _detections(self) -> range:
        return range(len(self._statistics), len(self.predictors))

    @cached_property
    def initial(self) -> FloatArray:
        natural = np.array(self.predictors[: len(self._statistics)])
        values = np.tensordot(self._statistics.T, natural, 1)
        values -= values.max(axis=0)
        np.exp(values, out=values)
        values /= values.sum(axis=0)
        return values

    def _recorded(self, species: int, values: FloatArray) -> FloatArray:
        """Set the values to zero on the visits when this species was not looked for."""
        recorded = self.histories.recorded
        return values if recorded is None else values * recorded[..., species, :]

    @cached_property
    def _visit_outcomes(self) -> list[Outcome]:
        """For each species, the log-probability of each visit's record if it is present."""
        found = []
        for species, k in enumerate(self._detections):
            link, sign = self.problem.links[k], self.histories.sign[..., species, :]
            if self.with_derivatives:
                parts = list(link.outcome(self.predictors[k], sign))
            else:
                parts = [link.log_probability(self.predictors[k], sign)]
            found.append(Outcome(*([self._recorded(species, part) for part in parts] * 3)[:3]))
        return found

    def log_emission(self) -> FloatArray:
        visits, present = self.problem.visits, self._statistics[: len(self._visit_outcomes)]
        totals = np.array(
            [visits.sum_by_site(each.log_probability) for each in self._visit_outcomes]
        )
        values = np.tensordot(present.T, totals, 1)
        # A state is impossible if it lacks a species that was seen.
        seen = visits.sum_by_site(self.histories.detections).reshape(
            -1, len(present), self.shape[1]
        )
        impossible = np.tensordot(1 - present, seen, (0, 1)) > 0
        return np.where(impossible, -np.inf, values)[None]

    def occupancy(self, states: FloatArray) -> FloatArray:
        return np.tensordot(self._statistics[: len(self._detections)], states[0], 1).swapaxes(0, 1)

    def _detection_probabilities(self) -> list[FloatArray]:
        return [
            self._recorded(species, self.problem.links[k].inverse(self.predictors[k]))
            for species, k in enumerate(self._detections)
        ]

    def mixtures(self, states: FloatArray) -> list[Mixture]:
        pairs = zip(
            self.occupancy(states).swapaxes(0, 1), self._detection_probabilities(), strict=True
        )
        return [Mixture.of(psi, p) for psi, p in pairs]

    def sample_records(self, states: IntArray, rng: np.random.Generator) -> NDArray[Any]:
        present = self._statistics[: len(self._detections)].astype(bool)
        pairs = zip(present, self._detection_probabilities(), strict=True)
        return np.stack([own[states] & (rng.random(states.shape) < p) for own, p in pairs], -2)

    @cached_property
    def _means(self) -> list[FloatArray]:
        """The prior and the posterior means of the sufficient statistics."""
        return [np.tensordot(self._statistics, s, 1) for s in (self.initial, self.backward[0][0])]

    def slopes(self) -> list[FloatArray]:
        (before, after), spread = self._means, self.problem.visits.spread
        return [
            *(after - before),
            *(spread(after[k]) * v.slope for k, v in enumerate(self._visit_outcomes)),
        ]

    def curvatures(self) -> list[FloatArray]:
        (before, after), spread = self._means, self.problem.visits.spread
        by_visit = (
            spread(after[k]) * each.curvature for k, each in enumerate(self._visit_outcomes)
        )
        return [*(before * (1 - before)), *by_visit]

    def derivatives(self, weights: FloatArray) -> Derivatives:
        """Return the weighted log-likelihood, its gradient and the observed information.

        A coefficient's complete-data score varies with the state only through one sufficient
        statistic. So the information needs only the prior and posterior covariances of those.
        """
        problem, statistics, (before, after) = self.problem, self._statistics, self._means
        values = [design.T[None] for design in problem.designs[: len(statistics)]]
        for k, outcome in zip(self._detections, self._visit_outcomes, strict=True):
            values.append(problem.visits.sum_by_site(outcome.slope[:, None] * problem.designs[k].T))
        statistic_of = [*range(len(statistics)), *range(len(self._visit_outcomes))]
        information = np.empty((self.shape[0], *[problem.n_coefficients] * 2))
        for k, own in enumerate(problem.slices):
            products = statistics * statistics[statistic_of[k]]
            given = np.tensordot(products, self.backward[0][0], 1) - after * after[statistic_of[k]]
            prior = np.tensordot(products, self.initial, 1) - before * before[statistic_of[k]]
            for j, other in enumerate(problem.slices[: k + 1]):
                share = prior[j] - given[j] if k < len(statistics) else -given[statistic_of[j]]
                block = (values[k] * (share * weights)[:, None]) @ values[j].mT
                information[:, own, other], information[:, other, own] = block, block.mT
        for k, curvature in zip(
            self._detections, self.curvatures()[len(statistics) :], strict=True
        ):
            self.add_curvature(information, k, curvature, weights)
        value, gradient = self.totals(self.slopes(), weights)
        return Derivatives(value, gradient, information)
