"""Leave-one-out by Pareto smoothed importance sampling (Vehtari, Gelman and Gabry 2017)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel, logsumexp, softmax

from occusk._numerics.mcmc.running import total_and_error
from occusk._typing import FloatArray

_SHORTEST_TAIL = 5


@dataclass(frozen=True)
class Loo:
    """The leave-one-out criterion, on the deviance scale: lower is better.

    Attributes
    ----------
    loo, se : float
        The criterion, which is −2 × the expected log predictive density, and its standard error.
    p_loo : float
        The effective number of parameters.
    n_unreliable : int
        Number of terms whose Pareto k is above `pareto_limit` of the number of draws.
    pointwise, pareto_k : ndarray
        Each term's unweighted contribution to `loo`, and the Pareto k of its importance ratios.
    """

    loo: float
    se: float
    p_loo: float
    n_unreliable: int
    pointwise: FloatArray
    pareto_k: FloatArray

    def __repr__(self) -> str:
        return (
            f"Loo(loo={self.loo:.2f}, se={self.se:.2f}, p_loo={self.p_loo:.2f}, "
            f"n_unreliable={self.n_unreliable})"
        )

    @classmethod
    def of(cls, terms: FloatArray, copies: FloatArray, n_draws: int) -> "Loo":
        """Total the output of `leave_one_out`, with each term counted `copies` times."""
        held_out, within, shape = terms
        copies = np.broadcast_to(copies, shape.shape)
        return cls(
            *total_and_error(-2 * held_out, copies),
            p_loo=float((copies * (within - held_out)).sum()),
            n_unreliable=int(((shape > pareto_limit(n_draws)) & (copies > 0)).sum()),
            pointwise=-2 * held_out,
            pareto_k=shape,
        )


def pareto_limit(n_draws: int) -> float:
    """Return the largest shape at which this many draws give a reliable estimate."""
    return min(0.7, 1 - 1 / math.log10(n_draws))


def _fit_pareto(excess: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Fit a generalised Pareto shape and scale to each sorted row (Zhang and Stephens 2009)."""
    n = excess.shape[1]
    n_points = 30 + math.isqrt(n)
    steps = 1 - np.sqrt(n_points / (np.arange(n_points) + 0.5))
    grid = 1 / excess[:, -1:] + steps / (3 * excess[:, [int(n / 4 + 0.5) - 1]])
    shapes = np.log1p(-grid[..., None] * excess[:, None]).mean(axis=2)
    rate = np.vecdot(grid, softmax(n * (np.log(-grid / shapes) - shapes - 1), axis=1))
    shape = np.log1p(-rate[:, None] * excess).mean(axis=1)
    # Shrink the shape towards 0.5, with the weight of ten draws.
    return (n * shape + 5) / (n + 10), -shape / rate


def leave_one_out(log_likelihood: FloatArray) -> FloatArray:
    """Reduce pointwise log-likelihoods, (n_draws, ...), to three statistics, (3, ...).

    They are each term's leave-one-out log predictive density, its in-sample log predictive density,
    and its Pareto k.
    """
    n_draws = len(log_likelihood)
    # Sort the draws by increasing importance ratio.
    values = -np.sort(-log_likelihood.reshape(n_draws, -1).T, axis=1)
    log_ratios = values[:, -1:] - values
    n_tail = math.ceil(min(0.2 * n_draws, 3 * math.sqrt(n_draws)))
    shape = np.where(log_ratios[:, 0] > -1e-12, 0.0, np.inf)
    if n_tail >= _SHORTEST_TAIL:
        cut = np.exp(log_ratios[:, [-n_tail - 1]])
        excess = np.exp(log_ratios[:, -n_tail:]) - cut
        # A tail with many ties cannot be fitted. It is still reliable if its ratios are nearly
        # equal.
        shape[excess[:, -1] < 0.5] = 0.0
        varied = np.flatnonzero(excess[:, int(n_tail / 4 + 0.5) - 1] > 1e-14)
        shape[varied], scale = _fit_pareto(excess[varied])
        depth = -np.log1p(-(np.arange(n_tail) + 0.5) / n_tail)
        quantiles = scale[:, None] * depth * exprel(shape[varied, None] * depth)
        log_ratios[varied, -n_tail:] = np.minimum(np.log(cut[varied] + quantiles), 0.0)
    held_out = logsumexp(log_ratios + values, axis=1) - logsumexp(log_ratios, axis=1)
    within = logsumexp(values, axis=1) - math.log(n_draws)
    return np.array([held_out, within, shape]).reshape(3, *log_likelihood.shape[1:])
