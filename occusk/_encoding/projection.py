"""Adapt an encoder to predict occupancy in a chosen season, which may lie beyond the fit's.

A change is the transition from one season to the next. A stem is the name of a covariate with a
column for each season, as `rain` is of rain1, rain2, …
"""

import re
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from occusk._arguments import listing
from occusk._encoding.encoder import Encoder
from occusk._encoding.seasons import SEASON, Seasons

#: The most seasons by which a forecast may go beyond the fit.
_FURTHEST = 200


def is_all(season: Any) -> bool:
    return isinstance(season, str) and season == "all"


def fitted_seasons(encoder: Encoder) -> tuple[Any, ...]:
    if encoder.structure.n_seasons == 1:
        raise ValueError("season= is for a family of several seasons, and this model is of one.")
    return encoder.structure.seasons.labels


def _labels_through(labels: tuple[Any, ...], season: Any) -> tuple[Any, ...]:
    """Return the season labels up to this one, continuing numeric labels at their last spacing."""
    if np.ndim(season) == 0 and season in labels:
        return labels[: labels.index(season) + 1]
    numeric = all(isinstance(label, Real) for label in (*labels, season))
    if numeric and (step := labels[-1] - labels[-2]) > 0:
        ahead = (season - labels[-1]) / step
        if 0 < ahead <= _FURTHEST and ahead % 1 == 0:
            return *labels, *(labels[-1] + step * k for k in range(1, int(ahead) + 1))
    raise ValueError(
        f"The season {season!r} is not one of the model's ({listing(map(repr, labels), 12)}), nor "
        "one that continues their numbering."
        + " It must be a number, not text." * (isinstance(season, str) and season.isdigit())
        + " For the years in y's names, leave seasons= out of the family." * (labels[0] == 1)
    )


def _columns_through(stem: str, columns: list[str], n: int) -> list[str]:
    """Return the first `n` columns of a season covariate, numbering any further ones likewise."""
    last, before = (re.fullmatch(r"(.*?)(\d+)", name) for name in (columns * 2)[:-3:-1])
    if last is None or before is None:
        return [*columns, *(f"{stem}{k + 1}" for k in range(len(columns), n))][:n]
    step, width = max(int(last[2]) - int(before[2]), 1), len(last[2])
    further = (f"{last[1]}{int(last[2]) + step * k:0{width}d}" for k in range(1, n))
    return [*columns, *further][:n]


def through_season(encoder: Encoder, season: Any) -> Encoder:
    """Return an encoder whose "occupancy" is of this season. It needs the changes before it."""
    layout, structure, fitted = encoder.layout, encoder.structure, fitted_seasons(encoder)
    labels = _labels_through(fitted, season)
    if len(labels) == 1:
        return encoder
    changes = {p: f for p, f in layout.formulas.items() if structure.level(p) == "change"}
    stems = dict(layout.visit_columns)
    for process, formula in changes.items():
        by_season = layout.uses_built_in(SEASON, process) and SEASON not in formula.only_groups
        if by_season and len(labels) > len(fitted):
            raise ValueError(
                f"The {process} formula has a coefficient for each season, and none for the change "
                f"from {fitted[-1]}. To forecast, use (1 | season) or covariates in its place."
            )
        for stem in stems.keys() & set(formula.variables):
            stems[stem] = _columns_through(stem, layout.visit_columns[stem], len(labels) - 1)
    seasons = Seasons(labels, (1,) * len(labels))
    structure = replace(structure, seasons=seasons, projected=True)
    layout = replace(layout, structure=structure, visit_columns=stems, n_visits=len(labels))
    return replace(encoder, layout=layout)
