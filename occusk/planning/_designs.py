"""Sampling designs for one stratum, each with its estimator (Leecaster 1999, section 6.2).

`size` is a site's positive measure of size: its predicted probability, kept above any floor.
`truth` is each site's chance of being occupied, independently of the others, so that a known truth
is the special case of zeros and ones.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from occusk._typing import FloatArray, IntArray
from occusk.planning._random_groups import PickChance


class Selection(NamedTuple):
    """Distinct sites of a stratum. The estimated total is the weighted sum of their presences."""

    sites: IntArray
    weights: FloatArray
    #: The cluster of each site, counted from 0, in a cluster sample.
    clusters: IntArray | None = None


def _expected_squares(truth: FloatArray, share: FloatArray | float) -> FloatArray:
    """Return E (present − share × total)² for each site. Every design's variance sums these."""
    spread = truth * (1 - truth)
    squares = (truth - share * truth.sum()) ** 2 + spread * (1 - 2 * share)
    return np.asarray(squares + share**2 * spread.sum())


class SamplingDesign(ABC):
    """A design for any sample size `n`. With `ratio`, it uses the ratio estimator."""

    def __init__(self, size: FloatArray, ratio: bool = False) -> None:
        self.size = size
        self.ratio = ratio
        self.n_sites = size.size

    @cached_property
    def share(self) -> FloatArray:
        """The chance of each site in one draw proportional to size."""
        return np.asarray(self.size / self.size.sum())

    @abstractmethod
    def inclusion(self, n: int) -> FloatArray:
        """Return the chance that each site is visited."""

    @abstractmethod
    def variance(self, n: int, truth: FloatArray) -> float:
        """Return the variance of the estimated total; for a ratio, to first order."""

    @abstractmethod
    def draw(self, n: int, rng: np.random.Generator) -> Selection:
        """Draw a sample."""

    @abstractmethod
    def estimate_variance(self, n: int, selection: Selection, present: FloatArray) -> float:
        """Estimate the variance of the total from the sample alone."""


class FixedSizeDesign(SamplingDesign):
    """A design of exactly `n` sites whose variance is `unit_variance` times a factor in `n`."""

    @abstractmethod
    def unit_variance(self, truth: FloatArray) -> float:
        """Return the variance of a total estimated from one site."""

    @abstractmethod
    def factor(self, n: int | IntArray) -> float | FloatArray:
        """Return about 1/n − 1/n_sites. It is convex in `n`, which allocation relies on."""

    def variance(self, n: int, truth: FloatArray) -> float:
        return 0.0 if n == self.n_sites else float(self.factor(n)) * self.unit_variance(truth)

    @abstractmethod
    def hit_rate(self, truth: FloatArray) -> float:
        """Return the chance that a single draw is an occupied site."""

    def detections(self, n: int, truth: FloatArray) -> float:
        """Return the expected number of occupied sites in the sample."""
        return float(self.inclusion(n) @ truth)


class Simple(FixedSizeDesign):
    """Simple random sampling without replacement."""

    def inclusion(self, n: int) -> FloatArray:
        return np.full(self.n_sites, n / self.n_sites)

    def unit_variance(self, truth: FloatArray) -> float:
        share = self.share if self.ratio else 1 / self.n_sites
        return self.n_sites * float(_expected_squares(truth, share).sum())

    def factor(self, n: int | IntArray) -> float | FloatArray:
        return (self.n_sites - n) / (n * max(self.n_sites - 1, 1))

    def hit_rate(self, truth: FloatArray) -> float:
        return float(truth.mean())

    def draw(self, n: int, rng: np.random.Generator) -> Selection:
        return self.select(rng.choice(self.n_sites, n, replace=False))

    def select(self, sites: IntArray) -> Selection:
        weight = 1 / self.share[sites].sum() if self.ratio else self.n_sites / sites.size
        return Selection(sites, np.full(sites.size, weight))

    def estimate_variance(self, n: int, selection: Selection, present: FloatArray) -> float:
        if n == self.n_sites:
            return 0.0
        share = self.share[selection.sites] if self.ratio else 1 / self.n_sites
        residual = selection.weights * (present - share * (selection.weights @ present))
        return (1 - n / self.n_sites) * n / (n - 1) * float(residual @ residual)


