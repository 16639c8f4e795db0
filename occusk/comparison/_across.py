"""Rank estimators across data sets, and test their differences (Demšar 2006)."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import rankdata, studentized_range, wilcoxon

from occusk._arguments import listing
from occusk._display import Summary
from occusk._runtime import warn
from occusk._typing import FloatArray
from occusk.exceptions import DataWarning

LOWER_IS_BETTER = ("brier", "psi_rmse", "calibration_error", "fit_time")
#: Scores that agree to this many decimals are tied, so that rounding errors do not decide a rank.
_DECIMALS = 9


class Standings(NamedTuple):
    """Tables with a row for each data set and a column for each estimator."""

    #: The scores, signed so that higher is better.
    scores: pd.DataFrame
    n_failed: pd.DataFrame
    ranks: pd.DataFrame
    #: The independent unit of each data set: itself, or its group.
    units: pd.Series

    @property
    def unit_ranks(self) -> pd.DataFrame:
        return self.ranks.groupby(self.units, sort=False, observed=True).mean()

    def critical_difference(self, alpha: float) -> float:
        """Return the least difference of mean ranks that Nemenyi's test finds significant."""
        n, k = self.unit_ranks.shape
        return float(studentized_range.isf(alpha, k, np.inf) * np.sqrt(k * (k + 1) / (12 * n)))


def check_names(table: Any) -> None:
    """Refuse anything but a table of `compare_estimators` in which every row has its names."""
    if not isinstance(table, pd.DataFrame) or not {"dataset", "estimator"} <= set(table.columns):
        raise ValueError("This needs the table of compare_estimators, with its columns.")
    if table[["dataset", "estimator"]].isna().any(axis=None):
        raise ValueError(
            "Some rows name no data set or estimator. pandas.read_csv takes a name such as 'null' "
            "for a missing value, unless it is given keep_default_na=False and na_values=['']."
        )


def comparable_scores(table: pd.DataFrame, metric: str) -> pd.Series:
    """Return the scores. One from only some folds is the baseline's plus the paired difference."""
    scores = table[metric].reset_index(drop=True)
    if not {"baseline", "n_failed", f"{metric}_diff"} <= set(table.columns):
        return scores
    rows = pd.MultiIndex.from_frame(table[["dataset", "estimator"]])
    if rows.has_duplicates:
        return scores
    of_baseline = scores.set_axis(rows).reindex(
        pd.MultiIndex.from_frame(table[["dataset", "baseline"]])
    )
    paired = of_baseline.to_numpy() + table[f"{metric}_diff"].to_numpy()
    return scores.mask((table["n_failed"].to_numpy() > 0) & np.isfinite(paired), paired)


def _check_table(table: Any, metric: str, groups: str | None) -> None:
    check_names(table)
    others = ("_diff", "_diff_se")
    scores = [n for n in table.select_dtypes("floating") if not str(n).endswith(others)]
    scores = [name for name in scores if not str(name).startswith("n_")]
    if metric not in scores:
        raise ValueError(f"metric must be a column of scores ({listing(scores)}), not {metric!r}.")
    if groups is not None and not (
        isinstance(groups, str) and groups in table and table[groups].notna().all()
    ):
        raise ValueError("groups must name a column of the table that has no missing values.")
    if (twice := table.duplicated(["dataset", "estimator"])).any():
        dataset, estimator = table.loc[twice.to_numpy(), ["dataset", "estimator"]].iloc[0]
        raise ValueError(
            f"The table has {estimator!r} on {dataset!r} more than once. Give each data set a name "
            "of its own."
        )
    n_estimators = table["estimator"].nunique()
    if n_estimators < 2 or len(table) != n_estimators * table["dataset"].nunique():
        raise ValueError("Ranks need two or more estimators, each with a row for every data set.")
    if metric == "log_likelihood" and {"log_likelihood_diff", "brier_diff"} <= set(table.columns):
        unpaired = table["log_likelihood_diff"].isna() & table["brier_diff"].notna()
        if (unpaired & np.isfinite(table[metric])).any():
            raise ValueError(
                "Some estimators read y differently, so their log-likelihoods cannot be ranked. "
                "Pass metric='brier' or 'auc'."
            )


