"""One model has one answer, however its data are ordered, named, scaled or padded.

The estimators, families and terms are found from the package, so a new one is covered at once. A
family needs only a simulator in `occusk.datasets` whose truth names it.
"""

import inspect
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

import occusk
from occusk import datasets, families, inference, inspection, observations
from occusk._encoding.formula import BASIS_CALLS
from occusk._encoding.transforms import CONTEXT
from occusk.exceptions import DataWarning

N_SITES = 120
#: Each is set on every estimator that has such an argument.
ARGUMENTS = {
    "occupancy": "elev + habitat",
    "detection": "wind",
    "standardize": True,
    "random_state": 0,
    "n_chains": 1,
    "n_warmup": 60,
    "n_draws": 200,
    "n_basis": 3,
    "alphas": [1.0],
    **dict.fromkeys(
        ["estimator", "occupancy_estimator", "detection_estimator"],
        LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-8),
    ),
}
#: The arguments of a call that does not take `elev` alone.
CALLS = {"te": "elev, forest, k=4", "re": "region", "s": "elev, k=5", "poly": "elev, 2"}
CALLS |= dict.fromkeys(["bs", "cr", "cs", "cc"], "elev, df=4") | {"relevel": "habitat, 2"}
CALLS |= dict.fromkeys(["C", "factor"], "habitat")


@dataclass(frozen=True)
class Survey:
    model: Any
    X: pd.DataFrame
    y: pd.DataFrame
    weights: Any = None

    def answer(self):
        """Return ψ and the log-likelihood of each site, by its label."""
        model = clone(self.model).fit(self.X, self.y, self.weights)
        psi = model.predict(self.X).reshape(len(self.X), -1)
        if isinstance(model.get_params().get("family"), families.MultiSeason):
            psi = psi[:, self.y.notna().to_numpy().reshape(*psi.shape, -1).any(axis=(0, 2))]
        psi = np.sort(psi, axis=1)
        scores = model.score_sites(self.X, self.y).reshape(len(self.X), -1).sum(axis=1)
        found = pd.DataFrame(np.column_stack([psi, scores / 4]), self.X.index)
        return found[~found.index.duplicated()]


