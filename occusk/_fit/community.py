"""The fit of a community: draws of every species' coefficients and effects.

Predictors have an axis of species after that of the draws, and predictions have it last. Unseen
species are those never recorded, which data augmentation adds.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, NoReturn, Self

import numpy as np
import pandas as pd
from scipy import sparse, special

from occusk._encoding.encoder import Encoded, Rows
from occusk._fit.base import Statistic, normal_quantile
from occusk._fit.draws import NOT_SAVED
from occusk._fit.mixed import MixedDrawsFit, effects_of, placed_terms, sd_of_inverse
from occusk._numerics.core.histories import Histories
from occusk._numerics.core.problem import Extra, Predictors, Problem
from occusk._numerics.latent.batch import CommunityChain, one_species
from occusk._numerics.mcmc.diagnostics import Diagnostics
from occusk._runtime import warn
from occusk._typing import BoolArray, FloatArray, IntArray
from occusk.exceptions import DataWarning

#: A detection predictor so low that a miss is certain, under every link.
_UNDETECTABLE = -500.0
#: A site's importance weights should be worth at least this many draws.
_FEWEST_EFFECTIVE = 15


class OwnEffects(NamedTuple):
    """The random effects that each species has for itself."""

    #: Their sorted indices among the effects of one species, and (n_kept, n_species, n_own).
    columns: IntArray
    draws: FloatArray


class FactorDraws(NamedTuple):
    """The latent factors, each of unit variance, and the species' loadings on them."""

    #: The index of their term, and those of its effects: fitted places, and then new ones.
    place: int
    columns: IntArray
    #: (n_kept, n_factors, n_columns) and (n_chains, n_draws, n_species, n_factors).
    values: FloatArray
    loadings: FloatArray
    #: For each site of the fit: its index in `columns`, and a checksum of its records.
    sites: pd.MultiIndex


def record_checksums(encoded: Encoded) -> FloatArray:
    cells = np.nan_to_num(encoded.y[encoded.sites], nan=-0.5).reshape(encoded.problem.n_sites, -1)
    return np.asarray((cells * np.sin(1.0 + np.arange(cells.shape[1]))).sum(axis=1).round(7))


