"""Cutting a map into strata (Leecaster 1999, section 6.3.2)."""

import numpy as np
from numpy.typing import ArrayLike

from occusk._arguments import whole_number
from occusk._typing import FloatArray, IntArray
from occusk.planning._map import OccupancyMap, as_numbers

_N_BINS = 100


def cut_points(
    probability: ArrayLike, n_strata: int = 3, *, bins: int | ArrayLike = _N_BINS
) -> FloatArray:
    """Return the cuts between strata by the cumulative root-frequency rule of Dalenius and Hodges.

    The cuts are the edges of a histogram that divide the running sum of the square roots of its
    counts most evenly. A site on a cut belongs to the stratum above.

    Parameters
    ----------
    probability : array-like of shape (n_sites,)
        Predicted probabilities.
    n_strata : int
        The strata wanted. There are fewer if fewer bins hold a site.
    bins : int or array-like
        The number of equal bins over the range of the probabilities, or the bins' edges.

    Returns
    -------
    ndarray of shape (n_strata - 1,)

    Examples
    --------
    >>> cut_points(np.linspace(0, 1, 1000), 4).tolist()
    [0.25, 0.5, 0.75]
    """
    sites = OccupancyMap.read(probability)
    values = sites.probability[sites.mapped]
    n_strata = whole_number("n_strata", n_strata, 1)
    if np.ndim(bins) == 0:
        return root_frequency_cuts(values, n_strata, whole_number("bins", bins, 1))
    edges = as_numbers("bins", bins)
    if edges.size < 2 or not edges[0] <= values.min() <= values.max() <= edges[-1]:
        raise ValueError(
            f"bins must rise and cover the probabilities, {values.min():g} to {values.max():g}."
        )
    return root_frequency_cuts(values, n_strata, edges)


def root_frequency_cuts(
    values: FloatArray, n_strata: int, bins: int | FloatArray = _N_BINS
) -> FloatArray:
    if np.ptp(values) < 1e-12:
        return np.empty(0)
    counts, edges = np.histogram(values, bins)
    filled = np.flatnonzero(counts)
    n_strata = min(n_strata, filled.size)
    running = np.sqrt(counts[filled]).cumsum()
    last_bins, first = [], 0
    for stratum in range(1, n_strata):
        # Every stratum, below this cut and above it, keeps at least one bin that holds a site.
        candidates = running[first : filled.size - (n_strata - stratum)]
        first += int(np.abs(candidates - running[-1] * stratum / n_strata).argmin()) + 1
        last_bins.append(filled[first - 1])
    return np.asarray(edges[np.array(last_bins, dtype=np.intp) + 1])


def split(probability: FloatArray, sites: IntArray, strata: int | ArrayLike) -> list[IntArray]:
    """Return the positions in each stratum that has any, from the least likely stratum up."""
    values = probability[sites]
    if np.ndim(strata) == 0:
        if isinstance(strata, float) and 0 < strata < 1:
            raise ValueError(f"strata is a count or a list of cuts. For one cut, pass [{strata}].")
        cuts = root_frequency_cuts(values, whole_number("strata", strata, 1))
    else:
        cuts = as_numbers("strata", strata)
        if not (np.all(np.diff(cuts) > 0) and np.all((cuts >= 0) & (cuts <= 1))):
            raise ValueError(
                f"The cut points in strata must rise and lie between 0 and 1, not {cuts.tolist()}."
            )
    stratum = np.searchsorted(cuts, values, side="right")
    return [sites[stratum == number] for number in np.flatnonzero(np.bincount(stratum))]
