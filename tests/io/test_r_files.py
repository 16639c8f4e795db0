"""Simulated surveys that R 4 saved, with the log-likelihoods that unmarked 1.5.1 gives them."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from occusk import OccupancyMLE
from occusk.families import Cooccurrence, Dynamic
from occusk.io import read_survey

rdata = pytest.importorskip("rdata")
DATA = Path(__file__).parents[1] / "data"
SEVERAL = DATA / "r_objects.rda"


@pytest.mark.filterwarnings("ignore:This is the highest finite maximum")
@pytest.mark.parametrize(
    ("path", "options", "model", "expected"),
    [
        (DATA / "unmarked_frame.rds", {}, OccupancyMLE("elev + hab", "wind + obs"), -90.687641),
        (
            SEVERAL,
            {"sheet": "m"},
            OccupancyMLE("elev", "wind", family=Dynamic(None, "1", "snow")),
            -182.062015,
        ),
        (
            SEVERAL,
            {"sheet": "b", "species": "all"},
            OccupancyMLE("1", "wind", family=Cooccurrence()),
            -138.405827,
        ),
    ],
)
def test_an_unmarked_frame_gives_the_log_likelihood_of_unmarked(path, options, model, expected):
    X, y = read_survey(path, **options)
    assert model.fit(X, y).log_likelihood_ == pytest.approx(expected, abs=1e-4)
    assert list(X["hab"].cat.categories) == ["wood", "bog"]


def test_a_data_frame_keeps_its_dates_times_and_missing_values():
    X, y = read_survey(SEVERAL, sheet="d", visit_covariates=["date", "t"])
    assert_array_equal(y, [[1, 0], [np.nan, 0]])
    assert X.loc["A", ["date1", "date2"]].tolist() == [122, 129]
    assert X.loc["A", "t1"] == pytest.approx(122 + 6.5 / 24)


def test_several_objects_are_listed():
    with pytest.raises(
        ValueError, match=r"d \(a data frame of 4 rows\). Name the survey with sheet="
    ):
        read_survey(SEVERAL)


def test_a_damaged_file_is_refused(save):
    with pytest.raises(ValueError, match="as a data file of R"):
        read_survey(save(SEVERAL.read_bytes()[:900], "cut.rda"))


def test_the_everyday_oddities_of_r():
    """`e` is 6:1, `z` is scale()d, `obs` is a matrix of text, and `day2` is the square of `day`."""
    X, y = read_survey(DATA / "r_list.rds")
    assert X["e"].tolist() == [6, 5, 4, 3, 2, 1]
    assert X["z"].std() == pytest.approx(1)
    assert X["start"].tolist() == [123, 124, 125, 126, 127, 128]
    assert X["zone"].isna().tolist() == [False] * 5 + [True]
    assert X.loc[0, ["obs1", "obs2", "obs3"]].tolist() == ["a", "b", "c"]
    encoder = OccupancyMLE("1", "day + day2")._encode(X, y, None)
    day, square = encoder.problem.designs[1][:, 1:].T
    assert_array_equal(square, day**2)
    assert day[:3].tolist() == [1, 7, 13]
