"""What each of several sources says by itself."""

from typing import Any

import numpy as np
import pandas as pd

from occusk._fit import Model, fit_and_data, fit_of
from occusk._numerics.checks.moments import source_agreement
from occusk._runtime import held_warnings
from occusk._typing import TableLike
from occusk.inference._fitted import at_estimate
from occusk.inference._species import by_species, is_community


def compare_sources(model: Model, X: TableLike, y: Any) -> pd.DataFrame:
    """Return the score of each source, and test whether it agrees with the joint fit.

    The test asks whether the likelihood of the source alone would move occupancy, or trade it
    against detection. It is a conditional moment test (Newey 1985), and needs about fifty sites.

    Parameters
    ----------
    model : fitted estimator, pipeline or search, whose observation model is `Sources`
    X, y
        The training data, or new data.

    Returns
    -------
    DataFrame
        For each source, and any species: `n_sites` and `n_visits`; `score`, the mean log-likelihood
        of a site's records from it alone; `z`, which is positive if it calls for a higher
        occupancy than the fit has; and the `p_value` of the test, which also takes in the slopes
        and detection. It is approximate, and a very small one says only that the sources disagree.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_source_survey
    >>> X, y, truth = make_source_survey(return_truth=True, random_state=0)
    >>> model = OccupancyMLE("elev", "wind", family=truth.family).fit(X, y)
    >>> bool(compare_sources(model, X, y)["p_value"].min() > 0.05)
    True
    """
    if (sources := fit_of(model).encoder.structure.sources) is None:
        raise ValueError("compare_sources needs a model whose family has observation=Sources(…).")
    if is_community(model):
        return by_species(model, y, lambda one, own: compare_sources(one, X, own))
    problem: Any
    _, problem, predictors = at_estimate(model, X, y)
    rows, (fit, seen) = {}, fit_and_data(model, X)
    agreements = source_agreement(problem, [each[0] for each in predictors])
    for name, own in sources.split(y).items():
        visits = problem.sources[k := sources.names.get_loc(name)].sites.counts
        with held_warnings(foreign=False):  # The whole survey has given them.
            encoded = fit.encode(seen, own)
            score = fit.mean_scores(encoded)[encoded.problem.visits.counts > 0].mean()
        rows[name] = np.count_nonzero(visits), visits.sum(), score, *agreements[k]
    columns = ["n_sites", "n_visits", "score", "z", "p_value"]
    return pd.DataFrame(rows.values(), pd.Index(list(rows), name="source"), columns)
