import zipfile

import numpy as np
import pandas as pd
import pytest

from occusk.io import _limits, from_camera_records, from_long, read_survey


def test_a_file_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(_limits, "MAX_FILE_BYTES", 100)
    (path := tmp_path / "big.csv").write_text("y1,y2\n" + "0,1\n" * 30)
    with pytest.raises(ValueError, match="limit of 100 bytes"):
        read_survey(path)


def test_a_workbook_is_measured_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(_limits, "MAX_UNPACKED_BYTES", 100_000)
    with zipfile.ZipFile(path := tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 200_000)
    with pytest.raises(ValueError, match="unpacks to 200,000 bytes"):
        read_survey(path)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("01 999999999999999999999999;", "a.inp"),
        ("01" * 50 + " 4000000;", "a.inp"),
        ("900000000\t900\n0\t1\n", "a.pao"),
        ("y1,y2" + "," * 90_000 + "\n" + "0,1\n" * 2000, "a.csv"),
    ],
    ids=["frequency", "frequency × visits", "declared size", "one very long line"],
)
def test_a_small_file_cannot_ask_for_a_huge_table(read, text, name):
    with pytest.raises(ValueError, match="past the limit"):
        read(text, name)


def test_one_much_visited_site_is_refused_with_the_remedy():
    rows = pd.DataFrame({"site": np.r_[np.arange(8000), np.zeros(8000, int)], "y": 0})
    with pytest.raises(ValueError, match=r"8,000 × 8,001.*max_visits="):
        from_long(rows)
    assert from_long(rows, max_visits=5).y.count().tolist() == [8000, 1, 1, 1, 1]


def test_a_mistyped_year_is_refused():
    records = pd.DataFrame({"site": ["A"], "species": "fox", "time": "2024-05-02"})
    cameras = pd.DataFrame({"site": ["A"], "start": "2024-05-01", "end": "9024-05-07"})
    with pytest.raises(ValueError, match="mistyped year"):
        from_camera_records(records, cameras)
