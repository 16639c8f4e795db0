"""The chance that a site is the one drawn, in proportion to size, from a random group.

The usual answer, the site's share of the whole, holds only for large groups, and can promise more
detections than there are occupied sites. The true chance is E[share / (share + others)], where
`others` sums the rest of the group. Writing 1/x as ∫ exp(−t x) dt turns that sum into a product,
and the trapezoid rule in log t converges geometrically.
"""

import numpy as np

from occusk._typing import FloatArray

_MAX_EXACT_SITES = 200
_N_KNOTS = 400
_LOG_STEP = 0.3


class PickChance:
    """Given a group size, returns each site's probability of being in that group and drawn."""

    def __init__(self, share: FloatArray) -> None:
        self.share = share
        self.exact = share.size <= _MAX_EXACT_SITES
        self.knots = share
        if not self.exact:
            # Sites of nearly one size are pooled, so that the integrals do not grow with the map.
            log_prior_mass = np.log(share / share.min())
            bins = (log_prior_mass * (_N_KNOTS / (log_prior_mass.max() + 1e-6))).astype(np.intp)
            counts = np.bincount(bins)
            self.counts = counts[counts > 0]
            self.knots = np.bincount(bins, share)[counts > 0] / self.counts
            self.knot_of_site = (np.cumsum(counts > 0) - 1)[bins]
        self.t = np.exp(np.arange(-32, np.log(40 / share.min()), _LOG_STEP))
        self.decay = np.exp(-np.outer(self.knots, self.t))

    def __call__(self, length: int) -> FloatArray:
        if length == 1:
            return np.full(self.share.size, 1 / self.share.size)
        others = self._exact_others(length) if self.exact else self._independent_others(length)
        per_share = (self.decay * others) @ self.t
        chance = self.share * (per_share if self.exact else per_share[self.knot_of_site])
        return np.asarray(chance / chance.sum())

    def _independent_others(self, length: int) -> FloatArray:
        """Return E exp(−t × others), as if the others were drawn with replacement."""
        mean = (self.counts @ self.decay - self.decay) / (self.share.size - 1)
        return np.asarray(np.clip(mean, 0, 1) ** (length - 1))

    def _exact_others(self, length: int) -> FloatArray:
        """Return E exp(−t × others) up to a constant: a symmetric polynomial of the other sites."""

        def running(decay: FloatArray) -> FloatArray:
            table = np.zeros((len(decay), length, self.t.size))
            table[:, 0] = 1
            for site in range(1, len(decay)):
                table[site, 1:] = table[site - 1, 1:] + decay[site - 1] * table[site - 1, :-1]
            return table

        before, after = running(self.decay), running(self.decay[::-1])
        return np.asarray(np.einsum("skt,skt->st", before, after[::-1, ::-1]))
