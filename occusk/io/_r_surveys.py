"""Surveys from R's objects: unmarked's frames, spOccupancy's lists, and other lists of arrays."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import check_keys
from occusk._encoding.seasons import Seasons
from occusk.io._limits import check_cells
from occusk.io._names import as_list, choose_species, listed, visit_names
from occusk.io._r_files import plain_frame, quiet_nan
from occusk.io._season_signs import Shown
from occusk.io._seasons import Found, season_names
from occusk.io._survey import Reading, Survey, history_frame
from occusk.io._values import site_index

_AXES = ("site", "species", "season", "visit")
#: The classes of unmarked whose y has a column for each visit, with a detection, state or count.
_BY_VISIT = ("", "Occu", "OccuFP", "OccuMS", "OccuMulti", "PCount", "PCO", "GOccu", "GPC")
_UNMARKED = {f"unmarkedFrame{kind}" for kind in _BY_VISIT} | {"unmarkedMultFrame"}
#: How rdata gives a slot that is NULL.
_NULL = "\x01NULL\x01"


def _values(value: Any) -> Any:
    """Return numbers as floats and text as objects, with NaN for NA. Factors stay factors."""
    if isinstance(value, pd.Series):
        value = value.array
    if isinstance(value, pd.Categorical):
        return value
    if isinstance(value, pd.arrays.DatetimeArray):
        value = value.to_numpy()
    if isinstance(value, pd.DataFrame | pd.api.extensions.ExtensionArray):
        value = value.to_numpy(dtype=object, na_value=np.nan)
    cells: Any = np.ma.asarray(getattr(value, "values", value))
    if cells.dtype.kind == "M":
        times = pd.Series(cells.data.ravel())
        days = times.dt.day_of_year + (times - times.dt.normalize()) / pd.Timedelta(days=1)
        return days.to_numpy(float).reshape(cells.shape)
    if cells.dtype.kind in "biuf":
        # rdata leaves R's integer NA in an array that has names.
        is_na = (cells.data == -(2**31)) & (cells.dtype.kind == "i")
        return quiet_nan(np.where(is_na, np.nan, cells.astype(float).filled(np.nan)))
    cells = cells.astype(object).filled(np.nan)
    is_text = any(isinstance(cell, str) for cell in cells.flat)
    return np.where(pd.isna(cells), np.nan, cells).astype(object if is_text else float)


def _labels(value: Any, axis: int) -> list[str] | None:
    """Return the dimnames of one axis, if it has distinct ones."""
    found = None
    if isinstance(value, pd.DataFrame):
        frame = plain_frame(value)
        found = (
            frame.columns
            if axis
            else None
            if isinstance(frame.index, pd.RangeIndex)
            else frame.index
        )
    elif hasattr(value, "coords") and value.dims[axis] in value.coords:
        found = value.coords[value.dims[axis]].values
    names = [] if found is None else [str(each) for each in found]
    return names if names and len(set(names)) == len(names) else None


def _members(value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the elements of a list, or the columns of a data frame or of a matrix."""
    if isinstance(value, Mapping | pd.DataFrame):
        yield from ((str(name), each) for name, each in value.items())
    elif getattr(value, "ndim", 0) == 2:
        names = _labels(value, 1) or visit_names("cov", value.shape[1])
        yield from zip(names, _values(value).T, strict=True)


