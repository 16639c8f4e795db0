"""What every family is. CONTRIBUTING.md shows how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from occusk._arguments import whole_number
from occusk._encoding.histories import DETECTIONS, Records, read_histories
from occusk._encoding.structure import Structure
from occusk._typing import FloatArray


class Family(BaseEstimator, ABC):  # type: ignore[misc]
    """It holds only its arguments, so that scikit-learn can clone it and search over them."""

    #: Whether y holds several species that interact, or the separate species of a community.
    _joint = _is_community = False

    def _records(self) -> Records:
        """Return what the cells of y may hold."""
        return DETECTIONS

    def _read(self, y: Any) -> FloatArray:
        return read_histories(y, self._records())

    @abstractmethod
    def _structure(self, y: Any, cells: FloatArray) -> Structure:
        """Check the arguments, and return the processes and the chain for y, read as `cells`."""

    def _blank(self, n_visits: int, processes: Collection[str]) -> FloatArray:
        """Return one site's history in a planned survey, which is to have these processes."""
        given = self.get_params()
        steps: Any = given.get("seasons") or given.get("units") or 1
        if np.ndim(steps) and max(steps) != n_visits:
            raise ValueError(f"n_visits must be the most in any of {steps!r}.")
        size = sum(steps) if np.ndim(steps) else n_visits * whole_number("seasons", steps, 1)
        # Certainty is a process only of a survey that has a certain detection, coded 2.
        return np.full(size, 2.0 * ("certainty" in processes))


def checked(family: Any) -> Family:
    if not isinstance(family, Family):
        raise ValueError(
            f"family must be None or an instance of a class in occusk.families, not {family!r}."
        )
    return family


def read_survey_as(family: Family, y: Any) -> tuple[FloatArray, Structure]:
    cells = checked(family)._read(y)
    structure = family._structure(y, cells)
    if structure.has_fast_path and structure.species is None:
        return cells, structure
    others = (0, *range(2, cells.ndim))
    extremes = np.array([each.reduce(cells, others, initial=np.nan) for each in (np.fmin, np.fmax)])
    return cells, replace(structure, family=deepcopy(family), extremes=extremes)


def blank_history(family: Family, n_visits: int, processes: Collection[str]) -> FloatArray:
    return checked(family)._blank(n_visits, processes)
