"""Fits with random effects: by marginal likelihood, or as posterior draws.

The effects of all the terms make one vector, ordered by process (such as occupancy or detection).
Within a term they are ordered by group, and end with those of some groups that the fit never
saw. A root of a covariance matrix is any R for which R Rᵀ is that matrix.
"""

import math
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from occusk._encoding.encoder import Encoded, Encoder, Rows
from occusk._encoding.field import FieldTerm
from occusk._encoding.groups import RandomTerm
from occusk._encoding.table import Table
from occusk._fit.base import Fit, Predictor, Statistic, count_occupied, normal_quantile
from occusk._fit.derived import Derived
from occusk._fit.draws import DrawsFit
from occusk._fit.point import PointFit
from occusk._numerics.core.links import Link
from occusk._numerics.core.problem import Extra, Predictors, Problem
from occusk._numerics.core.stacks import runs
from occusk._numerics.mixed.noise import antithetic_noise
from occusk._numerics.mixed.terms import block_matrix
from occusk._numerics.mixed.variances import Variances
from occusk._typing import FloatArray, IntArray

#: Draws of the effects over which a point fit averages a site's likelihood.
_N_DRAWS = 400
_CELLS_AT_ONCE = 1_000_000
#: The step, in standard errors, by which derivatives in the variance parameters are found.
ROOT_STEP = 1e-6
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(41)


class PlacedTerm(NamedTuple):
    """A random term, and the indices of its known and new effects, each (n_groups, n_columns)."""

    process: str
    term: RandomTerm
    known: IntArray
    new: IntArray


def placed_terms(encoder: Encoder) -> list[PlacedTerm]:
    """Return every random term, with the indices of its effects in the vector of all effects."""
    terms = [(name, term) for name, each in encoder.extras.items() for term in each.random]
    found = []
    for (name, term), own in zip(terms, runs([term.width for _, term in terms]), strict=True):
        places = np.arange(own.start, own.stop).reshape(-1, len(term.sizes))
        found.append(PlacedTerm(name, term, *np.split(places, [len(term.levels)])))
    return found


def effects_of(encoder: Encoder, process: str) -> slice:
    widths = [sum(term.width for term in each.random) for each in encoder.extras.values()]
    return runs(widths)[encoder.processes.index(process)]


def _spread(encoder: Encoder, roots: list[FloatArray], extra: Extra, process: str) -> FloatArray:
    """Return the sd between new groups of each row's predictor, under each draw of the roots."""
    variance, first = np.zeros((1, 1)), effects_of(encoder, process).start
    for placed, root in zip(placed_terms(encoder), roots, strict=True):
        if placed.process == process and not placed.term.spec.is_seasonal:
            values = np.array([extra.random[:, own - first].sum(axis=1) for own in placed.new.T])
            variance = variance + ((root.mT @ values) ** 2).sum(axis=1)
    return np.sqrt(variance)


def _applied(fit: Fit, extra: Extra, process: str) -> Any:
    """Return the design of the random effects that enter a predictor, or None if none does.

    Effects that are averaged over do not enter it. Those of the seasons alone are never averaged.
    """
    if extra.random is None or fit.groups != "averaged":
        return extra.random
    terms = fit.encoder.extras[process].random
    kept = np.repeat([float(term.spec.is_seasonal) for term in terms], [t.width for t in terms])
    return sparse.csr_array(extra.random @ sparse.diags_array(kept)) if kept.any() else None


def _average_over_groups(link: Link, predictor: FloatArray, spread: FloatArray) -> FloatArray:
    """Average the inverse link over a normal effect of sd `spread`, by Gauss-Hermite quadrature."""
    terms = (
        w * link.inverse(predictor + z * spread) for z, w in zip(_NODES, _WEIGHTS, strict=True)
    )
    return np.asarray(sum(terms) / _WEIGHTS.sum())


def sd_of_inverse(inverse: Any, predictor: FloatArray, se: FloatArray) -> FloatArray:
    """Return the sd of the inverse link of a normal predictor, too wide for the delta method."""
    centre, total, squares = inverse(predictor), np.zeros(()), np.zeros(())
    # Departures from the central value are summed, so that a small sd loses no digits.
    for z, share in zip(_NODES[10:-10], _WEIGHTS[10:-10] / _WEIGHTS.sum(), strict=True):
        departure = inverse(predictor + z * se) - centre
        total, squares = total + (weighted := share * departure), squares + weighted * departure
    return np.asarray(np.sqrt(np.maximum(squares - total**2, 0.0)))


