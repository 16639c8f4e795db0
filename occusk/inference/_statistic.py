"""A statistic of a fitted model, evaluated on refits, with its standard error where one exists."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import listing
from occusk._fit import Model, PointFit, Refits, final_estimator, find_fit, fit_of, replica
from occusk._numerics.core.problem import Problem
from occusk._typing import FloatArray, TableLike
from occusk.inference._resampling import Measure, batch_fit


@dataclass(frozen=True, eq=False)
class Statistic:
    """The quantity to bootstrap: a function of the fitted model, or if None its coefficients."""

    model: Model
    function: Callable[[Any], Any] | None
    estimate: pd.Series

    @classmethod
    def of(cls, model: Model, function: Callable[[Any], Any] | None) -> "Statistic":
        if function is not None:
            value = function(model)
        elif len(fit_of(model).coefficients):
            value = final_estimator(model).params_
        else:
            raise ValueError(
                f"{type(final_estimator(model)).__name__} has no params_. Pass a statistic, such "
                "as lambda model: model.predict(X)."
            )
        if isinstance(value, pd.DataFrame):
            value = value.stack()
        labels = value.index if isinstance(value, pd.Series) else None
        values = np.asarray(value, dtype=float).ravel()
        return cls(model, function, pd.Series(values, index=labels, name="estimate"))

    def value(self, model: Model) -> FloatArray:
        value = final_estimator(model).params_ if self.function is None else self.function(model)
        labels = self.estimate.index
        if isinstance(value, pd.Series) and not value.index.equals(labels):
            lost = listing(labels.difference(value.index, sort=False))
            raise ValueError(f"The refit has other terms, and lacks {lost}.")
        values = np.asarray(value, dtype=float).ravel()
        if len(values) != len(labels):
            raise ValueError(f"The statistic gave {len(values)} values, not {len(labels)}.")
        return values

    def error(self, model: Model) -> FloatArray:
        """Return the standard error, by the delta method for a function."""
        if self.function is None:
            return np.asarray(final_estimator(model).standard_errors_, dtype=float)
        fit = fit_of(model)
        if (
            not (isinstance(fit, PointFit) and fit.predicts_from_coefficients)
            or fit.covariance_root is None
        ):
            raise ValueError("The fit has no covariance to move its coefficients by.")
        steps = fit.covariance_root.T
        # Central differences step by 1e-4 standard errors, or less if this refit's are inflated.
        sizes = 1e-4 / np.maximum(1.0, np.abs(steps / self._typical_errors).max(axis=1))
        slopes = []
        for step, size in zip(steps, sizes, strict=True):
            moved = (
                fit.with_coefficients(fit.coefficients + side * size * step) for side in (1, -1)
            )
            above, below = (self.value(replica(model, other)) for other in moved)
            slopes.append((above - below) / (2 * size))
        return np.asarray(np.linalg.norm(slopes, axis=0))

    @property
    def _typical_errors(self) -> FloatArray:
        return np.asarray(final_estimator(self.model).standard_errors_)

    def has_error(self) -> bool:
        """Say whether the model's covariance gives the statistic a standard error."""
        if (fit := find_fit(self.model)) is None or fit.covariance_root is None:
            return False
        try:
            return bool(np.isfinite(self.error(self.model))[self.estimate.notna()].all())
        except (AttributeError, ValueError):  # It depends on more than the coefficients.
            return False

    def measure(self, *, errors: bool = False) -> Measure:
        """Return the measure of the statistic, or of its standard error."""
        # A batch merges sampling weights with resampling counts, but sandwich errors need both.
        batches = self._can_batch() and not (errors and fit_of(self.model).encoder.sampling)
        return Measure(
            self._single_error if errors else self._single_value,
            (self._batch_errors if errors else self._batch_values) if batches else None,
            len(self.estimate),
        )

    def _can_batch(self) -> bool:
        """Say whether the statistic can be computed from what a batched refit returns."""
        if self.function is None:
            return True
        if (fit := batch_fit(self.model)) is None:
            return False
        known = {"alpha_": fit.penalization.alpha} if fit.penalization else {}
        try:
            self.value(
                replica(
                    self.model,
                    fit.with_coefficients(fit.coefficients, fit.covariance_root),
                    **known,
                )
            )
        except (AttributeError, ValueError):
            return False
        return True

    def _single_value(self, model: Model, X: TableLike, y: Any) -> FloatArray:
        return self.value(model)

    def _single_error(self, model: Model, X: TableLike, y: Any) -> FloatArray:
        return self.error(model)

    def _batch_values(self, batch: Problem, refits: Refits) -> FloatArray:
        return refits.coefficients if self.function is None else self._each(refits, self.value)

    def _batch_errors(self, batch: Problem, refits: Refits) -> FloatArray:
        if self.function is None and refits.covariance_root is not None:
            return np.asarray(np.linalg.norm(refits.covariance_root, axis=2))
        return self._each(refits, self.error)

    def _each(self, refits: Refits, evaluate: Callable[[Any], FloatArray]) -> FloatArray:
        values = np.full((len(refits.failed), len(self.estimate)), np.nan)
        fit = batch_fit(self.model)
        assert fit is not None
        for i in np.flatnonzero(~refits.failed):
            root = None if refits.covariance_root is None else refits.covariance_root[i]
            known = {name: column[i] for name, column in (refits.attributes or {}).items()}
            values[i] = evaluate(
                replica(self.model, fit.with_coefficients(refits.coefficients[i], root), **known)
            )
        return values
