"""The sampler of a community of any family, with any terms and latent factors.

It works in scores (see `mixed.scores`). Each species' log-likelihood is approximated by a quadratic
in its own vector. Given the community's coefficients, the species are independent, so the map from
scores has three levels: what the species share; each species' own coefficients and small terms; and
one large term of random intercepts, whose information is diagonal. Fields, factors and further
large terms stay outside that map, and are sampled in the non-centred form of `mixed.sampler`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from occusk._numerics.community.model import CommunityModel
from occusk._numerics.core.stacks import block_diag, runs
from occusk._numerics.mcmc.driver import Iteration
from occusk._numerics.mcmc.metric import DiagonalMetric
from occusk._numerics.mcmc.nuts import Nuts, Point
from occusk._numerics.mcmc.posterior import NormalPrior
from occusk._numerics.mixed.sampler import MixedPosterior
from occusk._numerics.mixed.scores import ScoreMap, run_in_scores
from occusk._numerics.mixed.terms import BetweenSpecies, GaussianProcess
from occusk._typing import FloatArray, IntArray

#: The most effects that a term of the map may give a species. It affects only the efficiency.
_WIDEST_TERM = 64


class _SpeciesQuadratics(NamedTuple):
    """Each species' approximate log-likelihood, in its dense and its diagonal effects."""

    #: (n_species, n_dense, n_dense) and (n_species, n_dense).
    information: FloatArray
    linear: FloatArray
    #: (n_species, n_diagonal) twice, and (n_species, n_diagonal, n_dense).
    diagonal: FloatArray
    diagonal_linear: FloatArray
    coupling: FloatArray


