"""The autologistic model for a sample of cells."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from occusk._arguments import check_choice, check_count, check_flag, listing
from occusk._encoding.encoder import Encoded, Encoder
from occusk._encoding.neighbors import Cells
from occusk._encoding.removal import planned_visits
from occusk._estimation.chains import thinning
from occusk._estimation.diagnosis import warn_if_not_estimable
from occusk._estimation.hyperpriors import gamma_prior
from occusk._estimation.priors import (
    DEFAULT_VARIANCE,
    PriorLike,
    chosen_terms,
    normal_prior,
    term_lists,
)
from occusk._estimation.scale import Scale
from occusk._fit import Traits
from occusk._fit.spatial import SpatialFit, SpatialSurvey
from occusk._numerics.core.problem import Problem
from occusk._numerics.single.ever_detected import PatternModel
from occusk._numerics.spatial.autologistic import Autologistic, autologistic_chain
from occusk._numerics.spatial.draws import FieldDraws
from occusk._runtime import spawn, warn
from occusk._typing import BoolArray, FloatArray, IntArray, Seed, TableLike
from occusk.exceptions import BoundaryWarning, IdentifiabilityWarning
from occusk.families._base import Family
from occusk.models._base.posterior import PosteriorEstimator

#: The intercept must offset a full set of occupied neighbours, so it can be far from zero.
_VARIANCES = {"occupancy": 100.0, "detection": DEFAULT_VARIANCE}
#: The logit that stands for perfect detection: a miss has probability zero in floating point.
_CERTAIN = 1000.0
#: Warn if more than this share of the draws have every cell occupied.
_MOST_SATURATED = 0.025


@dataclass(frozen=True, eq=False)
class OccupancyOnlyEncoder(Encoder):
    """An encoder for perfect detection, which has no coefficient."""

    @cached_property
    def terms(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_product(
            [["occupancy"], self.designs["occupancy"].names], names=["process", "term"]
        )


@dataclass(eq=False, kw_only=True)
class AutologisticFit(SpatialFit):
    patterns: PatternModel
    #: Each kept draw's states, as packed bits.
    maps: Any
    #: The visits to each cell in the fit, or -1 where there was a detection.
    cell_visits: IntArray

    def site_scores(self, encoded: Encoded) -> FloatArray:
        """Score whole histories, so that the scores are comparable with other estimators'."""
        if self.has_detection:
            return super().site_scores(encoded)
        pattern = self.patterns.log_probability(encoded.problem.histories)
        return np.asarray(super().site_scores(_as_certain(encoded)) + pattern)

    def evaluate(
        self, method: str, problem: Problem, chosen: IntArray | slice, **options: Any
    ) -> FloatArray:
        certain = method == "presence" and not self.has_detection
        return super().evaluate(
            method, _certain(problem) if certain else problem, chosen, **options
        )

    def predictor(self, design: FloatArray, process: str, chosen: IntArray | slice) -> FloatArray:
        if process == "detection" and not self.has_detection:
            return np.full((len(self.kept[chosen]), len(design)), _CERTAIN)
        return super().predictor(design, process, chosen)

    def draw_occupied(
        self, encoded: Encoded, sites: IntArray, n_draws: int, rng: np.random.Generator
    ) -> FloatArray:
        """Draw the number occupied, from the sampled maps where a cell's data are as in the fit.

        Neighbouring states are correlated, so independent draws would understate the variance.
        """
        problem = encoded.problem.take(sites)
        cell = problem.occupancy[:, -1].astype(np.intp)
        same = (cell >= 0) & (self.cell_visits[cell] == problem.visits.counts)
        same &= ~problem.histories.detected
        others, counts = problem.take(np.flatnonzero(~same)), []
        for chosen in self.runs(problem, self.pick(n_draws, rng)):
            mapped = np.unpackbits(self.maps[chosen], axis=1)[:, cell[same]]
            chance = np.minimum(self.evaluate("presence", others, chosen), 1.0)
            drawn = rng.binomial(others.weights.astype(np.intp), chance)
            counts.append(mapped @ problem.weights[same] + drawn.sum(axis=1))
        return np.concatenate(counts)


