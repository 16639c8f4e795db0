"""Estimate how many of a given set of sites are occupied."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from occusk._arguments import check_count, check_level
from occusk._encoding.histories import read_copies
from occusk._fit import (
    Model,
    WeightedModels,
    fit_and_data,
    fit_of,
    require_weights,
)
from occusk._runtime import as_generator
from occusk._typing import FloatArray, IntArray, Seed, TableLike
from occusk.inference._species import by_species, is_community


def occupied_sites(
    model: Model | WeightedModels,
    X: TableLike,
    y: Any,
    *,
    sample_weight: Any = None,
    level: float = 0.95,
    n_draws: int = 2000,
    random_state: Seed = 0,
) -> pd.Series | pd.DataFrame:
    """Estimate how many of these sites are occupied.

    The estimate is the sum of `predict_presence`. For the interval, coefficients are drawn from
    the uncertainty of the fit, and then the state of each site where nothing was detected.

    Parameters
    ----------
    model : fitted estimator, pipeline, search or model average
    X, y
        The sites to count. One never visited counts by its ψ. One without a detection whose ψ
        cannot be computed is left out, which shows in `n_sites`.
    sample_weight : array of shape (n_sites,) or None
        Whole numbers: how many sites each row stands for.
    level : float
    n_draws : int
    random_state : int, generator or None

    Returns
    -------
    Series, or for several seasons or species a DataFrame with a row for each
        `estimate, se, lower, upper`; `detected`, the sites with a certain detection, below which
        none of the others can fall; and `n_sites`. The name of a Series says how many of those
        were never visited.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import load_frogs
    >>> X, y = load_frogs()
    >>> count = occupied_sites(OccupancyMLE().fit(X, y), X, y)
    >>> print(f"{count.estimate:.2f} of {count.n_sites:.0f}")
    15.03 of 27
    """
    check_level(level)
    check_count("n_draws", n_draws, 2)
    if isinstance(model, Model) and is_community(model):
        options: Any = {"sample_weight": sample_weight, "level": level, "n_draws": n_draws}

        def of_one(one: Model, own: Any) -> pd.DataFrame:
            found = occupied_sites(one, X, own, random_state=random_state, **options)
            return found if found.ndim == 2 else found.to_frame().T

        table = by_species(model, y, of_one)
        return table if fit_of(model).encoder.structure.n_seasons > 1 else table.droplevel(1)
    members = (
        [(1.0, model)]
        if isinstance(model, Model)
        else list(zip(model.weights, model.models.values(), strict=True))
    )
    edges, rng = (
        np.rint(n_draws * np.cumsum([0, *(w for w, _ in members)])).astype(int),
        as_generator(random_state),
    )
    pairs = [(pair, n) for pair, n in zip(members, np.diff(edges), strict=True) if pair[0] > 1e-6]
    counts = [_count(each, X, y, sample_weight, max(n, 2), rng) for (_, each), n in pairs]
    if any((each.n_sites != counts[0].n_sites).any() for each in counts):
        raise ValueError("Some models lack a covariate at some of these sites. Leave those out.")
    estimate = np.average(
        [each.estimate for each in counts], axis=0, weights=[w for (w, _), _ in pairs]
    )
    draws = np.concatenate([each.draws[:n] for each, (_, n) in zip(counts, pairs, strict=True)])
    tails = [(1 - level) / 2, (1 + level) / 2]
    lower, upper = np.quantile(draws, tails, axis=0, method="inverted_cdf")
    columns = {
        "estimate": estimate,
        "se": draws.std(axis=0, ddof=1),
        # Counts are whole, and so could both fall on one side of their own mean.
        "lower": np.minimum(lower, np.floor(estimate + 1e-6)),
        "upper": np.maximum(upper, np.ceil(estimate - 1e-6)),
        "detected": counts[0].detected,
        "n_sites": counts[0].n_sites,
    }
    structure = fit_of(members[0][1]).encoder.structure
    table = pd.DataFrame(columns, axis := structure.sets.get("occupancy", structure.season_axis))
    others = f", counting {counts[0].n_unvisited:,} never visited" * bool(counts[0].n_unvisited)
    return table.iloc[0].rename(f"occupied sites{others}") if axis is None else table


class _Count(NamedTuple):
    estimate: FloatArray
    draws: FloatArray
    detected: IntArray
    n_sites: IntArray
    n_unvisited: int


def _count(
    model: Model, X: TableLike, y: Any, sample_weight: Any, n_draws: int, rng: np.random.Generator
) -> _Count:
    """Return one model's estimate and draws of the number occupied, by any season or species."""
    fit, X = fit_and_data(model, X)
    if not fit.encoder.sampling:
        require_weights(model, sample_weight)
    elif sample_weight is not None and np.any(np.asarray(sample_weight) != 1):
        raise ValueError(
            "This counts the sites at hand, and sampling weights are not copies of them. For the "
            "whole region, pass every site of it, with y all NaN where it was not surveyed."
        )
    if fit.encoder.structure.n_seasons > 1:
        encoded = fit.encoder.encode(X, y, sample_weight, every_season=True)
    else:
        encoded = fit.encode(X, y, sample_weight)
    copies = read_copies(sample_weight, len(encoded.y))
    # A detection counts even on a visit that the model could not use.
    detected = encoded.known_present.reshape(len(copies), -1)
    uncertain = encoded.sites & ~detected.all(axis=1)
    unknown = np.flatnonzero(uncertain[encoded.sites])
    draws = fit.draw_occupied(encoded, unknown, n_draws, rng)
    seen, settled = copies @ detected, copies[~uncertain] @ detected[~uncertain]
    draws = np.maximum(settled + draws.reshape(n_draws, -1), seen)
    presence = fit.predict_presence(encoded).reshape(detected.shape)
    estimate = settled + copies[uncertain] @ presence[uncertain]
    unvisited = int(copies @ (uncertain & ~encoded.visits.any(axis=1)))
    return _Count(estimate, draws, seen, copies @ (detected | encoded.sites[:, None]), unvisited)
