"""What a message advises can be done on the command line that shows it."""

import ast
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import occusk
from occusk import BayesianOccupancy, OccupancyMLE
from occusk._cli import fit, main, plan
from occusk._cli._messages import in_options
from occusk._cli._models import MODELS, arguments_of
from occusk._cli._options import ESTIMATOR, FAMILY
from occusk.datasets import make_spatial_survey

FLAGS = {
    flag for command in (fit, plan) for p in command.params for flag in p.opts + p.secondary_opts
}
#: Arguments that no message can advise on the command line, which sets or lacks them.
PYTHON_ONLY = {"random_state", "verbose", "visit_covariates", "occupancy", "detection"} | {
    *("estimator", "occupancy_estimator", "detection_estimator"),
    *("early_stopping", "validation_fraction", "n_iter_no_change", "field_prior"),
    *("monotonic_cst", "max_depth", "l2_regularization", "max_features"),
}
X, Y = make_spatial_survey((10, 10), field_sd=0.5, surveyed=1, random_state=0)
X = X.assign(pH=7 + 0.5 * X["elev"], copies=X.index % 3 + 1, share=1.5 + X.index % 4).round(4)
SHORT = "--n-draws 20 --n-warmup 20 --n-chains 2"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X.join(pd.DataFrame(Y, columns=["det1", "det2", "det3", "det4"])).to_csv("s.csv", index=False)


def run(line, file="s.csv"):
    result = CliRunner().invoke(main, ["fit", file, "--json", *shlex.split(line)])
    assert result.exit_code == 0, result.stderr
    found = json.loads(result.stdout)
    return pd.DataFrame(found["params"]), " ".join(found["warnings"]), found


def texts_of_warnings():
    """Yield the literal text of each warning and remedy in the code that the commands run."""
    root = Path(occusk.__file__).parent
    files = [
        f for d in ("models", "_estimation", "io", "_encoding") for f in (root / d).rglob("*.py")
    ]
    files += [root / "inference/_bootstrap.py", root / "planning/_survey.py"]
    for file in files:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            called = getattr(node, "func", None)
            warns = getattr(called, "id", getattr(called, "attr", "")) in ("warn", "doubt", "note")
            names = [getattr(node, "name", ""), getattr(node, "arg", "") or ""]
            names += [getattr(target, "id", "") for target in getattr(node, "targets", [])]
            if (warns or any("remedy" in (n or "") for n in names)) and file.name != "_camera.py":
                parts = [n.value for n in ast.walk(node) if isinstance(n, ast.Constant)]
                yield " ".join(part for part in parts if isinstance(part, str) and " " in part)


def test_no_warning_names_what_only_python_has():
    left = set()
    for text in map(in_options, texts_of_warnings()):
        assert set(re.findall(r"--[a-z-]+", text)) <= FLAGS, text
        left |= set(re.findall(r"(?<![\w-])[a-z]+(?:_[a-z]+)+|\w+=|occusk\.\w+|\w+\(\)", text))
    # These are options of terms, and advice on matrices and methods that no command uses.
    assert left == {"lam=", "k=", "lonlat=", "covariance=", "coordinates_of_its_rows"}


def test_every_setting_of_a_model_has_an_option():
    arguments = {argument for name in MODELS for argument in arguments_of(name)}
    assert arguments - {option.name for option in (*ESTIMATOR, FAMILY)} == PYTHON_ONLY


@pytest.mark.parametrize(
    ("start", "remedies"),
    [
        (f"--model spatial {SHORT}", {"--tau-prior": "2,1", "--target-acceptance": "0.9"}),
        (f"--model autologistic {SHORT}", {"--n-sweeps": "2", "--n-draws": "30"}),
        ("--model variational --max-iter 1", {"--max-iter": "50"}),
        ("--model em --max-iter 1", {"--max-iter": "50"}),
        (f"--model spatial --n-basis 90 {SHORT}", {"--n-basis": "5", "--field": "icar"}),
    ],
)
def test_each_advised_option_changes_the_fit(start, remedies):
    before, said, _ = run(f"--occupancy elev {start}")
    for option, value in remedies.items():
        assert option in said
        assert not run(f"--occupancy elev {start} {option} {value}")[0].equals(before)


def test_standardize_is_advised_and_gives_what_python_gives():
    assert "Pass --standardize," in run("--model bayesian --occupancy pH")[1]
    table, said, _ = run("--model bayesian --occupancy pH --standardize")
    model = BayesianOccupancy("pH", "1", standardize=True, random_state=0).fit(X, Y)
    assert said == ""
    np.testing.assert_allclose(table.estimate, model.params_)


def test_sampling_weights_are_advised_and_give_what_python_gives():
    assert "pass --weights sampling" in run("--occupancy elev --sample-weight share")[1]
    line = "--occupancy elev --sample-weight share --weights sampling"
    table, said, found = run(f"{line} --report out.html")
    model = OccupancyMLE("elev", "1", weights="sampling").fit(X, Y, X["share"])
    assert (said, found["n_sites"], found["fit_test"], "aic" in found) == ("", 100, None, False)
    np.testing.assert_allclose(table.se, model.standard_errors_)
    np.testing.assert_allclose(run(f"{line} --bootstrap 300")[0].se, table.se, rtol=0.3)


def test_a_column_of_frequencies_is_advised_and_counts_sites():
    Path("h.csv").write_text("y1,y2,y3,freq\n1,1,0,9\n0,0,1,7\n1,1,1,4\n0,0,0,20\n")
    advice = re.search(r"--sample-weight \w+", run("", "h.csv")[1])[0]
    _, said, found = run(f"{advice} --fit-test --n-resamples 20", "h.csv")
    assert (found["n_sites"], found["n_visits"]) == (40, 120)
    assert "--sample-weight" not in said


def test_the_visits_made_are_advised_and_fill_in_the_misses():
    Path("r.csv").write_text("site,visit,species\nA,1,jay\nA,2,jay\nB,2,jay\nC,1,jay\n")
    Path("v.csv").write_text("site,visit\n" + "".join(f"{s},{t}\n" for s in "ABCDE" for t in "12"))
    assert "--visits" in run("", "r.csv")[1]
    table, said, _ = run("--visits v.csv", "r.csv")
    y = [[1, 1], [0, 1], [1, 0], [0, 0], [0, 0]]
    assert said == ""
    np.testing.assert_allclose(table.estimate, OccupancyMLE().fit(None, y).params_, atol=1e-6)


def test_a_plan_is_advised_in_options_and_draws_clusters():
    X.assign(estimate=0.3).to_csv("map.csv", index=False)
    line = ["plan", "map.csv", "-n", "36", "--design", "cluster"]
    assert "--design cluster needs --coordinates" in CliRunner().invoke(main, line).stderr
    CliRunner().invoke(main, [*line, "--coordinates", "x,y", "-o", "visit.csv"])
    drawn = pd.read_csv("visit.csv")
    assert (len(drawn), drawn.x.nunique(), drawn.weight.sum()) == (36, 6, pytest.approx(100))
