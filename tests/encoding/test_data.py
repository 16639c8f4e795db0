"""How X and y are read, seen through a fit."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from occusk import OccupancyMLE
from occusk.datasets import make_survey
from occusk.exceptions import DataWarning

WIND = ["wind1", "wind2", "wind3", "wind4"]


def fit(X, y, occupancy="elev + habitat", detection="wind + elev", **options):
    return OccupancyMLE(occupancy, detection, **options).fit(X, y)


def test_every_kind_of_table_gives_the_same_fit(survey):
    X, y = survey
    expected = fit(X, y).params_.to_numpy()
    by_position = {"visit_covariates": {"wind": [2, 3, 4, 5]}}
    fits = [
        fit(pl.DataFrame(X.to_dict("list")), pl.DataFrame(y.to_dict("list"))),
        fit(X.convert_dtypes(), y.convert_dtypes()),
        fit(X.astype({"habitat": "category"}), y.to_numpy().tolist()),
        fit(X, np.ma.masked_invalid(y.to_numpy())),
        fit(X, y, ["elev", "habitat"], ["wind", "elev"]),
        fit(X.to_numpy(), y, [0, 1], ["wind", 0], **by_position),
        fit(X.to_numpy().tolist(), y, "x0 + x1", "wind + x0", **by_position),
    ]
    for model in fits:
        assert_allclose(model.params_, expected, rtol=1e-9)


def test_defaults_use_site_columns_and_declared_visit_covariates(survey):
    X, y = survey
    model = OccupancyMLE(visit_covariates={"wind": WIND}).fit(X, y)
    assert_allclose(model.params_, fit(X, y, detection="wind").params_)
    assert OccupancyMLE(detection="wind").fit(X, y).params_.index.equals(model.params_.index)


def test_numbered_columns_are_site_covariates_unless_named_as_a_stem():
    X, y = make_survey(
        300, 3, occupancy={"bio1": 1, "bio2": 0, "bio3": 0}, detection={}, random_state=0
    )
    with pytest.warns(DataWarning, match="look like one covariate"):  # There are three visits.
        terms = OccupancyMLE().fit(X, y).params_
    assert terms.equals(OccupancyMLE(["bio1", "bio2", "bio3"]).fit(X, y).params_)
    assert list(terms["occupancy"].index) == ["Intercept", "bio1", "bio2", "bio3"]
    assert list(terms["detection"].index) == ["Intercept"]


@pytest.mark.parametrize("joint", ["", "_", "."])
def test_twelve_visit_columns_are_taken_in_numeric_order(joint):
    X, y = make_survey(100, 12, random_state=0)
    declared = {"wind": [f"wind{visit}" for visit in range(1, 13)]}
    expected = fit(X, y, "elev", "wind", visit_covariates=declared).params_
    shuffled = X[sorted(X.columns)].rename(
        columns=lambda name: name.replace("wind", "wind" + joint)
    )
    assert_allclose(fit(shuffled, y, "elev", "wind").params_, expected)


def test_too_few_visit_columns_are_named(survey):
    X, y = survey
    with pytest.raises(ValueError, match=r"'wind' has 3 visit columns \(wind1, wind2, wind3\) but"):
        fit(X.drop(columns="wind4"), y)


def test_visit_is_the_occasion_unless_it_is_a_column(survey):
    X, y = survey
    occasions = X.assign(**{f"when{j}": str(j) for j in range(1, 5)})
    model = fit(X, y, "1", "visit")
    assert_allclose(model.params_, fit(occasions, y, "1", "when").params_)
    own = fit(X.assign(visit=X["elev"]), y, "1", "visit")
    assert_allclose(own.params_, fit(X, y, "1", "elev").params_)


def test_an_occasion_that_never_happened_has_no_coefficient(survey):
    X, y = survey
    model = fit(X, y.assign(y2=np.nan), "1", "visit")
    assert list(model.params_["detection"].index) == ["Intercept", "visit[T.3]", "visit[T.4]"]
    assert_array_equal(np.isnan(model.predict_detection(X)[0]), [False, True, False, False])


@pytest.mark.parametrize("value", [-1, 0.5, "yes?", np.inf, "011"])
def test_a_bad_value_in_y_is_named_with_its_site_and_visit(survey, value):
    X, y = survey
    y = y.astype(object if isinstance(value, str) else float)
    y.iloc[6, 2] = value
    with pytest.raises(ValueError, match=f"site {y.index[6]}, visit 3") as error:
        fit(X, y)
    assert str(value) in str(error.value)


def test_a_count_is_a_detection_with_a_warning(survey):
    X, y = survey
    with pytest.warns(DataWarning, match="counts above 1"):
        model = fit(X, y * 3)
    assert_allclose(model.params_, fit(X, y).params_)


def test_where_a_missed_visit_stands_does_not_matter(survey):
    X, y = survey
    order = np.argsort(y.isna().to_numpy(), axis=1, kind="stable")
    packed = X.copy()
    packed[WIND] = np.take_along_axis(X[WIND].to_numpy(), order, axis=1)
    model = fit(packed, np.take_along_axis(y.to_numpy(), order, axis=1))
    assert_allclose(model.params_, fit(X, y).params_, rtol=1e-12)


def test_missing_covariates_are_dropped_with_one_warning(survey):
    X, y = survey
    gaps, blanked = X.copy(), y.copy()
    seen = y.index[y["y1"] == 1]
    gaps.loc[seen[:3], "wind1"] = blanked.loc[seen[:3], "y1"] = np.nan
    gaps.loc[seen[5], "habitat"] = blanked.loc[seen[5]] = np.nan
    with pytest.warns(DataWarning) as caught:
        model = fit(gaps, y)
    [message] = [str(warning.message) for warning in caught]
    assert "'wind' is missing for 3 of" in message
    assert "'habitat' is missing for 1 of" in message
    assert_allclose(model.params_, fit(X, blanked).params_)
    assert_array_equal(np.isnan(model.predict(gaps)), y.index == seen[5])
    with pytest.raises(ValueError, match="'wind' is missing for 3"):
        fit(gaps, y, missing="raise")


def test_unused_columns_never_matter(survey):
    X, y = survey
    junk = X.assign(blank=np.nan, notes="see map", when=pd.Timestamp("2020"), far=np.inf)
    junk["mixed"] = [{}, 1, "a"] * 100
    assert_array_equal(fit(junk, y).params_, fit(X, y).params_)


def test_rows_are_never_paired_silently(survey):
    X, y = survey
    with pytest.raises(ValueError, match="X has 299 rows but y has 300"):
        fit(X[1:], y)
    with pytest.raises(ValueError, match="indexed by different sites"):
        fit(X, y[::-1])
    with pytest.raises(ValueError, match="indexed by different sites"):
        OccupancyMLE("elev").fit(X, y, pd.Series(1.0, index=y.index[::-1]))
    with pytest.raises(ValueError, match="indexed by different sites"):
        fit(X, y).score(X, y[::-1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.astype(object).mask(x > 2, "n/a"), "mixes text such as 'n/a'"),
        (lambda x: x.astype(str).mask(x > 2, "?"), "looks numeric but holds '\\?'"),
        (lambda x: "plot " + x.rank(method="first").astype(str), "like an id"),
        (lambda x: x.mask(x > 2, np.inf), "infinite at site"),
        (lambda x: pd.to_datetime(x.rank(), unit="D"), "holds dates"),
    ],
)
def test_a_column_that_is_not_what_it_seems_is_refused(survey, change, message):
    X, y = survey
    with pytest.raises(ValueError, match=f"'elev' .*{message}"):
        fit(X.assign(elev=change(X["elev"])), y, "elev", "1")


def test_histories_sorted_as_text_are_not_paired_with_covariates_sorted_as_numbers():
    X, y = make_survey(100, 12, random_state=0)
    y = pd.DataFrame(y, columns=[f"y{visit}" for visit in range(1, 13)]).sort_index(axis=1)
    with pytest.raises(ValueError, match=r"y1, y10, y11.* not in the order of their numbers"):
        fit(X, y, "elev", "wind")
