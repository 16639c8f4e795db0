"""Helpers for random seeds, progress bars, warnings and optional dependencies."""

import importlib
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any

import numpy as np

from occusk._typing import Seed
from occusk.exceptions import OccuskWarning

_PACKAGE = str(Path(__file__).parent)
#: `counting` creates no progress bar for work that takes fewer seconds than this.
_BRIEF = 0.1
#: The category and the text of each warning that some work gave.
Caught = list[tuple[type[Warning], str]]
_caught: ContextVar[Caught | None] = ContextVar("caught", default=None)


def as_generator(random_state: Seed) -> np.random.Generator:
    """Return a generator for any seed that scikit-learn or NumPy accepts."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    return np.random.default_rng(random_state)


def spawn(random_state: Seed, n: int) -> list[np.random.Generator]:
    """Return `n` independent generators, so that results do not depend on how work is shared."""
    entropy = as_generator(random_state).integers(2**63, size=2).tolist()
    return [np.random.default_rng(child) for child in np.random.SeedSequence(entropy).spawn(n)]


def progress(total: int | None, description: str, verbose: bool | None) -> Any:
    """Return a tqdm bar. With `verbose=None` it shows only on a terminal, after two seconds."""
    from tqdm import tqdm

    if verbose is None:
        return tqdm(total=total, desc=description, disable=None, delay=2, leave=False)
    return tqdm(total=total, desc=description, disable=not verbose)


@contextmanager
def counting(description: str, verbose: bool | None = None) -> Iterator[Callable[[int], object]]:
    """Yield a function that counts steps on a progress bar, when the total is not known."""
    start, bars = time.monotonic(), list[Any]()

    def tick(n_steps: int) -> None:
        if bars:
            bars[0].update(n_steps)
        elif time.monotonic() > start + _BRIEF:
            bars.append(progress(None, description, verbose))

    try:
        yield tick
    finally:
        for bar in bars:
            bar.close()


def warn(message: str, category: type[Warning], **details: Any) -> None:
    """Warn at the first caller outside this package, so that the user's own line is shown.

    The message says what is in doubt and what to do, in a few sentences. Anything longer goes in
    `details`, which becomes that attribute of the warning.
    """
    if (caught := _caught.get()) is not None:
        caught.append((category, message))
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warning = category(message)
    if isinstance(warning, OccuskWarning):
        warning.details = details
    warnings.warn(warning, stacklevel=level)


@contextmanager
def held_warnings(*, foreign: bool = True) -> Iterator[Caught]:
    """Collect this thread's warnings in place of showing them.

    Python's filters belong to the whole process, and threads that change them can leave them
    changed. So this package's warnings bypass the filters. With `foreign`, those of other libraries
    are collected too, but only in the main thread.
    """
    caught: Caught = []
    with ExitStack() as stack:
        stack.callback(_caught.reset, _caught.set(caught))
        if foreign and threading.current_thread() is threading.main_thread():
            stack.enter_context(warnings.catch_warnings(action="always"))
            warnings.showwarning = lambda text, kind, *_, **__: caught.append((kind, str(text)))
        yield caught


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs the package {module}. In a clone of occusk, run: pip install ".[{extra}]"'
        ) from error