class _Builder:
    """Gathers covariates around one array of detections. As in R, rows are paired by position."""

    def __init__(self, y: Any, axes: Sequence[str], names: Any, reading: Reading) -> None:
        values = _values(y)
        if values.dtype != float or (values < 0).any() or (values > np.floor(values)).any():
            raise ValueError("The detections must be 0, 1, counts or NA. Choose another array.")
        check_cells(values.size, 1, "The detections", "Choose fewer species in R.")
        self.labels = {axis: _labels(y, k) for k, axis in enumerate(axes)} | names
        order = [axes.index(axis) for axis in _AXES if axis in axes]
        sizes = dict(zip(axes, values.shape, strict=True))
        self.y = values.transpose(order).reshape([sizes.get(axis, 1) for axis in _AXES])
        self.reading, self.axes = reading, axes
        #: The level of each covariate, and its values at each season or visit.
        self.covariates: dict[str, tuple[str, list[Any]]] = {}
        seasons = self.labels.get("season") or range(1, self.y.shape[2] + 1)
        self.seasons = (
            [int(s) for s in seasons] if all(str(s).isdigit() for s in seasons) else seasons
        )

    def check_rows(self, name: str, value: Any) -> None:
        """Warn if `value` names the same sites as the detections, but in another order."""
        ours, theirs = self.labels["site"], _labels(value, 0) if np.ndim(value) else None
        orders = [theirs]
        if isinstance(value, pd.DataFrame):  # A column may hold the ids.
            orders += [
                [*map(str, column)] for _, column in value.select_dtypes(exclude="number").items()
            ]
        if ours and any(each and each != ours and set(each) == set(ours) for each in orders):
            self.reading.doubt(
                f"The rows of {name!r} have the names of the sites in another order. They were "
                "paired by position, as in R. If the names are right, sort the rows in R."
            )

    def add(self, name: str, value: Any, level: str | None = None) -> None:
        """Add a covariate, with the values of each site together. Its shape gives its `level`."""
        self.check_rows(name, value)
        values, (n_sites, _, n_seasons, n_visits) = _values(value), self.y.shape
        widths = {"site": 1, "season": n_seasons, "visit": n_seasons * n_visits}
        if level is None and values.ndim == 1 and values.size / n_sites in {*widths.values()} - {1}:
            # A matrix of text or a factor comes without its shape, column after column.
            values = np.asarray(values, dtype=object).reshape(n_sites, n_seasons, -1, order="F")
        if level is None and len(values) == n_sites:
            level = next((k for k, n in widths.items() if n == math.prod(values.shape[1:])), None)
        if level is None or values.size != n_sites * widths[level]:
            raise ValueError(
                f"{name!r} has the shape {values.shape}, which does not suit {n_sites} sites × "
                f"{f'{n_seasons} seasons × ' * (n_seasons > 1)}{n_visits} visits."
            )
        flat = values if values.ndim == 1 else values.ravel()
        parts = [flat[k :: widths[level]] for k in range(widths[level])]
        if name in self.covariates:
            first_level, first = self.covariates[name]
            if level == first_level and all(
                map(pd.Series.equals, map(pd.Series, first), map(pd.Series, parts))
            ):
                return
            self.reading.doubt(f"Two covariates are called {name!r}. The second is {name}_{level}.")
            name = f"{name}_{level}"
        self.covariates[name] = level, parts

    def _columns(self) -> tuple[dict[str, Any], dict[str, dict[str, list[str]]]]:
        """Return the columns of X, and the stems by level. Every name keeps its meaning in R."""
        columns, stems = dict[str, Any](), {"visit": dict[str, list[str]](), "season": {}}
        for name, (level, parts) in self.covariates.items():
            taken, names = {*columns, *self.covariates}, [name]
            if level == "visit":
                names = stems[level][name] = visit_names(name, len(parts), taken)
            elif level == "season":
                names = stems[level][name] = season_names(name, self.seasons, taken)
            columns.update(zip(names, parts, strict=True))
        return columns, stems

    def found(self, species: Any, sign: str) -> Found:
        """Return the survey and any seasons. `sign` names the source of the detections."""
        n_sites, n_species, n_seasons, n_visits = self.y.shape
        ids, histories, chosen = self.labels["site"], self.y.reshape(n_sites, n_species, -1), None
        index = site_index(ids, "site") if ids else pd.RangeIndex(n_sites)
        if "species" in self.axes:
            names = self.labels["species"] or visit_names("species", n_species)
            chosen, several = choose_species(species, names)
            histories = histories[:, [*map(names.index, chosen)]]
            chosen = chosen if several else None
        elif species is not None:
            raise ValueError("These detections are of one species. Leave out species=.")
        columns, stems = self._columns()
        X, y = pd.DataFrame(columns, index), history_frame(histories, index, chosen)
        shown = Shown(Seasons(tuple(self.seasons), (n_visits,) * n_seasons), sign)
        axes = (axis for axis in self.axes if axis != "season" or n_seasons > 1)
        self.reading.note(f"Detections: {sign}, by {listed(axes)}.")
        return Survey(X, y, stems["visit"], [], stems["season"]), shown if n_seasons > 1 else None


