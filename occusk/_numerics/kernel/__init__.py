"""The kernel: optional C versions of the inner loops, built if the install finds a compiler.

Each has a reference version in NumPy, which is used whenever the kernel cannot be.
"""

from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtri

from occusk._typing import FloatArray, IntArray

try:
    compiled: Any = import_module("occusk._numerics.kernel._compiled")
    _load_error = ""
except ImportError as error:
    compiled, _load_error = None, "" if isinstance(error, ModuleNotFoundError) else str(error)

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


def doubles(array: FloatArray | None) -> FloatArray:
    """Return a C-contiguous array of doubles. None becomes an empty array."""
    return _NONE if array is None else np.ascontiguousarray(array, dtype=np.float64)


def logit_outcomes(predictor: FloatArray, sign: Any, n_parts: int) -> FloatArray | None:
    """Return Bernoulli log-probabilities under the logit, or None if the arrays do not suit.

    `sign` is +1 for the event and -1 for its complement. If `n_parts` is 3 and not 1, the first
    axis also holds the slope and minus the second derivative.
    """
    shape = getattr(sign, "shape", ())
    if compiled is None or not (predictor.size and predictor.flags.c_contiguous):
        return None
    if (shape != predictor.shape[-len(shape) :]) if shape else sign != 1:
        return None
    found = np.empty((n_parts, *predictor.shape))
    compiled.outcomes(doubles(predictor), doubles(sign if shape else None), found)
    return found


def describe(logits: FloatArray, level: float) -> FloatArray:
    """Return the mean, sd and interval of expit(logits) over (n_draws, ...), on a last axis."""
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
