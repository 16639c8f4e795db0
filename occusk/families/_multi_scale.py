"""Visits nested in units, nested in sites."""

from collections.abc import Iterator
from typing import Any

from occusk._encoding.seasons import UNIT, read_seasons
from occusk._encoding.structure import Error, Structure
from occusk._numerics.core.problem import Predictors, Problem
from occusk._numerics.latent.pieces import NEVER, SURE, events
from occusk.families._observed import HiddenStates, ObservedFamily
from occusk.observations import Observation
from occusk.observations._binding import BoundObservation

_psi, _theta = events(2)
_STATES = HiddenStates(
    symbols={"occupancy": "psi", "availability": "theta"},
    states={"empty": 0, "unavailable": 0, "available": 1},
    initial=[~_psi, _psi * ~_theta, _psi * _theta],
    transition=[[SURE, NEVER, NEVER], [NEVER, ~_theta, _theta], [NEVER, ~_theta, _theta]],
    starts=[(0.5, 0.5, 0.5), (0.9, 0.25, 0.5), (0.5, 0.85, 0.25)],
)


def _warn_of_one_unit(problem: Problem, at: Predictors, error: Error) -> Iterator[str]:
    if (problem.steps.counts > 0).reshape(problem.n_sites, -1).sum(axis=1).max() < 2:
        yield (
            "No site has more than one unit, so the data give only the product of occupancy and "
            "availability. Any split between them rests on the model's form alone. Add units, or "
            "leave out family=."
        )


class MultiScale(ObservedFamily):
    """An occupied site has the species in only some of its units (Nichols et al. 2008).

    The units may be water samples, each with several PCR replicates, or stations with several
    devices (Mordecai et al. 2011). `predict_states` has a row for each (site, unit).

    Parameters
    ----------
    units : int, list of int or None
        The number of units of equal size, or the visits to each. `y` runs unit after unit. None
        takes them from its columns: the levels `("unit", "visit")`, or names such as `y2_3`.
    availability : str or list
        The formula of presence in a unit of an occupied site. A name may be a site covariate; the
        stem of a column for each unit (`flow` for `flow1, flow2, …`); or `unit`, a built-in factor.
    observation : Observation or None
        What a visit records, from `occusk.observations`. None is `Detections()`.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_multi_scale_survey
    >>> X, y = make_multi_scale_survey(200, 4, 3, random_state=0)
    >>> model = OccupancyMLE("elev", "wind", family=MultiScale(4, "flow")).fit(X, y)
    >>> model.predict_interval(X, "availability").shape
    (800, 4)
    """

    def __init__(
        self, units: Any = None, availability: Any = "1", *, observation: Observation | None = None
    ) -> None:
        self.units = units
        self.availability = availability
        self.observation = observation

    def _observed_structure(self, y: Any, bound: BoundObservation) -> Structure:
        units = read_seasons(self.units, y, bound.cells.shape[1], UNIT)
        chain = _STATES.observed_by(bound)
        return self._join(bound, _STATES.symbols, chain, units, warnings=(_warn_of_one_unit,))
