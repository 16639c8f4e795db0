"""A sampler for mixed models that works in coordinates where the posterior is nearly standard.

The log-likelihood is approximated by a quadratic, which is learnt in warm-up. For any parameters of
the terms, the quadratic and the prior give a normal distribution of the coefficients and effects,
and so a linear map to them from standard normal scores. The chain holds the scores (see `scores`).

This mixes well whether the data say much or little about each effect, and a series has effects of
both kinds. The effects of the largest term of random intercepts have a diagonal information matrix.
All the others, with the plain coefficients, are its dense border.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from occusk._numerics.core.stacks import runs
from occusk._numerics.mcmc.driver import Iteration
from occusk._numerics.mcmc.nuts import Nuts
from occusk._numerics.mixed.factor import inverse_root
from occusk._numerics.mixed.sampler import MixedPosterior, as_iteration
from occusk._numerics.mixed.scores import ScoreMap, run_in_scores
from occusk._numerics.mixed.terms import Mixed, Series
from occusk._typing import FloatArray, IntArray

_WIDEST_BORDER = 400


def _diagonal_term(model: Mixed) -> int | None:
    sizes = {
        k: len(term.indices)
        for k, term in enumerate(model.terms)
        if term.has_independent_groups and term.n_sds == 1
    }
    return max(sizes, key=sizes.__getitem__, default=None)


def suits_transport(model: Mixed) -> bool:
    """Say whether the model has a series, no field, and a border that is small enough."""
    others = (t.indices.size for k, t in enumerate(model.terms) if k != _diagonal_term(model))
    has_series = any(isinstance(term, Series) for term in model.terms)
    return has_series and not model.fields and len(model.plain) + sum(others) <= _WIDEST_BORDER


class _Quadratic(NamedTuple):
    """The approximate log-likelihood linear · x − xᵀ H x / 2, with H in three blocks."""

    diagonal: FloatArray
    coupling: FloatArray
    border: FloatArray
    #: In the order of the model's vector of all coefficients and effects.
    linear: FloatArray


@dataclass(frozen=True, eq=False)
class _Target:
    """The posterior, with its coefficients and effects divided into the diagonal and the border."""

    posterior: MixedPosterior

    @cached_property
    def inner_term(self) -> int | None:
        return _diagonal_term(self.posterior.model)

    @cached_property
    def inner(self) -> IntArray:
        """The indices of the diagonal term's effects."""
        if self.inner_term is None:
            return np.empty(0, dtype=np.intp)
        return self.posterior.model.terms[self.inner_term].indices.ravel()

    @cached_property
    def _parts(self) -> dict[int, IntArray]:
        terms = enumerate(self.posterior.model.terms)
        return {k: term.indices for k, term in terms if k != self.inner_term}

    @cached_property
    def outer(self) -> IntArray:
        """The indices of the border: the plain coefficients, and then term after term."""
        return np.concatenate([self.posterior.model.plain, *map(np.ravel, self._parts.values())])

    @cached_property
    def positions(self) -> dict[int, IntArray]:
        """For each term of the border, the positions of its effects in it."""
        spans = runs([len(self.posterior.model.plain), *map(np.size, self._parts.values())])[1:]
        pairs = zip(self._parts.items(), spans, strict=True)
        return {k: np.arange(own.start, own.stop).reshape(each.shape) for (k, each), own in pairs}

    @cached_property
    def prior(self) -> tuple[FloatArray, FloatArray]:
        """The border's prior precision and its linear term, with the effects standardised."""
        precision, shift = np.eye(len(self.outer)), np.zeros(len(self.outer))
        plain = slice(len(self.posterior.model.plain))
        precision[plain, plain], shift[plain] = (
            self.posterior.prior.precision,
            self.posterior.prior.shift,
        )
        return precision, shift

    def quadratic(self, points: Sequence[FloatArray]) -> _Quadratic:
        """Return the quadratic with the likelihood's mean gradient and Hessian at these points."""
        size, step = len(points[0]), 1e-5
        moves = np.zeros((1 + len(self.outer), size))
        moves[0, self.inner], moves[1 + np.arange(len(self.outer)), self.outer] = step, step
        gradient, columns = np.zeros(size), np.zeros(moves.shape)
        for point in points:
            here = self.posterior.log_likelihood(point)[1]
            gradient += here / len(points)
            for column, move in zip(columns, moves, strict=True):
                column += (
                    (here - self.posterior.log_likelihood(point + move)[1]) / step / len(points)
                )
        diagonal, coupling = np.maximum(columns[0, self.inner], 0), columns[1:, self.inner].T
        coupling = np.ascontiguousarray(coupling * (diagonal > 0)[:, None])
        border = (columns[1:, self.outer] + columns[1:, self.outer].T) / 2
        mean = np.mean(points, axis=0)
        inner, outer = mean[self.inner], mean[self.outer]
        gradient[self.inner] += diagonal * inner + coupling @ outer
        gradient[self.outer] += inner @ coupling + border @ outer
        return _Quadratic(diagonal, coupling, border, gradient)


