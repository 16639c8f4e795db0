"""The data files of R packages, beside the same surveys as CSV."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from occusk.io import read_survey

pytest.importorskip("rdata")


@pytest.fixture
def read(reference_dir):
    return lambda name, **options: read_survey(reference_dir / f"data/raw/r/{name}.rda", **options)


@pytest.fixture
def published(reference_dir):
    return lambda name: pd.read_csv(reference_dir / f"data/published/{name}.csv")


def test_species_and_seasons_of_spoccupancy(read, published):
    survey, table = read("hbefTrends", species="all"), published("hubbard_brook_years")
    expected = table[[f"{name}_y{year}_{k}" for name, year, k in survey.y.columns]].to_numpy()
    assert_array_equal(survey.y.to_numpy()[~np.isnan(expected)], expected[~np.isnan(expected)])
    days = survey.X[survey.visit_covariates["day"]].to_numpy().ravel()
    assert pd.Series(days).corr(pd.Series(table.filter(like="day20").to_numpy().ravel())) > 0.9999
    assert_allclose(survey.X["east"].corr(table["easting"].set_axis(survey.X.index)), 1)


def test_a_list_without_names_and_a_data_frame(read):
    assert read("neon2015", species="all").y.shape == (80, 36)
    y = read("crossbill", seasons=True).y
    assert list(y.columns.unique(0)) == list(range(1999, 2008))


def test_any_other_list_is_described_and_picked_from(read, published):
    with pytest.raises(ValueError, match=r"counts \(267 × 3 × 158\).*detections="):
        read("MHB2014")
    picks = {
        "covariates": "sites",
        "visit_covariates": ["date"],
        "axes": ["site", "visit", "species"],
    }
    X, y = read("MHB2014", detections="counts", species="Little Grebe", **picks)
    assert (y.shape, X.index[0], X.loc["Q001", "elev"]) == ((267, 3), "Q001", 450)
    names, table = ["bobcat", "coyote", "redfox"], published("mesocarnivores")
    y = read("MesoCarnivores", detections=names, covariates="sitecovs", species="all").y
    assert_array_equal(y["coyote"], table.filter(like="coyote"))
