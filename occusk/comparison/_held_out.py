"""Fitting one estimator in some folds, and measuring it at the sites held out."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from scipy.stats import rankdata
from sklearn.utils import _safe_indexing

from occusk._encoding.histories import fold_rows, read_histories
from occusk._fit import Model, final_estimator, final_step, find_fit, fit_of
from occusk._fit.detected import chance_of_detection
from occusk._runtime import Caught, held_warnings, warn
from occusk._typing import BoolArray, FloatArray, IntArray, TableLike
from occusk.exceptions import DataWarning
from occusk.inference._resampling import fit_clone

METRICS = ("log_likelihood", "brier", "auc", "psi_rmse")
#: A site's score is called an outlier only if it is below minus this.
_LARGE_LOSS = 30.0
#: What is kept of each held-out site: its log-likelihood, whether it had a detection, the
#: probability of that, ψ, and the sum of its records as the model read them.
SITE_VALUES = ("log_likelihood", "detected", "chance", "psi", "total")
#: Functions of a fitted model, X and y, by name.
Scorers = dict[str, Callable[..., float]]


@runtime_checkable
class _PredictsBoth(Protocol):
    def predict(self, X: TableLike) -> FloatArray: ...
    def predict_detection(self, X: TableLike) -> FloatArray: ...


class HeldOut(NamedTuple):
    """One fold's results. Unless there was an `error`, each array has a row per test site."""

    caught: Caught
    error: str = ""
    seconds: float = np.nan
    #: (n_sites, n_visits, n_species): the visits that the model could use.
    visits: Any = None
    #: (n_sites, len(SITE_VALUES), n_species).
    values: Any = None
    #: The value of each of the user's scorers.
    scores: Mapping[str, float] = {}

    def of_species(self, position: int) -> "HeldOut":
        """Return the results of one species, without the last axis."""
        if self.error:
            return self
        return self._replace(visits=self.visits[..., position], values=self.values[..., position])


def fit_folds(
    estimator: Model,
    X: TableLike,
    y: Any,
    groups: Any,
    train: IntArray,
    test: IntArray,
    scorers: Scorers,
) -> list[HeldOut]:
    """Fit and test in each fold. Errors and warnings are returned, so that other folds go on."""
    results = []
    for sides in zip(train, test, strict=True):
        with held_warnings() as caught:
            try:
                learn, check = (_rows(fold_rows(side), X, y, groups) for side in sides)
                start = time.perf_counter()
                model = fit_clone(estimator, *learn)
                seconds = time.perf_counter() - start
                scores = {name: float(each(model, *check[:2])) for name, each in scorers.items()}
                result = HeldOut([], "", seconds, *_test(model, *check[:2]), scores)
                _warn_of_scores(result)
            except Exception as error:  # A classifier may raise anything.
                result = HeldOut([], f"{type(error).__name__}: {error}")
        results.append(result._replace(caught=caught))
    return results


def _warn_of_scores(result: HeldOut) -> None:
    """Warn of a scorer without a value, and of a score that one site decides."""
    if blank := [name for name, value in result.scores.items() if np.isnan(value)]:
        warn(f"The scorer {blank[0]} gave NaN in a fold, so it has no mean.", DataWarning)
    losses = -np.nan_to_num(result.values[:, 0], neginf=-1e300)
    worst = losses.max(axis=0)
    if ((worst > _LARGE_LOSS) & (worst > 10 * np.quantile(losses, 0.95, axis=0))).any():
        warn(
            f"One held-out site has a log-likelihood of {-worst.max():.3g}, so a few sites may "
            "decide the score. The fit was all but certain of something else there, as happens at "
            "extreme covariates. Compare the Brier score too.",
            DataWarning,
        )


def _rows(rows: Any, *tables: Any) -> list[Any]:
    return [None if table is None else _safe_indexing(table, rows) for table in tables]


def _test(model: Model, X: TableLike, y: Any) -> tuple[BoolArray, FloatArray]:
    """Return the `visits` and `values` of `HeldOut` for these test sites."""
    if model is None:
        raise ValueError("The estimator's fit must return self.")
    test = _test_foreign if find_fit(model) is None else _test_ours
    estimator, X = (model, X) if final_estimator(model) is model else final_step(model, X)
    visits, values = test(estimator, X, y)
    if (np.isnan(values).any(axis=1) & visits.any(axis=1)).any():
        raise ValueError("The fit predicts NaN at some held-out sites.")
    return visits, values


def _test_ours(estimator: Model, X: TableLike, y: Any) -> tuple[BoolArray, FloatArray]:
    fit = fit_of(estimator)
    encoded = fit.encode(X, y)
    n_sites, pooled = len(encoded.y), fit.encoder.structure.community is not None
    n_species = encoded.y.shape[-1] if pooled else 1
    records, visits = encoded.y.reshape(n_sites, -1, n_species), encoded.visits
    visits = visits.reshape(n_sites, visits.shape[1], -1)[..., :1]
    visits = visits & ~np.isnan(records) if pooled else visits
    values = np.full((n_sites, len(SITE_VALUES), n_species), np.nan)
    if visits.any():
        detected = encoded.problem.histories.detected.T
        by_site = fit.site_scores(encoded), detected, chance_of_detection(fit, encoded)
        for column, each in enumerate(by_site):
            values[encoded.sites, column] = each.reshape(-1, n_species)
        psi = estimator.predict(np.empty((n_sites, 0)) if X is None else X)
        values[:, 3] = psi.reshape(n_sites, -1)[:, :n_species]
        values[:, 4] = np.nansum(records, axis=1)
    return visits, values


def _test_foreign(estimator: Model, X: TableLike, y: Any) -> tuple[BoolArray, FloatArray]:
    """Score any estimator of one season that has `predict` for ψ and `predict_detection` for p."""
    if not isinstance(estimator, _PredictsBoth):
        raise ValueError(
            f"{type(estimator).__name__} needs predict(X) for ψ and predict_detection(X) for p."
        )
    histories = read_histories(y)
    psi = np.asarray(estimator.predict(X), dtype=float)
    p = np.asarray(estimator.predict_detection(X), dtype=float)
    if psi.shape != histories.shape[:1] or p.shape != histories.shape:
        raise ValueError(
            f"For y of shape {histories.shape}, predict must give ψ for each site and "
            f"predict_detection p for each site and visit, not shapes {psi.shape} and {p.shape}."
        )
    if any(((each < 0) | (each > 1)).any() for each in (psi, p)):
        raise ValueError("predict and predict_detection must give probabilities, from 0 to 1.")
    visits, detected = ~np.isnan(histories), np.nanmax(histories, axis=1, initial=0) > 0
    with np.errstate(divide="ignore", invalid="ignore"):
        log_miss = np.log1p(-p)
        if_occupied = np.sum(np.where(histories > 0, np.log(p), log_miss), axis=1, where=visits)
        if_empty = np.where(detected, -np.inf, np.log1p(-psi))
        log_likelihood = np.logaddexp(np.log(psi) + if_occupied, if_empty)
    chance = -psi * np.expm1(np.sum(log_miss, axis=1, where=visits))
    values = np.column_stack([log_likelihood, detected, chance, psi, np.nansum(histories, axis=1)])
    return visits[..., None], values[..., None]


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
