"""A test of fit: the real survey among the simulated ones."""

from typing import TYPE_CHECKING

import numpy as np

from occusk.inference import GoodnessOfFit, PosteriorCheck
from occusk.plot._style import COLORS, GREY, axes, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_goodness_of_fit(test: GoodnessOfFit, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the chi-squares of the simulated surveys, with a line at that of the real one.

    The last bar holds any outliers among the highest 1%.

    Parameters
    ----------
    test : the result of `occusk.inference.goodness_of_fit`
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import load_frogs
    >>> from occusk.inference import goodness_of_fit
    >>> X, y = load_frogs()
    >>> test = goodness_of_fit(OccupancyMLE().fit(X, y), X, y, n_resamples=99, random_state=0)
    >>> plot_goodness_of_fit(test).get_xlabel()
    'Chi-square'
    """
    if not isinstance(test, GoodnessOfFit):
        raise ValueError("Pass the result of occusk.inference.goodness_of_fit(model, X, y).")
    values, title = np.minimum(np.append(test.statistic, test.samples), 1e300), "Chi-square"
    # A long tail would squeeze all the rest into one bar.
    if max(values[0], np.quantile(values, 0.99)) > min(1e6, 10 * np.median(values)) > 1:
        values, title = np.log10(np.maximum(values, 0.01)), "Chi-square, log₁₀"
    ax = axes(ax)
    edge = 1.1 * max(values[0], np.quantile(values, 0.99), 0.1)
    ax.hist(
        np.minimum(values[1:], edge), bins=35, color="#bdbdbd", label="Simulated from the model"
    )
    ax.margins(y=0.2)
    ax.axvline(values[0], ymax=0.8, color=COLORS["detection"], linewidth=2, label="Observed")
    c_hat = f", ĉ = {test.c_hat:.2f}" if test.c_hat_reliable else ""
    heading = f"p = {test.p_value:.2g}{c_hat}"
    if test.by_statistic is not None and len(test.by_statistic) > 1:
        heading += f" from all statistics, {test.by_statistic.iloc[0]:.2g} from this one"
    ax.set(xlabel=title, ylabel="Surveys", title=heading)
    ax.legend(loc="upper right", frameon=False, fontsize="small")
    return ax


def plot_posterior_check(check: PosteriorCheck, *, ax: "Axes | None" = None) -> "Axes":
    """Plot, for each draw, how badly simulated data fit against how badly the real data do.

    Under a good model the points lie on both sides of the line.

    Examples
    --------
    >>> from occusk import BayesianOccupancy, datasets, inference
    >>> X, y = datasets.load_frogs()
    >>> check = inference.posterior_check(BayesianOccupancy(random_state=0).fit(X, y), X, y)
    >>> plot_posterior_check(check).get_xlabel()
    'Discrepancy of the real data'
    """
    if not isinstance(check, PosteriorCheck):
        raise ValueError("Pass the result of occusk.inference.posterior_check(model, X, y).")
    ax, worse = axes(ax, (4.8, 4.2)), check.replicated > check.observed
    for own, color, side in (
        (worse, COLORS["occupancy"], "Simulated"),
        (~worse, COLORS["detection"], "Real"),
    ):
        ax.plot(
            check.observed[own],
            check.replicated[own],
            ".",
            color=color,
            markersize=3,
            label=f"{side} data fit worse",
        )
    ax.axline((check.observed.mean(),) * 2, slope=1, color=GREY, linewidth=0.8)
    ax.set(xlabel="Discrepancy of the real data", ylabel="Discrepancy of simulated data")
    legend(ax, None, title=f"p = {check.p_value:.2g}", markerscale=3)
    return ax
