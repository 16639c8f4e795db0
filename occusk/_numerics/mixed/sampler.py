"""The posterior of a problem with normal terms, by the no-U-turn sampler with interweaving.

Trajectories move the standardised effects, which suits groups that the data say little about. After
each, the sds and the coefficients move with the effects themselves held still (Yu and Meng 2011),
which suits groups that they say much about, and needs no likelihood.

A position holds the plain coefficients, each term's standardised effects, and then the parameters:
the logarithm of each sd, and the logit of each angle over π. Those of a field are normal scores of
their priors.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import lsqr

from occusk._numerics.core.stacks import runs
from occusk._numerics.field.prior import from_score
from occusk._numerics.field.vecchia import Regressions
from occusk._numerics.mcmc.driver import Iteration
from occusk._numerics.mcmc.nuts import Nuts
from occusk._numerics.mcmc.posterior import NormalPrior
from occusk._numerics.mixed.terms import Mixed
from occusk._typing import FloatArray

#: Of the half-t prior of each sd.
_FREEDOM = 3
_TINY = 1e-20


@dataclass(frozen=True, eq=False)
class MixedPosterior:
    model: Mixed
    #: That of the plain coefficients.
    prior: NormalPrior
    #: The scale of each sd's prior, with any number in the place of an angle.
    scales: FloatArray
    #: By place among the parameters: the prior's quantiles, for each of those of a field.
    quantiles: dict[int, FloatArray] = field(default_factory=dict)

    @cached_property
    def parts(self) -> list[slice]:
        sizes = [term.indices.size for term in self.model.terms]
        return runs([len(self.model.plain), *sizes, len(self.scales)])

    @cached_property
    def _powers(self) -> FloatArray:
        """Zero for an sd. For an angle, the power of its sine in a flat prior on correlations."""
        found: list[Any] = []
        for term, own in zip(self.model.terms, self.model.parameters, strict=True):
            columns = np.tril_indices(term.n_sds, -1)[1][: term.n_angles]
            found += [0] * (own.stop - own.start - len(columns)) + list(term.n_sds - 1 - columns)
        return np.array(found, dtype=float)

    @cached_property
    def _transposed(self) -> Any:
        return self.model.matrix.T.tocsr()

    def bounded(self, free: Any) -> Any:
        size = np.exp(free)
        if self._has_angles:
            size = np.where(self._powers > 0, np.pi * size / (1 + size), size)
        for j, quantiles in self.quantiles.items():
            size[..., j] = from_score(free[..., j], quantiles)
        return size

    @cached_property
    def _has_angles(self) -> bool:
        return bool(self._powers.any())

    def _log_prior(self, free: Any, parameters: Any) -> Any:
        """Return each parameter's part, with its Jacobian."""
        if len(self.quantiles) == len(self.scales):
            return free * free * -0.5
        found = -(_FREEDOM + 1) / 2 * np.log(1 + (parameters / self.scales) ** 2 / _FREEDOM)
        if self._has_angles:
            angle = np.where(self._powers > 0, parameters, 1.0)
            of_angle = self._powers * np.log(np.sin(angle)) + 2 * np.log(1 - angle / np.pi)
            found = np.where(self._powers > 0, of_angle, found)
        found += free
        for j in self.quantiles:
            found[..., j] = -(free[..., j] ** 2) / 2
        return found

    def regressions(self, parameters: FloatArray) -> dict[int, Regressions]:
        """Return, by place among the terms, the regressions of those whose v is correlated."""
        pairs = enumerate(zip(self.model.terms, self.model.parameters, strict=True))
        found = {k: term.regressions(parameters[own]) for k, (term, own) in pairs}
        return {k: each for k, each in found.items() if each is not None}

    def correlated(self, position: FloatArray, fields: dict[int, Regressions]) -> FloatArray:
        position = position.copy() if fields else position
        for k, regressions in fields.items():
            position[self.parts[k + 1]] = regressions.correlate(position[self.parts[k + 1]])
        return position

    def _scaled(self, correlated: FloatArray, roots: list[Any]) -> FloatArray:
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
        return _TINY * 1j * np.eye(len(self.scales) + 1, len(self.scales))

    def roots(self, parameters: Any) -> list[Any]:
        pairs = zip(self.model.terms, self.model.parameters, strict=True)
        return [term.roots(parameters[..., own]) for term, own in pairs]

    def log_density_and_gradient(self, position: FloatArray) -> tuple[float, FloatArray]:
        model, plain, last = self.model, self.parts[0], self.parts[-1]
        # A step along the imaginary axis in each parameter gives its derivatives exactly.
        free = position[last] + self._steps
        parameters = self.bounded(free)
        moved = self.roots(parameters)
        roots = [each[-1].real for each in moved]
        fields = self.regressions(parameters[-1].real)
        correlated = self.correlated(position, fields)
        predictor = model.offset + model.matrix @ self._scaled(correlated, roots)
        by_site, slopes = model.slopes(predictor)
        value, slopes = model.with_order_penalty(predictor, by_site.sum(), slopes)
        pull, gradient = self._transposed @ slopes, -position
        log_prior = self._log_prior(free, parameters).sum(axis=1)
        gradient[last] = log_prior[:-1].imag / _TINY
        for k, (term, root, each) in enumerate(zip(model.terms, roots, moved, strict=True)):
            own, force = self.parts[k + 1], pull[term.indices][..., None]
            push = (root * force).sum(axis=1).ravel()
            if k in fields:
                push, by_range = fields[k].pull_back(push, position[own], correlated[own])
                j = model.parameters[k].stop - 1
                gradient[last.start + j] += by_range * parameters[j, j].imag / _TINY
            gradient[own] += push
            outer = force * correlated[own].reshape(len(force), 1, -1)
            outer = outer if len(root) == len(force) else outer.sum(axis=0)
            gradient[last] += each[:-1].imag.reshape(-1, outer.size) @ outer.ravel() / _TINY
        gradient[plain] = (
            pull[model.plain] + self.prior.shift - self.prior.precision @ position[plain]
        )
        effects = position[plain.stop : last.start]
        value += float(self.prior.log_kernel(position[plain])) - float(effects @ effects) / 2
        return float(value + log_prior[-1].real), gradient

    @cached_property
    def _shifts(self) -> list[tuple[int, int, FloatArray]]:
        """Each term and column whose effects, all raised by one, equal a change of coefficients."""
        model, found = self.model, []
        fixed = model.matrix[:, model.plain]
        for k, term in enumerate(model.terms):
            for j in range(term.n_sds) if term.is_random else ():
                column = model.matrix[:, term.indices[:, j]].sum(axis=1)
                change = lsqr(fixed, column, atol=1e-14, btol=1e-14)[0]
                if np.allclose(fixed @ change, column, rtol=1e-9, atol=1e-9):
                    found.append((k, j, change))
        return found

    def interweave(self, position: FloatArray, rng: np.random.Generator) -> FloatArray:
        position, plain, last = position.copy(), self.parts[0], self.parts[-1]
        parameters = self.bounded(position[last])
        roots, fields = self.roots(parameters), self.regressions(parameters)
        for k, j, change in self._shifts:
            effects = position[self.parts[k + 1]].reshape(self.model.terms[k].indices.shape)
            step = np.broadcast_to(np.linalg.inv(roots[k][0])[:, j], effects.shape)
            if k in fields:
                step = fields[k].whiten(step.ravel())[:, None]
            pulled = self.prior.precision @ change
            precision = (step * step).sum() + change @ pulled
            slope = (effects * step).sum() - (position[plain] - self.prior.mean) @ pulled
            distance = slope / precision + rng.standard_normal() / np.sqrt(precision)
            position[plain] += distance * change
            effects -= distance * step
        values = self.values(position)
        for k, (term, own) in enumerate(zip(self.model.terms, self.model.parameters, strict=True)):
            current, effects = self._centred(k, values, position[last])
            for _ in range((1 if k in fields else 4) * (own.stop - own.start)):
                trial = position[last].copy()
                trial[rng.integers(own.start, own.stop)] += rng.normal(
                    0, 1.7 / len(term.indices) ** 0.5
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
        return self._log_prior(free, parameters).sum() - volume - effects @ effects / 2, effects


def mixed_chain(
    posterior: MixedPosterior, start: FloatArray, n_warmup: int, rng: np.random.Generator
) -> Iterator[Iteration]:
    """Sample the coefficients, effects and parameters, from near these plain coefficients."""
    position = rng.uniform(-0.5, 0.5, posterior.parts[-1].stop)
    position[: len(start)] += start
    kernel, size = Nuts(n_warmup, target_acceptance=0.9), posterior.model.problem.n_coefficients

    def effects() -> dict[str, Any]:
        return {"effects": values[size:].astype(np.float32)}

    while True:
        point = kernel.step(posterior.log_density_and_gradient, position, rng)
        position = posterior.interweave(point.position, rng)
        values, parameters = (
            posterior.values(position),
            posterior.bounded(position[posterior.parts[-1]]),
        )
        kept = {
            "coefficients": values[:size],
            "parameters": parameters,
            "diverged": kernel.diverged,
        }
        yield Iteration(kept, effects)
