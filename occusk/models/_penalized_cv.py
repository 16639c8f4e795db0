"""Penalised likelihood with its weight chosen by cross-validation."""

from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn import model_selection

from occusk._arguments import listing, positive_number
from occusk._encoding.encoder import Encoded
from occusk._encoding.histories import fold_counts, read_groups, site_outcomes
from occusk._estimation.diagnosis import term_names
from occusk._numerics.optimize.penalized import Penalized
from occusk._numerics.optimize.scaling import Scaled, loses_rank
from occusk._numerics.optimize.search import Starts
from occusk._runtime import warn
from occusk._typing import FloatArray, IntArray, Seed, TableLike
from occusk.exceptions import BoundaryWarning, DataWarning
from occusk.families._base import Family
from occusk.model_selection import StratifiedSiteKFold
from occusk.models._penalized import PenalizedBase

_PAPER_GRID = (0.02, 0.1, 0.2, 0.33, 1, 2)
#: Splitters that stratify on a single label, for which they get "ever detected".
_ONE_LABEL = (
    model_selection.StratifiedKFold,
    model_selection.StratifiedGroupKFold,
    model_selection.StratifiedShuffleSplit,
    model_selection.RepeatedStratifiedKFold,
)


class PenalizedOccupancyCV(PenalizedBase):
    """`PenalizedOccupancy` with the weight that predicts held-out sites best.

    All folds and weights are fitted in one batch. They share the design matrices, so `scale(x)`
    and spline knots are learnt once, from all the sites.

    Parameters
    ----------
    occupancy, detection, family, visit_covariates, missing, weights, link, n_starts
        As for `OccupancyMLE`.
    standardize : bool
        As for `PenalizedOccupancy`.
    penalty : {"ridge", "bayes", "mpl", "lasso"}
    alphas : sequence of float
        The weights to try. The default is the grid of Hutchinson et al. (2015).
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
    2.0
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
        alphas: Any = _PAPER_GRID,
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
        self.alphas = alphas
        self.cv = cv
        self.link = link
        self.n_starts = n_starts
        self.random_state = random_state

    def fit(self, X: TableLike, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the weight and fit. `groups`, one for each site, goes to the splitter."""
        alphas = self._grid()
        scale, penalized = self._prepare(X, y, sample_weight, unpenalised=not alphas.all())
        encoded = scale.encoded
        train, test = self._split(X, encoded, read_groups(groups, len(encoded.y), X=X, y=y))
        folds = train[:, encoded.sites], test[:, encoded.sites]

        # Add the whole survey as a last fold, so that the same batch gives the final fit.
        whole = np.ones((1, folds[0].shape[1]), dtype=np.intp)
        scores, fits = penalized.held_out(alphas, *(np.vstack([side, whole]) for side in folds))
        scores = scores[0, :-1]
        _check_folds(encoded, folds[0], scores)
        mean = np.nanmean(scores, axis=0)
        choice = _first_best(mean)
        best = alphas[choice]

        found, self._folds = fits.pick(scores.size + choice), folds
        self._store_fit(scale, penalized, found, best, (alphas, mean), folds=(train, test))
        self.cv_results_ = {
            "alpha": alphas,
            "mean_test_score": mean,
            "std_test_score": np.nanstd(scores, axis=0),
            "rank_test_score": 1 + (mean > mean[:, None]).sum(axis=1),
            **{f"split{fold}_test_score": row for fold, row in enumerate(scores)},
        }
        own_grid = len(alphas) > 1 and tuple(alphas) != _PAPER_GRID
        if own_grid and best > 0 and best in (alphas.min(), alphas.max()) and np.ptp(mean) > 1e-9:
            side = "largest" if best == alphas.max() else "smallest"
            warn(
                f"The best alpha, {best:g}, is the {side} in alphas, so a better one may lie "
                "beyond. Extend the grid on that side.",
                BoundaryWarning,
            )
        return self

    def _grid(self) -> FloatArray:
        if np.ndim(self.alphas) != 1 or len(self.alphas) == 0:
            raise ValueError(f"alphas must be a list of weights, not {self.alphas!r}.")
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
        alphas = self._grid()
        scores = penalized.held_out(alphas, *self._folds)[0]
        scored = ~np.isnan(scores).all(axis=(1, 2))
        return np.where(scored, alphas[_first_best(np.nansum(scores, axis=1))], np.nan)


def _first_best(scores: FloatArray) -> Any:
    """Return the position of the highest score, without letting rounding break a tie."""
    return (scores >= scores.max(axis=-1, keepdims=True) - 1e-11).argmax(axis=-1)


def _check_folds(encoded: Encoded, train: IntArray, scores: FloatArray) -> None:
    """Warn of folds that could not be scored or have an aliased term. Raise if none scored."""
    skipped = np.isnan(scores).all(axis=1)
    reason = "they leave no site to fit or to test, or for MPL, no finite naive regression"
    if skipped.all():
        raise ValueError(f"No fold can be scored: {reason}. Change cv or the penalty.")
    if skipped.any():
        warn(f"Left out {skipped.sum()} of {len(train)} folds: {reason}.", DataWarning)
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
