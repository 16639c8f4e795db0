"""The fit of the two-stage ratio estimator of occupancy, ψ = P(ever detected) / θ.

θ is the probability of at least one detection at an occupied site. The occupancy coefficients
describe P(ever detected), and not ψ itself.
"""

from dataclasses import dataclass
from itertools import cycle, islice
from typing import Any

import numpy as np
import pandas as pd

from occusk._encoding.encoder import Encoded
from occusk._fit.base import normal_quantile
from occusk._fit.point import PointFit
from occusk._numerics.core.links import LOGIT
from occusk._numerics.core.problem import Predictors
from occusk._numerics.single.two_stage import VisitPatterns
from occusk._runtime import held_warnings, warn
from occusk._typing import FloatArray, IntArray, TableLike
from occusk.exceptions import BoundaryWarning

#: The likelihood takes a clipped ratio as this near to 0 or 1, so that its logit is finite.
_EDGE = 1e-12
#: Each draw of the ratio takes a whole prediction, so only this many are made.
_MOST_REPLICAS = 400


@dataclass(eq=False, kw_only=True)
class RatioFit(PointFit):
    """A ratio estimate. It has no `refit`, since its coefficients do not give ψ by the link."""

    is_linear = False
    #: The survey's patterns of visits.
    effort: VisitPatterns
    _KEPT = ("encoder", "effort")

    def _ratio(self, X: TableLike) -> FloatArray:
        """Return the ratio estimate of each site, before it is clipped."""
        return super().predict(X, "occupancy") / self.effort.theta(self.predict(X, "detection"))

    def ratio_at(self, encoded: Encoded) -> FloatArray:
        table = encoded.table
        X = pd.DataFrame(index=table.index) if table.data is None else table.data
        return np.asarray(self._ratio(X)[encoded.sites])

    def predict(self, X: TableLike, target: str) -> FloatArray:
        return clip(self._ratio(X)) if target == "occupancy" else super().predict(X, target)

    def predict_interval(self, X: TableLike, target: str, level: float) -> pd.DataFrame:
        """Return intervals. For occupancy they combine the two stages' errors, as independent."""
        table = super().predict_interval(X, target, level)
        if target == "occupancy":
            table[:] = self._ratio_interval(X, table.to_numpy(), level)
        return table

    def _ratio_interval(self, X: TableLike, ever: FloatArray, level: float) -> FloatArray:
        """Divide the table of P(ever detected) by θ, and join their margins on the log scale."""
        assert self.covariance_root is not None
        rows, own = self.rows(X, "detection"), self.encoder.positions("detection")
        predictor = rows.extra.shifted(rows.design @ self.coefficients[own])

        def log_theta(move: Any) -> FloatArray:
            return np.log(self.effort.theta(rows.scatter(LOGIT.inverse(predictor + move))))

        variance = np.zeros(len(ever))
        for axis in np.linalg.qr(self.covariance_root[own].T, mode="r"):
            move = rows.design @ axis
            step = 1e-4 / max(1.0, np.nanmax(np.abs(move), initial=0.0))
            variance += ((log_theta(step * move) - log_theta(-step * move)) / (2 * step)) ** 2
        estimate, se, lower, upper = np.maximum(ever, 1e-300).T
        ratio, margin = estimate / np.exp(log_theta(0.0)), normal_quantile(level) * variance**0.5
        below, above = (np.hypot(np.log(limit / estimate), margin) for limit in (lower, upper))
        # The lower limit of a clipped ratio is measured from 1, or the interval could be empty.
        clipped = clip(ratio)
        limits = clipped * np.exp(-below), np.exp(np.minimum(np.log(ratio) + above, 0.0))
        return np.column_stack([clipped, ratio * np.hypot(se / estimate, variance**0.5), *limits])

    def predictors(self, encoded: Encoded) -> Predictors:
        psi = np.clip(self.ratio_at(encoded), _EDGE, 1 - _EDGE)
        return LOGIT.predictor(psi), super().predictors(encoded)[1]

    def site_scores(self, encoded: Encoded) -> FloatArray:
        # The ratio is NaN at a site with no visit and no detection covariates.
        return np.where(encoded.problem.visits.counts > 0, super().site_scores(encoded), 0.0)

    def draw_occupied(
        self, encoded: Encoded, sites: IntArray, n_draws: int, rng: np.random.Generator
    ) -> FloatArray:
        copies, counts = encoded.problem.weights[sites].astype(np.intp), []
        draws = self.draw_coefficients(encoded, min(n_draws, _MOST_REPLICAS), rng)
        with held_warnings(foreign=False):
            chances = [self.with_coefficients(draw).presence(encoded)[sites] for draw in draws]
        for chance in islice(cycle(chances), n_draws):
            counts.append(rng.binomial(copies, np.minimum(chance, 1.0)).sum())
        return np.array(counts, dtype=float)


def clip(ratio: FloatArray) -> FloatArray:
    """Cap the ratio at 1, with a warning if it exceeds that."""
    if n_over := np.count_nonzero(ratio > 1 + 1e-6):
        warn(
            f"The ratio estimate of occupancy exceeds 1 at {n_over} of {len(ratio)} sites (at most "
            f"{np.nanmax(ratio):.3g}) and is clipped there. second_stage='direct' stays within 0 "
            "and 1, and is more precise when detection is low.",
            BoundaryWarning,
        )
    return np.minimum(ratio, 1.0)
