"""The conversion of values to JSON and back, through a table of the types of record.

A record is a JSON object whose "type" names its kind. Only the kinds in the table can be read, and
each is built by its own function, so a file cannot name a class or a function to call.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np

from occusk._storage.archive import Attachments


class RefusedValueError(ValueError):
    """A reason why a value cannot be saved. `path` leads to it from the model."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.path: list[str] = []


class Kind(NamedTuple):
    """One type of record."""

    name: str
    #: The exact classes that it stores, or a test of whether it stores a value.
    stores: tuple[type, ...] | Callable[[Any], bool]
    #: Takes a value and the `Writer`, and gives the record's entries, which are then converted.
    describe: Callable[[Any, "Writer"], dict[str, Any]]
    #: Takes the `Reader` and the converted entries as keywords, and gives the value.
    build: Callable[..., Any]


def record(name: str, cls: type, entries: str, **others: Any) -> Kind:
    """Return the kind that stores these attributes of a dataclass or a named tuple.

    `entries` lists them, with spaces between. "stored=own" is one whose name in the file is not its
    name in the class. `others` gives the value in a loaded model of each attribute that is left
    out.
    """
    names = {each.partition("=")[0]: each.rpartition("=")[2] for each in entries.split()}
    own = [each.name for each in fields(cls)] if is_dataclass(cls) else cls._fields  # type: ignore[attr-defined]
    assert {*own} == {*names.values(), *others}, f"Say how to save all of {cls.__name__}."

    def build(reader: Reader, **given: Any) -> Any:
        if given.keys() != names.keys():
            raise ValueError(f"A record of type {name!r} has the wrong entries.")
        return cls(**{names[key]: value for key, value in given.items()}, **others)

    return Kind(
        name, (cls,), lambda value, _: {k: getattr(value, v) for k, v in names.items()}, build
    )


class Writer:
    """Converts a model to a JSON document and attachments."""

    def __init__(self, kinds: Iterable[Kind]) -> None:
        self._by_class = {c: k for k in kinds if isinstance(k.stores, tuple) for c in k.stores}
        self._by_test = [(k.stores, k) for k in kinds if not isinstance(k.stores, tuple)]
        self.attachments = Attachments()
        #: The user's own classes and functions, by the name under which they are stored.
        self.custom: dict[str, Any] = {}
        #: What the file reveals of the survey, in words.
        self.revealed: dict[str, None] = {}
        #: By the id of an object of another library: that object, and the entries that store it.
        self.foreign: dict[int, tuple[Any, dict[str, Any]]] = {}

    def write(self, value: Any) -> Any:
        if isinstance(value, np.number | np.bool_ | np.str_) and not isinstance(
            value, np.timedelta64
        ):
            value = value.item()
        if value is None or type(value) in (bool, int):
            return value
        if isinstance(value, str):
            return str(value)
        if type(value) is float:
            return value if math.isfinite(value) else {"type": "number", "text": repr(value)}
        if type(value) is tuple:
            return [*map(self.write, value)]
        if type(value) is dict and all(type(key) is str and key != "type" for key in value):
            return self._entries(value)
        kind = self._by_class.get(type(value))
        kind = kind or next((kind for stores, kind in self._by_test if stores(value)), None)
        if kind is None:
            raise RefusedValueError(
                f"an object of the class {type(value).__name__} cannot be stored"
            )
        return {"type": kind.name, **self._entries(kind.describe(value, self))}

    def _entries(self, entries: Mapping[str, Any]) -> dict[str, Any]:
        found = {}
        for key, value in entries.items():
            try:
                found[key] = self.write(value)
            except RefusedValueError as error:
                error.path.insert(0, key)
                raise
        return found


@dataclass
class Reader:
    """Converts a JSON document and attachments to a model."""

    kinds: Mapping[str, Kind]
    attachments: Attachments
    #: The user's own classes and functions, by name.
    custom: Mapping[str, Any]
    #: What has been made from each attachment.
    made: dict[str, Any] = field(default_factory=dict)

    def read(self, node: Any) -> Any:
        if isinstance(node, list):
            return tuple(map(self.read, node))
        if not isinstance(node, dict):
            return node
        entries = {key: self.read(value) for key, value in node.items() if key != "type"}
        if "type" not in node:
            return entries
        if (kind := self.kinds.get(node["type"])) is None:
            raise ValueError(f"There is no record of type {str(node['type'])[:40]!r}.")
        return kind.build(self, **entries)

    def once(self, name: str, make: Callable[[str], Any]) -> Any:
        """Return `make` of an attachment's name, which is made only the first time."""
        if name not in self.made:
            self.made[name] = make(name)
        return self.made[name]
