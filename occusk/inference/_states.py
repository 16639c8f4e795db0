"""What follows from the hidden states: abundance, and occupancy given other species."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import check_level
from occusk._fit import INTERVAL_COLUMNS, Model, fit_and_data
from occusk._fit.states import predict_states
from occusk._typing import TableLike


def abundance(model: Model, X: TableLike, y: Any = None, level: float = 0.95) -> pd.DataFrame:
    """Return the number of animals at each site: the expected one, or given the site's history.

    Parameters
    ----------
    model : fitted estimator, pipeline or search, with a family of abundance
    X, y
        With `y`, the error and the limits are those of the site's own number, and the limits are
        whole. They take the coefficients as known, unless the fit is Bayesian.
    level : float

    Returns
    -------
    DataFrame
        `estimate, se, lower, upper` for each site.

    Examples
    --------
    >>> from occusk import OccupancyMLE, families
    >>> from occusk.datasets import make_abundance_survey
    >>> X, y = make_abundance_survey(random_state=0)
    >>> model = OccupancyMLE("forest", "wind", family=families.RoyleNichols()).fit(X, y)
    >>> bool((abundance(model, X, y).lower >= y.max(axis=1)).all())
    True
    """
    check_level(level)
    fit, X = fit_and_data(model, X)
    if "abundance" not in fit.encoder.processes:
        raise ValueError("This model has no abundance. Give family= one from occusk.families.")
    if y is None:
        return fit.predict_interval(X, "abundance", level)
    states = predict_states(fit, X, y)
    chances, counts = states.to_numpy(), np.arange(states.shape[1])
    mean, below = chances @ counts, chances.cumsum(axis=1)
    sd = np.sqrt(np.vecdot(chances, (counts - mean[:, None]) ** 2))
    limits = [(below < tail).sum(axis=1) + 0 * mean for tail in ((1 - level) / 2, (1 + level) / 2)]
    return pd.DataFrame(np.column_stack([mean, sd, *limits]), states.index, INTERVAL_COLUMNS)


def conditional_occupancy(
    model: Model, X: TableLike, given: Mapping[Any, bool], level: float = 0.95
) -> pd.DataFrame:
    """Return the occupancy of each other species, given that some are present or absent.

    Parameters
    ----------
    model : fitted estimator, pipeline or search, with a family of several species
    X : frame, array or None
    given : dict
        From species to True for present, or False for absent.
    level : float

    Returns
    -------
    DataFrame
        `estimate, se, lower, upper` for each (site, species).

    Examples
    --------
    >>> from occusk import OccupancyMLE, families
    >>> from occusk.datasets import make_cooccurrence_survey
    >>> X, y = make_cooccurrence_survey(random_state=0)
    >>> model = OccupancyMLE("elev", "1", family=families.Cooccurrence()).fit(X, y)
    >>> list(conditional_occupancy(model, X[:1], {"a": True}).index)
    [(0, 'b'), (0, 'c')]
    """
    fit, X = fit_and_data(model, X)
    table = fit.given(given).predict_interval(X, "occupancy", level)
    return table[~table.index.isin(list(given), level=-1)]