class _Map(ScoreMap):
    """The linear map from scores to all the coefficients and effects, at given parameters.

    `free` holds the parameters on the sampler's unconstrained scale. The scores are those of the
    border and then those of the diagonal term.
    """

    def __init__(self, target: _Target, quadratic: _Quadratic, free: FloatArray) -> None:
        self.target, self.quadratic, self.free = target, quadratic, free
        self.parameters = target.posterior.bounded(free)
        roots, (precision, shift) = target.posterior.roots(self.parameters), target.prior
        self.sd = 0.0 if target.inner_term is None else roots[target.inner_term].item()
        self.root = np.eye(len(precision))
        for k, places in target.positions.items():
            self.root[places[:, :, None], places[:, None]] = roots[k]
        # Integrate out the diagonal term, which leaves a normal distribution of the border.
        self.inner_sds = (1 + self.sd**2 * quadratic.diagonal) ** -0.5
        self.gains = self.sd * self.inner_sds**2
        self.linear = quadratic.linear[target.inner]
        weighted = quadratic.coupling.T * (self.sd * self.gains)
        left = self.root.T @ (quadratic.border - weighted @ quadratic.coupling) @ self.root
        self.factor, log_determinant = inverse_root(precision + left)
        shift = shift + (quadratic.linear[target.outer] - weighted @ self.linear) @ self.root
        self.mean = self.factor @ (shift @ self.factor)
        jacobian = np.log(self.inner_sds).sum() - log_determinant / 2
        self.constant = jacobian + target.posterior.log_prior(free, self.parameters).sum()

    def _inner_mean(self, outer: FloatArray) -> FloatArray:
        return np.asarray(self.gains * (self.linear - self.quadratic.coupling @ outer))

    def effects(self, scores: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the standardised border and diagonal term, and all the actual values."""
        split, values = len(self.mean), np.zeros(len(self.quadratic.linear))
        outer = self.mean + self.factor @ scores[:split]
        values[self.target.outer] = actual = self.root @ outer
        inner = self._inner_mean(actual) + self.inner_sds * scores[split:]
        values[self.target.inner] = self.sd * inner
        return outer, inner, values

    def values(self, scores: FloatArray) -> FloatArray:
        return self.effects(scores)[2]

    def at(self, free: FloatArray) -> "_Map":
        return _Map(self.target, self.quadratic, free)

    def relearnt(self, points: Sequence[FloatArray], scores: FloatArray) -> tuple["_Map", Any]:
        outer, inner, _ = self.effects(scores)
        new = _Map(self.target, self.target.quadratic(points), self.free)
        of_inner = (inner - new._inner_mean(new.root @ outer)) / new.inner_sds
        return new, np.append(np.linalg.solve(new.factor, outer - new.mean), of_inner)

    def __call__(self, scores: FloatArray) -> tuple[float, FloatArray]:
        """Return the log-density of the scores and the parameters, with its gradient."""
        (outer, inner, values), (precision, shift) = self.effects(scores), self.target.prior
        value, gradient = self.target.posterior.log_likelihood(values)
        pull = shift - precision @ outer
        value += self.constant + (outer @ (pull + shift) - inner @ inner) / 2
        by_inner = self.sd * gradient[self.target.inner] - inner
        by_outer = gradient[self.target.outer] - (self.gains * by_inner) @ self.quadratic.coupling
        by_score = (by_outer @ self.root + pull) @ self.factor, self.inner_sds * by_inner
        return float(value), np.concatenate(by_score)


def _first_map(target: _Target, start: FloatArray, free: FloatArray) -> _Map:
    """Return the map at the mode for these parameters, found by damped Newton steps."""
    values = np.zeros(target.posterior.model.matrix.shape[1])
    values[target.posterior.model.plain] = start
    for _ in range(8):
        found = _Map(target, target.quadratic([values]), free)
        step = found.effects(np.zeros(len(target.outer) + len(target.inner)))[2] - values
        values = values + step / max(1.0, np.abs(step).max() / 1.5)
    return found


def transport_chain(
    posterior: MixedPosterior, start: FloatArray, n_warmup: int, rng: np.random.Generator
) -> Iterator[Iteration]:
    """Sample the coefficients, effects and parameters, from near these plain coefficients."""
    target = _Target(posterior)
    kernel = Nuts(n_warmup, adapt=None, target_acceptance=0.85, standard=True)
    first = _first_map(target, start, rng.uniform(-0.5, 0.5, len(posterior.scales)))
    scores = 0.5 * rng.standard_normal(len(target.outer) + len(target.inner))
    for here, values in run_in_scores(first, scores, kernel, posterior.model.parameters, rng):
        yield as_iteration(posterior.model, values, here.parameters, kernel.diverged)
