"""The probability of a process along one covariate."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from occusk._arguments import check_choice, listing
from occusk._encoding.grid import Grid, held_at
from occusk._encoding.layout import Layout
from occusk._encoding.projection import through_season
from occusk._encoding.seasons import SEASON
from occusk._encoding.table import Column, is_factor
from occusk._fit import (
    Model,
    final_estimator,
    final_step,
    fit_and_data,
    fit_of,
)
from occusk._typing import TableLike
from occusk.comparison import ModelAverage

_N_POINTS = 100
#: Where a second covariate that is numeric is held.
_QUANTILES = (0.1, 0.5, 0.9)


def effect(
    model: Model | ModelAverage,
    X: TableLike,
    name: str | int,
    *,
    by: str | None = None,
    process: str | None = None,
    at: dict[str, Any] | None = None,
    species: Any = None,
    given: Mapping[Any, bool] | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Return a probability over the range of one covariate: the numbers behind `plot_effect`.

    The other covariates stay at their median, or at their commonest level. A visit covariate
    takes one value on all the visits, and `visit` and `season` stay at the first. If `season`
    is used, a season covariate has its own median in each. Random terms and
    fields are at zero, and a `SpatialOccupancy` is at the place with the median coordinates.

    Parameters
    ----------
    model : fitted estimator, pipeline, search or model average
    X : frame or array
        The data that give the range and the typical values, in their own units.
    name : str or int
        A column, the stem of a visit or season covariate, `"visit"` or `"season"`.
    by : str, optional
        A second covariate. The curve is repeated at each of its levels, or at its 10th, 50th and
        90th percentiles, or at the values that `at` lists for it.
    process : str, optional
        By default the first whose formula has the covariate, beginning with occupancy. Occupancy
        can be of any season: make `"season"` the covariate or `by`, or give it in `at`.
    at : dict, optional
        Other values at which to hold covariates, as in `{"habitat": "forest"}`.
    species : optional
        In a model of several: one of them; a pair, as "fox:cat"; or for a community "mean", a
        species whose coefficients are the community's means.
    given : dict, optional
        Whether other species are present, as for `conditional_occupancy`.
    level : float

    Returns
    -------
    DataFrame
        The columns `name`, any `by`, and `estimate, se, lower, upper`.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_survey
    >>> X, y = make_survey(random_state=0)
    >>> effect(OccupancyMLE("elev * forest", "wind").fit(X, y), X, "elev", by="forest").shape
    (300, 6)
    """
    found = curves(model, X, name, by, process, at, species, given, level)
    return pd.concat([curve.table for curve in found], ignore_index=True)


class Curve(NamedTuple):
    table: pd.DataFrame
    target: str
    #: The covariate's values in X, or None if the curve is over levels.
    observed: Column | None


def curves(
    model: Model | ModelAverage,
    X: TableLike,
    name: str | int,
    by: str | None,
    process: str | None,
    at: dict[str, Any] | None,
    *options: Any,
) -> list[Curve]:
    """Return the curve of `effect` for each value of `by`, or a single curve without it."""
    if by is None:
        return [_curve(model, X, name, process, at, *options)]
    layouts, grid = _grid(model, X)
    at = dict(at or {})
    if by in at:
        values = np.atleast_1d(at[by])
    elif grid.is_built_in(by):
        values = layouts[0].built_in(
            layouts[0].structure.members[layouts[0].structure.detection][0], layouts[0].n_visits
        )[by]
        values = pd.Categorical(values).categories
    else:
        values, discrete = _values(by, observed := grid.observed(by), layouts)
        values = values if discrete else np.unique(np.quantile(observed, _QUANTILES))
    if by == SEASON and by not in at and grid.is_built_in(by) and process != "occupancy":
        own = process or _process_of(grid.table.name_of(name, "covariate"), None, layouts, grid)
        if own in layouts[0].formulas and layouts[0].structure.level(own) == "change":
            values = values[:-1]  # No change starts from the last season.
    found = [_curve(model, X, name, process, at | {by: value}, *options) for value in values]
    for curve, value in zip(found, values, strict=True):
        curve.table.insert(1, by, value, allow_duplicates=True)
    return found


def _members(model: Model | ModelAverage) -> list[Model]:
    return list(model.models.values()) if isinstance(model, ModelAverage) else [model]


def _grid(model: Model | ModelAverage, X: TableLike) -> tuple[list[Layout], Grid]:
    members = _members(model)
    layouts = [fit_and_data(member, X)[0].encoder.layout for member in members]
    return layouts, Grid(X, layouts, unchanged=all(final_estimator(m) is m for m in members))


