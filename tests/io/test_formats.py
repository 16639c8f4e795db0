"""Published formats, in small files that are made up."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy import nan
from numpy.testing import assert_array_equal

from occusk._cli import main
from occusk.exceptions import DataWarning
from occusk.io import from_camera_records, read_survey

INSIGHTS = {
    "deployments.csv": """deployment_id,placename,start_date,end_date
d1,Ridge,2024-05-01 00:00:00,2024-05-14 00:00:00
d2,Creek,2024-05-01 00:00:00,2024-05-14 00:00:00
d3,Meadow,2024-05-01 00:00:00,2024-05-14 00:00:00
""",
    "images.csv": """deployment_id,location,genus,species,common_name,timestamp
d1,a/1.jpg,Ursus,americanus,American Black Bear,2024-05-02 04:10:00
d2,a/2.jpg,Lepus,americanus,Snowshoe Hare,2024-05-03 23:02:00
d2,a/3.jpg,Sciurus,,Sciurus Species,2024-05-04 09:15:00
d2,a/4.jpg,,,Blank,2024-05-09 09:15:00
d3,a/5.jpg,Lepus,americanus,Snowshoe Hare,2024-05-14 05:40:00
""",
}
HARE = [[0, 0], [1, 0], [0, 1]]
CAMTRAP = {
    "datapackage.json": json.dumps(
        {
            "resources": [
                {"name": n, "path": f"data/{n[0]}.csv"} for n in ("deployments", "observations")
            ]
        }
    ),
    "data/d.csv": """deploymentID,locationID,deploymentStart,deploymentEnd
d1,A,2024-05-01T00:00:00Z,2024-05-15T00:00:00Z
d2,B,2024-05-01T00:00:00Z,2024-05-15T00:00:00Z
""",
    "data/o.csv": """deploymentID,eventStart,observationLevel,observationType,scientificName,\
classificationMethod,classificationProbability
d1,2024-05-02T10:00:00Z,event,animal,Vulpes vulpes,human,
d1,2024-05-09T10:00:00Z,event,unclassified,,,
d2,2024-05-02T10:00:00Z,event,blank,,human,
d2,2024-05-02T10:00:00Z,media,animal,Vulpes vulpes,machine,0.02
d2,2024-05-10T10:00:00Z,event,animal,Vulpes vulpes,machine,0.3
""",
}
DARWIN = {
    "event.csv": """eventID,locationID,eventDate
e2,pond A,2023-06-20
e1,pond A,2023-06-02
e3,pond B,2023-06-03
e4,pond B,2023-06-21
e5,pond C,2023-06-05
e6,pond C,2023-06-22
""",
    "occurrence.csv": """eventID,scientificName,occurrenceStatus,individualCount
