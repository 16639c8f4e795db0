"""The likelihood and derivatives of hidden states whose records follow any `Density`."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from occusk._numerics.core.derivatives import Derivatives
from occusk._numerics.core.links import Link, Outcome
from occusk._numerics.core.problem import Mixture, Predictors
from occusk._numerics.latent.abundance import Abundance, log_poisson
from occusk._numerics.latent.density import LOG_ZERO, Density, Given, RecordTerms
from occusk._numerics.latent.engine import ChainEvaluation, VisitTerm
from occusk._numerics.latent.evaluation import Evaluation, moments
from occusk._numerics.latent.survey import SourceVisits
from occusk._typing import FloatArray, IntArray

#: A number of animals is negligible if its log-probability is this far below the largest.
_NEGLIGIBLE = 20.0


class _SourceTerms(NamedTuple):
    """The visits of one source, or all of them, with their density and its arguments."""

    density: Density
    processes: Sequence[int]
    visits: SourceVisits
    y: FloatArray
    links: Sequence[Link]
    predictors: Predictors
    given: Given

    @property
    def natural(self) -> dict[str, FloatArray]:
        return self.density.natural(self.links, self.predictors, self.given)

    def terms(self, present: IntArray, *, derivatives: bool) -> RecordTerms:
        arguments = self.y, present, self.links, self.predictors, self.given
        return self.density.terms(*arguments, derivatives=derivatives)


class _DensityEvaluation(Evaluation):
    """The part that depends on the records, whatever the hidden states are."""

    @property
    @abstractmethod
    def present(self) -> IntArray:
        """By hidden state, the `state` that a density takes: 0 or 1, or a number of animals."""

    @cached_property
    def parts(self) -> list[_SourceTerms]:
        problem, found = self.problem, []
        for density, own, visits in zip(
            problem.chain.parts, problem.chain.part_processes, problem.sources, strict=True
        ):
            y = self.histories.values[..., visits.rows]
            given = {key: self.histories.given[key][visits.rows] for key in density.examples}
            at = [problem.links[k] for k in own], [self.predictors[k] for k in own]
            found.append(_SourceTerms(density, own, visits, y, *at, given))
        return found

    def _add_cross_curvatures(
        self,
        information: FloatArray,
        part: _SourceTerms,
        terms: RecordTerms,
        shares: Any,
        weights: Any,
    ) -> None:
        """Add the information between different processes of one visit.

        `shares` is the probability of each of the terms' states at each visit, given the data.
        """
        problem, shares = self.problem, shares * part.visits.sites.spread(weights)
        for (a, b), curvature in terms.curvatures.items():
            if (j := part.processes[a]) != (k := part.processes[b]):
                by_visit = (shares * curvature).sum(axis=0)
                block = (by_visit[:, None] * problem.designs[j].T) @ problem.designs[k]
                information[:, problem.slices[j], problem.slices[k]] += block
                information[:, problem.slices[k], problem.slices[j]] += block.mT

    def mixtures(self, states: FloatArray) -> list[Mixture]:
        rows, showing = self.as_rows(states), self.present > 0
        showing |= self.problem.chain.has_false_detections
        chances = np.ones((showing.sum(), 1, self.shape[0], self.problem.n_visits))
        for part in self.parts:  # Without a record for a miss, each counts as a detection.
            if (y := part.density.missed(part.given)) is not None:
                arguments = y, self.present[showing, None, None], part.natural
                missed = part.density.call(part.density.log_probability, *arguments)
                chances[..., part.visits.rows] = -np.expm1(missed)[:, None]
        return [Mixture(rows[showing], chances, rows[1:].sum(axis=0))]

    def sample_records(self, states: IntArray, rng: np.random.Generator) -> NDArray[Any]:
        found = np.empty(states.shape)
        for part in self.parts:
            present = self.present[states[..., part.visits.rows]]
            found[..., part.visits.rows] = part.density.draw(present, rng, part.natural)
        return found

    def record_cdf(self, points: FloatArray) -> FloatArray | None:
        totals, present = np.zeros((self.shape[0], len(points))), self.present[:, None, None]
        for part in self.parts:
            if (cdf := part.density.cdf) is None:
                return None
            shares, at = part.visits.steps.spread(self.as_rows(self.projection())), part.natural
            for total, point in zip(totals.T, points, strict=True):
                total += (shares * part.density.call(cdf, point, present, at)).sum(axis=(0, 2))
        return totals


def _evaluated(part: _SourceTerms) -> IntArray:
    """Return the values of `state`, of 0 and 1, at which a density has to be computed."""
    return np.arange(int(part.density.is_silent_when_empty), 2)


class DensityChainEvaluation(_DensityEvaluation, ChainEvaluation):
    """A chain of states in each of which the species is either there to be detected or not."""

    @property
    def present(self) -> IntArray:
        return np.array(self.chain.present)

    def _states(self, part: _SourceTerms) -> list[list[int]]:
        return [np.flatnonzero(self.present == value).tolist() for value in _evaluated(part)]

    @cached_property
    def _terms(self) -> list[tuple[_SourceTerms, RecordTerms]]:
        return [(p, p.terms(_evaluated(p), derivatives=self.with_derivatives)) for p in self.parts]

    @cached_property
    def visit_terms(self) -> list[VisitTerm]:
        return [
            VisitTerm(
                process, slice(None), states, Outcome(logs[at], slopes[j][at], bends[j, j][at])
            )
            for part, (logs, slopes, bends) in self._terms
            for at, states in enumerate(self._states(part))
            for j, process in enumerate(part.processes)
        ]

    def log_emission(self) -> FloatArray:
        return self.by_step(self._by_presence()[self.present], self.problem.n_steps)

    def _by_presence(self) -> FloatArray:
        """Return the log-probability of each step's records: without the species, and with it."""
        totals = np.zeros((2, self.shape[0], self.problem.counts.size))
        is_known = self.problem.n_steps == 1 and not self.problem.chain.has_false_detections
        if is_known:
            totals[0] = np.maximum(self.histories.log_if_empty, LOG_ZERO)
        for part, terms in self._terms:
            steps, first = part.visits.steps, int(part.density.is_silent_when_empty)
            totals[first:] += steps.sum_by_site(terms.log_probability)
            if first and not is_known:
                totals[0] += LOG_ZERO * steps.sum_by_site(part.y != part.density.missed(part.given))
        return totals

    def _compiled(self, order: int, weights: FloatArray | None = None) -> None:
        return None

    def derivatives(self, weights: FloatArray) -> Derivatives:
        found = super().derivatives(weights)
        for part, terms in self._terms:
            if len(part.processes) > 1:
                shares = np.array(
                    [self.at_visits(part.processes[0], s) for s in self._states(part)]
                )
                self._add_cross_curvatures(found.information, part, terms, shares, weights)
        return found


