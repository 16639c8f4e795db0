"""One Markov chain for the community model, and the draws that it stores.

Each species' coefficients are normal about the centre of its group, with standard deviations
`spread`. The centres are normal about the community `mean`, with `group_spread`. Unseen species are
those added by data augmentation: never recorded, and in the community with probability `inclusion`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from occusk._numerics.community.gibbs import GibbsSampler
from occusk._numerics.community.hierarchy import Hierarchy, State
from occusk._numerics.community.marginal import MarginalSampler
from occusk._numerics.community.shared import SharedSampler, SharedTerms
from occusk._numerics.community.survey import CommunitySurvey
from occusk._numerics.core.problem import Problem
from occusk._numerics.mcmc.augmentation import AUGMENTATIONS
from occusk._numerics.mcmc.driver import Iteration
from occusk._numerics.optimize.penalties import Penalty
from occusk._numerics.optimize.scaling import Scaled
from occusk._numerics.optimize.search import search
from occusk._typing import FloatArray

_OF_COMMUNITY = "centres", "mean", "spread", "group_spread", "inclusion"


@dataclass(frozen=True, eq=False)
class Draws:
    """The fields of `State` for the recorded species, with leading axes (n_chains, n_draws)."""

    species: FloatArray
    centres: FloatArray
    mean: FloatArray
    spread: FloatArray
    group_spread: FloatArray
    inclusion: FloatArray
    #: The number of unseen species that belong to the community.
    n_unseen: FloatArray
    #: 1 where the trajectory of the community's parameters diverged.
    diverged: FloatArray
    #: The random effects that the species share, and the parameters of their terms.
    effects: FloatArray
    parameters: FloatArray
    #: (sum of n_unseen, n_terms): the coefficients of those unseen species, concatenated over
    #: draws.
    unseen: FloatArray

    def mapped(self, matrix: FloatArray, *, spreads: bool) -> "Draws":
        """Multiply all coefficients by a matrix; with `spreads`, give each term's new sd too."""
        names = "species", "centres", "mean", "unseen"
        changed = {name: getattr(self, name) @ matrix.T for name in names}
        for name in ("spread", "group_spread") if spreads else ():
            changed[name] = np.sqrt(getattr(self, name) ** 2 @ matrix.T**2)
        return replace(self, **changed)


@dataclass(frozen=True, eq=False)
class CommunitySampler:
    """A sampler for the driver: a call yields the fields of `Draws` at each iteration."""

    survey: CommunitySurvey
    hierarchy: Hierarchy
    sampler: str
    n_warmup: int
    #: Each species' mode under a wide prior, and a square root of its covariance there.
    modes: FloatArray
    roots: FloatArray
    shared: SharedTerms | None = None

    @classmethod
    def of(
        cls, problem: Problem, hierarchy: Hierarchy, sampler: str, n_warmup: int
    ) -> "CommunitySampler":
        """Find each species' mode, and put the data in the form that `sampler` needs."""
        survey = CommunitySurvey.of(problem)
        wide = Penalty(precision=np.diag((1.5 * survey.units) ** -2)[None])
        found = search(Scaled.of(problem, keep_axes=True), 1, wide)
        if sampler != "auto":
            sites = np.repeat(np.arange(len(problem.weights)), problem.weights.astype(np.intp))
            survey = CommunitySurvey.of(problem.take(sites).with_weights(np.ones(len(sites))))
        if sampler in ("auto", "polya-gamma"):
            survey = survey.binomial()
        starts = found.coefficients, found.covariance_root
        return cls(survey, hierarchy, sampler, n_warmup, *starts)

    def _start(self, rng: np.random.Generator) -> State:
        """Return an overdispersed starting state, so that R-hat can detect slow mixing."""
        hierarchy, units = self.hierarchy, self.survey.units
        scatter = np.vecdot(self.roots, rng.uniform(-2.0, 2.0, self.modes.shape)[:, None])
        species = self.modes + np.clip(scatter, -2 * units, 2 * units)
        mean = species.mean(axis=0)
        squares = hierarchy.by_pool(species.var(axis=0) + (0.1 * units) ** 2)
        spread = np.sqrt(squares / hierarchy.pool_sizes)
        groups = np.zeros(len(species), np.intp) if hierarchy.groups is None else hierarchy.groups
        centres = np.tile(mean, (max(hierarchy.n_groups, 1), 1))
        state = State(species, groups, centres, mean, spread, spread)
        hierarchy.update_community(state, rng)
        return state

    def __call__(self, rng: np.random.Generator) -> Iterator[Iteration]:
        survey, hierarchy, state = self.survey, self.hierarchy, self._start(rng)
        shared, effects, parameters = None, np.empty(0), np.empty(0)
        if self.shared:
            shared = SharedSampler(survey, hierarchy, self.shared, self.n_warmup, rng)
            survey = shared.survey
        kernel = (
            MarginalSampler(survey, hierarchy, state, self.n_warmup)
            if self.sampler == "auto"
            else GibbsSampler(survey, hierarchy, AUGMENTATIONS[self.sampler][0])
        )
        while True:
            # A trajectory may overflow, and is then rejected.
            with np.errstate(all="ignore"):
                diverged = kernel.step(state, rng)
                if shared:
                    effects, parameters, also = shared.step(state, rng)
                    diverged |= also
            hierarchy.update_unseen(state, survey, rng)
            hierarchy.update_community(state, rng)
            recorded, unseen = np.split(state.species, [survey.n_species])
            kept = {name: getattr(state, name) for name in _OF_COMMUNITY}
            kept |= {"species": recorded, "n_unseen": len(unseen), "diverged": diverged}
            kept |= {"effects": effects, "parameters": parameters}
            yield Iteration(kept, ragged={"unseen": unseen})
