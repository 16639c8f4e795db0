"""Which covariates a fitted model leans on."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import check_choice, check_count
from occusk._encoding.encoder import PROCESSES, Encoded
from occusk._encoding.layout import OCCASION
from occusk._protocol import final_step
from occusk._runtime import as_generator
from occusk._typing import IntArray, Seed, TableLike

__all__ = ["permutation_importance"]


def permutation_importance(
    model: Any,
    X: TableLike,
    y: Any,
    *,
    process: str | None = None,
    n_repeats: int = 20,
    random_state: Seed = None,
) -> pd.DataFrame:
    """Return how far the log-likelihood per site falls when a covariate is shuffled among sites.

    A covariate is shuffled in one process at a time, in all of its terms. The columns of a visit
    covariate move together; an occasion that the donor missed comes from another site. The
    built-in `visit` is shuffled among the visits.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
        In a pipeline the covariates are those that reach the last step.
    X, y
        Preferably sites that the model was not fitted to.
    process : {"occupancy", "detection"} or None
        None gives both.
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
    check_choice("process", process, (*PROCESSES, None))
    check_count("n_repeats", n_repeats)
    estimator, X = final_step(model, X)
    encoded = estimator._encode_new(X, y)
    if not encoded.visits.any():
        raise ValueError("No site has a visit with all its covariates: nothing to score.")
    rng = as_generator(random_state)
    surveyed = encoded.problem.visits.counts > 0
    baseline = estimator._site_scores(encoded)[surveyed].mean()

    rows = {}
    for side in PROCESSES if process is None else (process,):
        design, columns = getattr(encoded.encoder, side), encoded.variables(side)
        everywhere = np.ones(len(getattr(encoded.problem, side)), dtype=bool)
        for name, column in columns.items():
            falls = np.empty(n_repeats)
            for repeat in range(n_repeats):
                moved = column.take(_donors(encoded, side, name, rng))
                matrix: Any = {side: design.build(columns | {name: moved}, everywhere)}
                shuffled = replace(encoded, problem=replace(encoded.problem, **matrix))
                falls[repeat] = baseline - estimator._site_scores(shuffled)[surveyed].mean()
            rows[side, name] = falls.mean(), falls.std()
    index = pd.MultiIndex.from_tuples(list(rows), names=["process", "covariate"])
    return pd.DataFrame(list(rows.values()), index=index, columns=["importance", "sd"])


def _donors(encoded: Encoded, process: str, name: str, rng: np.random.Generator) -> IntArray:
    """Return, for each row of a process's design, the row whose value it takes."""
    visits, layout = encoded.problem.visits, encoded.encoder.layout
    donor = np.arange(len(visits.counts))
    surveyed = np.flatnonzero(visits.counts)
    donor[surveyed] = rng.permutation(surveyed)
    if process == "occupancy":
        return donor
    if name == OCCASION and name not in (*layout.names, *layout.visit_columns):
        return rng.permutation(len(visits.site))
    if name not in layout.visit_columns:
        return np.asarray(visits.edges[donor[visits.site]])
    made = encoded.visits[encoded.sites]
    row = np.cumsum(made).reshape(made.shape) - 1
    source, occasion = donor[visits.site], np.nonzero(made)[1]
    donors = row[source, occasion]
    # Where the donor missed that occasion, any site that made it will do.
    for missed in np.unique(occasion[~made[source, occasion]]):
        lacking = (occasion == missed) & ~made[source, occasion]
        donors[lacking] = rng.choice(row[made[:, missed], missed], lacking.sum())
    return np.asarray(donors)
