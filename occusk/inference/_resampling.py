"""Refitting a model to many resampled or simulated surveys.

An occusk estimator whose fit has a `refit` takes each block of surveys as one batch. Anything else
is cloned and fitted to each. Both see the same surveys, whose seeds do not depend on `n_jobs`.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import check_cv
from sklearn.utils import _safe_indexing, resample

from occusk._encoding.encoder import Encoded
from occusk._encoding.histories import (
    as_one_table,
    fold_counts,
    fold_rows,
    like_histories,
    site_outcomes,
)
from occusk._encoding.removal import stop_at_detection
from occusk._fit import (
    Folds,
    Model,
    PointFit,
    Refits,
    cross_validator,
    final_estimator,
    final_prefix,
    final_step,
    find_fit,
    fit_and_data,
    fit_of,
    traits_of,
    weight_argument,
)
from occusk._numerics.core.problem import Problem
from occusk._numerics.optimize.scaling import loses_rank
from occusk._parallel import run_tasks
from occusk._runtime import held_warnings, progress
from occusk._typing import BoolArray, FloatArray, IntArray, TableLike
from occusk.inference._planned import planned_survey


class Surveys(NamedTuple):
    """A block of surveys, as variations on the observed one."""

    #: (n_surveys, n_rows): how many times each row appears.
    copies: IntArray
    #: (n_surveys, n_rows, n_visits, ...): simulated histories in place of y, if any.
    y: FloatArray | None = None

    def pick(self, members: Any) -> "Surveys":
        return Surveys(self.copies[members], None if self.y is None else self.y[members])


class Measure(NamedTuple):
    """A row of numbers to record from each refit, whether made singly or in a batch."""

    #: Takes the refitted model and the X and y that it was fitted to.
    single: Callable[[Any, TableLike, Any], FloatArray]
    #: Takes a batch and its refits. None forces the path through `clone`.
    batch: Callable[[Problem, Refits], FloatArray] | None
    width: int


class Replicates(NamedTuple):
    """The results of the refits, with a row for each survey."""

    #: NaN where the refit failed.
    values: FloatArray
    diverged: BoolArray
    failed: BoolArray
    #: Some term could not be learnt from the survey, as when a factor level is not in it.
    incomplete: BoolArray
    #: The messages of any errors.
    errors: list[str]


def batch_fit(model: Model) -> PointFit | None:
    """Return the fit of a bare estimator that can refit a batch."""
    fit = find_fit(model) if final_estimator(model) is model else None
    # A user's subclass may fit in its own way, which `refit` would not know.
    ours = type(model).__module__.startswith("occusk.")
    return fit if ours and isinstance(fit, PointFit) and fit.refit else None


def fit_clone(
    estimator: Model,
    X: TableLike,
    y: Any,
    groups: Any = None,
    sample_weight: Any = None,
    folds: Folds | None = None,
) -> Model:
    """Fit a clone, handing `groups` or ready `folds` to whichever part of it cross-validates."""
    model: Model = clone(estimator)
    path, holder = final_prefix(model, through_searches=False), cross_validator(model)
    arguments = {} if sample_weight is None else {weight_argument(model): sample_weight}
    if holder and folds is not None:
        pairs = zip(*folds, strict=True)
        holder.part.set_params(
            cv=[(fold_rows(a), fold_rows(b)) for a, b in pairs if a.any() and b.any()]
        )
    elif groups is not None and holder and holder.takes_groups:
        arguments[path + "groups"] = groups
    if not arguments:
        return model.fit(X, y)
    with config_context(enable_metadata_routing=False):
        return model.fit(X, y, **arguments)


def leaking_steps(model: Model) -> list[str]:
    """Return each `cv` in a model whose folds cannot be made to keep a site's copies together."""
    path = final_prefix(model, through_searches=False)
    found = [name for name in model.get_params() if name.rpartition("__")[2] == "cv"]
    own = traits_of(model).groups_copies and cross_validator(model) is None
    return [name for name in found if name != path + "cv" and not (own and name.startswith(path))]


