"""The forward–backward algorithm over hidden states, which every family shares.

A step is one season or subunit of a site, and a member is one set of linear predictors. Arrays here
are (n_steps, n_states, n_members, n_sites), so that every operation runs along sites. A step's
probabilities are divided by their total, whose logarithm is kept, so that nothing underflows
however long the history.

The observed information comes from Louis' (1982) identity. It is the posterior mean of the
complete-data information, less the posterior variance of the complete-data score.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from occusk._numerics.core.derivatives import Derivatives, weighted_gram
from occusk._numerics.core.histories import Histories
from occusk._numerics.core.problem import Mixture, Predictors
from occusk._numerics.latent.survey import ChainSurvey
from occusk._typing import FloatArray, IntArray

_TINY = 1e-300
#: Beyond this many columns, a design of several steps may be quicker to use in its factored form.
_WIDE = 12


class Evaluation(ABC):
    """The likelihood and states of a problem at given predictors, each (n_members, n_rows).

    Each quantity is computed only when it is asked for.
    """

    def __init__(
        self,
        problem: ChainSurvey,
        histories: Histories,
        predictors: Predictors,
        *,
        derivatives: bool = False,
    ) -> None:
        self.problem, self.histories = problem, histories
        self.predictors, self.with_derivatives = predictors, derivatives
        self.shape = len(predictors[0]), problem.n_sites

    @property
    @abstractmethod
    def initial(self) -> FloatArray:
        """The probabilities of the first state, (n_states, n_members, n_sites)."""

    @property
    def transition(self) -> FloatArray:
        """The transition probabilities, (n_steps − 1, before, after, n_members, n_sites)."""
        return np.empty((0, len(self.initial), *self.initial.shape))

    @abstractmethod
    def log_emission(self) -> FloatArray:
        """Return a new array of the log-probability of each step's visits, in each state."""

    @abstractmethod
    def slopes(self) -> list[FloatArray]:
        """Return the slope of the log-likelihood in each predictor."""

    @abstractmethod
    def curvatures(self) -> list[FloatArray]:
        """Return minus the second derivative in each predictor, were the hidden states known.

        It is averaged over the states, given the data.
        """

    @abstractmethod
    def derivatives(self, weights: FloatArray) -> Derivatives:
        """Return the weighted log-likelihood, its gradient and the observed information."""

    @abstractmethod
    def mixtures(self, states: FloatArray) -> list[Mixture]:
        """Return the distribution of each species' records, given the states' probabilities."""

    @abstractmethod
    def sample_records(self, states: IntArray, rng: np.random.Generator) -> NDArray[Any]:
        """Draw the record of each visit, given the hidden state at it, (n, n_visits)."""

    def record_cdf(self, points: FloatArray) -> FloatArray | None:
        """Return the expected number of records up to each point, if that can be computed."""
        return None

    def occupancy(self, states: FloatArray) -> FloatArray:
        """Turn probabilities of states into probabilities of presence, (n_members, ..., n_rows)."""
        return self.as_rows(states[: self.problem.n_seasons, 1:].sum(axis=1))

    # Conversions between the rows of a design, site after site, and the arrays of this module.

    def by_step(self, rows: FloatArray, n_steps: int) -> FloatArray:
        """Turn (..., n_sites × n_steps) into (n_steps, ..., n_sites)."""
        split = rows.reshape(*rows.shape[:-1], self.shape[1], n_steps)
        return np.ascontiguousarray(np.moveaxis(split, -1, 0))

    def as_rows(self, by_step: FloatArray) -> FloatArray:
        """Turn (n_steps, ..., n_sites) into (..., n_sites × n_steps)."""
        size = len(by_step) * self.shape[1]
        return np.moveaxis(by_step, 0, -1).reshape(*by_step.shape[1:-1], size)

    def weighted(self, process: int, values: FloatArray, weights: FloatArray) -> FloatArray:
        """Multiply the rows of a process by the weights of their sites."""
        if weights is self.problem.weights and self.problem.is_unweighted:
            return values
        owner = self.problem.rows_by_site[process]
        return np.asarray(values * (weights if owner is None else owner.spread(weights)))

    def totals(self, slopes: list[FloatArray], weights: FloatArray) -> tuple[FloatArray, ...]:
        """Return the weighted log-likelihood, and its gradient."""
        parts = enumerate(zip(slopes, self.problem.designs, strict=True))
        gradient = np.hstack([np.dot(self.weighted(k, s, weights), d) for k, (s, d) in parts])
        return np.vecdot(self.log_likelihood, weights), gradient

    def add_curvature(
        self, information: FloatArray, process: int, curvature: FloatArray, weights: FloatArray
    ) -> None:
        """Add Xᵀ diag(weights × curvature) X to one process's block of the information."""
        own, by_row = self.problem.slices[process], self.weighted(process, curvature, weights)
        design = self.problem.designs[process]
        is_wide = self.problem.n_steps > 1 and design.shape[1] > _WIDE
        if is_wide and 4 * len(self.problem.factored[process].values) < design.shape[1]:
            information[:, own, own] += self.problem.factored[process].gram(by_row)
        else:
            information[:, own, own] += weighted_gram(design, by_row)

    # The recursions.

    def projection(self) -> FloatArray:
        """Return the probability of each state at each step, before any data."""
        found = [self.initial]
        for change in self.transition:
            found.append((found[-1][:, None] * change).sum(axis=0))
        return np.array(found)

    @cached_property
    def log_likelihood(self) -> FloatArray:
        """The log-likelihood of each site. It costs nothing once derivatives have been computed."""
        return self.forward[0]

    @cached_property
    def forward(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each site's log-likelihood, and the predicted and the filtered state probabilities."""
        filtered = self.log_emission()
        top = filtered.max(axis=1)
        filtered -= top[:, None]
        np.exp(filtered, out=filtered)
        forecast, totals = np.empty_like(filtered), np.empty_like(top)
        forecast[0] = self.initial
        for step, here in enumerate(filtered):
            if step:
                forecast[step] = (filtered[step - 1, :, None] * self.transition[step - 1]).sum(0)
            here *= forecast[step]
            totals[step] = np.maximum(here.sum(axis=0), _TINY)
            here /= totals[step]
        return (np.log(totals) + top).sum(axis=0), forecast, filtered

    @cached_property
    def backward(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The smoothed probabilities: P(state), P(state, next state) and P(state | next state)."""
        _, forecast, filtered = self.forward
        if len(filtered) == 1:
            return filtered, self.transition, self.transition
        earlier = filtered[:-1, :, None] * self.transition
        earlier /= np.maximum(forecast[1:, None], _TINY)
        states, changes = filtered.copy(), np.empty_like(earlier)
        for step in reversed(range(len(earlier))):
            changes[step] = earlier[step] * states[step + 1]
            states[step] = changes[step].sum(axis=1)
        return states, changes, earlier


def moments(
    scores: FloatArray, shares: FloatArray, weights: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the mean of `scores` under the probabilities `shares`, and their covariance.

    The mean is over the first axis. The covariance is summed over that axis and over sites, with
    `weights`. `scores` is centred in place.
    """
    mean = (shares[..., None, :] * scores).sum(axis=0)
    scores -= mean
    return mean, ((scores * weights[..., None, :]) @ scores.mT).sum(axis=0)


def draw_index(chances: FloatArray, shape: tuple[int, ...], rng: np.random.Generator) -> IntArray:
    """Draw categories whose probabilities lie along the first axis of `chances`."""
    point, found = rng.random(shape), np.zeros(shape, dtype=np.intp)
    for edge in chances[:-1].cumsum(axis=0):
        found += edge <= point
    return found