class DensitySeasonEvaluation(DensityChainEvaluation):
    """One season of a site that is empty or occupied, where the recursions have a closed form."""

    @cached_property
    def _occupancy(self) -> tuple[Outcome, Outcome]:
        link, predictor = self.problem.links[0], self.predictors[0]
        if self.with_derivatives:
            return link.outcomes(predictor)
        full, empty = link.log_probabilities(predictor)
        return Outcome(full, full, full), Outcome(empty, empty, empty)

    @cached_property
    def _posterior(self) -> tuple[FloatArray, FloatArray]:
        """Each site's log-likelihood, and the probability that it is occupied."""
        (full, empty), (if_empty, if_full) = self._occupancy, self._by_presence()
        if_empty += empty.log_probability
        if_full += full.log_probability
        gap = if_full - if_empty
        odds = np.exp(np.maximum(-np.abs(gap), -700.0))  # An underflow is slow.
        total = np.maximum(if_full, if_empty) + np.log1p(odds)
        return total, np.maximum(gap > 0, odds) / (1 + odds)

    @cached_property
    def log_likelihood(self) -> FloatArray:
        return self._posterior[0]

    def _expected(self, *parts: str) -> list[list[FloatArray]]:
        (full, empty), chance, found = self._occupancy, self._posterior[1], {}
        for name in parts:
            if_full, if_empty = getattr(full, name), getattr(empty, name)
            found[name, 0] = (
                if_full if if_full is if_empty else if_empty + chance * (if_full - if_empty)
            )
        for part, terms in self._terms:
            share = part.visits.sites.spread(chance)
            for name, (j, k) in product(parts, enumerate(part.processes)):
                *others, own = terms.slopes[j] if name == "slope" else terms.curvatures[j, j]
                found[name, k] = share * own + (1 - share) * others[0] if others else share * own
        return [[found[name, k] for k in range(len(self.predictors))] for name in parts]

    def at_visits(self, process: int, states: list[int]) -> FloatArray:
        chance = self.problem.visits_of(process).sites.spread(self._posterior[1])
        return np.asarray(chance if states == [1] else 1 - chance)

    def _score_variance(self, weights: FloatArray) -> FloatArray:
        problem, (full, empty), chance = self.problem, self._occupancy, self._posterior[1]
        # By how much the score of an occupied site exceeds that of an empty one.
        gaps = np.empty((self.shape[0], problem.n_coefficients, self.shape[1]))
        np.multiply(
            (full.slope - empty.slope)[:, None], problem.designs[0].T, gaps[:, problem.slices[0]]
        )
        for part, terms in self._terms:
            for slope, k in zip(terms.slopes, part.processes, strict=True):
                by_visit = (slope[1] - slope[0] if len(slope) > 1 else slope[0])[:, None]
                gaps[:, problem.slices[k]] = part.visits.sites.sum_by_site(
                    by_visit * problem.designs[k].T
                )
        return np.asarray((gaps * (chance * (1 - chance) * weights)[:, None]) @ gaps.mT)


