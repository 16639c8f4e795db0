"""Fit random terms and smooths by maximising their marginal likelihood, and warn of problems.

A field is a spatial term gp(east, north). Plain coefficients are those that no random term or
penalty governs. The components are the standard deviations (sds), correlations and ranges of the
random terms. A root of a covariance matrix is any R for which R Rᵀ is that matrix.
"""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from occusk._arguments import listing
from occusk._encoding.encoder import Encoded, Encoder
from occusk._estimation.diagnosis import term_names, warn_if_not_estimable
from occusk._estimation.fields import coordinates_of, warn_of_ranges, with_ranges
from occusk._estimation.random_terms import (
    as_written,
    component_names,
    components,
    group_roots,
    refuse_confounded,
    scaled_model,
    starting_coefficients,
    tables,
    wald,
)
from occusk._fit.base import normal_quantile
from occusk._fit.mixed import ROOT_STEP, MixedFit, placed_terms
from occusk._numerics.core.threads import own_threads
from occusk._numerics.mixed.choice import LARGE_SHIFT, choose_integration
from occusk._numerics.mixed.marginal import Marginal, maximize_marginal, without_priors
from occusk._numerics.mixed.terms import LARGEST_SD, Groups, Mixed, PenalizedCoefficients
from occusk._runtime import counting, warn
from occusk._typing import BoolArray, FloatArray
from occusk.exceptions import BoundaryWarning, IdentifiabilityWarning

INTEGRATIONS = ("auto", "laplace", "quadrature")
#: On the scale of the link, a smaller sd is zero, and a larger standard error is unbounded.
_ZERO_SD, UNBOUNDED_SE = 0.01, 20.0
#: The precision of a well-scaled coefficient that is integrated under a flat prior.
_FLAT_PRECISION = 1e-4
#: Past this standard error, the likelihood of a well-scaled coefficient is far from normal.
_MAX_NORMAL_SE = 0.6
#: In a model with a field, weights are expanded to copies of sites up to this total.
_MOST_COPIES = 200_000


def _integrated(model: Mixed, coefficients: FloatArray) -> Mixed:
    """Return a model that integrates out the plain coefficients too, as REML does.

    The model is unchanged where that would favour a flat likelihood. One case is quadrature, whose
    groups are small but many, so that little is lost. The other is a model with a field in which
    the data hardly determine some coefficient.
    """
    plain = model.plain
    if not len(plain) or model.by_quadrature is not None:
        return model
    if model.fields and model.community is None:
        information = model.problem.derivatives(coefficients[None]).information[0]
        if np.linalg.eigvalsh(information[np.ix_(plain, plain)])[0] < _MAX_NORMAL_SE**-2:
            return model
    flat = PenalizedCoefficients(
        plain[:, None], np.empty((0, len(plain))), np.full(len(plain), _FLAT_PRECISION)
    )
    return replace(model, terms=[*model.terms, flat])


def with_copies(model: Mixed) -> Mixed:
    """Repeat the sites that have whole weights, since a field's approximation is site by site."""
    weights = model.problem.weights
    if (
        not model.fields
        or weights.max() <= 1
        or (weights % 1).any()
        or weights.sum() > _MOST_COPIES
    ):
        return model
    sites = np.arange(len(weights)).repeat(weights.astype(np.intp))
    return replace(model, problem=model.problem.take(sites).with_weights(np.ones(len(sites))))


def solve_marginal(
    model: Mixed, first: FloatArray, method: str, near: FloatArray | None = None, *, integrate: bool
) -> tuple[Mixed, Marginal, dict[int, float]]:
    """Return the model with its method of integration, its maximum, and Laplace's errors.

    `first` holds starting coefficients, and `near` is any theta near the maximum.
    """
    with counting("Marginal likelihoods") as tick, own_threads() if model.fields else nullcontext():
        model, theta, shifts = choose_integration(model, first, method, tick)
        theta = near if theta is None else theta
        wider = _integrated(model, first) if integrate or model.fields else model
        found = maximize_marginal(wider, first, tick, theta if wider is model else None)
        if model.fields and not integrate:
            found = without_priors(model, found, tick)
    return model, found, shifts or {}


