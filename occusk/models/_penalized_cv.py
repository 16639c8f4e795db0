"""Penalised likelihood with its weight chosen by cross-validation."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import compress
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn import model_selection

from occusk._arguments import listing, positive_number
from occusk._encoding.encoder import Encoded
from occusk._encoding.histories import fold_counts, read_groups, site_outcomes
from occusk._estimation.diagnosis import term_names
from occusk._estimation.paths import PenaltyPath
from occusk._numerics.optimize.penalized import Penalized
from occusk._numerics.optimize.scaling import Scaled, loses_rank
from occusk._numerics.optimize.search import Search, Starts
from occusk._runtime import counting, warn
from occusk._typing import BoolArray, FloatArray, IntArray, Seed, TableLike
from occusk.exceptions import BoundaryWarning, DataWarning
from occusk.families._base import Family
from occusk.model_selection import StratifiedSiteKFold
from occusk.models._penalized import PenalizedBase

_PAPER_GRID = (0.02, 0.1, 0.2, 0.33, 1, 2)
#: Each further batch of weights, as multiples of the largest so far; and the most batches.
_DOUBLINGS, _MOST_BATCHES = 2.0 ** np.arange(1, 5), 8
#: With more slopes than this, the first batch already goes beyond Hutchinson's grid.
_FEW_SLOPES = 8
#: A rise in the held-out log-likelihood per site that is too small to extend the grid for.
_LEAST_GAIN = 1e-5
#: A path ends when this many weights in a row have scored below the best.
_PATIENCE = 5
#: A table of histories with their counts has at most this many rows.
_MOST_COUNTED = 2000
_COUNTED = (
    "The weights seem to count sites with the same history. A fold then holds out all of them "
    "together, which favours large penalties. Repeat each row by its count before you fit."
)
#: Splitters that stratify on a single label, for which they get "ever detected".
_ONE_LABEL = (
    model_selection.StratifiedKFold,
    model_selection.StratifiedGroupKFold,
    model_selection.StratifiedShuffleSplit,
    model_selection.RepeatedStratifiedKFold,
)


class PenalizedOccupancyCV(PenalizedBase):
    """`PenalizedOccupancy` with the weight that predicts held-out sites best.

    All folds and weights share the design matrices, so `scale(x)`
    and spline knots are learnt once, from all the sites.

    Parameters
    ----------
    occupancy, detection, family, visit_covariates, missing, weights, link, n_starts
        As for `OccupancyMLE`.
    standardize : bool
        As for `PenalizedOccupancy`.
    penalty : {"ridge", "bayes", "mpl", "lasso", "elasticnet"}
    l1_ratio : float
        As for `PenalizedOccupancy`.
    alphas : "auto" or sequence of float
        The weights to try. "auto" starts from the grid of Hutchinson et al. (2015), which is
        (0.02, 0.1, 0.2, 0.33, 1, 2), and goes on doubling while the best weight is the largest.
        With over 40 coefficients, or random terms, it instead follows a path down from the weight
        that removes every slope, until the held-out score has passed its peak.
    cv : int, splitter or iterable of (train, test)
        An integer is the number of folds of `StratifiedSiteKFold`.
    random_state : int, generator or None
        With an integer `cv`, shuffles the sites. The default gives the same folds every time.

    Attributes
    ----------
    alpha_ : float
        The weight with the highest mean over folds of the held-out log-likelihood per site.
    cv_results_ : dict
        `alpha`, `mean_test_score`, `std_test_score`, `rank_test_score` and `split0_test_score`, …,
        ready for `pandas.DataFrame`.
    params_, log_likelihood_, n_sites_, n_visits_, converged_, n_iter_
        As for `PenalizedOccupancy`, from all the sites at `alpha_`.

    Examples
    --------
    >>> from occusk import PenalizedOccupancyCV
    >>> from occusk.datasets import make_hutchinson
    >>> X, y = make_hutchinson("ideal", random_state=0)
    >>> PenalizedOccupancyCV("x", "w", penalty="bayes", standardize=True).fit(X, y).alpha_
    16.0
    """

    def __init__(
        self,
        occupancy: Any = None,
        detection: Any = None,
        *,
        family: Family | None = None,
        visit_covariates: Any = None,
        missing: str = "drop",
        weights: str = "frequency",
        standardize: bool = False,
        penalty: str = "ridge",
        l1_ratio: float = 0.5,
        alphas: Any = "auto",
        cv: Any = 5,
        link: str | dict[str, str] = "logit",
        n_starts: Starts = "auto",
        random_state: Seed = 0,
    ) -> None:
        self.occupancy = occupancy
        self.detection = detection
        self.family = family
        self.visit_covariates = visit_covariates
        self.missing = missing
        self.weights = weights
        self.standardize = standardize
        self.penalty = penalty
        self.l1_ratio = l1_ratio
        self.alphas = alphas
        self.cv = cv
        self.link = link
        self.n_starts = n_starts
        self.random_state = random_state

    def fit(self, X: TableLike, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the weight and fit. `groups`, one for each site, goes to the splitter."""
        given = self._given_grid()
        encoded = self._encode_penalized(
            X, y, sample_weight, unpenalised=given is not None and not given.all()
        )
        if given is None and _counts_histories(encoded):
            given = np.array(_PAPER_GRID, dtype=float)
            warn(_COUNTED, DataWarning)
        train, test = self._split(X, encoded, read_groups(groups, len(encoded.y), X=X, y=y))
        self._folds = train[:, encoded.sites], test[:, encoded.sites]
        if path := self._path(encoded):
            alphas, scores = self._score_path(path, given)
            store = partial(self._store_from_path, path)
        else:
            scale, penalized = self._prepare(encoded)
            alphas, scores, fits = self._score_batches(penalized, given)
            _check_folds(encoded, self._folds[0], scores)
            store = partial(
                self._store_fit, scale, penalized, fits[_first_best(np.nanmean(scores, axis=0))]()
            )
        mean = np.nanmean(scores, axis=0)
        self._grid, best = given, alphas[_first_best(mean)]
        store(best, (alphas, mean), folds=(train, test))
        self.cv_results_ = {
            "alpha": alphas,
            "mean_test_score": mean,
            "std_test_score": np.nanstd(scores, axis=0),
            "rank_test_score": 1 + (mean > mean[:, None]).sum(axis=1),
            **{f"split{fold}_test_score": row for fold, row in enumerate(scores)},
        }
        # The smallest of Hutchinson's weights is as good as none.
        edges = [alphas.max(), *([] if tuple(alphas) == _PAPER_GRID else [alphas.min()])]
        if not isinstance(self.alphas, str) and best > 0 and best in edges and np.ptp(mean) > 1e-9:
            side = "largest" if best == alphas.max() else "smallest"
            warn(
                f"The best alpha, {best:g}, is the {side} in alphas, so a better one may lie "
                "beyond. Extend the grid on that side, or pass alphas='auto'.",
                BoundaryWarning,
            )
        return self

    def _score_batches(
        self, penalized: Penalized, given: FloatArray | None
    ) -> tuple[FloatArray, FloatArray, list[Callable[[], Search]]]:
        """Return the weights, their scores by fold, and a getter of each one's fit to all sites."""
        # All the sites are a last fold, so that one batch does everything.
        folds = [np.vstack([side, np.ones(side.shape[1], np.intp)]) for side in self._folds]
        alphas, scores, fits = [], [], list[Callable[[], Search]]()
        for batch, more, found in _batches(penalized, given, folds, len(self._folds[0])):
            fits += [partial(found.pick, more[0].size + k) for k in range(len(batch))]
            alphas.append(batch)
            scores.append(more[0])
        return np.concatenate(alphas), np.hstack(scores), fits

    def _score_path(
        self, path: PenaltyPath, given: FloatArray | None
    ) -> tuple[FloatArray, FloatArray]:
        """Return the weights and their scores by fold, with NaN for a fold that has none."""
        weights, solver = path.encoded.problem.weights, path.path
        folds = [
            (train * weights, test * weights) for train, test in zip(*self._folds, strict=True)
        ]
        usable = np.array([train.any() and test.any() for train, test in folds])
        _report_skipped(~usable)
        patience = None
        if given is None:
            largest = (
                max(solver.largest_alpha(), 10 * _PAPER_GRID[0]) if solver.slopes.any() else 1.0
            )
            step = 0.1 if solver.penalty.absolute.any() else 0.2
            falling = largest * 10 ** -np.arange(0, np.log10(largest / _PAPER_GRID[0]) + step, step)
            # Columns in small units enter late, so the path must go on until they have had a turn.
            sds = path.scaled.sds[solver.slopes[: len(path.scaled.sds)]]
            spread = 0.0 if self.standardize or not len(sds) else np.ptp(np.log10(sds))
            patience = _PATIENCE + int(spread / step * (1 if solver.penalty.absolute.any() else 2))
        else:
            falling = np.unique(given)[::-1]
        with counting("Penalty weights") as tick:
            found = solver.cross_validate(falling, list(compress(folds, usable)), patience, tick)
        alphas = falling[: found.shape[1]][::-1] if given is None else given
        scores = np.full((len(folds), len(alphas)), np.nan)
        scores[usable] = found[:, np.searchsorted(-falling, -alphas)]
        return alphas, scores

    def _given_grid(self) -> FloatArray | None:
        if isinstance(self.alphas, str) and self.alphas == "auto":
            return None
        if np.ndim(self.alphas) != 1 or len(self.alphas) == 0:
            raise ValueError(f"alphas must be 'auto' or a list of weights, not {self.alphas!r}.")
        for alpha in self.alphas:
            positive_number("Each of alphas", alpha, zero=True)
        return np.array(self.alphas, dtype=float)

    def _split(self, X: TableLike, encoded: Encoded, groups: Any) -> tuple[IntArray, IntArray]:
        """Return how often each fold trains on and tests on each input row."""
        if isinstance(self.cv, Integral):
            splitter = StratifiedSiteKFold(int(self.cv), random_state=self.random_state)
            y = np.where(encoded.visits, np.fmax.reduce(np.atleast_3d(encoded.y), axis=2), np.nan)
        else:
            splitter, y = model_selection.check_cv(self.cv), encoded.y
            if isinstance(splitter, _ONE_LABEL):
                y = site_outcomes(y)[1]
        return fold_counts(splitter, X, y, groups)

    def _weights_for(self, penalized: Penalized) -> FloatArray:
        """Choose alpha by cross-validation in each data set. Copies of a site share its fold."""
        if self._folds[0].shape[1] != penalized.problem.n_sites:
            raise ValueError("A cross-validated model can be refitted only on its own sites.")
        batches = list(_batches(penalized, self._grid, self._folds, len(self._folds[0])))
        alphas, scores = (np.concatenate([each[k] for each in batches], axis=-1) for k in (0, 1))
        totals = np.nansum(scores, axis=1)
        return np.where(np.isfinite(scores).any(axis=(1, 2)), alphas[_first_best(totals)], np.nan)


