"""Detections that may be mistakes."""

from dataclasses import replace
from typing import Any

from occusk._encoding.histories import Records
from occusk._encoding.structure import Structure
from occusk._typing import FloatArray
from occusk.families._base import Family
from occusk.families._single import SingleSeason
from occusk.observations import Misclassified


class FalsePositive(Family):
    """Empty sites can have detections too (Royle and Link 2006; Miller et al. 2011).

    It is a shortcut for `SingleSeason(observation=Misclassified(false_positive, certainty))`. `y`
    holds 1 for a detection that may be false, and 2 for one that is certain.

    Parameters
    ----------
    false_positive : str or list
        The formula of a detection at an empty site. It takes what `detection` takes.
    certainty : str or list
        The formula of a true detection being certain. It is a process only if `y` holds a 2.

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

    @property
    def _in_full(self) -> SingleSeason:
        return SingleSeason(observation=Misclassified(self.false_positive, self.certainty))

    def _records(self) -> Records:
        return self._in_full._records()

    def _structure(self, y: Any, cells: FloatArray) -> Structure:
        # The formulas are this family's own parameters.
        return replace(self._in_full._structure(y, cells), parameters={})
