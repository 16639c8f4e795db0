"""Calls to the C kernel for small hidden Markov models whose links are all logits.

`ChainEvaluation` is the reference version in NumPy. An event is a Bernoulli probability that is a
factor of the chain's probabilities, and a member is one set of linear predictors. The `order` is 0
for the log-likelihood alone, 1 to add the slopes, and 2 to add the second derivatives.
"""

from typing import Any, NamedTuple

import numpy as np

from occusk._numerics import kernel
from occusk._numerics.core.histories import Histories
from occusk._numerics.core.problem import Predictors
from occusk._numerics.latent.pieces import HiddenChain
from occusk._numerics.latent.survey import ChainSurvey
from occusk._typing import FloatArray, IntArray

#: The size limits in chain.h. `_MOST_STATES` also limits the number of codes in y.
_MOST_STATES, _MOST_EVENTS, _MOST_SCORES = 4, 8, 64


class Passed(NamedTuple):
    """The results of one pass over the sites. Derivatives above the order asked for are empty."""

    log_likelihood: FloatArray
    #: For each process, the complete-data derivatives in its predictor, averaged over the states
    #: given the histories.
    slopes: list[FloatArray]
    curvatures: list[FloatArray]
    #: The weighted sum over sites of the posterior variance of the complete-data score.
    score_variance: FloatArray


def _has_few_scores(problem: ChainSurvey) -> bool:
    """Say whether the kernel suits the Hessian. NumPy is faster if the designs factor well."""
    if (size := problem.n_coefficients) <= _MOST_SCORES // 2:
        return True
    return size <= _MOST_SCORES and size < 3 * sum(len(each.values) for each in problem.factored)


def suits(problem: ChainSurvey, chain: HiddenChain, order: int) -> bool:
    """Say whether the kernel can evaluate this chain to this order."""
    return (
        all(link.is_compiled for link in problem.links)
        and max(len(chain.states), chain.n_codes) <= _MOST_STATES
        and problem.n_hidden + len(chain.visible) <= _MOST_EVENTS
        and (order < 2 or _has_few_scores(problem))
        and problem.visits.edges[-1] > 0
    )


def _table(problem: ChainSurvey, chain: HiddenChain) -> IntArray:
    """Encode the chain as integers, in the layout of the struct `Chain` in chain.h."""
    shape = _MOST_STATES + 1, _MOST_STATES
    can_move, can_show = np.zeros(shape), np.zeros((_MOST_STATES,) * 2)
    signs = np.zeros((problem.n_hidden + len(chain.visible), *shape))
    for before, row in [*enumerate(chain.transition), (-1, chain.initial)]:
        for after, chance in enumerate(row):
            can_move[before, after] = chance.possible
            for k, _, sign in chance.factors:
                signs[k, before, after] = sign
    for state, row in enumerate(chain.emission):
        can_show[state, : len(row)] = [chance.possible for chance in row]
    events = [(k, n, -(chain.levels[k] == "change")) for k, n in enumerate(problem.widths)]
    for (k, copy, by_code), states in sorted(chain.visible.items()):
        signs[len(events), states, : len(by_code)] = by_code
        events.append((k, chain.copies(k), copy))

    sizes = len(chain.states), problem.n_steps, problem.n_hidden, len(events)
    found = [*sizes, problem.n_coefficients, *can_move.ravel(), *can_show.ravel()]
    for (k, width, shift), own in zip(events, signs, strict=True):
        earlier, (n_rows, n_columns) = problem.designs[:k], problem.designs[k].shape
        found += [sum(map(len, earlier)), n_rows, width, shift, sum(d.size for d in earlier)]
        found += [problem.slices[k].start, n_columns, *own.ravel()]
    return np.array(found, dtype=np.intp)


def _arrays(problem: ChainSurvey, chain: HiddenChain) -> Any:
    """Return the chain, the steps and the designs in the form that the kernel takes."""
    if "kernel" not in problem.cache:
        designs = np.concatenate([design.T.ravel() for design in problem.designs], dtype=float)
        edges = np.ascontiguousarray(problem.steps.edges, dtype=np.intp)
        problem.cache["kernel"] = _table(problem, chain), edges, designs
    return problem.cache["kernel"]


def run(
    problem: ChainSurvey,
    chain: HiddenChain,
    histories: Histories,
    predictors: Predictors,
    weights: FloatArray,
    order: int,
) -> Passed:
    """Return each site's log-likelihood, and the derivatives up to this order."""
    rows, size = kernel.doubles(np.concatenate(predictors, axis=1)), problem.n_coefficients
    n, value = len(rows), np.empty((len(rows), problem.n_sites))
    slopes, curvatures = (np.zeros((n * (order > k), rows.shape[1])) for k in (0, 1))
    lower = np.zeros((n * (order > 1), size, size))
    data = map(kernel.doubles, (histories.signed_codes, weights))
    kernel.compiled.chain(
        *_arrays(problem, chain), *data, rows, value, slopes, curvatures, lower, n
    )
    first, second = ([part[:, own] for own in problem.row_slices] for part in (slopes, curvatures))
    return Passed(value, first, second, lower + np.tril(lower, -1).mT if order > 1 else lower)
