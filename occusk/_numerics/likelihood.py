"""The occupancy likelihood, in logs, with its exact derivatives.

A site's likelihood is ψ · P(history | occupied) + (1 − ψ) · [never detected]. The first group of
functions takes the two linear predictors, with any leading batch axes, so that spatial fields and
species compose with it. The second takes a batch of coefficients, (n_members, n_coefficients), and
works in blocks of bounded size; `datasets` says which data set of the problem each member sees.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from occusk._numerics.links import Link
from occusk._numerics.problem import BLOCK_SIZE, Histories, Problem
from occusk._numerics.stacks import dot, times
from occusk._numerics.threads import in_threads
from occusk._typing import FloatArray, IntArray

_SHARES = 12
#: From this many members on, a run of them is faster interleaved.
_MANY = 40


class SiteGradient(NamedTuple):
    """Each site's log-likelihood and P(occupied | history), with slopes in the two predictors."""

    log_likelihood: FloatArray
    presence: FloatArray
    occupancy: FloatArray
    detection: FloatArray


class Derivatives(NamedTuple):
    """For each member of a batch: a value, its gradient, and minus its Hessian."""

    value: FloatArray
    gradient: FloatArray
    information: FloatArray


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
    """Return each site's log-likelihood, and the part of it in which the site is occupied."""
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


def weighted_gram(design: FloatArray, weights: FloatArray) -> FloatArray:
    """Return designᵀ · diag(w) · design for each row w of `weights`."""
    (n_rows, width), n_members = design.shape, len(weights)
    columns = design.T
    if n_members > width:
        gram = times(weights, (columns[:, None] * columns).reshape(width * width, n_rows).T)
    else:
        gram = np.dot((weights[:, None] * columns).reshape(n_members * width, n_rows), design)
    return gram.reshape(n_members, width, width)


def _chunks(
    block: Problem, n_members: int, datasets: IntArray | None
) -> Iterator[tuple[slice, Problem, bool]]:
    """Yield runs of members that make a small array on this block, each with its data sets.

    The last of each triple says whether the run is so long that it is best interleaved.
    """
    batched = block.weights.ndim == 2 or block.histories.sign.ndim == 2
    if datasets is None:
        datasets = np.arange(n_members)
    size = max(1, 2 * BLOCK_SIZE // max(1, len(block.detection) + len(block.occupancy)))
    interleaved = min(size, n_members) >= _MANY
    if interleaved:
        block = block.interleaved
    n_runs = -(-n_members // size)
    for run in range(n_runs):
        members = slice(run * n_members // n_runs, (run + 1) * n_members // n_runs)
        yield members, block.select(datasets[members]) if batched else block, interleaved


def log_likelihood(
    problem: Problem, coefficients: FloatArray, datasets: IntArray | None = None
) -> FloatArray:
    """Return the weighted log-likelihood of each member."""
    total = np.zeros(len(coefficients))
    for block in problem.blocks:
        for members, part, interleaved in _chunks(block, len(coefficients), datasets):
            predictors = part.predictors(coefficients[members], interleaved=interleaved)
            by_site = site_log_likelihood(part.histories, part.link, *predictors)
            total[members] += dot(by_site, part.weights)
    return total


def derivatives(
    problem: Problem, coefficients: FloatArray, datasets: IntArray | None = None
) -> Derivatives:
    """Return the weighted log-likelihood of each member, its gradient and observed information."""
    n_members, size = coefficients.shape

    def of_blocks(blocks: list[Problem]) -> Derivatives:
        sums = Derivatives(*(np.zeros((n_members, *[size] * n), order="F") for n in range(3)))
        for block in blocks:
            for members, part, interleaved in _chunks(block, n_members, datasets):
                predictors = part.predictors(coefficients[members], interleaved=interleaved)
                _add_derivatives(part, *predictors, *(array[members] for array in sums))
        return sums

    # The shares do not depend on the number of threads, and so neither does the order of the sums.
    blocks = problem.blocks
    shares = [blocks[first::_SHARES] for first in range(min(_SHARES, len(blocks)))]
    worth_threads = len(blocks) >= 2 * _SHARES
    total, *others = in_threads(of_blocks, shares) if worth_threads else map(of_blocks, shares)
    for other in others:
        for array, addend in zip(total, other, strict=True):
            array += addend
    split = problem.n_occupancy
    total.information[:, :split, split:] = total.information[:, split:, :split].mT
    return total


def _add_derivatives(
    problem: Problem,
    occupancy: FloatArray,
    detection: FloatArray,
    value: FloatArray,
    gradient: FloatArray,
    information: FloatArray,
) -> None:
    """Add one block's terms, leaving out the upper right corner of the information.

    The observed information is what it would be were occupancy known, averaged over presence, less
    Var(presence) · u uᵀ, where u is the difference that presence makes to a site's score.
    """
    histories, visits, split = problem.histories, problem.visits, problem.n_occupancy
    visit = problem.link.outcome(detection, histories.sign)
    full, empty = problem.link.outcomes(occupancy)
    by_site, log_occupied = _mix(
        histories, full.log_probability, empty.log_probability, visit.log_probability
    )
    chance = np.exp(log_occupied - by_site)
    present = problem.weights * chance
    absent = problem.weights - present
    variance = absent * chance
    occupancy_shift = full.slope - empty.slope
    detection_shift = problem.score_by_site(visit.slope)

    value += dot(by_site, problem.weights)
    gradient[:, :split] += times(present * full.slope + absent * empty.slope, problem.occupancy)
    gradient[:, split:] += _inner(detection_shift, present[:, None])[..., 0]

    coupling = variance * occupancy_shift
    curvature = present * full.curvature + absent * empty.curvature - coupling * occupancy_shift
    information[:, :split, :split] += weighted_gram(problem.occupancy, curvature)
    information[:, split:, :split] -= times(detection_shift * coupling[:, None], problem.occupancy)
    information[:, split:, split:] += weighted_gram(
        problem.detection, visits.spread(present) * visit.curvature
    ) - _inner(detection_shift * variance[:, None], detection_shift)


def bernoulli_derivatives(
    design: FloatArray, sign: FloatArray, weights: FloatArray, link: Link, coefficients: FloatArray
) -> Derivatives:
    """Return the same for an ordinary binary regression, for each row of `coefficients`."""
    outcome = link.outcome(np.dot(coefficients, design.T), sign)
    return Derivatives(
        np.vecdot(outcome.log_probability, weights),
        (weights * outcome.slope) @ design,
        weighted_gram(design, weights * outcome.curvature),
    )
