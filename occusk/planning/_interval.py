"""A confidence interval for the estimated number of occupied sites.

The occupied share of the unsampled sites is given a beta distribution with the estimated mean and
variance. Each limit is computed as if half an extra, heavily weighted site had been observed: empty
for the lower limit and occupied for the upper. This is the modification of Fay and Feuer (1997),
halved as in a mid-p interval. A stratum with no detections therefore still adds uncertainty.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from occusk._typing import FloatArray, IntArray


class UnsampledSites(NamedTuple):
    """The summary of a sample that is needed to bound the occupancy of the unsampled sites."""

    n_sites: int
    #: The numbers of sampled sites found occupied, and found empty.
    n_present: int
    n_absent: int
    #: The weight of the extra site: sum(w²) / sum(w) over the sampling weights w.
    heavy: float
    #: The degrees of freedom of the variance, if it comes from clusters.
    freedom: float

    @classmethod
    def of(
        cls, n_sites: int, parts: Sequence[tuple[Any, Any]], sites: IntArray, present: FloatArray
    ) -> "UnsampledSites":
        weights = np.concatenate([chosen.weights for _, chosen in parts])
        heavy, freedom = weights @ weights / max(weights.sum(), 1), np.inf
        if (clusters := parts[0][1].clusters) is not None:
            freedom = len(np.unique(clusters)) - 1
        found = int(present.sum())
        return cls(n_sites, found, sites.size - found, float(heavy), freedom)

    def interval(self, total: float, variance: float, level: float) -> tuple[float, float]:
        least, most = float(self.n_present), float(self.n_sites - self.n_absent)
        if least == most or np.isnan(variance):
            return least, most
        tail = special.ndtr(special.stdtrit(self.freedom, (1 - level) / 2))
        # A design in proportion to size can estimate more sites than there are.
        room = most - least
        share = float(np.clip((total - least) / room, 0, 1))
        limits = []
        for side, probability in (0, tail), (1, 1 - tail):
            move = (side - share) * min(self.heavy / room, 0.5)
            mean, spread = share + move / 2, variance / room**2 + move**2 / 2
            size = max(mean * (1 - mean) / spread - 1, 1.0) if 0 < mean < 1 else np.nan
            limit = special.betaincinv(mean * size, (1 - mean) * size, probability)
            limits.append(least + room * (side if np.isnan(limit) else float(limit)))
        # If most sites seem occupied, cover the normal interval too: a sample of random size
        # can then err by more than the beta distribution allows.
        margin = -special.ndtri(tail) * variance**0.5 * (share > 0.5)
        lower, upper = np.clip([total - margin, total + margin], least, most)
        return min(limits[0], float(lower)), max(limits[1], float(upper))
