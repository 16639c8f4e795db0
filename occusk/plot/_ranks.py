"""The critical-difference diagram of Demšar (2006)."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from occusk._arguments import check_level
from occusk.comparison._across import standings
from occusk.plot._style import GREY, PALETTE, axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_critical_difference(
    table: pd.DataFrame,
    metric: str = "log_likelihood",
    *,
    groups: str | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the mean ranks of estimators across data sets, and join those that do not differ.

    A bar joins estimators whose mean ranks are closer than the critical difference of Nemenyi's
    test. That test uses the ranks alone, so it can disagree with that of `rank_estimators`.

    Parameters
    ----------
    table, metric, groups
        As for `occusk.comparison.rank_estimators`, whose assumptions hold here too.
    level : float
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"dataset": [1, 1, 2, 2], "estimator": ["a", "b", "a", "b"]})
    >>> ax = plot_critical_difference(table.assign(auc=[0.6, 0.7, 0.8, 0.9]), "auc")
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['b', 'a']
    """
    check_level(level)
    found = standings(table, metric, groups)
    ranks = found.unit_ranks.mean().sort_values(kind="stable")
    values, rows = ranks.to_numpy(), np.arange(len(ranks))
    critical = found.critical_difference(1 - level)
    # The last estimator that each does not differ from. Only the longest runs are drawn.
    last = values.searchsorted(values + critical) - 1
    runs = np.flatnonzero((last > rows) & (last > np.append(-1, last[:-1])))
    heights = -0.9 - 0.4 * np.arange(len(runs))

    ax = axes(ax, (5.5, 1.3 + 0.28 * (len(ranks) + 0.4 * len(runs))))
    ax.hlines(heights, values[runs] - 0.03, values[last[runs]] + 0.03, color="black", linewidth=3)
    top = heights.min(initial=-0.5) - 0.4
    ax.vlines(values, top, rows, color=GREY, linewidth=0.7, zorder=0)
    ax.plot(values, rows, "o", color=PALETTE[0])
    for row, value in enumerate(values):
        ax.annotate(
            f"{value:.2f}",
            (value, row),
            (7, 0),
            textcoords="offset points",
            va="center",
            bbox={"color": "white", "pad": 0},
        )
    ax.set_yticks(rows, [literal(name) for name in ranks.index])
    units = "data sets" if groups is None else f"groups by {literal(groups)}"
    xlabel = (
        f"Mean rank of {literal(metric)} on {len(found.unit_ranks):,} {units} (1 is best)\n"
        f"Bars join ranks within the critical difference, {critical:.2f}"
    )
    ax.set(xlim=(0.8, len(ranks) + 0.6), ylim=(len(ranks) - 0.5, top), xlabel=xlabel)
    return ax
