"""A plan, a sample drawn from it, and the total that the sample gives."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from occusk._arguments import check_level
from occusk._display import Summary
from occusk._runtime import as_generator, warn
from occusk._typing import FloatArray, IntArray, SamplingWeights, Seed
from occusk.exceptions import DataWarning
from occusk.planning._designs import SamplingDesign, Selection
from occusk.planning._interval import UnsampledSites
from occusk.planning._map import OccupancyMap

#: Warn when a side of the interval is this many times as long as the normal one.
_MOST_SKEW = 1.3


class Stratum(NamedTuple):
    sites: IntArray
    design: SamplingDesign
    n: int
    cost: float


@dataclass(frozen=True)
class Total:
    """The result of `Sample.estimate_total`.

    Attributes
    ----------
    total, se : float
        The estimated number of occupied sites on the map, and its standard error.
    n_detections : int
        The occupied sites found.
    """

    total: float
    se: float
    n_detections: int
    _uncertain: UnsampledSites | None = field(default=None, repr=False, compare=False)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return a confidence interval that, unlike ± 1.96 se, is valid for a rare species."""
        check_level(level)
        if self._uncertain is None:
            raise ValueError("Only the result of Sample.estimate_total has an interval.")
        return self._uncertain.interval(self.total, self.se**2, level)


class Plan:
    """A way of choosing sites, made by `plan_survey`.

    Where a method takes `truth`, it is 0 or 1 for each site of the map. Without it the answer is
    the expectation when sites are occupied independently with their predicted probabilities. Other
    probabilities may be given as `truth`, to see what a wrong map would do.

    Attributes
    ----------
    design : str
        The design's name.
    n : int
        The sample size: the number of draws if with replacement, and its mean if Poisson or in
        clusters.

    Examples
    --------
    >>> from occusk.planning import plan_survey
    >>> plan = plan_survey([0.1, 0.2, 0.3, 0.8], n=2, design="simple")
    >>> plan.expected_detections([0, 0, 1, 1]), round(plan.variance([0, 0, 1, 1]), 3)
    (1.0, 1.333)
    """

    def __init__(self, design: str, sites: OccupancyMap, strata: list[Stratum]) -> None:
        self.design = design
        self.n = sum(stratum.n for stratum in strata)
        self._map = sites
        self._strata = strata

    def __repr__(self) -> str:
        return (
            f"Plan(design={self.design!r}, n={self.n}, n_sites={self._map.mapped.size}, "
            f"allocation={self.allocation.tolist()})"
        )

    @property
    def allocation(self) -> IntArray:
        """The sample size of each stratum, from the least likely stratum up."""
        return np.array([stratum.n for stratum in self._strata])

    @property
    def cost(self) -> float:
        """The sample size of each stratum times its mean cost of a site, summed."""
        return float(sum(stratum.n * stratum.cost for stratum in self._strata))

    @property
    def stratum(self) -> IntArray:
        """Each site's stratum, counted from 0; −1 where the map has no probability."""
        labels = np.full(self._map.probability.size, -1)
        for number, stratum in enumerate(self._strata):
            labels[stratum.sites] = number
        return labels

    @property
    def inclusion_probability(self) -> FloatArray:
        """Each site's chance of being visited; close but not exact for RHC on over 200 sites."""
        chance = np.zeros(self._map.probability.size)
        for stratum in self._strata:
            chance[stratum.sites] = stratum.design.inclusion(stratum.n)
        return chance

    def expected_detections(self, truth: ArrayLike | None = None) -> float:
        """Return the expected number of distinct occupied sites in the sample."""
        values = self._truth(truth)
        return float(sum(s.design.inclusion(s.n) @ values[s.sites] for s in self._strata))

    def variance(self, truth: ArrayLike | None = None) -> float:
        """Return the variance of the estimated total; for a ratio estimator, to first order."""
        values = self._truth(truth)
        return sum(s.design.variance(s.n, values[s.sites]) for s in self._strata)

    def summary(self, truth: ArrayLike | None = None) -> Any:
        """Return a frame of each stratum's range, sites, sample, detections and variance."""

        values = self._truth(truth)
        rows = [
            {
                "lowest": self._map.probability[sites].min(),
                "highest": self._map.probability[sites].max(),
                "n_sites": sites.size,
                "n": n,
                "detections": design.inclusion(n) @ values[sites],
                "variance": design.variance(n, values[sites]),
            }
            for sites, design, n, _ in self._strata
        ]
        return Summary(rows).rename_axis("stratum")

    def draw(self, random_state: Seed = None) -> "Sample":
        """Draw the sites to visit. The same seed gives the same sample."""
        rng = as_generator(random_state)
        return Sample(self, [stratum.design.draw(stratum.n, rng) for stratum in self._strata])

    def _truth(self, truth: ArrayLike | None) -> FloatArray:
        if truth is None:
            return self._map.probability
        mapped = self._map.mapped
        values = np.zeros(self._map.probability.size)
        values[mapped] = self._map.values_at("truth", truth, mapped)
        bad = np.flatnonzero(~((values >= 0) & (values <= 1)))
        if bad.size:
            raise ValueError(
                f"truth must be 0, 1 or a probability, but is {values[bad[0]]:g} at "
                f"{self._map.name_of(bad[0])}."
            )
        return values


