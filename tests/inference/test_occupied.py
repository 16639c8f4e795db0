import numpy as np
import pytest

from occusk import OccupancyMLE, PenalizedOccupancy
from occusk.datasets import make_survey
from occusk.exceptions import BoundaryWarning
from occusk.inference import occupied_sites

CONSTANT = {"occupancy": {"Intercept": 0.0}, "detection": {"Intercept": -0.7}}


def test_the_interval_covers_the_true_count():
    covered = 0
    for seed in range(150):
        _, y, truth = make_survey(150, 4, **CONSTANT, return_truth=True, random_state=seed)
        count = occupied_sites(OccupancyMLE().fit(None, y), None, y, level=0.9, n_draws=200)
        covered += count["lower"] <= truth.occupied.sum() <= count["upper"]
    assert 0.85 <= covered / 150 <= 0.97


@pytest.mark.parametrize("estimator", [OccupancyMLE, PenalizedOccupancy])
def test_the_error_includes_that_of_the_coefficients(estimator):
    _, y = make_survey(300, 3, **CONSTANT, random_state=0)
    model = estimator().fit(None, y)
    count, presence = occupied_sites(model, None, y), model.predict_presence(None, y)
    assert count["estimate"] == pytest.approx(presence.sum())
    assert count["se"] > 1.5 * np.sqrt(presence @ (1 - presence))


def test_a_boundary_fit_spans_all_that_is_possible():
    y = np.vstack([np.eye(3), np.zeros((7, 3))])
    with pytest.warns(BoundaryWarning):
        count = occupied_sites(OccupancyMLE().fit(None, y), None, y)
    assert (count["lower"], count["upper"]) == (3, 10)


@pytest.mark.filterwarnings("ignore::occusk.exceptions.OccuskWarning")
@pytest.mark.parametrize("seed", range(12))
def test_the_count_is_never_below_the_number_seen(seed):
    X, y = make_survey(15, 2, missed=0.2, random_state=seed)
    X.iloc[:2, 0] = X.iloc[2:5, 2] = np.nan
    count = occupied_sites(OccupancyMLE("elev", "wind").fit(X, y), X, y, n_draws=100)
    seen = (y == 1).any(axis=1).sum()
    assert seen == count["detected"] <= count["lower"] <= count["estimate"] + 1e-6
    assert count["estimate"] - 1e-6 <= count["upper"] <= 15


def test_frequencies_count_as_sites():
    histories, counts = np.array([[1, 1, 0], [1, 0, 0], [0, 0, 0], [1, 1, 1]]), [10, 10, 70, 10]
    model = OccupancyMLE().fit(None, histories, counts)
    count = occupied_sites(model, None, histories, sample_weight=counts)
    listed = occupied_sites(model, None, histories.repeat(counts, axis=0), sample_weight=1)
    assert count.to_numpy() == pytest.approx(listed.to_numpy(), abs=1)
    assert count["estimate"] == pytest.approx(100 * model.predict(None)[0])
