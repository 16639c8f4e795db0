"""Load a table from a path or a data frame, in any supported format."""

import io
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from occusk._encoding.geometry import crs_of, in_system
from occusk._runtime import import_extra
from occusk.io import _clean, _limits
from occusk.io._files import TextRows, decode, read_bytes, text_grid
from occusk.io._header import grid_table
from occusk.io._names import listed, match
from occusk.io._r_files import R_SUFFIXES, r_objects
from occusk.io._survey import Reading
from occusk.io._table import FileTable, frame_table
from occusk.io._workbooks import is_workbook, workbook_grids

VECTORS, RASTERS = (".gpkg", ".shp", ".geojson"), (".tif", ".tiff", ".asc", ".img", ".nc")


class Sheet(NamedTuple):
    source: str
    #: Parses the sheet. It takes a `Reading`, and optionally a header and names.
    table: Callable[..., FileTable]


def text_table(
    data: bytes, source: str, reading: Reading, header: Any = None, names: Any = None
) -> FileTable:
    table = None
    if len(data) > _clean.FEWEST_BYTES:
        table = _clean.clean_table(data, source, reading, header, names)
    if table is None:
        grid = text_grid(decode(data, source, reading), source, reading)
        table = grid_table(grid, reading, header, names)
    return table


def _parquet_table(
    data: bytes, source: str, reading: Reading, header: Any = None, names: Any = None
) -> FileTable:
    if header is not None or names is not None:
        raise ValueError(f"{source} names its own columns. Leave out header= and names=.")
    parquet = import_extra("pyarrow.parquet", "parquet")
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        size = file.metadata.num_rows, file.metadata.num_columns
        _limits.check_cells(*size, f"The rows and columns of {source}", "Split the file.")
        return frame_table(file.read().to_pandas(), source)
    except Exception as error:  # Arrow has many kinds.
        raise ValueError(f"Cannot read {source} as Parquet: {error}") from error


def table_of_frame(frame: Any, source: str, reading: Reading) -> FileTable:
    """Convert a frame to a table. Any geometry becomes coordinates in the first CRS read."""
    frame = in_system(frame, reading.crs)
    reading.crs = reading.crs or crs_of(frame)
    return frame_table(frame, source)


def read_vectors(path: Path) -> Any:
    """Return the GeoDataFrame of a GeoPackage, a shapefile or GeoJSON."""
    geopandas = import_extra("geopandas", "geo")
    if not path.is_file():
        raise ValueError(f"There is no file {str(path)!r}.")
    try:
        layers = geopandas.list_layers(path)["name"]
        frame = geopandas.read_file(path, layer=layers[0])
    except Exception as error:  # GDAL has many kinds.
        raise ValueError(f"Cannot read {path.name} as a map: {error}") from error
    if len(layers) > 1:
        raise ValueError(
            f"{path.name} has several layers: {listed(layers)}. Save the one that you want alone, "
            "or pass the frame from geopandas.read_file(path, layer=...)."
        )
    return frame


def _typed_table(
    frame: Any, source: str, reading: Reading, header: Any = None, names: Any = None
) -> FileTable:
    if header is not None or names is not None:
        raise ValueError(f"{source} names its own columns. Leave out header= and names=.")
    return table_of_frame(frame, source, reading)


def frames_as_sheets(objects: dict[str, Any], source: str) -> dict[str, Sheet]:
    """Return the data frames among the objects of an R file."""
    frames = {name: each for name, each in objects.items() if isinstance(each, pd.DataFrame)}
    if not frames:
        raise ValueError(f"{source} holds no data frame, only {listed(objects)}.")
    sources = {name: f"{name!r} of {source}" for name in frames}
    return {n: Sheet(sources[n], partial(_typed_table, f, sources[n])) for n, f in frames.items()}


def _sheet_table(grid: TextRows, title: str, reading: Reading, *layout: Any) -> FileTable:
    return replace(grid_table(grid, reading, *layout), title=title)


def open_sheets(path: Path) -> dict[str, Sheet]:
    """Return the sheets of a workbook, or the one table of another file under the name ''."""
    if path.suffix.lower() in VECTORS:
        return {"": Sheet(path.name, partial(_typed_table, read_vectors(path), path.name))}
    if path.suffix.lower() in R_SUFFIXES:
        return frames_as_sheets(r_objects(path), path.name)
    if path.suffix.lower() in RASTERS:
        raise ValueError(
            f"{path.name} is a raster, not a table. occusk.geo.extract gives its values at sites, "
            "and occusk.geo.predict_raster, or --predict, maps a model over it."
        )
    data = read_bytes(path)
    if not is_workbook(data):
        read = _parquet_table if data[:4] == data[-4:] == b"PAR1" else text_table
        return {"": Sheet(path.name, partial(read, data, path.name))}
    if not (grids := workbook_grids(data, path.name)):
        raise ValueError(f"{path.name} is empty.")
    return {
        title: Sheet(grid.source, partial(_sheet_table, grid, title))
        for title, grid in grids.items()
    }


def choose_sheet(sheets: dict[str, Sheet], sheet: Any) -> str:
    """Return the title of the sheet that is asked for by name or position."""
    if "" in sheets:
        raise ValueError(f"sheet={sheet!r} was given, but {sheets[''].source} is not a workbook.")
    if isinstance(sheet, int) and 0 <= sheet < len(sheets):
        return list(sheets)[sheet]
    if (title := match(sheet, sheets)) is None:
        raise ValueError(f"sheet={sheet!r} is not among the sheets with data: {listed(sheets)}.")
    return title


def load_table(source: Any, role: str, reading: Reading, sheet: Any = None) -> FileTable:
    """Return the table in a file or a frame. `role` names a frame in messages."""
    if isinstance(source, FileTable):
        return source
    if not isinstance(source, str | os.PathLike):
        return table_of_frame(source, role, reading)
    sheets = open_sheets(Path(source).expanduser())
    chosen = sheets[next(iter(sheets)) if sheet is None else choose_sheet(sheets, sheet)]
    if sheet is None and len(sheets) > 1:
        reading.doubt(
            f"Took {role} from {chosen.source}, and not from {listed([*sheets][1:])}. If that is "
            "wrong, put the right sheet first, or save it alone."
        )
    return chosen.table(reading)
