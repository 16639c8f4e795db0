"""The methods of an estimator that can fit a community."""

from typing import Any

import pandas as pd

from occusk._arguments import check_level
from occusk._encoding.encoder import Encoded
from occusk._estimation.community_checks import warn_by_species
from occusk._fit import Fit, normal_quantile
from occusk._fit.community import CommunityFit
from occusk._fit.draws import summary_table
from occusk._fit.richness import richness
from occusk._runtime import as_generator
from occusk._typing import Seed, TableLike
from occusk.models._base.estimator import OccupancyEstimator


def by_level(names: pd.Index, terms: pd.Index) -> pd.MultiIndex:
    """Return the index of each term under each species or group."""
    rows = [(name, *term) for name in names for term in terms]
    return pd.MultiIndex.from_tuples(rows, names=[names.name, "process", "term"])


class CommunityEstimator(OccupancyEstimator):
    """Adds each species' results, and richness, to an estimator whose fit is of a community."""

    @property
    def _community(self) -> CommunityFit:
        if not isinstance(self._fitted, CommunityFit):
            raise ValueError("This needs a community. Give family= occusk.families.Community().")
        return self._fitted

    def _store(self, encoded: Encoded, fit: Fit, n_iter: int) -> None:
        for name in "species_", "species_params_":
            self.__dict__.pop(name, None)
        super()._store(encoded, fit, n_iter)
        if isinstance(fit, CommunityFit):
            self.species_ = fit.species
            self.species_params_ = pd.DataFrame(fit.effects(), fit.species, fit.encoder.terms)
            warn_by_species(encoded, fit)

    def species_summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return each species' coefficients with intervals, indexed by (species, process, term).

        It needs a community. The effects of any traits are included in them.
        """
        fit = self._community
        names = by_level(fit.species, fit.encoder.terms)
        table = summary_table(names, fit.species_draws, fit.species_diagnostics, level)
        if not fit.is_posterior:
            table["se"] = fit.species_draws.std(axis=(0, 1)).ravel()
            margin = normal_quantile(level) * table["se"]
            table["lower"], table["upper"] = table["estimate"] - margin, table["estimate"] + margin
        return table

    def predict_richness(
        self,
        X: TableLike,
        y: Any = None,
        *,
        species: Any = None,
        season: Any = None,
        level: float = 0.95,
        random_state: Seed = 0,
    ) -> pd.DataFrame:
        """Return the number of species at each site, with an interval for the actual count.

        Parameters
        ----------
        X : frame, array or None
        y : optional
            The histories of these sites. With them, a species detected at a site counts there for
            certain, and the others by their chance of having been missed. Without them the sites
            are taken as unsurveyed, and the columns of detection are not needed.
        species : list, optional
            The species to count, such as one guild. By default all do, unseen ones included.
        season : label, optional
            Over several seasons, the one to give. A later label than the last is a forecast.
        level : float
        random_state : int, generator or None

        Returns
        -------
        DataFrame
            `estimate, se, lower, upper` for each row of X, or each (site, season), NaN where a
            covariate is missing; and with `y`, the number `detected`.
        """
        check_level(level)
        seed = int(as_generator(random_state).integers(2**63))
        return richness(self._community, X, y, species, season, level, seed)
