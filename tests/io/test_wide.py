from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

from occusk.exceptions import DataWarning
from occusk.io import read_survey

CLEAN = "site,y1,y2,elev,habitat\nA,0,1,1234.5,forêt\nB,1,,0.25,wood\nC,0,0,-3.5,None\n"
HEADER, BODY = CLEAN.split("\n", 1)


def test_a_plain_file_is_read_as_pandas_reads_it():
    path = Path(__file__).parents[1] / "data" / "survey.csv"
    table = pd.read_csv(path, index_col="site")
    survey = read_survey(path)
    assert_frame_equal(survey.y, table[["y1", "y2", "y3", "y4"]].astype(float))
    assert_frame_equal(survey.X, table.drop(columns=survey.y.columns))
    assert survey.visit_covariates == {"wind": ["wind1", "wind2", "wind3", "wind4"]}
    assert survey.notes == [
        "Site ids: site.",
        "Detections: y1, y2, y3, y4.",
        "Site covariates: elev, habitat (text).",
        "Visit covariates: wind in wind1 to wind4.",
    ]


UNTIDY = {
    "title": "Pond survey, 2024\n\n" + CLEAN,
    "export details": "Exported,2024-05-01\nRows,3\nSite:,North\n\n" + CLEAN,
    "group names": ",Visits,Visits,About,About\n" + CLEAN,
    "units": f"{HEADER}\n,,,m,\n{BODY}",
    "totals": CLEAN + "Total,1,1,1231.25,\n",
    "footnote": CLEAN + "\nNote: B flooded\n",
    "header twice": CLEAN.replace("C,", HEADER + "\nC,"),
    "margins": ",,,,,,\n" + "".join(f",{line},\n" for line in CLEAN.splitlines()) + ",,,,,,\n",
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " , "),
    "spaces round quotes": CLEAN.replace("wood", ' "wood" '),
    "aligned": CLEAN.replace(",,", ",-,").replace(",", "   "),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands points": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "thousands spaces": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1\xa0234"),
    "minus sign": CLEAN.replace("-3.5", "−3.5"),
    "split accents": CLEAN.replace("ê", "e\u0302"),
    "mac roman": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "R row names": '"",'
    + HEADER
    + "\n"
    + "".join(f'"{k}",{r}\n' for k, r in enumerate(BODY.split())),
    "R table": HEADER.removeprefix("site,") + "\n" + BODY,
}


@pytest.mark.parametrize("form", UNTIDY)
def test_an_untidy_file_equals_its_clean_twin(read, form):
    X, y = read(UNTIDY[form])
    assert X.to_dict("list") == {"elev": [1234.5, 0.25, -3.5], "habitat": ["forêt", "wood", "None"]}
    assert_array_equal(y, [[0, 1], [1, nan], [0, 0]])
    assert list(X.index) == list(y.index) == ["A", "B", "C"]


def test_a_code_page_is_reported_and_can_be_named(read):
    content = CLEAN.replace("forêt", "широколиственный лес").encode("cp1251")
    with pytest.warns(DataWarning, match="encoding="):
        read(content)
    assert read(content, encoding="cp1251").X.habitat["A"] == "широколиственный лес"


@pytest.mark.parametrize("value", ["-1", "0.5", "yes?"])
def test_a_bad_detection_is_named_with_its_site_and_visit(read, value):
    with pytest.raises(ValueError, match=rf"site 'C', visit 2 .*line 4.* is '{value[:3]}"):
        read(CLEAN.replace("C,0,0", f"C,0,{value}"))


def test_counts_are_kept_and_codes_can_be_missing(read):
    X, y = read("site,y1,y2,elev\n1,4,-1,-999\n2,0,1,5\n", na_values=[-1, -999])
    assert_array_equal(y, [[4, nan], [0, 1]])
    assert_array_equal(X.elev, [nan, 5])


def test_visits_are_in_numeric_order_whatever_the_order_of_columns(read):
    order = sorted(range(1, 13), key=str)
    head = [f"{stem}{k}" for stem in ("y", "date") for k in order]
    survey = read(
        ",".join(head) + "\n" + ",".join(map(str, [*(int(k == 10) for k in order), *order]))
    )
    assert survey.y.to_numpy().argmax() == 9
    assert_array_equal(survey.X[survey.visit_covariates["date"]], [range(1, 13)])
    assert isinstance(survey.X.index, pd.RangeIndex)


def test_visit_covariates_get_names_that_their_stems_find(read):
    survey = read(
        "Site ID,Visit 1,Visit 2,Température 1,température 2,pm25_1,pm25_2,v1_rain,v2_rain,bio1\n"
        "007,1,0,3,4,5,6,0,1,9\n"
    )
    assert survey.visit_covariates == {
        "Température": ["Température1", "Température2"],
        "pm25": ["pm25_1", "pm25_2"],
        "rain": ["rain1", "rain2"],
    }
    assert survey.X.loc["007"].tolist() == [3, 4, 5, 6, 0, 1, 9]
    assert_array_equal(survey.y, [[1, 0]])


