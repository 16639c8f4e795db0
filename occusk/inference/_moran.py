"""Moran's I of occupancy residuals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from occusk._arguments import check_choice, check_count
from occusk._encoding.encoder import scatter
from occusk._encoding.histories import read_histories
from occusk._encoding.neighbors import coordinate_names, learn_cells, read_points
from occusk._encoding.table import Table
from occusk._fit import (
    Estimator,
    Fit,
    Model,
    final_step,
    fit_of,
)
from occusk._numerics.core.problem import Problem
from occusk._numerics.spatial.graph import Graph
from occusk._runtime import as_generator
from occusk._typing import BoolArray, FloatArray, Seed, TableLike
from occusk.inference._planned import planned_survey

_BLOCK = 500_000


@dataclass(frozen=True, eq=False)
class MoransI:
    """The result of `morans_i`.

    Attributes
    ----------
    statistic : float
        Near 0 if neighbours' residuals are unrelated, and towards 1 as they are more alike.
    p_value : float
        One-sided: the share of simulations with a statistic at least as large.
    simulated : ndarray of shape (n_resamples,)
    residuals : ndarray of shape (n_sites,)
        P(occupied | history) − ψ, and NaN where a site has no data.
    neighbors : str
        The rule that joined the surveyed sites.
    """

    statistic: float
    p_value: float
    simulated: FloatArray
    residuals: FloatArray
    neighbors: str

    def __repr__(self) -> str:
        return (
            f"MoransI(statistic={self.statistic:.3f}, p_value={self.p_value:.3f}, "
            f"neighbors={self.neighbors!r})"
        )


def morans_i(
    model: Model,
    X: TableLike,
    y: Any,
    *,
    coordinates: Any = None,
    neighbors: Any = "auto",
    species: Any = None,
    removal: bool | None = None,
    n_resamples: int = 999,
    random_state: Seed = 0,
) -> MoransI:
    """Test whether nearby sites are more alike in occupancy than a fitted model explains.

    A small p-value calls for a spatial model, or for a covariate that is missing. The residual is
    P(occupied | history) − ψ. Its null distribution is simulated from the fit, and not permuted,
    so that uneven survey effort does not pass for a pattern.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X, y
        The survey. Only surveyed sites count, and those at one coordinate are added together.
    coordinates : sequence or None
        The names or positions of the coordinate columns of X. None takes the model's own, or
        else ("x", "y").
    neighbors : {"auto", "queen", "rook"}, int, float, matrix or pair
        As for `SpatialOccupancy`, among the surveyed sites.
    species : optional
        The one to test, under a family of several.
    removal : bool or None
        Whether the visits of a season stopped at the first detection. None recognises that from y.
    n_resamples : int
    random_state : int, generator or None

    Returns
    -------
    MoransI
        `statistic`, `p_value`, `simulated`, `residuals` and `neighbors`.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_spatial_survey
    >>> X, y = make_spatial_survey(random_state=0)
    >>> morans_i(OccupancyMLE("elev", "wind").fit(X, y), X, y).p_value
    0.001
    """
    check_count("n_resamples", n_resamples)
    completed, y, _ = planned_survey(model, X, y, removal)
    estimator, seen = final_step(model, completed)
    table = Table.of(X)
    if coordinates is None and fit_of(estimator).coordinates:
        table, coordinates = Table.of(seen), fit_of(estimator).coordinates
    names = coordinate_names(table, ("x", "y") if coordinates is None else coordinates)

    fit, rng = fit_of(estimator), as_generator(random_state)
    if fit.encoder.structure.n_seasons > 1:
        raise ValueError("Moran's I is for one season. Fit a model to each, and test it.")
    if species is not None or not fit.encoder.structure.has_fast_path:
        residuals, used, simulate = _family_residuals(fit, seen, y, species, rng)
    else:
        residuals, used, simulate = _single_season_residuals(estimator, seen, y, rng)
    if used.sum() < 3 or np.ptp(residuals[used]) < 1e-6:
        raise ValueError(
            "Moran's I needs at least three surveyed sites whose residuals differ. Check that the "
            "species was detected at some sites and not at others."
        )
    cells, cell = learn_cells(read_points(table, names, used), neighbors, used, table.index)

    def statistics(rows: FloatArray) -> FloatArray:
        return _moran(cells.graph, np.array([np.bincount(cell, row) for row in rows]))

    size, blocks = max(1, _BLOCK // len(cell)), []
    for first in range(0, n_resamples, size):
        blocks.append(statistics(simulate(min(size, n_resamples - first))))
    simulated, observed = np.concatenate(blocks), float(statistics(residuals[None, used])[0])
    p_value = (1 + int((simulated >= observed - 1e-12).sum())) / (1 + n_resamples)
    return MoransI(observed, p_value, simulated, scatter(residuals[used], used), cells.rule)


#: The residual of every row, a mask of the rows used, and a function that simulates n sets of
#: residuals for those rows.
_Residuals = tuple[FloatArray, BoolArray, Callable[[int], FloatArray]]


def _single_season_residuals(
    estimator: Estimator, X: TableLike, y: Any, rng: np.random.Generator
) -> _Residuals:
    """Return the residuals of the single-season model, and a simulator of them.

    A site's residual takes one value if it has a detection and another if not. Its mean is zero,
    which gives the probability of each, so no histories need be simulated.
    """
    if (psi := estimator.predict(X)).ndim > 1:
        raise ValueError("Moran's I is for one species. Fit a model to each, and test it.")
    residuals, histories = estimator.predict_presence(X, y) - psi, read_histories(y)
    if_seen, if_unseen = 1 - psi, estimator.predict_presence(X, 0 * histories) - psi
    used = ~np.isnan(histories).all(axis=1) & (if_seen > 0) & (if_unseen < -1e-12 * psi)
    if_seen, if_unseen = if_seen[used], if_unseen[used]
    chance = -if_unseen / (if_seen - if_unseen)
    return (
        residuals,
        used,
        lambda n: np.where(rng.random((n, len(chance))) < chance, if_seen, if_unseen),
    )


def _family_residuals(
    fit: Fit, X: TableLike, y: Any, species: Any, rng: np.random.Generator
) -> _Residuals:
    """Return the residuals under any family, and a simulator that draws whole histories."""
    names, encoded = fit.encoder.structure.species, fit.encode(X, y)
    check_choice("species", species, [None] if names is None else list(names))
    if names is not None and fit.encoder.structure.community is not None:
        k, names = names.get_loc(species), None
        fit, encoded = fit.of_species(k), encoded.of_species(k)
    used = np.asarray(encoded.visits.any(axis=1))
    problem = encoded.problem.take(np.flatnonzero(used[encoded.sites]))
    at = [each[None] for each in fit.predictors(replace(encoded, problem=problem))]

    def of(data: Problem) -> FloatArray:
        found = data.presence(at) - problem.occupied(at)
        return found if names is None else found[:, names.get_loc(species)]

    def simulate(n: int) -> FloatArray:
        sizes = np.diff([*range(0, n, 1 + 50_000 // problem.n_rows), n])
        surveys = (problem.simulate_from(at, rng, size) for size in sizes)
        return np.vstack([of(problem.with_values(codes)) for codes in surveys])

    return scatter(of(problem)[0], used), used, simulate


def _moran(graph: Graph, values: FloatArray) -> FloatArray:
    """Return Moran's I of each row, with a weight of one for every pair of neighbours."""
    centred = values - values.mean(axis=1, keepdims=True)
    together = np.vecdot(centred, (graph.adjacency @ centred.T).T) / graph.degree.mean()
    return np.asarray(together / np.maximum(np.vecdot(centred, centred), 1e-20))
