"""Surveys of several seasons, written in every layout and read again."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from occusk import OccupancyMLE, PenalizedOccupancy
from occusk.exceptions import DataWarning
from occusk.families import Dynamic
from occusk.io import from_camera_records, from_long, read_survey

QUICK = settings(
    max_examples=15,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


class Years:
    """A survey with a covariate of sites, one of seasons and one of visits."""

    def __init__(self, sizes, first, n_sites, seed):
        rng = np.random.default_rng(seed)
        self.sizes, self.years = sizes, list(range(first, first + len(sizes)))
        self.pairs = [
            (year, k + 1) for year, n in zip(self.years, sizes, strict=True) for k in range(n)
        ]
        self.y = rng.choice([0, 1, 2, nan], (n_sites, sum(sizes)), p=[0.4, 0.3, 0.1, 0.2])
        self.y[0], self.y[1] = 0, 1
        self.y[:, np.cumsum([0, *sizes[:-1]])] = rng.integers(2, size=(n_sites, len(sizes)))
        self.ids = [f"pond {k}" for k in rng.permutation(n_sites)]
        self.elev = rng.normal(0, 9, n_sites).round(2)
        self.snow = rng.normal(0, 9, (n_sites, len(sizes))).round(2)
        self.wind = np.where(np.isnan(self.y), nan, rng.normal(0, 9, self.y.shape).round(2))

    def wide(self, form):
        def named(stem):
            return [form.format(stem=stem, year=a, short=a % 100, visit=b) for a, b in self.pairs]

        names = ["elev", *(f"snow{year}" for year in self.years), *named("det"), *named("wind")]
        values = np.column_stack([self.elev, self.snow, self.y, self.wind])
        return pd.DataFrame(values, pd.Index(self.ids, name="site"), names).reset_index()

    def long(self):
        rows = [
            [
                site,
                year,
                visit,
                datetime.date(year, 5, 7 * visit),
                y[k],
                elev,
                snow[year - self.years[0]],
                wind[k],
            ]
            for site, y, elev, snow, wind in zip(
                self.ids, self.y, self.elev, self.snow, self.wind, strict=True
            )
            for k, (year, visit) in enumerate(self.pairs)
        ]
        names = ["site", "year", "visit", "date", "detected", "elev", "snow", "wind"]
        return pd.DataFrame(rows, columns=names)

    def stacked(self):
        table = self.long().pivot(
            index=["site", "year", "elev", "snow"], columns="visit", values=["detected", "wind"]
        )
        table.columns = [f"{stem}{visit}" for stem, visit in table.columns]
        return table.reset_index()

    def two_rows(self, place):
        def over(labels):
            cells = [
                [label if place in ("all", k) else "" for k in range(n)]
                for label, n in zip(labels, self.sizes, strict=True)
            ]
            return [cell for block in cells for cell in block]

        visits, gap = [visit for _, visit in self.pairs], np.full(len(self.y), nan)
        title = ["Newts", *[""] * (len(visits) + 1), "wind"]
        upper = ["", *over(self.years), "", *over(self.years), "", "", *[""] * len(self.years)]
        lower = ["site", *visits, "", *visits, "", "elev", *(f"snow{y}" for y in self.years)]
        values = np.column_stack([self.y, gap, self.wind, gap, self.elev, self.snow])
        body = [[site, *row] for site, row in zip(self.ids, values.tolist(), strict=True)]
        title += [""] * (len(lower) - len(title))
        return pd.DataFrame([title, upper, lower, *body]).replace("", None)

    def check(self, survey):
        X, y = (table.loc[self.ids] for table in survey)
        assert (list(y.columns), y.columns.names) == (self.pairs, ["season", "visit"])
        assert_array_equal(y, self.y)
        assert_array_equal(X["elev"], self.elev)
        assert_array_equal(X[survey.season_covariates["snow"]], self.snow)
        assert_array_equal(X[survey.visit_covariates["wind"]], self.wind)


SURVEYS = st.builds(
    Years,
    st.lists(st.integers(2, 4), min_size=2, max_size=4),
    st.sampled_from([1998, 2009, 2021]),
    st.integers(3, 8),
    st.integers(0, 1000),
)
LAYOUTS = {
    "two numbers": lambda s: s.wide("{stem}{year}_{visit}"),
    "dotted": lambda s: s.wide("{stem}.{year}.{visit}"),
    "short years": lambda s: s.wide("{stem}{short:02}{visit}"),
    "long": lambda s: s.long().sample(frac=1, random_state=0),
    "long by dates": lambda s: s.long().drop(columns=["year", "visit"]),
    "stacked": Years.stacked,
}


def write(table, path, header=True):
    if path.suffix == ".parquet":
        table.to_parquet(path)
    elif path.suffix == ".csv":
        table.to_csv(path, index=False, header=header)
    else:
        table.to_excel(path, index=False, header=header)
    return path


@pytest.mark.parametrize("layout", LAYOUTS)
@QUICK
@given(sample=SURVEYS, suffix=st.sampled_from([".csv", ".xlsx", ".ods", ".parquet"]))
def test_every_layout_reads_back(tmp_path, layout, sample, suffix):
    sample.check(read_survey(write(LAYOUTS[layout](sample), tmp_path / f"a{suffix}"), seasons=True))


@QUICK
@given(
    sample=SURVEYS,
    suffix=st.sampled_from([".csv", ".xlsx", ".ods"]),
    place=st.sampled_from([0, 1, "all"]),
)
def test_two_rows_of_headings_read_back(tmp_path, sample, suffix, place):
    table = sample.two_rows(place)
    sample.check(read_survey(write(table, tmp_path / f"a{suffix}", header=False), seasons=True))


@QUICK
@given(sample=SURVEYS, layout=st.sampled_from(list(LAYOUTS)))
def test_one_season_and_stacked_seasons_are_the_same_cells(sample, layout):
    table, start, size = LAYOUTS[layout](sample), sample.sizes[0], sample.sizes[1]
    one = read_survey(table, season=sample.years[1])
    assert_array_equal(one.y.loc[sample.ids], sample.y[:, start : start + size])
    assert_array_equal(one.X.loc[sample.ids, "snow"], sample.snow[:, 1])
    X, y = stacked = read_survey(table, stack_seasons=True)
    assert (len(y), y.count().sum()) == (sample.snow.size, np.isfinite(sample.y).sum())
    rows = X.index[X["season"] == sample.years[1]]
    for ours, theirs in (
        (y, one.y),
        (X[stacked.visit_covariates["wind"]], one.X[one.visit_covariates["wind"]]),
    ):
        assert_array_equal(ours.loc[rows].iloc[:, :size], theirs.loc[X.loc[rows, "site"]])


@pytest.mark.filterwarnings("ignore:y holds .* counts above 1")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_model_finds_the_covariates_of_every_layout(layout):
    sample = Years([2, 3, 2, 2], 1998, 150, 0)
    family = Dynamic(None, "snow", "snow")
    model = PenalizedOccupancy("elev", "wind", family=family, penalty="bayes", standardize=True)
    expected = model.fit(
        sample.wide("{stem}{year}_{visit}"),
        pd.DataFrame(sample.y, columns=[f"y{a}_{b}" for a, b in sample.pairs]),
    ).params_
    assert_allclose(
        model.fit(*read_survey(LAYOUTS[layout](sample), seasons=True)).params_, expected, atol=1e-6
    )


def test_seasons_may_be_counted(read):
    text = "y1,y2,y3,y4,snow1,snow2\n1,0,0,1,5,6\n0,0,1,1,7,8\n"
    survey = read(text, seasons=2)
    assert (survey.y[2].iloc[1].tolist(), survey.season_covariates) == (
        [1, 1],
        {"snow": ["snow1", "snow2"]},
    )
    assert repr(survey) == "<Survey: 2 sites, 2 seasons, 8 visits made, 4 detections>"
    assert read(text, seasons=[3, 1], season=2).y.to_numpy().tolist() == [[1], [1]]
    for options, message in [
        ({"seasons": True}, "Nothing shows which visits"),
        ({"seasons": 3}, "do not divide"),
        ({"seasons": 2, "season": 1997}, "not among the seasons: 1, 2"),
        ({"season": 1, "stack_seasons": True}, "only one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(text, **options)
    with pytest.warns(DataWarning, match="seasons have 2, 2 visits"):
        read("y1_1,y1_2,y2_1,y2_2\n1,0,0,1\n", seasons=[1, 3])


def test_names_over_the_visits_may_be_species_or_seasons(read):
    text = ",Spring,,Autumn,,\nsite,1,2,1,2,elev\nA,1,0,0,1,5\nB,0,0,1,1,6\n"
    with pytest.raises(ValueError, match=r"species='all'.*seasons=True"):
        read(text)
    for options, level in ({"species": "all"}, "species"), ({"seasons": True}, "season"):
        X, y = read(text, **options)
        assert (list(y.columns.unique(level)), list(X)) == (["Spring", "Autumn"], ["elev"])
        assert_array_equal(y["Autumn"], [[0, 1], [1, 1]])


def test_months_under_years_are_visits(read):
    y = read(",2022,,2023,\nsite,May,June,May,June\nA,1,0,0,1\nB,0,0,1,1\n", seasons=True).y
    assert_array_equal(y[2023], [[0, 1], [1, 1]])


def test_species_and_seasons_together():
    rows = Years([2, 2], 2021, 4, 0).long().drop(columns="date")
    both = pd.concat([rows.assign(species="newt"), rows.assign(species="toad", detected=0)])
    y = from_long(both, species="all", seasons="year").y
    assert y.columns.names == ["species", "season", "visit"]
    assert_array_equal(y["newt"], from_long(rows, seasons=True).y)
    with pytest.raises(ValueError, match=r"y\['newt'\]"):
        OccupancyMLE().fit(None, y[["newt"]])


def test_what_may_be_wrong_about_the_seasons_is_said():
    rows = Years([2, 2, 2], 2021, 4, 0).long().drop(columns="date")
    named = rows.replace({"year": {2021: "wet", 2022: "dry", 2023: "cold"}})
    with pytest.warns(DataWarning, match="in the order wet, dry, cold"):
        from_long(named, seasons=True)
    with pytest.raises(ValueError, match=r"seasons=\['year', 'period'\]"):
        from_long(rows.assign(period=rows["visit"]), seasons=True)
    stacked = Years([2, 2], 2021, 4, 0).stacked()
    with pytest.raises(ValueError, match=r"'year'.*seasons=True"):
        read_survey(stacked)
    with pytest.warns(DataWarning, match="read as different sites"):
        read_survey(stacked.rename(columns={"site": "plot"}).iloc[:, ::-1])


def test_columns_of_dates_show_their_seasons(read):
    headed = "site,2022-05-01,2022-05-20,2023-05-02,2023-05-19\nA,1,0,0,1\nB,0,0,1,1\n"
    beside = "y1,y2,y3,date1,date2,date3\n1,0,1,2022-05-01,2022-06-03,2023-05-04\n"
    for text in headed, beside:
        with pytest.warns(DataWarning, match=r"seasons \(2022, 2023\)"):
            read(text)
        assert read(text, season=2022).y.iloc[0].tolist() == [1, 0]


def test_outages_are_taken_out_of_the_effort():
    cameras = pd.DataFrame({"site": ["A", "B"], "start": "2024-05-01", "end": "2024-05-14"})
    records = pd.DataFrame({"site": ["B"], "species": "fox", "time": "2024-05-09"})
    days = {
        "start": ["2024-05-02", "2024-05-03", "2024-05-08"],
        "end": ["2024-05-03", "2024-05-04", "2024-05-20"],
    }
    X, y = from_camera_records(records, cameras, outages=pd.DataFrame({"site": "A", **days}))
    assert_array_equal(X[["effort1", "effort2"]], [[4, 0], [7, 7]])
    assert_array_equal(y, [[0, nan], [0, 1]])
    with pytest.raises(ValueError, match="not deployed: C"):
        from_camera_records(records, cameras, outages=pd.DataFrame({"site": "C", **days}))
