"""The local modes of each species' coefficients, given the rest of a community.

An occupancy likelihood often has several maxima. Laplace's method follows one for each species, so
it must be the highest, and says nothing of another that is almost as high.
"""

from typing import Any, NamedTuple

import numpy as np

from occusk._numerics.community.model import CommunityModel, SpeciesAsUnits
from occusk._numerics.core.directions import directions
from occusk._numerics.core.problem import Extra, Problem
from occusk._numerics.latent.batch import one_species
from occusk._numerics.mixed import marginal
from occusk._numerics.mixed.integration import Integration
from occusk._numerics.mixed.laplace import Laplace
from occusk._numerics.mixed.terms import BetweenSpecies, Mixed
from occusk._numerics.optimize.penalties import Penalty
from occusk._numerics.optimize.search import maximize_from
from occusk._typing import FloatArray

#: A mode is distinct beyond this many standard errors.
_APART = 2.5
_MOST_STEEP = 8
#: A species is elusive if it was detected at less than this share of the sites that it occupies.
_ELUSIVE = 0.25
#: A maximum within this many log-likelihood units of the best fits about as well.
_NEAR_MAXIMUM = 2.0


class Modes(NamedTuple):
    #: The community's vector with each species at its highest mode, and whether that moved any.
    values: FloatArray
    has_moved: bool
    #: (n_species,): the share of the probability that lies about other, distant modes.
    elsewhere: FloatArray


def _starts(problem: Problem, here: FloatArray, sds: FloatArray) -> FloatArray:
    """Return the present coefficients, and others with steeper or reversed hidden slopes."""
    intercepts = [own.start for own in problem.slices]
    slopes = np.setdiff1d(np.flatnonzero(sds[: intercepts[problem.n_hidden]]), intercepts)
    starts = np.tile(here, (3 + min(2 * len(slopes), _MOST_STEEP), 1))
    # A common species that is hard to find can pass for a rare one that is easy to find.
    ridge = np.eye(len(here))[0] - np.eye(len(here))[intercepts[problem.n_hidden]]
    starts[1:3] += np.outer([1, -1], ridge * sds)
    if len(slopes):
        starts[3:, 0] += np.copysign(sds[0], here[0])
        starts[3:, slopes] = 1.5 * sds[slopes] * directions(len(starts) - 3, len(slopes))
    return starts


def highest_modes(model: CommunityModel, values: FloatArray, parameters: FloatArray) -> Modes:
    """Search from several starts for each species, with its random effects held as they are."""
    size, places = model.problem.n_coefficients, Mixed(model.problem, model.terms).parameters
    terms = [
        (t, own)
        for t, own in zip(model.terms, places, strict=True)
        if isinstance(t, BetweenSpecies)
    ]
    indices = np.hstack([term.indices for term, _ in terms])
    matrix = model.mapping[:size][:, indices[0]].toarray()
    root = matrix * np.concatenate([np.abs(parameters[own]) for _, own in terms])
    precision = np.linalg.inv(root @ root.T + 1e-6 * np.eye(size))[None]
    sds = np.linalg.norm(root, axis=1)
    values, vectors, has_moved = values.copy(), model.of_species(values), False
    elsewhere = np.zeros(model.n_species)
    for k, vector in enumerate(vectors):
        problem, here = model.problem, vector[:size]
        if len(vector) > size:
            effects = np.append(np.zeros(size), vector[size:])
            pairs = zip(problem.added, model.matrices, strict=True)
            problem = problem.with_extras([Extra(e.shifted(m @ effects)) for e, m in pairs])
        if not (problem := one_species(problem, k)).histories.detected.any():
            continue
        mean, starts = here - matrix @ values[indices[k]], _starts(problem, here, sds)
        penalty = Penalty(precision, None, mean[None])
        ends = maximize_from(problem, starts, penalty, np.zeros(len(starts), np.intp))
        if not ends.finite.any():
            continue
        ends = ends.select(np.flatnonzero(ends.finite))
        best = int(np.argmax(ends.value > ends.value.max() - 1e-3))
        if best:
            values[indices[k]] = np.linalg.lstsq(matrix, ends.coefficients[best] - mean)[0]
            has_moved = True
        gaps, masses = (
            ends.coefficients - ends.coefficients[best],
            ends.value - np.linalg.slogdet(ends.information)[1] / 2,
        )
        is_apart = np.vecdot(gaps @ ends.information[best], gaps) > _APART**2
        other = masses[is_apart].max(initial=-np.inf)
        elsewhere[k] = np.exp(other - np.logaddexp(other, masses[best]))
    return Modes(values, has_moved, elsewhere)


def _climb(
    community: CommunityModel, model: Mixed, start: FloatArray, parameters: FloatArray
) -> tuple[float, FloatArray, FloatArray]:
    """Fit the community and search for the modes in turn. Return its value, vector and theta."""
    start = highest_modes(community, start, parameters).values
    theta = np.append(start[model.plain], parameters)
    for _ in range(3):
        integral: Integration[Any] = Laplace(model)
        integral.start_at(theta, start)
        theta, at = marginal.maximize_from(
            integral, theta, marginal.rough_errors(model), rough=True
        )
        modes = highest_modes(community, integral.estimates(theta, at), theta[integral.split :])
        start = modes.values
        if not modes.has_moved:
            break
    return float(at.value), start, theta


def _with_alike_detection(
    community: CommunityModel, model: Mixed, values: FloatArray
) -> tuple[FloatArray, FloatArray] | None:
    """Return a start where all are detected as the commonest are, if some now seem very elusive.

    A community whose rare species are common but hard to find may have a higher maximum there.
    """
    problem, flat, vectors = community.problem, community.flat, community.of_species(values)
    at = [
        e.shifted((m @ vectors.T).T) for e, m in zip(problem.added, community.matrices, strict=True)
    ]
    present = flat.by_species(flat.problem.presence(flat.gather(at))).reshape(
        len(vectors), problem.n_sites, -1
    )
    found = problem.histories.detected.sum(axis=1)
    if not ((found > 0) & (found < _ELUSIVE * present.max(axis=2).sum(axis=1))).any():
        return None
    values, parameters = values.copy(), model.first_parameters()
    of_visits = slice(problem.slices[problem.n_hidden].start, problem.n_coefficients)
    values[of_visits] = found @ vectors[:, of_visits] / found.sum()
    for term, own in zip(model.terms, model.parameters, strict=True):
        if isinstance(term, BetweenSpecies):
            is_of_visits = community.mapping[of_visits][:, term.indices[0]].nnz > 0
            parameters[own], values[term.indices] = 0.3, 0.0
            parameters[own.start] = 0.3 if is_of_visits else 2.0
    return values, parameters


def at_highest_modes(
    community: CommunityModel, model: Mixed, start: FloatArray
) -> tuple[FloatArray, FloatArray | None, bool]:
    """Return a start with each species at its highest mode, and any theta that was found for it.

    The last result says whether the community has another maximum that is almost as high.
    """
    if not isinstance(model, SpeciesAsUnits):  # Only for those is a fit cheap.
        return highest_modes(community, start, model.first_parameters()).values, None, False
    ends = [_climb(community, model, start, model.first_parameters())]
    if other := _with_alike_detection(community, model, ends[0][1]):
        ends.append(_climb(community, model, *other))
    best = max(ends, key=lambda end: end[0])
    is_apart = np.abs(ends[0][1] - ends[-1][1])[model.plain].max() > 0.5
    return *best[1:], bool(is_apart and abs(ends[0][0] - ends[-1][0]) < _NEAR_MAXIMUM)
