"""Describe a fit in words and tables, for `describe`, the terminal, JSON and the report."""

from collections.abc import Callable
from typing import Any

import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from occusk._describe.community import CommunityResults
from occusk._describe.fit_test import FitTest
from occusk._describe.results import Results, Rows
from occusk._describe.seasons import SeasonResults
from occusk._describe.species import SpeciesResults
from occusk._display import Block, Description, as_written, numbers
from occusk._fit import Estimator, Fit, fit_of
from occusk._runtime import held_warnings
from occusk._typing import TableLike
from occusk.exceptions import BoundaryWarning


def results_of(model: Estimator, *arguments: Any) -> Results:
    """Return the kind of `Results` that suits the model. `arguments` are its remaining fields."""
    fit = fit_of(model)
    kind: type[Results] = Results
    if fit.encoder.structure.community is not None:
        kind = CommunityResults
    elif fit.encoder.structure.interacting:
        kind = SpeciesResults
    elif fit.encoder.structure.n_seasons > 1:
        kind = SeasonResults
    return kind(model, *arguments)


def cells(results: Results, tables: dict[str, Rows]) -> list[list[list[str]]]:
    """Return each table as rows of text, the first of them its heading."""
    heads = ["estimate", "se", f"lower {results.percent}", f"upper {results.percent}"]
    formulas = " ".join(results.fit.encoder.layout.texts)
    return [
        [
            [title, *heads],
            *([as_written(label, formulas), *numbers(row)] for label, row in rows.items()),
        ]
        for title, rows in tables.items()
    ]


def describe(
    results: Results, test: FitTest | None = None, reword: Callable[[str], str] = str
) -> Description:
    """Return the fit in brief, its coefficients, and what they mean as probabilities."""
    remarks = map(reword, [*results.remarks(), *([test.text] if test else [])])
    return Description.of([results.headline(), *cells(results, results.tables()), *remarks])


def doubts(fit: Fit) -> dict[type[Warning], str]:
    """Return what a fit remembers of its own faults, by the kind of warning that it gave."""
    if fit.at_boundary:
        return {BoundaryWarning: "The fit is at the boundary, so some estimates mean nothing."}
    if not fit.converged:
        return {ConvergenceWarning: "The fit did not converge, so do not rely on it."}
    return {}


def describe_without_data(model: Estimator, level: float, *remarks: str) -> Description:
    """Return a fit in brief, its coefficients, and any faults that it remembers."""
    results = Results(model, None, None, level)
    blocks: list[Block] = [results.headline(), *cells(results, results.coefficients())]
    return Description.of([*blocks, *doubts(results.fit).values(), *remarks])


def describe_model(model: Estimator, X: TableLike, y: Any, level: float) -> Description:
    """Describe a fitted model on X and y, or else on the training data that it has kept."""
    fit, weights = fit_of(model), None
    if y is None and X is not None:
        raise ValueError("Pass both X and y, or neither.")
    if y is None and fit.training is None:
        return describe_without_data(
            model, level, "For the probabilities, pass the data: describe(X, y)."
        )
    if y is None and fit.training:
        X, y, weights = fit.training
    with held_warnings(foreign=False):  # Fitting already gave these warnings.
        return describe(results_of(model, *as_frames(fit, X, y), level, 0, None, weights))


def as_frames(fit: Fit, X: TableLike, y: Any) -> tuple[pd.DataFrame, Any]:
    """Return a survey in the forms that `Results` takes."""
    y = fit.encoder.structure.read(y)
    table = fit.encoder.layout.table(X, fit.encoder.owner, len(y))
    if isinstance(table.data, pd.DataFrame):
        frame = table.data
    else:
        frame = pd.DataFrame({n: table.raw(n) for n in table.names}, table.index)
        frame = frame if table.named else frame.set_axis(range(frame.shape[1]), axis=1)
    return frame, fit.encoder.structure.labelled(y, frame.index)
