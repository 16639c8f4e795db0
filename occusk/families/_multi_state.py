"""Occupied sites of two kinds, such as with and without breeding."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from occusk._encoding.histories import Records
from occusk._encoding.seasons import one_season
from occusk._encoding.structure import Error, Structure
from occusk._numerics.core.problem import Predictors, Problem
from occusk._numerics.latent.pieces import NEVER, SURE, Chance, HiddenChain, events
from occusk._typing import FloatArray
from occusk.families._base import Family

_RECORDS = Records.of_codes(["no detection", "a detection", "a detection of state 2"])
_SYMBOLS = {"occupancy": "psi", "state": "R", "detection": "p", "classification": "delta"}
_psi, _r, _p, _delta = events(4)


def _chain(p1: Chance, p2: Chance) -> HiddenChain:
    return HiddenChain(
        states=("empty", "state 1", "state 2"),
        initial=[~_psi, _psi * ~_r, _psi * _r],
        emission=[[SURE, NEVER, NEVER], [~p1, p1, NEVER], [~p2, p2 * ~_delta, p2 * _delta]],
        starts=[(0.5, 0.5, 0.5, 0.5), (0.85, 0.8, 0.25, 0.25)],
    )


_ALIKE, _BY_STATE = _chain(_p, _p), _chain(_p[0], _p[1])


def _warn_of_unseen_state(problem: Problem, at: Predictors, error: Error) -> Iterator[str]:
    if not (problem.histories.codes == 2).any():
        yield (
            "y holds no 2, so state 2 may be absent or never recognised, and its estimates mean "
            "nothing. Code it as 2, or leave out family=."
        )


class MultiState(Family):
    """An occupied site is in state 1 or state 2, which may be mistaken for 1 (Nichols et al. 2007).

    `y` holds the highest state seen on each visit: 0, 1 or 2. In the estimator's `detection`,
    `state` is a built-in factor that lets the two differ, and adds a last axis to its predictions.

    Parameters
    ----------
    state : str or list
        The formula of state 2, given that the site is occupied.
    classification : str or list
        That of recognising state 2, given a detection there. It takes visit covariates.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_multi_state_survey
    >>> X, y = make_multi_state_survey(random_state=0)
    >>> model = OccupancyMLE("elev", "state + wind", family=MultiState("forest")).fit(X, y)
    >>> list(model.predict_states(X).columns)
    ['empty', 'state 1', 'state 2']
    """

    def __init__(self, state: Any = "1", classification: Any = "1") -> None:
        self.state = state
        self.classification = classification

    def _records(self) -> Records:
        return _RECORDS

    def _structure(self, y: Any, cells: FloatArray) -> Structure:
        return Structure(
            _SYMBOLS,
            _ALIKE,
            one_season(y, cells.shape[1]),
            self.get_params(),
            records=_RECORDS,
            factor=pd.Index([1, 2], name="state"),
            chain_by_factor=_BY_STATE,
            identifiability_warnings=(_warn_of_unseen_state,),
        )
