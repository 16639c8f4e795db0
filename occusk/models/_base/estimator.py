"""What every occupancy estimator shares: encoding, storing a fit, predicting and scoring."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from occusk._arguments import check_flag, check_level, positive_number
from occusk._display import Description, Summary
from occusk._encoding.encoder import Encoded, scatter
from occusk._encoding.given import read_given
from occusk._encoding.histories import like_histories
from occusk._encoding.removal import stop_at_detection
from occusk._encoding.species import species_names
from occusk._encoding.terms import MOST_COLUMNS
from occusk._encoding.training import encode_training
from occusk._estimation.dependence import warn_of_dependence
from occusk._estimation.diagnosis import warn_of_family, warn_of_seasons
from occusk._estimation.fields import coordinates_of
from occusk._estimation.importances import column_covariances, importances
from occusk._estimation.weights import warn_of_frequencies
from occusk._fit import INTERVAL_COLUMNS, Fit, Traits, normal_quantile
from occusk._fit.access import arguments_of
from occusk._fit.base import Reported
from occusk._fit.detected import detected_interval, detected_probability
from occusk._fit.states import predict_states
from occusk._numerics.core.links import LOGIT
from occusk._numerics.core.problem import Problem
from occusk._runtime import as_generator
from occusk._typing import FloatArray, Seed, TableLike
from occusk.families import Community, SingleSeason
from occusk.families._base import Family, read_survey_as
from occusk.families._single import beyond_single_season

#: For `describe`, a fit keeps y and the columns of X that it uses, up to this many cells.
_MOST_KEPT = 200_000
#: The most cells of y that a fit keeps, counting those of every species.
_MOST_WITH_SPECIES = 1_000_000
_COEFFICIENTS = ("params_", "covariance_", "standard_errors_")
_RANDOM = ("variance_components_", "random_effects_")
_GENERAL = (
    "OccupancyMLE, PenalizedOccupancy, PenalizedOccupancyCV, OccupancyGAM, BoostedOccupancy or "
    "BayesianOccupancy"
)
_FOR_COMMUNITIES = "OccupancyMLE, OccupancyGAM or BayesianOccupancy"


def require_single(encoded: Encoded, method: str, remedy: str) -> Problem:
    """Return the problem, or raise unless it has one season, plain detections and one link."""
    if not encoded.encoder.structure.has_fast_path:
        raise ValueError(
            f"{method} is only for the single-season family, with plain detections. Use {remedy}."
        )
    if len({link.name for link in encoded.problem.links}) > 1:
        raise ValueError(f"{method} needs the same link for both processes. Use {remedy}.")
    return encoded.problem


def inflation(fit: Fit, c_hat: float | None) -> float:
    """Return the factor by which an overdispersion widens errors."""
    if c_hat is None:
        return 1.0
    if fit.is_posterior:
        raise ValueError(
            "c_hat widens the errors of a likelihood, not a posterior. Model the extra variation, "
            "as with (1 | site) in detection."
        )
    return float(np.sqrt(max(1.0, positive_number("c_hat", c_hat))))


class OccupancyEstimator(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Base of the estimators. A subclass's `fit` calls `_encode`, solves, and calls `_store`.

    Every prediction comes from the stored `Fit`.
    """

    occupancy: Any
    detection: Any
    family: Family | None
    visit_covariates: Any
    missing: str
    _traits = Traits()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.regressor_tags.poor_score = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "_fit" in vars(self)

    @property
    def _fitted(self) -> Fit:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        return self._fit

    def _encode(self, X: TableLike, y: Any, sample_weight: Any, **options: Any) -> Encoded:
        """Encode training data. `options` go to `encode_training`, and override the arguments."""
        owner, family = type(self).__name__, SingleSeason() if self.family is None else self.family
        general = self._traits.takes_families
        if not general and isinstance(family, Family) and (other := beyond_single_season(family)):
            remedy = _GENERAL
            if self._traits.community or isinstance(family, Community):
                remedy = f"{_FOR_COMMUNITIES}, with the family Community"
            raise ValueError(
                f"{owner} is only for the single-season family, with plain detections. For "
                f"{other} use {remedy}."
            )
        if isinstance(family, Community):
            if not self._traits.takes_communities:
                raise ValueError(f"{owner} cannot fit a Community. Use {_FOR_COMMUNITIES}.")
            species_names(y, X)  # This explains axes in the wrong order.
        arguments = ("occupancy", "detection", "visit_covariates", "missing", "link", "weights")
        own = {name: getattr(self, name) for name in arguments if hasattr(self, name)}
        own |= {"family": partial(read_survey_as, family), "owner": owner}
        encoded = encode_training(X, y, sample_weight, **own | options)
        has_field = coordinates_of(encoded.encoder) and not general
        if has_field or (encoded.encoder.has_groups and not self._traits.takes_groups):
            raise ValueError(
                f"{owner} takes no {'field' if has_field else 'random term'}. Use OccupancyMLE, "
                "OccupancyGAM or BayesianOccupancy."
            )
        if encoded.problem.extras and not self._traits.takes_offsets:
            raise ValueError(f"{owner} has no linear predictor, and so takes no offset.")
        if not general:
            require_single(encoded, owner, _GENERAL)
        return encoded

    def _store(self, encoded: Encoded, fit: Fit, n_iter: int) -> None:
        """Keep the fit, and set the common attributes."""
        layout, self._fit, fit.arguments = encoded.encoder.layout, fit, arguments_of(self)
        for name in ("feature_names_in_", "aic_", "aicc_", "bic_", *_COEFFICIENTS, *_RANDOM):
            self.__dict__.pop(name, None)
        self.n_features_in_ = len(layout.names)
        if layout.named and layout.names:
            self.feature_names_in_ = np.array(layout.names, dtype=object)
        self.n_sites_, self.n_visits_ = fit.n_sites, fit.n_visits
        self.log_likelihood_, self.converged_ = float(fit.log_likelihood), bool(fit.converged)
        self.n_iter_ = int(n_iter)
        if fit.random:
            self.variance_components_, self.random_effects_ = fit.random
        if fit.criteria:
            self.aic_, self.aicc_, self.bic_ = (fit.criteria[c] for c in ("aic", "aicc", "bic"))
        if len(fit.coefficients):
            # Without errors, the covariance of a wide design is a large table of NaN.
            for name in _COEFFICIENTS[:: 2 if len(fit.coefficients) > MOST_COLUMNS else 1]:
                getattr(self, name)
            fit.column_covariances = column_covariances(encoded.problem, encoded.encoder)
        if (
            encoded.y.size < _MOST_WITH_SPECIES
            and encoded.visits.size + len(encoded.table) * len(used := layout.used_columns)
            <= _MOST_KEPT
        ):
            weights = np.zeros(len(encoded.y))
            weights[encoded.sites] = encoded.problem.weights
            fit.training = (
                encoded.table.snapshot([*used, *(fit.coordinates or ())]),
                layout.structure.labelled(encoded.y.copy(), encoded.table.index),
                weights if fit.weighted else None,
            )
        is_one = layout.structure.community is None
        if fit.covariance_root is not None and is_one:
            warn_of_family(encoded, fit)
        warn_of_seasons(encoded)
        if is_one:
            warn_of_dependence(encoded, fit)
        if encoded.odd_frequencies:
            warn_of_frequencies(fit.n_sites, encoded.problem, hasattr(self, "weights"))

    def _after_loading(self) -> None:
        """Give a loaded fit whatever a file cannot hold, such as functions."""
        self._fit.arguments = arguments_of(self)

    def _reported(self) -> Reported:
        values, terms = self._fitted.coefficients, self._fit.encoder.terms
        if self._fit.reported:
            return self._fit.reported
        if not len(values):
            raise AttributeError(
                f"This {type(self).__name__} has no coefficients, which among learners only "
                "LogisticRegression gives. See occusk.inspection.permutation_importance and "
                "occusk.plot.plot_effect; for intervals, "
                "occusk.inference.bootstrap with a statistic."
            )
        terms = terms if len(values) == len(terms) else terms[: len(values)]
        return Reported(terms, values, self._fit.covariance_root)

    # `_store` computes these at once. The many copies made by the bootstrap do so only on demand.

    @cached_property
    def params_(self) -> pd.Series:
        terms, values, _ = self._reported()
        return pd.Series(values, terms, name="estimate", copy=True)

    @cached_property
    def covariance_(self) -> pd.DataFrame:
        terms, _, root = self._reported()
        values = np.full((len(terms),) * 2, np.nan) if root is None else root @ root.T
        return pd.DataFrame(values, index=terms, columns=terms, copy=False)

    @cached_property
    def standard_errors_(self) -> pd.Series:
        terms, _, root = self._reported()
        values = np.full(len(terms), np.nan) if root is None else np.sqrt(np.vecdot(root, root))
        return pd.Series(values, terms, name="se", copy=False)

    @property
    def feature_importances_(self) -> FloatArray:
        """The sd that each column of X contributes to the linear predictors, through its terms.

        It does not depend on units. The columns of a visit covariate share one value.
        """
        return importances(self._fitted.encoder, self._fit.column_covariances, self._fit.effects())

    def predict(
        self,
        X: TableLike,
        *,
        target: str = "occupancy",
        interval: float | None = None,
        groups: str = "known",
        season: Any = None,
    ) -> Any:
        """Return the probability of occupancy, ψ, of each site, or another target.

        A `Pipeline` passes these keywords on, so that it can give every kind of prediction.

        Parameters
        ----------
        X : frame, array or None
            A frame needs only the occupancy columns. None stands for the training sites of a
            model without covariates.
        target : str
            "occupancy", "detection" or another process of the family; or "detected", the
            probability of at least one detection in those of the site's visits for which the
            model predicts detection.
        interval : float or None
            With a level such as 0.95, the result is the table of `predict_interval`.
        groups : {"known", "typical", "new", "averaged"}
            Under random terms: each row's own group; one with no effect; the same, but with the
            spread between groups in its interval; or the mean over groups. Only the first needs
            the column of groups.
        season : label, "all" or None
            Over several seasons: which one. A later label than the last is a forecast. Where there
            are changes between seasons, occupancy is by default that of the first, X needs the
            covariates of each earlier change, and a change has the season that it starts from.

        Returns
        -------
        ndarray of shape (n_sites,)
            NaN where a covariate is missing. Several species, or all seasons, make a last axis.
            A process of visits has a column for each.
        """
        if interval is not None:
            return self.predict_interval(X, target, interval, groups=groups, season=season)
        fit = self._fitted.for_groups(groups)
        if target == "occupancy":
            return fit.predict_season(X, season)
        fit = fit.in_season(season, target)
        if target == "detected":
            return detected_probability(fit, X)
        return fit.encoder.structure.in_given_order(target, fit.predict(X, target))

    def predict_detection(self, X: TableLike, *, groups: str = "known") -> FloatArray:
        """Return p, the probability of a detection if the site is occupied, (n_sites, n_visits).

        Under another observation model it is the first process, such as the expected count.
        """
        found = self._fitted.for_groups(groups).predict(X, "detection")
        return self._fit.encoder.structure.in_given_order("detection", found)

    def predict_presence(self, X: TableLike, y: Any) -> FloatArray:
        """Return the probability that each site is occupied, given its history.

        It is 1 wherever the species was surely detected, and ψ at a site never visited. Over
        several seasons it is (n_sites, n_seasons), each given the whole history.
        """
        return self._fitted.predict_presence(self._fit.encode(X, y))

    def predict_states(self, X: TableLike, y: Any = None) -> pd.DataFrame:
        """Return the probability of each hidden state, before any data or given the histories `y`.

        Returns
        -------
        DataFrame
            A column for each state, such as `empty` and `occupied`, and a row for each site, or
            for each (site, season), (site, unit) or, in a community, (site, species).
        """
        return predict_states(self._fitted, X, y)

    def predict_interval(
        self,
        X: TableLike,
        target: str = "occupancy",
        level: float = 0.95,
        *,
        groups: str = "known",
        c_hat: float | None = None,
        season: Any = None,
    ) -> pd.DataFrame:
        """Return the probability of one process with a standard error and an interval.

        Parameters
        ----------
        X : frame, array or None
            A covariate of visits or seasons may be one plain column, such as `date`. If all are,
            the result has one row for each row of X.
        target : str
            "occupancy", "detection", another process of the family, or "detected".
        level : float
        groups : str
            As for `predict`.
        c_hat : float or None
            As for `summary`.
        season : label, "all" or None
            As for `predict`. With "all" there is a row for each (site, season).

        Returns
        -------
        DataFrame
            Columns `estimate, se, lower, upper`, with a row for each site; for detection, for each
            (site, visit); for a change, for each (site, season) that it starts from. A community
            has one for each species of those.
        """
        fit = self._fitted.for_groups(groups)
        if target == "detected":
            found = detected_interval(fit.in_season(season, target), X, level)
        else:
            found = fit.season_interval(X, target, level, season)
        if (factor := inflation(self._fit, c_hat)) > 1:
            link, ends = LOGIT if target == "detected" else fit.link_of(target), ["lower", "upper"]
            with np.errstate(divide="ignore", invalid="ignore"):
                centre = link.predictor(found[["estimate"]].to_numpy())
                limits = centre + factor * (link.predictor(found[ends].to_numpy()) - centre)
                found[ends] = np.where(np.isnan(limits), found[ends], link.inverse(limits))
            found["se"] *= factor
        return found

    def score_sites(self, X: TableLike, y: Any) -> FloatArray:
        """Return the log-likelihood of each site's history, without any penalty.

        It is 0 for a site never visited, and NaN for one left out for a missing covariate.
        """
        encoded = self._fitted.encode(X, y)
        scores = scatter(self._fit.site_scores(encoded), encoded.sites)
        unused = ~encoded.visits.any(axis=1)
        scores[unused] = np.nan
        never = np.asarray(np.isnan(encoded.y).all(axis=1))
        scores[never if never.ndim == scores.ndim else never.all(axis=1)] = 0.0
        return scores

    def score(self, X: TableLike, y: Any, sample_weight: Any = None) -> float:
        """Return the mean log-likelihood of the sites that have data. Higher is better."""
        encoded = self._fitted.encode(X, y, sample_weight)
        weights = encoded.problem.weights * (encoded.problem.visits.counts > 0)
        if not weights.any():
            raise ValueError("No site has a visit with all its covariates: nothing to score.")
        return float(weights @ self._fit.mean_scores(encoded) / weights.sum())

    def sample(self, X: TableLike, random_state: Seed = None, *, removal: bool = False) -> Any:
        """Simulate histories, (n_sites, n_visits), with NaN where a covariate is missing.

        With `removal`, the visits of each season stop at the first detection. Several sources give
        a frame with the labels of y.
        """
        check_flag("removal", removal)
        y = self._fitted.sample(X, as_generator(random_state))
        layout = self._fit.encoder.layout
        structure, table = layout.structure, layout.table(X, type(self).__name__)
        if removal:
            y = stop_at_detection(y, structure, read_given(layout, table, y.shape[1], "planned"))
        if structure.sources is None:
            return y
        labels = structure.sources.in_given_order(structure.sources.columns, 0)
        y = structure.sources.in_given_order(y)
        return like_histories(y, pd.DataFrame(index=table.index), structure.species, labels)

    def describe(self, X: TableLike = None, y: Any = None, level: float = 0.95) -> Description:
        """Return the fit in words and tables, as the command line prints it.

        A notebook shows it as HTML. The model keeps a copy of its data for this, unless they have
        over 200,000 cells: then pass `X` and `y` again for more than the coefficients.
        """
        from occusk._describe import describe_model

        check_level(level)
        return describe_model(self, X, y, level)

    def summary(self, level: float = 0.95, *, c_hat: float | None = None) -> pd.DataFrame:
        """Return the coefficients, on the scale of the link, with Wald intervals and tests.

        `c_hat`, the overdispersion from `goodness_of_fit`, multiplies their variances if above 1.
        """
        root = self._fitted.covariance_root
        try:
            estimate = self.params_
        except AttributeError as error:  # A learner has no coefficients.
            raise ValueError(str(error)) from None
        se = self.standard_errors_ * (factor := inflation(self._fit, c_hat))
        wider, own = se.to_numpy(copy=True), estimate.index.isin(self._fit.encoder.terms)
        own |= self._fit.reported is not None
        wider[own] = factor * self._fit.errors_for_limits(self.standard_errors_.to_numpy()[own])
        margin, z = normal_quantile(level) * wider, estimate / wider
        columns = [estimate, se, estimate - margin, estimate + margin, z, 2 * ndtr(-z.abs())]
        table = pd.DataFrame(dict(zip([*INTERVAL_COLUMNS, "z", "p_value"], columns, strict=True)))
        table = Summary.of(table, self._fit.encoder.layout.texts)
        if root is None:
            return table[INTERVAL_COLUMNS].assign(note="for intervals: occusk.inference.bootstrap")
        return table
