"""Derive the normal mixture that stands in for the logistic distribution in the dRUM sampler.

    python benchmarks/drum_constants.py

The shares and variances of three centred normals minimise the Kullback–Leibler divergence from
the logistic density, integrated on a fine grid.
"""

import numpy as np
from scipy import optimize, special, stats

GRID, STEP = np.linspace(-50, 50, 2001, retstep=True)
MASS = stats.logistic.pdf(GRID) * STEP


def unpack(free):
    return special.softmax([0, *free[:2]]), np.exp(free[2:])


def divergence(free):
    """Return the divergence and its gradient."""
    shares, variances = unpack(free)
    parts = np.log(shares) + stats.norm.logpdf(GRID[:, None], scale=np.sqrt(variances))
    log_density = special.logsumexp(parts, axis=1)
    owned = MASS[:, None] * np.exp(parts - log_density[:, None])
    by_share = shares - owned.sum(axis=0)
    by_variance = (owned * (1 - GRID[:, None] ** 2 / variances)).sum(axis=0) / 2
    return MASS @ (stats.logistic.logpdf(GRID) - log_density), np.append(by_share[1:], by_variance)


def derive():
    """Return the shares and the variances, narrowest first."""
    rough = optimize.minimize(divergence, [0, 0, 0, 1, 2], jac=True, options={"gtol": 1e-9})
    # The minimum is flat, so the last digits come from the gradient's root.
    return unpack(optimize.root(lambda free: divergence(free)[1], rough.x, tol=1e-12).x)


if __name__ == "__main__":
    shares, variances = derive()
    gap = stats.norm.cdf(GRID[:, None], scale=np.sqrt(variances)) @ shares - special.expit(GRID)
    print(f"DRUM_SHARES = np.array({shares.round(8).tolist()})")
    print(f"DRUM_VARIANCES = np.array({variances.round(8).tolist()})")
    print(f"Largest error of the distribution function: {np.abs(gap).max():.1e}")
