"""The fit of a multi-species model: predictions with a species axis, and species richness.

Unseen species are those never recorded, which data augmentation adds. An array called `numbered`
holds draws of species' coefficients, with the index of the posterior draw as a last column.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from occusk._arguments import listing
from occusk._encoding.encoder import Encoded, scatter
from occusk._encoding.extrapolation import check_ranges
from occusk._fit.base import INTERVAL_COLUMNS
from occusk._fit.mixed import MixedDrawsFit
from occusk._numerics.community.chain import Draws
from occusk._numerics.community.richness import count_species, count_unseen, describe_counts
from occusk._numerics.community.survey import CommunitySurvey
from occusk._numerics.core.histories import Histories
from occusk._numerics.core.problem import Extra, Problem
from occusk._numerics.mixed.terms import Mixed
from occusk._numerics.single.likelihood import presence
from occusk._typing import BoolArray, FloatArray, IntArray, TableLike

#: A detection predictor so low that a miss is certain, under every link.
_UNDETECTABLE = -500.0
#: The most richness counts (draws times sites) that are held in memory at once.
_MOST_COUNTS = 1_000_000


@dataclass(eq=False, kw_only=True)
class CommunityFit(MixedDrawsFit):
    """A fit whose predictions use the posterior draws of every species' coefficients."""

    community: Draws

    @property
    def species(self) -> pd.Index:
        return self.encoder.structure.species

    def richness(
        self, X: TableLike, y: Any, species: Any, level: float, rng: np.random.Generator
    ) -> pd.DataFrame:
        """Return the number of species at each site, with limits. It is conditional on any y."""
        chosen = self._positions(species)
        seed = int(rng.integers(2**63))
        count = partial(self._count, chosen, species is None, level, seed)
        size = max(1, _MOST_COUNTS // len(self.kept))
        parts = [np.empty((0, 4))]
        if y is None:
            design, known, index, extra, extrapolates = self.rows(X, "occupancy")
            if extrapolates:
                check_ranges(self.encoder, X, "occupancy")
            for first in range(0, len(design), size):
                run = slice(first, first + size)
                chance = partial(self._occupancy, design[run], extra.take(run))
                parts.append(count(chance, chance, min(size, len(design))))
            return pd.DataFrame(scatter(np.vstack(parts), known), index, INTERVAL_COLUMNS)

        encoded = self.encode(X, y)
        # A detection counts even on a visit that the model could not use.
        detected = (encoded.y == 1).any(axis=1)[:, chosen]
        usable = detected[encoded.sites].T
        for first in range(0, usable.shape[1], size):
            sites = np.arange(first, min(first + size, usable.shape[1]))
            part = encoded.problem.take(sites).select(chosen)
            missed = np.zeros((1, len(part.detection)), dtype=bool)
            blank = part.with_histories(Histories.of(part.visits, missed))
            chances = (
                partial(self._presence, part, usable[:, sites]),
                partial(self._presence, blank, False),
            )
            parts.append(count(*chances, len(sites) + len(part.detection)))
        values = scatter(np.vstack(parts), encoded.sites)
        table = pd.DataFrame(values, encoded.table.index, INTERVAL_COLUMNS)
        return table.assign(detected=detected.sum(axis=1))

    def mean_species(self) -> MixedDrawsFit:
        """Return the fit of a species whose coefficients are the community's means."""
        own: dict[str, Any] = {f.name: getattr(self, f.name) for f in fields(MixedDrawsFit)}
        layout = self.encoder.layout
        layout = replace(layout, structure=replace(layout.structure, species=None))
        own["encoder"] = replace(self.encoder, layout=layout)
        return MixedDrawsFit(**own)

    def _positions(self, species: Any) -> IntArray:
        if species is None:
            return np.arange(len(self.species))
        names = list(dict.fromkeys([species] if np.isscalar(species) else species))
        if unknown := [name for name in names if name not in self.species]:
            raise ValueError(
                f"The model has no species {listing(map(repr, unknown))}. Its species are "
                f"{listing(self.species)}."
            )
        return np.asarray(self.species.get_indexer(names))

    def _count(
        self,
        chosen: IntArray,
        with_unseen: bool,
        level: float,
        seed: int,
        recorded: Callable[[FloatArray], FloatArray],
        unseen: Callable[[FloatArray], FloatArray],
        per_row: int,
    ) -> FloatArray:
        """Summarise richness, from functions that give recorded and unseen species' presence."""
        draws, rng = self.community, np.random.default_rng(seed)
        numbers, sizes = np.arange(len(self.kept)), draws.n_unseen.ravel().astype(np.intp)
        labels = np.broadcast_to(numbers[:, None], (len(numbers), len(chosen)))
        numbered = np.dstack([self._by_species[:, chosen], labels])
        mean, counts = count_species(recorded, numbered, per_row, rng)
        if with_unseen and len(draws.unseen):
            numbered = np.column_stack([draws.unseen, numbers.repeat(sizes)])
            more = count_unseen(unseen, numbered, draws.n_unseen.ravel(), per_row, rng)
            mean, counts = mean + more[0], counts + more[1]
        return describe_counts(mean, counts, level)

    def _predictor_of(
        self, numbered: FloatArray, design: FloatArray, extra: Extra, process: str
    ) -> FloatArray:
        """Return a process's linear predictor, from (n_draws, n_species, n_terms + 1) values."""
        predictor = numbered[..., self.encoder.positions(process)] @ design.T
        if not predictor.size:
            return predictor
        return self.with_effects(predictor, extra, process, numbered[:, 0, -1].astype(np.intp))

    def _occupancy(self, design: FloatArray, extra: Extra, numbered: FloatArray) -> FloatArray:
        predictor = self._predictor_of(numbered, design, extra, "occupancy")
        return self.problem.links[0].inverse(predictor)

    def _presence(
        self, problem: Problem, seen: BoolArray | bool, numbered: FloatArray
    ) -> FloatArray:
        """Return each species' probability of presence given its history, and 1 where `seen`."""
        parts = zip(problem.designs, problem.added, self.encoder.processes, strict=True)
        occupancy, detection = (self._predictor_of(numbered, *part) for part in parts)
        detection = _mask_unrecorded(problem.histories, detection)
        return np.where(
            seen, 1.0, presence(problem.histories, problem.links[0], occupancy, detection)
        )

    def term_weights(self) -> FloatArray:
        """Return (n_surveyed, n_species): the site's weight, or 0 for a species not looked for."""
        problem, visits = self.problem, self.problem.visits
        recorded = visits.sum_by_site(~np.isnan(problem.histories.values)) > 0
        return np.asarray((problem.weights * recorded).T[visits.counts > 0])

    @property
    def _by_species(self) -> FloatArray:
        species = self.community.species
        return species.reshape(-1, *species.shape[2:])

    def effects(self) -> FloatArray:
        return np.asarray(self._by_species.mean(axis=0))

    def predictor(self, design: FloatArray, process: str, chosen: IntArray | slice) -> FloatArray:
        own = self._by_species[chosen, :, self.encoder.positions(process)]
        predictor = np.dot(own.reshape(-1, own.shape[2]), design.T)
        return np.asarray(predictor.reshape(*own.shape[:2], len(design)))

    def predictor_draws(
        self, problem: Problem, chosen: IntArray | slice
    ) -> tuple[FloatArray, FloatArray]:
        occupancy, detection = super().predictor_draws(problem, chosen)
        return occupancy, _mask_unrecorded(problem.histories, detection)

    def draw_occupied(
        self, encoded: Encoded, sites: IntArray, n_draws: int, rng: np.random.Generator
    ) -> NoReturn:
        raise ValueError(
            "This counts the sites of one species. For a community, predict_richness(X, y) counts "
            "species, and predict_presence(X, y).sum(axis=0) gives each one's occupied sites."
        )


def _mask_unrecorded(histories: Histories, detection: FloatArray) -> FloatArray:
    """Let a species be undetectable on the visits where it was not looked for."""
    if histories.recorded is not None:
        np.copyto(detection, _UNDETECTABLE, where=~histories.recorded)
    return detection


def log_likelihood_at(encoded: Encoded, species: FloatArray, effects: FloatArray) -> float:
    """Return the log-likelihood at these coefficients of the species, and shared effects."""
    problem, mixed = encoded.problem, Mixed(encoded.problem, [])
    if len(effects):
        offset = mixed.offset + mixed.matrix[:, problem.n_coefficients :] @ effects
        problem = problem.with_extras([*map(Extra, np.split(offset, [problem.n_sites]))])
    return float(CommunitySurvey.of(problem).log_likelihood(species).sum())
