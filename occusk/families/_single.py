"""One season."""

from typing import Any

import numpy as np

from occusk._encoding.seasons import one_season
from occusk._encoding.structure import Structure
from occusk._numerics.latent.pieces import events
from occusk.families._base import Family
from occusk.families._observed import HiddenStates, ObservedFamily, is_plain
from occusk.observations import Detections, Observation
from occusk.observations._binding import BoundObservation

(_psi,) = events(1)
_STATES = HiddenStates(
    symbols={"occupancy": "psi"},
    states={"empty": 0, "occupied": 1},
    initial=[~_psi, _psi],
    starts=[(0.5, 0.5), (0.9, 0.2)],
)
#: The chain of plain detections does not depend on the data, so small fits share it.
_PLAIN = _STATES.observed_by(BoundObservation(Detections(), np.empty(0)))


class SingleSeason(ObservedFamily):
    """A site is occupied or empty throughout the survey (MacKenzie et al. 2002).

    It is what `family=None` means. Its hidden process is occupancy.

    Parameters
    ----------
    observation : Observation or None
        What a visit records, from `occusk.observations`. None is `Detections()`.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import load_frogs
    >>> X, y = load_frogs()
    >>> print(f"{OccupancyMLE(family=SingleSeason()).fit(X, y).predict(X)[0]:.3f}")
    0.557
    """

    def __init__(self, *, observation: Observation | None = None) -> None:
        self.observation = observation

    def _observed_structure(self, y: Any, bound: BoundObservation) -> Structure:
        plain, season = is_plain(bound.model), one_season(y, bound.cells.shape[1])
        chain = _PLAIN if plain else _STATES.observed_by(bound)
        return self._join(bound, _STATES.symbols, chain, season, has_fast_path=plain)


def beyond_single_season(family: Family) -> str | None:
    """Name the family or observation model, unless they are one season of plain detections."""
    if not isinstance(family, SingleSeason):
        return type(family).__name__
    return None if is_plain(family._observation) else type(family.observation).__name__