def labelled(X, y, n_steps=1):
    """Add labels, and covariates of every kind."""
    rng, sites = np.random.default_rng(0), pd.Index([f"site {k}" for k in range(len(X))])
    more = {
        "elev": rng.normal(size=len(X)),
        "habitat": rng.choice(["bog", "field", "wood"], len(X)),
        "region": [f"region {k % 12}" for k in range(len(X))],
        "area": rng.uniform(0.5, 2, len(X)),
        "x": np.arange(len(X)) % 12.0,
        "y": np.arange(len(X)) // 12.0,
    }
    X = X.assign(**{k: v for k, v in more.items() if k not in X}).set_axis(sites)
    if not isinstance(y, pd.DataFrame):
        visits = range(1, y.shape[1] // n_steps + 1)
        names = [
            f"y{t + 1}_{k}" if n_steps > 1 else f"y{k}" for t in range(n_steps) for k in visits
        ]
        y = pd.DataFrame(y, columns=names)
    return X, y.set_axis(sites)


def of_estimator(name):
    model = getattr(occusk, name)()
    model.set_params(**{k: v for k, v in ARGUMENTS.items() if k in model.get_params()})
    if name == "ConstantOccupancy":
        model.set_params(**{k: "1" for k in ("occupancy", "detection") if k in model.get_params()})
    if name == "BoostedOccupancy":  # Random trees give one answer only where they converge.
        model.set_params(occupancy="habitat", detection="1", early_stopping=False)
        model.set_params(n_estimators=40, learning_rate=1.0)
    X, y = labelled(*datasets.make_survey(N_SITES, detection={"wind": -0.7}, random_state=0))
    if "spread" in model.get_params():
        y = pd.concat({"fox": y, "cat": y[::-1].set_axis(y.index)}, axis=1, names=["species", "v"])
    return Survey(model, X, y)


def with_offset(name):
    survey = of_estimator(name)
    return replace(survey, model=survey.model.set_params(occupancy="elev + offset(log(area))"))


@cache
def simulated_families():
    found = {}
    for name in datasets.__all__:
        maker = getattr(datasets, name)
        if name.startswith("make_") and "n_sites" in inspect.signature(maker).parameters:
            *_, truth = made = maker(n_sites=2 * N_SITES, return_truth=True, random_state=1)
            family = truth.get("family")
            found.setdefault(type(getattr(family, "observation", None) or family).__name__, made)
    return found


def of_family(name):
    X, y, truth = simulated_families()[name]
    n_steps = len({c.split("_")[0] for c in X if re.fullmatch(r"wind\d+_\d+", c)}) or 1
    model = occusk.OccupancyMLE("elev", "wind", family=truth.family)
    return Survey(model, *labelled(X, y, n_steps))


def of_term(term):
    X, y = labelled(*datasets.make_survey(N_SITES, detection={"wind": -0.7}, random_state=0))
    if "|" in term or "re(" in term:  # The regions must differ.
        rng, codes = np.random.default_rng(3), X["region"].factorize()[0]
        odds = rng.normal(0, 1.2, 12)[codes] + rng.normal(0, 1.5, 12)[codes] * X["elev"]
        y = (
            y.gt(-1)
            * (rng.logistic(size=len(y)) < odds).to_numpy()[:, None]
            * (rng.random(y.shape) < 0.6)
        )
    if "gp(" in term:  # A clear field, which is the quickest to fit.
        rng, odds = np.random.default_rng(3), np.sin(X["x"] / 2) + np.cos(X["y"] / 2)
        y[:] = (
            1.0
            * (rng.logistic(size=len(y)) < odds).to_numpy()[:, None]
            * (rng.random(y.shape) < 0.6)
        )
    kind = (
        occusk.OccupancyGAM
        if term.split("(")[0] in BASIS_CALLS or "gp(" in term
        else occusk.OccupancyMLE
    )
    return Survey(kind(term, "wind"), X, 1.0 * y)


def of_series(term):
    effects = {"site_sd": 1.0, "season_sd": 0.8}
    X, y = datasets.make_multi_season_survey(N_SITES // 2, 6, random_state=1, **effects)
    model = occusk.OccupancyMLE(f"elev + {term}", "wind", family=families.MultiSeason(6))
    return Survey(model, *labelled(X, y, 6))


def terms():
    """Every call that learns from the data, and the terms that have a syntax of their own."""
    learning = [n for n, f in CONTEXT.items() if hasattr(f, "__is_stateful_transform__")]
    names = [name for name in (*BASIS_CALLS, *learning) if not name.startswith("_")]
    found = [f"{name}({CALLS.get(name, 'elev')})" for name in names]
    found = [f"0 + {t}" if t[:3] in ("cr(", "cs(", "cc(") else t for t in found]
    return [*found, "elev + (1 | region)", "elev + (1 + elev | region)", "elev + gp(x, y)"]


FAMILIES = [name for name in families.__all__ if name not in ("Family", "SingleSeason")]
#: The observation models that no family or shortcut above already uses.
FAMILIES += [
    n
    for n in observations.__all__
    if n not in ("Detections", "Misclassified", "Observation", "check_observation")
]
TAKE_OFFSETS = [
    name
    for name in occusk.__all__
    if getattr(occusk, name)._traits.takes_offsets and name != "ConstantOccupancy"
]
CASES = {name: (of_estimator, name) for name in occusk.__all__}
CASES |= {name: (of_family, name) for name in FAMILIES} | {t: (of_term, t) for t in terms()}
CASES |= {t: (of_series, t) for t in ("time + ar1(season)", "rw(season, by=habitat) + habitat")}
OFFSETS = {f"{name} with an offset": (with_offset, name) for name in TAKE_OFFSETS}


@cache
def original(name):
    make, argument = (CASES | OFFSETS)[name]
    with warnings.catch_warnings(action="ignore"):
        return (survey := make(argument)), survey.answer()


# Each change returns the same survey in another form.


def reordered_sites_and_columns(survey, rng):
    X = survey.X.sample(frac=1, random_state=rng).sample(frac=1, axis=1, random_state=rng)
    return replace(survey, X=X, y=survey.y.loc[X.index])


def reordered_visits_seasons_and_species(survey, rng):
    return replace(
        survey, y=survey.y.iloc[:, np.roll(range(survey.y.shape[1]), rng.integers(1, 3))]
    )


def reordered_visits_of_one_season(survey, rng):
    order = np.arange(survey.y.shape[1])
    order[:2] = 1, 0
    return replace(survey, y=survey.y.iloc[:, order])


def renamed_levels_and_species(survey, rng):
    X = survey.X.copy()
    for name in "habitat", "region":  # A prior or penalty sees the reference level, which stays.
        first, *rest = sorted(X[name].unique())
        X[name] = X[name].map(
            {first: "a"}
            | {v: f"b{k}" for v, k in zip(rest, rng.permutation(len(rest)), strict=True)}
        )
    return replace(survey, X=X, y=survey.y.rename(columns={"fox": "ant"}))


def shifted_and_rescaled(survey, rng):
    X, metres = survey.X.copy(), 10 ** rng.uniform(1, 3)
    for stem in "elev", "wind", "snow":
        own = [name for name in X if re.match(f"(point_|camera_)?{stem}", name)]
        X[own] = 2020 + 10 ** rng.uniform(0, 1) * X[own]
    X[["x", "y"]] = 5e5 + metres * X[["x", "y"]]
    return replace(survey, X=X.assign(area=1e6 * X["area"]))


def with_empty_sites_and_visits(survey, rng):
    rows = survey.X.sample(5, random_state=rng).rename(index="empty {}".format)
    if survey.model._traits.spatial:  # An unvisited cell is part of its map.
        rows = rows[:0]
    X, y = pd.concat([survey.X, rows]), survey.y.reindex([*survey.y.index, *rows.index])
    if "y4" in y and "y5" not in y:
        X, y = X.assign(wind5=np.nan), y.assign(y5=np.nan)
    return replace(survey, X=X, y=y)


def with_an_empty_season(survey, rng):
    last = [name for name in survey.y if re.fullmatch(r"y\d+_\d+", str(name))][-1:]
    if not last:
        return None
    n_steps, n_visits = map(int, last[0][1:].split("_"))
    new = [f"{n_steps + 1}_{k + 1}" for k in range(n_visits)]
    stems = {m[1] for name in survey.X if (m := re.fullmatch(r"(\D+)\d+", name))}
    more = {f"{s}{sum(n.startswith(s) for n in survey.X) + 1}": 0.0 for s in stems}
    X = survey.X.assign(**more, **{f"wind{k}": np.nan for k in new})
    model = clone(survey.model)
    sizes = {
        k: n_steps + 1 for k in ("family__seasons", "family__units") if k in model.get_params()
    }
    return Survey(model.set_params(**sizes), X, survey.y.assign(**{f"y{k}": np.nan for k in new}))


def with_years_for_seasons(survey, rng):
    """The covariates are a year ahead of the survey, so that only their labels pair them."""
    if "snow1" not in survey.X:
        return None
    first = int(rng.integers(1995, 2020))

    def by_year(name):
        return re.sub(r"^(y|wind|snow)(\d+)", lambda m: f"{m[1]}{first + int(m[2])}", name)

    X = (
        survey.X.drop(columns=survey.X.filter(like="snow").columns[-1])
        .rename(columns=by_year)
        .assign(**{f"snow{first}": rng.normal(size=len(survey.X))})
    )
    return replace(survey, X=X, y=survey.y.rename(columns=by_year))


#: With each, whether an error is a fair answer to it.
CHANGES = {
    reordered_sites_and_columns: False,
    reordered_visits_seasons_and_species: True,
    reordered_visits_of_one_season: True,
    renamed_levels_and_species: False,
    shifted_and_rescaled: False,
    with_empty_sites_and_visits: False,
    with_an_empty_season: False,
    with_years_for_seasons: False,
}
seeded = settings(
    max_examples=1, derandomize=True, deadline=None, database=None, phases=[Phase.generate]
)


def assert_same(found, expected, model):
    gaps = (found.loc[expected.index] - expected).abs().to_numpy()
    if "n_chains" in model.get_params():  # Other draws give another Monte Carlo error.
        assert gaps.mean() < 0.04
    else:
        assert gaps.max() < 2e-3


def quiet_answer(survey):
    with warnings.catch_warnings(action="ignore"):
        return survey.answer()


@pytest.mark.parametrize("name", CASES)
@seeded
@given(seed=st.integers(0, 2**32))
def test_the_form_of_the_data_does_not_change_the_answer(name, seed):
    survey, expected = original(name)
    changed = []
    for change, may_refuse in CHANGES.items():
        if "relevel" in name and change is renamed_levels_and_species:
            continue  # Its reference is a place in the order.
        if (other := change(survey, np.random.default_rng(seed))) is None:
            continue
        try:
            assert_same(quiet_answer(other), expected, survey.model)
        except AssertionError:
            changed.append(change.__name__)
        except ValueError:
            if not may_refuse:
                raise
    assert not changed


@pytest.mark.parametrize("name", CASES)
@seeded
@given(seed=st.integers(0, 2**32))
def test_weights_are_repeated_rows_or_are_refused(name, seed):
    survey = original(name)[0]
    weights = np.random.default_rng(seed).integers(1, 4, len(survey.X))
    rows = np.arange(len(weights)).repeat(weights)
    repeated = replace(survey, X=survey.X.iloc[rows], y=survey.y.iloc[rows])
    if survey.model._traits.spatial:  # A cell has one state, and so cannot have copies.
        return
    assert_same(
        quiet_answer(replace(survey, weights=weights)), quiet_answer(repeated), survey.model
    )


@pytest.mark.parametrize("name", OFFSETS)
def test_the_units_of_an_offset_do_not_matter_or_the_fit_warns(name):
    survey, expected = original(name)
    other = replace(survey, X=survey.X.assign(area=1e6 * survey.X["area"]))
    assert_same(quiet_answer(other), expected, survey.model)
    if "standardize" in survey.model.get_params():
        model = clone(survey.model).set_params(standardize=False)
        with warnings.catch_warnings(action="ignore"), suppress(DataWarning):
            warnings.filterwarnings("error", category=DataWarning, message=".*scale of an offset")
            assert_same(replace(other, model=model).answer(), expected, model)


@pytest.mark.parametrize("name", [*occusk.__all__, *FAMILIES])
def test_a_misspelt_key_is_refused(name):
    survey = original(name)[0]
    keyed = ("link", "prior_mean", "prior_variance", "sd_prior", "field_prior")
    wrong = [{k: {"ocupancy": 1.0}} for k in keyed if k in survey.model.get_params()]
    if survey.model.get_params().get("detection") == "wind":
        wrong += [{"visit_covariates": {"wind": ["wnid1"]}}]
    for arguments in [*wrong, {"detection": "wnid"}]:
        if arguments.keys() <= survey.model.get_params().keys():
            with (
                pytest.raises(ValueError, match=r"ocupancy|wnid|link|field_prior"),
                warnings.catch_warnings(action="ignore"),
            ):
                clone(survey.model).set_params(**arguments).fit(survey.X, survey.y)


@pytest.mark.parametrize("name", ["OccupancyMLE", *FAMILIES])
def test_a_misspelt_key_of_a_tool_is_refused(name):
    survey = original(name)[0]
    with warnings.catch_warnings(action="ignore"):
        model = clone(survey.model).fit(survey.X, survey.y)
    with pytest.raises(ValueError, match="elve"):
        inference.contrast(model, {"elev": 1, "elve": 1}, {"elev": 0})
    for key in "elve", "visit":
        with pytest.raises(ValueError, match=key):
            inspection.effect(model, survey.X, "elev", at={key: 1})
