"""Fit a community of any family: by maximum marginal likelihood, or by sampling."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from occusk._encoding.encoder import Encoded
from occusk._estimation.chains import run_chains, thinning
from occusk._estimation.community_checks import (
    check_prior_scale,
    warn_of_origins,
    warn_of_other_modes,
    warn_of_undetected,
    warn_of_vague_species,
)
from occusk._estimation.community_model import CommunityLayout
from occusk._estimation.fields import coordinates_of, prior_quantiles, with_ranges
from occusk._estimation.marginal import (
    UNBOUNDED_SE,
    component_intervals,
    solve_marginal,
    vast_sds,
    warn_of_laplace,
    warn_of_marginal,
)
from occusk._estimation.priors import DEFAULT_VARIANCE, PriorLike, normal_prior, term_lists
from occusk._estimation.random_terms import components, group_roots, sd_priors
from occusk._estimation.sampled_terms import plain_prior, summary_labels
from occusk._estimation.scale import Scale
from occusk._fit.base import Reported
from occusk._fit.community import (
    CommunityFit,
    CommunityPointFit,
    FactorDraws,
    factor_places,
    record_checksums,
)
from occusk._fit.draws import describe
from occusk._fit.mixed import placed_terms
from occusk._numerics.community.modes import at_highest_modes, highest_modes
from occusk._numerics.community.sampler import CommunityPosterior, community_chain
from occusk._numerics.core.stacks import block_diag
from occusk._numerics.core.threads import own_threads
from occusk._numerics.mcmc.diagnostics import diagnose
from occusk._numerics.mcmc.driver import Schedule
from occusk._numerics.mcmc.posterior import NormalPrior
from occusk._numerics.mixed.marginal import Marginal
from occusk._numerics.mixed.noise import antithetic_noise
from occusk._numerics.mixed.sampler import MixedPosterior
from occusk._numerics.mixed.terms import Mixed
from occusk._numerics.optimize.search import Starts
from occusk._runtime import spawn
from occusk._typing import FloatArray, Seed

#: Draws from the normal approximation of a fit by marginal likelihood.
_N_DRAWS = 1000


def _normal_draws(layout: CommunityLayout, found: Marginal) -> FloatArray:
    """Return antithetic draws of the community's vector, whose errors allow for few species."""
    wide, half = found.widened or found, _N_DRAWS // 2
    half //= min(thinning(1, _N_DRAWS, layout.model.mapping.shape[0]), 5)
    dense, other = np.hstack([wide.shared_root, wide.dense_root]), wide.sparse_root
    other = other[:, np.unique(other.indices)]
    if dense.shape[1] + other.shape[1] <= half:  # The draws can then have the exact covariance.
        dense, other = np.hstack([dense, other.toarray()]), sparse.csr_array((len(dense), 0))
    return found.estimates + antithetic_noise(dense, other, half, np.random.default_rng(0))


def fit_community(
    encoded: Encoded, method: str, n_starts: Starts, *, integrate: bool
) -> tuple[CommunityPointFit, FloatArray, FloatArray]:
    """Return the fit, and the degrees of freedom and weights of the community's smooths."""
    if encoded.encoder.structure.n_factors:
        raise ValueError("Latent factors need BayesianOccupancy. Use that, or leave out n_factors.")
    layout = CommunityLayout.of(encoded, n_starts, centre=True)
    community, placed = layout.model, placed_terms(encoded.encoder)
    # Groups and fields may need better than Laplace's method, which works site by site.
    by_site = any(not each.term.spec.series for each in placed)
    with own_threads():
        model = community.by_site() if by_site else community.by_species()
        start, theta, has_rival = at_highest_modes(community, model, layout.start)
        model, found, shifts = solve_marginal(model, start, method, theta, integrate=integrate)
        modes = highest_modes(community, found.estimates, found.parameters)
        values = _normal_draws(layout, found)
    encoded = with_ranges(encoded, model, found.averaged)
    n, size, back = community.n_coefficients, len(layout.back), layout.back
    root, wider = (
        np.hstack([each.shared_root[:n], each.dense_root[:n]])
        for each in (found, found.widened or found)
    )
    unbounded = np.linalg.norm(root, axis=1) > UNBOUNDED_SE
    unbounded[np.flatnonzero(layout.additive.roughness.penalized)] = False
    n_components = len(layout.component_names)
    rows = np.arange(community.mapping.shape[0]).reshape(community.n_species, -1)[:, :size]
    species = (values @ community.mapping[rows.ravel()].T).reshape(len(values), -1, size) @ back.T
    roots = group_roots(model, np.tile((found.widened or found).averaged, (len(values), 1)))
    fit = CommunityPointFit.of_draws(
        encoded,
        (values[:, :size] @ back.T)[None],
        log_likelihood=found.log_likelihood,
        covariance_root=back @ root[:size],
        converged=found.converged and not unbounded.any(),
        at_boundary=bool(unbounded.any() or vast_sds(model, found)[:n_components].any()),
        coordinates=coordinates_of(encoded.encoder),
        species_draws=species[None],
        reported=Reported(
            layout.terms, layout.to_reported @ found.estimates[:n], layout.to_reported @ root
        ),
        wider_errors=np.linalg.norm(layout.to_reported @ wider, axis=1),
        random=layout.tables(component_intervals(model, found), values, normal=True),
        **layout.effect_fields(values, roots, np.random.default_rng(0)),
    )
    fit.count_parameters((float(found.edf.sum()) if integrate else n) + n_components)
    warn_of_origins(layout)
    warn_of_other_modes(fit.species, modes.elsewhere, has_rival=has_rival)
    warn_of_vague_species(encoded, fit)
    if not warn_of_undetected(encoded):
        names = np.array([" ".join(each) for each in layout.terms])
        vague = names[np.abs(layout.to_reported[:, unbounded]).sum(axis=1) > 0]
        warn_of_marginal(encoded.encoder, layout.component_names, model, found, vague)
        warn_of_laplace(encoded.encoder, found._replace(least_curvature=1.0), shifts)
    roughness = layout.additive.roughness
    weights, sds = roughness.fixed.copy(), found.parameters[n_components:][: len(layout.norms)]
    weights[roughness.free] = layout.norms / (sds**2 + 1e-24)
    return fit, found.edf[:size], weights


