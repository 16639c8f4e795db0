"""Rasters as named layers, each a band of a file."""

import os
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from occusk._arguments import listing
from occusk._runtime import import_extra, warn
from occusk._typing import FloatArray
from occusk.exceptions import DataWarning

#: Maps a layer's name to the label of each of its codes.
Categories = Mapping[str, Mapping[int, Any]] | None


#: A raster inside a local archive, or one variable of a local file, as GDAL names them.
_INSIDE = re.compile(
    r"/vsi(?:zip|tar|gzip)/(?P<archive>.+?\.(?:zip|tar|tgz|gz))(?:/.*)?"
    r'|(?:netcdf|hdf5):"?(?P<file>[^"]+?)"?:/*(?P<variable>[^:"]+)',
    re.I,
)
#: Values that usually mean no data. So does any value below -1e30.
_NODATA_CODES = (-999, -9999, -32767, -32768, -99999, -1e30)


class Layer(NamedTuple):
    #: An open dataset of rasterio's.
    file: Any
    band: int
    #: Whether the user named the layer, with a dict key.
    is_named: bool = False

    @property
    def source(self) -> str:
        return Path(self.file.name).name

    def read(self, window: Any) -> FloatArray:
        """Return the values in their own units, with NaN for nodata."""
        values = self.file.read(self.band, window=window, masked=True).astype(float).filled(np.nan)
        values[np.isinf(values)] = np.nan
        scale, offset = self.file.scales[self.band - 1], self.file.offsets[self.band - 1]
        return np.asarray(values * scale + offset)


def _open(path: Any, stack: ExitStack) -> Any:
    rasterio = import_extra("rasterio", "geo")
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"rasters must be paths, or a dict from names to paths, not {path!r}.")
    inside, name = _INSIDE.fullmatch(str(path)), str(path)
    path = Path((inside["archive"] or inside["file"]) if inside else path).expanduser()
    if not path.exists():
        raise ValueError(f"There is no file {str(path)!r}.")
    try:
        with warnings.catch_warnings(action="ignore"):
            file = stack.enter_context(rasterio.open(name if inside else path))
    except rasterio.errors.RasterioError as error:
        raise ValueError(f"Cannot read {path.name} as a raster: {error}") from error
    if not file.count and file.subdatasets:
        raise ValueError(
            f"{path.name} holds several variables. Give each that you need as a raster: "
            f"{listing(map(repr, file.subdatasets), 4)}."
        )
    if not file.crs:
        raise ValueError(
            f"{path.name} has no coordinate system, so its cells cannot be placed. Give it one, as "
            f"with: rio edit-info --crs EPSG:32619 {path.name}"
        )
    return file


@contextmanager
def open_layers(rasters: Any) -> Iterator[dict[str, Layer]]:
    """Open rasters as layers, named by dict key, by band description, or by file and band."""
    listed = rasters if isinstance(rasters, list | tuple) else [rasters]
    pairs = rasters.items() if isinstance(rasters, Mapping) else [(None, each) for each in listed]
    layers: dict[str, Layer] = {}
    with ExitStack() as stack:
        stack.enter_context(import_extra("rasterio", "geo").Env(GDAL_CACHEMAX=128 * 2**20))
        for key, path in pairs:
            file = _open(path, stack)
            for band, description in enumerate(file.descriptions, start=1):
                number = str(band) * (file.count > 1)
                variable = file.tags(band).get("NETCDF_VARNAME") or Path(path).stem
                name = key + number if key else description or variable + number
                if name in layers:
                    raise ValueError(f"Two layers are called {name!r}. Name them in a dict.")
                layers[name] = Layer(file, band, bool(key))
        for name, layer in layers.items():
            if not layer.is_named and (other := _by_file(layers).get(name, layer)) != layer:
                raise ValueError(
                    f"A band of {layer.source} is described as {name!r}, and so is the file "
                    f"{other.source}. Say which is which with a dict from names to paths."
                )
        if not layers:
            raise ValueError("rasters is empty.")
        yield layers


def _by_file(layers: Mapping[str, Layer]) -> dict[str, Layer]:
    """Index the single-band layers that the user did not name by the stem of their file."""
    alone = (each for each in layers.values() if each.file.count == 1 and not each.is_named)
    return {Path(each.source).stem: each for each in alone}


def warn_of_undeclared_nodata(name: str, values: FloatArray) -> None:
    coded = np.isin(values, _NODATA_CODES) | (values < _NODATA_CODES[-1])
    if coded.any():
        warn(
            f"{coded.sum():,} points have {values[coded][0]:g} for {name!r}. That usually means no "
            "data, but the raster does not declare it, so it was kept as a value. Declare it, as "
            f"with: rio edit-info --nodata {float(values[coded][0])} FILE",
            DataWarning,
        )


def find_layer(name: str, layers: Mapping[str, Layer]) -> Layer | None:
    """Return the layer with this name, or else an unnamed single-band file with this stem."""
    return layers.get(name) or _by_file(layers).get(name)


def labelled(name: str, values: FloatArray, categories: Categories) -> Any:
    """Convert a layer's codes to a Categorical, if `categories` has labels for the layer."""
    if (labels := (categories or {}).get(name)) is None:
        return values
    codes = pd.Index(list(labels), dtype=float).get_indexer(values)
    if len(unknown := np.unique(values[(codes < 0) & ~np.isnan(values)])):
        raise ValueError(
            f"categories has no label for the code {listing(map('{:g}'.format, unknown))} of "
            f"{name!r}."
        )
    merged = pd.Categorical(list(labels.values()))
    return pd.Categorical.from_codes(np.concatenate([merged.codes, [-1]])[codes], merged.categories)
