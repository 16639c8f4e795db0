"""Occupancy in a chosen season."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from occusk import BayesianOccupancy, OccupancyMLE
from occusk.comparison import average_models
from occusk.datasets import make_dynamic_survey, make_survey
from occusk.exceptions import DataWarning
from occusk.families import Dynamic
from occusk.inference import contrast, pairwise_contrasts, trend
from occusk.inspection import effect
from occusk.preprocessing import VisitScaler

X, Y = make_dynamic_survey(300, 4, 3, occupancy={"Intercept": 1.5, "elev": 1}, random_state=0)
X = X.rename(columns={f"snow{k}": f"snow_{2018 + k}" for k in range(1, 5)})
Y = pd.DataFrame(
    Y, columns=pd.MultiIndex.from_product([range(2019, 2023), [1, 2, 3]], names=["season", "visit"])
)
FAMILY = Dynamic(None, "elev", "snow")
MODEL = OccupancyMLE("elev", "wind", family=FAMILY).fit(X, Y)


def by_hand(b, elev, snows):
    psi = expit(b[0] + b[1] * elev)
    for snow in snows:
        psi = psi * (1 - expit(b[4] + b[5] * snow)) + (1 - psi) * expit(b[2] + b[3] * elev)
    return psi


def delta_error(function):
    b = MODEL.params_.to_numpy()
    slopes = np.array([function(b + h) - function(b - h) for h in 1e-6 * np.eye(len(b))]) / 2e-6
    return np.sqrt(slopes @ MODEL.covariance_.to_numpy() @ slopes)


def test_each_season_follows_the_recursion_and_needs_only_earlier_covariates():
    b = MODEL.params_.to_numpy()
    early = X[["elev", "snow_2019", "snow_2020"]]
    assert_allclose(MODEL.predict(early, season=2021), by_hand(b, X.elev, early.to_numpy().T[1:]))
    every = MODEL.predict(X, season="all")
    assert_allclose(every[:, 0], MODEL.predict(X))
    assert_allclose(every.mean(axis=0), trend(MODEL, X)["estimate"])
    table = MODEL.predict_interval(X, season="all")
    assert_allclose(table.xs(2021, level="season"), MODEL.predict_interval(X, season=2021))


def test_a_forecast_has_the_delta_methods_interval():
    row = pd.DataFrame({"elev": [0.5], "snow": 1.0})
    found = MODEL.predict_interval(row, season=2025).iloc[0]
    centre = logit(by_hand(MODEL.params_.to_numpy(), 0.5, [1] * 6))
    margin = 1.959964 * delta_error(lambda b: logit(by_hand(b, 0.5, [1] * 6)))
    assert_allclose(
        found[["estimate", "lower", "upper"]],
        expit([centre, centre - margin, centre + margin]),
        rtol=1e-5,
    )
    with pytest.raises(ValueError, match="snow_2023"):
        MODEL.predict(X.assign(snow_2022=0), season=2024)


def test_a_contrast_of_two_seasons():
    def difference(b):
        return by_hand(b, 0, [1] * 3) - by_hand(b, 0, [])

    at = {"elev": 0, "snow": 1}
    found = contrast(MODEL, at | {"season": 2022}, at | {"season": 2019})
    assert_allclose(
        found[:2], [difference(MODEL.params_.to_numpy()), delta_error(difference)], rtol=1e-5
    )
    assert_allclose(pairwise_contrasts(MODEL, "season", at=at).loc[2022, 2019], found)


def test_effects_by_season():
    b, curves = MODEL.params_.to_numpy(), effect(MODEL, X, "elev", by="season", at={"snow": 1})
    for k, (_, curve) in enumerate(curves.groupby("season")):
        assert_allclose(curve["estimate"], by_hand(b, curve["elev"], [1] * k))
    over_time = effect(MODEL, X, "season", at={"elev": 0, "snow": 1})
    assert_allclose(over_time["estimate"], [by_hand(b, 0, [1] * k) for k in range(4)])
    by_snow = effect(MODEL, X, "snow", process="occupancy", at={"elev": 0, "season": 2021})
    assert_allclose(by_snow["estimate"], by_hand(b, 0, [by_snow["snow"]] * 2))


def test_posteriors_and_averages_take_a_season():
    bayes = BayesianOccupancy("elev", "wind", family=FAMILY, random_state=0).fit(X, Y)
    expected = MODEL.predict_interval(X[:20], season=2022)
    assert_allclose(bayes.predict_interval(X[:20], season=2022), expected, atol=0.025)
    other = OccupancyMLE("1", "wind", family=Dynamic()).fit(X, Y)
    mean = (MODEL.predict(X, season=2022) + other.predict(X, season=2022)) / 2
    assert_allclose(average_models([MODEL, other], weights=[1, 1]).predict(X, season=2022), mean)


def test_what_cannot_be_answered_is_refused():
    with pytest.raises(ValueError, match="not one of the model's"):
        MODEL.predict(X, season=2)
    with pytest.raises(ValueError, match="is of one"):
        OccupancyMLE("elev", "wind").fit(*make_survey(random_state=0)).predict(X, season=1)
    with pytest.raises(ValueError, match="To forecast"):
        OccupancyMLE("1", "1", family=Dynamic(None, "season")).fit(X, Y).predict(X, season=2023)
    with pytest.raises(ValueError, match="target='detection'"):
        contrast(MODEL, {"wind": 1}, {"wind": 0})


@pytest.mark.parametrize("scaled", [False, True])
def test_each_season_has_its_own_covariates_also_in_a_pipeline_and_a_forecast(scaled):
    wide = X.assign(**(5 + 2 * X.filter(like="snow")))
    steps = [VisitScaler(["snow", "wind"])] * scaled
    model = make_pipeline(*steps, clone(MODEL)).fit(wide, Y)
    snows = np.array([-2.0, -2, 3, 0, 1])
    row = wide[:1].assign(elev=0.0, **{f"snow_{2019 + k}": 5 + 2 * s for k, s in enumerate(snows)})
    psi = [by_hand(MODEL.params_.to_numpy(), 0, snows[:k]) for k in range(6)]
    assert_allclose(model.predict(row, season=2024), psi[5], atol=1e-5)
    assert_allclose(effect(model, row, "season")["estimate"], psi[:4], atol=1e-5)
    found = contrast(model, {"season": 2024}, {"season": 2021}, X=row)["estimate"]
    assert found == pytest.approx(psi[5] - psi[2], abs=1e-5)
    plain = model.predict(pd.DataFrame({"elev": [0.0], "snow": 5.0}), season=2021)
    assert_allclose(plain, by_hand(MODEL.params_.to_numpy(), 0, [0, 0]), atol=1e-5)
    with pytest.warns(DataWarning, match="plain column was not used"):
        model.predict(row.assign(snow=1.0), season=2021)