class Sample:
    """The sites to visit, from `Plan.draw`.

    Attributes
    ----------
    sites : ndarray of int
        Sorted positions in the map. A site drawn twice is listed once, with twice the weight.
    weights : ndarray
        The number of sites that each stands for: the total is the weighted sum of the presences.
        An estimator takes them as `sample_weight` with `weights="sampling"`.
    stratum : ndarray of int
        The stratum of each site.

    Examples
    --------
    >>> from occusk.planning import plan_survey
    >>> sample = plan_survey(np.full(1000, 0.3), n=100, design="simple").draw(random_state=0)
    >>> result = sample.estimate_total(np.arange(100) < 25)
    >>> result.total, round(result.se, 1)
    (250.0, 41.3)
    """

    def __init__(self, plan: Plan, selections: list[Selection]) -> None:
        self._map, self._design = plan._map, plan.design
        self._parts = list(zip(plan._strata, selections, strict=True))
        sites = np.concatenate([stratum.sites[chosen.sites] for stratum, chosen in self._parts])
        order = np.argsort(sites)
        counts = [chosen.sites.size for chosen in selections]
        self.sites: IntArray = sites[order]
        weights = np.concatenate([chosen.weights for chosen in selections])[order]
        self.weights: FloatArray = weights.view(SamplingWeights)
        self.stratum: IntArray = np.repeat(np.arange(len(counts)), counts)[order]
        # Read-only, because reordering `sites` in place would misalign them with their weights.
        for values in (self.sites, self.weights, self.stratum):
            values.flags.writeable = False

    def __repr__(self) -> str:
        return f"Sample(sites={np.array2string(self.sites, threshold=10, separator=', ')})"

    def estimate_total(self, present: ArrayLike) -> Total:
        """Estimate the number of occupied sites on the map, assuming that none visited was missed.

        Parameters
        ----------
        present : array-like
            1 or 0 for each of `sites`, in their order; or for each site of the map, of which only
            those drawn are read. A Series is matched by its index if the map was a Series too.

        Returns
        -------
        Total
            With a standard error from the sample alone. There is a warning where the total is so
            skewed that only its `interval` will do.
        """
        values = self._map.values_at("present", present, self.sites)
        bad = np.flatnonzero((values != 0) & (values != 1))
        if bad.size:
            raise ValueError(
                f"present must be 0 or 1 at every drawn site, but is {values[bad[0]]:g} at "
                f"{self._map.name_of(self.sites[bad[0]])}. The estimate needs all of them visited; "
                "turn counts into presences with `counts > 0`."
            )
        variance = 0.0
        for stratum, chosen in self._parts:
            found = values[np.searchsorted(self.sites, stratum.sites[chosen.sites])]
            variance += stratum.design.estimate_variance(stratum.n, chosen, found)
        total = float(self.weights @ values) if values.size or variance == 0 else np.nan
        uncertain = UnsampledSites.of(self._map.mapped.size, self._parts, self.sites, values)
        result = Total(total, variance**0.5, int(values.sum()), uncertain)
        if np.isnan(variance):
            warn(
                f"The {self._design} draw holds {self.sites.size} sites, too few for its estimator "
                "to have a standard error. Plan with a larger n, or a design of fixed size.",
                DataWarning,
            )
        elif variance < 1e-12 and self.sites.size < self._map.mapped.size:
            warn(
                "The standard error is 0 only because the sites drawn at random all agree within "
                "their strata, as when none is occupied. The total is not certain: "
                "use its interval(), or plan.variance() for the variance that the map expects.",
                DataWarning,
            )
        elif variance > 0:
            lower, upper = result.interval()
            if max(total - lower, upper - total) > _MOST_SKEW * 1.96 * result.se:
                warn(
                    f"Too few of the sites drawn decide this total for ± 1.96 standard errors to "
                    f"hold it 95% of the time. Use its interval(): {lower:.0f} to {upper:.0f}.",
                    DataWarning,
                )
        return result
