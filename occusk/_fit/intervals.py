"""The table of a target's intervals, worked in blocks of rows."""

import math
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import check_level
from occusk._encoding.encoder import scatter
from occusk._encoding.extrapolation import check_ranges
from occusk._runtime import progress
from occusk._typing import FloatArray, TableLike

INTERVAL_COLUMNS = ["estimate", "se", "lower", "upper"]
_ROWS_AT_ONCE = 100_000


def interval_table(fit: Any, X: TableLike, target: str, level: float) -> pd.DataFrame:
    """Return a target's estimate, standard error and limits at the rows of X."""
    resolved, processes = fit.resolve_target(target)
    check_level(level)
    table, layout = fit.encoder.layout.table(X, fit.encoder.owner), fit.encoder.layout
    axes = *(layout.axes(processes[0]) if processes else ()), layout.structure.sets.get(target)
    index = fit.index(table.index, *axes)
    per_row = math.prod(
        len(each) for each in (*axes, fit.encoder.structure.community) if each is not None
    )

    extrapolates = [processes is None]

    def of_process(part: TableLike, process: str) -> FloatArray:
        rows = resolved.rows(part, process)
        extrapolates.append(rows.extrapolates)
        return scatter(resolved.interval(rows, process, level), rows.known.ravel())

    # Work in blocks of rows, so that only the result takes memory in proportion to X.
    values = np.empty((len(index), 4), order="F")
    # Each block reads every column, so keep it long even if a site has very many visits.
    size = max(1, len(table) if X is None else _ROWS_AT_ONCE // min(per_row, 500))
    order = fit.working_order(table) if len(table) > size else None
    with progress(len(table), "Predicting", None) if len(table) > size else nullcontext() as bar:
        for first in range(0, len(table), size):
            run = slice(first, first + size)
            part = table.part(run if order is None else order[run])
            out = values[first * per_row :][: size * per_row]
            if processes is None:
                out[:] = fit.derived_interval(part, level).reshape(-1, 4)
            else:
                found = [of_process(part, process).reshape(-1, 4) for process in processes]
                out[:] = layout.structure.joined(target, found, axis=1).reshape(-1, 4)
            if bar is not None:
                bar.update(len(out) // per_row)
    if order is not None:
        for column in values.T:
            column.reshape(-1, per_row)[order] = column.reshape(-1, per_row).copy()
    if any(extrapolates):
        check_ranges(fit.encoder, X, target)
    is_mixed = layout.structure.sources is not None and len(processes or ()) > 1
    if processes and not is_mixed and (rows := layout.single_rows(processes[0], table)) is not None:
        values = values.reshape(-1, per_row // math.prod(map(len, axes[:-1])), 4)[rows]
        index, values = fit.index(table.index, axes[-1]), values.reshape(-1, 4)
    return pd.DataFrame(values, index=index, columns=INTERVAL_COLUMNS, copy=False)
