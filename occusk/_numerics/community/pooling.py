"""A partially non-centred parameterisation of the community model.

A species' coefficients have a normal prior, whose mean is their parent
(the group's centre or the community mean) and whose standard deviations are the spreads. If its
likelihood were normal, its coefficients given the community would be normal too. Their standardised
values, called white here, would then be independent of the community's parameters. With the white
values fixed, a common species stays in place, and a rare one moves with the mean and spread.

Any normal approximation of the likelihood gives an exact change of variables. A poor one only
leaves more dependence. Group centres are treated in the same way, one level up.

`hierarchy.pools` says which spread each coefficient has, since several may share one. A `State` is
the sampler's current draw. A variable `by_x` is a gradient in x.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from occusk._numerics.community.hierarchy import Hierarchy, State
from occusk._numerics.community.survey import CommunitySurvey
from occusk._typing import FloatArray, IntArray


def _times(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    return np.asarray(np.vecdot(matrices, vectors[:, None]))


class PooledValues(NamedTuple):
    """Coefficients computed from white values, with what is needed for their derivatives."""

    values: FloatArray
    #: The normal prior's log-density without its 2π constant, plus the log of the Jacobian.
    log_density: float
    white: FloatArray
    #: `offset` is the values minus the parent, and `drift` is their conditional mean minus it.
    offset: FloatArray
    drift: FloatArray
    #: (n_terms,): one over the squared spread.
    prior: FloatArray
    #: The inverse of the Cholesky factor of the conditional precision.
    root: FloatArray

    def slopes(self, gradient: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Turn the likelihood's gradient in the values into gradients in parents and log spreads.

        The results include the gradient of `log_density`.
        """
        pull, root = self.offset * self.prior, self.root
        terms = _times(root, gradient - pull)[..., None] * root
        step = terms.sum(axis=1)
        # If A = L Lᵀ, then dL = L Φ(L⁻¹ dA L⁻ᵀ), where Φ keeps the lower triangle and halves the
        # diagonal.
        triangle = 2 * terms.cumsum(axis=1) - terms
        by_root = np.einsum("sij,sij->j", root, self.white[..., None] * triangle + root)
        by_spread = by_root + (2 * step * self.drift + self.offset**2).sum(axis=0)
        return step * self.prior + pull, by_spread * self.prior - len(step)


@dataclass(frozen=True, eq=False)
class Level:
    """A normal approximation to the likelihood of each species, or of each group centre."""

    #: (n_rows, n_terms, n_terms)
    precision: FloatArray
    #: (n_rows, n_terms): precision times mean.
    shift: FloatArray

    def padded(self, n_rows: int) -> "Level":
        """Return the level padded to `n_rows` with zero information, for species never detected."""
        if n_rows == len(self.shift):
            return self
        nothing = np.zeros((n_rows - len(self.shift), *self.precision.shape[1:]))
        return Level(np.vstack([self.precision, nothing]), np.vstack([self.shift, nothing[:, 0]]))

    def whiten(self, values: FloatArray, parent: FloatArray, sd: FloatArray) -> FloatArray:
        """Standardise coefficients by their approximate distribution given `parent` and `sd`."""
        placed = self.place(np.zeros(values.shape), parent, sd)
        return _times(np.asarray(np.linalg.inv(placed.root).mT), values - placed.values)

    def place(self, white: FloatArray, parent: FloatArray, sd: FloatArray) -> PooledValues:
        """Return the coefficients that have these white values. This is the inverse of `whiten`."""
        prior = sd**-2
        root = inverse_factor(self.precision + np.diag(prior))
        slope = self.shift - np.vecdot(self.precision, parent[..., None, :])
        drift = _times(root.mT, _times(root, slope))
        offset = drift + _times(root.mT, white)
        log_density = np.log(root.diagonal(axis1=1, axis2=2) / sd).sum()
        log_density -= np.vdot(offset * prior, offset) / 2
        return PooledValues(parent + offset, float(log_density), white, offset, drift, prior, root)


def inverse_factor(precision: FloatArray) -> FloatArray:
    """Return the inverse Cholesky factors, or all NaN if any matrix is not positive definite."""
    try:
        return np.asarray(np.linalg.inv(np.linalg.cholesky(precision)), dtype=np.float64)
    except np.linalg.LinAlgError:
        return np.full(precision.shape, np.nan)


def average_curvature(
    survey: CommunitySurvey, draws: list[FloatArray]
) -> tuple[FloatArray, FloatArray]:
    """Return each species' mean gradient and information over draws, made positive definite."""
    gradient, information = (
        np.mean(parts, axis=0) for parts in zip(*map(survey.curvature, draws), strict=True)
    )
    units = np.outer(survey.units, survey.units)
    values, axes = np.linalg.eigh(information * units)
    # Keep the eigenvalues above zero. Otherwise rounding could make the conditional precision
    # indefinite when a spread is very large.
    values = np.maximum(values, 1e-10 * np.abs(values).max(axis=1, keepdims=True))
    return gradient, (axes * values[:, None]) @ axes.mT / units


