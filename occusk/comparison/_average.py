"""Predictions and coefficients averaged over models."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from occusk._arguments import check_level, listing, positive_number
from occusk._display import Summary
from occusk._encoding.structure import Structure
from occusk._fit import (
    Estimator,
    Model,
    final_estimator,
    final_step,
    find_fit,
    fit_of,
)
from occusk._numerics.core.links import LOGIT, Link
from occusk._typing import FloatArray, TableLike
from occusk.comparison._candidates import formulas_of, name_all, term_label, terms_of, unpack
from occusk.comparison._rank import rank_models
from occusk.inference import trend

#: Models that together have less than this weight are not asked to predict.
_NEGLIGIBLE = 1e-9
#: The most predictions (models × sites) to hold in memory at once.
_MOST_CELLS = 1_000_000
_COLUMNS = ["estimate", "se", "lower", "upper"]


class ModelAverage:
    """Fitted models with weights, which predict as one. `average_models` makes it.

    Attributes
    ----------
    models : dict
        The fitted models by name.
    weights : Series
        The weight of each model. The weights sum to 1.
    c_hat : float
        The factor on each model's variances.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import load_frogs
    >>> X, y = load_frogs()
    >>> fits = [OccupancyMLE("1", detection).fit(X, y) for detection in ("1", "visit")]
    >>> average_models(fits, weights=[3, 1]).importance.tolist()
    [0.25]
    """

    def __init__(self, models: dict[Any, Any], weights: pd.Series, c_hat: float) -> None:
        self.models, self.weights, self.c_hat = models, weights, c_hat

    def __repr__(self) -> str:
        best = self.weights.idxmax()
        return f"<ModelAverage of {len(self.models)} models; {best}: {self.weights.max():.3f}>"

    def _members(self) -> list[tuple[float, Any]]:
        """Return (weight, model) for the models whose weight is not negligible, renormalised."""
        weights = self.weights.to_numpy()
        used = weights > _NEGLIGIBLE / len(weights)
        pairs = zip(weights / weights[used].sum(), self.models.values(), used, strict=True)
        return [(weight, model) for weight, model, counts in pairs if counts]

    def _each(self, X: TableLike) -> Iterator[tuple[float, Estimator, TableLike]]:
        """Yield each model's weight and final estimator, and X after any pipeline steps."""
        for weight, model in self._members():
            yield weight, *final_step(model, X)

    def predict(self, X: TableLike, *, season: Any = None) -> FloatArray:
        """Return the weighted mean of ψ, (n_sites,). `season` is as for the models."""
        parts = (w * m.predict(x, season=season) for w, m, x in self._each(X))
        return np.asarray(np.minimum(sum(parts), 1.0))

    def predict_detection(self, X: TableLike) -> FloatArray:
        """Return the weighted mean of p, (n_sites, n_visits)."""
        parts = [w * m.predict_detection(x) for w, m, x in self._each(X)]
        if len({part.ndim for part in parts}) > 1:  # Only some have an axis of states.
            parts = list(map(np.atleast_3d, parts))
        mean = sum(parts)
        return np.asarray(np.minimum(mean, 1.0) if self._link("detection").is_probability else mean)

    def _link(self, target: str) -> Link:
        """Return the scale on which a target is combined: the logit for any probability."""
        structure = fit_of(self._members()[0][1]).encoder.structure
        link = structure.fixed_links.get(structure.name(structure.resolve(target)), LOGIT)
        return LOGIT if link.is_probability else link

    def predict_presence(self, X: TableLike, y: Any) -> FloatArray:
        """Return the weighted mean of P(occupied given the history), (n_sites,)."""
        # Averaging absence keeps a detected site at exactly 1.
        parts = (w * (1 - m.predict_presence(x, y)) for w, m, x in self._each(X))
        return np.asarray(1 - sum(parts))

    def predict_interval(
        self, X: TableLike, target: str = "occupancy", level: float = 0.95, *, season: Any = None
    ) -> pd.DataFrame:
        """Return `estimate, se, lower, upper` for ψ or p, allowing for the choice of model.

        The variance is the mean of the models' own, plus that between their estimates. At each
        limit the models' tail areas average to the nominal one, on the logit scale.
        """
        check_level(level)
        link, parts = self._link(target), []
        for rows in _runs(X, max(1000, _MOST_CELLS // len(self._members()))):
            tables = [
                m.predict_interval(x, target, level, season=season) for _, m, x in self._each(rows)
            ]
            index = max((table.index for table in tables), key=len)
            tables = [
                t.iloc[np.arange(len(t)).repeat(len(index) // max(len(t), 1))].set_axis(index)
                for t in tables
            ]
            parts.append(self._combine_tables(tables, level, link))
        if len(parts) == 1 or isinstance(X, pd.DataFrame):
            return pd.concat(parts)
        index = pd.RangeIndex(len(X))
        if parts[0].index.nlevels > 1:
            levels = [index, *map(parts[0].index.unique, range(1, parts[0].index.nlevels))]
            index = pd.MultiIndex.from_product(levels, names=parts[0].index.names)
        return pd.concat(parts).set_axis(index)

    def predict_states(self, X: TableLike, y: Any = None) -> pd.DataFrame:
        """Return the weighted mean of the models' `predict_states`."""
        parts = [w * m.predict_states(x, y) for w, m, x in self._each(X)]
        # Models of abundance may count to different numbers.
        states = max((part.columns for part in parts), key=len)
        return sum(part.reindex(columns=states, fill_value=0.0) for part in parts)

    def trend(
        self, X: TableLike, y: Any = None, level: float = 0.95, *, season: Any = None
    ) -> pd.DataFrame:
        """Return the table of `occusk.inference.trend`, combined as in `predict_interval`."""
        tables = [trend(model, X, y, level, season=season) for _, model in self._members()]
        return self._combine_tables(tables, level)

    def _combine_tables(
        self, tables: list[pd.DataFrame], level: float, link: Link = LOGIT
    ) -> pd.DataFrame:
        """Average the models' interval tables, taking each as normal on the scale of the link."""
        weights, z = np.array([weight for weight, _ in self._members()]), ndtri((1 + level) / 2)
        estimate, se, *limits = np.stack([table[_COLUMNS].to_numpy().T for table in tables], 1)
        bounds = {"logit": (1e-15, 1 - 1e-15), "log": (1e-300, 1e300)}.get(
            link.name, (-1e300, 1e300)
        )
        lower, upper = link.predictor(np.clip(limits, *bounds))
        normals = (lower + upper) / 2, (upper - lower) / (2 * z)
        mean, error, low, high = self._combine(weights, estimate, se, *normals, z)
        columns = [
            mean,
            error,
            np.minimum(link.inverse(low), mean),
            np.maximum(link.inverse(high), mean),
        ]
        return pd.DataFrame(np.column_stack(columns), tables[0].index, _COLUMNS)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the averaged coefficients, with 0 for a term in a model that lacks it.

        `weight` is that of the models with the term. A coefficient means something else beside an
        interaction or a correlated covariate, so averaged predictions are the safer summary.
        """
        check_level(level)
        estimators = [final_estimator(model) for model in self.models.values()]
        encoders = [fit_of(estimator).encoder for estimator in estimators]
        by_size = sorted((each.structure.members for each in encoders), key=len, reverse=True)
        order = [name for members in by_size for name in members]
        if len(links := {pair for each in encoders for pair in each.links.items()}) > len(
            dict(links)
        ):
            raise ValueError("Coefficients of different links cannot be averaged. Use predictions.")
        terms = list(dict.fromkeys(term for e in estimators for term in e.params_.index))
        terms.sort(key=lambda term: order.index(term[0]))
        index = pd.MultiIndex.from_tuples(terms, names=["process", "term"])
        estimate, se = np.zeros((2, len(estimators), len(index)))
        present, wider = np.zeros((2, *estimate.shape))
        for row, estimator in enumerate(estimators):
            own = index.get_indexer(estimator.params_.index)
            estimate[row, own], se[row, own] = estimator.params_, estimator.standard_errors_
            wider[row, own] = fit_of(estimator).errors_for_limits(se[row, own])
            present[row, own] = 1
        weights, z = self.weights.to_numpy(), ndtri((1 + level) / 2)
        mean, error, *limits = self._combine(weights, estimate, se, estimate, wider, z)
        # A limit that falls on the models without the term must not seem to exclude zero.
        on_zero = (np.abs(limits) < 1e-9) & ~present.all(axis=0)
        columns = [mean, error, *np.where(on_zero, 0.0, limits), weights @ present]
        table = pd.DataFrame(np.column_stack(columns), index, [*_COLUMNS, "weight"])
        return Summary.of(table, formulas_of(estimators))

    @property
    def importance(self) -> pd.Series:
        """For each (process, term), the total weight of the models that have it."""
        total: dict[tuple[str, str], float] = {}
        for weight, model in zip(self.weights, self.models.values(), strict=True):
            for process, formula in fit_of(model).encoder.layout.formulas.items():
                for term in terms_of(formula):
                    key = (process, term_label(term))
                    total[key] = total.get(key, 0.0) + weight
        index = pd.MultiIndex.from_tuples(list(total), names=["process", "term"])
        importance = pd.Series(list(total.values()), index, dtype=float, name="importance")
        return importance.sort_values(ascending=False, kind="stable")

    def _combine(
        self,
        weights: FloatArray,
        estimate: FloatArray,
        se: FloatArray,
        centre: FloatArray,
        spread: FloatArray,
        z: float,
    ) -> tuple[FloatArray, ...]:
        """Return the model-averaged estimate, its standard error, and lower and upper limits.

        The arrays are (n_models, n). The limits are quantiles of a mixture of normals with means
        `centre` and standard deviations `spread`, and are on the scale of `centre`.
        """
        mean = weights @ estimate
        variance = weights @ (self.c_hat * se**2 + (estimate - mean) ** 2)
        spread = np.maximum(np.sqrt(self.c_hat) * spread, 1e-12)
        lower = _lower_quantile(weights, centre, spread, z)
        return mean, np.sqrt(variance), lower, -_lower_quantile(weights, -centre, spread, z)


def _runs(X: TableLike, size: int) -> Iterator[TableLike]:
    """Yield X in chunks of at most `size` rows."""
    if not isinstance(X, pd.DataFrame | np.ndarray) or len(X) <= size:
        yield X
    else:
        for first in range(0, len(X), size):
            yield (X.iloc if isinstance(X, pd.DataFrame) else X)[first : first + size]


def _lower_quantile(
    weights: FloatArray, centre: FloatArray, spread: FloatArray, z: float
) -> FloatArray:
    """Return the quantile at probability Φ(−z) of each column's mixture of normals."""
    own = centre - z * spread
    low, high, point = own.min(axis=0), own.max(axis=0), weights @ own
    unsettled = np.flatnonzero(high - low > 1e-10)
    for _ in range(100):
        at, scale = point[unsettled], spread[:, unsettled]
        standard = (at - centre[:, unsettled]) / scale
        excess = weights @ ndtr(standard) - ndtr(-z)
        density = weights @ (np.exp(-0.5 * standard**2) / scale) / np.sqrt(2 * np.pi)
        low[unsettled] = below = np.where(excess < 0, at, low[unsettled])
        high[unsettled] = above = np.where(excess < 0, high[unsettled], at)
        # Newton's step where it stays inside the bracket, and bisection elsewhere.
        step = at - excess / np.maximum(density, 1e-100)
        step = np.where((below < step) & (step < above), step, (below + above) / 2)
        moving = (np.abs(excess) > 1e-11) & (above - below > 1e-10)
        unsettled = unsettled[moving]
        if not len(unsettled):
            break
        point[unsettled] = step[moving]
    return point


def average_models(
    models: Any,
    X: TableLike = None,
    y: Any = None,
    *,
    weights: Any = None,
    criterion: str | None = None,
    c_hat: float | None = None,
) -> ModelAverage:
    """Average models, so that intervals allow for not knowing which is right.

    Parameters
    ----------
    models : a table from `rank_models` or `all_subsets`, or a list or dict of estimators
        The rows of a table keep its weights and its ĉ, so `table[table.delta < 4]` will do.
    X, y : optional
        With them the models are first fitted, as in `rank_models`.
    weights : array, dict or Series, optional
        Weights of your own for fitted models, or a table of them with a `probability` column. A
        dict, Series or table is matched to the models by name. They are scaled to sum to 1.
    criterion : str, optional
        As in `rank_models`; by default AICc.
    c_hat : float, optional
        As in `rank_models`. It also multiplies each model's variances.

    Returns
    -------
    ModelAverage
        It has `predict`, `predict_detection`, `predict_presence`, `predict_states`,
        `predict_interval`, `trend`, `summary` and `importance`.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import load_frogs
    >>> X, y = load_frogs()
    >>> average = average_models([OccupancyMLE("1", "1"), OccupancyMLE("1", "visit")], X, y)
    >>> average.predict_interval(X).iloc[0].round(2).tolist()
    [0.56, 0.1, 0.37, 0.73]
    """
    to_fit = X is not None or y is not None
    if weights is not None and (to_fit or criterion is not None):
        raise ValueError("weights= is for fitted models. Leave out X, y and criterion.")
    is_table = isinstance(models, pd.DataFrame)
    asked = to_fit or criterion is not None or c_hat is not None
    if c_hat is None and is_table and "c_hat" in models and len(models):
        c_hat = models["c_hat"].iloc[0]
    if weights is None and is_table and "probability" in models and not asked:
        weights = models["probability"].to_numpy()
    if weights is None:
        if asked or not (is_table and "weight" in models):
            models = rank_models(models, X, y, criterion=criterion or "aicc", c_hat=c_hat)
        weights = models["weight"].to_numpy()
    names, listed = unpack(models)
    named = name_all(names, listed)
    _refuse_mixed(named)
    inflation = 1.0 if c_hat is None else max(1.0, positive_number("c_hat", c_hat))
    return ModelAverage(named, _read_weights(weights, list(named)), inflation)


def _kind(structure: Structure) -> tuple[Any, ...]:
    """Return a key shared by models that can be averaged.

    Species interactions may differ. So may an observation model's further processes, such as the
    size of the negative binomial, but detection must be the same kind of quantity.
    """
    if structure.chain.density is not None:
        n_hidden = structure.chain.levels.index("visit")
        link = structure.fixed_links.get(structure.detection, LOGIT)
        scale = "probability" if link.is_probability else link.name
        return structure.processes[: n_hidden + 1], scale, structure.n_steps
    own = [process for process in structure.processes if structure.name(process) != "interaction"]
    return *own, structure.n_steps


def _refuse_mixed(models: Mapping[Any, Model]) -> None:
    structures = [fit.encoder.structure for fit in map(find_fit, models.values()) if fit]
    if len({_kind(each) for each in structures}) > 1:
        raise ValueError(
            "These models differ in their family, their seasons or what a visit records, so that "
            "their predictions mean different things. Average the models of one kind."
        )


def _read_weights(weights: Any, names: list[Any]) -> pd.Series:
    if isinstance(weights, pd.DataFrame) and "probability" in weights:
        weights = weights["probability"]
    counted = isinstance(weights, pd.Series) and weights.index.equals(pd.RangeIndex(len(names)))
    if isinstance(weights, Mapping | pd.Series) and not (counted and 0 not in names):
        if absent := [name for name in names if name not in weights]:
            raise ValueError(f"weights has no value for {listing(map(repr, absent))}.")
        weights = [weights[name] for name in names]
    values = np.asarray(weights, dtype=float)
    if values.shape != (len(names),) or not ((values >= 0).all() and 0 < values.sum() < np.inf):
        raise ValueError(
            f"weights must be {len(names)} finite numbers, one for each model, none negative and "
            "not all zero."
        )
    return pd.Series(values / values.sum(), pd.Index(names, tupleize_cols=False), name="weight")
