"""The default sampler of the community model: Hamiltonian Monte Carlo with occupancy summed out.

Given the community's mean and spreads (standard deviations between species), the species are
independent. Each takes its own trajectory, with its own step size and accept-reject decision, but
all share the same passes over the data. The mean and spreads then take a no-U-turn step with the
species' standardised, or white, values held fixed (see `pooling`). This avoids the funnel that
forms where a spread is small or species are rare.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from occusk._numerics.community.hierarchy import Hierarchy, State
from occusk._numerics.community.pooling import Pooling, average_curvature, inverse_factor
from occusk._numerics.community.survey import CommunitySurvey
from occusk._numerics.mcmc.nuts import Nuts
from occusk._typing import FloatArray, IntArray

_TARGET_ACCEPTANCE = 0.8
#: The fractions of the warm-up at which the likelihood's curvature is estimated again.
_ADAPT_AT = (0.1, 0.25, 0.7)
#: The most draws over which that curvature is averaged.
_N_PROBES = 20
#: A trajectory's length, in standard deviations of its species' widest direction.
_TRAJECTORY_LENGTH = 2.2
_FEWEST_STEPS, _MOST_STEPS = 3, 24
#: The maximum tree depth for the community's parameters. It is small, because they cannot move far
#: until the species' white values do.
_MAX_DEPTH = 3
#: The fixed overhead of one pass over the data, as an equivalent number of visits.
_PASS_OVERHEAD = 3000


class _Tier(NamedTuple):
    """A set of species whose trajectories have the same number of leapfrog steps."""

    species: IntArray
    survey: CommunitySurvey
    n_steps: int


class MarginalSampler:
    """One chain's kernel. It tunes itself during its first `n_warmup` steps."""

    def __init__(
        self, survey: CommunitySurvey, hierarchy: Hierarchy, state: State, n_warmup: int
    ) -> None:
        self.survey, self.hierarchy, self.n_warmup = survey, hierarchy, n_warmup
        self.community = Nuts(n_warmup, adapt="dense", max_depth=_MAX_DEPTH)
        # The log step size of each species. All the unseen species share the last entry.
        self.log_step = np.full(survey.n_species + 1, np.log(0.5))
        self.tiers = [_Tier(np.arange(survey.n_species), survey, 4)]
        self._iteration = self._since_adaptation = 0
        self._adaptation_steps = {int(share * n_warmup) for share in _ADAPT_AT}
        self._window = [(state.species[: survey.n_species], state.spread)]
        self._adapt_metric()

    def step(self, state: State, rng: np.random.Generator) -> bool:
        """Update the state, and say whether the community's trajectory diverged."""
        acceptance = np.empty(len(state.species))
        for tier in self.tiers:
            members = tier.species
            if tier is self.tiers[0]:
                members = np.append(members, np.arange(self.survey.n_species, len(acceptance)))
            acceptance[members] = self._move_species(state, members, tier, rng)
        white = self.pooling.whiten(state)
        target = partial(white.log_density, self.survey)
        white.move(state, self.community.step(target, self.pooling.position(state), rng).position)
        self._iteration += 1
        if self._iteration <= self.n_warmup:
            self._tune(state, acceptance)
        return self.community.diverged

    def _move_species(
        self, state: State, members: IntArray, tier: _Tier, rng: np.random.Generator
    ) -> FloatArray:
        """Make one Hamiltonian update of each species, and return the acceptance probabilities."""
        start, centre = state.species[members], state.centres[state.groups[members]]
        rows = np.minimum(members, self.survey.n_species)
        precision = state.spread[self.hierarchy.pools] ** -2
        # The metric may depend on the spread, because this update does not change the spread.
        root = inverse_factor(self.information[rows] + np.diag(precision))

        def evaluate(position: FloatArray) -> tuple[FloatArray, FloatArray]:
            value, gradient = tier.survey.gradient(position)
            offset = position - centre
            by_prior = offset * precision
            return value - np.vecdot(by_prior, offset) / 2, np.vecdot(
                root, (gradient - by_prior)[:, None]
            )

        # Jitter the step size: a rare species' posterior is a curved ridge that no one size suits.
        size = np.exp(self.log_step[rows] + rng.uniform(-0.9, 0.3, len(rows)))[:, None]
        momentum = rng.standard_normal(start.shape)
        value, force = evaluate(start)
        before = value - np.vecdot(momentum, momentum) / 2
        position = start
        momentum += size / 2 * force
        for _ in range(tier.n_steps):
            position = position + size * np.vecdot(root.mT, momentum[:, None])
            value, force = evaluate(position)
            momentum += size * force
        momentum -= size / 2 * force
        gain = value - np.vecdot(momentum, momentum) / 2 - before
        acceptance = np.where(np.isfinite(gain), np.exp(np.minimum(gain, 0.0)), 0.0)
        accepted = rng.random(len(rows)) < acceptance
        state.species[members[accepted]] = position[accepted]
        return acceptance

    def _tune(self, state: State, acceptance: FloatArray) -> None:
        """Adapt the step sizes towards the target acceptance, and the metric when it is due."""
        n_recorded = self.survey.n_species
        self._since_adaptation += 1
        excess = (acceptance - _TARGET_ACCEPTANCE) * 2 / (3 + self._since_adaptation) ** 0.7
        self.log_step[:-1] += excess[:n_recorded]
        if len(excess) > n_recorded:
            self.log_step[-1] += excess[n_recorded:].mean()
        np.minimum(self.log_step, 0.0, out=self.log_step)
        self._window.append((state.species[:n_recorded].copy(), state.spread))
        if self._iteration in self._adaptation_steps and len(self._window) >= 5:
            self._adapt_metric()

    def _adapt_metric(self) -> None:
        """Estimate the curvature from the latest draws, and update the pooling and the tiers."""
        species, spreads = (np.array(part) for part in zip(*self._window, strict=True))
        probes = species[:: -(-len(species) // _N_PROBES)]
        gradient, information = average_curvature(self.survey, list(probes))
        spread = np.median(spreads, axis=0)
        self.pooling = Pooling.of(self.hierarchy, probes.mean(0), gradient, information, spread)
        self.information = np.concatenate([information, np.zeros_like(information[:1])])
        if len(species) > _N_PROBES:
            prior = np.diag(spread[self.hierarchy.pools] ** -2)
            offsets = (species - species.mean(axis=0)).swapaxes(0, 1)
            white = offsets @ np.linalg.cholesky(information + prior)
            width = np.sqrt(np.linalg.eigvalsh(white.mT @ white / len(species))[:, -1])
            self._assign_tiers(_TRAJECTORY_LENGTH * width / np.exp(self.log_step[:-1]))
        self._window, self._since_adaptation = [], 0

    def _assign_tiers(self, needed: FloatArray) -> None:
        """Split the species into at most two tiers by the steps they need, at the least cost."""
        order = np.argsort(needed)
        steps = np.clip(np.round(needed[order]), _FEWEST_STEPS, _MOST_STEPS).astype(int)
        n_easy, n_visits = np.arange(1, len(order) + 1), len(self.survey.problem.detection)
        n_hard = len(order) - n_easy
        work = (steps + 1) * (n_easy * n_visits + _PASS_OVERHEAD)
        work += (steps[-1] + 1) * (n_hard * n_visits + _PASS_OVERHEAD) * (n_hard > 0)
        self.tiers = [
            _Tier(order[part], self.survey.select(order[part]), steps[part[-1]])
            for part in np.split(np.arange(len(order)), [work.argmin() + 1])
            if len(part)
        ]
