"""Threads for the blocks of a large survey, and the one control of BLAS's own threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

#: Python's lock is held between NumPy's calls, so more threads than this only queue for it.
_MOST_THREADS = 4


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (its own BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def one_thread() -> Any:
    """Return a context in which BLAS, and so also `in_threads`, uses one thread.

    Threads change the order of BLAS's sums, and a chain magnifies the last digit into another path.
    """
    return _blas().limit(limits=1)


def in_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return `work` of each item, in order, on as many threads as BLAS is allowed.

    So OMP_NUM_THREADS and threadpoolctl govern it, and a joblib worker keeps to its share.
    """
    allowed = min((blas["num_threads"] for blas in _blas().info()), default=1)
    n_threads = min(len(items), allowed, _MOST_THREADS)
    if n_threads < 2:
        return [work(item) for item in items]
    with one_thread(), ThreadPoolExecutor(n_threads) as pool:
        return list(pool.map(work, items))
