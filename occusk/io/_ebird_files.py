"""The two tables of an eBird download, a block of lines at a time."""

import csv
import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import pandas as pd

from occusk._runtime import progress
from occusk.io._names import fold, listed

_BLOCK = 8_000_000


def _member(names: Sequence[str], sampling: bool, source: str) -> str:
    """Return the file of a download that holds the checklists, or else the records."""
    tables = [n for n in names if re.match(r"ebd_.*\.txt(\.gz)?$", Path(n).name)]
    found = [
        name for name in tables if ("_sampling" in name) == sampling and "_unvetted" not in name
    ]
    if len(found) != 1:
        what = "sampling event data" if sampling else "records"
        raise ValueError(
            f"{source} has {len(found)} files of {what}. Pass the two files as records= and "
            "checklists=. eBird includes the second if you ask for sampling event data."
        )
    return found[0]


def _open(path: Path, sampling: bool, stack: ExitStack) -> tuple[IO[bytes], Any]:
    """Return the file on disk, whose position shows the progress, and its text."""
    if path.is_dir():
        path = path / _member(sorted(os.listdir(path)), sampling, path.name)
    raw = stream = stack.enter_context(path.open("rb"))
    text: Any = stream
    if stream.peek(4).startswith(b"PK"):
        archive = stack.enter_context(zipfile.ZipFile(raw))
        text = stack.enter_context(archive.open(_member(archive.namelist(), sampling, path.name)))
    return raw, gzip.GzipFile(fileobj=text) if text.peek(2).startswith(b"\x1f\x8b") else text


def _lines_with(block: bytes, words: Sequence[bytes]) -> bytes:
    """Return the lines that hold one of these words, in either case."""
    lower, spans = block.lower(), set()
    for word in words:
        at = 0
        while (at := lower.find(word, at)) >= 0:
            start, at = block.rfind(b"\n", 0, at) + 1, block.find(b"\n", at) + 1 or len(block)
            spans.add((start, at))
    return b"".join(block[start:stop] for start, stop in sorted(spans))


def _choose(
    header: Sequence[Any], columns: dict[str, tuple[str, ...]], source: str
) -> dict[int, str]:
    """Map column positions to internal names. A column whose first spelling is "" is optional."""
    positions, found = {fold(name): k for k, name in enumerate(header)}, {}
    for ours, spellings in columns.items():
        known = [positions[fold(name)] for name in spellings if name and fold(name) in positions]
        if known:
            found[known[0]] = ours
        elif spellings[0]:
            raise ValueError(
                f"{source} lacks eBird's column {spellings[0]!r}. Pass the file as it was "
                f"downloaded. Its columns are {listed(header)}."
            )
    return found


def read_blocks(
    source: Any,
    columns: dict[str, tuple[str, ...]],
    *,
    sampling: bool,
    words: Sequence[str] = (),
    verbose: bool | None,
) -> Iterator[pd.DataFrame]:
    """Yield these columns as text, blank where absent. Lines without `words` may be skipped."""
    what = "checklists" if sampling else "records"
    if isinstance(source, pd.DataFrame):
        chosen = _choose(source.columns, columns, f"The table of {what}")
        frame = source.iloc[:, list(chosen)].set_axis(list(chosen.values()), axis=1).astype(object)
        yield frame.where(frame.notna(), "").astype(str).reindex(columns=[*columns], fill_value="")
        return
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"{what} must be a path or a data frame, not {type(source).__name__}.")
    path = Path(source).expanduser()
    marks = [word.lower().encode() for word in words] if "".join(words).isascii() else []
    try:
        with ExitStack() as stack:
            raw, text = _open(path, sampling, stack)
            header = (
                text.readline(100_000).decode("utf-8-sig", "replace").rstrip("\r\n").split("\t")
            )
            chosen = _choose(header, columns, path.name)
            size = os.fstat(raw.fileno()).st_size // 1_000_000
            bar = stack.enter_context(progress(size, f"Reading {what} (MB)", verbose))
            while block := text.read(_BLOCK):
                block += text.readline(_BLOCK)
                bar.update(raw.tell() // 1_000_000 - bar.n)
                if (block := _lines_with(block, marks) if marks else block).strip():
                    frame = _parse(block, len(header), list(chosen), path.name)
                    yield frame.rename(columns=chosen).reindex(columns=[*columns], fill_value="")
    except (OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"Cannot read {path}: {error}. Download it again if it is cut.") from error


def _parse(block: bytes, width: int, positions: list[int], source: str) -> pd.DataFrame:
    # Nothing is quoted, and comments hold stray quotation marks.
    options: Any = {"sep": "\t", "quoting": csv.QUOTE_NONE, "lineterminator": "\n"}
    options |= {"dtype": object, "na_filter": False, "encoding_errors": "replace"}
    text = io.BytesIO(block.replace(b"\r", b""))
    try:
        return pd.read_csv(text, names=range(width), usecols=positions, index_col=False, **options)
    except ValueError as error:
        raise ValueError(f"Some line of {source} is cut short or damaged ({error}).") from error
