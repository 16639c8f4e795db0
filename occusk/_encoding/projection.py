"""Adapt an encoder to predict in a chosen season, which may lie beyond the fit's.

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
from occusk._encoding.layout import Layout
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


def _refuse_fixed_seasons(layout: Layout, process: str) -> None:
    """Refuse to forecast a process that has a coefficient for each fitted season."""
    if layout.uses_built_in(SEASON, process) and SEASON not in layout.formulas[process].only_groups:
        last, is_change = (
            layout.structure.seasons.labels[-1],
            layout.structure.level(process) == "change",
        )
        raise ValueError(
            f"The {process} formula has a coefficient for each season, and none for the "
            f"{'change from' if is_change else 'seasons after'} {last}. To forecast, use "
            "(1 | season), ar1(season) or covariates in its place."
        )


def _with_seasons(
    encoder: Encoder, labels: tuple[Any, ...], n_values: dict[str, int], **fields: Any
) -> Encoder:
    """Return the encoder for these seasons, in which each process has this number of values."""
    layout, stems = encoder.layout, dict(encoder.layout.visit_columns)
    for process, n in n_values.items():
        if n > layout.structure.width(process):
            _refuse_fixed_seasons(layout, process)
        for stem in stems.keys() & set(layout.formulas[process].variables):
            stems[stem] = _columns_through(stem, layout.visit_columns[stem], n)
    structure = replace(layout.structure, seasons=Seasons(labels, (1,) * len(labels)), **fields)
    layout = replace(layout, structure=structure, visit_columns=stems, n_visits=len(labels))
    return replace(encoder, layout=layout)


def through_season(encoder: Encoder, season: Any) -> Encoder:
    """Return an encoder of the hidden processes that covers this season, and those before it.

    Where seasons are linked by changes, its "occupancy" is that of this season.
    """
    structure, fitted = encoder.structure, fitted_seasons(encoder)
    labels = fitted if is_all(season) else _labels_through(fitted, season)
    if structure.chain.is_memoryless:
        labels = max(labels, fitted, key=len)
        return _with_seasons(encoder, labels, {structure.processes[0]: len(labels)})
    changes = {p: len(labels) - 1 for p in structure.processes if structure.level(p) == "change"}
    return _with_seasons(encoder, labels, changes, projected=True) if labels[1:] else encoder


def in_season(encoder: Encoder, season: Any, target: str) -> Encoder:
    """Return an encoder that predicts a target in one season, or that covers "all" of them.

    The season of a change is the one that it starts from.
    """
    structure, fitted = encoder.structure, fitted_seasons(encoder)
    process = structure.processes[0] if target == "occupancy" else target
    if process not in structure.processes or structure.level(process) == "visit":
        raise ValueError(
            f"season= is for occupancy and its changes. The predictions of {target} cover every "
            "season."
        )
    if structure.level(process) == "site":
        return through_season(encoder, season)
    if is_all(season):
        return encoder
    labels = _labels_through(fitted, season)
    return _with_seasons(
        encoder, max(labels, fitted, key=len), {process: len(labels)}, chosen_season=len(labels) - 1
    )
