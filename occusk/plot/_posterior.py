"""Traces and densities of posterior draws."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from occusk._arguments import check_level, listing
from occusk._display import as_written
from occusk._fit import (
    DrawsFit,
    Model,
    final_estimator,
    fit_of,
)
from occusk._typing import FloatArray
from occusk.plot._style import legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS = 40


def plot_trace(model: Model, terms: Any = None, *, ax: Any = None) -> Any:
    """Plot each chain's draws in order. Chains that have mixed overlap, and show no drift.

    Parameters
    ----------
    model : fitted Bayesian estimator, or a pipeline or search that ends in one
    terms : str, (process, term) or a list of them, optional
        What to show: a process, a term of any process, or one coefficient. The default is all.
    ax : Axes or a sequence of them, optional
        Where to draw, one for each coefficient; by default a new figure.

    Returns
    -------
    Axes, or an array of them if there are several coefficients

    Examples
    --------
    >>> from occusk import BayesianOccupancy
    >>> from occusk.datasets import load_frogs
    >>> model = BayesianOccupancy(random_state=0).fit(*load_frogs())
    >>> plot_trace(model, "detection").get_title()
    'detection: Intercept'
    """
    draws = _select(model, terms)
    axes = _axes(ax, draws.shape[1])
    for panel, chains in _panels(axes, draws):
        panel.plot(chains.T, linewidth=0.4, alpha=0.7)
        panel.set_xlabel("Draw")
        panel.margins(x=0)
    return axes[0] if len(axes) == 1 else axes


def plot_density(model: Model, terms: Any = None, *, level: float = 0.95, ax: Any = None) -> Any:
    """Plot posterior densities, with the credible interval shaded and a thin line for each chain.

    Parameters
    ----------
    model, terms, ax
        As for `plot_trace`. Pass the returned axes again to compare another model.
    level : float

    Returns
    -------
    Axes, or an array of them if there are several coefficients

    Examples
    --------
    >>> from occusk import VariationalOccupancy
    >>> from occusk.datasets import load_frogs
    >>> len(plot_density(VariationalOccupancy().fit(*load_frogs())))
    2
    """
    from matplotlib.transforms import offset_copy

    check_level(level)
    draws = _select(model, terms)
    axes = _axes(ax, draws.shape[1])
    for panel, chains in _panels(axes, draws):
        if np.ptp(chains) == 0:
            panel.axvline(chains[0, 0])
            continue
        grid, densities = _densities(chains)
        pooled = densities.mean(axis=0)
        (line,) = panel.plot(grid, pooled, label=type(final_estimator(model)).__name__)
        if len(chains) > 1:
            panel.plot(grid, densities.T, color=line.get_color(), linewidth=0.4, alpha=0.6)
        lower, upper = np.quantile(chains, [(1 - level) / 2, (1 + level) / 2])
        inside = np.linspace(lower, upper, 200)
        heights = np.interp(inside, grid, pooled)
        panel.fill_between(inside, heights, color=line.get_color(), alpha=0.15, linewidth=0)
        if panel is axes[0]:
            above_title = offset_copy(panel.transAxes, panel.figure, y=16, units="points")
            legend(panel, level, "band", bbox_transform=above_title, ncols=2, fontsize="x-small")
        panel.set_yticks([])
    return axes[0] if len(axes) == 1 else axes


def _select(model: Model, terms: Any) -> pd.DataFrame:
    if not (isinstance(fit := fit_of(model), DrawsFit) and fit.is_posterior):
        raise ValueError(
            f"{fit.encoder.owner} has no posterior draws to plot. Use BayesianOccupancy."
        )
    draws = fit.table()
    draws.attrs["formulas"] = " ".join(fit.encoder.layout.texts)
    if terms is None:
        return draws
    chosen = []
    for wanted in [terms] if isinstance(terms, str | tuple) else terms:
        found = [name for name in draws.columns if wanted == name or wanted in name]
        if not found:
            raise ValueError(f"There is no {wanted!r} among {listing(draws.columns, 12)}.")
        chosen += found
    return draws[list(dict.fromkeys(chosen))]


def _axes(ax: Any, n: int) -> Any:
    import matplotlib.pyplot as plt

    if ax is not None:
        axes = np.ravel(ax)
        if len(axes) != n:
            raise ValueError(f"ax holds {len(axes)} axes for {n} coefficients. Choose with terms=.")
        return axes
    if not 0 < n <= _MOST_PANELS:
        raise ValueError(f"Cannot show {n} coefficients. Choose 1 to {_MOST_PANELS} with terms=.")
    n_columns = 2 if n == 4 else min(n, 3)
    n_rows = -(-n // n_columns)
    size = 3.0 * n_columns, 2.1 * n_rows
    figure = plt.figure(figsize=size, layout="constrained")
    return np.array([figure.add_subplot(n_rows, n_columns, k + 1) for k in range(n)])


def _panels(axes: Any, draws: pd.DataFrame) -> "Iterator[tuple[Axes, FloatArray]]":
    """Title each panel, and yield it with its draws, (n_chains, n_draws)."""
    n_chains = draws.index.levshape[0]
    for panel, (name, values) in zip(axes, draws.items(), strict=True):
        # A dollar sign in a column's name would start mathematics.
        title = as_written(": ".join(map(str, name)), draws.attrs["formulas"])
        panel.set_title(title, fontsize="medium", parse_math=False)
        yield panel, values.to_numpy().reshape(n_chains, -1)


def _densities(chains: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return a grid and each chain's density on it: a histogram smoothed by Silverman's rule."""
    from scipy.ndimage import gaussian_filter1d

    quartiles = np.quantile(chains, [0.25, 0.75])
    spread = min(chains.std(), np.ptp(quartiles) / 1.34) or chains.std()
    width = 1.06 * spread * chains.size**-0.2
    edges, step = np.linspace(chains.min() - 3 * width, chains.max() + 3 * width, 513, retstep=True)
    counts = np.array([np.histogram(chain, edges, density=True)[0] for chain in chains])
    return edges[:-1] + step / 2, gaussian_filter1d(counts, width / step, mode="constant")