def _batches(
    penalized: Penalized, given: FloatArray | None, folds: Sequence[IntArray], n_scored: int
) -> Iterator[tuple[FloatArray, FloatArray, Search]]:
    """Yield batches of weights, their scores in the first `n_scored` folds, and their fits.

    Without a `given` grid, the weights go on rising while the largest is the best. The scores are
    (n_datasets, n_scored, n_weights), and are -inf for a data set that had already stopped.
    """
    batch = np.array(_PAPER_GRID) if given is None else given
    if given is None and penalized.slopes.sum() > _FEW_SLOPES:  # Then 2 is seldom enough.
        batch = np.append(batch, batch[-1] * _DOUBLINGS)
    rising = np.ones(penalized.problem.n_datasets, dtype=bool)
    means = np.empty((len(rising), 0))
    for _ in range(_MOST_BATCHES):
        scores, found = penalized.held_out(batch, *folds)
        scores = scores[:, :n_scored]
        means = np.hstack([means, np.nansum(scores, axis=1) / n_scored])
        yield batch, np.where(rising[:, None, None], scores, -np.inf), found
        if given is not None:
            return
        rising &= means[:, -1] >= means[:, :-1].max(axis=1) + _LEAST_GAIN
        if not rising.any():
            return
        batch = batch[-1] * _DOUBLINGS


