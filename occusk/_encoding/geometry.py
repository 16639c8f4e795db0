"""Convert a GeoDataFrame to a plain frame with the columns `east` and `north`.

The coordinate reference system (CRS) is kept in `attrs["crs"]`.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd

from occusk._runtime import import_extra

AXES = "east", "north"


def has_geometry(X: Any) -> bool:
    return "geopandas" in sys.modules and isinstance(X, sys.modules["geopandas"].GeoDataFrame)


def crs_of(X: Any) -> str | None:
    return X.attrs.get("crs") if isinstance(X, pd.DataFrame) else None


def without_geometry(X: Any) -> Any:
    """Replace any geometry by its centroids, unless X already has a column east or north."""
    if not has_geometry(X):
        return X
    shapely = import_extra("shapely", "geo")
    frame, shapes = pd.DataFrame(X.select_dtypes(exclude="geometry")), X.geometry.to_numpy()
    centres = shapely.centroid(np.where(shapely.is_empty(shapes), None, shapes))
    found = dict(zip(AXES, (shapely.get_x(centres), shapely.get_y(centres)), strict=True))
    if not set(AXES) & set(frame):
        frame = frame.assign(**found)
    known = X.crs is not None and all(np.array_equal(frame.get(k), v) for k, v in found.items())
    known |= X.crs is not None and not set(AXES) & set(X)
    frame.attrs = {"crs": X.crs.to_wkt()} if known else {}
    return frame


def transformed(east: Any, north: Any, source: Any, target: Any) -> Any:
    """Return the coordinates in another system, with NaN for any that have none there."""
    transformer = import_extra("pyproj", "geo").Transformer.from_crs(source, target, always_xy=True)
    found = np.array(transformer.transform(np.asarray(east), np.asarray(north)))
    return np.where(np.isfinite(found), found, np.nan)


def in_system(X: Any, crs: str | None) -> Any:
    """Return X without geometry, and with its coordinates in this system if both are known."""
    X = without_geometry(X)
    if crs is None or crs_of(X) in (None, crs) or not set(AXES) <= set(X):
        return X
    X = X.assign(**dict(zip(AXES, transformed(X.east, X.north, crs_of(X), crs), strict=True)))
    X.attrs = {"crs": crs}
    return X


def is_geographic(crs: str | None) -> bool:
    return crs is not None and bool(import_extra("pyproj", "geo").CRS(crs).is_geographic)
