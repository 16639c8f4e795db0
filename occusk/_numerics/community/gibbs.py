"""The Gibbs sampler of Clark (2022) for the community model, with all species updated at once.

`scheme` draws latent variables that make each species' coefficients conditionally normal. `shift`
is the precision times the mean of that conditional distribution.
"""

from dataclasses import dataclass

import numpy as np

from occusk._numerics.community.hierarchy import Hierarchy, State
from occusk._numerics.community.survey import CommunitySurvey
from occusk._numerics.core.derivatives import weighted_gram
from occusk._numerics.mcmc.augmentation import Augmentation, draw_normal, polya_gamma
from occusk._numerics.single.likelihood import presence


@dataclass(frozen=True, eq=False)
class GibbsSampler:
    """A kernel that draws occupancy, latent variables and then coefficients.

    Every site must have weight one. The visits may be aggregated to binomial counts only if the
    scheme is Pólya-Gamma.
    """

    survey: CommunitySurvey
    hierarchy: Hierarchy
    scheme: Augmentation

    def step(self, state: State, rng: np.random.Generator) -> bool:
        """Update the species' coefficients. Return False, since a Gibbs step cannot diverge."""
        problem, split = self.survey.problem, self.survey.problem.n_occupancy
        prior = state.spread[self.hierarchy.pools] ** -2
        shift = state.centres[state.groups] * prior
        precision = np.tile(np.diag(prior), (len(shift), 1, 1))
        by_site, by_visit = (extra.shifted(np.zeros(1)) for extra in problem.added)
        for rows, histories in self.survey.blocks(len(shift)):
            occupancy, detection = problem.predictors(state.species[rows])
            chance = presence(histories, problem.links[0], occupancy, detection)
            occupied = (rng.random(chance.shape) < chance).astype(np.float64)
            weight, response = self.scheme(occupancy, occupied, rng)
            precision[rows, :split, :split] += weighted_gram(problem.occupancy, weight)
            shift[rows, :split] += (response - weight * by_site) @ problem.occupancy

            # Only visits to occupied sites carry information about detection.
            trials = histories.visits.spread(occupied)
            informative = trials > 0
            hits = (trials * histories.detections)[informative]
            weight, response = np.zeros((2, *trials.shape))
            weight[informative], response[informative] = (
                polya_gamma(detection[informative], hits, rng, trials[informative])
                if self.survey.trials is not None
                else self.scheme(detection[informative], hits, rng)
            )
            precision[rows, split:, split:] += weighted_gram(problem.detection, weight)
            shift[rows, split:] += (response - weight * by_visit) @ problem.detection
        state.species = draw_normal(precision, shift, rng)
        return False
