"""Estimate the power to detect an effect or a trend, by simulating and fitting many surveys."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import chdtri, logit, ndtri

from occusk._arguments import (
    check_choice,
    check_flag,
    listing,
    positive_number,
    proportion,
    whole_number,
)
from occusk._encoding.encoder import Encoded
from occusk._encoding.removal import stop_at_detection
from occusk._encoding.training import encode_training
from occusk._numerics.core.problem import Problem
from occusk._numerics.optimize.scaling import Scaled
from occusk._numerics.optimize.search import Search, search
from occusk._runtime import as_generator, progress, warn
from occusk._typing import FloatArray, Seed
from occusk.exceptions import BoundaryWarning
from occusk.families import SingleSeason
from occusk.families._base import Family, blank_history, read_survey_as

_VISITS_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Power:
    """The result of `power`.

    Attributes
    ----------
    power, se : float
        The share of simulated surveys in which the effect was significant, and its standard error
        from the simulation.
    n_simulations, n_failed : int
        The surveys simulated, and those among them without a finite estimate. They stay in the
        count: the likelihood ratio is still defined, and a Wald test is not significant.
    """

    power: float
    se: float
    n_simulations: int
    n_failed: int


def power(
    effect: float,
    n_sites: int,
    n_visits: int,
    psi: float,
    p: float,
    *,
    process: str = "occupancy",
    family: Family | None = None,
    rates: Mapping[str, float] | None = None,
    covariate: ArrayLike | None = None,
    removal: bool = False,
    test: str = "likelihood-ratio",
    significance: float = 0.05,
    n_simulations: int = 1000,
    random_state: Seed = None,
    verbose: bool | None = None,
) -> Power:
    """Return the power of a two-sided test of a covariate or a trend, in a maximum-likelihood fit.

    Parameters
    ----------
    effect : float
        The change in log-odds for one unit of the covariate; for a trend, that of occupancy from
        one season to the next, on average.
    n_sites, n_visits : int
        The sites, and the visits to each in a season (in the longest, if they differ).
    psi, p : float
        Occupancy, in the first season, and detection probability, at the covariate's mean.
    process : str
        What the covariate acts on: "occupancy", "detection" or another process of the family. The
        others are constant. Or "trend", with no covariate: a Wald test, whatever `test` says, of
        the change in the log-odds of occupancy from the first season to the last.
    family : family, optional
        From `occusk.families`, with its seasons. Its formulas are those of the fit, and may be
        "1" or "season".
    rates : dict, optional
        The probability of each of the family's other processes. For a trend leave one out, as in
        `{"colonization": 0.2}`: it takes the constant value that makes the trend.
    covariate : array-like of shape (n_sites,) or (n_sites, n_visits), optional
        Its planned values, such as 0 and 1 for two habitats; by visit for detection, and by change
        for a change of season. By default it is standard normal, and varies in that way too.
    removal : bool
        Whether the visits of a season stop at the first detection. This is slower to simulate.
    test : {"likelihood-ratio", "wald"}
        `"wald"` is the test in a model's `summary`. It is the weaker one in a small survey.
    significance : float
        The level of the test.
    n_simulations : int
        The surveys to simulate.
    random_state : int, Generator or None
    verbose : bool or None
        Show a progress bar; by default on a terminal, if the run is long.

    Returns
    -------
    Power

    Examples
    --------
    >>> result = power(0.8, 100, 4, psi=0.4, p=0.4, n_simulations=500, random_state=0)
    >>> round(result.power, 1)
    0.9
    """
    if not isinstance(effect, Real) or not math.isfinite(effect):
        raise ValueError(f"effect must be one finite number, in log-odds, not {effect!r}.")
    n_sites, n_visits = whole_number("n_sites", n_sites, 2), whole_number("n_visits", n_visits, 2)
    psi = proportion("psi", psi, zero=False, one=False)
    check_choice("test", test, ("likelihood-ratio", "wald"))
    critical = chdtri(1, proportion("significance", significance, zero=False, one=False))
    n_simulations = whole_number("n_simulations", n_simulations, 1)
    check_flag("removal", removal)
    rng = as_generator(random_state)

    encoded = _blank_survey(family or SingleSeason(), n_sites, n_visits, [*(rates or {})])
    structure, null = encoded.encoder.structure, encoded.problem
    members = {"occupancy": structure.processes} | structure.members
    check_choice("process", process, [*members, *["trend"] * (structure.n_seasons > 1)])
    truth = _intercepts(encoded, psi, p, rates or {}, effect if process == "trend" else None)
    if process == "trend":
        if covariate is not None:
            raise ValueError("A trend has no covariate. Leave out covariate=.")
        full, test = null, "wald"
        contrast = partial(_change, null.take(np.arange(1)))
    else:
        process = members[process][0]
        level, place = structure.level(process), structure.processes.index(process)
        designs, position = list(null.designs), null.slices[place].stop
        values = _centred_covariate(covariate, process, level, n_sites, len(designs[place]), rng)
        designs[place] = np.vstack([designs[place].T, values]).T
        full, truth = null.with_designs(designs), np.insert(truth, position, effect)
        contrast = partial(np.take, indices=position, axis=1)

    n_significant = n_failed = 0
    # A batch needs the same visits in every survey.
    at_once = 1 if removal else max(1, _VISITS_AT_ONCE // encoded.y.size)
    observe = partial(_stopped, encoded) if removal else type(null).with_values
    with progress(n_simulations, "Simulating surveys", verbose) as bar:
        for done in range(0, n_simulations, at_once):
            y = full.simulate(truth, rng, min(at_once, n_simulations - done))
            fits = search(Scaled.of(observe(full, y)))
            if test == "wald":
                statistic = fits.best.finite * _wald(contrast, fits)
            else:
                without = search(Scaled.of(observe(null, y)), n_starts=1)
                statistic = 2 * (fits.log_likelihood - without.log_likelihood)
            n_significant += int(np.count_nonzero(statistic > critical))
            n_failed += int(np.count_nonzero(~fits.best.finite))
            bar.update(len(y))

    if n_failed > 0.1 * n_simulations:
        warn(
            f"{n_failed} of {n_simulations} simulated surveys gave no finite estimate, so the test "
            "may not keep its level; effect=0 shows whether it does. Plan more sites or visits.",
            BoundaryWarning,
        )
    share = n_significant / n_simulations
    return Power(share, math.sqrt(share * (1 - share) / n_simulations), n_simulations, n_failed)


def _blank_survey(family: Family, n_sites: int, n_visits: int, processes: list[str]) -> Encoded:
    """Encode a placeholder survey of the planned size, to serve as a template for simulation."""
    y = blank_history(family, n_visits, processes)[None].repeat(n_sites, axis=0)
    return encode_training(None, y, family=partial(read_survey_as, family))


def _stopped(encoded: Encoded, problem: Problem, values: FloatArray) -> Problem:
    """Return the problem of one simulated survey, without the visits after a detection."""
    structure = encoded.encoder.structure
    cells = 1.0 * structure.as_cells(values[0])
    y = stop_at_detection(cells.reshape(*encoded.visits.shape, *cells.shape[1:]), structure, {})
    made = np.asarray(~np.isnan(np.atleast_3d(y)).all(axis=2))
    designs = [
        design[made.repeat(structure.width(p))] if structure.level(p) == "visit" else design
        for p, design in zip(structure.processes, problem.designs, strict=True)
    ]
    links = list(encoded.encoder.links.values())
    return structure.problem(designs, links, y, problem.weights, encoded.sites, made, {})


def _change(site: Problem, coefficients: FloatArray) -> FloatArray:
    """Return the change in the log-odds of a site's occupancy, from first season to last."""
    odds = logit(np.clip(site.occupied(site.predictors(coefficients)), 1e-12, 1 - 1e-12))
    return np.asarray(odds[:, -1] - odds[:, 0])


