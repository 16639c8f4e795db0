"""Penalised likelihood with a given weight."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self

import numpy as np

from occusk._arguments import check_choice, check_count, check_flag, positive_number, proportion
from occusk._encoding.encoder import Encoded, Encoder
from occusk._encoding.terms import Formula
from occusk._estimation.diagnosis import refuse_aliased, warn_of_family, warn_of_search
from occusk._estimation.paths import MOST_FOR_NEWTON, PenaltyPath
from occusk._estimation.scale import Scale
from occusk._fit import PointFit, Refits, Traits
from occusk._fit.point import Penalization
from occusk._numerics.core.problem import Problem
from occusk._numerics.optimize.path import ROUGH
from occusk._numerics.optimize.penalized import PENALTIES, Penalized
from occusk._numerics.optimize.scaling import Scaled
from occusk._numerics.optimize.search import Search, Starts
from occusk._numerics.optimize.standardization import Refit, on_scale, refit_on_scale
from occusk._typing import BoolArray, FloatArray, TableLike
from occusk.families._base import Family
from occusk.models._base.estimator import OccupancyEstimator, require_single

_INSTEAD_OF_MPL = "Use PenalizedOccupancyCV with penalty='bayes' or 'ridge'"
#: The most columns of one design.
_MOST_COLUMNS = 100_000


class _Lasso(str):
    """The name "lasso", which also equals "l1".

    `SelectFromModel` keeps every non-zero coefficient only if `estimator.penalty == "l1"`.
    """

    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, str) and str(other) in ("lasso", "l1")

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __reduce__(self) -> str:
        return "_LASSO"


_LASSO = _Lasso("lasso")


def _with_more_columns(process: str, formula: Formula, columns: Any) -> Formula:
    return replace(formula, most_columns=_MOST_COLUMNS)


def _slopes(encoder: Encoder) -> BoolArray:
    """Say which coefficients are penalised as slopes."""
    slopes = []
    for design in encoder.designs.values():
        is_effect = encoder.structure.name(design.process) in encoder.structure.effects
        slopes += [is_effect or not design.formula.intercept] + [True] * (len(design.names) - 1)
    return np.array(slopes)


class PenalizedBase(OccupancyEstimator):
    """Base of the penalised estimators, which differ in how they choose the penalty's weight."""

    n_starts: Starts
    standardize: bool
    l1_ratio: float
    _traits = Traits(takes_families=True, takes_groups=True)

    @property
    def penalty(self) -> Any:
        return self.__dict__["penalty"]

    @penalty.setter
    def penalty(self, kind: Any) -> None:
        self.__dict__["penalty"] = _LASSO if isinstance(kind, str) and kind == _LASSO else kind

    def _penalized(self, problem: Problem, encoder: Encoder) -> Penalized:
        """Attach the penalty to a problem whose columns are already on the penalty's scale."""
        options = self.n_starts, self._origin, self.l1_ratio
        return Penalized(problem, self.penalty, _slopes(encoder), *options)

    def _penalized_resample(self, problem: Problem) -> Penalized:
        """Attach the penalty to resampled data, scaled as in the original fit."""
        scaled = on_scale(problem, self._to_original) if self.standardize else problem
        return self._penalized(scaled, self._fit.encoder)

    def _encode_penalized(
        self, X: TableLike, y: Any, sample_weight: Any, *, unpenalised: bool
    ) -> Encoded:
        check_choice("penalty", self.penalty, PENALTIES)
        check_count("n_starts", self.n_starts, auto=True)
        check_flag("standardize", self.standardize)
        if proportion("l1_ratio", self.l1_ratio) != 0.5 and self.penalty != "elasticnet":
            raise ValueError(f"l1_ratio is only for penalty='elasticnet', not {self.penalty!r}.")
        exact = unpenalised or self.penalty == "mpl"
        encoded = self._encode(X, y, sample_weight, revise=None if exact else _with_more_columns)
        if self.penalty == "mpl":
            require_single(encoded, "penalty='mpl'", "penalty='bayes' or 'ridge'")
            if encoded.encoder.has_groups:
                raise ValueError("penalty='mpl' takes no random term. Use penalty='ridge'.")
        if exact:
            refuse_aliased(encoded, Scaled.of(encoded.problem))
        return encoded

    def _path(self, encoded: Encoded) -> PenaltyPath | None:
        """Return the path solver if this survey needs it, or None if Newton's method serves."""
        wide = encoded.problem.n_coefficients > MOST_FOR_NEWTON and self.penalty != "mpl"
        if not (wide or encoded.encoder.has_groups):
            return None
        slopes = _slopes(encoded.encoder)
        return PenaltyPath.of(
            encoded, self.penalty, self.l1_ratio, slopes, standardize=self.standardize
        )

    def _store_from_path(
        self,
        path: PenaltyPath,
        alpha: float,
        scores: tuple[FloatArray, FloatArray] | None = None,
        **fields: Any,
    ) -> Self:
        fields |= {"penalization": Penalization(str(self.penalty), float(alpha), scores)}
        if not path.encoded.encoder.has_groups:
            fields |= {"redraw": self._redraw}
        fit, found = path.fit(alpha, self.n_starts, **fields)
        self._store(path.encoded, fit, found.n_iter)
        self.alpha_ = float(alpha)
        return self

    def _prepare(self, encoded: Encoded) -> tuple[Scale, Penalized]:
        scale = Scale(encoded, self.standardize)
        self._origin = scale.origin
        penalized = self._penalized(scale.problem, encoded.encoder)
        if not penalized.usable[0]:
            raise ValueError(
                "MPL shrinks towards the logistic regression of 'ever detected', which has no "
                "finite estimate here: the detected sites are separated from the rest, or are all "
                f"or none of the sites. {_INSTEAD_OF_MPL}."
            )
        return scale, penalized

    def _store_fit(
        self,
        scale: Scale,
        penalized: Penalized,
        found: Search,
        alpha: float,
        scores: tuple[FloatArray, FloatArray] | None = None,
        **fields: Any,
    ) -> Self:
        if alpha > 0:
            refit = partial(self._refit_on_scale, penalized, found.coefficients[0], alpha)
            scale.check_with(refit, "penalty")
        encoded = scale.encoded
        found = found.mapped(scale.to_original) if self.standardize else found
        fit = PointFit.of_search(encoded, found, with_covariance=False, penalized=True, **fields)
        fit.penalization = Penalization(str(self.penalty), float(alpha), scores)
        fit.refit, fit.redraw = self._refit, self._redraw
        self._store(encoded, fit, found.best.n_iter[0])
        if encoded.encoder.structure.identifiability_warnings:
            warn_of_family(
                encoded, fit.with_coefficients(fit.coefficients, found.covariance_root[0])
            )
        self.alpha_, self._to_original = float(alpha), scale.to_original
        remedy = "Use a larger alpha"
        if self.penalty != "bayes":
            remedy += ", or penalty='bayes', which holds back every coefficient"
        warn_of_search(encoded, found, remedy + ".")
        return self

    def _refit_on_scale(
        self,
        penalized: Penalized,
        mode: FloatArray,
        alpha: float,
        scale: FloatArray,
        origin: FloatArray,
    ) -> tuple[FloatArray, Refit]:
        """Return the fitted mode and a refit in other units, to check whether the units matter."""
        other, alphas = penalized, np.array([alpha])
        if self.penalty == "mpl":  # MPL's target and its rule for alpha depend on the units too.
            origin = np.zeros_like(origin)
            other = replace(penalized, problem=on_scale(penalized.problem, scale))
            if getattr(self, "alpha", None) == "auto":
                alphas = np.nan_to_num(other.mpl_weight(), nan=alpha)
        penalty = other.penalty(alphas, np.zeros(1, dtype=np.intp))
        return mode, refit_on_scale(penalized.problem, mode, penalty, scale, origin, is_prior=False)

    def _weights_for(self, penalized: Penalized) -> FloatArray:
        """Return the penalty's weight for each data set, NaN where there is none."""
        raise NotImplementedError

    def _after_loading(self) -> None:
        super()._after_loading()
        if isinstance(self._fit, PointFit) and not self._fit.encoder.has_groups:
            self._fit.redraw = self._redraw
            # Choosing the weight again in a batch would need the folds, which are not saved.
            if "_to_original" in vars(self) and not hasattr(self, "cv"):
                self._fit.refit = self._refit

    def _refit(self, batch: Problem) -> Refits:
        penalized = self._penalized_resample(batch)
        alphas = self._weights_for(penalized)
        usable = penalized.usable & ~np.isnan(alphas)
        found = penalized.fit(np.where(usable, alphas, 1.0)).mapped(self._to_original)
        refits = Refits.of(found, with_covariance=False)
        return refits._replace(
            failed=refits.failed | ~usable,
            diverged=refits.diverged & usable,
            attributes={"alpha_": alphas},
        )

    def _redraw(self, encoded: Encoded, n_draws: int, rng: np.random.Generator) -> FloatArray:
        """Draw coefficients by the bootstrap at the fitted alpha, as there is no covariance."""
        problem = encoded.problem.take(np.flatnonzero(encoded.problem.visits.counts))
        n_sites, n_refits = len(problem.weights), min(n_draws, 400)
        if not np.isclose(self._fit.site_scores(encoded).sum(), self.log_likelihood_, rtol=1e-7):
            raise ValueError(
                "A penalised model has no covariance, so its uncertainty comes from resampling "
                "the data that it was fitted to. Pass those, unweighted, or use bootstrap."
            )
        weights = rng.multinomial(n_sites, np.full(n_sites, 1 / n_sites), n_refits)
        if path := self._path(replace(encoded, problem=problem)):
            start = path.path.best_fit(self.alpha_, problem.weights, 1).coefficients
            refits = (path.path.fit(self.alpha_, each, start, ROUGH) for each in weights * 1.0)
            draws = np.array([path.scaled.original(each.coefficients) for each in refits])
            return np.resize(draws, (n_draws, draws.shape[1]))
        penalized = self._penalized_resample(problem.with_weights(weights.astype(float)))
        draws = penalized.fit(np.full(n_refits, self.alpha_)).coefficients[penalized.usable]
        return np.resize(draws @ self._to_original.T, (n_draws, draws.shape[1]))


