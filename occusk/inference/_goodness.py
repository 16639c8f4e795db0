"""The MacKenzie–Bailey test of fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from occusk._arguments import check_count
from occusk._fit import (
    DrawsFit,
    Model,
    fit_and_data,
    refuse_sampling,
)
from occusk._runtime import held_warnings, spawn, warn
from occusk._typing import FloatArray, IntArray, Seed, TableLike
from occusk.exceptions import DataWarning
from occusk.inference._discrepancies import (
    FirstDetectionCounts,
    HistoryCounts,
    RecordCounts,
    SourceCounts,
)
from occusk.inference._resampling import Measure, Resampler, fit_clone

#: ĉ is unreliable if the simulated statistics' sd/mean or mean/median is above this. Neither
#: ratio is so large in any chi-square distribution.
_MOST_RELATIVE_SPREAD = 3.0
#: With more possible histories than this for each site, hardly any can be expected twice.
_MOST_HISTORIES_PER_SITE = 100


@dataclass(frozen=True, eq=False)
class GoodnessOfFit:
    """The result of `goodness_of_fit`.

    Attributes
    ----------
    statistic : float
        The chi-square of the real survey.
    p_value : float
        The share of surveys, the real one among them, whose chi-square is at least as large. With
        a second statistic, it is the share whose smaller p-value is at least as small.
    c_hat : float
        Overdispersion: `statistic` over the mean of `samples`. It is NaN for classes of records.
    c_hat_reliable : bool
        False for long histories, and wherever a few simulations make most of that mean.
    samples : ndarray
        The chi-square of each simulated survey that could be refitted.
    n_failed : int
        Refits without an estimate, which are left out.
    n_diverged : int
        Refits at the boundary. They count, since their fitted probabilities are sound.
    table : DataFrame
        `observed`, `expected` and `chi_square` of each history that occurs, with a dot for a visit
        not made. The histories that do not occur make up the rest of the statistic. With
        several seasons, units or species, those lead its index. For counts, and other records
        that are not codes, it has a row for each class of records.
    by_part : DataFrame or None
        The `statistic`, `p_value` and `c_hat` of each season, unit, source or species that was
        surveyed.
    by_statistic : Series
        The p-value of each statistic that enters `p_value`.
    removal : bool
        Whether the survey was tested as a removal design. `table` then counts first detections.
    """

    statistic: float
    p_value: float
    c_hat: float
    c_hat_reliable: bool
    samples: FloatArray
    n_failed: int
    n_diverged: int
    table: pd.DataFrame
    by_part: pd.DataFrame | None = None
    by_statistic: pd.Series | None = None
    removal: bool = False

    def __repr__(self) -> str:
        return (
            f"GoodnessOfFit(statistic={self.statistic:.6g}, p_value={self.p_value:.3g}, "
            f"c_hat={self.c_hat:.3g}, n_failed={self.n_failed})"
        )


def goodness_of_fit(
    model: Model,
    X: TableLike,
    y: Any,
    *,
    removal: bool | None = None,
    n_resamples: int = 1000,
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: bool | None = None,
) -> GoodnessOfFit:
    """Test whether the model accounts for how often each detection history occurs.

    This is MacKenzie and Bailey's chi-square, with its distribution found by simulating surveys
    from the model and refitting each. Sites with the same missed visits are compared among
    themselves, and no cells are pooled. It finds faults in detection, such as sites that differ
    in it, far better than faults in occupancy: for those, look at `residuals`. Several seasons,
    units or species each have their chi-square, before any of the data, and the sum is tested.

    Two families hide such sites from the chi-square, and get a second statistic. Over several
    seasons it is the correlation of a site's counts between its seasons with a detection. With
    false positives it compares how many sites had 0, 1, 2, … detections.

    For counts, or an observation model of your own, the chi-square is over classes of records, such
    as 0, 1, 2 and 3 or more. The deviance and the chi-square of histories are further statistics.
    Several sources each have those, and one of their disagreement about occupancy.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
        Likelihood and penalised fits are refitted in batches. Anything else is cloned and fitted
        to each survey; for a Bayesian model `posterior_check` is much quicker.
    X, y
        The data that it was fitted to. For a weighted fit, repeat each row by its weight.
    removal : bool or None
        Whether the visits of a season stopped at the first detection. None recognises that from y.
    n_resamples : int
    random_state : int, generator or None
    n_jobs : int, optional
        It does not change the answer.
    verbose : bool, optional
        Whether to show a progress bar. By default one shows on a terminal.

    Returns
    -------
    GoodnessOfFit
        `statistic`, `p_value`, `c_hat`, `samples`, `table` and `n_failed`.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import load_frogs
    >>> X, y = load_frogs()
    >>> test = goodness_of_fit(OccupancyMLE().fit(X, y), X, y, n_resamples=200, random_state=0)
    >>> test.table.loc["1111"].round(1).to_dict()
    {'observed': 9.0, 'expected': 5.6, 'chi_square': 2.0}
    """
    check_count("n_resamples", n_resamples, 2)
    fit = fit_and_data(model, X)[0]
    refuse_sampling(fit, "a test of fit")
    resampler = Resampler(model, X, y, n_jobs=n_jobs, verbose=verbose)
    y = resampler.y
    visits, seasons = resampler.encoded.visits, fit.encoder.structure.seasons
    made = visits[visits.any(axis=1)]
    if (fit.n_sites, fit.n_visits) != (len(made), made.sum()):
        raise ValueError(
            f"The model was fitted to {fit.n_sites} sites and {fit.n_visits} visits, but X and y "
            f"have {len(made)} and {made.sum()}. Pass the data of the fit, with each row repeated "
            "by its weight if it had one."
        )
    lengths = seasons.split(made, False).sum(axis=1).reshape(len(made), -1)
    if lengths.max() < 2:
        raise ValueError("No site has two visits, so there are no histories to test.")

    source, species = resampler.for_simulation(removal), fit.encoder.structure.species
    counter: HistoryCounts | FirstDetectionCounts | RecordCounts | SourceCounts
    counter = HistoryCounts.of(fit.encoder.structure, made)
    if source.removal:
        surveyed = lengths.any(axis=0) if species is None else np.ones(len(species), dtype=bool)
        counter = FirstDetectionCounts(surveyed)
    with held_warnings(foreign=False):  # Fitting already gave these warnings.
        if source.X is not X and not source.removal:  # Simulated surveys have no verified clips.
            model, X = fit_clone(model, source.X, y), source.X
        if by_record := fit.encoder.structure.chain.density is not None and not source.removal:
            kind = RecordCounts if fit.encoder.structure.sources is None else SourceCounts
            counter = kind.of(model, X, y, made)
        (tables, sizes), real = counter.tables(model, X, y), counter.of_model(model, X, y)
    surveys = source.simulated(n_resamples, spawn(random_state, 1)[0])
    measure = Measure(counter.of_model, counter.of_batch, len(real))
    refits = source.run(surveys, n_resamples, measure, "Testing the fit")

    rows = np.vstack([real, refits.values])
    sums, further = np.split(rows[~np.isnan(rows).any(axis=1)], [len(sizes)], axis=1)
    simulated = sums[1:]
    n_failed = n_resamples - len(simulated)
    remedy = "Use fewer terms, or a penalty."
    if isinstance(fit, DrawsFit):
        remedy = "Use posterior_check, which needs no refits."
    cause = f" The first error: {refits.errors[0]}" if refits.errors else ""
    if len(simulated) < 2:
        raise ValueError(f"The simulated surveys could not be refitted. {remedy}{cause}")
    if n_failed > 0.01 * n_resamples:
        warn(
            f"{n_failed} of {n_resamples} simulated surveys could not be refitted, and the test "
            f"rests on the others. {remedy}{cause}",
            ConvergenceWarning,
        )
    total = np.logaddexp.reduce(sums, axis=1)
    chi_squares, _, c_hat = _verdict(total, sizes.sum())
    p_value, each = _combined(np.column_stack([total, further]))
    by_statistic = pd.Series(each, ["chi_square", *counter.further], name="p_value")
    n_codes = 1 if source.removal else fit.encoder.structure.chain.n_codes
    reliable = not by_record and _is_reliable(total, lengths, sizes.sum(), n_codes)
    table, by_part = tables[0], None
    if by_record:  # This chi-square compares distributions, and its ratio is no variance factor.
        c_hat = np.nan
    if isinstance(counter, SourceCounts):
        labels, every = (
            pd.Index(list(counter.parts), name="source"),
            np.column_stack([sums, further]),
        )
        own = [_combined(every[:, counter.columns_of(k)])[0] for k in range(len(labels))]
        table = pd.concat(tables, keys=labels)
        by_part = pd.DataFrame(
            {"statistic": np.expm1(sums[0]), "p_value": own, "c_hat": np.nan}, labels
        )
    elif not by_record and (len(seasons.sizes) > 1 or species is not None):
        labels = seasons.names[lengths.any(axis=0)] if species is None else species
        table = pd.concat(tables, keys=labels)
        verdicts = [(values[0], *rest) for values, *rest in map(_verdict, sums.T, sizes)]
        by_part = pd.DataFrame(verdicts, labels, ["statistic", "p_value", "c_hat"])
    counts = n_failed, int(refits.diverged.sum())
    verdict = float(chi_squares[0]), p_value, c_hat, reliable, chi_squares[1:]
    return GoodnessOfFit(*verdict, *counts, table, by_part, by_statistic, source.removal)


def _combined(statistics: FloatArray) -> tuple[float, FloatArray]:
    """Return the overall p-value, based on the smallest p-value, and that of each statistic.

    `statistics` has a row for each survey, the real one first. Each survey is ranked among all,
    so the choice of the most extreme statistic is allowed for. The first statistic wins ties.
    """
    # Small surveys often give equal statistics, and rounding error must not break those ties.
    below = [np.sort(each).searchsorted(each - 1e-6) for each in statistics.T]
    shares = 1 - np.transpose(below) / len(statistics)
    least = (shares + 0.5 * (np.arange(shares.shape[1]) > 0) / len(shares)).min(axis=1)
    return float(np.mean(least <= least[0])), shares[0]


def _scaled(sums: FloatArray, n: int) -> FloatArray:
    """Return chi-squares in units of the largest sum, since a long history's can overflow."""
    return np.asarray(np.exp(sums - sums.max()) - n * np.exp(-sums.max()))


