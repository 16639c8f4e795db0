"""Cubic B-splines on evenly spaced knots over 0 to 1, and the penalty on their roughness.

pygam computes the basis if it is installed. Otherwise SciPy gives the same values.
"""

from functools import cache
from importlib import metadata

import numpy as np

from occusk._typing import FloatArray

_DEGREE = 3


@cache
def has_pygam() -> bool:
    """Say whether pygam 0.12 or later is installed. pip may fall back on an older, broken one."""
    try:
        return tuple(map(int, metadata.version("pygam").split(".")[:2])) >= (0, 12)
    except metadata.PackageNotFoundError:
        return False


def basis(place: FloatArray, size: int, cyclic: bool) -> FloatArray:
    """Return the basis, (n_places, size). Past 0 and 1 it is linear, or periodic if cyclic."""
    place = place % 1 if cyclic else place
    if has_pygam():
        from pygam.utils import b_spline_basis

        return np.asarray(b_spline_basis(place, [0.0, 1.0], size, sparse=False, periodic=cyclic))
    from scipy.interpolate import BSpline

    n_spans = size if cyclic else size - _DEGREE
    knots = np.arange(-_DEGREE, n_spans + _DEGREE + 1) / n_spans
    splines = BSpline(knots, np.eye(size)[np.arange(n_spans + _DEGREE) % size], _DEGREE)
    inside = place.clip(0, 1)
    values = splines(inside)
    beyond = np.flatnonzero(place != inside)
    values[beyond] += (place - inside)[beyond, None] * splines(inside[beyond], nu=1)
    return np.asarray(values)


def penalty(size: int, cyclic: bool) -> FloatArray:
    """Return the matrix that sums the squared second differences of the coefficients."""
    unit = np.eye(size)
    differences = np.diff(np.vstack([unit, unit[:2]]) if cyclic else unit, 2, axis=0)
    return np.asarray(differences.T @ differences)
