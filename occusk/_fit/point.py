"""A fit that is a point estimate of the coefficients, perhaps with a normal approximation.

A root of a covariance matrix is any R for which R Rᵀ is that matrix. A process is one part of the
model with its own formula, such as occupancy or detection. ψ is the probability of occupancy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from occusk._encoding.encoder import Encoded, Rows
from occusk._fit.base import Fit, Folds, Predictor, Statistic, count_occupied, normal_quantile
from occusk._fit.derived import Derived
from occusk._numerics.core.intervals import normal_intervals
from occusk._numerics.core.problem import BLOCK_SIZE, Predictors, Problem
from occusk._numerics.optimize.search import Search
from occusk._typing import BoolArray, FloatArray, IntArray


def _variances(root: FloatArray, design: FloatArray) -> FloatArray:
    """Return the variance of each row's predictor, if the coefficients have covariance Rᵀ R."""
    parts = root @ design.T
    return np.asarray(np.einsum("ij,ij->j", parts, parts))


class Refits(NamedTuple):
    """The result of `PointFit.refit`, with a row for each data set."""

    coefficients: FloatArray
    #: R, with R Rᵀ the covariance; None where the estimator gives none.
    covariance_root: FloatArray | None
    log_likelihood: FloatArray
    #: Whether each fit ran to the boundary. Its coefficients are then where the solver left them.
    diverged: BoolArray
    #: Whether each fit has no usable estimate.
    failed: BoolArray
    #: Other fitted attributes, by name.
    attributes: dict[str, FloatArray] | None = None

    @classmethod
    def of(cls, found: Search, *, with_covariance: bool) -> "Refits":
        """Convert an optimiser's results. A flat likelihood that does not diverge is a failure."""
        return cls(
            found.coefficients,
            found.covariance_root if with_covariance else None,
            found.log_likelihood,
            found.diverged,
            ~(found.best.finite | found.diverged),
        )


class Penalization(NamedTuple):
    """The penalty of a penalised fit."""

    kind: str
    alpha: float
    #: If `alpha` was cross-validated: the values that were tried, and the score of each.
    scores: tuple[FloatArray, FloatArray] | None = None


