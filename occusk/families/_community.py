"""Many species, each with its own coefficients around those of the community."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from occusk._arguments import check_count
from occusk._encoding.community import read_traits
from occusk._encoding.histories import Records
from occusk._encoding.species import read_species, species_labels, species_names
from occusk._encoding.structure import Structure
from occusk._typing import FloatArray
from occusk.families._base import Family, checked
from occusk.families._single import SingleSeason


class Community(Family):
    """Many species under one family, so that rare ones borrow from the rest.

    Every coefficient varies among the species, normally and independently, around the community's
    mean (Dorazio and Royle 2005). Each species has its own random effects, series, fields and
    departure from any smooth curve, with variances that the species have in common. A term inside
    `shared(…)` is the same for them all. `OccupancyMLE`, `OccupancyGAM` and `BayesianOccupancy` fit
    it, and their predictions gain a last axis of species.

    `y` is a frame whose first level of columns is the species, a dict from species to histories, or
    an array with species last. NaN marks a visit on which a species was not looked for.

    Parameters
    ----------
    family : family or None
        The model of one species, with its observation model. None is `SingleSeason()`.
    n_factors : int
        The number of latent factors. They are unmeasured covariates of sites, on which each species
        has loadings in occupancy. They need `BayesianOccupancy`.
    factor_field : str or None
        A term such as `"gp(east, north)"`, which makes the factors spatial.
    traits : DataFrame or None
        Indexed by species. A formula may use its columns, as in `"elev * mass"`.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_community
    >>> X, y = make_community(8, 100, random_state=0)
    >>> model = OccupancyMLE("elev", "wind", family=Community()).fit(X, y)
    >>> model.species_params_.shape, model.predict(X).shape
    ((8, 4), (100, 8))
    """

    _is_community = True

    def __init__(
        self,
        family: Family | None = None,
        *,
        n_factors: int = 0,
        factor_field: str | None = None,
        traits: Any = None,
    ) -> None:
        self.family = family
        self.n_factors = n_factors
        self.factor_field = factor_field
        self.traits = traits

    @property
    def _inner(self) -> Family:
        family = SingleSeason() if self.family is None else checked(self.family)
        if family._joint or family._is_community:
            raise ValueError(
                f"Community takes a family of one species, not {type(family).__name__}."
            )
        return family

    def _records(self) -> Records:
        return self._inner._records()

    def _read(self, y: Any) -> FloatArray:
        return read_species(y, records=self._records()).values

    def _structure(self, y: Any, cells: FloatArray) -> Structure:
        species, named = species_names(y)
        check_count("n_factors", self.n_factors, 0)
        if self.n_factors >= len(species):
            raise ValueError(f"n_factors must be below the number of species, {len(species)}.")
        if self.factor_field is not None and not self.n_factors:
            raise ValueError("factor_field makes the latent factors spatial. Give n_factors too.")
        # The family sees the records of all the species, as it may choose its processes by them.
        inner = self._inner._structure(species_labels(y), np.vstack([*np.moveaxis(cells, 2, 0)]))
        if inner.chain.outcomes:
            raise ValueError(
                "verified= gives a clip one verdict, which cannot hold for every species of a "
                "Community. Leave it out, or fit the species one at a time."
            )
        paths = {name: inner.parameters.get(name, name) for name in inner.formulas}
        return replace(
            inner,
            parameters={name: path and f"family__{path}" for name, path in paths.items()},
            species=species,
            species_named=named,
            traits=read_traits(self.traits, species, named),
            n_factors=int(self.n_factors),
            factor_field=self.factor_field,
        )

    def _blank(self, n_visits: int, processes: Collection[str]) -> FloatArray:
        raise ValueError("Surveys are planned for one species. Give a family of one.")
