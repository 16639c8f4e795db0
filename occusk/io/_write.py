"""Write files atomically, and escape text that a spreadsheet would run as a formula."""

import csv
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import pandas as pd

# A spreadsheet set to another separator starts a new cell after a semicolon, tab or line end.
_CELL_START = r"(^|[;\t\r\n])"
_FORMULA_AHEAD = r"""(?=[ '"]*+[=+\-@＝＋－＠])"""
_ESCAPE = re.compile(_CELL_START + _FORMULA_AHEAD)
_UNESCAPE = re.compile(_CELL_START + "'" + _FORMULA_AHEAD)


class Verbatim(str):
    """The text of a number or a date, which no spreadsheet takes for a formula."""


def escape(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    if isinstance(value, Verbatim):
        return value
    if pd.api.types.is_number(value) or value is None or value is pd.NA or value is pd.NaT:
        return value
    return _ESCAPE.sub(r"\1'", str(value).strip())


def unescape(text: str) -> str:
    """Undo `escape`."""
    return _UNESCAPE.sub(r"\1", text)


class _Pending(NamedTuple):
    #: Each draft with the file that it replaces. A draft that does not exist removes that file.
    moves: list[tuple[Path, Path]]
    cleanup: ExitStack


_pending: ContextVar[_Pending | None] = ContextVar("pending", default=None)


@contextmanager
def all_or_none() -> Iterator[_Pending]:
    """Hold back the files that are written in this block, and put them all in place at its end."""
    if (outer := _pending.get()) is not None:
        yield outer
        return
    with ExitStack() as cleanup:
        cleanup.callback(_pending.reset, _pending.set(pending := _Pending([], cleanup)))
        yield pending
        _put_in_place(pending.moves)


def _put_in_place(moves: list[tuple[Path, Path]]) -> None:
    """Make the moves, and undo them all if one fails. The last replaces its file in one step."""
    with ExitStack() as undo:
        for k, (draft, target) in enumerate(moves, 1):
            try:
                if target.exists() and not (k == len(moves) and draft.exists()):
                    old = target.replace(draft.with_name(f"{uuid.uuid4().hex}.old"))
                    undo.callback(old.replace, target)
                if draft.exists():
                    draft.replace(target)
                    undo.callback(target.unlink)
            except OSError as error:
                raise ValueError(f"Cannot write {target}: {error.strerror or error}.") from error
        undo.pop_all()


@contextmanager
def draft_of(path: str | os.PathLike[str], sidecars: Sequence[str] = ()) -> Iterator[Path]:
    """Yield a path to write, which takes the place of `path` only once it is complete.

    `sidecars` are endings of files that belong to it. Those written beside the draft go with it,
    and any old ones are removed.
    """
    target = Path(path).expanduser()
    try:
        if target.exists() and not target.is_file():
            yield target  # A pipe or a terminal cannot be replaced.
            return
        target = target.resolve()
        with all_or_none() as pending:
            (folder := target.with_name(f".{uuid.uuid4().hex}.part")).mkdir(0o700)
            pending.cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
            (draft := folder / target.name).touch()
            yield draft
            for written in folder.iterdir():
                with written.open("rb+") as file:
                    os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            names = [target.name + ending for ending in (*sidecars, "")]
            pending.moves.extend((folder / name, target.with_name(name)) for name in names)
    except OSError as error:
        raise ValueError(f"Cannot write {path}: {error.strerror or error}.") from error


@contextmanager
def open_whole(path: str | os.PathLike[str]) -> Iterator[TextIO]:
    with draft_of(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        yield file


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str], *, index: bool = True) -> None:
    """Write a frame, with its index first; an index without a name is headed `site`."""
    parts = [frame.iloc[:, position] for position in range(frame.shape[1])]
    names = ["_".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    if index:
        parts[:0] = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
        names[:0] = ["site" if name is None else str(name) for name in frame.index.names]
    safe = pd.DataFrame(
        {
            position: part.array
            if pd.api.types.is_numeric_dtype(part.dtype)
            else pd.array([escape(value) for value in part], dtype=object)
            for position, part in enumerate(parts)
        }
    )
    with open_whole(path) as file:
        # With this line end, the csv module quotes a cell that holds either of its characters.
        csv.writer(file, lineterminator="\r\n").writerow(map(escape, names))
        safe.to_csv(file, index=False, header=False, lineterminator="\r\n")
