"""Which covariates matter to a fitted model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import check_choice, check_count, check_flag
from occusk._encoding.encoder import Encoded
from occusk._encoding.histories import site_outcomes
from occusk._encoding.table import Table
from occusk._fit import (
    Model,
    fit_and_data,
    fit_of,
)
from occusk._runtime import as_generator, held_warnings
from occusk._typing import IntArray, Seed, TableLike
from occusk.metrics import log_likelihood_scorer


def permutation_importance(
    model: Model,
    X: TableLike,
    y: Any,
    *,
    process: str | None = None,
    inputs: bool = False,
    n_repeats: int = 20,
    random_state: Seed = None,
) -> pd.DataFrame:
    """Return how far the log-likelihood per site falls when a covariate is shuffled among sites.

    A covariate is shuffled in one process at a time, in all of its terms. The columns of a visit
    covariate move together; an occasion that the donor missed comes from another site. The
    built-in `visit` and `season` are shuffled among all the rows.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
        In a pipeline the covariates are those that reach the last step, unless `inputs` is true.
    X, y
        Preferably sites that the model was not fitted to.
    process : str or None
        "occupancy", "detection", or another process of the family. None gives them all.
    inputs : bool
        Whether to shuffle the columns of X itself, before any steps of a pipeline, such as PCA or
        one-hot coding. Each then acts in every process at once, and its process is given as "all".
    n_repeats : int
    random_state : int, generator or None

    Returns
    -------
    DataFrame
        `importance` and its `sd` over the repeats, indexed by (process, covariate).

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_survey
    >>> X, y = make_survey(500, random_state=0)
    >>> model = OccupancyMLE("elev + forest", "wind").fit(X, y)
    >>> table = permutation_importance(model, X, y, process="occupancy", random_state=0)
    >>> table["importance"].idxmax()
    ('occupancy', 'elev')
    """
    check_count("n_repeats", n_repeats)
    check_flag("inputs", inputs)
    if inputs and process is not None:
        raise ValueError("An input column acts in every process at once. Leave out process=.")
    if inputs:
        return _of_inputs(model, X, y, n_repeats, as_generator(random_state))
    fit, X = fit_and_data(model, X)
    structure = fit.encoder.structure
    check_choice(
        "process", process, dict.fromkeys([*structure.members, *structure.processes, None])
    )
    encoded = fit.encode(X, y)
    if not encoded.visits.any():
        raise ValueError("No site has a visit with all its covariates: nothing to score.")
    rng = as_generator(random_state)
    surveyed = encoded.problem.visits.counts > 0
    baseline = fit.site_scores(encoded)[surveyed].mean()

    rows = {}
    for place, (side, design) in enumerate(fit.encoder.designs.items()):
        columns = encoded.variables(side) if process in (side, structure.name(side), None) else {}
        designs, extras = list(encoded.problem.designs), list(encoded.problem.extras)
        everywhere = np.ones(len(designs[place]), dtype=bool)
        for name, column in columns.items():
            falls = np.empty(n_repeats)
            for repeat in range(n_repeats):
                moved = column.take(_donors(encoded, side, name, rng))
                designs[place] = design.build(columns | {name: moved}, everywhere)
                if extras:
                    extras[place] = fit.encoder.extras[side].build(
                        columns | {name: moved}, everywhere
                    )
                problem = encoded.problem.with_designs(designs).with_extras(extras)
                shuffled = replace(encoded, problem=problem)
                falls[repeat] = baseline - fit.site_scores(shuffled)[surveyed].mean()
            rows[side, name] = falls.mean(), falls.std()
    index = pd.MultiIndex.from_tuples(list(rows), names=["process", "covariate"])
    return pd.DataFrame(list(rows.values()), index=index, columns=["importance", "sd"])


def _of_inputs(
    model: Model, X: TableLike, y: Any, n_repeats: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Shuffle each column of X among the surveyed sites, and a visit covariate's as one."""
    table, layout = Table.of(X), fit_of(model).encoder.layout
    named = isinstance(X, pd.DataFrame)
    frame = X if named else pd.DataFrame(table.data)
    places = {name: [k] for k, name in enumerate(table.names)}
    for stem, names in layout.visit_columns.items():
        if set(names) <= places.keys():
            places[stem] = [places.pop(name)[0] for name in dict.fromkeys(names)]
    surveyed = np.flatnonzero(site_outcomes(y)[0])
    baseline, rows = log_likelihood_scorer(model, X, y), {}
    for name, columns in places.items():
        falls = np.empty(n_repeats)
        for repeat in range(n_repeats):
            shuffled, order = frame.copy(), rng.permutation(surveyed)
            for k in columns:
                # A value moves only among the sites that have one, so the same visits are scored.
                known, source = frame.iloc[:, k].notna().to_numpy(), np.arange(len(frame))
                source[surveyed[known[surveyed]]] = order[known[order]]
                shuffled.isetitem(k, frame.iloc[:, k].array.take(source))
            with held_warnings(foreign=False):  # The baseline has given them.
                score = log_likelihood_scorer(model, shuffled if named else shuffled.to_numpy(), y)
            falls[repeat] = baseline - score
        rows["all", name] = falls.mean(), falls.std()
    index = pd.MultiIndex.from_tuples(list(rows), names=["process", "covariate"])
    return pd.DataFrame(list(rows.values()), index=index, columns=["importance", "sd"])


def _donors(encoded: Encoded, process: str, name: str, rng: np.random.Generator) -> IntArray:
    """Return, for each row of a process's design, the row whose value it takes."""
    problem, layout = encoded.problem, encoded.encoder.layout
    visits = problem.visits
    if layout.structure.source_of(process) is not None:
        visits = problem.rows_by_site[layout.structure.processes.index(process)] or visits
    donor = np.arange(len(visits.counts))
    surveyed = np.flatnonzero(visits.counts)
    donor[surveyed] = rng.permutation(surveyed)
    level, width = layout.structure.level(process), layout.structure.width(process)
    if level == "site":
        return donor
    if name not in (*layout.names, *layout.visit_columns):
        return rng.permutation(np.count_nonzero(encoded.rows(process)))
    if level != "visit":
        return np.ravel(width * donor[:, None] + np.arange(width))
    if name not in layout.visit_columns:
        return np.asarray(width * visits.edges[donor[visits.site]].repeat(width))
    made = encoded.visits[encoded.sites] & layout.structure.visits_of(process)
    row = np.cumsum(made).reshape(made.shape) - 1
    source, occasion = donor[visits.site], np.nonzero(made)[1]
    donors = row[source, occasion]
    # Where the donor missed that occasion, any site that made it will do.
    for missed in np.unique(occasion[~made[source, occasion]]):
        lacking = (occasion == missed) & ~made[source, occasion]
        donors[lacking] = rng.choice(row[made[:, missed], missed], lacking.sum())
    return np.asarray(width * donors.repeat(width))
