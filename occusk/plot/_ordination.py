"""The ordination of sites and species by a community's latent factors."""

from typing import TYPE_CHECKING, Any

import numpy as np

from occusk._fit import Model, fit_of
from occusk._fit.factors import factors_of, principal_axes
from occusk.plot._style import COLORS, GREY, axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_ordination(model: Model, factors: Any = (1, 2), *, ax: "Axes | None" = None) -> "Axes":
    """Draw the fitted sites as dots and the species as arrows, on two latent factors.

    Species whose arrows point the same way occur together more than the formula explains, and they
    favour the sites that lie that way. The factors are turned to their principal axes, so that the
    first explains the most.

    Parameters
    ----------
    model : fitted community with two or more latent factors, or a pipeline or search
    factors : pair of int
        The axes to draw, counted from 1.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import warnings
    >>> from occusk import BayesianOccupancy
    >>> from occusk.datasets import make_community
    >>> from occusk.families import Community
    >>> short = {"n_draws": 20, "n_warmup": 20, "n_chains": 1}
    >>> model = BayesianOccupancy("elev", "1", family=Community(n_factors=2), **short)
    >>> with warnings.catch_warnings(action="ignore"):  # So short a chain is not to be trusted.
    ...     model = model.fit(*make_community(4, 60, n_factors=2, random_state=0))
    >>> plot_ordination(model).get_xlabel()
    'Factor 1'
    """
    fit = factors_of(fit_of(model))[0]
    scores, loadings = principal_axes(fit)
    known = range(1, scores.shape[1] + 1)
    if np.shape(factors) != (2,) or len({*factors} & {*known}) != 2:
        raise ValueError(
            f"An ordination needs two different factors, and the model has {len(known)}. Got "
            f"factors={factors!r}. For one factor, see occusk.inference.residual_correlation."
        )
    scores, loadings = (each[:, np.subtract(factors, 1)] for each in (scores, loadings))
    ax, color = axes(ax, (5.5, 5)), COLORS["occupancy"]
    ax.plot(*scores.T, ".", color=GREY, markersize=3, alpha=0.5)
    for name, end in zip(fit.species, loadings, strict=True):
        ax.annotate("", end, (0, 0), arrowprops={"arrowstyle": "->", "color": color})
        side = "left" if end[0] > 0 else "right"
        ax.text(end[0], end[1], literal(name), fontsize="small", ha=side, va="center")
    ax.update_datalim(1.3 * loadings)
    ax.autoscale_view()
    ax.set(xlabel=f"Factor {factors[0]}", ylabel=f"Factor {factors[1]}", aspect="equal")
    return ax
