import zipfile

import numpy as np
import pandas as pd
import pytest

from occusk.exceptions import DataWarning
from occusk.io import from_occurrences

RECORDS = pd.DataFrame(
    [
        ("wren", "A", "2020-05-01"),
        ("wren", "A", "2020-05-01T18:30"),
        ("robin", "A", "2020-05-01"),
        ("robin", "A", "2020-04-02"),
        ("wren", "B", "2022-02-01"),
    ],
    columns=["species", "site", "date"],
)
NAN = np.nan


def test_a_visit_is_a_site_and_a_day_with_any_record():
    X, y = from_occurrences(RECORDS, species="wren")
    assert y.columns.tolist() == [(2020, 1), (2020, 2), (2021, 1), (2022, 1)]
    np.testing.assert_array_equal(y, [[0, 1, NAN, NAN], [NAN, NAN, NAN, 1]])
    np.testing.assert_array_equal(X.filter(like="list_length").loc["A"], [1, 2, NAN, NAN])
    np.testing.assert_array_equal(X.filter(like="day").loc["A"], [93, 122, NAN, NAN])
    assert from_occurrences(RECORDS[::-1], species="all").y["wren"].loc[["A", "B"]].equals(y)


def test_a_season_may_begin_in_any_month():
    X, y = from_occurrences(RECORDS, species="wren", first_month=5)
    assert y.columns.unique("season").tolist() == [2019, 2020, 2021]
    assert X.loc["A", "day2020_1"] == 1


def test_a_gbif_download_is_read_as_it_comes(tmp_path):
    names = "gbifID locality species decimalLatitude decimalLongitude eventDate"
    rows = [
        [*names.split(), "occurrenceStatus", "coordinateUncertaintyInMeters"],
        ["1", '"Old mill', "Aeshna grandis", "52.0001", "5.0001", "2020-06-01", "PRESENT", ""],
        [
            "2",
            "",
            "Aeshna mixta",
            "52.0002",
            "5.0002",
            "2020-06-01T08:00/2020-06-01T09:00",
            "PRESENT",
            "30",
        ],
        ["3", 'the 6" oak', "Aeshna grandis", "52.0001", "5.0001", "2021-06-01", "ABSENT", ""],
        ["4", "", "Aeshna grandis", "52.1", "5.1", "2021-01-01/2021-12-31", "PRESENT", ""],
        ["5", "", "", "52.1", "5.1", "2021-07-01", "PRESENT", ""],
        ["6", "", "Aeshna grandis", "52.1", "5.1", "2021-07-01", "PRESENT", "7071"],
        ["7", "", "Aeshna grandis", "0", "0", "2021-07-01", "PRESENT", ""],
    ]
    with zipfile.ZipFile(tmp_path / "0001.zip", "w") as archive:
        archive.writestr("0001.csv", "\n".join(map("\t".join, rows)))
    with pytest.warns(DataWarning) as caught:
        X, y = from_occurrences(tmp_path / "0001.zip", species="Aeshna grandis", grid=1000)
    assert "1 lack a place, 1 lack a single day, 1 lack a species" in str(caught[1].message)
    assert (y.to_numpy().tolist(), X["list_length2020_1"].tolist()) == ([[1, 0]], [2])
    assert X[["longitude", "latitude"]].iloc[0].tolist() == pytest.approx([5, 52], abs=0.01)


def test_cells_have_the_same_area_at_any_latitude():
    rng = np.random.default_rng(0)
    counts = []
    for latitude in 0.5, 60:
        points = {
            "lon": 179.9 + rng.uniform(0, 0.2, 8000),
            "lat": latitude + rng.uniform(0, 0.2, 8000),
        }
        records = pd.DataFrame(points).assign(
            species=rng.choice(["a", "b"], 8000), date="2020-06-01"
        )
        records["lon"] = (records["lon"] + 180) % 360 - 180
        counts.append(len(from_occurrences(records, species="a", grid=1000).X))
    assert counts == pytest.approx([22.2**2, 22.2**2 / 2], rel=0.2)


def test_one_busy_site_does_not_make_the_table_vast():
    days = pd.date_range("2019-01-02", "2020-12-31")
    busy = pd.DataFrame({"species": "a", "site": 0, "date": days})
    others = pd.DataFrame({"species": "b", "site": range(1, 20_000), "date": days[100]})
    with pytest.warns(DataWarning, match="at most 50 in a season"):
        y = from_occurrences(pd.concat([busy, others]), species="a").y
    assert (y.shape, y.count().sum()) == ((20_000, 100), 19_999 + 100)


@pytest.mark.parametrize(
    ("records", "options", "message"),
    [
        (RECORDS[RECORDS["species"] == "wren"], {}, "no visit shows a miss"),
        (RECORDS.drop(columns="site"), {}, "Pass grid="),
        (RECORDS.assign(lon=5.0, lat=52.0), {"grid": 1}, "in metres"),
        (RECORDS.assign(x=np.arange(5.0), y=52.0), {"grid": 1000}, "If they are degrees"),
        (RECORDS.assign(date="2020"), {}, "no whole dates"),
        (RECORDS, {"site": "site", "grid": 100}, "either site="),
    ],
)
def test_records_that_would_mislead_are_refused(records, options, message):
    with pytest.raises(ValueError, match=message):
        from_occurrences(records, species="wren", **options)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Count", [0, 0, 2, 1, 3]),
        ("n", [0, 0, 2, 1, 3]),
        ("present", ["no", "no", "yes", "", "yes"]),
        ("status", ["Absent", "absent", "present", "0", "0"]),
    ],
)
def test_a_zero_is_an_absence(name, values):
    y = from_occurrences(RECORDS.assign(**{name: values}), species="wren").y
    np.testing.assert_array_equal(y, [[0, 0, NAN, NAN], [NAN, NAN, NAN, 1]])