def _is_saturated(sums: FloatArray, n: int) -> bool:
    """Say whether the real survey's chi-square is zero, so that every count is fitted exactly."""
    return bool(sums[0] - np.log(n) < 1e-7)


def _verdict(sums: FloatArray, n: int) -> tuple[FloatArray, float, float]:
    """Return the chi-squares, the p-value and ĉ.

    `sums` holds log(chi-square + n) for each survey, with the real one first.
    """
    scaled = _scaled(sums, n)
    c_hat = np.nan if _is_saturated(sums, n) else scaled[0] / max(scaled[1:].mean(), 1e-300)
    # Small surveys often give equal statistics, and rounding error must not break those ties.
    p_value = np.mean(sums >= sums[0] - 1e-6)
    with np.errstate(over="ignore"):
        return np.maximum(np.exp(sums) - n, 0), float(p_value), float(c_hat)


def _is_reliable(sums: FloatArray, lengths: IntArray, n: int, n_codes: int) -> bool:
    """Say whether ĉ means anything, and warn if not. `lengths` is by site and season."""
    if _is_saturated(sums, n):
        warn(
            "The model reproduces the count of every history, so the test has nothing left to "
            "check and ĉ is undefined. That needs more visits, or fewer terms.",
            DataWarning,
        )
        return False
    scaled = _scaled(sums, n)[1:]
    mean = max(scaled.mean(), 1e-300)
    is_unreliable = (
        scaled.std() > _MOST_RELATIVE_SPREAD * mean
        or np.median(scaled) < mean / _MOST_RELATIVE_SPREAD
    )
    n_possible = n_codes ** min(np.median(lengths[lengths > 0]), 99)
    is_unreliable |= n_possible > _MOST_HISTORIES_PER_SITE * len(lengths)
    if is_unreliable:
        warn(
            "Most histories are expected far less than once, so a few rare ones decide the "
            "chi-square. The p-value is valid but has little power, and ĉ is unreliable: do not "
            "adjust by it. Merge visits into fewer occasions, or look at the residuals.",
            DataWarning,
        )
    return not is_unreliable
