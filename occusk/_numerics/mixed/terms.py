"""Normal terms (random effects, series, smooths and fields), and the mixed model that holds them.

All the coefficients and then all the random effects make one vector. A term gives some of its
entries the values L v, with v standard normal. L, the term's root, depends on the term's
parameters: standard deviations, which may have either sign, and then angles, which set any
correlations through a spherical parameterisation. In a field v is spatially correlated, and the
parameters are the sd and the logarithm of the range. Coefficients that belong to no term are called
plain.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from occusk._numerics.core.problem import Problem
from occusk._numerics.core.stacks import runs
from occusk._numerics.core.threads import in_threads
from occusk._numerics.field.prior import DefaultPrior
from occusk._numerics.field.vecchia import Vecchia, VecchiaFactor
from occusk._typing import FloatArray, IntArray

#: The upper bound on any standard deviation, on the scale of the link.
LARGEST_SD = 15.0
#: Where the search for an sd starts.
FIRST_SD = 0.7
#: The default prior of an sd is a half-t distribution, with this scale and degrees of freedom.
SD_PRIOR, SD_DEGREES_OF_FREEDOM = 1.5, 3


@dataclass(frozen=True, eq=False)
class NormalTerm(ABC):
    """The prior of some coefficients or effects: normal, given the term's parameters."""

    #: (n_groups, n_columns): the term's indices in the vector of all coefficients and effects.
    indices: IntArray
    #: Whether it is a random effect, whose sds are reported, and not a penalty on coefficients.
    is_random: ClassVar[bool] = True
    #: Whether it has groups that are independent, and so can be integrated one at a time.
    has_independent_groups: ClassVar[bool] = False

    @property
    @abstractmethod
    def n_sds(self) -> int: ...

    @property
    def n_angles(self) -> int:
        return 0

    @property
    def n_replicates(self) -> int:
        """About how many independent values inform each parameter."""
        return len(self.indices)

    @property
    def angle_powers(self) -> list[int]:
        """For each angle, the power of its sine that makes the prior of correlations flat."""
        return []

    @abstractmethod
    def roots(self, parameters: Any) -> Any:
        """Return L, (..., n_groups or 1, n_columns, n_columns), from (..., n_parameters)."""

    def repeated(self, n: int, first: int) -> Self:
        """Return the term of `n` independent copies of the effects, indexed from `first`."""
        indices = first + np.arange(n * self.indices.size)
        return replace(self, indices=indices.reshape(-1, self.indices.shape[1]))

    def first_parameters(self, sd: float) -> list[float]:
        """Return the starting parameters of an optimisation: this sd, and no correlations."""
        return [sd] * self.n_sds + [np.pi / 2] * self.n_angles

    def regressions(self, parameters: FloatArray) -> VecchiaFactor | None:
        """Return the Vecchia regressions that correlate v, or None if v is independent."""
        return None

    def components(self, parameters: FloatArray, *, centred: bool) -> list[FloatArray]:
        """Return the values to report, such as sds, from (..., n_parameters)."""
        return []

    def sd_limits(self, limits: FloatArray) -> FloatArray:
        """Turn limits of the leading parameters, (n_sds, 2), into limits of the reported sds."""
        return limits


@dataclass(frozen=True, eq=False)
class Groups(NormalTerm):
    """Random intercepts or slopes: each group has an effect for each column of the term."""

    #: The sd of each column's effect when its parameter is one.
    units: FloatArray
    correlated: bool
    #: The matrix from a group's effects on centred columns to those on the formula's own columns.
    to_written: FloatArray
    has_independent_groups = True

    @property
    def n_sds(self) -> int:
        return len(self.units)

    @property
    def n_angles(self) -> int:
        return self.correlated * self.n_sds * (self.n_sds - 1) // 2

    @property
    def angle_powers(self) -> list[int]:
        return list(self.n_sds - 1 - np.tril_indices(self.n_sds, -1)[1][: self.n_angles])

    def roots(self, parameters: Any) -> Any:
        size = self.n_sds
        sds = (parameters[..., :size] * self.units)[..., None, :, None]
        if not self.n_angles:
            return sds * np.eye(size)
        angles = np.zeros((*parameters.shape[:-1], 1, size, size), parameters.dtype)
        angles[..., 0, *np.tril_indices(size, -1)] = parameters[..., size:]
        root = np.cos(angles)
        root[..., 1:] *= np.cumprod(np.sin(angles[..., :-1]), axis=-1)
        return sds * root

    def components(self, parameters: FloatArray, *, centred: bool) -> list[FloatArray]:
        """Return the sds and correlations for the formula's columns, or for the `centred` ones."""
        root = self.roots(parameters)[..., 0, :, :]
        root = root if centred else self.to_written @ root
        sds = np.linalg.norm(root, axis=-1, keepdims=True)
        unit = root / np.maximum(sds, 1e-300)
        lower = np.tril_indices(self.n_sds * self.correlated, -1)
        return [sds[..., 0], (unit @ unit.mT)[..., *lower]]

    def sd_limits(self, limits: FloatArray) -> FloatArray:
        return limits * self.units[:, None]