class PenalizedOccupancy(PenalizedBase):
    """An occupancy model with a penalty that keeps a small survey off the boundary.

    It maximises the summed log-likelihood less a penalty on the coefficients θ (Hutchinson et al.
    2015). X may be sparse, and have thousands of columns. A formula may hold random terms, whose
    variances are not penalised.

    Parameters
    ----------
    occupancy, detection, family, visit_covariates, missing, weights, link, n_starts
        As for `OccupancyMLE`.
    standardize : bool
        Whether to penalise the coefficients of centred and scaled columns. They are reported in
        the original units either way. If false, `fit` warns where the units move the answer.
    penalty : {"ridge", "bayes", "mpl", "lasso", "elasticnet"}
        "ridge" is alpha/2 · Σθ² over the slopes, and "bayes" the same over all coefficients.
        "lasso" is alpha · Σ|θ| over the slopes. "mpl", for one season, is alpha · Σ|θ − naive θ|
        over the occupancy coefficients; the naive ones are of a regression that ignores detection.
        "elasticnet" is `l1_ratio` times the lasso plus the rest times ridge.
    l1_ratio : float
        From 0 to 1.
    alpha : float or "auto"
        The penalty's weight. "auto" is the rule of Moreno and Lele (2010) for "mpl", and else 1.

    Attributes
    ----------
    alpha_ : float
    params_, log_likelihood_, n_sites_, n_visits_, converged_, n_iter_
        As for `OccupancyMLE`. The log-likelihood is without the penalty. Standard errors are NaN:
        use `occusk.inference.bootstrap`.

    Examples
    --------
    >>> from occusk import PenalizedOccupancy
    >>> y = [[1, 0, 0], [0, 1, 0], [0, 0, 1]] + [[0, 0, 0]] * 7
    >>> model = PenalizedOccupancy(penalty="bayes").fit(None, y)
    >>> print(f"{model.predict(None)[0]:.2f}")
    0.50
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
        alpha: float | Literal["auto"] = "auto",
        link: str | dict[str, str] = "logit",
        n_starts: Starts = "auto",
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
        self.alpha = alpha
        self.link = link
        self.n_starts = n_starts

    def fit(self, X: TableLike, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. The arguments are those of `OccupancyMLE.fit`."""
        if not (isinstance(self.alpha, str) and self.alpha == "auto"):
            positive_number("alpha, if not 'auto',", self.alpha, zero=True)
        encoded = self._encode_penalized(X, y, sample_weight, unpenalised=self.alpha == 0)
        if path := self._path(encoded):
            return self._store_from_path(path, 1.0 if self.alpha == "auto" else self.alpha)
        scale, penalized = self._prepare(encoded)
        alpha = self._weights_for(penalized)[0]
        if np.isnan(alpha):
            raise ValueError(
                "MPL's rule for alpha needs the covariance of the maximum-likelihood fit, which "
                f"has no finite maximum here. {_INSTEAD_OF_MPL}, or give alpha a number."
            )
        return self._store_fit(scale, penalized, penalized.fit(np.array([alpha], float)), alpha)

    def _weights_for(self, penalized: Penalized) -> FloatArray:
        if self.alpha == "auto" and self.penalty == "mpl":
            return penalized.mpl_weight()
        return np.full(penalized.problem.n_datasets, 1.0 if self.alpha == "auto" else self.alpha)
