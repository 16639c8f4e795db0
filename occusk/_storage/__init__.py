"""Save a fitted model to one file, and load it. docs/format.md describes the file."""

import io
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from occusk._arguments import positive_number
from occusk._fit.access import refuse_changed_arguments
from occusk._runtime import warn
from occusk._storage import classifiers, estimators, foreign, results, survey, terms, values
from occusk._storage.archive import RefusedFileError, pack, read_manifest, unpack
from occusk._storage.codec import Reader, RefusedValueError, Writer
from occusk.comparison import ModelAverage
from occusk.exceptions import DataWarning
from occusk.io._write import draft_of

__all__ = ["load", "read_manifest", "save"]

#: Where several kinds could store a value, the first does.
_KINDS = [
    *estimators.KINDS,
    *values.KINDS,
    *terms.KINDS,
    *survey.KINDS,
    *results.KINDS,
    *classifiers.KINDS,
    *foreign.KINDS,
]
#: The entries that say nothing of where in a model a value is.
_PLUMBING = ("arguments", "fitted", "items", "result", "survey", "layout", "formulas", "effects")


def _check_fitted(model: Any) -> None:
    if not (isinstance(model, ModelAverage) or hasattr(model, "fit")):
        raise ValueError(f"Only a fitted model can be saved, and not a {type(model).__name__}.")
    for each in model.models.values() if isinstance(model, ModelAverage) else [model]:
        refuse_changed_arguments(each)


def _read(source: Path | io.BytesIO, custom: Mapping[str, Any], most: float) -> Any:
    document, attachments = unpack(source, most)
    model = Reader({kind.name: kind for kind in _KINDS}, attachments, custom).read(document)
    _check_fitted(model)
    return model


def save(model: Any, path: str | os.PathLike[str]) -> Path:
    """Save a fitted model to one file, which later versions can load, and return its path.

    The file holds what prediction needs, and not the survey. If that includes the coordinates or
    the ids of sites, a `DataWarning` says so. An existing file is replaced whole or not at all.

    Parameters
    ----------
    model : fitted estimator, pipeline, search or ModelAverage
        scikit-learn's transformers and classifiers need the extra `skops`. Of your own classes and
        functions only the names are saved.
    path : path
        By convention its name ends in `.occusk`.

    Examples
    --------
    >>> import tempfile
    >>> import occusk
    >>> X, y = occusk.datasets.load_frogs()
    >>> model = occusk.OccupancyMLE().fit(X, y)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     loaded = occusk.load(occusk.save(model, f"{folder}/frogs.occusk"))
    >>> print(f"{loaded.predict(X)[0]:.3f}")
    0.557
    """
    if isinstance(model, str | os.PathLike) or not isinstance(path, str | os.PathLike):
        raise ValueError("Give the model and then the path, as in save(model, 'owl.occusk').")
    _check_fitted(model)
    writer, start = Writer(_KINDS), f"Cannot save this {type(model).__name__}"
    try:
        document = writer.write(model)
    except RefusedValueError as error:
        place = " ".join(key for key in error.path if key not in _PLUMBING)
        raise ValueError(f"{start}: {f'in {place}, ' * bool(place)}{error}.") from error.__cause__
    about = {"custom": sorted(writer.custom), "reveals": list(writer.revealed)}
    content = pack(document, writer.attachments, about)
    try:
        _read(io.BytesIO(content), writer.custom, math.inf)
    except Exception as error:
        raise ValueError(f"{start}, since it would not load again: {error}") from error
    if writer.revealed:
        warn(
            f"The saved model holds {'; and '.join(writer.revealed)}. If "
            "the places of this species are sensitive, share the file with care.",
            DataWarning,
        )
    with draft_of(path) as draft:
        draft.write_bytes(content)
    return Path(path)


def load(
    path: str | os.PathLike[str], *, custom: Iterable[Any] = (), max_megabytes: float = 4000
) -> Any:
    """Load a model that `save` wrote, with this or any earlier version of occusk.

    No code in the file is run. A file that is cut, altered or from a later format is refused.

    Parameters
    ----------
    path : path
    custom : list of classes and functions
        Your own definitions that the model uses, such as an observation model. They are matched by
        name, and must behave as they did in the fit.
    max_megabytes : float
        The most that the file may unpack to.

    Returns
    -------
    The fitted estimator, pipeline, search or ModelAverage.
    """
    most = 1e6 * positive_number("max_megabytes", max_megabytes)
    given: list[Any] = [custom] if callable(custom) else list(custom)
    if not all(callable(each) and hasattr(each, "__name__") for each in given):
        raise ValueError(
            f"custom must list classes and functions, not instances or names: {given!r}."
        )
    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        return _read(source, {each.__name__: each for each in given}, most)
    except RefusedFileError as error:
        raise ValueError(f"Cannot load {path}: {error}.") from None
    except (ImportError, PermissionError, Warning):
        raise
    except Exception as error:  # A damaged file can fail in any part of the reading, in any way.
        reason = f"{type(error).__name__}: {str(error)[:300]}"
        raise ValueError(f"Cannot load {path}: it is damaged or cut short ({reason}).") from error
