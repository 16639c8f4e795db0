"""The default sampler, with occupancy summed out.

Given the community the species are independent, so each takes its own Hamiltonian trajectory, with
its own step size and its own verdict, all in the same passes over the data. The community's
parameters then move with the species' white values held fixed (see `pooling`), which carries them
through the funnel that forms where a spread is small or species are rare.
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
#: The shares of the warm-up at which the likelihood's shape is measured again.
_REVIEWS = (0.1, 0.25, 0.7)
_N_PROBES = 20
#: A trajectory's length, in standard deviations of its species' widest direction.
_REACH = 2.2
_FEWEST_STEPS, _MOST_STEPS = 3, 24
#: Trajectories of the community's parameters are short: the species must move for them to go far.
_DEPTH = 3
#: A pass over fewer visits than this costs about as much as an empty one.
_SMALL = 3000


class _Tier(NamedTuple):
    """Species whose trajectories have as many steps."""

    species: IntArray
    survey: CommunitySurvey
    n_steps: int


class MarginalSampler:
    """One chain's kernel. It tunes itself during its first `n_warmup` steps."""

    def __init__(
        self, survey: CommunitySurvey, hierarchy: Hierarchy, state: State, n_warmup: int
    ) -> None:
        self.survey, self.hierarchy, self.n_warmup = survey, hierarchy, n_warmup
        self.community = Nuts(n_warmup, adapt="dense", max_depth=_DEPTH)
        # The last entry serves all the unseen species.
        self.log_step = np.full(survey.n_species + 1, np.log(0.5))
        self.tiers = [_Tier(np.arange(survey.n_species), survey, 4)]
        self._iteration = self._since_review = 0
        self._reviews = {int(share * n_warmup) for share in _REVIEWS}
        self._window = [(state.species[: survey.n_species], state.spread)]
        self._review()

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
        """Take a trajectory for each species, and return the chances of accepting them."""
        start, centre = state.species[members], state.centres[state.groups[members]]
        rows = np.minimum(members, self.survey.n_species)
        precision = state.spread[self.hierarchy.pools] ** -2
        # The metric follows the spread, which this update leaves alone.
        root = inverse_factor(self.information[rows] + np.diag(precision))

        def evaluate(position: FloatArray) -> tuple[FloatArray, FloatArray]:
            value, gradient = tier.survey.gradient(position)
            offset = position - centre
            pull = offset * precision
            return value - np.vecdot(pull, offset) / 2, np.vecdot(root, (gradient - pull)[:, None])

        # A rare species lies on a curved ridge, where no one step size suits every part.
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
        n_recorded = self.survey.n_species
        self._since_review += 1
        excess = (acceptance - _TARGET_ACCEPTANCE) * 2 / (3 + self._since_review) ** 0.7
        self.log_step[:-1] += excess[:n_recorded]
        if len(excess) > n_recorded:
            self.log_step[-1] += excess[n_recorded:].mean()
        np.minimum(self.log_step, 0.0, out=self.log_step)
        self._window.append((state.species[:n_recorded].copy(), state.spread))
        if self._iteration in self._reviews and len(self._window) >= 5:
            self._review()

    def _review(self) -> None:
        """Measure the likelihood's shape over the latest draws."""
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
            self._sort(_REACH * width / np.exp(self.log_step[:-1]))
        self._window, self._since_review = [], 0

    def _sort(self, needed: FloatArray) -> None:
        """Split the species in two by the steps they need, where that saves the most work."""
        order = np.argsort(needed)
        steps = np.clip(np.round(needed[order]), _FEWEST_STEPS, _MOST_STEPS).astype(int)
        n_easy, n_visits = np.arange(1, len(order) + 1), len(self.survey.problem.detection)
        n_hard = len(order) - n_easy
        work = (steps + 1) * (n_easy * n_visits + _SMALL)
        work += (steps[-1] + 1) * (n_hard * n_visits + _SMALL) * (n_hard > 0)
        self.tiers = [
            _Tier(order[part], self.survey.select(order[part]), steps[part[-1]])
            for part in np.split(np.arange(len(order)), [work.argmin() + 1])
            if len(part)
        ]
