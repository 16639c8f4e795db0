"""Tables and remarks that describe a model of several seasons."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from occusk import inference
from occusk._describe.results import Results, Rows, records
from occusk._fit import Model


def _estimates(model: Model, X: pd.DataFrame, weights: Any) -> pd.Series:
    return inference.trend(model, X, sample_weight=weights)["estimate"]


@dataclass(frozen=True, eq=False)
class SeasonResults(Results):
    @cached_property
    def trend(self) -> pd.DataFrame:
        """The share of the surveyed sites that the model expects to be occupied."""
        surveyed = np.asarray(self.used.any(axis=1))
        X, weights = self.X[surveyed], self.sample_weight
        weights = None if weights is None else weights[surveyed]
        if self.n_bootstrap:
            return self.bootstrap(partial(_estimates, X=X, weights=weights))
        return inference.trend(self.model, X, level=self.level, sample_weight=weights)

    def tables(self) -> dict[str, Rows]:
        rows = {f"season {label}": row.tolist() for label, row in self.trend.iterrows()}
        return super().tables() | {"Expected share of sites occupied": rows}

    def predictions(self, X: pd.DataFrame) -> pd.DataFrame:
        """Return the first season's occupancy with its interval, and then that of each season."""
        occupied = self.model.predict_states(X).iloc[:, 1:].sum(axis=1, skipna=False).to_numpy()
        names = [f"psi_{label}" for label in self.trend.index]
        table = self.intervals(X)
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
        return super().record() | {"trend": records(self.trend)}
