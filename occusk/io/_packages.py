"""Read data packages: sets of related files in a folder or a zip file."""

import gzip
import io
import os
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from occusk.io import _limits
from occusk.io._files import read_bytes
from occusk.io._load import text_table
from occusk.io._names import listed
from occusk.io._survey import Reading
from occusk.io._table import FileTable

DESCRIPTORS = ("datapackage.json", "meta.xml")
_TABLES = (".csv", ".txt", ".tsv")


class Package:
    """The files of a folder or of a zip file, by their paths from its top."""

    def __init__(self, path: Path) -> None:
        self.path = path.parent if path.name in DESCRIPTORS else path
        self.source, self._top = self.path.resolve().name, ""
        if self.path.is_dir():
            self.names = sorted(each.name for each in self.path.iterdir() if each.is_file())
            return
        with zipfile.ZipFile(self.path) as archive:
            members = [PurePosixPath(name) for name in archive.namelist() if name[-1:] != "/"]
        members = [each for each in members if each.parts[0] != "__MACOSX"]
        # A zipped folder puts everything one level down.
        top = min((each.parent for each in members), key=lambda p: len(p.parts), default=None)
        self.names = sorted(each.name for each in members if each.parent == top)
        self._top = str(top or "")

    @classmethod
    def at(cls, source: Any) -> "Package | None":
        """Return the package at a path, or None for any other source, such as a workbook."""
        if not isinstance(source, str | os.PathLike):
            return None
        path = Path(source).expanduser()
        if path.is_dir() or (path.name in DESCRIPTORS and path.is_file()):
            return cls(path)
        if path.suffix.lower() == ".zip" and path.is_file():
            try:
                return cls(path)
            except (OSError, zipfile.BadZipFile) as error:
                raise ValueError(f"Cannot read {path.name} as a zip file: {error}.") from error
        return None

    def tables_named(self, stem: str) -> list[str]:
        """Return the tables with this name, in any case, and any numbered parts of it."""
        paths = (PurePosixPath(name.lower().removesuffix(".gz")) for name in self.names)
        return [
            name
            for name, path in zip(self.names, paths, strict=True)
            if path.suffix in _TABLES and path.stem.rstrip("0123456789_") == stem
        ]

    def read(self, name: str) -> bytes:
        inner = PurePosixPath(name)
        if "://" in name or inner.is_absolute() or ".." in inner.parts:
            raise ValueError(
                f"{self.source} refers to {name!r}, which is outside it. Put that file in the "
                "package, and refer to it by its path from there."
            )
        limit = _limits.MAX_UNPACKED_BYTES
        try:
            if self.path.is_dir():
                data = read_bytes(self.path / inner)
            else:
                with zipfile.ZipFile(self.path) as archive:
                    data = archive.open(str(self._top / inner)).read(limit + 1)
            if data.startswith(b"\x1f\x8b"):
                data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit + 1)
        except (KeyError, OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"Cannot read {name} of {self.source}: {error}") from error
        if len(data) > limit:
            raise ValueError(f"{name} of {self.source} unpacks past the limit of {limit:,} bytes.")
        return data

    def table(self, names: list[str], reading: Reading) -> FileTable:
        """Return one table from the files that hold its parts."""
        return one_after_another([text_table(self.read(name), name, reading) for name in names])


def one_after_another(parts: list[FileTable]) -> FileTable:
    """Concatenate tables by row. A column that a table lacks is filled with blanks."""
    if len(parts) == 1:
        return parts[0]
    names = dict.fromkeys(name for part in parts for name in part.columns)
    columns = {
        name: np.concatenate(
            [p.text(name) if name in p.columns else [""] * len(p) for p in parts], dtype=object
        )
        for name in names
    }
    lines = np.concatenate([part.lines for part in parts])
    return FileTable(columns, lines, listed(part.source for part in parts), parts[0].separator)
