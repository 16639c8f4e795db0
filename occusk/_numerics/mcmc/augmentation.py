"""Latent variables that turn a binary regression into a weighted normal one, for Gibbs samplers.

Each scheme maps linear predictors and 0/1 outcomes, of any one shape, to `(weight, response)`.
Given these, the coefficients are normal. Their precision is Xᵀ diag(weight) X plus the prior
precision, and their shift (precision times mean) is Xᵀ response plus the prior shift. `draw_normal`
takes these two. With an offset in the predictor, subtract `weight * offset` from the response.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.linalg import lapack
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from occusk._runtime import import_extra
from occusk._typing import FloatArray

Augmentation: TypeAlias = Callable[
    [FloatArray, FloatArray, np.random.Generator], tuple[FloatArray, FloatArray]
]

#: The mixture of three centred normals that is closest to the logistic distribution in
#: Kullback–Leibler divergence, as derived by benchmarks/drum_constants.py.
DRUM_SHARES = np.array([0.38861081, 0.5270753, 0.08431389])
DRUM_VARIANCES = np.array([1.44222365, 3.71972246, 9.11867113])

# polyagamma's Devroye method is its fastest, but returns wrong values from about |tilt| = 180.
_DEVROYE_LIMIT = 50.0
_TINY = 2.0**-54


def draw_polya_gamma(
    tilt: FloatArray, rng: np.random.Generator, shape: FloatArray | float = 1.0
) -> FloatArray:
    """Draw PG(shape, tilt) for whole-number shapes, which broadcast to `tilt`; shape 0 gives 0."""
    sample = import_extra("polyagamma", "gibbs").random_polyagamma
    size = np.abs(tilt)
    largest = size.max(initial=0.0)
    if not np.isfinite(largest):
        # The library's rejection loop would never end.
        raise FloatingPointError("A linear predictor is not finite.")
    if isinstance(shape, float) and shape > 0 and size.size and largest < _DEVROYE_LIMIT:
        return np.asarray(sample(shape, size, method="devroye", random_state=rng))
    shapes = np.broadcast_to(shape, size.shape).astype(float)
    draws = np.zeros(size.shape)
    mild = size < _DEVROYE_LIMIT
    for method, part in ("devroye", mild & (shapes > 0)), ("alternate", ~mild & (shapes > 0)):
        if part.any():
            draws[part] = sample(shapes[part], size[part], method=method, random_state=rng)
    return draws


def draw_truncated_normal(
    mean: FloatArray, outcome: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """Draw N(mean, 1), truncated to be positive where `outcome` is 1 and negative where it is 0."""
    sign = 2.0 * outcome - 1.0
    margin = sign * mean
    uniform = np.maximum(rng.random(margin.shape), _TINY)
    noise = ndtri(uniform * ndtr(margin))
    if margin.min(initial=0.0) < -30:
        far = margin < -30
        noise[far] = ndtri_exp(np.log(uniform[far]) + log_ndtr(margin[far]))
    return np.asarray(mean - sign * noise)


def polya_gamma(
    predictor: FloatArray,
    outcome: FloatArray,
    rng: np.random.Generator,
    trials: FloatArray | float = 1.0,
) -> tuple[FloatArray, FloatArray]:
    """Augment a logit model with Pólya-Gamma variables (Polson et al. 2013), which is exact.

    `outcome` may count the successes in `trials`.
    """
    return draw_polya_gamma(predictor, rng, trials), outcome - trials / 2


def albert_chib(
    predictor: FloatArray, outcome: FloatArray, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Augment a probit model with truncated normals (Albert and Chib 1993), which is exact."""
    return np.ones(predictor.shape), draw_truncated_normal(predictor, outcome, rng)


def drum(
    predictor: FloatArray, outcome: FloatArray, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Augment a logit model with differences of random utilities (dRUM).

    The logistic error is drawn exactly, and is then treated as a mixture of normals
    (Frühwirth-Schnatter and Frühwirth 2010).
    """
    sign = 2.0 * outcome - 1.0
    margin = sign * predictor
    uniform = np.maximum(rng.random(margin.shape), _TINY)
    # The logit of uniform * expit(margin), arranged so that neither tail overflows.
    below = np.minimum(margin, 0.0)
    error = np.log(uniform / ((1 - uniform) * np.exp(below) + np.exp(below - margin))) + below
    # Work with odds relative to the widest component, so that the total cannot underflow.
    precisions = 1 / DRUM_VARIANCES
    heights = DRUM_SHARES * np.sqrt(precisions)
    half_square = 0.5 * error**2
    narrow, middle = (
        heights[k] / heights[2] * np.exp((precisions[2] - precisions[k]) * half_square)
        for k in (0, 1)
    )
    pick = rng.random(margin.shape) * (narrow + middle + 1)
    weight = precisions[(pick > narrow).astype(np.intp) + (pick > narrow + middle)]
    return weight, weight * (predictor - sign * error)


#: The schemes by their public names, and the link that each serves.
AUGMENTATIONS: dict[str, tuple[Augmentation, str]] = {
    "polya-gamma": (polya_gamma, "logit"),
    "drum": (drum, "logit"),
    "albert-chib": (albert_chib, "probit"),
}


def draw_normal(precision: FloatArray, shift: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Draw from N(precision⁻¹ shift, precision⁻¹). Leading axes, such as species, are a batch."""
    noise = rng.standard_normal(shift.shape)
    if precision.ndim > 2:
        perturbed = shift[..., None] + np.linalg.cholesky(precision) @ noise[..., None]
        return np.asarray(np.linalg.solve(precision, perturbed)[..., 0], dtype=float)
    # LAPACK directly: the wrappers' checks cost more than a small solve.
    factor, failed = lapack.dpotrf(precision, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The conditional precision is not positive definite.")
    return np.asarray(lapack.dpotrs(factor, shift + factor @ noise, lower=True)[0])