def _priors(
    layout: CommunityLayout, scale: Scale, prior: NormalPrior, sd_prior: Any, field_prior: Any
) -> MixedPosterior:
    """Return the priors. Traits are standardised, and their effects have the default variance."""
    community, size = layout.model, len(layout.back)
    model = community.without_data(community.terms, community.n_coefficients)
    of_means = plain_prior(scale, prior, layout.additive, model.plain[model.plain < size])
    n_traits = community.n_coefficients - size
    whole = NormalPrior(
        np.append(of_means.mean, np.zeros(n_traits)),
        block_diag(of_means.precision, np.eye(n_traits) / DEFAULT_VARIANCE),
    )
    scales, quantiles = sd_priors(sd_prior, layout.prior_names, model)
    return MixedPosterior(model, whole, scales, quantiles | prior_quantiles(field_prior, model))


def _factor_draws(
    layout: CommunityLayout,
    model: Mixed,
    parameters: FloatArray,
    loadings: FloatArray,
    values: FloatArray,
    thin: int,
    rng: np.random.Generator,
) -> FactorDraws | None:
    """Return the factors with unit variance, and the loadings that then give their effects."""
    if (factors := layout.model.factors) is None:
        return None
    placed = placed_terms(layout.encoded.encoder)
    k = [each.term.spec.scope for each in placed].index("factors")
    sd = parameters[..., model.parameters[k].start, None, None]
    known = values[:, factors.values] / sd[:, ::thin].reshape(-1, 1, 1).astype(np.float32)
    new = rng.standard_normal((*known.shape[:2], placed[k].new.size), np.float32)
    columns = np.append(placed[k].known, placed[k].new)
    sites = factor_places(layout.encoded, columns), record_checksums(layout.encoded)
    index = pd.MultiIndex.from_arrays(sites)
    return FactorDraws(k, columns, np.dstack([known, new]), loadings * sd, index)


def sample_community(
    scale: Scale,
    priors: tuple[PriorLike, PriorLike, Any, Any],
    n_chains: int,
    n_warmup: int,
    n_draws: int,
    *,
    random_state: Seed,
    **options: Any,
) -> CommunityFit:
    """Run the chains. `priors` holds prior_mean, prior_variance, sd_prior and field_prior."""
    encoded, encoder = scale.encoded, scale.encoded.encoder
    layout = CommunityLayout.of(encoded, "auto", centre=scale.standardize)
    prior = normal_prior(*priors[:2], term_lists(encoder)).shifted(scale.origin)
    posterior = CommunityPosterior(layout.model, _priors(layout, scale, prior, *priors[2:]))
    check_prior_scale(scale, prior, *priors[:2])
    warn_of_undetected(encoded)
    model, (sampling, fresh) = posterior.priors.model, spawn(random_state, 2)
    thin = thinning(
        n_chains,
        n_draws,
        layout.model.size + layout.model.mapping.shape[0] * (encoder.structure.n_factors == 0),
    )
    sampler, schedule = (
        partial(community_chain, posterior, layout.start, n_warmup),
        Schedule(n_warmup, n_draws, thin),
    )
    chains = run_chains(sampler, schedule, n_chains, random_state=sampling, **options)
    scaled, parameters, values = (
        chains.stacked("coefficients"),
        chains.stacked("parameters"),
        chains.joined("values"),
    )
    species = chains.stacked("species") @ layout.back.T
    spreads = components(model, parameters)
    roots = group_roots(model, parameters[:, ::thin].reshape(len(values), -1))
    by_component = describe(spreads.reshape(-1, spreads.shape[2]), 0.95)[:, [0, 2, 3]]
    fit = CommunityFit.of_draws(
        with_ranges(encoded, model, np.median(parameters, axis=(0, 1))),
        scaled[..., : len(layout.back)] @ layout.back.T,
        thin=thin,
        log_likelihood=np.nan,
        divergent=chains.stacked("diverged"),
        coordinates=coordinates_of(encoder),
        species_draws=species,
        species_diagnostics=diagnose(species),
        factors=_factor_draws(
            layout, model, parameters, chains.stacked("loadings"), values, thin, fresh
        ),
        random=layout.tables(by_component, values, normal=False),
        **layout.effect_fields(values, roots, fresh),
    )
    reported = scaled @ layout.to_reported.T
    labels = summary_labels(encoder, model) + [(f"{p} sd", term) for p, term in layout.varying]
    fit.draws = np.dstack([reported, spreads])
    fit.names = pd.MultiIndex.from_tuples([*layout.terms, *labels], names=layout.terms.names)
    fit.reported = Reported.of_draws(layout.terms, reported.reshape(-1, len(layout.terms)))
    by_site = encoded.problem.site_log_likelihood(fit.predictors(encoded))
    fit.log_likelihood = float(by_site.sum(axis=0) @ encoded.problem.weights)
    return fit
