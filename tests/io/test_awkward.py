"""Files that invite a wrong reading, and the advice that each draws."""

import json
import shlex
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy import nan
from numpy.testing import assert_array_equal

from occusk import OccupancyMLE
from occusk._cli import main
from occusk.exceptions import DataWarning
from occusk.io import from_camera_records, from_long, read_survey

FOLDER = Path(__file__).parents[1] / "data" / "awkward"
pytestmark = pytest.mark.filterwarnings("ignore:y holds .* counts above 1")


def psi(name, **options):
    X, y = read_survey(FOLDER / name, **options)
    return len(y), round(OccupancyMLE("1", "1").fit(X, y).predict(X)[0], 3)


def run(line):
    name, *options = shlex.split(line)
    return CliRunner().invoke(main, ["fit", str(FOLDER / name), "--json", *options])


def test_site_numbers_that_start_again_are_not_merged(save):
    with pytest.raises(ValueError, match=r"site=\['valley', 'site'\]"):
        read_survey(FOLDER / "reused_site_numbers.csv")
    assert psi("reused_site_numbers.csv", site=["valley", "site"]) == (8, 0.391)
    valleys = pd.DataFrame({"valley": ["South"] * 4 + ["North"] * 4, "site": [1, 2, 3, 4] * 2})
    options = {"site": ["valley", "site"], "covariates": valleys.assign(slope=range(8))}
    X = read_survey(FOLDER / "reused_site_numbers.csv", **options).X
    assert X.loc["North/2"].to_dict() == {"valley": "North", "temp": 9.4, "slope": 5}


@pytest.mark.parametrize("dropped", [[], ["species"]])
def test_nor_under_a_name_that_says_nothing(dropped):
    rows = pd.read_csv(FOLDER / "reused_site_numbers.csv").rename(columns={"valley": "Tal"})
    with pytest.raises(ValueError, match=r"site=\['Tal', 'site'\]"):
        from_long(rows.drop(columns=dropped))


def test_nor_where_the_visits_have_other_dates():
    rows = pd.read_csv(FOLDER / "reused_site_numbers.csv")
    dates = pd.Timestamp("2024-06-01") + pd.to_timedelta(rows.index, "D")
    with pytest.raises(ValueError, match="'valley'"):
        from_long(rows.drop(columns="visit").assign(date=dates))


def test_records_of_one_visit_are_added_up_with_a_warning_if_they_disagree():
    rows = pd.DataFrame({"site": "A", "visit": [1, 1, 2], "species": "jay", "count": [1, 2, 0]})
    assert from_long(rows.assign(sex=["f", "m", ""]), repeats="sum").y.loc["A"].tolist() == [3, 0]
    with pytest.warns(DataWarning, match=r"Lines 1, 2 .* disagree"):
        assert from_long(rows.assign(count=[0, 2, 0])).y.loc["A"].tolist() == [2, 0]


def test_the_visits_of_two_years_are_not_summed():
    with pytest.raises(ValueError, match=r"'year'.*seasons=True"):
        read_survey(FOLDER / "two_years_by_visit.csv")
    y = read_survey(FOLDER / "two_years_by_visit.csv", seasons=True).y
    assert (y.count().sum(), y.loc["B", 2023].tolist()) == (24, [1, 0])


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("two_years_by_date.csv", [2022, 2023]),
        ("season_visit_numbers.csv", [1, 2]),
        ("two_seasons.pao", [1, 2]),
    ],
)
def test_seasons_are_not_pooled_in_silence(name, labels):
    with pytest.warns(DataWarning, match="seasons=True"):
        pooled = read_survey(FOLDER / name).y
    assert pooled.equals(read_survey(FOLDER / name, seasons=False).y)
    y = read_survey(FOLDER / name, seasons=True).y
    assert list(y.columns) == [(season, visit) for season in labels for visit in (1, 2)]
    assert_array_equal(
        y, [[1, 1, 0, 0], [0, 0, 1, 0], [0] * 4, [1, 0, 0, 1], [0, 0, 1, 1], [0] * 4]
    )
    assert_array_equal(y, pooled)


