"""The difference between a target's values at two rows of its design."""

from typing import Any

import numpy as np

from occusk._fit.derived import Derived, log_odds_by_season
from occusk._numerics.core.links import Link
from occusk._numerics.core.problem import Predictors
from occusk._typing import FloatArray, IntArray, TableLike


def differences(fit: Any, X: TableLike, target: str, rows: IntArray, scale: Link | None) -> Derived:
    """Do the work of `Fit.differences`."""
    if not fit.is_linear:
        chances = fit.predict(X, target).ravel()[rows]
        pair = chances if scale else fit.link_of(target).predictor(chances)
        return Derived(pair[:1] - pair[1:], np.full(1, np.nan))
    processes = fit.resolve_target(target)[1]
    projected = fit.encoder.structure.projected
    hidden = projected or (target == "occupancy" and fit.encoder.structure.chain.is_memoryless)
    encoded = fit.encoder.encode_sites(X, visited=not hidden, groups=fit.groups, quiet=False)
    known = encoded.sites if hidden else encoded.visits
    if processes and not hidden and fit.encoder.structure.sources is not None:
        own = encoded.rows(processes[0])  # The design has rows for one source's visits alone.
        known, rows = own[rows], own.cumsum()[rows] - 1
    if not known.all():
        raise ValueError("A formula cannot be computed at those values, or one is missing.")

    def statistic(predictors: Predictors) -> FloatArray:
        if projected:
            values = log_odds_by_season(encoded.problem, predictors)
            values = values.reshape(len(values), -1, values.shape[-1])
        elif processes is None:
            values = fit.log_odds(encoded.problem, predictors).mT
        else:
            parts = [predictors[fit.encoder.processes.index(each)] for each in processes]
            values = np.hstack([part.reshape(len(part), -1, part.shape[-1]) for part in parts])
        values = values[..., rows] if scale is None else scale.inverse(values[..., rows])
        return np.asarray(values[..., 0] - values[..., 1])

    found: Derived = fit.linearize(encoded, statistic)
    return found