def test_visit_covariates_can_be_declared(read):
    text = "site,may,june,t_may,t_june,PC1,PC2\nA,0,1,11,17,0.1,0.2\n"
    survey = read(text, detections=["may", "june"], visit_covariates={"t": ["t_may", "t_june"]})
    assert survey.visit_covariates == {"t": ["t1", "t2"]}
    assert survey.X.loc["A"].to_dict() == {"t1": 11, "t2": 17, "PC1": 0.1, "PC2": 0.2}
    with pytest.raises(ValueError, match="no columns were found for 'wind'"):
        read(text, detections="may,june", visit_covariates=["wind"])


@pytest.mark.parametrize(
    ("text", "argument", "value", "expected"),
    [
        ("site,frog1,frog2,rain1,rain2\nA,0,1,1,1\n", "detections", "frog", [[0, 1]]),
        ("site,frog1,frog2,rain1,rain2\nA,0,7,1,1\n", "detections", "frog", [[0, 7]]),
        ("site,may,june,grazed\nA,0,1,1\nB,1,1,0\n", "detections", [1, 2], [[0, 1], [1, 1]]),
        ("0,1,1,5.5\n1,0,1,2.5\n", "detections", [0, 1], [[0, 1], [1, 0]]),
        ("site,history\nA,10\nB,101\n", "n_visits", 3, [[0, 1, 0], [1, 0, 1]]),
        ("site,y1,y2\nA,0,1\nA,1,1\n", "site", False, [[0, 1], [1, 1]]),
        ("wood,y\nA,0\nA,1\n", "site", "wood", [[0, 1]]),
        ('site,y1,y2,elev\nA,0,1,"1,234"\n', "decimal", ".", [[0, 1]]),
        ("site;y1;y2;elev\nA;0;1;1.234\nB;1;1;850\n", "decimal", ",", [[0, 1], [1, 1]]),
        ("site,y1,y2,day\nA,0,1,01/02/2024\n", "dayfirst", True, [[0, 1]]),
    ],
)
def test_an_ambiguous_file_names_the_argument_that_settles_it(
    read, text, argument, value, expected
):
    with pytest.raises(ValueError, match=f"{argument}="):
        read(text)
    assert_array_equal(read(text, **{argument: value}).y, expected)


def test_other_numbers_settle_a_thousands_separator(read):
    text = "site;y1;y2;elev;depth\nA;0;1;1.234;0,5\nB;1;1;850;2\n"
    assert read(text).X.elev.tolist() == [1234, 850]
    assert read(text.replace("0,5", "0.5")).X.elev.tolist() == [1.234, 850]


def test_a_word_among_numbers_is_reported_and_codes_stay_text(read):
    text = "site,y1,y2,elev,grid\nA,0,1,5,27_23\nB,1,1,about 6,27_24\nC,0,0,7,28_23\n"
    with pytest.warns(DataWarning, match=r"'elev' holds numbers, but line 3 .* 'about 6'"):
        X, _ = read(text)
    assert X.grid.tolist() == ["27_23", "27_24", "28_23"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows"),
        (CLEAN.replace("wood", "wood,wet"), "Line 3 .* more fields"),
        (CLEAN.replace("wood", '"wood'), "Line 3 .* quotation mark"),
        (CLEAN.replace("habitat", "elev"), "more than one column named 'elev'"),
        (CLEAN.replace("B,", ","), "'site' is blank on line 3"),
        ("site,y1,y2\nA,,\nB,-,NA\n", "No visit was made"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "as a workbook"),
        (b"PK\x03\x04 cut short", "as a workbook"),
    ],
)
def test_a_broken_file_is_refused_with_the_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_an_absent_file_is_a_value_error(tmp_path):
    with pytest.raises(ValueError, match="Cannot read"):
        read_survey(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    "dates",
    [
        "2024-02-01,2024-03-13",
        "01/02/2024,13/03/2024",
        "2/1/24,3/13/24",
        "1.2.2024,13.3.2024",
        '1-Feb-24,"March 13, 2024"',
        "45323,45364",
        "20240201,20240313",
    ],
)
def test_dates_become_days_of_the_year(read, dates):
    text = f"site,y1,y2,date1,date2\nA,0,1,{dates}\n"
    assert_array_equal(read(text).X, [[32, 73]])
    assert_array_equal(read(text, date_origin="2024-01-31").X, [[1, 42]])


def test_times_become_hours_and_fractions_of_days(read):
    X, _ = read("y1,y2,at1,at2,set\n0,1,06:30,1:15 PM,2023-01-02 18:00\n")
    assert_allclose(X, [[6.5, 13.25, 2.75]])


