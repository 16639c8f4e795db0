"""Differences between predictions, with their joint uncertainty."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import check_choice, listing
from occusk._display import Summary
from occusk._encoding.grid import Grid, held_at
from occusk._encoding.projection import through_season
from occusk._encoding.seasons import SEASON, SITE
from occusk._encoding.table import Table
from occusk._fit import (
    INTERVAL_COLUMNS,
    Fit,
    Model,
    final_step,
    fit_of,
    input_names,
    normal_quantile,
)
from occusk._fit.derived import Derived
from occusk._fit.draws import describe
from occusk._typing import TableLike


def contrast(
    model: Model,
    a: Mapping[str, Any],
    b: Mapping[str, Any],
    target: str = "occupancy",
    scale: str = "probability",
    *,
    X: TableLike = None,
    level: float = 0.95,
) -> pd.Series | pd.DataFrame:
    """Return the prediction at `a` minus that at `b`, by the delta method or the posterior.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    a, b : dict
        Values of covariates, by name. A visit or season covariate takes a single value. Random
        terms are zero unless their groups are given. Over several seasons, `"season"` picks one.
    target : str
        As for `predict_interval`.
    scale : {"probability", "link"}
        Under the logit link, "link" gives a log odds ratio.
    X : frame, optional
        Its medians and commonest levels fill in the covariates that `a` and `b` leave out, season
        by season if they give one. Without it, only those that make no difference may be left out.
    level : float

    Returns
    -------
    Series, or for several species a DataFrame with a row for each
        `estimate, se, lower, upper`. A fit without errors of its own gives only the estimate.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_survey
    >>> model = OccupancyMLE("elev", "wind").fit(*make_survey(random_state=0))
    >>> found = contrast(model, {"elev": 1}, {"elev": 0}, scale="link")
    >>> bool(np.isclose(found.estimate, model.params_["occupancy", "elev"]))
    True
    """
    check_choice("scale", scale, ("probability", "link"))
    fit, z = fit_of(model), normal_quantile(level)
    if not isinstance(a, Mapping) or not isinstance(b, Mapping):
        raise ValueError("a and b must each map covariates to values, as in {'elev': 900}.")
    if target == "occupancy" and _has_seasons(fit) and SEASON in (*a, *b):
        seasons = [each.get(SEASON, fit.encoder.structure.seasons.labels[0]) for each in (a, b)]
        encoders = (through_season(fit.encoder, season) for season in seasons)
        fit = max(map(fit.with_encoder, encoders), key=_n_projected)
    link, (first, left_out) = (
        fit.link_of(target),
        _difference(model, fit, a, b, target, scale, X, 0),
    )
    if left_out:
        other = _difference(model, fit, a, b, target, scale, X, 1)[0]
        placed = scale == "probability" and set(left_out) & set(fit.coordinates or ())
        if placed or not np.allclose(first.estimate, other.estimate, rtol=1e-7, atol=1e-10):
            raise ValueError(
                f"The contrast depends on {listing(map(repr, left_out))}. Give each a value in "
                "both a and b, or pass X= to hold it at its median or commonest level."
            )
    if first.draws is not None:
        values = describe(first.draws, level)
    else:
        limits = first.estimate[:, None] + z * first.se[:, None] * [-1, 1]
        bound = 1 if scale == "probability" and link.is_probability else np.inf
        values = np.column_stack([first.estimate, first.se, np.clip(limits, -bound, bound)])
    labels = fit.encoder.structure.sets.get(target, fit.encoder.structure.community)
    table = pd.DataFrame(values, labels, INTERVAL_COLUMNS)
    return table.iloc[0].rename("contrast") if labels is None else table


def pairwise_contrasts(
    model: Model,
    factor: str,
    target: str = "occupancy",
    scale: str = "probability",
    *,
    at: Mapping[str, Any] | None = None,
    X: TableLike = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Return the `contrast` of every pair of a factor's levels, indexed by (a, b).

    `at` holds other covariates at chosen values. Each interval has its own `level`, with no
    allowance for their number.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_survey
    >>> model = OccupancyMLE("1", "visit").fit(*make_survey(100, 3, random_state=0))
    >>> list(pairwise_contrasts(model, "visit", "detection").index)
    [(2, 1), (3, 1), (3, 2)]
    """
    encoder, at = fit_of(model).encoder, dict(at or {})
    check_choice(
        "target",
        target,
        dict.fromkeys(["occupancy", *encoder.structure.members, *encoder.processes]),
    )
    levels = {
        k: v.fitted
        for p in encoder.structure.processes_for(target)
        for k, v in encoder.designs[p].levels.items()
    }
    if target == "occupancy" and _has_seasons(fit_of(model)):
        levels[SEASON] = encoder.structure.seasons.names
    if factor not in levels:
        raise ValueError(
            f"{factor!r} is not a factor of {target}, whose factors are: "
            f"{listing(levels) or 'none'}."
        )
    found = {
        (a, b): contrast(model, at | {factor: a}, at | {factor: b}, target, scale, X=X, level=level)
        for b, a in combinations(levels[factor].tolist(), 2)
    }
    table = pd.concat(found, names=["a", "b"])
    return Summary(table if table.ndim == 2 else table.unstack(sort=False))


def _has_seasons(fit: Fit) -> bool:
    """Say whether there are several seasons, and no covariate overrides the name `season`."""
    layout = fit.encoder.layout
    return layout.structure.n_seasons > 1 and SEASON not in (*layout.names, *layout.visit_columns)


