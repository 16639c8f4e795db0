"""The change in mean occupancy between two seasons, and an indicator of several species."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import listing
from occusk._encoding.seasons import Seasons
from occusk._fit import INTERVAL_COLUMNS, Model, fit_of
from occusk._fit.derived import Derived
from occusk._fit.richness import positions_of
from occusk._runtime import warn
from occusk._typing import TableLike
from occusk.exceptions import IdentifiabilityWarning
from occusk.inference._shares import from_logarithm, mean_over_sites, seasonal_fit
from occusk.inference._species import by_species, each_species, is_community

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
        Where numbered seasons have gaps, those that were skipped count too. A community has both
        rows for each species. From draws, an estimate is their geometric mean.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_multi_season_survey
    >>> X, y, truth = make_multi_season_survey(500, return_truth=True, random_state=0)
    >>> model = OccupancyMLE("elev + time", "wind", family=truth.family).fit(X, y)
    >>> bool(change(model, X).loc["growth", "upper"] < 1)
    True
    """
    if is_community(model):
        options: Any = {"level": level, "sample_weight": sample_weight}
        return by_species(model, None, lambda one, _: change(one, X, start, end, **options))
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
    models: Mapping[Any, Model] | Model,
    X: TableLike,
    *,
    level: float = 0.95,
    sample_weight: Any = None,
    species: Any = None,
) -> pd.DataFrame:
    """Return the geometric mean of several species' occupancies by season, as 100 in the first.

    Parameters
    ----------
    models : fitted community, or dict
        A dict maps each species to its fitted model. All must have the same seasons.
    X, level, sample_weight
        As for `trend`.
    species : list, optional
        The species to include. By default all.

    Returns
    -------
    DataFrame
        `estimate, se, lower, upper` by season. The errors allow for the covariance between the
        species of a community, and take separate fits as independent. They take the species as
        fixed, and do not speak for any that were left out.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_multi_season_survey
    >>> X, y, truth = make_multi_season_survey(500, return_truth=True, random_state=0)
    >>> model = OccupancyMLE("elev + time", "wind", family=truth.family).fit(X, y)
    >>> float(indicator({"wren": model}, X)["estimate"].iloc[0])
    100.0
    """
    is_joint = is_community(models)
    if not is_joint and (
        not isinstance(models, Mapping) or not models or any(map(is_community, models.values()))
    ):
        raise ValueError(
            "models must be a fitted community, or a dict from each species to its fitted model."
        )
    whole: Any = models
    names: Any = (
        fit_of(whole).encoder.structure.species
        if is_joint
        else pd.Index([*whole], tupleize_cols=False)
    )
    chosen = set(names[positions_of(species, names)])
    pairs = (each[:2] for each in each_species(whole)) if is_joint else whole.items()
    logs, labels, vague = {}, {}, []
    for name, model in (pair for pair in pairs if pair[0] in chosen):
        logs[name], fit = _log_index(model, X, sample_weight, level), fit_of(model)
        labels[name] = fit.encoder.structure.seasons
        vague += [name] * bool(fit.at_boundary or logs[name].se.max() > _VAGUE)
    (first, seasons), *others = labels.items()
    for name, own in others:
        if own.labels != seasons.labels:
            raise ValueError(
                f"The model of {name} has the seasons {listing(own.labels)}, but that of {first} "
                f"has {listing(seasons.labels)}. Fit them all to the same, with NaN for no visit."
            )
    if vague:
        warn(
            f"The index of {listing(vague, 4)} is hardly determined, as for a species that was not "
            "found in some season, and may dominate a geometric mean. Smooth it with rw(season), "
            "or leave it out.",
            IdentifiabilityWarning,
        )
    mean = np.mean([each.estimate for each in logs.values()], axis=0)
    se = np.linalg.norm([each.se for each in logs.values()], axis=0) / len(logs)
    if is_joint:
        se = np.mean([np.asarray(each.draws) for each in logs.values()], axis=0).std(axis=0, ddof=1)
    table = 100 * from_logarithm(Derived(mean, se), level)
    return pd.DataFrame(table, seasons.names, INTERVAL_COLUMNS)
