"""Intervals that allow for the uncertainty in the sd and the autocorrelation of a time series.

A few seasons say little about either, and maximum likelihood understates both. So the covariance of
the effects is averaged over them, under the priors of the Bayesian fit. The likelihood of the
series' effects is taken as normal, which gives each point of a grid in closed form. All the other
estimates follow their regression on those effects. A root R of a covariance has R Rᵀ equal to it.
"""

import numpy as np
from scipy import special

from occusk._numerics.mixed.terms import SD_DEGREES_OF_FREEDOM, SD_PRIOR, Mixed, Series
from occusk._typing import FloatArray

#: A term with more effects than this determines its parameters well enough without averaging.
_MOST_EFFECTS = 800
#: The normal approximation is made at an sd of at least this, so that the prior can be divided out.
_LEAST_SD = 0.3
_SDS = np.geomspace(0.003, 5, 60)
_CORRELATIONS = np.linspace(-1, 1, 41)[1::2]


def averaged_series(model: Mixed) -> list[tuple[Series, slice]]:
    """Return each series to average over, with its slice of the parameters."""
    pairs = zip(model.terms, model.parameters, strict=True)
    return [
        (t, own) for t, own in pairs if isinstance(t, Series) and t.indices.size <= _MOST_EFFECTS
    ]


def with_loose_series(model: Mixed, parameters: FloatArray) -> FloatArray:
    """Return the parameters at which `average_over_series` needs the fit."""
    loose = parameters.copy()
    for term, own in averaged_series(model):
        loose[own] = [max(abs(loose[own.start]), _LEAST_SD), *[np.pi / 2] * term.n_angles]
    return loose


def _mixture(
    term: Series, parameters: FloatArray, mean: FloatArray, covariance: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Turn the effects' mean and covariance at `parameters` into those averaged over the grid."""

    def prior_root(at: FloatArray) -> FloatArray:
        return np.kron(np.eye(len(term.indices)), term.roots(at)[0])

    whiten = np.linalg.inv(prior_root(parameters))
    precision = np.linalg.inv(whiten @ covariance @ whiten.T)
    values, axes = np.linalg.eigh(precision - np.eye(len(mean)))
    # In the directions that the data inform, the likelihood is exp(score · v − values · v² / 2).
    values, axes = values[values > 1e-3], axes[:, values > 1e-3]
    score, projection = axes.T @ precision @ whiten @ mean, axes.T @ whiten
    freedom, variances = SD_DEGREES_OF_FREEDOM, _SDS[:, None] ** 2
    log_prior = np.log(_SDS) - (freedom + 1) / 2 * np.log1p((_SDS / SD_PRIOR) ** 2 / freedom)
    log_totals, firsts, seconds = [], [], []
    for angles in np.arccos(_CORRELATIONS)[:, None] if term.n_angles else np.empty((1, 0)):
        root = prior_root(np.append(1.0, angles))
        seen = projection @ root
        curvatures, turn = np.linalg.eigh(seen.T * values @ seen)
        slopes, root = score @ seen @ turn, root @ turn
        left = variances / (1 + variances * np.maximum(curvatures, 0))
        log_weights = log_prior + (np.log(left / variances) + left * slopes**2).sum(axis=1) / 2
        weights, means = special.softmax(log_weights), left * slopes @ root.T
        log_totals.append(special.logsumexp(log_weights))
        firsts.append(weights @ means)
        seconds.append(root * (weights @ left) @ root.T + means.T * weights @ means)
    shares = special.softmax(log_totals)
    mean = shares @ np.array(firsts)
    return mean, np.tensordot(shares, seconds, 1) - np.outer(mean, mean)


def average_over_series(
    model: Mixed, parameters: FloatArray, mean: FloatArray, root: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the averaged mean and covariance root of all the coefficients and effects.

    `mean` and `root` are those given `parameters`. Several series are averaged one after another.
    """
    for term, own in averaged_series(model):
        rows = term.indices.ravel()
        part = root[rows]
        covariance = part @ part.T
        moved, wider = _mixture(term, parameters[own], mean[rows], covariance)
        gain = np.linalg.solve(covariance, part @ root.T).T
        values, axes = np.linalg.eigh(wider)
        mean = mean + gain @ (moved - mean[rows])
        root = np.hstack([root - gain @ part, gain @ axes * np.sqrt(np.maximum(values, 0))])
    return mean, root
