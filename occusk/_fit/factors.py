"""What the latent factors of a community say, whatever their rotation."""

import numpy as np

from occusk._fit.base import Fit
from occusk._fit.community import CommunityFit, FactorDraws
from occusk._typing import FloatArray

#: The variance of the noise that each link adds to a predictor. A Poisson count is above zero with
#: the probability of the complementary log-log link.
_NOISE = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6, "log": np.pi**2 / 6}


def factors_of(fit: Fit) -> tuple[CommunityFit, FactorDraws]:
    if not isinstance(fit, CommunityFit) or fit.factors is None:
        raise ValueError(
            "This needs latent factors. Fit BayesianOccupancy with family=Community(n_factors=2)."
        )
    return fit, fit.factors


def correlation_draws(fit: Fit, *, with_noise: bool = True) -> FloatArray:
    """Return (n_chains, n_draws, n_pairs): the residual correlation of each pair of species."""
    loadings = factors_of(fit)[1].loadings
    noise = with_noise * _NOISE[fit.encoder.links[fit.encoder.processes[0]].name]
    scaled = loadings / np.sqrt((loadings**2).sum(axis=-1, keepdims=True) + noise)
    pairs = np.triu_indices(loadings.shape[2], 1)
    return np.array([[(each @ each.T)[pairs] for each in chain] for chain in scaled])


def principal_axes(fit: Fit) -> tuple[FloatArray, FloatArray]:
    """Return the scores of the fitted sites and the loadings, on the axes of their mean product.

    The axes are in order of the variance that they explain, and the scores have unit variance.
    """
    fit, factors = factors_of(fit)
    mean, k = fit.at_mean.factors, factors.loadings.shape[-1]
    assert mean
    product = mean.values[0][:, factors.sites.get_level_values(0)]
    left, sizes, right = np.linalg.svd(product, full_matrices=False)
    # Point each axis towards the species with the largest loading on it.
    signs = np.sign(left[np.abs(left[:, :k]).argmax(axis=0), range(k)])
    root = np.sqrt(right.shape[1])
    return right[:k].T * signs * root, left[:, :k] * signs * sizes[:k] / root
