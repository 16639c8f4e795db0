"""Build the rows of a model's X from the cells of rasters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import check_keys, listing
from occusk._encoding.field import FieldTerm
from occusk._encoding.geometry import AXES, transformed
from occusk._fit import Fit
from occusk._runtime import import_extra, warn
from occusk.exceptions import DataWarning
from occusk.geo._layers import Categories, Layer, find_layer, labelled


@dataclass(frozen=True)
class Source:
    """Where each column of the model's X comes from."""

    grid: Any
    layers: dict[str, Layer]
    at: dict[str, Any]
    categories: Categories
    coordinates: Sequence[str]
    crs: Any
    #: All the columns that a pipeline was fitted to, which it expects again in prediction.
    columns: list[str] | None

    @classmethod
    def of(
        cls,
        fits: list[Fit],
        columns: list[str] | None,
        target: str,
        layers: dict[str, Layer],
        at: Mapping[str, Any],
        categories: Categories,
        coordinates: Sequence[str] | None,
        crs: Any,
    ) -> "Source":
        """Match each covariate that `target` needs to a layer, a constant or a coordinate."""
        needed = list[str]()
        for fit in fits:
            layout, processes = fit.encoder.layout, fit.encoder.structure.processes_for(target)
            for process, name in ((p, n) for p in processes for n in layout.formulas[p].variables):
                if name in layout.visit_columns and name not in at and not find_layer(name, layers):
                    seasons = layout.seasons_of(process, layout.n_visits)
                    needed += [layout.visit_columns[name][season] for season in seasons]
                elif name in layout.names or name in layout.visit_columns:
                    needed.append(name)
            needed += fit.coordinates or ()
        if columns and not set(needed) <= set(columns):  # A transformer makes them.
            needed = [
                name for name in columns if name in AXES or name in at or find_layer(name, layers)
            ]
        own = next((fit.coordinates for fit in fits if fit.coordinates), AXES)
        is_place = coordinates is not None or any(fit.coordinates for fit in fits)
        coordinates = own if coordinates is None else coordinates
        if isinstance(coordinates, str) or len(coordinates) != 2:
            raise ValueError(f"coordinates must name two covariates, not {coordinates!r}.")
        clash = [n for n in coordinates if n in needed and n not in at and find_layer(n, layers)]
        if clash and is_place:
            raise ValueError(
                f"{clash[0]!r} is both a coordinate of the model and the name of a raster. Rename "
                "the raster in a dict, or leave it out."
            )
        coordinates = ["" if name in clash else name for name in coordinates]
        check_keys("at", at, dict.fromkeys([*needed, *(columns or ())]))
        check_keys("categories", categories or {}, dict.fromkeys([*needed, *layers]))
        if len(layers) > 1 or len(needed) > 1:  # A lone raster may serve only as the mask.
            for name in (n for n in at if (one := find_layer(n, layers)) and one.file.count == 1):
                warn(f"{name!r} is held constant by at=, so its raster was not used.", DataWarning)
        found = {n: find_layer(n, layers) for n in needed if n not in (*at, *coordinates)}
        if absent := [name for name, layer in found.items() if layer is None]:
            raise ValueError(
                f"The model needs {listing(map(repr, absent))}, but the layers are "
                f"{listing(layers)}. Add a raster of that name, name one in a dict, or hold the "
                "covariate constant with at=."
            )
        used = {name: layer for name, layer in found.items() if layer is not None}
        if len({(id(layer.file), layer.band) for layer in used.values()}) < len(used):
            raise ValueError(
                f"One raster answers to two of {listing(map(repr, used))}: by its file's name and "
                "by its band's description. Give each covariate its own, in a dict."
            )
        _refuse_codes(fits[0], [name for name in used if name not in (categories or {})])
        used = used or {"": next(iter(layers.values()))}
        grid, fields = _one_grid(list(used.values())), [t for fit in fits for t in _fields(fit)]
        crs = crs or fits[0].encoder.layout.crs
        crs = crs or ("EPSG:4326" if any(term.options.lonlat for term in fields) else None)
        coordinates = coordinates if set(coordinates) & set(needed) else ()
        source = cls(grid, used, dict(at), categories, coordinates, crs, columns)
        if fields and coordinates and columns is None:
            source.warn_if_elsewhere(fields[0])
        return source

    def _centres(self, rows: Any, columns: Any) -> Any:
        east, north = np.reshape(self.grid.transform, (3, 3))[:2] @ [
            columns + 0.5,
            rows + 0.5,
            0 * rows + 1,
        ]
        return (
            transformed(east, north, self.grid.crs.to_wkt(), self.crs)
            if self.crs
            else (east, north)
        )

    def warn_if_elsewhere(self, field: FieldTerm) -> None:
        cells = np.meshgrid(*(np.linspace(0, n - 1, 200) for n in self.grid.shape))
        places = np.column_stack(self._centres(*map(np.ravel, cells)))
        if field.gap(places[~np.isnan(places.sum(axis=1))]) > 3 * field.knots.extent:
            warn(
                f"The map lies far from every site, so {field.name} says nothing about it. If the "
                "sites' coordinates are in another system than the rasters, give it as crs=.",
                DataWarning,
            )

    def read(self, window: Any) -> tuple[pd.DataFrame, int]:
        """Return X for the complete cells of a window, by position, and the window's size."""
        values = {name: layer.read(window).ravel() for name, layer in self.layers.items()}
        blank = np.isnan(sum(values.values()))
        cells = np.flatnonzero(~blank)
        found = {n: labelled(n, v[cells], self.categories) for n, v in values.items() if n}
        if self.coordinates:
            rows, columns = np.divmod(cells, self.grid.width)
            found |= dict(
                zip(self.coordinates, self._centres(rows + window[0][0], columns), strict=True)
            )
        found.pop("", None)  # A raster took the place of that coordinate.
        frame = pd.DataFrame(found | self.at, cells)
        return frame.reindex(columns=self.columns) if self.columns else frame, blank.size


