"""Visits that record whether the species was found."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
from scipy.special import xlog1py

from occusk._encoding.histories import DETECTIONS, Records
from occusk._encoding.structure import Diagnosis, Error
from occusk._numerics.core.links import Link, Outcome
from occusk._numerics.core.problem import Predictors, Problem
from occusk._numerics.latent.density import LOG_ZERO, RecordTerms
from occusk._numerics.latent.pieces import NEVER, SURE, events
from occusk._typing import FloatArray
from occusk.observations._base import Events, Observation

_CODES = "no detection", "an uncertain detection", "a certain detection"
#: Occupancy, detection and the false-positive rate.
_STARTS = (0.5, 0.6, 0.05), (0.25, 0.7, 0.2), (0.8, 0.35, 0.02)


def any_of(state: Any, detection: Any) -> Any:
    """Return the chance that at least one of `state` animals is detected."""
    return -np.expm1(xlog1py(state, -detection))


def any_of_outcomes(state: Any, link: Link, predictor: FloatArray) -> tuple[Outcome, Outcome]:
    """Return the outcomes that at least one of `state` animals is detected, and that none is."""
    hit, one = link.outcomes(predictor)
    miss, is_empty = Outcome(*(state * part for part in one)), state == 0
    if state.max() > 1:
        log_hit = np.log(-np.expm1(np.minimum(miss.log_probability, -1e-300)))
        odds = np.exp(miss.log_probability - log_hit)
        slope = -odds * miss.slope
        hit = Outcome(log_hit, slope, slope * (slope - miss.slope) - odds * miss.curvature)
    parts = zip((LOG_ZERO, 0.0, 0.0), hit, strict=True)
    return Outcome(*(np.where(is_empty, *pair) for pair in parts)), miss


class Detections(Observation):
    """A visit finds the species or misses it, and never finds it where it is absent.

    It is what `observation=None` means. `y` holds 0 or 1. Under `RoyleNichols`, detection is the
    probability of finding one animal.

    Examples
    --------
    >>> print(f"{np.exp(Detections().log_probability(1, 2, detection=0.5)):.2f}")
    0.75
    """

    links: ClassVar[Mapping[str, str]] = {"detection": "logit"}
    _symbols: ClassVar[Mapping[str, str]] = {"detection": "p"}

    def log_probability(self, y: Any, state: Any, detection: Any) -> Any:
        with np.errstate(divide="ignore"):
            found = np.where(y == 1, np.log(any_of(state, detection)), -np.inf)
        return np.where(y == 0, xlog1py(state, -detection), found)

    def sample(self, state: Any, rng: np.random.Generator, detection: Any) -> Any:
        return rng.binomial(1, any_of(state, detection))

    def _exact_terms(
        self, y: Any, state: Any, links: Any, at: Any, derivatives: bool
    ) -> RecordTerms:
        if state.size == 1 and state == 1:
            found = links[0].outcome(at[0], 2.0 * y - 1)
        else:
            hit, miss = any_of_outcomes(state, links[0], at[0])
            found = Outcome(*(np.where(y == 1, *pair) for pair in zip(hit, miss, strict=True)))
        logs, slope, curvature = (each.reshape(state.size, *each.shape[-2:]) for each in found)
        return RecordTerms(logs, [slope], {(0, 0): curvature})

    def _records(self, y: FloatArray | None = None) -> Records:
        return DETECTIONS

    def _events(self, first: int, y: FloatArray) -> Events:
        (p,) = events(1, first)
        return Events([SURE, NEVER], [~p, p])


class Misclassified(Observation):
    """Empty sites can have detections too (Royle and Link 2006; Miller et al. 2011).

    `y` holds 1 for a detection that may be false, and 2 for one that is certain. Without any 2, the
    fit is held to the side on which true detections are the likelier, on average over the visits.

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
    >>> from occusk.families import SingleSeason
    >>> X, y = make_false_positive_survey(random_state=0)
    >>> family = SingleSeason(observation=Misclassified())
    >>> list(OccupancyMLE("elev", "wind", family=family).fit(X, y).params_.index.unique("process"))
    ['occupancy', 'detection', 'false_positive', 'certainty']
    """

    links: ClassVar[Mapping[str, str]] = dict.fromkeys(
        ["detection", "false_positive", "certainty"], "logit"
    )
    _symbols: ClassVar[Mapping[str, str]] = {
        "detection": "p",
        "false_positive": "fp",
        "certainty": "b",
    }

    def __init__(self, false_positive: Any = "1", certainty: Any = "1") -> None:
        self.false_positive = false_positive
        self.certainty = certainty

    @property
    def _no_detection(self) -> float:
        return 0.0

    def log_probability(
        self, y: Any, state: Any, detection: Any, false_positive: Any, certainty: Any = 0.0
    ) -> Any:
        found = np.where(state > 0, any_of(state, detection), false_positive)
        missed = np.where(state > 0, xlog1py(state, -detection), np.log1p(-false_positive))
        certain = (state > 0) * certainty
        with np.errstate(divide="ignore"):
            logs = [missed, np.log(found * (1 - certain)), np.log(found * certain)]
        return np.select([np.equal(y, code) for code in range(3)], logs, -np.inf)

    def sample(
        self,
        state: Any,
        rng: np.random.Generator,
        detection: Any,
        false_positive: Any,
        certainty: Any = 0.0,
    ) -> Any:
        found = rng.binomial(1, np.where(state > 0, any_of(state, detection), false_positive))
        return found + rng.binomial(found, (state > 0) * certainty)

    def _records(self, y: FloatArray | None = None) -> Records:
        return Records.of_codes(_CODES if y is None or (y == 2).any() else _CODES[:2])

    def _links_for(self, y: FloatArray) -> Mapping[str, str]:
        if (y == 2).any():
            return self.links
        if not np.array_equal(self.certainty, "1"):
            raise ValueError("certainty has a formula, but y holds no certain detection, coded 2.")
        return {name: link for name, link in self.links.items() if name != "certainty"}

    def _events(self, first: int, y: FloatArray) -> Events:
        (p, fp, b), order = events(3, first), (first, first + 1)
        if not (y == 2).any():
            return Events([~fp, fp], [~p, p], _STARTS, order)
        starts = tuple((*start, 0.3) for start in _STARTS)
        return Events([~fp, fp, NEVER], [~p, p * ~b, p * b], starts, order)

    def _warnings(self, *, counts_animals: bool) -> tuple[Diagnosis, ...]:
        # With a number of animals, occupied and empty sites cannot change places.
        return () if counts_animals else (_warn_of_label_switching,)


def _warn_of_label_switching(problem: Problem, at: Predictors, error: Error) -> Iterator[str]:
    processes = range(problem.n_hidden, len(at))
    if len(processes) > 2:  # Certain detections tell the two kinds of site apart.
        return

    def rates(predictors: Predictors) -> list[FloatArray]:
        return [problem.links[k].inverse(predictors[k]).mean(axis=-1) for k in processes]

    true, false = rates(at)
    if true < 1.5 * false or true - false < 2 * error(lambda each: np.subtract(*rates(each))):
        yield (
            f"True and false detections are about as likely ({true:.2f} and {false:.2f} a visit), "
            "so the data hardly tell occupied sites from empty ones: the mirror image of this fit "
            "may be the truth. Confirm some detections and code them 2, or add visits."
        )
