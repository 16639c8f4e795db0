"""A classifier's results, and surveys joined by site."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.special import expit, logit

from occusk import OccupancyMLE, io
from occusk._cli import main
from occusk.datasets import make_score_survey, make_source_survey, make_time_survey
from occusk.exceptions import DataWarning
from occusk.io import _classifier_files

WREN, ROBIN = ("Troglodytes troglodytes", "Eurasian Wren"), ("Erithacus rubecula", "European Robin")
#: By site and start: each clip's offset, species and confidence. Both sites keep one schedule.
CLIPS = {
    ("oak", "20240501_050000"): [(3, WREN, 0.3), (9, WREN, 0.9), (9, ROBIN, 0.1)],
    ("oak", "20240501_060000"): [(0, WREN, 0.5)],
    ("oak", "20240503_050000"): [],
    ("fen", "20240501_050000"): [(6, ROBIN, 1.0)],
    ("fen", "20240502_050000"): [(12, WREN, 0.2)],
}
ROWS = pd.DataFrame(
    [
        (f"D:\\audio\\{s}\\{t}.WAV", s, t, at, *name, c)
        for (s, t), own in CLIPS.items()
        for at, name, c in own
    ],
    columns=["File", "site", "stamp", "Start (s)", "Scientific name", "Common name", "Confidence"],
)
FILES = [f"{site}/{start}.WAV" for site, start in CLIPS]
EXPECTED = pd.DataFrame([[0.9, 0.1], [0.1, 0.2]], ["oak", "fen"], ["y1", "y2"])


def folder(path, raven=False):
    for site, start in CLIPS:
        own = ROWS[(ROWS["site"] == site) & (ROWS["stamp"] == start)].drop(
            columns=["site", "stamp"]
        )
        (path / site).mkdir(exist_ok=True)
        if raven:
            own = own.rename(columns={"File": "Begin Path", "Start (s)": "File Offset (s)"})
            own = own.drop(columns="Scientific name").assign(**{"Begin Time (s)": 999})
        name = f"{start}.BirdNET." + ("selection.table.txt" if raven else "results.csv")
        own.to_csv(path / site / name, index=False, sep="\t" if raven else ",")
    (path / "BirdNET_analysis_params.csv").write_text("Segment length,Sample rate\n3,48000\n")
    return path


def by_time():
    starts = pd.to_datetime([start for _, start in CLIPS], format="%Y%m%d_%H%M%S")
    recordings = pd.DataFrame({"site": [site for site, _ in CLIPS], "start": starts})
    time = pd.to_datetime(ROWS["stamp"], format="%Y%m%d_%H%M%S") + pd.to_timedelta(
        ROWS["Start (s)"], "s"
    )
    results = pd.DataFrame({"site": ROWS["site"], "time": time, "species": ROWS["Common name"]})
    return results.assign(score=ROWS["Confidence"]), recordings


@pytest.mark.parametrize("form", ["csv", "raven", "combined", "in blocks", "site and time"])
def test_every_form_gives_the_highest_score_of_each_day_that_was_recorded(
    form, tmp_path, monkeypatch
):
    if form in ("csv", "raven"):
        given = [folder(tmp_path, form == "raven")]
    elif form == "site and time":
        given = by_time()
    else:
        ROWS.drop(columns=["site", "stamp"]).to_csv(tmp_path / "all.csv", index=False)
        monkeypatch.setattr(_classifier_files, "_BLOCK_BYTES", 90 if form == "in blocks" else 9999)
        given = tmp_path / "all.csv", FILES
    survey = io.from_classifier(*given, species="Eurasian Wren")
    assert_allclose(expit(survey.y.loc[EXPECTED.index]), EXPECTED)
    assert survey.floor == pytest.approx(logit(0.1))
    assert survey.X.loc["oak", ["effort1", "effort2", "date1", "date2"]].tolist() == [
        2,
        1,
        122,
        124,
    ]
    assert survey.X.loc["oak", "clip1"] in ("oak/20240501_050000 at 9 s", "2024-05-01 05:00:09")
    found = io.from_classifier(*given, species="all", threshold=0.5, occasion_days=None).y
    assert found.sum().groupby("species").sum().filter(regex="Wren|Trog").item() == 2
    assert found.iloc[:, :3].notna().sum(axis=1)[["oak", "fen"]].tolist() == [3, 2]


def test_a_long_recording_is_cut_into_occasions():
    results, _ = by_time()
    days = pd.DataFrame(
        {"site": ["oak", "fen"], "start": "2024-05-01", "end": ["2024-05-03", "2024-05-02"]}
    )
    X, y = io.from_classifier(results, days, species="Eurasian Wren", threshold=0.2)
    assert_allclose(y, [[1, 0, 0], [0, 1, np.nan]])
    assert X.loc["oak", "minutes3"] == 1440


def test_verdicts_follow_their_clips():
    rows = ROWS.assign(heard=[1, 0, np.nan, np.nan, np.nan, 0])
    X, _ = io.from_classifier(rows, FILES, species=WREN[0], verified="heard")
    assert_allclose(X.loc[["oak", "fen"], ["verified1", "verified2"]], [[1, np.nan], [np.nan, 0]])


def test_silence_is_never_guessed(tmp_path):
    with pytest.raises(ValueError, match="silence must be told from no recording"):
        io.from_classifier(ROWS, species=WREN[0])
    with pytest.raises(ValueError, match="not in recordings="):
        io.from_classifier(ROWS, [*FILES[:3], "fen/20240509_050000.WAV"], species=WREN[0])
    with pytest.raises(ValueError, match="Several recordings are called"):
        io.from_classifier(
            ROWS.drop(columns="site").assign(File=ROWS["stamp"]), FILES, species=WREN[0]
        )
    with pytest.raises(ValueError, match="Divide percentages"):
        io.from_classifier(ROWS.assign(Confidence=100 * ROWS["Confidence"]), FILES, species=WREN[0])
    with pytest.warns(DataWarning, match="taken as not analysed"):
        _, y = io.from_classifier(
            folder(tmp_path), [*FILES, "fen/20240509_050000.WAV"], species=WREN[0]
        )
    assert y.shape == (2, 2)


def test_early_recordings_and_sites_without_any_result_are_reported():
    with pytest.warns(DataWarning, match="before the first occasion"):
        io.from_classifier(ROWS, FILES, species=WREN[0], first_occasion="2024-05-01 12:00")
    files = [f"{s}/2024050{d}/2024050{d}_050000.WAV" for s in "abc" for d in range(1, 9)]
    rows = pd.DataFrame({"file": files[:16], "species": "wren", "confidence": 0.5})
    with pytest.warns(DataWarning, match=r"no result of any species \(c\)"):
        assert io.from_classifier(rows, files).y.shape == (3, 8)


def test_no_reader_ignores_a_confidence():
    results, recordings = by_time()
    deployments = recordings.groupby("site", as_index=False).min().assign(end="2024-05-04")
    results = results.rename(columns={"score": "Confidence"})
    for read in (
        lambda: io.from_camera_records(results, deployments, species="all"),
        lambda: io.from_occurrences(results, date="time", species="all"),
        lambda: io.from_long(results, visit="time", species="all", detections=False),
    ):
        with pytest.raises(DataWarning, match="column 'Confidence'"):
            read()


def two_surveys():
    X, y, truth = make_source_survey(200, return_truth=True, random_state=0)
    tables = {}
    for name in "point", "camera":
        own = X.filter(regex=f"elev|{name}").rename(columns=lambda c: c.rpartition("_")[2])
        table = own.join(y[name].add_prefix("y")).dropna().sample(frac=1, random_state=0)
        tables[name] = table.rename_axis("site").reset_index()
    return tables, OccupancyMLE("elev", "wind", family=truth.family).fit(X, y)


def test_combine_joins_by_site_id_and_keeps_each_sources_covariates():
    tables, expected = two_surveys()
    surveys = {name: io.read_survey(table) for name, table in tables.items()}
    for given in surveys, {name: tuple(each) for name, each in surveys.items()}:
        model = OccupancyMLE(**expected.get_params(deep=False)).fit(*io.combine(given))
        assert_allclose(model.params_, expected.params_, atol=1e-6)
    X, y = surveys["camera"]
    with pytest.raises(ValueError, match="call it camera_elev"):
        io.combine(surveys | {"camera": (X.assign(elev=0.0), y)})
    with pytest.raises(ValueError, match="never by position"):
        io.combine(surveys | {"camera": (None, y.reset_index(drop=True))})


def fitted_by_command(*arguments):
    result = CliRunner().invoke(main, ["fit", *map(str, arguments), "--json"])
    assert result.exit_code == 0, result.output
    return [each["estimate"] for each in json.loads(result.stdout)["params"]]


def test_the_command_line_fits_sources_and_times(tmp_path):
    tables, expected = two_surveys()
    arguments = ["--occupancy", "elev", "--detection", "point: wind; camera: wind"]
    for (name, table), kind in zip(tables.items(), ["detections", "counts"], strict=True):
        table.to_csv(tmp_path / f"{name}.csv", index=False)
        arguments += ["--source", name, kind, tmp_path / f"{name}.csv"]
    arguments += ["--report", tmp_path / "report.html", "--n-resamples", 5]
    assert_allclose(fitted_by_command(*arguments), expected.params_, atol=1e-6)
    assert "Not drawn" not in (tmp_path / "report.html").read_text(encoding="utf-8")
    X, y, truth = make_time_survey(100, return_truth=True, random_state=0)
    X.assign(y1=y[:, 0], y2=y[:, 1]).to_csv(tmp_path / "times.csv", index=False)
    found = fitted_by_command(
        tmp_path / "times.csv", "--observation", "time-to-detection", "--duration", "minutes"
    )
    assert_allclose(found, OccupancyMLE("1", family=truth.family).fit(X, y).params_, atol=1e-6)


def test_the_command_line_fits_a_classifiers_scores(tmp_path):
    X, y, truth = make_score_survey(
        60, 9, floor=logit(0.05), verified=0, return_truth=True, random_state=0
    )
    files = [f"s{site}_2024050{day + 1}_050000.wav" for site, day in np.ndindex(y.shape)]
    rows = pd.DataFrame({"file": files, "species": "wren", "confidence": expit(y.ravel())})
    rows[y.ravel() > y.min()].to_csv(tmp_path / "results.csv", index=False)
    rows[["file"]].to_csv(tmp_path / "files.csv", index=False)
    arguments = (
        "--recordings",
        tmp_path / "files.csv",
        "--observation",
        "scores",
        "--min-confidence",
        0.05,
    )
    found = fitted_by_command(
        tmp_path / "results.csv", *arguments, "--report", tmp_path / "r.html", "--n-resamples", 5
    )
    assert_allclose(found, OccupancyMLE("1", family=truth.family).fit(X, y).params_, atol=1e-4)


def test_an_offset_with_a_decimal_comma_places_its_clip_and_one_that_is_no_number_is_refused():
    rows = pd.DataFrame({"file": "a.wav", "offset": ["3,0", "90000,5"], "score": [0.2, 0.9]})
    rows["species"] = "wren"
    days = pd.DataFrame(
        {"file": ["a.wav"], "site": "A", "start": "2024-05-01", "end": "2024-05-02"}
    )
    assert io.from_classifier(rows, days, threshold=0.5).y.to_numpy().tolist() == [[0, 1]]
    with pytest.raises(ValueError, match="outlasts an occasion"):
        io.from_classifier(rows.assign(offset="25:00:00"), days, threshold=0.5)


def test_a_file_of_another_name_is_not_skipped_in_silence(tmp_path):
    ROWS.to_csv(folder(tmp_path) / "BirdNET_CombinedTable.csv")
    assert io.from_classifier(tmp_path, species=WREN[0]).y.shape == (2, 2)
    ROWS.to_csv(tmp_path / "more.csv")
    with pytest.warns(DataWarning, match=r"and not more\.csv"):
        io.from_classifier(tmp_path, species=WREN[0])
