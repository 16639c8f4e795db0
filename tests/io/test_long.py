import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from occusk.exceptions import DataWarning
from occusk.io import from_long

ROWS = pd.DataFrame(
    {
        "site": ["A", "A", "C", "C"],
        "visit": [2, 1, 1, 3],
        "detected": [1, 0, 0, 1],
        "observer": ["7", "Ann", "Bo", "Ann"],
        "wind": [2.5, 1.0, 0.0, 4.0],
        "forest": [0.3, 0.3, 0.8, nan],
    }
)
SITES = pd.DataFrame({"site": ["C", "B", "A"], "elev": [300, 200, 100]})


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_text_and_numbers_keep_their_types(library):
    survey = from_long(pytest.importorskip(library).DataFrame(ROWS.to_dict("list")))
    X, y = survey
    assert_array_equal(y, [[0, 1, nan], [0, nan, 1]])
    assert_array_equal(X[survey.visit_covariates["wind"]], [[1, 2.5, nan], [0, nan, 4]])
    assert X.wind1.dtype == float
    assert X.loc["A", ["observer1", "observer2"]].tolist() == ["Ann", "7"]
    assert pd.isna(X.observer3["A"])
    assert X.forest.tolist() == [0.3, 0.8]


def test_a_site_without_records_is_zero_where_surveyed_and_nan_where_not():
    records = pd.DataFrame({"site": ["C", "A"], "visit": [1, 2]})
    made = pd.DataFrame({"site": list("AABCC"), "visit": [1, 2, 2, 1, 2], "wind": [1, 2, 3, 4, 5]})
    X, y = from_long(records, visits=made, covariates=SITES)
    assert_array_equal(y.loc[["A", "B", "C"]], [[0, 1], [nan, 0], [1, 0]])
    assert X.elev.to_dict() == {"A": 100, "B": 200, "C": 300}
    assert X.wind2.to_dict() == {"A": 2, "B": 3, "C": 5}
    assert from_long(ROWS, covariates=SITES).y.loc["B"].isna().all()
    with pytest.raises(ValueError, match=r"Site 'A', visit '2' .* is not in the visits"):
        from_long(records, visits=made.drop(index=1))


@pytest.mark.parametrize("declared", [None, ["forest"]])
def test_a_site_covariate_with_two_values_at_a_site_is_refused(declared):
    rows = ROWS.assign(forest=[0.30, 0.31, 0.8, 0.8])
    with pytest.raises(
        ValueError, match=r"'forest' has more than one value at site 'A' \(0.3, 0.31"
    ):
        from_long(rows, site_covariates=declared)
    assert from_long(rows, visit_covariates=["forest"]).X.forest1["A"] == 0.31


def test_dates_order_the_visits_and_become_a_covariate():
    dates = ["13/02/2023", "02/01/2023", "01/03/2023", "05/01/2023"]
    X, y = from_long(ROWS.drop(columns="visit").assign(date=dates))
    assert_array_equal(y, [[0, 1], [1, 0]])
    assert_array_equal(X[["date1", "date2"]], [[2, 44], [5, 60]])


@pytest.mark.parametrize("labels", [["V10", "V2"], ["August", "May"], [10, 9]])
def test_labels_of_visits_have_their_natural_order(labels):
    rows = pd.DataFrame({"site": "A", "visit": labels, "y": [1, 0]})
    assert_array_equal(from_long(rows).y, [[0, 1]])


def test_a_repeated_visit_is_refused():
    rows = ROWS.assign(visit=[1, 1, 1, 2])
    with pytest.raises(ValueError, match="Site 'A' has visit '1' a second time on row 2"):
        from_long(rows)
    assert_array_equal(from_long(rows, visit=False).y, [[1, 0], [0, 1]])


def test_a_bad_detection_is_named_with_its_site_and_visit():
    with pytest.raises(ValueError, match=r"site 'C', visit '3' .* is '0\.5'"):
        from_long(ROWS.assign(detected=[1, 0, 0, 0.5]))


def test_thinning_draws_evenly_keeps_the_order_and_moves_covariates_along():
    order = np.tile(np.arange(10), 400)
    rows = pd.DataFrame({"site": np.repeat(range(400), 10), "y": order % 2, "order": order})[:-8]
    survey = from_long(rows, max_visits=3)
    kept = survey.X.to_numpy()
    assert_array_equal(kept[-1], [0, 1, nan])
    assert_array_equal(survey.y, kept % 2)
    assert (np.diff(kept[:-1]) > 0).all()
    # Each visit is kept 120 times in expectation, with a standard deviation of 9.
    assert np.abs(np.bincount(kept[:-1].astype(int).ravel()) - 120).max() < 32
    assert from_long(rows, max_visits=3).X.equals(survey.X)
    assert not from_long(rows, max_visits=3, random_state=1).X.equals(survey.X)


def test_a_species_without_a_row_was_not_detected_on_a_visit_made(read):
    text = (
        "site,visit,species,sex,wind\nA,1,fox,m,3\nA,1,owl,f,3\nA,2,,,1\nB,2,owl,f,4\nB,2,owl,m,4"
    )
    survey = read(text, species="all")
    assert_array_equal(survey.y["fox"], [[1, 0], [nan, 0]])
    assert_array_equal(survey.y["owl"], [[1, 0], [nan, 1]])
    assert list(survey.X.columns) == ["wind1", "wind2"]
    assert_array_equal(read(text, species="Fox").y, survey.y["fox"])
    with pytest.raises(ValueError, match="'wolf' is not among those found: fox, owl"):
        read(text, species="wolf")


def test_species_may_each_have_a_column():
    _, y = from_long(ROWS.assign(owl=[0, 0, 3, nan]), detections=["detected", "owl"])
    assert_array_equal(y["owl"], [[0, 0, nan], [3, nan, nan]])
    assert_array_equal(y["detected"], from_long(ROWS).y)


def test_records_with_no_absences_are_reported():
    with pytest.warns(DataWarning, match="visits="):
        from_long(pd.DataFrame({"site": ["A", "B"], "visit": [1, 2], "species": "fox"}))


def test_a_coordinate_named_y_is_not_the_detections(read):
    rows = ROWS.assign(x=[0, 0, 5, 5], y=[0, 0, 7, 7])
    for survey in (from_long(rows), read(rows.to_csv())):
        assert_array_equal(survey.y, [[0, 1, nan], [0, nan, 1]])
        assert survey.X["y"].tolist() == [0, 7]


def test_ids_that_differ_only_in_case_are_reported():
    with pytest.warns(DataWarning, match="both 'A' and 'a'"):
        from_long(ROWS.assign(site=["A", "a", "C", "C"]))


def test_a_list_of_species_can_be_declared_to_hold_only_detections(read):
    text = "site,visit,species,adult\nA,1,fox,0\nA,1,owl,1\nA,2,owl,0\n"
    with pytest.warns(DataWarning, match="Only visits with a record"):
        assert_array_equal(read(text, species="fox", detections=False).y, [[1, 0]])
    assert_array_equal(read(text, species="owl", detections="adult").y, [[1, 0]])


def test_a_blank_row_among_written_zeros_is_not_silently_a_visit(read):
    text = "site,visit,species,detected\nA,1,fox,1\nA,2,NA,NA\nB,1,fox,0\nB,2,fox,1\n"
    with pytest.warns(DataWarning, match="line 3 .* visits that found nothing"):
        assert_array_equal(read(text).y, [[1, 0], [0, 1]])
