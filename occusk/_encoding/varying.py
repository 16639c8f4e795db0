"""Add the main effect of w to a formula with s(x, by=w) or gp(east, north, by=w)."""

import ast
from dataclasses import replace

from occusk._encoding.design import Columns
from occusk._encoding.formula import parse_expression
from occusk._encoding.table import is_factor
from occusk._encoding.terms import Factor, Formula
from occusk._runtime import warn
from occusk.exceptions import DataWarning


def _by(basis: Factor) -> str | None:
    keywords = getattr(parse_expression(basis.text), "keywords", ())
    values = [each.value for each in keywords if each.arg == "by"]
    return values[0].id if values and isinstance(values[0], ast.Name) else None


def with_mean_effects(formula: Formula, columns: Columns, process: str) -> Formula:
    """Add each numeric `by` covariate as a plain term, unless the formula has a term in it.

    Smooths and fields have a mean of zero. Without the plain term, the covariate's average effect
    would be forced to zero too.
    """
    if not (formula.bases or formula.random):
        return formula
    multipliers = [Factor(by, True, (by,)) for by in map(_by, formula.bases) if by]
    multipliers += [f for term in formula.random if term.field for f in term.effects.factors]
    present = [{v for factor in term for v in factor.variables} for term in formula.terms]
    present += [{name} for basis in formula.bases if not _by(basis) for name in basis.variables]
    present += [set(t.groups) for t in formula.random if t.effects.intercept and not t.field]
    for term in formula.random:
        if term.series and term.series.kind == "rw" and set(term.groups) not in [set(), *present]:
            warn(
                f"In the {process} formula, every walk of {term.text} starts from zero, so the "
                f"groups cannot differ in the first season. Add {term.groups[0]}, or "
                f"(1 | {term.groups[0]}).",
                DataWarning,
            )
    for factor in multipliers:
        if set(factor.variables) in present:
            continue
        present.append(set(factor.variables))
        if not any(is_factor(columns[name]) for name in factor.variables):
            formula = replace(formula, terms=(*formula.terms, (factor,)))
        elif not any(term.field for term in formula.random):
            warn(
                f"The {process} formula has a curve for each level of {factor.text!r}, but each "
                f"has a mean of zero, so the levels cannot differ on average. Add {factor.text} "
                "to the formula.",
                DataWarning,
            )
    return formula
