"""The penalised fits of Hutchinson et al. (2015), and the lasso, for a batch of data sets.

- "ridge" is a quadratic penalty on the slopes, and "bayes" is one on all the coefficients.
- "lasso" is an absolute-value penalty on the slopes.
- "mpl" (Moreno and Lele 2010) is an absolute-value penalty that shrinks the occupancy coefficients
  towards the naive regression, which ignores imperfect detection.

The data sets of a batch share their designs. `alphas` are the weights of the penalty.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from occusk._numerics.core.links import bernoulli_derivatives
from occusk._numerics.core.problem import Problem
from occusk._numerics.optimize.newton import maximize
from occusk._numerics.optimize.penalties import Penalty
from occusk._numerics.optimize.scaling import Scaled, whiten
from occusk._numerics.optimize.search import Search, Starts, search
from occusk._numerics.optimize.standardization import offset_origin
from occusk._typing import BoolArray, FloatArray, IntArray

PENALTIES = ("ridge", "bayes", "mpl", "lasso", "elasticnet")


@dataclass(frozen=True, eq=False)
class NaiveRegression:
    """For each data set, the regression of "ever detected" on the occupancy terms."""

    coefficients: FloatArray
    #: False where the detected sites can be separated from the rest.
    finite: BoolArray


@dataclass(frozen=True, eq=False)
class Penalized:
    """A batch of data sets under one kind of penalty."""

    problem: Problem
    kind: str
    #: Which coefficients are not intercepts.
    slopes: BoolArray
    n_starts: Starts
    #: The centre of every penalty but MPL's.
    origin: FloatArray
    #: The share of lasso in an elastic net.
    l1_ratio: float = 0.5

    def _per_dataset(self, values: FloatArray) -> FloatArray:
        return np.broadcast_to(values, (self.problem.n_datasets, values.shape[-1]))

    @cached_property
    def _scaled(self) -> Scaled:
        return Scaled.of(self.problem, keep_axes=self.kind in ("mpl", "lasso", "elasticnet"))

    @cached_property
    def naive(self) -> NaiveRegression:
        """The naive regression of each data set, which is the centre of the "mpl" penalty."""
        problem = self.problem
        design, to_original, _ = whiten(problem.occupancy)
        sign = self._per_dataset(problem.histories.detected * 2.0 - 1)
        weights = self._per_dataset(problem.weights)
        start = offset_origin(problem)[: problem.n_occupancy]
        shift = problem.occupancy @ start
        fit = maximize(
            lambda at, rows: bernoulli_derivatives(
                design, sign[rows], weights[rows], problem.links[0], at, problem.offsets[0] + shift
            ),
            np.zeros((problem.n_datasets, problem.n_occupancy)),
            unit=problem.typical_weight,
        )
        return NaiveRegression(start + fit.coefficients @ to_original.T, fit.finite)

    @property
    def usable(self) -> BoolArray:
        """Whether the penalty is defined for each data set."""
        return self.naive.finite if self.kind == "mpl" else np.ones(self.problem.n_datasets, bool)

    def mpl_weight(self) -> FloatArray:
        """Return the weight of Moreno and Lele (2010); NaN where the MLE has no covariance.

        It is √(Σ var of the detection coefficients) · (1 − (1 − p̄)^T) · (1 − mean naive ψ). Where
        sites differ in their number of visits T, the middle factor is averaged over the sites.
        """
        problem, split = self.problem, self.problem.n_occupancy
        mle = search(Scaled.of(problem), self.n_starts)
        spread = np.linalg.norm(mle.covariance_root[:, split:], axis=(1, 2))
        share = problem.weights / problem.weights.sum(axis=-1, keepdims=True)
        p = problem.links[0].inverse(problem.predictors(mle.coefficients)[1])
        counts = problem.visits.counts
        mean_p = np.vecdot(share, problem.visits.sum_by_site(p)) / np.vecdot(share, counts)
        found = np.vecdot(share, 1 - (1 - mean_p[:, None]) ** counts)
        naive_psi = problem.links[0].inverse(
            self.naive.coefficients @ problem.occupancy.T + problem.offsets[0]
        )
        weight = spread * found * (1 - np.vecdot(share, naive_psi))
        return np.where(mle.best.finite, weight, np.nan)

    def penalty(self, alphas: FloatArray, datasets: IntArray) -> Penalty:
        """Return the penalty of each fit, given its weight and its data set."""
        size, split = self.problem.n_coefficients, self.problem.slices[0].stop
        if self.kind == "mpl":
            center = np.zeros((len(datasets), size))
            center[:, :split] = self.naive.coefficients[datasets]
            return Penalty(absolute=alphas[:, None] * (np.arange(size) < split), center=center)
        if self.kind == "elasticnet":
            precision = (1 - self.l1_ratio) * alphas[:, None, None] * np.diag(self.slopes)
            absolute = self.l1_ratio * alphas[:, None] * self.slopes
            return Penalty(precision, absolute).shifted(self.origin)
        if self.kind == "lasso":
            return Penalty(absolute=alphas[:, None] * self.slopes).shifted(self.origin)
        penalised = self.slopes | (self.kind == "bayes")
        return Penalty(precision=alphas[:, None, None] * np.diag(penalised)).shifted(self.origin)

    def fit(self, alphas: FloatArray, datasets: IntArray | None = None) -> Search:
        """Fit each data set, or each one listed, with its own weight."""
        if datasets is None:
            datasets = np.arange(self.problem.n_datasets)
        if not alphas.any():
            return search(Scaled.of(self.problem), self.n_starts, datasets=datasets)
        return search(self._scaled, self.n_starts, self.penalty(alphas, datasets), datasets)

    def held_out(
        self, alphas: FloatArray, train: IntArray, test: IntArray
    ) -> tuple[FloatArray, Search]:
        """Return mean held-out log-likelihoods, (n_datasets, n_folds, n_alphas), and their fits.

        `train` and `test` count each site in each fold, (n_folds, n_sites). A fold that cannot be
        scored gives NaN.
        """
        n_datasets, n_folds = self.problem.n_datasets, len(train)
        repeated = self.problem.select(np.repeat(np.arange(n_datasets), n_folds))
        weights = self._per_dataset(self.problem.weights)[:, None]
        learn, check = ((weights * sites).reshape(-1, train.shape[1]) for sites in (train, test))
        scorable = learn.any(axis=1) & check.any(axis=1)
        learn[~learn.any(axis=1)] = 1.0  # Any data will do for a fit that is not scored.
        folds = replace(self, problem=repeated.with_weights(learn))
        fold = np.repeat(np.arange(len(learn)), len(alphas))
        fits = folds.fit(np.tile(alphas, len(learn)), fold)
        total = repeated.with_weights(check).log_likelihood(fits.coefficients, fold)
        sizes = np.where(scorable & folds.usable, check.sum(axis=1), np.nan)
        return (total / sizes[fold]).reshape(n_datasets, n_folds, len(alphas)), fits