e1,Triturus cristatus,present,3
e2,Triturus cristatus,absent,
e3,Triturus cristatus,absent,
e4,Triturus cristatus,present,
e5,Triturus cristatus,absent,
e6,Triturus cristatus,absent,
""",
}
NEWT = [[1, 0], [0, 1], [0, 0]]
SPELLINGS = {
    "as given": lambda text: text,
    "semicolons": lambda text: text.replace(",", ";"),
    "tabs and blank rows": lambda text: text.replace(",", "\t").replace("\n", "\r\n\r\n"),
    "capitals": lambda text: text.replace(head := text.partition("\n")[0], head.upper()),
}


@pytest.fixture
def package(tmp_path):
    def write(files, respell=str, zipped=False):
        for name, text in files.items():
            (path := tmp_path / "export" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes((respell(text) if name.endswith(".csv") else text).encode())
        if zipped:
            return shutil.make_archive(tmp_path / "export", "zip", tmp_path, "export")
        return tmp_path / "export"

    return write


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("respell", SPELLINGS.values(), ids=SPELLINGS)
def test_wildlife_insights_has_binomials_and_its_last_day(package, respell, zipped):
    X, y = from_camera_records(package(INSIGHTS, respell, zipped), species="all")
    assert list(y.columns.unique(0)) == ["Lepus americanus", "Sciurus sp.", "Ursus americanus"]
    assert list(y.index) == ["Ridge", "Creek", "Meadow"]
    assert_array_equal(y["Lepus americanus"], HARE)
    assert (X["effort2"] == 7).all()


def test_wildlife_insights_by_common_name_and_in_sequences(package):
    sequences = INSIGHTS["images.csv"].replace("timestamp", "start_time")
    folder = package(INSIGHTS | {"sequences.csv": sequences, "images.csv": "a,b\n1,2\n"})
    assert_array_equal(from_camera_records(folder, species="snowshoe hare").y, HARE)
    with pytest.raises(ValueError, match="could be Ursus americanus, Lepus americanus"):
        from_camera_records(folder, species="americanus")
    with pytest.raises(ValueError, match="deployments="):
        read_survey(folder / "sequences.csv")


def test_another_table_that_ends_at_midnight_is_told_how_to_include_that_day(package):
    records = pd.DataFrame({"deployment_id": ["d3"], "species": "hare", "time": "2024-05-14 05:40"})
    with pytest.warns(DataWarning, match="write the date alone"):
        from_camera_records(records, package(INSIGHTS) / "deployments.csv")


def test_the_command_line_takes_deployments_or_a_package(package):
    folder, options = (
        package(INSIGHTS),
        ["--species", "Snowshoe Hare", "--occasion-days", "2", "--json"],
    )
    for source in [folder], [folder / "images.csv", "--deployments", folder / "deployments.csv"]:
        found = json.loads(CliRunner().invoke(main, ["fit", *map(str, source), *options]).stdout)
        assert (found["n_sites"], found["n_visits"]) == (3, 21)


@pytest.mark.parametrize("respell", SPELLINGS.values(), ids=SPELLINGS)
def test_camtrap_dp_uses_events_and_reports_what_is_unclassified_or_unsure(package, respell):
    path = package(CAMTRAP, respell, zipped=True)
    with pytest.warns(DataWarning) as caught:
        assert_array_equal(from_camera_records(path).y, [[1, 0], [0, 1]])
    assert ["min_confidence=" in str(w.message) for w in caught] == [True, False]
    found = from_camera_records(path, unclassified="not-surveyed", min_confidence=0.9)
    assert_array_equal(found.y, [[1, nan], [0, 0]])


def test_a_resource_outside_its_package_is_refused(package):
    files = CAMTRAP | {"datapackage.json": CAMTRAP["datapackage.json"].replace("data/o", "../o")}
    with pytest.raises(ValueError, match="outside it"):
        from_camera_records(package(files))


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("respell", SPELLINGS.values(), ids=SPELLINGS)
def test_darwin_core_has_a_visit_for_each_event(package, respell, zipped):
    X, y = read_survey(package(DARWIN, respell, zipped))
    assert_array_equal(y, NEWT)
    assert X.loc["pond A"].tolist() == [153, 171]


def test_darwin_core_is_read_as_its_descriptor_says(package):
    def table(tag, kind, terms):
        fields = "".join(
            f'<field index="{k + 1}" term="http://x/{t}"/>' for k, t in enumerate(terms)
        )
        link = "id" if tag == "core" else "coreid"
        return (
            f'<{tag} rowType="http://x/{kind}" fieldsTerminatedBy="\\t" fieldsEnclosedBy="">'
            f'<files><location>{kind[0]}.txt</location></files><{link} index="0"/>{fields}</{tag}>'
        )

    core = table("core", "Event", ["eventID", "parentEventID", "locationID", "eventDate"])
    extension = table("extension", "Occurrence", ["scientificName"])
    files = {
        "meta.xml": f'<archive xmlns="http://rs.tdwg.org/dwc/text/">{core}{extension}</archive>',
        "E.txt": '0\tp\t\t"A\t\n1\ta\tp\t\t2023-06-20\n2\tb\tp\t\t2023-06-02/03\n',
        "O.txt": "1\tBufo bufo\n",
    }
    y = read_survey(package(files)).y
    assert (y.index.tolist(), y.to_numpy().tolist()) == (['"A'], [[0, 1]])


def test_no_remedy_for_a_table_joined_by_hand_makes_an_absence_a_detection(package):
    events, occurrences = (pd.read_csv(package(DARWIN) / name) for name in DARWIN)
    joined = events.merge(occurrences).drop(columns="eventID")
    assert_array_equal(read_survey(joined, visit="eventDate").y, NEWT)
    with pytest.raises(ValueError, match="detections='occurrenceStatus'"):
        read_survey(joined, visit="eventDate", detections=False)


def test_rows_marked_none_are_visits_that_found_nothing(read):
    rows = "A,1,wren,1 A,2,NONE, B,1,NONE, B,2,jay,2 C,1,wren,2 C,2,wren,1 D,1,NONE, D,2,NONE,"
    text = "\n".join(["site,visit,species,count", *rows.split()])
    assert_array_equal(read(text, species="wren").y, [[1, 0], [0, 0], [2, 1], [0, 0]])
    with pytest.warns(DataWarning) as caught:
        read(text.replace("NONE", "XXXX"), species="wren")
    assert any("read as not surveyed" in str(each.message) for each in caught)


def test_codes_are_never_added_and_counts_are_with_a_warning(read):
    text = "site,visit,species,y\nA,1,owl,1\nA,1,owl,1\nA,2,owl,0\nB,1,owl,2\nB,2,owl,1\n"
    with pytest.warns(DataWarning, match="gave their maximum"):
        assert_array_equal(read(text).y, [[1, 0], [2, 1]])
    with pytest.warns(DataWarning, match="were added up"):
        assert_array_equal(read(text.replace(",y", ",count")).y, [[2, 0], [2, 1]])
    assert_array_equal(read(text.replace(",y", ",count"), repeats="max").y, [[1, 0], [2, 1]])


def test_labels_like_numbers_stay_apart_and_are_written_back_unchanged(save, read, tmp_path):
    text = "site,block,tag,y1,y2\n0012,1.1,007,1,0\n0013,1.10,-0.50,0,0\n"
    text += "1E5,1.2,1E5,1,1\n0015,1.20,8,0,1\n"
    assert read(text).X["block"].nunique() == 4
    with pytest.warns(DataWarning, match=r"text_columns=\['unit2'\]"):
        read(text.replace("block", "unit2"))
    assert read(text.replace("block", "unit2"), text_columns=["unit2"]).X["unit2"].nunique() == 4
    path, out = str(save(text)), tmp_path / "out.csv"
    for sites in path, str(save(text, "other.csv")):
        CliRunner().invoke(main, ["fit", path, "--predict", sites, "--output", str(out)])
        own = [line.split(",")[:3] for line in out.read_text().splitlines()]
        assert own == [line.split(",")[:3] for line in text.splitlines()]


@pytest.mark.parametrize(
    "text",
    [
        "site,y98_1,y98_2,y99_1,y99_2,y00_1,y00_2\nA,1,1,1,0,0,0\nB,0,1,0,0,0,1\n",
        "site,year,y1,y2\nA,00,0,0\nA,98,1,1\nA,99,1,0\nB,98,0,1\nB,99,0,0\nB,00,0,1\n",
    ],
)
def test_two_digit_years_run_across_the_century(read, text):
    y = read(text, seasons=True).y
    assert list(y.columns.unique(0)) == [1998, 1999, 2000]
    assert_array_equal(y, [[1, 1, 1, 0, 0, 0], [0, 1, 0, 0, 0, 1]])


def test_counts_of_two_digits_in_mark_are_asked_about(read):
    text = "000312 1;\n01..00 1;\n020100 1;\n"
    with pytest.raises(ValueError, match="n_visits=3"):
        read(text, "counts.inp")
    assert_array_equal(read(text, "counts.inp", n_visits=3).y, [[0, 3, 12], [1, nan, 0], [2, 1, 0]])


def test_a_workbook_without_headers_has_a_sheet_for_each_covariate(tmp_path):
    y, wind = (
        np.array([[1, 0, 1], [0, 0, 0], [0, 1, 1], [0, 0, 1]]),
        np.arange(12).reshape(4, 3) + 0.5,
    )
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        for title, values in {"found": y, "wind": wind, "elev": wind[:, :1] * 7}.items():
            pd.DataFrame(values).to_excel(book, sheet_name=title, header=False, index=False)
    with pytest.warns(DataWarning, match="row by row"):
        survey = read_survey(path)
    assert_array_equal(survey.y, y)
    assert_array_equal(survey.X[survey.visit_covariates["wind"]], wind)
    assert read_survey(path, covariates=["wind", "elev"]).X.equals(survey.X)


@pytest.mark.parametrize("visits", [("date", "2024-05-09", "2024-05-02"), ("visit", 2, 1)])
def test_the_visits_made_may_be_a_wide_table_of_dates(visits):
    records = pd.DataFrame({"site": ["A", "B"], visits[0]: visits[1:], "species": "fox"})
    made = pd.DataFrame(
        {
            "site": [*"ABC"],
            "date1": ["2024-05-01", "2024-05-02", "2024-05-03"],
            "date2": ["2024-05-09", "2024-05-10", None],
        }
    )
    X, y = read_survey(records, visits=made)
    assert_array_equal(y, [[0, 1], [1, 0], [0, nan]])
    assert X.loc["A"].tolist() == [122, 130]


def test_the_covariates_of_a_wide_table_of_visits_go_with_their_dates(save):
    made = save("site,date1,date2,wind1,wind2\nB,2024-05-09,2024-05-02,3,4\nC,,2024-05-03,,5\n")
    records = pd.DataFrame({"site": ["B"], "date": "2024-05-02", "species": "fox"})
    X, y = read_survey(records, visits=made)
    assert_array_equal(y, [[1, 0], [0, nan]])
    assert_array_equal(X[["wind1", "wind2"]], [[4, 3], [5, nan]])


def test_a_project_of_images_beside_one_of_sequences(package):
    header, *rows = INSIGHTS["images.csv"].splitlines()
    sequences = "\n".join([header.replace("timestamp", "start_time"), *rows[:-1]])
    folder = package(INSIGHTS | {"sequences.csv": sequences})
    assert_array_equal(from_camera_records(folder, species="Lepus americanus").y, HARE)


def test_authors_and_subspecies_count_as_their_species(package):
    text = DARWIN["occurrence.csv"].replace("cristatus,present,3", "cristatus (Laurenti),present,3")
    name = "Triturus cristatus"
    assert_array_equal(
        read_survey(package(DARWIN | {"occurrence.csv": text}), species=name).y, NEWT
    )
    folder = package(DARWIN | {"occurrence.csv": text.replace("(Laurenti)", "carnifex")})
    with pytest.warns(DataWarning, match="counted with their species"):
        assert_array_equal(read_survey(folder, species=name).y, NEWT)


def test_a_parent_event_without_children_is_no_visit_and_any_quantity_is_a_detection(package):
    files = {
        "event.csv": "eventID,parentEventID,locationID,eventDate\nA,,A,\nC,,C,\n"
        "a,A,,2024-05-01\nb,A,,2024-05-02\n",
        "occurrence.csv": "eventID,scientificName,individualCount,organismQuantity\n"
        "a,Bufo bufo,0,12\nb,Bufo bufo,,none\n",
    }
    assert_array_equal(read_survey(package(files)).y, [[1, 0]])
