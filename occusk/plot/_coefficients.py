"""Coefficients with their intervals."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from occusk._arguments import check_choice
from occusk._display import as_written
from occusk._fit import Model, final_estimator, fit_of
from occusk.comparison import ModelAverage
from occusk.plot._style import COLORS, GREY, axes, legend, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_coefficients(
    model: Model | ModelAverage | pd.DataFrame,
    *,
    process: str | None = None,
    intercepts: bool = True,
    standardize: bool | None = None,
    species: Any = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot each coefficient on the scale of the link, with its interval where it has one.

    Parameters
    ----------
    model : fitted estimator, pipeline, search or model average; or a frame
        A frame has `estimate, lower, upper` by (process, term), as from `profile_interval`.
    process : str, optional
        By default, all.
    intercepts : bool
        Whether to show the intercepts. They are never shown beside standardised slopes.
    standardize : bool, optional
        Whether to multiply each slope by the sd of its term. By default, if some sd is above 5 or
        below 0.1, as raw units make it. The columns of factors stay as they are.
    species : optional
        In a community, one species in place of the means.
    level : float
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_survey
    >>> model = OccupancyMLE("elev", "wind").fit(*make_survey(random_state=0))
    >>> [label.get_text() for label in plot_coefficients(model).get_yticklabels()]
    ['Intercept', 'elev', 'Intercept', 'wind']
    """
    if isinstance(model, pd.DataFrame):
        table = model
    else:
        table = (model if isinstance(model, ModelAverage) else final_estimator(model)).summary(
            level
        )
    if species is not None:
        community: Any = final_estimator(model) if isinstance(model, Model) else None
        if (
            known := community and fit_of(community).encoder.structure.community
        ) is None or species not in known:
            raise ValueError(f"species= must name a species of a community, not {species!r}.")
        table = community.species_summary(level).loc[species]
    if table.index.nlevels != 2 or not {"estimate", "lower", "upper"} <= set(table.columns):
        raise ValueError("The table needs estimate, lower and upper for each (process, term).")
    sds = _spreads(model)
    if standardize and isinstance(model, pd.DataFrame):
        raise ValueError("standardize= needs a model, not a table.")
    if (
        standardize := any(not 0.1 < sd < 5 for sd in sds.values())
        if standardize is None
        else standardize
    ):
        table = table[["estimate", "lower", "upper"]].mul(
            [sds.get(key, 1) for key in table.index], axis=0
        )
    if process is not None:
        check_choice("process", process, (None, *table.index.unique(0)))
        table = table[table.index.get_level_values(0) == process]
    if standardize or not intercepts:
        table = table[
            ~table.index.get_level_values(1).astype(str).str.endswith("Intercept")
            | (table.index.get_level_values(0) == "interaction")
        ]
    # A single coefficient of a spline basis means nothing; plot_effect draws the curve.
    table = table[~table.index.get_level_values(1).astype(str).str.match(r"(s|te)\(")]
    if table.empty:
        raise ValueError("There is no coefficient to plot. Leave out process= and intercepts=.")

    ax = axes(ax, (5.5, min(12, 1.3 + 0.3 * len(table))))
    ax.axvline(0, color=GREY, linewidth=0.8)
    groups, rows = table.index.get_level_values(0), np.arange(len(table))
    values = table[["estimate", "lower", "upper"]].to_numpy(float)
    # An unbounded side runs off the edge.
    finite = np.append(values[np.isfinite(values)], 0)
    margin = 0.06 * (np.ptp(finite) or 1)
    edges = finite.min() - margin, finite.max() + margin
    for group in groups.unique():
        own, color = groups == group, COLORS.get(group, GREY)
        estimate, lower, upper = np.clip(values[own], *edges).T
        ax.hlines(rows[own], lower, upper, color=color)
        ax.plot(estimate, rows[own], "o", color=color, label=literal(group).capitalize())
    ax.set_yticks(
        rows,
        [
            literal(as_written(str(term), table.attrs.get("formulas", "")))
            for term in table.index.get_level_values(1)
        ],
    )
    ax.set(
        xlim=edges,
        ylim=(len(table) - 0.4, -0.6),
        xlabel="Effect of one sd of the term" if standardize else "Coefficient",
    )
    legend(ax, level if table["lower"].notna().any() else None)
    return ax


def _spreads(model: Model | ModelAverage | pd.DataFrame) -> dict[Any, float]:
    """Return the sd of each column of a numeric term."""
    members = model.models.values() if isinstance(model, ModelAverage) else [model]
    found: dict[Any, float] = {}
    for fit in (fit_of(each) for each in members if not isinstance(each, pd.DataFrame)):
        for design, by_variable in zip(
            fit.encoder.designs.values(), fit.column_covariances, strict=True
        ):
            keys, numeric = (
                fit.encoder.terms[fit.encoder.positions(design.process)],
                fit.encoder.ranges[design.process],
            )
            flags = {
                name for name, span in numeric.items() if span == (0, 1) or name in design.levels
            }
            for variables, columns in design.term_columns[: len(design.formula.terms)]:
                if variables & set(numeric) - flags:
                    used, covariance = by_variable[min(variables)]
                    sds = dict(zip(used, covariance.diagonal() ** 0.5, strict=True))
                    found |= {keys[j]: float(sds[j]) for j in columns}
    return found