def _wald(contrast: Callable[[FloatArray], FloatArray], fits: Search) -> FloatArray:
    """Return each fit's squared z, by the delta method."""
    at, variance = fits.coefficients, np.full(len(fits.coefficients), 1e-300)
    for step in 1e-5 * np.moveaxis(fits.covariance_root, 2, 0):
        variance += ((contrast(at + step) - contrast(at - step)) / 2e-5) ** 2
    return np.asarray(np.where(fits.best.finite, contrast(at), 0.0) ** 2 / variance)


def _intercepts(
    encoded: Encoded, psi: float, p: float, rates: Mapping[str, float], trend: float | None
) -> FloatArray:
    """Return the true coefficients for constant probabilities.

    With a `trend`, the one process missing from `rates` is solved for, to produce that trend.
    """
    problem, structure = encoded.problem, encoded.encoder.structure
    between = [name for name in structure.members if name in structure.formulas]
    absent = [process for process in between if process not in rates]
    if set(rates) - set(between) or len(absent) != (trend is not None):
        wanted = f"{'all but one of ' * (trend is not None)}{listing(between) or 'nothing'}"
        raise ValueError(f"rates must give the value of {wanted}, but it has {list(rates)}.")
    truth = np.zeros(problem.n_coefficients)
    for own, (process, link) in zip(problem.slices, encoded.encoder.links.items(), strict=True):
        name = structure.name(process)
        value = (
            rates.get(name, 0.5) if name in between else p if name == structure.detection else psi
        )
        if name not in (*between, structure.detection):
            link = structure.occupancy_link or link
        label = "p" if name == structure.detection else name
        if link.is_probability:
            proportion(label, value, zero=False, one=False)
        elif link.name != "identity":
            positive_number(label, value)
        truth[own.start] = link.predictor(np.array(value))
    if trend is None:
        return truth
    free, site = encoded.encoder.positions(absent[0]).start, problem.take(np.arange(1))

    def slope(value: float) -> float:
        truth[free] = value
        return float(_change(site, truth[None])[0]) / (problem.n_steps - 1)

    least, most = sorted([slope(-20), slope(20)])
    if not least < trend < most:
        raise ValueError(
            f"With these rates no {absent[0]} makes a trend of {trend:g}: it can only lie between "
            f"{least:.3g} and {most:.3g}. Change the rates, or give {absent[0]} in their place."
        )
    truth[free] = brentq(lambda value: slope(value) - trend, -20, 20)
    return truth


def _centred_covariate(
    covariate: ArrayLike | None,
    process: str,
    level: str,
    n_sites: int,
    size: int,
    rng: np.random.Generator,
) -> FloatArray:
    """Return a value for each of the `size` sites, changes or visits of a process."""
    if covariate is None:
        # Every simulated survey shares these values, so they are quantiles and not a lucky draw.
        values = ndtri((rng.permutation(size) + 0.5) / size)
        return np.asarray(values / values.std())
    try:
        values = np.asarray(covariate, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError("covariate must hold numbers. Code two groups as 0 and 1.") from error
    shapes = [(n_sites,)] if level == "site" else [(n_sites,), (n_sites, size // n_sites)]
    if values.shape not in shapes:
        raise ValueError(
            f"A covariate of {process} must have shape {' or '.join(map(str, shapes))}, not "
            f"{values.shape}."
        )
    if not np.isfinite(values).all() or np.ptp(values) == 0:
        raise ValueError("covariate must vary, and have no missing or infinite value.")
    return np.repeat(values - values.mean(), size // values.size)
