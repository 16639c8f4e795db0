"""The penalised-complexity priors of a field's sd and range (Fuglstad et al. 2019)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import log_ndtr, ndtr

from occusk._numerics.field.knots import Knots
from occusk._typing import FloatArray

#: The grid of standard normal scores at which a prior's quantiles are tabulated.
SCORES = np.linspace(-7, 7, 1401)
#: The rate of the exponential prior of the sd, which then exceeds 3 with probability 0.05.
_RATE = 1.0


@dataclass(frozen=True)
class DefaultPrior:
    """Exponential priors on the sd and on the reciprocal of the range.

    The range is truncated at three times the survey's extent. A prior that favours longer ranges
    gives intervals that are too narrow for a field of short range. Where the sites are in tight
    clusters, the density of the log-range stays level from their spacing to that between clusters.
    """

    #: The range is below this distance with a prior probability of about 0.05.
    short: float
    extent: float
    #: About the range up to which the density stays level, or zero.
    level: float = 0.0

    @classmethod
    def of(cls, knots: Knots) -> "DefaultPrior":
        # Scattered sites are about a third of the extent, over the root of their number, apart.
        level = max(0.0, 1.5 * knots.extent / math.sqrt(len(knots)) - 6 * knots.spacing)
        return cls(min(0.75 * knots.spacing, knots.extent / 16), knots.extent, level)

    @property
    def bounds(self) -> tuple[float, float]:
        """The bounds of the log-range. Below them a field is like noise, and above, a constant."""
        return math.log(1.2 * self.short), math.log(3 * self.extent)

    def log_density(self, sd: float, log_range: float) -> float:
        """Return the joint log-density of the log sd and the log-range, up to a constant."""
        return float(np.log(sd**2 + 1e-12) / 2 - _RATE * abs(sd) + self._of_log_range(log_range))

    def _of_log_range(self, log_range: Any) -> Any:
        return -np.log(np.exp(log_range) + self.level) - 3 * self.short * np.exp(-log_range)

    def quantiles(self) -> FloatArray:
        """Return the quantiles of the sd and of the log-range at `SCORES`, (2, n_scores)."""
        log_ranges = -np.log(1 / (3 * self.extent) - log_ndtr(SCORES) / (3 * self.short))
        if self.level:  # There is then no closed form.
            grid = np.linspace(log_ranges[0] - 0.2, self.bounds[1], 20_000)
            shares = cumulative_trapezoid(np.exp(self._of_log_range(grid)), grid, initial=0)
            log_ranges = np.interp(ndtr(SCORES), shares / shares[-1], grid)
        return np.array([-log_ndtr(-SCORES) / _RATE, log_ranges])


def from_score(score: Any, quantiles: FloatArray) -> Any:
    """Return the quantile at a normal score, by linear interpolation in `quantiles`.

    All elements of `score` must have the same real part. They may have small imaginary parts, for
    complex-step differentiation.
    """
    step = SCORES[1] - SCORES[0]
    inner = min(max(-6.999, float(np.ravel(score)[0].real)), 6.999)
    below = int((inner - SCORES[0]) / step)
    slope = (quantiles[below + 1] - quantiles[below]) / step
    return quantiles[below] + slope * (inner - SCORES[below] + score - score.real)