def test_nor_are_years_of_cameras():
    files = FOLDER / "two_years_records.csv", FOLDER / "two_years_deployments.csv"
    with pytest.warns(DataWarning, match="seasons=True"):
        from_camera_records(*files)
    for deployments in files[1], pd.read_csv(files[1]).drop(columns="year"):
        X, y = from_camera_records(files[0], deployments, seasons=True)
        assert list(y.columns.unique("season")) == [2022, 2023]
        assert_array_equal(y, [[1, 0, 0, 0], [0, 0, 0, 1]])
        assert X.loc["B"].filter(like="date").tolist() == [121, 128, 121, 128]


@pytest.mark.parametrize("blank", ["", "NA"])
def test_a_camera_that_was_moved_is_at_two_sites(blank):
    cameras = pd.DataFrame(
        {"deploymentID": ["d1", "d2", "d3"], "locationID": blank, "cameraID": "c"}
    )
    cameras = cameras.assign(latitude=[51.1, 51.5, 51.1], longitude=4.5)
    cameras["start"], cameras["end"] = ([f"2024-05-{d + k:02}" for d in (1, 8, 15)] for k in (0, 6))
    records = pd.DataFrame({"deploymentID": ["d2"], "species": "fox", "time": "2024-05-09"})
    y = from_camera_records(records, cameras).y
    assert list(y.index) == ["51.1/4.5", "51.5/4.5"]
    assert_array_equal(y, [[0, nan, 0], [1, nan, nan]])
    unplaced = cameras.drop(columns=["latitude", "longitude"])
    assert list(from_camera_records(records, unplaced).y.index) == ["d1", "d2", "d3"]
    with pytest.warns(DataWarning, match="'c' has deployments in two places"):
        from_camera_records(records, cameras, site="cameraID")
    assert len(from_camera_records(records, cameras, site=["cameraID", "latitude"]).y) == 2


def test_two_plausible_sets_of_detections_bring_a_question(read):
    with pytest.raises(ValueError, match=r"detections=\['May', 'June', 'July'\]"):
        read_survey(FOLDER / "rain_flags.csv")
    assert psi("rain_flags.csv", detections=["May", "June", "July"]) == (8, 0.394)
    with pytest.raises(ValueError, match="visit, count"):
        read_survey(FOLDER / "visits_and_counts.csv")
    with pytest.warns(DataWarning, match="detections='toad'"):
        read("visit1,visit2,toad1,toad2\n1,1,0,1\n1,0,0,0\n")
    assert read("visit1,visit2,count1,count2\n1,0,3,0\n0,1,0,1\n").y.iloc[0].tolist() == [3, 0]


def test_a_row_of_years_over_the_header_names_the_seasons():
    assert psi("year_over_header.csv", season=2022) == (6, 0.351)
    for header in 1, 2:
        assert psi("year_over_header.csv", season=2022, header=header) == (6, 0.351)
    with pytest.warns(DataWarning) as caught:
        read_survey(FOLDER / "year_over_header.csv", header=False, detections=[2, 3], site=False)
    assert "two rows of headings" in str(caught[0].message)


def test_counts_without_a_header_are_read():
    assert psi("headerless_counts.csv", detections="col") == (6, 0.545)
    with pytest.warns(DataWarning, match="detections='col'"):
        assert psi("headerless_counts.csv") == (6, 0.545)


def test_x_in_a_count_is_a_detection_and_elsewhere_a_question(read):
    assert psi("x_means_present.csv") == (6, 0.75)
    with pytest.raises(ValueError, match=r"present_values=\['X'\]"):
        read("y1,y2\nX,0\n0,1\n")
    assert read("y1,y2\nX,0\n0,1\n", present_values=["X"]).y["y1"].tolist() == [1, 0]


def test_a_word_among_numbers_is_named():
    assert (
        "site A, visit 1 it is 'about 900'" in run("word_among_numbers.csv --occupancy elev").stderr
    )


