"""Tables and remarks that describe a model of several seasons."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from occusk import inference
from occusk._describe.results import Results, Rows, records
from occusk._fit import Model


def _estimates(function: Any, model: Model, X: pd.DataFrame, weights: Any) -> pd.Series:
    return function(model, X, sample_weight=weights)["estimate"]


@dataclass(frozen=True, eq=False)
class SeasonResults(Results):
    def _over_surveyed(self, function: Callable[..., pd.DataFrame]) -> pd.DataFrame:
        """Return `trend` or `change` over the surveyed sites, with any bootstrap."""
        surveyed = np.asarray(self.used.any(axis=1))
        X, weights = self.X[surveyed], self.sample_weight
        weights = None if weights is None else weights[surveyed]
        if self.n_bootstrap:
            return self.bootstrap(partial(_estimates, function, X=X, weights=weights))
        return function(self.model, X, level=self.level, sample_weight=weights)

    @cached_property
    def trend(self) -> pd.DataFrame:
        """The share of the surveyed sites that the model expects to be occupied."""
        return self._over_surveyed(inference.trend)

    @cached_property
    def change(self) -> pd.DataFrame:
        return self._over_surveyed(inference.change)

    def tables(self) -> dict[str, Rows]:
        rows = {f"season {label}": row.tolist() for label, row in self.trend.iterrows()}
        first, last = self.trend.index[[0, -1]]
        names = f"ratio of {last} to {first}", "mean ratio per season"
        changes = dict(zip(names, self.change.to_numpy().tolist(), strict=True))
        return super().tables() | {"Expected share of sites occupied": rows, "Its change": changes}

    def predictions(self, X: pd.DataFrame) -> pd.DataFrame:
        """Return the occupancy of each season, with an interval for each or for the first."""
        table, seasons = self.intervals(X), self.fit.encoder.structure.seasons.labels
        if self.fit.encoder.structure.chain.is_memoryless:
            names = [f"{n}_{label}" for label in seasons for n in ("psi", "se", "lower", "upper")]
            return pd.DataFrame(table.to_numpy().reshape(len(X), -1), X.index, names)
        occupied = self.model.predict_states(X).iloc[:, 1:].sum(axis=1, skipna=False).to_numpy()
        names = [f"psi_{label}" for label in seasons]
        return table.assign(**dict(zip(names, occupied.reshape(len(X), -1).T, strict=True)))

    def _naive(self) -> Rows:
        return {}

    def _occupied(self) -> str:
        total = self.fit.encoder.structure.seasons.total
        detected = self.detections & self.used
        seen, surveyed = ((total(cells) > 0).sum(axis=0) for cells in (detected, self.used))
        if not self.tells_detections:
            return f"Season by season, {', '.join(map(str, surveyed))} sites were surveyed."
        counts = ", ".join(f"{a} of {b}" for a, b in zip(seen, surveyed, strict=True))
        return f"Season by season, detected at {counts} surveyed sites."

    def record(self) -> dict[str, Any]:
        return super().record() | {"trend": records(self.trend), "change": records(self.change)}
