"""Intervals of a probability or a rate, from a normal error in its linear predictor."""

import numpy as np

from occusk._numerics import kernel
from occusk._numerics.core.links import LOGIT, Link
from occusk._typing import FloatArray

#: On the scale of a link, a standard error past this says that the data hold no information.
_UNINFORMATIVE_SE = 100.0
#: `_raised_limit` ignores a smaller rise in probability, and a smaller margin on the link scale.
#: It raises a limit to at most `_MOST_MARGINS` margins above the estimate.
_SMALL_RISE, _SMALL_MARGIN, _MOST_MARGINS = 0.01, 0.1, 3.0


def normal_intervals(
    link: Link, predictor: FloatArray, variance: FloatArray, due: FloatArray | None, z: float
) -> FloatArray:
    """Return (n_rows, 4): the estimate, its standard error, and the limits at `z` such errors.

    `variance` is that of the predictor. For occupancy, `due` is the part of it that comes from the
    error in detection, which raises the upper limit.
    """
    if due is not None and z**2 * due.max(initial=0.0) < _SMALL_MARGIN**2:
        due = None
    table, largest = np.empty((4, len(predictor))), variance.max(initial=0.0)
    if kernel.is_built() and link is LOGIT and np.isfinite(predictor.sum() + largest):
        arrays = map(kernel.doubles, (predictor, variance, due))
        kernel.compiled.intervals(*arrays, table, z, _SMALL_RISE, _MOST_MARGINS)
    else:
        se = np.sqrt(variance)
        table[0], table[1] = link.inverse(predictor), link.density(predictor) * se
        table[2], table[3] = link.inverse(predictor - z * se), link.inverse(predictor + z * se)
        if due is not None:
            raised = _raised_limit(link, predictor, table[0], z * se, z * np.sqrt(due))
            np.fmax(table[3], raised, out=table[3])
    # At the boundary the delta method would claim certainty. So large an error puts the
    # probability at 0 or 1 with even odds, whose standard deviation is a half.
    if link.is_probability and not largest <= _UNINFORMATIVE_SE**2:
        table[1, np.sqrt(variance) > np.maximum(_UNINFORMATIVE_SE, 3 * np.abs(predictor))] = 0.5
    return table.T


def _raised_limit(
    link: Link, predictor: FloatArray, psi: FloatArray, margin: FloatArray, due: FloatArray
) -> FloatArray:
    """Return an upper limit of occupancy, ψ, that allows for poorly known detection.

    The data fix ψ times the chance of any detection. So an error in detection is about normal in
    1/ψ, and reaches much further up than it does on the scale of the link. `margin` is the
    interval's half-width on the link scale. The part of it that is `due` to detection is taken on
    the scale of 1/ψ, and combined with the rest as a root sum of squares. `_SMALL_RISE` is taken
    off, so that a limit that would rise by less stays as it is.
    """
    share = np.minimum(link.density(predictor) * due / np.maximum(psi, 1e-300), 1 - 1e-9)
    rest = link.inverse(predictor + np.sqrt(np.maximum(margin**2 - due**2, 0.0))) - psi
    upper = psi + np.hypot(psi * share / (1 - share), rest) - _SMALL_RISE
    return np.asarray(np.minimum(upper, link.inverse(predictor + _MOST_MARGINS * margin)))
