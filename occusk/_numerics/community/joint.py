"""The joint density of a fitted community model, for Bayes factors by reversible jump.

The coordinates are the community mean, the log spreads (standard deviations between species and
between groups), and the white values of the species and group centres: their coefficients
standardised given the level above (see `pooling`). Data augmentation adds the logit of the
inclusion probability, and the standardised coefficients of the unseen species.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import betaln, log_expit, logit

from occusk._numerics.community.chain import Draws
from occusk._numerics.community.hierarchy import Hierarchy, State
from occusk._numerics.community.pooling import Pooling, average_curvature
from occusk._numerics.community.survey import CommunitySurvey
from occusk._numerics.mcmc.jump import Joint
from occusk._typing import FloatArray

#: The most draws over which the likelihood's curvature is averaged.
_N_PROBES = 40


def community_joint(
    survey: CommunitySurvey,
    hierarchy: Hierarchy,
    draws: Draws,
    terms: Sequence[Hashable],
    pools: Sequence[Hashable],
    groups: Sequence[Hashable],
    rng: np.random.Generator,
) -> Joint:
    """Return the joint density of a model that may have groups or unseen species, but not both.

    `terms`, `pools` and `groups` are labels, by which coordinates are matched between models. A
    pool is a set of terms that share one spread.
    """
    n_species, n_terms = survey.n_species, len(terms)
    every = draws.species.reshape(-1, n_species, n_terms)
    probes = every[:: -(-len(every) // _N_PROBES)]
    shape = average_curvature(survey, list(probes))
    pooling = Pooling.of(hierarchy, probes.mean(0), *shape, np.median(draws.spread, axis=(0, 1)))
    members = np.zeros(n_species, np.intp) if hierarchy.groups is None else hierarchy.groups

    points = []
    for at in np.ndindex(draws.inclusion.shape):
        above = draws.centres[at], draws.mean[at], draws.spread[at], draws.group_spread[at]
        state = State(draws.species[at], members, *above)
        white = pooling.whiten(state)
        rows = np.vstack([white.species, white.centres])
        points.append(np.append(pooling.position(state), rows))
    coordinates = np.array(points)

    names: list[Hashable] = [("mean", term) for term in terms]
    names += [("spread", pool) for pool in pools]
    names += [("group spread", pool) for pool in pools if groups]
    n_above = len(names)
    names += [("species", row, term) for row in range(n_species) for term in terms]
    names += [("group", group, term) for group in groups for term in terms]
    n_recorded = len(names)
    blocks = [np.arange(n_above), *np.arange(n_above, n_recorded).reshape(-1, n_terms)]
    if hierarchy.n_unseen:
        names += ["inclusion"]
        names += [("unseen", row, term) for row in range(hierarchy.n_unseen) for term in terms]
        blocks[0] = np.append(blocks[0], n_recorded)
        coordinates = np.hstack([coordinates, _unseen_coordinates(hierarchy, draws, rng)])

    def log_density(point: FloatArray) -> float:
        rows = point[n_above:n_recorded].reshape(-1, n_terms)
        held = replace(white, species=rows[:n_species], centres=rows[n_species:])
        species, total = held.log_prior(point[:n_above])
        total += survey.log_likelihood(species).sum()
        if hierarchy.n_unseen:
            total += _log_unseen(survey, hierarchy, point[:n_above], point[n_recorded:])
        return float(total)

    return Joint(
        names,
        coordinates.reshape(*draws.inclusion.shape, -1),
        lambda points: np.array([log_density(point) for point in points]),
        blocks,
    )


def _unseen_coordinates(hierarchy: Hierarchy, draws: Draws, rng: np.random.Generator) -> FloatArray:
    """Return each draw's logit of inclusion and standardised coefficients of unseen species.

    Members of the community come first, and the rest are drawn from the prior. The species are
    exchangeable, so every model can use this order.
    """
    counts, n_terms = draws.n_unseen.ravel().astype(np.intp), len(hierarchy.pools)
    mean = draws.mean.reshape(-1, n_terms).repeat(counts, axis=0)
    sd = draws.spread[..., hierarchy.pools].reshape(-1, n_terms).repeat(counts, axis=0)
    white = rng.standard_normal((len(counts), hierarchy.n_unseen, n_terms))
    white[np.arange(hierarchy.n_unseen) < counts[:, None]] = (draws.unseen - mean) / sd
    odds = logit(np.clip(draws.inclusion.ravel(), 1e-300, 1 - 1e-16))
    return np.column_stack([odds, white.reshape(len(counts), -1)])


def _log_unseen(
    survey: CommunitySurvey, hierarchy: Hierarchy, position: FloatArray, point: FloatArray
) -> float:
    """Return the log-density that augmentation adds, with membership summed out."""
    n_terms, (inside, beyond) = len(hierarchy.pools), hierarchy.inclusion
    log_in, log_out, white = log_expit(point[0]), log_expit(-point[0]), point[1:]
    sd = np.exp(position[n_terms:])[hierarchy.pools]
    unseen = position[:n_terms] + sd * white.reshape(-1, n_terms)
    total = np.logaddexp(log_out, log_in + survey.log_likelihood(unseen, unseen=True)).sum()
    total += (inside + survey.n_species) * log_in + beyond * log_out - betaln(inside, beyond)
    return float(total - (white @ white + len(white) * np.log(2 * np.pi)) / 2)
