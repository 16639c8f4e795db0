"""Independence Metropolis–Hastings and no-U-turn samplers of one species' coefficients.

Both yield draws in the scaled coordinates of the `Posterior`. Both use an `Adapted` proposal: a
mixture of Student distributions that `warm_up` fits to the posterior.
"""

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

#: Above this many independence steps per effective draw, the no-U-turn sampler is more efficient.
SLOWEST_INDEPENDENCE = 12.0
#: The fewest points in a round of adaptation.
_MIN_POINTS = 1000
#: The number of independence proposals after each no-U-turn step.
_N_JUMPS = 4


def warm_up(posterior: Posterior, n_warmup: int, rng: np.random.Generator) -> Adapted:
    """Fit the independence proposal, starting from a Laplace approximation at each mode."""
    # Give a minor mode extra weight, since its estimated share of the mass is rough.
    shares = np.maximum(posterior.shares, 0.05)
    first = StudentMixture.defensive(shares / shares.sum(), posterior.modes, posterior.covariances)
    n_points = max(n_warmup, _MIN_POINTS)
    adapted = adapt_proposal(posterior.log_density, first, n_points, rng)
    if adapted.close or adapted.autocorrelation_time > 5 * SLOWEST_INDEPENDENCE:
        return adapted
    # A skewed posterior can have mass far from the mode, which only a larger sample finds.
    return adapt_proposal(posterior.log_density, adapted.proposal, 4 * n_points, rng, max_rounds=3)


def refit_proposal(
    posterior: Posterior, adapted: Adapted, draws: FloatArray, rng: np.random.Generator
) -> Adapted:
    """Fit the proposal again, adding components at the two points where chains stuck longest."""
    points, repeats = np.unique(draws.reshape(-1, draws.shape[-1]), axis=0, return_counts=True)
    missed, old = points[np.argsort(-repeats)[:2]], adapted.proposal
    wider = StudentMixture.defensive(
        np.append(0.7 * old.shares[:-1] / old.shares[:-1].sum(), [0.3 / len(missed)] * len(missed)),
        np.vstack([old.centres[:-1], missed]),
        np.vstack([(old.factors @ old.factors.mT)[:-1], [adapted.covariance] * len(missed)]),
    )
    refitted = adapt_proposal(posterior.log_density, wider, 8 * _MIN_POINTS, rng, max_rounds=3)
    return replace(refitted, close=False)


def independence_chain(
    posterior: Posterior,
    adapted: Adapted,
    n_draws: int,
    rng: np.random.Generator,
) -> Iterator[Iterations]:
    """Run the independence sampler, thinned to an effective size of about half the draws."""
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

    The two moves complement each other. Gradients lead out of a tail that the proposal misses, and
    proposals cross between modes that no trajectory joins.
    """
    metric = DenseMetric(np.linalg.cholesky(adapted.covariance).astype(float))
    kernel = Nuts(n_warmup, metric=metric, adapt="dense", target_acceptance=0.9)
    proposal, n_steps = adapted.proposal, n_warmup + n_draws
    candidates = proposal.draw(n_steps * _N_JUMPS, rng)
    log_weights = posterior.log_density(candidates) - proposal.log_density(candidates)
    thresholds = log_weights + rng.standard_exponential(len(candidates))

    state: FloatArray | Point = posterior.scattered_start(rng)
    for step in range(n_steps):
        state = kernel.step(posterior.log_density_and_gradient, state, rng)
        position = state.position
        log_weight = state.log_density - proposal.log_density(position[None])[0]
        for candidate in range(step * _N_JUMPS, (step + 1) * _N_JUMPS):
            if thresholds[candidate] > log_weight:
                state = position = candidates[candidate]
                log_weight = log_weights[candidate]
        yield Iteration({"coefficients": position, "diverged": kernel.diverged})
