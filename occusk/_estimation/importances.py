"""The importance of each column of X, for scikit-learn's selectors of features."""

from collections.abc import Sequence

import numpy as np

from occusk._encoding.encoder import Encoder
from occusk._numerics.core.problem import Problem
from occusk._numerics.optimize.scaling import moments
from occusk._typing import FloatArray


def column_covariances(problem: Problem, encoder: Encoder) -> list[FloatArray]:
    """Return the covariance of each design's columns."""
    weights = None if (problem.weights == 1).all() else problem.by_row(problem.weights)
    found = []
    for k, (own, design) in enumerate(zip(encoder.designs.values(), problem.designs, strict=True)):
        varying = slice(int(own.formula.intercept), len(own.names))
        found.append(np.zeros((len(own.names),) * 2))
        found[k][varying, varying] = moments(design[:, varying], weights[k] if weights else None)[1]
    return found


def importances(
    encoder: Encoder, covariances: Sequence[FloatArray], effects: FloatArray
) -> FloatArray:
    """Return the sd of each variable's terms in a predictor, summed over the processes.

    `effects` has a row of coefficients for each species, over which variances are averaged.
    """
    layout = encoder.layout
    total = dict.fromkeys(layout.names, 0.0)
    for (process, design), covariance in zip(encoder.designs.items(), covariances, strict=True):
        terms, own = design.term_columns, effects[:, encoder.positions(process)]
        for name in design.formula.variables:
            used = [j for variables, columns in terms if name in variables for j in columns]
            variance = np.vecdot(own[:, used] @ covariance[np.ix_(used, used)], own[:, used])
            stems = {} if encoder.structure.level(process) == "site" else layout.visit_columns
            for column in total.keys() & stems.get(name, [name]):
                total[column] += float(np.sqrt(max(variance.mean(), 0.0)))
    return np.array([total[name] for name in layout.names])