class RaoHartleyCochran(FixedSizeDesign):
    """Split the sites at random into `n` groups, and draw one from each in proportion to size."""

    def groups(self, n: int) -> list[tuple[int, int]]:
        """Return (sites in a group, number of such groups), as even as whole numbers allow."""
        small, n_large = divmod(self.n_sites, n)
        return [pair for pair in ((small, n - n_large), (small + 1, n_large)) if pair[1]]

    @cached_property
    def _pick_chance(self) -> PickChance:
        return PickChance(self.share)

    def _squared_group_sizes(self, n: int | IntArray) -> int | IntArray:
        small = self.n_sites // n
        return self.n_sites * (2 * small + 1) - n * small * (small + 1)

    def inclusion(self, n: int) -> FloatArray:
        chances = [count * self._pick_chance(length) for length, count in self.groups(n)]
        return np.asarray(np.minimum(np.sum(chances, axis=0), 1))

    def unit_variance(self, truth: FloatArray) -> float:
        return float((_expected_squares(truth, self.share) / self.share).sum())

    def factor(self, n: int | IntArray) -> float | FloatArray:
        pairs = max(self.n_sites * (self.n_sites - 1), 1)
        return (self._squared_group_sizes(n) - self.n_sites) / pairs

    def hit_rate(self, truth: FloatArray) -> float:
        return float(self.share @ truth)

    def draw(self, n: int, rng: np.random.Generator) -> Selection:
        order, start = rng.permutation(self.n_sites), 0
        sites, totals = [], []
        for length, count in self.groups(n):
            members = order[start : start + length * count].reshape(count, length)
            start += members.size
            cumulative = self.share[members].cumsum(axis=1)
            pick = (cumulative < rng.random((count, 1)) * cumulative[:, -1:]).sum(axis=1)
            sites.append(members[np.arange(count), pick])
            totals.append(cumulative[:, -1])
        return self.select(np.concatenate(sites), np.concatenate(totals))

    def select(self, sites: IntArray, group_shares: FloatArray) -> Selection:
        return Selection(sites, group_shares / self.share[sites])

    def estimate_variance(self, n: int, selection: Selection, present: FloatArray) -> float:
        if n == self.n_sites:
            return 0.0
        squares = int(self._squared_group_sizes(n))
        spread = _spread_of_draws(self.share, selection, present)
        return (squares - self.n_sites) / (self.n_sites**2 - squares) * spread


class WithReplacement(SamplingDesign):
    """Independent draws in proportion to size, with the Hansen–Hurwitz estimator."""

    def inclusion(self, n: int) -> FloatArray:
        with np.errstate(divide="ignore"):
            return np.asarray(-np.expm1(n * np.log1p(-self.share)))

    def variance(self, n: int, truth: FloatArray) -> float:
        return float((_expected_squares(truth, self.share) / self.share).sum()) / n

    def draw(self, n: int, rng: np.random.Generator) -> Selection:
        return self.select(rng.choice(self.n_sites, n, p=self.share))

    def select(self, draws: IntArray) -> Selection:
        sites, times = np.unique(draws, return_counts=True)
        return Selection(sites, times / (draws.size * self.share[sites]))

    def estimate_variance(self, n: int, selection: Selection, present: FloatArray) -> float:
        return _spread_of_draws(self.share, selection, present) / (n - 1)


def _spread_of_draws(share: FloatArray, selection: Selection, present: FloatArray) -> float:
    """Return the weighted mean square of the one-site estimates about the total."""
    drawn = share[selection.sites]
    return float(selection.weights * drawn @ (present / drawn - selection.weights @ present) ** 2)


class Poisson(SamplingDesign):
    """Poisson sampling: sites are included independently, so `n` is the expected sample size."""

    def __init__(self, size: FloatArray, ratio: bool = False) -> None:
        super().__init__(size, ratio)
        self._inclusion: dict[int, FloatArray] = {}

    def inclusion(self, n: int) -> FloatArray:
        if n not in self._inclusion:
            self._inclusion[n] = self._capped(n)
        return self._inclusion[n]

    def _capped(self, n: int) -> FloatArray:
        """Return inclusion probabilities proportional to size, capped at 1 and summing to `n`."""
        if n == self.n_sites:
            return np.ones(n)
        ordered = np.partition(self.size, self.n_sites - n)
        largest = np.sort(ordered[-n:])
        # Entry i is the scale that results if every site larger than largest[i] is certain.
        scale = np.arange(1, n + 1) / (ordered[:-n].sum() + largest.cumsum())
        return np.asarray(np.minimum(self.size * scale[scale * largest <= 1][-1], 1))

    def variance(self, n: int, truth: FloatArray) -> float:
        squares = _expected_squares(truth, 1 / self.n_sites if self.ratio else 0.0)
        return float((1 / self.inclusion(n) - 1) @ squares)

    def draw(self, n: int, rng: np.random.Generator) -> Selection:
        return self.select(n, np.flatnonzero(rng.random(self.n_sites) < self.inclusion(n)))

    def select(self, n: int, sites: IntArray) -> Selection:
        weights = 1 / self.inclusion(n)[sites]
        if self.ratio and sites.size:
            weights *= self.n_sites / weights.sum()
        return Selection(sites, weights)

    def estimate_variance(self, n: int, selection: Selection, present: FloatArray) -> float:
        unsampled, count = 1 - self.inclusion(n)[selection.sites], selection.sites.size
        if not self.ratio:
            return float(unsampled @ (selection.weights * present) ** 2)
        if count < 2:
            return np.nan
        residual = selection.weights * (present - selection.weights @ present / self.n_sites)
        # The mean was estimated from the same sites, which costs one degree of freedom.
        return count / (count - 1) * float(unsampled @ residual**2)