def standings(table: pd.DataFrame, metric: str, groups: str | None) -> Standings:
    """Rank the estimators on each data set: first by fewer failed folds, and then by score."""
    _check_table(table, metric, groups)
    rows, datasets = pd.factorize(table["dataset"])
    columns, estimators = pd.factorize(table["estimator"])

    def spread(values: Any) -> pd.DataFrame:
        cells = np.empty((len(datasets), len(estimators)))
        cells[rows, columns] = values
        return pd.DataFrame(cells, columns=pd.Index(list(estimators), name="estimator"))

    scores = spread(comparable_scores(table, metric)).round(_DECIMALS)
    scores *= -1 if metric in LOWER_IS_BETTER else 1
    n_failed, scored = spread(table.get("n_failed", 0)), scores.notna().any(axis=1)
    if not scored.any():
        raise ValueError(f"No estimator has a {metric} on any data set.")
    if not scored.all():
        unscored = listing(datasets[~scored.to_numpy()], 4)
        warn(f"No estimator has a {metric} on {unscored}, which is left out.", DataWarning)
    by_score = rankdata(-scores.fillna(-np.inf), axis=1)
    ranks = spread(0) + rankdata(n_failed * (len(estimators) + 1) + by_score, axis=1)
    units = pd.Series(rows if groups is None else table[groups].to_numpy()).groupby(rows).first()
    return Standings(scores[scored], n_failed[scored], ranks[scored], units[scored])


def _paired_p_value(found: Standings, first: Any, second: Any, grouped: bool) -> float:
    """Return the p-value of Wilcoxon's signed-rank test between two estimators."""
    if grouped:
        gains = found.unit_ranks[second] - found.unit_ranks[first]
    else:
        gains = found.scores[first] - found.scores[second]
        # A loss through failure counts as larger than any difference of scores.
        decided = ~np.isfinite(gains) | (found.n_failed[first] != found.n_failed[second])
        largest = 1 + np.abs(gains[~decided].to_numpy()).max(initial=0)
        gains = gains.mask(decided, largest * np.sign(found.ranks[second] - found.ranks[first]))
    gains = gains.round(_DECIMALS)
    return float(wilcoxon(gains[gains != 0]).pvalue) if gains.any() else 1.0


def _holm(p_values: FloatArray) -> FloatArray:
    """Return p-values adjusted by the step-down method of Holm (1979)."""
    order = np.argsort(p_values)
    stepped = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(stepped, 1)[np.argsort(order)]


def rank_estimators(
    table: pd.DataFrame, metric: str = "log_likelihood", *, groups: str | None = None
) -> pd.DataFrame:
    """Rank estimators across data sets, and test each against the best.

    Parameters
    ----------
    table : DataFrame
        From `compare_estimators`, or several such tables joined by `pandas.concat`.
    metric : str
        A column of scores. Lower is better for `brier`, `psi_rmse`, `calibration_error` and
        `fit_time`, and higher for all others.
    groups : str or None
        A column that groups related data sets, such as the species of one survey. Ranks are then
        averaged within each group first, and the tests are of those averages.

    Returns
    -------
    DataFrame
        By estimator, best first: `mean_rank`; `wins`, the data sets on which it came first, with
        ties shared; `median_diff`, its median difference in score from the first row; `p_value`,
        for that difference; and `n_failed`, its failed folds.

    Notes
    -----
    On each data set an estimator ranks behind any with fewer failed folds, whatever its score.

    The test is Wilcoxon's signed-rank test. The best estimator is chosen from the same scores, so
    Holm's correction is over all pairs. The test assumes that the data sets, or the `groups`, are
    independent. Species of one survey share their sites and observers, so without `groups` the
    p-values are too small for conclusions about other surveys.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"dataset": [1, 1, 2, 2], "estimator": ["a", "b", "a", "b"]})
    >>> rank_estimators(table.assign(auc=[0.6, 0.7, 0.8, 0.9]), "auc")["mean_rank"].to_dict()
    {'b': 1.0, 'a': 2.0}
    """
    found = standings(table, metric, groups)
    mean_rank = found.unit_ranks.mean().sort_values(kind="stable")
    best, pairs = mean_rank.index[0], list(combinations(mean_rank.index, 2))
    p_values = _holm(np.array([_paired_p_value(found, *p, groups is not None) for p in pairs]))
    first = found.ranks.eq(found.ranks.min(axis=1), axis=0)
    gains = found.scores.sub(found.scores[best], axis=0) * (-1 if metric in LOWER_IS_BETTER else 1)
    columns = {
        "mean_rank": mean_rank,
        "wins": first.div(first.sum(axis=1), axis=0).sum(),
        "median_diff": gains.median() + 0.0,
        "p_value": pd.Series([np.nan, *p_values[: len(mean_rank) - 1]], mean_rank.index),
        "n_failed": found.n_failed.sum().astype(int),
    }
    return Summary.of(pd.DataFrame(columns, mean_rank.index))
