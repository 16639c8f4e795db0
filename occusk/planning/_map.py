"""The map that a plan is made from, and other values given site by site."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from occusk._runtime import warn
from occusk._typing import FloatArray, IntArray
from occusk.exceptions import DataWarning


def as_numbers(name: str, values: Any) -> FloatArray:
    """Return one column of floats, with NaN for whatever is missing."""
    try:
        if hasattr(values, "isna"):
            values = values.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
        numbers: FloatArray = np.ma.filled(np.ma.array(values, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers only: {error}.") from error
    if numbers.ndim == 2 and numbers.shape[1] == 1:
        numbers = numbers[:, 0]
    if numbers.ndim != 1:
        raise ValueError(
            f"{name} must be one column with a value for each site, but has shape "
            f"{numbers.shape}. Pick the column, or flatten a raster with .ravel()."
        )
    return np.asarray(numbers)


def _index_of(values: Any) -> Any:
    return values.index if hasattr(values, "iloc") else None


@dataclass(frozen=True)
class OccupancyMap:
    """Every site's probability, the positions of those that have one, and any pandas labels."""

    probability: FloatArray
    mapped: IntArray
    labels: Any

    @classmethod
    def read(cls, probability: ArrayLike) -> "OccupancyMap":
        values = as_numbers("probability", probability)
        outside = np.flatnonzero((values < 0) | (values > 1))
        if outside.size:
            raise ValueError(
                f"probability must lie between 0 and 1, but is {values[outside[0]]:g} at position "
                f"{outside[0]}. Pass predicted probabilities, not logits or percentages."
            )
        mapped = np.flatnonzero(~np.isnan(values))
        if mapped.size == 0:
            raise ValueError("probability has no values, so there are no sites to choose from.")
        if mapped.size < values.size:
            warn(
                f"{values.size - mapped.size:,} of {values.size:,} sites have no probability "
                "(NaN). They are never drawn, and the total leaves them out. If they belong to the "
                "region, give them a probability, such as the mean.",
                DataWarning,
            )
        return cls(values, mapped, _index_of(probability))

    def values_at(self, name: str, values: ArrayLike, sites: IntArray) -> FloatArray:
        """Return the values of `sites`, from a column for just these sites or for the whole map.

        A pandas column is matched by its labels, so that a reordered one is not paired by position.
        """
        numbers, index = as_numbers(name, values), _index_of(values)
        n_sites = self.probability.size
        if index is not None and (rows := self._rows_by_label(name, index, sites)) is not None:
            return numbers[rows]
        if numbers.size == sites.size:
            return numbers
        if numbers.size == n_sites:
            return numbers[sites]
        needed = f"{sites.size:,} sites in question, or for each of the " * (sites.size < n_sites)
        raise ValueError(
            f"{name} has {numbers.size:,} values. Give one for each of the {needed}{n_sites:,} "
            "sites of the map."
        )

    def _rows_by_label(self, name: str, index: Any, sites: IntArray) -> IntArray | None:
        """Return where `index` holds each of `sites`, or None if it does not name sites."""
        if self.labels is None:
            # The map came without ids, so an index means something only if it is the sample itself.
            is_sample = sites.size < self.mapped.size and index.size == sites.size
            matches = is_sample and index.isin(sites).all() and index.is_unique
            whole = index.size == self.probability.size and index.is_unique
            if whole and not index.is_monotonic_increasing and index.isin(range(index.size)).all():
                warn(
                    f"The rows of {name} have been reordered, and probability has no index to "
                    f"match them by, so they were paired by position. If that is right, pass "
                    f"{name}.to_numpy(); if the index counts the map's sites, {name}.sort_index().",
                    DataWarning,
                )
            return np.asarray(index.get_indexer(sites)) if matches else None
        wanted = self.labels[sites]
        if index.equals(self.labels) or index.equals(wanted):
            return None
        covers = index.is_unique and wanted.is_unique and wanted.isin(index).all()
        if np.array_equal(index, np.arange(index.size)) and not (
            covers and index.isin(self.labels).all()
        ):
            return None
        if not covers:
            raise ValueError(
                f"The index of {name} does not name each site once, as the index of probability "
                "does. Use the same site ids, or pass an array in the sites' order."
            )
        return np.asarray(index.get_indexer(wanted))

    def name_of(self, site: int) -> str:
        return f"position {site}" if self.labels is None else f"site {self.labels[site]}"
