"""Random effects that all the species of a community share.

They are updated jointly with the community mean, by the no-U-turn sampler with interweaving, while
each species' deviation from that mean is held fixed. Every other update treats them as an offset.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from occusk._numerics.community.hierarchy import Hierarchy, State
from occusk._numerics.community.survey import CommunitySurvey
from occusk._numerics.core.histories import Histories
from occusk._numerics.core.problem import Extra
from occusk._numerics.mcmc.nuts import Nuts
from occusk._numerics.mcmc.posterior import NormalPrior
from occusk._numerics.mixed.sampler import MixedPosterior
from occusk._numerics.mixed.terms import Mixed, NormalTerm
from occusk._numerics.optimize.scaling import Scaled
from occusk._numerics.single.likelihood import site_gradient
from occusk._typing import FloatArray

#: The maximum tree depth of the no-U-turn sampler.
_MAX_DEPTH = 4


class SharedTerms(NamedTuple):
    """The random terms that the species share, and the priors of their standard deviations."""

    terms: Sequence[NormalTerm]
    #: (n_parameters,): the scale of each sd's half-t prior. Other entries are ignored.
    scales: FloatArray


@dataclass(frozen=True, eq=False)
class _SummedOverSpecies(Mixed):
    """A mixed model of the community mean, whose likelihood is summed over the species."""

    #: For each block of species: their histories, and the deviations of their occupancy and
    #: detection predictors from the community's.
    species: list[tuple[Histories, FloatArray, FloatArray]] = field(default_factory=list)

    def slopes(self, predictor: FloatArray) -> tuple[FloatArray, FloatArray]:
        problem, split = self.problem, self.problem.n_sites
        values, slopes = np.zeros(split), np.zeros(len(predictor))
        for histories, occupancy, detection in self.species:
            at = occupancy + predictor[:split], detection + predictor[split:]
            site = site_gradient(histories, problem.links[0], *at)
            values += site.log_likelihood.sum(axis=0)
            slopes[:split] += site.occupancy.sum(axis=0)
            slopes[split:] += site.detection.sum(axis=0)
        return values * problem.weights, slopes * problem.weights[self.site_of_row]


class SharedSampler:
    """One chain's update of the shared effects, which it writes into the offsets of `survey`."""

    def __init__(
        self,
        survey: CommunitySurvey,
        hierarchy: Hierarchy,
        shared: SharedTerms,
        n_warmup: int,
        rng: np.random.Generator,
    ) -> None:
        scaled, prior = Scaled.of(survey.problem), hierarchy.mean
        self._model, self._back = (
            _SummedOverSpecies(scaled.problem, shared.terms),
            scaled.to_original,
        )
        precision = self._back.T @ prior.precision @ self._back
        prior = NormalPrior(np.linalg.solve(self._back, prior.mean).astype(float), precision)
        self._posterior = MixedPosterior(self._model, prior, shared.scales)
        self._position = rng.uniform(-0.5, 0.5, self._posterior.parts[-1].stop)
        self._kernel = Nuts(n_warmup, max_depth=_MAX_DEPTH)
        self._offset = self._model.offset.copy()
        views = map(Extra, np.split(self._offset, [survey.problem.n_sites]))
        self.survey = replace(survey, problem=survey.problem.with_extras(list(views)))

    def step(self, state: State, rng: np.random.Generator) -> tuple[FloatArray, FloatArray, bool]:
        """Update the state. Return the effects, their parameters, and whether it diverged."""
        model, posterior, size = self._model, self._posterior, len(state.mean)
        bare, deviations = self.survey.problem.with_extras([]), state.species - state.mean
        model.species[:] = [
            (histories, occupancy, detection)
            for rows, histories in self.survey.blocks(len(deviations))
            for occupancy, detection in [bare.predictors(deviations[rows])]
        ]
        self._position[:size] = np.linalg.solve(self._back, state.mean)
        point = self._kernel.step(posterior.log_density_and_gradient, self._position, rng)
        self._position = posterior.interweave(point.position, rng)
        parameters = posterior.bounded(self._position[posterior.parts[-1]])
        values = posterior.values(self._position)
        move, values[:size] = self._back @ values[:size] - state.mean, 0.0
        state.species, state.centres = state.species + move, state.centres + move
        state.mean = state.mean + move
        self._offset[:] = model.offset + model.matrix @ values
        return values[size:], parameters, self._kernel.diverged
