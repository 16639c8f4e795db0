"""The number of species at each site, in each season, from the draws of a community."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import listing
from occusk._encoding.encoder import Encoded
from occusk._encoding.extrapolation import check_ranges
from occusk._encoding.projection import is_all, through_season
from occusk._encoding.usable import made_visits
from occusk._fit.community import CommunityFit
from occusk._fit.intervals import INTERVAL_COLUMNS
from occusk._numerics.community.richness import count_present, describe_counts, resampled
from occusk._numerics.core.histories import Histories
from occusk._numerics.core.problem import Problem
from occusk._numerics.single.likelihood import presence
from occusk._typing import BoolArray, FloatArray, IntArray, TableLike


def positions_of(species: Any, known: pd.Index) -> IntArray:
    """Return the positions of one species or a list of them. None is all."""
    if species is None:
        return np.arange(len(known))
    names = list(dict.fromkeys([species] if np.isscalar(species) else species))
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"The model has no species {listing(map(repr, unknown))}. Its species are "
            f"{listing(known)}."
        )
    return np.asarray(known.get_indexer(names))


def _of_unseen(fit: CommunityFit, part: Problem) -> Iterator[tuple[IntArray, FloatArray]]:
    """Yield draws with equally many unseen species, and their chances of being at the sites."""
    counts = fit.unseen_counts.ravel().astype(np.intp)
    starts = np.cumsum(counts) - counts
    blank = Histories.of(part.visits, np.zeros(part.n_visits, dtype=bool))
    for count in np.unique(counts[counts > 0]):
        for draws in fit.runs(part, np.flatnonzero(counts == count)):
            own = fit.unseen[starts[draws, None] + np.arange(count)]
            at = [
                fit.with_effects(own[..., columns] @ design.T, extra, process, draws)
                for design, columns, extra, process in zip(
                    part.designs, part.slices, part.added, fit.encoder.processes, strict=True
                )
            ]
            yield draws, presence(blank, part.links[0], *at)


def _count(
    fit: CommunityFit,
    part: Problem,
    seen: BoolArray,
    chosen: IntArray,
    with_unseen: bool,
    rng: np.random.Generator,
) -> FloatArray:
    """Return the expected and the drawn richness, (2, n_kept, n_rows). `seen` is by species."""
    found = np.zeros((2, len(fit.kept), seen.shape[1]))
    for run in fit.runs(part, np.arange(len(fit.kept))):
        chance = fit.evaluate("presence" if part.visits.edges[-1] else "occupied", part, run)
        found[:, run] = count_present(np.where(seen, 1.0, chance[:, chosen]), rng)
    for run, chance in _of_unseen(fit, part) if with_unseen else ():
        found[:, run] += count_present(chance, rng)
    return found


def _encode(fit: CommunityFit, X: TableLike, y: Any) -> Encoded:
    if y is not None:
        return fit.encoder.encode(X, y, every_season=fit.encoder.structure.n_seasons > 1)
    check_ranges(fit.encoder, X, "occupancy")
    return fit.encoder.encode_sites(X, quiet=False)


def richness(
    fit: CommunityFit, X: TableLike, y: Any, species: Any, season: Any, level: float, seed: int
) -> pd.DataFrame:
    """Return the number of species at each site, with limits. It is conditional on any y."""
    chosen = positions_of(species, fit.species)
    if season is not None:
        later = through_season(fit.encoder, season)
        if later.structure.n_seasons > fit.encoder.structure.n_seasons:
            if y is not None:
                raise ValueError("A forecast of richness is for unsurveyed sites. Leave out y.")
            fit = fit.with_encoder(later)
    encoded, structure = _encode(fit, X, y), fit.encoder.structure
    # A detection counts even on a visit that the model could not use.
    detected = encoded.known_present.reshape(len(encoded.y), structure.n_seasons, -1)[..., chosen]
    seen, first, tables = detected[encoded.sites].reshape(-1, len(chosen)).T, 0, []
    parts = fit.weighted_parts(encoded) if y is not None else fit.equal_parts(encoded.problem)
    for part, weights in parts:
        part = fit.as_one_place(part) if y is None else part
        rows = slice(first, first := first + part.n_sites * structure.n_seasons)
        # Every part has the same random numbers, so a site does not depend on the others given.
        rng, weights = np.random.default_rng(seed), weights.repeat(structure.n_seasons, axis=1)
        expected, counts = _count(fit, part, seen[:, rows], chosen, species is None, rng)
        counts = counts if fit.factors is None else resampled(counts, weights)
        tables.append(describe_counts((expected * weights).sum(axis=0), counts, level))
    values = encoded.scatter_steps(np.vstack(tables), structure.n_seasons).reshape(-1, 4)
    index = fit.mean_species().index(encoded.table.index, structure.season_axis)
    table = pd.DataFrame(values, index, INTERVAL_COLUMNS)
    if y is not None:
        table["detected"] = detected.sum(axis=2).ravel()
    if y is not None and structure.n_seasons > 1:
        table["detected"] = table["detected"].where(
            encoded.by_season(made_visits(encoded.y)).ravel()
        )
    return table if season is None or is_all(season) else table.xs(season, level=-1)
