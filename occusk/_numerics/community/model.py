"""A community of any family as a mixed model.

Every species has the same one-species model, with a vector of coefficients and random effects. The
community has one long vector: the mean coefficients, the effects of traits, and then the effects of
its terms. A sparse matrix maps it to the vectors of the species. Latent factors add the product of
the species' loadings and the factors' values.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from occusk._numerics.core.derivatives import Derivatives
from occusk._numerics.core.problem import Extra, Problem
from occusk._numerics.core.stacks import runs
from occusk._numerics.latent.batch import Flattened, alike_species
from occusk._numerics.mixed.factor import block_diagonal
from occusk._numerics.mixed.terms import Mixed, NormalTerm
from occusk._numerics.single import compiled
from occusk._typing import FloatArray, IntArray


class Factors(NamedTuple):
    """Where the latent factors are in the community's vector, and what they add to."""

    #: (n_factors, n_places) and (n_species, n_factors).
    values: IntArray
    loadings: IntArray
    #: (n_places,): the effects of a species that hold their product.
    columns: IntArray


@dataclass(frozen=True, eq=False)
class CommunityModel:
    """The data of the species, and how their coefficients and effects are tied together."""

    #: The one-species model on well-scaled designs. Its histories are a batch of species.
    problem: Problem
    terms: Sequence[NormalTerm]
    #: For each term, whether it holds separate effects for one species after another.
    is_own: Sequence[bool]
    #: (n_species × width, size): from the community's vector to those of the species.
    mapping: Any
    #: Rough standard errors of the mean coefficients and the effects of traits.
    errors: FloatArray
    factors: Factors | None = None

    @property
    def n_species(self) -> int:
        return self.problem.n_datasets

    @property
    def n_coefficients(self) -> int:
        return len(self.errors)

    @property
    def size(self) -> int:
        return int(self.mapping.shape[1])

    @cached_property
    def flat(self) -> Flattened:
        return Flattened.of(self.problem)

    @cached_property
    def matrices(self) -> list[Any]:
        """For each process, the sparse matrix from a species' vector to its predictor."""
        whole = Mixed(self.problem, []).matrix
        return [whole[rows] for rows in runs(map(len, self.problem.designs))]

    def of_species(self, values: FloatArray) -> FloatArray:
        """Turn the community's vector into (n_species, width)."""
        found = np.asarray(self.mapping @ values).reshape(self.n_species, -1)
        if self.factors:
            places, loadings, columns = self.factors
            found[:, columns] = values[loadings] @ values[places]
        return found

    @cached_property
    def _parts(self) -> list[tuple[FloatArray, slice, Extra, Any, slice, FloatArray | None]]:
        """For each process: its design, extras, their places in a species' vector, and weights."""
        problem, flat = self.problem, self.flat.problem
        widths = [0 if each.random is None else each.random.shape[1] for each in problem.added]
        effects = runs([problem.n_coefficients, *widths])[1:]
        weights = flat.by_row(flat.weights) if (flat.weights != 1).any() else [None] * len(widths)
        back = [
            each.random.T.tocsr() if n else None
            for each, n in zip(problem.added, widths, strict=True)
        ]
        parts = problem.designs, problem.slices, problem.added, back, effects, weights
        return list(zip(*parts, strict=True))

    def species_gradient(self, vectors: FloatArray) -> tuple[float, FloatArray]:
        """Return the log-likelihood at the species' vectors, and its gradient in them."""
        flat, predictors = self.flat, []
        for design, own, extra, back, effects, _ in self._parts:
            predictors.append(extra.shifted(np.dot(vectors[:, own], design.T)))
            if back is not None:
                predictors[-1] += (extra.random @ vectors[:, effects].T).T
        by_site, found = flat.problem.site_slopes(flat.gather(predictors))
        value, gradient = by_site @ flat.problem.weights, np.empty(vectors.shape)
        slopes = [
            flat.scatter(slope if part[-1] is None else slope * part[-1], k)
            for k, (slope, part) in enumerate(zip(found, self._parts, strict=True))
        ]
        if penalty := self.problem.order_penalty:
            term = penalty.at_gap(np.hstack(predictors) @ penalty.by_row, np.arange(len(vectors)))
            by_row = np.split(np.outer(term.gradient, penalty.by_row), np.cumsum(flat.sizes), 1)
            value, slopes = value + term.value.sum(), list(map(np.add, slopes, by_row))
        for slope, (design, own, _, back, effects, _) in zip(slopes, self._parts, strict=True):
            gradient[:, own] = np.dot(slope, design)
            if back is not None:
                gradient[:, effects] = (back @ slope.T).T
        return float(value), gradient

    @cached_property
    def _transposed(self) -> Any:
        return self.mapping.T.tocsr()

    def log_likelihood(self, values: FloatArray) -> tuple[float, FloatArray]:
        """Return the log-likelihood at the community's vector, and its gradient."""
        value, by_species = self.species_gradient(self.of_species(values))
        gradient = self._transposed @ by_species.ravel()
        if self.factors:
            places, loadings, columns = self.factors
            by_product = by_species[:, columns]
            gradient[places] = values[loadings].T @ by_product
            gradient[loadings] = by_product @ values[places].T
        return value, gradient

    def without_data(self, terms: Sequence[NormalTerm], n_coefficients: int) -> Mixed:
        """Return a mixed model that serves only to describe the prior of these terms."""
        empty = sparse.csr_array((0, self.size))
        return Mixed(self.problem, terms, community=(empty, self.errors[:n_coefficients]))

    def by_site(self) -> Mixed:
        """Return the mixed model whose sites are those of every species."""
        copies = sparse.eye_array(self.n_species)
        parts = [
            (sparse.kron(copies, matrix, format="csr") @ self.mapping)[rows]
            for matrix, rows in zip(self.matrices, self.flat.rows, strict=True)
        ]
        matrix = sparse.csr_array(sparse.vstack(parts))
        return Mixed(self.flat.problem, self.terms, community=(matrix, self.errors))

    def by_species(self) -> "SpeciesAsUnits":
        """Return the mixed model whose units are whole species. It suits few random effects."""
        used = [np.unique(matrix.indices) for matrix in self.matrices]
        designs = [m[:, own].toarray(order="F") for m, own in zip(self.matrices, used, strict=True)]
        dense = self.problem.with_designs(designs)
        dense = dense.with_extras([Extra(each.offset) for each in dense.extras])
        firsts = np.arange(0, self.mapping.shape[0], self.matrices[0].shape[1])
        matrix = self.mapping[(firsts[:, None] + np.concatenate(used)).ravel()]
        return SpeciesAsUnits(dense, self.terms, community=(matrix, self.errors))


