"""Mixtures of normal distributions, and the iterated Laplace approximation that builds one.

A mixture's grid is a fixed set of quasi-random points from each component. Its heights are
unnormalised mixture weights, fitted so that the mixture matches an unnormalised density on the
grid.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import special

from occusk._numerics.core.derivatives import Derivatives
from occusk._numerics.mcmc.independence import log_sum_exp
from occusk._numerics.optimize.newton import maximize
from occusk._typing import FloatArray, IntArray

_MAX_COMPONENTS = 10
#: Stop adding components once the mixture misplaces less than this share of the mass.
_CLOSE_ENOUGH = 0.01


@cache
def _sobol_normals(size: int) -> FloatArray:
    """Return fixed Sobol points with exactly the mean and covariance of a standard normal."""
    from scipy.stats import qmc

    power = min(10, 6 + size // 3) if size < 256 else (4 * size).bit_length()
    half = special.ndtri(qmc.Sobol(size, seed=0).random_base2(power))
    points = np.vstack([half, -half])
    root = np.linalg.cholesky(points.T @ points / len(points))
    return np.asarray(points @ np.linalg.inv(root).T)


@dataclass(frozen=True, eq=False)
class NormalMixture:
    """A mixture of k normal distributions in d dimensions.

    The fields are the mixture weights (k,), the means (k, d), and square roots F (k, d, d) of the
    covariances F Fᵀ.
    """

    shares: FloatArray
    means: FloatArray
    factors: FloatArray

    @classmethod
    def single(cls, mean: FloatArray, precision: FloatArray) -> "NormalMixture":
        return cls(np.ones(1), mean[None], np.linalg.inv(np.linalg.cholesky(precision)).T[None])

    @cached_property
    def mean(self) -> FloatArray:
        return self.shares @ self.means

    @property
    def covariance_root(self) -> FloatArray:
        """R, with R Rᵀ the covariance: the spread within each component, then between them."""
        if len(self.shares) == 1:
            return np.asarray(self.factors[0])
        roots = np.sqrt(self.shares)
        return np.hstack(
            [*(roots[:, None, None] * self.factors), (self.means - self.mean).T * roots]
        )

    @cached_property
    def covariance(self) -> FloatArray:
        root = self.covariance_root
        return root @ root.T

    def mapped(self, matrix: FloatArray, offset: FloatArray | float = 0.0) -> "NormalMixture":
        """Return the distribution of `matrix @ x + offset`."""
        return NormalMixture(self.shares, self.means @ matrix.T + offset, matrix @ self.factors)

    def with_shares(self, shares: FloatArray) -> "NormalMixture":
        """Return the mixture with these weights, normalised, dropping components of weight zero."""
        kept = shares > 0
        return NormalMixture(shares[kept] / shares.sum(), self.means[kept], self.factors[kept])

    def grid(self) -> FloatArray:
        """Return the same number of evenly spread points from each component, in order."""
        points = self.means[:, None] + _sobol_normals(self.means.shape[1]) @ self.factors.mT
        return points.reshape(-1, self.means.shape[1])

    def log_components(self, points: FloatArray) -> FloatArray:
        """Return each component's own log-density, (k, n)."""
        white = (points - self.means[:, None]) @ np.linalg.inv(self.factors).mT
        volume = np.linalg.slogdet(self.factors * np.sqrt(2 * np.pi))[1]
        return np.asarray(-0.5 * np.vecdot(white, white) - volume[:, None])

    def entropy(self) -> float:
        """Return the entropy: exact for one component, and an average over `grid` for several."""
        if len(self.shares) == 1:
            return float(np.linalg.slogdet(self.factors[0] * np.sqrt(2 * np.pi * np.e))[1])
        log_density = log_sum_exp(self.log_components(self.grid()) + np.log(self.shares)[:, None])
        return float(-self.shares @ log_density.reshape(len(self.shares), -1).mean(axis=1))

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        component = rng.choice(len(self.shares), size=n, p=self.shares)
        points = rng.standard_normal((n, self.means.shape[1]))
        for k, (mean, factor) in enumerate(zip(self.means, self.factors, strict=True)):
            own = component == k if len(self.shares) > 1 else slice(None)
            points[own] = mean + points[own] @ factor.T
        return points

    def quantile(self, probability: float) -> FloatArray:
        """Return this quantile of each coordinate, by bisection."""
        spreads = np.linalg.norm(self.factors, axis=2)
        own = self.means + special.ndtri(probability) * spreads
        low, high = own.min(axis=0), own.max(axis=0)
        for _ in range(50 if len(own) > 1 else 0):
            middle = (low + high) / 2
            below = self.shares @ special.ndtr((middle - self.means) / spreads) < probability
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return np.asarray((low + high) / 2)


