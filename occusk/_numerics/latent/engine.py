"""The likelihood and exact derivatives of a hidden Markov model built from Bernoulli events.

Each initial, transition and emission probability is a product of factors (see `pieces`). A factor
is (process, copy, sign): the regression that gives a probability, which of its values at a visit is
meant, and -1 for the complement or else +1. The information follows Louis (1982).

A step is one season or subunit of a site, and a member is one set of linear predictors. Arrays over
hidden states are (n_steps, n_states, n_members, n_sites).
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from occusk._numerics.core.derivatives import Derivatives
from occusk._numerics.core.links import Outcome
from occusk._numerics.core.problem import Mixture
from occusk._numerics.latent import compiled
from occusk._numerics.latent.evaluation import Evaluation, draw_index, moments
from occusk._numerics.latent.pieces import Chance, Factor, HiddenChain
from occusk._typing import FloatArray, IntArray


class VisitTerm(NamedTuple):
    """One process's part in the log-probability of each record, in some of the states."""

    process: int
    #: The rows of the process's design that this term uses.
    rows: slice
    states: list[int]
    outcome: Outcome


class ChainEvaluation(Evaluation):
    """The evaluation of a `HiddenChain`, in the C kernel where possible and otherwise in NumPy."""

    @property
    def chain(self) -> HiddenChain:
        return cast(HiddenChain, self.problem.chain)

    @cached_property
    def _hidden(self) -> dict[Factor, Outcome]:
        """The log-probability of each initial and transition factor, with steps first."""
        found = {}
        for k, (level, link) in enumerate(zip(self.chain.levels, self.problem.links, strict=True)):
            if level == "visit":
                continue
            predictor = self.by_step(self.predictors[k], self.problem.widths[k])
            if self.with_derivatives:
                both = list(link.outcomes(predictor))
            else:
                both = [Outcome(v, v, v) for v in link.log_probabilities(predictor)]
            found[k, 0, 1.0], found[k, 0, -1.0] = both
        return found

    def _of_changes(self, process: int) -> slice:
        """Return the slice of a process's values at a site that belongs to the transitions."""
        return slice(int(self.chain.levels[process] == "step"), None)

    def _fill(self, into: FloatArray, chance: Chance, *, first: bool) -> None:
        """Write the value of a product of factors, at the `first` step or at every transition."""
        logs = [
            self._hidden[factor].log_probability[0 if first else self._of_changes(factor[0])]
            for factor in chance.factors
        ]
        into[...] = np.exp(sum(logs[1:], logs[0])) if logs and chance.possible else chance.possible

    @cached_property
    def initial(self) -> FloatArray:
        values = np.empty((len(self.chain.states), *self.shape))
        for state, chance in enumerate(self.chain.initial):
            self._fill(values[state], chance, first=True)
        return values

    def _changes(self) -> Iterator[tuple[int, int, Chance]]:
        for before, row in enumerate(self.chain.transition):
            for after, chance in enumerate(row):
                yield before, after, chance

    @cached_property
    def transition(self) -> FloatArray:
        n_states = len(self.chain.states)
        values = np.empty((self.problem.n_steps - 1, n_states, n_states, *self.shape))
        for before, after, chance in self._changes():
            self._fill(values[:, before, after], chance, first=False)
        return values

    def _rows(self, process: int, copy: int) -> slice:
        return slice(copy, None, self.chain.copies(process))

    @cached_property
    def visit_terms(self) -> list[VisitTerm]:
        found = []
        for (k, copy, signs), states in self.chain.visible.items():
            link, rows = self.problem.links[k], self._rows(k, copy)
            sign = self.histories.sign if signs == (-1, 1) else np.take(signs, self.histories.codes)
            if self.with_derivatives:
                outcome = link.outcome(self.predictors[k][:, rows], sign)
            else:
                outcome = Outcome(*[link.log_probability(self.predictors[k][:, rows], sign)] * 3)
            for part in () if all(signs) else outcome[: 1 + 2 * self.with_derivatives]:
                part *= np.abs(sign)
            found.append(VisitTerm(k, rows, states, outcome))
        return found

    def log_emission(self) -> FloatArray:
        steps, n_steps = self.problem.steps, self.problem.n_steps
        values = np.zeros((n_steps, len(self.chain.states), *self.shape))
        for each in self.visit_terms:
            total = self.by_step(steps.sum_by_site(each.outcome.log_probability), n_steps)
            for state in each.states:
                values[:, state] += total
        for state, row in enumerate(self.chain.emission):
            if impossible := tuple(code for code, chance in enumerate(row) if not chance.possible):
                barred = np.atleast_2d(self.histories.log_without(steps, impossible))
                values[:, state] += self.by_step(barred, n_steps)
        return values

    def _emission(self) -> FloatArray:
        """Return each code's probability by state, (n_states, n_codes, n_members, n_visits)."""
        n_visits = self.problem.visits.edges[-1]
        found = np.empty((len(self.chain.states), self.chain.n_codes, self.shape[0], n_visits))
        for state, row in enumerate(self.chain.emission):
            for code, chance in enumerate(row):
                found[state, code] = chance.possible
                for k, copy, sign in chance.factors:
                    event = self.problem.links[k].inverse(self.predictors[k])
                    found[state, code] *= (sign < 0) + sign * event[:, self._rows(k, copy)]
        return found

    def mixtures(self, states: FloatArray) -> list[Mixture]:
        rows, emission = self.as_rows(states), self.chain.emission
        showing = [any(chance.possible for chance in row[1:]) for row in emission]
        return [Mixture(rows[showing], self._emission()[showing, 1:], rows[1:].sum(axis=0))]

    def sample_records(self, states: IntArray, rng: np.random.Generator) -> NDArray[Any]:
        shown = sum((states == k) * own for k, own in enumerate(self._emission()))
        return draw_index(np.asarray(shown), states.shape, rng)

    # The derivatives.

    def _expected(self, *parts: str) -> list[list[FloatArray]]:
        """Return each predictor's "slope" or "curvature", averaged over the states given y."""
        (states, changes, _), problem = self.backward, self.problem
        hidden = [
            (factor, slice(1), states[:1, state])
            for state, chance in enumerate(self.chain.initial)
            for factor in chance.factors
        ]
        hidden += [
            (factor, self._of_changes(factor[0]), changes[:, before, after])
            for before, after, chance in self._changes()
            for factor in chance.factors
        ]
        shares = [
            problem.steps.spread(self.as_rows(states[:, each.states].sum(axis=1)))
            for each in self.visit_terms
        ]

        def total(part: str, k: int) -> FloatArray:
            found: FloatArray
            if self.chain.levels[k] != "visit":
                found = np.zeros((problem.widths[k], *self.shape))
                for factor, steps, share in hidden:
                    if factor[0] == k:
                        found[steps] += share * getattr(self._hidden[factor], part)[steps]
                return self.as_rows(found)
            found = np.zeros(self.predictors[k].shape)
            for each, share in zip(self.visit_terms, shares, strict=True):
                if each.process == k:
                    found[:, each.rows] += share * getattr(each.outcome, part)
            return found

        return [[total(part, k) for k in range(len(self.predictors))] for part in parts]

    def _compiled(self, order: int, weights: FloatArray | None = None) -> compiled.Passed | None:
        """Return the kernel's results and cache the log-likelihood, or None if it cannot run."""
        if not compiled.suits(self.problem, self.chain, order):
            return None
        weights = np.ones(self.shape[1]) if weights is None else weights
        found = compiled.run(
            self.problem, self.chain, self.histories, self.predictors, weights, order
        )
        vars(self)["log_likelihood"] = found.log_likelihood
        return found

    @cached_property
    def log_likelihood(self) -> FloatArray:
        return (self._compiled(0) or self.forward)[0]

    def slopes(self) -> list[FloatArray]:
        return found.slopes if (found := self._compiled(1)) else self._expected("slope")[0]

    def curvatures(self) -> list[FloatArray]:
        return found.curvatures if (found := self._compiled(2)) else self._expected("curvature")[0]

    def _score_variance(self, weights: FloatArray) -> FloatArray:
        """Return the weighted sum over sites of the posterior variance of the complete-data score.

        `so_far` is the expected score up to a step, given the state there. By the law of total
        variance, each step adds the variance about that expectation.
        """
        problem, (states, changes, earlier) = self.problem, self.backward
        n_steps, slices, shown = problem.n_steps, problem.slices, []
        for k, rows, own, outcome in self.visit_terms:
            score = problem.steps.sum_by_site(outcome.slope[:, None] * problem.designs[k][rows].T)
            shown.append((own, slices[k], self.by_step(score, n_steps)))

        def score_of(factor: Factor, step: int) -> FloatArray:
            slope: FloatArray = self._hidden[factor].slope[step]
            return np.asarray(slope[:, None] * problem.by_step[factor[0]][step])

        so_far = np.zeros((len(states[0]), self.shape[0], problem.n_coefficients, self.shape[1]))
        for state, chance in enumerate(self.chain.initial):
            for factor in chance.factors:
                so_far[state, :, slices[factor[0]]] += score_of(factor, 0)

        total: Any = 0.0
        for step in range(n_steps):
            for own, columns, score in shown:
                for state in own:
                    so_far[state, :, columns] += score[step]
            if step == n_steps - 1:
                break
            paths = so_far[:, None].repeat(len(so_far), axis=1)
            for before, after, chance in self._changes():
                for factor in chance.factors:
                    own_step = step + self._of_changes(factor[0]).start
                    paths[before, after, :, slices[factor[0]]] += score_of(factor, own_step)
            so_far, variance = moments(paths, earlier[step], changes[step] * weights)
            total += variance.sum(axis=0)
        return np.asarray(total + moments(so_far, states[-1], states[-1] * weights)[1])

    def derivatives(self, weights: FloatArray) -> Derivatives:
        if found := self._compiled(2, weights):
            _, slopes, curvatures, variance = found
        else:
            slopes, curvatures = self._expected("slope", "curvature")
            variance, self.log_likelihood = self._score_variance(weights), self.forward[0]
        information = -variance
        for k, curvature in enumerate(curvatures):
            self.add_curvature(information, k, curvature, weights)
        value, gradient = self.totals(slopes, weights)
        return Derivatives(value, gradient, information)
