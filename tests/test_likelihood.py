"""The likelihood as a loss for a model of the user's own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from occusk import Likelihood, OccupancyMLE, datasets, families
from occusk.observations import Counts, Misclassified
from tests.observations.models import Binomial

SURVEYS = {
    "SingleSeason": (families.SingleSeason(), datasets.make_survey),
    "Dynamic": (families.Dynamic(seasons=5), datasets.make_dynamic_survey),
    "MultiSeason": (families.MultiSeason(seasons=5), datasets.make_multi_season_survey),
    "RoyleNichols": (families.RoyleNichols(), datasets.make_abundance_survey),
    "FalsePositive": (families.FalsePositive(), datasets.make_false_positive_survey),
    "MultiState": (families.MultiState(), datasets.make_multi_state_survey),
    "MultiScale": (families.MultiScale(units=4), datasets.make_multi_scale_survey),
    "Cooccurrence": (families.Cooccurrence(), datasets.make_cooccurrence_survey),
    "counts": (
        families.SingleSeason(observation=Counts("negative-binomial")),
        datasets.make_count_survey,
    ),
    "N-mixture": (families.RoyleNichols(observation=Binomial()), datasets.make_count_survey),
    "misclassified": (
        families.Dynamic(seasons=5, observation=Misclassified()),
        datasets.make_dynamic_survey,
    ),
}


def test_no_family_is_left_out():
    assert set(families.__all__) <= {*SURVEYS, "Community"}  # The loss is of one species.


@pytest.mark.parametrize("name", SURVEYS)
def test_gradients_match_finite_differences(name):
    family, make = SURVEYS[name]
    y = make(30, random_state=0)[1].astype(float)
    cells = y.iloc if hasattr(y, "iloc") else y
    cells[0], cells[1, 1] = np.nan, np.nan
    likelihood, rng = Likelihood(y, family), np.random.default_rng(0)
    at = {process: rng.normal(0, 0.7, shape) for process, shape in likelihood.shapes.items()}
    found = likelihood(at)
    assert found.log_likelihood[0] == pytest.approx(0, abs=1e-12)
    for process, values in at.items():
        step = 1e-5 * rng.normal(size=values.shape)
        above, below = (
            likelihood(at | {process: values + s * step}).log_likelihood for s in (1, -1)
        )
        by_site = (found.gradients[process] * step).reshape(30, -1).sum(axis=1)
        assert_allclose(by_site.sum(), (above - below).sum() / 2, rtol=1e-5)
        assert (found.curvatures[process] >= 0).all()


def test_it_is_the_likelihood_of_the_estimators(survey):
    X, y = survey
    model = OccupancyMLE("elev", "1").fit(X, y)
    (intercept, slope), detection = model.params_["occupancy"], model.params_.iloc[-1]
    found = Likelihood(y)({"occupancy": intercept + slope * X["elev"], "detection": detection})
    assert found.log_likelihood.sum() == pytest.approx(model.log_likelihood_)
    assert_allclose(
        [found.gradients["occupancy"] @ X["elev"], found.gradients["detection"]], 0, atol=1e-4
    )
    # Were the states known, each curvature would be that of a logistic regression.
    psi, p, presence = model.predict(X), expit(detection), model.predict_presence(X, y)
    assert_allclose(found.curvatures["occupancy"], psi * (1 - psi))
    assert found.curvatures["detection"] == pytest.approx(p * (1 - p) * presence @ y.count(axis=1))


@pytest.mark.parametrize(
    ("predictors", "message"),
    [
        ({"occupancy": 0.0}, "each of occupancy, detection"),
        ({"occupancy": 0.0, "detection": np.zeros((2, 3))}, r"shape \(2, 3\)"),
        ({"occupancy": [0.0, np.nan, 0.0], "detection": 0.0}, "not finite at 1"),
        ({"occupancy": 0.0, "detection": 0.0, "size": 0.0}, "size"),
    ],
)
def test_bad_predictors_are_refused(predictors, message):
    with pytest.raises(ValueError, match=message):
        Likelihood([[1, 0], [0, 0], [0, 1]])(predictors)
