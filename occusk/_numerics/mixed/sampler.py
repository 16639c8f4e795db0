"""Sampling of a model with random effects, by the no-U-turn sampler with interweaving.

Trajectories move the standardised (non-centred) effects, which mixes well when the data say little
about each group. After each trajectory, the terms' parameters and the coefficients are updated in
the centred parameterisation (Yu and Meng 2011). That mixes well when the data say much, and needs
no likelihood because the linear predictors do not change.

A position holds the plain coefficients (those that belong to no term), each term's standardised
effects, and then the parameters on an unconstrained, or free, scale. That is the logarithm of an
sd, the logit of a correlation angle over π, and the normal score under its prior of a field's
parameter. A term's root is the matrix L that scales its effects v to actual ones, L v. In a field,
v is first made spatially correlated by its Vecchia regressions.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import lsqr

from occusk._numerics.core.stacks import runs
from occusk._numerics.field.prior import from_score
from occusk._numerics.field.vecchia import VecchiaFactor
from occusk._numerics.mcmc.driver import Iteration
from occusk._numerics.mcmc.nuts import Nuts, Target
from occusk._numerics.mcmc.posterior import NormalPrior
from occusk._numerics.mixed.terms import SD_DEGREES_OF_FREEDOM, Mixed, Series
from occusk._typing import FloatArray

#: The step of complex-step differentiation.
_TINY = 1e-20


@dataclass(frozen=True, eq=False)
class MixedPosterior:
    """The joint posterior of a mixed model's coefficients, effects and parameters."""

    model: Mixed
    #: The prior of the plain coefficients.
    prior: NormalPrior
    #: (n_parameters,): the scale of each sd's half-t prior. Other entries are ignored.
    scales: FloatArray
    #: By its index, the prior quantiles of each parameter of a field or with a user's prior.
    quantiles: dict[int, FloatArray] = field(default_factory=dict)

    @cached_property
    def parts(self) -> list[slice]:
        """The slices of a position: plain coefficients, each term's effects, and parameters."""
        sizes = [term.indices.size for term in self.model.terms]
        return runs([len(self.model.plain), *sizes, len(self.scales)])

    @cached_property
    def _powers(self) -> FloatArray:
        """For each angle, the power of its sine under a flat prior on correlations; else zero."""
        found: list[Any] = []
        for term, own in zip(self.model.terms, self.model.parameters, strict=True):
            found += [0] * (own.stop - own.start - term.n_angles) + term.angle_powers
        return np.array(found, dtype=float)

    @cached_property
    def _transposed(self) -> Any:
        return self.model.matrix.T.tocsr()

    def bounded(self, free: Any) -> Any:
        """Map the parameters from the unconstrained scale to their natural one."""
        size = np.exp(free)
        if self._has_angles:
            size = np.where(self._powers > 0, np.pi * size / (1 + size), size)
        for j, quantiles in self.quantiles.items():
            size[..., j] = from_score(free[..., j], quantiles)
        return size

    @cached_property
    def _has_angles(self) -> bool:
        return bool(self._powers.any())

    def log_prior(self, free: Any, parameters: Any) -> Any:
        """Return each parameter's log prior density on the free scale, Jacobian included."""
        if len(self.quantiles) == len(self.scales):
            return free * free * -0.5
        found = (
            -(SD_DEGREES_OF_FREEDOM + 1)
            / 2
            * np.log(1 + (parameters / self.scales) ** 2 / SD_DEGREES_OF_FREEDOM)
        )
        if self._has_angles:
            angle = np.where(self._powers > 0, parameters, 1.0)
            of_angle = self._powers * np.log(np.sin(angle)) + 2 * np.log(1 - angle / np.pi)
            found = np.where(self._powers > 0, of_angle, found)
        found += free
        for j in self.quantiles:
            found[..., j] = -(free[..., j] ** 2) / 2
        return found

    def regressions(self, parameters: FloatArray) -> dict[int, VecchiaFactor]:
        """Return the Vecchia regressions of each field, by its index among the terms."""
        pairs = enumerate(zip(self.model.terms, self.model.parameters, strict=True))
        found = {k: term.regressions(parameters[own]) for k, (term, own) in pairs}
        return {k: each for k, each in found.items() if each is not None}

    def correlated(self, position: FloatArray, fields: dict[int, VecchiaFactor]) -> FloatArray:
        """Return the position with each field's independent effects made spatially correlated."""
        position = position.copy() if fields else position
        for k, regressions in fields.items():
            position[self.parts[k + 1]] = regressions.correlate(position[self.parts[k + 1]])
        return position

    def _scaled(self, correlated: FloatArray, roots: list[Any]) -> FloatArray:
        """Multiply each term's effects by its root, and return all coefficients and effects."""
        found = np.zeros(self.model.matrix.shape[1])
        found[self.model.plain] = correlated[self.parts[0]]
        for term, own, root in zip(self.model.terms, self.parts[1:], roots, strict=False):
            effects = correlated[own].reshape(len(term.indices), 1, -1)
            found[term.indices] = (
                np.vecdot(root, effects) if root.shape[-1] > 1 else root[..., 0] * effects[..., 0]
            )
        return found

    def values(self, position: FloatArray) -> FloatArray:
        """Return all the coefficients and effects."""
        parameters = self.bounded(position[self.parts[-1]])
        correlated = self.correlated(position, self.regressions(parameters))
        return self._scaled(correlated, self.roots(parameters))

    @cached_property
    def _steps(self) -> Any:
        """An imaginary step in each parameter, one per row, and a last row with no step."""
        return _TINY * 1j * np.eye(len(self.scales) + 1, len(self.scales))

    def roots(self, parameters: Any) -> list[Any]:
        pairs = zip(self.model.terms, self.model.parameters, strict=True)
        return [term.roots(parameters[..., own]) for term, own in pairs]

    def log_likelihood(self, values: FloatArray) -> tuple[float, FloatArray]:
        """Return the log-likelihood of all the coefficients and effects, and its gradient."""
        predictor = self.model.offset + self.model.matrix @ values
        by_site, slopes = self.model.slopes(predictor)
        value, slopes = self.model.with_order_penalty(predictor, by_site.sum(), slopes)
        return value, self._transposed @ slopes

    def log_density_and_gradient(
        self, position: FloatArray, log_likelihood: Target | None = None
    ) -> tuple[float, FloatArray]:
        """Return the log posterior and its gradient, under the model's likelihood or another."""
        model, plain, last = self.model, self.parts[0], self.parts[-1]
        # Complex-step differentiation gives the derivatives in the parameters to machine precision.
        free = position[last] + self._steps
        parameters = self.bounded(free)
        moved = self.roots(parameters)
        roots = [each[-1].real for each in moved]
        fields = self.regressions(parameters[-1].real)
        correlated = self.correlated(position, fields)
        (value, by_value), gradient = (
            (log_likelihood or self.log_likelihood)(self._scaled(correlated, roots)),
            -position,
        )
        log_prior = self.log_prior(free, parameters).sum(axis=1)
        gradient[last] = log_prior[:-1].imag / _TINY
        for k, (term, root, each) in enumerate(zip(model.terms, roots, moved, strict=True)):
            own, by_effect = self.parts[k + 1], by_value[term.indices][..., None]
            by_standardized = (root * by_effect).sum(axis=1).ravel()
            if k in fields:
                by_standardized, by_range = fields[k].backpropagate(
                    by_standardized, position[own], correlated[own]
                )
                j = model.parameters[k].stop - 1
                gradient[last.start + j] += by_range * parameters[j, j].imag / _TINY
            gradient[own] += by_standardized
            outer = by_effect * correlated[own].reshape(len(by_effect), 1, -1)
            outer = outer if len(root) == len(by_effect) else outer.sum(axis=0)
            gradient[last] += each[:-1].imag.reshape(-1, outer.size) @ outer.ravel() / _TINY
        gradient[plain] = (
            by_value[model.plain] + self.prior.shift - self.prior.precision @ position[plain]
        )
        effects = position[plain.stop : last.start]
        value += float(self.prior.log_kernel(position[plain])) - float(effects @ effects) / 2
        return float(value + log_prior[-1].real), gradient

    @cached_property
    def _shifts(self) -> list[tuple[int, int, FloatArray]]:
        """The directions in which random effects are confounded with the plain coefficients.

        In each (term, column, change), adding one to that column's effect in every group alters the
        predictors exactly as adding `change` to the coefficients does.
        """
        model, found = self.model, []
        fixed = model.matrix[:, model.plain]
        for k, term in enumerate(model.terms):
            for j in range(term.n_sds) if term.is_random and not isinstance(term, Series) else ():
                column = model.matrix[:, term.indices[:, j]].sum(axis=1)
                change = lsqr(fixed, column, atol=1e-14, btol=1e-14)[0]
                if np.allclose(fixed @ change, column, rtol=1e-9, atol=1e-9):
                    found.append((k, j, change))
        return found

    def interweave(self, position: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Return a position updated in the centred parameterisation, with the same predictors.

        First make a Gibbs draw along each of `_shifts`, and then `update_parameters`.
        """
        position, plain, last = position.copy(), self.parts[0], self.parts[-1]
        parameters = self.bounded(position[last])
        roots, fields = self.roots(parameters), self.regressions(parameters)
        for k, j, change in self._shifts:
            effects = position[self.parts[k + 1]].reshape(self.model.terms[k].indices.shape)
            step = np.broadcast_to(np.linalg.inv(roots[k][0])[:, j], effects.shape)
            if k in fields:
                step = fields[k].whiten(step.ravel())[:, None]
            precision_change = self.prior.precision @ change
            precision = (step * step).sum() + change @ precision_change
            slope = (effects * step).sum() - (position[plain] - self.prior.mean) @ precision_change
            distance = slope / precision + rng.standard_normal() / np.sqrt(precision)
            position[plain] += distance * change
            effects -= distance * step
        return self.update_parameters(position, rng)

    def update_parameters(self, position: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Move each term's parameters by random-walk Metropolis, given its actual effects."""
        position, last = position.copy(), self.parts[-1]
        fields = [k for k, *_ in self.model.fields]
        values = self.values(position)
        for k, (term, own) in enumerate(zip(self.model.terms, self.model.parameters, strict=True)):
            current, effects = self._centred(k, values, position[last])
            for _ in range((1 if k in fields else 4) * (own.stop - own.start)):
                trial = position[last].copy()
                trial[rng.integers(own.start, own.stop)] += rng.normal(
                    0, 1.7 / term.n_replicates**0.5
                )
                density, moved = self._centred(k, values, trial)
                if density > current - rng.standard_exponential():
                    position[last], current, effects = trial, density, moved
            position[self.parts[k + 1]] = effects
        return position

    def _centred(self, k: int, values: FloatArray, free: FloatArray) -> tuple[float, FloatArray]:
        """Return the log-density of a term's parameters given its effects, and their z-scores."""
        term, parameters = self.model.terms[k], self.bounded(free)
        root = term.roots(parameters[self.model.parameters[k]])
        inverse = 1 / root if root.shape[-1] == 1 else np.linalg.inv(root)
        effects = np.vecdot(inverse, values[term.indices][:, None]).ravel()
        volume = np.log(np.diagonal(root, axis1=1, axis2=2)).sum() * len(term.indices) / len(root)
        if (regressions := term.regressions(parameters[self.model.parameters[k]])) is not None:
            effects, volume = regressions.whiten(effects), volume + regressions.log_sds.sum()
        return self.log_prior(free, parameters).sum() - volume - effects @ effects / 2, effects


def mixed_chain(
    posterior: MixedPosterior, start: FloatArray, n_warmup: int, rng: np.random.Generator
) -> Iterator[Iteration]:
    """Sample the coefficients, effects and parameters, from near these plain coefficients."""
    position = rng.uniform(-0.5, 0.5, posterior.parts[-1].stop)
    position[: len(start)] += start
    kernel = Nuts(n_warmup, target_acceptance=0.9)
    while True:
        point = kernel.step(posterior.log_density_and_gradient, position, rng)
        position = posterior.interweave(point.position, rng)
        parameters = posterior.bounded(position[posterior.parts[-1]])
        yield as_iteration(posterior.model, posterior.values(position), parameters, kernel.diverged)


def as_iteration(model: Mixed, values: FloatArray, parameters: Any, diverged: bool) -> Iteration:
    """Return what a chain keeps of one draw of all the coefficients and effects."""
    size = model.problem.n_coefficients
    kept = {"coefficients": values[:size], "parameters": parameters, "diverged": diverged}
    return Iteration(kept, lambda: {"effects": values[size:].astype(np.float32)})
