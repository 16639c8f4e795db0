"""Simulated surveys of abundance, counts, false positives, states, units and interacting species.

Each new name in a dict of coefficients creates a standard normal covariate. It varies by site,
unit or visit, as its process does.
"""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from occusk import families
from occusk._arguments import positive_number
from occusk._typing import Seed
from occusk.datasets._simulation import Effects, Simulation
from occusk.observations import Counts


def make_abundance_survey(
    n_sites: int = 250,
    n_visits: int = 5,
    *,
    abundance: Effects = None,
    detection: Effects = None,
    missed: float = 0.0,
    return_truth: bool = False,
    random_state: Seed = None,
) -> tuple[Any, ...]:
    """Simulate `RoyleNichols`, by default with `forest` in abundance and `wind` in detection.

    The arguments and results are as in `make_dynamic_survey`. The truth has `params`, `family`,
    `psi`, `occupied` and each site's `count`.

    >>> make_abundance_survey(50, 3, random_state=0)[1].shape
    (50, 3)
    """
    survey = Simulation({"n_sites": n_sites, "n_visits": n_visits}, missed, random_state)
    mean = np.exp(survey.predictor("abundance", 1, abundance, {"Intercept": 0.2, "forest": 0.6}))
    r, count = (
        survey.chance("detection", 2, detection, Intercept=-0.6, wind=-0.5),
        survey.rng.poisson(mean),
    )
    y = survey.histories(survey.rng.binomial(count, r) > 0)
    truth = {"psi": -np.expm1(-mean[:, 0]), "occupied": count[:, 0] > 0, "count": count[:, 0]}
    return survey.result(y, return_truth, family=families.RoyleNichols(), **truth)


def make_count_survey(
    n_sites: int = 300,
    n_visits: int = 4,
    *,
    occupancy: Effects = None,
    detection: Effects = None,
    size: float | None = None,
    missed: float = 0.0,
    return_truth: bool = False,
    random_state: Seed = None,
) -> tuple[Any, ...]:
    """Simulate `Counts`, by default with `elev` in occupancy and `wind` in the daily rate.

    Each visit lasts from 3 to 10 `days`, so the detection formula needs `offset(log(days))`. The
    counts are Poisson, or with a `size` negative binomial. The other arguments and the results are
    as in `make_dynamic_survey`. The truth has `params`, `family`, `psi` and `occupied`.

    >>> make_count_survey(50, 3, random_state=0)[1].shape
    (50, 3)
    """
    survey = Simulation({"n_sites": n_sites, "n_visits": n_visits}, missed, random_state)
    psi = survey.chance("occupancy", 1, occupancy, elev=1.0)
    rate = np.exp(survey.predictor("detection", 2, detection, {"Intercept": -1.5, "wind": -0.5}))
    days, occupied = survey.rng.integers(3, 11, survey.shape).astype(float), survey.happens(psi)
    survey.columns |= {f"days{visit + 1}": column for visit, column in enumerate(days.T)}
    observation = Counts()
    if size is not None:
        observation = Counts("negative-binomial")
        survey.effects["size"] = {"Intercept": np.log(positive_number("size", size))}
    y = survey.histories(observation.sample(occupied, survey.rng, rate * days, size))
    truth = {"psi": psi[:, 0], "occupied": occupied[:, 0]}
    return survey.result(
        y, return_truth, family=families.SingleSeason(observation=observation), **truth
    )


def make_false_positive_survey(
    n_sites: int = 300,
    n_visits: int = 5,
    *,
    occupancy: Effects = None,
    detection: Effects = None,
    false_positive: Effects = None,
    certainty: Effects = None,
    missed: float = 0.0,
    return_truth: bool = False,
    random_state: Seed = None,
) -> tuple[Any, ...]:
    """Simulate `FalsePositive`, by default with `elev` in occupancy and `wind` in detection.

    The arguments and results are as in `make_dynamic_survey`. The truth has `params`, `family`,
    `psi` and `occupied`. For a survey without certain detections, take `y.clip(max=1)`.

    >>> np.unique(make_false_positive_survey(random_state=0)[1]).tolist()
    [0.0, 1.0, 2.0]
    """
    survey = Simulation({"n_sites": n_sites, "n_visits": n_visits}, missed, random_state)
    psi = survey.chance("occupancy", 1, occupancy, elev=1.0)
    p = survey.chance("detection", 2, detection, Intercept=0.3, wind=-0.7)
    false = survey.chance("false_positive", 2, false_positive, Intercept=-2.5)
    sure, occupied = survey.chance("certainty", 2, certainty, Intercept=-0.8), survey.happens(psi)
    codes = survey.happens(np.where(occupied, p, false)) * (1 + occupied * survey.happens(sure))
    family = families.FalsePositive(survey.formula("false_positive"), survey.formula("certainty"))
    truth = {"family": family, "psi": psi[:, 0], "occupied": occupied[:, 0]}
    return survey.result(survey.histories(codes), return_truth, **truth)


