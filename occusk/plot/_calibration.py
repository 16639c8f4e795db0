"""Whether sites have a detection as often as a model says that they will."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.stats import norm

from occusk._arguments import check_count, check_level
from occusk._fit import Model
from occusk._fit.forecasts import calibration_groups, forecasts
from occusk._typing import TableLike
from occusk.plot._style import COLORS, GREY, axes, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_calibration(
    model: Model,
    X: TableLike,
    y: Any,
    *,
    n_bins: int = 10,
    level: float = 0.95,
    label: str | None = None,
    color: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the share of sites with a detection against the model's probability of one.

    Occupancy is never observed, so this judges detection in the visits that were made. The sites
    are put in groups of equal size by their probability. Each bar is Wilson's interval.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X, y
        Preferably sites that the model was not fitted to.
    n_bins : int
        The most groups. Sites with the same probability stay together.
    level : float
    label, color : optional
        For several models on one axes.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_survey
    >>> X, y = make_survey(random_state=0)
    >>> plot_calibration(OccupancyMLE("elev", "wind").fit(X, y), X, y).get_ylabel()
    'Share of sites with a detection'
    """
    check_count("n_bins", n_bins)
    check_level(level)
    detected, chance, _ = forecasts(model, X, y, None)
    n, predicted, share = calibration_groups(detected, chance, n_bins)
    z = norm.ppf((1 + level) / 2)
    centre = (n * share + z**2 / 2) / (n + z**2)
    margin = z * np.sqrt(n * share * (1 - share) + z**2 / 4) / (n + z**2)

    ax, color = axes(ax, (4.5, 4.2)), color or COLORS["occupancy"]
    ax.plot(predicted, share, "o-", color=color, markersize=4, label=label)
    ax.vlines(predicted, centre - margin, centre + margin, color=color, linewidth=1)
    ax.axline((0, 0), slope=1, color=GREY, linestyle=":", linewidth=1)
    ax.set(xlim=(0, 1), ylim=(0, 1.01))
    ax.set(xlabel="Predicted probability of a detection", ylabel="Share of sites with a detection")
    legend(ax, level)
    return ax
