"""The change in mean occupancy between two seasons, and an indicator of several species."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import listing
from occusk._encoding.seasons import Seasons
from occusk._fit import INTERVAL_COLUMNS, Model, fit_of
from occusk._fit.derived import Derived
from occusk._runtime import warn
from occusk._typing import TableLike
from occusk.exceptions import IdentifiabilityWarning
from occusk.inference._shares import from_logarithm, mean_over_sites, seasonal_fit

#: A species whose index has a larger standard error, on the log scale, is named in a warning.
_VAGUE = 1.5


def _position(seasons: Seasons, label: Any, argument: str) -> int:
    if np.ndim(label) or label not in seasons.labels:
        raise ValueError(f"{argument} must be one of {listing(seasons.labels, 12)}, not {label!r}.")
    return seasons.labels.index(label)


def change(
    model: Model,
    X: TableLike,
    start: Any = None,
    end: Any = None,
    *,
    level: float = 0.95,
    sample_weight: Any = None,
) -> pd.DataFrame:
    """Return how much the mean occupancy of these sites changed from one season to another.

    Parameters
    ----------
    model, X, level, sample_weight
        As for `trend`.
    start, end : label or None
        By default the first and the last season. A later `end` is a forecast.

    Returns
    -------
    DataFrame
        `estimate, se, lower, upper` for two rows. `ratio` is the mean ψ at `end` over that at
        `start`. `growth` is its geometric mean per season, so 0.97 is a decline of 3% a season.
        Where numbered seasons have gaps, those that were skipped count too.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_multi_season_survey
    >>> X, y, truth = make_multi_season_survey(500, return_truth=True, random_state=0)
    >>> model = OccupancyMLE("elev + time", "wind", family=truth.family).fit(X, y)
    >>> bool(change(model, X).loc["growth", "upper"] < 1)
    True
    """
    fit, X = seasonal_fit(model, X, sample_weight, level, end)
    seasons = fit.encoder.structure.seasons
    first = 0 if start is None else _position(seasons, start, "start")
    last = len(seasons.labels) - 1 if end is None else _position(seasons, end, "end")
    if first >= last:
        raise ValueError(f"start must come before end, among {listing(seasons.labels, 12)}.")
    times = seasons.times
    step = np.diff(times).min() if (times % 1).any() else np.gcd.reduce(times.astype(int))
    contrast = np.diff(np.eye(len(times))[:, [first, last]])
    contrasts = contrast * [1, step / (times[last] - times[first])]
    table = from_logarithm(mean_over_sites(fit, X, sample_weight).log().times(contrasts), level)
    return pd.DataFrame(table, pd.Index(["ratio", "growth"], name="quantity"), INTERVAL_COLUMNS)


def _log_index(model: Model, X: TableLike, sample_weight: Any, level: float) -> Derived:
    """Return the logarithm of each season's mean occupancy over that of the first."""
    fit, X = seasonal_fit(model, X, sample_weight, level)
    means = mean_over_sites(fit, X, sample_weight)
    seasons = np.eye(len(means.estimate))
    return means.log().times(seasons - seasons[:, :1])


def indicator(
    models: Mapping[Any, Model], X: TableLike, *, level: float = 0.95, sample_weight: Any = None
) -> pd.DataFrame:
    """Return the geometric mean of several species' occupancies by season, as 100 in the first.

    Parameters
    ----------
    models : dict
        From each species to its fitted model. All must have the same seasons.
    X, level, sample_weight
        As for `trend`.

    Returns
    -------
    DataFrame
        `estimate, se, lower, upper` by season. The errors take the species' estimates as
        independent, and the species as fixed: they do not speak for any that were left out.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_multi_season_survey
    >>> X, y, truth = make_multi_season_survey(500, return_truth=True, random_state=0)
    >>> model = OccupancyMLE("elev + time", "wind", family=truth.family).fit(X, y)
    >>> float(indicator({"wren": model}, X)["estimate"].iloc[0])
    100.0
    """
    if not isinstance(models, Mapping) or not models:
        raise ValueError("models must be a dict from each species to its fitted model.")
    fits = {name: fit_of(model) for name, model in models.items()}
    (first, seasons), *others = ((k, fit.encoder.structure.seasons) for k, fit in fits.items())
    for name, own in others:
        if own.labels != seasons.labels:
            raise ValueError(
                f"The model of {name} has the seasons {listing(own.labels)}, but that of {first} "
                f"has {listing(seasons.labels)}. Fit them all to the same, with NaN for no visit."
            )
    logs = {name: _log_index(model, X, sample_weight, level) for name, model in models.items()}
    if vague := [k for k, fit in fits.items() if fit.at_boundary or logs[k].se.max() > _VAGUE]:
        warn(
            f"The index of {listing(vague, 4)} is hardly determined, as for a species that was not "
            "found in some season, and may dominate a geometric mean. Smooth it with rw(season), "
            "or leave it out.",
            IdentifiabilityWarning,
        )
    mean = np.mean([each.estimate for each in logs.values()], axis=0)
    se = np.linalg.norm([each.se for each in logs.values()], axis=0) / len(logs)
    table = 100 * from_logarithm(Derived(mean, se), level)
    return pd.DataFrame(table, seasons.names, INTERVAL_COLUMNS)
