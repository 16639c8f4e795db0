"""Fitted probabilities at the visits that were made, for tests of fit and residuals."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from occusk._encoding.encoder import Encoded
from occusk._fit import Model, final_step, fit_and_data, fit_of
from occusk._numerics.core.problem import Mixture, Predictors, Problem
from occusk._typing import TableLike


class Fitted(NamedTuple):
    """Observed codes and fitted probabilities at the surveyed sites.

    Each list has an entry for each species, whose arrays have a batch axis of length one.
    """

    encoded: Encoded
    codes: list[Any]
    mixtures: list[Mixture]


def at_estimate(model: Model, X: TableLike, y: Any) -> tuple[Encoded, Problem, Predictors]:
    """Return the survey, the problem of its surveyed sites, and their predictors, (1, n_rows)."""
    fit, X = fit_and_data(model, X)
    encoded = fit.encode(X, y)
    problem = encoded.problem.take(np.flatnonzero(encoded.problem.visits.counts))
    return (
        encoded,
        problem,
        [each[None] for each in fit.predictors(replace(encoded, problem=problem))],
    )


def fitted(model: Model, X: TableLike, y: Any, *, forecast: bool = False) -> Fitted:
    """Return the observed codes and fitted probabilities of a survey.

    With `forecast`, each season or unit is conditional on the site's earlier ones.
    """
    if not fit_of(model).encoder.structure.has_fast_path:
        encoded, problem, predictors = at_estimate(model, X, y)
        codes = problem.codes_by_species(problem.histories.values[None])
        return Fitted(encoded, codes, problem.mixtures(predictors, forecast=forecast))
    # Some single-season estimators have no linear predictors, so this asks for their predictions.
    estimator, X = final_step(model, X)
    encoded = fit_of(estimator).encode(X, y)
    surveyed = np.asarray(encoded.visits.any(axis=1))
    # Without covariates, X=None stands for the training sites, which may not be these.
    X = np.empty((len(surveyed), 0)) if X is None else X
    psi, p = estimator.predict(X), estimator.predict_detection(X)
    if psi.ndim != 1 or p.shape != encoded.visits.shape:
        raise ValueError("This needs a model of one species, and y with the visits of its fit.")
    mixture = Mixture.of(psi[None, surveyed], p[None, encoded.visits])
    return Fitted(encoded, [encoded.y[None, encoded.visits] == 1], [mixture])
