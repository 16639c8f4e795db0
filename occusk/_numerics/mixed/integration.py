"""The base class of the methods that integrate out random effects, and its sparse bookkeeping.

`theta` holds the plain coefficients (those that belong to no term) and then, from index `split`,
the parameters of the terms. The effects are standardised: the sparse matrix `root` maps them to the
model's vector of all coefficients and effects. A row is one element of the linear predictors, and a
slope is a first derivative of the log-likelihood with respect to a row.

Given the effects, the likelihood is a product over units. A unit is a site or, if one term is
integrated by quadrature, a group of that term. A family gives only slopes, and their differences
give each unit's information (see `slots`).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from occusk._numerics.mixed.factor import InverseRoot
from occusk._numerics.mixed.multifrontal import SparseFactor
from occusk._numerics.mixed.quadrature import Quadrature
from occusk._numerics.mixed.series_errors import averaged_series
from occusk._numerics.mixed.slots import Slots
from occusk._numerics.mixed.terms import Mixed, Series, block_matrix
from occusk._typing import FloatArray, IntArray

#: The most effects in a block. A community's blocks are its species, which are few.
_LARGEST_BLOCK, _LARGEST_SPECIES = 24, 120
#: Limits on the dense border of the information matrix: its width, and its number of entries.
_WIDEST_BORDER, _MOST_CELLS = 5000, 100_000_000
#: The step of finite differences.
STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Normal:
    """A normal approximation to the posterior of the standardised effects at some `theta`."""

    #: The marginal log-likelihood, with any penalty.
    value: float
    effects: FloatArray
    predictor: FloatArray
    slopes: FloatArray
    #: The sparse matrix from standardised effects to all the coefficients and effects.
    root: Any
    #: The factorised posterior precision of the standardised effects.
    factor: InverseRoot | SparseFactor
    #: Whether the iterations that found it converged.
    converged: bool

    @property
    def is_usable(self) -> bool:
        """Whether the value is near enough to be compared with others, even if not `converged`."""
        return True


N = TypeVar("N", bound=Normal)


class Integration(ABC, Generic[N]):
    """An approximation to the marginal likelihood of a mixed model, as a function of `theta`."""

    #: The finite-difference step for the Hessian in theta, in rough standard errors. It must be
    #: large compared with the numerical error of `posterior`.
    hessian_step: float

    @abstractmethod
    def posterior(self, theta: FloatArray, *, rough: bool = False) -> N:
        """Approximate the posterior of the effects, starting from the previous solution.

        If `rough`, a looser tolerance may be used, which is not enough for the gradient.
        """

    @abstractmethod
    def gradient(self, theta: FloatArray, at: N) -> FloatArray: ...

    def with_gradient(self, theta: FloatArray, scale: FloatArray) -> tuple[N, FloatArray]:
        """Return the posterior and the gradient, for a search whose units of theta are `scale`."""
        return (at := self.posterior(theta)), self.gradient(theta, at)

    def __init__(self, model: Mixed, tick: Callable[[int], object] = int) -> None:
        self.tick = tick
        self.model, integrated = model, model.by_quadrature
        self.quadrature = None if integrated is None else Quadrature(model, integrated)
        self.places = [k for k in range(len(model.terms)) if k != integrated]
        self.split, self.width = len(model.plain), model.matrix.shape[1]
        self.fixed = model.matrix[:, model.plain]
        latent = np.zeros(self.width)
        for k in self.places:
            latent[model.terms[k].indices] = 1.0
        self.matrix = sparse.csr_array(model.matrix @ sparse.diags_array(latent))
        self.matrix.eliminate_zeros()
        self.transposed = self.matrix.T
        self.units = self.quadrature.group_of_row if self.quadrature else model.site_of_row
        self.slots = self._find_slots()
        self._find_order()
        self._last = np.zeros(self.size)

    def _find_slots(self) -> Slots:
        return Slots.of(self.matrix, self.units)

    def _find_order(self) -> None:
        """Order the effects so that their information is block-diagonal with a dense border.

        Terms join the blocks, largest first, if the blocks stay small. The others form the border.
        """
        terms, inside = self.model.terms, list[int]()
        labels: IntArray = np.empty(0, dtype=np.intp)
        largest = _LARGEST_BLOCK if self.model.community is None else _LARGEST_SPECIES
        averaged = [term for term, _ in averaged_series(self.model)]  # These need the border.
        series = [k for k, t in enumerate(terms) if isinstance(t, Series) and t not in averaged]
        for k in sorted(self.places, key=lambda k: -terms[k].indices.size):
            if (terms[k].has_independent_groups or k in series) and not self.model.fields:
                trial = self._components([*inside, k])
                if np.bincount(trial).max() <= largest:
                    inside, labels = [*inside, k], trial
        sizes = np.bincount(labels)
        self.blocks = len(sizes), int(sizes.max(initial=1))
        order = np.argsort(labels, kind="stable")
        position = np.empty(len(labels), dtype=np.intp)
        position[order] = np.arange(len(labels)) - (np.cumsum(sizes) - sizes)[labels[order]]
        position += labels * self.blocks[1]
        outside = [k for k in self.places if k not in inside]
        split, border = int(np.prod(self.blocks)), sum(terms[k].indices.size for k in outside)
        self.size = split + border
        if not self.model.fields and (border > _WIDEST_BORDER or border * self.size > _MOST_CELLS):
            raise ValueError(
                f"{border:,} effects cross the other groups, which is too many: the limit is "
                f"{min(_WIDEST_BORDER, _MOST_CELLS // self.size):,} here. Use coarser groups."
            )
        position, first = np.append(position, np.arange(split, self.size)), 0
        #: For each term, by its index: the positions of its standardised effects.
        self.positions = {}
        for k in (*inside, *outside):
            shape = terms[k].indices.shape
            self.positions[k] = position[first : (first := first + shape[0] * shape[1])].reshape(
                shape
            )

    def _components(self, places: list[int]) -> IntArray:
        """Label these terms' effects by connected component, as linked by groups and units."""
        indices = [self.model.terms[k].indices for k in places]
        widths = np.concatenate([np.full(len(each), each.shape[1]) for each in indices])
        group = np.arange(len(widths)).repeat(widths)
        entries = self.matrix[:, np.concatenate([each.ravel() for each in indices])].tocoo()
        size = len(widths) + int(self.units.max()) + 1
        ends = group[entries.col], len(widths) + self.units[entries.row]
        graph = sparse.csr_array((np.ones(entries.nnz), ends), (size, size))
        labels = connected_components(graph, directed=False)[1][group]
        return np.unique(labels, return_inverse=True)[1]

    def penalty(self, parameters: FloatArray) -> float:
        """Return the log prior of the parameters, which is added to the marginal log-likelihood."""
        return 0.0

    def root(self, parameters: FloatArray) -> Any:
        """Return the sparse matrix from standardised effects to all coefficients and effects."""
        values = [np.empty(0)]
        for k in self.positions:
            term = self.model.terms[k]
            blocks = term.roots(parameters[self.model.parameters[k]])
            values.append(np.broadcast_to(blocks, (*term.indices.shape, blocks.shape[-1])).ravel())
        root = copy(self._root_pattern)
        root.data = np.concatenate(values)[root.data - 1]
        return root

    @cached_property
    def _root_pattern(self) -> Any:
        """The entries of `root`, each holding its place among the terms' blocks, counted from 1."""
        total = sparse.csr_array(shape := (self.width, self.size), dtype=np.intp)
        for k, columns in self.positions.items():
            places = np.arange(columns.size**2 // len(columns)).reshape(*columns.shape, -1)
            rows = self.model.terms[k].indices
            total += block_matrix(total.nnz + 1 + places, rows, columns, shape)
        return total

    def _by_unit(self, predictor: FloatArray, parameters: FloatArray) -> tuple[Any, Any]:
        """Return each unit's log-likelihood, and its slope in each of (..., n_rows)."""
        if not self.quadrature:
            return self.model.slopes(predictor)
        if predictor.ndim == 1:
            return self.quadrature.by_group(predictor, parameters)
        values, slopes = zip(*(self._by_unit(each, parameters) for each in predictor), strict=True)
        return np.array(values), np.array(slopes)

    def slopes(self, predictor: FloatArray, parameters: FloatArray) -> tuple[float, FloatArray]:
        """Return the total log-likelihood, with any order penalty, and its slope in each row."""
        values, slopes = self._by_unit(predictor, parameters)
        return self.model.with_order_penalty(predictor, values.sum(), slopes)

    def _around(self, at: FloatArray, move: FloatArray, parameters: FloatArray) -> list[FloatArray]:
        """Return the slopes at the predictors `at + move` and `at - move`."""
        return [self.slopes(at + sign * move, parameters)[1] for sign in (1, -1)]

    def _curvatures(self, predictor: FloatArray, parameters: FloatArray) -> FloatArray:
        """Return each unit's information, (n_units, n_slots, n_slots)."""
        return self.slots.curvatures(
            lambda move: np.subtract(*self._around(predictor, move, parameters)), STEP
        )

    def _predictor(self, theta: FloatArray, root: Any, effects: FloatArray) -> FloatArray:
        moved = self.fixed @ theta[: self.split] + self.matrix @ (root @ effects)
        return np.asarray(self.model.offset + moved)

    def start_at(self, theta: FloatArray, estimates: FloatArray) -> None:
        """Start the next `posterior` from `estimates`: the coefficients, and optionally effects."""
        root = self.root(theta[self.split :])[: len(estimates)]
        self._last = root.T @ (estimates / np.maximum(root.power(2).sum(axis=1), 1e-18))

    def restart(self, at: N) -> None:
        """Start the next `posterior` from an earlier solution."""
        self._last = at.effects

    def _by_parameter(
        self,
        parameters: FloatArray,
        through_root: Callable[[FloatArray], float],
        through_quadrature: Callable[[FloatArray], float],
        size: float,
    ) -> list[float]:
        """Return the derivative in each parameter of the terms, by central differences of `size`.

        The function that is differenced is `through_quadrature` for a parameter of the term that is
        integrated by quadrature, and `through_root` for any other.
        """
        found = []
        for k, own in enumerate(self.model.parameters):
            change = through_root if k in self.positions else through_quadrature
            for step in size * np.eye(len(parameters))[own]:
                found.append((change(parameters + step) - change(parameters - step)) / size / 2)
        return found

    def estimates(self, theta: FloatArray, at: N) -> FloatArray:
        """Return all the coefficients and effects."""
        found = np.asarray(at.root @ at.effects)
        found[self.model.plain] = theta[: self.split]
        if rule := self.quadrature:
            mean = rule.moments(at.predictor, theta[self.split :])[0]
            found[rule.term.indices] = mean @ rule.root(theta[self.split :]).T
        return found
