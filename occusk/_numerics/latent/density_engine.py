"""The likelihood and derivatives of hidden states whose records follow any `Density`."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from occusk._numerics.core.derivatives import Derivatives
from occusk._numerics.core.links import Outcome
from occusk._numerics.core.problem import Mixture
from occusk._numerics.latent.abundance import Abundance, log_poisson
from occusk._numerics.latent.density import LOG_ZERO, Density, RecordTerms
from occusk._numerics.latent.engine import ChainEvaluation, VisitTerm
from occusk._numerics.latent.evaluation import Evaluation, moments
from occusk._typing import FloatArray, IntArray

#: A number of animals is negligible if its log-probability is this far below the largest.
_NEGLIGIBLE = 20.0


class _DensityEvaluation(Evaluation):
    """The part that depends on the records, whatever the hidden states are."""

    @property
    @abstractmethod
    def present(self) -> IntArray:
        """By hidden state, the `state` that the density takes: 0 or 1, or a number of animals."""

    @property
    def density(self) -> Density:
        return cast(Density, self.problem.chain.density)

    @property
    def _processes(self) -> range:
        return range(self.problem.n_hidden, len(self.predictors))

    @cached_property
    def _natural(self) -> dict[str, FloatArray]:
        first = self.problem.n_hidden
        return self.density.natural(self.problem.links[first:], self.predictors[first:])

    def _terms_at(self, present: IntArray, *, derivatives: bool) -> RecordTerms:
        first = self.problem.n_hidden
        links, predictors = self.problem.links[first:], self.predictors[first:]
        y = self.histories.values
        return self.density.terms(y, present, links, predictors, derivatives=derivatives)

    def _add_cross_curvatures(
        self, information: FloatArray, terms: RecordTerms, shares: FloatArray, weights: FloatArray
    ) -> None:
        """Add the information between different processes of one visit.

        `shares` is the probability of each of the terms' states at each visit, given the data.
        """
        problem = self.problem
        for (a, b), curvature in terms.curvatures.items():
            if (j := self._processes[a]) != (k := self._processes[b]):
                by_visit = (shares * curvature).sum(axis=0) * problem.visits.spread(weights)
                block = (by_visit[:, None] * problem.designs[j].T) @ problem.designs[k]
                information[:, problem.slices[j], problem.slices[k]] += block
                information[:, problem.slices[k], problem.slices[j]] += block.mT

    def mixtures(self, states: FloatArray) -> list[Mixture]:
        density, rows = self.density, self.as_rows(states)
        if density.no_detection is None:  # Every record counts as a detection.
            certain = np.ones((len(rows), 1, *self.predictors[-1].shape))
            return [Mixture(rows, certain, rows[1:].sum(axis=0))]
        showing = (self.present > 0) | (not density.is_silent_when_empty)
        present = self.present[showing, None, None]
        missed = density.call(density.log_probability, density.no_detection, present, self._natural)
        return [Mixture(rows[showing], -np.expm1(missed)[:, None], rows[1:].sum(axis=0))]

    def sample_records(self, states: IntArray, rng: np.random.Generator) -> NDArray[Any]:
        return self.density.draw(self.present[states], rng, self._natural)

    def record_cdf(self, points: FloatArray) -> FloatArray | None:
        if (cdf := self.density.cdf) is None:
            return None
        shares = self.problem.steps.spread(self.as_rows(self.projection()))
        present = self.present[:, None, None]
        totals = [
            (shares * self.density.call(cdf, point, present, self._natural)).sum(axis=(0, 2))
            for point in points
        ]
        return np.reshape(totals, (len(points), self.shape[0])).T


class DensityChainEvaluation(_DensityEvaluation, ChainEvaluation):
    """A chain of states in each of which the species is either there to be detected or not."""

    @property
    def present(self) -> IntArray:
        return np.array(self.chain.present)

    @cached_property
    def _evaluated(self) -> IntArray:
        """The values of `present` at which the density has to be computed."""
        return np.arange(int(self.density.is_silent_when_empty), 2)

    @cached_property
    def _terms(self) -> RecordTerms:
        return self._terms_at(self._evaluated, derivatives=self.with_derivatives)

    @cached_property
    def visit_terms(self) -> list[VisitTerm]:
        (log_probability, slopes, curvatures), found = self._terms, []
        for place, value in enumerate(self._evaluated):
            states = np.flatnonzero(self.present == value).tolist()
            for j, process in enumerate(self._processes):
                outcome = Outcome(log_probability[place], slopes[j][place], curvatures[j, j][place])
                found.append(VisitTerm(process, slice(None), states, outcome))
        return found

    def log_emission(self) -> FloatArray:
        steps = self.problem.steps
        totals = steps.sum_by_site(self._terms.log_probability)
        if self.density.is_silent_when_empty:
            if_empty = LOG_ZERO * steps.sum_by_site(self.histories.detections)
            totals = np.stack(np.broadcast_arrays(if_empty, totals[0]))
        return self.by_step(totals[self.present], self.problem.n_steps)

    def _compiled(self, order: int, weights: FloatArray | None = None) -> None:
        return None

    def derivatives(self, weights: FloatArray) -> Derivatives:
        found = super().derivatives(weights)
        if len(self._processes) > 1:
            states = self.backward[0]
            shares = [states[:, self.present == value].sum(axis=1) for value in self._evaluated]
            by_visit = self.problem.steps.spread(self.as_rows(np.stack(shares, axis=1)))
            self._add_cross_curvatures(found.information, self._terms, by_visit, weights)
        return found


class DensityAbundanceEvaluation(_DensityEvaluation):
    """A Poisson number of animals at each site, summed over the numbers that matter."""

    @cached_property
    def _log_emission(self) -> FloatArray:
        """(n_states, n_members, n_sites). States are added until the last one is negligible."""
        chain, log_mean = cast(Abundance, self.problem.chain), self.predictors[0]
        found, size = np.empty((0, *self.shape)), int(chain.likely_limit(log_mean)) + 3
        while True:
            counts = np.arange(min(size, chain.most + 1))
            terms = self._terms_at(counts[len(found) :], derivatives=False)
            found = np.concatenate([found, self.problem.visits.sum_by_site(terms.log_probability)])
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
    def _terms(self) -> RecordTerms:
        return self._terms_at(self.present, derivatives=True)

    @cached_property
    def _shares(self) -> FloatArray:
        """The probability of each number of animals at each visit, given the data."""
        return np.asarray(self.problem.visits.spread(self.backward[0][0]))

    def slopes(self) -> list[FloatArray]:
        by_site = np.tensordot(self.present.astype(float), self.backward[0][0] - self.initial, 1)
        return [by_site, *((self._shares * slope).sum(axis=0) for slope in self._terms.slopes)]

    def curvatures(self) -> list[FloatArray]:
        mean, square = (
            np.tensordot(self.present.astype(float) ** k, self.initial, 1) for k in (1, 2)
        )
        by_state = [self._terms.curvatures[j, j] for j in range(len(self._processes))]
        return [square - mean**2, *((self._shares * each).sum(axis=0) for each in by_state)]

    def derivatives(self, weights: FloatArray) -> Derivatives:
        problem, states, terms = self.problem, self.backward[0][0], self._terms
        # The score in each state, (n_states, n_members, n_coefficients, n_sites), up to a constant.
        counts = np.ones((self.shape[0], 1, 1)) * self.present.astype(float)[:, None, None, None]
        scores = [counts * problem.designs[0].T]
        for slope, design in zip(terms.slopes, problem.designs[1:], strict=True):
            sums = [problem.visits.sum_by_site(slope * column) for column in design.T]
            scores.append(np.stack(sums, axis=2))
        information = -moments(np.concatenate(scores, axis=2), states, states * weights)[1]
        for process, curvature in enumerate(self.curvatures()):
            self.add_curvature(information, process, curvature, weights)
        self._add_cross_curvatures(information, terms, self._shares, weights)
        value, gradient = self.totals(self.slopes(), weights)
        return Derivatives(value, gradient, information)