def _fields(fit: Fit) -> list[FieldTerm]:
    terms = (term for each in fit.encoder.extras.values() for term in each.random)
    return [term for term in terms if isinstance(term, FieldTerm)]


def _refuse_codes(fit: Fit, names: list[str]) -> None:
    """Raise an error if a factor fitted with text levels is given as unlabelled codes."""
    for design in fit.encoder.designs.values():
        for name in set(names) & set(design.levels):
            if not pd.api.types.is_numeric_dtype(levels := design.levels[name].fitted):
                raise ValueError(
                    f"{name!r} has the levels {listing(levels)} in the fit, but a raster holds "
                    f"codes. Label them, as in categories={{{name!r}: {{1: {levels[0]!r}, ...}}}}, "
                    f"or fit the codes as C({name})."
                )


def _is_same_grid(file: Any, grid: Any) -> bool:
    """Say whether two rasters have the same cells, even if their CRS is written differently."""
    if file.shape != grid.shape:
        return False
    corners = np.array([[0, grid.width, 0], [0, 0, grid.height], [1, 1, 1]])
    theirs, ours = (np.reshape(each.transform, (3, 3))[:2] @ corners for each in (file, grid))
    if file.crs != grid.crs:
        theirs = import_extra("rasterio.warp", "geo").transform(file.crs, grid.crs, *theirs)
    return np.allclose(theirs, ours, rtol=0, atol=1e-3 * min(grid.res))


def _one_grid(layers: list[Layer]) -> Any:
    grid = layers[0].file
    for layer in layers[1:]:
        if not _is_same_grid(file := layer.file, grid):
            first, second = (
                f"{each.source} has {f.width} × {f.height} cells of {f.res[0]:g} from "
                f"({f.bounds.left:.8g}, {f.bounds.top:.8g}) in {f.crs.to_string()[:40]}"
                for each, f in ((layers[0], grid), (layer, file))
            )
            raise ValueError(
                f"The grids differ: {first}, but {second}. Resample one, as with: rio warp "
                f"{layer.source} new.tif --like {layers[0].source}"
            )
    return grid
