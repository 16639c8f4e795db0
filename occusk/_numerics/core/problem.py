"""The abstract `Problem`: a model and its data, as the solvers, samplers and tools see them.

- A *process* is one regression in the model, such as occupancy or detection, with its own design
  matrix and link. The processes of visits come last. The coefficients are in the same order.
- A *step* is one season, or one subunit, of a site. Arrays over steps are (..., n_sites × n_steps),
  site after site.
- A *batch* is several *data sets* that share the designs. It is a leading axis on `weights` (folds,
  resamples) or on `histories` (simulations, species).
- A *member* is one row of coefficients, (n_members, n_coefficients). The argument `datasets` gives
  the data set of each member. `predictors` may have leading axes too.

Large problems are evaluated in blocks of bounded size. Column-major designs are the fastest.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from occusk._numerics.core.derivatives import Derivatives
from occusk._numerics.core.histories import Histories, Visits
from occusk._numerics.core.links import Link
from occusk._numerics.core.ordering import OrderPenalty
from occusk._numerics.core.stacks import pick, runs
from occusk._typing import FloatArray, IntArray

#: The size of a working array: small enough for the cache, large enough to hide a call's overhead.
BLOCK_SIZE = 50_000

# glibc hands freed working arrays back to the system, and faults them in again on every pass,
# until it has once seen a larger array freed. This one is never touched, and so costs nothing.
np.empty(3_000_000)

#: The linear predictor of each process, with a value for each row of its design.
Predictors: TypeAlias = Sequence[FloatArray]


def linear_predictor(design: FloatArray, coefficients: FloatArray, interleaved: bool) -> FloatArray:
    """Return coefficients @ designᵀ, in Fortran order if `interleaved`."""
    if interleaved:
        return np.asarray(np.dot(design, coefficients.T).T)
    # matmul leaves BLAS when a design has one column.
    return coefficients * design[:, 0] if design.shape[1] == 1 else np.dot(coefficients, design.T)


def design_rows(design: FloatArray, rows: Any) -> FloatArray:
    """Return some rows of a design, column-major."""
    if design.flags.f_contiguous and getattr(rows, "dtype", None) == np.intp:
        return np.asarray(design.T.take(rows, axis=1).T)
    return np.ascontiguousarray(design.T[:, rows]).T


class Extra(NamedTuple):
    """The offset and the random-effects design of a process. Only mixed models use the latter."""

    offset: FloatArray | None = None
    #: The sparse design of the random effects, (n_rows, n_effects).
    random: Any = None

    def take(self, rows: Any) -> "Extra":
        return Extra(*(None if part is None else part[rows] for part in self))

    def shifted(self, predictor: FloatArray) -> FloatArray:
        return predictor if self.offset is None else predictor + self.offset


class Mixture(NamedTuple):
    """The distribution of one species' records in each step, as a mixture over hidden states.

    Only the states that can give a detection are listed. In the others, every visit records 0.
    """

    #: (n_states, ..., n_sites × n_steps): the probability of each state.
    weights: FloatArray
    #: (n_states, n_codes − 1, ..., n_visits): the probability of each code above 0, in each state.
    chances: FloatArray
    #: (..., n_sites × n_steps): the probability that the species is present.
    occupied: FloatArray

    @classmethod
    def of(cls, psi: FloatArray, p: FloatArray) -> "Mixture":
        return cls(psi[None], p[None, None], psi)


@dataclass(frozen=True, eq=False)
class Problem(ABC):
    """The designs, links, histories and weights of a model, with its likelihood."""

    #: The design matrix and the link of each process.
    designs: tuple[FloatArray, ...]
    links: tuple[Link, ...]
    histories: Histories
    #: (..., n_sites): the weight of each site in the log-likelihood.
    weights: FloatArray
    #: The offset and random effects of each process, or an empty tuple if none has any.
    extras: tuple[Extra, ...] = ()
    #: Whether a search may drop a start as soon as it falls well behind the best.
    can_prune_early: ClassVar[bool] = False

    @property
    @abstractmethod
    def rows_by_site(self) -> tuple[Visits | None, ...]:
        """For each design, how many rows each site has; None if it has one."""

    @property
    @abstractmethod
    def steps(self) -> Visits:
        """How many visits each step of each site has."""

    @abstractmethod
    def take(self, sites: IntArray) -> Self:
        """Return the problem on these sites, in this order."""

    @property
    @abstractmethod
    def blocks(self) -> Sequence[Self]:
        """The problem split into blocks of whole sites, with about `BLOCK_SIZE` visits each."""

    @abstractmethod
    def log_likelihood(
        self, coefficients: FloatArray, datasets: IntArray | None = None
    ) -> FloatArray:
        """Return the weighted log-likelihood of each member."""

    @abstractmethod
    def derivatives(
        self, coefficients: FloatArray, datasets: IntArray | None = None
    ) -> Derivatives:
        """Return each member's weighted log-likelihood, gradient and observed information."""

    @abstractmethod
    def site_log_likelihood(self, predictors: Predictors) -> FloatArray:
        """Return the unweighted log-likelihood of each site."""

    @abstractmethod
    def site_slopes(self, predictors: Predictors) -> tuple[FloatArray, Predictors]:
        """Return each site's log-likelihood, and its slope in each predictor."""

    @abstractmethod
    def row_derivatives(self, predictors: Predictors) -> tuple[FloatArray, Predictors, Predictors]:
        """Return what `site_slopes` does, and then a curvature for each row of each predictor.

        That is minus the second derivative were the hidden states known, averaged over them given
        the data. It is never negative.
        """

    @abstractmethod
    def occupied(self, predictors: Predictors) -> FloatArray:
        """Return the probability that each site is occupied in each season, before any data."""

    @abstractmethod
    def presence(self, predictors: Predictors) -> FloatArray:
        """Return the probability that each site is occupied in each season, given its history."""

    def mixtures(self, predictors: Predictors, *, forecast: bool = False) -> list[Mixture]:
        """Return the distribution of each species' records.

        With `forecast`, each step is conditional on the site's earlier steps. The predictors must
        have a leading axis.
        """
        return [Mixture.of(self.occupied(predictors), self.links[-1].inverse(predictors[-1]))]

    def codes_by_species(self, values: Any) -> list[Any]:
        """Convert records to the codes that `mixtures` describes, in one array per species."""
        return [values]

    def record_cdf(self, predictors: Predictors, points: FloatArray) -> FloatArray | None:
        """Return the expected number of records up to each point, if that can be computed."""
        return None

    def states(self, predictors: Predictors, *, given: bool, size: int | None = None) -> FloatArray:
        """Return the probabilities of the hidden states, (..., n_states, n_sites × n_steps).

        They are conditional on the histories if `given`.

        With a `size` there are that many states, of which the last stands for any further ones.
        """
        occupied = (self.presence if given else self.occupied)(predictors)
        return np.stack([1 - occupied, occupied], axis=-2)

    @abstractmethod
    def simulate_from(
        self, predictors: Predictors, rng: np.random.Generator, n: int
    ) -> NDArray[Any]:
        """Return `n` sets of records, (n, ..., n_visits), from one or from `n` predictors."""

    @abstractmethod
    def starts(self, n: int | None = None) -> FloatArray:
        """Return deterministic starting points, (n_datasets, n, n_coefficients).

        The designs must be whitened, that is, have orthonormal columns. By default there are enough
        starts for a likelihood that may have several local maxima.
        """

    def simulate_forecasts(
        self, predictors: Predictors, rng: np.random.Generator, n: int
    ) -> NDArray[Any]:
        """Simulate `n` sets of records, drawing each step given the observed earlier steps."""
        return self.simulate_from(predictors, rng, n)

    def merged(self) -> Self:
        """Return a problem of the same likelihood, with identical sites as one if that helps."""
        return self

    @property
    def stacked(self) -> "Problem":
        """A problem of the same likelihood, in which independent seasons are sites of their own."""
        return self

    def log_likelihood_of_draws(self, coefficients: FloatArray) -> FloatArray:
        """Return `log_likelihood` of one data set, when it is wanted at very many points."""
        return self.log_likelihood(coefficients)

    @property
    def kernel_arrays(self) -> tuple[Any, ...] | None:
        """The arrays for the single-season C kernel, or None if it cannot handle this problem."""
        return None

    @property
    def occupancy(self) -> FloatArray:
        """The design of the first hidden process."""
        return self.designs[0]

    @property
    def detection(self) -> FloatArray:
        """The design of the first process of visits."""
        return self.designs[self.n_hidden]

    def visit_rows(self, process: int) -> Any:
        """Return the indices of the visits at which a process of visits has a value."""
        return slice(None)

    @property
    def n_visits(self) -> int:
        return int(self.visits.edges[-1])

    @property
    def n_occupancy(self) -> int:
        return int(self.designs[0].shape[1])

    @property
    def visits(self) -> Visits:
        return self.histories.visits

    @property
    def n_sites(self) -> int:
        return len(self.visits.counts)

    @property
    def n_steps(self) -> int:
        return 1

    @property
    def n_seasons(self) -> int:
        """The number of steps if occupancy can change between them, and otherwise one."""
        return 1

    @property
    def n_hidden(self) -> int:
        """The number of processes that govern the hidden states, and not the visits."""
        return len(self.designs) - 1

    @property
    def order_penalty(self) -> OrderPenalty | None:
        """Any penalty against label switching, which `log_likelihood` and `derivatives` include."""
        return None

    @property
    def n_rows(self) -> int:
        return sum(map(len, self.designs))

    @cached_property
    def slices(self) -> tuple[slice, ...]:
        """The slice of the coefficients that belongs to each process."""
        return tuple(runs(design.shape[1] for design in self.designs))

    @property
    def n_coefficients(self) -> int:
        return int(self.slices[-1].stop)

    @property
    def n_datasets(self) -> int:
        batched = [len(a) for a in (self.weights, self.histories.log_if_empty) if a.ndim == 2]
        return batched[0] if batched else 1

    @property
    def typical_weight(self) -> float:
        """The mean of the positive weights."""
        return float(self.weights.sum() / max(1, np.count_nonzero(self.weights)))

    def predictors(self, coefficients: FloatArray) -> tuple[FloatArray, ...]:
        """Return the linear predictors of (..., n_coefficients)."""
        return tuple(
            extra.shifted(linear_predictor(design, coefficients[..., own], False))
            for design, own, extra in zip(self.designs, self.slices, self.added, strict=True)
        )

    @property
    def added(self) -> tuple[Extra, ...]:
        """The `Extra` of each process, which is empty if it has none."""
        return self.extras or (Extra(),) * len(self.designs)

    @cached_property
    def offsets(self) -> tuple[FloatArray, ...]:
        """The offset of each process, which is zero if it has none."""
        return self.predictors(np.zeros(self.n_coefficients))

    def with_extras(self, extras: Sequence[Extra]) -> Self:
        return replace(self, extras=tuple(extras))

    def less_offsets(self, starts: FloatArray) -> FloatArray:
        """Subtract the mean of each offset from the intercepts of `starts`, in place."""
        for own, extra in zip(self.slices, self.extras, strict=False):
            if extra.offset is not None and len(extra.offset):
                starts[..., own.start] -= extra.offset.mean()
        return starts

    def by_row(self, by_site: Any) -> list[Any]:
        """Repeat (..., n_sites) to the rows of each design."""
        return [by_site if rows is None else rows.spread(by_site) for rows in self.rows_by_site]

    def site_scores(self, coefficients: FloatArray) -> FloatArray:
        """Return the gradient of each site's log-likelihood, (n_sites, n_coefficients)."""
        slopes = self.site_slopes(self.predictors(coefficients))[1]
        parts = [slope * design.T for slope, design in zip(slopes, self.designs, strict=True)]
        pairs = zip(parts, self.rows_by_site, strict=True)
        return np.vstack([p if rows is None else rows.sum_by_site(p) for p, rows in pairs]).T

    def simulate(self, coefficients: FloatArray, rng: np.random.Generator, n: int) -> NDArray[Any]:
        """Return `n` simulated sets of detections, (n, n_visits), at these coefficients."""
        return self.simulate_from(self.predictors(coefficients[None]), rng, n)

    def with_designs(self, designs: Sequence[FloatArray]) -> Self:
        return replace(self, designs=tuple(designs))

    def with_weights(self, weights: FloatArray) -> Self:
        return replace(self, weights=weights)

    def with_histories(self, histories: Histories) -> Self:
        return replace(self, histories=histories)

    def with_values(self, y: Any) -> Self:
        return self.with_histories(self.histories.with_values(y))

    def data_of(self, datasets: IntArray) -> tuple[Histories, FloatArray]:
        """Return the histories and the weights of these data sets of a batch."""
        weights = self.weights if self.weights.ndim == 1 else pick(self.weights, datasets)
        return self.histories.select(datasets), weights

    def select(self, datasets: IntArray) -> Self:
        """Return these data sets of a batch."""
        histories, weights = self.data_of(datasets)
        return replace(self, histories=histories, weights=weights)
