"""Gibbs sampling of the single-season model for one species, by data augmentation.

Given the occupancy states, occupancy and detection are two binary regressions. For each, `augment`
draws latent variables that make the full conditional of the coefficients normal.
"""

from collections.abc import Iterator

import numpy as np

from occusk._numerics.mcmc.augmentation import Augmentation, draw_normal
from occusk._numerics.mcmc.driver import Iteration
from occusk._numerics.mcmc.posterior import NormalPrior, Posterior
from occusk._numerics.single.likelihood import presence
from occusk._typing import FloatArray


def draw_coefficients(
    design: FloatArray,
    offset: FloatArray,
    outcome: FloatArray,
    current: FloatArray,
    prior: NormalPrior,
    augment: Augmentation,
    rng: np.random.Generator,
) -> FloatArray:
    """Make one Gibbs step of a binary regression: latent variables, then coefficients."""
    weight, response = augment(design.dot(current) + offset, outcome, rng)
    precision = (design.T * weight).dot(design) + prior.precision
    return draw_normal(precision, (response - weight * offset).dot(design) + prior.shift, rng)


def gibbs_chain(
    posterior: Posterior,
    augment: Augmentation,
    rng: np.random.Generator,
) -> Iterator[Iteration]:
    """Draw occupancy states, then the coefficients (Clark 2022). Weights must be integers."""
    problem = posterior.problem
    problem = problem.take(np.repeat(np.arange(len(problem.weights)), problem.weights.astype(int)))
    split = problem.n_occupancy
    occupancy, detection = slice(split), slice(split, None)
    occupancy_prior, detection_prior = map(posterior.prior.part, (occupancy, detection))
    undetected = np.flatnonzero(~problem.histories.detected)
    undetected_part = problem.take(undetected)
    occupied, y = np.ones(len(problem.weights)), problem.histories.detections.astype(float)
    columns, (by_site, by_visit) = np.ascontiguousarray(problem.detection.T), problem.offsets

    state = posterior.scattered_start(rng)
    while True:
        chance = presence(
            undetected_part.histories, problem.links[0], *undetected_part.predictors(state)
        )
        occupied[undetected] = rng.random(len(undetected)) < chance
        state[occupancy] = draw_coefficients(
            problem.occupancy, by_site, occupied, state[occupancy], occupancy_prior, augment, rng
        )
        rows = np.flatnonzero(problem.visits.spread(occupied > 0))
        state[detection] = draw_coefficients(
            columns.take(rows, axis=1).T,
            by_visit[rows],
            y[rows],
            state[detection],
            detection_prior,
            augment,
            rng,
        )
        yield Iteration({"coefficients": state})
