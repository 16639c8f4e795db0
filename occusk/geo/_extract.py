"""The values of rasters at sites."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import check_keys, listing
from occusk._encoding.geometry import AXES, crs_of, has_geometry, transformed, without_geometry
from occusk._encoding.table import Table
from occusk._runtime import warn
from occusk._typing import FloatArray
from occusk.exceptions import DataWarning
from occusk.geo._layers import Categories, Layer, labelled, open_layers, warn_of_undeclared_nodata
from occusk.io._load import read_vectors

#: The side of the squares of cells that are read at once.
_TILE = 512


def extract(
    rasters: Any,
    points: Any,
    *,
    coordinates: Sequence[str] = AXES,
    crs: Any = None,
    categories: Categories = None,
) -> pd.DataFrame:
    """Return the value of each raster in the cell under each point.

    Parameters
    ----------
    rasters : path, list of paths, or dict from names to paths
        Each band is a covariate, named by its description or else by its file. Their grids and
        coordinate systems may differ.
    points : GeoDataFrame, path to a GeoPackage or shapefile, or frame
    coordinates : pair of str
        The columns of a plain frame.
    crs : str or None
        The points' coordinate system, such as "EPSG:4326". By default it is that of the rasters.
    categories : dict or None
        Labels that make a layer a factor, as in `{"cover": {1: "forest", 2: "field"}}`.

    Returns
    -------
    DataFrame
        A column for each band, indexed like `points`. A cell of nodata gives NaN, with a warning.
        A point off a raster is an error.
    """
    if isinstance(points, str | os.PathLike):
        points = read_vectors(Path(points).expanduser())
    if has_geometry(points):
        if not (points.crs or crs):
            raise ValueError("The points have no coordinate system. Give it as crs=.")
        points, coordinates = points[[points.geometry.name]], AXES
    table = Table.of(without_geometry(points))
    east, north = table.points(coordinates).T
    crs = (tuple(coordinates) == AXES and crs_of(table.data)) or crs
    with open_layers(rasters) as layers:
        if crs is None and len({layer.file.crs for layer in layers.values()}) > 1:
            raise ValueError(
                "The rasters differ in their systems. Give that of the points as crs=."
            )
        found = {
            name: _sample(layer, east, north, crs, table.index) for name, layer in layers.items()
        }
    check_keys("categories", categories or {}, found)
    for name, values in found.items():
        warn_of_undeclared_nodata(name, values)
    if blank := {name: n for name, values in found.items() if (n := np.isnan(values).sum())}:
        counts = listing(f"{n} for {name!r}" for name, n in blank.items())
        warn(f"Some points lie on cells of nodata, and are NaN: {counts}.", DataWarning)
    return pd.DataFrame({n: labelled(n, v, categories) for n, v in found.items()}, table.index)


def _sample(layer: Layer, east: Any, north: Any, crs: Any, sites: pd.Index) -> FloatArray:
    """Return a layer's value at each point, reading only the tiles that contain points."""
    file = layer.file
    if crs is not None:
        east, north = transformed(east, north, crs, file.crs.to_wkt())
    cells = np.floor(np.reshape(~file.transform, (3, 3))[1::-1] @ [east, north, np.ones(len(east))])
    if (off := ~((cells >= 0) & (cells < np.array(file.shape)[:, None])).all(axis=0)).any():
        raise ValueError(
            f"{off.sum()} of {len(off)} points lie outside {layer.source}: {listing(sites[off])}. "
            "It runs from ({:.8g}, {:.8g}) to ({:.8g}, {:.8g}) in its own system. ".format(
                *file.bounds
            )
            + "Check the points' system, and that east comes before north."
        )
    (tiles, within), values = np.divmod(cells.astype(np.intp), _TILE), np.empty(len(off))
    for tile, own in pd.DataFrame(tiles.T).groupby([0, 1]).indices.items():
        window = [
            (_TILE * i, min(_TILE * (i + 1), n)) for i, n in zip(tile, file.shape, strict=True)
        ]
        values[own] = layer.read(tuple(window))[*within[:, own]]
    return values
