"""Visits that record how long it took to find the species."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy.special import xlogy

from occusk._arguments import check_choice, positive_number
from occusk._encoding.histories import Records
from occusk._numerics.latent.density import LOG_ZERO, RecordTerms
from occusk._runtime import warn
from occusk._typing import BoolArray, FloatArray
from occusk.exceptions import DataWarning
from occusk.observations._base import Observation, ToldCovariate

#: With more different times than this beyond their duration, the units are in doubt.
_MOST_BEYOND = 5
#: A time within this share of the duration is the duration, rounded.
_ROUNDING = 1e-6


def _is_time(y: FloatArray) -> BoolArray:
    return y >= 0


def _check_ties(found: FloatArray) -> None:
    """Warn of a time of detection that is far commoner than the slightly shorter ones."""
    ordered = np.sort(found)
    if not (ordered[9:] == ordered[:-9]).any():
        return
    values, counts = np.unique(ordered, return_counts=True)
    if len(values) < 10:
        return
    before = np.max([np.append(np.full(k, counts.max()), counts[:-k]) for k in (1, 2, 3)], axis=0)
    if (is_odd := (counts >= max(10, 0.03 * len(found))) & (counts > 5 * before)).any():
        k = int(np.argmax(counts * is_odd))
        warn(
            f"{counts[k]:,} detections have a time of exactly {values[k]:g}. If they are misses on "
            "shorter visits, or rounded ones, give each visit its own duration, and record a miss "
            "as that or more.",
            DataWarning,
        )


_TIMES = Records(
    _is_time,
    "TimeToDetection takes the time to the first detection, the duration or more if there was "
    "none, and NaN for a visit not made.",
    is_measurement=True,
)


class TimeToDetection(Observation):
    """A visit records the time to the first detection (Garrard et al. 2008).

    A time of `duration` or more means that nothing was found, as at any empty site. The detection
    process is a rate, under the log link: that of one animal under `RoyleNichols`. The chance of
    still having found nothing at time t is exp(−(rate × t)^shape).

    Parameters
    ----------
    duration : float or str
        How long a visit lasts at most, in the units of y; or a site or visit covariate that says.
    distribution : {"exponential", "weibull"}
        The exponential has a shape of 1. In the Weibull, `shape` is a further process, under the
        log link. Above 1 the chance of a detection rises during a visit.
    shape : str or list
        The formula of the shape.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_time_survey
    >>> from occusk.families import SingleSeason
    >>> X, y = make_time_survey(shape=1.5, random_state=0)
    >>> family = SingleSeason(observation=TimeToDetection("minutes", "weibull"))
    >>> list(OccupancyMLE("elev", "wind", family=family).fit(X, y).params_.index.unique("process"))
    ['occupancy', 'detection', 'shape']
    """

    _symbols: ClassVar[Mapping[str, str]] = {"detection": "rate"}

    def __init__(
        self, duration: float | str, distribution: str = "exponential", shape: Any = "1"
    ) -> None:
        self.duration = duration
        self.distribution = distribution
        self.shape = shape

    @property
    def links(self) -> Mapping[str, str]:
        check_choice("distribution", self.distribution, ("exponential", "weibull"))
        if not isinstance(self.duration, str):
            positive_number("duration", self.duration)
        if self.distribution == "weibull":
            return {"detection": "log", "shape": "log"}
        if not np.array_equal(self.shape, "1"):
            raise ValueError("shape has a formula, which needs distribution='weibull'.")
        return {"detection": "log"}

    def _limit(self, duration: Any) -> Any:
        if duration is None and isinstance(self.duration, str):
            raise ValueError(f"Pass duration=, the values of {self.duration!r}.")
        return self.duration if duration is None else duration

    def log_probability(
        self, y: Any, state: Any, detection: Any, shape: Any = 1.0, duration: Any = None
    ) -> Any:
        limit = self._limit(duration)
        scaled = detection * np.minimum(y, limit)
        with np.errstate(divide="ignore"):
            hazard = np.log(state * shape * detection) + xlogy(shape - 1, scaled)
        return np.where(y < 0, -np.inf, np.where(y < limit, hazard, 0.0) - state * scaled**shape)

    def sample(
        self,
        state: Any,
        rng: np.random.Generator,
        detection: Any,
        shape: Any = 1.0,
        duration: Any = None,
    ) -> Any:
        with np.errstate(divide="ignore", over="ignore"):
            times = (rng.standard_exponential(np.shape(state * detection)) / state) ** (1 / shape)
            return np.minimum(times / detection, self._limit(duration))

    def cdf(
        self, y: Any, state: Any, detection: Any, shape: Any = 1.0, duration: Any = None
    ) -> Any:
        found = -np.expm1(-state * (detection * np.maximum(y, 0)) ** shape)
        return np.where(y < self._limit(duration), found, 1.0)

    def start(self, y: FloatArray) -> Mapping[str, float]:
        # The longest times are misses, or a code for them.
        early = y[(y > 0) & (y < y.max(initial=0.0))]
        rate = 0.7 / (early.mean() if len(early) else y.max(initial=0.0) or 1.0)
        return {name: float(rate) if name == "detection" else 1.0 for name in self.links}

    def _exact_terms(
        self, y: Any, state: Any, links: Any, at: Any, derivatives: bool, duration: Any = None
    ) -> RecordTerms:
        found, log_rate = 1.0 * (y < self._limit(duration)), np.minimum(at[0], 200.0)
        of_state = np.where(state > 0, np.log(state), LOG_ZERO)
        if len(at) == 1:
            total = np.exp(log_rate) * (state * y)
            logs = (log_rate + of_state) * found
            logs -= total
            return RecordTerms(logs, [found - total], {(0, 0): total})
        shape, log_time = np.exp(np.minimum(at[1], 50.0)), np.log(y)
        power = np.minimum(shape * (log_rate + log_time), 200.0)
        total = state * np.exp(power)
        logs, rest = found * (at[1] + power - log_time + of_state) - total, found - total
        if not derivatives:
            return RecordTerms(np.maximum(logs, LOG_ZERO), [], {})
        across = total * power - rest
        curvatures = {(0, 0): total * shape**2, (0, 1): shape * across, (1, 1): power * across}
        return RecordTerms(
            np.maximum(logs, LOG_ZERO), [shape * rest, found + power * rest], curvatures
        )

    @property
    def _no_detection(self) -> float | str:
        return "duration" if isinstance(self.duration, str) else float(self.duration)

    @property
    def _covariates(self) -> Mapping[str, ToldCovariate]:
        return (
            {"duration": ToldCovariate(self.duration, 2.0)}
            if isinstance(self.duration, str)
            else {}
        )

    def _records(self, y: FloatArray | None = None) -> Records:
        return _TIMES

    def _prepared(self, y: FloatArray, *, training: bool, duration: Any = None) -> FloatArray:
        limit = self._limit(duration)
        y = np.where(np.abs(y - limit) < _ROUNDING * limit, limit, y)
        if len(y) > 20 and (y < limit).all():
            text = (
                "No time in y reaches its visit's duration, so no visit is a miss. Record a miss "
                "as the duration, not as NaN or 0, and give both in the same units."
            )
            if training:
                raise ValueError(text)
            warn(text, DataWarning)
        _check_ties(y[(y < limit) & (y > 0)])
        if self.distribution == "weibull" and not y.all():
            raise ValueError(
                f"y holds {np.count_nonzero(y == 0):,} times of zero, to which the Weibull gives "
                "no density. Replace each by half the smallest time that you could record, or "
                "use the exponential. A miss is recorded as the duration."
            )
        if training and np.count_nonzero(y == 0) > max(10, np.count_nonzero(y < limit) / 2):
            warn(
                "Most of the detections have a time of zero. A zero is a detection at once, and a "
                "miss is recorded as the duration. If they are detections, the times are too "
                "coarse to tell the rate: use plain detections.",
                DataWarning,
            )
        if len(np.unique(y[y > limit])) > _MOST_BEYOND:
            warn(
                f"{np.count_nonzero(y > limit):,} times in y, up to {y.max():g}, exceed their "
                "visit's duration, and are taken as misses. Check that the two have the same "
                "units. If they do, replace those times by the duration.",
                DataWarning,
            )
        return np.asarray(np.minimum(y, limit))
