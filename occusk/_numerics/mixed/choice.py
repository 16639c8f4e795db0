"""The choice between Laplace's method and quadrature, by measuring the error of Laplace's method.

A pilot fit uses Laplace's method. For each term that allows quadrature, the two methods are then
compared at the pilot's estimates. A term's place is its index in `model.terms`. `theta` holds the
plain coefficients (those that belong to no term) and then the terms' parameters.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from occusk._numerics.mixed.integration import Integration, Normal
from occusk._numerics.mixed.laplace import Laplace
from occusk._numerics.mixed.marginal import maximize_from, rough_errors
from occusk._numerics.mixed.quadrature import allowing_quadrature
from occusk._numerics.mixed.terms import FIRST_SD, LARGEST_SD, GaussianProcess, Mixed
from occusk._typing import FloatArray

#: The largest accepted error in the log-likelihood, and shift of an estimate in standard errors.
_MAX_LIKELIHOOD_ERROR, _MAX_SHIFT = 1.0, 0.1
#: Quadrature is slow with two effects per group, or alongside other terms. It is then used only if
#: the mean number of sites per group is below the first limit, or below the second if the shift
#: exceeds `LARGE_SHIFT`.
_SMALL_GROUP, _MEDIUM_GROUP = 8, 32
LARGE_SHIFT = 0.5


class IntegrationChoice(NamedTuple):
    """The model with its method of integration set, and what the pilot fit found."""

    model: Mixed
    #: The maximum under Laplace's method, if it was found and is a good start for the model.
    theta: FloatArray | None = None
    #: For each term whose error is too large but which keeps Laplace's method, by place: the shift
    #: of the estimates in standard errors.
    shifts: dict[int, float] | None = None


def _laplace_error(
    pilot: Integration[Any], theta: FloatArray, at: Normal, place: int
) -> tuple[float, float]:
    """Return the error of Laplace's method for one term: in log-likelihood, and in the estimates.

    The second is the largest shift, in rough standard errors. The other terms are held at their
    modes, so that each group has a separate integral.
    """
    model, estimates = pilot.model, pilot.estimates(theta, at)
    term, size = model.terms[place], model.n_coefficients
    others = np.append(np.zeros(size), estimates[size:])
    others[term.indices] = 0.0
    alone = replace(model, terms=[term], held=model.matrix @ others)
    parameters = theta[pilot.split :][model.parameters[place]].copy()
    # The error vanishes at an sd of zero, which Laplace's method may itself have caused.
    sds = parameters[: term.n_sds]
    if np.abs(sds).max() < FIRST_SD:
        sds[:] = np.copysign(FIRST_SD, sds)
    theta, results = np.append(estimates[:size], parameters), []
    for integral in Laplace(alone), Laplace(replace(alone, by_quadrature=0)):
        integral.start_at(theta, estimates)
        if integral.quadrature:
            integral.quadrature.adapt(integral.posterior(theta).predictor, parameters)
        at = integral.posterior(theta)
        results.append(np.append(at.value, rough_errors(alone) * integral.gradient(theta, at)))
    difference = np.abs(results[0] - results[1])
    # The standard errors grow with a large sd, and with them the shift that a gradient causes.
    return float(difference[0]), float(difference[1:].max() * max(1.0, np.abs(sds).max() / 2))


def choose_integration(
    model: Mixed, coefficients: FloatArray, method: str, tick: Callable[[int], object]
) -> IntegrationChoice:
    """Apply the user's method or, for "auto", fit by Laplace's method and measure its error."""
    places = allowing_quadrature(model)
    if method == "quadrature" and not places:
        raise ValueError(
            "integration='quadrature' needs a random term with one or two effects in a group, and "
            "with every site in just one group. Use 'auto'."
        )
    if method != "auto" or not places:
        return IntegrationChoice(
            replace(model, by_quadrature=places[0] if method == "quadrature" else None)
        )
    kept = [k for k, term in enumerate(model.terms) if not isinstance(term, GaussianProcess)]
    simpler = replace(model, terms=[model.terms[k] for k in kept]) if model.fields else model
    pilot = Laplace(simpler, tick)
    theta = np.append(coefficients[simpler.plain], simpler.first_parameters())
    pilot.start_at(theta, coefficients)
    theta, at = maximize_from(pilot, theta, rough_errors(simpler))
    errors = {k: _laplace_error(pilot, theta, at, kept.index(k)) for k in places}
    poor = [k for k in places if errors[k][0] > _MAX_LIKELIHOOD_ERROR or errors[k][1] > _MAX_SHIFT]

    def is_worthwhile(k: int) -> bool:
        large = errors[k][1] > LARGE_SHIFT and not model.fields
        size = model.problem.weights.sum() / len(model.terms[k].indices)
        is_alone = len(model.terms) == model.terms[k].n_sds == 1
        return is_alone or bool(size < (_MEDIUM_GROUP if large else _SMALL_GROUP))

    place = next(filter(is_worthwhile, poor), None)
    if place is not None and len(model.terms) > 1 and not model.fields:
        # Start from the pilot's estimates, but not from an sd of zero, which is a stationary point,
        # nor from a vast one, where the likelihood is flat.
        sizes = np.abs(parameters := theta[pilot.split :])
        if (vast := sizes > LARGEST_SD / 2).any():
            theta[: pilot.split] = coefficients[model.plain]
        parameters[:] = np.where((sizes < 0.05) | vast, model.first_parameters(), parameters)
        return IntegrationChoice(replace(model, by_quadrature=place), theta)
    if model.fields or place is not None:
        return IntegrationChoice(replace(model, by_quadrature=place))
    return IntegrationChoice(model, theta, {k: errors[k][1] for k in poor})
