"""The exact posterior probability of the 95% intervals of a variational approximation.

This coverage is estimated by importance sampling, with the Laplace approximation at the posterior
modes as a control variate. The solver's units are those of the designs with orthonormal columns.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from occusk._numerics.mcmc.independence import StudentMixture, log_sum_exp
from occusk._numerics.mcmc.normal_mixture import NormalMixture
from occusk._numerics.mcmc.posterior import Posterior
from occusk._typing import BoolArray, FloatArray

#: The pairs of draws that each stage adds, and the limit on pairs × visits above which none is run.
_STAGES, _MOST_WORK = (250, 350, 1400), 3_000_000
#: A coverage with a standard error below this is precise enough, even near the threshold.
_PRECISE = 0.006


def _limits(posterior: Posterior, parts: list[NormalMixture]) -> tuple[FloatArray, FloatArray]:
    """Return a map to the coefficients in both units, the user's first, and their 95% limits."""
    back = posterior.to_original
    pairs = zip(parts, posterior.problem.slices, strict=True)
    inner = [part.mapped(np.asarray(np.linalg.inv(back[own, own]), float)) for part, own in pairs]
    limits = [np.concatenate([q.quantile(tail) for q in parts + inner]) for tail in (0.025, 0.975)]
    return np.vstack([back, np.eye(len(back))]), np.array(limits)


def _controlled_mean(
    values: BoolArray, weights: FloatArray, known: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the means under `weights[0]` and their standard errors, using a control variate.

    The control is the mean under `weights[1]`, whose true value is `known`. Consecutive draws are
    antithetic pairs.
    """
    means = weights @ values
    errors = weights[..., None] * (values - means[:, None])
    own, control = errors[:, ::2] + errors[:, 1::2]
    slope = np.vecdot(own.T, control.T) / (np.vecdot(control.T, control.T) + 1e-300)
    slope = slope.clip(0, 1)
    return means[0] + slope * (known - means[1]), np.linalg.norm(own - slope * control, axis=0)


def coverage(posterior: Posterior, parts: list[NormalMixture], enough: float) -> FloatArray:
    """Return the posterior probability of each coefficient's approximate 95% interval.

    `parts` are the approximations for occupancy and detection. The result is the lesser of the
    coverages in the user's units and in the solver's, whose intercept is the predictor at an
    average site. A large survey uses the Laplace approximation alone. In a small one, importance
    sampling from a fixed seed corrects it, until each coverage is precise or clearly above
    `enough`.
    """
    matrix, limits = _limits(posterior, parts)
    factors = np.asarray(np.linalg.cholesky(posterior.covariances), float)
    normals = NormalMixture(posterior.shares, posterior.modes, factors)
    mapped = normals.mapped(matrix)
    below = special.ndtr((limits[:, None] - mapped.means) / np.linalg.norm(mapped.factors, axis=2))
    held = by_normals = normals.shares @ (below[1] - below[0])

    proposal = StudentMixture.defensive(posterior.shares, posterior.modes, posterior.covariances)
    mirrored = replace(proposal, factors=-proposal.factors)
    points, log_ratios = posterior.modes[:0], np.empty((2, 0))
    affordable = sum(_STAGES) * posterior.problem.visits.edges[-1] <= _MOST_WORK
    for seed, n in enumerate(_STAGES * int(affordable)):
        # In antithetic pairs, the error that comes from skewness cancels.
        pairs = np.hstack([q.draw(n, np.random.default_rng(seed)) for q in (proposal, mirrored)])
        points = np.vstack([points, new := pairs.reshape(2 * n, -1)])
        control = log_sum_exp(normals.log_components(new) + np.log(normals.shares)[:, None])
        ratios = np.array([posterior.log_density(new), control]) - proposal.log_density(new)
        weights = special.softmax(log_ratios := np.hstack([log_ratios, ratios]), axis=1)
        held = by_normals
        if weights[0] @ weights[0] < 4 / len(points):
            inside = (limits[0] < (at := points @ matrix.T)) & (at < limits[1])
            held, se = _controlled_mean(inside, weights, by_normals)
            if (se < np.maximum(_PRECISE, (held - enough) / 3)).all():
                break
    return np.asarray(held.reshape(2, -1).min(axis=0).clip(0, 1))
