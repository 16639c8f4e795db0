"""The MacKenzie–Bailey statistic: Pearson's chi-square over detection histories.

Sites with the same missed visits form a cohort, whose expected counts sum to its size. So
Σ (O − E)² / E over all histories is Σ O² / E − n over those that occur, so no others are listed.

A survey is one data set, observed or simulated. A visit records a code, which is 0 for no
detection. A `Mixture` holds the probabilities of the hidden states (`weights`) and of the codes
above 0 in each state (`chances`).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from occusk._numerics.core.problem import Mixture
from occusk._numerics.mcmc.independence import log_sum_exp
from occusk._typing import BoolArray, FloatArray, IntArray

#: Elements in a working array of surveys × histories × sites.
_BLOCK = 200_000
#: The log of a probability of zero: finite, so that it survives a product with zero.
_LEAST_LOG = -700.0


class CohortCounts(NamedTuple):
    """The distinct histories of one cohort in each survey, padded with counts of zero."""

    #: (n_occasions,): the visits that the cohort had.
    made: BoolArray
    #: (n_surveys, n_histories, n_made): the code of each visit made.
    histories: Any
    #: (n_surveys, n_histories): the observed counts, and the logs of the expected ones.
    observed: IntArray
    log_expected: FloatArray


def _label_rows(rows: Any) -> IntArray:
    """Number the distinct rows of codes along the last axis, in their order."""
    base = max(int(rows.max()), 1) + 1
    if base ** rows.shape[-1] < 2**63:
        return np.asarray(rows @ base ** np.arange(rows.shape[-1])[::-1])
    packed = np.ascontiguousarray(np.packbits(rows, axis=-1) if base == 2 else rows, np.uint8)
    keys = packed.view(f"V{packed.shape[-1]}")[..., 0]
    return np.unique(keys, return_inverse=True)[1].reshape(keys.shape)


def _distinct(y: Any) -> tuple[Any, IntArray]:
    """Return the distinct histories of each survey in (n_surveys, n_sites, n_made), and counts."""
    labels = _label_rows(y)
    order = labels.argsort(axis=1)
    labels = np.take_along_axis(labels, order, axis=1)
    place = np.cumsum(np.diff(labels, axis=1, prepend=labels[:, :1]) > 0, axis=1)
    surveys, width = np.arange(len(y))[:, None], int(place.max()) + 1
    example = np.zeros((len(y), width), dtype=np.intp)
    example[surveys, place] = order
    counts = np.bincount((place + width * surveys).ravel(), minlength=example.size)
    return y[surveys, example], counts.reshape(example.shape)


def _log(probability: FloatArray) -> FloatArray:
    return np.asarray(np.log(np.maximum(probability, np.exp(_LEAST_LOG))))


def _log_expected(histories: Any, weights: FloatArray, chances: FloatArray) -> FloatArray:
    """Return the log of Σ over sites of P(history), (n_surveys, n_histories).

    `chances` is (n_states, n_codes − 1, n_surveys, n_sites, n_made).
    """
    (n_surveys, n_histories, _), n_sites = histories.shape, weights[:, 0].size
    # Treat each (state, site) as a site and each (code, visit) as a visit, to use one product.
    log_miss = _log(1 - chances.sum(axis=1))
    odds = (
        (_log(chances) - log_miss[:, None]).transpose(2, 0, 3, 1, 4).reshape(n_surveys, n_sites, -1)
    )
    none_seen = (_log(weights) + log_miss.sum(axis=-1)).swapaxes(0, 1).reshape(n_surveys, -1)
    histories = np.concatenate([histories == k + 1 for k in range(chances.shape[1])], axis=-1)
    width = max(1, _BLOCK // n_sites)
    depth = max(1, width // n_histories)
    result = np.empty((n_surveys, n_histories))
    for first in range(0, n_surveys, depth):
        some = slice(first, first + depth)
        for start in range(0, n_histories, width):
            run = slice(start, start + width)
            terms = odds[some] @ histories[some, run].astype(float).mT + none_seen[some, :, None]
            result[some, run] = log_sum_exp(np.moveaxis(terms, 1, 0))
    if_empty = _log((1 - weights.sum(axis=0)).sum(axis=1, keepdims=True))
    return np.where(histories.any(axis=-1), result, np.logaddexp(result, if_empty))


def count_histories(made: BoolArray, y: Any, mixture: Mixture) -> Iterator[CohortCounts]:
    """Yield the counts of each cohort.

    `made` is (n_sites, n_occasions), with a visit at every site. `y` is (n_surveys, n_visits) over
    the visits made, site after site.
    """
    position = np.cumsum(made).reshape(made.shape) - 1
    labels = _label_rows(made)
    order = np.argsort(-labels, kind="stable")
    for sites in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        visits = position[sites][:, made[sites[0]]]
        histories, observed = _distinct(y[:, visits])
        expected = _log_expected(
            histories, mixture.weights[..., sites], mixture.chances[..., visits]
        )
        yield CohortCounts(made[sites[0]], histories, observed, expected)


def log_pearson_sum(made: BoolArray, y: Any, mixture: Mixture) -> FloatArray:
    """Return log Σ O² / E for each survey: the log of the statistic plus the number of sites."""
    total = np.full(len(y), -np.inf)
    for counts in count_histories(made, y, mixture):
        with np.errstate(divide="ignore"):
            terms = 2 * np.log(counts.observed) - counts.log_expected
        total = np.logaddexp(total, log_sum_exp(terms.T))
    return total
