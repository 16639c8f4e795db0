"""The importance of each column of X, for scikit-learn's selectors of features."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from occusk._encoding.encoder import Encoder
from occusk._numerics.core.problem import Problem
from occusk._numerics.optimize.scaling import moments
from occusk._typing import FloatArray

#: For each variable of a formula: the columns of its terms, and their covariance in training.
Covariances = dict[str, tuple[list[int], FloatArray]]
#: Past this many columns, only the covariances within each variable are computed.
_NARROW = 50


def column_covariances(problem: Problem, encoder: Encoder) -> list[Covariances]:
    """Return the covariances of each process."""
    weights = None if (problem.weights == 1).all() else problem.by_row(problem.weights)
    found = []
    for k, (own, design) in enumerate(zip(encoder.designs.values(), problem.designs, strict=True)):
        by_row, first = weights[k] if weights else None, int(own.formula.intercept)
        used: dict[str, list[int]] = defaultdict(list)
        for variables, columns in own.term_columns:
            for name in variables:
                used[name].extend(columns)
        if design.shape[1] > _NARROW:
            found.append({n: (c, moments(design[:, c], by_row)[1]) for n, c in used.items()})
            continue
        whole = np.zeros((design.shape[1],) * 2)
        whole[first:, first:] = moments(design[:, first:], by_row)[1]
        found.append({name: (c, whole.take(c, 0).take(c, 1)) for name, c in used.items()})
    return found


def importances(
    encoder: Encoder, covariances: Sequence[Covariances], effects: FloatArray
) -> FloatArray:
    """Return the sd of each variable's terms in a predictor, summed over the processes.

    `effects` has a row of coefficients for each species, over which variances are averaged.
    """
    layout = encoder.layout
    total = dict.fromkeys(layout.names, 0.0)
    for process, by_variable in zip(encoder.designs, covariances, strict=True):
        own = effects[:, encoder.positions(process)]
        stems = {} if encoder.structure.level(process) == "site" else layout.visit_columns
        for name, (used, covariance) in by_variable.items():
            variance = np.vecdot(own[:, used] @ covariance, own[:, used])
            for column in total.keys() & stems.get(name, [name]):
                total[column] += float(np.sqrt(max(variance.mean(), 0.0)))
    return np.array([total[name] for name in layout.names])
