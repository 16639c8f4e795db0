"""Maximum marginal likelihood for a mixed model, with covariances and intervals.

The effects are integrated out by Laplace's method or, if there is a spatial field, by expectation
propagation. L-BFGS-B then maximises over `theta`, which holds the plain coefficients
(those that belong to no term) and then, from index `split`, the terms' parameters. A field has two
parameters, its sd and its log-range. A root of a covariance is a matrix R with R Rᵀ equal to it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from occusk._numerics.mixed.averaging import average
from occusk._numerics.mixed.few_groups import widened_parameters
from occusk._numerics.mixed.integration import Integration, Normal
from occusk._numerics.mixed.laplace import Laplace
from occusk._numerics.mixed.propagation import Propagation
from occusk._numerics.mixed.series_errors import (
    average_over_series,
    averaged_series,
    with_loose_series,
)
from occusk._numerics.mixed.terms import LARGEST_SD, BetweenSpecies, Mixed, Series, block_matrix
from occusk._typing import FloatArray

#: A fit has converged if a Newton step would raise the log-likelihood by less than this.
_TOLERANCE = 1e-3
#: The 97.5% normal quantile. At the ends of a 95% interval it equals √(2 × drop in log-likelihood).
_Z_95 = 1.959964
#: The sd of the angle of a correlation that is uniform from -1 to 1.
_WIDEST_ANGLE = 0.68
#: A field's sd is searched on a linear scale below this, and on a logarithmic scale above.
_SMALL_SD = 0.5


class Marginal(NamedTuple):
    """The estimates of a mixed model, and their uncertainty."""

    parameters: FloatArray
    #: The parameters at which standard errors are computed. Each field's sd is adjusted for the
    #: uncertainty in it and in the range.
    averaged: FloatArray
    #: (n_parameters, n_theta): a root of the covariance of the parameters.
    parameter_root: FloatArray
    #: (n_parameters, 2): 95% limits of the sds of groups and fields and of log-ranges, or else NaN.
    limits: FloatArray
    #: All the coefficients and effects.
    estimates: FloatArray
    #: The covariance of `estimates` is the sum of R Rᵀ over these three roots. The first is due to
    #: the uncertainty in theta, and the other two give the covariance conditional on theta.
    shared_root: FloatArray
    dense_root: FloatArray
    sparse_root: Any
    #: The log-likelihood with random effects integrated out, and no penalty on the coefficients.
    log_likelihood: float
    #: The effective degrees of freedom of each coefficient, and of any penalised effect.
    edf: FloatArray
    converged: bool
    #: The smallest eigenvalue in the blocks of the effects' posterior precision; the prior gives 1.
    least_curvature: float
    #: The marginal fit at larger sds, so that intervals allow for few groups or seasons, or None.
    widened: "Marginal | None" = None


def maximize_marginal(
    model: Mixed,
    coefficients: FloatArray,
    tick: Callable[[int], object],
    theta: FloatArray | None = None,
) -> Marginal:
    """Maximise the marginal likelihood, starting from `coefficients`, or from `theta` if given.

    The parameters of any field are penalised by their default prior.
    """
    integral: Integration[Any] = Propagation(model, tick) if model.fields else Laplace(model, tick)
    if theta is None:
        theta = np.append(coefficients[model.plain], model.first_parameters())
    scale = rough_errors(model)
    integral.start_at(theta, coefficients)
    # There can be local maxima at both a short and a long range, so start from the best of three.
    for _, field, j in model.fields:
        assert isinstance(integral, Propagation)
        trials = np.tile(theta, (3, 1))
        trials[:, integral.split + j + 1] = np.quantile(field.prior.bounds, [0.2, 0.42, 0.64])
        theta = trials[np.argmax([integral.within(trial, 0.5).value for trial in trials])]
    theta, at = maximize_from(integral, theta, scale)
    if (better := _off_zero(integral, theta, at)) is not None:
        theta, at = maximize_from(integral, better, scale)
    return _describe(integral, theta, at, scale)


def _off_zero(integral: Integration[Any], theta: FloatArray, at: Normal) -> FloatArray | None:
    """Return a better theta, if a series' sd is zero only because of its autocorrelation."""
    trials = []
    for term, own in zip(integral.model.terms, integral.model.parameters, strict=True):
        j = integral.split + own.start
        if isinstance(term, Series) and term.n_angles and abs(theta[j]) < 0.02:
            for correlation in -0.9, -0.5, 0.0, 0.5:
                trials.append(theta.copy())
                trials[-1][j : j + 2] = 0.1, np.arccos(correlation)
    values = [integral.posterior(trial).value for trial in trials]
    integral.restart(at)
    return trials[np.argmax(values)] if max(values, default=-np.inf) > at.value else None


