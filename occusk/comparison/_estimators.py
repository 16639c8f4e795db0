"""Cross-validate several estimators on the same folds, over data sets or species."""

from collections import Counter
from collections.abc import Mapping
from contextlib import closing
from typing import Any

import pandas as pd
from sklearn.base import ClassifierMixin, clone
from sklearn.exceptions import FitFailedWarning

from occusk._arguments import listing
from occusk._display import Summary
from occusk._fit import final_estimator, is_joint, traits_of
from occusk._runtime import as_generator, held_warnings, warn
from occusk._typing import Seed
from occusk.comparison._batch import read_batch
from occusk.comparison._candidates import unpack
from occusk.comparison._held_out import Scorers
from occusk.comparison._run import held_out_results
from occusk.comparison._store import open_store
from occusk.comparison._tabulate import columns_of, tabulate
from occusk.exceptions import DataWarning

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
    scoring: Any = None,
    memory: Any = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    verbose: bool | None = None,
) -> pd.DataFrame:
    """Cross-validate several estimators on the same folds, for each data set or species.

    Parameters
    ----------
    estimators : dict or list
        Estimators, or pipelines or searches that end in one. A community estimator is fitted to
        all the species at once, and scored for each. An estimator from outside occusk needs
        `predict(X)` for ψ, and `predict_detection(X)` for p at each site and visit.
    X, y
        One survey. If `y` holds several species, as for `CommunityOccupancy`, each is a data set.
        Or leave out `y`, and pass as `X` a dict or list of `(X, y)` or `(X, y, truth)`.
    truth : array, frame or None
        The true ψ of each site, with a column for each species; or the truth of a simulator.
    cv : int, splitter or list of splits
        A number gives a shuffled `StratifiedSiteKFold`. Species share their folds.
        scikit-learn's stratified splitters are given whether each site had a detection.
    groups : array of shape (n_sites,) or None
        Clusters, for the splitter and the standard errors. For several data sets, a dict of them.
    baseline : name or None
        The estimator that differences are taken from. None is the first.
    scoring : callable, list or dict of them, or None
        More scorers, each `scorer(fitted, X, y)` as in `occusk.metrics`. Each gets columns of its
        own, with the mean over the folds. Higher is better.
    memory : path, joblib.Memory or None
        A folder that keeps each finished fold, so that a stopped run resumes. A fold is reused only
        for the same estimator, code, scorers, data, split and versions.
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
        that has a `_diff_se`. `n_sites` were scored. `n_failed` and `n_warned` count folds, and
        `error` and `warning` hold the first message of each kind. `calibration_error` is the mean
        gap between the predicted and observed shares of sites with a detection, in ten groups.
        Columns that end in `_folds` hold a tuple with the score or error of each fold.

    Notes
    -----
    All estimators are scored at the same sites: those where they can use the same visits. One that
    fails in some folds is scored in the others, and its `_diff` is from the folds that the baseline
    fitted too. The standard errors pair the sites, and leave out the variation from refitting.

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
    scorers = _read_scoring(scoring)
    pooled_fit = any(traits_of(model).community for model in models.values())
    if pooled_fit and scorers:
        raise ValueError(
            "A scorer would give one score for a whole community, and not one for each species. "
            "Leave out scoring=, or the community estimator."
        )
    joint = all(map(is_joint, models.values()))
    batch = read_batch(X, y, truth, groups, cv, fold_seed, joint=joint, pooled_fit=pooled_fit)

    rows: list[dict[str, Any]] = []
    raised: Raised = {}
    of_scores: dict[tuple[type[Warning], str], list[Any]] = {}
    left_out: dict[Any, int] = {}
    with (
        open_store(memory) as store,
        closing(held_out_results(models, batch, scorers, store, n_jobs, verbose)) as results,
    ):
        # Each data set is reduced to its rows as it arrives, which bounds the memory.
        for (name, data), fits in zip(batch.items(), results, strict=True):
            with held_warnings(foreign=False) as of_data:
                own, n_left_out = tabulate(data, fits, baseline)
            rows += [{"dataset": name} | row for row in own]
            left_out |= {name: n_left_out} if n_left_out else {}
            for category, text in of_data:
                of_scores.setdefault((category, text), []).append(name)
            for key, folds in fits.items():
                for category, text in (each for fit in folds for each in fit.caught):
                    raised.setdefault(category, {}).setdefault(f"{key} on {name}", text)

    table = pd.DataFrame(rows, columns=columns_of(scorers))
    _report(table, len(models) * sum(len(data.test) for data in batch.values()), raised)
    for (category, text), names in of_scores.items():
        warn(f"In {listing(names, 4)}. {text}", category)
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
        if isinstance(final_estimator(model), ClassifierMixin):
            raise ValueError(f"{name} is a classifier. Wrap it in NaiveOccupancy or EMOccupancy.")
        unseeded = [
            key
            for key, value in model.get_params().items()
            if key.rpartition("__")[2] == "random_state" and value is None
        ]
        model.set_params(**dict.fromkeys(unseeded, seed))
        models[name if seen[name] == 1 else f"{name} #{seen[name]}"] = model
    return models


def _read_scoring(scoring: Any) -> Scorers:
    """Return the user's scorers by the name of their column."""
    if scoring is None:
        return {}
    given = scoring if isinstance(scoring, list | tuple | Mapping) else [scoring]
    functions = list(given.values() if isinstance(given, Mapping) else given)
    if not all(map(callable, functions)):
        raise ValueError(
            "scoring must be a function of a fitted model, X and y, or a list or dict of them. The "
            "scores that scikit-learn knows by name do not suit histories: see occusk.metrics."
        )
    names = [getattr(each, "__name__", "<unnamed>") for each in functions]
    names = [*map(str, given)] if isinstance(given, Mapping) else names
    names = ["score" if name.startswith("<") else name for name in names]
    column, count = Counter(columns_of(names)).most_common(1)[0]
    if count > 1:
        raise ValueError(
            f"Two columns would be called {column!r}. Pass scoring= as a dict with other names."
        )
    return dict(zip(names, functions, strict=True))


def _report(table: pd.DataFrame, total: int, raised: Raised) -> None:
    """Warn once of the failures, and once for each kind of warning."""
    failures = table[table["n_failed"] > 0]
    if len(failures):
        n_failed, first = failures["n_failed"].sum(), failures["error"].iloc[0]
        if n_failed == total:
            raise ValueError(f"All {total} fits failed. The first: {first}")
        where = listing((f"{row.estimator} on {row.dataset}" for row in failures.itertuples()), 4)
        warn(
            f"{n_failed} of {total} fits failed ({where}). An estimator's scores are those of the "
            "folds that it fitted, so compare the `_diff` columns, which pair the folds. See "
            f"`error_folds`. The first: {first}",
            FitFailedWarning,
        )
    for category, texts in raised.items():
        first = "For the first: " if len(set(texts.values())) > 1 else ""
        warn(f"In {listing(texts, 4)}. {first}{next(iter(texts.values()))}", category)
