"""Ordinary input that could give a wrong answer gets the right one, or a warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from occusk import BayesianOccupancy, OccupancyGAM, OccupancyMLE, PenalizedOccupancy
from occusk.comparison import average_models, compare_estimators, rank_models
from occusk.datasets import make_count_survey
from occusk.exceptions import DataWarning, IdentifiabilityWarning
from occusk.families import RoyleNichols, SingleSeason
from occusk.inference import cumulative_detection
from occusk.observations import Counts, Observation, check_observation
from tests.observations.models import Binomial, Loudness, Waiting

COUNTS = SingleSeason(observation=Counts())
RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": RNG.normal(size=150), "g": np.arange(150) % 15})
Z = (RNG.random(150) < 0.5 + 0.3 * np.tanh(X["x"])).to_numpy()[:, None] * np.ones(4, dtype=int)
Y = Z * RNG.poisson(4, Z.shape)


def fit(observation, y, occupancy="1", family=SingleSeason):
    return OccupancyMLE(occupancy, "1", family=family(observation=observation)).fit(X, y)


@pytest.mark.parametrize(
    ("observation", "y"),
    [(Counts(), Y), (Loudness(), RNG.normal(-1.5 * Z, 1))],
    ids=["log", "identity"],
)
def test_an_average_keeps_the_scale_of_detection(observation, y):
    fits = [fit(observation, y, terms) for terms in ("x", "1")]
    average = average_models(fits)
    np.testing.assert_allclose(
        average.predict_detection(X), fits[0].predict_detection(X), rtol=0.01
    )
    tables = [each.predict_interval(X[:1], "detection") for each in (average, fits[0])]
    np.testing.assert_allclose(*tables, rtol=0.02)


def test_rates_are_averaged_with_rates_only():
    y = Z * np.random.default_rng(1).negative_binomial(2, 0.4, Z.shape)
    poisson, clustered = fit(Counts(), y), fit(Counts("negative-binomial"), y)
    average = average_models([poisson, clustered], weights=[1, 1])
    np.testing.assert_allclose(average.predict(X), (poisson.predict(X) + clustered.predict(X)) / 2)
    with pytest.raises(ValueError, match="what a visit records"):
        average_models([poisson, fit(None, y > 0)], weights=[1, 1])


def test_likelihoods_of_counts_and_of_detections_are_not_compared():
    models = {"counts": OccupancyMLE("x", "1", family=COUNTS), "plain": OccupancyMLE("1", "1")}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = compare_estimators(models, X, Y, cv=2).set_index("estimator")
    assert any("read y differently" in str(each.message) for each in caught)
    assert np.isnan(table.loc["plain", "log_likelihood_diff"])
    assert table.loc["plain", "brier_diff"] > 0


class Uncensored(Waiting):
    """It scores a visit without a detection as if the detection had come at the last moment."""

    def log_probability(self, y, state, rate):
        return np.where(state > 0, np.log(rate) - rate * y, np.where(y >= 60, 0, -np.inf))

    def sample(self, state, rng, rate):
        return np.where(state > 0, np.minimum(rng.exponential(1 / rate), 60), 60)


def test_a_fault_that_shows_only_at_small_rates_is_found():
    with pytest.raises(ValueError, match="y = 60 in a share"):
        check_observation(Uncensored())
    y = Uncensored().sample(Z, np.random.default_rng(0), np.full(Z.shape, 0.01))
    with pytest.warns(IdentifiabilityWarning, match="Those are the fitted values"):
        fit(Uncensored(), y)


def test_a_model_of_two_states_is_refused_for_numbers_of_animals():
    class TwoStates(Binomial):
        def log_probability(self, y, state, detection):
            return stats.bernoulli.logpmf(y, np.where(state == 1, detection, 0))

        def sample(self, state, rng, detection):
            return rng.binomial(1, np.where(state == 1, detection, 0))

    with pytest.raises(ValueError, match="number of animals"):
        fit(TwoStates(), Y > 3, family=RoyleNichols)


@pytest.mark.filterwarnings("ignore::occusk.exceptions.BoundaryWarning")
def test_any_model_of_counts_warns_of_plain_detections():
    rng = np.random.default_rng(0)
    y = rng.binomial(rng.poisson(2, (150, 1)), 0.3, Z.shape) > 0
    with pytest.warns(IdentifiabilityWarning, match="only 0 and 1"):
        fit(Binomial(), y, family=RoyleNichols)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_draws_with_swapped_states_warn():
    class Noisy(Observation):
        links = {"detection": "log", "noise": "log"}  # noqa: RUF012

        def log_probability(self, y, state, detection, noise):
            return Counts().log_probability(y, 1, np.where(state, detection, noise))

        def sample(self, state, rng, detection, noise):
            return rng.poisson(np.where(state, detection, noise))

    y = np.random.default_rng(0).poisson(np.where(Z[:50], 3, 0.3))
    family = SingleSeason(observation=Noisy())
    with pytest.warns(IdentifiabilityWarning, match="which sites are the occupied ones"):
        BayesianOccupancy(family=family, n_draws=200, random_state=0).fit(None, y)


def test_a_penalty_warns_of_the_units_of_the_records():
    class Seconds(Waiting):
        def log_probability(self, y, state, rate):
            return super().log_probability(y / 1e5, state, rate * 1e5) - np.log(1e5) * (y < 1e6)

        def sample(self, state, rng, rate):
            return 1e5 * super().sample(state, rng, rate * 1e5)

    y = Seconds().sample(Z, np.random.default_rng(0), np.full(Z.shape, 2e-7))
    family = SingleSeason(observation=Seconds())
    with pytest.warns(DataWarning, match="the scale of the records matters"):
        PenalizedOccupancy(family=family, penalty="bayes").fit(None, y)


def test_a_rate_averaged_over_groups_has_the_error_of_their_spread():
    rng = np.random.default_rng(0)
    groups = pd.DataFrame({"g": np.arange(240) % 120})
    y = rng.poisson(np.exp(4 + rng.normal(size=120))[groups["g"], None], (240, 2))
    y[::5] = 0
    model = OccupancyMLE("1", "(1 | g)", family=COUNTS, integration="laplace").fit(groups, y)
    row = model.predict_interval(groups[:1], "detection", groups="averaged").iloc[0]
    # With such large counts the effects are known, so the variance is that for a lognormal mean.
    variance, n = model.variance_components_["estimate"].iloc[0] ** 2, 96
    expected = np.sqrt(variance / n + variance**2 / (2 * n))
    assert row["se"] / row["estimate"] == pytest.approx(expected, rel=0.03)


def test_conditional_and_marginal_criteria_warn():
    y = np.random.default_rng(0).random(Z.shape) < Z * (0.2 + 0.04 * X[["g"]].to_numpy())
    fits = [OccupancyGAM("1", term).fit(X, y) for term in ("re(g)", "re(g, lam=1)")]
    with pytest.warns(DataWarning, match="cannot be compared"):
        rank_models(fits)


def test_a_visit_without_effort_has_no_prediction():
    X, y = make_count_survey(80, random_state=0)
    y = y.astype(float)
    X.loc[X.index[:5], "days2"], y[:5, 1] = 0.0, np.nan
    model = OccupancyMLE("elev", "offset(log(days))", family=COUNTS).fit(X, y)
    np.testing.assert_array_equal(np.isnan(model.predict_detection(X)), np.isnan(y))
    assert "detection" in str(model.describe())
    # The chance of a detection at an occupied site needs no covariate of occupancy.
    chance = cumulative_detection(model, pd.DataFrame({"days": [2.0]}), 3)["estimate"].iloc[0]
    rate = np.exp(model.params_["detection", "Intercept"])
    assert chance == pytest.approx(1 - np.exp(-6 * rate))


def test_numbers_of_animals_beyond_the_bound_warn():
    rng = np.random.default_rng(0)
    y = rng.random(Z.shape) > 0.7 ** rng.poisson(np.exp(0.7 * X[["x"]]))
    model = OccupancyMLE("x", "1", family=RoyleNichols()).fit(X, y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.predict_states(pd.DataFrame({"x": [12.0]}))
    assert any("cut off at 200" in str(each.message) for each in caught)


def test_two_random_intercepts_for_the_same_groups_warn():
    with pytest.warns(IdentifiabilityWarning, match="two random intercepts"):
        OccupancyMLE("(1 | g) + (1 + x | g)", "1")._encode(X, Y > 0, None)
