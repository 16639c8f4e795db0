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
from occusk._numerics.core.stacks import runs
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

    def at_visits(self, process: int, states: list[int]) -> FloatArray:
        """Return the probability of being in one of these states at a process's visits, given y."""
        steps = self.problem.visits_of(process).steps
        if (key := (id(steps), *states)) not in self._at_visits:
            self._at_visits[key] = steps.spread(
                self.as_rows(self.backward[0][:, states].sum(axis=1))
            )
        return self._at_visits[key]

    @cached_property
    def _at_visits(self) -> dict[tuple[int, ...], FloatArray]:
        return {}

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
        shares = [self.at_visits(each.process, each.states) for each in self.visit_terms]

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

    def _local_scores(self) -> Iterator[tuple[FloatArray, FloatArray]]:
        """Yield each step's part of the complete-data score, in the values of the factored designs.

        It is (before, after, n_members, n_values, n_sites), by the states before the step and in
        it. With it comes the matrix from those values to the coefficients.
        """
        problem, n_states, factored = self.problem, len(self.chain.states), self.problem.factored
        places, shown = runs([len(each.values) for each in factored]), []
        for k, rows, states, outcome in self.visit_terms:
            steps = problem.visits_of(k).steps
            score = steps.sum_by_site(outcome.slope[:, None] * factored[k].values[:, rows])
            shown.append((states, places[k], self.by_step(score, problem.n_steps)))
        hidden = [
            self.by_step(each.values, n) for each, n in zip(factored, problem.widths, strict=False)
        ]
        for step in range(problem.n_steps):
            shape = n_states if step else 1, n_states, self.shape[0], places[-1].stop, self.shape[1]
            scores, loadings = np.zeros(shape), np.zeros((problem.n_coefficients, shape[3]))
            for states, own, score in shown:
                for state in states:
                    scores[:, state, :, own] += score[step]
            for k in range(problem.n_hidden, len(factored)):
                loadings[problem.slices[k], places[k]] = factored[k].loadings[step]
            first = ((0, state, chance) for state, chance in enumerate(self.chain.initial))
            for before, after, chance in self._changes() if step else first:
                for factor in chance.factors:
                    k = factor[0]
                    at = step and step - 1 + self._of_changes(k).start
                    slope = self._hidden[factor].slope[at]
                    scores[before, after, :, places[k]] += slope[:, None] * hidden[k][at]
                    loadings[problem.slices[k], places[k]] = factored[k].loadings[at]
            yield scores, loadings

    def _score_variance(self, weights: FloatArray) -> FloatArray:
        """Return the weighted sum over sites of the posterior variance of the complete-data score.

        Each step adds the variance of its own part, and its covariance with the earlier parts. For
        that, `so_far` is their expected sum given the latest state, less its mean.
        """
        (states, changes, earlier), size = self.backward, self.problem.n_coefficients
        half, so_far = np.zeros((self.shape[0], size, size)), np.empty(0)
        for step, (scores, loadings) in enumerate(self._local_scores()):
            chances = changes[step - 1] if step else states[:1]
            pairs = chances.reshape(-1, *self.shape)
            variance = moments(
                scores.reshape(len(pairs), *scores.shape[2:]), pairs, pairs * weights
            )[1]
            part = loadings @ variance / 2
            if step:
                weighted = (scores * (chances * weights)[..., None, :]).sum(axis=1)
                part += (so_far @ weighted.mT).sum(axis=0)
            half += part @ loadings.T
            if step + 1 < len(states):
                given = earlier[step - 1] if step else np.ones(chances.shape)
                own = loadings @ (scores * given[..., None, :]).sum(axis=0)
                so_far = own + np.einsum("bamn,bmpn->ampn", given, so_far) if step else own
        return np.asarray(half + half.mT)

    def derivatives(self, weights: FloatArray) -> Derivatives:
        if found := self._compiled(2, weights):
            _, slopes, curvatures, variance = found
        else:
            slopes, curvatures = self._expected("slope", "curvature")
            variance = self._score_variance(weights)
            if "forward" in vars(self):  # This spares a pass of the kernel.
                self.log_likelihood = self.forward[0]
        information = -variance
        for k, curvature in enumerate(curvatures):
            self.add_curvature(information, k, curvature, weights)
        value, gradient = self.totals(slopes, weights)
        return Derivatives(value, gradient, information)
