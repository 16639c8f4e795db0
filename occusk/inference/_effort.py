"""The probability of a detection in repeated visits, and the number of visits needed."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from occusk._arguments import check_level, proportion, whole_number
from occusk._encoding.encoder import scatter
from occusk._fit import INTERVAL_COLUMNS, Fit, Model, fit_and_data
from occusk._fit.derived import from_log_odds
from occusk._numerics.core.problem import Predictors
from occusk._typing import FloatArray, IntArray, TableLike
from occusk.inference._species import by_species, is_community

_MOST_VISITS = 300


def cumulative_detection(
    model: Model, X: TableLike, n_visits: Any = range(1, 11), level: float = 0.95
) -> pd.DataFrame:
    """Return the chance of at least one detection in so many visits to an occupied site.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X : frame, array or None
        A row for each kind of visit, with plain columns such as `date`. Where it has a column for
        each visit, all are taken to be like the first. In a family of units, they are to one unit.
    n_visits : int or list of int
    level : float

    Returns
    -------
    DataFrame
        `estimate, se, lower, upper` for each (row of X, number of visits), and any species.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_survey
    >>> model = OccupancyMLE("elev", "wind").fit(*make_survey(random_state=0))
    >>> cumulative_detection(model, pd.DataFrame({"wind": [0, 1]}), [1, 5]).shape
    (4, 4)
    """
    if is_community(model):
        return by_species(
            model, None, lambda one, _: cumulative_detection(one, X, n_visits, level), last=True
        )
    counts = pd.Index([whole_number("n_visits", n, 1) for n in np.ravel(n_visits)], name="n_visits")
    fit, sites, values = _chances(model, X, counts.to_numpy(), level)
    index = fit.index(sites, counts, fit.encoder.structure.sets.get("detection"))
    return pd.DataFrame(values.reshape(-1, 4), index, INTERVAL_COLUMNS)


def visits_needed(
    model: Model, X: TableLike, confidence: float = 0.95, level: float = 0.95
) -> pd.DataFrame:
    """Return the number of visits needed to detect a present species with this `confidence`.

    That many misses are the usual grounds for declaring absence. `X` is as for
    `cumulative_detection`. The columns are `estimate, lower, upper`; more than 300 is infinite.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import load_frogs
    >>> X, y = load_frogs()
    >>> int(visits_needed(OccupancyMLE().fit(X, y), X[:1]).estimate.iloc[0])
    2
    """
    proportion("confidence", confidence, zero=False, one=False)
    if is_community(model):
        return by_species(
            model, None, lambda one, _: visits_needed(one, X, confidence, level), last=True
        )
    fit, sites, values = _chances(model, X, np.arange(1, _MOST_VISITS + 1), level)
    values = values[..., [0, 3, 2]]
    found = (
        np.where(values[:, -1] >= confidence, 1 + (values < confidence).sum(axis=1), np.inf)
        + 0 * values[:, 0]
    )
    index = fit.index(sites, fit.encoder.structure.sets.get("detection"))
    return pd.DataFrame(found.reshape(-1, 3), index, ["estimate", "lower", "upper"])


def _chances(
    model: Model, X: TableLike, counts: IntArray, level: float
) -> tuple[Fit, pd.Index, FloatArray]:
    """Return the fit, the row labels, and P(at least one detection) for each number of visits.

    The array is (n_rows, n_counts, n_species or 1, 4). Its last axis is estimate, se, lower, upper.
    """
    check_level(level)
    fit, X = fit_and_data(model, X)
    structure, table = fit.encoder.structure, fit.encoder.layout.table(X, fit.encoder.owner, 1)
    X = pd.DataFrame(index=table.index) if X is None else X
    if not fit.has_detection:
        raise ValueError(f"This {fit.encoder.owner} does not estimate detection.")
    if structure.sources is not None:
        raise ValueError(
            "The visits of several sources are not alike. Use predict(X, target='detected'), or "
            "fit one source."
        )
    if structure.chain.has_scores:
        raise ValueError(
            "A score above the floor is no detection. Use predict_detection, the chance that a "
            "clip holds the species."
        )
    structure.chain.require_detections("The chance of a detection")
    if structure.species is None and (len(structure.chain.states) != 2 or structure.chain.density):
        return fit, table.index, _over_states(fit, X, counts, level)
    species = structure.species
    p = fit.predict_interval(X, "detection", level).to_numpy()
    p = p.reshape(len(table), -1, 1 if species is None else len(species), 4)[:, :1]
    k = counts[:, None]
    found = 1 - (1 - p) ** k[..., None]
    found[..., 1] = k * (1 - p[..., 0]) ** (k - 1) * p[..., 1]
    return fit, table.index, found


def _over_states(fit: Fit, X: TableLike, counts: IntArray, level: float) -> FloatArray:
    """Return the cumulative detection probability, averaged over the occupied states."""
    # If only one state is occupied, the answer does not depend on how likely that state is.
    hidden = len(fit.encoder.structure.chain.states) != 2 or fit.encoder.structure.interacting
    encoded = fit.encoder.encode_sites(X, visited=True, hidden=hidden, groups=fit.groups)
    problem = encoded.problem
    first = np.minimum(problem.visits.edges[:-1], problem.visits.edges[-1] - 1)

    def log_odds(predictors: Predictors) -> FloatArray:
        weights, chances, occupied = problem.mixtures(predictors)[0]
        if fit.encoder.structure.chain.has_false_detections:  # Leave out the empty state.
            weights, chances = weights[1:], chances[1:]
        missed = (1 - chances.sum(axis=1)[..., first, None]) ** counts
        shares = (weights / occupied)[..., :: problem.n_steps, None]
        return np.asarray(logit(np.clip((shares * (1 - missed)).sum(axis=0), 1e-12, 1 - 1e-12)))

    found = from_log_odds(fit.derive(encoded, log_odds), level)
    found[~encoded.visits[encoded.sites, 0]] = np.nan
    return scatter(found, encoded.sites)[:, :, None]
