"""The correlations between species that a community's latent factors imply."""

from itertools import combinations

import pandas as pd

from occusk._arguments import check_choice
from occusk._fit import Model, fit_of
from occusk._fit.draws import summary_table
from occusk._fit.factors import correlation_draws, factors_of
from occusk._numerics.mcmc.diagnostics import diagnose


def residual_correlation(
    model: Model, level: float = 0.95, *, scale: str = "latent"
) -> pd.DataFrame:
    """Return how far each pair of species occurs together beyond what the formula explains.

    The correlations do not depend on the rotation of the factors. They may come from a covariate
    that was left out as well as from an interaction.

    Parameters
    ----------
    model : fitted BayesianOccupancy of a Community with factors, or a pipeline or search
    level : float
    scale : {"latent", "factors"}
        A species is present where its predictor plus the link's noise is above zero. "latent" is
        the correlation of those sums, which is near zero if the factors matter little. "factors"
        leaves out the noise, as spOccupancy's users do, and so with one factor is always ±1.

    Returns
    -------
    DataFrame
        `estimate, se, lower, upper` and the diagnostics of `summary`, indexed by (a, b).

    Examples
    --------
    >>> import warnings
    >>> from occusk import BayesianOccupancy
    >>> from occusk.datasets import make_community
    >>> from occusk.families import Community
    >>> short = {"n_draws": 20, "n_warmup": 20, "n_chains": 1}
    >>> model = BayesianOccupancy("elev", "1", family=Community(n_factors=1), **short)
    >>> with warnings.catch_warnings(action="ignore"):  # So short a chain is not to be trusted.
    ...     model = model.fit(*make_community(4, 60, n_factors=1, random_state=0))
    >>> len(residual_correlation(model))
    6
    """
    check_choice("scale", scale, ("latent", "factors"))
    fit = factors_of(fit_of(model))[0]
    draws = correlation_draws(fit, with_noise=scale == "latent")
    pairs = pd.MultiIndex.from_tuples(combinations(fit.species, 2), names=["a", "b"])
    return summary_table(pairs, draws, diagnose(draws), level)