def make_multi_state_survey(
    n_sites: int = 300,
    n_visits: int = 5,
    *,
    occupancy: Effects = None,
    state: Effects = None,
    detection: Effects = None,
    classification: Effects = None,
    state_effect: float = 0.0,
    missed: float = 0.0,
    return_truth: bool = False,
    random_state: Seed = None,
) -> tuple[Any, ...]:
    """Simulate `MultiState`, with `elev` in occupancy, `forest` in state, `wind` in detection.

    The arguments and results are as in `make_dynamic_survey`. `state_effect` adds to the log-odds
    of detection in state 2. The truth has `params`, `family`, `psi`, `occupied` and `state`.

    >>> np.unique(make_multi_state_survey(random_state=0)[1]).tolist()
    [0.0, 1.0, 2.0]
    """
    survey = Simulation({"n_sites": n_sites, "n_visits": n_visits}, missed, random_state)
    psi = survey.chance("occupancy", 1, occupancy, Intercept=0.5, elev=1.0)
    found = survey.happens(psi) * (1 + survey.happens(survey.chance("state", 1, state, forest=0.8)))
    odds = survey.predictor("detection", 2, detection, {"wind": -0.7}) + state_effect * (found == 2)
    survey.effects["detection"] |= {"state[T.2]": state_effect} if state_effect else {}
    known = survey.happens(survey.chance("classification", 2, classification, Intercept=0.5))
    codes = survey.happens(expit(odds)) * np.minimum(found, 1 + known)
    family = families.MultiState(survey.formula("state"), survey.formula("classification"))
    truth = {"family": family, "psi": psi[:, 0], "occupied": found[:, 0] > 0, "state": found[:, 0]}
    return survey.result(survey.histories(codes), return_truth, **truth)


def make_multi_scale_survey(
    n_sites: int = 200,
    n_units: int = 4,
    n_visits: int = 3,
    *,
    occupancy: Effects = None,
    availability: Effects = None,
    detection: Effects = None,
    missed: float = 0.0,
    return_truth: bool = False,
    random_state: Seed = None,
) -> tuple[Any, ...]:
    """Simulate `MultiScale`, with `elev` in occupancy, `flow` in availability, `wind` in detection.

    The arguments and results are as in `make_dynamic_survey`, with units for seasons. The truth has
    `params`, `family`, `psi`, `occupied` and, by site and unit, `available`.

    >>> list(make_multi_scale_survey(50, 2, 1, random_state=0)[0].columns)
    ['elev', 'flow1', 'flow2', 'wind1_1', 'wind2_1']
    """
    sizes = {"n_sites": n_sites, "n_units": n_units, "n_visits": n_visits}
    survey = Simulation(sizes, missed, random_state)
    psi = survey.chance("occupancy", 1, occupancy, Intercept=0.3, elev=0.8)
    theta = survey.chance("availability", 2, availability, Intercept=0.3, flow=-0.6)
    p, occupied = (
        survey.chance("detection", 3, detection, Intercept=0.4, wind=-0.4),
        survey.happens(psi),
    )
    available = occupied & survey.happens(theta)
    truth = {"psi": psi.ravel(), "occupied": occupied.ravel(), "available": available[..., 0]}
    family = families.MultiScale(n_units, survey.formula("availability"))
    y = survey.histories(available & survey.happens(p))
    return survey.result(y, return_truth, family=family, **truth)


def make_cooccurrence_survey(
    n_sites: int = 400,
    n_visits: int = 4,
    *,
    occupancy: Mapping[str, Effects] | None = None,
    interaction: Mapping[tuple[str, str], Effects] | None = None,
    detection: Effects = None,
    missed: float = 0.0,
    return_truth: bool = False,
    random_state: Seed = None,
) -> tuple[Any, ...]:
    """Simulate `Cooccurrence`: by default of species a, b and c, where a attracts b and repels c.

    `occupancy` has the coefficients of each species, `interaction` those of any pairs, and
    `detection` those that all share. The rest is as in `make_dynamic_survey`, but `y` is a frame
    with (species, visit) columns. The truth has `params`, `family`, and by species `psi` and
    `occupied`.

    >>> make_cooccurrence_survey(50, 2, random_state=0)[1].shape
    (50, 6)
    """
    if occupancy is None:
        occupancy = {"a": {"elev": 0.8}, "b": {"Intercept": -0.7, "elev": -0.5}, "c": {"elev": 0.3}}
        usual = {("a", "b"): {"Intercept": 1.2}, ("a", "c"): {"Intercept": -1.0}}
        interaction = usual if interaction is None else interaction
    pairs = dict.fromkeys(combinations(occupancy, 2)) | dict(interaction or {})
    if len(pairs) != len(occupancy) * (len(occupancy) - 1) // 2:
        raise ValueError(
            f"The keys of interaction must be among {list(combinations(occupancy, 2))}."
        )
    survey = Simulation({"n_sites": n_sites, "n_visits": n_visits}, missed, random_state)
    states = np.arange(2 ** len(occupancy))[:, None] >> np.arange(len(occupancy)) & 1
    has = dict(zip(occupancy, states.T, strict=True))
    odds = sum(survey.predictor(f"occupancy [{a}]", 1, occupancy[a], {}) * has[a] for a in has)
    for (a, b), own in pairs.items():
        odds = odds + survey.predictor(f"interaction [{a}:{b}]", 1, own, {}) * has[a] * has[b]
    chances = softmax(odds, axis=1)
    occupied = survey.rng.multinomial(1, chances) @ states > 0
    made, parts = survey.histories(np.ones(survey.shape)), {}
    for name, present in zip(occupancy, occupied.T, strict=True):
        p = survey.chance(f"detection [{name}]", 2, detection, Intercept=0.2, wind=-0.5)
        parts[name] = pd.DataFrame(
            made * survey.happens(p * present[:, None]), None, range(1, n_visits + 1)
        )
    family = families.Cooccurrence(
        {pair: survey.formula("interaction [{}:{}]".format(*pair)) for pair in pairs}
    )
    by_term = {
        (key.split(" ", 1)[0], f"{key.split(' ', 1)[1]} {term}"): value
        for key, own in survey.effects.items()
        for term, value in own.items()
    }
    truth = {"params": pd.Series(by_term).rename_axis(["process", "term"]), "psi": chances @ states}
    y = pd.concat(parts, axis=1, names=["species", "visit"])
    return survey.result(y, return_truth, family=family, occupied=occupied, **truth)
