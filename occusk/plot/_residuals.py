"""Dunn–Smyth residuals against a covariate, the fitted values or normal quantiles."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from occusk._arguments import check_choice
from occusk._encoding.stems import stem_columns
from occusk._encoding.table import Column, Table, is_factor, is_missing, stack
from occusk._fit import (
    Model,
    fit_of,
)
from occusk._numerics.latent.density import SOURCE
from occusk._runtime import held_warnings
from occusk._typing import BoolArray, FloatArray, Seed, TableLike
from occusk.inference import residuals
from occusk.inference._residuals import by_step
from occusk.inference._species import is_community, one_species
from occusk.plot._style import COLORS, GREY, axes, legend, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_residuals(
    model: Model,
    X: TableLike,
    y: Any,
    *,
    process: str = "occupancy",
    against: str | int = "fitted",
    species: Any = None,
    source: str | None = None,
    random_state: Seed = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the Dunn–Smyth residuals of one process, with the means of groups of sites.

    Under the right model about 95% of the bars cross zero. A run of them on one side points to a
    missing term.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X, y
    process : {"occupancy", "detection"}
    against : str or int
        `"fitted"`; `"normal"`, for a quantile plot; or any covariate of X, in the model or not. A
        visit covariate, like fitted detection, is averaged over a site's visits. Over several
        seasons there is a point for each season of a site, and `"season"` will do too.
    species, source : label or None
        Which one to draw, in a community or among several sources.
    random_state : int, generator or None
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_survey
    >>> X, y = make_survey(random_state=0)
    >>> model = OccupancyMLE("elev", "wind").fit(X, y)
    >>> plot_residuals(model, X, y, against="forest").get_ylabel()
    'Occupancy residual'
    """
    check_choice("process", process, ("occupancy", "detection"))
    if species is not None or not (
        is_community(model) and fit_of(model).encoder.structure.has_fast_path
    ):
        model, y = one_species(model, y, species)
    sources = fit_of(model).encoder.structure.sources
    tables: dict[Any, Any] = {None: y} if sources is None else sources.split(y)
    if source is not None or len(tables) > 1:
        check_choice("source", source, tables)
    y = tables.get(source, next(iter(tables.values()), y))
    values = residuals(model, X, y, random_state=random_state)[process].to_numpy()
    shown = ~np.isnan(values)
    if against != "normal":
        name, along = _along(model, X, y, process, against)
        shown &= ~is_missing(along)
    if not shown.any():
        raise ValueError(f"No site has a residual of {process}, which needs a visit that counts.")
    values, color, ax = values[shown], COLORS[process], axes(ax)
    points: dict[str, Any] = {"color": color, "alpha": 0.45, "markersize": 4, "markeredgewidth": 0}
    points["rasterized"] = len(values) > 2000
    if against == "normal":
        name = "Normal quantile"
        ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
        ax.plot(ndtri((np.arange(len(values)) + 0.5) / len(values)), np.sort(values), "o", **points)
    else:
        along = along[shown]
        if by_level := is_factor(along):
            along = along.remove_unused_categories()
            ax.set_xticks(range(len(along.categories)), [*map(literal, along.categories)])
            along = along.codes.astype(float)
        if against == "fitted" and np.ptp(along) < 1e-9:
            ax.set_xlim(0, 1)
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.plot(along, values, "o", **points)
        _draw_means(ax, along, values, by_level)
    ax.set(xlabel=literal(name), ylabel=f"{process.capitalize()} residual")
    return ax


def _along(model: Model, X: TableLike, y: Any, process: str, against: Any) -> tuple[str, Column]:
    """Return the name of the horizontal axis, and its value at each residual."""
    with held_warnings(foreign=False):  # `residuals` already gave these warnings.
        encoded, psi, made, _, weights, p = by_step(model, X, y)
    if against == "fitted" and process == "occupancy":
        return "Fitted ψ", psi
    if against == "fitted":
        weights = np.maximum(weights, 1e-100)[..., None]
        return "Fitted p, mean of visits", _mean(
            (weights * p).sum(axis=0) / weights.sum(axis=0), made
        )
    table, seasons = Table.of(X), encoded.encoder.structure.seasons
    name, n_steps = table.name_of(against, "against"), len(seasons.sizes)
    columns = encoded.encoder.layout.visit_columns.get(name) or stem_columns(name, table.names)
    if name == seasons.kind and name not in table.names and n_steps > 1:
        return name, pd.Categorical.from_codes(np.arange(len(made)) % n_steps, seasons.names)
    layout, (source, *_) = (
        encoded.encoder.layout,
        encoded.problem.histories.given.get(SOURCE, [None]),
    )
    if own := layout.source_columns.get((source, name)):  # type: ignore[arg-type]
        columns = [own.get(k, own[min(own)]) for k in range(encoded.y.shape[1])]
    if name in table.names or len(columns) not in (encoded.y.shape[1], n_steps):
        table.require([name], "against=")
        return name, table.column(name).repeat(len(made) // len(table))
    stacked = stack(table, name, columns)
    if len(columns) == n_steps:
        return name, stacked.repeat(len(made) // len(stacked))
    if is_factor(stacked):
        raise ValueError(f"{name!r} is text that varies by visit, and so has no mean for a site.")
    by_visit = seasons.split(stacked.reshape(encoded.visits.shape), np.nan)
    return f"{name}, mean of visits", _mean(
        by_visit.repeat(len(made) // len(by_visit), axis=0), made
    )


def _mean(by_visit: FloatArray, made: BoolArray) -> FloatArray:
    return np.asarray(pd.DataFrame(np.where(made, by_visit, np.nan)).mean(axis=1))


def _draw_means(ax: "Axes", along: FloatArray, values: FloatArray, by_level: bool) -> None:
    """Draw the mean residual of each level or quantile bin, with its 95% interval."""
    n_groups = int(np.clip(len(values) // 15, 1, 8))
    # Rounding keeps sites whose fitted values differ only in the last bit together.
    keys = np.round(
        (along - along.min()) / max(np.ptp(along), 1e-3 * np.abs(along).max(), 1e-300), 9
    )
    if not by_level and len(np.unique(keys)) > max(n_groups, 2):
        keys = np.searchsorted(np.quantile(keys, np.arange(1, n_groups) / n_groups), keys) * 1.0
    _, group, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    centres, means = (np.bincount(group, column) / sizes for column in (along, values))
    ax.errorbar(
        centres,
        means,
        1.96 / np.sqrt(sizes),
        fmt="s",
        color="black",
        markersize=4,
        label="Mean of a group, with 95% interval",
    )
    legend(ax, None)
