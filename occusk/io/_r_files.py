"""The objects in R's .rda and .rds files, as Python values."""

import io
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from occusk._runtime import import_extra, warn
from occusk.exceptions import DataWarning
from occusk.io._files import read_bytes

R_SUFFIXES = (".rda", ".rdata", ".rds")


def quiet_nan(values: Any) -> Any:
    """Replace R's NA by an ordinary NaN, since arithmetic on NA makes NumPy warn."""
    return np.where(np.isnan(values), np.nan, values)


def _dates(values: Any, attributes: Any) -> Any:
    days: Any = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    return pd.to_datetime(quiet_nan(days).ravel(), unit="D").to_numpy().reshape(days.shape)


def _times(without_zone: list[Any], values: Any, attributes: Any) -> Any:
    """Convert R's POSIXct values to clock times in their zone, or in UTC if R recorded none."""
    seconds: Any = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    zone = str(np.ravel(attributes.get("tzone", [""]))[0])
    without_zone.extend([values] * (not zone))
    times = pd.to_datetime(quiet_nan(seconds).ravel(), unit="s", utc=True).tz_convert(zone or "UTC")
    return times.tz_localize(None).to_numpy().reshape(seconds.shape)


def _factor(codes: Any, attributes: Any) -> pd.Categorical:
    """Convert an R factor. An NA level, as addNA makes, becomes a missing value."""
    levels = pd.Index(attributes["levels"], dtype=object)
    places = np.ma.filled(np.ma.asarray(codes).ravel(), 0).clip(0)
    return pd.Categorical(np.append(None, levels)[places], [*map(str, levels.dropna())])  # type: ignore[call-overload]


def _frame(build: Any, columns: Any, attributes: Any) -> Any:
    """Spread the columns that are matrices, such as scale() leaves, before building the frame."""
    flat: dict[str, Any] = {}
    for name, column in columns.items():
        if getattr(column, "ndim", 1) == 2:
            cells = getattr(column, "values", column)
            names = [f"{name}.{k + 1}" for k in range(cells.shape[1])]
            flat |= dict(zip(names if len(names) > 1 else [name], cells.T, strict=True))
        else:
            flat[name] = column
    return build(flat, attributes)


def _sequence(build: Any, state: Any) -> Any:
    """Expand a compact sequence of integers. rdata 1.1 cuts short one that falls, as 60:1 does."""
    n, start, step = map(int, state.value)
    return build(state)[0], (start + step * np.arange(n)).astype(np.int32)


def r_objects(path: Path) -> dict[str, Any]:
    """Return the objects of a file by name. The one in an .rds file has the file's name."""
    rdata, data = import_extra("rdata", "r"), read_bytes(path)
    classes, compact = (
        dict(rdata.conversion.DEFAULT_CLASS_MAP),
        dict(rdata.parser.DEFAULT_ALTREP_MAP),
    )
    without_zone: list[Any] = []
    classes |= {"Date": _dates, "POSIXct": partial(_times, without_zone), "factor": _factor}
    classes |= {"ordered": _factor, "data.frame": partial(_frame, classes["data.frame"])}
    compact[b"compact_intseq"] = partial(_sequence, compact[b"compact_intseq"])
    try:
        with warnings.catch_warnings(action="ignore"):  # It warns of each class that it lacks.
            parsed = rdata.parser.parse_file(
                io.BytesIO(data), extension=path.suffix.lower(), altrep_constructor_dict=compact
            )
            found = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    except Exception as error:  # A damaged file raises almost anything.
        raise ValueError(
            f"Cannot read {path.name} as a data file of R ({error!r}). It may hold a fitted "
            "model or a function. Save the data alone, as with saveRDS(getData(fit)), or as CSV."
        ) from error
    if without_zone:
        warn(
            f"Some times in {path.name} have no time zone, and were read in UTC. For local times, "
            "give them their zone in R, or save them as text.",
            DataWarning,
        )
    if path.suffix.lower() == ".rds" or not isinstance(found, dict):
        found = {path.stem: found}
    return {str(name): plain_frame(value) for name, value in found.items()}


def _plain_column(column: pd.Series) -> pd.Series:
    """Normalise NaN, and make a column with the literal text "NA" categorical to preserve it."""
    if column.dtype == float:
        return column.where(column.notna())
    is_text = isinstance(column.dtype, pd.StringDtype)
    return column.astype("category") if is_text and column.isin(["NA"]).any() else column


def plain_frame(value: Any) -> Any:
    """Drop the row numbers of a data frame, but not row names. Other values stay as they are."""
    if not isinstance(value, pd.DataFrame):
        return value
    value = pd.DataFrame({name: _plain_column(column) for name, column in value.items()})
    numbered = pd.api.types.is_integer_dtype(value.index)
    return value.reset_index(drop=True) if numbered else value
