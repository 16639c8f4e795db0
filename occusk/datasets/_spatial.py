"""Simulated maps: a smooth field, round patches, and the autologistic model itself."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage
from sklearn.utils import Bunch

from occusk._arguments import positive_number, proportion, whole_number
from occusk._encoding.neighbors import learn_cells
from occusk._numerics.core.links import LOGIT
from occusk._numerics.spatial.autologistic import StateSweep
from occusk._runtime import as_generator
from occusk._typing import BoolArray, FloatArray, Seed
from occusk.datasets._survey import make_survey


def make_spatial_survey(
    shape: tuple[int, int] = (30, 30),
    n_visits: int = 4,
    *,
    occupancy: Mapping[str, float] | None = None,
    detection: Mapping[str, float] | None = None,
    field_sd: float = 2.0,
    field_range: float = 5.0,
    surveyed: float = 0.5,
    return_truth: bool = False,
    random_state: Seed = None,
) -> tuple[Any, ...]:
    """Simulate an atlas grid whose logit of occupancy has a smooth Gaussian field.

    Parameters
    ----------
    shape : (int, int)
        The numbers of cells along x and y.
    n_visits : int
    occupancy, detection : dict or None
        Coefficients, as for `make_survey`. The defaults are `{"Intercept": 0, "elev": 1}` and
        `{"Intercept": 0, "wind": -0.7}`.
    field_sd : float
        The standard deviation of the field over the map. With 0 there is none.
    field_range : float
        The distance, in cells, at which its correlation has fallen to 1/e.
    surveyed : float
        The share of cells that are surveyed. The others have y all NaN.
    return_truth : bool
    random_state : int, generator or None

    Returns
    -------
    X : DataFrame
        The coordinates `x` and `y`, then the covariates.
    y : ndarray of shape (n_cells, n_visits)
    truth : Bunch
        Only with `return_truth`: `params`, `psi`, `p`, `occupied` and `field`.

    Examples
    --------
    >>> X, y = make_spatial_survey((10, 8), 2, random_state=0)
    >>> list(X.columns), y.shape
    (['x', 'y', 'elev', 'wind1', 'wind2'], (80, 2))
    """
    grid, rng = _grid(shape), as_generator(random_state)
    n_sampled = max(1, round(proportion("surveyed", surveyed, zero=False) * len(grid)))
    field = _smooth_noise(shape, positive_number("field_range", field_range), rng)
    field *= positive_number("field_sd", field_sd, zero=True)
    X, truth = _covariates(grid, n_visits, occupancy, detection, rng)
    psi = LOGIT.inverse(_logit(X, truth) + field)
    truth.update(psi=psi, field=field, occupied=rng.random(len(psi)) < psi)
    y = _sample(truth.occupied, truth.p, n_sampled, rng)
    return (X, y, truth) if return_truth else (X, y)


def make_autologistic_survey(
    shape: tuple[int, int] = (30, 30),
    n_visits: int = 4,
    *,
    occupancy: Mapping[str, float] | None = None,
    detection: Mapping[str, float] | None = None,
    neighbor_coefficient: float = 0.5,
    neighbors: Any = "queen",
    surveyed: float = 0.5,
    n_sweeps: int = 300,
    return_truth: bool = False,
    random_state: Seed = None,
) -> tuple[Any, ...]:
    """Simulate a grid from the autologistic model, by Gibbs sampling from a random map.

    Parameters
    ----------
    shape, n_visits, detection, surveyed, return_truth, random_state
        As for `make_spatial_survey`.
    occupancy : dict or None
        The default is `{"Intercept": -2, "elev": 1}`. About half the cells are occupied when the
        intercept is minus half the number of neighbours times `neighbor_coefficient`.
    neighbor_coefficient : float
        What each occupied neighbour adds to the logit.
    neighbors : {"queen", "rook"}, int, float or matrix
        As for `AutologisticOccupancy`.
    n_sweeps : int

    Returns
    -------
    X, y, truth
        As for `make_spatial_survey`. `psi` is conditional on the neighbours' states, and `field`
        is the neighbour term.

    Examples
    --------
    >>> X, y, truth = make_autologistic_survey(return_truth=True, random_state=0)
    >>> bool(0.3 < truth.occupied.mean() < 0.7)
    True
    """
    grid, rng = _grid(shape), as_generator(random_state)
    n_sampled = max(1, round(proportion("surveyed", surveyed, zero=False) * len(grid)))
    coefficient = positive_number("neighbor_coefficient", neighbor_coefficient, zero=True)
    if occupancy is None:
        occupancy = {"Intercept": -2.0, "elev": 1.0}
    X, truth = _covariates(grid, n_visits, occupancy, detection, rng)
    every = np.ones(len(grid), dtype=bool)
    # The grid is in the order of its coordinates, so its rows are the graph's cells.
    graph = learn_cells(grid.to_numpy(float), neighbors, every)[0].graph
    sweep, logit = StateSweep(graph, every), _logit(X, truth)
    states = rng.integers(2, size=len(grid)).astype(float)
    for _ in range(whole_number("n_sweeps", n_sweeps, 1)):
        sweep(logit, coefficient, states, np.empty(len(grid)), states, rng)
    field = coefficient * (graph.adjacency @ states)
    truth.update(psi=LOGIT.inverse(logit + field), field=field, occupied=states > 0)
    y = _sample(truth.occupied, truth.p, n_sampled, rng)
    return (X, y, truth) if return_truth else (X, y)


def make_patches(
    shape: tuple[int, int] = (40, 40),
    n_patches: int = 5,
    *,
    n_decoys: int = 2,
    radius: tuple[float, float] = (3.0, 6.0),
    noise: float = 0.5,
    n_sampled: int = 180,
    n_visits: int = 1,
    detection: Mapping[str, float] | None = None,
    return_truth: bool = False,
    random_state: Seed = None,
) -> tuple[Any, ...]:
    """Simulate round patches of presence and a misleading covariate, after Leecaster (1999).

    The covariate `habitat` is 1 in the patches and in some empty decoys, 0 elsewhere, plus noise.

    Parameters
    ----------
    shape : (int, int)
    n_patches, n_decoys : int
        Occupied patches, which may overlap, and empty ones, which are kept apart where they can be.
    radius : (float, float)
        The smallest and largest radius, in cells.
    noise : float
        The standard deviation of the covariate's noise.
    n_sampled : int
        The size of the simple random sample of cells.
    n_visits : int
    detection : dict or None
        Coefficients as for `make_survey`, such as `{"Intercept": 0.5, "cover": -1.5}`. With None,
        detection is perfect.
    return_truth : bool
    random_state : int, generator or None

    Returns
    -------
    X : DataFrame
        `x`, `y`, `habitat`, and any detection covariates.
    y : ndarray of shape (n_cells, n_visits)
    truth : Bunch
        Only with `return_truth`: `occupied`, `decoy` and `p`.

    Examples
    --------
    >>> import numpy as np
    >>> X, y = make_patches(random_state=0)
    >>> list(X.columns), int(np.isfinite(y).sum())
    (['x', 'y', 'habitat'], 180)
    """
    grid, rng = _grid(shape), as_generator(random_state)
    if np.shape(radius) != (2,) or not 0 < radius[0] <= radius[1] < np.inf:
        raise ValueError(f"radius must be a smallest and a largest radius, not {radius!r}.")
    if whole_number("n_sampled", n_sampled, 1) > len(grid):
        raise ValueError(f"n_sampled is {n_sampled}, but there are only {len(grid)} cells.")
    points = grid.to_numpy(float)

    def disc() -> BoolArray:
        size = rng.uniform(*radius)
        margin = np.minimum(size, points[-1] / 2)
        centre = rng.uniform(margin, points[-1] - margin)
        return np.asarray(np.linalg.norm(points - centre, axis=1) <= size)

    occupied, decoy = np.zeros((2, len(grid)), dtype=bool)
    for _ in range(whole_number("n_patches", n_patches, 0)):
        occupied |= disc()
    for _ in range(whole_number("n_decoys", n_decoys, 0)):
        taken, tries = occupied | decoy, [disc() for _ in range(30)]
        decoy |= tries[np.argmin([(each & taken).sum() for each in tries])] & ~occupied
    errors = positive_number("noise", noise, zero=True) * rng.standard_normal(len(grid))
    grid["habitat"] = (occupied | decoy) + errors

    X, truth = _covariates(grid, n_visits, {}, detection or {}, rng)
    p = np.ones_like(truth.p) if detection is None else truth.p
    y = _sample(occupied, p, int(n_sampled), rng)
    return (X, y, Bunch(occupied=occupied, decoy=decoy, p=p)) if return_truth else (X, y)


def _grid(shape: Any) -> pd.DataFrame:
    if np.shape(shape) != (2,):
        raise ValueError(f"shape must be two numbers of cells, such as (30, 30), not {shape!r}.")
    x, y = np.indices([whole_number("Each side in shape", side, 2) for side in shape])
    return pd.DataFrame({"x": x.ravel(), "y": y.ravel()})


def _smooth_noise(shape: tuple[int, int], reach: float, rng: np.random.Generator) -> FloatArray:
    """Return a standardised field whose correlation at distance d is exp(−(d / reach)²)."""
    margin = int(min(2 * reach, 2 * max(shape))) + 1
    noise = rng.standard_normal([int(side) + 2 * margin for side in shape])
    field = ndimage.gaussian_filter(noise, reach / 2)[margin:-margin, margin:-margin].ravel()
    return np.asarray((field - field.mean()) / field.std())


def _covariates(
    grid: pd.DataFrame,
    n_visits: int,
    occupancy: Mapping[str, float] | None,
    detection: Mapping[str, float] | None,
    rng: np.random.Generator,
) -> tuple[pd.DataFrame, Bunch]:
    """Add spatially independent covariates to the grid, and return it with the truth."""
    occupancy = {"Intercept": 0.0, "elev": 1.0} if occupancy is None else occupancy
    detection = {"Intercept": 0.0, "wind": -0.7} if detection is None else detection
    if taken := sorted({*occupancy, *detection} & {*grid.columns}):
        raise ValueError(f"The map already has the columns {taken}. Name the covariates otherwise.")
    X, _, truth = make_survey(
        len(grid),
        n_visits,
        occupancy=occupancy,
        detection=detection,
        return_truth=True,
        random_state=rng,
    )
    return grid.join(X), truth


def _logit(X: pd.DataFrame, truth: Bunch) -> FloatArray:
    coefficients = truth.params["occupancy"]
    return np.asarray(X.assign(Intercept=1.0)[coefficients.index] @ coefficients, dtype=float)


def _sample(
    occupied: BoolArray, p: FloatArray, n_sampled: int, rng: np.random.Generator
) -> FloatArray:
    """Simulate detections at `n_sampled` random cells. The other cells are NaN."""
    y = (occupied[:, None] & (rng.random(p.shape) < p)).astype(float)
    y[rng.permutation(len(y))[n_sampled:]] = np.nan
    return y
