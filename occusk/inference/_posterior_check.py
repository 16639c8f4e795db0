"""Posterior predictive checks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import check_choice, check_count
from occusk._fit import (
    DrawsFit,
    Model,
    fit_and_data,
    fit_of,
    refuse_sampling,
)
from occusk._numerics.checks.poisson_binomial import count_probabilities
from occusk._numerics.checks.records import class_limits, expected_frequencies, observed_frequencies
from occusk._numerics.core.problem import Mixture, Predictors, Problem
from occusk._runtime import as_generator
from occusk._typing import BoolArray, FloatArray, IntArray, Seed, TableLike
from occusk.inference._planned import planned_survey
from occusk.inference._species import each_species

_STATISTICS = ("frequencies", "sites", "visits", "deviance")


@dataclass(frozen=True, eq=False)
class PosteriorCheck:
    """The result of `posterior_check`.

    Attributes
    ----------
    statistic : str
    p_value : float
        The Bayesian p-value: the share of draws under which simulated data fit worse than the real.
    sampled_p_value : float
        The sampled p-value, for which every survey is simulated under one posterior draw.
    observed, replicated : ndarray of shape (n_draws,)
        The discrepancies of the real and the simulated data under each draw.
    by_species, by_source : Series or None
        With several species or sources, the Bayesian p-value of each.
    """

    statistic: str
    p_value: float
    sampled_p_value: float
    observed: FloatArray
    replicated: FloatArray
    by_species: pd.Series | None = None
    by_source: pd.Series | None = None

    def __repr__(self) -> str:
        return (
            f"PosteriorCheck(statistic={self.statistic!r}, p_value={self.p_value:.3f}, "
            f"sampled_p_value={self.sampled_p_value:.3f})"
        )


def posterior_check(
    model: Model,
    X: TableLike,
    y: Any,
    *,
    statistic: str = "frequencies",
    removal: bool | None = None,
    n_draws: int = 1000,
    random_state: Seed = 0,
) -> PosteriorCheck:
    """Ask whether data simulated from a Bayesian fit resemble the real data.

    A p-value below 0.05 says that the model fits badly; so does one above 0.95. The Bayesian
    p-value uses the data twice, and so leans towards 0.5. The sampled one (Gosselin 2011, as used
    by Clark 2022) is uniform when the model is right, but varies with `random_state`.

    Parameters
    ----------
    model : fitted Bayesian estimator, or a pipeline or search that ends in one
    X, y
        The training data, or new data. Only the visits made are simulated.
    statistic : {"frequencies", "sites", "visits", "deviance"}
        The first three are Freeman–Tukey distances, Σ (√count − √expected)². "frequencies" counts
        the sites with 0, 1, 2, … detections, and shows detection that varies among sites. "sites"
        counts detections at each site, and "visits" on each occasion, which shows a seasonal
        change. "deviance" is −2 times the log-likelihood. Occupancy is summed out of all of them,
        and each is added up over species. A site counts once in each season or unit. For
        counts, or an observation model of your own, "frequencies" counts the visits in each class
        of records.
    removal : bool or None
        Whether the visits of a season stopped at the first detection. None recognises that from y.
        "frequencies" then counts the sites by the visit of their first detection.
    n_draws : int
        Simulated surveys for each p-value.
    random_state : int, generator or None

    Returns
    -------
    PosteriorCheck
        `p_value`, `sampled_p_value`, and the discrepancies `observed` and `replicated`.

    Examples
    --------
    >>> from occusk import BayesianOccupancy
    >>> from occusk.datasets import load_frogs
    >>> X, y = load_frogs()
    >>> model = BayesianOccupancy(random_state=0).fit(X, y)
    >>> 0.05 < posterior_check(model, X, y, statistic="visits").p_value < 0.95
    True
    """
    check_choice("statistic", statistic, _STATISTICS)
    check_count("n_draws", n_draws)
    fit, rng = fit_of(model), as_generator(random_state)
    refuse_sampling(fit, "a test of fit")
    if not isinstance(fit, DrawsFit):
        raise ValueError(
            f"{fit.encoder.owner} has no posterior to check. Use BayesianOccupancy, or "
            "occusk.inference.goodness_of_fit."
        )
    chosen, structure = fit.pick(n_draws, rng), fit.encoder.structure
    surveys = [(model, y)]
    if structure.community is not None and not structure.has_fast_path:
        surveys = (each[1:] for each in each_species(model, y))  # type: ignore[assignment]
    elif structure.sources is not None:
        surveys = [(model, own) for own in structure.sources.split(y).values()]
    found = [_discrepancies(one, X, own, statistic, removal, chosen, rng) for one, own in surveys]
    parts = np.concatenate(found, axis=2)
    observed, replicated, under_one = parts.sum(axis=2)
    p_values = _share_above(replicated, observed), _share_above(under_one, observed[:1])
    check, species = PosteriorCheck(statistic, *p_values, observed, replicated), structure.species
    each = pd.Series(map(_share_above, parts[1].T, parts[0].T), name="p_value")
    if species is None and structure.sources is not None:
        return replace(
            check,
            by_source=each.set_axis(pd.Index(list(structure.sources.split(y)), name="source")),
        )
    is_by_species = species is not None and len(species) == len(each)
    return replace(check, by_species=each.set_axis(species)) if is_by_species else check


def _discrepancies(
    model: Model,
    X: TableLike,
    y: Any,
    statistic: str,
    removal: bool | None,
    chosen: IntArray,
    rng: np.random.Generator,
) -> FloatArray:
    """Return (3, n_draws, n_species): real, simulated, and simulated under the first draw."""
    X, y, removal = planned_survey(model, X, y, removal)
    fit, X = fit_and_data(model, X)
    assert isinstance(fit, DrawsFit)
    encoded, pairs = fit.encode(X, y), []
    surveyed = np.flatnonzero(encoded.problem.visits.counts)
    if not len(surveyed):
        raise ValueError("No site has a visit with all its covariates: nothing to check.")
    problem, made = encoded.problem.take(surveyed), encoded.visits[encoded.sites][surveyed]

    kind: Callable[..., _Discrepancy] = _FirstDetections if removal else _Discrepancy
    chain = fit.encoder.structure.chain
    if statistic in ("sites", "visits"):
        chain.require_detections(f"statistic={statistic!r}")
    elif statistic == "frequencies" and chain.density is not None and not removal:
        limits = class_limits(problem, fit.predictor_draws(problem, chosen[:1]))
        kind = partial(_RecordFrequencies, limits)
    if statistic != "visits":
        made = fit.encoder.structure.seasons.split(made, False)
    for block in fit.runs(problem, chosen):
        under = kind(statistic, problem, made, fit.predictor_draws(problem, block))
        pairs.append([under.of(problem.histories.values), under.of_simulated(len(block), rng)])
    under = kind(statistic, problem, made, fit.predictor_draws(problem, chosen[:1]))
    sizes = map(len, fit.runs(problem, chosen))
    under_one = np.concatenate([under.of_simulated(size, rng) for size in sizes])
    return np.array([*np.concatenate(pairs, axis=1), under_one])


def _share_above(replicated: FloatArray, observed: FloatArray) -> float:
    """Return the share of replicated values above the observed. A tie counts as a half."""
    tied = np.isclose(replicated, observed, rtol=1e-10, atol=0)
    return float(np.where(tied, 0.5, replicated > observed).mean())


class _Discrepancy:
    """The discrepancy between detections and their expectation under some posterior draws.

    Arrays have an axis of draws, then any of species, then rows.
    """

    def __init__(
        self, statistic: str, problem: Problem, made: BoolArray, predictors: Predictors
    ) -> None:
        self.statistic, self.problem, self.made = statistic, problem, made
        self.visits, self.predictors = problem.steps, predictors
        if statistic != "deviance":
            self.expected = list(map(self._expected, problem.mixtures(predictors)))

    def of_simulated(self, n: int, rng: np.random.Generator) -> FloatArray:
        return self.of(self.problem.simulate_from(self.predictors, rng, n))

    def of(self, values: Any) -> FloatArray:
        """Return the discrepancies, (n_draws, n_species), or one column if they are joint."""
        if self.statistic == "deviance":
            terms = [-2 * self.problem.with_values(values).site_log_likelihood(self.predictors)]
        else:
            pairs = zip(self.problem.codes_by_species(values), self.expected, strict=True)
            terms = [(np.sqrt(self._counts(1.0 * (y > 0))) - np.sqrt(e)) ** 2 for y, e in pairs]
        return np.hstack([each.sum(axis=-1).reshape(len(each), -1) for each in terms])

    def _table(self, values: FloatArray) -> FloatArray:
        """Lay visits out as (..., n_sites, n_occasions), with zero where none was made."""
        table = np.zeros((*values.shape[:-1], *self.made.shape))
        table[..., self.made] = values
        return table

    def _counts(self, y: FloatArray) -> FloatArray:
        if self.statistic == "visits":
            return np.asarray(self._table(y).sum(axis=-2))
        by_site = self.visits.sum_by_site(y)
        if self.statistic == "sites":
            return by_site
        rows, width = by_site.reshape(-1, by_site.shape[-1]), self.made.shape[1] + 1
        cells = rows.astype(np.intp) + width * np.arange(len(rows))[:, None]
        counts = np.bincount(cells.ravel(), minlength=width * len(rows))
        return counts.reshape(*by_site.shape[:-1], width).astype(float)

    def _expected(self, mixture: Mixture) -> FloatArray:
        weights, p = mixture.weights, mixture.chances.sum(axis=1)
        if self.statistic != "frequencies":
            return self._counts((self.visits.spread(weights) * p).sum(axis=0))
        # The number of sites with each number of detections, by convolution.
        chances = (weights * count_probabilities(np.moveaxis(self._table(p), -1, 0))).sum(axis=1)
        chances[0] += 1 - weights.sum(axis=0)
        return np.asarray(np.moveaxis(np.maximum(chances.sum(axis=-1), 0.0), 0, -1))


class _RecordFrequencies(_Discrepancy):
    """The discrepancy of how many records fall in each class, for records that are not codes."""

    def __init__(
        self,
        limits: FloatArray,
        statistic: str,
        problem: Problem,
        made: BoolArray,
        predictors: Predictors,
    ) -> None:
        self.limits, self.problem, self.predictors = limits, problem, predictors
        self.expected = [expected_frequencies(problem, predictors, limits)]

    def of(self, values: Any) -> FloatArray:
        gaps = np.sqrt(observed_frequencies(values, self.limits)) - np.sqrt(self.expected[0])
        return np.asarray((gaps**2).sum(axis=-1, keepdims=True))


class _FirstDetections(_Discrepancy):
    """The discrepancy of a removal design, which records only each step's first detection."""

    def __init__(
        self, statistic: str, problem: Problem, made: BoolArray, predictors: Predictors
    ) -> None:
        self.statistic, self.problem, self.made = statistic, problem, made
        self.visits, self.predictors = problem.steps, predictors
        self.expected = list(map(self._expected, problem.mixtures(predictors)))

    def _before(self, values: FloatArray) -> FloatArray:
        """Return, for each visit, the sum of `values` over the earlier visits of its step."""
        totals = self.visits.sum_by_site(values)
        earlier = self.visits.spread(totals.cumsum(axis=-1) - totals)
        return np.asarray(values.cumsum(axis=-1) - values - earlier)

    def _expected(self, mixture: Mixture) -> FloatArray:
        p = np.minimum(mixture.chances.sum(axis=1), 1 - 1e-12)
        first = p * np.exp(self._before(np.log1p(-p)))
        return self._counts((self.visits.spread(mixture.weights) * first).sum(axis=0))

    def _counts(self, y: FloatArray) -> FloatArray:
        if self.statistic == "sites":
            return self.visits.sum_by_site(y)
        never = np.maximum(1 - self.visits.sum_by_site(y), 0.0)
        if self.statistic == "deviance":
            return np.concatenate([y, never], axis=-1)
        return np.concatenate([self._table(y).sum(axis=-2), never.sum(-1, keepdims=True)], axis=-1)

    def of(self, values: Any) -> FloatArray:
        terms = []
        for y, expected in zip(self.problem.codes_by_species(values), self.expected, strict=True):
            counts = self._counts(1.0 * (y > 0) * (self._before(1.0 * (y > 0)) == 0))
            if self.statistic == "deviance":
                terms.append(-2 * counts * np.log(np.maximum(expected, 1e-300)))
            else:
                terms.append((np.sqrt(counts) - np.sqrt(expected)) ** 2)
        return np.hstack([each.sum(axis=-1).reshape(len(each), -1) for each in terms])
