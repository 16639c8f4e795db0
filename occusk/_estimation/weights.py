"""Sandwich covariances and warnings for sampling weights, which are not counts of sites.

A root of a covariance matrix is any R for which R Rᵀ is that matrix.
"""

import numpy as np

from occusk._arguments import listing
from occusk._encoding.encoder import Encoded
from occusk._estimation.diagnosis import term_names
from occusk._fit import Fit
from occusk._numerics.core.problem import Problem
from occusk._numerics.optimize.sandwich import Sandwich, sandwich
from occusk._runtime import warn
from occusk._typing import FloatArray
from occusk.exceptions import DataWarning

#: On fewer degrees of freedom than this, a nominal 95% interval covers less than 88%.
_FEWEST_EFFECTIVE = 4


def warn_of_frequencies(total: float, problem: Problem, takes_sampling: bool) -> None:
    """Warn that weights which do not look like counts are being taken as frequencies."""
    remedy = "pass weights='sampling'"
    if not takes_sampling:
        remedy = "use an estimator that takes weights='sampling', such as OccupancyMLE"
    n_sites = np.count_nonzero(problem.visits.counts)
    warn(
        f"sample_weight is taken as frequencies, so these {n_sites} sites count as {total:.6g} in "
        "every standard error and interval. But the weights do not look like counts of sites. "
        f"If they come from the design of the sample, {remedy}.",
        DataWarning,
    )


def checked_root(encoded: Encoded, found: Sandwich) -> FloatArray:
    """Return the root of a sandwich, with a warning if a few sites decide it."""
    if (few := found.n_effective < _FEWEST_EFFECTIVE).any():
        warn(
            f"Under these sampling weights a few sites decide the standard error of "
            f"{listing(np.array(term_names(encoded))[few], 4)} (in effect "
            f"{found.n_effective.min():.0f}), so intervals may be too narrow. Survey more of the "
            "sites that have large weights; or fit without weights, with the strata as a factor.",
            DataWarning,
        )
    return found.root


def sandwich_root(
    encoded: Encoded, coefficients: FloatArray, root: FloatArray, precision: FloatArray | None
) -> FloatArray:
    """Return a root of the sandwich covariance, given a `root` of the model-based one."""
    problem = encoded.problem
    scores = problem.site_scores(coefficients)
    return checked_root(encoded, sandwich(scores, problem.weights, root, precision))


def allow_for_sampling(encoded: Encoded, fit: Fit, precision: FloatArray | None = None) -> None:
    """Under sampling weights, replace the fit's covariance by the sandwich."""
    # At the boundary the scores vanish, and the sandwich would claim certainty.
    if encoded.encoder.sampling and fit.converged and fit.covariance_root is not None:
        root = sandwich_root(encoded, fit.coefficients, fit.covariance_root, precision)
        fit.covariance_root = root


def calibrated_draws(encoded: Encoded, draws: FloatArray, precision: FloatArray) -> FloatArray:
    """Stretch draws about their mean to the sandwich covariance (Williams and Savitsky 2021)."""
    flat = draws.reshape(-1, draws.shape[-1])
    mean = flat.mean(axis=0)
    white, upper = np.linalg.qr(flat - mean)
    size = np.sqrt(len(flat) - 1)
    root = sandwich_root(encoded, mean, upper.T / size, precision)
    return np.asarray(mean + size * white @ root.T).reshape(draws.shape)
