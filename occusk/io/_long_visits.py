"""The order of the visits in a long table, and the column that each takes."""

import re
from typing import Any

import numpy as np
import pandas as pd

from occusk._runtime import as_generator
from occusk._typing import BoolArray, FloatArray, IntArray, Seed
from occusk.io import _dates, _names
from occusk.io._names import listed
from occusk.io._survey import Reading
from occusk.io._table import FileTable, is_missing
from occusk.io._values import (
    Covariates,
    coded_ids,
)


def visit_order(covariates: Covariates, name: str) -> tuple[FloatArray, bool]:
    """Return a number that orders the visit of each row, and whether it is a date."""
    table = covariates.table
    codes, labels = coded_ids(table, name, "visit")
    if _dates.looks_like_dates(labels):
        clock = _dates.parse_dates(labels, covariates.day_comes_first).clock[codes]
        if (bad := np.isnan(clock)).any():
            row = int(bad.argmax())
            raise ValueError(
                f"{name!r} orders the visits, but {labels[codes[row]]!r} on {table.where(row)} is "
                "not a date. Correct it, or name another column with visit=."
            )
        return clock, True
    numbers = pd.to_numeric(labels, errors="coerce").astype(float)
    if not np.isnan(numbers).any():
        return numbers[codes], _names.fold(name) in _names.DATE
    keys: list[Any] = list(range(len(labels)))
    if isinstance(dtype := getattr(table.columns[name], "dtype", None), pd.CategoricalDtype):
        keys = list(dtype.categories.astype(str).get_indexer(labels))
    elif all(label.lower() in _dates.MONTHS for label in labels):
        keys = [_dates.MONTHS[label.lower()] for label in labels]
    elif all(len(label) == 1 or re.search(r"\d", label) for label in labels):
        keys = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), label) for label in labels]
    order = np.argsort(keys, kind="stable")
    covariates.reading.note(f"The visits are in the order {listed(labels[order])}.")
    return np.argsort(order)[codes].astype(float), False


def dates_of_rows(covariates: Covariates) -> tuple[FloatArray, FloatArray, str] | None:
    """Find a complete column of dates, and return it as (start, end, name) for `in_rows`."""
    table = covariates.table
    for name in filter(_names.NAMED_DATE.search, table.columns):
        codes, cells = table.coded(name)
        if _dates.looks_like_dates(cells):
            try:
                clock = _dates.parse_dates(cells, covariates.day_comes_first).clock
            except ValueError:  # It is raised again if the column is used.
                continue
            if not np.isnan(clock).any():
                return clock[codes], clock[codes], name
    return None


def _rank_within(groups: IntArray) -> IntArray:
    """Number the members of each group from 0, in the order in which they stand."""
    return np.asarray(pd.Series(groups).groupby(groups).cumcount(), dtype=np.intp)


def columns_of_visits(
    site: IntArray, order: FloatArray, shared: bool, made: BoolArray, most: int | None, seed: Seed
) -> IntArray:
    """Return the column of each visit, or -1 for one left out. Visits come sorted within sites."""
    column: IntArray
    column, labels = pd.factorize(order, sort=True)
    # Labels that few sites share, such as checklist numbers, only give an order.
    if not shared or len(labels) > 2 * np.bincount(site).max():
        column = _rank_within(site)
    if most is None or column.max() < most:
        return column
    shuffled = as_generator(seed).permutation(np.flatnonzero(made))
    kept = np.sort(shuffled[_rank_within(site[shuffled]) < most])
    column = np.full(len(site), -1, dtype=np.intp)
    column[kept] = _rank_within(site[kept])
    return column


def with_a_row_for_each_visit(
    made: FileTable, records: FileTable, site: str, visit: str, reading: Reading
) -> FileTable:
    """Reshape a wide table of visit dates to one row per visit. Other tables are unchanged."""
    own = _names.match(site, made.columns)
    if own is None or _names.match(visit, made.columns):
        return made
    known = {name: ~is_missing(made.text(name), reading) for name in made.columns if name != own}
    dated = [
        n for n, has in known.items() if _dates.looks_like_dates(made.text(n)[has]) or not has.any()
    ]
    by_number = next(iter(_names.numbered(dated).values()), {})
    if len(dated) < 2:
        return made
    numbers = {name: k for k, name in by_number.items()} if len(by_number) == len(dated) else {}
    rows, places = np.nonzero(np.transpose([known[name] for name in dated]))
    columns = {visit: np.transpose([made.text(name) for name in dated])[rows, places]}
    if not _dates.looks_like_dates(records.coded(visit).cells):  # The records number their visits.
        labels = np.array([str(numbers.get(n, k + 1)) for k, n in enumerate(dated)], dtype=object)
        columns = {"date": columns[visit], visit: labels[places]}
    for stem, group in _names.numbered(known.keys() - set(dated)).items():
        if stem and sorted(group) == sorted(numbers.values()):  # Its values go with their dates.
            own_columns = [group[numbers[name]] for name in dated[: len(numbers)]]
            columns[stem] = np.transpose([made.text(name) for name in own_columns])[rows, places]
            dated += own_columns
    return made.take(rows).with_columns(columns, dated)
