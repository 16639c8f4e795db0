"""Several seasons, each with its own probability of occupancy."""

from typing import Any

from occusk._arguments import listing
from occusk._encoding.seasons import read_seasons
from occusk._encoding.structure import Structure
from occusk._numerics.latent.pieces import events
from occusk._runtime import warn
from occusk.exceptions import DataWarning
from occusk.families._observed import HiddenStates, ObservedFamily
from occusk.observations import Observation
from occusk.observations._binding import BoundObservation

(_psi,) = events(1)
_STATES = HiddenStates(
    symbols={"occupancy": "psi"},
    states={"empty": 0, "occupied": 1},
    initial=[~_psi, _psi],
    transition=[[~_psi, _psi], [~_psi, _psi]],
    starts=[(0.5, 0.5), (0.9, 0.2)],
)


class MultiSeason(ObservedFamily):
    """Each site has a probability of occupancy in each season, with no colonisation or extinction.

    This is the usual model for a yearly index and its trend. Given the formula, the seasons of a
    site are independent. So the formula must say how they are related, as in
    `"time + (1 | site) + ar1(season)"`. Sites may be absent from any season.

    Besides site covariates, `occupancy` and `detection` may name the stem of a column for each
    season (`snow` for `snow1, snow2, …`), and the built-in `season`, `site` and `time`.
    `predict` returns (n_sites, n_seasons).

    Parameters
    ----------
    seasons : int, list of int or None
        The number of seasons of equal length, or the visits in each. `y` runs season after season.
        None takes them from its columns: the levels `("season", "visit")`, or names such as `y2_3`.
    observation : Observation or None
        What a visit records, from `occusk.observations`. None is `Detections()`.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_multi_season_survey
    >>> X, y = make_multi_season_survey(300, 6, 3, random_state=0)
    >>> model = OccupancyMLE("elev + time", "wind", family=MultiSeason(6)).fit(X, y)
    >>> model.predict(X).shape
    (300, 6)
    """

    def __init__(self, seasons: Any = None, observation: Observation | None = None) -> None:
        self.seasons = seasons
        self.observation = observation

    def _observed_structure(self, y: Any, bound: BoundObservation) -> Structure:
        seasons = read_seasons(self.seasons, y, bound.cells.shape[1], as_named=True)
        if seasons.hides_a_gap:
            warn(
                f"The seasons {listing(seasons.labels, 8)} skip a year, but are taken as evenly "
                "spaced. To count the gap, number them in order of time, as in 1, 2, 7, 8.",
                DataWarning,
            )
        chain = _STATES.observed_by(bound)
        return self._join(bound, _STATES.symbols, chain, seasons)
