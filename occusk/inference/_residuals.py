"""Dunn–Smyth residuals of each process."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from occusk._encoding.encoder import Encoded, scatter
from occusk._fit import (
    Model,
    fit_of,
)
from occusk._numerics.checks.poisson_binomial import count_probabilities
from occusk._runtime import spawn
from occusk._typing import BoolArray, FloatArray, IntArray, Seed, TableLike
from occusk.inference._fitted import at_estimate, fitted
from occusk.inference._planned import first_detection, planned_survey
from occusk.inference._species import by_species, interleaved, is_community

#: The most and the fewest surveys simulated for the sums of records, and the records to aim for.
_MOST_SURVEYS, _FEWEST_SURVEYS, _RECORDS = 5000, 200, 10_000_000


def residuals(
    model: Model, X: TableLike, y: Any, *, removal: bool | None = None, random_state: Seed = 0
) -> pd.DataFrame:
    """Return the Dunn–Smyth residuals of occupancy and of detection.

    The occupancy residual is based on whether the species was ever detected at a site. The
    detection residual is based on the number of detections, given at least one, and so does not
    depend on the occupancy formula. Both are randomised quantile residuals, which are standard
    normal under the right model. Look at more than one seed before you believe a pattern. Each
    season or unit is conditional on the site's earlier ones, which makes its residuals independent.
    Random effects are taken as fitted, so an effect for each site makes the residuals too small.

    For counts, or an observation model of your own, the detection residual is that of the sum of a
    site's records, whose distribution is simulated. If the records do not tell a detection from a
    miss, there is no residual of occupancy, and that column is NaN. Each of several sources is
    taken by itself.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X, y
    removal : bool or None
        Whether the visits of a season stopped at the first detection. None recognises that from y.
        The detection residual then asks how early the detection came.
    random_state : int, generator or None

    Returns
    -------
    DataFrame
        `occupancy` and `detection`, with a row for each site, and any season, unit, source or
        species. Both are NaN where there is no usable visit, and `detection` also where there is no
        detection.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import load_frogs
    >>> X, y = load_frogs()
    >>> residuals(OccupancyMLE().fit(X, y), X, y).count().to_dict()
    {'occupancy': 27, 'detection': 15}
    """
    if is_community(model):
        options: Any = {"removal": removal, "random_state": spawn(random_state, 1)[0]}
        return by_species(model, y, lambda one, own: residuals(one, X, own, **options), last=True)
    if (sources := fit_of(model).encoder.structure.sources) is None:
        return _of_one_source(model, X, y, removal, random_state)
    tables = {
        name: _of_one_source(model, X, own, removal, rng)
        for (name, own), rng in zip(
            sources.split(y).items(), spawn(random_state, len(sources.names)), strict=False
        )
    }
    if not tables:
        raise ValueError("y is all NaN, and so has no residuals.")
    blank, given = next(iter(tables.values())) * np.nan, y.columns.unique(sources.names.name)
    tables = {name: tables.get(name, blank) for name in sources.names if name in given}
    return interleaved(pd.concat(tables, names=[sources.names.name]), len(tables))


def _of_one_source(
    model: Model, X: TableLike, y: Any, removal: bool | None, random_state: Seed
) -> pd.DataFrame:
    completed = planned_survey(model, X, y, removal)
    found = by_step(model, completed.X, completed.y)
    used, seen = np.asarray(found.made.any(axis=1)), found.counts > 0
    # A stream of its own, in case the same seed simulated the covariates.
    rng = spawn(random_state, 1)[0]
    jitter = rng.random((2, len(used)))

    with np.errstate(divide="ignore"):
        ever = (found.weights * -np.expm1(np.log1p(-found.p).sum(axis=2))).sum(axis=0)
    none, ever = np.zeros(len(used)), np.minimum(ever, 1.0)
    shares = np.where(seen, [1 - ever, ever, none], [none, 1 - ever, ever])
    table = np.full((len(used), 2), np.nan)
    table[used, 0] = _normal_score(shares, jitter[0])[used]
    weights = np.maximum(found.weights[:, seen], 1e-100)
    chain = found.encoded.encoder.structure.chain
    if completed.removal:  # An earlier detection ranks as more detections do.
        chances = np.vstack([none[seen], first_detection(weights, found.p[:, seen]).T[::-1]])
        shares = _count_shares(chances, found.made.shape[1] - found.detected[seen].argmax(axis=1))
    elif chain.density is not None:
        shares = _total_shares(model, completed.X, y, rng)
    else:
        pairs = zip(weights, found.p, strict=True)
        chances = np.sum([w * count_probabilities(p[seen].T) for w, p in pairs], axis=0)
        shares = _count_shares(chances, found.counts[seen])
    table[seen, 1] = _normal_score(shares, jitter[1, seen])
    if np.isnan(np.asarray(found.encoded.problem.histories.no_detection, dtype=float)).any():
        table[:, 0] = np.nan
    structure = found.encoded.encoder.structure
    index = y.index if isinstance(y, pd.DataFrame | pd.Series) else found.encoded.table.index
    if isinstance(X, pd.DataFrame) and index.equals(pd.RangeIndex(len(index))):
        index = X.index
    index = fit_of(model).index(index, structure.step_axis, structure.species)
    return pd.DataFrame(table, index, ["occupancy", "detection"])


class Steps(NamedTuple):
    """Observations and fitted probabilities, with a row for each site, step and species.

    A step is a season or unit. Probabilities are conditional on the site's earlier steps.
    """

    encoded: Encoded
    psi: FloatArray
    #: (n_rows, n_visits): the visits used, and those with a detection.
    made: BoolArray
    detected: BoolArray
    #: (n_states, n_rows), and in each of those states the chance of a detection on each visit.
    weights: FloatArray
    p: FloatArray

    @property
    def counts(self) -> IntArray:
        return np.asarray(self.detected.sum(axis=1))


def by_step(model: Model, X: TableLike, y: Any) -> Steps:
    encoded, _, mixtures = fitted(model, X, y, forecast=True)
    seasons, visits = encoded.encoder.structure.seasons, encoded.visits
    rows = visits.any(axis=1).repeat(len(seasons.sizes))

    def by_row(values: list[FloatArray]) -> FloatArray:
        return scatter(np.stack(values, axis=1), rows).ravel()

    def by_visit(cells: Any, fill: Any) -> Any:
        """Reshape (n_sites, n_visits, n_species) to a row for each site, step and species."""
        split = np.stack([seasons.split(each, fill) for each in np.moveaxis(cells, 2, 0)], axis=1)
        return split.reshape(-1, split.shape[-1])

    detections = encoded.detections
    cells = np.where(visits[..., None], np.atleast_3d(detections), np.nan)
    chances = np.stack([each.chances[:, :, 0].sum(axis=1) for each in mixtures], axis=-1)
    p = [by_visit(np.nan_to_num(scatter(each, visits)), 0.0) for each in chances]
    weights = [by_row(list(own)) for own in zip(*(m.weights[:, 0] for m in mixtures), strict=True)]
    made, detected = by_visit(~np.isnan(cells), False), by_visit(cells > 0, False)
    psi = by_row([each.occupied[0] for each in mixtures])
    return Steps(encoded, psi, made, detected, np.array(weights), np.minimum(p, 1.0))


def _count_shares(chances: Any, counts: IntArray) -> FloatArray:
    """Return the chances of fewer detections than seen (but one or more), as many, and more."""
    totals = np.arange(1, len(chances))[:, None]
    sides: list[BoolArray] = [totals < counts, totals == counts, totals > counts]
    return np.array([(chances[1:] * side).sum(axis=0) for side in sides])


def _total_shares(model: Model, X: TableLike, y: Any, rng: np.random.Generator) -> FloatArray:
    """Return how many surveys have a smaller sum of records than seen, the same, and a larger one.

    There is a column for each step with a detection, and only surveys that have one there count.
    The real survey is among them, so its rank is uniform however few they are.
    """
    _, problem, predictors = at_estimate(model, X, y)
    steps, n_visits = problem.steps, problem.n_visits
    seen = steps.sum_by_site(problem.histories.detections) > 0
    real = steps.sum_by_site(problem.histories.values)[seen]
    shares = np.outer([0.0, 1.0, 0.0], np.ones(len(real)))
    n_surveys = int(np.clip(_RECORDS // n_visits, _FEWEST_SURVEYS, _MOST_SURVEYS))
    size = int(np.clip(_RECORDS // 10 // n_visits, 1, n_surveys))
    for _ in range(n_surveys // size):
        values = problem.simulate_forecasts(predictors, rng, size)
        found = steps.sum_by_site(problem.codes_by_species(values)[0])[:, seen] > 0
        side = np.sign(steps.sum_by_site(values)[:, seen] - real)
        shares += [(found & (side == each)).sum(axis=0) for each in (-1, 0, 1)]
    return shares


def _normal_score(shares: FloatArray, jitter: FloatArray) -> FloatArray:
    """Return the randomised quantile residual of a discrete outcome.

    `shares` is proportional to the probabilities of a smaller, an equal and a larger outcome.
    `jitter` is uniform between 0 and 1.
    """
    below, own, above = shares
    # The nearer tail keeps its precision, and an impossible outcome stays finite.
    lower = np.maximum(below + jitter * own, 1e-300)
    upper = np.maximum(above + (1 - jitter) * own, 1e-300)
    size = ndtri(np.minimum(lower, upper) / (lower + upper))
    return np.asarray(np.where(lower < upper, size, -size))