class AutologisticOccupancy(PosteriorEstimator):
    """The autologistic model of Leecaster (1999): occupied neighbours make occupancy likelier.

    The logit of a cell's occupancy, given all the others, is its covariates' part plus a positive
    coefficient times its number of occupied neighbours. Give one row for every cell of the map:
    an unsampled cell is a row whose y is all NaN. The coefficients are drawn from a
    pseudolikelihood, so their posterior is approximate; the model is for maps, not for tests.

    `predict` averages that conditional probability over the draws, which at an unsampled cell is
    the probability that it is occupied. `predict_presence` also uses a cell's own visits. A place
    that was not in the fit takes its neighbour term by the rule of `SpatialOccupancy`.

    Parameters
    ----------
    occupancy, detection, visit_covariates, missing
        As for `OccupancyMLE`. `occupancy=None` leaves out the coordinates, and `occupancy="1"` is
        the basic model without covariates.
    coordinates, neighbors
        As for `SpatialOccupancy`. Two rows at one coordinate are an error.
    perfect_detection : bool
        Whether a sampled cell without a detection is known to be empty. The likelihood and WAIC
        are then of "ever detected", and `score` is of the whole history as in `NaiveOccupancy`.
    neighbor_prior : (float, float)
        The shape and rate of the gamma prior on the neighbour coefficient. The default is the
        thesis's, with shape 2 and scale 1.5.
    neighbor_sum : {"states", "probabilities"}
        What is added up over the neighbours: their 0/1 states, as the model defines, or their
        current probabilities, as in Leecaster (1999).
    pseudolikelihood : {"sampled", "interior", "all"}
        The cells whose conditional probabilities inform the coefficients. "interior", those with
        at least the median number of neighbours, is Leecaster's choice. It and "all" count
        imputed cells as data, and so mix more slowly. Every cell is mapped either way.
    prior_mean, prior_variance : float or dict
        As for `BayesianOccupancy`, but by default the occupancy coefficients have variance 100.
    standardize : bool
        As for `BayesianOccupancy`.
    n_sweeps : int
        Passes over the map and the coefficients for each draw.
    n_draws, n_warmup, n_chains, n_jobs, random_state, verbose
        As for `BayesianOccupancy`.
    family : SingleSeason or None
        Any other is refused.

    Attributes
    ----------
    params_, standard_errors_, covariance_, draws_, converged_
        As for `BayesianOccupancy`. `summary` and `draws_` also hold ("spatial", "neighbors"), the
        neighbour coefficient, and ("spatial", "occupied"), the number of occupied cells.
    neighbor_coefficient_ : float
        Its posterior mean.
    c_index_ : ndarray of shape (n_chains, n_warmup + n_draws)
        The number of cells whose probability moved by more than 0.05 in the draw's last sweep. It
        levels off once the map has converged.
    field_, field_se_ : ndarray of shape (n_rows,)
        The posterior mean and standard deviation of the neighbour term, on the logit scale.
    neighbors_, adjacency_, cells_
        As for `SpatialOccupancy`.
    log_likelihood_ : float
        The log-pseudolikelihood of the visits, at the posterior mean.
    n_sites_, n_visits_, n_iter_ : int

    Examples
    --------
    >>> import warnings
    >>> from occusk import AutologisticOccupancy
    >>> from occusk.datasets import make_patches
    >>> X, y, truth = make_patches((20, 20), 2, n_sampled=200, return_truth=True, random_state=0)
    >>> quick = {"n_chains": 1, "n_warmup": 50, "n_draws": 100, "random_state": 0}
    >>> with warnings.catch_warnings(action="ignore"):  # So few draws earn a warning.
    ...     model = AutologisticOccupancy(perfect_detection=True, **quick).fit(X, y)
    >>> mapped = model.predict_presence(X, y) > 0.5
    >>> bool((mapped == truth.occupied).mean() > 0.95)
    True
    """

    field_: FloatArray
    _traits = Traits(bayesian=True, spatial=True)

    def __init__(
        self,
        occupancy: Any = None,
        detection: Any = None,
        *,
        family: Family | None = None,
        visit_covariates: Any = None,
        missing: str = "drop",
        standardize: bool = False,
        coordinates: Any = ("x", "y"),
        neighbors: Any = "auto",
        perfect_detection: bool = False,
        neighbor_prior: tuple[float, float] = (2.0, 2 / 3),
        neighbor_sum: str = "states",
        pseudolikelihood: str = "sampled",
        prior_mean: PriorLike = 0,
        prior_variance: PriorLike = None,
        n_sweeps: int = 5,
        n_draws: int = 1000,
        n_warmup: int = 300,
        n_chains: int = 4,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool | None = None,
    ) -> None:
        self.occupancy = occupancy
        self.detection = detection
        self.family = family
        self.visit_covariates = visit_covariates
        self.missing = missing
        self.standardize = standardize
        self.coordinates = coordinates
        self.neighbors = neighbors
        self.perfect_detection = perfect_detection
        self.neighbor_prior = neighbor_prior
        self.neighbor_sum = neighbor_sum
        self.pseudolikelihood = pseudolikelihood
        self.prior_mean = prior_mean
        self.prior_variance = prior_variance
        self.n_sweeps = n_sweeps
        self.n_draws = n_draws
        self.n_warmup = n_warmup
        self.n_chains = n_chains
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: TableLike, y: Any, sample_weight: Any = None) -> Self:
        """Draw the map and the coefficients.

        Parameters
        ----------
        X : frame or array
            Coordinates and covariates, with one row for each cell, sampled or not.
        y : array of shape (n_cells,) or (n_cells, n_visits)
            1 for a detection, 0 for none, NaN for a visit not made.
        sample_weight : array of shape (n_cells,) or None
            Only 1, or 0 to take a cell off the map: a cell has one state and cannot be copied.
        """
        self._check_arguments()
        neighbor_prior = gamma_prior("neighbor_prior", self.neighbor_prior)
        self._check_chain_arguments()
        encode = partial(self._encode, X, y, sample_weight)
        encoded, cells, cell, _ = survey = SpatialSurvey.of(
            encode, X, self.coordinates, self.neighbors
        )
        _refuse_copies(encoded, cell)
        encoder, observed = encoded.encoder, encoded.problem
        prior = normal_prior(self.prior_mean, self._variances(encoder), term_lists(encoder))
        perfect = bool(self.perfect_detection)
        self._warn_of_data(encoded)
        scale = Scale(_as_certain(encoded) if perfect else encoded, self.standardize)
        prior = prior.shifted(np.pad(scale.origin, (0, len(prior.mean) - len(scale.origin))))
        given = 1.0 if self.prior_variance is None else self.prior_variance
        chosen = chosen_terms(self.prior_mean, given, encoder)
        scale.check(prior.penalty, "prior", chosen=chosen, perfect_detection=perfect)
        if perfect:
            encoded = replace(scale.encoded, encoder=_without_detection(encoder))

        problem = scale.problem.take(np.argsort(cell))
        degree = cells.graph.degree
        counted = {
            "sampled": problem.visits.counts > 0,
            "interior": degree >= np.median(degree),
            "all": degree >= 0,
        }
        model = Autologistic(
            problem,
            cells.graph,
            prior,
            *neighbor_prior,
            perfect_detection=perfect,
            sum_probabilities=self.neighbor_sum == "probabilities",
            counted=counted[self.pseudolikelihood],
            guess=_nearest_outcome(problem, cells),
        )
        thin, (sampling, mapping) = (
            thinning(self.n_chains, self.n_draws, len(cell)),
            spawn(self.random_state, 2),
        )
        chains = self._run_chains(
            partial(autologistic_chain, model, self.n_sweeps), sampling, thin=thin
        )

        size = len(encoded.encoder.terms)
        draws = chains.stacked("coefficients") @ scale.to_original[:size, :size].T
        extra = {("spatial", name): chains.stacked(name) for name in ("neighbors", "occupied")}
        terms = FieldDraws(chains.joined("terms"))
        self.__dict__.update(survey.attributes(terms))
        self.neighbor_coefficient_ = float(extra["spatial", "neighbors"].mean())
        self.c_index_ = chains.stacked("c_index")
        mean = np.append(draws.mean(axis=(0, 1)), [_CERTAIN] * perfect)
        occupancy, detection = encoded.problem.predictors(mean)
        at_mean = [occupancy + self.field_[encoded.sites], detection]
        fit = AutologisticFit.of_map(
            survey._replace(encoded=encoded),
            draws,
            terms,
            mapping,
            extra=extra,
            thin=thin,
            log_likelihood=encoded.problem.site_log_likelihood(at_mean).sum(),
            has_detection=not perfect,
            patterns=PatternModel.of(observed, planned_visits(survey.encoded.y)),
            maps=chains.joined("maps"),
            cell_visits=np.where(problem.histories.detected, -1, problem.visits.counts),
        )
        remedy = "More n_sweeps helps too. The map settles much sooner than the coefficients."
        self._store_chains(encoded, fit, remedy)
        _warn_if_saturated(extra["spatial", "occupied"] == len(cell))
        return self

    def _check_arguments(self) -> None:
        check_choice("neighbor_sum", self.neighbor_sum, ("states", "probabilities"))
        check_choice("pseudolikelihood", self.pseudolikelihood, ("sampled", "interior", "all"))
        check_count("n_sweeps", self.n_sweeps)
        check_flag("perfect_detection", self.perfect_detection)

    def _variances(self, encoder: Encoder) -> PriorLike:
        """Fill in this model's defaults, for a process or for a term that is not named."""
        given = {} if self.prior_variance is None else self.prior_variance
        if isinstance(given, pd.Series) and given.index.nlevels == 2:
            given = {process: given[process] for process in given.index.unique(0)}
        if not isinstance(given, Mapping):
            return given
        filled: dict[str, Any] = _VARIANCES | dict(given)
        if isinstance(by_term := filled["occupancy"], Mapping | pd.Series):
            defaults = dict.fromkeys(encoder.designs["occupancy"].names, _VARIANCES["occupancy"])
            filled |= {"occupancy": defaults | dict(by_term)}
        return filled

    def _warn_of_data(self, encoded: Encoded) -> None:
        problem = encoded.problem
        terms = [*encoded.encoder.designs["detection"].names]
        terms += ["offset"] * (problem.added[1].offset is not None)
        if self.perfect_detection and len(terms) > 1:
            raise ValueError(
                "With perfect_detection=True there is no detection to model, but it has the terms "
                f"{listing(terms[1:])}. Pass detection='1', or "
                "perfect_detection=False."
            )
        if not problem.histories.detected.any():
            warn_if_not_estimable(encoded)
        elif not self.perfect_detection and problem.visits.counts.max() < 2:
            warn(
                "No cell has more than one visit, so detection is learnt only from misses among "
                "occupied neighbours, and rests on the model's form. Add repeat visits, or pass "
                "perfect_detection=True if a visit always finds the species.",
                IdentifiabilityWarning,
            )


