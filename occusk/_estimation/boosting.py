"""Gradient boosting of the occupancy likelihood (Hutchinson, Liu and Dietterich 2011), on LightGBM.

Each process's linear predictor is its offset, an intercept and a sum of trees. A round evaluates
the likelihood once. Each process then takes a Newton step for its intercept, and grows one tree on
its gradients and expected complete-data curvatures.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from occusk._numerics.core.problem import Problem
from occusk._numerics.optimize.penalties import Penalty
from occusk._numerics.optimize.scaling import Scaled
from occusk._numerics.optimize.search import search
from occusk._numerics.optimize.standardization import offset_origin
from occusk._runtime import import_extra
from occusk._typing import BoolArray, FloatArray, IntArray

#: The precision of a weak prior on each intercept, which keeps it off the boundary.
_INTERCEPT_PRECISION = 0.2
#: The most sites from which the first intercepts are estimated.
_PILOT_SITES = 20_000
#: The largest change in an intercept in one round, and the least curvature of a row.
_LARGEST_STEP, _LEAST_CURVATURE = 0.5, 1e-8
#: A rise in the total held-out log-likelihood that is too small to keep more trees for.
_LEAST_GAIN = 0.05


class TreeSettings(NamedTuple):
    """How the trees of one process are grown."""

    #: LightGBM's parameters.
    parameters: dict[str, Any]
    #: The places of the categorical features.
    categorical: list[int]
    n_rounds: int


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The fitted trees of one process."""

    intercept: float
    #: A `lightgbm.Booster`, or None if the process has no tree.
    booster: Any

    def predictor(self, design: FloatArray) -> FloatArray:
        """Return the linear predictor, without any offset, for the rows of a feature table."""
        if self.booster is None or not len(design):
            return np.full(len(design), self.intercept)
        return np.asarray(self.intercept + self.booster.predict(design[:, 1:], raw_score=True))


def _without_features(problem: Problem) -> Problem:
    return problem.with_designs([design[:, :1] for design in problem.designs])


def first_intercepts(problem: Problem) -> FloatArray:
    """Return the intercepts of the model without covariates."""
    stride = 1 + problem.n_sites // _PILOT_SITES
    sites = np.arange(0, problem.n_sites, stride)
    constant = _without_features(problem).take(sites)
    precision = _INTERCEPT_PRECISION * np.eye(len(problem.designs))[None]
    penalty = Penalty(precision, None, offset_origin(constant)[None])
    return np.asarray(search(Scaled.of(constant, keep_axes=True), "auto", penalty).coefficients[0])


class _Side:
    """Some sites, with the current linear predictors of their rows."""

    def __init__(self, problem: Problem, intercepts: FloatArray) -> None:
        self.problem = _without_features(problem)
        self.weights = None if (problem.weights == 1).all() else problem.by_row(problem.weights)
        self.predictors = list(self.problem.predictors(intercepts))
        #: Each process's sum of trees so far.
        self.trees: list[Any] = [0.0] * len(intercepts)

    def derivatives(self) -> tuple[float, list[FloatArray], list[FloatArray]]:
        """Return the log-likelihood, and each row's slope and curvature, all weighted."""
        by_site, slopes, curvatures = self.problem.row_derivatives(self.predictors)
        curvatures = [np.maximum(each, _LEAST_CURVATURE) for each in curvatures]
        if self.weights is not None:
            slopes, curvatures = (
                [*map(np.multiply, p, self.weights)] for p in (slopes, curvatures)
            )
        return float(by_site @ self.problem.weights), list(slopes), list(curvatures)

    def move(self, process: int, step: float, trees: FloatArray | None) -> Any:
        """Add a step of the intercept, take the new sum of trees, and return the change in that."""
        change: Any = 0.0
        if trees is not None:
            change, self.trees[process] = trees - self.trees[process], trees
        self.predictors[process] = self.predictors[process] + (step + change)
        return change


