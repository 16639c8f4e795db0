"""Decode a text file and split it into a rectangle of trimmed text cells."""

import codecs
import csv
import datetime
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from occusk._typing import IntArray
from occusk.io import _limits
from occusk.io._survey import Reading
from occusk.io._write import unescape

Cells: TypeAlias = NDArray[np.object_]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN_LETTERS = frozenset("àáâãäåæçèéêëíîïñóôõöøùúûüßÄÅÉÖØÜ°µ²")
_INVISIBLE = re.compile("[\x00\x1a\ufeff\u200b]")
_LOOKS_GROUPED = re.compile(r"-?\d{1,3}\.\d{3}")
_TOO_BIG = "Delete what is not part of the survey, or split the file."


@dataclass
class TextRows:
    """The rows that hold something, with the line number and the number of fields of each."""

    cells: Cells
    lines: IntArray
    widths: IntArray
    source: str
    separator: str | None = None
    #: Lines of bare separators, which is how a row of missing values is written.
    blank_lines: Sequence[int] = ()
    #: The line, the field and the address of each formula that was saved without a value.
    unsaved: Sequence[tuple[int, int, str]] = ()


def read_bytes(path: Path) -> bytes:
    """Return a file's contents, unless it is absent, empty or too large."""
    limit = _limits.MAX_FILE_BYTES
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            # A pipe has no size, so the read itself is bounded too.
            data = b"" if size > limit else file.read((size or limit) + 1)
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror or error}.") from error
    if max(size, len(data)) > limit:
        raise ValueError(f"{path.name} is larger than the limit of {limit:,} bytes. {_TOO_BIG}")
    if not data or data.isspace():
        raise ValueError(f"{path.name} is empty.")
    return data


def decode(data: bytes, source: str, reading: Reading) -> str:
    """Return text with composed accents and Unix line ends."""
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF", b"\x89PNG", b"PAR1")):
        raise ValueError(f"{source} is not a text file. Unpack it, or save it as CSV or .xlsx.")
    encoding = reading.encoding or next((name for m, name in _MARKS if data.startswith(m)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) / 3:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise ValueError(
                f"{source} cannot be read as {encoding} ({error}). Pass the right encoding=."
            ) from error
        text = _decode_code_page(data, source, reading)
    if re.search("[\x01-\x08\x0e-\x19]", text[:2000]):
        raise ValueError(f"{source} is not a text file. Save it as CSV, or pass its encoding=.")
    return visible(text.replace("\r\n", "\n").replace("\r", "\n"))


def visible(text: str) -> str:
    """Remove invisible characters, and normalise accents to their composed form."""
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text))


def _decode_code_page(data: bytes, source: str, reading: Reading) -> str:
    """Decode what is not UTF-8. Only labels depend on the choice, which is always reported."""
    from charset_normalizer import from_bytes

    words = [m[0] for m in islice(re.finditer(rb"[A-Za-z]?[\x80-\xff]+[A-Za-z]?", data), 2000)]
    sample = b" ".join(words)[:100_000]
    runs = re.findall(rb"[\x80-\xff]+", sample)
    escaped = sample.decode("utf-8", "surrogateescape")
    n_stray = len(re.findall("[\udc80-\udcff]", escaped))
    # Western text has its accents one or two at a time; other scripts fill whole words.
    western = 2 * sum(len(run) for run in runs if len(run) > 2) < sum(map(len, runs))
    if n_stray <= 2 * (western + 1) and 2 * n_stray < sum(map(len, runs)):
        reading.note(f"{source} is UTF-8 but for some bytes, which were read as cp1252.")
        return re.sub(
            "[\udc80-\udcff]",
            lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace"),
            data.decode("utf-8", "surrogateescape"),
        )
    if western:
        encoding = max(
            ("cp1252", "mac_roman", "cp850"),
            key=lambda name: sum(c in _WESTERN_LETTERS for c in sample.decode(name, "replace")),
        )
    else:
        pages = "cp1251 cp1253 cp1255 cp1256 cp874 koi8_r gb18030 cp932 cp949 big5"
        best = from_bytes(sample, cp_isolation=pages.split()).best()
        if best is None:
            raise ValueError(f"{source} is not UTF-8. Pass its code page, as in encoding='cp1251'.")
        encoding = best.encoding
    text = data.decode(encoding, "replace")
    example = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
    (reading.note if western and "\ufffd" not in text else reading.doubt)(
        f"{source} is not UTF-8 and was read as {encoding}. If {example and example[0]!r} is "
        "misspelled, pass the right encoding=."
    )
    return text