def _counts_histories(encoded: Encoded) -> bool:
    """Say whether the rows are distinct histories of a few kinds of site, each with its count."""
    problem = encoded.problem
    if encoded.encoder.sampling or problem.weights.max() < 2 or problem.n_sites > _MOST_COUNTED:
        return False
    rows = np.add.reduceat(problem.designs[-1].sum(axis=1), problem.visits.edges[:-1])
    kinds = np.column_stack([problem.designs[0], rows])
    return 2 * len(np.unique(kinds, axis=0)) < problem.n_sites and problem.weights.mean() > 3


def _first_best(scores: FloatArray) -> Any:
    """Return the position of the highest score, without letting rounding break a tie."""
    return (scores >= scores.max(axis=-1, keepdims=True) - 1e-11).argmax(axis=-1)


def _report_skipped(skipped: BoolArray) -> None:
    """Warn of the folds that cannot be scored, or raise if that is all of them."""
    reason = "they leave no site to fit or to test, or for MPL, no finite naive regression"
    if skipped.all():
        raise ValueError(f"No fold can be scored: {reason}. Change cv or the penalty.")
    if skipped.any():
        warn(f"Left out {skipped.sum()} of {len(skipped)} folds: {reason}.", DataWarning)


def _check_folds(encoded: Encoded, train: IntArray, scores: FloatArray) -> None:
    """Warn of folds that could not be scored or have an aliased term. Raise if none scored."""
    skipped = np.asarray(np.isnan(scores).all(axis=1))
    _report_skipped(skipped)
    problem = encoded.problem
    thin = loses_rank(problem.with_weights(train[~skipped].astype(float)))
    if thin.any():
        lost = {
            term
            for sites in train[~skipped][thin]
            for term in Scaled.of(problem.take(np.flatnonzero(sites))).aliased
        }
        names = listing(np.array(term_names(encoded))[sorted(lost)])
        warn(
            f"In {thin.sum()} of {len(train)} folds the training sites say nothing of {names}, as "
            "when a factor level lies wholly in one fold. There the penalty alone set the "
            "coefficient, so the level was predicted as if it had no effect. Merge rare levels.",
            DataWarning,
        )
