"""Run tasks through joblib so that they survive the loss of a worker on a cluster."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

Result = TypeVar("Result")


def run_tasks(tasks: Iterable[Callable[[], Result]], n_jobs: int | None) -> Iterator[Result]:
    """Yield the result of each task, in order. Tasks are drawn only as workers need them.

    A task carries its data, as a `functools.partial` does. joblib's Dask backend would put a large
    *argument* on one worker alone, and lose the job if that worker died; what is inside the task
    stays with the scheduler, which can run it again.
    """
    from joblib import Parallel, delayed, effective_n_jobs
    from joblib.parallel import get_active_backend
    from sklearn import get_config

    config = get_config()
    jobs = (delayed(_Sealed(task, config))() for task in tasks)
    # Other libraries change the warning filters for a moment, and in threads may not restore them.
    threaded = (
        getattr(get_active_backend()[0], "uses_threads", False) and effective_n_jobs(n_jobs) > 1
    )
    with warnings.catch_warnings() if threaded else nullcontext():
        yield from Parallel(n_jobs=n_jobs, return_as="generator")(jobs)


def off_cluster() -> AbstractContextManager[Any]:
    """Return a context whose joblib calls stay in this process if Dask is the backend.

    Dask ignores `n_jobs`, and would send each tree of a forest round the cluster.
    """
    from joblib.parallel import get_active_backend, parallel_config

    if hasattr(get_active_backend()[0], "client"):
        return parallel_config(backend="sequential")  # type: ignore[no-any-return]
    return nullcontext()


class _Sealed:
    """A task that hides its data from joblib, and keeps nested joblib calls off a Dask cluster."""

    def __init__(self, task: Callable[[], Any], config: dict[str, Any]) -> None:
        self._run, self._config = task, config

    def __call__(self) -> Any:
        from sklearn import config_context

        with off_cluster(), config_context(**self._config):
            return self._run()
