"""A few species whose presences depend on one another."""

from collections.abc import Collection, Mapping
from itertools import combinations, compress
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import listing
from occusk._encoding.seasons import Seasons
from occusk._encoding.species import read_species, species_names
from occusk._encoding.structure import Structure
from occusk._numerics.core.links import LOG, LOGIT
from occusk._numerics.latent.species import InteractingSpecies
from occusk._typing import FloatArray
from occusk.families._base import Family

_MOST_SPECIES = 8


def _pair(given: Any, species: pd.Index) -> tuple[int, int]:
    """Return the positions of ("fox", "cat") or "fox:cat", in either order."""
    names, labels = given.split(":") if isinstance(given, str) else given, [*map(str, species)]
    places = [labels.index(str(name)) for name in np.ravel(names) if str(name) in labels]
    if np.size(names) != 2 or len(set(places)) != 2:
        raise ValueError(f"{given!r} is not a pair of the species, which are {listing(species)}.")
    return min(places), max(places)


class Cooccurrence(Family):
    """Two to eight species, with an interaction for each pair (Rota et al. 2016).

    `y` is as for `Community`. The estimator's `occupancy` and `detection` are each a
    formula that gives every species its own coefficients, or a dict from species to formulas. Those
    of occupancy are log-odds where all the other species are absent. `predict` is marginal, with a
    last axis of species; see also `occusk.inference.conditional_occupancy`.

    Parameters
    ----------
    interaction : str, list or dict
        The formula of each pair's log odds ratio, or a dict from pairs to formulas.
    pairs : "all" or list
        Those that interact, as in `[("fox", "cat")]`. With `[]` the species are independent.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_cooccurrence_survey
    >>> X, y = make_cooccurrence_survey(500, random_state=0)
    >>> model = OccupancyMLE("elev", "1", family=Cooccurrence()).fit(X, y)
    >>> list(model.params_["interaction"].index)
    ['[a:b] Intercept', '[a:c] Intercept', '[b:c] Intercept']
    """

    _joint = True

    def __init__(self, interaction: Any = "1", pairs: Any = "all") -> None:
        self.interaction = interaction
        self.pairs = pairs

    def _read(self, y: Any) -> FloatArray:
        return read_species(y).values

    def _structure(self, y: Any, cells: FloatArray) -> Structure:
        (species, named), n = species_names(y), cells.shape[2]
        if not 2 <= n <= _MOST_SPECIES:
            raise ValueError(
                f"y has {n} species, but Cooccurrence takes 2 to {_MOST_SPECIES}: each one doubles "
                "the states. For more, use Community."
            )
        pairs, formula = list(combinations(range(n), 2)), self.interaction
        if not np.array_equal(np.array(self.pairs, dtype=object), "all"):
            if not isinstance(self.pairs, list | tuple | set):
                raise ValueError(f"pairs must be 'all' or a list of pairs, not {self.pairs!r}.")
            pairs = sorted({_pair(pair, species) for pair in self.pairs})
        label = "{0[0]}:{0[1]}".format
        if isinstance(formula, Mapping):
            formula = {label(species[[*_pair(k, species)]]): v for k, v in formula.items()}
        labels = pd.Index([label(species[[*pair]]) for pair in pairs], name="pair")
        sets = {"occupancy": species, "interaction": labels, "detection": species}
        symbols = {
            f"{name}[{member}]": f"{symbol}[{member}]"
            for (name, members), symbol in zip(sets.items(), ("psi", "eta", "p"), strict=True)
            for member in members
        }
        present = np.arange(2**n)[:, None] >> np.arange(n) & 1
        states = tuple(" + ".join(map(str, compress(species, row))) or "empty" for row in present)
        return Structure(
            symbols,
            InteractingSpecies(states, n, tuple(pairs)),
            Seasons((1,), (cells.shape[1],)),
            {"interaction": formula},
            fixed_links={"occupancy": LOGIT} | ({"interaction": LOG} if pairs else {}),
            species=species,
            species_named=named,
            interacting=True,
            sets=sets,
            effects=("interaction",),
        )

    def _blank(self, n_visits: int, processes: Collection[str]) -> FloatArray:
        return np.zeros((n_visits, 2))
