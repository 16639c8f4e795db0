"""The readers of `fetch_survey`, on exact copies of the real files."""

import numpy as np
import pandas as pd
import pytest

from occusk import OccupancyMLE
from occusk.datasets import fetch_survey, list_surveys

pytest.importorskip("rdata")


@pytest.fixture
def fetch(reference_dir):
    home = {"data_home": reference_dir / "data" / "raw" / "r", "download_if_missing": False}
    return lambda name, **options: fetch_survey(name, **home, **options)


@pytest.mark.filterwarnings("ignore:Left out 31 of")  # Visits for crossbills that have no date.
@pytest.mark.parametrize("name", list_surveys().index)
def test_each_survey_has_its_size_and_fits_its_formulas(fetch, name):
    listed = list_surveys().loc[name]
    survey = fetch(name)
    assert survey.y.shape == (listed.n_sites, listed.n_species * listed.n_seasons * listed.n_visits)
    survey = fetch(name, stack_seasons=True) if listed.n_seasons > 1 else survey
    y = survey.y
    if listed.n_species > 1:
        shares = y.T.groupby(level=0).max().mean(axis=1)
        y = y[(shares - 0.3).abs().idxmin() if name != "bartlett_forest" else "OVEN"]
    assert set(np.unique(y.fillna(0))) == {0, 1}
    model = OccupancyMLE(survey.occupancy, survey.detection).fit(survey.X, y)
    assert model.log_likelihood_ > OccupancyMLE("1", "1").fit(survey.X, y).log_likelihood_


def test_values_are_those_of_the_published_tables(fetch, reference_dir):
    folder = reference_dir / "data" / "published"
    table, (X, y) = pd.read_csv(folder / "crossbill.csv"), fetch("crossbill", season=1999)
    np.testing.assert_array_equal(y, table[["y1", "y2", "y3"]])
    np.testing.assert_array_equal(X[["day1", "day3"]], table[["date1", "date3"]])
    table, y = pd.read_csv(folder / "hubbard_brook_z.csv"), fetch("hubbard_brook", species="OVEN").y
    np.testing.assert_array_equal(y, table.filter(regex=r"^OVEN_y\d$"))
    birds = fetch("swiss_birds", counts=True)
    assert (birds.y.max(axis=None), birds.traits.loc["Grey Heron", "mass"]) == (299, 1800)
    assert fetch("mesocarnivores").X["latitude"].between(34, 40).all()
