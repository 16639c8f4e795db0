"""Read normal priors on the coefficients: a number, a value for each term, or a covariance.

A process is one part of the model with its own formula, such as occupancy or detection.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from occusk._encoding.encoder import Encoder
from occusk._estimation.scale import Scale
from occusk._numerics.core.stacks import block_diag
from occusk._numerics.mcmc.posterior import NormalPrior
from occusk._typing import BoolArray, FloatArray

#: A number, or a mapping from process to a number, a list, a mapping by term or a matrix.
PriorLike: TypeAlias = Any

#: Nearly flat on the probability scale, for the intercept of a logit model.
DEFAULT_VARIANCE = 2.72
_DEFAULTS = {"prior_mean": 0.0, "prior_variance": DEFAULT_VARIANCE}


def normal_prior(
    mean: PriorLike, variance: PriorLike, terms: Mapping[str, Sequence[str]]
) -> NormalPrior:
    """Return the prior of all coefficients. `terms` lists each process's terms, in order."""
    means = _by_process("prior_mean", mean, terms)
    variances = _by_process("prior_variance", variance, terms)
    centres, precisions = [], []
    for process, names in terms.items():
        centres.append(_values("prior_mean", process, means[process], list(names)))
        spread = _values("prior_variance", process, variances[process], list(names))
        precisions.append(_precision(process, spread))
    return NormalPrior(np.concatenate(centres), block_diag(*precisions))


def term_lists(encoder: Encoder) -> dict[str, Sequence[str]]:
    """Return the names of the coefficients, under the name of each process as users see it."""
    return {
        name: [encoder.term(p, term) for p in members for term in encoder.designs[p].names]
        for name, members in encoder.structure.members.items()
    }


def chosen_terms(mean: PriorLike, variance: PriorLike, encoder: Encoder) -> BoolArray:
    """Mark the terms with a prior of their own, which is taken to suit their units."""
    terms, chosen = term_lists(encoder), []
    for name, prior in ("prior_mean", mean), ("prior_variance", variance):
        chosen.append(
            [
                term in given if isinstance(given, Mapping | pd.Series) else np.ndim(given) > 0
                for process, given in _by_process(name, prior, terms).items()
                for term in terms[process]
            ]
        )
    # A smooth has a prior of its own.
    smooth = [
        j >= len(d.names) - sum(len(b.names) for b in d.bases)
        for d in encoder.designs.values()
        for j in range(len(d.names))
    ]
    return np.asarray(np.any([*chosen, smooth], axis=0))


def coefficient_prior(scale: Scale, mean: PriorLike, variance: PriorLike) -> NormalPrior:
    """Return the prior of a survey's coefficients, and warn if their scale decides the answer."""
    encoder = scale.encoded.encoder
    prior = normal_prior(mean, variance, term_lists(encoder)).shifted(scale.origin)
    scale.check(prior.penalty, "prior", chosen=chosen_terms(mean, variance, encoder))
    return prior


def _by_process(name: str, given: PriorLike, terms: Mapping[str, Sequence[str]]) -> dict[str, Any]:
    """Return the part of a prior argument that applies to each process, or its default."""
    if isinstance(given, pd.Series) and given.index.nlevels == 2:
        given = {process: given[process] for process in given.index.unique(0)}
    if isinstance(given, int | float | np.number):
        return dict.fromkeys(terms, given)
    if not isinstance(given, Mapping) or not set(given) <= set(terms):
        raise ValueError(
            f"{name} must be a number, or a dict with the keys {' or '.join(map(repr, terms))}, "
            f"such as {{'occupancy': {{'Intercept': 1}}, 'detection': 2}}. Got {given!r}."
        )
    return {process: given.get(process, _DEFAULTS[name]) for process in terms}


def _values(name: str, process: str, given: Any, terms: list[str]) -> FloatArray:
    """Return a vector over the terms or, for a variance, perhaps a matrix."""
    where = f"{name} for {process}"
    if isinstance(given, Mapping | pd.Series):
        if unknown := [term for term in dict(given) if term not in terms]:
            raise ValueError(f"{where} names {unknown}, but the terms are {terms}.")
        given = [given.get(term, _DEFAULTS[name]) for term in terms]
    elif isinstance(given, pd.DataFrame):
        if not set(given.index) == set(given.columns) == set(terms):
            raise ValueError(f"The rows and columns of {where} must be named {terms}.")
        given = given.loc[terms, terms]
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{where} must hold numbers. Got {given!r}.") from None
    size = len(terms)
    shapes = [(), (size,), (size, size)] if name == "prior_variance" else [(), (size,)]
    if values.shape not in shapes:
        raise ValueError(
            f"{where} has shape {values.shape}, but there are {size} terms: {terms}. Give one "
            "number, one for each term, or a dict by term."
        )
    if not np.isfinite(values).all():
        raise ValueError(f"{where} must be finite. For a vague prior use a variance such as 100.")
    return np.full(size, values) if values.ndim == 0 else values


def _precision(process: str, spread: FloatArray) -> FloatArray:
    """Return the precision matrix, from a vector of variances or a covariance matrix."""
    covariance = np.diag(spread) if spread.ndim == 1 else spread
    if (covariance.diagonal() <= 0).any():
        raise ValueError(f"prior_variance for {process} must be positive.")
    units = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    correlation = covariance / units
    if not np.allclose(correlation, correlation.T) or np.linalg.eigvalsh(correlation)[0] < 1e-12:
        raise ValueError(
            f"prior_variance for {process} must be a symmetric, positive definite matrix."
        )
    return np.asarray(np.linalg.inv((correlation + correlation.T) / 2) / units)
