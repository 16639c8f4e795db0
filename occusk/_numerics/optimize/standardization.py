"""Standard scales for the columns of a design, and what a change of scale does to a fit.

A scale is a matrix T. The design on that scale is X T, and its coefficients θ are T θ in the
units of X. A likelihood does not depend on T, but a prior or a penalty on θ does.

The margins of a product or power of covariates are its lower-order terms.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from occusk._numerics.core.problem import Problem
from occusk._numerics.optimize.penalties import Penalty
from occusk._numerics.optimize.scaling import inverse_root
from occusk._numerics.optimize.search import maximize_from
from occusk._typing import BoolArray, FloatArray

#: A product or power with less than this share of its variance apart from its margins is
#: dominated by the origin of its covariates, as pH² is beside pH.
_DISTINCT = 0.2


def _constant(design: FloatArray) -> FloatArray:
    """Mark with ones the columns that sum to one in every row: an intercept, or factor levels."""
    if (design[:, 0] == 1).all():
        return np.eye(1, design.shape[1]).ravel()
    total, chosen = np.zeros(len(design)), np.zeros(design.shape[1])
    for j, column in enumerate(design.T):
        if not is_indicator(column):
            continue
        if (total + column).max() > 1:
            total[:], chosen[:] = 0.0, 0.0
        total += column
        chosen[j] = 1.0
        if total.all():
            return chosen
    return 0 * chosen


def offset_origin(problem: Problem) -> FloatArray:
    """Return the coefficients that cancel the mean of each offset, as far as intercepts can.

    On a standard scale a prior or penalty is centred here, so an offset's units do not matter.
    """
    origin = np.zeros(problem.n_coefficients)
    weights = problem.by_row(problem.weights.reshape(-1, problem.n_sites).sum(axis=0))
    parts = problem.slices, problem.designs, problem.extras, weights
    for own, design, extra, by_row in zip(*parts, strict=False):
        if extra.offset is not None:
            origin[own] = -_constant(design) * np.average(extra.offset, weights=by_row)
    return origin


def is_indicator(column: FloatArray) -> bool:
    return column[0] in (0, 1) and bool(((column == 0) | (column == 1)).all())


def standard_scale(
    design: FloatArray,
    weights: FloatArray,
    kept: BoolArray | None = None,
    margins: Mapping[int, Sequence[int]] | None = None,
) -> FloatArray:
    """Return the scale on which each column has mean 0 and standard deviation 1, as by `scale`.

    Columns that are constant or `kept` stay as they are, and none is centred unless an intercept
    that is not kept can take up the means. A column that is nearly a combination of its `margins`
    is replaced by its residual from a regression on them.
    """
    width = design.shape[1]
    kept = np.zeros(width, dtype=bool) if kept is None else kept
    if (total := weights.sum()) < len(weights):
        weights, total = weights * (len(weights) / total), len(weights)
    constant = _constant(design)
    changed = ~kept & (constant == 0) & (design != design[0]).any(axis=0)
    means = weights @ design * ((constant @ constant > 0 and not constant @ kept) / total)
    scale = np.eye(width) - constant[:, None] * (means * changed)
    compound = [j for j, others in (margins or {}).items() if others and changed[j]]
    sizes = np.sqrt(weights @ (design - means) ** 2 / max(total - 1, 1))
    for j in compound:
        column = design[:, j] - means[j]
        if others := [i for i in (margins or {})[j] if not constant[i]]:
            basis, root = design[:, others] - means[others], np.sqrt(weights)
            units = np.maximum(np.abs(basis).max(axis=0), 1e-300)
            slopes = np.linalg.lstsq(basis / units * root[:, None], column * root)[0] / units
            left = column - basis @ slopes
            if 1e-20 < weights @ left**2 / (weights @ column**2) < _DISTINCT:
                column = left
                scale[others, j] -= slopes
                scale[:, j] += constant * (means[others] @ slopes)
        # A slope within one level of a factor is scaled over the rows of that level.
        by_level = any(kept[i] and is_indicator(design[:, i]) for i in others)
        count = weights @ (design[:, j] != 0) if by_level else total
        sizes[j] = np.sqrt(weights @ column**2 / max(count - 1, 1))
    return np.asarray(scale / np.where(changed, sizes, 1.0))


def on_scale(problem: Problem, scale: FloatArray) -> Problem:
    """Return the problem with every design on this scale."""
    pairs = zip(problem.designs, problem.slices, strict=True)
    return problem.with_designs([(scale[own, own].T @ design.T).T for design, own in pairs])


def shift_between(means: Sequence[FloatArray], variances: Sequence[FloatArray]) -> FloatArray:
    """Return the larger distance between the corresponding 95% limits of two estimates.

    The estimates alone could agree by chance, under a prior that hardly lets the data move them.
    """
    first, second = np.sqrt(variances)
    return np.asarray(np.abs(means[0] - means[1]) + 1.96 * np.abs(first - second))


class Refit(NamedTuple):
    """A fit under the same prior or penalty on another scale."""

    #: The refitted coefficients, mapped back to the original scale.
    coefficients: FloatArray
    #: How far the limits of each coefficient moved, on the other scale, in standard errors.
    shift: FloatArray


def refit_on_scale(
    problem: Problem,
    mode: FloatArray,
    penalty: Penalty,
    scale: FloatArray,
    origin: FloatArray,
    *,
    is_prior: bool,
) -> Refit:
    """Refit from `mode` with the penalty applied on a standard scale, its centre moved by `origin`.

    Under a prior the shift is measured in the narrower of the two posteriors. A penalised fit
    claims no precision, so there it is measured in the standard errors of the likelihood.
    """
    standard, inverse = on_scale(problem, scale), np.linalg.inv(scale)
    start = inverse @ mode
    end = maximize_from(standard, start[None], penalty.shifted(origin))
    data = standard.derivatives(np.array([start, end.coefficients[0]])).information
    precision = 0 * inverse if penalty.precision is None else penalty.precision[0]
    information = np.array([data[0] + scale.T @ precision @ scale, data[1] + precision, data[1]])
    roots = inverse_root(information)
    *variances, unpenalised = np.square(roots).sum(axis=2)
    unit = np.sqrt(np.min(variances, axis=0) if is_prior else unpenalised)
    shift = shift_between([start, end.coefficients[0]], variances) / unit
    return Refit(scale @ end.coefficients[0], shift)
