"""`Fit`, the base class that holds an estimator's results and makes its predictions.

A process is a part of the model with its own formula, such as detection. A target is what is
predicted. It is "derived" if it follows from several processes, as a later season's occupancy does.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from occusk._arguments import check_choice, check_level
from occusk._encoding.encoder import Encoded, Encoder, Rows, scatter
from occusk._encoding.extrapolation import check_ranges
from occusk._encoding.fingerprint import Fingerprint
from occusk._encoding.projection import fitted_seasons, in_season, is_all
from occusk._encoding.table import Table
from occusk._fit.derived import (
    Derived,
    check_others,
    from_log_odds,
    log_odds,
)
from occusk._fit.differences import differences
from occusk._fit.intervals import INTERVAL_COLUMNS, interval_table
from occusk._numerics.core.links import LOGIT, Link
from occusk._numerics.core.problem import Extra, Predictors, Problem
from occusk._typing import FloatArray, IntArray, TableLike

GROUPS = ("known", "typical", "new", "averaged")
#: How many sites' derived occupancy is computed at once: without draws, and with them.
_SITES_AT_ONCE, _DRAWN_AT_ONCE = 20_000, 500
#: How often each fold trains on and tests on each row.
Folds = tuple[IntArray, IntArray]
#: Takes linear predictors with a leading axis of draws, and gives a row of values for each draw.
Statistic = Callable[[Predictors], FloatArray]
#: Takes a process's design, extras and name, and gives its linear predictor under some draws.
Predictor = Callable[[FloatArray, Extra, str], FloatArray]


def normal_quantile(level: float) -> float:
    """Return the number of standard errors on each side of an interval."""
    check_level(level)
    return float(ndtri((1 + level) / 2))


def _whole_if_possible(total: Any) -> Any:
    return int(total) if float(total).is_integer() else float(total)


def count_occupied(problem: Problem, chance: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Draw the number of occupied sites, (n_draws, n_seasons or n_species), from probabilities."""
    copies = problem.weights.astype(np.intp).repeat(problem.n_seasons)
    drawn = rng.binomial(copies, np.minimum(chance, 1.0))
    by_site = drawn.reshape(*drawn.shape[:-1], problem.n_sites, problem.n_seasons)
    return np.asarray(by_site.sum(axis=-2, dtype=float).reshape(len(drawn), -1))


class Reported(NamedTuple):
    """The coefficients as an estimator's `params_` and `summary` show them."""

    terms: pd.MultiIndex
    values: FloatArray
    #: R, with R Rᵀ the covariance; None where the method gives none.
    root: FloatArray | None

    @classmethod
    def of_draws(cls, terms: pd.MultiIndex, draws: FloatArray) -> "Reported":
        mean = draws.mean(axis=0)
        root = np.asarray(np.linalg.qr(draws - mean, mode="r")).T / np.sqrt(max(len(draws) - 1, 1))
        return cls(terms, mean, root)


class RandomTables(NamedTuple):
    components: pd.DataFrame
    effects: pd.DataFrame


