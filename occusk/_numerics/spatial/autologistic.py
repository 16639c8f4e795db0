"""The Gibbs–Hastings sampler of Leecaster (1999) for the autologistic model.

Given the other cells, the logit of a cell's occupancy is a linear function of its covariates plus a
positive coefficient times the sum of its neighbours' states. The joint distribution of the states
has an intractable normalising constant. The coefficients are therefore drawn from the
pseudolikelihood, the product of those conditionals, which is the likelihood of a logistic
regression.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from occusk._numerics.core.links import LOGIT, bernoulli_derivatives
from occusk._numerics.core.problem import Problem
from occusk._numerics.mcmc.driver import Iteration
from occusk._numerics.mcmc.posterior import NormalPrior
from occusk._numerics.spatial.graph import Graph
from occusk._typing import BoolArray, FloatArray

#: Leecaster's C-index, a diagnostic of convergence, counts the cells whose probability moved by
#: more than this in one sweep.
_MOVED = 0.05
#: The number of Student proposals in each update, and their degrees of freedom.
_N_PROPOSALS, _DEGREES = 3, 4.0
#: Newton's method takes its last step once the squared Newton decrement is below this.
_TOLERANCE = 0.01

#: A design matrix, the outcome of each row as +1 or -1, and each row's offset.
_Data = tuple[FloatArray, FloatArray, FloatArray]


class StateSweep:
    """Gibbs updates of the cells whose state is unknown, one class of a graph colouring at a time.

    No two cells of a class are neighbours, so they are independent given the rest.
    """

    def __init__(self, graph: Graph, uncertain_sites: BoolArray) -> None:
        classes = [cells[uncertain_sites[cells]] for cells in graph.colour_classes()]
        self.classes = [(cells, graph.adjacency[cells]) for cells in classes if len(cells)]

    def __call__(
        self,
        logit: FloatArray,
        coefficient: float,
        states: FloatArray,
        chances: FloatArray,
        summed: FloatArray,
        rng: np.random.Generator,
    ) -> None:
        """Update `states` and their conditional probabilities, `chances`, in place.

        `logit` is each cell's log-odds without the neighbour term, but with the evidence of its own
        visits. `summed` is the array that is summed over neighbours: `states` or `chances`.
        """
        for cells, neighbours in self.classes:
            chance = LOGIT.inverse(logit[cells] + coefficient * (neighbours @ summed))
            chances[cells] = chance
            states[cells] = rng.random(len(cells)) < chance


class Regression:
    """The posterior of a logistic regression whose data change with every sweep.

    With `gamma`, a shape and a rate, the last coefficient is positive and has that prior.
    """

    def __init__(self, prior: NormalPrior, gamma: tuple[float, float] | None = None) -> None:
        self.prior, self.gamma = prior, gamma
        if gamma is not None:
            self.prior = NormalPrior(np.append(prior.mean, 0.0), np.pad(prior.precision, (0, 1)))
        self.mode = np.zeros(len(self.prior.mean))
        self.mode[len(prior.mean) :] = 0.1
        self.coefficients = self.mode.copy()

    def update(self, data: _Data, rng: np.random.Generator) -> FloatArray:
        """Make a few Metropolis–Hastings steps with proposals about the mode (Leecaster 1999).

        All coefficients move together, and the proposals have Student tails. A smooth map nearly
        separates the data, which leaves a long ridge in the posterior where normal proposals stick.
        """
        factor = self._iterate(data)
        size = len(self.mode)
        white = rng.standard_normal((_N_PROPOSALS + 1, size))
        white /= np.sqrt(rng.chisquare(_DEGREES, (_N_PROPOSALS + 1, 1)) / _DEGREES)
        white[0] = factor @ (self.coefficients - self.mode)
        points = self.mode + lapack.dtrtrs(factor, white.T)[0].T
        log_weights = self._log_density(data, points)
        log_weights += (_DEGREES + size) / 2 * np.log1p(np.vecdot(white, white) / _DEGREES)
        thresholds, current = log_weights + rng.standard_exponential(len(points)), 0
        for proposal in range(1, len(points)):
            if thresholds[proposal] > log_weights[current]:
                current = proposal
        if current:
            self.coefficients = points[current]
        return self.coefficients

    def _log_density(self, data: _Data, points: FloatArray) -> FloatArray:
        design, sign, offset = data
        value = LOGIT.log_probability(np.dot(points, design.T) + offset, sign).sum(axis=1)
        value += self.prior.log_kernel(points)
        if self.gamma is not None:
            (shape, rate), last = self.gamma, points[:, -1]
            prior = (shape - 1) * np.log(np.maximum(last, 1e-300)) - rate * last
            value += np.where(last > 0, prior, -np.inf)
        return np.asarray(value)

    def _derivatives(self, data: _Data, point: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """Return the value, gradient and information of the objective that defines `mode`."""
        design, sign, offset = data
        fit = bernoulli_derivatives(design, sign, np.ones(len(sign)), LOGIT, point[None], offset)
        prior_gradient = self.prior.shift - self.prior.precision @ point
        value = fit.value[0] + 0.5 * prior_gradient @ (point - self.prior.mean)
        gradient, information = (
            fit.gradient[0] + prior_gradient,
            fit.information[0] + self.prior.precision,
        )
        if self.gamma is not None:
            # A shape below 2 could put the mode at or near zero, which is a poor centre for
            # proposals.
            power, rate, last = max(self.gamma[0] - 1, 1.0), self.gamma[1], point[-1]
            if last <= 0:
                return -math.inf, gradient, information
            value += power * math.log(last) - rate * last
            gradient[-1] += power / last - rate
            information[-1, -1] += power / last**2
        return float(value), gradient, information

    def _iterate(self, data: _Data) -> FloatArray:
        """Move `mode` to the mode for these data, and return U with Uᵀ U the information.

        The objective is concave and the previous mode is close, so a simple Newton loop is enough.
        The batched solver's overhead would cost more than the sweep.
        """
        value, gradient, information = self._derivatives(data, self.mode)
        for _ in range(200):
            factor: FloatArray = lapack.dpotrf(information)[0]
            step = lapack.dpotrs(factor, gradient)[0]
            if gradient @ step < _TOLERANCE:
                self.mode = self.mode + step * (self.gamma is None or step[-1] > -self.mode[-1])
                break
            while (there := self._derivatives(data, self.mode + step))[0] < value:
                step /= 2
            self.mode, (value, gradient, information) = self.mode + step, there
        return factor


@dataclass(frozen=True, eq=False)
class Autologistic:
    """A model and its data. The problem's sites are the graph's cells, in the same order."""

    problem: Problem
    graph: Graph
    prior: NormalPrior
    #: The shape and rate of the gamma prior on the neighbour coefficient.
    shape: float
    rate: float
    perfect_detection: bool
    #: Whether the neighbour term sums conditional probabilities instead of 0/1 states.
    sum_probabilities: bool
    #: The cells that count in the pseudolikelihood.
    counted: BoolArray
    #: A first guess at the states.
    guess: BoolArray

    def uncertain_sites(self) -> BoolArray:
        """Return a mask of the cells whose state the data do not determine."""
        if self.perfect_detection:
            return np.asarray(self.problem.visits.counts == 0)
        return ~self.problem.histories.detected


def autologistic_chain(
    model: Autologistic, n_sweeps: int, rng: np.random.Generator
) -> Iterator[Iteration]:
    """Cycle through the states and both sets of coefficients, `n_sweeps` times for each draw."""
    problem, adjacency, uncertain_sites = (
        model.problem,
        model.graph.adjacency,
        model.uncertain_sites(),
    )
    sweep, counted = StateSweep(model.graph, uncertain_sites), np.flatnonzero(model.counted)
    # Each chain starts from a differently perturbed map, so that R-hat can detect slow mixing.
    perturbed = rng.random(len(uncertain_sites)) < rng.uniform(0.0, 0.3)
    guess = np.where(perturbed, rng.permutation(model.guess), model.guess)
    states = np.where(uncertain_sites, guess, problem.histories.detected).astype(float)
    chances = states.copy()
    summed = chances if model.sum_probabilities else states
    sums = adjacency @ summed
    design = np.asfortranarray(np.column_stack([problem.occupancy, sums])[counted])
    first, second = slice(problem.n_occupancy), slice(problem.n_occupancy, None)
    pseudo = Regression(model.prior.part(first), (model.shape, model.rate))
    detecting, (by_cell, by_visit) = Regression(model.prior.part(second)), problem.offsets

    def update_coefficients() -> tuple[FloatArray, FloatArray]:
        design[:, -1] = sums[counted]
        occupancy = pseudo.update((design, 2 * states[counted] - 1, by_cell[counted]), rng)
        if model.perfect_detection:
            return occupancy, np.zeros(0)
        # Every visit to a currently occupied cell informs detection, whatever its outcome.
        rows = problem.visits.spread(states > 0)
        data = problem.detection[rows], problem.histories.sign[rows], by_visit[rows]
        return occupancy, detecting.update(data, rng)

    def maps() -> dict[str, Any]:
        """Return each cell's neighbour term, and the states packed eight cells to a byte."""
        return {"terms": (occupancy[-1] * sums).astype(np.float32), "maps": np.packbits(states > 0)}

    occupancy, detection = update_coefficients()
    while True:
        for _ in range(n_sweeps):
            logit, before = np.dot(problem.occupancy, occupancy[:-1]) + by_cell, chances.copy()
            if not model.perfect_detection:
                missed = LOGIT.log_probability(
                    np.dot(problem.detection, detection) + by_visit, -1.0
                )
                logit += problem.visits.sum_by_site(missed)
            sweep(logit, occupancy[-1], states, chances, summed, rng)
            sums = adjacency @ summed
            occupancy, detection = update_coefficients()
        kept = {
            "coefficients": np.append(occupancy[:-1], detection),
            "neighbors": occupancy[-1],
            "occupied": states.sum(),
        }
        yield Iteration(
            kept, maps, {"c_index": np.count_nonzero(np.abs(chances - before) > _MOVED)}
        )
