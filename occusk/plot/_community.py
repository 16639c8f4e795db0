"""Plots of a community model: each species' coefficients, and species richness."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from occusk import CommunityOccupancy
from occusk._arguments import check_choice, check_level, listing
from occusk._encoding.table import Table
from occusk._fit import (
    INTERVAL_COLUMNS,
    Model,
    final_estimator,
    final_step,
    fit_of,
)
from occusk._fit.community import CommunityFit
from occusk._fit.draws import describe
from occusk._typing import TableLike
from occusk.inference._species import is_community
from occusk.plot._style import COLORS, GREY, PALETTE, axes, legend, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _community(model: Model) -> Any:
    if not is_community(model):
        raise ValueError(
            "This plot needs a fitted CommunityOccupancy or a model of the family Community, not "
            f"this {type(final_estimator(model)).__name__}."
        )
    return final_estimator(model)


def plot_species(
    model: Model,
    term: str = "Intercept",
    *,
    process: str | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a caterpillar plot of one coefficient: each species' interval, over the community's.

    An interval that leaves out zero is bold. Groups have their own colours.

    Parameters
    ----------
    model : fitted community, or a pipeline or search that ends in one
    term : str
    process : str, optional
        By default, occupancy if it has the term.
    level : float
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import warnings
    >>> from occusk import CommunityOccupancy
    >>> from occusk.datasets import make_community
    >>> model = CommunityOccupancy("elev", "1", n_draws=20, n_warmup=20, n_chains=1)
    >>> with warnings.catch_warnings(action="ignore"):  # So short a chain is not to be trusted.
    ...     model = model.fit(*make_community(5, 40, random_state=0))
    >>> plot_species(model, "elev").get_xlabel()
    'Occupancy coefficient: elev'
    """
    estimator = _community(model)
    table, terms = estimator.species_summary(level), estimator.species_params_.columns
    check_choice("process", process, (None, *terms.unique(0)))
    matches = [key for key in terms if key[1] == term and process in (None, key[0])]
    if not matches:
        known = listing((" ".join(key) for key in terms), 20)
        raise ValueError(f"The model has no {process or 'such'} term {term!r}. It has: {known}.")
    key = matches[0]
    table = table.xs(key, level=("process", "term"))
    groups = estimator.groups_ if isinstance(estimator, CommunityOccupancy) else None
    codes, names = pd.factorize(np.zeros(len(table)) if groups is None else groups)
    order = np.lexsort((-table["estimate"], codes))
    table, codes, rows = table.iloc[order], codes[order], np.arange(len(table))

    ax = axes(ax, (5.5, min(30, 1.5 + 0.2 * len(table))))
    mean = estimator.summary(level).loc[key]
    if len(estimator.params_) > len(terms):  # With traits, the mean is that at their average.
        draws = cast(CommunityFit, fit_of(model)).kept[:, terms.get_loc(key)]
        mean = pd.Series(describe(draws, level), INTERVAL_COLUMNS)
    ax.axvspan(
        mean["lower"],
        mean["upper"],
        color=GREY,
        alpha=0.18,
        linewidth=0,
        label="Interval of the mean",
    )
    ax.axvline(mean["estimate"], color=GREY, linestyle="--", label="Community mean")
    ax.axvline(0, color="black", linewidth=0.6)
    for code, name in enumerate(names):
        own, part = rows[codes == code], table[codes == code]
        color = COLORS.get(key[0], GREY) if groups is None else PALETTE[code % len(PALETTE)]
        widths = np.where((part["lower"] > 0) | (part["upper"] < 0), 2.6, 1.0)
        ax.hlines(own, part["lower"], part["upper"], color=color, linewidth=widths)
        label = None if groups is None else literal(name)
        ax.plot(part["estimate"], own, "o", color=color, markersize=5, label=label)
    ax.set_yticks(rows, [literal(name) for name in table.index], fontsize="small")
    ax.set_ylim(len(table) - 0.4, -0.6)
    ax.set_xlabel(f"{key[0].capitalize()} coefficient: {literal(term)}")
    legend(ax, level)
    return ax


