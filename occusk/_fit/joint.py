"""Occupancy that follows from several processes: of species that interact, or of a later season."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import expit, ndtri

from occusk._arguments import listing
from occusk._encoding.encoder import Encoded, scatter
from occusk._encoding.structure import Structure
from occusk._numerics.core.problem import Predictors, Problem
from occusk._typing import FloatArray, TableLike

if TYPE_CHECKING:
    from occusk._fit.base import Derived, Fit

#: Fewer if each site has many draws.
_SITES_AT_ONCE, _DRAWN_AT_ONCE = 20_000, 500


def check_others(structure: Structure, others: Any) -> None:
    if structure.species is None:
        raise ValueError("given= needs a family of several species.")
    known = isinstance(others, Mapping) and all(name in structure.species for name in others)
    if not known or not all(value in (0, 1) for value in others.values()):
        raise ValueError(
            f"given must map some of the species ({listing(structure.species)}) to True for "
            f"present or False for absent, not {others!r}."
        )


def log_odds_by_season(problem: Problem, predictors: Predictors) -> FloatArray:
    """Return the log-odds of presence, (n, n_sites × n_seasons)."""
    states = np.maximum(problem.states(predictors, given=False), 1e-300)
    return np.asarray(np.log(states[:, 1:].sum(axis=1) / states[:, 0]))


def log_odds(fit: "Fit", problem: Problem, predictors: Predictors) -> FloatArray:
    """Return the log-odds of presence: (n, n_sites, n_species), or (n, n_sites) with seasons.

    With seasons, the log-odds are those of the last one.
    """
    if fit.encoder.structure.projected:
        return log_odds_by_season(problem, predictors)[:, problem.n_steps - 1 :: problem.n_steps]
    species, states = fit.encoder.structure.species, problem.states(predictors, given=False)
    assert species is not None
    present = np.array(problem.by_species(np.arange(states.shape[1])))
    allowed = np.ones(states.shape[1], dtype=bool)
    for name, value in (fit.others or {}).items():
        allowed &= present[species.get_loc(name)] == value
    sides = ((allowed * side) @ states for side in (present, 1.0 - present))
    there, absent = (np.log(np.maximum(side, 1e-300)) for side in sides)
    return np.asarray(there - absent).mT


def _chance(fit: "Fit", problem: Problem, predictors: Predictors) -> FloatArray:
    return np.asarray(expit(log_odds(fit, problem, predictors)))


def _runs(fit: "Fit", X: TableLike) -> tuple[Encoded, list[Encoded]]:
    encoded = fit.encoder.encode_sites(X, groups=fit.groups, quiet=False)
    sites = np.arange(encoded.problem.n_sites)
    size = _SITES_AT_ONCE if getattr(fit, "can_move", False) else _DRAWN_AT_ONCE
    runs = np.array_split(sites, 1 + len(sites) // size)
    return encoded, [replace(encoded, problem=encoded.problem.take(run)) for run in runs]


def joint_occupancy(fit: "Fit", X: TableLike) -> FloatArray:
    """Return (n_rows, n_species)."""
    averaged = fit.groups == "averaged"
    fit = replace(fit, groups="new") if averaged else fit
    encoded, runs = _runs(fit, X)
    found = [fit.expect(run, partial(_chance, fit, run.problem), averaged=averaged) for run in runs]
    return scatter(np.concatenate(found), encoded.sites)


def joint_interval(fit: "Fit", X: TableLike, level: float) -> FloatArray:
    """Return (n_rows, n_species, 4)."""
    if fit.groups == "averaged":
        raise ValueError(
            "Species that interact, and later seasons, have no interval averaged over groups. Use "
            "'new'."
        )
    encoded, runs = _runs(fit, X)
    found = [fit.derive(run, partial(log_odds, fit, run.problem)) for run in runs]
    table = scatter(np.concatenate([from_log_odds(each, level) for each in found]), encoded.sites)
    if fit.encoder.has_groups:
        table[..., 0] = joint_occupancy(fit, X)
    return table


def from_log_odds(found: "Derived", level: float) -> FloatArray:
    """Return the estimate, error and limits of a probability, along a last axis."""
    if found.draws is not None:
        draws = expit(found.draws)
        limits = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return np.stack([draws.mean(axis=0), draws.std(axis=0), *limits], axis=-1)
    value, margin = expit(found.estimate), ndtri((1 + level) / 2) * found.se
    limits = expit([found.estimate - margin, found.estimate + margin])
    return np.stack([value, value * (1 - value) * found.se, *limits], axis=-1)
