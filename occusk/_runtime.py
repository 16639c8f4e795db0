"""What every long or random computation needs: seeds, progress bars, warnings, extras."""

import importlib
import sys
import warnings
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any

import numpy as np

from occusk._typing import Seed

_PACKAGE = str(Path(__file__).parent)


def as_generator(random_state: Seed) -> np.random.Generator:
    """Return a generator for any seed that scikit-learn or NumPy accepts."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    return np.random.default_rng(random_state)


def spawn(random_state: Seed, n: int) -> list[np.random.Generator]:
    """Return independent generators, so that an answer does not depend on who computes a part."""
    entropy = as_generator(random_state).integers(2**63, size=2).tolist()
    return [np.random.default_rng(child) for child in np.random.SeedSequence(entropy).spawn(n)]


def progress(total: int, description: str, verbose: bool | None) -> Any:
    """Return a tqdm bar. With `verbose=None` it shows only on a terminal, after two seconds."""
    from tqdm import tqdm

    if verbose is None:
        return tqdm(total=total, desc=description, disable=None, delay=2, leave=False)
    return tqdm(total=total, desc=description, disable=not verbose)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside this package, so that the user's own line is shown."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs the package {module}. In a clone of occusk, run: pip install ".[{extra}]"'
        ) from error
