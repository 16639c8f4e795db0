"""A fit that consists of posterior draws, over which every prediction is averaged.

Everything is computed from `predictor`, which gives the linear predictor of a process (such as
occupancy or detection) for some design rows under the `chosen` draws. A spatial model adds columns
to its design and overrides that method. A community returns a species axis from it, which comes
last in every prediction.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from occusk._arguments import check_level
from occusk._display import Summary
from occusk._encoding.encoder import Encoded, Rows
from occusk._fit.base import Fit, Predictor, Reported, Statistic, count_occupied
from occusk._fit.derived import Derived
from occusk._fit.intervals import INTERVAL_COLUMNS
from occusk._numerics import kernel
from occusk._numerics.core.problem import Extra, Predictors, Problem
from occusk._numerics.mcmc.diagnostics import Diagnostics
from occusk._numerics.mcmc.independence import log_sum_exp
from occusk._numerics.mcmc.jump import Joint
from occusk._numerics.mcmc.psis import Loo, leave_one_out, pareto_limit
from occusk._numerics.mcmc.running import WAIC_VARIANCE_LIMIT, RunningWaic, Waic
from occusk._runtime import warn
from occusk._typing import BoolArray, FloatArray, IntArray, TableLike
from occusk.exceptions import DataWarning

#: Elements in a working array of draws × species × rows.
_BLOCK = 60_000
#: Fewer rows than this at a time would spend the time on gathering draws.
_FEWEST_ROWS = 16


class _NotSaved:
    """Stands for the training data in a loaded model, and explains why they cannot be used."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        raise ValueError(
            "This needs the survey, which a saved model does not hold. Fit the model again, as "
            "with clone(model).fit(X, y)."
        )

    def __reduce__(self) -> str:
        return "NOT_SAVED"


NOT_SAVED: Any = _NotSaved()


