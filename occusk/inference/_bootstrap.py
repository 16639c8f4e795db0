"""The bootstrap, and five kinds of interval from it."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr
from sklearn.utils import _safe_indexing

from occusk._arguments import check_choice, check_count, check_level, listing
from occusk._display import Summary
from occusk._encoding.histories import (
    check_same_sites,
    fold_rows,
    read_copies,
    read_groups,
    read_weights,
)
from occusk._fit import (
    Model,
    find_fit,
    require_weights,
    traits_of,
)
from occusk._runtime import as_generator, held_warnings, warn
from occusk._typing import FloatArray, IntArray, Seed, TableLike
from occusk.exceptions import BoundaryWarning, DataWarning, IdentifiabilityWarning
from occusk.inference._resampling import Replicates, Resampler, Surveys, fit_clone, leaking_steps
from occusk.inference._statistic import Statistic

_METHODS = ("percentile", "basic", "studentised", "normal", "bca")
_INNER_RESAMPLES = 25
#: Warn if a 95% interval is expected to cover less than this, as with under 15 sites or groups.
_LEAST_COVERAGE = 0.92
_MOST_JACKKNIFE_FITS = 250


def bootstrap(
    estimator: Model,
    X: TableLike,
    y: Any,
    *,
    n_resamples: int = 1000,
    statistic: Callable[[Any], Any] | None = None,
    groups: Any = None,
    sample_weight: Any = None,
    parametric: bool = False,
    removal: bool | None = None,
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: bool | None = None,
) -> "BootstrapResult":
    """Refit an estimator to many resamples of the sites.

    A cross-validated penalty, or a search, is run afresh on each resample. The copies of a site
    share the fold that the site has in the whole survey.

    Parameters
    ----------
    estimator : estimator, pipeline or search
        Fitted or not: a clone is fitted to X and y.
    X, y
    n_resamples : int
    statistic : callable or None
        Takes a fitted model and returns a number, array or Series, as in
        `lambda model: model.predict(new_sites)`. None gives the coefficients.
    groups : array of shape (n_sites,) or None
        Clusters, such as transects, to resample whole. Fewer than 15 bring a warning.
    sample_weight : array of shape (n_sites,) or None
        Whole numbers of copies of each row. If the estimator has `weights="sampling"`, any
        weights, which the rows take with them into each resample.
    parametric : bool
        Simulate new histories from the fit, for the visits that were made, in place of resampling.
        A model with terms such as (1 | g) needs this, and gets new effects in each survey.
    removal : bool or None
        For `parametric`: whether the visits stopped at the first detection. None recognises
        that from y.
    random_state : int, generator or None
        One seed gives one answer at any `n_jobs`.
    n_jobs : int or None
    verbose : bool or None
        Whether to show a progress bar. None shows one on a terminal if the run is long.

    Returns
    -------
    BootstrapResult

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import load_frogs
    >>> X, y = load_frogs()
    >>> psi = lambda model: model.predict(X)[0]
    >>> result = bootstrap(OccupancyMLE(), X, y, n_resamples=200, statistic=psi, random_state=0)
    >>> result.interval().round(2)
       estimate    se  lower  upper
    0      0.56   0.1   0.37   0.74
    """
    check_count("n_resamples", n_resamples, 2)
    if parametric and groups is not None:
        raise ValueError(
            "A parametric bootstrap simulates independent sites, so it cannot use groups."
        )
    if traits_of(estimator).spatial:
        raise ValueError(
            "The bootstrap takes sites to be independent, and a spatial model says that they are "
            "not. Use the posterior intervals of its summary and predict_interval."
        )
    require_weights(estimator, sample_weight)
    check_same_sites(y=y, sample_weight=sample_weight)
    codes = read_groups(groups, len(y), X=X, y=y)
    sampling = sample_weight is not None and _takes_sampling_weights(estimator)
    if sampling and parametric:
        raise ValueError("Simulated histories ignore the sampling design. Use parametric=False.")
    if sample_weight is not None and not sampling:
        copies = read_copies(sample_weight, len(y))
    model = fit_clone(estimator, X, y, groups, sample_weight)
    if (fit := find_fit(model)) and not len(fit.coefficients):
        warn(
            "The bootstrap shows how much a learner varies between samples, but leaves out its "
            "bias. For boosted trees its 95% intervals of occupancy cover about 80%. Read them "
            "as a lower bound on the uncertainty.",
            IdentifiabilityWarning,
        )
    if not parametric and fit and fit.encoder.has_groups:
        message = (
            "Copies of a site or of a group would share one random effect, which misstates the "
            "variances. Pass parametric=True, which draws new effects for each survey."
        )
        # For backward compatibility, only warn if every random term is a call such as re(g).
        if not all(t.is_call for f in fit.encoder.layout.formulas.values() for t in f.random):
            raise ValueError(message)
        warn(message, DataWarning)
    resampler = Resampler(model, X, y, codes, n_jobs, verbose)
    if sampling:
        resampler = replace(resampler, weights=read_weights(sample_weight, len(y)))
    elif sample_weight is not None:
        resampler = _with_a_row_for_each_copy(resampler, copies)
    if resampler.units.max() < 1:
        raise ValueError("The bootstrap needs at least two surveyed sites, or groups.")
    if groups is not None:
        remedy = "Use more and smaller groups, or a random term such as (1 | group)."
        _warn_of_few(resampler, "groups", remedy)
    if not parametric and (leaks := leaking_steps(model)):
        warn(
            f"Copies of a site can fall on both sides of the folds of {listing(leaks)}, which "
            "flatters complex models. They stay together only in the cv of a last step or of the "
            "outermost search. Tune there, or fix that choice beforehand.",
            DataWarning,
        )
    if removal is not None and not parametric:
        raise ValueError("removal= is for parametric=True. Resampled sites keep their own visits.")
    seed = int(as_generator(random_state).integers(2**63))
    return BootstrapResult(
        resampler, Statistic.of(model, statistic), n_resamples, parametric, seed, removal
    )


def _takes_sampling_weights(estimator: Model) -> bool:
    settings = estimator.get_params().items()
    return any(
        name.rpartition("__")[2] == "weights" and isinstance(value, str) and value == "sampling"
        for name, value in settings
    )


def _with_a_row_for_each_copy(weighted: Resampler, copies: IntArray) -> Resampler:
    """Refit with frequency weights expanded into rows. Copies keep their row's group and fold."""
    rows, folds = fold_rows(copies), weighted.folds
    X, y = (None if a is None else _safe_indexing(a, rows) for a in (weighted.X, weighted.y))
    inherited = None if folds is None else (folds[0][:, rows], folds[1][:, rows])
    with held_warnings():  # The weighted fit already gave these warnings.
        model = fit_clone(weighted.model, X, y, folds=inherited)
    groups = None if weighted.groups is None else read_groups(weighted.groups[rows], len(rows))
    return replace(weighted, model=model, X=X, y=y, groups=groups)


