"""What a saved model says of how to read a table of new sites for it."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from occusk._encoding.encoder import Encoder
from occusk._encoding.smooths import PenalizedGroups, Varying
from occusk._fit import Model, fit_of, input_names
from occusk._storage import save
from occusk.comparison import ModelAverage
from occusk.io import Survey

#: The options of reading that change what a value means, and so must hold for new sites too.
_LASTING = ("date_origin", "na_values", "text_columns", "dayfirst")


def save_with_reading(model: Model, survey: Survey, options: dict[str, Any]) -> None:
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


def needed_columns(model: Model) -> list[str]:
    fit = fit_of(model)
    own = [*fit.encoder.layout.used_columns, *(fit.coordinates or ())]
    return input_names(model) or list(dict.fromkeys(own))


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
        for variable, levels in _levels(encoder):
            if levels.inferred_type == "string":
                own = columns.keys() & stems.get(variable, [variable])
                columns |= dict.fromkeys(own, pd.Series(levels, dtype=object))
        name = name or (layout.sites and layout.sites.index_name)
    return Survey(pd.DataFrame(columns).rename_axis(name), pd.DataFrame(), stems)


def as_fitted(model: Model, sites: pd.DataFrame) -> pd.DataFrame:
    """Return just the columns that a pipeline had, in their order, if all are there."""
    names = input_names(model)
    return sites[names] if names and set(names) <= set(sites) else sites
