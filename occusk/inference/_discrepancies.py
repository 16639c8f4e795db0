"""The statistics of the test of fit, for the real survey and for simulated ones.

Each survey gives a row: the log of (chi-square + n) of each part, with n its `sizes`, and then any
further statistics. A part is a season, unit or species.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from occusk._encoding.seasons import Seasons
from occusk._encoding.structure import Structure
from occusk._fit import Model, Refits
from occusk._numerics.checks.chi_square import count_histories, log_pearson_sum
from occusk._numerics.checks.heterogeneity import count_chi_square, repeat_correlation
from occusk._numerics.checks.records import class_limits, expected_frequencies, observed_frequencies
from occusk._numerics.core.problem import Mixture, Predictors, Problem
from occusk._typing import BoolArray, FloatArray, IntArray, TableLike
from occusk.inference._fitted import at_estimate, fitted
from occusk.inference._planned import first_detection
from occusk.inference._residuals import by_step


@dataclass(frozen=True, eq=False)
class HistoryCounts:
    """The chi-square over whole histories, and statistics for sites that differ in detection."""

    seasons: Seasons
    #: (n_sites, n_visits), of the surveyed sites.
    made: BoolArray
    further: dict[str, Callable[[Seasons, BoolArray, Any, Mixture], FloatArray]]

    @classmethod
    def of(cls, structure: Structure, made: BoolArray) -> "HistoryCounts":
        further: dict[str, Any] = {}
        if structure.n_seasons > 1:
            further["correlation"] = _correlation
        if structure.chain.has_false_detections and structure.n_steps == 1:
            further["counts"] = _count_chi_square
        return cls(structure.seasons, made, further)

    def rows(self, codes: list[Any], mixtures: list[Mixture]) -> FloatArray:
        found = [log_pearson_sum(*p) for p in _parts(self.seasons, self.made, codes, mixtures)]
        found += [f(self.seasons, self.made, codes[0], mixtures[0]) for f in self.further.values()]
        return np.array(found).T

    def of_model(self, model: Model, X: TableLike, y: Any) -> FloatArray:
        return np.ravel(self.rows(*fitted(model, X, y)[1:]))

    def of_batch(self, batch: Problem, refits: Refits) -> FloatArray:
        parts = _refitted(batch, refits)
        return np.vstack(
            [self.rows(p.codes_by_species(p.histories.values), p.mixtures(at)) for p, at in parts]
        )

    def tables(self, model: Model, X: TableLike, y: Any) -> tuple[list[pd.DataFrame], IntArray]:
        """Return each part's table of observed and expected counts, and its number of sites."""
        parts = list(_parts(self.seasons, self.made, *fitted(model, X, y)[1:]))
        return [_table(*part) for part in parts], np.array([len(part[0]) for part in parts])


@dataclass(frozen=True, eq=False)
class RecordCounts:
    """The chi-square over classes of records, and the deviance, for records such as counts.

    If the records distinguish a detection from a miss, the statistics of `HistoryCounts` are added.
    """

    limits: FloatArray
    histories: HistoryCounts | None

    @classmethod
    def of(cls, model: Model, X: TableLike, y: Any, made: BoolArray) -> "RecordCounts":
        encoded, problem, predictors = at_estimate(model, X, y)
        return cls.at(encoded.encoder.structure, problem, predictors, made)

    @classmethod
    def at(
        cls, structure: Structure, problem: Problem, predictors: Predictors, made: BoolArray
    ) -> "RecordCounts":
        histories = HistoryCounts.of(structure, made) if structure.chain.tells_detections else None
        return cls(class_limits(problem, predictors), histories)

    @property
    def further(self) -> list[str]:
        return ["deviance", *(["histories", *self.histories.further] if self.histories else [])]

    def _frequencies(self, problem: Problem, predictors: Predictors) -> list[FloatArray]:
        """Return the observed and expected frequencies, and each class's part of the chi-square."""
        observed = observed_frequencies(np.atleast_2d(problem.histories.values), self.limits)
        expected = expected_frequencies(problem, predictors, self.limits)
        return [observed, expected, (observed - expected) ** 2 / np.maximum(expected, 0.5)]

    def rows(self, problem: Problem, predictors: Predictors) -> FloatArray:
        found = [
            np.log1p(self._frequencies(problem, predictors)[2].sum(axis=1)),
            -2 * problem.site_log_likelihood(predictors).sum(axis=1),
        ]
        if self.histories:
            codes = problem.codes_by_species(np.atleast_2d(problem.histories.values))
            rows = self.histories.rows(codes, problem.mixtures(predictors)).T
            n_parts = len(rows) - len(self.histories.further)
            found += [np.logaddexp.reduce(rows[:n_parts]), *rows[n_parts:]]
        return np.array(found).T

    def of_model(self, model: Model, X: TableLike, y: Any) -> FloatArray:
        return np.ravel(self.rows(*at_estimate(model, X, y)[1:]))

    def of_batch(self, batch: Problem, refits: Refits) -> FloatArray:
        return np.vstack([self.rows(*part) for part in _refitted(batch, refits)])

    def tables(self, model: Model, X: TableLike, y: Any) -> tuple[list[pd.DataFrame], IntArray]:
        return [self.table(*at_estimate(model, X, y)[1:])], np.ones(1, dtype=np.intp)

    def table(self, problem: Problem, predictors: Predictors) -> pd.DataFrame:
        observed, expected, chi_square = np.vstack(self._frequencies(problem, predictors))
        breaks = np.array([float(f"{each:.6g}") for each in self.limits])
        breaks = breaks if (np.diff(breaks) > 0).all() else self.limits
        index = pd.IntervalIndex.from_breaks([-np.inf, *breaks, np.inf], name="record")
        columns = {"observed": observed.astype(int), "expected": expected, "chi_square": chi_square}
        return pd.DataFrame(columns, index)


