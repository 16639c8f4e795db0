"""Quantities that combine several linear predictors, such as a later season's occupancy.

In shapes, `n` is the number of sets of predictors, such as posterior draws.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, ndtri

from occusk._arguments import listing
from occusk._encoding.structure import Structure
from occusk._numerics.core.problem import Predictors, Problem
from occusk._typing import FloatArray

_TINY = 1e-100


class Derived(NamedTuple):
    """A statistic of the predictors, with its uncertainty."""

    estimate: FloatArray
    #: NaN where the fit has no errors.
    se: FloatArray
    #: A row for each draw, if the fit has draws.
    draws: FloatArray | None = None
    #: A root R of the covariance Rᵀ R, if the errors are by the delta method.
    root: FloatArray | None = None
    #: Sets of draws from normal approximations of the fit. The first gives the estimate, and the
    #: widest gives `se`. They are too few for quantiles.
    simulated: tuple[FloatArray, ...] = ()

    @classmethod
    def of(cls, estimate: FloatArray, root: FloatArray | None = None) -> "Derived":
        """Return an estimate with the errors that this root gives, or NaN if there is none."""
        se = estimate * np.nan if root is None else np.linalg.norm(root, axis=0)
        return cls(estimate, se, root=root)

    @classmethod
    def of_draws(cls, draws: FloatArray) -> "Derived":
        return cls(draws.mean(axis=0), draws.std(axis=0, ddof=1), draws)

    @classmethod
    def of_simulated(cls, *sets: FloatArray) -> "Derived":
        se = np.max([each.std(axis=0) for each in sets], axis=0)
        return cls(sets[0].mean(axis=0), se, simulated=sets)

    def _mapped(
        self, function: Callable[[FloatArray], FloatArray], on_root: Callable[[FloatArray], Any]
    ) -> "Derived":
        """Apply a function to each draw, or else to the estimate and its derivative to the root."""
        if self.draws is not None:
            return self.of_draws(function(self.draws))
        if self.simulated:
            return self.of_simulated(*map(function, self.simulated))
        return self.of(function(self.estimate), None if self.root is None else on_root(self.root))

    def plus(self, other: "Derived") -> "Derived":
        """Return the sum of two statistics that `derive` gave for one fit."""
        if self.draws is not None and other.draws is not None:
            return self.of_draws(self.draws + other.draws)
        if self.simulated:
            return self.of_simulated(*map(np.add, self.simulated, other.simulated))
        root = None if self.root is None or other.root is None else self.root + other.root
        return self.of(self.estimate + other.estimate, root)

    def times(self, matrix: FloatArray) -> "Derived":
        """Return linear combinations of the last axis."""
        return self._mapped(lambda values: values @ matrix, lambda root: root @ matrix)

    def log(self) -> "Derived":
        return self._mapped(
            lambda values: np.log(np.maximum(values, _TINY)),
            lambda root: root / np.maximum(self.estimate, _TINY),
        )


def check_others(structure: Structure, others: Any) -> None:
    """Validate `given=`, which maps some interacting species to present or absent."""
    if structure.species is None or not structure.interacting:
        raise ValueError("given= needs a family of several species.")
    known = isinstance(others, Mapping) and all(name in structure.species for name in others)
    if not known or not all(value in (0, 1) for value in others.values()):
        raise ValueError(
            f"given must map some of the species ({listing(structure.species)}) to True for "
            f"present or False for absent, not {others!r}."
        )


def log_odds_by_season(problem: Problem, predictors: Predictors) -> FloatArray:
    """Return the log-odds of presence, (n, [n_species,] n_sites × n_seasons)."""
    states = np.maximum(problem.states(predictors, given=False), 1e-300)
    return np.asarray(np.log(states[..., 1:, :].sum(axis=-2) / states[..., 0, :]))


def log_odds(
    structure: Structure,
    others: Mapping[Any, bool] | None,
    problem: Problem,
    predictors: Predictors,
) -> FloatArray:
    """Return the log-odds of presence: (n, n_sites, n_species), or (n, n_sites) with seasons.

    With seasons, the log-odds are those of the last one. With species, they are given the presence
    or absence of any `others`.
    """
    if structure.projected:
        last = slice(problem.n_steps - 1, None, problem.n_steps)
        return np.moveaxis(log_odds_by_season(problem, predictors)[..., last], -1, 1)
    species, states = structure.species, problem.states(predictors, given=False)
    assert species is not None
    present = np.arange(states.shape[1]) >> np.arange(len(species))[:, None] & 1
    allowed = np.ones(states.shape[1], dtype=bool)
    for name, value in (others or {}).items():
        allowed &= present[species.get_loc(name)] == value
    sides = ((allowed * side) @ states for side in (present, 1.0 - present))
    there, absent = (np.log(np.maximum(side, 1e-300)) for side in sides)
    return np.asarray(there - absent).mT


def from_log_odds(found: Derived, level: float) -> FloatArray:
    """Return the estimate, error and limits of a probability, along a last axis."""
    if found.draws is not None:
        draws = expit(found.draws)
        limits = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return np.stack([draws.mean(axis=0), draws.std(axis=0), *limits], axis=-1)
    value, margin = expit(found.estimate), ndtri((1 + level) / 2) * found.se
    limits = expit([found.estimate - margin, found.estimate + margin])
    return np.stack([value, value * (1 - value) * found.se, *limits], axis=-1)