def fit_marginal(
    encoded: Encoded, method: str, *, integrate: bool
) -> tuple[MixedFit, FloatArray, FloatArray]:
    """Return the fit, each coefficient's degrees of freedom, and the smoothing weights.

    With `integrate`, the coefficients are integrated out too, and any field has its prior. Without
    it, a model with a field still takes its standard errors from such a fit.
    """
    refuse_confounded(encoded)
    additive, terms, norms = scaled_model(encoded)
    model, first = Mixed(additive.scaled.problem.stacked, terms), starting_coefficients(additive)
    model, found, shifts = solve_marginal(with_copies(model), first, method, integrate=integrate)
    encoded = with_ranges(encoded, model, found.averaged)

    back, size = additive.scaled.to_original, len(encoded.encoder.terms)

    def uncertainty(of: Marginal) -> dict[str, Any]:
        roots = [np.vstack([back @ r[:size], r[size:]]) for r in (of.shared_root, of.dense_root)]
        return {
            "covariance_root": np.hstack([root[:size] for root in roots]),
            "roots": group_roots(model, of.averaged[None]),
            "shared_root": roots[0],
            "dense_root": roots[1],
            "sparse_root": of.sparse_root,
        }

    errors = np.linalg.norm(np.hstack([found.shared_root, found.dense_root])[:size], axis=1)
    unbounded = errors * abs(model.matrix[:, :size]).max(axis=0).toarray().ravel() > UNBOUNDED_SE
    unbounded[additive.roughness.penalized] = False
    n_components = len(component_names(encoded.encoder))
    fit = MixedFit.of(
        encoded,
        coefficients=back @ found.estimates[:size],
        log_likelihood=found.log_likelihood,
        converged=found.converged and not unbounded.any(),
        at_boundary=bool(unbounded.any() or vast_sds(model, found)[:n_components].any()),
        penalized=integrate,
        random_effects=found.estimates[size:],
        moved_roots=group_roots(model, found.averaged + ROOT_STEP * found.parameter_root.T),
        coordinates=coordinates_of(encoded.encoder),
        fields={
            k: (abs(found.parameters[j]) * term.units[0], found.parameters[j + 1])
            for k, term, j in model.fields
        },
        **uncertainty(found),
    )
    if found.widened:
        fit.widened = replace(fit, **uncertainty(found.widened))
    written = as_written(encoded.encoder)
    effects = wald(written @ fit.random_effects, (fit.widened or fit).effect_errors(written))
    effects[:, 1] = fit.effect_errors(written)
    fit.random = tables(encoded.encoder, component_intervals(model, found), effects)
    fit.count_parameters((float(found.edf.sum()) if integrate else size) + n_components)
    if not warn_if_not_estimable(encoded):
        names = np.array(term_names(encoded))[unbounded]
        warn_of_marginal(encoded.encoder, component_names(encoded.encoder), model, found, names)
        warn_of_laplace(encoded.encoder, found, shifts)
    weights = additive.roughness.fixed.copy()
    weights[additive.roughness.free] = norms / (found.parameters[n_components:] ** 2 + 1e-24)
    return fit, found.edf, weights


def component_intervals(model: Mixed, found: Marginal) -> FloatArray:
    """Return each component with its limits: for a correlation, by Fisher's transformation."""
    estimate, z = components(model, found.parameters), normal_quantile(0.95)
    steps = (
        1e-5
        * found.parameter_root.T
        / np.maximum(np.abs(found.parameter_root).max(axis=0), 1)[:, None]
    )
    slopes = components(model, found.parameters + steps) - components(
        model, found.parameters - steps
    )
    sizes = np.maximum(np.abs(found.parameter_root).max(axis=0), 1)[:, None]
    se, inner = np.linalg.norm(slopes * sizes / 2e-5, axis=0), np.clip(estimate, -0.999, 0.999)
    margin = np.where(inner == estimate, z * se / (1 - inner**2), np.inf)
    limits = np.tanh(np.arctanh(inner)[:, None] + margin[:, None] * [-1, 1])
    for term, own in zip(model.terms, model.parameters, strict=True):
        if term.is_random:
            sds = slice(own.start, own.start + term.n_sds)
            limits[sds] = term.sd_limits(found.limits[sds])
        if isinstance(term, Groups) and term.to_written[0, 1:].any():
            fitted = np.abs(found.parameters[sds]) * term.units
            first = estimate[own.start], z * se[own.start]
            limits[own.start] = _limits_at_origin(*first, term.to_written[0], fitted, limits[sds])
    for *_, j in model.fields:
        limits[j + 1] = np.exp(found.limits[j + 1])
    return np.column_stack([estimate, limits])


