"""Apply a tool for one species to each species of a community."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from occusk._arguments import listing
from occusk._encoding.histories import as_one_table, site_index
from occusk._encoding.species import species_labels
from occusk._fit import Model, find_fit, fit_of, replica
from occusk._runtime import held_warnings, warn

Given = TypeVar("Given")


def is_community(model: object) -> bool:
    fit = find_fit(model) if isinstance(model, Model) else None
    return fit is not None and fit.encoder.structure.community is not None


def each_species(
    model: Model, y: Any = None, positions: Any = None
) -> Iterator[tuple[Any, Model, Any]]:
    """Yield the name, a one-species model and the histories of each species, or of some."""
    fit = fit_of(model)
    structure = fit.encoder.structure
    assert structure.community is not None
    cells, labels = (None, None) if y is None else (structure.read(y), species_labels(y))
    for k in range(len(structure.community)) if positions is None else positions:
        own: Any = None if cells is None else cells[..., k]
        if isinstance(labels, pd.DataFrame):
            columns = labels.columns if structure.sources is None else structure.sources.columns
            own = pd.DataFrame(own, site_index(as_one_table(y)), columns)
        yield structure.community[k], replica(model, fit.of_species(k)), own


def by_species(
    model: Model, y: Any, tool: Callable[[Model, Any], pd.DataFrame], *, last: bool = False
) -> pd.DataFrame:
    """Join the species' tables, with the species as the first or the `last` level of the index."""
    with held_warnings(foreign=False) as caught:
        tables = {name: tool(own, histories) for name, own, histories in each_species(model, y)}
    for category, text in list(dict.fromkeys(caught))[:3]:
        warn(text, category)
    table = pd.concat(tables, names=["species"])
    table.attrs = next(iter(tables.values())).attrs
    return interleaved(table, len(tables)) if last else table


def interleaved(table: pd.DataFrame, n_parts: int) -> pd.DataFrame:
    """Make the first level of the index, whose parts have the same rows, the last."""
    order = np.arange(len(table)).reshape(n_parts, -1).T.ravel()
    return table.iloc[order].reorder_levels([*range(1, table.index.nlevels), 0])


def one_species(model: Given, y: Any, species: Any) -> tuple[Given | Model, Any]:
    """Return the model and histories of the species of a community that a plot is to draw."""
    if not (isinstance(model, Model) and is_community(model)):
        if species is not None:
            raise ValueError("species= is for a community. Leave it out.")
        return model, y
    names: Any = fit_of(model).encoder.structure.species
    if species not in names:
        raise ValueError(f"Choose the species to draw with species=: one of {listing(names)}.")
    return next(each_species(model, y, [names.get_loc(species)]))[1:]
