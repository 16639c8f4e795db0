"""Ridge, lasso and elastic-net fits of wide designs, along a path of penalty weights.

As in glmnet (Friedman et al. 2010), each fit starts from the one before, and optimises only a
working set of coefficients, which grows until no other violates the optimality conditions. The
inner solver is L-BFGS-B with each coefficient held to one sign. It needs only gradients, so no
matrix is formed with a row and a column for each coefficient.

The solver's coefficients are those of centred and scaled columns.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from occusk._numerics.core.problem import Problem
from occusk._numerics.optimize.penalties import Penalty
from occusk._numerics.optimize.scaling import Scaled
from occusk._numerics.optimize.search import Starts, search
from occusk._typing import BoolArray, FloatArray, IntArray

#: Takes some of the coefficients, and gives the log-likelihood and its gradient in those.
Objective = Callable[[FloatArray], tuple[float, FloatArray]]

#: The largest gradient that is accepted, in standard errors: for a result, and for a fold.
EXACT, ROUGH = 1e-6, 2e-3
_MOST_STEPS = 2000
#: A column joins the working set early if its gradient is this share of its penalty.
_NEARLY = 0.85
#: The information in one row about its predictor, for scaling the solver's steps.
_TYPICAL_CURVATURE = 0.1
#: A start has its intercepts this close to their centre, since far out every gradient vanishes.
_FURTHEST_START = 6.0
#: Other local maxima are sought among the non-zero coefficients, if they are at most this many.
_MOST_SEARCHED = 30


class PathFit(NamedTuple):
    coefficients: FloatArray
    #: The log-likelihood less the penalty.
    value: float
    converged: bool
    n_iter: int


class Standardized(NamedTuple):
    """A problem with centred and scaled columns, and what was subtracted from and divided each."""

    problem: Problem
    means: FloatArray
    sds: FloatArray

    @classmethod
    def of(cls, problem: Problem) -> "Standardized":
        """Only a design whose first column is an intercept is centred."""
        designs, means, sds = [], [], []
        for design, weights in zip(problem.designs, problem.by_row(problem.weights), strict=True):
            mean, total = weights @ design / weights.sum(), max(weights.sum(), len(weights))
            scaled = np.subtract(design, mean, order="F")
            squares = np.einsum("i,ij,ij->j", weights / weights.sum(), scaled, scaled)
            sd = np.sqrt(squares * total / max(total - 1, 1))
            sd[sd <= 1e-13 * np.abs(mean)] = 1.0
            if (design[:, 0] == 1).all():
                scaled[:, 0], mean[0] = 1.0, 0.0
            else:
                scaled[:], mean[:] = design, 0.0
            scaled /= sd
            designs.append(scaled)
            means.append(mean)
            sds.append(sd)
        return cls(problem.with_designs(designs), np.concatenate(means), np.concatenate(sds))

    @property
    def intercept_rows(self) -> FloatArray:
        """(n_processes, n_coefficients): gives each first coefficient in the original units."""
        rows = np.zeros((len(self.problem.slices), len(self.means)))
        for row, own in zip(rows, self.problem.slices, strict=True):
            row[own] = -self.means[own] / self.sds[own]
            row[own.start] = 1 / self.sds[own.start]
        return rows

    def original(self, coefficients: FloatArray) -> FloatArray:
        found = coefficients[: len(self.sds)] / self.sds
        found[[own.start for own in self.problem.slices]] = (
            self.intercept_rows @ coefficients[: len(found)]
        )
        return np.asarray(found)


@dataclass(frozen=True, eq=False)
class ElasticNet:
    """At a weight of one: Σ absolute · |b| + ½ Σ squared · b² + ½ ‖rows · b − centres‖²."""

    absolute: FloatArray
    squared: FloatArray
    #: These two penalise the intercepts, if any are. They may have no rows.
    rows: FloatArray
    centres: FloatArray

    def smooth_part(self, values: FloatArray, columns: IntArray) -> tuple[float, FloatArray]:
        """Return the quadratic part and its gradient, where the other coefficients are zero."""
        rows = self.rows[:, columns]
        gaps, gradient = rows @ values - self.centres, self.squared[columns] * values
        return float(gradient @ values + gaps @ gaps) / 2, gradient + gaps @ rows


@dataclass(frozen=True, eq=False)
class Path:
    """One standardised problem under one penalty, at any weights of the penalty and the sites."""

    problem: Problem
    penalty: ElasticNet
    #: Which coefficients are penalised as slopes, and where the others are centred.
    slopes: BoolArray
    origin: FloatArray

    def objective(self, weights: FloatArray, columns: IntArray) -> Objective:
        """Return the log-likelihood as a function of these coefficients, with the rest at zero."""
        problem = self.problem
        owns = [
            columns[(columns >= s.start) & (columns < s.stop)] - s.start for s in problem.slices
        ]
        designs = [
            d if len(own) == d.shape[1] else d[:, own]
            for d, own in zip(problem.designs, owns, strict=True)
        ]
        by_row, edges = problem.by_row(weights), np.cumsum([len(own) for own in owns])[:-1]

        def evaluate(values: FloatArray) -> tuple[float, FloatArray]:
            parts = zip(designs, np.split(values, edges), problem.added, strict=True)
            by_site, slopes = problem.site_slopes([e.shifted(d @ own) for d, own, e in parts])
            triples = zip(slopes, by_row, designs, strict=True)
            value, gradient = (
                by_site @ weights,
                np.concatenate([(s * w) @ d for s, w, d in triples]),
            )
            if (order := problem.order_penalty) is not None:
                axis = order.by_coefficient[columns]
                at = order.at_gap(axis @ values + order.offset)
                value, gradient = value + at.value, gradient + at.gradient * axis
            return float(value), gradient

        return evaluate

    def held_out_score(
        self, coefficients: FloatArray, train: FloatArray, test: FloatArray
    ) -> float:
        """Return the mean log-likelihood of the `test` sites. Both arguments are site weights."""
        columns = np.flatnonzero(coefficients)
        return self.objective(test, columns)(coefficients[columns])[0] / float(test.sum())

    @cached_property
    def _curvatures(self) -> FloatArray:
        return self._typical_curvatures()

    @cached_property
    def null_fit(self) -> FloatArray:
        return self._fit_without_slopes()

    def _typical_curvatures(self) -> FloatArray:
        """Return a rough second derivative of the log-likelihood in each coefficient."""
        totals = [weights.sum() for weights in self.problem.by_row(self.problem.weights)]
        widths = [design.shape[1] for design in self.problem.designs]
        return np.asarray(_TYPICAL_CURVATURE * np.repeat(totals, widths))

    def _fit_without_slopes(self) -> FloatArray:
        """Return the coefficients without slopes. A weak prior keeps the intercepts finite."""
        found, columns = (
            np.zeros(len(self.slopes)),
            np.flatnonzero(~self.slopes[: self.problem.n_coefficients]),
        )
        if len(columns) == len(self.problem.designs):
            constant = self.problem.with_designs([design[:, :1] for design in self.problem.designs])
            prior = Penalty(0.2 * np.eye(len(columns))[None], None, self.origin[None, columns])
            found[columns] = search(
                Scaled.of(constant, keep_axes=True), "auto", prior
            ).coefficients[0]
        return found

    def largest_alpha(self) -> float:
        """Return a weight at which every slope is zero or, under ridge, nearly so."""
        penalty, every = self.penalty, np.arange(len(self.slopes))
        if not penalty.absolute.any():
            halving = self._curvatures / np.maximum(penalty.squared, 1e-300)
            return float(100 * np.median(halving[self.slopes]))
        gradient = self.objective(self.problem.weights, every)(self.null_fit)[1]
        return float(1.05 * np.max(np.abs(gradient[self.slopes]) / penalty.absolute[self.slopes]))

    def fit(
        self, alpha: float, weights: FloatArray, start: FloatArray, tolerance: float
    ) -> PathFit:
        """Maximise the penalised likelihood from a start, growing the working set as needed."""
        every, absolute = np.arange(len(start)), alpha * self.penalty.absolute
        units = (self._curvatures + alpha * self.penalty.squared) ** -0.5
        current, whole, n_iter = start.copy(), self.objective(weights, every), 0
        far = ~self.slopes & (np.abs(current - self.origin) > _FURTHEST_START)
        current[far] = self.null_fit[far]
        while True:
            value, gradient = whole(current)
            cost, pull = self.penalty.smooth_part(current, every)
            gradient = gradient - alpha * pull
            signs = np.sign(np.where(current != 0, current, gradient))
            excess = gradient - absolute * signs
            violation = np.where(current != 0, np.abs(excess), excess * signs) * units
            if violation.max() <= 3 * tolerance or n_iter >= _MOST_STEPS:
                value -= alpha * cost + float(absolute @ np.abs(current))
                return PathFit(current, float(value), bool(violation.max() <= 3 * ROUGH), n_iter)
            working = (current != 0) | (absolute == 0)
            waiting = np.flatnonzero(~working & (np.abs(gradient) > _NEARLY * absolute))
            working[waiting[np.argsort(-violation[waiting])[: max(30, working.sum())]]] = True
            columns = np.flatnonzero(working)
            moved, n = self._maximize(
                alpha, weights, columns, current[columns], signs[columns], units[columns], tolerance
            )
            # A solver that cannot move has reached the precision of the objective.
            n_iter += max(n, 5) if (moved != current[columns]).any() else _MOST_STEPS
            current[columns] = moved

    def _maximize(
        self,
        alpha: float,
        weights: FloatArray,
        columns: IntArray,
        start: FloatArray,
        signs: FloatArray,
        units: FloatArray,
        tolerance: float,
    ) -> tuple[FloatArray, int]:
        """Optimise a working set, in which each coefficient under the lasso keeps its sign."""
        objective, linear = (
            self.objective(weights, columns),
            alpha * self.penalty.absolute[columns] * signs,
        )

        def loss(scaled: FloatArray) -> tuple[float, FloatArray]:
            value, gradient = objective(values := scaled * units)
            cost, pull = self.penalty.smooth_part(values, columns)
            cost = alpha * cost + float(linear @ values)
            return cost - value, (alpha * pull + linear - gradient) * units

        bounds = optimize.Bounds(
            np.where(linear > 0, 0.0, -np.inf), np.where(linear < 0, 0.0, np.inf)
        )
        options = {"gtol": tolerance, "ftol": 1e-15, "maxiter": _MOST_STEPS}
        found = optimize.minimize(
            loss, start / units, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return found.x * units, int(found.nit)

    def best_fit(self, alpha: float, weights: FloatArray, n_starts: Starts) -> PathFit:
        """Follow the path down to `alpha`, and then try for a higher maximum there."""
        current, largest = self.null_fit, self.largest_alpha() if self.slopes.any() else 0.0
        for step in largest * 0.5 ** np.arange(1, 12) if self.penalty.absolute.any() else ():
            if step > alpha:
                current = self.fit(step, weights, current, 10 * ROUGH).coefficients
        best = self.fit(alpha, weights, current, EXACT)
        for start in self._other_starts(alpha, weights, best.coefficients, n_starts):
            other = self.fit(alpha, weights, start, 10 * ROUGH)
            if other.value > best.value + 1e-6:
                best = self.fit(alpha, weights, other.coefficients, EXACT)
        return best

    def _other_starts(
        self, alpha: float, weights: FloatArray, found: FloatArray, n_starts: Starts
    ) -> Sequence[FloatArray]:
        """Return the family's other starts, and the maxima among the coefficients in use."""
        starts = list(self.problem.starts(2 if n_starts == "auto" else n_starts)[0, 1:])
        used = (found != 0) | ~self.slopes
        if (
            n_starts != "auto"
            or used.sum() > _MOST_SEARCHED
            or not all(used[own].any() for own in self.problem.slices)
        ):
            return starts
        pairs = zip(self.problem.designs, self.problem.slices, strict=True)
        narrow = self.problem.with_designs([d[:, used[own]] for d, own in pairs])
        scaled = Scaled.of(narrow.with_weights(weights), keep_axes=True)
        penalty = Penalty(
            alpha * np.diag(self.penalty.squared[used])[None],
            alpha * self.penalty.absolute[None, used],
        )
        starts.append(np.zeros(len(found)))
        starts[-1][used] = search(scaled, "auto", penalty).coefficients[0]
        return starts

    def cross_validate(
        self,
        alphas: FloatArray,
        folds: Sequence[tuple[FloatArray, FloatArray]],
        patience: int | None,
        tick: Callable[[int], object],
    ) -> FloatArray:
        """Return held-out scores, (n_folds, n_tried), for the first of some falling `alphas`.

        Each fold is a pair of site weights. With `patience`, the path ends when so many weights
        in a row have scored below the best.
        """
        current, scores = [self.null_fit] * len(folds), list[list[float]]()
        for alpha in alphas:
            current = [
                self.fit(alpha, train, at, ROUGH).coefficients
                for (train, _), at in zip(folds, current, strict=True)
            ]
            scores.append(
                [self.held_out_score(at, *fold) for fold, at in zip(folds, current, strict=True)]
            )
            means = np.mean(scores, axis=1)
            tick(1)
            if patience is not None and np.all(means[-patience:] < means.max() - 1e-6):
                break
        return np.transpose(scores)
