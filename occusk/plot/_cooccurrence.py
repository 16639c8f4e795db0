"""Each species' occupancy with and without each other one."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit, logit

from occusk._arguments import check_level
from occusk._fit import Model, fit_and_data
from occusk._fit.derived import from_log_odds, log_odds
from occusk._numerics.core.problem import Predictors
from occusk._typing import FloatArray, TableLike
from occusk.plot._style import COLORS, GREY, axes, legend, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_cooccurrence(
    model: Model, X: TableLike, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Plot each species' mean occupancy over the sites, were each other one present or absent.

    Parameters
    ----------
    model : fitted estimator, pipeline or search, with a family of several species
    X : frame, array or None
    level : float
    ax : Axes, optional

    Examples
    --------
    >>> from occusk import OccupancyMLE, families
    >>> from occusk.datasets import make_cooccurrence_survey
    >>> X, y = make_cooccurrence_survey(random_state=0)
    >>> model = OccupancyMLE("elev", "1", family=families.Cooccurrence()).fit(X, y)
    >>> plot_cooccurrence(model, X).get_yticklabels()[0].get_text()
    'a, given b'
    """
    check_level(level)
    fit, X = fit_and_data(model, X)
    if (species := fit.encoder.structure.sets.get("occupancy")) is None:
        raise ValueError("This needs a family of several species.")
    encoded, apart = fit.encoder.encode_sites(X), ~np.eye(len(species), dtype=bool)

    def means(predictors: Predictors) -> FloatArray:
        """Return the logit of mean occupancy, (n_draws, absent or present, pair of species)."""
        found = [
            [
                log_odds(fit.encoder.structure, {other: present}, encoded.problem, predictors)
                for other in species
            ]
            for present in (False, True)
        ]
        return np.asarray(logit(expit(found).mean(axis=3).transpose(2, 0, 3, 1)[..., apart]))

    table, places = from_log_odds(fit.derive(encoded, means), level), np.arange(apart.sum())
    ax = axes(ax, (5.5, 1.3 + 0.4 * len(places)))
    styles = (0.15, GREY, "absent"), (-0.15, COLORS["occupancy"], "present")
    for values, (shift, color, label) in zip(table, styles, strict=True):
        ax.hlines(places + shift, values[:, 2], values[:, 3], color=color)
        ax.plot(values[:, 0], places + shift, "o", color=color, label=label)
    names = [f"{literal(species[a])}, given {literal(species[b])}" for a, b in np.argwhere(apart)]
    ax.set_yticks(places, names)
    ax.set(xlabel="Mean occupancy, ψ", xlim=(0, 1), ylim=(len(places) - 0.5, -0.5))
    legend(ax, level)
    return ax
