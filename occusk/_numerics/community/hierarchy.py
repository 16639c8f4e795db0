"""The prior of a community, and the Gibbs updates of the parameters above the species.

    mean ~ normal;  group ~ N(mean, group_spread²);  species ~ N(its group, spread²)

Each species has `n_terms` coefficients, and a pool is a set of terms that share one spread.
Without groups, species lie around the mean itself. Each of `n_unseen` further species belongs to
the community with one probability, `inclusion`, and to a group with probabilities `shares`. Those
that do not belong are integrated out, so a state holds only the members.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from occusk._numerics.community.survey import CommunitySurvey
from occusk._numerics.mcmc.augmentation import draw_normal
from occusk._numerics.mcmc.posterior import NormalPrior
from occusk._typing import FloatArray, IntArray


@dataclass(frozen=True)
class HalfCauchy:
    """A half-Cauchy prior on a standard deviation (Gelman 2006)."""

    scale: float

    def log_density(self, log_sd: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the log-density of the log standard deviation, and its derivative."""
        ratio = log_sd - math.log(self.scale)
        return math.log(2 / math.pi) - np.logaddexp(ratio, -ratio), -np.tanh(ratio)

    def update(
        self, sd: FloatArray, count: IntArray, squares: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        """Draw the sd given `count` deviations and their sum of squares, through a latent rate."""
        rate = rng.standard_exponential(len(sd)) / (sd**-2 + self.scale**-2)
        return np.sqrt((rate + squares / 2) / rng.standard_gamma((1 + count) / 2))


@dataclass(frozen=True)
class InverseGamma:
    """An inverse gamma prior on a variance."""

    shape: float
    scale: float

    def log_density(self, log_sd: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the log-density of the log standard deviation, and its derivative."""
        log_ratio = math.log(self.scale) - 2 * log_sd
        ratio = np.exp(log_ratio)
        constant = math.log(2) - math.lgamma(self.shape)
        return constant + self.shape * log_ratio - ratio, 2 * (ratio - self.shape)

    def update(
        self, sd: FloatArray, count: IntArray, squares: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        """Draw the sd given `count` deviations and their sum of squares."""
        return np.sqrt((self.scale + squares / 2) / rng.standard_gamma(self.shape + count / 2))


@dataclass
class State:
    """The current state of a chain. Each spread is (n_pools,)."""

    #: (n_members, n_terms): the recorded species, then the unseen ones that belong.
    species: FloatArray
    #: (n_members,): each species' row of `centres`.
    groups: IntArray
    #: (n_groups, n_terms); without groups, one row that equals the mean.
    centres: FloatArray
    mean: FloatArray
    spread: FloatArray
    group_spread: FloatArray
    inclusion: float = 1.0


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """The prior of a community."""

    mean: NormalPrior
    spread: HalfCauchy | InverseGamma
    #: (n_terms,): the pool of each term, numbered from 0.
    pools: IntArray
    #: (n_species,): the group of each recorded species, from 0, or None.
    groups: IntArray | None = None
    n_unseen: int = 0
    #: The beta prior of `inclusion`.
    inclusion: tuple[float, float] = (1.0, 1.0)

    @cached_property
    def n_groups(self) -> int:
        return 0 if self.groups is None else int(self.groups.max()) + 1

    @cached_property
    def pool_sizes(self) -> IntArray:
        return np.bincount(self.pools)

    def by_pool(self, values: FloatArray) -> FloatArray:
        """Sum (n_terms,) to (n_pools,)."""
        return np.asarray(np.bincount(self.pools, values), dtype=float)

    def membership(self, groups: IntArray) -> FloatArray:
        """Return the matrix that sums species by group."""
        return np.asarray(np.arange(max(self.n_groups, 1))[:, None] == groups, dtype=float)

    def _draw_spread(
        self, sd: FloatArray, deviations: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        squares = self.by_pool(np.einsum("ij,ij->j", deviations, deviations))
        return self.spread.update(sd, len(deviations) * self.pool_sizes, squares, rng)

    def update_community(self, state: State, rng: np.random.Generator) -> None:
        """Draw the spreads, the mean and the group centres, given the species' coefficients."""
        state.spread = self._draw_spread(
            state.spread, state.species - state.centres[state.groups], rng
        )
        membership = self.membership(state.groups)
        sizes = membership.sum(axis=1, keepdims=True)
        averages = membership @ state.species / sizes
        within = state.spread[self.pools] ** 2 / sizes
        between = state.group_spread[self.pools] ** 2 if self.n_groups else np.zeros(1)
        # Integrate out the group centres when drawing the mean, or the two would mix slowly.
        precision = 1 / (within + between)
        state.mean = draw_normal(
            self.mean.precision + np.diag(precision.sum(axis=0)),
            self.mean.shift + (precision * averages).sum(axis=0),
            rng,
        )
        if not self.n_groups:
            state.centres = state.mean[None]
            return
        reliability = between * precision
        noise = np.sqrt(reliability * within) * rng.standard_normal(averages.shape)
        state.centres = state.mean + reliability * (averages - state.mean) + noise
        state.group_spread = self._draw_spread(state.group_spread, state.centres - state.mean, rng)

    def update_unseen(
        self, state: State, survey: CommunitySurvey, rng: np.random.Generator
    ) -> None:
        """Draw which unseen species belong, with their occupancy summed out."""
        if not self.n_unseen:
            return
        n_recorded, n_outside = survey.n_species, self.n_unseen
        n_outside -= len(state.species) - n_recorded
        groups = np.zeros(n_outside, dtype=np.intp)
        if self.n_groups:
            shares = rng.dirichlet(1 + np.bincount(state.groups))
            groups = rng.choice(self.n_groups, n_outside, p=shares)
        noise = rng.standard_normal((n_outside, len(self.pools)))
        outside = state.centres[groups] + state.spread[self.pools] * noise
        species, groups = np.vstack([state.species, outside]), np.append(state.groups, groups)
        log_missed = survey.log_likelihood(species[n_recorded:], unseen=True)

        belongs = np.arange(len(species)) < len(state.species)
        # Inclusion and membership are strongly dependent and cheap to draw, so repeat them.
        for _ in range(3):
            size = np.count_nonzero(belongs)
            inside = rng.standard_gamma(self.inclusion[0] + size)
            # A gamma variate of small shape can round to zero.
            beyond = max(rng.standard_gamma(self.inclusion[1] + len(species) - size), 1e-300)
            chance = expit(math.log(inside) - math.log(beyond) + log_missed)
            belongs[n_recorded:] = rng.random(self.n_unseen) < chance
        state.inclusion = inside / (inside + beyond)
        state.species, state.groups = species[belongs], groups[belongs]