def _curve(
    model: Model | ModelAverage,
    X: TableLike,
    covariate: str | int,
    process: str | None,
    at: dict[str, Any] | None,
    species: Any,
    given: Mapping[Any, bool] | None,
    level: float,
) -> Curve:
    """Predict along one covariate, with the others held at `at` or at typical values."""
    layouts, grid = _grid(model, X)
    structure = layouts[0].structure
    names = {"occupancy": structure.processes[:1]} | structure.members
    check_choice("process", process, (None, *names, *structure.processes))
    name = grid.table.name_of(covariate, "covariate")
    at = dict(at or {})
    by_season = structure.n_seasons > 1 and grid.is_built_in(SEASON) and SEASON in (name, *at)
    in_formula = any(SEASON in f.variables for each in layouts for f in each.formulas.values())
    if by_season and name == SEASON and (process or in_formula) in ("occupancy", False):
        target = process = "occupancy"
    elif process == "occupancy" and (by_season or structure.interacting):
        # Occupancy then depends on the covariates of every hidden process.
        target, process = process, _process_of(name, None, layouts, grid)
    else:
        wanted = names.get(process or "", (process,) if process else None)
        found = _process_of(name, wanted, layouts, grid)
        is_of_source = structure.source_of(found) is not None
        target, process = found if is_of_source else process or structure.name(found), found
    if name in at:
        raise ValueError(f"{name!r} is the covariate that varies. Leave it out of at=.")
    built_in, season = layouts[0].built_in(process, layouts[0].n_visits), None
    if by_season and target == "occupancy":
        season, labels = at.pop(SEASON, "all"), structure.seasons.labels
        built_in = {SEASON: pd.Categorical(labels)} if name == SEASON else {}
    if by_season:
        encoders = [fit_of(each).encoder for each in _members(model)]
        ahead = [through_season(e, season) for e in encoders if season not in (None, "all")]
        grid.follow_seasons([*layouts, *(each.layout for each in ahead)])
    shown = held_at(
        built_in,
        {key: at.pop(key) for key in [*at] if grid.is_built_in(key)},
        name,
        structure.visits_of(process),
    )

    if own_columns := layouts[0].source_columns.get((structure.source_of(process), name)):  # type: ignore[arg-type]
        grid.groups[name] = list(dict.fromkeys(own_columns.values()))
    observed = None if grid.is_built_in(name) else grid.observed(name)
    if observed is None:
        rows, values, discrete = grid.rows(at, 1), np.asarray(built_in[name])[shown], True
    else:
        values, discrete = _values(name, observed, layouts)
        rows = grid.rows(at | {name: values}, len(values))
    estimator, rows = (model, rows) if isinstance(model, ModelAverage) else final_step(model, rows)
    drawn = layouts[0].formulas.values()
    terms = (term for formula in drawn for term in formula.random if not term.is_seasonal)
    groups = {name for term in terms for name in term.groups}
    if isinstance(estimator, ModelAverage):
        if given is not None:
            raise ValueError("given= is for one model, and not an average.")
        curve = estimator.predict_interval(rows, target, level, season=season)
    else:
        fit = (
            fit_of(estimator)
            .at_one_site()
            .for_groups("known" if groups & {name, *at} or not groups else "typical")
        )
        community = fit.encoder.structure.community
        if species == "mean" and community is not None and species not in community:
            fit, species = fit.mean_species(), None
        curve = fit.given(given).season_interval(rows, target, level, season)
    curve = one_species(curve, species)
    curve = curve[np.resize(shown, len(curve))]
    curve = curve.reset_index(drop=True)
    curve.insert(0, name, values, allow_duplicates=True)
    return Curve(curve, target, None if discrete else observed)


def _process_of(name: str, wanted: Any, layouts: list[Layout], grid: Grid) -> str:
    """Return the first process, among any that are `wanted`, whose formula has the covariate."""
    used = {
        p: list(dict.fromkeys(v for layout in layouts for v in layout.formulas[p].variables))
        for p in layouts[0].formulas
    }
    having = [p for p in wanted or used if name in used[p]]
    of_sources = [p for p in having if layouts[0].structure.source_of(p) is not None]
    if len(of_sources) > 1 and of_sources[0] == having[0]:
        raise ValueError(f"Several sources have {name!r}. Choose one, as in process={having[0]!r}.")
    if having:
        return having[0]
    if not grid.unchanged and not grid.is_built_in(name):
        # The earlier steps of a pipeline may have renamed it.
        usual = (
            layouts[0].structure.members[layouts[0].structure.detection]
            if len(grid.columns(name)) > 1
            else used
        )
        return str(next(iter(wanted or usual)))
    has = "; ".join(f"{p} has {listing(names) or 'no covariate'}" for p, names in used.items())
    raise ValueError(
        f"{name!r} is not in the {' or '.join(wanted or used)} formula. {has[0].upper()}{has[1:]}."
    )


def _values(name: str, observed: Column, layouts: list[Layout]) -> tuple[Any, bool]:
    """Return where to predict, and whether those are levels."""
    if is_factor(observed):
        return observed.remove_unused_categories().categories.to_numpy(), True
    formulas = [formula for layout in layouts for formula in layout.formulas.values()]
    coded = any(
        name == factor.coded or (name in factor.variables and factor.text.startswith("re("))
        for formula in formulas
        for factor in (*formula.factors, *formula.bases)
    )
    coded |= any(name in t.groups for formula in formulas for t in formula.random if not t.field)
    distinct = np.unique(observed)
    if coded or len(distinct) <= 2:
        return distinct, True
    return np.linspace(distinct[0], distinct[-1], _N_POINTS), False


def one_species(table: pd.DataFrame, species: Any) -> pd.DataFrame:
    """Return the rows of one species, or pair of species, from a table of predictions."""
    if table.index.nlevels > 1 and table.index.names[-1] in ("species", "pair"):
        if species not in (known := table.index.unique(-1)):
            raise ValueError(f"Choose the species to draw with species=: one of {listing(known)}.")
        table = table.xs(species, level=-1)
    elif species is not None:
        raise ValueError("species= is for a model of several. Leave it out.")
    return table
