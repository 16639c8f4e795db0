"""Independent events among the records of a camera, which takes many pictures of one animal."""

import numpy as np

from occusk._arguments import positive_number
from occusk._typing import BoolArray, FloatArray, IntArray
from occusk.io._survey import Reading

#: The conventional minimum gap between independent events, in minutes.
_USUAL_GAP = 30
#: With more than this share of the records inside that gap, counting them all draws a warning.
_MOST_CLOSE = 0.05


def starts_event(
    site: IntArray,
    species: IntArray,
    seconds: FloatArray,
    timed: BoolArray,
    min_gap_minutes: float | None,
    reading: Reading,
) -> BoolArray:
    """Say which records come long enough after the last of their site and species to be counted.

    `timed` says which of them have a time of day. Any other is always counted.
    """
    order = np.lexsort((seconds, species, site))
    follows = (np.diff(site[order]) == 0) & (np.diff(species[order]) == 0)
    follows &= timed[order][1:] & timed[order][:-1]
    minutes = np.full(len(order), np.inf)
    minutes[order[1:][follows]] = np.diff(seconds[order])[follows] / 60
    if min_gap_minutes is not None:
        counted = minutes >= positive_number("min_gap_minutes", min_gap_minutes, zero=True)
        reading.note(f"Counted {counted.sum():,} events in {len(counted):,} records.")
        return np.asarray(counted)
    if (n_close := np.count_nonzero(minutes < _USUAL_GAP)) > _MOST_CLOSE * len(minutes):
        reading.doubt(
            f"{n_close:,} of {len(minutes):,} records follow another of their site and species "
            f"within {_USUAL_GAP} minutes, and each was counted. To count such a run once, pass "
            f"min_gap_minutes={_USUAL_GAP}. To keep them all, pass min_gap_minutes=0."
        )
    return np.ones(len(minutes), dtype=bool)
