"""Sort the columns of a long table into site covariates and visit covariates."""

from typing import Any

import numpy as np
import pandas as pd

from occusk._typing import BoolArray, IntArray
from occusk.io._limits import check_cells
from occusk.io._names import as_list, listed, visit_names
from occusk.io._values import (
    Covariates,
    first_values,
)


def _looks_like_entry_error(values: Any, site: IntArray, differs: BoolArray) -> bool:
    """Say whether a numeric column looks like a site covariate with a few data-entry errors."""
    if not pd.api.types.is_float_dtype(values):
        return False
    by_site = pd.Series(values).groupby(site).agg(["min", "max", "count"]).query("count > 1")
    spread = by_site["max"] - by_site["min"]
    n_varying, n_sites = len(np.unique(site[differs])), len(by_site)
    slight = spread.max() < 0.1 * (np.nanmax(values) - np.nanmin(values))
    rare = n_varying <= n_sites / 10 and by_site["min"].nunique() > n_sites / 2
    return bool(rare or (slight and n_varying <= max(n_sites / 2, 1)))


def spread_covariates(
    covariates: Covariates,
    names: list[str],
    row_site: IntArray,
    row_visit: IntArray,
    slots: IntArray,
    index: pd.Index,
    site_covariates: Any,
    visit_covariates: Any,
) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """Return X with one row per site, and the columns of each visit covariate.

    `slots[i, j]` is the index of the visit in column j of site i, or -1 if there is none.
    """
    table = covariates.table
    of_site = [table.find(name, "site_covariates") for name in as_list(site_covariates)]
    of_visit = [table.find(name, "visit_covariates") for name in as_list(visit_covariates)]
    if both := set(of_site) & set(of_visit):
        raise ValueError(f"{listed(both)} is in both site_covariates= and visit_covariates=.")
    if site_covariates is not None and visit_covariates is not None:
        names = [*of_site, *of_visit]
    columns: dict[str, Any] = {}
    by_visit, left_out = {}, []
    for name in dict.fromkeys([*names, *of_site, *of_visit]):
        values = covariates.read([name], name)[0]
        first, differs = first_values(values, row_site, len(index))
        if name not in of_visit and not differs.any():
            columns[name] = first
            continue
        free = site_covariates is None and name not in (*of_visit, *covariates.clocks)
        if name in of_site or (free and _looks_like_entry_error(values, row_site, differs)):
            row = int(differs.argmax())
            shown = pd.unique(table.text(name)[row_site == row_site[row]])
            raise ValueError(
                f"{name!r} has more than one value at site {str(index[row_site[row]])!r} "
                f"({listed(filter(None, shown))}; see {table.where(row)}), but a site covariate "
                "has one. Correct it, or list the column in visit_covariates= if it does change."
            )
        varying = index[np.unique(row_site[differs])]
        if free and visit_covariates is None and len(varying) <= len(index) / 20:
            covariates.reading.note(f"{name!r} changes only within the sites {listed(varying)}.")
        first, differs = first_values(values, row_visit, int(row_visit.max()) + 1)
        if differs.any() and name in of_visit:
            row = int(differs.argmax())
            raise ValueError(
                f"{name!r} has more than one value on one visit to site "
                f"{str(index[row_site[row]])!r}, as on {table.where(row)}. Correct it."
            )
        if differs.any() or (visit_covariates is not None and name not in of_visit):
            left_out.append(name)
        else:
            by_visit[name] = first
    if left_out:
        covariates.reading.note(
            f"Left out as neither site nor visit covariates: {listed(left_out, 40)}."
        )
    check_cells(
        len(index),
        slots.shape[1] * len(by_visit),
        "Sites × columns of visit covariates",
        "Pass max_visits=, or list the few you need in visit_covariates=.",
    )
    stems, frames, taken = {}, [pd.DataFrame(columns, index)], {*columns, *by_visit}
    for name, values in by_visit.items():
        stems[name] = visit_names(name, slots.shape[1], taken)
        taken.update(stems[name])
        spread = pd.api.extensions.take(values, slots.T.ravel(), allow_fill=True)
        if pd.api.types.is_float_dtype(spread):
            frames.append(pd.DataFrame(spread.reshape(-1, len(index)).T, index, stems[name]))
            continue
        parts = (spread[start : start + len(index)] for start in range(0, slots.size, len(index)))
        frames.append(pd.DataFrame(dict(zip(stems[name], parts, strict=True)), index))
    return pd.concat(frames, axis=1), stems