def plot_richness(
    model: Model,
    X: TableLike = None,
    y: Any = None,
    *,
    along: str | None = None,
    season: Any = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the posterior of the number of species: in the community, or given sites, at each.

    Parameters
    ----------
    model : fitted community, or a pipeline or search that ends in one
    X, y : optional
        Sites, as for `predict_richness`. Without them the plot is of the whole community, which
        needs a model with `n_unseen`.
    along : str, optional
        A column of X for the horizontal axis. By default the sites are ranked by richness.
    season : label, optional
        Over several seasons, the one to draw. By default the last.
    level : float
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import warnings
    >>> from occusk import CommunityOccupancy
    >>> from occusk.datasets import make_community
    >>> X, y = make_community(5, 40, random_state=0)
    >>> model = CommunityOccupancy("elev", "1", n_draws=20, n_warmup=20, n_chains=1)
    >>> with warnings.catch_warnings(action="ignore"):  # So short a chain is not to be trusted.
    ...     model = model.fit(X, y)
    >>> plot_richness(model, X, y, along="elev").get_ylabel()
    'Species at the site'
    """
    check_level(level)
    estimator = _community(model)
    if along is not None and along not in Table.of(X).names:
        raise ValueError(f"along must name a column of the frame X, not {along!r}.")
    if X is None and y is None:
        if not isinstance(estimator, CommunityOccupancy) or len(estimator.richness_) == 1:
            raise ValueError(
                "Without n_unseen the community is just the species in y. Give CommunityOccupancy "
                "n_unseen, or pass X and y to plot the richness of each site."
            )
        return _plot_total(estimator.richness_, level, axes(ax))

    seasons = fit_of(model).encoder.structure.season_axis
    season = seasons[-1] if season is None and seasons is not None else season
    table = estimator.predict_richness(final_step(model, X)[1], y, season=season, level=level)
    place = table["estimate"].rank(method="first") if along is None else np.asarray(X[along])
    ax, color = axes(ax), COLORS["occupancy"]
    many, label = len(table) > 100, f"Estimated, with {100 * level:g}% interval"
    if many and along is None:
        ordered = table.iloc[np.argsort(place)]
        ax.fill_between(
            np.sort(place),
            ordered["lower"],
            ordered["upper"],
            color=color,
            alpha=0.2,
            lw=0,
            step="mid",
        )
    else:
        ax.vlines(
            place,
            table["lower"],
            table["upper"],
            color=color,
            alpha=0.12 if many else 0.3,
            linewidth=1,
        )
    ax.plot(
        place,
        table["estimate"],
        "o",
        color=color,
        markersize=1.5 if many else 3.5,
        label=label,
        zorder=3,
    )
    if y is not None:
        ax.plot(
            place,
            table["detected"],
            "." if many else "x",
            color="black",
            markersize=1.5 if many else 3,
            label="Detected",
        )
    ax.set_xlabel("Sites, by estimated richness" if along is None else literal(along))
    ax.set_ylabel("Species at the site")
    ax.locator_params(axis="y", integer=True)
    ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=2,
        frameon=False,
        fontsize="small",
        markerscale=1 + 2 * many,
    )
    return ax


def _plot_total(chances: pd.Series, level: float, ax: "Axes") -> "Axes":
    below = chances.cumsum()
    inside = (below >= (1 - level) / 2) & (below - chances < (1 + level) / 2)
    label = f"{100 * level:g}% interval"
    ax.bar(chances.index[inside], chances[inside], color=COLORS["occupancy"], label=label)
    ax.bar(chances.index[~inside], chances[~inside], color=GREY)
    ax.axvline(chances.index[0] - 0.5, color="black", linewidth=0.8, label="Recorded")
    ax.axvline(chances.index[-1] + 0.5, color=GREY, linestyle="--", label="Ceiling")
    ax.set(xlabel="Species in the community", ylabel="Posterior probability")
    ax.locator_params(axis="x", integer=True)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize="small")
    return ax
