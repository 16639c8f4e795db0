"""Map the estimated spatial field of a `gp` term."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from occusk._fit import Model, fit_and_data
from occusk._fit.mixed import placed_terms
from occusk._typing import TableLike
from occusk.plot._map import plot_map
from occusk.plot._random import effects_for
from occusk.plot._style import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CELLS = 140


def plot_field(
    model: Model,
    X: TableLike,
    term: str | None = None,
    *,
    process: str | None = None,
    species: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Map the estimated field of a term gp(east, north), on the scale of the link, around sites.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X : frame
        The sites, which are drawn as dots.
    term, process : str or None
        Which field, as `variance_components_` names it. By default the first.
    species : optional
        In a community, the species whose own field to draw.
    ax : Axes, optional

    Examples
    --------
    >>> from occusk import OccupancyGAM
    >>> from occusk.datasets import make_point_survey
    >>> X, y = make_point_survey(150, random_state=0)
    >>> plot_field(OccupancyGAM("gp(east, north)", "wind").fit(X, y), X).get_xlabel()
    'east'
    """
    fit, X = fit_and_data(model, X)
    fields = [
        each
        for each in placed_terms(fit.encoder)
        if each.term.spec.field
        and each.term.spec.scope != "factors"
        and term in (None, each.term.name)
        and process in (None, each.process)
    ]
    if not fields or fit.random is None:
        raise ValueError("The model has no such field. Add one, as in 'elev + gp(east, north)'.")
    process, field = fields[0][:2]
    table, names = fit.encoder.layout.table(X, fit.encoder.owner), field.spec.groups
    given = fit.encoder.layout.variables(process, table, fit.encoder.layout.n_visits)
    east, north = (given[name] for name in names)
    axes = (np.linspace(np.nanmin(each), np.nanmax(each), _CELLS) for each in (east, north))
    grid = pd.DataFrame(dict(zip(names, map(np.ravel, np.meshgrid(*axes)), strict=True)))
    effects = effects_for(fit.random, species)
    if (process, field.name) not in effects.index:
        raise ValueError(f"Each species has its own {field.name}. Choose one with species=.")
    at_knots = effects.loc[process, field.name]["estimate"].to_numpy()
    values = (
        field.loadings({name: grid[name].to_numpy() for name in names})[:, : len(at_knots)]
        @ at_knots
    )
    label = (
        f"Effect on {literal(process)}" if field.effects.formula.intercept else "Change in slope"
    )
    ax = plot_map(values, grid, names, ax=ax, label=label, cmap="RdBu")
    ax.images[0].set_clim(np.abs(values).max() * np.array([-1, 1]))
    ax.plot(east[:3000], north[:3000], ".", color="black", markersize=1.5, label="site")
    return ax
