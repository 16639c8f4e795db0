"""The Royle–Nichols model: a Poisson number of animals, each detected independently.

The hidden state is the number N at a site. A visit misses them all with probability (1 − r)ᴺ. The
likelihood sums over only those N that are not negligible at the current predictors.

Arrays over states are (n_states, n_members, n_sites), where a member is one set of coefficients.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy.special import gammaln, pdtrik

from occusk._numerics.core.derivatives import Derivatives
from occusk._numerics.core.histories import Visits
from occusk._numerics.core.links import Outcome
from occusk._numerics.core.problem import Mixture
from occusk._numerics.latent.density import Density, SourceDensities
from occusk._numerics.latent.evaluation import Evaluation
from occusk._numerics.latent.hidden import Hidden
from occusk._typing import FloatArray, IntArray

#: The chance of more animals than are summed over.
_NEGLECTED = 1e-11


@dataclass(frozen=True, eq=False)
class Abundance(Hidden):
    """Hidden states that are Poisson counts, truncated above `most` and renormalised."""

    most: int
    starts: Sequence[Sequence[float]] = field()
    density: Density | SourceDensities | None = None
    # Under the log link, steep starting slopes would mean summing over hundreds of animals.
    n_steep_starts = 0

    @property
    def cost(self) -> int:  # type: ignore[override]
        return 4 if self.density is None else 16

    @property
    def levels(self) -> tuple[str, ...]:
        return ("site",) + ("visit",) * (1 if self.density is None else len(self.density.processes))

    def likely_limit(self, log_mean: FloatArray) -> float:
        """Return a number of animals that no site exceeds, but for a negligible chance."""
        largest = np.clip(np.nan_to_num(log_mean).max(initial=0.0), 0, np.log(self.most))
        return float(pdtrik(1 - _NEGLECTED, np.exp(largest)))


def log_poisson(counts: Any, log_mean: FloatArray) -> FloatArray:
    """Return the log-probability of each count, less that of the most likely of them."""
    values = counts * log_mean - gammaln(counts + 1)
    values -= values.max(axis=0)
    return np.asarray(values)


class AbundanceEvaluation(Evaluation):
    """The likelihood of plain detections, with derivatives in closed form."""

    @cached_property
    def _found(self) -> tuple[Visits, Any]:
        """The visits with a detection in any member: by site, and among all the visits."""
        rows = np.flatnonzero(np.atleast_2d(self.histories.detections).any(axis=0))
        return Visits(np.bincount(self.problem.visits.site[rows], minlength=self.shape[1])), rows

    @cached_property
    def _sizes(self) -> FloatArray:
        """The values of N, (n_states, 1, 1). Each detection raises the limit by one."""
        chain = cast(Abundance, self.problem.chain)
        enough = chain.likely_limit(self.predictors[0]) + self._found[0].counts.max(initial=0)
        return np.arange(min(chain.most, int(enough) + 1) + 1.0)[:, None, None]

    @cached_property
    def initial(self) -> FloatArray:
        values = np.exp(log_poisson(self._sizes, self.predictors[0]))
        values /= values.sum(axis=0)
        return np.asarray(values)

    @cached_property
    def _miss(self) -> Outcome:
        """The log-probability log(1 − r) of missing one animal on each visit, with derivatives."""
        link = self.problem.links[1]
        if self.with_derivatives:
            return link.outcome(self.predictors[1], -1.0)
        return Outcome(*[link.log_probability(self.predictors[1], -1.0)] * 3)

    @cached_property
    def _seen(self) -> FloatArray:
        """P(detection | N > 0) at the `_found` visits, (n_states − 1, n_members, n_found).

        It is 1 for a member whose data have no detection at that visit.
        """
        rows = self._found[1]
        log_miss = np.minimum(self._miss.log_probability[:, rows], -1e-100)
        values = self._sizes[1:] * np.where(self.histories.detections[..., rows], log_miss, -np.inf)
        return np.asarray(np.negative(np.expm1(values, out=values), out=values))

    def _of_misses(self, values: FloatArray) -> FloatArray:
        return self.problem.visits.sum_by_site(values * (self.histories.sign < 0))

    def log_emission(self) -> FloatArray:
        values = self._sizes * self._of_misses(self._miss.log_probability)
        values[1:] += self._found[0].sum_by_site(np.log(self._seen))
        values[0] = self.histories.log_if_empty
        return np.asarray(values[None])

    def mixtures(self, states: FloatArray) -> list[Mixture]:
        chances = -np.expm1(self._sizes[1:] * self._miss.log_probability)
        return [Mixture(states[0, 1:], chances[:, None], 1 - states[0, 0])]

    def sample_records(self, states: IntArray, rng: np.random.Generator) -> IntArray:
        missed = np.exp(states * self._miss.log_probability)
        return (rng.random(states.shape) >= missed).astype(np.intp)

    # In a = log(1 − r), a miss has the slope N, and a detection −N (1 − r)ᴺ / (1 − (1 − r)ᴺ).

    @cached_property
    def _detection_slope(self) -> FloatArray:
        """Minus the slope in a of a detection's log-probability, in the shape of `_seen`."""
        return np.asarray(self._sizes[1:] / self._seen - self._sizes[1:])

    @cached_property
    def _shares(self) -> FloatArray:
        """The posterior probability of each N > 0, in the shape of `_seen`."""
        return np.asarray(self._found[0].spread(self.backward[0][0, 1:]))

    def _mean(self, shares: FloatArray, power: int = 1) -> FloatArray:
        return np.tensordot(self._sizes.ravel() ** power, shares, 1)

    @cached_property
    def _slope_in_a(self) -> FloatArray:
        """The slope of the log-likelihood in each visit's a = log(1 − r)."""
        found = self.problem.visits.spread(self._mean(self.backward[0][0]))
        found *= self.histories.sign < 0
        found[:, self._found[1]] -= np.einsum("smv,smv->mv", self._shares, self._detection_slope)
        return np.asarray(found)

    def slopes(self) -> list[FloatArray]:
        by_site = self._mean(self.backward[0][0]) - self._mean(self.initial)
        return [by_site, self._slope_in_a * self._miss.slope]

    def curvatures(self) -> list[FloatArray]:
        rows = self._found[1]
        curvature = self._slope_in_a * self._miss.curvature
        curvature_in_a = np.einsum(
            "smv,smv,smv->mv",
            self._shares,
            self._detection_slope,
            self._detection_slope + self._sizes[1:],
        )
        curvature[:, rows] += curvature_in_a * self._miss.slope[:, rows] ** 2
        return [self._mean(self.initial, 2) - self._mean(self.initial) ** 2, curvature]

    def derivatives(self, weights: FloatArray) -> Derivatives:
        problem, states, (found, rows) = self.problem, self.backward[0][0], self._found
        (first, second), columns = problem.slices, problem.designs[1].T
        by_visit = self._miss.slope[:, None] * columns
        # Centre the detection score in each state, and then N, on their posterior means.
        scores = self._sizes[..., None] * problem.visits.sum_by_site(
            by_visit * (self.histories.sign < 0)[..., None, :]
        )
        scores[1:] -= found.sum_by_site(self._detection_slope[:, :, None] * by_visit[..., rows])
        scores -= np.einsum("smn,smjn->mjn", states, scores)
        shares, excess = states * weights, self._sizes - self._mean(states)

        information = np.zeros((self.shape[0], *[problem.n_coefficients] * 2))
        information[:, second, second] -= ((scores * shares[:, :, None]) @ scores.mT).sum(axis=0)
        across = np.einsum("smn,smjn->mjn", shares * excess, scores) @ problem.designs[0]
        information[:, second, first], information[:, first, second] = -across, -across.mT
        variances = [self._mean(each, 2) - self._mean(each) ** 2 for each in (self.initial, states)]
        self.add_curvature(information, 0, variances[0] - variances[1], weights)
        self.add_curvature(information, 1, self.curvatures()[1], weights)
        value, gradient = self.totals(self.slopes(), weights)
        return Derivatives(value, gradient, information)