def without_priors(model: Mixed, found: Marginal, tick: Callable[[int], object]) -> Marginal:
    """Continue from a fit under the fields' priors to the unpenalised maximum likelihood.

    The covariance stays that of the penalised fit, plus the outer product of the change in the
    estimates. Otherwise a field estimated as zero would be treated as known to be zero.
    """
    integral: Integration[Any] = Propagation(model, tick, penalized=False)
    theta = np.append(found.estimates[model.plain], found.parameters)
    integral.start_at(theta, found.estimates)
    roots = np.hstack([found.shared_root[model.plain], found.dense_root[model.plain]])
    scale = np.concatenate([np.linalg.norm(each, axis=1) for each in (roots, found.parameter_root)])
    theta, at = maximize_from(integral, theta, np.minimum(scale, 1.0))
    parameters, (lower, upper) = theta[integral.split :], found.limits.T
    sizes, ranges = abs(parameters), [j + 1 for *_, j in model.fields]
    sizes[ranges] = parameters[ranges]
    estimates = integral.estimates(theta, at)
    return found._replace(
        parameters=parameters,
        limits=np.column_stack([np.minimum(lower, sizes), np.maximum(upper, sizes)]),
        estimates=estimates,
        shared_root=np.column_stack([found.shared_root, estimates - found.estimates]),
        log_likelihood=at.value,
        converged=found.converged and at.converged,
    )


def rough_errors(model: Mixed) -> FloatArray:
    """Return rough standard errors of theta, which are used to scale the optimisation."""
    widths = [own.stop - own.start for own in model.parameters]
    by_parameter = np.repeat([term.n_replicates**-0.5 for term in model.terms], widths)
    for _, field, j in model.fields:
        by_parameter[j : j + 2] = len(field.indices) ** -0.25
    if model.community is None:
        return np.append([3 * model.problem.weights.sum() ** -0.5] * len(model.plain), by_parameter)
    for term, own in zip(model.terms, model.parameters, strict=True):
        by_parameter[own] *= term.first if isinstance(term, BetweenSpecies) else 1
    return np.append(model.community[1][model.plain], by_parameter)


def _bounds(integral: Integration[Any], theta: FloatArray) -> FloatArray:
    """Return bounds on theta for one optimisation run, (n_theta, 2).

    A field's parameters stay near their current values, because expectation propagation converges
    slowly after a long step. So do the sds of a term that has few nodes, since a search would
    otherwise follow the error of the quadrature. So does all of a community's theta, since a long
    step can leave a rare species at another of its local modes.
    """
    bounds: FloatArray = LARGEST_SD * np.tile([-1.0, 1.0], (len(theta), 1))
    bounds[: integral.split] *= 4
    if integral.model.community is not None:
        room = 2.5 * rough_errors(integral.model)[:, None] + np.abs(theta[:, None]) / 10
        bounds = np.clip(theta[:, None] + room * [-1, 1], bounds[:, :1], bounds[:, 1:])
    for _, field, j in integral.model.fields:
        sd, log_range = theta[(j := j + integral.split) : j + 2]
        near = np.copysign(1, sd) * np.array([abs(sd) / 4 - 0.1, 2 * abs(sd) + 1])
        bounds[j] = np.sort(near).clip(*bounds[j])
        bounds[j + 1] = np.clip([log_range - 1.5, log_range + 1.5], *field.prior.bounds)
    if (rule := integral.quadrature) and rule.is_reduced:
        first = integral.split + integral.model.parameters[rule.place].start
        for j in range(first, first + rule.term.n_sds):
            bounds[j] = bounds[j].clip(
                theta[j] - (room := 0.2 + abs(theta[j]) / 3), theta[j] + room
            )
    return bounds


