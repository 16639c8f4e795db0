"""Simulated surveys of many species."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from occusk._arguments import check_count, positive_number
from occusk._numerics.core.links import LINKS
from occusk._runtime import as_generator
from occusk._typing import FloatArray, Seed
from occusk.datasets._survey import make_survey
from occusk.families import Community


def make_community(
    n_species: int = 15,
    n_sites: int = 100,
    n_visits: int = 4,
    *,
    occupancy: Mapping[str, float] | None = None,
    detection: Mapping[str, float] | None = None,
    spread: Any = 0.8,
    n_groups: int = 0,
    group_spread: Any = 0.8,
    n_factors: int = 0,
    loading_sd: float = 1.0,
    drop_undetected: bool = False,
    missed: float = 0.0,
    link: str = "logit",
    return_truth: bool = False,
    random_state: Seed = None,
) -> tuple[Any, ...]:
    """Simulate a community whose species' coefficients are normal around shared means.

    Parameters
    ----------
    n_species, n_sites, n_visits : int
    occupancy, detection : dict or None
        The community's means, given as for `make_survey`. The defaults are
        `{"Intercept": -0.5, "elev": 0.6}` and `{"Intercept": -0.7, "wind": -0.4}`.
    spread : float or list
        The standard deviation between species: one, or one for each term, occupancy first.
    n_groups : int
        The number of guilds. Species are assigned to them in rotation.
    group_spread : float or list
        The standard deviation between guilds.
    n_factors : int
        The number of standard normal latent factors in occupancy.
    loading_sd : float
        The standard deviation of the species' loadings on them.
    drop_undetected : bool
        Whether to leave out of `y` the species never detected, as a real survey does.
    missed : float
        The probability that a visit is not made.
    link : {"logit", "probit", "cloglog"}
    return_truth : bool
    random_state : int, generator or None

    Returns
    -------
    X : DataFrame
    y : DataFrame
        With (species, visit) columns.
    truth : Bunch
        Only with `return_truth`, and of all the species, detected or not: the means `params`,
        `species_params`, `groups` and `group_params` (None without guilds), and the arrays `psi`,
        `p` and `occupied`, with species last; the `family`; and any factors' `loadings`.

    Examples
    --------
    >>> X, y = make_community(3, 50, 2, random_state=0)
    >>> list(y.columns.unique("species")), y["species_1"].shape
    (['species_1', 'species_2', 'species_3'], (50, 2))
    """
    check_count("n_species", n_species)
    check_count("n_groups", n_groups, 0)
    check_count("n_factors", n_factors, 0)
    rng = as_generator(random_state)
    X, one, typical = make_survey(
        n_sites,
        n_visits,
        occupancy={"Intercept": -0.5, "elev": 0.6} if occupancy is None else occupancy,
        detection={"Intercept": -0.7, "wind": -0.4} if detection is None else detection,
        missed=missed,
        link=link,
        return_truth=True,
        random_state=rng,
    )
    terms = typical.params.index
    names = pd.Index([f"species_{k + 1}" for k in range(n_species)], name="species")
    truth = Bunch(params=typical.params, groups=None, group_params=None)
    truth.family, centres = Community(n_factors=n_factors), typical.params.to_numpy()
    if n_groups:
        guilds = pd.Index([f"guild_{k + 1}" for k in range(n_groups)], name="group")
        centres = centres + _deviations("group_spread", group_spread, n_groups, len(terms), rng)
        truth.group_params = pd.DataFrame(centres, guilds, terms)
        truth.groups = pd.Series(guilds[np.arange(n_species) % n_groups], names)
        centres = truth.group_params.loc[truth.groups].to_numpy()
    coefficients = centres + _deviations("spread", spread, n_species, len(terms), rng)
    truth.species_params = pd.DataFrame(coefficients, names, terms)

    predictors = {
        "occupancy": np.zeros((n_sites, 1, n_species)),
        "detection": np.zeros((n_sites, n_visits, n_species)),
    }
    for (process, term), effects in zip(terms, coefficients.T, strict=True):
        columns = [term] if term in X else [f"{term}{visit + 1}" for visit in range(n_visits)]
        values = 1.0 if term == "Intercept" else X[columns].to_numpy()[..., None]
        predictors[process] += values * effects
    if n_factors:
        loadings = _deviations("loading_sd", loading_sd, n_species, n_factors, rng)
        predictors["occupancy"] += rng.standard_normal((n_sites, 1, n_factors)) @ loadings.T
        truth.loadings = pd.DataFrame(loadings, names)
    psi, truth.p = map(LINKS[link].inverse, predictors.values())
    occupied = rng.random(psi.shape) < psi
    truth.psi, truth.occupied = psi[:, 0], occupied[:, 0]
    cells = np.where(
        np.isnan(one)[..., None], np.nan, occupied & (rng.random(truth.p.shape) < truth.p)
    )

    kept = (cells == 1).any(axis=(0, 1)) | (not drop_undetected)
    labels = pd.MultiIndex.from_product([names[kept], pd.RangeIndex(1, n_visits + 1, name="visit")])
    y = pd.DataFrame(cells[..., kept].transpose(0, 2, 1).reshape(n_sites, -1), X.index, labels)
    return (X, y, truth) if return_truth else (X, y)


def _deviations(
    name: str, spread: Any, n_rows: int, n_terms: int, rng: np.random.Generator
) -> FloatArray:
    """Draw (n_rows, n_terms) normal deviations with standard deviation `spread`."""
    if np.shape(spread) not in ((), (n_terms,)):
        raise ValueError(f"{name} must be a number, or one for each of the {n_terms} terms.")
    sd = np.array([positive_number(name, value, zero=True) for value in np.ravel(spread)])
    return np.asarray(sd * rng.standard_normal((n_rows, n_terms)))