class BoostingRun:
    """One boosted fit in progress. With `held` sites, it also measures each tree on those."""

    def __init__(
        self,
        problem: Problem,
        settings: Sequence[TreeSettings],
        intercepts: FloatArray,
        held: BoolArray | None = None,
    ) -> None:
        lightgbm = import_extra("lightgbm", "boost")
        sides = (
            [problem] if held is None else [problem.take(np.flatnonzero(s)) for s in (~held, held)]
        )
        self.intercepts, self.origin = intercepts.copy(), offset_origin(_without_features(problem))
        self.learn, *self.check = (_Side(side, intercepts) for side in sides)
        self.boosters: list[Any] = []
        for k, own in enumerate(settings):
            self.boosters.append(None)
            features = [side.designs[k][:, 1:] for side in sides]
            if not own.n_rounds or not features[0].size:
                continue
            options = {"params": own.parameters, "categorical_feature": own.categorical}
            data = lightgbm.Dataset(features[0], np.zeros(len(features[0])), **options).construct()
            # LightGBM refuses a custom objective if no feature can be split.
            if not any(map(data.feature_num_bin, range(features[0].shape[1]))):
                continue
            self.boosters[k] = lightgbm.Booster(own.parameters, data)
            for rows in features[1:]:
                valid = lightgbm.Dataset(rows, np.zeros(len(rows)), reference=data, **options)
                self.boosters[k].add_valid(valid, "held")

    def step(self, growing: BoolArray) -> tuple[float, FloatArray]:
        """Take one round, in which the `growing` processes gain a tree.

        Return the held-out log-likelihood before it, and how much each new tree adds to that.
        """
        _, slopes, curvatures = self.learn.derivatives()
        score, held_slopes, held_curvatures = (
            self.check[0].derivatives() if self.check else (0.0, [], [])
        )
        gains = np.zeros(len(growing))
        for k, (slope, curvature, booster) in enumerate(
            zip(slopes, curvatures, self.boosters, strict=True)
        ):
            pull = _INTERCEPT_PRECISION * (self.intercepts[k] - self.origin[k])
            step = (slope.sum() - pull) / (curvature.sum() + _INTERCEPT_PRECISION)
            step = float(np.clip(step, -_LARGEST_STEP, _LARGEST_STEP))
            self.intercepts[k] += step
            grows = bool(growing[k]) and booster is not None
            if grows:
                booster.update(fobj=_constant(step * curvature - slope, curvature))
            self.learn.move(k, step, _raw_scores(booster.eval_train) if grows else None)
            for rows in self.check:
                change = rows.move(k, step, _raw_scores(booster.eval_valid) if grows else None)
                if grows:
                    gains[k] = _gain(change, held_slopes[k], held_curvatures[k])
        return score, gains

    def ensembles(self) -> list[Ensemble]:
        pairs = zip(self.intercepts.tolist(), self.boosters, strict=True)
        return [
            Ensemble(intercept, booster and booster.free_dataset()) for intercept, booster in pairs
        ]


def _constant(*values: FloatArray) -> Callable[..., tuple[FloatArray, ...]]:
    return lambda *_: values


def _raw_scores(evaluate: Callable[..., Any]) -> FloatArray:
    """Return the sums of trees that LightGBM keeps up to date, without predicting from them all."""
    found = []

    def keep(scores: FloatArray, data: Any) -> tuple[str, float, bool]:
        found.append(scores.copy())
        return "scores", 0.0, True

    evaluate(keep)
    return found[0]


def _gain(change: FloatArray, slope: FloatArray, curvature: FloatArray) -> float:
    """Return what a change in a predictor adds to the log-likelihood, to second order.

    Its mean is left out, because the intercept would undo that.
    """
    change = change - (change @ curvature) / max(curvature.sum(), _LEAST_CURVATURE)
    return float(change @ (slope - curvature * change / 2))


def choose_rounds(
    runs: Sequence[BoostingRun], most: IntArray, patience: int, tick: Callable[[int], object]
) -> tuple[IntArray, FloatArray]:
    """Return the best number of trees for each process, and the held-out log-likelihood by round.

    The runs are the folds of one survey. A process stops when its trees have not raised their total
    held-out gain for `patience` rounds, because each process starts to overfit at its own time.
    """
    total, highest = np.zeros((2, len(most)))
    best, growing, scores = np.zeros(len(most), dtype=np.intp), most > 0, list[float]()
    while growing.any():
        by_fold, gains = zip(*(run.step(growing) for run in runs), strict=True)
        scores.append(sum(by_fold))
        total += np.sum(gains, axis=0)
        improved = total > highest + _LEAST_GAIN
        best[improved], highest[improved] = len(scores), total[improved]
        growing &= (len(scores) - best < patience) & (len(scores) < most)
        tick(1)
    return best, np.array(scores)
