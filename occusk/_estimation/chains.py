"""Run several Markov chains, in turn or at once, with one progress bar and one answer per seed."""

import tempfile
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeAlias, TypeVar

import numpy as np

from occusk._numerics.core.threads import one_thread
from occusk._parallel import run_tasks
from occusk._runtime import progress, spawn
from occusk._typing import Seed

Result = TypeVar("Result")
#: Called with the number of iterations done since the last call.
Tick: TypeAlias = Callable[[int], object]


def run_chains(
    chain: Callable[[np.random.Generator, Tick], Result],
    n_chains: int,
    n_iterations: int,
    *,
    random_state: Seed,
    n_jobs: int | None,
    verbose: bool | None,
) -> list[Result]:
    """Return `chain(rng, tick)` for each chain. Its ticks should add up to `n_iterations`.

    A chain may run in another process, so it must return whatever it accumulates.
    """
    from joblib import effective_n_jobs

    generators = spawn(random_state, n_chains)
    n_workers = min(effective_n_jobs(n_jobs), n_chains)
    with progress(n_chains * n_iterations, "Sampling", verbose) as bar:
        if n_workers == 1:
            return [_run(chain, rng, bar.update) for rng in generators]
        if bar.disable:
            return list(
                run_tasks((partial(_run, chain, g, _ignore) for g in generators), n_workers)
            )
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            counters = [_Counter(Path(folder) / str(k), n_iterations) for k in range(n_chains)]
            finished = threading.Event()

            def watch() -> None:
                while not finished.wait(0.2):
                    bar.update(sum(counter.read() for counter in counters) - bar.n)

            watcher = threading.Thread(target=watch, daemon=True)
            watcher.start()
            try:
                jobs = zip(generators, counters, strict=True)
                results = list(run_tasks((partial(_run, chain, *job) for job in jobs), n_workers))
            finally:
                finished.set()
                watcher.join()
            bar.update(bar.total - bar.n)
            return results


def _run(
    chain: Callable[[np.random.Generator, Tick], Result], rng: np.random.Generator, tick: Tick
) -> Result:
    with one_thread():
        return chain(rng, tick)


def _ignore(n: int) -> None:
    """Stand in for a progress bar that is not shown."""


class _Counter:
    """Progress across processes: a file that grows by one byte for each per cent done."""

    def __init__(self, path: Path, total: int) -> None:
        self.path, self.total = path, max(total, 1)
        self.done = self.written = 0
        path.touch()

    def __call__(self, n: int) -> None:
        self.done += n
        percent = 100 * self.done // self.total
        # A worker on another machine has no such file, and reports nothing.
        if percent > self.written and self.path.exists():
            with self.path.open("ab") as file:
                file.write(bytes(percent - self.written))
            self.written = percent

    def read(self) -> int:
        return self.path.stat().st_size * self.total // 100
