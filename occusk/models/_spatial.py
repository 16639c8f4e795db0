"""Occupancy with a Gaussian spatial field: restricted spatial regression and ICAR."""

from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import Any, Literal, Self

import numpy as np

from occusk._arguments import check_choice, listing, proportion
from occusk._encoding.encoder import Encoded
from occusk._estimation.chains import thinning
from occusk._estimation.diagnosis import warn_if_not_estimable
from occusk._estimation.hyperpriors import gamma_prior
from occusk._estimation.priors import DEFAULT_VARIANCE, PriorLike, coefficient_prior
from occusk._estimation.scale import Scale
from occusk._fit import Traits
from occusk._fit.spatial import SpatialFit, SpatialSurvey
from occusk._numerics.core.problem import Problem
from occusk._numerics.core.threads import one_thread
from occusk._numerics.mcmc.augmentation import AUGMENTATIONS
from occusk._numerics.mcmc.posterior import Posterior
from occusk._numerics.spatial import samplers
from occusk._numerics.spatial.draws import FieldDraws
from occusk._numerics.spatial.fields import (
    GraphField,
    IntrinsicField,
    RestrictedField,
    unit_variance,
    whitened_basis,
)
from occusk._numerics.spatial.graph import Graph, moran_basis
from occusk._runtime import spawn, warn
from occusk._typing import FloatArray, IntArray, Seed, TableLike
from occusk.exceptions import DataWarning
from occusk.families._base import Family
from occusk.models._base.posterior import PosteriorEstimator, check_gibbs

#: The most entries allowed in a basis, or in the banded factor of an ICAR field. That is 1 GB.
_LARGEST_MATRIX = 125_000_000
#: The default gamma prior on one over the field's variance. Its sd has a median of 1, is above 0.3
#: with probability 0.98, and has a long tail.
_AUTO_SHAPE, _AUTO_RATE = 0.5, 0.23


