"""The inner loops in C, where the install found a compiler.

The NumPy code is the definition of each, and does whatever the kernel cannot.
"""

import math
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from occusk._numerics.core.derivatives import Derivatives
from occusk._numerics.core.threads import in_threads
from occusk._typing import FloatArray, IntArray

if TYPE_CHECKING:
    from occusk._numerics.core.histories import Histories
    from occusk._numerics.core.links import Link
    from occusk._numerics.single.problem import SingleProblem

try:
    compiled: Any = import_module("occusk._numerics.kernel._compiled")
    _load_error = ""
except ImportError as error:
    compiled, _load_error = None, "" if isinstance(error, ModuleNotFoundError) else str(error)

#: `MOST` in likelihood.h. Past it, BLAS makes the information faster.
_MOST_COEFFICIENTS = 24
#: Visits in one call, over all its members: a few milliseconds, so that Ctrl-C is prompt.
_CALL_SIZE = 600_000
_NONE = np.empty(0)


def is_built() -> bool:
    return compiled is not None


def why_not_built() -> str:
    """Return what went wrong in loading the kernel or, as setup.py recorded it, in building it."""
    record = Path(__file__).with_name("build_error.txt")
    if _load_error:
        return f"It could not be loaded: {_load_error}"
    if record.exists():
        return f"Its build failed: {record.read_text(encoding='utf-8').strip()}"
    return "This copy was installed without it."


def takes(link: "Link") -> bool:
    return compiled is not None and link.name == "logit"


def can_evaluate(problem: "SingleProblem") -> bool:
    sizes_suit = 0 < problem.n_occupancy < problem.n_coefficients <= _MOST_COEFFICIENTS
    return takes(problem.link) and sizes_suit and len(problem.detection) > 0


def doubles(array: FloatArray | None) -> FloatArray:
    return _NONE if array is None else np.ascontiguousarray(array, dtype=np.float64)


def survey(
    designs: Any, histories: "Histories", weights: FloatArray, offsets: Any = (None, None)
) -> tuple[Any, ...]:
    """Return the arrays that begin a call."""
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
            compiled.evaluate(*arrays, datasets, coefficients, *found, first, last)
        for start in range(0, n, step) if n > step else ():
            parts = (each[start : start + step] for each in (datasets, coefficients, *found))
            compiled.evaluate(*arrays, *parts, first, last)
        return found

    if n_visits < 2 * _CALL_SIZE:
        return of_sites(0, n_sites)
    # The shares do not depend on the number of threads, and so neither does the order of the sums.
    cuts = np.linspace(0, n_sites, 1 + 4 * math.ceil(n_visits / _CALL_SIZE / 8)).astype(int)
    shares = in_threads(lambda k: of_sites(cuts[k], cuts[k + 1]), range(len(cuts) - 1), fewest=2)
    return Derivatives(*(np.sum(parts, axis=0) for parts in zip(*shares, strict=True)))


def site_gradient(histories: "Histories", occupancy: FloatArray, detection: FloatArray) -> Any:
    """Return the parts of a `SiteGradient`, or None if the leading axes are not all alike."""
    leading = {each.shape[:-1] for each in (occupancy, detection, histories.sign)} - {()}
    if len(leading) > 1 or not detection.size:
        return None
    shape = leading.pop() if leading else ()
    by_site, by_visit = (
        np.empty((3, *shape, occupancy.shape[-1])),
        np.empty((*shape, detection.shape[-1])),
    )
    # Any array of sites will do for the weights, which this does not use.
    compiled.slopes(
        *survey((_NONE, _NONE), histories, histories.log_if_empty, (occupancy, detection)),
        by_site,
        by_visit,
    )
    return *by_site, by_visit


def logit_outcomes(predictor: FloatArray, sign: Any, n_parts: int) -> FloatArray | None:
    """Return one or all three parts of an `Outcome`, or None if the arrays do not suit."""
    shape = getattr(sign, "shape", ())
    if compiled is None or not (predictor.size and predictor.flags.c_contiguous):
        return None
    if (shape != predictor.shape[-len(shape) :]) if shape else sign != 1:
        return None
    found = np.empty((n_parts, *predictor.shape))
    compiled.outcomes(doubles(predictor), doubles(sign if shape else None), found)
    return found


def describe(logits: FloatArray, level: float) -> FloatArray:
    """Return the mean, sd and limits of the probabilities of (n_draws, ...), on a last axis."""
    found, tail = np.empty((*logits.shape[1:], 4)), (1 - level) / 2
    compiled.describe(doubles(np.moveaxis(logits, 0, -1)), found, tail, ndtri(tail))
    return found


def substitute(
    neighbors: IntArray, weights: FloatArray, vector: FloatArray, transposed: bool
) -> FloatArray:
    """Solve with I − W or its transpose, where row i of W has `weights[i]` at `neighbors[i]`."""
    found = np.array(vector, dtype=np.float64)
    compiled.substitute(neighbors, weights, found, transposed)
    return found