def test_a_season_across_new_year_is_reported(read):
    with pytest.warns(DataWarning, match="date_origin='2023-12-30'"):
        read("site,y1,y2,date1,date2\nA,0,1,2023-12-30,2024-01-04\n")


def test_dates_in_two_orders_are_refused(read):
    with pytest.raises(ValueError, match="day first in '13/01/2024'"):
        read("site,y1,y2,date1,date2\nA,0,1,13/01/2024,01/14/2024\n")


def test_visits_may_be_headed_by_numbers_or_dates(read):
    assert_array_equal(read("Wood,1,2,3\nA,0,1,0\nB,1,1,-\n").y, [[0, 1, 0], [1, 1, nan]])
    X, y = read("site,2023-01-05,2023-02-01\nA,0,1\n")
    assert_array_equal(y, [[0, 1]])
    assert X.loc["A"].to_dict() == {"date1": 5, "date2": 32}


@pytest.mark.parametrize(
    "text",
    [
        "site,fox_y1,fox_y2,owl_y1,owl_y2,rain1,rain2\nA,0,1,1,1,0,1\nB,1,,0,,1,\n",
        "site,y.fox.1,y.fox.2,y.owl.1,y.owl.2,rain1,rain2\nA,0,1,1,1,0,1\nB,1,,0,,1,\n",
        "site,species,y1,y2,rain1,rain2\nA,fox,0,1,0,1\nA,owl,1,1,0,1\nB,fox,1,,1,\n",
    ],
)
def test_one_species_or_all_can_be_read(read, text):
    X, y = read(text, species="all")
    assert list(y.columns) == [("fox", 1), ("fox", 2), ("owl", 1), ("owl", 2)]
    assert_array_equal(y, [[0, 1, 1, 1], [1, nan, 0, nan]])
    assert list(X.columns) == ["rain1", "rain2"]
    assert_array_equal(read(text, species="owl").y, y["owl"])
    assert_frame_equal(read(text, species="owl").X, X)
    with pytest.raises(ValueError, match="species='all'"):
        read(text)


def test_covariates_are_joined_by_id_and_never_by_position(read, save):
    sites = save("Site;depth;t1;t2\nC;3;5;6\nD;4;7;8\nA;1;1;2\nB;2;3;4\n", "sites.csv")
    survey = read(CLEAN, covariates=sites)
    assert survey.X.depth.to_dict() == {"A": 1, "B": 2, "C": 3, "D": 4}
    assert survey.visit_covariates == {"t": ["t1", "t2"]}
    assert survey.y.loc["D"].isna().all()
    with pytest.raises(ValueError, match="have no row in the covariates: B, C"):
        read(CLEAN, covariates=pd.DataFrame({"site": ["A", "b", "c"], "depth": [1, 2, 3]}))
    with pytest.raises(ValueError, match="never by position"):
        read(CLEAN, covariates=pd.DataFrame({"depth": [1.5, 2, 3]}))
    with pytest.raises(ValueError, match="differ at site 'B'"):
        read(CLEAN, covariates=pd.DataFrame({"elev": [1234.5, 9, -3.5]}, index=list("ABC")))


