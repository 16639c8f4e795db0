"""Tables and remarks that describe a community model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from occusk import inference
from occusk._describe.results import COLUMNS, Results, Rows, records
from occusk._encoding.species import species_labels
from occusk._fit import Estimator
from occusk._fit.draws import describe


class FittedCommunity(Estimator, Protocol):
    """The attributes and methods that a community adds to an estimator."""

    species_: pd.Index

    def species_summary(self, level: float) -> pd.DataFrame: ...
    def group_summary(self, level: float) -> pd.DataFrame: ...
    def predict_richness(self, X: Any, y: Any = None, **options: Any) -> pd.DataFrame: ...


def _rows(table: pd.DataFrame) -> Rows:
    return {" ".join(map(str, key)): row.tolist() for key, row in table[COLUMNS].iterrows()}


@dataclass(frozen=True, eq=False)
class CommunityResults(Results):
    model: FittedCommunity

    @property
    def n_unseen(self) -> int:
        return int(self.model.get_params().get("n_unseen", 0))

    @cached_property
    def surveyed(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self.X[self.used.any(axis=1)], self.y[self.used.any(axis=1)]

    @cached_property
    def by_level(self) -> dict[str, pd.DataFrame]:
        model, grouped = self.model, self.model.get_params().get("groups") is not None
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
        found = self.fit.encode(self.X, self.y).detections
        return self.labelled(np.fmax.reduce(found, axis=2), species_labels(self.y))

    def intervals(self, X: pd.DataFrame, process: str = "occupancy") -> pd.DataFrame:
        """Return each site's richness, and then each species' ψ."""
        richness = self.model.predict_richness(X, level=self.level, random_state=self.seed)
        names = [f"psi_{name}" for name in self.model.species_]
        psi = pd.DataFrame(self.model.predict(X), richness.index, names)
        return pd.concat([richness.add_prefix("richness_"), psi], axis=1)

    def headline(self) -> str:
        fit = self.fit
        if fit.is_posterior:
            last = f"R-hat at most {self.diagnosed['r_hat'].max():.3f}"
        else:
            last = f"AIC {fit.criteria['aic']:.2f}"
        return (
            f"{len(self.model.species_)} species, {fit.n_sites} sites, {fit.n_visits} visits. "
            f"Log-likelihood {fit.log_likelihood:.5f}, {last}."
        )

    def tables(self) -> dict[str, Rows]:
        """Return the community's coefficients, the groups' and species', and richness."""
        links = " and ".join(dict.fromkeys(link.name for link in self.fit.encoder.links.values()))
        scale, summary = f"({links} scale)", self.summary
        total = summary.index.get_level_values(0) == "richness"
        tables = {f"Community means, and spreads {scale}": _rows(summary[~total])}
        tables = tables if self.fit.is_posterior else self.coefficients()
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
        encoded, structure = self.fit.encode(*self.surveyed), self.fit.encoder.structure
        problem, detected = encoded.problem, encoded.detections == 1
        k = problem.n_hidden
        shares = 1.0 * ~np.isnan(problem.histories.values[:, problem.visit_rows(k)])
        with np.errstate(invalid="ignore"):  # A species that was never looked for has no mean.
            shares /= shares.sum(axis=1, keepdims=True)

        def means(at: Any) -> Any:
            p = np.vecdot(problem.links[k].inverse(at[k]), shares)
            return np.stack([problem.occupied(at).mean(axis=-1), p], axis=1)

        psi, p = describe(np.asarray(self.fit.derive(encoded, means).draws), self.level).tolist()
        names, sites = self.model.species_, detected.any(axis=1).sum(axis=0)
        own = detected.sum(axis=0) * np.reshape(
            structure.visits_of(structure.processes[k]), (-1, 1)
        )
        visits, symbol = own.sum(axis=0), structure.symbols[structure.processes[k]]
        tables = {
            "Mean occupancy (psi) by species": {
                f"{n}, detected at {k} sites": row
                for n, k, row in zip(names, sites, psi, strict=True)
            },
            f"Mean detection ({symbol}) by species": {
                f"{n}, {k} detections": row for n, k, row in zip(names, visits, p, strict=True)
            },
        }
        if structure.n_seasons > 1:
            options: Any = {"level": self.level, "sample_weight": 1}
            change = inference.change(self.model, self.surveyed[0], **options)
            index = inference.indicator(self.model, self.surveyed[0], **options)
            first, last = index.index[[0, -1]]
            ratios = change.xs("ratio", level="quantity")
            for title, table in (f"Ratio of {last} to {first}", ratios), ("Indicator", index):
                tables[title] = {str(label): row.tolist() for label, row in table.iterrows()}
        return tables

    def remarks(self) -> list[str]:
        means = self.richness.dropna().mean()
        remark = (
            f"On average {means.detected:.1f} species were detected at a site, of an estimated "
            f"{means.estimate:.1f}."
        )
        if self.model.get_params().get("n_unseen") == 0:
            remark += " Species detected nowhere are not counted: to estimate them, set n_unseen."
        return [remark]

    def record(self) -> dict[str, Any]:
        levels = {f"{level}_params": records(table) for level, table in self.by_level.items()}
        return super().record() | {"n_species": len(self.model.species_)} | levels
