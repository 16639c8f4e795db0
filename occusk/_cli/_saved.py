"""What a saved model says of how to read a table of new sites for it."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from occusk._arguments import listing
from occusk._cli._messages import tell
from occusk._encoding.encoder import Encoder
from occusk._encoding.smooths import PenalizedGroups, Varying
from occusk._fit import Model, fit_of, input_names
from occusk._fit.access import array_names
from occusk._runtime import warn
from occusk._storage import save
from occusk._storage.steps import text_levels
from occusk.comparison import ModelAverage
from occusk.exceptions import DataWarning
from occusk.io import Survey
from occusk.io._survey import Reading
from occusk.io._table import is_missing

#: The options of reading that change what a value means, and so must hold for new sites too.
_LASTING = ("date_origin", "na_values", "text_columns", "dayfirst")


def save_with_reading(
    model: Model, survey: Survey, aliases: dict[str, str], options: dict[str, Any]
) -> None:
    """Save a model with the options by which its survey was read, and say what is not saved."""
    if options["bootstrap"]:
        warn(
            "The saved model has its own errors, if any, and not those of --bootstrap.", DataWarning
        )
    if aliases:
        tell(
            f"The saved model spells {listing(aliases)} as the formula does. Rasters and Python "
            "need that spelling."
        )
    reading = {name: options[name] for name in _LASTING if options[name] is not None}
    fit_of(model).reading = reading | {"site": survey.X.index.name}
    save(model, options["save"])


def members(model: Model | ModelAverage) -> list[Model]:
    return list(model.models.values()) if isinstance(model, ModelAverage) else [model]


def reading_of(model: Model | ModelAverage) -> dict[str, Any]:
    """Return the options with which `occusk fit` read the survey, if it was that which saved it."""
    return fit_of(members(model)[0]).reading


def _levels(encoder: Encoder) -> Iterator[tuple[str, pd.Index]]:
    """Yield each variable whose values are labels, with those that the fit saw."""
    random = [term for each in encoder.extras.values() for term in each.random]
    for design in *encoder.designs.values(), *(term.effects for term in random):
        yield from ((name, each.fitted.append(each.idle)) for name, each in design.levels.items())
        for basis in design.bases:
            if isinstance(basis, PenalizedGroups | Varying) and basis.levels is not None:
                yield basis.variable, basis.levels
    for term in random:
        if len(term.spec.groups) == 1:
            yield term.spec.groups[0], term.levels


def _check_readable(variable: str, levels: pd.Index) -> None:
    """Refuse levels that a reader would take for one another, and warn of missing ones."""
    if (alike := levels.str.strip().duplicated(keep=False)).any():
        raise ValueError(
            f"{variable!r} has the levels {listing(map(repr, levels[alike]))}, which differ only "
            "in spaces. A file cannot tell them apart, so predict from Python."
        )
    if (missing := is_missing(levels.to_numpy(object), Reading())).any():
        warn(
            f"{variable!r} has the level {levels[missing][0]!r}, which in a file means a missing "
            "value. Predict for those sites from Python.",
            DataWarning,
        )


def needed_columns(model: Model) -> list[str]:
    fit = fit_of(model)
    own = [*fit.encoder.layout.used_columns, *(fit.coordinates or ())]
    return array_names(model) or input_names(model) or list(dict.fromkeys(own))


def as_survey(model: Model | ModelAverage) -> Survey:
    """Return a survey that has the model's columns and their labels, for `read_sites` to follow."""
    columns, stems, name = (
        dict[str, pd.Series](),
        dict[str, list[str]](),
        reading_of(model).get("site"),
    )
    for member in members(model):
        encoder = fit_of(member).encoder
        layout = encoder.layout
        columns = {name: pd.Series(dtype=float) for name in needed_columns(member)} | columns
        stems |= {s: own for s, own in layout.visit_columns.items() if set(own) <= columns.keys()}
        for variable, levels in *_levels(encoder), *text_levels(member):
            if levels.inferred_type == "string":
                _check_readable(variable, levels)
                own = columns.keys() & stems.get(variable, [variable])
                columns |= dict.fromkeys(own, pd.Series(levels, dtype=object))
        name = name or (layout.sites and layout.sites.index_name)
    return Survey(pd.DataFrame(columns).rename_axis(name), pd.DataFrame(), stems)


def as_fitted(model: Model | ModelAverage, sites: pd.DataFrame) -> pd.DataFrame:
    """Return the columns that a pipeline or an array had, in their order."""
    first = members(model)[0]
    if not (names := array_names(first) or input_names(first)):
        return sites
    if absent := [name for name in names if name not in sites]:
        if array_names(first):
            raise ValueError(
                "The model was fitted to an array, so the sites need the columns "
                f"{listing(names)}. They lack {listing(absent)}."
            )
        return sites
    return sites[names].set_axis(range(len(names)), axis=1) if array_names(first) else sites[names]
