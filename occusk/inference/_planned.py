"""The visits that a removal design would have made, had there been no detection."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from occusk._encoding.given import read_given, without_outcomes
from occusk._encoding.layout import Layout
from occusk._encoding.removal import after_detection, is_removal, step_columns
from occusk._encoding.table import Table
from occusk._fit import Model, final_estimator, fit_and_data
from occusk._runtime import held_warnings
from occusk._typing import BoolArray, FloatArray, TableLike


class Planned(NamedTuple):
    """A survey in which the planned but unmade visits are filled in as non-detections."""

    X: TableLike
    y: Any
    removal: bool


def planned_survey(model: Model, X: TableLike, y: Any, removal: bool | None) -> Planned:
    """Fill in the visits that a removal design skipped. Any design loses its verdicts on clips.

    Each site that stopped takes its schedule of later visits from a random site without a
    detection, and any covariates that it lacks for them from random sites that have them. The draws
    are seeded, so they are the same on every call.
    """
    fit, seen = fit_and_data(model, X)
    with held_warnings(foreign=False):  # The caller's own encoding gives these warnings.
        encoded, layout = fit.encode(seen, y), fit.encoder.layout
    X = without_outcomes(layout, X)  # Simulated visits have none.
    if removal:
        layout.structure.chain.require_detections("A removal design")
    elif not layout.structure.chain.tells_detections:
        return Planned(X, y, False)
    cells, found = encoded.y, encoded.detections
    if not is_removal(found, layout.structure.seasons, removal):
        return Planned(X, y, False)
    rng, by_species = np.random.default_rng(0), np.atleast_3d(found)
    made = np.asarray(~np.isnan(by_species).all(axis=2))
    after, planned = after_detection(by_species, layout.structure.seasons), made.copy()
    for own in step_columns(layout.structure.seasons, made.shape[1]):
        stopped = np.asarray(after[:, own].all(axis=2))
        complete = made[:, own][made[:, own].any(axis=1) & ~stopped.any(axis=1)]
        for start in np.unique(stopped.argmax(axis=1)[stopped.any(axis=1)]):
            sites = np.flatnonzero(stopped[:, start] & ~stopped[:, start - 1])
            donors = complete[complete[:, start - 1 :].any(axis=1)]
            drawn = rng.choice(donors, len(sites))[:, start:] if len(donors) else True
            planned[:, own][sites, start:] = drawn
    added = (after & planned[..., None]).reshape(cells.shape)
    X = _with_covariates(X, layout, planned & ~made, rng, bare=final_estimator(model) is model)
    table = layout.table(fit_and_data(model, X)[1], "the model", len(cells))
    missed = layout.structure.without_detections(planned, read_given(layout, table, made.shape[1]))
    return Planned(X, layout.structure.labelled(np.where(added, missed, cells), y), True)


def _with_covariates(
    X: TableLike, layout: Layout, added: BoolArray, rng: np.random.Generator, *, bare: bool
) -> TableLike:
    """Fill the visit covariates of the added visits with values that other sites had on them."""
    used = set(layout.used_columns)
    stems = [c for c in layout.visit_columns.values() if c[0] in used and len(c) == added.shape[1]]
    if layout.source_columns:
        stems = [
            [own.get(k, "") for k in range(added.shape[1])]
            for own in layout.source_columns.values()
        ]
    if not stems:
        return X
    table = layout.table(X, "the model") if bare else Table.of(X)
    frame = pd.DataFrame({n: pd.Series(table.raw(n)).array for n in table.names}, table.index)
    for columns in stems:
        for name, wanted in zip(columns, added.T, strict=True):
            if name in frame and (known := frame[name].notna().to_numpy()).any():
                rows = np.arange(len(frame))
                rows[wanted & ~known] = rng.choice(rows[known], np.count_nonzero(wanted & ~known))
                frame[name] = frame[name].array.take(rows)
    return frame if table.named else frame.set_axis(range(frame.shape[1]), axis=1)


def first_detection(weights: FloatArray, p: FloatArray) -> FloatArray:
    """Return the chance that the first detection falls on each visit, (n_rows, n_visits).

    `weights` is (n_states, n_rows), and `p` is (n_states, n_rows, n_visits).
    """
    missed = np.cumprod(1 - p, axis=-1)
    before = np.concatenate([np.ones_like(missed[..., :1]), missed[..., :-1]], axis=-1)
    return np.asarray((weights[..., None] * before * p).sum(axis=0))