@dataclass(eq=False, kw_only=True)
class PointFit(Fit):
    """One vector of coefficients, whose errors are propagated by the delta method."""

    is_maximum_likelihood: bool = False
    #: Whether any coefficient is penalised, as by a ridge or by a smooth's roughness penalty.
    penalized: bool = False
    penalization: Penalization | None = None
    #: Fits a batch of data sets on the training designs, if the method can.
    refit: Callable[[Problem], Refits] | None = None
    #: The folds, if the fit was cross-validated.
    folds: Folds | None = None
    #: Gives draws of the coefficients where there is no covariance, from the training data.
    redraw: Callable[[Encoded, int, np.random.Generator], FloatArray] | None = None
    #: The table of the penalised terms.
    smooths: pd.DataFrame | None = None
    #: Whether the coefficients alone make the predictions.
    predicts_from_coefficients: ClassVar[bool] = True
    #: The attributes that `moved` copies to the new fit.
    _KEPT: ClassVar[tuple[str, ...]] = ("encoder",)

    @classmethod
    def of_search(
        cls, encoded: Encoded, found: Search, *, with_covariance: bool, **fields: Any
    ) -> Self:
        """Make a fit from the optimiser's result for a single data set."""
        return cls.of(
            encoded,
            coefficients=found.coefficients[0],
            covariance_root=found.covariance_root[0] if with_covariance else None,
            log_likelihood=float(found.log_likelihood[0]),
            converged=bool(found.best.finite[0]),
            at_boundary=bool(found.diverged[0]),
            **fields,
        )

    def with_coefficients(self, coefficients: FloatArray, root: FloatArray | None = None) -> Self:
        """Return a minimal fit that predicts from other coefficients. It keeps only `_KEPT`."""
        other = object.__new__(type(self))
        vars(other).update({name: getattr(self, name) for name in self._KEPT})
        other.coefficients, other.covariance_root = coefficients, root
        return other

    def predictors(self, encoded: Encoded) -> Predictors:
        return encoded.problem.predictors(self.coefficients)

    def probability(self, rows: Rows, process: str) -> FloatArray:
        coefficients = self.coefficients[self.encoder.positions(process)]
        return self.encoder.links[process].inverse(rows.extra.shifted(rows.design @ coefficients))

    def interval(self, rows: Rows, process: str, level: float) -> FloatArray:
        """Return (n_rows, 4): a normal interval on the link scale, mapped to probabilities."""
        own, link, z = (
            self.encoder.positions(process),
            self.encoder.links[process],
            normal_quantile(level),
        )
        table = np.empty((len(rows.design), 4), order="F")
        root = None if self.covariance_root is None else self.covariance_root[own].T
        if root is not None and len(table) > 1000:  # A square root with fewer rows.
            root = np.asarray(np.linalg.qr(root, mode="r"))
        ridge = self._root_through_detection(process)
        for first in range(0, len(table), BLOCK_SIZE):
            design, out = rows.design[first : first + BLOCK_SIZE], table[first : first + BLOCK_SIZE]
            extra = rows.extra.take(slice(first, first + BLOCK_SIZE))
            predictor = extra.shifted(design @ self.coefficients[own])
            if root is None:
                out[:, 0], out[:, 1:] = link.inverse(predictor), np.nan
            else:
                due = None if ridge is None else _variances(ridge, design)
                out[:] = normal_intervals(link, predictor, _variances(root, design), due, z)
        return table

    def _root_through_detection(self, process: str) -> FloatArray | None:
        """Return a root of the part of occupancy's covariance that is due to detection's error."""
        encoder, root = self.encoder, self.covariance_root
        if (
            root is None
            or process != encoder.processes[0]
            or not encoder.links[process].is_probability
        ):
            return None
        by_visit = [p for p in encoder.processes if encoder.structure.level(p) == "visit"]
        others = np.vstack([root[encoder.positions(p)] for p in by_visit])
        if self.at_boundary or not len(others) or not np.isfinite(root).all():
            return None
        return np.asarray(np.linalg.qr(others.T)[0].T @ root[encoder.positions(process)].T)

    def site_scores(self, encoded: Encoded) -> FloatArray:
        return encoded.problem.site_log_likelihood(self.predictors(encoded))

    def average(self, encoded: Encoded, method: str, **options: Any) -> FloatArray:
        return np.asarray(getattr(encoded.problem, method)(self.predictors(encoded), **options)).T

    def derive(self, encoded: Encoded, statistic: Statistic) -> Derived:
        """Use the delta method, with central differences along each column of the root."""

        def at(coefficients: FloatArray) -> FloatArray:
            return np.asarray(statistic(encoded.problem.predictors(coefficients[None]))[0])

        estimate = at(self.coefficients)
        if self.covariance_root is None:
            return Derived(estimate, np.full(estimate.shape, np.nan))
        slopes, linear = [], encoded.problem.with_extras(())
        for axis in self.covariance_root.T:
            reach = max(np.abs(part).max(initial=0.0) for part in linear.predictors(axis))
            # A shorter step would let rounding show in the twelfth digit of a standard error.
            step = 1.5e-3 / max(reach, 1.0)
            change = at(self.coefficients + step * axis) - at(self.coefficients - step * axis)
            slopes.append(change / (2 * step))
        return Derived.of(estimate, np.array(slopes))

    def draw_predictor(self, n_draws: int, rng: np.random.Generator) -> Predictor:
        if self.covariance_root is None or not self.is_linear:
            return super().draw_predictor(n_draws, rng)
        normal = rng.standard_normal((n_draws, self.covariance_root.shape[1]))
        draws, positions = (
            self.coefficients + normal @ self.covariance_root.T,
            self.encoder.positions,
        )
        return lambda design, extra, process: extra.shifted(draws[:, positions(process)] @ design.T)

    def simulate(self, encoded: Encoded, n: int, rng: np.random.Generator) -> FloatArray:
        return encoded.problem.simulate(self.coefficients, rng, n).astype(float)

    def draw_coefficients(
        self, encoded: Encoded, n_draws: int, rng: np.random.Generator
    ) -> FloatArray:
        """Return (n_draws, n_coefficients) that show the uncertainty of the fit."""
        if self.redraw is not None:
            return self.redraw(encoded, n_draws, rng)
        if self.covariance_root is None:
            raise ValueError(
                f"This {self.encoder.owner} has no covariance to draw from. "
                "Use occusk.inference.bootstrap with a statistic."
            )
        normal = rng.standard_normal((n_draws, self.covariance_root.shape[1]))
        return self.coefficients + normal @ self.covariance_root.T

    def draw_occupied(
        self, encoded: Encoded, sites: IntArray, n_draws: int, rng: np.random.Generator
    ) -> FloatArray:
        draws = self.draw_coefficients(encoded, n_draws, rng)
        counts = np.zeros((len(draws), encoded.known_present[0].size))
        for block in encoded.problem.take(sites).blocks:
            size = max(1, 4 * BLOCK_SIZE // (1 + block.n_rows))
            for first in range(0, len(draws), size):
                chance = block.presence(block.predictors(draws[first : first + size]))
                counts[first : first + size] += count_occupied(block, chance, rng)
        return counts
