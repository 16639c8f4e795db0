import numpy as np
import pytest

from occusk import OccupancyMLE
from occusk.datasets import make_survey
from occusk.inspection import permutation_importance


def test_a_covariate_matters_only_in_the_process_it_drives():
    effects = {"occupancy": {"elev": 1.5, "noise": 0.0}, "detection": {"wind": -1.0}}
    X, y = make_survey(800, 3, **effects, missed=0.3, random_state=0)
    X[["wind1", "wind2", "wind3"]] = X.filter(like="wind").where(np.isfinite(y))
    model = OccupancyMLE("elev + noise", "wind + elev + visit").fit(X, y)
    found = permutation_importance(model, X, y, random_state=0)["importance"]
    real = [("occupancy", "elev"), ("detection", "wind")]
    assert found[real].min() > 0.1
    assert found.drop(real).abs().max() < 0.01


def test_it_equals_shuffling_all_the_visit_columns_together():
    X, y = make_survey(100, 3, random_state=0)
    model = OccupancyMLE("elev", "wind + I(wind^2)").fit(X, y)
    found = permutation_importance(model, X, y, process="detection", n_repeats=1, random_state=5)
    shuffled = X.copy()
    shuffled.iloc[:, 2:] = X.to_numpy()[np.random.default_rng(5).permutation(100), 2:]
    assert found["importance"].item() == pytest.approx(model.score(X, y) - model.score(shuffled, y))


def test_a_covariate_that_is_the_same_at_every_site_has_no_importance():
    X, y = make_survey(200, 3, missed=0.25, random_state=0)
    X = X.assign(day1=-1.5, day2=0.0, day3=1.5)
    y[::2, 0] *= 0
    found = permutation_importance(OccupancyMLE("1", "day").fit(X, y), X, y, random_state=0)
    assert found["importance"].item() == 0
