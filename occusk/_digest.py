"""A digest of an object that changes whenever its settings, its data or its code do.

Pickles name a class without describing it, so a digest of a pickle would stay the same after the
user had edited the class. Here the user's own classes and functions are described by their code.
"""

import hashlib
import os
import re
import site
import sys
import sysconfig
from collections.abc import Iterator
from functools import cache, cached_property
from importlib import metadata
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import joblib
import numpy as np
import pandas as pd

_PACKAGE = Path(__file__).parent
#: The libraries that occusk's own estimators compute with.
_LIBRARIES = ("formulaic", "lightgbm", "numpy", "pandas", "polyagamma", "scikit-learn", "scipy")
_INSTALLED = (
    *(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")),
    *site.getsitepackages(),
    site.getusersitepackages(),
)
_STRING_READERS = {"environ", "eval", "exec", "getenv", "globals", "query"}
#: Attributes that Python and scikit-learn add to a class, and that do not affect what it does.
_BOOKKEEPING = {"__dict__", "__weakref__", "__slotnames__", "_abc_impl", "__firstlineno__"}
_BOOKKEEPING |= {"__annotations__", "__annotations_cache__", "__annotate_func__"}


def digest(value: Any) -> str:
    """Return the digest. Raise TypeError if the object holds something that cannot be described."""
    hashed = hashlib.sha256()
    try:
        for token in _tokens(value, {}):
            hashed.update(token.encode(errors="backslashreplace") + b"\0")
    except Exception as error:  # The user's objects can raise anything.
        raise TypeError(f"{type(error).__name__}: {error}") from error
    return hashed.hexdigest()


@cache
def software_digest() -> str:
    """Return a digest of occusk's code and kernel, and of the versions of what it depends on."""
    files = sorted(p for p in _PACKAGE.rglob("*") if p.suffix in (".py", ".so", ".pyd"))
    versions = [sorted(d.version for d in metadata.distributions(name=n)) for n in _LIBRARIES]
    return digest([sys.version, versions, [_file_digest(path) for path in files]])


def _file_digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


@cache
def _library_version(name: str) -> str | None:
    """Return what identifies an installed module, or None if it is the user's own code."""
    top = name.partition(".")[0]
    if top == "occusk" or top in sys.stdlib_module_names:
        return top  # `software_digest` covers these.
    file = getattr(sys.modules.get(name), "__file__", None)
    if top == "__main__" or file is None or not file.startswith(_INSTALLED):
        return None
    return f"{getattr(sys.modules.get(top), '__version__', '')} {_file_digest(Path(file))}"


def _names_in(code: CodeType) -> set[str]:
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*map(_names_in, inner))


def _words_in(code: CodeType) -> set[str]:
    texts = (each for each in code.co_consts if isinstance(each, str))
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return set(re.findall(r"\w+", " ".join(texts))).union(*map(_words_in, inner))


def _function_parts(function: FunctionType) -> list[Any]:
    """Return a function's code, and the values that it takes from outside."""
    names, words = sorted(_names_in(function.__code__)), sorted(_words_in(function.__code__))
    # A variable may be named in a string, as in frame.query("x > @limit") or os.environ["LIMIT"].
    reads_strings = not _STRING_READERS.isdisjoint(names)
    wanted, scope = names + words * reads_strings, function.__globals__
    used = {name: scope[name] for name in wanted if name in scope}
    used |= {f"${word}": os.environ.get(word) for word in words * reads_strings}
    # Modules that the function imports itself are loaded only once it runs.
    used |= {f"import {name}": _local_source(name) for name in names if name not in used}
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, closure, used]


def _local_source(name: str) -> list[str]:
    """Return digests of the user's own source files that `import name` could load."""
    folders = (Path(folder) for folder in sys.path if not folder.startswith(_INSTALLED))
    paths = [folder.joinpath(*name.split(".")) for folder in folders]
    files = [path.with_name(f"{path.name}.py") for path in paths]
    files += [f for p in paths if (p / "__init__.py").is_file() for f in sorted(p.rglob("*.py"))]
    return sorted({_file_digest(file) for file in files if file.is_file()})


def _parts(value: Any) -> Any:
    """Return the plainer objects that determine this one."""
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if isinstance(value, ModuleType):
        own = {name: each for name, each in vars(value).items() if not name.startswith("__")}
        return _library_version(value.__name__) or own
    if isinstance(value, type | FunctionType):
        version = _library_version(value.__module__ or "__main__")
        if version is not None and "<locals>" not in value.__qualname__:
            return [value.__module__, value.__qualname__, version]
        if isinstance(value, FunctionType):
            return _function_parts(value)
        own = {name: each for name, each in vars(value).items() if name not in _BOOKKEEPING}
        return [value.__qualname__, value.__bases__, own]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, cached_property):
        return [value.func]
    if isinstance(value, MappingProxyType):
        return dict(value)
    if callable(value) and hasattr(value, "__wrapped__"):  # As static methods and caches have.
        return [type(value), value.__wrapped__]
    if hasattr(value, "__func__") and hasattr(value, "__self__"):
        return [value.__func__, value.__self__]
    reduced = value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return reduced
    return [list(each) if isinstance(each, Iterator) else each for each in reduced]


def _tokens(value: Any, open_objects: dict[int, int]) -> Iterator[str]:
    """Yield text that describes an object. `open_objects` holds those that enclose it, by depth."""
    kind = type(value)
    if value is None or value is ... or kind in (bool, int, float, complex, str, bytes):
        yield repr(value)
    elif id(value) in open_objects:
        yield f"cycle {open_objects[id(value)]}"
    elif isinstance(value, pd.DataFrame | pd.Series) or (kind is np.ndarray and value.dtype != "O"):
        yield joblib.hash(value, "sha1")
    elif kind in (set, frozenset):
        yield from sorted(" ".join(_tokens(each, open_objects)) for each in value)
    else:
        open_objects[id(value)] = len(open_objects)
        if kind in (list, tuple, dict):
            parts = list(value.items() if kind is dict else value)
        else:
            parts = [_parts(value)]
        yield f"{kind.__name__} {len(parts)}"
        for part in parts:
            yield from _tokens(part, open_objects)
        del open_objects[id(value)]