class SpatialOccupancy(PosteriorEstimator):
    """The occupancy model with a smooth spatial field on its logit (Clark 2022).

    Give a row for every cell of the map: an unsurveyed cell is a row whose y is all NaN. Rows at
    one coordinate share a value of the field. The field sums to zero in each connected piece of
    the graph, so it is zero at a cell without neighbours. A place that was not in the fit takes
    the mean of its fitted neighbours; beyond them the field fades into its spread over the map.

    Parameters
    ----------
    occupancy, detection, visit_covariates, missing
        As for `OccupancyMLE`. `occupancy=None` leaves out the coordinates.
    coordinates : sequence
        The names or positions of the coordinate columns of X.
    neighbors : {"auto", "queen", "rook"}, int, float, matrix or pair
        On a grid, the eight cells around ("queen") or the four that share a side ("rook"); a
        number of nearest cells; a radius, as a float; or an adjacency matrix over the rows of X,
        sparse or from libpysal, in which any non-zero entry joins two cells. To use a matrix with
        subsets of the rows, as in cross-validation, give `(matrix, coordinates_of_its_rows)`.
        "auto" is "queen" on a grid, and otherwise the 6 nearest.
    field : {"rsr", "icar"}
        Restricted spatial regression, a field of a few smooth patterns that are orthogonal to the
        covariates; or the intrinsic conditional autoregression, with a value for each cell.
    n_basis : float or int
        For "rsr", the number of Moran eigenvectors, or a share of the number of cells.
    tau_prior : "auto" or (float, float)
        The shape and rate of the gamma prior on τ, the precision of the field. "auto" has shape
        0.5, and the rate that gives the field's standard deviation on this map a median of 1.
    sampler : {"auto", "nuts", "polya-gamma", "drum", "albert-chib"}
        "auto" is "nuts", the no-U-turn sampler with occupancy summed out. The others are Gibbs
        samplers: "polya-gamma" (Clark 2022; needs the extra `gibbs`) and "drum" for the logit
        link, and "albert-chib" for the probit (Johnson et al. 2013).
    target_acceptance : float
        Raise it towards 1 if trajectories of the no-U-turn sampler diverge.
    link, prior_mean, prior_variance, standardize
        As for `BayesianOccupancy`.
    n_draws, n_warmup, n_chains, n_jobs, random_state, verbose
        As for `BayesianOccupancy`.
    family : SingleSeason or None
        Any other is refused.

    Attributes
    ----------
    params_, standard_errors_, covariance_, draws_, converged_, n_divergent_, sampler_
        As for `BayesianOccupancy`. `summary` and `draws_` also hold ("spatial", "tau").
    tau_ : float
        The posterior mean of τ. The smaller it is, the stronger the field.
    tau_prior_ : (float, float)
        The prior that was used.
    field_, field_se_ : ndarray of shape (n_rows,)
        The posterior mean and standard deviation of the field at each row of X.
    n_basis_ : int or None
    neighbors_ : str
        The rule that was used.
    adjacency_ : sparse array of shape (n_cells, n_cells)
    cells_ : ndarray of shape (n_rows,)
        Each row's place in `adjacency_`, or -1 if the row was left out.
    log_likelihood_ : float
        At the posterior mean of the coefficients and the field.
    n_sites_, n_visits_, n_iter_ : int

    Examples
    --------
    >>> import warnings
    >>> import numpy as np
    >>> from occusk import SpatialOccupancy
    >>> from occusk.datasets import make_spatial_survey
    >>> X, y, truth = make_spatial_survey((20, 20), return_truth=True, random_state=0)
    >>> quick = {"n_chains": 1, "n_warmup": 100, "n_draws": 100, "random_state": 0}
    >>> with warnings.catch_warnings(action="ignore"):  # So few draws earn a warning.
    ...     model = SpatialOccupancy("elev", "wind", **quick).fit(X, y)
    >>> model.neighbors_, model.n_basis_
    ('queen', 40)
    >>> bool(np.corrcoef(model.predict(X), truth.psi)[0, 1] > 0.8)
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
        field: str = "rsr",
        n_basis: float = 0.1,
        tau_prior: tuple[float, float] | Literal["auto"] = "auto",
        sampler: str = "auto",
        link: str = "logit",
        prior_mean: PriorLike = 0,
        prior_variance: PriorLike = DEFAULT_VARIANCE,
        target_acceptance: float = 0.8,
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
        self.field = field
        self.n_basis = n_basis
        self.tau_prior = tau_prior
        self.sampler = sampler
        self.link = link
        self.prior_mean = prior_mean
        self.prior_variance = prior_variance
        self.target_acceptance = target_acceptance
        self.n_draws = n_draws
        self.n_warmup = n_warmup
        self.n_chains = n_chains
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: TableLike, y: Any, sample_weight: Any = None) -> Self:
        """Draw from the posterior.

        Parameters
        ----------
        X : frame or array
            Coordinates and covariates, with a row for each site, surveyed or not.
        y : array of shape (n_sites, n_visits)
            1 for a detection, 0 for none, NaN for a visit not made.
        sample_weight : array of shape (n_sites,) or None
            A whole number counts as that many copies of the site; 0 takes it off the map.
        """
        check_choice("field", self.field, ("rsr", "icar"))
        check_choice("sampler", self.sampler, ("auto", "nuts", *AUGMENTATIONS))
        acceptance = proportion("target_acceptance", self.target_acceptance, zero=False, one=False)
        auto = isinstance(self.tau_prior, str) and self.tau_prior == "auto"
        tau_prior = None if auto else gamma_prior("tau_prior", self.tau_prior)
        self._check_chain_arguments()
        encode = partial(self._encode, X, y, sample_weight)
        encoded, cells, cell, _ = survey = SpatialSurvey.of(
            encode, X, self.coordinates, self.neighbors
        )
        problem, gibbs = encoded.problem, self.sampler in AUGMENTATIONS
        sites = np.flatnonzero(problem.visits.counts)
        if gibbs:
            check_gibbs(self.sampler, encoded)
            sites = sites.repeat(problem.weights[sites].astype(np.intp))
        scale = Scale(encoded, self.standardize)
        surveyed = scale.problem.take(sites)
        if gibbs:
            surveyed = replace(surveyed, weights=np.ones(len(sites)))
        prior = coefficient_prior(scale, self.prior_mean, self.prior_variance)
        warn_if_not_estimable(encoded)
        _warn_of_pieces(encoded, cells.graph, cell)

        with one_thread():
            field, basis = self._build_field(problem, cells.graph, cell, sites)
            tau_prior = tau_prior or (_AUTO_SHAPE, _AUTO_RATE / unit_variance(field))
            plain = Posterior.of(surveyed, prior, scale.to_original)
            posterior = samplers.FieldPosterior(plain, field, *tau_prior)
        thin, (sampling, mapping) = (
            thinning(self.n_chains, self.n_draws, field.size),
            spawn(self.random_state, 2),
        )
        sampler = partial(samplers.nuts_chain, posterior, acceptance, self.n_warmup)
        if gibbs:
            sampler = partial(samplers.gibbs_chain, posterior, AUGMENTATIONS[self.sampler][0])
        chains = self._run_chains(sampler, sampling, thin=thin)

        draws = chains.stacked("coefficients") @ posterior.plain.to_original.T
        tau = np.exp(-2 * chains.stacked("log_sd"))
        fields = FieldDraws(chains.joined("field"), basis)
        jitter = tau[:, ::thin].ravel() ** -0.5 if basis is None else None
        self.__dict__.update(survey.attributes(fields))
        self.sampler_ = self.sampler if gibbs else "nuts"
        self.tau_, self.tau_prior_ = float(tau.mean()), tau_prior
        self.n_basis_ = None if basis is None else field.size
        occupancy, detection = problem.predictors(draws.mean(axis=(0, 1)))
        at_mean = problem.site_log_likelihood([occupancy + self.field_[encoded.sites], detection])
        fit = SpatialFit.of_map(
            survey,
            draws,
            fields,
            mapping,
            jitter,
            divergent=chains.stacked("diverged"),
            extra={("spatial", "tau"): tau},
            thin=thin,
            log_likelihood=at_mean @ problem.weights,
        )
        self._store_chains(encoded, fit, self._remedy())
        return self

    def _remedy(self) -> str:
        if self.sampler in AUGMENTATIONS:
            return "The default, sampler='auto', mixes better."
        return (
            "Against divergences, raise target_acceptance. Where the data say little about the "
            "strength of the field, a firmer tau_prior helps."
        )

    def _build_field(
        self, problem: Problem, graph: Graph, cell: IntArray, sites: IntArray
    ) -> tuple[GraphField, FloatArray | None]:
        """Return the field at these sites, and its basis over all cells (None for ICAR)."""
        if self.field == "icar":
            field = IntrinsicField(graph, cell[sites])
            if field.bandwidth * field.size > _LARGEST_MATRIX:
                raise ValueError(
                    f"An ICAR field on these {len(graph):,} cells needs a factor of "
                    f"{8e-9 * field.bandwidth * field.size:.1f} GB. Use field='rsr' with a few "
                    "hundred basis vectors, coarser cells, or fewer neighbours."
                )
            return field, None
        wanted = self._count_basis(len(graph))
        totals = [np.bincount(cell, problem.weights * column) for column in problem.occupancy.T]
        design = np.column_stack(totals) / np.bincount(cell, problem.weights)[:, None]
        vectors = moran_basis(graph, design, wanted)
        if not vectors.size:
            raise ValueError(
                f"These {len(graph)} cells leave no smooth pattern apart from the covariates. Use "
                "fewer neighbours, field='icar', or a model without a field."
            )
        if vectors.shape[1] < wanted:
            warn(
                f"n_basis asks for {wanted} vectors, but only {vectors.shape[1]} patterns make "
                "neighbours alike, and only they are used. Lower n_basis, or use field='icar'.",
                DataWarning,
            )
        basis = whitened_basis(graph, vectors)
        return RestrictedField(basis[cell[sites]]), basis

    def _count_basis(self, n_cells: int) -> int:
        given: Any = self.n_basis
        if isinstance(given, Integral) and not isinstance(given, bool) and int(given) >= 1:
            count = int(given)
        elif isinstance(given, Real) and 0 < float(given) < 1:
            count = max(1, int(float(given) * n_cells + 1e-9))
        else:
            raise ValueError(
                "n_basis must be a whole number of vectors, or a share of the cells between 0 and "
                f"1, not {given!r}."
            )
        if min(count, n_cells) * n_cells > _LARGEST_MATRIX:
            raise ValueError(
                f"n_basis={given!r} asks for {count:,} vectors over {n_cells:,} cells, which is "
                f"{8e-9 * count * n_cells:.1f} GB. Give a number, such as n_basis=200."
            )
        return count


def _warn_of_pieces(encoded: Encoded, graph: Graph, cell: IntArray) -> None:
    """Warn if the graph has several connected components of more than one cell."""
    pieces, first = np.unique(graph.piece[cell], return_index=True)
    sizes = graph.piece_sizes[pieces]
    if (sizes > 1).sum() > 1:
        names = encoded.table.index[encoded.sites][first]
        order = np.argsort(-sizes, kind="stable")[: (sizes > 1).sum()]
        found = listing((f"{sizes[i]} cells with site {names[i]}" for i in order), 4)
        warn(
            f"The graph falls into {len(order)} pieces ({found}). The field sums to zero in each, "
            "so it cannot make one piece more occupied than another. If it should, join them by "
            "widening neighbors, or add a factor for the region to the occupancy formula.",
            DataWarning,
        )
