"""Occupancy over the seasons."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from occusk._fit import Model, fit_and_data, fit_of
from occusk._runtime import held_warnings
from occusk._typing import TableLike
from occusk.comparison import ModelAverage
from occusk.inference import indicator, trend
from occusk.inference._species import one_species
from occusk.plot._style import COLORS, GREY, axes, legend, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 12


def _draw(
    ax: "Axes", table: pd.DataFrame, label: str | None, color: Any, n_fitted: int | None
) -> Any:
    """Draw estimates and limits by season, and return the seasons' places on the axis."""
    if not {"estimate", "lower", "upper"} <= set(table.columns):
        raise ValueError("A table needs estimate, lower and upper by season, and takes no y.")
    color, seasons, values = color or COLORS["occupancy"], table.index, table["estimate"].to_numpy()
    places = seasons.to_numpy() if seasons.dtype.kind in "iuf" else np.arange(len(table))
    ax.fill_between(places, table["lower"], table["upper"], color=color, alpha=0.2, lw=0)
    ax.plot(places[:n_fitted], values[:n_fitted], "o-", color=color, markersize=4, label=label)
    if n_fitted and n_fitted < len(table):
        ahead = places[n_fitted - 1 :], values[n_fitted - 1 :]
        ax.plot(*ahead, "o--", color=color, markersize=4, fillstyle="none")
    step = -(-len(table) // _MOST_TICKS)
    labels = [literal(season) for season in seasons[::step]]
    ax.set_xticks(places[::step], labels, rotation=45 * (sum(map(len, labels)) > 36))
    ax.set_xlabel("Season")
    return places


def plot_trend(
    model: Model | ModelAverage | pd.DataFrame,
    X: TableLike = None,
    y: Any = None,
    *,
    level: float = 0.95,
    season: Any = None,
    species: Any = None,
    ax: "Axes | None" = None,
    label: str | None = None,
    color: Any = None,
) -> "Axes":
    """Plot the share of sites that is occupied in each season, with its interval.

    Parameters
    ----------
    model : fitted estimator of several seasons, pipeline, search or model average; or a frame
        A frame has `estimate, lower, upper` by season, as from `trend` or the bootstrap.
    X, y : optional
        As for `occusk.inference.trend`. With `y`, crosses show the share of each season's surveyed
        sites that had a detection.
    level : float
    season : label, optional
        The last season to draw. Forecasts are dashed, with open circles.
    species : optional
        In a community, the species to draw.
    ax : Axes, optional
    label, color : optional
        To tell several trends apart on the same axes.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_dynamic_survey
    >>> X, y, truth = make_dynamic_survey(return_truth=True, random_state=0)
    >>> model = OccupancyMLE("elev", "wind", family=truth.family).fit(X, y)
    >>> plot_trend(model, X, y).get_xlabel()
    'Season'
    """
    model, y = one_species(model, y, species)
    if isinstance(model, pd.DataFrame):
        if y is not None or season is not None:
            raise ValueError("A table needs estimate, lower and upper by season, and takes no y.")
        table, n_fitted = model, model.attrs.get("n_fitted")
    else:
        if isinstance(model, ModelAverage):
            table, model = (
                model.trend(X, y, level, season=season),
                next(iter(model.models.values())),
            )
        else:
            table = trend(model, X, y, level, season=season)
        n_fitted = fit_of(model).encoder.structure.n_seasons

    ax = axes(ax)
    places = _draw(ax, table, label or (None if y is None else "Occupied"), color, n_fitted)
    if y is not None and (structure := fit_of(model).encoder.structure).chain.tells_detections:
        fit, seen_as = fit_and_data(model, X)
        with held_warnings(foreign=False):  # The trend has given them.
            histories, total = fit.encode(seen_as, y).detections, structure.seasons.total
        seen, surveyed = ((total(c) > 0).sum(axis=0) for c in (histories == 1, histories >= 0))
        naive = np.where(surveyed > 0, seen / np.maximum(surveyed, 1), np.nan)
        ax.plot(places, naive, "x", color="black", markersize=5, label="Detected")
    ax.set(ylabel="Share of sites occupied", ylim=(0, 1.01))
    legend(ax, level if table["lower"].notna().any() else None, "band")
    return ax


def plot_indicator(
    models: Mapping[Any, Model] | Model | pd.DataFrame,
    X: TableLike = None,
    *,
    level: float = 0.95,
    ax: "Axes | None" = None,
    label: str | None = None,
    color: Any = None,
) -> "Axes":
    """Plot the indicator of several species by season, with its interval.

    Parameters
    ----------
    models : fitted community, dict or frame
        As for `occusk.inference.indicator`, or the table that it returns.
    X, level, ax, label, color
        As for `plot_trend`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_multi_season_survey
    >>> X, y, truth = make_multi_season_survey(500, return_truth=True, random_state=0)
    >>> model = OccupancyMLE("elev + time", "wind", family=truth.family).fit(X, y)
    >>> plot_indicator({"wren": model}, X).get_ylabel()
    'Indicator (first season = 100)'
    """
    table = models if isinstance(models, pd.DataFrame) else indicator(models, X, level=level)
    ax = axes(ax)
    ax.axhline(100, color=GREY, linewidth=0.8)
    _draw(ax, table, label, color, None)
    ax.set_ylabel("Indicator (first season = 100)")
    legend(ax, level if table["lower"].notna().any() else None, "band")
    return ax
