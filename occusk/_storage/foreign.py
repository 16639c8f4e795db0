"""The records of LightGBM's trees, scikit-learn's objects, and the user's own definitions."""

import inspect
import io
import math
import sys
import zipfile
from typing import Any

import numpy as np
import sklearn
from sklearn.base import BaseEstimator

from occusk._runtime import import_extra
from occusk._storage.archive import RefusedFileError, check_size
from occusk._storage.codec import Kind, Reader, RefusedValueError, Writer

_LIBRARIES = {"occusk", "sklearn", "lightgbm", "numpy", "scipy", "pandas", *sys.stdlib_module_names}
#: The parts of common estimators that skops does not trust by itself. None of them runs code.
_TRUSTED = {
    *("numpy.dtype", "collections.OrderedDict", "collections.defaultdict"),
    *("lightgbm.basic.Booster", "lightgbm.sklearn.LGBMClassifier"),
    "sklearn.tree._tree.Tree",
    "sklearn.ensemble._hist_gradient_boosting.predictor.TreePredictor",
    "sklearn.ensemble._hist_gradient_boosting.binning._BinMapper",
    "sklearn.compose._column_transformer.make_column_selector",
    *("sklearn.calibration._CalibratedClassifier", "sklearn.calibration._SigmoidCalibration"),
    "sklearn.neural_network._stochastic_optimizers.AdamOptimizer",
    "sklearn.metrics._scorer._PassthroughScorer",
    *("sklearn.neighbors._kd_tree.KDTree", "sklearn.metrics._dist_metrics.EuclideanDistance64"),
    *("sklearn.utils.validation.check_array", "functools.partial"),
    "scipy.interpolate._bsplines.BSpline",
}
#: The attributes in which scikit-learn's estimators keep rows of their training data.
_TRAINING_ROWS = ("_fit_X", "support_vectors_", "X_train_", "X_fit_", "quantiles_")


def is_users_own(definition: Any) -> bool:
    """Say whether a class or a function is from outside this package and its libraries."""
    module = str(getattr(definition, "__module__", None) or "builtins")
    return module == "__main__" or module.partition(".")[0] not in _LIBRARIES


def custom_name(definition: Any, writer: Writer) -> str:
    """Note one of the user's classes or functions, and return the name to store."""
    name = definition.__name__
    if name == "<lambda>":
        raise RefusedValueError("a lambda has no name to store. Define a function with def")
    if writer.custom.setdefault(name, definition) is not definition:
        raise RefusedValueError(f"two different classes or functions are both named {name}")
    return str(name)


def named_custom(reader: Reader, name: str) -> Any:
    if name not in reader.custom:
        shown = name[:60] if name.isidentifier() else "..."
        raise RefusedFileError(
            f"it needs {shown}, whose code is not in the file. Import or define that, and pass it, "
            f"as in load(path, custom=[{shown}])"
        )
    return reader.custom[name]


def _is_booster(value: Any) -> bool:
    return (type(value).__module__, type(value).__name__) == ("lightgbm.basic", "Booster")


def _booster(booster: Any, writer: Writer) -> dict[str, Any]:
    return {"file": writer.attachments.add(booster.model_to_string().encode(), "txt")}


def _build_booster(reader: Reader, file: str) -> Any:
    lightgbm, members = import_extra("lightgbm", "boost"), reader.attachments.members
    return reader.once(file, lambda name: lightgbm.Booster(model_str=members[name].decode()))


def _qualified(definition: Any) -> str:
    return f"{definition.__module__}.{definition.__name__}"


def parts_of(value: Any, seen: set[int]) -> Any:
    """Yield an object, and all that its attributes and collections hold."""
    if id(value) in seen or isinstance(value, str | float | int):
        return
    seen.add(id(value))
    yield value
    inner: Any = ()
    if isinstance(value, dict):
        inner = value.values()
    elif isinstance(value, list | tuple) or (
        isinstance(value, np.ndarray) and value.dtype == object
    ):
        inner = value.flat if isinstance(value, np.ndarray) else value
    elif not (inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value)):
        inner = getattr(value, "__dict__", {}).values()
    for each in inner:
        yield from parts_of(each, seen)


def _through_skops(value: Any, writer: Writer) -> dict[str, Any]:
    if id(value) in writer.foreign:
        return writer.foreign[id(value)][1]
    skops, own, label = import_extra("skops.io", "skops"), {}, type(value).__name__
    for part in parts_of(value, set()):
        definition = part if inspect.isroutine(part) or inspect.isclass(part) else type(part)
        if is_users_own(definition):
            own[_qualified(definition)] = definition
        if any(name in getattr(part, "__dict__", ()) for name in _TRAINING_ROWS):
            writer.revealed[f"the rows of the survey that {type(part).__name__} keeps"] = None
    try:
        content = skops.dumps(value)
        needed = set(skops.get_untrusted_types(data=content)) - _TRUSTED
    except Exception as error:
        raise RefusedValueError(f"skops cannot store this {label} ({error})") from error
    custom = tuple(custom_name(own[name], writer) for name in sorted(needed & own.keys()))
    if others := sorted(needed - own.keys()):
        raise RefusedValueError(f"this {label} holds {others[0]}, which cannot be loaded safely")
    entries = {
        "file": writer.attachments.add(content, "skops"),
        "custom": custom,
        "version": sklearn.__version__,
    }
    writer.foreign[id(value)] = value, entries
    return entries


def _build_through_skops(reader: Reader, file: str, custom: tuple[str, ...], version: str) -> Any:
    def make(name: str) -> Any:
        skops, content = import_extra("skops.io", "skops"), reader.attachments.members[name]
        with zipfile.ZipFile(io.BytesIO(content)) as inner:
            check_size(inner, len(content) // 25, math.inf)  # skops does not compress.
        given = [_qualified(named_custom(reader, each)) for each in custom]
        if unknown := set(skops.get_untrusted_types(data=content)) - _TRUSTED - set(given):
            raise RefusedFileError(
                f"it needs {min(unknown)[:80]!r}, which is not known to be safe. If that is yours, "
                "define it in that module, and pass it in custom="
            )
        try:
            found = skops.loads(content, trusted=[*_TRUSTED, *given])
        except (TypeError, ValueError, AttributeError, ImportError) as error:
            if version == sklearn.__version__:
                raise
            raise RefusedFileError(
                f"it has an object of scikit-learn {version[:20]}, which version "
                f"{sklearn.__version__} cannot read. Load it with that version"
            ) from error
        for part in parts_of(found, set()):
            if isinstance(part, BaseEstimator):  # A later version may have more arguments.
                for argument in inspect.signature(type(part)).parameters.values():
                    if argument.default is not argument.empty:
                        vars(part).setdefault(argument.name, argument.default)
        return found

    return reader.once(file, make)


def _is_from_sklearn(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] in ("sklearn", "lightgbm")


KINDS = [
    Kind("lightgbm", _is_booster, _booster, _build_booster),
    Kind(
        "function",
        lambda value: inspect.isfunction(value) and is_users_own(value),
        lambda value, writer: {"custom": custom_name(value, writer)},
        lambda reader, custom: named_custom(reader, custom),
    ),
    Kind("skops", _is_from_sklearn, _through_skops, _build_through_skops),
]
