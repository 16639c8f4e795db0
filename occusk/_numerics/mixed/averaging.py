"""Averaging over the posterior of a spatial field's sd and range, by summing on a lattice.

A normal approximation at the mode is poor when the field is weak or of short range. The posterior
then has one long tail towards long ranges, and another towards large sds.

`theta` holds the coefficients that have no normal term and then the terms' parameters, among which
a field has its sd and then its log-range. `root` is a matrix R with R Rᵀ the covariance of `theta`.
"""

import math
from functools import partial

import numpy as np
from scipy import special
from scipy.interpolate import make_interp_spline

from occusk._numerics.mixed.propagation import Propagation
from occusk._numerics.mixed.terms import LARGEST_SD
from occusk._typing import FloatArray

#: The lattice's step in standard errors, and the fall in log-density at which it ends.
_STEP, _MAX_DROP = 1.4, 3.5
_MOST_POINTS = 150
#: If the log-range has a smaller standard error than this, the normal approximation is used.
_SMALL_SE = 0.15
_Z_95 = 1.959964


def _lattice(
    integral: Propagation, theta: FloatArray, root: FloatArray, j: int, bounds: tuple[float, float]
) -> FloatArray:
    """Evaluate the posterior on a lattice that grows outwards from the mode `theta`.

    Return (3, n_points): the log-density, the total posterior variance of the linear predictors,
    and the log-range. `j` is the index of the sd. Steps are even in the cube root of the sd, which
    is nearly normal. The rest of `theta` follows its linear regression on the two parameters.
    """
    sd, order = theta[j], [j + 1, j]
    steps = _STEP * root @ np.linalg.qr(root[order].T)[0]
    steps /= np.maximum(np.abs(steps[order]).diagonal() / [0.8, 1.2 * abs(sd)], 1)
    found: list[tuple[float, float, float]] = []
    seen, waiting, a, b = {(0, 0)}, [(0, 0)], 0, 0
    while waiting and len(found) < _MOST_POINTS:
        # Visit the nearest point next, since each fit starts from the previous one.
        waiting.sort(key=partial(math.dist, (a, b)))
        a, b = waiting.pop(0)
        moved = theta + steps @ [a, b]
        cube_root = 1 + (moved[j] / sd - 1) / 3
        moved[j] = sd * cube_root**3
        inside = abs(moved[j]) < LARGEST_SD and bounds[0] - 1 < moved[j + 1] <= bounds[1]
        if found and not (inside and cube_root > 0.1):
            continue
        at = integral.posterior(moved, rough=True)
        if found and not at.is_usable:
            continue
        found.append((at.value - np.log(cube_root), at.variance, moved[j + 1]))
        if found[-1][0] > found[0][0] - _MAX_DROP:
            around = {(a + 1, b), (a - 1, b), (a, b + 1), (a, b - 1)}
            waiting += sorted(around - seen)
            seen |= around
    return np.transpose(found)


def _limits(ranges: FloatArray, weights: FloatArray, se: float) -> tuple[float, float]:
    """Return 95% limits of the log-range, from its log-density at the rows of the lattice."""
    rows, of_point = np.unique(ranges.round(8), return_inverse=True)
    if len(rows) < 3:
        return (mean := float(weights @ ranges)) - _Z_95 * se, mean + _Z_95 * se
    grid = np.linspace(1.5 * rows[0] - rows[1] / 2, 1.5 * rows[-1] - rows[-2] / 2, 200)
    logs = make_interp_spline(rows, np.log(np.bincount(of_point, weights) + 1e-300), 2)(grid)
    shares = np.cumsum(special.softmax(logs))
    return float(np.interp(0.025, shares, grid)), float(np.interp(0.975, shares, grid))


def average(
    integral: Propagation, theta: FloatArray, root: FloatArray, place: int
) -> tuple[float, float, float]:
    """Return a representative sd of a field, and 95% posterior limits of its log-range.

    At that sd, the total variance of the linear predictors equals its average over the lattice.
    `theta` is the mode, and `place` indexes the model's fields.
    """
    _, field, j = integral.model.fields[place]
    j += integral.split
    if (se := float(np.linalg.norm(root[j + 1]))) < _SMALL_SE:
        return theta[j], theta[j + 1] - _Z_95 * se, theta[j + 1] + _Z_95 * se
    values, variances, ranges = _lattice(integral, theta, root, j, field.prior.bounds)
    weights, changes, reached = special.softmax(values), [-0.6, 0.0, 0.6], []
    for change in changes:
        moved = theta * np.exp(change * (np.arange(len(theta)) == j))
        at = integral.posterior(moved, rough=True)
        reached.append(at.variance if at.is_usable else variances[0] * np.exp(2 * change))
    change = np.interp(np.log(weights @ variances), np.log(reached), changes)
    return theta[j] * np.exp(change), *_limits(ranges, weights, se)
