"""Reduce the held-out results of one data set to a row for each estimator."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from occusk._encoding.histories import fold_rows
from occusk._encoding.removal import planned_visits
from occusk._fit.forecasts import REMOVAL_BIAS, calibration_groups
from occusk._runtime import warn
from occusk._typing import BoolArray
from occusk.comparison._batch import Dataset
from occusk.comparison._held_out import METRICS, SITE_VALUES, HeldOut, measure, standard_error
from occusk.exceptions import DataWarning

_CALIBRATION_BINS = 10
#: The columns that judge "detected at the site".
_OF_DETECTION = {"calibration_error"} | {
    name + ending for name in ("brier", "auc") for ending in ("", "_diff", "_diff_se", "_folds")
}


def columns_of(scorers: Iterable[str]) -> list[str]:
    """Return the columns of the table, given the names of the user's scorers."""
    scores = [*METRICS, *scorers]
    return [
        *("dataset", "estimator", *scores, "fit_time", "baseline"),
        *(f"{score}_{part}" for score in scores for part in ("diff", "diff_se")),
        *("n_sites", "n_failed", "error", "warning", "n_warned", "calibration_error"),
        *(f"{name}_folds" for name in (*scores, "error")),
    ]


def _shared_sites(fits: dict[Any, list[HeldOut]], fold: int) -> tuple[BoolArray, int]:
    """Mark the test sites at which all fits used the same visits, and count the others."""
    visits = np.array([own[fold].visits for own in fits.values() if not own[fold].error])
    shared = (visits == visits[0]).all(axis=(0, 2)) & visits[0].any(axis=1)
    return shared, int(np.count_nonzero(visits.any(axis=(0, 2)) & ~shared))


def _site_tables(
    data: Dataset, fits: dict[Any, list[HeldOut]]
) -> tuple[dict[Any, pd.DataFrame], int]:
    """Return each estimator's values at the scored sites, and the number of sites left out."""
    blocks: dict[Any, list[Any]] = {key: [] for key in fits}
    n_left_out = 0
    for fold, counts in enumerate(data.test):
        if fitted := [key for key, own in fits.items() if not own[fold].error]:
            shared, n_others = _shared_sites(fits, fold)
            site, n_left_out = fold_rows(counts)[shared], n_left_out + n_others
            truth = np.full(len(site), np.nan) if data.truth is None else data.truth[site]
            places = [truth, site, np.full(len(site), fold)]
            for key in fitted if shared.any() else ():
                blocks[key].append(np.column_stack([fits[key][fold].values[shared], *places]))
    columns = [*SITE_VALUES, "truth", "site", "fold"]
    tables = {k: pd.DataFrame(np.vstack(own), columns=columns) for k, own in blocks.items() if own}
    return tables, n_left_out


def _own_scores(sites: pd.DataFrame, fits: list[HeldOut]) -> dict[str, Any]:
    """Return an estimator's scores over the folds that it fitted, and in each fold."""
    fitted = [fit for fit in fits if not fit.error]
    row: dict[str, Any] = {metric: value for metric, (value, _) in measure(sites).items()}
    by_fold = {fold: measure(part) for fold, part in sites.groupby("fold")}
    for metric in METRICS:
        own = (by_fold[k][metric][0] if k in by_fold else np.nan for k in range(len(fits)))
        row[f"{metric}_folds"] = tuple(own)
    for name in fitted[0].scores:
        row[name] = np.mean([fit.scores[name] for fit in fitted])
        row[f"{name}_folds"] = tuple(fit.scores.get(name, np.nan) for fit in fits)
    outcomes = sites["detected"].to_numpy(), sites["chance"].to_numpy()
    n, predicted, observed = calibration_groups(*outcomes, _CALIBRATION_BINS)
    return row | {
        "calibration_error": np.average(np.abs(predicted - observed), weights=n),
        "fit_time": np.mean([fit.seconds for fit in fitted]),
        "n_sites": sites["site"].nunique(),
    }


def _site_differences(
    data: Dataset, ours: pd.DataFrame, theirs: pd.DataFrame, names: str
) -> dict[str, float]:
    """Return the differences in each metric, paired by site, in the folds that both fitted."""
    ours, theirs = (
        ours[ours["fold"].isin(theirs["fold"])],
        theirs[theirs["fold"].isin(ours["fold"])],
    )
    if ours.empty:
        return {}
    site = ours["site"].to_numpy(np.intp)
    units = site if data.groups is None else data.groups[site]
    found, base, row = measure(ours), measure(theirs), {}
    if not np.array_equal(ours["total"], theirs["total"]):
        del found["log_likelihood"]
        warn(
            f"{names} read y differently, as when one takes counts for detections, so their "
            "log-likelihoods cannot be compared. Use brier or auc.",
            DataWarning,
        )
    for metric, (value, shares) in found.items():
        row[f"{metric}_diff"] = value - base[metric][0]
        row[f"{metric}_diff_se"] = standard_error(shares - base[metric][1], units)
    return row


def _fold_differences(data: Dataset, ours: list[HeldOut], theirs: list[HeldOut]) -> dict[str, Any]:
    """Return the differences in the user's scorers, paired by fold.

    Training sets overlap, so the errors have the correction of Nadeau and Bengio (2003).
    """
    pairs = [(a, b) for a, b in zip(ours, theirs, strict=True) if not (a.error or b.error)]
    overlap, row = data.test.sum() / data.train.sum(), {}
    for name in pairs[0][0].scores if pairs else ():
        gains = pd.Series([a.scores[name] - b.scores[name] for a, b in pairs])
        row[f"{name}_diff"] = gains.mean(skipna=False)
        row[f"{name}_diff_se"] = np.sqrt(gains.var(skipna=False) * (1 / len(gains) + overlap))
    return row


def _is_removal_design(data: Dataset) -> bool:
    try:
        y = np.asarray(data.y, dtype=float)
    except (TypeError, ValueError):  # The histories are text.
        return False
    return y.ndim == 2 and planned_visits(y) is not None


def tabulate(
    data: Dataset, fits: dict[Any, list[HeldOut]], baseline: Any
) -> tuple[list[dict[str, Any]], int]:
    """Return a row for each estimator, and the number of held-out sites that were not scored.

    Sites are scored only where all estimators used the same visits.
    """
    tables, n_left_out = _site_tables(data, fits)
    if removal := _is_removal_design(data):
        warn(f"{REMOVAL_BIAS} They are left blank.", DataWarning)
    rows = []
    for key, own in fits.items():
        row = {
            "estimator": key,
            "baseline": baseline,
            "n_sites": 0,
            "n_failed": sum(bool(fit.error) for fit in own),
            "n_warned": sum(bool(fit.caught) for fit in own),
            "error": next((fit.error for fit in own if fit.error), ""),
            "warning": next((text for fit in own for _, text in fit.caught), ""),
            "error_folds": tuple(fit.error for fit in own),
        }
        if key in tables:
            with np.errstate(invalid="ignore"):  # An impossible history scores -inf.
                row |= _own_scores(tables[key], own)
                if baseline in tables:
                    pair = tables[key], tables[baseline]
                    row |= _site_differences(data, *pair, f"{key} and {baseline}")
                    row |= _fold_differences(data, own, fits[baseline])
        rows.append({k: v for k, v in row.items() if not (removal and k in _OF_DETECTION)})
    return rows, n_left_out
