"""Cross-validate several estimators on the same folds, over data sets or species."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning

from occusk._arguments import listing
from occusk._display import Summary
from occusk._encoding.histories import fold_rows
from occusk._fit import final_estimator, is_joint
from occusk._parallel import run_tasks
from occusk._runtime import as_generator, progress, warn
from occusk._typing import Seed
from occusk.comparison._batch import Dataset, read_batch
from occusk.comparison._candidates import unpack
from occusk.comparison._held_out import METRICS, HeldOut, fit_folds, measure, standard_error
from occusk.exceptions import DataWarning

#: With at least this many data sets, one task fits all the folds, so less data is sent to workers.
_MANY_DATASETS = 20
_PAIRED = [f"{metric}_{part}" for metric in METRICS for part in ("diff", "diff_se")]
_COLUMNS = [
    *("dataset", "estimator", *METRICS, "fit_time", "baseline", *_PAIRED),
    *("n_sites", "n_failed", "error", "warning"),
]
#: For each kind of warning, its first text in each row that had it.
Raised = dict[type[Warning], dict[str, str]]


def compare_estimators(
    estimators: Any,
    X: Any,
    y: Any = None,
    *,
    truth: Any = None,
    cv: Any = 5,
    groups: Any = None,
    baseline: Any = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    verbose: bool | None = None,
) -> pd.DataFrame:
    """Cross-validate several estimators on the same folds, for each data set or species.

    Parameters
    ----------
    estimators : dict or list
        Estimators of one species, or pipelines or searches that end in one.
    X, y
        One survey. If `y` holds several species, as for `CommunityOccupancy`, each is a data set.
        Or leave out `y`, and pass as `X` a dict or list of `(X, y)` or `(X, y, truth)`.
    truth : array, frame or None
        The true ψ of each site, with a column for each species; or the truth of a simulator.
    cv : int, splitter or list of splits
        A number gives a shuffled `StratifiedSiteKFold`. Species share their folds.
    groups : array of shape (n_sites,) or None
        Clusters, for the splitter and the standard errors. For several data sets, a dict of them.
    baseline : name or None
        The estimator that differences are taken from. None is the first.
    random_state : int, generator or None
        Seeds the folds, and any estimator that has no seed of its own.
    n_jobs : int or None
        It changes nothing but `fit_time`.
    verbose : bool or None
        Whether to show a progress bar. None shows one on a terminal if the run is long.

    Returns
    -------
    DataFrame
        A row for each `dataset` and `estimator`, with the held-out `log_likelihood` for a site, the
        `brier` score and `auc` of "detected at the site", `psi_rmse` where the truth is known, and
        the mean seconds of a fit, `fit_time`. Each metric has a `_diff` from the `baseline`, and
        that has a `_diff_se`. `n_sites` were scored. `n_failed` counts failed folds, and `error`
        and `warning` hold the first of each. `occusk.plot.plot_comparison` draws the table.

    Notes
    -----
    All estimators are scored at the same sites: those where they can use the same visits. One that
    fails in a fold has no scores for that data set, unless all fail there, when the fold is left
    out. The standard errors pair the sites, and leave out the variation from refitting.

    Examples
    --------
    >>> from occusk import NaiveOccupancy, OccupancyMLE
    >>> from occusk.datasets import make_survey
    >>> X, y, truth = make_survey(500, 2, return_truth=True, random_state=0)
    >>> models = {"naive": NaiveOccupancy("elev"), "mle": OccupancyMLE("elev", "wind")}
    >>> table = compare_estimators(models, X, y, truth=truth).set_index("estimator")
    >>> table["psi_rmse"].idxmin()
    'mle'
    """
    fold_seed, fit_seed = as_generator(random_state).integers(2**31, size=2).tolist()
    models = _by_name(estimators, fit_seed)
    baseline = next(iter(models)) if baseline is None else baseline
    if baseline not in list(models):
        raise ValueError(f"baseline must be one of {listing(map(repr, models))}, not {baseline!r}.")
    batch = read_batch(
        X, y, truth, groups, cv, fold_seed, joint=all(map(is_joint, models.values()))
    )

    rows: list[dict[str, Any]] = []
    raised: Raised = {}
    left_out: dict[Any, int] = {}
    total = len(models) * sum(len(data.test) for data in batch.values())
    results = chain.from_iterable(run_tasks(_tasks(models, batch), n_jobs))
    with progress(total, "Comparing", verbose) as bar:
        # Each data set is reduced to its rows as it arrives, which bounds the memory.
        for name, data in batch.items():
            fits = {}
            for key in models:
                fits[key] = list(islice(results, len(data.test)))
                bar.update(len(data.test))
                for category, text in chain.from_iterable(fit.caught for fit in fits[key]):
                    raised.setdefault(category, {}).setdefault(f"{key} on {name}", text)
            rows += _tabulate(name, data, fits, baseline, left_out)
        next(results, None)  # Lets joblib finish.

    table = pd.DataFrame(rows, columns=_COLUMNS)
    _report(table, total, raised)
    if left_out:
        counts = listing((f"{n} held-out sites of {name}" for name, n in left_out.items()), 4)
        warn(
            f"No estimator is scored at {counts}, because some lack a covariate there that others "
            "do not need. Fill in the values to use them.",
            DataWarning,
        )
    if all(data.truth is None for data in batch.values()):
        table = table.drop(columns=[name for name in table if name.startswith("psi_")])
    return Summary.of(table, keep="log_likelihood")


def _by_name(estimators: Any, seed: int) -> dict[Any, Any]:
    """Return seeded clones by name. Estimators in a list are named after their class."""
    names, listed = unpack(estimators)
    seen: Counter[Any] = Counter()
    models = {}
    for position, estimator in enumerate(listed):
        name = type(final_estimator(estimator)).__name__ if names is None else names[position]
        seen[name] += 1
        model = clone(estimator)
        unseeded = [
            key
            for key, value in model.get_params().items()
            if key.rpartition("__")[2] == "random_state" and value is None
        ]
        model.set_params(**dict.fromkeys(unseeded, seed))
        models[name if seen[name] == 1 else f"{name} #{seen[name]}"] = model
    return models


def _tasks(models: dict[Any, Any], batch: dict[Any, Dataset]) -> Iterator[Any]:
    for data in batch.values():
        size = len(data.test) if len(batch) >= _MANY_DATASETS else 1
        for model in models.values():
            for first in range(0, len(data.test), size):
                folds = data.train[first : first + size], data.test[first : first + size]
                yield partial(fit_folds, model, data.X, data.y, data.groups, *folds)


def _tabulate(
    name: Any,
    data: Dataset,
    fits: dict[Any, list[HeldOut]],
    baseline: Any,
    left_out: dict[Any, int],
) -> list[dict[str, Any]]:
    """Return the table's rows for one data set, one for each estimator.

    Sites are scored only where all estimators used the same visits. The number of other sites is
    recorded in `left_out`.
    """
    failed = np.array([[bool(fit.error) for fit in own] for own in fits.values()])
    folds = np.flatnonzero(~failed.all(axis=0))
    rows = {
        key: {
            "dataset": name,
            "estimator": key,
            "baseline": baseline,
            "n_sites": 0,
            "n_failed": int(flags.sum()),
            "error": next((fit.error for fit in own if fit.error), ""),
            "warning": next((text for fit in own for _, text in fit.caught), ""),
        }
        for (key, own), flags in zip(fits.items(), failed, strict=True)
    }
    whole = {
        key: [fits[key][fold] for fold in folds]
        for key, flags in zip(fits, failed, strict=True)
        if len(folds) and not flags[folds].any()
    }
    if not whole:
        return list(rows.values())

    visits = np.array([np.concatenate([fit.visits for fit in own]) for own in whole.values()])
    shared = (visits == visits[0]).all(axis=(0, 2)) & visits[0].any(axis=1)
    if lost := np.count_nonzero(visits.any(axis=(0, 2)) & ~shared):
        left_out[name] = int(lost)
    if not shared.any():
        return list(rows.values())
    fold, site = np.divmod(fold_rows(data.test[folds].ravel())[shared], data.test.shape[1])
    found, totals = {}, {}
    for key, own in whole.items():
        values = np.concatenate([fit.values for fit in own])[shared]
        totals[key] = values[:, -1]
        sites = pd.DataFrame(
            values[:, :-1], columns=["log_likelihood", "detected", "chance", "psi"]
        )
        known = np.nan if data.truth is None else data.truth[site]
        found[key] = measure(sites.assign(fold=fold, truth=known))
        rows[key]["fit_time"] = np.mean([fit.seconds for fit in own])
        rows[key]["n_sites"] = len(np.unique(site))
    units = site if data.groups is None else data.groups[site]
    for key, metrics in found.items():
        same_records = np.array_equal(totals[key], totals.get(baseline, totals[key]))
        if not same_records:
            warn(
                f"{key} and {baseline} read y differently, as when one takes counts for "
                "detections, so their log-likelihoods cannot be compared. Use brier or auc.",
                DataWarning,
            )
        for metric, (value, shares) in metrics.items():
            rows[key][metric] = value
            if baseline in found and (same_records or metric != "log_likelihood"):
                base, base_shares = found[baseline][metric]
                rows[key][f"{metric}_diff"] = value - base
                rows[key][f"{metric}_diff_se"] = standard_error(shares - base_shares, units)
    return list(rows.values())


def _report(table: pd.DataFrame, total: int, raised: Raised) -> None:
    """Warn once of the failures, and once for each kind of warning."""
    failures = table[table["n_failed"] > 0]
    if len(failures):
        n_failed, first = failures["n_failed"].sum(), failures["error"].iloc[0]
        if n_failed == total:
            raise ValueError(f"All {total} fits failed. The first: {first}")
        where = listing((f"{row.estimator} on {row.dataset}" for row in failures.itertuples()), 4)
        warn(
            f"{n_failed} of {total} fits failed ({where}). An estimator has no scores where it "
            "failed, unless all failed in the same folds, which are then left out. See the `error` "
            f"column. The first: {first}",
            FitFailedWarning,
        )
    for category, texts in raised.items():
        first = "For the first: " if len(set(texts.values())) > 1 else ""
        warn(f"In {listing(texts, 4)}. {first}{next(iter(texts.values()))}", category)
