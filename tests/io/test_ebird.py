import gzip
import tracemalloc
import zipfile

import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from occusk.exceptions import DataWarning
from occusk.io import _ebird_files, from_ebird

EVENT = "SAMPLING EVENT IDENTIFIER"
LISTS = pd.DataFrame(
    [
        ["S1", "L1", "a", "2023-06-01", "06:30:00", "Traveling", 60, 1.5, 1, 1, ""],
        ["S2", "L1", "a", "2023-06-09", "", "Stationary", 10, "", 2, 1, "G7"],
        ["S3", "L1", "b", "2023-06-09", "", "Stationary", 10, "", 2, 1, "G7"],
        ["S4", "L1", "b", "2023-06-20", "", "Incidental", "", "", 1, 0, ""],
        ["S5", "L2", "b", "2023-07-02", "", "Traveling", 400, 12, 1, 1, ""],
        ["S6", "L2", "b", "2023-06-03", "", "Traveling", 30, 1, 1, 1, ""],
        ["S7", "L2", "c", "2023-06-04", "", "Traveling", 30, 1, 1, 1, ""],
        ["S8", "L3", "c", "2023-06-04", "", "Traveling", 30, 1, 1, 1, ""],
    ],
    columns=[
        *(EVENT, "LOCALITY ID", "OBSERVER ID", "OBSERVATION DATE", "TIME OBSERVATIONS STARTED"),
        *("PROTOCOL NAME", "DURATION MINUTES", "EFFORT DISTANCE KM", "NUMBER OBSERVERS"),
        *("ALL SPECIES REPORTED", "GROUP IDENTIFIER"),
    ],
)
LISTS["LATITUDE"] = LISTS["LOCALITY ID"].map({"L1": 42.501, "L2": 43.5, "L3": 42.502})
LISTS = LISTS.assign(LONGITUDE=-76.5, **{"CHECKLIST COMMENTS": '"windy'})
JUNCO = "Dark-eyed Junco", "Junco hyemalis"
RECORDS = pd.DataFrame(
    [
        ["species", *JUNCO, "X", "S3", ""],
        ["issf", *JUNCO, 2, "S6", '12" of snow'],
        ["species", *JUNCO, 1, "S6", ""],
        ["species", *JUNCO, 1, "S4", ""],
        ["species", "Veery", "Catharus fuscescens", 1, "S1", "chasing a Dark-eyed Junco"],
        ["hybrid", "Dark-eyed Junco x Sparrow", "Junco hyemalis x Zonotrichia", 1, "S7", ""],
        ["domestic", "Mallard", "Anas platyrhynchos", 1, "S7", ""],
        ["domestic", "Rock Pigeon", "Columba livia", 1, "S7", ""],
    ],
    columns=["CATEGORY", "COMMON NAME", "SCIENTIFIC NAME", "OBSERVATION COUNT", EVENT, "COMMENTS"],
)
EXPECTED = [[0, 1, nan], [1, 0, 0]]


def text(table):
    """Write a table as eBird does: nothing quoted, and a tab at the end of each line."""
    rows = [table.columns, *table.to_numpy()]
    return "".join("\t".join(map(str, row)) + "\t\n" for row in rows).encode()


def read(lists=LISTS, records=RECORDS, **options):
    return from_ebird(records, lists, **{"species": "Dark-eyed Junco"} | options)


