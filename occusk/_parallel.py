"""Run tasks through joblib so that they survive the loss of a worker on a cluster."""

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
    from sklearn.utils.parallel import Parallel, delayed

    jobs = (delayed(_Sealed(task))() for task in tasks)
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
    """A task whose data joblib cannot see, and which stays on the worker that it was given to."""

    def __init__(self, task: Callable[[], Any]) -> None:
        self._run = task

    def __call__(self) -> Any:
        with off_cluster():
            return self._run()