def _unmarked(slots: dict[str, Any], reading: Reading) -> _Builder:
    """Read an unmarked frame. Its visit and season covariates are stacked site after site."""
    slots = {k: v for k, v in slots.items() if not (isinstance(v, str) and v == _NULL)}
    if (kind := str(np.ravel(slots["class"])[0])) not in _UNMARKED:
        raise ValueError(
            f"An {kind} cannot be read. The classes that can are {listed(sorted(_UNMARKED), 12)}. "
            "Save its arrays as a named list, and pick from that."
        )
    species = slots.get("ylist", {"": slots["y"]})
    arrays = list(species.values()) if isinstance(species, Mapping) else species
    y = np.stack([*map(_values, arrays)], axis=1)
    y = y.reshape(*y.shape[:2], int(np.ravel(slots.get("numPrimary", 1))[0]), -1)
    names = {"site": _labels(arrays[0], 0)}
    if "ylist" in slots:
        names["species"] = [*map(str, species)] if isinstance(species, Mapping) else None
        builder = _Builder(y, _AXES, names, reading)
    else:
        builder = _Builder(y[:, 0], ("site", "season", "visit"), names, reading)
    for slot, level in ("siteCovs", "site"), ("yearlySiteCovs", "season"), ("obsCovs", "visit"):
        builder.check_rows(slot, slots.get(slot))
        for name, value in _members(slots.get(slot)):
            builder.add(name, value, level)
    if (np.diff(_values(slots.get("primaryPeriod", [1]))) > 1).any():
        reading.doubt("primaryPeriod has gaps, but each step was read as one change of season.")
    if "type" in slots:
        reading.doubt("The frame's types of visit were left out: all visits were read alike.")
    return builder


def _sp_occupancy(data: dict[str, Any], axes: Any, reading: Reading) -> _Builder:
    """Read an spOccupancy list. The axes of its y are any species, sites, any seasons, visits."""
    groups = [data.get(key) for key in ("occ.covs", "det.covs")]
    covariates = [pair for group in groups for pair in _members(group)]
    shape = np.shape(data["y"])
    if axes is None and len(shape) == 3:
        sizes = {len(value) for _, value in covariates} or {len(data.get("coords", ()))}
        if (shape[0] in sizes) == (shape[1] in sizes):
            raise ValueError(
                f"y has the shape {shape}. For several species pass axes=['species', 'site', "
                "'visit'], and for several seasons axes=['site', 'season', 'visit']."
            )
        axes = ["site", "season", "visit"] if shape[0] in sizes else ["species", "site", "visit"]
    usual = ["site", "visit"] if len(shape) == 2 else ["species", "site", "season", "visit"]
    builder = _Builder(data["y"], _checked(axes or usual, shape), {}, reading)
    builder.check_rows("occ.covs", groups[0] if not isinstance(groups[0], Mapping) else None)
    for name, value in covariates:
        builder.add(name, value)
    if "coords" in data:
        places = _values(data["coords"])
        if "grid.index" in data:
            places = places[_values(data["grid.index"]).astype(np.intp) - 1]
        for name, column in zip(("east", "north"), places.T, strict=True):
            builder.add(name, column)
    if others := data.keys() - {"y", "occ.covs", "det.covs", "coords", "grid.index"}:
        reading.doubt(f"Left out {listed(sorted(others))} of the list, which occusk does not use.")
    return builder


