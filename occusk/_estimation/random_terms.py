"""Set up the random and penalised terms of a mixed model, and tabulate their estimates.

The components are the standard deviations (sds), correlations and ranges of the random terms. The
effects are the values for single groups. Some slopes are fitted on centred covariates, and "as
written" means converted back to the covariates of the user's formula.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from occusk._arguments import listing, positive_number
from occusk._display import Summary
from occusk._encoding.encoder import Encoded, Encoder
from occusk._encoding.series import SeriesTerm
from occusk._estimation.diagnosis import refuse_aliased
from occusk._estimation.fields import positive_quantiles
from occusk._estimation.smooths import penalized_terms, roughness_of
from occusk._fit import INTERVAL_COLUMNS
from occusk._fit.base import RandomTables
from occusk._fit.mixed import PlacedTerm, placed_terms
from occusk._numerics.mixed.terms import (
    SD_PRIOR,
    Mixed,
    NormalTerm,
    PenalizedCoefficients,
)
from occusk._numerics.optimize.additive import Additive
from occusk._numerics.optimize.penalties import Penalty
from occusk._numerics.optimize.scaling import Scaled
from occusk._numerics.optimize.search import search
from occusk._typing import FloatArray

_Z = 1.959964


def group_terms(encoder: Encoder) -> list[NormalTerm]:
    """Return the prior of each random term's effects, which follow all the coefficients."""
    return [each.term.prior(len(encoder.terms) + each.known) for each in placed_terms(encoder)]


def scaled_model(encoded: Encoded) -> tuple[Additive, list[NormalTerm], FloatArray]:
    """Return the well-scaled problem, its terms (random ones first), and an array of norms.

    Each estimated smoothing weight is its norm divided by the square of its sd.
    """
    encoder = encoded.encoder
    if encoder.sampling and encoder.has_groups:
        raise ValueError("Random terms cannot be fitted with sampling weights. Leave out either.")
    additive = Additive.of(encoded.problem, roughness_of(encoder))
    refuse_aliased(encoded, additive.scaled)
    terms, roughness, first = group_terms(encoder), additive.roughness, 0
    norms: list[float] = []
    for _, term, _ in penalized_terms(encoder):
        own = slice(first, first := first + len(term.fixed))
        shapes, fixed = roughness.shapes[own], roughness.fixed[own]
        columns, free = np.flatnonzero(shapes[fixed != 0].any(axis=0)), np.isnan(fixed)
        # At an sd of one, the penalised part of a curve has a mean square of about one.
        norm = np.array([(1 / shape[shape > 0]).sum() for shape in shapes[free]])
        base = np.nan_to_num(fixed) @ shapes[:, columns]
        if len(columns):
            terms.append(
                PenalizedCoefficients(
                    columns[:, None], norm[:, None] * shapes[free][:, columns], base
                )
            )
        norms.extend(norm)
    return additive, terms, np.array(norms)


def starting_coefficients(additive: Additive) -> FloatArray:
    """Return starting coefficients, from a weakly penalised fit without the random effects."""
    problem = additive.scaled.problem
    precision = np.where(additive.roughness.penalized, 0.2 * problem.weights.sum(), 0.1)
    starts = problem.less_offsets(np.zeros((1, len(precision))))
    scaled, penalty = (
        Scaled(problem, np.eye(len(precision)), {}),
        Penalty(np.diag(precision)[None], None, starts),
    )
    return np.asarray(search(scaled, "auto", penalty).coefficients[0])


def _group_codes(encoded: Encoded, placed: PlacedTerm) -> Any:
    if not placed.term.spec.groups:
        return 0
    return placed.term.codes(encoded.variables(placed.process), new=False)[0]


def refuse_confounded(encoded: Encoded, *, has_own_effects: bool = True) -> None:
    """Refuse a random term that has one row in each group, or that repeats the fixed terms."""
    problem, encoder = encoded.problem, encoded.encoder
    for placed in [each for each in placed_terms(encoder) if not each.term.spec.field]:
        k, term = encoder.processes.index(placed.process), placed.term
        start = f"Cannot fit {term.spec.text} in {placed.process}."
        plain = problem.designs[k][:, ~roughness_of(encoder).penalized[problem.slices[k]]]
        if (
            len(term.levels) == len(plain)
            and not term.spec.series
            and problem.weights.max() <= 1
            and (problem.n_datasets == 1 or (has_own_effects and term.spec.scope == "own"))
            and encoder.links[placed.process].name != "log"
        ):
            raise ValueError(
                f"{start} {term.name!r} has {len(term.levels)} distinct values in {len(plain)} "
                "rows. A variance between groups needs several groups, some of several rows."
            )
        if isinstance(term, SeriesTerm):
            codes = term.positions(encoded.variables(placed.process))
            codes += len(term.points) * _group_codes(encoded, placed)
        elif term.spec.effects.intercept and len(term.levels) <= plain.shape[1]:
            codes = _group_codes(encoded, placed)
        else:
            continue
        distinct, codes = np.unique(codes, return_inverse=True)
        if len(distinct) <= plain.shape[1]:
            groups = np.eye(len(distinct))[codes]
            if np.allclose(plain @ np.linalg.lstsq(plain, groups)[0], groups, atol=1e-8):
                raise ValueError(
                    f"{start} The other terms already give each group its own level, so nothing is "
                    "left to estimate its sd from. Keep the fixed terms or the random one."
                )


def component_names(encoder: Encoder) -> list[tuple[str, str, str]]:
    """Return the (process, group, term) of each sd and then each correlation, term by term."""
    return [
        (each.process, each.term.name, name)
        for each in placed_terms(encoder)
        for name in each.term.component_names
    ]