def fit_weights(mixture: NormalMixture, log_target: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Fit the components' heights to a density on the grid, by non-negative least squares.

    Also return the residual at each grid point, as a share of the density's mass. Errors are
    relative to the density of the grid points, so that a tail matters as much as the peak.
    """
    from scipy.optimize import nnls

    log_parts = mixture.log_components(mixture.grid())
    log_grid = log_sum_exp(log_parts)
    basis, wanted = np.exp(log_parts - log_grid).T, np.exp(log_target - log_grid)
    heights = nnls(basis, wanted, maxiter=1000)[0]
    return heights, (wanted - basis @ heights) / wanted.sum()


def iterated_laplace(
    log_density: Callable[[FloatArray], FloatArray],
    derivatives: Callable[[FloatArray], Derivatives],
    size: int,
) -> NormalMixture:
    """Approximate a density by repeatedly adding a Laplace fit of the mixture's residual.

    The method is Bornkamp's, as used by Clark (2022). The density must be standardised: its
    logarithm is zero at its mode, the origin, where its curvature is the identity.
    """
    mixture = NormalMixture.single(np.zeros(size), np.eye(size))
    values = log_density(mixture.grid())
    heights, residual = fit_weights(mixture, values)
    best, least = mixture, _divergence(mixture, heights, values)
    while len(heights) < _MAX_COMPONENTS and np.abs(residual).sum() / 2 > _CLOSE_ENOUGH:
        trials = []
        for extra in _residual_peaks(mixture, heights, residual, derivatives):
            larger = NormalMixture(
                np.ones(len(heights) + 1),
                np.vstack([mixture.means, extra.means]),
                np.vstack([mixture.factors, extra.factors]),
            )
            more = np.append(values, log_density(extra.grid()))
            trials.append((larger, more, *fit_weights(larger, more)))
        if not trials:
            break
        mixture, values, heights, residual = min(trials, key=lambda trial: np.abs(trial[3]).sum())
        # With many coefficients the grid is sparse, and a closer fit on it can be a worse one.
        if (divergence := _divergence(mixture, heights, values)) < least:
            best, least = mixture.with_shares(heights), divergence
    return best


def _divergence(mixture: NormalMixture, heights: FloatArray, log_target: FloatArray) -> float:
    """Return the Kullback–Leibler divergence from a density, up to that density's constant."""
    by_component = log_target.reshape(len(heights), -1).mean(axis=1)
    return float(-heights @ by_component / heights.sum() - mixture.with_shares(heights).entropy())


def _residual_peaks(
    mixture: NormalMixture,
    heights: FloatArray,
    residual: FloatArray,
    derivatives: Callable[[FloatArray], Derivatives],
) -> list[NormalMixture]:
    """Return Laplace fits at the new maxima of the density minus the mixture."""
    precisions = np.linalg.inv(mixture.factors @ mixture.factors.mT)

    def log_residual(points: FloatArray, members: IntArray) -> Derivatives:
        # Treat the density and the negated components as the terms of one sum of exponentials.
        at = derivatives(points)
        terms = np.vstack(
            [np.exp(at.value), -heights[:, None] * np.exp(mixture.log_components(points))]
        )
        slopes = np.vstack([at.gradient[None], (mixture.means[:, None] - points) @ precisions])
        total = terms.sum(axis=0)
        positive = total > 1e-100
        parts = terms / np.where(positive, total, np.inf)
        gradient = np.einsum("kn,kni->ni", parts, slopes)
        information = (
            parts[0, :, None, None] * at.information
            + np.tensordot(parts[1:].T, precisions, 1)
            - np.einsum("kn,kni,knj->nij", parts, slopes, slopes)
            + gradient[:, None] * gradient[:, :, None]
        )
        return Derivatives(np.log(np.where(positive, total, 1e-300)), gradient, information)

    worst = np.argsort(-residual)[[0, 2, 5, 11, 23]]
    ends = maximize(log_residual, mixture.grid()[worst], max_iter=40)
    known, peaks = list(mixture.means), []
    for end in np.flatnonzero(ends.finite):
        here = ends.coefficients[end]
        if np.linalg.norm(known - here, axis=1).min() > 0.01:
            known.append(here)
            peaks.append(NormalMixture.single(here, ends.information[end]))
    return peaks
