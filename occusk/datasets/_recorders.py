"""Simulated surveys of classifier scores, of times to detection, and of several sources."""

from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import positive_number, proportion
from occusk._numerics.core.links import ALL_LINKS
from occusk._typing import Seed
from occusk.datasets._simulation import Effects, Simulation
from occusk.families import SingleSeason
from occusk.observations import Counts, Detections, Scores, Sources, TimeToDetection


def make_score_survey(
    n_sites: int = 150,
    n_visits: int = 20,
    *,
    occupancy: Effects = None,
    detection: Effects = None,
    noise: tuple[float, float] = (-3.0, 1.0),
    signal: tuple[float, float] = (1.0, 1.5),
    site_sd: float = 0.0,
    verified: float = 0.02,
    floor: float | None = None,
    missed: float = 0.0,
    return_truth: bool = False,
    random_state: Seed = None,
) -> tuple[Any, ...]:
    """Simulate `Scores`, by default with `elev` in occupancy and `wind` in detection.

    `noise` and `signal` are each a mean and an sd, and `site_sd` is that of the noise among sites.
    A random share `verified` of the clips have a verdict in the covariate `checked`. The other
    arguments and the results are as in `make_dynamic_survey`. The truth has `params`, `family`,
    `psi`, `occupied`, and `holds`, which says whether each clip holds the species.

    >>> make_score_survey(50, 10, random_state=0)[1].shape
    (50, 10)
    """
    survey = Simulation({"n_sites": n_sites, "n_visits": n_visits}, missed, random_state)
    psi, rng = survey.chance("occupancy", 1, occupancy, elev=1.0), survey.rng
    occupied = survey.happens(psi)
    holds = occupied & survey.happens(
        survey.chance("detection", 2, detection, Intercept=-1.2, wind=-0.5)
    )
    for name, (mean, sd) in ("noise", noise), ("signal", signal):
        survey.effects[f"{name}_mean"] = {"Intercept": mean}
        survey.effects[f"{name}_sd"] = {
            "Intercept": np.log(positive_number(f"The sd of {name}", sd))
        }
    of_noise = rng.normal(*noise, survey.shape) + rng.normal(0, site_sd, psi.shape)
    scores = np.where(holds, rng.normal(*signal, survey.shape), of_noise)
    y = survey.histories(scores if floor is None else np.maximum(scores, floor))
    is_checked = (
        rng.random(y.shape) < proportion("verified", verified, zero=True, one=True)
    ) & ~np.isnan(y)
    verdicts = np.where(is_checked, holds, np.nan)
    survey.columns |= {f"checked{visit + 1}": column for visit, column in enumerate(verdicts.T)}
    model = Scores("checked" if verified else None, "(1 | site)" if site_sd else "1", floor=floor)
    truth = {"psi": psi[:, 0], "occupied": occupied[:, 0], "holds": holds}
    return survey.result(y, return_truth, family=SingleSeason(observation=model), **truth)


def make_time_survey(
    n_sites: int = 300,
    n_visits: int = 2,
    *,
    occupancy: Effects = None,
    detection: Effects = None,
    shape: float | None = None,
    missed: float = 0.0,
    return_truth: bool = False,
    random_state: Seed = None,
) -> tuple[Any, ...]:
    """Simulate `TimeToDetection`, by default with `elev` in occupancy and `wind` in the rate.

    The visits to a site last 5, 10 or 15 `minutes`. The times are exponential, or with a `shape`
    Weibull. The other arguments and the results are as in `make_dynamic_survey`. The truth has
    `params`, `family`, `psi` and `occupied`.

    >>> float(make_time_survey(random_state=0)[1].max())
    15.0
    """
    survey = Simulation({"n_sites": n_sites, "n_visits": n_visits}, missed, random_state)
    psi = survey.chance("occupancy", 1, occupancy, elev=1.0)
    rate = np.exp(survey.predictor("detection", 2, detection, {"Intercept": -1.8, "wind": -0.5}))
    minutes, occupied = 5.0 * survey.rng.integers(1, 4, psi.shape), survey.happens(psi)
    survey.columns["minutes"] = minutes[:, 0].astype(float)
    model = TimeToDetection("minutes", "exponential" if shape is None else "weibull")
    if shape is not None:
        survey.effects["shape"] = {"Intercept": np.log(positive_number("shape", shape))}
    y = survey.histories(model.sample(occupied, survey.rng, rate, shape or 1.0, minutes))
    truth = {"psi": psi[:, 0], "occupied": occupied[:, 0]}
    return survey.result(y, return_truth, family=SingleSeason(observation=model), **truth)


def make_source_survey(
    n_sites: int = 400,
    n_visits: int = 3,
    *,
    occupancy: Effects = None,
    overlap: float = 0.3,
    missed: float = 0.0,
    return_truth: bool = False,
    random_state: Seed = None,
) -> tuple[Any, ...]:
    """Simulate `Sources`: detections on `point` counts, and counts from a `camera`.

    A share `overlap` of the sites have both, and each other site has one. Occupancy depends on
    `elev` by default, and each source on its own `wind`, in columns such as `point_wind1`. The
    other arguments and the results are as in `make_dynamic_survey`, but `y` is a frame. The truth
    has `params`, `family`, `psi` and `occupied`.

    >>> list(make_source_survey(random_state=0)[1].columns.unique("source"))
    ['point', 'camera']
    """
    survey = Simulation({"n_sites": n_sites, "n_visits": n_visits}, missed, random_state)
    psi, rng = survey.chance("occupancy", 1, occupancy, elev=1.0), survey.rng
    occupied, tables, place = survey.happens(psi), {}, rng.uniform(-1, 1, n_sites)
    has_both = np.abs(place) < proportion("overlap", overlap, zero=True, one=True)
    sources, effects = [("point", Detections()), ("camera", Counts())], dict[str, float]()
    for (name, model), (level, slope), side in zip(
        sources, ((-0.3, -0.6), (-0.5, 0.3)), (1, -1), strict=True
    ):
        wind = np.where(
            (has_both | (side * place > 0))[:, None], rng.normal(size=survey.shape), np.nan
        )
        rate = ALL_LINKS[model.links["detection"]].inverse(level + slope * np.nan_to_num(wind))
        y = survey.histories(np.where(np.isnan(wind), np.nan, model.sample(occupied, rng, rate)))
        tables[name] = pd.DataFrame(y, columns=range(1, n_visits + 1))
        survey.columns |= {f"{name}_wind{visit + 1}": column for visit, column in enumerate(wind.T)}
        effects |= {f"[{name}] Intercept": level, f"[{name}] wind": slope}
    survey.effects["detection"] = effects
    truth = {"psi": psi[:, 0], "occupied": occupied[:, 0]}
    y = pd.concat(tables, axis=1, names=["source", "visit"])
    return survey.result(
        y, return_truth, family=SingleSeason(observation=Sources(sources)), **truth
    )