def components(model: Mixed, parameters: FloatArray, *, centred: bool = False) -> FloatArray:
    """Return the sds and correlations of the random effects, from (..., n_parameters).

    They are for the covariates as written, or if `centred` for the centred ones that are fitted.
    """
    pairs = zip(model.terms, model.parameters, strict=True)
    found = [term.components(parameters[..., own], centred=centred) for term, own in pairs]
    return np.concatenate([part for parts in found for part in parts], axis=-1)


def group_roots(model: Mixed, parameters: FloatArray) -> list[FloatArray]:
    """Return each term's L, with L Lᵀ the covariance of a group's effects.

    `parameters` is (n, n_parameters), and each L is (n, n_columns, n_columns).
    """
    pairs = zip(model.terms, model.parameters, strict=True)
    return [term.roots(parameters[:, own])[:, 0] for term, own in pairs if term.is_random]


def as_written(encoder: Encoder) -> Any:
    """Return the sparse matrix from all the fitted effects to those of the columns as written."""
    blocks = (
        sparse.kron(sparse.eye_array(len(each.known) + len(each.new)), each.term.to_written)
        for each in placed_terms(encoder)
    )
    return sparse.csr_array(sparse.block_diag(list(blocks)))


def tables(encoder: Encoder, by_component: FloatArray, by_effect: FloatArray) -> RandomTables:
    """Return the labelled tables of the components and of the fitted groups' effects.

    `by_component` holds an estimate and two limits, and `by_effect` holds `INTERVAL_COLUMNS`.
    """
    labels, known = list[Any](), list[int]()
    for process, term, indices, _ in placed_terms(encoder):
        own, places = term.reported(indices)
        labels += [(process, term.name, *label) for label in own]
        known += places.tolist()
    return random_tables(component_names(encoder), by_component, labels, by_effect[known])


def random_tables(
    names: list[Any], by_component: Any, labels: list[Any], by_effect: Any, *more: str
) -> RandomTables:
    levels = ["process", "group", "term"]
    return RandomTables(
        Summary(by_component, _in_order(names, levels), ["estimate", "lower", "upper"]),
        Summary(by_effect, _in_order(labels, [*levels, "level", *more]), INTERVAL_COLUMNS),
    )


def _in_order(labels: list[Any], names: list[str]) -> pd.MultiIndex:
    """Return a MultiIndex with levels in order of first use, which pandas then takes as sorted."""
    if not labels:
        return pd.MultiIndex.from_tuples([], names=names)
    parts = (pd.factorize(pd.Index(part, dtype=object)) for part in zip(*labels, strict=True))
    codes, levels = zip(*parts, strict=True)
    return pd.MultiIndex(levels, codes, names=names)


def wald(estimate: FloatArray, se: FloatArray) -> FloatArray:
    """Return the estimates, their standard errors and their 95% Wald limits, as columns."""
    return np.column_stack([estimate, se, estimate - _Z * se, estimate + _Z * se])


def prior_names(encoder: Encoder) -> list[str]:
    """Return the key of `sd_prior` for each random term, and then for each smooth."""
    names = [placed.term.name for placed in placed_terms(encoder)]
    return names + [t.label for _, t, _ in penalized_terms(encoder) if any(w != 0 for w in t.fixed)]


def sd_priors(given: Any, names: list[str], model: Mixed) -> tuple[FloatArray, dict[int, Any]]:
    """Read `sd_prior`, which is one prior or a dict of them by group, series or smooth.

    Return the scale of each parameter's half-t prior, and by index the quantiles of any sd that has
    another distribution.
    """
    by_name = dict(given) if isinstance(given, Mapping) else dict.fromkeys(names, given)
    if isinstance(given, Mapping) and any(names[k] in given for k, *_ in model.fields):
        raise ValueError("sd_prior is for groups and smooths. Give a field's prior in field_prior.")
    if unknown := by_name.keys() - set(names):
        raise ValueError(
            f"sd_prior names {listing(unknown)}, but the terms are "
            f"{listing(dict.fromkeys(filter(None, names)))}."
        )
    scales, quantiles = np.full(len(model.first_parameters()), SD_PRIOR), dict[int, Any]()
    for name, term, own in zip(names, model.terms, model.parameters, strict=True):
        prior = by_name.get(name, SD_PRIOR)
        if not isinstance(prior, Mapping):
            scales[own] = positive_number("sd_prior", prior)
            continue
        distribution = prior.get("sd", prior.get("variance"))
        if len(prior) > 1 or not hasattr(distribution, "ppf"):
            raise ValueError(
                f"The sd_prior of {name} must be a number, or map 'sd' or 'variance' to a "
                "distribution of scipy.stats, as in {'variance': invgamma(2, scale=1)}."
            )
        sds = positive_quantiles(distribution, f"The sd_prior of {name}")
        sds = np.sqrt(sds) if "variance" in prior else sds
        units = term.sd_limits(np.ones((term.n_sds, 1)))
        quantiles |= dict(enumerate(sds / units, own.start))
    return scales, quantiles


def community_scales(given: Any, encoder: Encoder, model: Mixed) -> FloatArray:
    """Return the scales of `sd_priors`, and refuse what a community's sampler cannot draw."""
    scales, quantiles = sd_priors(given, prior_names(encoder), model)
    if quantiles or any(each.term.spec.series for each in placed_terms(encoder)):
        raise ValueError(
            "CommunityOccupancy takes no ar1 or rw, and only numbers as its sd_prior. Use "
            "BayesianOccupancy with the family Community."
        )
    return scales
