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
from occusk._fit.base import Fit, Folds, Statistic, count_occupied, normal_quantile
from occusk._fit.derived import Derived
from occusk._numerics.core.links import Link
from occusk._numerics.core.problem import BLOCK_SIZE, Predictors, Problem
from occusk._numerics.optimize.search import Search
from occusk._typing import BoolArray, FloatArray, IntArray

#: On the scale of a link, a standard error past this says that the data hold no information.
_UNINFORMATIVE_SE = 100.0
#: `_raise_upper_limit` ignores a smaller rise in probability, and a smaller margin on the link
#: scale. It raises a limit to at most `_MOST_MARGINS` margins above the estimate.
_SMALL_RISE, _SMALL_MARGIN, _MOST_MARGINS = 0.01, 0.1, 3.0


def _raise_upper_limit(
    table: FloatArray, link: Link, predictor: FloatArray, margin: FloatArray, parts: FloatArray
) -> None:
    """Raise, in place, the upper limits of occupancy where detection is poorly known.

    The data fix ψ times the chance of any detection. So an error in detection is about normal in
    1/ψ, and reaches much further up than it does on the scale of the link. `margin` is the
    interval's half-width on the link scale. The part of it that is due to detection, the norm of
    `parts`, is taken on the scale of 1/ψ, and combined with the rest as a root sum of squares. A
    limit that would rise by less than `_SMALL_RISE` stays as it is.
    """
    due = np.sqrt(np.einsum("ij,ij->j", parts, parts))
    if due.max(initial=0.0) < _SMALL_MARGIN:
        return
    psi = np.maximum(table[:, 0], 1e-300)
    share = np.minimum(link.density(predictor) * due / psi, 1 - 1e-9)
    rest = link.inverse(predictor + np.sqrt(np.maximum(margin**2 - due**2, 0.0))) - psi
    upper = psi + np.hypot(psi * share / (1 - share), rest) - _SMALL_RISE
    furthest = link.inverse(predictor + _MOST_MARGINS * margin)
    np.fmax(table[:, 3], np.minimum(upper, furthest), out=table[:, 3])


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
            out[:, 0] = link.inverse(predictor)
            if root is None:
                out[:, 1:] = np.nan
            else:
                parts = root @ design.T
                se = np.sqrt(np.einsum("ij,ij->j", parts, parts))
                # At the boundary the delta method would claim certainty. So large an error puts
                # the probability at 0 or 1 with even odds, whose standard deviation is a half.
                out[:, 1] = link.density(predictor) * se
                if se.max() > _UNINFORMATIVE_SE and link.is_probability:
                    out[(se > _UNINFORMATIVE_SE) & (se > 3 * np.abs(predictor)), 1] = 0.5
                se *= z
                out[:, 2] = link.inverse(predictor - se)
                out[:, 3] = link.inverse(predictor + se)
                if ridge is not None:
                    _raise_upper_limit(out, link, predictor, se, z * ridge @ design.T)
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
        variance, linear = np.zeros(estimate.shape), encoded.problem.with_extras(())
        for axis in self.covariance_root.T:
            reach = max(np.abs(part).max(initial=0.0) for part in linear.predictors(axis))
            step = 1e-4 / max(reach, 1.0)
            change = at(self.coefficients + step * axis) - at(self.coefficients - step * axis)
            variance += (change / (2 * step)) ** 2
        return Derived(estimate, np.sqrt(variance))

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
