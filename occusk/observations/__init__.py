"""Models of what a visit records, for a family's `observation=`."""

from occusk.observations._base import Observation
from occusk.observations._check import check_observation
from occusk.observations._counts import Counts
from occusk.observations._detections import Detections, Misclassified
from occusk.observations._scores import Scores
from occusk.observations._sources import Sources
from occusk.observations._times import TimeToDetection

__all__ = [
    "Counts",
    "Detections",
    "Misclassified",
    "Observation",
    "Scores",
    "Sources",
    "TimeToDetection",
    "check_observation",
]