@dataclass(eq=False, kw_only=True)
class MixedFit(PointFit):
    """A point estimate with random effects.

    Whatever depends on a site's history is averaged over the distribution of the effects, given the
    training data.
    """

    random_effects: FloatArray
    #: For each term, L with L Lᵀ the covariance of a group's effects, (1, n_columns, n_columns).
    roots: list[FloatArray]
    #: For each term, the root of a group's covariance after the variance parameters move by
    #: `ROOT_STEP` along each leading column of `shared_root`: (n_moves, n_columns, n_columns).
    moved_roots: list[FloatArray]
    #: The covariance of the coefficients and effects is the sum of R Rᵀ over these three roots. The
    #: first is due to error in the variance parameters. The other two hold with those fixed.
    shared_root: FloatArray
    dense_root: FloatArray
    sparse_root: Any
    #: Each spatial field's estimated sd and log-range, by its index among the terms.
    fields: dict[int, tuple[float, float]]
    #: A fit at larger random-effect sds, whose errors give the limits if there are few groups.
    widened: "MixedFit | None" = None
    predicts_from_coefficients = False

    def errors_for_limits(self, se: FloatArray) -> FloatArray:
        if self.widened is None or self.widened.covariance_root is None:
            return se
        return np.asarray(np.maximum(se, np.linalg.norm(self.widened.covariance_root, axis=1)))

    def _with_wider_errors(self, found: Derived, method: str, *arguments: Any) -> Derived:
        """Raise the standard errors to those that `widened` gives by this method, if larger."""
        if self.widened is None:
            return found
        other = copy(self.widened)
        other.encoder, other.groups, other.others = self.encoder, self.groups, self.others
        wider = getattr(other, method)(*arguments)
        sets = found.simulated + wider.simulated
        return found._replace(se=np.maximum(found.se, wider.se), simulated=sets)

    def _between_group_root(self, *, known: bool) -> Any:
        """Return a root of the prior covariance of new groups' effects, and if `known` of all."""
        total = sparse.csr_array(shape := (len(self.shared_root),) * 2)
        for placed, root in zip(placed_terms(self.encoder), self.roots, strict=True):
            for places in (placed.new, placed.known)[: 1 + known]:
                own = len(self.coefficients) + places
                total += block_matrix(root, own, own, shape)
        return total

    @cached_property
    def _independent_root(self) -> Any:
        """`sparse_root`, with further columns for the effects of new groups."""
        # The columns take the order of the estimates, so draws do not depend on groups' names.
        variances = np.maximum(self.sparse_root.power(2).sum(axis=1), 1e-300)
        scores = self.sparse_root.T @ (self._estimates / variances)
        order = np.argsort(np.round(scores, 5), kind="stable")
        return sparse.hstack(
            [self.sparse_root[:, order], self._between_group_root(known=False)], format="csr"
        )

    def _loadings(self, rows: Rows, process: str) -> Any:
        """Return the matrix from all the coefficients and effects to the predictor."""
        own, size = self.encoder.positions(process), len(self.shared_root)
        found = sparse.csr_array(rows.design) @ sparse.eye_array(
            own.stop - own.start, size, k=own.start
        )
        if (random := _applied(self, rows.extra, process)) is not None:
            first = len(self.coefficients) + effects_of(self.encoder, process).start
            found += random @ sparse.eye_array(random.shape[1], size, k=first)
        return sparse.csr_array(found)

    def _inverse_link(self, rows: Rows, process: str) -> Callable[[FloatArray], FloatArray]:
        link = self.encoder.links[process]
        if self.groups != "averaged" or rows.extra.random is None:
            return link.inverse
        spread = _spread(self.encoder, self.roots, rows.extra, process)[0]
        return lambda predictor: _average_over_groups(link, predictor, spread)

    @property
    def _estimates(self) -> FloatArray:
        return np.append(self.coefficients, self.random_effects)

    def _predictor(self, rows: Rows, process: str) -> FloatArray:
        found = rows.design @ self.coefficients[self.encoder.positions(process)]
        if (random := _applied(self, rows.extra, process)) is not None:
            found += random @ self.random_effects[effects_of(self.encoder, process)]
        return rows.extra.shifted(found)

    def probability(self, rows: Rows, process: str) -> FloatArray:
        return self._inverse_link(rows, process)(self._predictor(rows, process))

    @cached_property
    def _variances(self) -> Variances:
        ranks = np.zeros(len(self.random_effects), np.intp)
        for placed in placed_terms(self.encoder):
            if isinstance(placed.term, FieldTerm):
                ranks[placed.known.ravel()] = placed.term.knots.spatial_ranks()
        dense = [self.shared_root, self.dense_root]
        return Variances(dense, self._independent_root, len(self.coefficients), ranks)

    def working_order(self, table: Table) -> IntArray | None:
        if self.encoder.layout.sites is not None:  # Sites that share an id are told apart by order.
            return None
        # Near places share their knots, and so the work of kriging and of the covariances.
        terms = (placed.term for placed in placed_terms(self.encoder))
        orders = (term.spatial_order(table) for term in terms if isinstance(term, FieldTerm))
        return next(orders, None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_variances"}

    def effect_errors(self, weights: Any) -> FloatArray:
        """Return the standard errors of the sparse matrix `weights` times the effects."""
        none = np.empty((weights.shape[0], 0))
        return np.sqrt(self._variances.of(none, sparse.csr_array(weights), slice(0), slice(None)))

    def _predictor_errors(self, rows: Rows, random: Any, process: str) -> FloatArray:
        own = self.encoder.positions(process), effects_of(self.encoder, process)
        return np.sqrt(self._variances.of(rows.design, random, *own))

    def _with_error_of_spread(
        self, se: FloatArray, loadings: Any, extra: Extra, process: str
    ) -> FloatArray:
        """Add the error of sd² / 2, which averaging over groups adds to a predictor's logarithm."""
        if extra.random is None:
            return se
        here, moved = (
            _spread(self.encoder, roots, extra, process) ** 2
            for roots in (self.roots, self.moved_roots)
        )
        added = (moved - here).T / (2 * ROOT_STEP)
        shared = loadings @ self.shared_root[:, : len(moved)]
        return np.asarray(np.sqrt(se**2 + (added * (added + 2 * shared)).sum(axis=1)))

    def interval(self, rows: Rows, process: str, level: float) -> FloatArray:
        random, inverse = _applied(self, rows.extra, process), self._inverse_link(rows, process)
        predictor, se = (
            self._predictor(rows, process),
            self._predictor_errors(rows, random, process),
        )
        if self.groups == "averaged" and self.encoder.links[process].name == "log":
            se = self._with_error_of_spread(se, self._loadings(rows, process), rows.extra, process)
        wider = se
        if self.widened is not None:
            wider = np.maximum(se, self.widened._predictor_errors(rows, random, process))
        margin = normal_quantile(level) * wider
        sd = sd_of_inverse(inverse, predictor, se)
        return np.column_stack(
            [inverse(predictor), sd, *(inverse(predictor + m) for m in (-margin, margin))]
        )

    def _predictors(self, problem: Problem, draws: FloatArray) -> Predictors:
        size = len(self.coefficients)
        found = list(problem.predictors(draws[:, :size]))
        for k, (process, extra) in enumerate(
            zip(self.encoder.processes, problem.added, strict=True)
        ):
            if extra.random is not None:
                found[k] += (
                    extra.random @ draws[:, size:][:, effects_of(self.encoder, process)].T
                ).T
        return found

    def predictors(self, encoded: Encoded) -> Predictors:
        return [each[0] for each in self._predictors(encoded.problem, self._estimates[None])]

    def _runs(
        self, problem: Problem, n: int, rng: np.random.Generator, *, whole: bool
    ) -> Iterator[Predictors]:
        """Yield batches of predictors under `n` antithetic draws about the estimates.

        The draws include the error in the variance parameters only if `whole`.
        """
        own, dense = (
            self._independent_root,
            np.hstack([self.dense_root, *[self.shared_root] * whole]),
        )
        # The draws do not depend on the problem, so that results for parts of a map can be added.
        size = 2 * max(1, _CELLS_AT_ONCE // len(self.shared_root))
        step = max(1, _CELLS_AT_ONCE // max(problem.n_rows, len(self.shared_root)))
        for first in range(0, n, size):
            half = (min(size, n - first) + 1) // 2
            draws = self._estimates + antithetic_noise(dense, own, half, rng)[: n - first]
            for start in range(0, len(draws), step):
                yield self._predictors(problem, draws[start : start + step])

    def _seeded_runs(self, problem: Problem, *, whole: bool = False) -> Iterator[Predictors]:
        return self._runs(problem, _N_DRAWS, np.random.default_rng(0), whole=whole)

    def site_scores(self, encoded: Encoded) -> FloatArray:
        by_run = map(encoded.problem.site_log_likelihood, self._seeded_runs(encoded.problem))
        totals = [special.logsumexp(values, axis=0) for values in by_run]
        return np.asarray(special.logsumexp(totals, axis=0) - np.log(_N_DRAWS))

    def average(self, encoded: Encoded, method: str, **options: Any) -> FloatArray:
        compute = getattr(encoded.problem, method)
        total = sum(compute(at, **options).sum(axis=0) for at in self._seeded_runs(encoded.problem))
        return np.asarray(total / _N_DRAWS).T

    def derive(self, encoded: Encoded, statistic: Statistic) -> Derived:
        draws = np.concatenate([*map(statistic, self._seeded_runs(encoded.problem, whole=True))])
        return self._with_wider_errors(Derived.of_simulated(draws), "derive", encoded, statistic)

    def linearize(self, encoded: Encoded, statistic: Statistic) -> Derived:
        """Return a statistic at the estimates, with its standard error by the delta method."""
        roots = [self._independent_root, self.dense_root, self.shared_root]
        designs, here = encoded.problem.designs, self.predictors(encoded)
        loadings = [
            self._loadings(Rows(design, encoded.sites, encoded.table.index, extra), process)
            for design, extra, process in zip(
                designs, encoded.problem.added, self.encoder.processes, strict=True
            )
        ]
        moves = sparse.hstack(
            [sparse.csr_array(sparse.vstack(loadings) @ root) for root in roots], "csr"
        )
        moves = np.split(
            1e-5 * moves[:, np.unique(moves.indices)].toarray().T,
            np.cumsum([*map(len, designs)])[:-1],
            axis=1,
        )
        above, below = (
            statistic([a + s * m for a, m in zip(here, moves, strict=True)]) for s in (1, -1)
        )
        se = np.linalg.norm(above - below, axis=0) / 2e-5
        found = Derived(statistic([each[None] for each in here])[0], se)
        return self._with_wider_errors(found, "linearize", encoded, statistic)

    def draw_predictor(self, n_draws: int, rng: np.random.Generator) -> Predictor:
        fit, size = self.widened or self, len(self.coefficients)
        roots = fit._independent_root, fit.dense_root, fit.shared_root
        noise = sum(root @ rng.standard_normal((root.shape[1], n_draws)) for root in roots)
        draws = self._estimates[:, None] + noise

        def predictor(design: FloatArray, extra: Extra, process: str) -> FloatArray:
            found = design @ draws[self.encoder.positions(process)]
            if extra.random is not None:
                found += extra.random @ draws[size:][effects_of(self.encoder, process)]
            return extra.shifted(found.T)

        return predictor

    def draw_occupied(
        self, encoded: Encoded, sites: IntArray, n_draws: int, rng: np.random.Generator
    ) -> FloatArray:
        if self.widened is not None:
            return self.widened.draw_occupied(encoded, sites, n_draws, rng)
        problem = encoded.problem.take(sites)
        chances = map(problem.presence, self._runs(problem, n_draws, rng, whole=True))
        return np.concatenate([count_occupied(problem, chance, rng) for chance in chances])

    def simulate(self, encoded: Encoded, n: int, rng: np.random.Generator) -> FloatArray:
        """Give every group a new effect in each survey, and draw each field afresh."""
        root = self._between_group_root(known=True)
        draws = (root @ rng.standard_normal((root.shape[1], n))).T
        draws[:, : len(self.coefficients)] = self.coefficients
        for k, (sd, log_range) in self.fields.items():
            _, term, known, _ = placed_terms(self.encoder)[k]
            assert isinstance(term, FieldTerm)
            own, regressions = len(self.coefficients) + known.ravel(), term.vecchia.at(log_range)
            draws[:, own] = [*map(regressions.correlate, rng.normal(0, sd, (n, len(own))))]
        predictors = self._predictors(encoded.problem, draws)
        return encoded.problem.simulate_from(predictors, rng, n).astype(float)


@dataclass(eq=False, kw_only=True)
class PenalizedMixedFit(MixedFit):
    """Its roots leave out the error in the penalised slopes, so no prediction has an interval."""

    def interval(self, rows: Rows, process: str, level: float) -> FloatArray:
        table = np.full((len(rows.design), 4), np.nan)
        table[:, 0] = self.probability(rows, process)
        return table

    def derive(self, encoded: Encoded, statistic: Statistic) -> Derived:
        estimate = super().derive(encoded, statistic).estimate
        return Derived(estimate, np.full(estimate.shape, np.nan))

    def linearize(self, encoded: Encoded, statistic: Statistic) -> Derived:
        estimate = self.expect(encoded, statistic, averaged=False)
        return Derived(estimate, np.full(estimate.shape, np.nan))

    def draw_predictor(self, n_draws: int, rng: np.random.Generator) -> Predictor:
        return Fit.draw_predictor(self, n_draws, rng)

    def draw_occupied(
        self, encoded: Encoded, sites: IntArray, n_draws: int, rng: np.random.Generator
    ) -> FloatArray:
        return PointFit.draw_occupied(self, encoded, sites, n_draws, rng)


@dataclass(eq=False, kw_only=True)
class MixedDrawsFit(DrawsFit):
    """Posterior draws of the coefficients and of any random effects."""

    #: The effects, (n_kept, n_effects), and for each term the root of a group's covariance by draw.
    random_effects: FloatArray = field(default_factory=lambda: np.empty((0, 0)))
    roots: list[FloatArray] = field(default_factory=list)

    def whole_predictor(
        self, design: FloatArray, extra: Extra, process: str, chosen: IntArray | slice
    ) -> FloatArray:
        return self.with_effects(self.predictor(design, process, chosen), extra, process, chosen)

    def with_effects(
        self, predictor: FloatArray, extra: Extra, process: str, chosen: IntArray | slice
    ) -> FloatArray:
        """Add the offset, and the effects under these draws, to (n_chosen, ..., n_rows)."""
        if (random := _applied(self, extra, process)) is not None:
            used, first = np.unique(random.indices), effects_of(self.encoder, process).start
            values = self.effects_at(np.arange(len(self.kept))[chosen], used + first)
            added = values.reshape(math.prod(values.shape[:-1]), len(used)) @ random[:, used].T
            predictor = predictor + added.reshape(*values.shape[:-1], random.shape[0])
        return extra.shifted(predictor)

    def probabilities(self, design: FloatArray, extra: Extra, process: str) -> FloatArray:
        if extra.random is None or self.groups != "averaged":
            return super().probabilities(design, extra, process)
        predictor = self.whole_predictor(design, extra, process, slice(None))
        spread = self.spread(extra, process)
        return _average_over_groups(self.encoder.links[process], predictor, spread)

    def effects_at(self, draws: IntArray, columns: IntArray) -> FloatArray:
        return self.random_effects[np.ix_(draws, columns)]

    def spread(self, extra: Extra, process: str) -> FloatArray:
        return _spread(self.encoder, self.roots, extra, process)


def effects_of_process(fit: Any, process: str) -> FloatArray:
    """Return the estimates, or the posterior means, of one process's random effects in a fit."""
    effects = np.atleast_2d(fit.random_effects)[:, effects_of(fit.encoder, process)]
    known = np.zeros(fit.random_effects.shape[-1], dtype=bool)
    for placed in placed_terms(fit.encoder):
        known[placed.known] = True
    return np.asarray(effects.mean(axis=0) * known[effects_of(fit.encoder, process)], dtype=float)
