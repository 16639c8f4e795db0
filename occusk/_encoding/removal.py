"""Removal designs, in which the visits of a season stop at the first detection.

The likelihood needs no change for them. Simulations do, since they must stop as the survey did.
Histories here are (n_sites, n_visits), with any species on a last axis.
"""

from collections.abc import Iterator

import numpy as np

from occusk._arguments import check_flag
from occusk._encoding.seasons import Seasons
from occusk._encoding.structure import Structure
from occusk._numerics.latent.density import Given
from occusk._runtime import held_warnings, warn
from occusk._typing import BoolArray, FloatArray
from occusk.exceptions import DataWarning

#: A removal design is inferred if the visits would stop as they do by chance less often than this.
_SIGNIFICANCE = 1e-3


def step_columns(seasons: Seasons, n_visits: int) -> Iterator[slice]:
    """Yield the slice of y's columns for each season or unit. The last runs to `n_visits`."""
    edges = np.cumsum([0, *seasons.sizes[:-1]]).tolist()
    return map(slice, edges, [*edges[1:], n_visits])


def after_detection(y: FloatArray, seasons: Seasons) -> BoolArray:
    """Mark the visits that follow a detection in their season."""
    after = np.zeros(y.shape, dtype=bool)
    for own in step_columns(seasons, y.shape[1]):
        after[:, own][:, 1:] = np.logical_or.accumulate(y[:, own] > 0, axis=1)[:, :-1]
    return after


def stop_at_detection(y: FloatArray, structure: Structure, given: Given) -> FloatArray:
    """Make NaN the visits that follow a detection in their season."""
    structure.chain.require_detections("A removal design")
    return np.where(after_detection(structure.detections(y, given), structure.seasons), np.nan, y)


def is_removal(y: FloatArray, seasons: Seasons, declared: bool | None) -> bool:
    """Check a declared design against the histories, or else recognise the design from them."""
    if declared is not None:
        check_flag("removal", declared)
        if not declared:
            return False
    made, after = ~np.isnan(y), after_detection(y, seasons)
    n_continued = np.count_nonzero((made & after).any(axis=1))
    if declared and n_continued:
        raise ValueError(
            f"removal=True, but {n_continued} sites were visited again after a detection. Make "
            "those visits NaN, or pass removal=False."
        )
    if declared:
        return True
    # On each occasion, compare how often the visits end after a first detection and after a miss.
    n_stopped = n_detected = 0
    log_chance = expected = 0.0
    for own in step_columns(seasons, y.shape[1]):
        last = ~np.logical_or.accumulate(made[:, own][:, :0:-1], axis=1)[:, ::-1]
        first = (made & ~after)[:, own][:, :-1]
        seen, missed = first & (y[:, own][:, :-1] > 0), first & (y[:, own][:, :-1] == 0)
        usual = ((missed & last).sum(axis=0) + 1) / (missed.sum(axis=0) + 2)
        n_stopped, n_detected = n_stopped + (seen & last).sum(), n_detected + seen.sum()
        log_chance, expected = (
            log_chance + (seen * np.log(usual)).sum(),
            expected + (seen * usual).sum(),
        )
    if not n_continued:
        return bool(log_chance < np.log(_SIGNIFICANCE))
    if n_stopped - expected > max(4 * np.sqrt(expected + 1), 0.15 * n_detected):
        warn(
            f"The visits end at {n_stopped:,} of {n_detected:,} first detections, where about "
            f"{expected:,.0f} would by chance. If some sites followed a removal design, this check "
            "is biased: make every visit after a first detection NaN, and fit again. Otherwise "
            "pass removal=False.",
            DataWarning,
        )
    return False


def stopped_at_detections(y: FloatArray, seasons: Seasons) -> bool:
    """Say whether these histories are those of a removal design, without any warning."""
    with held_warnings(foreign=False):
        return is_removal(y, seasons, None)


def planned_visits(y: FloatArray) -> int | None:
    """Return the most visits to a site in a removal design of one season, or None in any other."""
    if not stopped_at_detections(y, Seasons((1,), y.shape[1:])):
        return None
    return int((~np.isnan(y)).sum(axis=1).max())
