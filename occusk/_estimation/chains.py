"""Run Markov chains in turn or in parallel, with one progress bar and reproducible draws."""

import math
import tempfile
import threading
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from occusk._numerics.core.threads import one_thread
from occusk._numerics.mcmc.driver import Sampler, Schedule, Stored, Tick, run_chain
from occusk._parallel import run_tasks
from occusk._runtime import progress, spawn
from occusk._typing import Seed

#: Large quantities, such as a field, are thinned to about this many numbers, which take 200 MB.
_MOST_STORED = 50_000_000


def thinning(n_chains: int, n_draws: int, width: int) -> int:
    """Return the thinning interval for a quantity that has `width` values in each draw."""
    return min(math.ceil(n_chains * n_draws * width / _MOST_STORED), n_draws // 2)


class Chains(NamedTuple):
    """What each of several chains stored."""

    each: list[Stored]

    def stacked(self, name: str) -> Any:
        """Return (n_chains, n_draws, ...), or None if the sampler has no such quantity."""
        return np.array([chain[name] for chain in self.each]) if name in self.each[0] else None

    def joined(self, name: str) -> Any:
        """Return the draws of a quantity, chain after chain along one axis."""
        return np.concatenate([chain[name] for chain in self.each])


def run_chains(
    sampler: Sampler,
    schedule: Schedule,
    n_chains: int,
    *,
    random_state: Seed,
    n_jobs: int | None,
    verbose: bool | None,
) -> Chains:
    """Run the sampler `n_chains` times. A chain may run in another process."""
    from joblib import effective_n_jobs

    chain, n_iterations = partial(_run, sampler, schedule), schedule.n_iterations
    generators = spawn(random_state, n_chains)
    n_workers = min(effective_n_jobs(n_jobs), n_chains)
    with progress(n_chains * n_iterations, "Sampling", verbose) as bar:
        if n_workers == 1:
            return Chains([chain(rng, bar.update) for rng in generators])
        if bar.disable:
            return Chains([*run_tasks((partial(chain, g, _ignore) for g in generators), n_workers)])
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
                results = list(run_tasks((partial(chain, *job) for job in jobs), n_workers))
            finally:
                finished.set()
                watcher.join()
            bar.update(bar.total - bar.n)
            return Chains(results)


def _run(sampler: Sampler, schedule: Schedule, rng: np.random.Generator, tick: Tick) -> Stored:
    with one_thread():
        return run_chain(sampler, schedule, rng, tick)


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
