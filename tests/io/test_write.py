import csv

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from occusk.io._site_table import read_sites
from occusk.io._write import all_or_none, open_whole, write_csv

IDS = [
    "=1+1",
    "+A",
    "-north",
    "@home",
    "'=quoted",
    "a;=1+1",
    "a\n=1",
    "l'étang",
    "007",
    "NA",
    'a,"b"',
]


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_no_text_becomes_a_formula(tmp_path, separator):
    frame = pd.DataFrame({"=name": [*IDS[1:], "\t=1"], "kind": pd.Categorical(IDS)}, index=IDS)
    write_csv(frame, tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8", newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
    assert len(cells) > len(IDS)
    assert [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))] == []


@pytest.mark.parametrize("ids", [IDS, list(range(-5, 6))])
def test_ids_and_numbers_come_back_as_written(tmp_path, ids):
    frame = pd.DataFrame({"-x": [k / 7 - 1 for k in range(11)]}, index=pd.Index(ids, name="site"))
    write_csv(frame, tmp_path / "out.csv")
    assert_frame_equal(read_sites(tmp_path / "out.csv")[0], frame, check_exact=True)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(save, tmp_path):
    path = save("old")

    def write_half():
        with open_whole(path) as file:
            file.write("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_half()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    with pytest.raises(ValueError, match="Cannot write"):
        write_csv(pd.DataFrame({"a": [1]}), tmp_path / "absent" / "out.csv")


def test_new_sites_are_read_as_the_survey_was(read, save):
    survey = read(
        "wood,y1,y2,soil,Date 1,Date 2,elev\n"
        "A,0,1,1,2023-01-05,2023-02-01,5\nB,1,1,clay,2023-01-06,2023-02-02,6\nC,1,1,sand,,,7\n"
    )
    path = save("WOOD;SOIL;date_1;date_2;Elev\n17;1;05.01.2023;13.02.2023;0,5\n", "new.csv")
    X, _ = read_sites(path, like=survey)
    assert X.to_dict("index") == {17: {"soil": "1", "Date1": 5, "Date2": 44, "elev": 0.5}}


@pytest.mark.parametrize("text", ["a,b\n,\n0.5,1\n,\n2,3\n", 'a\n""\n0.5\nNA\n2\n'])
def test_rows_of_missing_values_keep_their_place_among_sites_without_ids(save, text):
    assert read_sites(save(text))[0].a.fillna(-1).tolist() == [-1, 0.5, -1, 2]


def test_one_column_may_have_decimal_commas(save):
    assert read_sites(save("depth\n0,5\n2\n1,25\n"))[0].depth.tolist() == [0.5, 2, 1.25]


@pytest.mark.parametrize("fails", ["in writing", "in moving"])
def test_several_outputs_are_replaced_together_or_not_at_all(tmp_path, fails):
    first, second = tmp_path / "first.csv", tmp_path / "second.csv"
    first.write_text("old")

    def write_both():
        with all_or_none():
            for path in first, second:
                write_csv(pd.DataFrame({"a": [1]}), path)
            if fails == "in writing":
                raise ValueError("Cannot write the third.")
            (second / "in the way").mkdir(parents=True)

    with pytest.raises(ValueError, match="Cannot write"):
        write_both()
    assert [each.read_text() for each in tmp_path.iterdir() if each != second] == ["old"]
