"""Warn if a model takes the seasons of sites as independent, and the data show that they are not.

The checks for missing terms are score tests, which use the slope of the log-likelihood in each
occupancy predictor. Fitted season effects are checked for autocorrelation.
"""

import numpy as np
from scipy.stats import chi2

from occusk._encoding.encoder import Encoded
from occusk._encoding.seasons import SEASON, SITE
from occusk._fit import Fit
from occusk._fit.mixed import MixedFit, placed_terms
from occusk._runtime import warn
from occusk._typing import FloatArray
from occusk.exceptions import IdentifiabilityWarning

#: The level of the test between seasons, and the critical z-score of the test within sites.
_SIGNIFICANCE, _CRITICAL_Z = 0.01, 3.0
#: The critical z-score of the autocorrelation of season effects.
_CRITICAL_RUN_Z = 1.645


def _season_dispersion(slopes: FloatArray, weights: FloatArray, n_fitted: int) -> float | None:
    """Return the ratio of the seasons' variance to that expected, if it is significantly large."""
    surveyed = slopes != 0
    means = slopes.sum(axis=1) / (counts := np.maximum(surveyed.sum(axis=1), 1))
    # Lasting differences between sites cancel in a comparison of seasons, as far as sites overlap.
    # So half of a site's mean is taken out, and the divisor restores the variance of a pure error.
    variances = weights / (1 - 0.75 / counts) @ (slopes - 0.5 * means[:, None] * surveyed) ** 2
    used = variances > 0
    if (freedom := np.count_nonzero(used) - n_fitted) < 1:
        return None
    statistic = np.sum((weights @ slopes)[used] ** 2 / variances[used])
    return float(statistic / freedom) if chi2.sf(statistic, freedom) < _SIGNIFICANCE else None


def _site_z_score(slopes: FloatArray, weights: FloatArray) -> float:
    """Return the z-score of the products of slopes in different seasons of one site."""
    products = slopes.sum(axis=1) ** 2 - (slopes**2).sum(axis=1)
    return float(weights @ products / max(np.sqrt(weights @ products**2), 1e-300))


def _warn_of_autocorrelation(fit: MixedFit, process: str) -> None:
    """Warn if the independent effects of (1 | season) come in runs."""
    own = [p for p in placed_terms(fit.encoder) if p.process == process]
    seasonal = [p for p in own if p.term.spec.is_seasonal]
    if not seasonal or any(p.term.spec.series for p in own):
        return
    effects = fit.random_effects[seasonal[0].known[:, 0]]
    if (total := effects @ effects) < 1e-4:
        return
    correlation, n = effects[1:] @ effects[:-1] / total, len(effects)
    # About a fitted line, independent effects have a correlation of -2 / n on average.
    if (correlation + 2 / n) * np.sqrt(n) > _CRITICAL_RUN_Z:
        warn(
            f"The effects of consecutive seasons have a correlation of {correlation:.2f}, but "
            "(1 | season) takes them as independent. The error of a trend is therefore too small. "
            "Use ar1(season) in its place.",
            IdentifiabilityWarning,
        )


def warn_of_dependence(encoded: Encoded, fit: Fit) -> None:
    """Warn of variation between seasons or between sites that the occupancy formula lacks."""
    structure, problem = encoded.encoder.structure, encoded.problem
    if not structure.chain.is_memoryless or fit.covariance_root is None or fit.at_boundary:
        return
    formula = encoded.encoder.layout.formulas[structure.processes[0]]
    if isinstance(fit, MixedFit):
        _warn_of_autocorrelation(fit, structure.processes[0])
    has_seasons = SEASON in formula.variables or any(term.series for term in formula.random)
    has_sites = SITE in formula.variables or any(
        term.groups and not term.is_seasonal for term in formula.random
    )
    if has_seasons and has_sites:
        return
    shape = problem.n_sites, problem.n_steps
    slopes = problem.site_slopes(fit.predictors(encoded))[1][0].reshape(shape)
    slopes = slopes * (problem.steps.counts > 0).reshape(shape)
    n_fitted = 1 + np.count_nonzero(
        np.ptp(problem.occupancy.reshape(*shape, -1), axis=1).any(axis=0)
    )
    if not has_seasons and (ratio := _season_dispersion(slopes, problem.weights, int(n_fitted))):
        warn(
            f"The seasons differ about {ratio:.1f} times as much in variance as the model allows. "
            "The errors of a trend, of season covariates and of the yearly index are therefore too "
            "small. Add ar1(season) or (1 | season) to the occupancy formula.",
            IdentifiabilityWarning,
        )
    if not has_sites and _site_z_score(slopes, problem.weights) > _CRITICAL_Z:
        warn(
            "The seasons of a site are more alike than the model allows. The errors of site "
            "covariates are therefore too small, and a change in which sites are visited can pass "
            "for a trend. Add (1 | site) to the occupancy formula.",
            IdentifiabilityWarning,
        )
