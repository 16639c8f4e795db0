"""Plot the probability of a process along one covariate."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from occusk._encoding.structure import Structure
from occusk._fit import (
    Model,
    fit_of,
)
from occusk._numerics.core.links import LOGIT
from occusk._typing import TableLike
from occusk.comparison import ModelAverage
from occusk.inspection._effect import Curve, curves
from occusk.plot._style import COLORS, GREY, PALETTE, axes, legend, literal, title

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_RUG_MARKS = 500


def plot_effect(
    model: Model | ModelAverage,
    X: TableLike,
    covariate: str | int,
    *,
    by: str | None = None,
    process: str | None = None,
    at: dict[str, Any] | None = None,
    species: Any = None,
    given: Mapping[Any, bool] | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
    label: str | None = None,
    color: Any = None,
) -> "Axes":
    """Plot a probability over the range of one covariate, with a band if the model has intervals.

    Parameters
    ----------
    model, X, covariate, by, process, at, species, given, level
        As for `occusk.inspection.effect`, which gives the numbers.
    ax : Axes, optional
    label, color : optional
        To tell several curves apart on the same axes.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_survey
    >>> X, y = make_survey(random_state=0)
    >>> plot_effect(OccupancyMLE("elev", "wind").fit(X, y), X, "wind").get_ylabel()
    'Detection, p'
    """
    found = curves(model, X, covariate, by, process, at, species, given, level)
    first = next(iter(model.models.values())) if isinstance(model, ModelAverage) else model
    return draw_curves(found, fit_of(first).encoder.structure, level, ax, label, color)


def draw_curves(
    found: list[Curve],
    structure: Structure,
    level: float,
    ax: "Axes | None" = None,
    label: str | None = None,
    color: Any = None,
) -> "Axes":
    """Draw curves as lines with bands, or as points with bars if the covariate has levels."""
    ax, (first, target, observed) = axes(ax), found[0]
    values, several = first.iloc[:, 0].to_numpy(), first.shape[1] > 5
    for k, (table, *_) in enumerate(found):
        estimate, _, lower, upper = table.iloc[:, -4:].to_numpy(float).T
        own = (
            PALETTE[k % len(PALETTE)]
            if several
            else color or COLORS.get(structure.name(target), GREY)
        )
        label = f"{literal(table.columns[1])} = {_shown(table.iloc[0, 1], 3)}" if several else label
        if observed is None:
            places = np.arange(len(values)) + 0.5 * (k - (len(found) - 1) / 2) / len(found)
            ax.vlines(places, lower, upper, color=own)
            ax.plot(places, estimate, "o", color=own, label=label)
        else:
            ax.fill_between(values, lower, upper, color=own, alpha=0.2, lw=0)
            ax.plot(values, estimate, color=own, label=label)
    if observed is None:
        step = 1 + len(values) // 30
        labels = [_shown(value, 6) for value in values[::step]]
        ax.set_xticks(
            range(0, len(values), step), labels, rotation=90 * (sum(map(len, labels)) > 40)
        )
        ax.set_xlim(-0.5, len(values) - 0.5)
    else:
        rug = np.sort(observed)[:: 1 + len(observed) // _MOST_RUG_MARKS]
        marks: dict[str, Any] = {"color": "black", "alpha": 0.25, "markersize": 5}
        ax.plot(rug, np.full(len(rug), 0.012), "|", transform=ax.get_xaxis_transform(), **marks)
    top, every = 1.01, np.vstack([curve.table.iloc[:, -4:] for curve in found])
    link = structure.fixed_links.get(structure.resolve(structure.name(target)), LOGIT)
    if link.name == "log":
        top = 1.05 * min(np.nanmax(every[:, [0, 3]]), 5 * np.nanmax(every[:, 0]))
    if link.name != "identity":
        ax.set_ylim(0, top)
    ax.set(xlabel=literal(first.columns[0]), ylabel=title(structure, target))
    kind = "bar" if observed is None else "band"
    legend(ax, None if np.isnan(every[:, 2]).all() else level, kind)
    return ax


def _shown(value: Any, digits: int) -> str:
    return literal(f"{float(f'{value:.{digits}g}'):g}" if isinstance(value, float) else value)
