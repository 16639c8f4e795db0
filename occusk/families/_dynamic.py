"""Several seasons, between which sites are colonised and abandoned."""

from typing import Any

from occusk._encoding.seasons import read_seasons
from occusk._encoding.structure import Structure
from occusk._numerics.latent.pieces import events
from occusk.families._observed import HiddenStates, ObservedFamily
from occusk.observations import Observation
from occusk.observations._binding import BoundObservation

_psi, _gamma, _epsilon = events(3)
_STATES = HiddenStates(
    symbols={"occupancy": "psi", "colonization": "gamma", "extinction": "epsilon"},
    states={"empty": 0, "occupied": 1},
    initial=[~_psi, _psi],
    transition=[[~_gamma, _gamma], [_epsilon, ~_epsilon]],
    # A middling species; one that stays put and is hard to find; one that comes and goes.
    starts=[(0.5, 0.2, 0.2, 0.5), (0.85, 0.05, 0.05, 0.15), (0.3, 0.6, 0.6, 0.4)],
)


class Dynamic(ObservedFamily):
    """Occupancy that changes between seasons (MacKenzie et al. 2003).

    The estimator's `occupancy` is that of the first season. From each season to the next, an empty
    site is colonised and an occupied one is abandoned, each with its own probability.

    Parameters
    ----------
    seasons : int, list of int or None
        The number of seasons of equal length, or the visits in each. `y` runs season after season.
        None takes them from its columns: the levels `("season", "visit")`, or names such as `y2_3`.
    colonization, extinction : str or list
        Formulas, or lists of columns. A name may be a site covariate; the stem of a column for each
        season (`snow` for `snow1, snow2, …`), whose value drives the change to the next season; or
        `season`, a built-in factor. `detection` takes all of those too.
    observation : Observation or None
        What a visit records, from `occusk.observations`. None is `Detections()`.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_dynamic_survey
    >>> X, y = make_dynamic_survey(500, 5, 3, random_state=0)
    >>> family = Dynamic(seasons=5, colonization="elev", extinction="snow")
    >>> model = OccupancyMLE("elev", "wind", family=family).fit(X, y)
    >>> list(model.params_.index.unique("process"))
    ['occupancy', 'colonization', 'extinction', 'detection']
    >>> model.predict_presence(X, y).shape
    (500, 5)
    """

    def __init__(
        self,
        seasons: Any = None,
        colonization: Any = "1",
        extinction: Any = "1",
        *,
        observation: Observation | None = None,
    ) -> None:
        self.seasons = seasons
        self.colonization = colonization
        self.extinction = extinction
        self.observation = observation

    def _observed_structure(self, y: Any, bound: BoundObservation) -> Structure:
        seasons = read_seasons(self.seasons, y, bound.cells.shape[1])
        chain = _STATES.observed_by(bound)
        return self._join(bound, _STATES.symbols, chain, seasons)
