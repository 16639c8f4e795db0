import base64
import csv
import inspect
import json
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import occusk
from occusk import OccupancyMLE, PenalizedOccupancy
from occusk._cli import _options, main
from occusk._cli._models import MODELS, arguments_of
from occusk._describe import results as _results
from occusk.datasets import make_survey
from occusk.inference import bootstrap, goodness_of_fit
from occusk.io import read_survey

X, y = make_survey(100, 4, random_state=0)
X = X.round(3).assign(x=X.index % 10, y=X.index // 10)
TABLE = pd.concat([X, pd.DataFrame(y, columns=["det1", "det2", "det3", "det4"])], axis=1)
TABLE.index = pd.Index([f"S{row}" for row in X.index], name="plot")
FORMULAS = ("--occupancy", "elev", "--detection", "wind")
CHAINS = {"n_draws": 40, "n_warmup": 30, "n_chains": 2}
ARGUMENTS = {
    "boosted": {"max_leaf_nodes": 2},
    "mle": {"link": "probit"},
    "penalized": {"penalty": "bayes", "alpha": 0.5},
    "penalized-cv": {"penalty": "lasso", "cv": 3},
    "two-stage": {"second_stage": "ratio"},
    "gam": {"occupancy": "s(elev, k=5)"},
    "constant": {"occupancy": "1", "detection": "1", "bias_correction": "conditional"},
    "variational": {"method": "tangent", "n_draws": 100},
    "bayesian": {"prior_variance": 1, **CHAINS},
    "spatial": {"n_basis": 5, "neighbors": "rook", **CHAINS},
    "autologistic": CHAINS,
    "em": {},
    "naive": {"detection": "1"},
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("survey.csv")


def run(*arguments, file="survey.csv", status=0):
    result = CliRunner().invoke(main, ["fit", file, *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def pictures(self):
        sources = [attributes["src"] for tag, attributes in self.tags if tag == "img"]
        assert all(source.startswith("data:image/svg+xml;base64,") for source in sources)
        return [ElementTree.fromstring(base64.b64decode(s.partition(",")[2])) for s in sources]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", [name for name in MODELS if name != "community"])
def test_every_model_gives_what_python_gives(name):
    arguments = {"occupancy": "elev", "detection": "wind"} | ARGUMENTS[name]
    options = [f"--{key.replace('_', '-')}={value}" for key, value in arguments.items()]
    outputs = ["--predict", "survey.csv", "--output", "out.csv", "--json"]
    record = json.loads(run("--model", name, "--seed", 3, *options, *outputs).stdout)

    arguments = {
        k: v for k, v in (arguments | {"random_state": 3}).items() if k in arguments_of(name)
    }
    model = getattr(occusk, MODELS[name].class_name)(**arguments).fit(X, y)
    assert record["log_likelihood"] == pytest.approx(model.log_likelihood_)
    assert (record["n_sites"], record["n_visits"]) == (100, 400)
    estimates = [row["estimate"] for row in record["params"]]
    assert estimates == pytest.approx(list(model.summary().estimate) if estimates else [])
    assert bool(estimates) == hasattr(model, "params_")
    np.testing.assert_allclose(pd.read_csv("out.csv").estimate, model.predict(X))


def test_every_option_sets_an_argument_and_every_reading_argument_has_an_option():
    assert {o.name for o in _options.ESTIMATOR} <= {
        a for name in MODELS for a in arguments_of(name)
    }
    # --observation says whether the records are measurements.
    reading = set(inspect.signature(read_survey).parameters) - {
        "path",
        "measurements",
        "random_state",
    }
    assert {option.name for option in _options.READING + _options.SPELLING} == reading


def test_help_imports_nothing_heavy():
    code = "import sys, occusk._cli; sys.exit(bool({'pandas', 'sklearn'} & set(sys.modules)))"
    assert (
        subprocess.run(
            [sys.executable, "-c", code], cwd=Path(occusk.__file__).parents[1]
        ).returncode
        == 0
    )
    assert "Maximum likelihood" in run("--help").stdout


def test_demo_prints_the_frogs_occupancy():
    assert "0.557" in CliRunner().invoke(main, ["demo"], catch_exceptions=False).stdout


def test_a_messy_twin_gives_the_same_output():
    TABLE.rename(columns=str.upper).rename(columns={"ELEV": "Élev"}).to_csv(
        "twin.csv", sep=";", decimal=",", encoding="utf-16"
    )
    twin = run(*FORMULAS, file="twin.csv")
    assert twin.stdout == run(*FORMULAS).stdout
    assert "Detections: DET1, DET2, DET3, DET4" in twin.stderr
    assert "Took 'elev' to mean 'Élev'" in twin.stderr


def test_predictions_follow_the_sites_own_columns_and_keep_every_row():
    Path("map.csv").write_text("Plot,ELEV,note,se\n007,1.5,a,3\n008,,b,4\n009,-2,c,5\n")
    result = run(*FORMULAS, "--predict", "map.csv", "--output", "out.csv", "--level", 0.8)
    table = pd.read_csv("out.csv", dtype={"plot": str, "Plot": str})
    assert list(table)[1:] == ["elev", "note", "se_input", "estimate", "se", "lower", "upper"]
    assert list(table.iloc[:, 0]) == ["007", "008", "009"]
    expected = OccupancyMLE("elev", "wind").fit(X, y).predict_interval(table, level=0.8)
    np.testing.assert_allclose(table.iloc[:, 4:], expected)
    assert "1 of the 3 sites" in result.stderr


def test_a_penalised_fit_gets_its_intervals_from_the_bootstrap(monkeypatch):
    monkeypatch.setattr(_results, "_MOST_REPLICATED", 30 * 60)
    options = [*FORMULAS, "--model", "penalized", "--predict", "survey.csv", "--output", "out.csv"]
    assert "add --bootstrap" in run(*options).stdout
    assert pd.read_csv("out.csv").upper.isna().all()
    record = json.loads(run(*options, "--bootstrap", 30, "--json").stdout)
    model, common = PenalizedOccupancy("elev", "wind"), {"n_resamples": 30, "random_state": 0}
    expected = bootstrap(model, X, y, **common).interval()
    np.testing.assert_allclose(pd.DataFrame(record["params"]).iloc[:, 2:], expected)
    expected = bootstrap(model, X, y, statistic=lambda fit: fit.predict(X), **common).interval()
    np.testing.assert_allclose(pd.read_csv("out.csv").iloc[:, -4:], expected)


@pytest.mark.parametrize("option", ["--report", "--output"])
@pytest.mark.parametrize("target", ["./survey.csv", "map.csv", "extra.csv", "soft", "hard"])
def test_an_output_never_replaces_an_input(option, target):
    TABLE[["elev"]].to_csv("map.csv")
    TABLE[["forest"]].to_csv("extra.csv")
    Path("soft").symlink_to("survey.csv")
    Path("hard").hardlink_to("map.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    inputs = ["--covariates", "extra.csv", "--predict", "map.csv", "--output", "out.csv"]
    assert "is an input" in run(*inputs, option, target, status=2).stderr
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_failure_leaves_earlier_outputs_as_they_were():
    Path("out.csv").write_text("earlier")
    TABLE[["forest"]].to_csv("map.csv")
    outputs = ["--predict", "map.csv", "--output", "out.csv", "--report", "out.html"]
    assert "Cannot predict for map.csv" in run(*FORMULAS, *outputs, status=2).stderr
    assert Path("out.csv").read_text() == "earlier"
    assert not Path("out.html").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--occupancy height", "'height'"),
        ("--occupancy elev+(", "Cannot read the occupancy formula"),
        ("--occupancy s(elev)", "use --model gam"),
        ("--alpha 2", "does not apply to --model mle. Leave it out, or use --model penalized."),
        ("--model penalized --alpha much", "not 'much'"),
        ("--model penalized-cv --alphas 1,a", "--alphas"),
        ("--predict survey.csv", "both --predict"),
        ("--report nowhere/out.html", "folder that exists"),
        ("--report a --predict survey.csv --output a", "is the --report"),
        ("--level 95", "level must lie"),
        ("--detections rain", "rain"),
    ],
)
def test_bad_input_gives_one_message_and_status_2(arguments, message):
    result = run(*arguments.split(), status=2)
    assert message in result.stderr.partition("Error: ")[2]
    assert result.stdout == ""


def test_an_ambiguous_file_names_the_option_that_settles_it():
    dates = [f"0{1 + row % 9}/0{1 + row % 7}/2024" for row in range(100)]
    TABLE.assign(day=dates).to_csv("dated.csv")
    assert "--dayfirst" in run(file="dated.csv", status=2).stderr
    assert "100 sites" in run("--dayfirst", "--occupancy", "day", file="dated.csv").stdout


def test_the_report_holds_the_fit_its_test_and_its_warnings():
    TABLE.assign(elev=TABLE.elev.mask(TABLE.index == "S3")).to_csv("gap.csv")
    options = ["--report", "out.html", "--coordinates", "x,y", "--n-resamples", 50, "--json"]
    record = json.loads(run(*FORMULAS, *options, file="gap.csv").stdout)
    rest = X.drop(3), np.delete(y, 3, axis=0)
    model = OccupancyMLE("elev", "wind").fit(*rest)
    test = goodness_of_fit(model, *rest, n_resamples=50, random_state=0)
    assert record["fit_test"]["p_value"] == test.p_value
    page = Page("out.html")
    assert f"{test.statistic:.6g}" in page.text
    assert f"{model.params_['occupancy', 'elev']:.3f}" in page.text
    assert "Check the data. Left out 4 of 400 visits" in page.text
    assert len(record["warnings"]) == 1
    assert len(page.pictures()) == 8
    assert not any("href" in attributes for _, attributes in page.tags)


@pytest.mark.parametrize(
    "name",
    [
        '="><script>alert(1)</script>{{7*7}}$\\x{$\x1b[2J',
        "__import__('pathlib').Path('ran').touch()",
    ],
)
def test_a_hostile_name_stays_text_everywhere(name):
    table = TABLE.assign(**{name: np.resize([name + " a", "@SUM(A1)"], 100)})
    table.rename(index={"S0": "=1+1"}).to_csv("<b>.csv")
    outputs = ["--report", "out.html", "--predict", "<b>.csv", "--output", "out.csv"]
    result = run("--occupancy", name, *outputs, "--n-resamples", 0, file="<b>.csv")
    assert not Path("ran").exists()
    assert "\x1b" not in result.output

    page, start = Page("out.html"), name[:33]
    assert start in page.text
    assert not {"script", "b"} & {tag for tag, _ in page.tags}
    assert any(start in "".join(picture.itertext()) for picture in page.pictures())
    assert not any("script" in node.tag for picture in page.pictures() for node in picture.iter())
    with open("out.csv", encoding="utf-8", newline="") as file:
        cells = [cell for row in csv.reader(file) for cell in row]
    assert any(start in cell for cell in cells)
    assert not any(cell.startswith(("=", "@", "+")) for cell in cells)


def test_random_terms_reach_the_json_and_the_report(groups, groups_results, tmp_path):
    known, (X, y) = groups_results["intercepts"], groups
    path, report = tmp_path / "groups.csv", tmp_path / "groups.html"
    X.join(y).to_csv(path, index=False)
    formulas = ["--occupancy", known["occupancy"], "--detection", known["detection"]]
    options = ["--json", "--report", str(report), "--n-resamples", "0"]
    found = json.loads(CliRunner().invoke(main, ["fit", str(path), *formulas, *options]).stdout)
    sds = [row["estimate"] for row in found["variance_components"]]
    assert sds == pytest.approx(known["sd"], rel=1e-3)
    page = report.read_text(encoding="utf-8")
    assert "Spread between groups" in page
    assert "Not drawn" not in page
