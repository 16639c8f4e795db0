"""Tables and remarks that describe a community model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from occusk._describe.results import COLUMNS, Results, Rows, records
from occusk._encoding.species import read_species
from occusk._fit import Estimator
from occusk._fit.draws import describe


class Community(Estimator, Protocol):
    """The attributes and methods that `CommunityOccupancy` adds to an estimator."""

    species_: pd.Index
    groups_: pd.Series | None
    n_unseen: int

    def species_summary(self, level: float) -> pd.DataFrame: ...
    def group_summary(self, level: float) -> pd.DataFrame: ...
    def predict_richness(self, X: Any, y: Any = None, **options: Any) -> pd.DataFrame: ...


def _rows(table: pd.DataFrame) -> Rows:
    return {" ".join(map(str, key)): row.tolist() for key, row in table[COLUMNS].iterrows()}


@dataclass(frozen=True, eq=False)
class CommunityResults(Results):
    model: Community

    @cached_property
    def surveyed(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self.X[self.used.any(axis=1)], self.y[self.used.any(axis=1)]

    @cached_property
    def by_level(self) -> dict[str, pd.DataFrame]:
        model, grouped = self.model, self.model.groups_ is not None
        groups = {"group": model.group_summary(self.level)} if grouped else {}
        return groups | {"species": model.species_summary(self.level)}

    @cached_property
    def richness(self) -> pd.DataFrame:
        options: Any = {"level": self.level, "random_state": self.seed}
        return self.model.predict_richness(*self.surveyed, **options)

    @property
    def diagnosed(self) -> pd.DataFrame:
        return pd.concat([self.summary, *self.by_level.values()], ignore_index=True)

    @property
    def histories(self) -> Any:
        """(n_sites, n_visits): whether any species was detected."""
        return read_species(self.y).pooled

    def intervals(self, X: pd.DataFrame, process: str = "occupancy") -> pd.DataFrame:
        """Return each site's richness, and then each species' ψ."""
        richness = self.model.predict_richness(X, level=self.level, random_state=self.seed)
        names = [f"psi_{name}" for name in self.model.species_]
        psi = pd.DataFrame(self.model.predict(X), richness.index, names)
        return pd.concat([richness.add_prefix("richness_"), psi], axis=1)

    def headline(self) -> str:
        model = self.model
        r_hat = self.diagnosed["r_hat"].max()
        return (
            f"{len(model.species_)} species, {self.fit.n_sites} sites, {self.fit.n_visits} visits. "
            f"Log-likelihood {self.fit.log_likelihood:.5f}, R-hat at most {r_hat:.3f}."
        )

    def tables(self) -> dict[str, Rows]:
        """Return the community's coefficients, the groups' and species', and richness."""
        scale, summary = f"({self.fit.link_of('occupancy').name} scale)", self.summary
        total = summary.index.get_level_values(0) == "richness"
        tables = {f"Community means, and spreads {scale}": _rows(summary[~total])}
        if "group" in self.by_level:
            tables[f"By group {scale}"] = _rows(self.by_level["group"])
        tables |= self._by_species()
        rows = {"in the community": summary[total][COLUMNS].iloc[0].tolist()} if total.any() else {}
        ordered = self.richness.sort_values("estimate")[COLUMNS].to_numpy().tolist()
        places = {"poorest": 0, "median": len(ordered) // 2, "richest": -1}
        rows |= {f"at the {name} site": ordered[place] for name, place in places.items()}
        return tables | {"Number of species": rows}

    def _by_species(self) -> dict[str, Rows]:
        """Return each species' mean ψ over the surveyed sites, and mean p over their visits."""
        encoded = self.fit.encode(*self.surveyed)
        detected = encoded.y == 1

        def means(predictors: Any) -> Any:
            pairs = zip(encoded.problem.links, predictors, strict=True)
            return np.stack([link.inverse(each).mean(axis=-1) for link, each in pairs], axis=1)

        psi, p = describe(np.asarray(self.fit.derive(encoded, means).draws), self.level).tolist()
        names, sites, visits = (
            self.model.species_,
            detected.any(axis=1).sum(axis=0),
            detected.sum(axis=(0, 1)),
        )
        return {
            "Mean occupancy (psi) by species": {
                f"{n}, detected at {k} sites": row
                for n, k, row in zip(names, sites, psi, strict=True)
            },
            "Mean detection (p) by species": {
                f"{n}, {k} detections": row for n, k, row in zip(names, visits, p, strict=True)
            },
        }

    def remarks(self) -> list[str]:
        means = self.richness.mean()
        remark = (
            f"On average {means.detected:.1f} species were detected at a site, of an estimated "
            f"{means.estimate:.1f}."
        )
        if not self.model.n_unseen:
            remark += " Species detected nowhere are not counted: to estimate them, set n_unseen."
        return [remark]

    def record(self) -> dict[str, Any]:
        levels = {f"{level}_params": records(table) for level, table in self.by_level.items()}
        return super().record() | {"n_species": len(self.model.species_)} | levels