@dataclass(eq=False, kw_only=True)
class CommunityFit(MixedDrawsFit):
    """`coefficients` and `kept` are the community's means, and `random_effects` the shared ones."""

    #: (n_chains, n_draws, n_species, n_coefficients), and the diagnostics of any chains.
    species_draws: FloatArray
    species_diagnostics: Diagnostics | None = None
    own: OwnEffects | None = None
    factors: FactorDraws | None = None
    #: The coefficients of the unseen species, draw after draw, and how many each draw has.
    unseen: FloatArray = field(default_factory=lambda: np.empty((0, 0)))
    unseen_counts: FloatArray = field(default_factory=lambda: np.empty(0))

    @property
    def species(self) -> pd.Index:
        return self.encoder.structure.species

    def _thinned(self, draws: FloatArray) -> FloatArray:
        return draws[:, :: self.thin].reshape(-1, *draws.shape[2:])

    @cached_property
    def _by_species(self) -> FloatArray:
        return self._thinned(self.species_draws)

    def effects(self) -> FloatArray:
        return np.asarray(self.species_draws.mean(axis=(0, 1)))

    def _as_one_species(self, **changes: Any) -> MixedDrawsFit:
        own: dict[str, Any] = {f.name: getattr(self, f.name) for f in fields(MixedDrawsFit)}
        own["encoder"] = self.encoder.of_one_species
        return MixedDrawsFit(**own | changes)

    def mean_species(self) -> MixedDrawsFit:
        """Return the fit of a species of average traits, at the community's means."""
        return self._as_one_species()

    def of_species(self, k: int) -> MixedDrawsFit:
        """Return the fit of one species. Its draws are joint with those of the others."""
        effects, roots = self.random_effects, list(self.roots)
        if self.own or self.factors:
            every = np.arange(len(self.kept)), np.arange(effects.shape[1])
            effects = self.effects_at(*every, slice(k, k + 1))[:, 0]
        if self.factors:
            roots[self.factors.place] = self._factor_sds[:, k, None, None]
        kept, problem = self._by_species[:, k], self.problem
        problem = problem if problem is NOT_SAVED else one_species(problem, k)
        return self._as_one_species(
            coefficients=kept.mean(axis=0),
            kept=kept,
            random_effects=effects,
            roots=roots,
            problem=problem,
        )

    def predictor(self, design: FloatArray, process: str, chosen: IntArray | slice) -> FloatArray:
        own = self._by_species[chosen, :, self.encoder.positions(process)]
        predictor = np.dot(own.reshape(-1, own.shape[2]), design.T)
        return np.asarray(predictor.reshape(*own.shape[:2], len(design)))

    def effects_at(
        self, draws: IntArray, columns: IntArray, species: slice = slice(None)
    ) -> FloatArray:
        """Return (n_draws, n_species or 1, n_columns): the shared, own and factors' effects."""
        found, some = super().effects_at(draws, columns)[:, None], np.arange(len(self.species))
        if self.own is None and self.factors is None:
            return found
        found = found.repeat(len(some[species]), axis=1)
        if self.own:
            _, here, there = np.intersect1d(columns, self.own.columns, True, return_indices=True)
            found[..., here] = self.own.draws[np.ix_(draws, some[species], there)]
        if self.factors:
            _, here, there = np.intersect1d(
                columns, self.factors.columns, True, return_indices=True
            )
            values = self.factors.values[np.ix_(draws, np.arange(self._loadings.shape[2]), there)]
            found[..., here] = self._loadings[draws, species] @ values
        return found

    @cached_property
    def _loadings(self) -> FloatArray:
        assert self.factors
        return self._thinned(self.factors.loadings)

    @property
    def _factor_sds(self) -> FloatArray:
        return np.asarray(np.linalg.norm(self._loadings, axis=-1))

    def spread(self, extra: Extra, process: str) -> FloatArray:
        found = super().spread(extra, process)[:, None]
        if self.factors and process == self.encoder.processes[0]:
            return np.hypot(found, self._factor_sds[..., None])
        return found

    def predictor_draws(self, problem: Problem, chosen: IntArray | slice) -> Predictors:
        found = super().predictor_draws(problem, chosen)
        if not isinstance(problem, CommunityChain):
            mask_unrecorded(problem.histories, found[-1])
        return found

    @property
    def at_mean(self) -> Self:
        """The fit with one draw, whose linear predictors are the means of this fit's."""
        fit, n = copy(self), len(self.kept)
        for cached in "_by_species", "_loadings":
            vars(fit).pop(cached, None)
        fit.thin, fit.kept, fit.species_draws = (
            1,
            self.coefficients[None],
            self.effects()[None, None],
        )
        fit.random_effects = self.random_effects.sum(axis=0, keepdims=True, dtype=float) / n
        fit.roots = [
            np.sqrt(np.mean(root**2, axis=0))[None] * np.sign(root[:1]) for root in self.roots
        ]
        if self.own:
            fit.own = self.own._replace(
                draws=self.own.draws.mean(axis=0, keepdims=True, dtype=float)
            )
        if self.factors:  # The mean product is held as loadings on a factor for each species.
            product = np.tensordot(self._loadings, self.factors.values, ([0, 2], [0, 1])) / n
            loadings = np.eye(len(product))[None, None]
            fit.factors = self.factors._replace(values=product[None], loadings=loadings)
        return fit

    def predictors(self, encoded: Encoded) -> Predictors:
        return [each[0] for each in self.at_mean.predictor_draws(encoded.problem, slice(None))]

    def term_weights(self) -> FloatArray:
        """Return (n_surveyed, n_species): the site's weight, or 0 for a species not looked for."""
        problem, visits = self.problem, self.problem.visits
        recorded = visits.sum_by_site(~np.isnan(problem.histories.values)) > 0
        return np.asarray((problem.weights * recorded).T[visits.counts > 0])

    # With latent factors, what was seen of one species at a site says something of the others.

    def conditioned(self, encoded: Encoded) -> tuple[Problem, BoolArray]:
        """Return the problem, and the sites whose records the draws of the factors have not seen.

        A site of the fit that now has other records is taken as a new site.
        """
        problem = encoded.problem
        if self.factors is None:
            return problem, np.zeros(problem.n_sites, dtype=bool)
        new = placed_terms(self.encoder)[self.factors.place].new.ravel()
        places = factor_places(encoded, self.factors.columns)
        is_seen = pd.MultiIndex.from_arrays([places, record_checksums(encoded)]).isin(
            self.factors.sites
        )
        random, first = problem.added[0].random.tocoo(), self.factors.columns[0]
        is_own = np.isin(random.col, self.factors.columns)
        moved = problem.by_row(~is_seen)[0]
        moved[random.row[is_own & (random.col >= new[0]) & (random.data != 0)]] = False
        columns = np.where(
            is_own & moved[random.row], new[(random.col - first) % len(new)], random.col
        )
        extra = problem.added[0]._replace(
            random=sparse.csr_array((random.data, (random.row, columns)), random.shape)
        )
        return problem.with_extras([extra, *problem.added[1:]]), ~is_seen

    def _one_new_place(self, extra: Extra) -> Extra:
        """Give all new sites the same draws of plain factors, so that like rows predict alike."""
        if (
            self.factors is None
            or extra.random is None
            or (placed := placed_terms(self.encoder)[self.factors.place]).term.spec.field
        ):
            return extra
        random, new = extra.random.tocoo(), placed.new.ravel()
        columns = np.where(np.isin(random.col, new), new[0], random.col)
        return extra._replace(
            random=sparse.csr_array((random.data, (random.row, columns)), random.shape)
        )

    def as_one_place(self, problem: Problem) -> Problem:
        """Apply `_one_new_place`, for results that are given site by site."""
        first, *rest = problem.added
        return problem.with_extras([self._one_new_place(first), *rest]) if self.factors else problem

    def by_row(self, rows: Rows, process: str, *args: Any, **options: Any) -> FloatArray:
        if process == self.encoder.processes[0]:
            rows = rows._replace(extra=self._one_new_place(rows.extra))
        return super().by_row(rows, process, *args, **options)

    def equal_parts(self, problem: Problem) -> Iterator[tuple[Problem, FloatArray]]:
        """Yield a few sites at a time, with an equal weight for each draw, (n_kept, n_sites)."""
        for part in self._parts(problem):
            yield part, np.full((len(self.kept), part.n_sites), 1 / len(self.kept))

    def weighted_parts(self, encoded: Encoded) -> Iterator[tuple[Problem, FloatArray]]:
        """Yield what `equal_parts` does, with the weights of the draws given the sites' records."""
        problem, is_new = self.conditioned(encoded)
        every, first, n_poor = np.arange(len(self.kept)), 0, 0
        for part in self._parts(problem):
            logs, own = np.zeros((len(every), part.n_sites)), is_new[first:][: part.n_sites]
            for run in self.runs(part, every) if own.any() else ():
                logs[run] = self.log_likelihoods(part, run).sum(axis=1) * own
            weights, first = special.softmax(logs, axis=0), first + part.n_sites
            n_poor += int(np.sum(own & (1 / (weights**2).sum(axis=0) < _FEWEST_EFFECTIVE)))
            yield part, weights
        if n_poor > 0.1 * problem.n_sites:
            warn(
                f"At {n_poor} of {problem.n_sites} sites, fewer than {_FEWEST_EFFECTIVE} draws of "
                "the latent factors suit what was seen, so the results there are imprecise. Raise "
                "n_draws, or use fewer factors.",
                DataWarning,
            )

    def average(self, encoded: Encoded, method: str, **options: Any) -> FloatArray:
        if self.factors is None or not options.get("given", method == "presence"):
            return super().average(encoded, method, **options)
        parts = []
        for part, weights in self.weighted_parts(encoded):
            total: Any = 0.0
            for run in self.runs(part, np.arange(len(weights))):
                values = self.evaluate(method, part, run, **options)
                by_row = weights[run].repeat(values.shape[-1] // max(part.n_sites, 1), axis=1)
                total = total + np.einsum("d...r,dr->...r", values, by_row)
            parts.append(total)
        return np.moveaxis(np.concatenate(parts, axis=-1), -1, 0)

    def mean_scores(self, encoded: Encoded) -> FloatArray:
        """Return each site's score per species. With factors it is that of the species jointly."""
        if self.factors is None:
            return super().mean_scores(encoded)
        total = self.by_site(
            self.conditioned(encoded)[0],
            self.log_likelihoods,
            lambda values: special.logsumexp(values.sum(axis=1), axis=0),
        )
        return np.asarray((total - np.log(len(self.kept))) / len(self.species))

    def draw_occupied(
        self, encoded: Encoded, sites: IntArray, n_draws: int, rng: np.random.Generator
    ) -> NoReturn:
        raise ValueError("This counts the sites of one species, or of each in one community.")


def factor_places(encoded: Encoded, columns: IntArray) -> IntArray:
    """Return the place whose latent factors each site has, or is nearest to."""
    problem = encoded.problem
    rows = np.arange(problem.n_sites) * (len(problem.occupancy) // max(problem.n_sites, 1))
    first = effects_of(encoded.encoder, encoded.encoder.processes[0]).start
    return np.asarray(problem.added[0].random[rows][:, columns - first].argmax(axis=1)).ravel()


def mask_unrecorded(histories: Histories, detection: FloatArray) -> FloatArray:
    """Let a species be undetectable on the visits where it was not looked for."""
    if histories.recorded is not None:
        np.copyto(detection, _UNDETECTABLE, where=~histories.recorded)
    return detection


@dataclass(eq=False, kw_only=True)
class CommunityPointFit(CommunityFit):
    """A community by marginal likelihood. Its draws are from the normal approximation.

    They come in antithetic pairs, so their means are the estimates. Plain predictions are at the
    estimates, and whatever depends on a site's history is averaged over the draws.
    """

    is_posterior: ClassVar[bool] = False
    #: The standard errors of the reported coefficients that allow for few species.
    wider_errors: FloatArray
    smooths: pd.DataFrame | None = None

    def errors_for_limits(self, se: FloatArray) -> FloatArray:
        return np.asarray(np.maximum(se, self.wider_errors))

    def probability(self, rows: Rows, process: str) -> FloatArray:
        return CommunityFit.probability(self.at_mean, rows, process)

    def expect(self, encoded: Encoded, statistic: Statistic, *, averaged: bool) -> FloatArray:
        if averaged:
            return super().expect(encoded, statistic, averaged=True)
        return np.asarray(statistic([each[None] for each in self.predictors(encoded)])[0])

    def interval(self, rows: Rows, process: str, level: float) -> FloatArray:
        if self.groups == "averaged":
            table = super().interval(rows, process, level)
            table[..., 0] = self.probability(rows, process)
            return table
        link, z = self.encoder.links[process], normal_quantile(level)

        def from_predictors(values: FloatArray) -> FloatArray:
            mean, sd = values.mean(axis=0), values.std(axis=0)
            estimate, lower, upper = (link.inverse(mean + k * sd) for k in (0, -z, z))
            return np.stack(
                [estimate, sd_of_inverse(link.inverse, mean, sd), lower, upper], axis=-1
            )

        return self.by_row(rows, process, from_predictors, linear=True)
