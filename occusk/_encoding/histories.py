"""Validate the detection histories y, the site weights and groups, and their pairing with X.

y has a row for each site and a column for each visit. A record is the value in one cell.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import model_selection

from occusk._arguments import listing
from occusk._encoding.seasons import has_seasons, has_sources
from occusk._numerics.latent.density import SOURCE
from occusk._runtime import warn
from occusk._typing import BoolArray, FloatArray, IntArray
from occusk.exceptions import DataWarning

#: scikit-learn's splitters that need one class for each site. They are given "detected or not".
_STRATIFIED = (
    model_selection.RepeatedStratifiedKFold,
    model_selection.StratifiedGroupKFold,
    model_selection.StratifiedKFold,
    model_selection.StratifiedShuffleSplit,
)


class Records(NamedTuple):
    """What the cells of y may hold. It checks the data of a fit and new data alike."""

    #: Takes a vector of finite numbers, and says which of them are allowed.
    is_valid: Callable[[FloatArray], BoolArray]
    #: The advice that the error message gives for an invalid cell.
    remedy: str
    #: The meaning of each code, if the records are states. A plot's legend shows them.
    codes: tuple[str, ...] | None = None
    #: Whether a record can be any number, and not only one of a few codes.
    is_measurement: bool = False
    #: Takes the place of `read_histories`, where the columns of y hold different kinds of record.
    reader: Callable[[Any], FloatArray] | None = None

    @classmethod
    def of_codes(cls, meanings: Sequence[str]) -> "Records":
        """Return records that are 0, 1, 2, … with these meanings."""
        codes = "".join(f"{code} for {meaning}, " for code, meaning in enumerate(meanings))
        remedy = f"Use {codes}and NaN for a visit not made."
        return cls(partial(np.isin, test_elements=range(len(meanings))), remedy, tuple(meanings))


def is_count(values: FloatArray) -> BoolArray:
    return np.asarray((values >= 0) & (values == np.floor(values)))


#: Plain detections. A count above 1 is taken as one detection, with a warning.
DETECTIONS = Records(is_count, "Use 1 for a detection, 0 for none, and NaN for a visit not made.")


def site_index(data: Any) -> pd.Index | None:
    """Return the site ids that a pandas object carries."""
    return data.index if isinstance(data, pd.DataFrame | pd.Series) else None


def _as_numbers(cells: Any) -> FloatArray:
    """Convert cell by cell, marking with -inf whatever is not a number."""
    numbers = pd.to_numeric(pd.Series(cells.ravel(), dtype=object), errors="coerce")
    values = numbers.to_numpy(dtype=float, na_value=np.nan).reshape(cells.shape)
    return np.where(np.isnan(values) & ~pd.isna(cells), -np.inf, values)


def read_histories(y: Any, records: Records = DETECTIONS) -> FloatArray:
    """Return y as (n_sites, n_visits) of valid records, with NaN for a visit not made."""
    if y is None:
        raise ValueError("An occupancy model requires y to be passed, but the target y is None.")
    if records.reader is not None:
        return records.reader(y)
    if has_sources(y):
        raise ValueError(
            f"y holds the sources {listing(y.columns.unique(SOURCE))}. Give the family "
            "observation=Sources([…]) with a model of each, or choose one of them."
        )
    if sparse.issparse(y):
        raise ValueError("y cannot be sparse, which would hide the visits not made.")
    if isinstance(y, np.ma.MaskedArray):
        y = np.ma.filled(y.astype(float), np.nan)
    try:
        cells = np.asarray(y)
    except ValueError as error:
        raise ValueError("The rows of y differ in length. Pad the short ones with NaN.") from error
    if cells.dtype.kind == "c":
        raise ValueError(f"Complex data not supported in y. {records.remedy}")
    if cells.ndim == 1:
        cells = cells[:, None]
    if cells.ndim != 2 or cells.size == 0:
        raise ValueError(
            f"y must have a row for each site and a column for each visit, not shape {cells.shape}."
        )
    if isinstance(y, pd.DataFrame) and y.columns.nlevels > 1 and not has_seasons(y):
        species = y.columns.unique(0)
        if len(species) > 1 or y.columns.nlevels > 2:
            raise ValueError(
                f"y holds several species ({listing(species)}). Choose one: "
                f"y[{species.tolist()[0]!r}]. If they are seasons, name the levels of its columns "
                "('season', 'visit'), in that order."
            )
    if cells.dtype.kind in "US":
        # "001" would pass for the number 1, and a history be taken for one visit.
        cells = cells.astype(object)
    values = cells.astype(float, copy=False) if cells.dtype.kind in "biuf" else _as_numbers(cells)
    if cells.dtype == object:
        # Several digits in one cell are a whole history, unless they can be one measurement.
        digits = re.compile(r"0\d+" if records.is_measurement else r"\d\d+")
        packed = np.frompyfunc(lambda c: isinstance(c, str) and bool(digits.fullmatch(c)), 1, 1)
        values[packed(cells).astype(bool)] = -np.inf

    unusual = ~np.isnan(values)
    if not records.is_measurement:
        unusual &= (values != 0) & (values != 1)
    if not unusual.any():
        return values
    invalid = np.isinf(values)
    if (finite := unusual & ~invalid).any():
        invalid[finite] = ~records.is_valid(values[finite])
    if invalid.any():
        site, visit = np.argwhere(invalid)[0]
        cell = cells[site, visit]
        raise ValueError(
            f"y holds {cell if isinstance(cell, np.generic) else repr(cell)} at "
            f"{_place(y, site, visit)}. {records.remedy}"
        )
    if records != DETECTIONS:
        return values
    site, visit = np.argwhere(unusual)[0]
    warn(
        f"y holds {unusual.sum()} counts above 1, such as {values[site, visit]:g} at "
        f"{_place(y, site, visit)}. Each is taken as one detection. {records.remedy} To model the "
        "counts, give the family observation=Counts().",
        DataWarning,
    )
    return np.minimum(values, 1.0)


def _place(y: Any, site: int, visit: int) -> str:
    index = site_index(y)
    name = f"site {site} (counting from 0)" if index is None else f"site {index[site]}"
    column = f" (column {y.columns[visit]!r})" if isinstance(y, pd.DataFrame) else ""
    return f"{name}, visit {visit + 1}{column}"


def read_weights(sample_weight: Any, n_sites: int) -> FloatArray:
    """Return one finite, non-negative weight for each site."""
    if sample_weight is None:
        return np.ones(n_sites)
    weights = np.asarray(sample_weight, dtype=float)
    if weights.ndim == 0:
        weights = np.full(n_sites, weights)
    if weights.shape != (n_sites,):
        raise ValueError(
            f"sample_weight must have one value for each of the {n_sites} sites, "
            f"not shape {weights.shape}."
        )
    invalid = ~np.isfinite(weights) | (weights < 0)
    if invalid.any():
        raise ValueError(
            f"sample_weight is {weights[invalid][0]} at position {invalid.argmax()}. "
            "Weights must be finite and not negative."
        )
    if not weights.any():
        raise ValueError("sample_weight is zero at every site. Give some site a positive weight.")
    return weights


def read_groups(groups: Any, n_sites: int, **paired: Any) -> IntArray | None:
    """Return a code from 0 for the group of each site, in order of first appearance."""
    if groups is None:
        return None
    labels = np.asarray(groups)
    if labels.shape != (n_sites,):
        raise ValueError(
            f"groups must have one label for each of the {n_sites} sites, not shape {labels.shape}."
        )
    check_same_sites(**paired, groups=groups)
    codes = pd.factorize(labels)[0]
    if codes.min() < 0:
        raise ValueError(f"groups is missing at position {codes.argmin()}. Give each site a group.")
    return np.asarray(codes, dtype=np.intp)


def fold_counts(splitter: Any, X: Any, y: Any, groups: Any) -> tuple[IntArray, IntArray]:
    """Return how often each fold trains on and tests on each row, each (n_folds, n_rows)."""
    if isinstance(splitter, _STRATIFIED):
        y = site_outcomes(y)[1]
    splits = list(splitter.split(np.empty((len(y), 0)) if X is None else X, y, groups))
    if not splits:
        raise ValueError("cv gave no folds. A generator is spent after one use: pass a list.")
    rows = np.arange(len(y))
    counts = [
        [
            np.bincount(rows[np.asarray(side) if len(side) else []], minlength=len(y))
            for side in split
        ]
        for split in splits
    ]
    train, test = np.array(counts, np.min_scalar_type(-1 - np.max(counts))).swapaxes(0, 1)
    return train, test


def fold_rows(counts: IntArray) -> IntArray:
    """Return the rows of one side of a fold, each as often as it is counted."""
    return np.arange(len(counts)).repeat(counts)


def site_outcomes(y: Any) -> tuple[BoolArray, BoolArray]:
    """Return which sites were surveyed, and at which anything was detected, for any shape of y."""
    if y is None:
        raise ValueError("y is needed, to tell the sites with a detection from the rest.")
    cells = np.asarray(as_one_table(y))
    cells = cells.reshape(len(cells), -1)
    values = cells.astype(float, copy=False) if cells.dtype.kind in "biuf" else _as_numbers(cells)
    return np.asarray(~np.isnan(values).all(axis=1)), np.asarray((values > 0).any(axis=1))


def as_one_table(y: Any) -> Any:
    """Join a dict from species to histories, so that its rows are sites."""
    if not isinstance(y, Mapping):
        return y
    sites = next((index for index in map(site_index, y.values()) if index is not None), None)
    first = next(iter(y.values()), None)
    if isinstance(first, pd.DataFrame) and all(
        first.columns.equals(getattr(each, "columns", None)) for each in y.values()
    ):
        parts = {name: each.set_axis(sites) for name, each in y.items()}
        return pd.concat(
            parts, axis=1, names=["species", *(n or "visit" for n in first.columns.names)]
        )
    parts = {name: pd.DataFrame(np.asarray(each), sites) for name, each in y.items()}
    return pd.concat(parts, axis=1, names=["species", "visit"])


def like_histories(
    values: FloatArray, y: Any, species: pd.Index | None = None, visits: pd.Index | None = None
) -> Any:
    """Give simulated histories the labels of y.

    `species` gives the order of their last axis, and `visits` labels that are not in y's order.
    """
    if not isinstance(y := as_one_table(y), pd.DataFrame):
        return values
    columns = y.columns if visits is None else visits
    if values.ndim == 3:  # Columns are (species, visit), where the array has species last.
        if species is not None:
            level = columns.names.index("species") if "species" in columns.names else 0
            visits = columns.droplevel(level).unique() if visits is None else visits
            visits = visits if len(visits) == values.shape[1] else pd.RangeIndex(values.shape[1])
            blank = dict.fromkeys(species, pd.DataFrame(columns=visits))
            columns = pd.concat(blank, axis=1, names=[species.name]).columns
        values = values.transpose(0, 2, 1).reshape(len(values), -1)
    return pd.DataFrame(values, index=y.index, columns=columns)


def check_same_sites(**named: Any) -> None:
    """Refuse to pair by position the rows of pandas objects that name different sites."""
    indexes = [(name, site_index(data)) for name, data in named.items()]
    labelled = [(name, index) for name, index in indexes if index is not None]
    for position, (first_name, first) in enumerate(labelled):
        for second_name, second in labelled[position + 1 :]:
            if len(first) != len(second) or first.equals(second):
                continue
            if _is_unlabelled(first, second) or _is_unlabelled(second, first):
                continue
            row = next((i for i, (a, b) in enumerate(zip(first, second, strict=True)) if a != b), 0)
            raise ValueError(
                f"{first_name} and {second_name} are indexed by different sites: row {row} is "
                f"{first[row]} in {first_name} and {second[row]} in {second_name}. Align them, as "
                f"in {second_name}.loc[{first_name}.index], or pass arrays to pair by position."
            )


def _is_unlabelled(index: pd.Index, other: pd.Index) -> bool:
    """Say whether `index` only counts rows, and `other` cannot be those rows in another order."""
    if not index.equals(pd.RangeIndex(len(index))):
        return False
    return not pd.api.types.is_numeric_dtype(other.dtype)


def read_copies(sample_weight: Any, n_sites: int) -> IntArray:
    """Return the weights as whole numbers of copies of each site, and refuse fractions."""
    weights = read_weights(sample_weight, n_sites)
    if (weights != weights.round()).any():
        raise ValueError(
            "Here sample_weight counts copies of a site, so must be whole numbers. For weights "
            "from the design of a sample, give the estimator weights='sampling'."
        )
    return weights.astype(np.intp)
