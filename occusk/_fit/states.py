"""The probability of each hidden state, as a table."""

from typing import Any

import numpy as np
import pandas as pd

from occusk._encoding.encoder import Encoded
from occusk._fit.base import Fit
from occusk._runtime import warn
from occusk._typing import FloatArray, TableLike
from occusk.exceptions import DataWarning


def predict_states(fit: Fit, X: TableLike, y: Any) -> pd.DataFrame:
    """Return the probability of each hidden state, conditional on y unless it is None."""
    structure, encoded = fit.encoder.structure, None if y is None else fit.encode(X, y)
    table = encoded.table if encoded else fit.encoder.layout.table(X, fit.encoder.owner)
    if structure.has_fast_path:
        occupied = fit.predict_presence(encoded) if encoded else fit.predict(X, "occupancy")
        values = np.stack([1 - occupied, occupied], axis=-1)
    else:
        values = _of_chain(fit, X, encoded or fit.encoder.encode_sites(X), given=y is not None)
    names = pd.Index(structure.chain.states or tuple(range(values.shape[-1])), name="state")
    index = fit.index(table.index, structure.step_axis)
    return pd.DataFrame(values.reshape(-1, len(names)), index, names)


def _of_chain(fit: Fit, X: TableLike, encoded: Encoded, *, given: bool) -> FloatArray:
    """Return the probabilities with the states on a last axis, for any family."""
    structure = fit.encoder.structure
    size = len(structure.chain.states)
    if not size:  # The states are counts, which run up to a truncation point.
        size = encoded.problem.states(fit.predictors(encoded), given=given).shape[-2]
    found = fit.average(encoded, "states", size=size, given=given)
    if not structure.chain.states and (n_cut := np.count_nonzero(found[..., -1] > 1e-3)):
        warn(
            f"At {n_cut} sites the numbers of animals are cut off at {size - 1}, so their "
            "probabilities are wrong. Fit with a larger max_abundance.",
            DataWarning,
        )
    values, known = encoded.scatter_steps(found, structure.n_steps), encoded.known_present
    if structure.community is not None and known.ndim < values.ndim - 1:  # Units of one season.
        known = known[:, None].repeat(structure.n_steps, axis=1)
    values[known.any(axis=1) if structure.interacting else known, ..., 0] = 0.0
    values /= values.sum(axis=-1, keepdims=True)
    for process in structure.processes:  # A unit may lack its covariates.
        if structure.level(process) == "step" and X is not None:
            known = fit.encoder.rows(X, process).known
            values[~known.reshape(values.shape[: known.ndim])] = np.nan
    return values