@dataclass(frozen=True, eq=False)
class SpeciesAsUnits(Mixed):
    """A mixed model whose "sites" are species, and whose "rows" are their coefficients.

    The likelihood of a species and its derivatives then come from one pass over the shared designs.
    """

    @cached_property
    def _batches(self) -> list[tuple[IntArray, Problem]]:
        return alike_species(self.problem)

    @cached_property
    def offset(self) -> FloatArray:
        return np.zeros(self.matrix.shape[0])

    @cached_property
    def site_of_row(self) -> IntArray:
        return np.arange(self.problem.n_datasets).repeat(self.problem.n_coefficients)

    def derivatives(self, predictor: FloatArray, order: int) -> Derivatives:
        """Return each species' log-likelihood, with its derivatives up to this order."""
        coefficients = predictor.reshape(-1, size := self.problem.n_coefficients)
        n = len(coefficients)
        found = Derivatives(np.empty(n), np.empty((n, size)), np.empty((n, size, size)))
        for species, batch in self._batches:
            if arrays := batch.kernel_arrays:
                own = compiled.evaluate(arrays, coefficients[species], None, order)[: order + 1]
            elif order:
                own = batch.derivatives(coefficients[species])[:]
            else:
                own = (batch.log_likelihood(coefficients[species]),)
            for whole, part in zip(found, own, strict=False):
                whole[species] = part
        return found

    def slopes(self, predictor: FloatArray) -> tuple[FloatArray, FloatArray]:
        value, gradient, _ = self.derivatives(predictor, 1)
        return value, gradient.ravel()

    def exact_information(self, predictor: FloatArray) -> Any:
        return block_diagonal(self.derivatives(predictor, 2).information)

    def with_order_penalty(
        self, predictor: FloatArray, value: float, slopes: FloatArray
    ) -> tuple[float, FloatArray]:
        return value, slopes  # `derivatives` includes each species' own.
