"""A model's predictions over rasters, a few rows at a time."""

import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from joblib import effective_n_jobs, parallel_config

from occusk._arguments import check_choice, check_level
from occusk._encoding.extrapolation import outside, warn_of_extrapolation
from occusk._encoding.sites import ELSEWHERE
from occusk._fit import INTERVAL_COLUMNS, Model, final_step, fit_and_data, fit_of, input_names
from occusk._fit.community import CommunityFit
from occusk._fit.richness import richness
from occusk._numerics.core.threads import n_threads, one_thread
from occusk._parallel import run_tasks
from occusk._runtime import Caught, held_warnings, import_extra, progress, warn
from occusk._typing import FloatArray
from occusk.comparison import ModelAverage
from occusk.geo._layers import Categories, open_layers
from occusk.geo._source import Source
from occusk.io._write import draft_of

_CELLS_AT_ONCE = 100_000
#: What GDAL and a GIS keep beside a raster: its system and statistics, overviews, and a mask.
_SIDECARS = (".aux.xml", ".aux", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr")


def predict_raster(
    model: Model | ModelAverage,
    rasters: Any,
    output: str | os.PathLike[str],
    *,
    target: str = "occupancy",
    level: float = 0.95,
    season: Any = None,
    at: Mapping[str, Any] | None = None,
    categories: Categories = None,
    coordinates: Sequence[str] | None = None,
    crs: Any = None,
    flag_extrapolation: bool = False,
    n_jobs: int | None = None,
    verbose: bool | None = None,
) -> Path:
    """Write a GeoTIFF with the bands estimate, se, lower and upper, and return its path.

    It has the grid and system of the rasters, and nodata (NaN) wherever a layer that it needs has.
    The file is written whole or not at all, and memory does not grow with the map.

    Parameters
    ----------
    model : fitted estimator, pipeline, search or ModelAverage
        With several species, each has four bands, such as "fox estimate".
    rasters, categories
        As for `extract`, but all on one grid. A model without covariates takes the first as a mask.
    output : path
    target, level
        As for `predict_interval`. The target must not be a process of visits. For a community it
        may be "richness", as from `predict_richness`.
    season : label, "all" or None
        As for `predict`. With "all", each season has four bands, such as "2021 estimate". So it has
        by default for a target that `predict` gives by season, such as "extinction". A season
        covariate is one layer for all the seasons, or a layer for each of its columns.
    at : dict or None
        Covariates to hold at one value over the whole map.
    coordinates : pair of str or None
        The covariates that are each cell's east and north. By default those of a spatial term.
    crs : str or None
        The system in which the model was given them. By default that of its GeoDataFrame, or
        degrees under `lonlat=True`, or else that of the rasters.
    flag_extrapolation : bool
        Whether to add the band "extrapolated": 1 where `inspection.extrapolation` flags a cell.
    n_jobs : int or None
        Processes, or the workers of a Dask backend, among which to share the cells. None uses
        threads, as many as OMP_NUM_THREADS allows.
    verbose : bool or None
        Whether to show a progress bar. None shows one on a terminal if the work is slow.
    """
    check_level(level)
    if Path(output).suffix.lower() in (".asc", ".img", ".nc", ".png", ".csv"):
        raise ValueError(f"The map is a GeoTIFF. Give it a name that ends in .tif, not {output}.")
    members = list(model.models.values()) if isinstance(model, ModelAverage) else [model]
    fits = list(map(fit_of, members))
    structure = fits[0].encoder.structure
    levels = ("site", "step", "change") if structure.n_seasons > 1 else ("site",)
    hidden = [name for name, own in structure.members.items() if structure.level(own[0]) in levels]
    counts = ["richness"] * (structure.community is not None and members[0] is model)
    check_choice("target", target, dict.fromkeys(["occupancy", *hidden, *counts]))
    wanted, target = target, "occupancy" if target == "richness" else target
    if wanted == "richness" and structure.n_seasons > 1 and season is None:
        season = "all"
    fits = [fit.in_season(season, target) for fit in fits]
    with open_layers(rasters) as layers, ExitStack() as stack:
        if Path(output).expanduser().resolve() in {
            Path(v.file.name).resolve() for v in layers.values()
        }:
            raise ValueError(
                f"The output would replace {output}, which is an input. Choose another."
            )
        source = Source.of(
            fits, input_names(members[0]), target, layers, at or {}, categories, coordinates, crs
        )
        grid, file, caught = source.grid, None, dict[Any, None]()
        draft = stack.enter_context(draft_of(output, _SIDECARS))
        bar = stack.enter_context(progress(grid.height, "Rows", verbose))
        n_places, n_outside, names = 0, 0, dict[str, None]()
        checksums = {}
        task = partial(_predict, model, members, wanted, level, season)
        for window, found in _results(source, task, n_jobs):
            bands = found.bands | ({"extrapolated": found.outside} if flag_extrapolation else {})
            file = file or stack.enter_context(_create(draft, grid, list(bands)))
            values = np.array([*bands.values()], dtype=np.float32)
            values[:, blank := np.isnan(values[0])] = np.nan
            file.write(values.reshape(len(bands), -1, grid.width), window=window)
            checksums[window] = zlib.crc32(np.nan_to_num(values).tobytes())
            n_places, n_outside = n_places + (~blank).sum(), n_outside + found.outside[~blank].sum()
            names, caught = names | dict.fromkeys(found.names), caught | dict.fromkeys(found.caught)
            bar.update(window[0][1] - window[0][0])
        if not n_places or file is None:
            raise ValueError("No cell has a value in every layer that the model needs.")
        file.close()
        _check_written(draft, checksums, output)
        for category, text in list(caught)[:5]:
            warn(text, category)
        ranges = {
            f"{k} {p}": r for k, fit in enumerate(fits) for p, r in fit.encoder.ranges.items()
        }
        warn_of_extrapolation(n_outside, n_places, names, ranges)
    return Path(output)


def _check_written(draft: Path, checksums: dict[Any, int], output: Any) -> None:
    """Read the map back, since GDAL does not report a disk that fills as the file is closed."""
    rasterio = import_extra("rasterio", "geo")
    try:
        with rasterio.open(draft) as file:
            read = (np.nan_to_num(file.read(window=window)).tobytes() for window in checksums)
            is_whole = bool(file.crs) and [*map(zlib.crc32, read)] == [*checksums.values()]
    except rasterio.errors.RasterioError:
        is_whole = False
    if not is_whole:
        raise ValueError(
            f"Cannot write {output}: the map did not read back as it was written. The disk may be "
            "full. Nothing was replaced."
        )


class _Found(NamedTuple):
    bands: dict[str, FloatArray]
    #: Which cells are extrapolated, and in which covariates.
    outside: Any
    names: list[str]
    caught: Caught


def _predict(
    model: Model | ModelAverage,
    members: list[Model],
    target: str,
    level: float,
    season: Any,
    frame: pd.DataFrame,
    size: int,
) -> _Found:
    """Predict the cells in `frame`, and return bands for their whole window of `size` cells."""
    flags, names, cells = np.zeros(size, dtype=bool), list[str](), frame.index.to_numpy()
    if not len(frame):
        return _Found({}, flags, [], [])
    frame = frame.rename_axis(ELSEWHERE)
    with held_warnings(foreign=False) as caught:
        last, X = (model, frame) if isinstance(model, ModelAverage) else final_step(model, frame)
        try:
            if target == "richness":
                community, target = cast(CommunityFit, fit_of(members[0])), "occupancy"
                table = richness(community, X, None, None, season, level, 0)
            else:
                table = last.predict_interval(X, target, level, season=season)
        except ValueError as error:
            if "never saw" not in str(error):
                raise
            raise ValueError(
                f"{error} To leave such cells blank, give their code the label None in "
                "categories=, as in {'cover': {1: 'forest', 2: 'field', 3: None}}."
            ) from error
        for fit, X in (fit_and_data(member, frame) for member in members):
            for name, beyond in outside(fit.in_season(season, target).encoder, X, target).items():
                flags[cells[beyond]], names = True, names + [name] * bool(beyond.any())
    first = table.index[: len(table) // len(cells)]
    parts = [each[1:] for each in first] if first.nlevels > 1 else [()]
    labels = [" ".join(map(str, [*part, column])) for part in parts for column in INTERVAL_COLUMNS]
    values = np.full((len(labels), size), np.nan)
    values[:, cells] = table.to_numpy().reshape(len(cells), -1).T
    others = [each for each in caught if "extrapolated" not in each[1]]
    return _Found(dict(zip(labels, values, strict=True)), flags, names, others)


def _results(source: Source, task: Any, n_jobs: int | None) -> Iterator[tuple[Any, _Found]]:
    """Yield each non-empty window with its predictions. Only this thread reads the files."""
    height, width = source.grid.shape
    step = max(1, _CELLS_AT_ONCE // width)
    windows = (((top, min(top + step, height)), (0, width)) for top in range(0, height, step))
    threaded = n_jobs is None and effective_n_jobs(None) == 1
    size = n_threads() if threaded else 4 * effective_n_jobs(n_jobs) - 3
    while batch := list(islice(windows, size)):
        tasks = [partial(task, *source.read(window)) for window in batch]
        with ExitStack() as stack:
            if threaded:
                stack.enter_context(one_thread())
                stack.enter_context(parallel_config(backend="threading"))
            results = list(run_tasks(tasks, len(tasks) if threaded else n_jobs))
        yield from (pair for pair in zip(batch, results, strict=True) if pair[1].bands)


def _create(path: Path, grid: Any, names: list[str]) -> Any:
    place = {
        "width": grid.width,
        "height": grid.height,
        "crs": grid.crs,
        "transform": grid.transform,
    }
    options = {"driver": "GTiff", "compress": "deflate", "predictor": 3, "bigtiff": "if_safer"}
    file = import_extra("rasterio", "geo").open(
        path,
        "w",
        count=len(names),
        dtype="float32",
        nodata=np.nan,
        blockysize=1,
        **place,
        **options,
    )
    file.descriptions = names
    return file
