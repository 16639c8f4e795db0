"""Running the blocks of a large survey in threads, and limiting the threads of BLAS."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

#: The GIL is held between NumPy calls, so more threads than this would only wait for it.
_MOST_THREADS = 4
#: On fewer blocks than this, threads were measured to lose more than they gain.
FEWEST_BLOCKS = 48
_MANY_VISITS = 2_400_000


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (its own BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


#: The number of threads that BLAS was allowed before `own_threads` limited it, or else 0.
_taken: ContextVar[int] = ContextVar("taken", default=0)


def _allowed() -> int:
    return _taken.get() or min((blas["num_threads"] for blas in _blas().info()), default=1)


@contextmanager
def _without_blas_threads(taken: int) -> Iterator[None]:
    token = _taken.set(taken)
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _taken.reset(token)


def one_thread() -> AbstractContextManager[None]:
    """Return a context in which BLAS, and so also `in_threads`, uses one thread.

    Threads change the order of BLAS's sums, and MCMC amplifies that rounding into different draws.
    """
    return _without_blas_threads(0)


def own_threads(n_visits: int | None = None) -> AbstractContextManager[None]:
    """Return a context in which only `in_threads` uses threads, unless `n_visits` is small.

    After each call, BLAS's threads spin for a tenth of a second on the cores that ours need. NumPy
    and SciPy each have their own, so code that alternates between them can be ten times slower.
    """
    is_small = n_visits is not None and n_visits <= _MANY_VISITS
    return nullcontext() if is_small else _without_blas_threads(_allowed())


def n_threads() -> int:
    """Return the number of threads that `in_threads` would use."""
    return min(_allowed(), _MOST_THREADS)


def in_threads(
    work: Callable[[Item], Result], blocks: Sequence[Item], fewest: int = FEWEST_BLOCKS
) -> list[Result]:
    """Return `work` of each block, in order, on as many threads as BLAS is allowed.

    So OMP_NUM_THREADS and threadpoolctl govern it, and a joblib worker keeps to its share.
    """

    def each(share: Sequence[Item]) -> list[Result]:
        return [work(block) for block in share]

    if len(blocks) < fewest:
        return each(blocks)
    if (n := n_threads()) < 2:
        return each(blocks)
    cuts = [len(blocks) * i // n for i in range(n + 1)]
    with one_thread(), ThreadPoolExecutor(n) as pool:
        shares = pool.map(each, (blocks[a:b] for a, b in pairwise(cuts)))
        return [result for share in shares for result in share]


def in_blocks(work: Callable[[slice], Result], n_rows: int, size: int) -> list[Result]:
    """Apply `work` to consecutive slices of `size` rows, using `in_threads`."""
    if 0 < n_rows <= size:
        return [work(slice(0, size))]
    return in_threads(work, [slice(first, first + size) for first in range(0, n_rows, size)])
