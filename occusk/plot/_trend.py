"""Occupancy over the seasons."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from occusk._fit import Model, fit_of
from occusk._typing import TableLike
from occusk.comparison import ModelAverage
from occusk.inference import trend
from occusk.plot._style import COLORS, axes, legend, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 12


def plot_trend(
    model: Model | ModelAverage | pd.DataFrame,
    X: TableLike = None,
    y: Any = None,
    *,
    level: float = 0.95,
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
    if isinstance(model, pd.DataFrame):
        if y is not None or not {"estimate", "lower", "upper"} <= set(model.columns):
            raise ValueError("A table needs estimate, lower and upper by season, and takes no y.")
        table = model
    elif isinstance(model, ModelAverage):
        table, model = model.trend(X, y, level), next(iter(model.models.values()))
    else:
        table = trend(model, X, y, level)

    ax, color, seasons = axes(ax), color or COLORS["occupancy"], table.index
    places = seasons.to_numpy() if seasons.dtype.kind in "iuf" else np.arange(len(table))
    label = label or (None if y is None else "Occupied")
    ax.fill_between(places, table["lower"], table["upper"], color=color, alpha=0.2, lw=0)
    ax.plot(places, table["estimate"].to_numpy(), "o-", color=color, markersize=4, label=label)
    if (
        y is not None
        and (structure := fit_of(model).encoder.structure).chain.no_detection is not None
    ):
        histories, total = structure.detections(structure.read(y)), structure.seasons.total
        seen, surveyed = ((total(c) > 0).sum(axis=0) for c in (histories == 1, histories >= 0))
        naive = np.where(surveyed > 0, seen / np.maximum(surveyed, 1), np.nan)
        ax.plot(places, naive, "x", color="black", markersize=5, label="Detected")
    step = -(-len(table) // _MOST_TICKS)
    labels = [literal(season) for season in seasons[::step]]
    ax.set_xticks(places[::step], labels, rotation=45 * (sum(map(len, labels)) > 36))
    ax.set(xlabel="Season", ylabel="Share of sites occupied", ylim=(0, 1.01))
    legend(ax, level if table["lower"].notna().any() else None, "band")
    return ax
