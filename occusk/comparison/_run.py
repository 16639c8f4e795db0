"""Fit every estimator in every fold of every data set, in parallel, skipping the stored folds."""

from collections.abc import Generator, Iterator
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

from occusk._digest import digest, software_digest
from occusk._fit import Model, traits_of
from occusk._parallel import run_tasks
from occusk._runtime import progress, warn
from occusk.comparison._batch import Dataset
from occusk.comparison._held_out import HeldOut, Scorers, fit_folds
from occusk.comparison._store import FoldStore
from occusk.exceptions import DataWarning

#: With at least this many data sets, one task fits all the folds, so less data is sent to workers.
_MANY_DATASETS = 20


class _Job(NamedTuple):
    """One estimator on one data set."""

    model: Model
    data: Dataset
    #: The detections that it is fitted to. For a community they are those of every species.
    y: Any
    #: The key of each fold in the store, or None for one that cannot be stored.
    keys: list[str | None]
    #: The folds that are not in the store.
    missing: list[int]


def _digests(things: dict[Any, Any], store: FoldStore | None) -> dict[Any, str | None]:
    """Return a digest of each estimator or data set, or None where it cannot be stored."""
    found: dict[Any, str | None] = dict.fromkeys(things)
    for name, thing in things.items() if store is not None else ():
        try:
            found[name] = digest([software_digest(), thing])
        except TypeError as error:
            warn(
                f"The folds of {name} are not stored, because a change to it could not be "
                f"recognised ({error}). They will be fitted again in a later run.",
                DataWarning,
            )
    return found


def _plan(
    models: dict[Any, Any], batch: dict[Any, Dataset], scorers: Scorers, store: FoldStore | None
) -> dict[tuple[Any, Any], _Job]:
    """Return the jobs by data set and estimator. A community has one, at its first species."""
    of_model = _digests({key: (model, scorers) for key, model in models.items()}, store)
    jobs = {}
    for name, data in batch.items():
        tables = {False: data.y} | ({True: data.community} if data.position == 0 else {})
        of_data = {
            pooled: _digests({name: (data.X, y, data.groups)}, store)[name]
            for pooled, y in tables.items()
        }
        of_folds = [store and digest(sides) for sides in zip(data.train, data.test, strict=True)]
        for key, model in models.items():
            if (pooled := traits_of(model).community) in tables:
                parts = of_model[key], of_data[pooled]
                keys = [digest([parts, fold]) if all(parts) else None for fold in of_folds]
                missing = [k for k, each in enumerate(keys) if store is None or each not in store]
                jobs[name, key] = _Job(model, data, tables[pooled], keys, missing)
    return jobs


def _tasks(jobs: list[_Job], scorers: Scorers, whole: bool) -> Iterator[Any]:
    for model, data, y, _, missing in jobs:
        for folds in [missing] if whole and missing else [[fold] for fold in missing]:
            sides = data.train[folds], data.test[folds]
            yield partial(fit_folds, model, data.X, y, data.groups, *sides, scorers)


def held_out_results(
    models: dict[Any, Any],
    batch: dict[Any, Dataset],
    scorers: Scorers,
    store: FoldStore | None,
    n_jobs: int | None,
    verbose: bool | None,
) -> Generator[dict[Any, list[HeldOut]], None, None]:
    """Yield, for one data set after another, each estimator's results in its folds.

    Failed folds are not stored, since the cause may be a passing one, such as a lack of memory.
    """
    jobs = _plan(models, batch, scorers, store)
    tasks = _tasks(list(jobs.values()), scorers, len(batch) >= _MANY_DATASETS)
    fresh = chain.from_iterable(run_tasks(tasks, n_jobs))
    latest: dict[Any, list[HeldOut]] = {}
    with progress(sum(len(job.missing) for job in jobs.values()), "Comparing", verbose) as bar:

        def collect(job: _Job) -> Iterator[HeldOut]:
            for fold, key in enumerate(job.keys):
                if store is not None and key is not None and fold not in job.missing:
                    yield store.get(key)
                    continue
                result = next(fresh)
                if store is not None and key is not None and not result.error:
                    store.put(key, result)
                bar.update()
                yield result

        for name, data in batch.items():
            latest |= {key: list(collect(jobs[name, key])) for key in models if (name, key) in jobs}
            yield {
                key: [
                    fit.of_species(data.position if traits_of(model).community else 0)
                    for fit in latest[key]
                ]
                for key, model in models.items()
            }
        next(fresh, None)  # Lets joblib finish.
