"""Coefficients and held-out scores along the weight of a penalty."""

from typing import TYPE_CHECKING, Any

import numpy as np

import occusk
from occusk._arguments import check_choice
from occusk._fit import (
    Estimator,
    Model,
    PointFit,
    final_step,
    fit_of,
)
from occusk._runtime import held_warnings
from occusk._typing import FloatArray, TableLike
from occusk.plot._style import GREY, axes, literal, symbol

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IN_LEGEND = 15


def plot_penalty_path(
    model: Model,
    X: TableLike,
    y: Any,
    *,
    quantity: str = "coefficients",
    alphas: Any = None,
    sample_weight: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot how a penalised fit changes with the penalty's weight, with a line at its own `alpha_`.

    Parameters
    ----------
    model : fitted PenalizedOccupancy or PenalizedOccupancyCV, or a pipeline that ends in one
    X, y, sample_weight
        The data that it was fitted to.
    quantity : {"coefficients", "score"}
        The coefficients, dashed for detection and else solid, with a gap where a fit
        diverges; or the held-out score of `PenalizedOccupancyCV` at each weight that it tried.
    alphas : sequence of float, optional
        The weights at which to fit the coefficients. By default 30, from 0.01 to 100 or beyond.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from occusk import PenalizedOccupancy
    >>> from occusk.datasets import make_survey
    >>> X, y = make_survey(60, random_state=0)
    >>> model = PenalizedOccupancy("elev", "wind").fit(X, y)
    >>> plot_penalty_path(model, X, y, alphas=[0.1, 1, 10]).get_xscale()
    'log'
    """
    check_choice("quantity", quantity, ("coefficients", "score"))
    estimator, X = final_step(model, X)
    fit = fit_of(estimator)
    if not isinstance(fit, PointFit) or (penalty := fit.penalization) is None:
        raise ValueError(f"{type(estimator).__name__} has no penalty. Use PenalizedOccupancy.")
    if quantity == "score":
        if penalty.scores is None or alphas is not None:
            raise ValueError("Scores are those of a PenalizedOccupancyCV, at its own alphas.")
        grid, score = (values[np.argsort(penalty.scores[0])] for values in penalty.scores)
        ax = axes(ax)
        ax.plot(grid, score, "o-", color="black")
        ax.set_ylabel("Held-out log-likelihood per site")
    else:
        if alphas is None:
            own = penalty.alpha or 1.0
            alphas = np.geomspace(min(0.01, own / 3), max(100, 3 * own), 30)
        if np.ndim(alphas) != 1 or not len(alphas):
            raise ValueError(f"alphas must be a list of weights, not {alphas!r}.")
        grid = np.sort(alphas)
        path = _path(estimator, X, y, sample_weight, grid)
        ax = axes(ax, (7, 3.8))
        ax.axhline(0, color=GREY, linewidth=0.8)
        for (process, term), values in zip(estimator.params_.index, path.T, strict=True):
            label = f"{symbol(fit.encoder.structure, process)}: {literal(term)}"
            ax.plot(grid, values, "--" if process == "detection" else "-", label=label)
        ax.set_ylabel("Coefficient")
        if path.shape[1] <= _MOST_IN_LEGEND:
            ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")
    ax.axvline(penalty.alpha, color=GREY, linestyle=":")
    if min(grid[0], penalty.alpha) > 0:
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=min(grid[grid > 0], default=1))
    ax.set_xlabel(f"Weight of the {penalty.kind} penalty, alpha")
    return ax


def _path(
    estimator: Estimator, X: TableLike, y: Any, sample_weight: Any, alphas: Any
) -> FloatArray:
    """Return the coefficients at each alpha, with NaN where the fit did not converge."""
    model = occusk.PenalizedOccupancy()
    settings = estimator.get_params(deep=False)
    model.set_params(**{name: settings[name] for name in model.get_params().keys() & settings})
    path = np.full((len(alphas), len(estimator.params_)), np.nan)
    # The model's own fit has given the warnings about the data, and a gap shows the rest.
    with held_warnings(foreign=False):
        for row, alpha in enumerate(alphas):
            if model.set_params(alpha=alpha).fit(X, y, sample_weight).converged_:
                path[row] = model.params_
    return path
