"""Samplers of one species' coefficients, which they yield in the posterior's scaled coordinates."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from occusk._numerics.mcmc.driver import Iteration, Iterations
from occusk._numerics.mcmc.independence import (
    Adapted,
    StudentMixture,
    adapt_proposal,
    independent_batches,
)
from occusk._numerics.mcmc.metric import DenseMetric
from occusk._numerics.mcmc.nuts import Nuts, Point
from occusk._numerics.mcmc.posterior import Posterior
from occusk._typing import FloatArray

#: With more steps than this for each effective draw, gradients are the better bargain.
SLOWEST_INDEPENDENCE = 12.0
_LEAST_ROUND = 1000
_N_JUMPS = 4


def warm_up(posterior: Posterior, n_warmup: int, rng: np.random.Generator) -> Adapted:
    """Fit the independence proposal, from a normal fit at each mode."""
    # A minor mode gets more than its apparent share, which is only a guess.
    shares = np.maximum(posterior.shares, 0.05)
    first = StudentMixture.guarded(shares / shares.sum(), posterior.modes, posterior.covariances)
    n_points = max(n_warmup, _LEAST_ROUND)
    adapted = adapt_proposal(posterior.log_density, first, n_points, rng)
    if adapted.close or adapted.autocorrelation_time > 5 * SLOWEST_INDEPENDENCE:
        return adapted
    # A skewed posterior can have far shoulders that only a larger sample finds.
    return adapt_proposal(posterior.log_density, adapted.proposal, 4 * n_points, rng, max_rounds=3)


def mend(
    posterior: Posterior, adapted: Adapted, draws: FloatArray, rng: np.random.Generator
) -> Adapted:
    """Fit the proposal again, with a component added where chains were held the longest."""
    points, holds = np.unique(draws.reshape(-1, draws.shape[-1]), axis=0, return_counts=True)
    missed, old = points[np.argsort(-holds)[:2]], adapted.proposal
    wider = StudentMixture.guarded(
        np.append(0.7 * old.shares[:-1] / old.shares[:-1].sum(), [0.3 / len(missed)] * len(missed)),
        np.vstack([old.centres[:-1], missed]),
        np.vstack([(old.factors @ old.factors.mT)[:-1], [adapted.covariance] * len(missed)]),
    )
    mended = adapt_proposal(posterior.log_density, wider, 8 * _LEAST_ROUND, rng, max_rounds=3)
    return replace(mended, close=False)


def independence_chain(
    posterior: Posterior,
    adapted: Adapted,
    n_draws: int,
    rng: np.random.Generator,
) -> Iterator[Iterations]:
    """Make as many steps for each draw as give about one effective draw in two."""
    time = min(adapted.autocorrelation_time, SLOWEST_INDEPENDENCE)
    thin = 1 if adapted.close else math.ceil(time)
    for batch in independent_batches(
        posterior.log_density, adapted.proposal, n_draws, rng, thin=thin
    ):
        yield Iterations(len(batch), {"coefficients": batch})


def nuts_chain(
    posterior: Posterior,
    adapted: Adapted,
    n_warmup: int,
    n_draws: int,
    rng: np.random.Generator,
) -> Iterator[Iteration]:
    """Follow each no-U-turn step with a few independence proposals.

    Each mends the other's fault: gradients lead out of a tail that the proposal misses, and
    proposals cross between modes that no trajectory joins.
    """
    metric = DenseMetric(np.linalg.cholesky(adapted.covariance).astype(float))
    kernel = Nuts(n_warmup, metric=metric, adapt="dense", target_acceptance=0.9)
    proposal, n_steps = adapted.proposal, n_warmup + n_draws
    offers = proposal.draw(n_steps * _N_JUMPS, rng)
    log_weights = posterior.log_density(offers) - proposal.log_density(offers)
    thresholds = log_weights + rng.standard_exponential(len(offers))

    state: FloatArray | Point = posterior.scattered_start(rng)
    for step in range(n_steps):
        state = kernel.step(posterior.log_density_and_gradient, state, rng)
        position = state.position
        log_weight = state.log_density - proposal.log_density(position[None])[0]
        for offer in range(step * _N_JUMPS, (step + 1) * _N_JUMPS):
            if thresholds[offer] > log_weight:
                state = position = offers[offer]
                log_weight = log_weights[offer]
        yield Iteration({"coefficients": position, "diverged": kernel.diverged})