def _warn_if_saturated(full: BoolArray) -> None:
    """Warn if many draws have every cell occupied, where the pseudolikelihood is flat."""
    if full.mean() > _MOST_SATURATED:
        warn(
            f"In {full.mean():.0%} of the draws every cell is occupied. There the data set no "
            "limit to the coefficients, so vague priors push occupancy to 1 and its intervals are "
            "too narrow. Survey more, or give a firmer prior_variance and neighbor_prior.",
            BoundaryWarning,
        )


def _without_detection(encoder: Encoder) -> Encoder:
    return OccupancyOnlyEncoder(*(getattr(encoder, field.name) for field in fields(encoder)))


def _certain(problem: Problem) -> Problem:
    """Recode for perfect detection: a cell with any detection has one on every visit."""
    return problem.with_values(problem.visits.spread(problem.histories.detected))


def _as_certain(encoded: Encoded) -> Encoded:
    return replace(encoded, problem=_certain(encoded.problem))


def _refuse_copies(encoded: Encoded, cell: IntArray) -> None:
    if (encoded.problem.weights != 1).any():
        raise ValueError(
            "In the autologistic model a cell has one state and cannot be copied, so "
            "sample_weight may hold only 0 and 1. SpatialOccupancy takes any weights."
        )
    shared = np.flatnonzero(np.bincount(cell) > 1)
    if len(shared):
        names = encoded.table.index[encoded.sites]
        groups = (" and ".join(map(str, names[cell == each][:4])) for each in shared[:3])
        raise ValueError(
            f"Some sites have the same coordinates, such as sites {'; '.join(groups)}. "
            "In the autologistic model a cell has one state: put all its visits in one row, or "
            "use SpatialOccupancy, in which such sites share the field."
        )


def _nearest_outcome(problem: Problem, cells: Cells) -> BoolArray:
    """Guess each cell's state from the nearest sampled cell."""
    sampled, places = np.flatnonzero(problem.visits.counts), cells.tree.data
    nearest = KDTree(places[sampled]).query(places)[1]
    return np.asarray(problem.histories.detected[sampled[nearest]])
