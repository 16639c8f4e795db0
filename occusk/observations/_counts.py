"""Visits that record a number of detections."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
from scipy.special import betainc, digamma, gammaincc, gammaln, polygamma, xlogy

from occusk._arguments import check_choice
from occusk._encoding.histories import Records, is_count
from occusk._encoding.structure import Diagnosis, Error
from occusk._numerics.core.problem import Predictors, Problem
from occusk._typing import FloatArray
from occusk.observations._base import Observation

_COUNTS = Records(
    is_count,
    "Counts takes whole numbers from 0, and NaN for a visit not made. For a count per unit of "
    "effort, give the count itself, and add offset(log(effort)) to the detection formula.",
    is_measurement=True,
)
#: Above this size, differences of gamma functions lose digits, and Stirling's series is exact.
_LARGE_SIZE = 1e3


class Counts(Observation):
    """A visit to an occupied site records a number of detections, such as photographs or calls.

    The detection process is their expected number, under the log link. It is that of one animal
    under `RoyleNichols`. An empty site records 0. For visits of different lengths, add a term such
    as `offset(log(days))` to the detection formula.

    Parameters
    ----------
    distribution : {"poisson", "negative-binomial"}
        The negative binomial allows for detections that come in clusters. Its variance is
        mean + mean² / size, and `size` is a further process, under the log link.
    size : str or list
        The formula of the size.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_count_survey
    >>> from occusk.families import SingleSeason
    >>> X, y = make_count_survey(size=2.0, random_state=0)
    >>> family = SingleSeason(observation=Counts("negative-binomial"))
    >>> model = OccupancyMLE("elev", "wind + offset(log(days))", family=family).fit(X, y)
    >>> list(model.params_.index.unique("process"))
    ['occupancy', 'detection', 'size']
    """

    _symbols: ClassVar[Mapping[str, str]] = {"detection": "rate"}

    def __init__(self, distribution: str = "poisson", size: Any = "1") -> None:
        self.distribution = distribution
        self.size = size

    @property
    def links(self) -> Mapping[str, str]:
        check_choice("distribution", self.distribution, ("poisson", "negative-binomial"))
        if self.distribution != "poisson":
            return {"detection": "log", "size": "log"}
        if not np.array_equal(self.size, "1"):
            raise ValueError("size has a formula, which needs distribution='negative-binomial'.")
        return {"detection": "log"}

    def log_probability(self, y: Any, state: Any, detection: Any, size: Any = None) -> Any:
        mean = state * detection
        found = np.where(is_count(y), xlogy(y, mean) - gammaln(y + 1), -np.inf)
        if size is None:
            return found - mean
        return found + _log_rising(size, y) - (size + y) * np.log1p(mean / size)

    def sample(self, state: Any, rng: np.random.Generator, detection: Any, size: Any = None) -> Any:
        mean = state * detection
        mean = mean if size is None else rng.gamma(size, mean / size)
        return rng.poisson(np.minimum(mean, 1e15))

    def derivatives(self, y: Any, state: Any, detection: Any, size: Any = None) -> Any:
        rate = "detection"
        if size is None:
            return {rate: y / detection - state}, {(rate, rate): -y / detection**2}
        mean = state * detection
        total, (slope, bend) = size + mean, _log_rising_derivatives(size, y)
        first = {
            rate: y / detection - state * (size + y) / total,
            "size": slope - np.log1p(mean / size) + (mean - y) / total,
        }
        second = {
            (rate, rate): (size + y) * (state / total) ** 2 - y / detection**2,
            (rate, "size"): state * (y - mean) / total**2,
            ("size", "size"): bend + mean / (size * total) + (y - mean) / total**2,
        }
        return first, second

    def cdf(self, y: Any, state: Any, detection: Any, size: Any = None) -> Any:
        mean, above = state * detection, np.floor(np.maximum(y, 0)) + 1
        if size is None:
            return np.where(y < 0, 0.0, gammaincc(above, mean))
        return np.where(y < 0, 0.0, 1 - betainc(above, size, mean / (size + mean)))

    def start(self, y: FloatArray) -> Mapping[str, float]:
        # The mean of the positive counts exceeds a small rate by about one.
        mean = float(y[y > 0].mean()) if y.any() else 1.0
        return {
            name: max(mean - 1 / mean, 0.05) if name == "detection" else 2.0 for name in self.links
        }

    def _records(self, y: FloatArray | None = None) -> Records:
        return _COUNTS

    def _warnings(self, *, counts_animals: bool) -> tuple[Diagnosis, ...]:
        return (_warn_of_large_size,) * ("size" in self.links)


def _log_rising(size: Any, y: Any) -> Any:
    """Return the log of Γ(size + y) / (Γ(size) size^y), which tends to 0 as the size grows."""
    small = np.minimum(size, _LARGE_SIZE)
    exact = gammaln(small + y) - gammaln(small) - y * np.log(small)
    if np.all(size <= _LARGE_SIZE):
        return exact
    series = (size + y - 0.5) * np.log1p(y / size) - y - y / (12 * size * (size + y))
    return np.where(size <= _LARGE_SIZE, exact, series)


def _log_rising_derivatives(size: Any, y: Any) -> tuple[Any, Any]:
    """Return the first two derivatives of log Γ(size + y) − log Γ(size) in the size."""
    size, y = np.broadcast_arrays(size, y)
    total = size + y
    gaps = [size**-k * -np.expm1(-k * np.log1p(y / size)) for k in (1.0, 2.0, 3.0)]
    slope = np.array(np.log1p(y / size) + gaps[0] / 2 + gaps[1] / 12)
    bend = np.array(-gaps[0] - gaps[1] / 2 - gaps[2] / 6)
    exact = (size <= _LARGE_SIZE) & (y > 0)
    slope[exact] = digamma(total[exact]) - digamma(size[exact])
    bend[exact] = polygamma(1, total[exact]) - polygamma(1, size[exact])
    return slope, bend


def _warn_of_large_size(problem: Problem, at: Predictors, error: Error) -> Iterator[str]:
    # The last two predictors are the logs of the rate and of the size.
    if (at[-1] - np.maximum(at[-2], 0.0)).min() > np.log(_LARGE_SIZE):
        yield (
            "The counts vary no more than Poisson counts do, so the data set no upper limit to the "
            "size. Use Counts() without distribution=, which gives the same estimates."
        )