@dataclass(eq=False, kw_only=True)
class DrawsFit(Fit):
    """Posterior draws of the coefficients, with the training data that WAIC and LOO need."""

    is_posterior: ClassVar[bool] = True
    #: The training data, and the label of each of their sites.
    problem: Problem
    site_names: pd.Index
    #: (n_chains, n_draws, n_quantities): the coefficients, and then whatever else is reported.
    draws: FloatArray
    names: pd.MultiIndex
    #: (n_kept, n_coefficients): every `thin`-th draw, chain after chain. Predictions use these.
    kept: FloatArray
    thin: int
    #: Convergence diagnostics and divergent transitions, if the draws came from Markov chains.
    diagnostics: Diagnostics | None = None
    divergent: BoolArray | None = None
    #: Gives the joint density of the draws and the data, if the model has one.
    joint: Callable[[np.random.Generator], Joint] | None = None
    #: The most species that a community may have beyond those recorded.
    n_unseen: int = 0

    @classmethod
    def of_draws(
        cls,
        encoded: Encoded,
        draws: FloatArray,
        *,
        extra: Mapping[tuple[str, str], FloatArray] | None = None,
        thin: int = 1,
        log_likelihood: float | None = None,
        **fields: Any,
    ) -> Self:
        """Make a fit from `draws` of the coefficients, (n_chains, n_draws, n_coefficients).

        `extra` holds other quantities to report, each (n_chains, n_draws), by (process, term). The
        log-likelihood defaults to that at the mean coefficients.
        """
        names, mean, root = Reported.of_draws(
            encoded.encoder.terms, draws.reshape(-1, draws.shape[2])
        )
        if log_likelihood is None:
            log_likelihood = encoded.problem.log_likelihood(mean[None])[0]
        if extra:
            names = pd.MultiIndex.from_tuples([*names, *extra], names=names.names)
        return cls.of(
            encoded,
            log_likelihood=float(log_likelihood),
            problem=encoded.problem,
            site_names=encoded.table.index[encoded.sites],
            draws=np.dstack([draws, *extra.values()]) if extra else draws,
            names=names,
            kept=draws[:, ::thin].reshape(-1, draws.shape[2]),
            thin=thin,
            **{"coefficients": mean, "covariance_root": root, "converged": True} | fields,
        )

    def table(self) -> pd.DataFrame:
        chains, draws, width = self.draws.shape
        index = pd.MultiIndex.from_product([range(chains), range(draws)], names=["chain", "draw"])
        return pd.DataFrame(self.draws.reshape(-1, width), index, self.names, copy=True)

    # What a subclass may override.

    def predictor(self, design: FloatArray, process: str, chosen: IntArray | slice) -> FloatArray:
        """Return the linear predictor, (n_kept, n_rows) or (n_kept, n_species, n_rows)."""
        own = self.kept[chosen, self.encoder.positions(process)]
        # The longer axis is the contiguous one.
        return np.asarray(
            np.dot(design, own.T).T if len(own) > 8 * len(design) else np.dot(own, design.T)
        )

    def whole_predictor(
        self, design: FloatArray, extra: Extra, process: str, chosen: IntArray | slice
    ) -> FloatArray:
        """Return the linear predictor with any offset and, in a subclass, random effects."""
        return extra.shifted(self.predictor(design, process, chosen))

    def probabilities(self, design: FloatArray, extra: Extra, process: str) -> FloatArray:
        predictor = self.whole_predictor(design, extra, process, slice(None))
        return self.encoder.links[process].inverse(predictor)

    def term_weights(self) -> FloatArray:
        """Return how often each term of the likelihood counts, with the surveyed sites first."""
        weights = self.problem.weights[self.problem.visits.counts > 0]
        return weights.reshape(-1, *[1] * self.problem.histories.is_batch)

    def predictor_draws(self, problem: Problem, chosen: IntArray | slice) -> Predictors:
        parts = zip(problem.designs, problem.added, self.encoder.processes, strict=True)
        return [self.whole_predictor(*part, chosen) for part in parts]

    def evaluate(
        self, method: str, problem: Problem, chosen: IntArray | slice, **options: Any
    ) -> FloatArray:
        """Return what this method of the problem gives under each of these draws."""
        return np.asarray(
            getattr(problem, method)(self.predictor_draws(problem, chosen), **options)
        )

    def log_likelihoods(self, problem: Problem, chosen: IntArray | slice) -> FloatArray:
        return self.evaluate("site_log_likelihood", problem, chosen)

    # Computation in blocks, which bounds the memory for any number of draws and rows.

    def pick(self, n: int, rng: np.random.Generator) -> IntArray:
        """Return `n` kept draws at random, each used as nearly equally often as can be."""
        return np.resize(rng.permutation(len(self.kept)), n)

    def runs(self, problem: Problem, chosen: IntArray) -> Iterator[IntArray]:
        """Split the chosen draws into batches whose predictors fit in a small array."""
        per_draw = (
            problem.histories.values.size + problem.histories.log_if_empty.size * problem.n_steps
        )
        size = max(1, _BLOCK // max(per_draw, 1))
        return (chosen[first : first + size] for first in range(0, len(chosen), size))

    def _parts(self, problem: Problem) -> Iterator[Problem]:
        per_site = len(self.kept) * problem.n_datasets * problem.n_steps
        size = max(_FEWEST_ROWS, 16 * _BLOCK // per_site)
        for first in range(0, max(problem.n_sites, 1), size):
            yield problem.take(np.arange(first, min(first + size, problem.n_sites)))

    def by_site(
        self,
        problem: Problem,
        compute: Callable[[Problem, IntArray | slice], FloatArray],
        reduce: Callable[[FloatArray], FloatArray],
    ) -> FloatArray:
        """Return `reduce(compute(sites, all kept draws))` a few sites at a time, sites first."""
        parts, every = [], np.arange(len(self.kept))
        for part in self._parts(problem):
            values = [compute(part, chosen) for chosen in self.runs(part, every)]
            parts.append(np.moveaxis(reduce(np.concatenate(values)), -1, 0))
        return np.concatenate(parts)

    def by_row(
        self,
        rows: Rows,
        process: str,
        reduce: Callable[[FloatArray], FloatArray],
        *,
        linear: bool = False,
    ) -> FloatArray:
        """Return `reduce` of the probabilities or `linear` predictors of all kept draws, by row."""
        one_row = self.predictor(rows.design[:1], process, slice(1)).size
        size = max(_FEWEST_ROWS, _BLOCK // max(1, len(self.kept) * one_row))
        result = np.empty(0)
        for first in range(0, max(len(rows.design), 1), size):
            run = slice(first, first + size)
            given = rows.design[run], rows.extra.take(run), process
            values = (
                self.whole_predictor(*given, slice(None)) if linear else self.probabilities(*given)
            )
            part = reduce(np.moveaxis(values, -1, 1))
            if first == 0:
                result = np.empty((len(rows.design), *part.shape[1:]))
            result[first : first + size] = part
        return result

    # The methods that `Fit` defines.

    def probability(self, rows: Rows, process: str) -> FloatArray:
        return self.by_row(rows, process, lambda values: values.mean(axis=0))

    def interval(self, rows: Rows, process: str, level: float) -> FloatArray:
        if (
            not self.encoder.links[process].is_compiled
            or self.groups == "averaged"
            or len(self.kept) < 2
        ):
            return self.by_row(rows, process, lambda values: describe(values, level))
        return self.by_row(
            rows, process, lambda values: kernel.describe(values, level), linear=True
        )

    def site_scores(self, encoded: Encoded) -> FloatArray:
        total = self.by_site(encoded.problem, self.log_likelihoods, log_sum_exp)
        return np.asarray(total - np.log(len(self.kept)))

    def average(self, encoded: Encoded, method: str, **options: Any) -> FloatArray:
        parts = []
        for part in self._parts(encoded.problem):
            runs = self.runs(part, np.arange(len(self.kept)))
            parts.append(
                sum(self.evaluate(method, part, run, **options).sum(axis=0) for run in runs)
            )
        return np.moveaxis(np.concatenate(parts, axis=-1), -1, 0) / len(self.kept)

    def predictors(self, encoded: Encoded) -> Predictors:
        totals: Any = [0.0] * len(encoded.problem.designs)
        for run in self.runs(encoded.problem, np.arange(len(self.kept))):
            draws = self.predictor_draws(encoded.problem, run)
            totals = [total + each.sum(axis=0) for total, each in zip(totals, draws, strict=True)]
        return [total / len(self.kept) for total in totals]

    def expect(self, encoded: Encoded, statistic: Statistic, *, averaged: bool) -> FloatArray:
        return self.derive(encoded, statistic).estimate

    def derive(self, encoded: Encoded, statistic: Statistic) -> Derived:
        runs = self.runs(encoded.problem, np.arange(len(self.kept)))
        draws = np.concatenate([statistic(self.predictor_draws(encoded.problem, r)) for r in runs])
        return Derived.of_draws(draws)

    def draw_predictor(self, n_draws: int, rng: np.random.Generator) -> Predictor:
        return partial(self.whole_predictor, chosen=self.pick(n_draws, rng))

    def simulate(self, encoded: Encoded, n: int, rng: np.random.Generator) -> FloatArray:
        predictors = self.predictor_draws(encoded.problem, self.pick(n, rng))
        return encoded.problem.simulate_from(predictors, rng, n).astype(float)

    def probabilities_to_sample(self, X: TableLike, rng: np.random.Generator) -> list[FloatArray]:
        found, chosen = [], self.pick(1, rng)
        for process, link in self.encoder.links.items():
            rows = self.rows(X, process)
            predictor = self.whole_predictor(rows.design, rows.extra, process, chosen)[0].T
            found.append(rows.scatter(link.inverse(predictor)))
        return found

    def draw_occupied(
        self, encoded: Encoded, sites: IntArray, n_draws: int, rng: np.random.Generator
    ) -> FloatArray:
        problem = encoded.problem.take(sites)
        runs = self.runs(problem, self.pick(n_draws, rng))
        chances = (self.evaluate("presence", problem, chosen) for chosen in runs)
        return np.concatenate([count_occupied(problem, chance, rng) for chance in chances])

    # Information criteria, computed on the training sites.

    def waic(self) -> Waic:
        surveyed, running = self._surveyed(), RunningWaic()
        for chosen in self.runs(surveyed, np.arange(len(self.kept))):
            running.add(np.moveaxis(self.log_likelihoods(surveyed, chosen), -1, 1))
        result = running.result(self.term_weights())
        if result.n_unreliable:
            warn(
                f"WAIC is unreliable: in {result.n_unreliable} of {result.pointwise.size} terms "
                f"the log-likelihood has a posterior variance above {WAIC_VARIANCE_LIMIT}, so "
                "single sites sway the fit. Use loo(), or compare models by cross-validation.",
                DataWarning,
            )
        return result

    def loo(self) -> Loo:
        surveyed = self._surveyed()
        terms = np.moveaxis(self.by_site(surveyed, self.log_likelihoods, leave_one_out), 1, 0)
        result = Loo.of(terms, self.term_weights(), len(self.kept))
        if result.n_unreliable:
            warn(
                f"The leave-one-out score is unreliable: in {result.n_unreliable} of "
                f"{result.pointwise.size} terms the Pareto k is above "
                f"{pareto_limit(len(self.kept)):.2g}, so single sites sway the fit. Compare "
                "models by cross-validation.",
                DataWarning,
            )
        return result

    def _surveyed(self) -> Problem:
        return self.problem.take(np.flatnonzero(self.problem.visits.counts))


def describe(draws: FloatArray, level: float) -> FloatArray:
    """Return the mean, standard deviation and interval over the first axis, along a last one."""
    # Sorting contiguous rows is several times faster than numpy.quantile.
    ordered = np.array(np.moveaxis(draws, 0, -1), order="C")
    ordered.sort()
    last = len(draws) - 1
    mean = ordered.mean(axis=-1)
    limits = []
    for place in last * (1 - level) / 2, last * (1 + level) / 2:
        below, above = ordered[..., int(place)], ordered[..., min(int(place) + 1, last)]
        limits.append(below + place % 1 * (above - below))
    ordered -= mean[..., None]
    return np.stack([mean, np.sqrt(np.vecdot(ordered, ordered) / max(last, 1)), *limits], axis=-1)


def summary_table(
    names: pd.Index, draws: FloatArray, diagnostics: Diagnostics | None, level: float
) -> pd.DataFrame:
    """Return the posterior of each quantity, with any diagnostics of its chains."""
    check_level(level)
    table = Summary(describe(draws.reshape(-1, len(names)), level), names, INTERVAL_COLUMNS)
    for column in ("mcse", "ess_bulk", "ess_tail", "r_hat") if diagnostics else ():
        table[column] = getattr(diagnostics, column).ravel()
    return table
