"""What a process's learner or coefficients see, and what each covariate adds to a prediction."""

from collections import defaultdict

import numpy as np
import pandas as pd

from occusk._arguments import check_choice
from occusk._encoding.encoder import Rows
from occusk._fit import Fit, Model, fit_and_data
from occusk._fit.learned import LearnedFit, linear_contributions
from occusk._fit.mixed import effects_of_process
from occusk._typing import FloatArray, TableLike

_BASE = "base_value"


def _rows(model: Model, X: TableLike, process: str) -> tuple[Fit, str, Rows, pd.Index]:
    """Return the fit, the process's own name, its rows for X, and a label for each of all rows."""
    fit, X = fit_and_data(model, X)
    structure = fit.encoder.structure
    if process == "occupancy" and structure.species is None:
        process = structure.processes[0]
    check_choice("The process", process := structure.resolve(process), structure.processes)
    rows, axes = fit.rows(X, process), fit.encoder.layout.axes(process)
    sites = rows.index.to_flat_index().set_names(rows.index.name or "site") if axes else rows.index
    return fit, process, rows, pd.MultiIndex.from_product([sites, *axes]) if axes else sites


def design_matrix(model: Model, X: TableLike, process: str = "occupancy") -> pd.DataFrame:
    """Return the table that a process's learner or coefficients see.

    For a learner, such as that of `EMOccupancy`, it is the table to give to the learner's own
    tools, or to SHAP.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X : frame, array or None
    process : str

    Returns
    -------
    DataFrame
        A row for each site, or for each (site, visit) or (site, season). Rows that the model cannot
        use for a missing covariate are left out.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_survey
    >>> X, y = make_survey(100, 3, random_state=0)
    >>> table = design_matrix(OccupancyMLE("elev", "wind").fit(X, y), X, "detection")
    >>> table.shape, list(table)
    ((300, 2), ['Intercept', 'wind'])
    """
    fit, process, rows, index = _rows(model, X, process)
    return fit.features(rows.design, process).set_axis(index[rows.known.ravel()])


def contributions(model: Model, X: TableLike, target: str = "occupancy") -> pd.DataFrame:
    """Return what each covariate adds to a process's linear predictor, as SHAP values.

    For trees they are LightGBM's exact values (Lundberg et al. 2020), about the mean of the
    training rows. For coefficients, each term is taken about its mean over the rows of X, and a
    term of several covariates is shared equally among them. Offsets and random terms have a
    column each.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
        In a pipeline the covariates are those that reach the last step.
    X : frame, array or None
    target : str
        A process. Under `RoyleNichols`, "occupancy" stands for abundance.

    Returns
    -------
    DataFrame
        A column for each covariate, and `base_value`. Each row adds up to the linear predictor, on
        the scale of the link. For a posterior that is its mean.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_survey
    >>> X, y = make_survey(random_state=0)
    >>> list(contributions(OccupancyMLE("elev * forest", "wind").fit(X, y), X))
    ['elev', 'forest', 'base_value']
    """
    fit, process, rows, index = _rows(model, X, target)
    by_column = _by_column(fit, process, rows.design)
    design, first = (
        fit.encoder.designs[process],
        int(fit.encoder.designs[process].formula.intercept),
    )
    parts: dict[str, FloatArray] = defaultdict(lambda: np.zeros(len(by_column)))
    for variables, columns in design.term_columns:
        for name in sorted(variables):
            parts[name] += by_column[:, np.add(columns, 1 - first)].sum(axis=1) / len(variables)
    if rows.extra.offset is not None:
        parts["offset"] += rows.extra.offset
    if rows.extra.random is not None:
        parts["random_effects"] += rows.extra.random @ effects_of_process(fit, process)
    parts[_BASE] += by_column[:, 0]
    values = np.full((len(index), len(parts)), np.nan)
    values[rows.known.ravel()] = np.column_stack(list(parts.values()))
    return pd.DataFrame(values, index, list(parts))


def _by_column(fit: Fit, process: str, design: FloatArray) -> FloatArray:
    """Return the base value, and then the contribution of each column but the intercept."""
    if isinstance(fit, LearnedFit):
        return fit.contributions(design, process)
    own, coefficients = (
        fit.encoder.designs[process],
        fit.coefficients[fit.encoder.positions(process)],
    )
    is_plain = design.shape[1] == len(coefficients) == len(own.names) and fit.is_linear
    if not is_plain or fit.encoder.structure.community is not None:
        raise ValueError(f"The {process} of this {fit.encoder.owner} is not a sum over covariates.")
    return linear_contributions(design, coefficients, own.formula.intercept)