def _warn_of_few(resampler: Resampler, unit: str, remedy: str) -> None:
    """Warn where there are too few sites or clusters for intervals to hold their level."""
    used = resampler.units >= 0
    weights = None if resampler.weights is None else resampler.weights[used]
    sizes = np.bincount(resampler.units[used], weights)
    n = max(2.0, sizes.sum() ** 2 / (sizes @ sizes))
    # For a mean of n units, the bootstrap variance is (n − 1)/n of the unbiased estimate, and its
    # quantiles are normal where they should be Student's t.
    coverage = 2 * stdtr(n - 1, ndtri(0.975) * np.sqrt((n - 1) / n)) - 1
    if coverage < _LEAST_COVERAGE:
        uneven = f", so uneven that they count as {n:.0f}" if round(n) < len(sizes) else ""
        warn(
            f"There are only {len(sizes)} {unit} to resample{uneven}, so a 95% interval will cover "
            f"about {coverage:.0%} at best. {remedy}",
            DataWarning,
        )


class BootstrapResult:
    """The replicates that `bootstrap` drew.

    Attributes
    ----------
    estimate : Series
        The statistic on the whole survey.
    samples : DataFrame
        A row for each resample, NaN if its refit failed, and a column for each value.
    diverged, failed : ndarray of bool
        Which refits ran to the boundary, and which gave no estimate. Intervals include diverged
        refits, since leaving them out would understate the uncertainty, and exclude failed ones.
    n_diverged, n_failed : int
    """

    def __init__(
        self,
        resampler: Resampler,
        statistic: Statistic,
        total: int,
        parametric: bool,
        seed: int,
        removal: bool | None = None,
    ) -> None:
        self._resampler, self._statistic = resampler, statistic
        self._total, self._parametric, self._seed = total, parametric, seed
        self._source = resampler.for_simulation(removal) if parametric else resampler
        found = self._source.run(self._surveys(), total, statistic.measure(), "Bootstrap")
        self.estimate = statistic.estimate
        self.samples = pd.DataFrame(found.values, columns=self.estimate.index)
        self.diverged, self.failed = found.diverged, found.failed
        self.n_diverged, self.n_failed = int(found.diverged.sum()), int(found.failed.sum())
        _report(found)

    def __repr__(self) -> str:
        return (
            f"<BootstrapResult: {self._total} resamples, {self.n_diverged} diverged, "
            f"{self.n_failed} failed>"
        )

    def _surveys(self) -> Iterator[Surveys]:
        draw = self._source.simulated if self._parametric else self._resampler.resampled
        return draw(self._total, np.random.default_rng(self._seed))

    def interval(self, method: str = "percentile", level: float = 0.95) -> pd.DataFrame:
        """Return `estimate, se, lower, upper` for each value; `se` is the sd of the replicates.

        Parameters
        ----------
        method : {"percentile", "basic", "studentised", "normal", "bca"}
            Percentile and BCa intervals of a probability stay within 0 and 1; the others need not.
            "normal" is the estimate ± z · se. "studentised" needs a standard error for each
            replicate: the model's own if it has one, and otherwise one from 25 inner resamples.
            "bca" adds a jackknife of at most 250 fits.
        level : float
        """
        if isinstance(method, str):
            method = method.lower().replace("studentized", "studentised")
        check_choice("method", method, _METHODS)
        check_level(level)
        if method != "bca" and not self._parametric and self._resampler.groups is None:
            remedy = "Use interval('bca'), or the intervals of BayesianOccupancy."
            _warn_of_few(self._resampler, "sites", remedy)
        estimate, samples = self.estimate.to_numpy(), self.samples.to_numpy()
        tails = np.array([[1 - level], [1 + level]]) / 2
        se = self.samples.std().to_numpy()
        if method == "percentile":
            limits = _quantiles(samples, tails)
        elif method == "basic":
            limits = 2 * estimate - _quantiles(samples, 1 - tails)
        elif method == "normal":
            limits = estimate + ndtri(tails) * se
        elif method == "bca":
            limits = _quantiles(samples, self._bca_tails(tails))
        else:
            own, each = self._errors
            with np.errstate(divide="ignore", invalid="ignore"):
                pivots = np.where(samples == estimate, 0.0, (samples - estimate) / each)
                limits = estimate - own * _quantiles(np.clip(pivots, -1e100, 1e100), 1 - tails)
        columns = {"estimate": estimate, "se": se, "lower": limits[0], "upper": limits[1]}
        return Summary(columns, index=self.estimate.index)

    @cached_property
    def _errors(self) -> tuple[FloatArray, FloatArray]:
        """The standard error of the estimate, and that of each replicate."""
        resampler, statistic = self._source, self._statistic
        if statistic.has_error():
            each = resampler.run(self._surveys(), self._total, statistic.measure(errors=True))
            own = statistic.error(resampler.model)
            # At the boundary the delta method gives a probability an error near zero.
            return own, np.where(self.diverged[:, None], np.fmax(each.values, own), each.values)

        def inner() -> Iterator[Surveys]:
            rng = np.random.default_rng([self._seed, 1])
            for block in self._surveys():
                for i, copies in enumerate(block.copies):
                    for part in resampler.resampled(_INNER_RESAMPLES, rng, copies):
                        same = None if block.y is None else block.y[[i] * len(part.copies)]
                        yield Surveys(part.copies, same)

        total = self._total * _INNER_RESAMPLES
        values = resampler.run(inner(), total, statistic.measure(), "Inner bootstrap").values
        spread = pd.DataFrame(values).groupby(np.arange(total) // _INNER_RESAMPLES).std()
        return self.samples.std().to_numpy(), spread.to_numpy()

    @cached_property
    def _acceleration(self) -> FloatArray:
        """The BCa acceleration, from the skewness of a jackknife (grouped if units are many)."""
        resampler = replace(self._resampler, verbose=False)
        order = np.random.default_rng([self._seed, 2]).permutation(resampler.units.max() + 1)
        parts = order % _MOST_JACKKNIFE_FITS
        found = resampler.run(resampler.left_out(parts), parts.max() + 1, self._statistic.measure())
        values = pd.DataFrame(found.values)
        influence = values.mean() - values
        return np.asarray(((influence**3).sum() / (6 * (influence**2).sum() ** 1.5)).fillna(0.0))

    def _bca_tails(self, tails: FloatArray) -> FloatArray:
        """Return the tail probabilities after the BCa adjustment for bias and acceleration."""
        samples, estimate = self.samples.to_numpy(), self.estimate.to_numpy()
        n = np.maximum(np.count_nonzero(~np.isnan(samples), axis=0), 1)
        tied = np.isclose(samples, estimate, rtol=1e-9, atol=0)
        below = (((samples < estimate) & ~tied).sum(axis=0) + tied.sum(axis=0) / 2) / n
        bias = ndtri(np.clip(below, 0.5 / n, 1 - 0.5 / n))
        shifted = bias + ndtri(tails)
        return np.asarray(ndtr(bias + shifted / np.maximum(1 - self._acceleration * shifted, 1e-9)))


def _quantiles(samples: FloatArray, probabilities: FloatArray) -> FloatArray:
    """Return each column's quantiles, as the (R + 1)·p-th smallest of its R non-NaN values.

    `probabilities` has shape (2, 1) or (2, n_columns).
    """
    ordered = np.sort(samples, axis=0)
    last = np.maximum(np.count_nonzero(~np.isnan(samples), axis=0) - 1, 0)
    position = np.clip((last + 2) * probabilities - 1, 0, last)
    low = position.astype(np.intp)
    below, above = (
        np.take_along_axis(ordered, i, axis=0) for i in (low, np.minimum(low + 1, last))
    )
    return np.asarray(below + (position - low) * (above - below))


def _report(found: Replicates) -> None:
    """Warn of refits that failed, lacked a term or diverged. Raise if they all failed."""
    total = len(found.failed)
    common = Counter(found.errors).most_common(1)
    cause = f"The commonest error: {common[0][0]}" if common else "They have no unique estimate."
    if found.incomplete.any():
        cause = "Some lacked a term, as when a rare factor level is not drawn: merge rare levels."
    if found.failed.all():
        raise ValueError(f"All {total} refits failed. {cause}")
    if found.failed.any():
        warn(
            f"{found.failed.sum()} of {total} refits failed. They are NaN in `samples` and are "
            f"left out of the intervals, which may so be too narrow. {cause}",
            DataWarning,
        )
    if kept := (found.incomplete & ~found.failed).sum():
        warn(
            f"{kept} of {total} resamples lacked a term, as when a rare factor level is not drawn. "
            "They were kept, with its coefficient set by the penalty alone. Merge rare levels.",
            DataWarning,
        )
    if found.diverged.any():
        warn(
            f"{found.diverged.sum()} of {total} refits diverged to the boundary. They are kept, "
            "and their coefficients are arbitrarily large: prefer percentile intervals of "
            "probabilities, or a penalty such as PenalizedOccupancy(penalty='bayes').",
            BoundaryWarning,
        )