@dataclass(frozen=True, eq=False)
class Resampler:
    """A fitted model, or a pipeline or search, with the data that it was fitted to."""

    model: Model
    X: TableLike
    y: Any
    #: Cluster codes from 0, one for each row.
    groups: IntArray | None = None
    n_jobs: int | None = None
    verbose: bool | None = None
    #: Sampling weights, which each row takes with it into a resample.
    weights: FloatArray | None = None
    #: Whether y holds the planned visits of a removal design, which simulated surveys cut short.
    removal: bool = False

    def __post_init__(self) -> None:
        vars(self)["y"] = as_one_table(self.y)

    def for_simulation(self, removal: bool | None) -> "Resampler":
        """Return the resampler to simulate from, with any removal design's visits filled in."""
        X, y, removal = planned_survey(self.model, self.X, self.y, removal)
        return replace(self, X=X, y=y, removal=removal) if removal or X is not self.X else self

    @cached_property
    def encoded(self) -> Encoded:
        """The observed survey as the final estimator sees it."""
        fit, X = fit_and_data(self.model, self.X)
        with held_warnings(foreign=False):  # Fitting already gave these warnings.
            return fit.encoder.encode(X, self.y, self.weights, keep_unsurveyed=False)

    @cached_property
    def units(self) -> IntArray:
        """The site or cluster of each row, from 0; or -1 for a row without a visit."""
        surveyed = site_outcomes(self.y)[0]
        if self.weights is not None:
            surveyed = surveyed & (self.weights > 0)
        labels = np.arange(len(surveyed)) if self.groups is None else self.groups
        units = np.full(len(surveyed), -1)
        units[surveyed] = np.unique(labels[surveyed], return_inverse=True)[1]
        return units

    def _sizes(self, total: int) -> list[int]:
        """Split `total` surveys into blocks small enough for memory, and return their sizes."""
        size = int(np.clip(1_000_000 // np.asarray(self.y).size, 1, 250))
        return [min(size, total - first) for first in range(0, total, size)]

    def _by_row(self, counts: IntArray) -> IntArray:
        return np.where(self.units < 0, 1, counts[:, self.units])

    def resampled(
        self, total: int, rng: np.random.Generator, within: IntArray | None = None
    ) -> Iterator[Surveys]:
        """Yield resamples of the sites or clusters, or of the copies in one such resample."""
        n_units = int(self.units.max()) + 1
        pool = np.arange(n_units)
        if within is not None:
            counts = np.zeros(n_units, dtype=np.intp)
            counts[self.units[self.units >= 0]] = within[self.units >= 0]
            pool = pool.repeat(counts)
        for size in self._sizes(total):
            seed = int(rng.integers(2**32))
            drawn = resample(pool, n_samples=size * len(pool), random_state=seed)
            cells = drawn.reshape(size, -1) + n_units * np.arange(size)[:, None]
            counts = np.bincount(cells.ravel(), minlength=size * n_units)
            yield Surveys(self._by_row(counts.reshape(size, n_units)))

    def simulated(self, total: int, rng: np.random.Generator) -> Iterator[Surveys]:
        """Yield surveys simulated from the model, with the visits that were really made."""
        estimator, X = final_step(self.model, self.X)
        fit, structure = fit_of(estimator), self.encoded.encoder.structure
        for size in self._sizes(total):
            if (isinstance(fit, PointFit) and fit.refit) or not structure.has_fast_path:
                y = np.full((size, *self.encoded.y.shape), np.nan)
                y[:, self.encoded.visits] = structure.as_cells(
                    fit.simulate(self.encoded, size, rng)
                )
                y[:, np.isnan(self.encoded.y)] = np.nan
            else:
                y = np.stack([estimator.sample(X, random_state=rng) for _ in range(size)])
                y[:, np.isnan(fit.encode(X, self.y).y)] = np.nan
            if self.removal:
                y = np.stack([stop_at_detection(each, structure, self.encoded.given) for each in y])
            yield Surveys(np.ones(y.shape[:2], dtype=np.intp), y)

    def left_out(self, parts: IntArray) -> Iterator[Surveys]:
        """Yield the survey without each part in turn. `parts` gives the part of each unit."""
        first = 0
        for size in self._sizes(int(parts.max()) + 1):
            kept = parts != np.arange(first, first + size)[:, None]
            first += size
            yield Surveys(self._by_row(kept.astype(np.intp)))

    def run(
        self, surveys: Iterable[Surveys], total: int, measure: Measure, label: str = "Refitting"
    ) -> Replicates:
        """Refit to each of `total` surveys and measure the result."""
        if (fit := batch_fit(self.model)) and measure.batch is not None and not self.removal:
            refit = partial(_refit_batch, fit)
            tasks = (partial(refit, self.batch(block), measure) for block in surveys)
        else:
            known = find_fit(self.model)
            labelled = known.encoder.structure.labelled if known else like_histories
            data = self.X, self.y, self.weights, self.folds, labelled
            refit = partial(_refit_clone, self._blank, *data)
            singles = (block.pick([i]) for block in surveys for i in range(len(block.copies)))
            tasks = (partial(refit, survey, measure) for survey in singles)
        parts = []
        with progress(total, label, self.verbose) as bar:
            for part in run_tasks(tasks, self.n_jobs):
                parts.append(part)
                bar.update(len(part.values))
        values, diverged, failed, incomplete = (
            np.concatenate([part[field] for part in parts]) for field in range(4)
        )
        values[failed] = np.nan
        errors = [error for part in parts for error in part.errors]
        return Replicates(values, diverged & ~failed, failed, incomplete, errors)

    def batch(self, surveys: Surveys) -> Problem:
        """Return a block of surveys as one problem."""
        problem, copies = self.encoded.problem, surveys.copies[:, self.encoded.sites]
        weights = copies * problem.weights
        if self.weights is not None:  # As in a fit, sampling weights are scaled to a mean of one.
            weights *= (copies.sum(axis=1) / np.maximum(weights.sum(axis=1), 1e-300))[:, None]
        problem = problem.with_weights(weights)
        if surveys.y is None:
            return problem
        return problem.with_values(
            self.encoded.encoder.structure.as_values(surveys.y[:, self.encoded.visits])
        )

    @cached_property
    def _blank(self) -> Any:
        return clone(self.model)

    @cached_property
    def folds(self) -> Folds | None:
        """The cross-validation folds of the original fit, or None if it has none."""
        if (holder := cross_validator(self.model)) is None:
            return None
        if not holder.is_search and isinstance(fit := find_fit(holder.part), PointFit):
            return fit.folds
        X = final_step(self.model, self.X, stop_at=holder.part)[1]
        return fold_counts(check_cv(holder.cv), X, self.y, self.groups)


def _refit_batch(fit: PointFit, batch: Problem, measure: Measure) -> Replicates:
    assert measure.batch is not None
    assert fit.refit is not None
    refits, incomplete = fit.refit(batch), loses_rank(batch)
    if not fit.penalized:  # Without a penalty, an aliased term has no estimate.
        refits = refits._replace(failed=refits.failed | incomplete)
    values = np.array(measure.batch(batch, refits), dtype=float)
    return Replicates(values, refits.diverged, refits.failed, incomplete, [])


def _refit_clone(
    blank: Model,
    X: TableLike,
    y: Any,
    weights: FloatArray | None,
    folds: Folds | None,
    labelled: Callable[[FloatArray, Any], Any],
    survey: Surveys,
    measure: Measure,
) -> Replicates:
    """Fit a clone to one survey and measure it. A failure is recorded, and not raised."""
    rows = fold_rows(survey.copies[0])
    if survey.y is not None:
        y = labelled(survey.y[0], y)
    X, y = (None if data is None else _safe_indexing(data, rows) for data in (X, y))
    if folds is not None:  # Copies of a site inherit its fold, and so never straddle two.
        folds = folds[0][:, rows], folds[1][:, rows]

    values, diverged, errors = np.full(measure.width, np.nan), False, []
    with held_warnings():
        try:
            model = fit_clone(blank, X, y, None, None if weights is None else weights[rows], folds)
            fit = find_fit(model)
            diverged = fit is not None and fit.at_boundary
            if fit is not None and not fit.converged and not diverged:
                raise ValueError("The fit did not converge to a unique estimate.")
            values = measure.single(model, X, y)
        except (ValueError, ArithmeticError, KeyError) as error:
            errors.append(str(error))
    flags = np.array([[diverged], [bool(errors)], [False]])
    return Replicates(np.array([values], dtype=float), flags[0], flags[1], flags[2], errors)
