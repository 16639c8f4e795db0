"""Detections that may be mistakes."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from occusk._encoding.histories import read_histories
from occusk._encoding.seasons import one_season
from occusk._encoding.structure import Error, Structure
from occusk._numerics.core.problem import Predictors, Problem
from occusk._numerics.latent.pieces import NEVER, HiddenChain, events
from occusk._typing import FloatArray
from occusk.families._base import Family

_CODES = "no detection", "an uncertain detection", "a certain detection"
_SYMBOLS = {"occupancy": "psi", "detection": "p", "false_positive": "fp"}
_STARTS = [(0.5, 0.6, 0.05), (0.25, 0.7, 0.2), (0.8, 0.35, 0.02)]
_psi, _p, _fp, _b = events(4)
_SHARED: Any = {"states": ("empty", "occupied"), "initial": [~_psi, _psi], "order": (1, 2)}
_UNCERTAIN = HiddenChain(emission=[[~_fp, _fp], [~_p, _p]], starts=_STARTS, **_SHARED)
_CERTAIN = HiddenChain(
    emission=[[~_fp, _fp, NEVER], [~_p, _p * ~_b, _p * _b]],
    starts=[(*start, 0.3) for start in _STARTS],
    **_SHARED,
)


def _identifiability_warnings(problem: Problem, at: Predictors, error: Error) -> Iterator[str]:
    def rates(predictors: Predictors) -> list[FloatArray]:
        return [problem.links[k].inverse(predictors[k]).mean(axis=-1) for k in (1, 2)]

    true, false = rates(at)
    if true < 1.5 * false or true - false < 2 * error(lambda each: np.subtract(*rates(each))):
        yield (
            f"True and false detections are about as likely ({true:.2f} and {false:.2f} a visit), "
            "so the data hardly tell occupied sites from empty ones: the mirror image of this fit "
            "may be the truth. Confirm some detections and code them 2, or add visits."
        )


class FalsePositive(Family):
    """Empty sites can have detections too (Royle and Link 2006; Miller et al. 2011).

    `y` holds 1 for a detection that may be false, and 2 for one that is certain. Without any 2, the
    fit is held to the side on which true detections are the likelier, on average over the visits.

    Parameters
    ----------
    false_positive : str or list
        The formula of a detection at an empty site. It takes what `detection` takes.
    certainty : str or list
        That of a true detection being certain. It is a process only if `y` holds a 2.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_false_positive_survey
    >>> X, y = make_false_positive_survey(random_state=0)
    >>> model = OccupancyMLE("elev", "wind", family=FalsePositive()).fit(X, y)
    >>> list(model.params_.index.unique("process"))
    ['occupancy', 'detection', 'false_positive', 'certainty']
    """

    def __init__(self, false_positive: Any = "1", certainty: Any = "1") -> None:
        self.false_positive = false_positive
        self.certainty = certainty

    def _read(self, y: Any) -> FloatArray:
        return read_histories(y, _CODES)

    def _structure(self, y: Any, cells: FloatArray) -> Structure:
        seasons, formulas = one_season(y, cells.shape[1]), self.get_params()
        if (cells == 2).any():
            return Structure(
                _SYMBOLS | {"certainty": "b"}, _CERTAIN, seasons, formulas, codes=_CODES
            )
        if not np.array_equal(self.certainty, "1"):
            raise ValueError("certainty has a formula, but y holds no certain detection, coded 2.")
        return Structure(
            _SYMBOLS,
            _UNCERTAIN,
            seasons,
            formulas,
            codes=_CODES[:2],
            identifiability_warnings=_identifiability_warnings,
        )

    def _blank(self, n_visits: int, processes: Collection[str]) -> FloatArray:
        return np.full(n_visits, 2.0 * ("certainty" in processes))
