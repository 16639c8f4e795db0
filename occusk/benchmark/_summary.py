"""Summarise the benchmark's table by estimator."""

import numpy as np
import pandas as pd

from occusk._arguments import check_choice
from occusk._display import Summary
from occusk.comparison import rank_estimators
from occusk.comparison._across import check_names, comparable_scores

#: The classes of rarity, by the least number of sites with a detection.
_RARITY = {"under 30 sites": 0, "30 to 99 sites": 30, "100 or more sites": 100}


def _by_estimator(table: pd.DataFrame) -> pd.DataFrame:
    own = table.groupby("estimator", sort=False)
    summary = pd.DataFrame(
        {
            "n_species": own.size(),
            "gain": own["gain"].median(),
            "calibration": own["calibration_error"].mean(),
            "n_failed": own["n_failed"].sum(),
            "n_warned": own["n_warned"].sum(),
            "fit_time": own["fit_time"].median(),
        }
    )
    if len(summary) == 1:
        return summary
    ranks = rank_estimators(table)[["mean_rank", "wins", "p_value"]]
    return ranks.join(summary)[["mean_rank", "wins", "p_value", *summary.columns[1:], "n_species"]]


def summarize_benchmark(table: pd.DataFrame, by: str | None = None) -> pd.DataFrame:
    """Return the benchmark's result for each estimator, best first.

    Parameters
    ----------
    table : DataFrame
        From `run_benchmark`. Tables of several runs with the same folds may be joined.
    by : {"rarity", "survey"} or None
        "rarity" has three classes: under 30, 30 to 99, and 100 or more sites with a detection.

    Returns
    -------
    DataFrame
        `mean_rank`, `wins` and `p_value` are those of `rank_estimators` for the log-likelihood,
        with each species taken as independent. `gain` is the median difference from the table's
        first estimator in the log-likelihood of a site, and `calibration` is the mean
        `calibration_error`. `n_failed` and `n_warned` count folds, and `fit_time` is the median of
        the seconds for a fit.
    """
    check_choice("by", by, (None, "rarity", "survey"))
    if not (isinstance(table, pd.DataFrame) and {"survey", "n_detected"} <= set(table.columns)):
        raise ValueError("This needs the table of run_benchmark. For others, use rank_estimators.")
    check_names(table)
    table = table.reset_index(drop=True).assign(gain=comparable_scores(table, "log_likelihood"))
    baseline = table[table["estimator"] == table["estimator"].iloc[0]].set_index("dataset")["gain"]
    table["gain"] -= table["dataset"].map(baseline[~baseline.index.duplicated()])
    if by is None:
        return Summary.of(_by_estimator(table))
    rarity = pd.cut(
        table["n_detected"], [*_RARITY.values(), np.inf], right=False, labels=[*_RARITY]
    )
    classes = table.groupby(rarity if by == "rarity" else by, observed=True, sort=by == "rarity")
    return Summary.of(pd.concat({key: _by_estimator(part) for key, part in classes}, names=[by]))