@dataclass(frozen=True, eq=False)
class BetweenSpecies(Groups):
    """Each species' departure from the community's coefficients of one process.

    The effects are held in `units`, so that their size does not depend on those of the covariates.
    """

    #: Rough values of the sds, from the species' separate fits.
    first: FloatArray

    def first_parameters(self, sd: float) -> list[float]:
        return list(self.first)

    def roots(self, parameters: Any) -> Any:
        return parameters[..., None, :, None] * np.eye(self.n_sds)

    def components(self, parameters: FloatArray, *, centred: bool) -> list[FloatArray]:
        return super().components(parameters * self.units, centred=centred)


@dataclass(frozen=True, eq=False)
class Series(NormalTerm):
    """A time series for each group, with a column for each time.

    A random walk has one parameter, the sd of a step. A stationary autoregression has the sd of an
    effect, and an angle whose cosine is the correlation between consecutive effects.
    """

    is_walk: bool

    @property
    def n_sds(self) -> int:
        return 1

    @property
    def n_angles(self) -> int:
        return int(not self.is_walk)

    @property
    def n_replicates(self) -> int:
        return self.indices.size

    @property
    def angle_powers(self) -> list[int]:
        return [1] * self.n_angles

    @cached_property
    def _lags(self) -> IntArray:
        """Row minus column in the lower triangle, and above it the number of times."""
        times = np.arange(self.indices.shape[1])
        return np.where(times[:, None] < times, len(times), times[:, None] - times)

    def roots(self, parameters: Any) -> Any:
        size, sd = len(self._lags), parameters[..., :1]
        by_lag = np.zeros((*parameters.shape[:-1], size + 1), parameters.dtype)
        by_lag[..., :1], by_lag[..., 1:size] = (
            sd,
            1 if self.is_walk else np.cos(parameters[..., 1:]),
        )
        root = np.cumprod(by_lag, axis=-1)[..., self._lags]
        if not self.is_walk:
            root[..., 1:] *= np.sin(parameters[..., 1:, None])
        return root[..., None, :, :]

    def first_parameters(self, sd: float) -> list[float]:
        return [sd / 3] if self.is_walk else [sd, 1.3]

    def components(self, parameters: FloatArray, *, centred: bool) -> list[FloatArray]:
        return [np.abs(parameters[..., :1]), np.cos(parameters[..., 1:])]


@dataclass(frozen=True, eq=False)
class PenalizedCoefficients(NormalTerm):
    """Coefficients with independent normal priors, such as those of a smooth.

    Their precisions are `base + Σ shapes[k] / sd[k]²`. `shapes` is (n_sds, n_coefficients), and
    holds the diagonal of each penalty matrix.
    """

    shapes: FloatArray
    base: FloatArray
    is_random = False

    @property
    def n_sds(self) -> int:
        return len(self.shapes)

    def repeated(self, n: int, first: int) -> Self:
        copies = super().repeated(n, first)
        return replace(copies, shapes=np.tile(self.shapes, n), base=np.tile(self.base, n))

    def roots(self, parameters: Any) -> Any:
        return ((self.base + (1 / (parameters**2 + 1e-24)) @ self.shapes) ** -0.5)[..., None, None]


@dataclass(frozen=True, eq=False)
class GaussianProcess(NormalTerm):
    """A spatial field, with an effect at each knot (a location where it is estimated)."""

    #: (1,): the sd of the effects when the first parameter is one.
    units: FloatArray
    vecchia: Vecchia
    prior: DefaultPrior

    @property
    def n_sds(self) -> int:
        return 1

    def roots(self, parameters: Any) -> Any:
        return (parameters[..., :1] * self.units)[..., None, None]

    def first_parameters(self, sd: float) -> list[float]:
        return [sd, float(np.mean(self.prior.bounds))]

    def repeated(self, n: int, first: int) -> Self:
        vecchia = Vecchia(self.vecchia.one, self.vecchia.smoothness, n)
        return replace(super().repeated(n, first), vecchia=vecchia)

    def regressions(self, parameters: FloatArray) -> VecchiaFactor:
        return self.vecchia.at(parameters[1])

    def components(self, parameters: FloatArray, *, centred: bool) -> list[FloatArray]:
        """Return the sd and the range."""
        sd, log_range = np.split(parameters, 2, axis=-1)
        return [np.abs(sd) * self.units, np.exp(log_range)]

    def sd_limits(self, limits: FloatArray) -> FloatArray:
        return limits * self.units[:, None]


