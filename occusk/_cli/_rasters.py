"""Handle raster files given to `occusk fit --predict`."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from occusk._arguments import listing
from occusk._cli._messages import tell
from occusk._encoding.formula import parse
from occusk._encoding.geometry import AXES, crs_of
from occusk.geo import extract
from occusk.geo._layers import find_layer, open_layers
from occusk.io._load import RASTERS


def split_inputs(
    paths: Sequence[str], output: str | None, bootstrap: int | None, option: str = "--predict"
) -> tuple[str | None, list[str]]:
    """Split the paths of `--predict` into one table, or None, and a list of rasters."""
    rasters = [path for path in paths if Path(path).suffix.lower() in RASTERS]
    if len(paths) > max(len(rasters), 1):
        raise ValueError(f"{option} takes one table, or any number of rasters.")
    if output and bool(rasters) != (Path(output).suffix.lower() in (".tif", ".tiff")):
        raise ValueError(f"--output must be a .tif if {option} names rasters, and only then.")
    if rasters and bootstrap:
        raise ValueError("A raster has the model's own errors. Leave out --bootstrap.")
    return (paths[0] if paths and not rasters else None), rasters


def with_layers(
    X: pd.DataFrame, rasters: list[str], formulas: Iterable[str], coordinates: Sequence[str]
) -> pd.DataFrame:
    """Add to X the covariates that only the rasters have, read at each site's coordinates."""
    parsed = [parse(text, list(X.columns), "given") for text in formulas]
    fields = [term for formula in parsed for term in formula.random if term.field]
    absent = dict.fromkeys(name for each in parsed for name in each.variables if name not in X)
    with open_layers(rasters) as layers:
        found = {name: layer for name in absent if (layer := find_layer(name, layers))}
        keys = {key: name for name in found for key in layers if layers[key] == found[name]}
        files = list(dict.fromkeys(layer.file.name for layer in found.values()))
    if not found:
        return X
    coordinates = coordinates or (fields[0].groups if fields else AXES)
    if not set(coordinates) <= set(X):
        raise ValueError(
            f"The survey lacks {listing(found)}. To take values from the rasters, give "
            "--coordinates."
        )
    crs = "EPSG:4326" if any(t.field and t.field.lonlat for t in fields) else crs_of(X)
    values = extract(files, X, coordinates=coordinates, crs=crs)
    tell(f"Took {listing(found)} at each site from the rasters.")
    return X.assign(**{name: values[key].to_numpy() for key, name in keys.items()})
