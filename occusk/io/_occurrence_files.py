"""The table, the days and the places of opportunistic records, such as those of a GBIF download."""

import csv
import io
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from occusk._arguments import positive_number
from occusk._typing import FloatArray, IntArray
from occusk.io import _dates, _names
from occusk.io._darwin_core import presence
from occusk.io._files import read_bytes
from occusk.io._load import load_table, text_table
from occusk.io._packages import Package
from occusk.io._survey import Reading
from occusk.io._table import FileTable, is_missing
from occusk.io._values import Covariates, check_spelling, coded_ids, detection_values, site_index

_METRES_PER_DEGREE = 111_195
_LONGITUDE = ("decimallongitude", "longitude", "lon", "long", "lng")
_LATITUDE = ("decimallatitude", "latitude", "lat")
_EAST, _NORTH = ("east", "easting", "x"), ("north", "northing", "y")
#: Columns in which a zero or a "no" marks an absence, besides those of Darwin Core.
_AMOUNTS = [name for name in _names.DETECTION if name not in ("y", "occurrencestatus")]
_AMOUNTS += ["abundance", "number", "quantity", "individuals", "n"]
#: The columns of a GBIF download that are read, besides any that the user names.
_FROM_GBIF = {"species", "eventDate", "decimalLongitude", "decimalLatitude", "occurrenceStatus"}
_FROM_GBIF |= {"coordinateUncertaintyInMeters", "individualCount", "organismQuantity"}


def _gbif_table(data: bytes, source: str, named: list[Any]) -> FileTable:
    """Read GBIF's text: tabs between fields, and quotation marks that are only characters."""
    wanted = {_names.fold(name) for name in (*_FROM_GBIF, *named)}
    options: Any = {"sep": "\t", "quoting": csv.QUOTE_NONE, "dtype": object, "na_filter": False}
    options |= {"index_col": False, "encoding_errors": "replace"}
    frame = pd.read_csv(io.BytesIO(data), usecols=lambda n: _names.fold(n) in wanted, **options)
    columns = {name: frame[name].to_numpy(object) for name in frame}
    return FileTable(columns, np.arange(len(frame)) + 2, source, "\t")


def _is_gbif(data: bytes) -> bool:
    return data.removeprefix(b"\xef\xbb\xbf").startswith(b"gbifID\t") and b'"' not in data[:20]


def records_table(source: Any, named: list[Any], reading: Reading) -> FileTable:
    """Return the records of a frame, a file, or a zip file or folder as GBIF delivers it."""
    if package := Package.at(source):
        tables = [name for name in package.names if name.lower().endswith((".csv", ".tsv"))]
        if len(names := package.tables_named("occurrence") or tables) != 1:
            raise ValueError(
                f"Cannot tell which file of {package.source} holds the records: "
                f"{_names.listed(package.names)}. Unpack it, and give the path of one."
            )
        data = package.read(names[0])
        read = _gbif_table(data, names[0], named) if _is_gbif(data) else None
        return read or text_table(data, names[0], reading)
    if isinstance(source, str | os.PathLike) and (path := Path(source).expanduser()).is_file():
        with path.open("rb") as file:
            if _is_gbif(file.read(20)):
                return _gbif_table(read_bytes(path), path.name, named)
    return load_table(source, "the records", reading)


def _numbers(table: FileTable, name: str, reading: Reading) -> FloatArray:
    values = np.asarray(Covariates(table, reading).read([name], name)[0])
    if values.dtype.kind not in "iuf":
        raise ValueError(f"{name!r} must hold only numbers, and blanks.")
    return values.astype(float)


