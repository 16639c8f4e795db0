"""Detection histories as a grid of sites and visits."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from occusk._arguments import listing
from occusk._encoding.histories import Records, is_count, read_histories, site_index
from occusk._encoding.species import read_species
from occusk.plot._style import COLORS, axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FILLS = {"Not visited": "white", "Not detected": "#d4d4d4", "Detected": COLORS["occupancy"]}
_MOST_NAMED_SITES = 30
_COUNTS = Records(is_count, "Give detections or counts, with 0 for a miss and NaN for no visit.")


def plot_histories(
    y: Any,
    *,
    sort: bool = True,
    codes: Sequence[str] | None = None,
    species: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each visit to each site: detected, not detected, or not made.

    Parameters
    ----------
    y : array or frame of shape (n_sites, n_visits)
        A count above 0 is a detection.
    sort : bool
        Whether to put the sites with the most detections at the top.
    codes : list of str, optional
        What 0, 1 and 2 mean, if y holds states.
    species : optional
        The one to draw, if y holds several.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from occusk.datasets import load_frogs
    >>> plot_histories(load_frogs()[1]).get_xlabel()
    'Visit'
    """
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator

    if species is not None:
        if species not in (several := read_species(y)).names:
            raise ValueError(f"y has no species {species!r}. It has {listing(several.names)}.")
        y = pd.DataFrame(several.values[..., several.names.get_loc(species)], site_index(y))
    values = read_histories(y, _COUNTS if codes is None else Records.of_codes(codes))
    states, fills = np.nan_to_num((np.minimum(values, 1) if codes is None else values) + 1), _FILLS
    if codes is not None:
        meanings = ["Not visited", *(code.capitalize() for code in codes)]
        fills = dict(zip(meanings, [*_FILLS.values(), COLORS["detection"]], strict=False))
    (n_sites, n_visits), names = states.shape, site_index(y)
    order = np.arange(n_sites)
    if sort:
        order = np.lexsort([*-states.T[::-1], -(states > 0).sum(1), -(states > 1).sum(1)])
    ax = axes(ax, (5.5, 4.5))
    ax.imshow(
        states[order],
        cmap=ListedColormap(list(fills.values())),
        vmin=0,
        vmax=len(fills) - 1,
        aspect="auto",
        interpolation="nearest",
        extent=(0.5, n_visits + 0.5, n_sites + 0.5, 0.5),
    )
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if n_visits <= 40:
        ax.vlines(np.arange(1.5, n_visits), 0.5, n_sites + 0.5, color="white", linewidth=1)
    if n_sites <= _MOST_NAMED_SITES:
        ax.hlines(np.arange(1.5, n_sites), 0.5, n_visits + 0.5, color="white", linewidth=0.5)
        labels = order + 1 if names is None else names[order]
        ax.set_yticks(np.arange(n_sites) + 1, [*map(literal, labels)], fontsize="x-small")
    ax.set(xlabel="Visit", ylabel="Sites, by number of detections" if sort else "Site")
    keys = [
        Patch(facecolor=fill, edgecolor="grey", label=name) for name, fill in fills.items() if name
    ]
    ax.legend(
        handles=keys[::-1],
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=3 if len(fills) < 4 else 2,
        frameon=False,
        fontsize="small",
    )
    return ax