def maximize_from(
    integral: Integration[Any], theta: FloatArray, scale: FloatArray, *, rough: bool = False
) -> tuple[FloatArray, Normal]:
    """Maximise from `theta`, and return the optimum with the posterior of the effects there.

    With quadrature or a field the optimiser is restarted, with updated nodes and bounds, until the
    value stops changing. `scale` holds rough standard errors of theta. A `rough` search stops
    within a fraction of one.
    """
    gtol = 0.3 if rough else 5e-3 if integral.model.fields else 3e-4
    options = {"ftol": 1e-13, "gtol": gtol, "maxcor": 30, "maxiter": 200}

    # The likelihood is nearer to quadratic in the logarithm of a field's sd, which asinh extends to
    # 0.
    sds = [integral.split + j for *_, j in integral.model.fields]

    def searched(values: FloatArray) -> FloatArray:
        values = values.copy()
        values[..., sds] = np.arcsinh(values[..., sds] / _SMALL_SD)
        return values / scale

    def restored(scaled: FloatArray) -> FloatArray:
        values = scaled * scale
        values[sds] = _SMALL_SD * np.sinh(values[sds])
        return values

    def loss(scaled: FloatArray) -> tuple[float, FloatArray]:
        units, here = scale.copy(), restored(scaled)
        units[sds] *= np.hypot(here[sds], _SMALL_SD)
        at, gradient = integral.with_gradient(here, units)
        return -at.value, -units * gradient

    is_bounded = integral.quadrature or integral.model.fields or integral.model.community
    for n_runs in range(10 if is_bounded else 1):
        before = integral.posterior(theta, rough=bool(integral.model.fields))
        if integral.quadrature:
            integral.quadrature.adapt(before.predictor, theta[integral.split :])
        if len(theta):
            start, bounds = searched(theta), searched(_bounds(integral, theta).T).T
            found = optimize.minimize(loss, start, jac=True, bounds=bounds, options=options)
            theta, is_inside = restored(found.x), (found.x[:, None] != bounds).all()
            if is_inside and not (integral.quadrature or integral.model.fields):
                return theta, integral.posterior(theta)
        at = integral.posterior(theta)
        is_unbounded = np.abs(theta[integral.split :]).max(initial=0) > 0.98 * LARGEST_SD
        if abs(at.value - before.value) < 1e-2 or (is_unbounded and n_runs):
            break
    return theta, at


def _describe(
    integral: Integration[Any], theta: FloatArray, at: Normal, scale: FloatArray
) -> Marginal:
    """Compute the covariances, intervals and convergence check at the maximum `theta`."""
    model = integral.model
    gradient = integral.gradient(theta, at)
    root, moves = _theta_root(integral, theta, at, scale, len(theta))
    for _, field, j in model.fields:  # Ignore the gradient of a range that is at its bound.
        gradient[integral.split + j + 1] *= not np.isclose(
            theta[integral.split + j + 1], field.prior.bounds
        ).any()
    converged = at.converged and np.sum((gradient @ root) ** 2) / 2 < _TOLERANCE

    parameters = theta[integral.split :]
    limits = np.full((len(parameters), 2), np.nan)
    for term, own in zip(model.terms, model.parameters, strict=True):
        for j in range(own.start, own.start + term.n_sds) if term.is_random else ():
            limits[j] = _limits(integral, theta, at, root, integral.split + j)

    edf, value = np.ones(model.n_coefficients), at.value - integral.penalty(parameters)
    shrunk = [k for k in integral.places if not model.terms[k].is_random]
    if shrunk:  # Penalised coefficients are not random effects, so undo their integration.
        rows = np.concatenate([integral.positions[k].ravel() for k in shrunk])
        covariance = at.factor.covariance(rows)
        value += (at.effects[rows] @ at.effects[rows] - np.linalg.slogdet(covariance)[1]) / 2
        columns = np.concatenate([model.terms[k].indices.ravel() for k in shrunk])
        edf = np.append(edf, np.zeros(max(columns.max() + 1 - len(edf), 0)))
        edf[columns] = np.clip(1 - covariance.diagonal(), 0, 1)
    averaged, wide = theta.copy(), at
    if isinstance(integral, Propagation):
        for k, (*_, j) in enumerate(model.fields):
            averaged[integral.split + j], lower, upper = average(integral, theta, root, k)
            limits[j + 1] = min(lower, parameters[j + 1]), max(upper, parameters[j + 1])
        wide = at if np.array_equal(averaged, theta) else integral.posterior(averaged, rough=True)
    dense, inner = _effect_roots(integral, averaged[integral.split :], wide)
    found = Marginal(
        parameters,
        averaged[integral.split :],
        root[integral.split :],
        limits,
        integral.estimates(theta, at),
        moves @ root,
        dense,
        inner,
        value,
        edf,
        bool(converged),
        at.factor.least,
    )
    return found._replace(widened=_widened(integral, theta, found, scale))


def _widened(
    integral: Integration[Any], theta: FloatArray, found: Marginal, scale: FloatArray
) -> Marginal | None:
    """Return the fit with errors that allow for few groups or seasons, if there are few."""
    model = integral.model
    larger = widened_parameters(model, found.averaged, found.limits)
    if larger is None and not averaged_series(model):
        return None
    larger = found.averaged if larger is None else larger
    theta = np.append(theta[: integral.split], loose := with_loose_series(model, larger))
    at = integral.posterior(theta)
    if rule := integral.quadrature:
        rule.adapt(at.predictor, loose)
        at = integral.posterior(theta)
    root, moves = _theta_root(integral, theta, at, scale, integral.split)
    shared, (dense, inner) = moves @ root, _effect_roots(integral, loose, at)
    if averaged_series(model):
        # One Newton step moves the coefficients to their maximum at these parameters.
        gradient = integral.gradient(theta, at)[: integral.split]
        mean = integral.estimates(theta, at) + shared @ (gradient @ root)
        mean, whole = average_over_series(model, loose, mean, np.hstack([shared, dense]))
        shared, dense = np.column_stack([whole, mean - found.estimates]), dense[:, :0]
    return found._replace(averaged=larger, shared_root=shared, dense_root=dense, sparse_root=inner)


