"""What a community adds to formulas: traits of the species, shared terms and latent factors.

A term with a trait, such as elev:mass, has a part of sites and a part of species. It moves the
community's mean of the first part's coefficient, so it needs no column in any design matrix.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from occusk._arguments import listing
from occusk._encoding.design import Design
from occusk._encoding.formula import parse
from occusk._encoding.seasons import SITE
from occusk._encoding.stems import stem_columns
from occusk._encoding.structure import Structure
from occusk._encoding.table import Table, is_missing
from occusk._encoding.terms import Formula, Random, Term, texts_of
from occusk._typing import BoolArray, FloatArray


def read_traits(traits: Any, species: pd.Index, named: bool) -> pd.DataFrame | None:
    """Return the traits with a row for each species, in order."""
    if traits is None:
        return None
    if isinstance(traits, pd.Series) and traits.name is not None:
        traits = traits.to_frame()
    if not isinstance(traits, pd.DataFrame):
        raise ValueError(
            "traits must be a frame with a row for each species, indexed by their names, not "
            f"{type(traits).__name__}."
        )
    if not named:
        if not traits.index.equals(species):
            raise ValueError(
                f"y does not name its {len(species)} species, so traits cannot be matched to them. "
                "Give y as a frame or a dict, or index traits by 0, 1, 2, … in the order of y."
            )
        return traits.copy()
    if traits.index.has_duplicates:
        raise ValueError(f"traits has {listing(traits.index[traits.index.duplicated()])} twice.")
    if len(absent := species.difference(traits.index, sort=False)):
        raise ValueError(
            f"traits has no row for {listing(absent)}. It must be indexed by the names of the "
            f"species, as with traits.set_index('species'), and has {listing(traits.index, 3)}."
        )
    return traits.loc[species]


def trait_names(structure: Structure) -> list[str]:
    return [] if structure.traits is None else list(map(str, structure.traits.columns))


def for_community(formula: Formula, structure: Structure, process: str, table: Table) -> Formula:
    """Set apart the terms with traits, add any latent factors, and refuse shared() elsewhere."""
    if structure.community is None:
        if formula.shared or any(term.scope == "shared" for term in formula.random):
            raise ValueError(
                f"The {process} formula has shared(), which needs a family of "
                "occusk.families.Community."
            )
        return formula
    traits = set(trait_names(structure)) & set(formula.variables)
    if both := [name for name in traits if table.has(name) or stem_columns(name, table.names)]:
        raise ValueError(f"{listing(map(repr, both))} is in both X and traits. Rename one.")
    plain = tuple(t for t in formula.terms if not any(traits & {*f.variables} for f in t))
    of_traits = tuple(term for term in formula.terms if term not in plain)
    formula = replace(formula, terms=plain, traits=of_traits)
    mixed = [f for t in of_traits for f in t if len({v in traits for v in f.variables}) > 1]
    if mixed or traits & set(formula.variables):
        raise ValueError(
            f"In the {process} formula a trait must be a term of its own or multiply one, as in "
            "mass, elev:mass or elev * log(mass). It cannot be in a smooth, a random term, an "
            "offset, or one function with a covariate."
        )
    if structure.n_factors and process == structure.processes[0]:
        term = Random(Formula(True, ()), (SITE,), False)
        if structure.factor_field is not None:
            term = _factor_field(structure.factor_field, table)
        formula = replace(formula, random=(*formula.random, term._replace(scope="factors")))
    return formula


def _factor_field(text: Any, table: Table) -> Random:
    formula = parse(text, table.names, "factor_field") if isinstance(text, str) else None
    if formula and len(formula.added) == 1 and not (formula.terms or formula.bases):
        for term in formula.random:
            if term.field and term.effects.intercept:
                return term
    raise ValueError(f"factor_field must be one term such as 'gp(east, north)', not {text!r}.")


def _columns_by_term(design: Design) -> dict[frozenset[str], range]:
    terms = [*design.formula.terms, *((basis,) for basis in design.formula.bases)]
    found = {texts_of(t): own for t, (_, own) in zip(terms, design.term_columns, strict=True)}
    return found | ({frozenset(): range(1)} if design.formula.intercept else {})


def shared_columns(design: Design) -> BoolArray:
    """Mark the columns whose coefficients are the same for all the species."""
    found = np.zeros(len(design.names), dtype=bool)
    for term, columns in _columns_by_term(design).items():
        found[columns] = term in design.formula.shared
    return found


class TraitEffect(NamedTuple):
    """One coefficient of a trait: it adds its multiple of `values` to that of a column."""

    name: str
    column: int
    #: (n_species,)
    values: FloatArray


def trait_effects(design: Design, traits: pd.DataFrame | None) -> list[TraitEffect]:
    """Return the coefficients that traits add to one process."""
    if traits is None or not design.formula.traits:
        return []
    table, columns = Table.of(traits.rename(columns=str)), _columns_by_term(design)
    parts: dict[frozenset[str], list[Term]] = {}
    for term in design.formula.traits:
        own = tuple(factor for factor in term if any(map(table.has, factor.variables)))
        parts.setdefault(texts_of(term) - texts_of(own), []).append(own)
    alone, found = [*map(texts_of, parts.get(frozenset(), ()))], []
    for of_sites, terms in parts.items():
        if of_sites not in columns:
            raise ValueError(
                f"A trait multiplies {':'.join(sorted(of_sites)) or 'the intercept'} in "
                f"{design.process}, so that must be a term too. "
                + ("Write * in place of :." if of_sites else "Keep the intercept.")
            )
        formula = Formula(True, tuple(terms))
        variables = {name: table.column(name) for name in formula.variables}
        for name, values in variables.items():
            if (gaps := is_missing(values)).any():
                raise ValueError(
                    f"The trait {name!r} is missing for {listing(traits.index[gaps])}."
                )
        every = np.ones(len(table), dtype=bool)
        learnt, matrix = Design.learn(design.process, formula, variables, every, 1.0 * every)
        is_contrast = any("[T." in design.names[j] for j in columns[of_sites])
        if is_contrast and any(texts_of(term) not in alone for term in terms):
            raise ValueError(
                f"A trait multiplies the factor {':'.join(sorted(of_sites))} in {design.process}, "
                "so the trait must be a term too. Write * in place of :."
            )
        for j in columns[of_sites]:
            prefix = f"{design.names[j]}:" * bool(of_sites)
            pairs = zip(learnt.names[1:], matrix.T[1:], strict=True)
            found += [TraitEffect(prefix + name, j, values) for name, values in pairs]
    return found
