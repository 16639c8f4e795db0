"""The single-season occupancy log-likelihood, with its exact derivatives.

A site's likelihood is ψ · P(history | occupied) + (1 − ψ) · [never detected]. The arguments
`occupancy`, (..., n_sites), and `detection`, (..., n_visits), are the two linear predictors. They
may have leading axes, so that spatial fields and species can use these functions. A member is one
row of coefficients, and presence is P(occupied | history).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from occusk._numerics.core.derivatives import Derivatives, weighted_gram
from occusk._numerics.core.histories import Histories
from occusk._numerics.core.links import Link
from occusk._numerics.core.problem import Problem
from occusk._numerics.core.stacks import dot, times
from occusk._numerics.single import compiled
from occusk._typing import FloatArray


class SiteGradient(NamedTuple):
    """Each site's log-likelihood and P(occupied | history), with slopes in the two predictors."""

    log_likelihood: FloatArray
    presence: FloatArray
    occupancy: FloatArray
    detection: FloatArray


def log_add(first: FloatArray, second: FloatArray) -> FloatArray:
    """Return log(exp(first) + exp(second)), several times faster than `numpy.logaddexp`."""
    larger = np.maximum(first, second)
    total = np.minimum(first, second)
    total -= larger
    np.log1p(np.exp(total, out=total), out=total)
    total += larger
    return total


def _mix(
    histories: Histories, log_psi: FloatArray, log_empty: FloatArray, log_visit: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return each site's log-likelihood, and log P(occupied and this history)."""
    log_occupied = log_psi + histories.visits.sum_by_site(log_visit)
    return log_add(log_occupied, log_empty + histories.log_if_empty), log_occupied


def site_log_likelihood(
    histories: Histories, link: Link, occupancy: FloatArray, detection: FloatArray
) -> FloatArray:
    """Return the log-likelihood of each site."""
    log_visit = link.log_probability(detection, histories.sign)
    return _mix(histories, *link.log_probabilities(occupancy), log_visit)[0]


def presence(
    histories: Histories, link: Link, occupancy: FloatArray, detection: FloatArray
) -> FloatArray:
    """Return P(occupied | history) for each site."""
    log_visit = link.log_probability(detection, histories.sign)
    total, log_occupied = _mix(histories, *link.log_probabilities(occupancy), log_visit)
    return np.asarray(np.exp(log_occupied - total))


def site_gradient(
    histories: Histories, link: Link, occupancy: FloatArray, detection: FloatArray
) -> SiteGradient:
    """Return each site's log-likelihood with its slopes in the two linear predictors."""
    if link.is_compiled and (found := compiled.site_gradient(histories, occupancy, detection)):
        return SiteGradient(*found)
    visit = link.outcome(detection, histories.sign)
    full, empty = link.outcomes(occupancy)
    total, log_occupied = _mix(
        histories, full.log_probability, empty.log_probability, visit.log_probability
    )
    present = np.exp(log_occupied - total)
    return SiteGradient(
        total,
        present,
        present * full.slope + (1 - present) * empty.slope,
        histories.visits.spread(present) * visit.slope,
    )


def _inner(left: FloatArray, right: FloatArray) -> FloatArray:
    """Return left @ rightᵀ for each member. Unlike matmul, np.dot lets other threads run."""
    if len(left) == 1:
        return np.asarray(np.dot(left[0], right[0].T)[None])
    if left.strides[0] < left.strides[-1]:
        return np.asarray(np.einsum("nis,njs->nij", left, right, order="F"))
    return left @ right.mT


class Run(NamedTuple):
    """Some members that are evaluated together, with their data and linear predictors."""

    members: slice
    histories: Histories
    weights: FloatArray
    occupancy: FloatArray
    detection: FloatArray


def write_derivatives(
    block: Problem, run: Run, score_by_site: Callable[[FloatArray], FloatArray], into: Derivatives
) -> None:
    """Write the derivatives for the members of `run`, summed over one block of sites.

    `score_by_site` sums a slope times the detection design over the visits of each site.

    The observed information is the expected complete-data information, less Var(occupied | history)
    · u uᵀ, where u is a site's score if occupied minus its score if empty.
    """
    visit = block.links[0].outcome(run.detection, run.histories.sign)
    full, empty = block.links[0].outcomes(run.occupancy)
    by_site, log_occupied = _mix(
        run.histories, full.log_probability, empty.log_probability, visit.log_probability
    )
    chance = np.exp(log_occupied - by_site)
    present = run.weights * chance
    absent = run.weights - present
    variance = absent * chance
    occupancy_shift = full.slope - empty.slope
    detection_shift = score_by_site(visit.slope)

    split = block.n_occupancy
    gradient, information = into.gradient[run.members], into.information[run.members]
    into.value[run.members] = dot(by_site, run.weights)
    gradient[:, :split] = times(present * full.slope + absent * empty.slope, block.occupancy)
    gradient[:, split:] = _inner(detection_shift, present[:, None])[..., 0]

    coupling = variance * occupancy_shift
    curvature = present * full.curvature + absent * empty.curvature - coupling * occupancy_shift
    information[:, :split, :split] = weighted_gram(block.occupancy, curvature)
    cross = -times(detection_shift * coupling[:, None], block.occupancy)
    information[:, split:, :split], information[:, :split, split:] = cross, cross.mT
    information[:, split:, split:] = weighted_gram(
        block.detection, block.visits.spread(present) * visit.curvature
    ) - _inner(detection_shift * variance[:, None], detection_shift)
