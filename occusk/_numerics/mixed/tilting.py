"""The one-dimensional integrals of expectation propagation, over tilted distributions."""

import numpy as np
from scipy import special

from occusk._typing import FloatArray


def standard_nodes(sd: float) -> FloatArray:
    """Return evenly spaced standardised nodes, close enough to resolve the link at this sd.

    A coarser grid would bias the fit towards very large sds.
    """
    return np.linspace(-7, 7, int(np.clip(12 * sd, 15, 140)))


def match_moments(nodes: FloatArray, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Weight the nodes by each unit's likelihood, tilted to have mean zero and variance one.

    `values` holds the log-likelihoods, (n_nodes, n_units). Return each unit's expected
    log-likelihood minus the divergence of its weights from the standard normal, and the weights.
    """

    def weigh(logs: FloatArray) -> tuple[FloatArray, FloatArray]:
        weights = np.exp(logs - (top := logs.max(axis=0)))
        return top + np.log(total := weights.sum(axis=0)), weights / total

    moments, normal = np.array([nodes, nodes**2 - 1]), special.softmax(-(nodes**2) / 2)
    logs = values + np.log(normal)[:, None] - moments.T @ (moments * normal / [[1], [2]] @ values)
    total, weights = weigh(logs)
    for _ in range(50):  # Newton's method, on a convex function of the two tilts.
        means = moments @ weights
        if np.abs(means).max() < 1e-9:
            break
        (a, b), (_, c) = (moments[:, None] * moments) @ weights - means[:, None] * means
        step = np.array([c * means[0] - b * means[1], a * means[1] - b * means[0]])
        step /= np.maximum(a * c - b**2, np.abs(step).max(axis=0) + 1e-300)
        change = moments.T @ step
        trial, worse = weigh(logs - change), np.arange(len(total))
        limit = total + 1e-10 * (1 + abs(total))
        while len(worse := worse[trial[0][worse] > limit[worse]]):
            change[:, worse] /= 2
            trial[0][worse], trial[1][:, worse] = weigh(logs[:, worse] - change[:, worse])
        logs, (total, weights) = logs - change, trial
    return total, weights
