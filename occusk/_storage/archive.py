"""The zip file of a saved model: a JSON document, its attachments, and their checksums."""

import hashlib
import io
import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

import occusk

FORMAT_VERSION = 1
_MANIFEST, _MODEL = "manifest.json", "model.json"
#: Past the first size in bytes, a file may unpack to at most so many times its own size.
_SMALL, _MOST_RATIO = 10_000_000, 50
#: The types of the elements of an array, which is always stored as little-endian.
NUMBERS = {
    "bool",
    *(f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)),
    *("float16", "float32", "float64"),
}


class RefusedFileError(ValueError):
    """A reason to refuse a file, in words that can follow its name."""


class Attachments:
    """The members of the file beside its JSON. Equal contents are stored once."""

    def __init__(self, members: dict[str, bytes] | None = None) -> None:
        self.members = members or {}
        self._names: dict[bytes, str] = {}

    def add(self, content: bytes, ending: str) -> str:
        name = self._names.setdefault(content, f"data/{len(self._names)}.{ending}")
        self.members[name] = content
        return name

    def add_array(self, array: Any) -> str:
        array = np.asarray(array, array.dtype.newbyteorder("<"), order="C")
        np.lib.format.write_array(buffer := io.BytesIO(), array, (1, 0), allow_pickle=False)
        return self.add(buffer.getvalue(), "npy")

    def array(self, name: str) -> Any:
        """Read an array, without trusting its header about how much memory it needs."""
        buffer = io.BytesIO(content := self.members[name])
        if np.lib.format.read_magic(buffer) != (1, 0):
            raise ValueError(f"{name} is not an array.")
        shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(buffer)
        size = math.prod(shape) * dtype.itemsize
        if is_fortran or dtype.name not in NUMBERS or size != len(content) - buffer.tell():
            raise ValueError(f"{name} is not a plain array.")
        return np.frombuffer(content, dtype, offset=buffer.tell()).reshape(shape).astype(dtype.name)


def _digest(members: dict[str, bytes]) -> str:
    lines = (f"{hashlib.sha256(members[name]).hexdigest()}  {name}\n" for name in sorted(members))
    return hashlib.sha256("".join(lines).encode()).hexdigest()


def _zipped(members: dict[str, bytes], compression: int) -> bytes:
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as file:
        for name, content in members.items():
            # A fixed date makes the same model give the same bytes.
            file.writestr(zipfile.ZipInfo(name, (1980, 1, 1, 0, 0, 0)), content, compression, 3)
    return buffer.getvalue()


def pack(document: Any, attachments: Attachments, about: dict[str, Any]) -> bytes:
    """Return the file's bytes. `about` holds further entries of the manifest."""
    text = json.dumps(document, allow_nan=False, separators=(",", ":"))
    members = {_MODEL: text.encode(), **attachments.members}
    manifest = {
        "format": "occusk",
        "format_version": FORMAT_VERSION,
        "written_by": occusk.__version__,
    }
    manifest |= about | {"sha256": _digest(members)}
    members = {_MANIFEST: json.dumps(manifest, indent=1).encode(), **members}
    packed = _zipped(members, zipfile.ZIP_DEFLATED)
    is_plausible = sum(map(len, members.values())) <= max(_SMALL, _MOST_RATIO * len(packed))
    return packed if is_plausible else _zipped(members, zipfile.ZIP_STORED)


def check_size(file: zipfile.ZipFile, packed_size: int, most: float) -> None:
    """Refuse a zip file that would unpack to more than `most` bytes, or to implausibly many."""
    size = sum(member.file_size for member in file.infolist())
    if size > max(_SMALL, _MOST_RATIO * packed_size):
        raise RefusedFileError(
            f"it would unpack from {packed_size:,} bytes to {size:,}, which no saved model does"
        )
    if size > most:
        raise RefusedFileError(
            f"it holds {size / 1e6:,.1f} MB, which is above max_megabytes. Raise that if you trust "
            "the file and have the memory"
        )


def _read(file: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("A member has an unknown compression.")
    with file.open(member) as opened:
        return opened.read(member.file_size + 1)


def _manifest(file: zipfile.ZipFile) -> dict[str, Any]:
    found = None
    if _MANIFEST in file.namelist() and file.getinfo(_MANIFEST).file_size < _SMALL:
        found = json.loads(_read(file, file.getinfo(_MANIFEST)))
    if not isinstance(found, dict) or found.get("format") != "occusk":
        raise RefusedFileError("it is a zip file, but not a model saved by occusk.save")
    if type(version := found["format_version"]) is not int or version < 1:
        raise ValueError("Its format has no version.")
    if version > FORMAT_VERSION:
        raise RefusedFileError(
            f"it has format version {version}, from occusk {str(found.get('written_by'))[:20]!r}, "
            f"and this occusk {occusk.__version__} reads up to version {FORMAT_VERSION}. Upgrade "
            "occusk"
        )
    return found


def read_manifest(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return what a file that has been loaded says of itself."""
    with zipfile.ZipFile(Path(path).expanduser()) as file:
        return _manifest(file)


def unpack(source: Path | io.BytesIO, most: float) -> tuple[Any, Attachments]:
    """Return the document and the attachments of a file, which may hold `most` bytes."""
    with source.open("rb") if isinstance(source, Path) else source as stream:
        if (start := stream.read(2)) != b"PK":
            hint = " but a pickle, which only pickle or joblib opens" * (start[:1] == b"\x80")
            raise RefusedFileError(f"it is not a model saved by occusk.save{hint}")
        size = stream.seek(0, os.SEEK_END)
        with zipfile.ZipFile(stream) as file:
            manifest = _manifest(file)
            check_size(file, size, most)
            members = {
                each.filename: _read(file, each) for each in file.infolist() if not each.is_dir()
            }
    del members[_MANIFEST]
    if _digest(members) != manifest["sha256"]:
        raise RefusedFileError("it has been altered since it was saved, for its checksum is wrong")
    return json.loads(members.pop(_MODEL)), Attachments(members)
