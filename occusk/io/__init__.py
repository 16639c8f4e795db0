"""From field files, visit tables, camera records and eBird to the `X, y` that estimators take."""

from occusk.io._camera import from_camera_records
from occusk.io._classifier import from_classifier
from occusk.io._combine import combine
from occusk.io._ebird import from_ebird
from occusk.io._long import from_long
from occusk.io._occurrences import from_occurrences
from occusk.io._read import read_survey
from occusk.io._survey import Survey

__all__ = [
    "Survey",
    "combine",
    "from_camera_records",
    "from_classifier",
    "from_ebird",
    "from_long",
    "from_occurrences",
    "read_survey",
]
