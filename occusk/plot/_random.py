"""A caterpillar plot of random effects."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from occusk._arguments import listing
from occusk._fit import Model, fit_of
from occusk._fit.base import RandomTables
from occusk.plot._style import COLORS, GREY, axes, legend, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 60


def effects_for(tables: RandomTables, species: Any) -> pd.DataFrame:
    """Return the table of effects, in a community those that are shared or of one species."""
    effects = tables.effects
    if "species" not in effects.index.names:
        if species is not None:
            raise ValueError("species= is for the family Community. Leave it out.")
        return effects
    owners = effects.index.get_level_values("species")
    if (species is not None or "(all)" not in owners) and species not in owners:
        known = listing(owners.unique().drop("(all)", errors="ignore")) or "none in this model"
        raise ValueError(f"Choose a species with effects of its own by species=: {known}.")
    return effects[owners.isin([species, "(all)"])].droplevel("species")


def plot_random_effects(
    model: Model,
    group: str | None = None,
    term: str | None = None,
    *,
    process: str | None = None,
    species: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a caterpillar plot: each group's effect with its 95% interval, in order.

    Parameters
    ----------
    model : fitted estimator with a random term, or a pipeline or search that ends in one
    group, term, process : str, optional
        Which effects to draw. By default the first in `variance_components_` that match.
    species : optional
        In a community, the species whose own effects to draw. Without it, only shared ones.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_grouped_survey
    >>> model = OccupancyMLE("elev + (1 | region)").fit(*make_grouped_survey(random_state=0))
    >>> plot_random_effects(model).get_xlabel()
    'Effect of region on occupancy: Intercept'
    """
    if (tables := fit_of(model).random) is None:
        raise ValueError("The model has no random term. Add one, as in 'elev + (1 | region)'.")
    effects = effects_for(tables, species)
    keys = effects.index.droplevel("level")
    wanted, known = (process, group, term), list(keys.unique())
    matches = [
        key for key in known if all(a in (None, b) for a, b in zip(wanted, key, strict=True))
    ]
    if not matches:
        raise ValueError(f"No random term matches. There are: {listing(map(' '.join, known))}.")
    process, group, term = matches[0]
    table = effects[keys.isin(matches[:1])].sort_values("estimate")
    rows, color, few = (
        np.arange(len(table)),
        COLORS.get(matches[0][0], GREY),
        len(table) <= _MOST_NAMED,
    )
    ax = axes(ax, (5.5, 1.5 + 0.16 * len(table) if few else 4.5))
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(
        rows, table["lower"], table["upper"], color=color, alpha=1 if few else 0.3, linewidth=1
    )
    ax.plot(table["estimate"].to_numpy(), rows, "o", color=color, markersize=4 if few else 1.5)
    if few:
        ax.set_yticks(
            rows, [*map(literal, table.index.get_level_values("level"))], fontsize="small"
        )
    else:
        ax.set_ylabel("Groups, by effect")
    ax.set_xlabel(f"Effect of {literal(group)} on {process}: {literal(term)}")
    legend(ax, 0.95)
    return ax