def test_a_workbook_gives_up_its_survey_and_its_sheet_of_covariates(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Ask before reusing these data"])
    sheets = {
        "Sites": [["site", "depth", "note"], [2, 1.234, "0,5"], [1, 850, "1,5"]],
        "Frogs": [["site", "history"], [1, 10], [2, 101]],
    }
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    sheet["B2"].number_format = sheet["B3"].number_format = "0000"
    book.save(path := tmp_path / "survey.xlsx")
    for options in ({}, {"sheet": "frogs", "covariates": "Sites"}):
        X, y = read_survey(path, **options)
        assert_array_equal(y, [[0, 0, 1, 0], [0, 1, 0, 1]])
        assert X.depth.to_dict() == {1: 850, 2: 1.234}
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(ValueError, match="sheet="):
        read_survey(path)


def test_a_frame_keeps_its_types_and_its_index():
    frame = pd.DataFrame(
        {"y1": [True, False], "y2": [nan, 1], "code": ["1", "2"], "kind": pd.Categorical([3, 4])},
        index=pd.Index(["p", "q"], name="plot"),
    )
    X, y = read_survey(frame)
    assert_frame_equal(X, frame[["code", "kind"]])
    assert_array_equal(y, np.array([[1, nan], [0, 1]]))


def test_one_label_spelled_in_several_ways_is_one_level(read):
    labels = ["wood", "WOOD", "wood.", "wood", "Aa", "AA"]
    text = "y1,y2,kind\n" + "".join(f"0,1,{label}\n" for label in labels)
    with pytest.warns(DataWarning, match="read 'WOOD' as 'wood', 'wood.' as 'wood'"):
        survey = read(text)
    assert survey.X.kind.tolist() == ["wood"] * 4 + ["Aa", "AA"]
    assert read(text, text_columns=["kind"]).X.kind.tolist() == labels


def test_numbers_that_pandas_left_as_text_are_numbers():
    frame = pd.DataFrame({"y1": ["0", "1"], "y2": ["-", "1"], "a": ["3", "-"], "b": ["0,5", "2"]})
    assert_array_equal(read_survey(frame).X, [[3, 0.5], [nan, 2]])


def test_dashes_under_the_header_are_no_site_unless_there_are_only_detections(read):
    assert len(read(f"{HEADER}\n-,-,-,-,\n{BODY}").y) == 3
    assert_array_equal(read("y1,y2\n-,-\n0,1\n").y, [[nan, nan], [0, 1]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("site,may,june,count\nA,0,1,1\nB,1,1,2\nC,0,0,0\n", "detections="),
        ("site,visit,frog,rain\nA,1,0,1\nA,2,4,0\nB,1,0,0\n", "detections="),
        ("site,visit,species,n\nA,1,fox,0\nA,2,fox,4\n", "detections='n'"),
        ("site,visit,species,occ\nA,1,fox,0\nA,1,owl,1\n", "detections='occ'"),
        ("elev,y1,y2\n12,5,0,1\n13,5,1,1\n17,1,0,0\n", "more fields"),
    ],
)
def test_a_tempting_wrong_reading_is_not_taken(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("site,y1,y2\nA,1,\nB,,1\n", "write 0"),
        ("ch,freq\n010,5\n000,20\n", "sample_weight"),
        ("site,y1,y2,y2b\nA,0,1,1\n", "y2b looks like a visit"),
    ],
)
def test_a_table_that_may_mean_more_than_was_read_is_reported(read, text, message):
    with pytest.warns(DataWarning, match=message):
        read(text)


def test_a_unit_or_remark_may_follow_the_number_of_a_visit(read):
    X, y = read("y1,y2 (night),Wind 1 (m/s),Wind 2 (m/s)\n0,1,3,4\n")
    assert_array_equal(y, [[0, 1]])
    assert X.to_dict("list") == {"Wind1": [3], "Wind2": [4]}


def test_detections_listed_out_of_order_stay_with_their_visit_covariates(read):
    text = "site,y1,y2,y3,wind1,wind2,wind3\nA,1,0,0,10,20,30\nB,0,0,1,11,21,31\n"
    X, y = read(text, detections=["y3", "y1", "y2"])
    assert X.to_numpy()[y.to_numpy() == 1].tolist() == [10, 31]


@pytest.mark.parametrize(
    ("cell", "code"),
    [("-999.0", -999), ("-999.000", "-999"), ("-999", "-999.0"), ("-99,90", -99.9), ("−9", -9)],
)
def test_a_missing_value_code_is_found_however_the_number_is_written(read, cell, code):
    X, y = read(f"site;y1;y2;elev\nA;1;{cell};{cell}\nB;0;1;30\n", na_values=[code])
    assert_array_equal(X["elev"], [nan, 30])
    assert_array_equal(y, [[1, nan], [0, 1]])


def test_a_missing_value_code_is_not_found_in_thousands(read):
    X, _ = read("site;y1;y2;area\nA;1;0;999,000\nB;0;1;999\n", na_values=[999], decimal=".")
    assert_array_equal(X["area"], [999_000, nan])


def test_dates_that_may_begin_with_a_short_year_are_not_guessed(read):
    text = "site,y1,y2,date1,date2\nA,1,0,24-05-13,24-06-01\nB,0,1,24-05-14,24-06-02\n"
    with pytest.raises(ValueError, match="could have the year first"):
        read(text)
    assert read(text, dayfirst=True).X["date1"].tolist() == [144, 144]
    year_last = "site,y1,y2,date1,date2\nA,1,0,13-05-24,01-06-24\nB,0,1,14-05-24,02-06-24\n"
    assert read(year_last).X["date1"].tolist() == [134, 135]


def test_thousands_after_a_point_are_not_read_as_decimals_between_tabs(read):
    text = "site\ty1\ty2\telev\nA\t1\t0\t850\nB\t0\t1\t1.200\n"
    with pytest.raises(ValueError, match="decimal="):
        read(text)
    assert read(text, decimal=",").X["elev"].tolist() == [850, 1200]


def test_a_number_in_brackets_is_said_to_be_negative(read):
    with pytest.warns(DataWarning, match="was read as a negative number"):
        survey = read("site,y1,y2,cover\nA,1,0,(5)\nB,0,1,3\n")
    assert survey.X["cover"].tolist() == [-5, 3]