def _n_projected(fit: Fit) -> int:
    """Return the number of seasons for which the fit gives occupancy."""
    structure = fit.encoder.structure
    return structure.n_seasons if structure.projected or structure.chain.is_memoryless else 1


def _refuse_no_effect(fit: Fit, a: Mapping[str, Any], b: Mapping[str, Any], target: str) -> None:
    """Refuse a contrast of covariates that belong only to other processes."""
    formulas = fit.encoder.layout.formulas
    own = {n for p in fit.encoder.structure.processes_for(target) for n in formulas[p].variables}
    own |= {*(fit.coordinates or ()), *[SEASON] * fit.encoder.structure.projected}
    differing = [name for name in a | b if name not in a or name not in b or a[name] != b[name]]  # type: ignore[operator]
    others = [
        p for p, formula in formulas.items() if not set(differing).isdisjoint(formula.variables)
    ]
    if fit.is_linear and others and own.isdisjoint(differing):
        later = " Or give a later 'season' in both." * (target == "occupancy" and _has_seasons(fit))
        raise ValueError(
            f"a and b differ only in {listing(map(repr, differing))}, which the {target} formula "
            f"does not have. Pass target={fit.encoder.structure.name(others[0])!r}.{later}"
        )


def _difference(
    model: Model,
    fit: Fit,
    a: Mapping[str, Any],
    b: Mapping[str, Any],
    target: str,
    scale: str,
    X: TableLike,
    end: int,
) -> tuple[Derived, list[str]]:
    """Return the difference between the predictions at `a` and `b`, and the unset covariates.

    Without X, an unset covariate is filled in with one of two values, chosen by `end` (0 or 1),
    such as the ends of its range. Comparing the two shows whether the contrast depends on it.
    """
    encoder, layout, columns = fit.encoder, fit.encoder.layout, input_names(model)
    behind, filler = encoder.structure.processes_for(target), dict[str, Any]()
    built_in = {
        n: v
        for n, v in layout.built_in(behind[0], layout.n_visits).items()
        if n not in (*layout.names, *layout.visit_columns)
    }
    width = int(np.prod([len(axis) for axis in layout.axes(behind[0])]))
    if target == "occupancy" and _has_seasons(fit):
        width = _n_projected(fit)
        built_in[SEASON] = pd.Categorical(encoder.structure.seasons.labels[:width])
    for process, design in encoder.designs.items():
        usual = dict.fromkeys(design.formula.variables, 1.0 + end)
        usual |= {name: span[end] for name, span in encoder.ranges[process].items()}
        filler |= usual | {name: each.fitted[-end] for name, each in design.levels.items()}
    filler |= {name: 1.0 for own in encoder.structure.told.values() for name in own.values()}
    if layout.sites is not None:
        del filler[SITE]
    placing = [
        name for name in fit.coordinates or () if name not in filler and target == "occupancy"
    ]
    filler = dict.fromkeys(fit.coordinates or (), 1.0 + end) | filler
    if unknown := [name for name in {*a, *b} if name not in (*filler, *built_in, *(columns or ()))]:
        raise ValueError(
            f"The model has no covariate {listing(map(repr, unknown))}. It has "
            f"{listing(filler) or 'none'}."
        )
    groups = {name for process in behind for name in layout.formulas[process].optional_groups}
    wanted = [
        n
        for p in (behind if fit.is_linear else encoder.processes)
        for n in layout.formulas[p].variables
        if n not in built_in and not (n == SITE and layout.sites)
    ]
    typical = {}
    if X is not None:
        grid = Grid(X, [fit_of(model).encoder.layout], unchanged=columns is None)
        if SEASON in built_in and SEASON in (*a, *b):
            grid.follow_seasons([layout])
        frame = pd.DataFrame(grid.rows({}, 1))
        typical = dict(
            (
                frame
                if grid.table.named and Table.of(X).named
                else frame.set_axis(grid.table.names, axis=1)
            ).iloc[0]
        )
    rows, places = [], []
    for k, given in enumerate((a, b)):
        row = {
            c: v for name, v in filler.items() for c in layout.visit_columns.get(name, [name])
        } | typical
        rows.append(
            row
            | {c: v for name, v in given.items() for c in layout.visit_columns.get(name, [name])}
        )
        chosen = {name: given[name] for name in given if name in built_in}
        shown = held_at(built_in, chosen, "", encoder.structure.visits_of(behind[0]))
        places.append(k * width + shown.argmax())
    known = bool(groups & {*a, *b})
    further = [c for own in layout.visit_columns.values() for c in own if c not in layout.names]
    frame = pd.DataFrame(rows).reindex(columns=[*(columns or layout.names), *further])
    frame = final_step(
        model, frame if columns or layout.named else frame.set_axis(range(frame.shape[1]), axis=1)
    )[1]
    left_out = [
        n
        for n in dict.fromkeys(wanted + placing)
        if (known or n not in groups) and not (n in a and n in b)
    ]
    fit = fit.at_one_site().for_groups("known" if known or not encoder.has_groups else "typical")
    found = fit.differences(
        frame, target, np.array(places), fit.link_of(target) if scale == "probability" else None
    )
    if not found.estimate.any():
        _refuse_no_effect(fit, a, b, target)
    return found, left_out if X is None else []
