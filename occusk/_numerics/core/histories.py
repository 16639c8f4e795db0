"""Detection histories as flat arrays, which hold only the visits made, site after site.

An array over sites is (..., n_sites) and one over visits is (..., n_visits), where n_visits counts
the visits made at all the sites. A leading axis holds a batch: several data sets with the same
visits, such as simulations. A 2-D array is interleaved if it is in Fortran order.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from occusk._numerics.core.stacks import is_interleaved, pick
from occusk._typing import BoolArray, FloatArray, IntArray

#: Up to this many sites, a dense product sums over their visits faster than a sparse one.
_FEW_SITES = 64


@dataclass(frozen=True, eq=False)
class Visits:
    """Which visits belong to which site. A site may have none."""

    counts: IntArray
    #: (..., n_visits): the number of identical visits that each one stands for; None means one.
    copies: FloatArray | None = None

    @cached_property
    def edges(self) -> IntArray:
        """Where each site's visits start, and at the end their total."""
        return np.concatenate([[0], np.cumsum(self.counts)])

    @cached_property
    def site(self) -> IntArray:
        """The site of each visit."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def _range(self) -> tuple[int, int]:
        return (int(self.counts.min()), int(self.counts.max())) if len(self.counts) else (0, 0)

    @cached_property
    def _ones(self) -> FloatArray:
        return np.ones(self._range[1])

    def summing(self, columns: FloatArray) -> Any:
        """Return the matrix that sums each column times a value over each site's visits.

        `columns` is (n_visits, width), and the matrix (n_sites × width, n_visits).
        """
        n_visits, width = columns.shape
        rows, visits = self.site[:, None] * width + np.arange(width), np.arange(n_visits)[:, None]
        shape = (len(self.counts) * width, n_visits)
        if len(self.counts) <= _FEW_SITES:
            matrix = np.zeros(shape)
            matrix[rows, visits] = columns
            return matrix
        return sparse.csr_array((columns.ravel(), (rows.ravel(), visits.repeat(width))), shape)

    @cached_property
    def _membership(self) -> Any:
        return self.summing(np.ones((self.edges[-1], 1)))

    def sum_by_site(self, values: Any) -> FloatArray:
        """Sum (..., n_visits) to (..., n_sites)."""
        if values.ndim == 2 and is_interleaved(values):
            return np.asarray(self._membership @ values.T).T
        fewest, most = self._range
        shape = (*values.shape[:-1], len(self.counts))
        if fewest == most > 0:
            return np.asarray(np.dot(values.reshape(-1, most), self._ones)).reshape(shape)
        if fewest > 0:
            return np.asarray(np.add.reduceat(values, self.edges[:-1], axis=-1, dtype=float))
        total = np.zeros(shape)
        if most > 0:
            visited = np.flatnonzero(self.counts)
            total[..., visited] = np.add.reduceat(values, self.edges[visited], axis=-1, dtype=float)
        return total

    def rows_of(self, sites: IntArray) -> tuple["Visits", IntArray]:
        """Return the visits of these sites, in this order, and their indices among all visits."""
        own = Visits(self.counts[sites])
        return own, own.spread(self.edges[sites] - own.edges[:-1]) + np.arange(own.edges[-1])

    def spread(self, values: Any) -> Any:
        """Repeat (..., n_sites) to (..., n_visits)."""
        if values.ndim == 2 and is_interleaved(values):
            return values.T.take(self.site, axis=0, mode="clip").T
        return values.take(self.site, axis=-1, mode="clip")


@dataclass(frozen=True, eq=False)
class Histories:
    """What each visit recorded, in one data set or in a batch that shares its visits.

    Several species have an axis just before the visits, with NaN where one was not looked for.
    That axis is a batch if the species are independent, and part of one data set if `joint`.
    """

    visits: Visits
    #: (..., n_visits): the record of each visit, as given in y. Detections may be booleans.
    values: NDArray[Any]
    #: (..., n_sites): -inf at each site with a detection, and 0 at the others. Without false
    #: detections, that is the log-probability of the history if the site is empty.
    log_if_empty: FloatArray
    #: The record of a visit that found nothing, or one for each visit. Where it is None or NaN,
    #: every record is a detection.
    no_detection: Any = 0.0
    joint: bool = False
    #: What else the observation model is told of each visit, such as its duration.
    given: Mapping[str, FloatArray] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        visits: Visits,
        values: Any,
        no_detection: Any = 0.0,
        *,
        joint: bool = False,
        given: Mapping[str, FloatArray] | None = None,
    ) -> "Histories":
        """Build the histories from the records, finding the sites that have a detection."""
        values = np.ascontiguousarray(values)
        found = is_detection(values, no_detection)
        detected = visits.sum_by_site(found.any(axis=-2) if joint else found) > 0
        return cls(
            visits, values, np.where(detected, -np.inf, 0.0), no_detection, joint, given or {}
        )

    def with_values(self, values: Any) -> "Histories":
        """Return other records of the same visits, with the same species looked for on each."""
        values = values if self.recorded is None else np.where(self.recorded, values, np.nan)
        return self.regrouped(self.visits, values)

    def regrouped(self, visits: Visits, values: Any, rows: Any = slice(None)) -> "Histories":
        """Return these records of the visits with the indices `rows`, grouped as `visits`."""
        no_detection, given = self._of_rows(rows)
        return self.of(visits, values, no_detection, joint=self.joint, given=given)

    def _of_rows(self, rows: Any) -> tuple[Any, dict[str, FloatArray]]:
        missed = self.no_detection[rows] if np.ndim(self.no_detection) else self.no_detection
        return missed, {name: each[rows] for name, each in self.given.items()}

    @property
    def is_batch(self) -> bool:
        return self.log_if_empty.ndim > 1

    @property
    def detections(self) -> BoolArray:
        """(..., n_visits): true at each detection."""
        return is_detection(self.values, self.no_detection)

    @property
    def detected(self) -> BoolArray:
        """(..., n_sites): true where the species was ever detected."""
        return self.log_if_empty < 0

    @cached_property
    def recorded(self) -> BoolArray | None:
        """Where each species was looked for, or None if that was on every visit."""
        if self.values.dtype.kind != "f" or not (gaps := np.isnan(self.values)).any():
            return None
        return np.asarray(~gaps)

    @cached_property
    def sign(self) -> FloatArray:
        """(..., n_visits): +1 for a detection and -1 for none, as a `Link` takes them."""
        sign: FloatArray = np.multiply(self.detections, 2.0)
        sign -= 1
        return sign

    @cached_property
    def codes(self) -> IntArray:
        """The values as integers, for a model whose records are a few codes."""
        known = self.values if self.recorded is None else np.nan_to_num(self.values)
        return known.astype(np.intp)

    @cached_property
    def signed_codes(self) -> FloatArray:
        """The codes as 2 × code − 1, which is the form that the C kernel reads."""
        return self.sign if self.values.dtype == bool else 2.0 * self.codes - 1

    @cached_property
    def _log_without(self) -> dict[tuple[int, ...], FloatArray]:
        return {}

    def log_without(self, steps: Visits, codes: tuple[int, ...]) -> FloatArray:
        """Return -inf for each step with a visit that recorded one of `codes`, and otherwise 0.

        `steps` groups the visits by step, which is one season or one subunit of a site.
        """
        if codes not in self._log_without:
            shown = np.any([self.values == code for code in codes], axis=0)
            self._log_without[codes] = np.where(steps.sum_by_site(shown) > 0, -np.inf, 0.0)
        return self._log_without[codes]

    def _with(self, values: Any, log_if_empty: FloatArray) -> "Histories":
        parts = self.no_detection, self.joint, self.given
        return Histories(self.visits, values, log_if_empty, *parts)

    def select(self, datasets: IntArray) -> "Histories":
        """Return these data sets of a batch, or `self` if there is no batch."""
        if not self.is_batch:
            return self
        return self._with(pick(self.values, datasets), pick(self.log_if_empty, datasets))

    def member(self, dataset: int) -> "Histories":
        """Return one data set of a batch, without the batch axis."""
        if not self.is_batch:
            return self
        return self._with(self.values[dataset], self.log_if_empty[dataset])

    def part(self, sites: Any, rows: Any, visits: Visits) -> "Histories":
        """Return the histories of some sites, given the indices `rows` of their `visits`."""
        missed, given = self._of_rows(rows)
        own = visits, self.values[..., rows], self.log_if_empty[..., sites]
        return Histories(*own, missed, self.joint, given)


def is_detection(values: Any, no_detection: Any) -> BoolArray:
    """Say which records are detections. NaN is not one."""
    if values.dtype == bool and np.all(no_detection == 0):
        return np.asarray(values)
    made = ~np.isnan(values)
    return np.asarray(made if no_detection is None else made & (values != no_detection))