def _theta_root(
    integral: Integration[Any], theta: FloatArray, at: Normal, scale: FloatArray, n: int
) -> tuple[FloatArray, FloatArray]:
    """Return a covariance root of the first `n` of theta, and the estimates' Jacobian in them."""
    curvature, moves = np.zeros((n, n)), np.zeros((integral.width, n))
    for j, step in enumerate(np.diag(integral.hessian_step * scale)[:n]):
        for sign in 1, -1:
            there = integral.posterior(theta + sign * step)
            curvature[j] -= sign * (scale * integral.gradient(theta + sign * step, there))[:n]
            moves[:, j] += sign * integral.estimates(theta + sign * step, there) / (2 * step[j])
    curvature = (curvature + curvature.T) / (4 * integral.hessian_step)
    for term, own in zip(integral.model.terms, integral.model.parameters, strict=True):
        # At an sd of zero the data say nothing of an autocorrelation, but its range is bounded.
        if isinstance(term, Series) and term.n_angles and (j := integral.split + own.stop - 1) < n:
            curvature[j, j] = max(curvature[j, j], scale[j] ** 2 / _WIDEST_ANGLE**2)
    values, axes = np.linalg.eigh(curvature)
    return scale[:n, None] * axes / np.sqrt(np.maximum(np.abs(values), 1e-10)), moves


def _effect_roots(
    integral: Integration[Any], parameters: FloatArray, at: Normal
) -> tuple[FloatArray, Any]:
    """Return the dense and the sparse part of the root of the effects' covariance given theta."""
    dense, inner = at.root @ at.factor.border(), at.root[:, : at.factor.split] @ at.factor.root
    if rule := integral.quadrature:
        # The effects integrated by quadrature follow the others, and also vary on their own.
        follow = rule.sensitivities(at.predictor, parameters) @ integral.matrix
        blocks = rule.root(parameters) @ rule.moments(at.predictor, parameters)[1]
        own_root = block_matrix(blocks, rule.term.indices, rule.term.indices, (integral.width,) * 2)
        dense, inner = dense + follow @ dense, sparse.hstack([inner + follow @ inner, own_root])
    return dense, sparse.csr_array(inner)


def _limits(
    integral: Integration[Any], theta: FloatArray, at: Normal, root: FloatArray, j: int
) -> FloatArray:
    """Return approximate 95% profile likelihood limits of the sd `theta[j]`.

    The rest of theta is not optimised again, but follows its linear regression on the sd. The upper
    limit is infinite if the likelihood does not drop far enough.
    """
    covariances, sd = root @ root[j], abs(theta[j])
    se, direction = covariances[j] ** 0.5, np.copysign(1.0, theta[j]) * covariances / covariances[j]
    if se > sd:  # Near zero that regression is unreliable, so hold the rest of theta fixed.
        direction *= np.arange(len(theta)) == j

    # The data hold most species of a community in place as an sd changes.
    is_held = integral.model.community is not None and not integral.model.fields

    def root_deviance(distance: float) -> float:
        integral.restart(at)
        if is_held and distance > -sd / 2:
            integral.start_at(theta + distance * direction, at.root @ at.effects)
        there = integral.posterior(theta + distance * direction, rough=True)
        if (
            not there.is_usable
        ):  # Take the log-likelihood to be quadratic in the logarithm of the sd.
            return float(abs(np.log(max(1 + distance / sd, 1e-9))) * sd / se)
        return float(np.sqrt(2 * max(at.value - there.value, 0)))

    found = []
    for sign, furthest in (-1, sd), (1, LARGEST_SD):
        inside, outside = (0.0, 0.0), None
        distance = min(_Z_95 * se, furthest, 2.0)
        for _ in range(12):
            reached = root_deviance(sign * distance)
            if abs(reached - _Z_95) < 0.02 or (reached < _Z_95 and distance == furthest):
                break
            if reached < _Z_95:
                inside = distance, reached
            else:
                outside = distance, reached
            if outside is None:
                distance = min(furthest, distance * min(_Z_95 / max(reached, 1e-9), 3))
            else:
                distance = np.interp(_Z_95, (inside[1], outside[1]), (inside[0], outside[0]))
        found.append(np.inf if sign > 0 and distance == furthest else sd + sign * distance)
    integral.restart(at)
    return np.array(found)
