"""An offset of c·x must only take c from the slope of x, in every estimator and tool."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import occusk
from occusk import BayesianOccupancy, PenalizedOccupancy
from occusk.datasets import make_dynamic_survey, make_survey
from occusk.exceptions import DataWarning
from occusk.families import Dynamic
from occusk.inference import bootstrap, goodness_of_fit, occupied_sites, profile_interval

X, Y = make_survey(400, 4, random_state=0)
X = X.assign(east=np.arange(400) % 20, north=np.arange(400) // 20)
PLAIN = {"occupancy": "elev", "detection": "wind"}
SHIFTED = {"occupancy": "elev + offset(0.7 * elev)", "detection": "wind + offset(1 - wind)"}
SHIFT = [0, 0.7, 1, -1]
BRIEF = {"n_chains": 2, "n_warmup": 200, "n_draws": 500, "random_state": 0}
VAGUE = {"prior_variance": 100}
GRID = {"coordinates": ["east", "north"]}
#: With the allowed difference, in standard errors. Priors move with the offset; draws differ.
ESTIMATORS = {
    "mle": (occusk.OccupancyMLE(), 1e-4),
    "probit": (occusk.OccupancyMLE(link="probit"), 1e-4),
    "two links": (occusk.OccupancyMLE(link={"detection": "cloglog"}), 1e-4),
    "penalized": (occusk.PenalizedOccupancy(alpha=1e-7), 1e-4),
    "gam": (occusk.OccupancyGAM(), 1e-4),
    "two-stage": (occusk.TwoStageOccupancy(), 1e-4),
    "variational": (occusk.VariationalOccupancy(**VAGUE, random_state=0), 0.1),
    **{
        sampler: (occusk.BayesianOccupancy(sampler=sampler, **VAGUE, **BRIEF), 0.3)
        for sampler in ("auto", "nuts", "polya-gamma", "drum")
    },
    "albert-chib": (
        occusk.BayesianOccupancy(sampler="albert-chib", link="probit", **VAGUE, **BRIEF),
        0.3,
    ),
    "spatial": (occusk.SpatialOccupancy(**GRID, **VAGUE, **BRIEF), 0.4),
    "autologistic": (occusk.AutologisticOccupancy(**GRID, **BRIEF | {"n_chains": 1}), 0.4),
}


def pair(estimator):
    return (clone(estimator).set_params(**terms).fit(X, Y) for terms in (PLAIN, SHIFTED))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::occusk.exceptions.IdentifiabilityWarning")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_offset_moves_the_coefficients_and_no_prediction(name):
    if name == "polya-gamma":
        pytest.importorskip("polyagamma")
    estimator, allowed = ESTIMATORS[name]
    plain, shifted = pair(estimator)
    terms = [("occupancy", "Intercept"), ("occupancy", "elev")]
    terms += [("detection", "Intercept"), ("detection", "wind")]
    se = plain.standard_errors_[terms].fillna(0.1)
    assert_allclose((plain.params_[terms] - shifted.params_[terms] - SHIFT) / se, 0, atol=allowed)
    for method, data in ("predict", [X]), ("predict_detection", [X]), ("predict_presence", [X, Y]):
        found = (getattr(model, method)(*data) for model in (plain, shifted))
        assert np.abs(np.subtract(*found)).mean() < 0.05 * allowed
    assert shifted.score(X, Y) == pytest.approx(plain.score(X, Y), abs=0.05 * allowed)


def test_the_tools_keep_the_offset():
    plain, shifted = pair(occusk.OccupancyMLE())
    options = {"n_resamples": 40, "random_state": 0}
    tools = [
        lambda m: m.sample(X, random_state=0),
        lambda m: m.predict_interval(X, "detection"),
        lambda m: bootstrap(m, X, Y, **options).samples - m.params_.to_numpy(),
        lambda m: bootstrap(m, X, Y, parametric=True, **options).samples - m.params_.to_numpy(),
        lambda m: profile_interval(m, X, Y).upper - m.params_,
        lambda m: goodness_of_fit(m, X, Y, **options).c_hat,
        lambda m: occupied_sites(m, X, Y, random_state=0).estimate,
    ]
    for tool in tools:
        assert_allclose(tool(shifted), tool(plain), atol=1e-4)


def test_a_change_of_season_takes_an_offset():
    data = make_dynamic_survey(300, 4, 3, random_state=0)
    plain, shifted = (
        occusk.OccupancyMLE("1", "1", family=Dynamic(4, extinction=formula)).fit(*data)
        for formula in ("snow", "snow + offset(2 * snow)")
    )
    assert_allclose(plain.params_ - shifted.params_, [0, 0, 0, 2, 0], atol=1e-5)


@pytest.mark.parametrize("kind", [occusk.EMOccupancy, occusk.NaiveOccupancy])
def test_a_classifier_refuses_an_offset(kind):
    with pytest.raises(ValueError, match="takes no offset"):
        kind("elev + offset(elev)").fit(X, Y)


@pytest.mark.parametrize("kind", [BayesianOccupancy, PenalizedOccupancy])
def test_an_area_in_square_metres_is_standardised_or_warned_of(kind):
    X, y = make_survey(60, 4, random_state=0)
    area = np.random.default_rng(0).uniform(0.8, 1.25, 60)
    model = kind("elev + offset(log(area))", "wind", standardize=True)
    model.set_params(**{"penalty": "bayes"} if kind is PenalizedOccupancy else {"random_state": 0})
    near, far = (model.fit(t := X.assign(area=k * area), y).predict(t) for k in (1, 1e6))
    np.testing.assert_allclose(far, near, atol=0.01)
    assert 0.5 < far.mean() < 0.7
    with pytest.warns(DataWarning, match="scale of an offset"):
        model.set_params(standardize=False).fit(X.assign(area=1e6 * area), y)
