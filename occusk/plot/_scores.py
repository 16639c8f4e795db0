"""The scores of a classifier, with the fitted mixture of noise and signal."""

from typing import Any

import numpy as np

from occusk._fit import Model
from occusk._typing import TableLike
from occusk.inference._clips import Clips
from occusk.plot._style import axes

#: The fitted curves are averaged over at most this many clips.
_MOST_CLIPS = 2000


def plot_scores(
    model: Model,
    X: TableLike,
    y: Any,
    *,
    species: Any = None,
    source: str | None = None,
    ax: Any = None,
) -> Any:
    """Draw a histogram of the scores, with the numbers that the fit expects of noise and signal.

    The counts are on a log scale, since the upper tail of the noise decides the estimate of
    occupancy. Verified clips are marked along the bottom.

    Parameters
    ----------
    model : fitted estimator, pipeline or search, whose observation model is `Scores`
    X, y
    species, source : label or None
        Which one, in a community or among several sources of scores.
    ax : Axes or None

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_score_survey
    >>> X, y, truth = make_score_survey(return_truth=True, random_state=0)
    >>> plot_scores(OccupancyMLE("elev", "wind", family=truth.family).fit(X, y), X, y).get_ylabel()
    'Clips'
    """
    clips, ax = Clips.of(model, X, y, species, source), axes(ax)
    scores, shown = clips.problem.histories.values, clips.problem.histories.detections
    counts, edges, _ = ax.hist(scores[shown], bins=40, color="0.82", label="Scores")
    some = np.random.default_rng(0).permutation(len(scores))[:_MOST_CLIPS]
    grid, scale = (
        np.linspace(edges[0], edges[-1], 151)[1:],
        len(scores) * (edges[1] - edges[0]) / len(some),
    )
    curves = scale * np.array(
        [
            (np.exp(clips.log_densities(at, some)) * clips.before[:, some]).sum(axis=(1, 2))
            for at in grid
        ]
    )
    for k, (name, verdict) in enumerate((("Noise", "absent"), ("Signal", "present"))):
        ax.plot(grid, curves[:, k], color=f"C{k}", label=name)
        if len(checked := scores[clips.verdicts == k]):
            where = {"transform": ax.get_xaxis_transform(), "label": f"Verified {verdict}"}
            ax.plot(checked, np.full(len(checked), 0.03 + 0.05 * k), "|", color=f"C{k}", **where)
    ax.plot(grid, curves.sum(axis=1), "--", color="black", linewidth=1, label="Both")
    hidden = "" if shown.all() else f"; {1 - shown.mean():.0%} are at the floor"
    ax.set(
        xlabel=f"Score (logit){hidden}",
        ylabel="Clips",
        yscale="log",
        ylim=(0.3, 3 * max(counts.max(), 1)),
    )
    ax.legend(frameon=False, fontsize="small")
    return ax
