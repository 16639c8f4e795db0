"""Keep the results of finished folds in an SQLite file, so that a stopped comparison can resume."""

import io
import json
import os
import sqlite3
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from occusk.comparison._held_out import HeldOut


class FoldStore:
    """Results by key. Each is committed whole, and none is a pickle."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        connection.execute("CREATE TABLE IF NOT EXISTS folds (key TEXT PRIMARY KEY, facts, arrays)")
        self._keys = {key for (key,) in connection.execute("SELECT key FROM folds")}

    def __contains__(self, key: str | None) -> bool:
        """Say whether the key was there when the store was opened."""
        return key in self._keys

    def put(self, key: str, result: HeldOut) -> None:
        caught = [(kind.__module__, kind.__name__, text) for kind, text in result.caught]
        facts = json.dumps([caught, result.seconds, result.scores])
        np.savez_compressed(arrays := io.BytesIO(), visits=result.visits, values=result.values)
        with self._connection:
            row = key, facts, arrays.getvalue()
            self._connection.execute("INSERT OR REPLACE INTO folds VALUES (?, ?, ?)", row)

    def get(self, key: str) -> HeldOut:
        query = "SELECT facts, arrays FROM folds WHERE key = ?"
        facts, packed = self._connection.execute(query, [key]).fetchone()
        caught, seconds, scores = json.loads(facts)
        caught = [(getattr(sys.modules.get(m), n, UserWarning), text) for m, n, text in caught]
        try:
            with np.load(io.BytesIO(packed)) as arrays:
                return HeldOut(caught, "", seconds, arrays["visits"], arrays["values"], scores)
        except Exception as error:  # A damaged zip file raises almost anything.
            raise sqlite3.DatabaseError("a stored result is damaged") from error


@contextmanager
def open_store(memory: Any) -> Iterator[FoldStore | None]:
    """Yield the store in a folder or a `joblib.Memory`, or None if there is none."""
    folder = getattr(memory, "location", memory)
    if folder is None:
        yield None
        return
    if not isinstance(folder, str | os.PathLike):
        raise ValueError(f"memory must be a folder, a joblib.Memory or None, not {memory!r}.")
    path = Path(folder).expanduser() / "folds.sqlite"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"Cannot make the folder {path.parent}: {error.strerror}.") from error
    try:
        with closing(sqlite3.connect(path, timeout=60)) as connection:
            yield FoldStore(connection)
    except sqlite3.DatabaseError as error:
        raise ValueError(
            f"Cannot use the stored folds in {path}: {error}. Delete that file to start again, or "
            "name another folder."
        ) from error
