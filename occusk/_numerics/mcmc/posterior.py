"""The posterior of one species' coefficients under normal priors, with the states summed out.

A process is one submodel, such as occupancy or detection, and has its own slice of the
coefficients.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from occusk._numerics.core.problem import Problem
from occusk._numerics.optimize.penalties import Penalty
from occusk._numerics.optimize.scaling import Scaled
from occusk._numerics.optimize.search import search
from occusk._typing import FloatArray


@dataclass(frozen=True, eq=False)
class NormalPrior:
    """A normal prior on the coefficients, independent between processes."""

    mean: FloatArray
    precision: FloatArray

    @cached_property
    def shift(self) -> FloatArray:
        """Precision times mean, which is what the prior adds to a normal full conditional."""
        return self.precision @ self.mean

    def shifted(self, origin: FloatArray) -> "NormalPrior":
        return NormalPrior(self.mean + origin, self.precision)

    def part(self, terms: slice) -> "NormalPrior":
        """Return the prior of one process."""
        return NormalPrior(self.mean[terms], self.precision[terms, terms])

    def log_kernel(self, coefficients: FloatArray) -> FloatArray:
        """Return the log-density of (..., n_coefficients), less `log_constant`."""
        offset = coefficients - self.mean
        return np.asarray(-0.5 * np.vecdot(offset @ self.precision, offset))

    @cached_property
    def log_constant(self) -> float:
        return float(np.linalg.slogdet(self.precision / (2 * np.pi))[1] / 2)

    @cached_property
    def penalty(self) -> Penalty:
        return Penalty(precision=self.precision[None], center=self.mean[None])


@dataclass(frozen=True, eq=False)
class Posterior:
    """A posterior and its modes, all in the solver's well-scaled coordinates."""

    problem: Problem
    prior: NormalPrior
    #: The user's coefficients are `to_original @ coefficients`.
    to_original: FloatArray
    #: The local maxima in order of decreasing mass. For each, `covariances` and `shares` hold the
    #: covariance and the share of posterior mass under a Laplace approximation.
    modes: FloatArray
    covariances: FloatArray
    shares: FloatArray

    @classmethod
    def of(
        cls, problem: Problem, prior: NormalPrior, to_original: FloatArray | None = None
    ) -> "Posterior":
        """Scale a problem and its prior, and find the modes.

        The problem and prior are in the user's units, or in units that `to_original` maps to them.
        """
        scaled = Scaled.of(problem)
        found = search(scaled, "auto", prior.penalty)
        distinct = found.distinct_maxima
        ends = found.ends.select(distinct) if len(distinct) else found.best
        curvatures, axes = np.linalg.eigh(ends.information)
        curvatures = np.maximum(np.abs(curvatures), 1e-14 * curvatures[:, -1:])
        log_mass = ends.value - np.log(curvatures).sum(axis=1) / 2
        mass = np.exp(log_mass - log_mass.max())
        kept = np.argsort(-mass)[: np.count_nonzero(mass > 1e-6)]
        back = scaled.to_original
        return cls(
            problem.with_designs(scaled.problem.designs),
            NormalPrior(scaled.scaled(prior.mean), back.T @ prior.precision @ back),
            back if to_original is None else to_original @ back,
            ends.coefficients[kept],
            ((axes / curvatures[:, None]) @ axes.mT)[kept],
            mass[kept] / mass[kept].sum(),
        )

    def log_density(self, coefficients: FloatArray) -> FloatArray:
        """Return the log-density of each row, up to a constant."""
        log_prior = self.prior.log_kernel(coefficients)
        return log_prior + self.problem.log_likelihood_of_draws(coefficients)

    def log_density_and_gradient(self, coefficients: FloatArray) -> tuple[float, FloatArray]:
        gradient = self.prior.shift - self.prior.precision @ coefficients
        value = 0.5 * float(gradient @ (coefficients - self.prior.mean))
        if self.problem.order_penalty:
            ordering = self.problem.order_penalty.at(coefficients)
            value, gradient = value + float(ordering.value), gradient + ordering.gradient
        for block in self.problem.blocks:
            by_site, slopes = block.site_slopes(block.predictors(coefficients))
            value += float(by_site @ block.weights)
            weights = block.by_row(block.weights)
            for k, own in enumerate(block.slices):
                gradient[own] += (weights[k] * slopes[k]) @ block.designs[k]
        return value, gradient

    def scattered_start(self, rng: np.random.Generator) -> FloatArray:
        """Return an overdispersed starting point, so that R-hat can detect slow mixing."""
        mode = rng.choice(len(self.modes), p=self.shares)
        noise = rng.uniform(-2.0, 2.0, self.problem.n_coefficients)
        return np.asarray(self.modes[mode] + np.linalg.cholesky(self.covariances[mode]) @ noise)