@dataclass(frozen=True, eq=False)
class SourceCounts:
    """The statistics of `RecordCounts` for each source by itself, and their disagreement."""

    parts: dict[str, RecordCounts]

    @classmethod
    def of(cls, model: Model, X: TableLike, y: Any, made: BoolArray) -> "SourceCounts":
        encoded, problem, predictors = at_estimate(model, X, y)
        structure, parts = encoded.encoder.structure, {}
        assert structure.sources is not None
        for k, (name, (own, at)) in enumerate(
            zip(structure.sources.names, _by_source(problem, predictors), strict=True)
        ):
            visits = made & (structure.sources.of_visit == k)
            alone = replace(structure, chain=own.chain)
            parts[name] = RecordCounts.at(alone, own, at, visits[visits.any(axis=1)])
        return cls(parts)

    @property
    def further(self) -> list[str]:
        return [
            f"[{name}] {each}"
            for name, part in self.parts.items()
            for each in [*part.further, "agreement"]
        ]

    def columns_of(self, source: int) -> list[int]:
        """Return the places of a source's statistics in a row."""
        prefix, first = f"[{list(self.parts)[source]}] ", len(self.parts)
        return [
            source,
            *(k for k, name in enumerate(self.further, first) if name.startswith(prefix)),
        ]

    def _rows(self, problem: Any, predictors: Predictors) -> FloatArray:
        chi_squares, further = [], []
        pairs = zip(self.parts.values(), _by_source(problem, predictors), strict=True)
        for part, (own, at) in pairs:
            rows = part.rows(own, at)
            # Alone, a source would move occupancy by about this much.
            shift = own.site_slopes(at)[1][0].sum(axis=1)
            chi_squares.append(rows[:, 0])
            further += [rows[:, 1:], np.abs(shift)[:, None]]
        return np.column_stack([*chi_squares, *further])

    def of_model(self, model: Model, X: TableLike, y: Any) -> FloatArray:
        return np.ravel(self._rows(*at_estimate(model, X, y)[1:]))

    def of_batch(self, batch: Problem, refits: Refits) -> FloatArray:
        return np.vstack([self._rows(*part) for part in _refitted(batch, refits)])

    def tables(self, model: Model, X: TableLike, y: Any) -> tuple[list[pd.DataFrame], IntArray]:
        pairs = zip(self.parts.values(), _by_source(*at_estimate(model, X, y)[1:]), strict=True)
        return [part.table(*own) for part, own in pairs], np.ones(len(self.parts), dtype=np.intp)


def _by_source(problem: Any, predictors: Predictors) -> Iterator[tuple[Any, Predictors]]:
    for own, _, pick in map(problem.of_source, range(len(problem.sources))):
        yield own, pick(predictors)