def _times(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def _inverse_roots(matrices: FloatArray) -> tuple[FloatArray, float]:
    """Return each R with R Rᵀ the inverse, and the sum of their log-determinants."""
    try:
        roots = np.linalg.inv(np.linalg.cholesky(matrices)).mT
        return roots, float(np.log(roots.diagonal(axis1=-2, axis2=-1)).sum())
    except np.linalg.LinAlgError:  # Any invertible map will do.
        values, axes = np.linalg.eigh(matrices)
        sds = np.maximum(np.abs(values), 1.0) ** -0.5
        return axes * sds[..., None, :], float(np.log(sds).sum())


@dataclass(frozen=True, eq=False)
class CommunityPosterior:
    """The model and its priors, with the terms divided among the levels of the map."""

    model: CommunityModel
    #: The priors of the plain coefficients and of all the parameters.
    priors: MixedPosterior

    @cached_property
    def levels(self) -> list[str]:
        """For each term: "shared", "own", "diagonal" or "outside"."""
        model, found = self.model, []
        of_factors = model.factors[:2] if model.factors else ()
        for term, is_own in zip(model.terms, model.is_own, strict=True):
            width = term.indices.size // (model.n_species if is_own else 1)
            if isinstance(term, GaussianProcess) or any(
                term.indices[0, 0] in f for f in of_factors
            ):
                found.append("outside")
            elif width <= _WIDEST_TERM or isinstance(term, BetweenSpecies):
                found.append("own" if is_own else "shared")
            else:
                is_simple = is_own and term.has_independent_groups and term.n_sds == 1
                found.append("diagonal" if is_simple and "diagonal" not in found else "outside")
        return found

    def places(self, *levels: str) -> list[int]:
        return [k for k, level in enumerate(self.levels) if level in levels]

    def _part(self, places: list[int]) -> tuple[MixedPosterior, IntArray]:
        """Return the prior of some terms, and the indices of their parameters among all."""
        whole, every = self.priors, np.arange(len(self.priors.scales))
        own = np.concatenate([every[:0], *(every[whole.model.parameters[k]] for k in places)])
        quantiles = {k: whole.quantiles[j] for k, j in enumerate(own) if j in whole.quantiles}
        model = self.model.without_data([self.model.terms[k] for k in places], 0)
        flat = NormalPrior(np.empty(0), np.empty((0, 0)))
        return MixedPosterior(model, flat, whole.scales[own], quantiles), own

    @cached_property
    def inside(self) -> tuple[MixedPosterior, IntArray]:
        return self._part(self.places("shared", "own", "diagonal"))

    @cached_property
    def outside(self) -> tuple[MixedPosterior, IntArray] | None:
        return self._part(places) if (places := self.places("outside")) else None

    @cached_property
    def indices(self) -> tuple[IntArray, IntArray, IntArray]:
        """Where the levels are in the community's vector. The last two have a row per species."""
        terms, n = self.model.terms, self.model.n_species
        shared = [
            self.priors.model.plain,
            *(terms[k].indices.ravel() for k in self.places("shared")),
        ]
        own, diagonal = (
            np.hstack(
                [np.empty((n, 0), np.intp), *(terms[k].indices.reshape(n, -1) for k in places)]
            )
            for places in map(self.places, ("own", "diagonal"))
        )
        return np.concatenate(shared), own, diagonal

    @cached_property
    def columns(self) -> tuple[IntArray, IntArray]:
        """The dense and the diagonal effects, as entries of a species' vector."""
        (shared, own, diagonal), model = self.indices, self.model
        first = model.mapping[: model.mapping.shape[0] // model.n_species]
        used = np.concatenate([matrix.indices for matrix in model.matrices])
        dense = np.intersect1d(first[:, np.append(shared, own[0])].tocoo().row, used)
        return dense, first[:, diagonal[0]].tocsc().indices

    @cached_property
    def loadings(self) -> tuple[FloatArray, FloatArray]:
        """The matrices to the dense effects: from the shared level by species, and from its own."""
        (shared, own, _), model, dense = self.indices, self.model, self.columns[0]
        firsts = np.arange(0, size := model.mapping.shape[0], size // model.n_species)
        rows = model.mapping[(firsts[:, None] + dense).ravel()]
        of_shared = rows[:, shared].toarray().reshape(model.n_species, len(dense), len(shared))
        return of_shared, rows[: len(dense)][:, own[0]].toarray()

    @cached_property
    def prior(self) -> tuple[FloatArray, FloatArray]:
        """The shared level's prior precision and its linear term, with effects standardised."""
        plain, n_more = self.priors.prior, len(self.indices[0]) - len(self.priors.model.plain)
        return block_diag(plain.precision, np.eye(n_more)), np.append(plain.shift, np.zeros(n_more))

    def quadratics(self, points: Sequence[FloatArray]) -> _SpeciesQuadratics:
        """Return the quadratics with the likelihood's mean gradient and Hessian at these points."""
        (dense, diagonal), step = self.columns, 1e-5
        vectors = np.array([self.model.of_species(point) for point in points])
        moves = np.zeros((len(dense) + 1, vectors.shape[2]))
        moves[np.arange(len(dense)), dense], moves[-1, diagonal] = step, step
        gradient, columns = np.zeros(vectors.shape[1:]), np.zeros((len(moves), *vectors.shape[1:]))
        for at in vectors:
            gradient += (here := self.model.species_gradient(at)[1]) / len(points)
            for column, move in zip(columns, moves, strict=True):
                column += (here - self.model.species_gradient(at + move)[1]) / step / len(points)
        curvature = np.maximum(columns[-1][:, diagonal], 0.0)
        coupling = np.moveaxis(columns[:-1, :, diagonal], 0, -1) * (curvature > 0)[..., None]
        information = np.moveaxis(columns[:-1, :, dense], 0, -1)
        # The likelihood is not concave. Make it so, for sds of the diagonal term that are likely.
        variance = 4 * np.mean(vectors[..., diagonal] ** 2) + 0.1 if len(diagonal) else 1.0
        explained = coupling.mT / (curvature + 1 / variance)[:, None] @ coupling
        values, axes = np.linalg.eigh((information + information.mT) / 2 - explained)
        information = axes * np.maximum(values, 0)[:, None] @ axes.mT + explained
        mean = vectors.mean(axis=0)
        by_dense, by_diagonal = mean[:, dense], mean[:, diagonal]
        linear = (
            gradient[:, dense] + _times(information, by_dense) + _times(coupling.mT, by_diagonal)
        )
        of_diagonal = gradient[:, diagonal] + curvature * by_diagonal + _times(coupling, by_dense)
        return _SpeciesQuadratics(information, linear, curvature, of_diagonal, coupling.copy())


class _CommunityMap(ScoreMap):
    """The map at given parameters. Scores run by level, and end with the terms outside the map."""

    def __init__(
        self, posterior: CommunityPosterior, quadratics: _SpeciesQuadratics, free: FloatArray
    ) -> None:
        self.posterior, self.quadratics, self.free = posterior, quadratics, free
        priors, n = posterior.inside[0], posterior.model.n_species
        self.parameters = priors.bounded(free)
        blocks: dict[str, Any] = {"shared": [np.eye(len(posterior.priors.model.plain))], "own": []}
        levels = [level for level in posterior.levels if level != "outside"]
        self.sd = 0.0
        for level, term, root in zip(
            levels, priors.model.terms, priors.roots(self.parameters), strict=True
        ):
            count = len(term.indices) // (n if level == "own" else 1)
            if level == "diagonal":
                self.sd = root.item()
            elif root.shape[-1] == 1:
                blocks[level].append(np.eye(count) * root[:count, 0, 0])
            else:
                blocks[level] += [root[0]] * count
        self.shared_root = block_diag(*blocks["shared"])
        self.own_root = block_diag(np.empty((0, 0)), *blocks["own"])
        self.of_shared = posterior.loadings[0] @ self.shared_root
        self.of_own = posterior.loadings[1] @ self.own_root

        # Integrate out one level after another. Each leaves a quadratic in the dense effects.
        information, linear = quadratics[:2]
        self.diagonal_sds = (1 + self.sd**2 * quadratics.diagonal) ** -0.5
        self.gains = self.sd * self.diagonal_sds**2
        if self.sd:
            weighted = quadratics.coupling.mT * (self.sd * self.gains)[:, None]
            information = information - weighted @ quadratics.coupling
            linear = linear - _times(weighted, quadratics.diagonal_linear)
        half = information @ self.of_own
        self.factors, volume = _inverse_roots(np.eye(len(self.own_root)) + self.of_own.T @ half)
        self.pull, self.own_shift = (
            half @ self.factors,
            _times(self.factors.mT, linear @ self.of_own),
        )
        information = information - self.pull @ self.pull.mT
        linear = linear - _times(self.pull, self.own_shift)
        precision, shift = posterior.prior
        flat = self.of_shared.reshape(-1, len(shift))
        self.factor, more = _inverse_roots(
            precision + flat.T @ (information @ self.of_shared).reshape(flat.shape)
        )
        self.mean = self.factor @ ((shift + linear.ravel() @ flat) @ self.factor)
        self.constant = volume + more + np.log(self.diagonal_sds).sum()
        self.constant += priors.log_prior(free, self.parameters).sum()
        self.slices = runs(each.size for each in posterior.indices)

    def _diagonal_mean(self, dense: FloatArray) -> FloatArray:
        left = self.quadratics.diagonal_linear - _times(self.quadratics.coupling, dense)
        return np.asarray(self.gains * left)

    def _effects(self, scores: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the standardised effects of each level."""
        shared = self.mean + self.factor @ scores[self.slices[0]]
        dense, noise = self.of_shared @ shared, scores[self.slices[1]].reshape(self.own_shift.shape)
        own = _times(self.factors, noise + self.own_shift - _times(self.pull.mT, dense))
        diagonal = scores[self.slices[2]].reshape(self.gains.shape)
        if self.sd:
            diagonal = (
                self._diagonal_mean(dense + own @ self.of_own.T) + self.diagonal_sds * diagonal
            )
        return shared, own, diagonal

    def _placed(self, effects: Sequence[FloatArray], values: FloatArray) -> FloatArray:
        shared, own, diagonal = self.posterior.indices
        values[shared], values[own] = self.shared_root @ effects[0], effects[1] @ self.own_root.T
        values[diagonal] = self.sd * effects[2]
        return values

    def values(self, scores: FloatArray) -> FloatArray:
        """Return the community's vector, followed by all the parameters."""
        posterior, rest = self.posterior, scores[self.slices[-1].stop :]
        values, parameters = np.zeros(posterior.model.size), np.empty(len(posterior.priors.scales))
        parameters[posterior.inside[1]] = self.parameters
        if posterior.outside:
            outside, own = posterior.outside
            values, parameters[own] = outside.values(rest), outside.bounded(rest[outside.parts[-1]])
        return np.append(self._placed(self._effects(scores), values), parameters)

    def __call__(self, scores: FloatArray) -> tuple[float, FloatArray]:
        posterior, effects, kept = self.posterior, self._effects(scores), list[Any]()

        def log_likelihood(values: FloatArray) -> tuple[float, FloatArray]:
            kept.extend(found := posterior.model.log_likelihood(self._placed(effects, values)))
            return found

        if posterior.outside:
            rest = scores[self.slices[-1].stop :]
            value, by_rest = posterior.outside[0].log_density_and_gradient(rest, log_likelihood)
        else:
            value, by_rest = log_likelihood(np.zeros(posterior.model.size))[0], scores[:0]
        (shared, own, diagonal), (precision, shift) = effects, posterior.prior
        gradients, pull = [kept[1][each] for each in posterior.indices], shift - precision @ shared
        squares = np.vdot(own, own) + np.vdot(diagonal, diagonal)
        value += self.constant + (shared @ (pull + shift) - squares) / 2
        by_diagonal, by_own = self.sd * gradients[2] - diagonal, gradients[1] @ self.own_root - own
        by_dense: Any = 0.0
        if self.sd:
            by_dense = -_times(self.quadratics.coupling.mT, self.gains * by_diagonal)
            by_own += by_dense @ self.of_own
        by_own = _times(self.factors.mT, by_own)
        by_dense = by_dense - _times(self.pull, by_own)
        by_shared = gradients[0] @ self.shared_root + pull
        by_shared += by_dense.ravel() @ self.of_shared.reshape(-1, len(shift))
        parts = by_shared @ self.factor, by_own, self.diagonal_sds * by_diagonal, by_rest
        return float(value), np.concatenate(parts, axis=None)

    def at(self, free: FloatArray) -> "_CommunityMap":
        return _CommunityMap(self.posterior, self.quadratics, free)

    def relearnt(
        self, points: Sequence[FloatArray], scores: FloatArray
    ) -> tuple["_CommunityMap", Any]:
        shared, own, diagonal = self._effects(scores)
        quadratics = self.posterior.quadratics([p[: self.posterior.model.size] for p in points])
        new = _CommunityMap(self.posterior, quadratics, self.free)
        dense = new.of_shared @ shared
        parts = (
            np.linalg.solve(new.factor, shared - new.mean),
            np.linalg.solve(new.factors, own[..., None])[..., 0]
            - new.own_shift
            + _times(new.pull.mT, dense),
            (diagonal - new._diagonal_mean(dense + own @ new.of_own.T)) / new.diagonal_sds,
            scores[self.slices[-1].stop :],
        )
        return new, np.concatenate(parts, axis=None)

    def refresh(self, point: Point, rng: np.random.Generator) -> Point:
        if not self.posterior.outside:
            return point
        inside, rest = np.split(point.position, [self.slices[-1].stop])
        rest = self.posterior.outside[0].update_parameters(rest, rng)
        if self.posterior.model.factors:
            _rescale_loadings(self.posterior, rest, rng)
        scores = np.append(inside, rest)
        return Point(scores, *self(scores))


def _rescale_loadings(
    posterior: CommunityPosterior, position: FloatArray, rng: np.random.Generator
) -> None:
    """Move the factors' sd and divide the loadings to match, which leaves the likelihood alone."""
    assert posterior.outside
    assert posterior.model.factors
    outside, first = posterior.outside[0], posterior.model.factors.values[0, 0]
    k = [term.indices[0, 0] for term in outside.model.terms].index(first)
    j, loadings, free = outside.model.parameters[k].start, outside.parts[-2], outside.parts[-1]

    def log_density(at: FloatArray, values: FloatArray) -> float:
        return float(outside.log_prior(at, outside.bounded(at)).sum() - values @ values / 2)

    for _ in range(3):
        trial, size = position[free].copy(), loadings.stop - loadings.start
        trial[j] += rng.normal(0, 1.7 / np.sqrt(size))
        ratio = outside.bounded(position[free])[j] / outside.bounded(trial)[j]
        gain = log_density(trial, ratio * position[loadings]) + size * np.log(ratio)
        if gain - log_density(position[free], position[loadings]) > -rng.standard_exponential():
            position[free], position[loadings] = trial, ratio * position[loadings]


def community_chain(
    posterior: CommunityPosterior,
    start: FloatArray,
    n_warmup: int,
    rng: np.random.Generator,
) -> Iterator[Iteration]:
    """Sample the community's vector and its parameters, from near the vector `start`."""
    model, (inside, _), outside = posterior.model, posterior.inside, posterior.outside
    free = rng.uniform(-0.5, 0.5, len(inside.scales))
    first = _CommunityMap(posterior, posterior.quadratics([start]), free)
    scores = 0.5 * rng.standard_normal(first.slices[-1].stop)
    if outside:
        scores = np.append(scores, rng.uniform(-0.5, 0.5, outside[0].parts[-1].stop))
    kernel = Nuts(n_warmup, metric=DiagonalMetric(), target_acceptance=0.8, standard=True)
    size, width = model.size, model.problem.n_coefficients
    for _, state in run_in_scores(first, scores, kernel, inside.model.parameters, rng):
        values, parameters = state[:size], state[size:]
        kept = {
            "coefficients": values[: model.n_coefficients],
            "species": (model.mapping @ values).reshape(model.n_species, -1)[:, :width],
            "loadings": values[model.factors.loadings] if model.factors else values[:0],
            "parameters": parameters,
            "diverged": kernel.diverged,
        }
        yield Iteration(kept, partial(_as_thinned, values))


def _as_thinned(values: FloatArray) -> dict[str, Any]:
    return {"values": values.astype(np.float32)}