@pytest.mark.parametrize(
    ("line", "advice", "n_sites", "n_visits"),
    [
        ("reused_site_numbers.csv", "--site valley,site", 8, 16),
        ("two_years_by_visit.csv", "--family dynamic", 6, 24),
        ("two_seasons.pao", "--season 1", 6, 12),
        ("two_seasons.pao", "--stack-seasons", 12, 24),
        ("two_years_by_date.csv", "--seasons false", 6, 24),
        ("rain_flags.csv", "--detections May,June,July", 8, 24),
        ("headerless_counts.csv", "--detections col", 6, 17),
        ("word_among_numbers.csv --occupancy elev", "--na-values 'about 900'", 4, 8),
    ],
)
def test_advice_works_on_the_command_line(line, advice, n_sites, n_visits):
    assert advice in run(line).stderr
    found = json.loads(run(f"{line} {advice}").stdout)
    assert (found["n_sites"], found["n_visits"]) == (n_sites, n_visits)


def test_a_list_of_records_takes_its_zeros_from_the_visits(save):
    assert "--visits" in run("records_only.csv").stderr
    made = save("site,visit\n" + "".join(f"{site},{k}\n" for site in "ABCD" for k in (1, 2)))
    assert (
        json.loads(run(f"records_only.csv --visits {shlex.quote(str(made))}").stdout)["n_visits"]
        == 8
    )


def test_a_formula_without_a_value_is_named(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    for row in ["site", "y1", "y2", "elev"], ["A", 1, "=1-1", 3], ["B", 0, 1, 4]:
        book.active.append(row)
    book.save(path)
    with pytest.raises(ValueError, match=r"Cell C2 .* no saved value"):
        read_survey(path)
    book.active["C2"], book.active["D3"] = 0, "=2+2"
    book.save(path)
    with pytest.warns(DataWarning, match=r"Cell D3 .* no saved value"):
        assert_array_equal(read_survey(path).X["elev"], [3, nan])


def test_a_pao_file_may_give_frequencies(read):
    text = "2\t2\n0\t1\t3\n1\t-\t1\n1\ndepth\n0.5\n2\n0\n2\n"
    X, y = read(text, "a.pao")
    assert (X["depth"].tolist(), y["y1"].tolist()) == ([0.5, 0.5, 0.5, 2], [0, 0, 0, 1])
    with pytest.warns(DataWarning, match=r"sample_weight=X\['frequency'\]"):
        assert read(text.replace("\t3", "\t2.5"), "a.pao").X["frequency"].tolist() == [2.5, 1]


def test_an_inp_file_may_hold_commands(read):
    text = """proc title Two ponds;
        proc chmatrix occasions= 4 groups= 2 etype= RDOccupEG ICMeans NoHist hist= 2 ;
        time interval 0 1 0;
        glabel(1)=north; glabel(2)=south;
        0110 2 0;
        1100 0 1;
        proc estimate link=Logit; model={ Psi(~1) }; group=1 p rows=1 cols=2 Square; 1 2;
        proc stop;"""
    X, y = read(text, "a.inp", seasons=True)
    assert X["group"].tolist() == ["group1", "group1", "group2"]
    assert_array_equal(y[2], [[1, 0], [1, 0], [0, 0]])


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("2 3\n1 2 -\n3 0 1\n", "a.pao"),
        ("4 3\n1 0 -\n1 0 1\n0 1 -\n1 0 0\n", "a.pao"),
        ("1001.. 1;\n110010 1;", "a.inp"),
        ("12. 1;\n301 1;", "a.inp"),
    ],
)
def test_two_species_are_read_when_asked(read, text, name):
    y = read(text, name, species=["owl", "hawk"]).y
    assert_array_equal(y["owl"], [[1, 0, nan], [1, 0, 1]])
    assert_array_equal(y["hawk"], [[0, 1, nan], [1, 0, 0]])
    assert_array_equal(read(text, name, species="B").y, y["hawk"])


def test_thousands_of_visits_keep_their_covariate(read):
    names = [f"{stem}{k + 1}" for stem in ("y", "wind") for k in range(3000)]
    survey = read(",".join(names) + "\n" + (",".join("01" * 3000) + "\n") * 3)
    assert survey.visit_covariates["wind"] == names[3000:]
    assert survey.y.to_numpy().sum() == 4500