@dataclass(eq=False, kw_only=True)
class Fit(ABC):
    """The result of fitting any family by any method.

    Methods that take `Rows` or an `Encoded` see only the rows that have their covariates. Their
    results have sites, or sites × seasons, first, and any species last.
    """

    encoder: Encoder
    #: The estimate, or the posterior mean. Empty for classifiers that have no coefficients.
    coefficients: FloatArray
    #: R, with R Rᵀ the covariance; None where the method gives none.
    covariance_root: FloatArray | None
    log_likelihood: float
    converged: bool
    #: The size of the training data, and a summary that tells whether two fits share them.
    n_sites: Any
    n_visits: Any
    fingerprint: Fingerprint
    weighted: bool = False
    at_boundary: bool = False
    #: Whether p is estimated, and not ignored or taken as one.
    has_detection: bool = True
    #: `n_parameters`, `aic`, `aicc` and `bic`, if they mean something.
    criteria: dict[str, float] = field(default_factory=dict)
    #: The columns that place a site, if the model has a spatial term.
    coordinates: list[str] | None = None
    #: The tables of any random terms.
    random: RandomTables | None = None
    #: A copy of the training X, y and weights, if they were small.
    training: tuple[TableLike, FloatArray, Any] | None = None
    #: The estimator's arguments at the time of the fit.
    arguments: dict[str, Any] | None = None
    #: The options with which the command line read the survey, by which it reads new sites.
    reading: dict[str, Any] = field(default_factory=dict)
    #: By process, the covariance in training of the columns of each variable.
    column_covariances: Sequence[Any] = ()
    #: Whether each prediction is the inverse link of the coefficients times a row of the design.
    is_linear: ClassVar[bool] = True
    #: Whether it holds draws from a posterior.
    is_posterior: ClassVar[bool] = False
    #: The coefficients to report, if there are more than `coefficients`, as with traits.
    reported: Reported | None = None
    #: How predictions treat random effects: one of `GROUPS`, set by `for_groups`.
    groups: str = "known"
    #: The presence or absence of other species that predictions condition on, set by `given`.
    others: Mapping[Any, bool] | None = None

    @classmethod
    def of(cls, encoded: Encoded, **fields: Any) -> Self:
        """Make the fit of these training data."""
        problem, counts = encoded.problem, encoded.problem.visits.counts
        copies = np.ones(len(counts)) if encoded.encoder.sampling else problem.weights
        return cls(
            encoder=encoded.encoder,
            n_sites=_whole_if_possible(copies @ (counts > 0)),
            n_visits=_whole_if_possible(copies @ counts),
            fingerprint=Fingerprint.of(encoded),
            weighted=bool((problem.weights != 1).any()),
            **fields,
        )

    @abstractmethod
    def probability(self, rows: Rows, process: str) -> FloatArray: ...

    @abstractmethod
    def interval(self, rows: Rows, process: str, level: float) -> FloatArray:
        """Return a process's value in each row, with `INTERVAL_COLUMNS` as a last axis."""

    @abstractmethod
    def predictors(self, encoded: Encoded) -> Predictors:
        """Return each process's linear predictor at the estimate, or its posterior mean."""

    @abstractmethod
    def site_scores(self, encoded: Encoded) -> FloatArray:
        """Return each site's log-likelihood, without any penalty."""

    @abstractmethod
    def average(self, encoded: Encoded, method: str, **options: Any) -> FloatArray:
        """Call the named method of the `Problem` at the estimate, or average it over draws."""

    @abstractmethod
    def derive(self, encoded: Encoded, statistic: Statistic) -> Derived:
        """Return a statistic of the linear predictors, with its uncertainty."""

    @abstractmethod
    def draw_occupied(
        self, encoded: Encoded, sites: IntArray, n_draws: int, rng: np.random.Generator
    ) -> FloatArray:
        """Return draws of how many of these sites are occupied, with any seasons as columns."""

    @abstractmethod
    def simulate(self, encoded: Encoded, n: int, rng: np.random.Generator) -> FloatArray:
        """Return (n, n_visits) of simulated outcomes at the visits of the problem."""

    def expect(self, encoded: Encoded, statistic: Statistic, *, averaged: bool) -> FloatArray:
        """Return a statistic as `predict` would. If `averaged`, it is over any random effects."""
        if averaged:
            return self.derive(encoded, statistic).estimate
        return np.asarray(statistic([each[None] for each in self.predictors(encoded)])[0])

    def draw_predictor(self, n_draws: int, rng: np.random.Generator) -> Predictor:
        """Return the linear predictors under joint draws of all that the fit estimated."""
        raise ValueError(
            f"This {self.encoder.owner} has no uncertainty of its own to draw from. Use "
            "occusk.inference.bootstrap with a statistic."
        )

    def errors_for_limits(self, se: FloatArray) -> FloatArray:
        """Return the standard errors to use in intervals and tests. A subclass may widen them."""
        return se

    def presence(self, encoded: Encoded) -> FloatArray:
        return self.average(encoded, "presence")

    def mean_scores(self, encoded: Encoded) -> FloatArray:
        """Return each site's term of `score`, which in a community is the mean over species."""
        scores = self.site_scores(encoded)
        return scores if scores.ndim == 1 else np.asarray(scores.mean(axis=1))

    def effects(self) -> FloatArray:
        """Return all the coefficients, with a row for each species."""
        return self.coefficients[None]

    def features(self, design: FloatArray, process: str) -> pd.DataFrame:
        """Return the rows of a design as the process's learner or coefficients see them."""
        names = list(self.encoder.designs[process].names)
        return pd.DataFrame(design[:, : len(names)], columns=names)

    def for_groups(self, groups: str) -> Self:
        """Return the fit that predicts for "known", "typical" or "new" groups, or "averaged"."""
        if groups == "known":
            return self
        check_choice("groups", groups, GROUPS)
        if self.encoder.has_penalized_groups:
            raise ValueError(
                f"groups={groups!r} needs a random term. With lam=, or under sampling weights, "
                "re(g) is only a penalty."
            )
        return replace(self, groups=groups) if self.encoder.has_groups else self

    def given(self, others: Mapping[Any, bool] | None) -> Self:
        """Return a fit whose occupancy is conditional on other species' presence or absence."""
        if others is None:
            return self
        check_others(self.encoder.structure, others)
        fit = copy(self)
        fit.others = others
        return fit

    def in_season(self, season: Any, target: str = "occupancy") -> Self:
        """Return the fit that predicts a target in one season."""
        return (
            self if season is None else self.with_encoder(in_season(self.encoder, season, target))
        )

    def with_encoder(self, encoder: Encoder) -> Self:
        fit = copy(self)
        fit.encoder = encoder
        return fit

    def at_one_site(self) -> Self:
        """Return the fit that takes all rows as the same new site, if it has effects of `site`."""
        if (layout := self.encoder.layout).sites is None:
            return self
        layout = replace(layout, sites=replace(layout.sites, as_one=True))
        return self.with_encoder(replace(self.encoder, layout=layout))

    def predict_season(self, X: TableLike, season: Any) -> FloatArray:
        """Return occupancy in one season, or in "all" along a last axis."""
        if not is_all(season) or self.encoder.structure.chain.is_memoryless:
            return self.in_season(season).predict(X, "occupancy")
        return np.stack([self.predict_season(X, s) for s in fitted_seasons(self.encoder)], axis=1)

    def season_interval(self, X: TableLike, target: str, level: float, season: Any) -> pd.DataFrame:
        """Return `predict_interval` for one season, or for "all" with a row for each."""
        is_projected = target == "occupancy" and not self.encoder.structure.chain.is_memoryless
        if not (is_all(season) and is_projected):
            return self.in_season(season, target).predict_interval(X, target, level)
        tables = [self.season_interval(X, target, level, s) for s in fitted_seasons(self.encoder)]
        sites = self.encoder.layout.table(X, self.encoder.owner).index
        values = np.stack([table.to_numpy().reshape(len(sites), -1) for table in tables], axis=1)
        index = self.index(sites, self.encoder.structure.season_axis)
        return pd.DataFrame(values.reshape(-1, 4), index, INTERVAL_COLUMNS)

    def resolve_target(self, target: str) -> tuple[Self, tuple[str, ...] | None]:
        """Return the fit and the processes that predict a target, or None for derived occupancy."""
        structure = self.encoder.structure
        target = structure.resolve(target)
        targets = {"occupancy": structure.processes[:1]} | structure.members
        check_choice("target", target, targets | dict.fromkeys(structure.processes))
        if target == "occupancy" and structure.has_derived_occupancy:
            return self, None
        fit = self
        if target == "occupancy" and structure.occupancy_link:
            links = self.encoder.links | {structure.processes[0]: structure.occupancy_link}
            fit = self.with_encoder(replace(self.encoder, links=links))
        return fit, targets.get(target, (target,))

    def rows(self, X: TableLike, process: str) -> Rows:
        return self.encoder.rows(X, process, self.groups, quiet=False)

    def encode(self, X: TableLike, y: Any, sample_weight: Any = None) -> Encoded:
        return self.encoder.encode(X, y, sample_weight)

    def predict(self, X: TableLike, target: str) -> FloatArray:
        """Return a target, such as "occupancy", at each row of X, or NaN without covariates."""
        fit, processes = self.resolve_target(target)
        if processes is None:
            joint = self._derived_occupancy(X)
            check_ranges(self.encoder, X, target)
            return joint
        rows = [fit.rows(X, process) for process in processes]
        if any(each.extrapolates for each in rows):
            check_ranges(self.encoder, X, target)
        found = [r.scatter(fit.probability(r, p)) for r, p in zip(rows, processes, strict=True)]
        return self.encoder.structure.joined(target, found)

    def log_odds(self, problem: Problem, predictors: Predictors) -> FloatArray:
        return log_odds(self.encoder.structure, self.others, problem, predictors)

    def in_parts(self, X: TableLike) -> tuple[Encoded, list[Encoded]]:
        """Encode sites without data, and split them into parts of bounded size."""
        encoded = self.encoder.encode_sites(X, groups=self.groups, quiet=False)
        sites = np.arange(encoded.problem.n_sites)
        size = (
            _SITES_AT_ONCE if getattr(self, "predicts_from_coefficients", False) else _DRAWN_AT_ONCE
        )
        parts = np.array_split(sites, 1 + len(sites) // size)
        return encoded, [replace(encoded, problem=encoded.problem.take(part)) for part in parts]

    def _derived_occupancy(self, X: TableLike) -> FloatArray:
        """Return the occupancy of a later season, or of each of several species that interact."""
        averaged = self.groups == "averaged"
        fit = replace(self, groups="new") if averaged else self
        encoded, parts = fit.in_parts(X)

        def of_part(part: Encoded) -> FloatArray:
            return fit.expect(
                part, lambda at: expit(fit.log_odds(part.problem, at)), averaged=averaged
            )

        return scatter(np.concatenate([*map(of_part, parts)]), encoded.sites)

    def derived_interval(self, X: TableLike, level: float) -> FloatArray:
        """Return `_derived_occupancy` with `INTERVAL_COLUMNS` as a last axis."""
        if self.groups == "averaged":
            raise ValueError(
                "Species that interact, and later seasons, have no interval averaged over groups. "
                "Use 'new'."
            )
        encoded, parts = self.in_parts(X)
        found = [self.derive(part, partial(self.log_odds, part.problem)) for part in parts]
        table = scatter(np.concatenate([from_log_odds(f, level) for f in found]), encoded.sites)
        if self.encoder.has_groups or self.encoder.structure.community is not None:
            table[..., 0] = self._derived_occupancy(X)
        return table

    def predict_presence(self, encoded: Encoded) -> FloatArray:
        """Return `presence` in the user's rows. A detection counts even on a visit left out."""
        presence = encoded.scatter_steps(self.presence(encoded), encoded.problem.n_seasons)
        presence[encoded.known_present] = 1.0
        return presence

    def count_parameters(self, k: float) -> None:
        """Set AIC, AICc and BIC, whose sample size is the number of sites."""
        if self.encoder.sampling:  # A weighted sum of log-likelihoods is not itself one.
            return
        aic, spare = 2 * k - 2 * float(self.log_likelihood), self.n_sites - k - 1
        aicc = aic + 2 * k * (k + 1) / spare if spare > 0 else np.inf
        bic = float(k * np.log(self.n_sites) - 2 * self.log_likelihood)
        self.criteria = {"n_parameters": k, "aic": aic, "aicc": aicc, "bic": bic}

    def index(self, sites: pd.Index, *axes: pd.Index | None) -> pd.Index:
        """Return the labels of a table with a row for each site, value of each axis and species."""
        others = [each for each in (*axes, self.encoder.structure.community) if each is not None]
        if not others:
            return sites
        flat = sites.to_flat_index()
        return pd.MultiIndex.from_product([flat.rename(flat.name or "site"), *others])

    def working_order(self, table: Table) -> IntArray | None:
        """Return an order in which the rows are quicker to predict, if there is one."""
        return None

    def predict_interval(self, X: TableLike, target: str, level: float) -> pd.DataFrame:
        """Return a table of a target's estimate, standard error and limits at the rows of X."""
        return interval_table(self, X, target, level)

    def link_of(self, target: str) -> Link:
        fit, processes = self.resolve_target(target)
        if processes and processes[1:] and fit.encoder.structure.sources is not None:
            raise ValueError(f"Choose one source, as in target={processes[0]!r}.")
        return LOGIT if processes is None else fit.encoder.links[processes[0]]

    def differences(self, X: TableLike, target: str, rows: IntArray, scale: Link | None) -> Derived:
        """Return a target at the first of two rows of its design, minus that at the second.

        It is on the scale of the link unless `scale` turns that into a probability. The result has
        a value for each species or pair.
        """
        return differences(self, X, target, rows, scale)

    def linearize(self, encoded: Encoded, statistic: Statistic) -> Derived:
        """Like `derive`, for a few rows. A fit without draws gives the value at its estimate."""
        return self.derive(encoded, statistic)

    def mean_species(self) -> "Fit":
        raise ValueError("Only a community has a mean species.")

    def of_species(self, k: int) -> "Fit":
        raise ValueError("Only a community has a fit for each species.")

    def sample(self, X: TableLike, rng: np.random.Generator) -> FloatArray:
        """Simulate every visit, with NaN where a covariate is missing."""
        if self.encoder.has_groups or not self.encoder.structure.has_fast_path:
            encoded = self.encoder.encode_sites(X, visited=True)
            cells = self.encoder.structure.as_cells(self.simulate(encoded, 1, rng)[0])
            return scatter(cells, encoded.visits)
        psi, p = self.probabilities_to_sample(X, rng)
        detected = (rng.random(psi[:, None].shape) < psi[:, None]) & (rng.random(p.shape) < p)
        return np.where(np.isnan(psi[:, None] + p), np.nan, detected)

    def probabilities_to_sample(self, X: TableLike, rng: np.random.Generator) -> list[FloatArray]:
        return [self.predict(X, process) for process in self.encoder.processes]
