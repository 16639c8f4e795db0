"""Summaries that take draws a block at a time, so that memory does not grow with their number."""

from dataclasses import dataclass

import numpy as np

from occusk._typing import FloatArray

#: Above this posterior variance of a log-likelihood term, WAIC is unreliable (Clark 2022, after
#: Vehtari et al. 2017).
WAIC_VARIANCE_LIMIT = 0.4


class RunningMoments:
    """The mean and variance of draws of an array."""

    def __init__(self) -> None:
        self.count = 0
        self.mean: FloatArray = np.zeros(())
        self._squares: FloatArray = np.zeros(())

    def add(self, block: FloatArray) -> None:
        """Add draws along the first axis; a single draw is `draw[None]`."""
        if len(block) == 1:
            self._join(1, block[0], 0.0)
        elif len(block):
            mean = block.mean(axis=0)
            self._join(len(block), mean, np.square(block - mean).sum(axis=0))

    def merge(self, other: "RunningMoments") -> None:
        """Add the draws that another chain has accumulated."""
        if other.count:
            self._join(other.count, other.mean, other._squares)

    def _join(self, count: int, mean: FloatArray, squares: FloatArray | float) -> None:
        """Pool in a batch, given its size, its mean and its sum of squared deviations."""
        shift, share = mean - self.mean, count / (self.count + count)
        self._squares = self._squares + squares + shift**2 * (self.count * share)
        self.mean = self.mean + share * shift
        self.count += count

    @property
    def variance(self) -> FloatArray:
        return self._squares / max(self.count - 1, 1)


@dataclass(frozen=True)
class Waic:
    """The widely applicable information criterion, on the deviance scale: lower is better.

    Attributes
    ----------
    waic, se : float
        The criterion, and its standard error over sites.
    p_waic : float
        The effective number of parameters.
    n_unreliable : int
        Number of terms whose log-likelihood has a posterior variance above 0.4.
    pointwise : ndarray
        Each term's unweighted contribution to `waic`.
    """

    waic: float
    se: float
    p_waic: float
    n_unreliable: int
    pointwise: FloatArray

    def __repr__(self) -> str:
        return (
            f"Waic(waic={self.waic:.2f}, se={self.se:.2f}, p_waic={self.p_waic:.2f}, "
            f"n_unreliable={self.n_unreliable})"
        )


def total_and_error(pointwise: FloatArray, copies: FloatArray) -> tuple[float, float]:
    """Return the sum of terms that are each counted `copies` times, and its standard error."""
    total = float((copies * pointwise).sum())
    return total, float(np.sqrt((copies * (pointwise - total / copies.sum()) ** 2).sum()))


class RunningWaic:
    """WAIC from blocks of pointwise log-likelihoods, (n_draws, ...)."""

    def __init__(self) -> None:
        self.moments = RunningMoments()
        self._log_total: FloatArray = np.full((), -np.inf)

    def add(self, block: FloatArray) -> None:
        self.moments.add(block)
        top = block.max(axis=0)
        self._log_total = np.logaddexp(self._log_total, top + np.log(np.exp(block - top).sum(0)))

    def merge(self, other: "RunningWaic") -> None:
        """Add the draws that another chain has accumulated."""
        self.moments.merge(other.moments)
        self._log_total = np.logaddexp(self._log_total, other._log_total)

    @property
    def log_predictive(self) -> FloatArray:
        """The log of each term's likelihood averaged over the draws."""
        return np.asarray(self._log_total - np.log(self.moments.count))

    def result(self, weights: FloatArray | float = 1.0) -> Waic:
        """Return the criterion. `weights` counts the copies of each term, and broadcasts."""
        variance = self.moments.variance
        pointwise = -2 * (self.log_predictive - variance)
        copies = np.broadcast_to(weights, pointwise.shape)
        return Waic(
            *total_and_error(pointwise, copies),
            p_waic=float((copies * variance).sum()),
            n_unreliable=int(((variance > WAIC_VARIANCE_LIMIT) & (copies > 0)).sum()),
            pointwise=pointwise,
        )