def _checked(axes: Any, shape: tuple[int, ...]) -> list[str]:
    names = [str(axis) for axis in as_list(axes)]
    check_keys("axes", names, _AXES)
    if not len(set(names)) == len(names) == len(shape) or not {"site", "visit"} <= set(names):
        raise ValueError(
            f"The detections have the shape {shape}. Say what each axis is with axes=, from "
            "'site', 'visit', 'season' and 'species'. The first two of those are needed."
        )
    return names


def described(objects: Mapping[str, Any]) -> str:
    """Say what each object is, as in "counts (267 × 3), sites (a data frame of 267 rows)"."""

    def kind(value: Any) -> str:
        if isinstance(value, pd.DataFrame):
            return f"a data frame of {len(value)} rows"
        shape = getattr(value, "shape", None)
        return " × ".join(map(str, shape)) if shape else "a list or other object"

    return listed((f"{name} ({kind(value)})" for name, value in objects.items()), 12)


def _picked(data: dict[str, Any], axes: Any, chosen: dict[str, Any], reading: Reading) -> _Builder:
    """Take the elements that the user names. Several arrays of detections are species."""
    if not (names := as_list(chosen["detections"])):
        raise ValueError(
            f"Cannot tell how to read this list, which holds {described(data)}. Name the array of "
            "detections with detections=, or one for each species. If it has more than sites and "
            "visits, say what its axes are with axes=, from site, visit, season and species. Name "
            "tables of sites with covariates=, and arrays of visits with visit_covariates=."
        )
    for argument, keys in chosen.items():
        check_keys(argument, as_list(keys), data)
    first = data[names[0]]
    axes = _checked(axes or ["site", "visit"], np.shape(first))
    if len(names) == 1:
        builder = _Builder(first, axes, {}, reading)
    else:
        if "species" in axes or len({np.shape(data[name]) for name in names}) > 1:
            raise ValueError(
                "Several arrays in detections= must be one species each, of one shape."
            )
        labels = {axis: _labels(first, k) for k, axis in enumerate(axes)} | {"species": names}
        stacked = np.stack([_values(data[name]) for name in names])
        builder = _Builder(stacked, ["species", *axes], labels, reading)
    for key in as_list(chosen["covariates"]):
        value = data[key]
        is_table = isinstance(value, Mapping | pd.DataFrame) or (
            np.ndim(value) == 2 and _labels(value, 1)
        )
        builder.check_rows(key, None if isinstance(value, Mapping) else value)
        for name, column in _members(value) if is_table else [(key, value)]:
            builder.add(name, column)
    own = [axis for axis in axes if axis != "species"]
    for key in as_list(chosen["visit_covariates"]):
        if (values := _values(data[key])).ndim == len(own):  # Its axes are those of the detections.
            values = values.transpose([own.index(axis) for axis in _AXES if axis in own])
        builder.check_rows(key, data[key])
        builder.add(key, values, "visit" if len(values) == len(builder.y) else None)
    return builder


def r_survey(
    objects: dict[str, Any],
    name: str,
    species: Any,
    axes: Any,
    chosen: dict[str, Any],
    reading: Reading,
) -> Found:
    """Read any object but a data frame. `chosen` has the arguments that pick from a list."""
    value, picks = objects[name], any(each is not None for each in chosen.values())
    if "class" in getattr(value, "__dict__", ()) and not picks and axes is None:
        return _unmarked(vars(value), reading).found(species, f"y of the unmarked frame {name}")
    if not isinstance(value, Mapping):
        if not hasattr(value, "shape"):
            raise ValueError(f"{name!r} is not a list of named arrays, so nothing can be picked.")
        value, chosen = objects, chosen | {"detections": chosen["detections"] or name}
    data = {str(key): each for key, each in value.items() if each is not None}
    known = getattr(data.get("y"), "ndim", 0) > 1 and data.keys() & {
        "occ.covs",
        "det.covs",
        "coords",
    }
    if (known or data.keys() == {"y"}) and not picks:
        return _sp_occupancy(data, axes, reading).found(species, f"y of the list {name}")
    return _picked(data, axes, chosen, reading).found(
        species, listed(as_list(chosen["detections"]))
    )
