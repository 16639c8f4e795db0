import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from occusk.exceptions import DataWarning
from occusk.io import from_camera_records


def records(*rows):
    return pd.DataFrame(rows, columns=["site", "species", "time"])


def cameras(*rows):
    return pd.DataFrame(rows, columns=["site", "start", "end"])


FOX = records(("A", "fox", "2024-05-03 23:59"), ("A", "fox", "2024-05-06 00:00"))
WEEK = cameras(("A", "2024-05-01", "2024-05-07"))


@pytest.mark.parametrize(
    "deployments",
    [
        cameras(("A", "2024-05-01", "2024-05-03"), ("A", "2024-05-06", "2024-05-07")),
        WEEK.assign(
            Problem1_from="2024-05-04", Problem1_to="2024-05-05", Problem2_from=nan, Problem2_to=nan
        ),
    ],
)
def test_days_with_the_camera_off_are_nan(deployments):
    assert_array_equal(
        from_camera_records(FOX, deployments, occasion_days=1).y, [[0, 0, 1, nan, nan, 1, 0]]
    )
    survey = from_camera_records(FOX, deployments, occasion_days=2, min_effort=1)
    assert_array_equal(survey.X[survey.visit_covariates["effort"]], [[2, 1, 1, 1]])
    assert_array_equal(survey.X[survey.visit_covariates["date"]], [[122, 124, 126, 128]])
    thinned = from_camera_records(FOX, deployments, occasion_days=2, min_effort=2)
    assert_array_equal(thinned.y, [[0, nan, nan, nan]])


def test_a_site_without_records_is_zero_where_a_camera_ran_and_nan_where_none_did():
    sites = pd.DataFrame({"site": list("DCBA"), "elev": [4, 3, 2, 1]})
    deployments = cameras(*((site, "2024-05-01", "2024-05-07") for site in "ABC"))
    seen = records(("C", "fox", "2024-05-02 10:00"), ("A", "fox", "2024-05-02"))
    X, y = from_camera_records(seen, deployments, covariates=sites)
    assert_array_equal(y.loc[list("ABCD")], [[1], [0], [1], [nan]])
    assert X.elev.to_dict() == {"A": 1, "B": 2, "C": 3, "D": 4}


@pytest.mark.parametrize("seed", range(6))
def test_histories_and_effort_agree_with_counting_hour_by_hour(seed):
    rng = np.random.default_rng(seed)
    hours, zero = int(rng.choice([12, 24, 72, 168])), pd.Timestamp("2024-03-01")
    running, seen = np.zeros((4, 1008)), np.zeros((4, 2, 1008))
    spans, rows = [], []
    for site in np.repeat(range(4), 2):
        start, end = np.sort(rng.choice(1000, 2, replace=False))
        running[site, start:end] += 1
        spans.append((site, *(f"{zero + pd.Timedelta(hours=h)}" for h in (start, end))))
        for kind, hour in enumerate(rng.integers(start, end, 4)):
            seen[site, kind % 2, hour] = 1
            rows.append((site, "ab"[kind % 2], zero + pd.Timedelta(hours=hour + 0.5)))
    survey = from_camera_records(
        records(*rows),
        cameras(*spans),
        species="all",
        occasion_days=hours / 24,
        first_occasion=zero,
    )
    effort = running.reshape(4, -1, hours).sum(axis=2) / 24
    n = np.flatnonzero(effort.any(axis=0))[-1] + 1
    expected = np.where(effort[:, None] > 0, seen.reshape(4, 2, -1, hours).max(axis=3), nan)
    assert_allclose(survey.X[survey.visit_covariates["effort"]], effort[:, :n])
    assert_array_equal(survey.y, expected[..., :n].reshape(4, -1))


def test_times_with_zones_are_put_on_the_clock_of_the_site():
    deployments = cameras(("A", "2024-05-01T12:00:00+10:00", "2024-05-03T02:00:00Z"))
    late = records(("A", "fox", "2024-05-01T15:00:00Z"))
    survey = from_camera_records(late, deployments, occasion_days=1)
    assert_array_equal(survey.y, [[0, 1, 0]])
    assert_array_equal(survey.X[survey.visit_covariates["effort"]], [[0.5, 1, 0.5]])
    with pytest.raises(ValueError, match="utc_offset="):
        from_camera_records(late, WEEK)
    assert from_camera_records(late, WEEK, occasion_days=1, utc_offset=10).y.y2["A"] == 1


def test_date_and_time_may_be_in_two_columns():
    seen = pd.DataFrame({"Station": "A", "Species": "fox", "Date": ["13/05/2024"], "Time": "13:00"})
    deployments = pd.DataFrame(
        {"Station": ["A"], "Setup_date": "13/05/2024", "Retrieval_date": "13/05/2024"}
    )
    assert_array_equal(from_camera_records(seen, deployments, occasion_days=0.5).y, [[0, 1]])


def test_a_record_outside_its_deployment_is_reported_and_left_out():
    seen = records(("A", "fox", "2024-05-08 00:00"), ("A", "fox", "2004-05-02 10:00"))
    with pytest.warns(DataWarning, match="2 of 2 records were left out"):
        assert_array_equal(from_camera_records(seen, WEEK).y, [[0]])


@pytest.mark.parametrize(
    ("seen", "deployments", "options", "message"),
    [
        (records(("a", "fox", "2024-05-02")), WEEK, {}, "not in the deployments: a"),
        (records(("A", "fox", "soon")), WEEK, {}, "row 1 of the records is 'soon'"),
        (FOX, cameras(("A", "2024-05-07", "2024-05-01")), {}, "a start and then an end"),
        (FOX, WEEK, {"occasion_days": 0}, "occasion_days must"),
        (FOX, WEEK, {"first_occasion": "2025-01-01"}, "ends before"),
        (FOX, None, {}, "deployments="),
    ],
)
def test_bad_input_is_refused_with_the_cause(seen, deployments, options, message):
    with pytest.raises(ValueError, match=message):
        from_camera_records(seen, deployments, **options)


def test_times_may_be_spreadsheet_serial_numbers():
    seen = records(("A", "fox", 45415.75))
    assert_array_equal(from_camera_records(seen, WEEK, occasion_days=2).y, [[0, 1, 0, 0]])


def test_a_record_that_counts_no_animal_is_no_detection():
    cameras = pd.DataFrame({"site": list("ABC"), "start": "2024-05-01", "end": "2024-05-02"})
    records = pd.DataFrame(
        {"site": list("ABC"), "species": "fox", "time": "2024-05-01 23:10", "Count": [0, 2, None]}
    )
    assert from_camera_records(records, cameras).y["y1"].tolist() == [0, 1, 1]
