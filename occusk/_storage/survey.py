"""The records of the form of a survey: its family, seasons, species, columns and formulas.

The hidden states and their likelihood are not stored. The family makes them again, from a y without
sites that has the labels of the real one, and from the least and greatest record on each visit.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from occusk._encoding.encoder import Encoder
from occusk._encoding.field import FieldTerm
from occusk._encoding.labels import VisitLabels
from occusk._encoding.layout import Layout
from occusk._encoding.seasons import SITE, Seasons
from occusk._encoding.sites import FittedSites
from occusk._encoding.structure import Structure
from occusk._numerics.core.links import ALL_LINKS, Link
from occusk._runtime import held_warnings
from occusk._storage.codec import Kind, Reader, Writer, record
from occusk.families import Community, SingleSeason
from occusk.families._base import checked
from occusk.models._autologistic import OccupancyOnlyEncoder

_MOST_VISITS, _MOST_CELLS = 1_000_000, 50_000_000


def with_used_traits(family: Any, encoder: Encoder) -> Any:
    """Return a family without the traits that no formula uses."""
    if not (isinstance(family, Community) and isinstance(family.traits, pd.DataFrame)):
        return family
    factors = (f for each in encoder.layout.formulas.values() for term in each.traits for f in term)
    used = {name for factor in factors for name in factor.variables}
    traits = family.traits.loc[:, [str(name) in used for name in family.traits]]
    return clone(family).set_params(traits=traits if used else None)


def _structure(structure: Structure, _: Writer) -> dict[str, Any]:
    sources = structure.sources
    return {
        "family": structure.family,
        "processes": structure.processes,
        "seasons": structure.seasons,
        "species": structure.species,
        "species_named": structure.species_named,
        "sources": None if sources is None else sources.in_given_order(sources.columns, 0),
        "extremes": structure.extremes,
        "detection_by_state": structure.chain is structure.chain_by_factor,
    }


def _without_sites(seasons: Seasons, species: Any, sources: Any, extremes: Any) -> tuple[Any, Any]:
    """Return a y without sites that has the labels of a survey, and cells with its extremes."""
    n_visits, n_species = sum(seasons.sizes), 1 if species is None else len(species)
    if min(seasons.sizes) < 1 or n_visits > _MOST_VISITS or n_visits * n_species > _MOST_CELLS:
        raise ValueError("The survey has an impossible number of visits.")
    columns = sources
    if sources is None and len(seasons.sizes) > 1:
        visits = np.arange(n_visits) - seasons.of_visit.searchsorted(seasons.of_visit)
        names = seasons.kind, "visit"
        columns = pd.MultiIndex.from_arrays([seasons.of_visit + 1, visits + 1], names=names)
    cells = np.zeros((2, n_visits)) if extremes is None else extremes.reshape(2, n_visits)
    y = pd.DataFrame(cells, columns=columns)
    if species is None:
        return y, cells
    return dict.fromkeys(species, y), cells[..., None].repeat(n_species, axis=2)


def _build_structure(
    _: Reader,
    family: Any,
    processes: tuple[str, ...],
    seasons: Seasons,
    species: Any,
    species_named: bool,
    sources: Any,
    extremes: Any,
    detection_by_state: bool,
) -> Structure:
    y, cells = _without_sites(seasons, species, sources, extremes)
    with held_warnings(foreign=False):  # Fitting gave these.
        structure = checked(family or SingleSeason())._structure(y, cells)
    if (structure.processes, structure.seasons.sizes) != (processes, seasons.sizes):
        raise ValueError(
            f"Its family now has the processes {structure.processes}, and had {processes}."
        )
    chain = structure.chain_by_factor if detection_by_state else None
    stored: dict[str, Any] = {"family": family, "seasons": seasons, "extremes": extremes}
    return replace(structure, chain=chain or structure.chain, species_named=species_named, **stored)


_ENCODER = record(
    "survey",
    Encoder,
    "layout designs links missing estimator=owner sampling_weights=sampling added=extras ranges",
)


def _encoder(encoder: Encoder, writer: Writer) -> dict[str, Any]:
    """Describe an encoder without what it knows of unused columns, and note what it reveals."""
    layout, structure = encoder.layout, encoder.structure
    structure = replace(structure, family=with_used_traits(structure.family, encoder))
    if (sites := layout.sites) is not None:
        used = set(layout.used_columns)
        checksums = {name: each for name, each in sites.checksums.items() if name in used}
        unchecked = *sites.unchecked, *(name for name in sites.checksums if name not in used)
        sites = replace(sites, checksums=checksums, unchecked=unchecked)
        writer.revealed["the ids of the sites, with checksums of their covariates"] = None
    for term in (term for each in encoder.extras.values() for term in each.random):
        if isinstance(term, FieldTerm):
            writer.revealed["the coordinates of the sites"] = None
        elif term.spec.groups not in ((SITE,), ()) and 4 * len(term.levels) > layout.n_rows:
            writer.revealed[f"the labels of {term.name!r}, which may identify sites"] = None
    encoder = replace(encoder, layout=replace(layout, structure=structure, sites=sites))
    return _ENCODER.describe(encoder, writer) | {
        "perfect_detection": isinstance(encoder, OccupancyOnlyEncoder)
    }


def _build_encoder(reader: Reader, perfect_detection: bool, **entries: Any) -> Encoder:
    encoder: Encoder = _ENCODER.build(reader, **entries)
    if not tuple(encoder.designs) == tuple(encoder.links) == encoder.processes:
        raise ValueError("A process lacks its design or its link.")
    return OccupancyOnlyEncoder(**vars(encoder)) if perfect_detection else encoder


KINDS = [
    Kind("survey", (Encoder, OccupancyOnlyEncoder), _encoder, _build_encoder),
    Kind("structure", (Structure,), _structure, _build_structure),
    record(
        "layout",
        Layout,
        "columns=names named n_rows n_visits structure formulas visit_columns by_number crs "
        "written=texts visit_labels=labels sites source_columns",
    ),
    record("seasons", Seasons, "labels sizes kind"),
    record("visit labels", VisitLabels, "labels visits seasons"),
    record("sites", FittedSites, "ids=keys index_name checksums unchecked", as_one=False),
    Kind(
        "link",
        lambda v: isinstance(v, Link),
        lambda v, _: {"name": v.name},
        lambda _, name: ALL_LINKS[name],
    ),
]
