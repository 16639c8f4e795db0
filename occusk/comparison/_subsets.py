"""Fit and rank every subset of the terms of a full model."""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any, NamedTuple

import pandas as pd
from sklearn.base import clone

from occusk._arguments import check_count, listing
from occusk._display import Summary
from occusk._encoding.structure import Structure
from occusk._encoding.terms import Formula, Term
from occusk._fit import (
    Model,
    final_prefix,
    fit_of,
)
from occusk._typing import TableLike
from occusk.comparison._candidates import (
    common_histories,
    fit_all,
    fit_quietly,
    formulas_of,
    label,
    name_all,
    pass_on,
    term_label,
    terms_of,
)
from occusk.comparison._rank import refuse_without_criterion, settle_criterion, tabulate

#: The most models to fit, which is the number of subsets of 14 terms.
MOST_SUBSETS = 16_384


class _Choice(NamedTuple):
    """A term of one process."""

    process: str
    term: Term

    def needs(self, other: "_Choice") -> bool:
        """Say whether `other` is marginal to this: x to x:z, or to a power I(x**2)."""
        if other.process != self.process or other == self:
            return False
        if set(other.term) < set(self.term):
            return True
        text, base = (_plain(term_label(choice.term)) for choice in (self, other))
        stem, _, power = text.removeprefix("I(").removesuffix(")").rpartition("**")
        lower = f"I({stem}**{int(power) - 1})" if power.isdigit() else None
        return text.startswith("I(") and base in (stem, lower)


def all_subsets(
    estimator: Model,
    X: TableLike,
    y: Any,
    *,
    keep: Mapping[str, Any] | None = None,
    max_terms: int | None = None,
    criterion: str = "aicc",
    c_hat: float | None = None,
    sample_weight: Any = None,
    n_jobs: int | None = None,
    verbose: bool | None = None,
) -> pd.DataFrame:
    """Fit and rank every subset of the terms of a full model, in all its processes.

    All are fitted to the visits that the full model can use. A factor or a spline is one term. An
    interaction comes only with its main effects, and `I(x^2)` only with `x`, where the full model
    has those. Offsets and terms such as (1 | g) are in every model. More than 16,384 subsets are
    refused.

    Parameters
    ----------
    estimator : estimator or pipeline
        The full model, fitted or not.
    X, y
    keep : dict, optional
        Terms that every model has, as in `{"detection": ["wind"]}`.
    max_terms : int, optional
        The most terms in a model beside those kept, over all the processes.
    criterion, c_hat, sample_weight
        As in `rank_models`.
    n_jobs : int, optional
    verbose : bool, optional
        Whether to show a progress bar. By default one shows on a terminal.

    Returns
    -------
    DataFrame
        The table of `rank_models`.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_survey
    >>> X, y = make_survey(300, random_state=0)
    >>> table = all_subsets(OccupancyMLE("elev + forest", "wind"), X, y)
    >>> len(table), table.index[0]
    (8, 'psi(elev + forest) p(wind)')
    """
    criterion, c_hat = settle_criterion(criterion, c_hat)
    if max_terms is not None:
        check_count("max_terms", max_terms, 0)
    full = fit_quietly(estimator, X, y, sample_weight)[0]
    refuse_without_criterion({label(full): full}, criterion)
    layout = fit_of(full).encoder.layout
    if any(formula.traits or formula.shared for formula in layout.formulas.values()):
        raise ValueError(
            "all_subsets takes no traits or shared() coefficients. List the models for rank_models."
        )
    choices = [_Choice(p, term) for p, own in layout.formulas.items() for term in terms_of(own)]
    kept = _kept(choices, keep, layout.structure)
    free = [choice for choice in choices if choice not in kept]
    subsets = list(islice(_subsets(free, max_terms), MOST_SUBSETS + 1))
    if len(subsets) > MOST_SUBSETS:
        raise ValueError(
            f"These {len(free)} terms make more than {MOST_SUBSETS:,} subsets, which is the limit. "
            "Fix some terms with keep=, lower max_terms=, or select with a lasso penalty."
        )

    prefix, candidates = final_prefix(estimator), []
    for subset in subsets:
        formulas = {}
        for process, own in layout.formulas.items():
            terms = [c.term for c in choices if c.process == process and (c in kept or c in subset)]
            formulas[process] = _formula(terms, own)
        arguments = layout.structure.arguments(formulas).items()
        candidates.append(clone(estimator).set_params(**{prefix + k: v for k, v in arguments}))
    shared = common_histories([full], X, y)
    fitted, caught = fit_all(candidates, X, shared, sample_weight, n_jobs, verbose)
    named = name_all(None, fitted)
    pass_on(list(named), caught)
    return Summary.of(tabulate(named, criterion, c_hat), formulas_of([full]), criterion)


def _plain(text: str) -> str:
    return text.replace(" ", "").replace("`", "").replace("^", "**")


def _kept(choices: list[_Choice], keep: Any, structure: Structure) -> set[_Choice]:
    """Return the terms asked for, with those marginal to them."""
    if not isinstance(keep, Mapping | None):
        raise ValueError(f"keep must be a dict such as {{'detection': ['wind']}}, not {keep!r}.")
    kept = set()
    for process, names in structure.by_process(keep or {}, "keep").items():
        own = {term_label(choice.term): choice for choice in choices if choice.process == process}
        spelled = {_plain(name): choice for name, choice in own.items()} | own
        for name in [names] if isinstance(names, str) else names:
            if (choice := spelled.get(name) or spelled.get(_plain(str(name)))) is None:
                raise ValueError(
                    f"keep names {name!r}, but the {process} terms are {listing(own) or 'none'}."
                )
            kept.add(choice)
    while more := {other for c in kept for other in choices if c.needs(other)} - kept:
        kept |= more
    return kept


def _subsets(free: list[_Choice], most: int | None) -> Iterator[frozenset[_Choice]]:
    """Yield, smallest first, the subsets in which every term has its marginal terms."""
    needs = {choice: {other for other in free if choice.needs(other)} for choice in free}
    level: dict[frozenset[_Choice], None] = {frozenset(): None}
    yield from level
    for _ in range(len(free) if most is None else min(most, len(free))):
        smaller, level = level, {}
        for subset in smaller:
            for choice in free:
                if choice in subset or not needs[choice] <= subset:
                    continue
                if (larger := subset | {choice}) not in level:
                    level[larger] = None
                    yield larger


def _formula(terms: list[Term], full: Formula) -> str | list[str]:
    """Write terms as an argument. Plain columns go as a list, so that no name is parsed."""
    if not terms:
        return " + ".join(["1", *full.added])
    if (
        full.intercept
        and not full.added
        and all(len(term) == 1 and term[0].is_column for term in terms)
    ):
        return [term[0].text for term in terms]
    written = [":".join(f"`{f.text}`" if f.is_column else f.text for f in term) for term in terms]
    return " + ".join(["0"] * (not full.intercept) + written + full.added)
