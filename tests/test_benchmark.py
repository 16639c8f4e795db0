from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from occusk import OccupancyMLE
from occusk._cli import main
from occusk.benchmark import run_benchmark, summarize_benchmark
from occusk.benchmark._entrants import BUILT_IN, for_survey
from occusk.benchmark._suite import read_surveys
from occusk.datasets import example_file
from occusk.io import read_survey

FILE = example_file("survey.csv")
SURVEY = read_survey(FILE)
OWN = {"surveys": {"mine": SURVEY}, "occupancy": "forest", "detection": "wind", "n_splits": 2}


def test_own_estimators_get_the_formulas_and_the_folds_of_the_built_in_ones():
    estimators = {
        "blank": OccupancyMLE(),
        "function": lambda survey: OccupancyMLE(survey.occupancy, survey.detection),
        "null": OccupancyMLE("1", "1"),
    }
    table = run_benchmark(estimators, built_in=["mle"], **OWN)
    assert table["log_likelihood_diff"].round(9).tolist()[:3] == [0, 0, 0]
    assert table["log_likelihood_diff"].iloc[3] < -0.01
    assert (table["n_detected"] == SURVEY.y.any(axis=1).sum()).all()
    assert summarize_benchmark(table)["mean_rank"].tolist() == [2, 2, 2, 4]


def test_smooths_and_trees_get_each_covariate_and_any_offset():
    formulas = {
        "occupancy": "scale(elev) + I(elev^2) + C(zone)",
        "detection": "offset(wind) + rain",
    }
    survey = replace(SURVEY, X=SURVEY.X.assign(zone=np.arange(200) % 20))
    (named,) = read_surveys({"mine": survey}, None, **formulas)
    gam, trees = (for_survey(name, BUILT_IN[name], named) for name in ("gam", "boosted"))
    assert gam.occupancy == "s(elev, k=5) + C(zone)"
    assert (trees.occupancy, trees.detection) == ("elev + C(zone)", "rain + offset(wind)")


def test_the_seasons_of_a_site_are_held_out_together():
    held_out = []

    class Spy(OccupancyMLE):
        def fit(self, X, y):
            held_out.append(X["site"].value_counts())
            return super().fit(X, y)

    stacked = read_survey(example_file("years.csv"), stack_seasons=True)
    options = {"surveys": {"years": stacked}, "occupancy": "1", "detection": "1", "n_splits": 2}
    run_benchmark({"spy": Spy()}, built_in=[], **options)
    assert held_out[0].index.intersection(held_out[1].index).empty


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"built_in": ["ride"]}, "Did you mean 'ridge'"),
        ({"estimators": {"mle": OccupancyMLE()}}, "name of a built-in"),
        ({"detection": None}, "suggests no formulas"),
        ({"spatial": True}, "Pass coordinates"),
        ({"surveys": {"years": read_survey(example_file("years.csv"), seasons=True)}}, "stack_"),
    ],
)
def test_a_mistake_is_refused_before_any_fit(arguments, message):
    with pytest.raises(ValueError, match=message):
        run_benchmark(**OWN | arguments)


@pytest.mark.filterwarnings("default::sklearn.exceptions.FitFailedWarning")
def test_the_command_writes_a_table_and_a_report_and_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "entrant.py").write_text(
        "from occusk import OccupancyMLE\ntypo = OccupancyMLE('elve')\n"
    )
    command = ["benchmark", str(FILE), "--occupancy=forest", "--detection=wind", "--n-splits=2"]
    command += ["--estimator=mle", "--estimator=naive", "--estimator=entrant:typo", "--n-jobs=1"]
    tables = []
    for _ in range(2):
        result = CliRunner().invoke(main, command)
        assert result.exit_code == 0, result.output
        tables.append(pd.read_csv("benchmark.csv"))
    pd.testing.assert_frame_equal(*tables)  # Even the times are equal, so nothing was refitted.
    expected = run_benchmark(built_in=["mle", "naive"], **OWN)
    np.testing.assert_allclose(tables[0]["log_likelihood"][:2], expected["log_likelihood"])
    assert "elve" in tables[0].loc[2, "error_fold2"]
    assert "typo, 2 of its folds" in (tmp_path / "benchmark.html").read_text(encoding="utf-8")


def test_joined_runs_share_one_baseline():
    null = {"null": OccupancyMLE("1", "1")}
    parts = run_benchmark(built_in=["mle"], **OWN), run_benchmark(null, built_in=[], **OWN)
    joined, together = pd.concat(parts), run_benchmark(null, built_in=["mle"], **OWN)
    pd.testing.assert_series_equal(*(summarize_benchmark(t)["gain"] for t in (joined, together)))