@dataclass(frozen=True, eq=False)
class Mixed:
    """A mixed model: one well-scaled data set, and its normal terms.

    Its rows are the design rows of every process (occupancy, detection and so on), concatenated.
    """

    problem: Problem
    terms: Sequence[NormalTerm]
    #: The index of the term, if any, that is integrated by quadrature.
    by_quadrature: int | None = None
    #: An offset for each row, from other terms that are held fixed at their estimates.
    held: FloatArray | float = 0.0
    #: For a community: its `matrix`, and rough standard errors of the coefficients, which are the
    #: leading columns. The designs of `problem` are then not used.
    community: tuple[Any, FloatArray] | None = None

    @property
    def n_coefficients(self) -> int:
        return self.problem.n_coefficients if self.community is None else len(self.community[1])

    def exact_information(self, predictor: FloatArray) -> Any:
        """Return the sparse information about the predictors, or None if it needs differences."""
        return None

    @cached_property
    def parameters(self) -> list[slice]:
        """Each term's slice of the vector of all parameters."""
        return runs([len(term.first_parameters(FIRST_SD)) for term in self.terms])

    @cached_property
    def fields(self) -> list[tuple[int, GaussianProcess, int]]:
        """For each spatial field: its index among the terms, the term, and the index of its sd."""
        pairs = enumerate(zip(self.terms, self.parameters, strict=True))
        return [
            (k, term, own.start) for k, (term, own) in pairs if isinstance(term, GaussianProcess)
        ]

    @cached_property
    def plain(self) -> IntArray:
        """The indices of the coefficients that belong to no term."""
        governed = np.concatenate([term.indices.ravel() for term in self.terms])
        return np.setdiff1d(np.arange(self.n_coefficients), governed)

    @cached_property
    def matrix(self) -> Any:
        """The sparse design matrix, from all coefficients and effects to each row's predictor."""
        if self.community is not None:
            return self.community[0]
        designs, extras = self.problem.designs, self.problem.added
        random = [
            sparse.csr_array((len(design), 0)) if each.random is None else each.random
            for design, each in zip(designs, extras, strict=True)
        ]
        parts = [sparse.block_diag(list(map(sparse.csr_array, p))) for p in (designs, random)]
        return sparse.csr_array(sparse.hstack(parts))

    @cached_property
    def offset(self) -> FloatArray:
        return np.concatenate(self.problem.offsets) + self.held

    @cached_property
    def site_of_row(self) -> IntArray:
        return np.concatenate(self.problem.by_row(np.arange(self.problem.n_sites)))

    @cached_property
    def _blocks(self) -> list[tuple[Problem, slice, list[slice], list[FloatArray]]]:
        """For each block of sites: its problem, its sites, and each process's rows and weights."""
        blocks, firsts = self.problem.blocks, runs(list(map(len, self.problem.designs)))
        rows = [
            [slice(at.start + first.start, at.stop + first.start) for at in runs(sizes)]
            for first, *sizes in zip(firsts, *(map(len, b.designs) for b in blocks), strict=True)
        ]
        sites = runs([block.n_sites for block in blocks])
        return [
            (block, own, places, block.by_row(block.weights))
            for block, own, *places in zip(blocks, sites, *rows, strict=True)
        ]

    def slopes(self, predictor: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return each site's weighted log-likelihood, and its derivative in each row's predictor.

        `predictor` is (..., n_rows).
        """
        values = np.empty((*predictor.shape[:-1], self.problem.n_sites))
        slopes = np.empty_like(predictor)

        def fill(task: tuple[Any, tuple[Problem, slice, list[slice], list[FloatArray]]]) -> None:
            k, (block, sites, places, weights) = task
            by_site, found = block.site_slopes([predictor[k][..., rows] for rows in places])
            np.multiply(by_site, block.weights, out=values[k][..., sites])
            for rows, slope, weight in zip(places, found, weights, strict=True):
                np.multiply(slope, weight, out=slopes[k][..., rows])

        # A large survey takes one predictor at a time, so that the work stays in the cache.
        leading = np.ndindex(predictor.shape[:-1]) if len(self._blocks) > 1 else [...]
        in_threads(fill, list(product(leading, self._blocks)))
        return values, slopes

    def with_order_penalty(
        self, predictor: FloatArray, value: float, slopes: FloatArray
    ) -> tuple[float, FloatArray]:
        """Add any penalty against label switching to a log-likelihood and its derivatives."""
        if (order_penalty := self.problem.order_penalty) is None:
            return value, slopes
        ordering = order_penalty.at_gap(order_penalty.by_row @ predictor)
        return value + float(ordering.value), slopes + ordering.gradient * order_penalty.by_row

    def first_parameters(self, sd: float = FIRST_SD) -> FloatArray:
        return np.array([value for term in self.terms for value in term.first_parameters(sd)])


def block_matrix(blocks: FloatArray, rows: IntArray, columns: IntArray, shape: Any) -> Any:
    """Return a sparse matrix with `blocks` at the given `rows` and `columns`, each (n, size).

    `blocks` is (n, size, size), or (1, size, size) to repeat one block.
    """
    values, *places = np.broadcast_arrays(blocks, rows[:, :, None], columns[:, None])
    return sparse.csr_array((values.ravel(), tuple(each.ravel() for each in places)), shape)
