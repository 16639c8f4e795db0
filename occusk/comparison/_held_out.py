"""Fitting one estimator in some folds, and measuring it at the sites held out."""

import time
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import rankdata
from sklearn.utils import _safe_indexing

from occusk._encoding.histories import fold_rows
from occusk._fit import (
    Model,
    final_step,
    fit_of,
)
from occusk._fit.forecasts import forecasts
from occusk._runtime import Caught, held_warnings
from occusk._typing import BoolArray, FloatArray, IntArray, TableLike
from occusk.inference._resampling import fit_clone

METRICS = ("log_likelihood", "brier", "auc", "psi_rmse")


class HeldOut(NamedTuple):
    """One fold's results. Unless there was an `error`, each array has a row per test site."""

    caught: Caught
    error: str = ""
    seconds: float = np.nan
    #: (n_sites, n_visits): the visits that the model could use.
    visits: Any = None
    #: (n_sites, 5): log-likelihood, detected or not, the probability of that, ψ, and the sum of the
    #: records as the model read them.
    values: Any = None


def fit_folds(
    estimator: Model, X: TableLike, y: Any, groups: Any, train: IntArray, test: IntArray
) -> list[HeldOut]:
    """Fit and test in each fold. Errors and warnings are returned, so that other folds go on."""
    results = []
    for sides in zip(train, test, strict=True):
        with held_warnings() as caught:
            try:
                learn, check = (_rows(fold_rows(side), X, y, groups) for side in sides)
                start = time.perf_counter()
                model = fit_clone(estimator, *learn)
                result = HeldOut([], "", time.perf_counter() - start, *_test(model, *check[:2]))
            except Exception as error:  # A classifier may raise anything.
                result = HeldOut([], f"{type(error).__name__}: {error}")
        results.append(result._replace(caught=caught))
    return results


def _rows(rows: Any, *tables: Any) -> list[Any]:
    return [None if table is None else _safe_indexing(table, rows) for table in tables]


def _test(model: Model, X: TableLike, y: Any) -> tuple[BoolArray, FloatArray]:
    """Return the `visits` and `values` of `HeldOut` for these test sites."""
    estimator, X = final_step(model, X)
    fit = fit_of(estimator)
    encoded = fit.encode(X, y)
    used = np.asarray(encoded.visits.any(axis=1))
    values = np.full((len(used), 5), np.nan)
    if used.any():
        values[used, 0] = fit.site_scores(encoded)[used[encoded.sites]]
        values[used, 1], values[used, 2], _ = forecasts(estimator, X, y, None)
        psi = estimator.predict(np.empty((len(used), 0)) if X is None else X)
        values[:, 3] = psi.reshape(len(used), -1)[:, 0]
        values[:, 4] = np.nansum(encoded.y.reshape(len(used), -1), axis=1)
    if np.isnan(values[used]).any():
        raise ValueError("The fit predicts NaN at some held-out sites.")
    return encoded.visits, values


def measure(sites: pd.DataFrame) -> dict[str, tuple[float, FloatArray]]:
    """Return each metric, and each held-out site's first-order contribution to its error."""
    found = {
        "log_likelihood": _mean(sites["log_likelihood"]),
        "brier": _mean((sites["detected"] - sites["chance"]) ** 2),
        "auc": _auc(*(sites[name].to_numpy() for name in ("detected", "chance", "fold"))),
    }
    square, shares = _mean((sites["psi"] - sites["truth"]) ** 2)
    root = float(np.sqrt(square))
    return found | {"psi_rmse": (root, shares / (2 * root or 1))}


def _mean(column: pd.Series) -> tuple[float, FloatArray]:
    values = column.to_numpy()
    with np.errstate(invalid="ignore"):  # An impossible history scores -inf.
        return float(values.mean()), (values - values.mean()) / len(values)


def _auc(detected: FloatArray, chance: FloatArray, folds: Any) -> tuple[float, FloatArray]:
    """Return the mean AUC of the folds with both outcomes, and DeLong's site contributions.

    Pooling the folds would rank one fit's probabilities against another's, which biases it low.
    """
    areas, shares = [], np.zeros(len(chance))
    # Rounding keeps the last digit of a sum from breaking ties.
    chance = chance.round(12)
    for fold in np.unique(folds):
        hit, miss = (np.flatnonzero((folds == fold) & (detected == kind)) for kind in (1, 0))
        if len(hit) and len(miss):
            ranks = rankdata(chance[np.concatenate([hit, miss])])
            beats = (ranks[: len(hit)] - rankdata(chance[hit])) / len(miss)
            loses = 1 - (ranks[len(hit) :] - rankdata(chance[miss])) / len(hit)
            areas.append(beats.mean())
            shares[hit] = (beats - areas[-1]) / len(hit)
            shares[miss] = (loses - areas[-1]) / len(miss)
    return (float(np.mean(areas)), shares / len(areas)) if areas else (np.nan, shares * np.nan)


def standard_error(shares: FloatArray, units: Any) -> float:
    """Return the standard error of the sum of `shares`, clustered by `units`."""
    totals = np.bincount(np.unique(units, return_inverse=True)[1], weights=shares)
    n = len(totals)
    return float(np.sqrt(totals @ totals * n / (n - 1))) if n > 1 else np.nan
