"""Calls to the single-season likelihood in the C kernel.

`single/likelihood.py` is the reference version in NumPy. A member is one row of coefficients, and
`datasets` gives the data set on which each member is evaluated.
"""

import math
from typing import Any

import numpy as np

from occusk._numerics import kernel
from occusk._numerics.core.derivatives import Derivatives
from occusk._numerics.core.histories import Histories
from occusk._numerics.core.threads import in_threads
from occusk._numerics.kernel import doubles
from occusk._typing import FloatArray, IntArray

#: The most coefficients that the kernel takes (`MOST` in likelihood.h). With more, BLAS is faster.
MOST_COEFFICIENTS = 24
#: Visits in one call, over all its members: a few milliseconds, so that Ctrl-C is prompt.
_CALL_SIZE = 600_000


def survey(
    designs: Any, histories: Histories, weights: FloatArray, offsets: Any = (None, None)
) -> tuple[Any, ...]:
    """Return the designs, histories, weights and offsets in the form that the kernel takes."""
    edges = np.ascontiguousarray(histories.visits.edges, dtype=np.intp)
    rows = histories.sign, histories.log_if_empty, weights, histories.visits.copies, *offsets
    return *(doubles(design.T) for design in designs), edges, *map(doubles, rows)


def evaluate(
    arrays: tuple[Any, ...], coefficients: FloatArray, datasets: IntArray | None, order: int
) -> Derivatives:
    """Return the weighted log-likelihood of each row, and its derivatives up to this order."""
    (n, size), edges, coefficients = coefficients.shape, arrays[2], doubles(coefficients)
    datasets = np.arange(n, dtype=np.int64) if datasets is None else np.array(datasets, np.int64)
    n_sites, n_visits = len(edges) - 1, int(edges[-1])

    def of_sites(first: int, last: int) -> Derivatives:
        shapes = n, (n, size * (order > 0)), (n, size, size * (order > 1))
        found, step = Derivatives(*map(np.empty, shapes)), 1 + _CALL_SIZE // n_visits
        if n <= step:
            kernel.compiled.evaluate(*arrays, datasets, coefficients, *found, first, last)
        for start in range(0, n, step) if n > step else ():
            parts = (each[start : start + step] for each in (datasets, coefficients, *found))
            kernel.compiled.evaluate(*arrays, *parts, first, last)
        return found

    if n_visits < 2 * _CALL_SIZE:
        return of_sites(0, n_sites)
    # The split does not depend on the number of threads, so neither does the order of the sums.
    cuts = np.linspace(0, n_sites, 1 + 4 * math.ceil(n_visits / _CALL_SIZE / 8)).astype(int)
    shares = in_threads(lambda k: of_sites(cuts[k], cuts[k + 1]), range(len(cuts) - 1), fewest=2)
    return Derivatives(*(np.sum(parts, axis=0) for parts in zip(*shares, strict=True)))


def site_gradient(histories: Histories, occupancy: FloatArray, detection: FloatArray) -> Any:
    """Return the fields of a `SiteGradient`, or None if the arrays' leading axes differ."""
    leading = {each.shape[:-1] for each in (occupancy, detection, histories.sign)} - {()}
    if len(leading) > 1 or not detection.size:
        return None
    shape = leading.pop() if leading else ()
    by_site, by_visit = (
        np.empty((3, *shape, occupancy.shape[-1])),
        np.empty((*shape, detection.shape[-1])),
    )
    # Any array of sites will do for the weights, which this does not use.
    kernel.compiled.slopes(
        *survey([doubles(None)] * 2, histories, histories.log_if_empty, (occupancy, detection)),
        by_site,
        by_visit,
    )
    return *by_site, by_visit
