"""Labels decide how visits, seasons and their covariates are paired."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from occusk import CommunityOccupancy, OccupancyMLE
from occusk.datasets import make_dynamic_survey, make_survey
from occusk.exceptions import DataWarning
from occusk.families import Cooccurrence, Dynamic
from occusk.inference import trend

X, Y = make_dynamic_survey(300, 4, 3, detection={"Intercept": 0.3}, random_state=0)
MODEL = OccupancyMLE("elev", "1", family=Dynamic(4, "1", "snow")).fit(X, Y)


def by_year(years, y=Y):
    return pd.DataFrame(y, columns=[f"y{year}_{k}" for year in years for k in (1, 2, 3)])


def fit(snow, y):
    table = X[["elev"]].assign(**{name: X[f"snow{k}"] for name, k in snow.items()})
    return OccupancyMLE("elev", "1", family=Dynamic(None, "1", "snow")).fit(table, y)


@pytest.mark.parametrize(
    ("snow", "years"),
    [
        ({"snow_2018": 3, "snow_2019": 1, "snow_2020": 2, "snow_2021": 3}, range(2019, 2023)),
        ({"snow98": 1, "snow99": 2, "snow00": 3}, range(1998, 2002)),
        ({"snow98": 1, "snow99": 2, "snow00": 3}, ["98", "99", "00", "01"]),
    ],
)
def test_season_covariates_are_paired_by_year(snow, years):
    assert_allclose(fit(snow, by_year(years)).params_, MODEL.params_)


@pytest.mark.parametrize(
    ("years", "absent"), [((2020, 2021, 2022), 2019), ((2019, 2021, 2022), 2020)]
)
def test_a_year_without_its_covariate_is_named(years, absent):
    with pytest.raises(ValueError, match=f"no column for the season {absent}"):
        fit({f"snow_{year}": 1 for year in years}, by_year(range(2019, 2023)))


@pytest.mark.parametrize(
    ("years", "cause"),
    [([2022, 2021, 2020, 2019], "earliest first"), ([2019, 2020, 2022, 2023], "NaN for 2021")],
)
def test_years_that_fall_or_have_a_gap_are_refused(years, cause):
    with pytest.raises(ValueError, match=cause):
        OccupancyMLE("1", "1", family=Dynamic()).fit(None, by_year(years))


@pytest.mark.parametrize("model", [CommunityOccupancy, Cooccurrence])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_visits_of_several_species_in_text_order_are_paired_by_number_or_refused(model):
    X, y = make_survey(150, 11, detection={"Intercept": -1, "wind": -1}, random_state=0)
    y = pd.DataFrame(y, columns=[f"v{k}" for k in range(1, 12)])
    y = {"a": y.sort_index(axis=1), "b": y.sort_index(axis=1).mul(np.arange(150) % 2, axis=0)}
    if model is Cooccurrence:
        model = OccupancyMLE("1", "wind", family=model())
    else:
        model = model("1", "wind", n_chains=1, n_warmup=50, n_draws=50, random_state=0)
    with pytest.raises(ValueError, match="order of their numbers"):
        model.fit(X, y)


def test_new_histories_in_another_order_are_refused():
    X, y = make_survey(random_state=0)
    y = pd.DataFrame(y, columns=["may", "june", "july", "august"])
    with pytest.raises(ValueError, match="order that they had in the fit"):
        OccupancyMLE("elev", "wind").fit(X, y).predict_presence(X, y.iloc[:, ::-1])


def test_retired_sites_need_no_later_covariates():
    y, blank = Y.copy(), X.copy()
    y[:100, 6:], blank.loc[:99, ["snow2", "snow3"]] = np.nan, np.nan
    whole, found = (
        OccupancyMLE("elev", "1", family=Dynamic(4, "1", "snow")).fit(table, y)
        for table in (X, blank)
    )
    assert found.n_sites_ == 300
    assert_allclose(found.params_, whole.params_, atol=1e-6)
    presence = found.predict_presence(blank, y)
    assert_allclose(presence[:, :2], whole.predict_presence(X, y)[:, :2], atol=1e-6)
    assert np.isnan(presence[:100, 2:][y[:100, :2] == 0]).all()
    with pytest.warns(DataWarning, match="Left out 100"):
        trend(found, blank)


def test_a_default_formula_that_takes_visit_columns_warns():
    with pytest.warns(DataWarning, match="detection='wind'"):
        OccupancyMLE().fit(*make_survey(random_state=0))


def test_stacked_seasons_without_random_terms_warn():
    season = np.tile(range(4), 300)
    table = pd.DataFrame({"site": np.arange(300).repeat(4), "season": season, "time": season})
    with pytest.warns(DataWarning, match=r"1,200 rows for 300 sites.*\(1 \| site\)"):
        OccupancyMLE("time", "1").fit(table, Y.reshape(-1, 3))


@pytest.mark.parametrize("form", ["{}_v{}", "{}-{}", "y{}v{}", "{} visit {}"])
def test_any_spelling_of_year_and_visit_is_paired_by_year(form):
    y = pd.DataFrame(Y, columns=[form.format(2001 + t, k) for t in range(4) for k in (1, 2, 3)])
    model = OccupancyMLE("elev", "1", family=Dynamic(4, "1", "snow"))
    with pytest.raises(ValueError, match="no column for the season 2001"):
        model.fit(X.rename(columns={f"snow{k}": f"snow_{2001 + k}" for k in range(1, 5)}), y)
    with pytest.raises(ValueError, match="season after season"):
        model.fit(X, y.iloc[:, np.arange(12).reshape(4, 3).T.ravel()])


@pytest.mark.parametrize(
    "labels",
    [
        ["Visit 1", "visit 2", "Visit 3"],
        ["1st", "2nd", "3rd"],
        ["15/05/2020", "02/06/2020", "01/07/2020"],
        ["5/15/2020", "6/2/2020", "7/1/2020"],
        ["15 May 2020", "2 June 2020", "1 July 2020"],
        ["15.05", "02.06", "01.07"],
    ],
)
def test_visits_out_of_order_are_paired_or_refused(labels):
    X, y = make_survey(100, 3, random_state=0)
    model, y = OccupancyMLE("elev", "wind"), pd.DataFrame(y, columns=labels)
    expected = model.fit(X, y.to_numpy()).params_
    assert model.fit(X, y).params_.equals(expected)
    with pytest.raises(ValueError, match="order"):
        model.fit(X, y.iloc[:, [1, 0, 2]])


def test_a_level_of_years_is_one_of_seasons():
    columns = pd.MultiIndex.from_product([range(2019, 2023), [1, 2, 3]], names=["year", "visit"])
    found = fit({"snow1": 1, "snow2": 2, "snow3": 3}, pd.DataFrame(Y, columns=columns))
    assert_allclose(found.params_, MODEL.params_)