def _refitted(batch: Problem, refits: Refits) -> Iterator[tuple[Problem, Predictors]]:
    """Yield a few surveys of a batch at a time, with the predictors of their refits."""
    every = np.arange(len(refits.failed))
    coefficients = np.where(refits.failed[:, None], 0.0, refits.coefficients)
    n_runs = min(len(every), 1 + len(every) * batch.n_rows // 100_000)
    for members in np.array_split(every, n_runs):
        some = batch.select(members)
        yield some, some.predictors(coefficients[members])


@dataclass(frozen=True, eq=False)
class FirstDetectionCounts:
    """For a removal design: on each visit, the detections among the sites still being visited."""

    #: Which parts were surveyed.
    surveyed: BoolArray
    further: tuple[()] = ()
    of_batch: None = None

    def _moments(self, model: Model, X: TableLike, y: Any) -> FloatArray:
        """Return the counts, their means and their variances, (3, n_parts, n_visits)."""
        steps = by_step(model, X, y)
        first = np.nan_to_num(first_detection(steps.weights, steps.p))
        hazard = first / np.maximum(1 - first.cumsum(axis=1) + first, 1e-300)
        values = np.array([steps.detected, hazard, hazard * (1 - hazard)]) * steps.made
        values = values.reshape(3, -1, len(self.surveyed), first.shape[1]).sum(axis=1)
        return np.asarray(values[:, self.surveyed])

    def of_model(self, model: Model, X: TableLike, y: Any) -> FloatArray:
        observed, expected, variance = self._moments(model, X, y)
        chi_squares = (observed - expected) ** 2 / np.maximum(variance, 1e-6)
        return np.asarray(np.log1p(chi_squares.sum(axis=1)))

    def tables(self, model: Model, X: TableLike, y: Any) -> tuple[list[pd.DataFrame], IntArray]:
        found = []
        for observed, expected, variance in self._moments(model, X, y).swapaxes(0, 1):
            n, chi_square = len(observed), (observed - expected) ** 2 / np.maximum(variance, 1e-6)
            index = pd.Index([("0" * k + "1").ljust(n, ".") for k in range(n)], name="history")
            columns = {"observed": observed.astype(int), "expected": expected}
            found.append(pd.DataFrame(columns | {"chi_square": chi_square}, index)[expected > 0])
        return found, np.ones(len(found), dtype=np.intp)


def _by_step(seasons: Seasons, made: BoolArray, values: Any) -> FloatArray:
    """Lay (..., n_made) out as (..., n_sites × n_steps, n_visits), with zero for no visit."""
    split = seasons.split(made, False)
    table = np.zeros((*values.shape[:-1], *split.shape))
    table[..., split] = values
    return table


def _correlation(seasons: Seasons, made: BoolArray, y: Any, mixture: Mixture) -> FloatArray:
    y, p = (_by_step(seasons, made, each) for each in (y > 0, mixture.chances.sum(axis=1)))
    return repeat_correlation(y.sum(axis=-1), mixture.weights, p, len(seasons.sizes))


def _count_chi_square(seasons: Seasons, made: BoolArray, y: Any, mixture: Mixture) -> FloatArray:
    y, p = (_by_step(seasons, made, each) for each in (y > 0, mixture.chances.sum(axis=1)))
    return count_chi_square(y.sum(axis=-1), mixture.weights, p)


def _parts(
    seasons: Seasons, made: BoolArray, codes: list[Any], mixtures: list[Mixture]
) -> Iterator[tuple[BoolArray, Any, Mixture]]:
    """Yield each species in each step that was surveyed, as a survey of the sites visited in it."""
    for y, mixture in zip(codes, mixtures, strict=True):
        if (n_steps := len(seasons.sizes)) == 1:
            yield made, y, mixture
            continue
        step_of = seasons.of_visit[np.nonzero(made)[1]]
        for step in np.unique(step_of):
            own, visits = made[:, seasons.of_visit == step], step_of == step
            rows = np.flatnonzero(own.any(axis=1)) * n_steps + step
            weights, chances, occupied = mixture
            part = Mixture(weights[..., rows], chances[..., visits], occupied[..., rows])
            yield own[own.any(axis=1)], y[:, visits], part


def _table(made: BoolArray, y: Any, mixture: Mixture) -> pd.DataFrame:
    parts = []
    for counts in count_histories(made, y, mixture):
        letters = np.full((counts.observed.size, len(counts.made)), ".")
        letters[:, counts.made] = counts.histories[0].astype(int)
        columns = {"observed": counts.observed[0], "expected": np.exp(counts.log_expected[0])}
        parts.append(pd.DataFrame(columns, pd.Index(map("".join, letters), name="history")))
    table = pd.concat(parts)
    return table.assign(chi_square=(table["observed"] - table["expected"]) ** 2 / table["expected"])
