"""The trials of study_coverage.py for groups, seasons, other families and derived quantities.

Each takes a generator and a setting. It returns the share of its intervals that held the truth, as
"psi" for a probability or a count and as "slope" for a coefficient or a difference.
"""

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import occusk
from occusk import datasets, inference
from occusk.comparison import all_subsets, average_models
from occusk.families import FalsePositive


def covers(table, truth):
    return float(np.mean((table["lower"] <= truth) & (truth <= table["upper"])))


def observed(rng, psi, p, n_visits=4):
    return (rng.random(len(psi)) < psi)[:, None] & (rng.random((len(psi), n_visits)) < p)


def grouped(groups, rng, n_groups, sd):
    """300 sites. Judge the typical group's ψ and the intercept, or the ψ of 50 new groups."""
    g, x = np.arange(300) % n_groups, rng.standard_normal(300)
    y = observed(rng, expit(x + rng.normal(0, sd, n_groups)[g]), 0.5)
    model = occusk.OccupancyMLE("x + (1 | g)", "1").fit(pd.DataFrame({"x": x, "g": g}), y)
    table = model.predict_interval(pd.DataFrame({"x": x[:50]}), groups=groups)
    found = {"psi": covers(table, expit(x[:50] + rng.normal(0, sd, 50) * (groups == "new")))}
    return found if groups == "new" else found | {"slope": covers(model.summary().iloc[0], 0.0)}


def over_years(rng, n_years, sd):
    """A linear trend beside year effects, with 60 sites a year."""
    year = np.arange(n_years).repeat(60)
    time = year - year.mean()
    y = observed(rng, expit(0.1 * time + rng.normal(0, sd, n_years)[year]), 0.5)
    model = occusk.OccupancyMLE("time + (1 | year)", "1")
    model.fit(pd.DataFrame({"time": time, "year": year}), y)
    return {"slope": covers(model.summary().iloc[1], 0.1)}


def dynamic(tool, rng, n, p):
    """Five seasons of three visits, from a ψ of 0.6, with colonisation 0.2 and extinction 0.3."""
    rates = {"occupancy": 0.6, "colonization": 0.2, "extinction": 0.3, "detection": p}
    effects = {name: {"Intercept": logit(value)} for name, value in rates.items()}
    X, y, truth = datasets.make_dynamic_survey(n, return_truth=True, random_state=rng, **effects)
    model, psi = occusk.OccupancyMLE("1", "1", family=truth.family).fit(X, y), truth.psi[0]
    if tool == "turnover":
        values = [psi[1:] / psi[:-1], 0.2 * (1 - psi[:-1]) / psi[1:], np.full(4, 0.4)]
        return {"psi": covers(inference.turnover(model, X[:1]), np.ravel(values))}
    change = inference.contrast(model, {"season": 5}, {"season": 1})
    return {
        "psi": covers(model.predict_interval(X[:1], season="all"), psi),
        "slope": covers(change, psi[-1] - psi[0]),
    }


def abundance(given, rng, n, p):
    detection = {"Intercept": logit(p), "wind": -0.5}
    X, y, truth = datasets.make_abundance_survey(
        n, detection=detection, return_truth=True, random_state=rng
    )
    model = occusk.OccupancyMLE("forest", "wind", family=truth.family).fit(X, y)
    if given:
        return {"psi": covers(inference.abundance(model, X, y), truth["count"])}
    return {"psi": covers(inference.abundance(model, X), np.exp(0.2 + 0.6 * X["forest"]))}


def one_season(tool, rng, n, psi, p):
    effects = {"Intercept": logit(psi), "elev": 1.0, "forest": 0.3}
    X, y, truth = datasets.make_survey(
        n,
        occupancy=effects,
        detection={"Intercept": logit(p), "wind": -0.5},
        return_truth=True,
        random_state=rng,
    )
    model = occusk.OccupancyMLE("elev + forest", "wind").fit(X, y)
    if tool == "average":
        average = average_models(all_subsets(model, X, y, keep={"detection": "wind"}))
        return {"psi": covers(average.predict_interval(X[:40]), truth.psi[:40])}
    if tool == "profile":
        return {"slope": covers(inference.profile_interval(model, X, y), truth.params.to_numpy())}
    if tool == "occupied":
        found = inference.occupied_sites(model, X, y, random_state=rng)
        return {"psi": covers(found, truth.occupied.sum())}
    found = inference.contrast(model, {"elev": 1, "forest": 0}, {"elev": -1, "forest": 0})
    return {"slope": covers(found, expit(logit(psi) + 1) - expit(logit(psi) - 1))}


def conditional(rng, n, p):
    X, y, truth = datasets.make_cooccurrence_survey(
        n,
        occupancy={"a": {"elev": 0.8}, "b": {"Intercept": -0.7, "elev": -0.5}},
        interaction={("a", "b"): {"Intercept": 1.2}},
        detection={"Intercept": logit(p), "wind": -0.5},
        return_truth=True,
        random_state=rng,
    )
    model = occusk.OccupancyMLE("elev", "wind", family=truth.family).fit(X, y)
    table = inference.conditional_occupancy(model, X[:30], {"a": True})
    return {"psi": covers(table, expit(0.5 - 0.5 * X["elev"][:30].to_numpy()))}


def unconfirmed(rng, n, n_visits):
    """False positives at a rate of 0.05, with no certain detection; ψ is 0.6 and p is 0.4."""
    y = rng.random((n, n_visits)) < np.where(rng.random((n, 1)) < 0.6, 0.4, 0.05)
    model = occusk.OccupancyMLE(family=FalsePositive()).fit(None, y)
    return {"psi": covers(model.predict_interval(None)[:1], 0.6)}