def _limits_at_origin(
    estimate: float, margin: float, shifts: FloatArray, sds: FloatArray, limits: FloatArray
) -> FloatArray:
    """Return the limits of the random intercepts' sd at covariates of zero, not at their means.

    The limits of the fitted, centred effects combine as a root sum of squares. Where none of them
    dominates, the correlations matter too, and a share of the delta method's `margin` allows for
    that.
    """
    parts = (shifts * sds) ** 2 + 1e-24
    combined = np.sqrt(shifts[shifts != 0] ** 2 @ limits[shifts != 0] ** 2)
    lower, upper = combined + (estimate - np.sqrt(parts.sum()))
    margin *= np.sqrt(min(1.0, 2 * (1 - np.sum((parts / parts.sum()) ** 2))))
    return np.array([max(min(lower, estimate - margin), 0.0), max(upper, estimate + margin)])


def vast_sds(model: Mixed, found: Marginal) -> BoolArray:
    """Mark the parameters that are sds too large to be taken as finite."""
    vast = ~np.isnan(found.limits[:, 0]) & (np.abs(found.parameters) > 0.5 * LARGEST_SD)
    vast[[j + 1 for *_, j in model.fields]] = False
    return np.asarray(vast)


def warn_of_marginal(
    encoder: Encoder, labels: list[Any], model: Mixed, found: Marginal, unbounded: Any
) -> None:
    """Warn of estimates at a boundary, and of a search that did not converge."""
    names = np.array([f"{p} {g}" if t == "sd" else f"{p} {t} by {g}" for p, g, t in labels])
    is_sd, sizes = ~np.isnan(found.limits[: len(names), 0]), np.abs(found.parameters[: len(names)])
    zero, vast = is_sd & (sizes < _ZERO_SD), vast_sds(model, found)[: len(names)]
    perfect = ~is_sd & (np.abs(components(model, found.parameters, centred=True)) > 0.999)
    ranges = [j + 1 for *_, j in model.fields]
    zero[ranges] = False
    # Species that are alike in one coefficient are usual, and their intervals allow for more.
    zero[len(component_names(encoder)) :] = False
    warn_of_ranges(encoder, model, found.parameters)
    if len(unbounded) or vast.any():
        warn(
            "The fit is at the boundary: the data set no limit to "
            f"{listing([*unbounded, *(f'the sd of {name}' for name in names[vast])])}. Sizes and "
            "standard errors mean nothing. Use fewer terms, or BayesianOccupancy.",
            BoundaryWarning,
        )
    elif not found.converged:
        warn(
            "The search for the variances did not settle. Use fewer random terms, or "
            "BayesianOccupancy.",
            ConvergenceWarning,
        )
    if zero.any() or perfect.any():
        faults = [f"the sd of {name} is estimated as zero" for name in names[zero]]
        faults += [f"{name} is estimated as ±1" for name in names[perfect]]
        warn(
            f"A variance is at its boundary: {listing(faults)}. It may still be larger, as "
            "its interval shows. Simplify that term, or use BayesianOccupancy.",
            BoundaryWarning,
        )


def warn_of_laplace(encoder: Encoder, found: Marginal, shifts: dict[int, float]) -> None:
    """Warn of a poor Laplace approximation. `shifts` is each term's error, in standard errors."""
    if poor := [placed_terms(encoder)[k].term for k, s in shifts.items() if s > LARGE_SHIFT]:
        warn(
            f"The Laplace approximation of {listing(term.spec.text for term in poor)} moves an "
            f"estimate by about {max(shifts.values()):.1f} standard errors. Pass "
            "integration='quadrature', which is slow beside other terms, or use BayesianOccupancy.",
            IdentifiabilityWarning,
        )
    elif found.least_curvature < 0.3:
        warn(
            "The likelihood of some groups is far from normal in their effects, so the Laplace "
            "approximation is unreliable. Use BayesianOccupancy.",
            IdentifiabilityWarning,
        )
