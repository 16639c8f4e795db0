"""Find the sites and visits that have all their covariates, and their rows in each design.

A process, such as occupancy or detection, has a design row for each site, step (a season, or a unit
within a site), change (a transition between seasons) or visit. `sites` is a mask of shape
(n_rows,), and `visits` and `made` are masks of shape (n_rows, n_visits).
"""

import numpy as np

from occusk._arguments import listing
from occusk._encoding.design import complete
from occusk._encoding.layout import Layout
from occusk._encoding.structure import Structure, per_site
from occusk._encoding.table import Column, is_missing
from occusk._runtime import warn
from occusk._typing import BoolArray, FloatArray
from occusk.exceptions import DataWarning

#: The variables of each process.
Variables = dict[str, dict[str, Column]]


def made_visits(y: FloatArray) -> BoolArray:
    """Mark the visits that have a record, for at least one species if there are several."""
    return ~np.isnan(y) if y.ndim == 2 else np.asarray(~np.isnan(y).all(axis=2))


def used_rows(structure: Structure, process: str, sites: BoolArray, visits: BoolArray) -> BoolArray:
    """Mark the rows of a process that these sites and visits have."""
    if structure.sources is not None:
        visits = visits & structure.visits_of(process)
    rows, width = (
        visits.ravel() if structure.level(process) == "visit" else sites,
        structure.width(process),
    )
    return rows if width == 1 else rows.repeat(width)


def narrow(
    structure: Structure,
    process: str,
    known: BoolArray,
    sites: BoolArray,
    visits: BoolArray,
    *,
    every_season: bool = True,
) -> None:
    """Unmark, in place, the sites and visits that need a design row that is not `known`.

    A change after a site's last visit cannot affect the likelihood, so its covariates are required
    only if `every_season`. The same holds for a season without visits.
    """
    level, width = structure.level(process), structure.width(process)
    if level == "step" and not (every_season and structure.chain.is_open):
        visits &= known.reshape(-1, width)[:, structure.seasons.of_visit]
        sites &= known.any()
        return
    if level == "change" and not every_season and known.any() and not known.all():
        surveyed = structure.seasons.total(visits)[:, :0:-1] > 0
        known = known | ~np.logical_or.accumulate(surveyed, axis=1)[:, ::-1].ravel()
    if structure.source_of(process) is not None:  # The visits of other sources need nothing.
        known = (known.reshape(visits.shape) | np.logical_not(structure.visits_of(process))).ravel()
    own = visits if level == "visit" else sites
    own &= (known if width == 1 else known.reshape(-1, width).all(axis=1)).reshape(own.shape)


def filled(
    layout: Layout, process: str, columns: dict[str, Column], rows: BoolArray
) -> dict[str, Column]:
    """Fill in the missing covariates of a step or change with those of a complete row.

    No visit depends on such a row, so its values do not affect the likelihood.
    """
    by_step = layout.structure.level(process) in ("step", "change")
    if (
        not by_step
        or (known := complete(layout.formulas[process].required(columns), len(rows))).all()
    ):
        return columns
    source = np.where(known, np.arange(len(rows)), (known & rows).argmax())
    return {name: column.take(source) for name, column in columns.items()}


def projectable(layout: Layout, variables: Variables, n_rows: int) -> BoolArray | None:
    """Mark the (site, season) pairs that have the covariates on which their occupancy depends."""
    structure = layout.structure
    if structure.chain.is_memoryless:
        first = structure.processes[0]
        own = complete(
            layout.formulas[first].required(variables[first]), n_rows * structure.n_steps
        )
        return None if own.all() else own.reshape(n_rows, -1)
    size = n_rows * (structure.n_steps - 1)
    known = [
        complete(layout.formulas[p].required(v), size)
        for p, v in variables.items()
        if structure.level(p) == "change"
    ]
    if np.all(known):
        return None
    so_far = np.logical_and.accumulate(np.all(known, axis=0).reshape(n_rows, -1), axis=1)
    return np.column_stack([np.ones(n_rows, dtype=bool), so_far])


def usable(
    layout: Layout,
    made: BoolArray,
    weights: FloatArray,
    variables: Variables,
    missing: str,
    keep_unsurveyed: bool,
    every_season: bool = False,
) -> tuple[BoolArray, BoolArray]:
    """Return the sites and visits to use, and report those lost to a missing covariate."""
    sites, structure = weights > 0, layout.structure
    if not weights.all():
        made = made & (weights > 0)[:, None]
    visits = made.copy()
    for process, columns in variables.items():
        size = len(used_rows(structure, process, sites, visits))
        known = complete(layout.formulas[process].required(columns), size)
        narrow(structure, process, known, sites, visits, every_season=every_season)
    visits[~sites] = False
    surveyed = per_site(visits) > 0
    if lost := np.count_nonzero(made) - np.count_nonzero(visits):
        gaps = describe_gaps(layout, made, variables)
        if missing == "raise":
            raise ValueError(
                f"Covariates are missing.{gaps} Fill them in, or pass missing='drop' to leave out "
                "those sites and visits."
            )
        if visits.any():
            whole = (made.any(axis=1) & ~surveyed).sum()
            with_them = f", and with them {whole} of the sites," if whole else ""
            warn(
                f"Left out {lost} of {made.sum()} visits{with_them} for want of a covariate.{gaps} "
                "Fill in the values to use them.",
                DataWarning,
            )
    return (sites if keep_unsurveyed else surveyed), visits


def describe_gaps(layout: Layout, made: BoolArray, variables: Variables) -> str:
    """Return sentences that say how often each covariate is missing, for a message."""
    units = {"site": "sites", "step": "units", "change": "changes of season", "visit": "visits"}
    units["step"] = "seasons of sites" if layout.structure.chain.is_open else "units"
    gaps: dict[str, str] = {}
    for process, columns in variables.items():
        rows = used_rows(layout.structure, process, per_site(made) > 0, made)
        level = layout.structure.level(process)
        for name, column in layout.formulas[process].required(columns).items():
            if (lacking := is_missing(column) & rows).any() and name not in gaps:
                copies = layout.structure.width(process) if level == "visit" else 1
                counts = f"{lacking.sum() // copies} of {rows.sum() // copies}"
                gaps[name] = f" {name!r} is missing for {counts} {units[level]}"
                if level == "change" and name in layout.visit_columns:
                    seasons = np.flatnonzero(lacking.reshape(len(made), -1).any(axis=0))
                    gaps[name] += f" (in {listing(layout.visit_columns[name][s] for s in seasons)})"
    return "".join(f"{gap}." for gap in gaps.values())
