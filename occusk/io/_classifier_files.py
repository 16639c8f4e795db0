"""The files of a classifier's results, a part at a time, and the names of recordings.

BirdNET-Analyzer writes a CSV file or a Raven selection table for each recording, even an empty one,
or one combined table. Its tables for R and for Kaleidoscope are read too.
"""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from occusk._typing import FloatArray
from occusk.io import _dates
from occusk.io._files import read_bytes
from occusk.io._load import load_table, text_table
from occusk.io._names import listed
from occusk.io._survey import Reading
from occusk.io._table import FileTable

AUDIO = (".wav", ".flac", ".mp3", ".ogg", ".m4a", ".aif", ".aiff", ".wma", ".w4v", ".opus")
_TEXT = (".csv", ".tsv", ".txt")
#: The ending of a file of results for one recording.
_OF_ONE = re.compile(r"\.BirdNET\.(results|selection)[\w.]*$", re.I)
#: Files beside the results that hold none.
_OTHERS = re.compile(r"^\.|analysis_params|error_log|species_list", re.I)
#: As recorders name their files: any prefix, then 20240531_053000 or 2024-05-31T05-30-00.
_STAMP = re.compile(
    r"(.*?)[_ -]*((?:19|20)\d\d)-?(\d\d)-?(\d\d)[_T$ -]?(\d\d)[-_.]?(\d\d)[-_.]?(\d\d)(?!\d).*"
)
_DAY = re.compile(r"(19|20)\d\d[-_]?[01]\d[-_]?[0-3]\d")
#: A text file is parsed this many bytes at a time, and a frame this many rows.
_BLOCK_BYTES, _BLOCK_ROWS = 6_000_000, 250_000

#: The folders and the name of a recording, without the file's ending.
Name = tuple[str, ...]


def name_of(path: Any) -> Name:
    *folders, last = re.split(r"[\\/]+", str(path).strip())
    last = _OF_ONE.sub("", last)
    stem, ending = os.path.splitext(last)
    return *(
        each for each in folders if each not in ("", ".")
    ), stem if ending.lower() in AUDIO else last


def is_of_one_recording(path: Path) -> bool:
    return bool(_OF_ONE.search(path.name))


def start_times(names: Sequence[Name]) -> FloatArray:
    """Return the times in the names of recordings, in seconds since 1970."""
    found = [_STAMP.fullmatch(name[-1]) for name in names]
    cells = ["{}-{}-{} {}:{}:{}".format(*each.groups()[1:]) if each else "" for each in found]
    clock = _dates.parse_dates(np.array(cells, dtype=object), bool).clock
    if np.isnan(clock).any():
        raise ValueError(
            f"The name of the recording {names[int(np.isnan(clock).argmax())][-1]!r} shows no time "
            "such as 20240531_053000. Pass recordings=, a table with the columns file, site and "
            "start."
        )
    return clock


def sites_in(names: Sequence[Name], choice: Any, reading: Reading) -> list[str]:
    """Return the site of each recording: its folder, or its name's part before the date."""
    prefixes = [found[1] if (found := _STAMP.fullmatch(name[-1])) else "" for name in names]
    # Drop the folders of days, and the levels that are the same for all, such as Data.
    paths = [tuple(each for each in name[:-1] if not _DAY.fullmatch(each)) for name in names]
    depth = max(map(len, paths))
    varying = [k for k in range(depth) if len({path[k : k + 1] for path in paths}) > 1]
    folders = [
        "/".join(path[k] for k in varying if k < len(path)) or "".join(path[-1:]) for path in paths
    ]
    ways = {"folder": folders, "prefix": prefixes}
    usable = {
        way: ids for way, ids in ways.items() if all(ids) and (len(set(ids)) > 1 or choice == way)
    }
    is_alike = len(usable) == 2 and len({*zip(folders, prefixes, strict=True)}) == len(
        {*folders}
    ) == len({*prefixes})
    if choice is None and (is_alike or len(usable) == 1):
        choice = next(iter(usable))
    if choice not in usable:
        raise ValueError(
            f"Cannot tell the sites from the recordings' names. By folder they are "
            f"{listed(dict.fromkeys(folders), 4) or 'unknown'}, and by prefix "
            f"{listed(dict.fromkeys(prefixes), 4) or 'unknown'}. Pass site='folder' or "
            "site='prefix', or recordings=, a table with the columns file and site."
        )
    sentence = (
        f"Sites were taken from the {choice} of each file: {listed(dict.fromkeys(usable[choice]))}."
    )
    if choice == "folder" and len(varying) > 1:
        reading.doubt(f"{sentence} If several are one site, pass recordings= with a column site.")
    reading.note(sentence)
    return usable[choice]


def result_files(source: Any, reading: Reading) -> list[tuple[Any, Name | None]]:
    """Return each table of results, with the name of its recording if it is of only one."""
    if isinstance(source, list | tuple):
        return [each for part in source for each in result_files(part, reading)]
    if not isinstance(source, str | os.PathLike):
        return [(source, None)]
    if not (root := Path(source).expanduser()).is_dir():
        return [(root, name_of(root) if is_of_one_recording(root) else None)]
    paths = [
        p
        for p in sorted(root.rglob("*"))
        if p.suffix.lower() in _TEXT and not _OTHERS.search(p.name)
    ]
    if of_one := [path for path in paths if is_of_one_recording(path)]:
        # BirdNET's combined tables, named BirdNET_…, only repeat the files of each recording.
        others = (p.name for p in paths if not is_of_one_recording(p))
        if skipped := [name for name in others if not name.startswith("BirdNET_")]:
            reading.doubt(
                "Only the files named like x.BirdNET.results.csv were read, and not "
                f"{listed(skipped, 4)}. If those hold results, name them alike. If not, move them."
            )
        return [(path, name_of(path.relative_to(root))) for path in of_one]
    if not paths:
        raise ValueError(f"The folder {str(root)!r} has no .csv, .tsv or .txt file of results.")
    return [(path, None) for path in paths]


def parts_of(source: Any, reading: Reading) -> Iterator[FileTable]:
    """Yield a table in parts of bounded size, and nothing for one that has only its headings."""
    if not isinstance(source, Path):
        for first in range(0, len(source), _BLOCK_ROWS):
            part = load_table(source[first : first + _BLOCK_ROWS], "the results", reading)
            yield replace(part, lines=part.lines + first)
        return
    if source.suffix.lower() not in _TEXT or not source.is_file():
        yield load_table(source, "the results", reading)
        return
    with source.open("rb") as file:
        head, n_before = file.readline(100_000), 0
        if source.stat().st_size <= _BLOCK_BYTES or b"\0" in head or not head.endswith(b"\n"):
            data = read_bytes(source)
            if len(data.strip(b"\0\r\n ").splitlines()) > 1:
                yield text_table(data, source.name, reading)
            return
        while (block := file.read(_BLOCK_BYTES) + file.readline()).strip():
            part = text_table(head + block, source.name, reading)
            yield replace(part, lines=part.lines + n_before)
            n_before += block.count(b"\n")