def _find_separator(text: str) -> str:
    """Return the separator that splits the most lines into the same number of fields."""
    lines = [line for line in text[:1_000_000].split("\n", 200)[:200] if line.strip()]
    lines = [re.sub(r'"[^"]*"', "x", line) for line in lines]

    decimals = [re.fullmatch(r"-?\d+(,\d+)?", line) for line in lines[1:]]
    if (
        decimals
        and all(decimals)
        and "," not in lines[0]
        and re.search("[2-9]", "".join(lines[1:]))
    ):
        return ";"  # One column, with decimal commas.

    def score(separator: str) -> float:
        counts = [count for line in lines if (count := line.count(separator))]
        return (len(counts) + max(Counter(counts).values(), default=0)) / max(len(lines), 1)

    # On a tie the comma comes last, because it may be a decimal mark.
    best = max("\t;|,", key=score)
    if score(best) > 0.7:
        return best
    lines = [" ".join(line.split()) for line in lines]
    return " " if score(" ") > 1.5 else best


def text_grid(text: str, source: str, reading: Reading) -> TextRows:
    """Split delimited text."""
    separator = reading.separator
    if declared := re.match(r'"?sep=([^"\n])"?[,;\t]*(?=\n)', text, re.I):
        separator, text = separator or declared[1], text[declared.end() :]
    if "```" in text:
        text = re.sub(r"(?m)^```\w*$", "", text)
    separator = separator or _find_separator(text)
    if text.count(separator) > _limits.MAX_CELLS and separator != " ":
        raise ValueError(f"{source} is past the limit of {_limits.MAX_CELLS:,} cells. {_TOO_BIG}")
    if separator == " ":
        text = "\n".join(line.strip() for line in text.replace("\t", " ").split("\n"))
    elif '" ' in text:
        # A quoted field is matched whole, so that spaces inside one are left alone.
        mark = re.escape(separator)
        text = re.sub(rf'(?m)((?:^|(?<={mark})) *+"(?:[^"]|"")*+") *+', r"\1", text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    start = 1

    def rows() -> Iterator[tuple[int, list[str]]]:
        nonlocal start
        for row in reader:
            yield start, row
            start = reader.line_num + 1

    try:
        grid = make_grid(rows(), source, escaped="'" in text)
    except csv.Error as error:
        raise ValueError(
            f"Line {start} of {source} cannot be split into fields ({error}). Look there for a "
            "quotation mark that is not closed, or pass separator=."
        ) from error
    grid.separator = separator
    return grid


def make_grid(
    rows: Iterable[tuple[int, Sequence[str]]], source: str, escaped: bool = False
) -> TextRows:
    """Pad numbered rows to a rectangle, and leave out the empty ones."""
    flat: list[str] = []
    blank_lines: list[int] = []
    lines, widths, widest = [], [], 0
    for line, row in rows:
        if not any(row):
            blank_lines.extend([line] * bool(row))
            continue
        flat.extend(row)
        lines.append(line)
        widths.append(len(row))
        if len(row) > widest or not len(lines) % 1024:
            widest = max(widest, len(row))
            _limits.check_cells(len(lines), widest, f"The rows and columns of {source}", _TOO_BIG)
    flat = list(map(str.strip, flat))
    if escaped:
        flat = [unescape(cell) if "'" in cell else cell for cell in flat]
    width = np.array(widths, dtype=np.intp)
    cells = np.full((len(lines), widest), "", dtype=object)
    cells[np.arange(widest) < width[:, None]] = np.array(flat, dtype=object)
    keep = (cells != "").any(axis=1)
    return TextRows(
        cells[keep], np.array(lines, dtype=np.intp)[keep], width[keep], source, None, blank_lines
    )


def as_text(value: Any) -> str:
    """Spell a typed value so that it reads back as itself under any decimal mark or date order."""
    if value is None:
        return ""
    if isinstance(value, float | np.floating):
        text = repr(float(value)).removesuffix(".0")
        return text + "0" if _LOOKS_GROUPED.fullmatch(text) else text
    if (
        isinstance(value, datetime.datetime)
        and not value.tzinfo
        and value.time() == datetime.time()
    ):
        return value.date().isoformat()
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return unicodedata.normalize("NFC", str(value)).strip()
