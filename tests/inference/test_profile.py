import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import bernoulli, chi2
from sklearn.pipeline import make_pipeline

from occusk import OccupancyMLE, PenalizedOccupancy
from occusk.datasets import make_survey
from occusk.exceptions import BoundaryWarning
from occusk.inference import profile_interval
from occusk.preprocessing import VisitScaler


def fall_at(model, X, y, position, value):
    """Maximise over the other coefficients with another optimiser."""
    encoded = model._fit.encode(X, y)

    def loss(rest):
        return (
            -model._fit.with_coefficients(np.insert(rest, position, value))
            .site_scores(encoded)
            .sum()
        )

    return model.log_likelihood_ + minimize(loss, np.delete(model.params_.to_numpy(), position)).fun


@pytest.mark.parametrize(("link", "level"), [("logit", 0.95), ("cloglog", 0.8)])
def test_the_likelihood_falls_by_the_right_amount_at_each_limit(survey, link, level):
    X, y = (part.head(120) for part in survey)
    model = OccupancyMLE("elev", "1", link=link).fit(X, y)
    limits = profile_interval(model, X, y, level=level)
    assert ((limits["lower"] < limits["estimate"]) & (limits["estimate"] < limits["upper"])).all()
    for position, (_, row) in enumerate(limits.iterrows()):
        for value in row[["lower", "upper"]]:
            fall = fall_at(model, X, y, position, value)
            assert fall == pytest.approx(chi2.ppf(level, 1) / 2, abs=1e-5)


def test_a_side_that_the_data_do_not_bound_is_infinite():
    y = np.vstack([np.eye(3), np.zeros((7, 3))])
    with pytest.warns(BoundaryWarning):
        model = OccupancyMLE().fit(None, y)
    limits = profile_interval(model, None, y).iloc[0]
    assert limits["upper"] == np.inf
    assert fall_at(model, None, y, 0, limits["lower"]) == pytest.approx(1.920729, abs=1e-5)


def test_a_limit_is_infinite_however_the_walk_passes_the_horizon():
    X, y = make_survey(30, 6, missed=0.15, random_state=9)
    model = OccupancyMLE("elev * forest", "visit").fit(X, y)
    assert profile_interval(model, X, y)["upper"].iloc[0] == np.inf


@pytest.mark.parametrize("nudge", [0, 1e-9, 2e-9])
def test_a_limit_that_stops_short_on_a_sharp_edge_is_called_rough(nudge):
    X, y = make_survey(15, 3, missed=0.15, random_state=251)
    X["elev"] = X["elev"] * 400 + 1500 + nudge
    model = OccupancyMLE("elev + I(elev^2)", "1").fit(X, y)

    # Occupancy that steps from 0 to 1 at 1,240 m is inside the interval. Any multiple of
    # (elev - 1240)(elev - 100) or (elev - 1240)(3000 - elev) gives it, so no side is bounded.
    seen = y[(X[["elev"]] > 1240).to_numpy() & ~np.isnan(y)]
    assert seen.sum() == np.nansum(y)
    assert model.log_likelihood_ - bernoulli.logpmf(seen, seen.mean()).sum() < 1.92

    with pytest.warns(BoundaryWarning, match="rough") as caught:
        limits = profile_interval(model, X, y).loc["occupancy", ["lower", "upper"]]
    # Rounding decides which sides lose that ridge, but none may do so in silence.
    for (term, side), limit in limits.stack().items():
        assert np.isinf(limit) != (f"occupancy {term} ({side})" in str(caught[0].message))


def test_limits_follow_the_units_through_a_pipeline(survey):
    X, y = survey
    X["elev"] *= 1000
    plain = profile_interval(OccupancyMLE("elev").fit(X, y), X, y).iloc[1]
    pipeline = make_pipeline(VisitScaler(["wind"]), OccupancyMLE("elev")).fit(X, y)
    scaled = profile_interval(pipeline, X, y).iloc[1]
    assert scaled.to_numpy() == pytest.approx(plain.to_numpy() * X["elev"].std(), rel=1e-5)


def test_other_data_and_other_estimators_are_refused(survey):
    X, y = survey
    with pytest.raises(ValueError, match="do not maximise"):
        profile_interval(OccupancyMLE("elev").fit(X, y), X[:100], y[:100])
    with pytest.raises(ValueError, match="bootstrap"):
        profile_interval(PenalizedOccupancy("elev").fit(X, y), X, y)
