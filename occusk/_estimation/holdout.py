"""Sites that a learner holds out, to choose when to stop."""

import numpy as np
import pandas as pd

from occusk._numerics.core.problem import Problem
from occusk._typing import BoolArray, FloatArray, IntArray

#: If a larger share of the sites are alike by chance, then no others are taken for copies either.
_MOST_BY_CHANCE = 0.1


def site_identities(problem: Problem) -> IntArray:
    """Return a code for each surveyed site, shared by its copies, as in a bootstrap resample."""

    def hashes(*parts: FloatArray) -> IntArray:
        table = pd.DataFrame(np.column_stack(parts))
        return np.asarray(pd.util.hash_pandas_object(table, index=False).to_numpy())

    def by_site(*of_visits: FloatArray) -> IntArray:
        of_sites = problem.occupancy.reshape(problem.n_sites, -1)
        return hashes(of_sites) + np.add.reduceat(hashes(*of_visits), edges[:-1])

    edges = problem.visits.edges
    covariates, rows = (
        np.zeros((edges[-1], problem.detection.shape[1])),
        problem.visit_rows(problem.n_hidden),
    )
    covariates[rows] = problem.detection[:: len(problem.detection) // len(covariates[rows])]
    kinds, codes = (
        pd.factorize(by_site(*parts))[0]
        for parts in ([covariates], [covariates, problem.histories.values])
    )
    # If sites with the same covariates differ in their histories, as with factors or missing
    # values, then they are alike by chance. To hold out all those of one history would mislead.
    by_chance = pd.Series(codes).groupby(kinds).transform("nunique").to_numpy() > 1
    by_chance = by_chance | (by_chance.mean() > _MOST_BY_CHANCE)
    return np.asarray(pd.factorize(np.where(by_chance, -1 - np.arange(len(codes)), codes))[0])


def held_out_folds(
    problem: Problem, units: IntArray, fraction: float, rng: np.random.Generator
) -> list[BoolArray]:
    """Return masks of sites that do not overlap, each with about this fraction of the units.

    `units` has a code for each site. Sites with one code stay together, and the units with a
    detection are shared evenly among the folds.
    """
    units = np.unique(units, return_inverse=True)[1]
    detected = np.bincount(units, problem.histories.detected) > 0
    if len(detected) < 2:
        raise ValueError(
            "Early stopping needs at least two sites, or groups, and there is 1 sample. Pass "
            "early_stopping=False."
        )
    order = rng.permutation(len(detected))
    order = order[np.argsort(~detected[order], kind="stable")]
    # Each unit goes one fraction further round a circle, which is cut into folds of that size.
    fold = np.empty(len(order), dtype=np.intp)
    fold[order] = (np.arange(len(order)) * fraction + 1e-9) % 1 // fraction
    masks = [fold[units] == k for k in range(int(1 / fraction + 1e-9))]
    masks = [mask for mask in masks if mask.any() and not mask.all()]
    return masks or [units == order[0]]
