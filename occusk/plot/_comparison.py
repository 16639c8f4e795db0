"""How estimators compare on held-out sites."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from occusk._arguments import check_choice, check_level
from occusk._typing import FloatArray
from occusk.comparison._across import check_names
from occusk.plot._style import GREY, PALETTE, axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {
    "log_likelihood": ("Log-likelihood per site", "higher"),
    "brier": ("Brier score", "lower"),
    "auc": ("AUC", "higher"),
    "psi_rmse": ("RMSE of ψ", "lower"),
}
#: The axis ends at this multiple of the typical size of a difference.
_WIDEST = 10


def _axis_limit(values: FloatArray, margins: FloatArray) -> float:
    """Return the size past which a difference would make the others too small to read."""
    sizes = np.abs(values) + np.nan_to_num(margins, posinf=0)
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    # Fits that diverged may be the majority, so a difference of over 1 is never typical.
    usual = sizes[sizes < 1] if (sizes < 1).any() else sizes
    return _WIDEST * float(np.quantile(usual, 0.75)) if len(usual) else 1.0


def plot_comparison(
    table: pd.DataFrame,
    metric: str = "log_likelihood",
    *,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot each estimator's paired difference from the baseline.

    Each data set has a point and an interval. Past seven of them, each has a dot, and a bar marks
    their median. A difference that is far larger than the rest, as from a fit that diverged, is a
    triangle at the end of the axis.

    Parameters
    ----------
    table : DataFrame
        From `occusk.comparison.compare_estimators`.
    metric : {"log_likelihood", "brier", "auc", "psi_rmse"}
        Or the name of a scorer that was passed as `scoring`.
    level : float
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.comparison import compare_estimators
    >>> from occusk.datasets import make_survey
    >>> models = {"null": OccupancyMLE("1", "1"), "full": OccupancyMLE("elev", "wind")}
    >>> table = compare_estimators(models, *make_survey(random_state=0))
    >>> [label.get_text() for label in plot_comparison(table).get_yticklabels()]
    ['full']
    """
    scorers = [str(name)[: -len("_diff")] for name in table if str(name).endswith("_diff")]
    check_choice("metric", metric, dict.fromkeys([*_LABELS, *scorers]))
    check_level(level)
    difference, error = f"{metric}_diff", f"{metric}_diff_se"
    if not {"dataset", "estimator", "baseline", difference, error} <= set(table.columns):
        need = ", given the truth" * (metric == "psi_rmse")
        raise ValueError(f"The table has no {difference}. Pass that of compare_estimators{need}.")
    check_names(table)
    if table["baseline"].astype(str).nunique() > 1:
        raise ValueError(
            "The rows have different baselines. Compare again with the same baseline=."
        )
    table = table[table["estimator"] != table["baseline"]]
    if table[difference].isna().all():
        raise ValueError("Nothing to plot: that needs scores of the baseline and one other.")

    rows, names = pd.factorize(table["estimator"])
    members, datasets = pd.factorize(table["dataset"])
    values, margins = table[difference].to_numpy(), ndtri((1 + level) / 2) * table[error].to_numpy()
    heights = rows + 0.6 * ((members + 0.5) / len(datasets) - 0.5)
    ax = axes(ax, (5.5, min(12, 1.4 + len(names) * (0.3 + 0.1 * min(len(datasets), 7)))))
    ax.axvline(0, color=GREY, linewidth=0.8)
    limit = _axis_limit(values, margins)
    beyond = np.abs(values) > limit
    shown = np.where(beyond, np.nan, values)
    if len(datasets) > len(PALETTE):
        ax.plot(shown, heights, ".", color=PALETTE[0], alpha=0.5, markeredgewidth=0)
        medians = pd.Series(values).groupby(rows).median().clip(-limit, limit)
        ax.vlines(medians, medians.index - 0.38, medians.index + 0.38, color="black")
        bars = "bars are medians"
    else:
        handles, bars = [], f"bars are {100 * level:g}% intervals"
        for member, color in enumerate(PALETTE[: len(datasets)]):
            own = members == member
            ends = np.clip([(shown - margins)[own], (shown + margins)[own]], -limit, limit)
            ax.hlines(heights[own], *ends, color=color)
            handles += ax.plot(shown[own], heights[own], "o", color=color)
        if len(datasets) > 1:
            place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
            surveys = {str(name).rpartition(": ")[0] for name in datasets}
            prefix = f"{surveys.pop()}: " if len(surveys) == 1 else ""
            labels = [literal(str(name).removeprefix(prefix)) for name in datasets]
            n_columns = int(np.clip(50 // (6 + max(map(len, labels))), 1, 4))
            ax.legend(handles, labels, ncols=n_columns, frameon=False, fontsize="small", **place)
    for end, marker in (-limit, "<"), (limit, ">"):
        if (own := beyond & (values * end > 0)).any():
            ax.plot(np.full(own.sum(), end), heights[own], marker, color=PALETTE[1])
    counts = {"without a score": np.isnan(values), "off the scale": beyond}
    counts["failed folds"] = np.asarray(table.get("n_failed", 0 * rows))
    totals = {words: np.bincount(rows, each).astype(int) for words, each in counts.items()}
    notes = [
        "".join(f"\n({n[row]} {words})" for words, n in totals.items() if n[row])
        for row in range(len(names))
    ]
    ax.set_yticks(range(len(names)), [literal(n) + t for n, t in zip(names, notes, strict=True)])
    label, better = _LABELS.get(metric, (literal(metric), "higher"))
    baseline = literal(table["baseline"].iloc[0])
    xlabel = f"{label} − {baseline}'s\n({better} is better; {bars})"
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=xlabel)
    return ax