@dataclass(frozen=True, eq=False)
class Pooling:
    """The map to white values. A position is (mean, log spread, log group spread)."""

    hierarchy: Hierarchy
    species: Level
    groups: Level | None

    @classmethod
    def of(
        cls,
        hierarchy: Hierarchy,
        typical: FloatArray,
        gradient: FloatArray,
        information: FloatArray,
        spread: FloatArray,
    ) -> "Pooling":
        """Build from each species' typical coefficients and the likelihood's derivatives there."""
        species = Level(information, _times(information, typical) + gradient)
        if hierarchy.groups is None:
            return cls(hierarchy, species, None)
        # The likelihood of a group's centre has its species' coefficients integrated out.
        prior = np.diag(spread[hierarchy.pools] ** -2)
        shrinkage = prior @ np.linalg.inv(information + prior)
        add = hierarchy.membership(hierarchy.groups)
        precision = np.tensordot(add, shrinkage @ information, 1)
        return cls(hierarchy, species, Level(precision, add @ _times(shrinkage, species.shift)))

    def position(self, state: State) -> FloatArray:
        spreads = [state.spread] if self.groups is None else [state.spread, state.group_spread]
        return np.concatenate([state.mean, *np.log(spreads)])

    def whiten(self, state: State) -> "White":
        pools, level = self.hierarchy.pools, self.species.padded(len(state.species))
        species = level.whiten(state.species, state.centres[state.groups], state.spread[pools])
        centres = np.empty((0, len(pools)))
        if self.groups is not None:
            centres = self.groups.whiten(state.centres, state.mean, state.group_spread[pools])
        return White(self, level, state.groups, species, centres)


@dataclass(frozen=True, eq=False)
class White:
    """The white values of one draw, held fixed while the community's parameters move."""

    pooling: Pooling
    level: Level
    groups: IntArray
    species: FloatArray
    centres: FloatArray

    def _place(self, position: FloatArray) -> tuple[FloatArray, PooledValues, PooledValues | None]:
        """Return the spreads, the species and any group centres at this position."""
        pools, above = self.pooling.hierarchy.pools, self.pooling.groups
        mean = position[: len(pools)]
        sd = np.exp(position[len(pools) :]).reshape(1 if above is None else 2, -1)
        centres = None if above is None else above.place(self.centres, mean, sd[1, pools])
        parent = mean if centres is None else centres.values[self.groups]
        return sd, self.level.place(self.species, parent, sd[0, pools]), centres

    def move(self, state: State, position: FloatArray) -> None:
        """Set the state's parameters to this position, and move its coefficients to match."""
        sd, species, centres = self._place(position)
        state.mean = position[: len(state.mean)]
        state.species, state.spread, state.group_spread = species.values, sd[0], sd[-1]
        state.centres = state.mean[None] if centres is None else centres.values

    def log_prior(self, position: FloatArray) -> tuple[FloatArray, float]:
        """Return the species' coefficients, and the log prior density of these coordinates."""
        hierarchy = self.pooling.hierarchy
        _, species, centres = self._place(position)
        mean, log_sd = np.split(position, [len(hierarchy.pools)])
        total = species.log_density + (0.0 if centres is None else centres.log_density)
        total -= (self.species.size + self.centres.size) * np.log(2 * np.pi) / 2
        total += hierarchy.mean.log_kernel(mean) + hierarchy.mean.log_constant
        return species.values, float(total + hierarchy.spread.log_density(log_sd)[0].sum())

    def log_density(
        self, survey: CommunitySurvey, position: FloatArray
    ) -> tuple[float, FloatArray]:
        """Return the log joint density, less its normal constants, and its gradient."""
        hierarchy = self.pooling.hierarchy
        prior, n_terms = hierarchy.mean, len(hierarchy.pools)
        _, species, centres = self._place(position)
        likelihood, by_species = survey.gradient(species.values)
        by_parent, by_spread = species.slopes(by_species)
        value, by_spreads = likelihood.sum() + species.log_density, [hierarchy.by_pool(by_spread)]
        if centres is not None:
            by_parent, by_spread = centres.slopes(hierarchy.membership(self.groups) @ by_parent)
            value += centres.log_density
            by_spreads.append(hierarchy.by_pool(by_spread))
        offset = position[:n_terms] - prior.mean
        pull = prior.precision @ offset
        log_prior, slope = hierarchy.spread.log_density(position[n_terms:])
        gradient = np.concatenate([by_parent.sum(axis=0) - pull, *by_spreads])
        gradient[n_terms:] += slope
        return float(value + log_prior.sum() - pull @ offset / 2), gradient
