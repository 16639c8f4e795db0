"""The posterior of a field's sd and range, summed over a lattice.

The curvature at its mode is a poor guide where the field is weak or short. It then has one long
tail towards long ranges, and another towards large sds.
"""

import math
from functools import partial

import numpy as np
from scipy import special

from occusk._numerics.mixed.propagation import Propagation, PropagationSweep
from occusk._numerics.mixed.terms import LARGEST_SD
from occusk._typing import FloatArray

#: The lattice's step in standard errors, and the fall in log-density at which it ends.
_STEP, _DEPTH = 1.4, 3.5
_MOST_POINTS = 150
#: With a smaller standard error of the log-range, the mode and its curvature serve.
_NARROW = 0.15


def _lattice(
    integral: Propagation, theta: FloatArray, root: FloatArray, j: int, bounds: tuple[float, float]
) -> FloatArray:
    """Return the log-density, the predictors' total variance and the log-range, (3, n_points).

    Steps are even in the cube root of the sd, which is nearly normal. The rest of theta moves as
    its covariance says.
    """
    sd, order = theta[j], [j + 1, j]
    steps = _STEP * root @ np.linalg.qr(root[order].T)[0]
    steps /= np.maximum(np.abs(steps[order]).diagonal() / [0.8, 1.2 * abs(sd)], 1)
    found: list[tuple[float, float, float]] = []
    seen, waiting, a, b = {(0, 0)}, [(0, 0)], 0, 0
    while waiting and len(found) < _MOST_POINTS:
        waiting.sort(key=partial(math.dist, (a, b)))  # Each search starts from the last.
        a, b = waiting.pop(0)
        moved = theta + steps @ [a, b]
        cube_root = 1 + (moved[j] / sd - 1) / 3
        moved[j] = sd * cube_root**3
        inside = abs(moved[j]) < LARGEST_SD and bounds[0] - 1 < moved[j + 1] <= bounds[1]
        if found and not (inside and cube_root > 0.1):
            continue
        at = integral.posterior(moved, rough=True)
        found.append((at.value - np.log(cube_root), at.variance, moved[j + 1]))
        if found[-1][0] > found[0][0] - _DEPTH:
            around = {(a + 1, b), (a - 1, b), (a, b + 1), (a, b - 1)}
            waiting += sorted(around - seen)
            seen |= around
    return np.transpose(found)


def average(
    integral: Propagation, theta: FloatArray, at: PropagationSweep, root: FloatArray, place: int
) -> tuple[float, float, float]:
    """Return the sd that leaves the posterior's mean variance, and the log-range's mean and sd.

    Take the mode, a root of the covariance of theta, and the field's place among the fields.
    """
    _, field, j = integral.model.fields[place]
    j += integral.split
    if (se := float(np.linalg.norm(root[j + 1]))) < _NARROW:
        return theta[j], theta[j + 1], se
    integral.restart(at)
    values, variances, ranges = _lattice(integral, theta, root, j, field.prior.bounds)
    weights, changes, reached = special.softmax(values), [-0.6, 0.0, 0.6], []
    for change in changes:
        integral.restart(at)
        moved = theta * np.exp(change * (np.arange(len(theta)) == j))
        reached.append(integral.posterior(moved, rough=True).variance)
    change = np.interp(np.log(weights @ variances), np.log(reached), changes)
    mean = weights @ ranges
    return theta[j] * np.exp(change), mean, np.sqrt(weights @ (ranges - mean) ** 2)
