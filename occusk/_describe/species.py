"""Tables and remarks that describe a model of interacting species."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from occusk._describe.results import Results, Rows
from occusk._encoding.species import read_species


@dataclass(frozen=True, eq=False)
class SpeciesResults(Results):
    @property
    def histories(self) -> Any:
        """(n_sites, n_visits): whether any species was detected."""
        return read_species(self.y).pooled

    def predictions(self, X: pd.DataFrame) -> pd.DataFrame:
        """Return each species' marginal occupancy, with its interval."""
        table = self.intervals(X)
        labels = [f"{name}_{column}" for name in table.index.unique(-1) for column in table]
        return pd.DataFrame(table.to_numpy().reshape(len(X), -1), X.index, labels)

    def _naive(self) -> Rows:
        return {}

    def _occupied(self) -> str:
        surveyed = np.asarray(self.used.any(axis=1))
        X, y = self.X[surveyed], self.y[surveyed]
        names, seen = (
            self.fit.encoder.structure.sets["occupancy"],
            self.fit.encode(X, y).known_present,
        )
        counts = zip(names, seen.sum(axis=0), self.model.predict_presence(X, y).T, strict=True)
        parts = (
            f"{name} at {n} and estimated at {np.nansum(each):.1f}" for name, n, each in counts
        )
        return f"Of {len(X)} surveyed sites, detected: {'; '.join(parts)}."
