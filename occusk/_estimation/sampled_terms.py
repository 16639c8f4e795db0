"""Sample the posterior of a model with random or smooth terms."""

from functools import partial
from typing import Any

import numpy as np

from occusk._encoding.encoder import Encoder
from occusk._estimation.chains import run_chains, thinning
from occusk._estimation.fields import coordinates_of, prior_quantiles, with_ranges
from occusk._estimation.priors import DEFAULT_VARIANCE
from occusk._estimation.random_terms import (
    as_written,
    component_names,
    components,
    group_roots,
    prior_names,
    refuse_confounded,
    scaled_model,
    sd_priors,
    starting_coefficients,
    tables,
)
from occusk._estimation.scale import Scale
from occusk._estimation.smooths import penalized_terms
from occusk._fit.draws import describe
from occusk._fit.mixed import MixedDrawsFit, placed_terms
from occusk._numerics.mcmc.driver import Schedule
from occusk._numerics.mcmc.posterior import NormalPrior
from occusk._numerics.mixed.sampler import MixedPosterior, mixed_chain
from occusk._numerics.mixed.terms import Mixed
from occusk._numerics.mixed.transport import suits_transport, transport_chain
from occusk._numerics.optimize.additive import Additive
from occusk._runtime import spawn
from occusk._typing import FloatArray, IntArray, Seed


def plain_prior(
    scale: Scale, prior: NormalPrior, additive: Additive, plain: IntArray
) -> NormalPrior:
    """Return the prior of the unpenalised, fixed coefficients on the solver's scale.

    The linear part of a smooth gets the default variance, relative to its column's mean square.
    """
    encoded = scale.encoded
    to_prior = np.linalg.solve(scale.to_original, additive.scaled.to_original)
    precision, mean = prior.precision.copy(), prior.mean.copy()
    for process, _, place in penalized_terms(encoded.encoder):
        k, first = (
            encoded.encoder.processes.index(process),
            encoded.encoder.positions(process).start,
        )
        basis = scale.problem.designs[k][:, place.start - first : place.stop - first]
        precision[place], precision[:, place], mean[place] = 0.0, 0.0, 0.0
        precision[place, place] = np.diag((basis**2).mean(axis=0) / DEFAULT_VARIANCE)
    to_prior, precision = to_prior[np.ix_(plain, plain)], precision[np.ix_(plain, plain)]
    return NormalPrior(np.linalg.solve(to_prior, mean[plain]), to_prior.T @ precision @ to_prior)


def sample_terms(
    scale: Scale,
    prior: NormalPrior,
    sd_prior: Any,
    field_prior: Any,
    n_chains: int,
    n_warmup: int,
    n_draws: int,
    *,
    random_state: Seed,
    **options: Any,
) -> MixedDrawsFit:
    """Run the Markov chains of a mixed model, and return its fit."""
    encoded, encoder = scale.encoded, scale.encoded.encoder
    refuse_confounded(encoded)
    additive, terms, _ = scaled_model(encoded)
    model = Mixed(additive.scaled.problem.stacked, terms)
    scales, quantiles = sd_priors(sd_prior, prior_names(encoder), model)
    posterior = MixedPosterior(
        model,
        plain_prior(scale, prior, additive, model.plain),
        scales,
        quantiles | prior_quantiles(field_prior, model),
    )
    start = starting_coefficients(additive)[model.plain]
    thin, (sampling, fresh) = (
        thinning(n_chains, n_draws, 1 + model.matrix.shape[1]),
        spawn(random_state, 2),
    )
    sampler, schedule = (
        partial(
            transport_chain if suits_transport(model) else mixed_chain, posterior, start, n_warmup
        ),
        Schedule(n_warmup, n_draws, thin),
    )
    chains = run_chains(sampler, schedule, n_chains, random_state=sampling, **options)

    scaled, parameters, effects = map(chains.stacked, ("coefficients", "parameters", "effects"))
    fields = random_term_arguments(encoder, model, parameters, effects, thin, fresh)
    mean = np.append(scaled.mean(axis=(0, 1)), effects.mean(axis=(0, 1)))
    return MixedDrawsFit.of_draws(
        with_ranges(encoded, model, np.median(parameters, axis=(0, 1))),
        scaled @ additive.scaled.to_original.T,
        thin=thin,
        log_likelihood=model.slopes(model.offset + model.matrix @ mean)[0].sum(),
        divergent=chains.stacked("diverged"),
        coordinates=coordinates_of(encoder),
        **fields,
    )


def summary_labels(encoder: Encoder, model: Mixed) -> list[tuple[str, str]]:
    """Return the row of `summary` for each sd, correlation and range of the random terms."""
    names = component_names(encoder)
    labels = [(f"{p} {'cor' if t.startswith('cor(') else 'sd'}", f"{t} | {g}") for p, g, t in names]
    for placed, own in zip(placed_terms(encoder), model.parameters, strict=False):
        if placed.term.spec.field or placed.term.spec.series:
            labels[own] = [(f"{p} {t}", g) for p, g, t in names[own]]
    return labels


def random_term_arguments(
    encoder: Encoder,
    model: Mixed,
    parameters: FloatArray,
    effects: FloatArray,
    thin: int,
    rng: np.random.Generator,
) -> dict[str, Any]:
    """Return the keyword arguments of `MixedDrawsFit.of_draws` that describe the random terms.

    `parameters` and `effects` have chains and draws as their first axes. Only `effects` is thinned.
    """
    if not (names := component_names(encoder)):
        return {"extra": {}}
    effects, values = np.concatenate(effects), components(model, parameters)
    roots = group_roots(model, parameters[:, ::thin].reshape(len(effects), -1))
    for placed, root in zip(placed_terms(encoder), roots, strict=True):
        effects[:, placed.new] = rng.standard_normal((len(root), *placed.new.shape)) @ root.mT
    labels = summary_labels(encoder, model)
    by_component = describe(values.reshape(-1, len(names)), 0.95)[:, [0, 2, 3]]
    return {
        "extra": dict(zip(labels, np.moveaxis(values, 2, 0), strict=True)),
        "random": tables(
            encoder, by_component, describe(effects @ as_written(encoder).T, 0.95).astype(float)
        ),
        "random_effects": effects,
        "roots": roots,
    }
