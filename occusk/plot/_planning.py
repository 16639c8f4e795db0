"""Survey plans side by side."""

from typing import TYPE_CHECKING, Any

from occusk.planning import compare_plans
from occusk.plot._style import axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^vP*X"


def plot_plans(plans: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the variance of each plan's total against its detections. The best are at lower right.

    Parameters
    ----------
    plans : DataFrame, or plans
        The result of `occusk.planning.compare_plans`, or the plans that it takes.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from occusk.planning import plan_survey
    >>> probability = [0.05] * 80 + [0.9] * 20
    >>> ax = plot_plans([plan_survey(probability, 20, name) for name in ("simple", "top-stratum")])
    >>> ax.get_xlabel()
    'Expected detections'
    """
    is_table = {"detections", "variance"} <= set(getattr(plans, "columns", ()))
    table = plans if is_table else compare_plans(plans)
    ax = axes(ax)
    for position, (name, row) in enumerate(table.iterrows()):
        marker = _MARKERS[position % len(_MARKERS)]
        ax.plot(row["detections"], row["variance"], marker, markersize=8, label=literal(name))
    # On a linear axis, one design with a very large variance would flatten all the others.
    if table["variance"].max() > 30 * table["variance"].min() > 0:
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.1 * table["variance"].max() or 1)
    ax.set_xlim(0, 1.1 * table["detections"].max() or 1)
    ax.set(xlabel="Expected detections", ylabel="Variance of the estimated total")
    ax.legend(fontsize="small")
    return ax
