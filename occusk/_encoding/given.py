"""What an observation model is told of each visit besides its record: see `Density`.

The values come from covariates in X, and are (n_rows, n_visits). An outcome, such as the verdict on
a clip, is a covariate that belongs with the record: a visit may lack it, and simulations do.
"""

from collections.abc import Iterator

import numpy as np

from occusk._encoding.layout import Layout
from occusk._encoding.structure import Structure
from occusk._encoding.table import Table, is_factor
from occusk._numerics.latent.density import SOURCE, Given, at_cells
from occusk._runtime import warn
from occusk._typing import BoolArray, FloatArray, TableLike
from occusk.exceptions import DataWarning


def _told(structure: Structure) -> Iterator[tuple[str, str, str, bool]]:
    """Yield the process, the keyword and the name of each covariate, and if it is an outcome."""
    for process, names in structure.told.items():
        for key, name in names.items():
            yield process, key, name, key in structure.chain.outcomes


def _columns_of(layout: Layout, process: str, name: str) -> list[str]:
    own = layout.source_columns.get((layout.structure.source_of(process) or 0, name))
    return [*own.values()] if own else layout.visit_columns.get(name, [name])


def read_given(layout: Layout, table: Table, n_visits: int, wanted: str = "all") -> Given:
    """Read "all" the values, only those that are "planned" and so no outcomes, or "none"."""
    structure, shape, given = layout.structure, (len(table), n_visits), dict[str, FloatArray]()
    for process, key, name, is_outcome in _told(structure):
        values = given.setdefault(key, np.full(shape, np.nan))
        is_there = any(map(table.has, [name, *_columns_of(layout, process, name)]))
        if wanted == "none" or (is_outcome and (wanted == "planned" or not is_there)):
            continue
        column = layout.columns([name], process, table, n_visits)[name]
        if is_factor(column):
            raise ValueError(f"{key}={name!r} needs numbers, not {column.categories[0]!r}.")
        np.copyto(values, column.reshape(shape), where=structure.visits_of(process))
    if structure.sources is not None:
        given[SOURCE] = np.broadcast_to(structure.sources.of_visit.astype(float), shape)
    return given


def is_known(structure: Structure, given: Given) -> BoolArray | bool:
    """Mark the visits that have every value that their observation model needs."""
    known: BoolArray | bool = True
    for process, key, _, is_outcome in _told(structure):
        if not is_outcome:
            known = known & ((given[key] > 0) | np.logical_not(structure.visits_of(process)))
    return known


def prepared(
    structure: Structure, y: FloatArray, given: Given, table: Table, *, training: bool
) -> FloatArray:
    """Check the records against what is given of their visits, and return them as stored."""
    if not structure.preparations:
        return y
    y, made = y.copy(), ~np.isnan(y)
    visited = made if made.ndim == 2 else made.any(axis=2)
    for process, key, name, is_outcome in _told(structure):
        own, values = structure.visits_of(process), given[key]
        if not is_outcome and (bad := own & visited & ~(values > 0)).any():
            site, visit = np.argwhere(bad)[0]
            raise ValueError(
                f"{key}={name!r} is {values[site, visit]:g} at site {table.index[site]}, visit "
                f"{visit + 1}, which has a record. Give it a positive value, or make the record "
                "NaN."
            )
        if is_outcome and training and (n := np.count_nonzero(own & ~visited & ~np.isnan(values))):
            warn(
                f"{name!r} has a value on {n:,} visits whose record is NaN, and those are not "
                "used. Check that its columns match those of y.",
                DataWarning,
            )
    for process, prepare in structure.preparations.items():
        cells = made & np.reshape(structure.visits_of(process), (-1, *[1] * (y.ndim - 2)))
        told = at_cells(structure.per_cell(given), cells)
        told = {key: told[key] for key in structure.told.get(process, ())}
        y[cells] = prepare(y[cells], training=training, **told)
    return y


def without_outcomes(layout: Layout, X: TableLike) -> TableLike:
    """Return X with NaN for every outcome, or X itself if it has none."""
    names = {
        c
        for p, _, name, outcome in _told(layout.structure)
        if outcome
        for c in _columns_of(layout, p, name)
    }
    if not names or X is None:
        return X
    table = Table.of(X) if layout.named else layout.table(X, "the model")
    blank = {k: np.full(len(table), np.nan) for k, name in enumerate(table.names) if name in names}
    return table.with_columns(blank) if blank else X