class DensityAbundanceEvaluation(_DensityEvaluation):
    """A Poisson number of animals at each site, summed over the numbers that matter."""

    @cached_property
    def _log_emission(self) -> FloatArray:
        """(n_states, n_members, n_sites). States are added until the last one is negligible."""
        chain, log_mean = cast(Abundance, self.problem.chain), self.predictors[0]
        found, size = np.empty((0, *self.shape)), int(chain.likely_limit(log_mean)) + 3
        while True:
            counts = np.arange(min(size, chain.most + 1))
            more = [
                part.visits.sites.sum_by_site(
                    part.terms(counts[len(found) :], derivatives=False)[0]
                )
                for part in self.parts
            ]
            found = np.concatenate([found, sum(more[1:], more[0])])
            joint = found + log_poisson(counts[:, None, None], log_mean)
            best = joint.max(axis=0)
            if (
                size > chain.most
                or ((joint[-1] < best - _NEGLIGIBLE) & (best > LOG_ZERO / 2)).all()
            ):
                return found
            size += max(8, size // 2)

    @property
    def present(self) -> IntArray:
        return np.arange(len(self._log_emission))

    @cached_property
    def _log_initial(self) -> FloatArray:
        values = log_poisson(self.present[:, None, None], self.predictors[0])
        return np.asarray(values - np.log(np.exp(values).sum(axis=0)))

    @cached_property
    def initial(self) -> FloatArray:
        return np.exp(self._log_initial)

    def log_emission(self) -> FloatArray:
        return self._log_emission[None].copy()

    @cached_property
    def forward(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        # In logs, since a large count can prove a number whose prior probability underflows.
        joint = self._log_initial + self._log_emission
        total = logsumexp(joint, axis=0)
        return total, self.initial[None], np.exp(joint - total)[None]

    @cached_property
    def _terms(self) -> list[tuple[_SourceTerms, RecordTerms, FloatArray]]:
        """Each part's terms, and the probability of each number of animals at its visits."""
        states = self.backward[0][0]
        return [
            (part, part.terms(self.present, derivatives=True), part.visits.sites.spread(states))
            for part in self.parts
        ]

    def _averaged(self, pick: Callable[[RecordTerms, int], FloatArray]) -> list[FloatArray]:
        """Return a term of each process of visits, averaged over the numbers of animals."""
        found = {
            k: (shares * pick(terms, j)).sum(axis=0)
            for part, terms, shares in self._terms
            for j, k in enumerate(part.processes)
        }
        return [found[k] for k in sorted(found)]

    def slopes(self) -> list[FloatArray]:
        by_site = np.tensordot(self.present.astype(float), self.backward[0][0] - self.initial, 1)
        return [by_site, *self._averaged(lambda terms, j: terms.slopes[j])]

    def curvatures(self) -> list[FloatArray]:
        mean, square = (
            np.tensordot(self.present.astype(float) ** k, self.initial, 1) for k in (1, 2)
        )
        return [square - mean**2, *self._averaged(lambda terms, j: terms.curvatures[j, j])]

    def derivatives(self, weights: FloatArray) -> Derivatives:
        problem, states = self.problem, self.backward[0][0]
        # The score in each state, (n_states, n_members, n_coefficients, n_sites), up to a constant.
        counts = np.ones((self.shape[0], 1, 1)) * self.present.astype(float)[:, None, None, None]
        scores = [counts * problem.designs[0].T] * len(problem.designs)
        for part, terms, _ in self._terms:
            for slope, k in zip(terms.slopes, part.processes, strict=True):
                sums = [part.visits.sites.sum_by_site(slope * c) for c in problem.designs[k].T]
                scores[k] = np.stack(sums, axis=2)
        information = -moments(np.concatenate(scores, axis=2), states, states * weights)[1]
        for process, curvature in enumerate(self.curvatures()):
            self.add_curvature(information, process, curvature, weights)
        for each in self._terms:
            self._add_cross_curvatures(information, *each, weights)
        value, gradient = self.totals(self.slopes(), weights)
        return Derivatives(value, gradient, information)
