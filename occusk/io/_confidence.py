"""A warning for the readers that take every record as a detection, whatever its confidence."""

from collections.abc import Iterable

from occusk.io._names import usual
from occusk.io._survey import Reading

#: The names of a column of a classifier's scores, in order of preference.
CONFIDENCE: tuple[str, ...]
CONFIDENCE = ("confidence", "score", "conf", "confidencescore", "probability", "prob", "logit")
CONFIDENCE += ("classificationprobability", "cvconfidence", "top1prob")


def warn_of_confidence(columns: Iterable[str], reading: Reading) -> None:
    if names := usual(columns, CONFIDENCE):
        reading.doubt(
            f"The records have a column {names[0]!r}, but each was taken as a detection however "
            "low that is. If it is a classifier's score, use occusk.io.from_classifier, which "
            "gives the scores or applies a threshold. Otherwise rename the column."
        )