def record_days(table: FileTable, date: Any, reading: Reading) -> FloatArray:
    """Return each record's day since 1970, or NaN if it has no single day."""
    parts = [table.pick(None, [part], "date") for part in ("year", "month", "day")]
    known = ("eventdate", *_names.DATE, "observedon", "observationdate")
    if date is None and all(parts) and table.pick(None, known, "date") is None:
        values = {_names.fold(name): _numbers(table, str(name), reading) for name in parts}
        if (odd := (values["year"] < 1700) | (values["year"] > 2200)).any():
            raise ValueError(
                f"The year on {table.where(int(odd.argmax()))} is {values['year'][odd][0]:g}. "
                "Write years with four digits, from 1700 on."
            )
        days = pd.to_datetime(pd.DataFrame(values), errors="coerce") - pd.Timestamp(0)
        return np.asarray(days / pd.Timedelta(days=1), dtype=float)
    name = table.require(date, known, "date", "the dates")
    codes, cells = table.coded(name)
    # ISO 8601 writes a span as two dates with a slash between them.
    spans = [cell.split("/") if cell[4:5] == "-" else [cell] for cell in cells]
    starts = [span[0] if span[0][:10] == span[-1][:10] else "" for span in spans]
    order = Covariates(table, reading).day_comes_first
    clock = _dates.parse_dates(np.array(starts, dtype=object), order).clock
    if np.isnan(clock).all():
        raise ValueError(f"{name!r} holds no whole dates such as 2021-05-30, but {cells[0]!r}.")
    return np.asarray(clock // _dates.DAY)[codes]


def record_presence(table: FileTable, reading: Reading) -> Any:
    """Say which records are detections: those that no status, count or 0/1 column denies."""
    found = presence(table, reading)
    for name in _names.usual(table.columns, [*_AMOUNTS, "status"]):
        codes, cells = table.coded(name)
        denies = detection_values(cells, name, reading) == 0
        if _names.fold(name) == "status":  # A 0 or a "no" there may mean only "not verified".
            denies = np.array([_names.fold(cell) == "absent" for cell in cells])
        if (zero := denies[codes]).any():
            reading.note(f"{zero.sum():,} records are absences, by the column {name!r}.")
            found = found & ~zero
    return found


class Places(NamedTuple):
    #: The site of each record, as a row of `sites`: -1 if it has none, and -2 if it is too vague.
    codes: IntArray
    sites: pd.DataFrame


def named_places(table: FileTable, site: Any, reading: Reading) -> Places:
    """Return the sites that a column names."""
    name = table.pick(site, _names.SITE[:-1], "site")  # A column `id` numbers the records.
    if name is None:
        raise ValueError(
            f"Cannot tell the sites of {table.source}. Pass grid= to make them from coordinates, "
            "as grid=1000 for cells of 1 km, or name their column with site=."
        )
    codes, cells = coded_ids(table, name, None)
    known = ~is_missing(cells, reading)
    check_spelling(cells[known], name, reading)
    reading.note(f"Site ids: {name}.")
    codes = np.where(known, np.cumsum(known) - 1, -1)[codes]
    return Places(codes, pd.DataFrame(index=site_index(cells[known], "site")))


def _coordinate_columns(table: FileTable, coordinates: Any) -> tuple[list[str], bool]:
    """Return the columns of east and north, and whether they are longitude and latitude."""
    if coordinates is None:
        pairs = (
            [table.pick(None, k, "") for k in p] for p in ((_LONGITUDE, _LATITUDE), (_EAST, _NORTH))
        )
        coordinates = next((pair for pair in pairs if all(pair)), None)
    if coordinates is None or len(_names.as_list(coordinates)) != 2:
        raise ValueError("grid= needs two columns. Name them as coordinates=['east', 'north'].")
    names = [table.find(name, "coordinates") for name in coordinates]
    first, second = map(_names.fold, names)
    if first in _LATITUDE and second in _LONGITUDE:
        return names[::-1], True
    return names, first in _LONGITUDE and second in _LATITUDE


def grid_places(table: FileTable, size: Any, coordinates: Any, reading: Reading) -> Places:
    """Return square cells as sites. Degrees are first projected to equal areas (sinusoidal)."""
    size, (names, in_degrees) = (
        positive_number("grid", size),
        _coordinate_columns(table, coordinates),
    )
    east, north = (_numbers(table, name, reading) for name in names)
    unusable = np.isnan(east + north) | ((east == 0) & (north == 0) & in_degrees)
    if unusable.all():
        raise ValueError(f"No record has both {names[0]!r} and {names[1]!r}.")
    if in_degrees:
        if size < 10 or np.nanmax(np.abs(north)) > 90:
            raise ValueError(
                f"{names[0]!r} and {names[1]!r} must be degrees, and grid= is then in metres, as "
                "grid=1000 for cells of 1 km."
            )
        middle = np.round(np.degrees(np.angle(np.exp(1j * np.radians(east[~unusable])).sum())))
        east = ((east - middle + 180) % 360 - 180) * np.cos(np.radians(north)) * _METRES_PER_DEGREE
        north = north * _METRES_PER_DEGREE
    elif size > 10 * max(np.ptp(each[~unusable]) for each in (east, north)):
        raise ValueError(
            "All the records lie within a tenth of one cell. grid= is in the units of the "
            "coordinates. If they are degrees, call them longitude and latitude."
        )
    if in_degrees and (name := table.pick(None, ["coordinateuncertaintyinmeters"], "")):
        vague = (_numbers(table, name, reading) > size) & ~unusable
        if vague.any():
            reading.doubt(
                f"Left out {vague.sum():,} records whose {name} exceeds a cell of {size:g} m. To "
                "use them, pass grid= a larger size."
            )
    else:
        vague = np.zeros(len(east), dtype=bool)
    # Rounding keeps a coordinate on the edge of a cell from falling into the one before.
    cells = np.floor(np.round(np.column_stack([east, north])[~(unusable | vague)] / size, 9))
    distinct, own = np.unique(cells, axis=0, return_inverse=True)
    codes = np.where(vague, -2, -1)
    codes[~(unusable | vague)] = own.ravel()
    ids = pd.Index([f"{a:.0f}_{b:.0f}" for a, b in distinct + 0.0], name="site")
    sites = pd.DataFrame((distinct + 0.5) * size, ids, ["east", "north"])
    if in_degrees:
        latitude = sites["north"] / _METRES_PER_DEGREE
        across = sites["east"] / _METRES_PER_DEGREE / np.cos(np.radians(latitude))
        sites = sites.assign(longitude=(middle + across + 180) % 360 - 180, latitude=latitude)
    reading.note(
        f"Sites: cells of side {size:g}{' m' * in_degrees}, from {names[0]} and {names[1]}."
    )
    return Places(codes, sites)