@pytest.mark.parametrize("form", ["text", "gzip", "zip", "folder"])
def test_a_download_is_read_as_it_comes(form, tmp_path, monkeypatch):
    monkeypatch.setattr(_ebird_files, "_BLOCK", 150)
    paths = [tmp_path / f"ebd_US-NY_relJun-2024{part}.txt" for part in ("", "_sampling")]
    for path, table in zip(paths, (RECORDS, LISTS), strict=True):
        path.write_bytes(gzip.compress(text(table)) if form == "gzip" else text(table))
    if form == "zip":
        with zipfile.ZipFile(tmp_path / "ebd.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            for path in paths:
                archive.write(path, path.name)
    sources = {"zip": [tmp_path / "ebd.zip"], "folder": [tmp_path]}.get(form, paths)
    X, y = from_ebird(*sources, species="junco hyemalis")
    assert list(y.index) == ["L1", "L2"]
    assert_array_equal(y, EXPECTED)
    wanted = ["latitude", "date1", "time1", "duration2", "distance2", "observers2", "protocol2"]
    assert X.loc["L1", wanted].tolist() == [42.501, 152, 6.5, 10, 0, 2, "Stationary"]


def test_all_species_are_those_identified_to_species():
    y = read(species="all").y
    assert list(y.columns.unique("species")) == ["Dark-eyed Junco", "Rock Pigeon", "Veery"]
    assert_array_equal(y["Dark-eyed Junco"], EXPECTED)
    assert_array_equal(read(species=["Veery", "Junco hyemalis"]).y["Veery"], y["Veery"])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"min_visits": 1}, [*EXPECTED, [0, nan, nan]]),
        ({"min_visits": 3}, EXPECTED[1:]),
        ({"by_observer": True}, [[0, 1], [1, 0]]),
        ({"cell_km": 5}, [[0, 0, 1], [1, 0, 0]]),
        ({"max_distance": 5}, [[0, 1], [1, 0]]),
        ({"max_duration": 30}, [[1, 0]]),
        ({"max_observers": 1}, EXPECTED[1:]),
        ({"protocols": ["traveling"]}, EXPECTED[1:]),
        ({"start": "06-02", "end": "06-30"}, [[1, 0]]),
        ({"start": "2023-06-04"}, [[0, 0]]),
        ({"start": "06-01", "closure_days": 7}, [[1, 0]]),
    ],
    ids=str,
)
def test_sites_and_filters(options, expected):
    assert_array_equal(read(**options).y, expected)


def test_much_visited_sites_are_thinned_unless_all_are_wanted():
    lists = LISTS.iloc[[0] * 30].assign(**{EVENT: [f"S{k + 1}" for k in range(30)]})
    assert read(lists).y.shape == (1, 10)
    assert read(lists, max_visits=None).y.sum(axis=None) == 3


def test_years_are_never_pooled():
    later = LISTS.replace({"OBSERVATION DATE": {"2023": "2024"}, EVENT: {"S": "S1"}}, regex=True)
    lists = pd.concat([LISTS, later.assign(**{"GROUP IDENTIFIER": ""})[:2]])
    with pytest.warns(DataWarning, match="stacked.*seasons=True"):
        X, y = read(lists)
    assert list(zip(X["site"], X["season"], strict=True)) == [
        ("L1", 2023),
        ("L1", 2024),
        ("L2", 2023),
    ]
    y = read(lists, seasons=True).y
    assert_array_equal(y[2023], EXPECTED)
    assert_array_equal(y[2024], [[0, 0], [nan, nan]])
    winter = read(lists, species="Veery", start="07-01", end="06-02", seasons=True, min_visits=1).y
    assert (winter[2022].count().sum(), winter[2023].count().sum()) == (1, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"species": "Junco"}, "no record of Junco"),
        ({"lists": RECORDS}, "lacks eBird's column 'ALL SPECIES REPORTED'"),
        ({"min_visits": 5}, "Lower min_visits="),
        ({"protocols": ["Pelagic"]}, "7 of other protocols"),
        ({"start": "June"}, "start must be a date"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        read(**options)


def test_memory_does_not_grow_with_the_rows_discarded(tmp_path, monkeypatch):
    monkeypatch.setattr(_ebird_files, "_BLOCK", 100_000)
    peaks = []
    for n in 4000, 40_000:
        for name, table, row in ("r.txt", RECORDS, 4), ("c.txt", LISTS, 3):
            (tmp_path / name).write_bytes(
                text(table) + text(table.iloc[[row]]).splitlines(True)[1] * n
            )
        tracemalloc.start()
        y = from_ebird(tmp_path / "r.txt", tmp_path / "c.txt", species="Junco hyemalis").y
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert_array_equal(y, EXPECTED)
    assert peaks[1] < 1.5 * peaks[0]


def test_protocols_are_matched_in_any_spelling_and_an_unknown_one_is_refused():
    with pytest.raises(ValueError, match="Did you mean 'Traveling'"):
        read(protocols=["Stationary", "Travelling"])
    lists = LISTS.replace("Stationary", "Nocturnal Flight Call Count")
    assert_array_equal(
        read(lists, protocols=["traveling", "Nocturnal Flight Call Count"]).y, EXPECTED
    )


@pytest.mark.parametrize("group", ["G7", ""])
def test_the_joined_ids_of_shared_checklists_are_one_visit(group):
    lists = LISTS.drop(index=2).replace({"S2": "S2,S3", "G7": group})
    for ids in "S3", "S2,S3":
        assert_array_equal(read(lists, RECORDS.replace("S3", ids)).y, EXPECTED)
