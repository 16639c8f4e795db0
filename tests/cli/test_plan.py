import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from occusk._cli import _plan, main
from occusk.io._write import write_csv
from occusk.planning import _allocation, _survey, plan_survey

ESTIMATE = np.random.default_rng(0).beta(0.5, 1.5, 60)


def write_map(path, estimate=ESTIMATE, **columns):
    ids = pd.Index([f"{number:03}" for number in range(60)], name="site")
    table = {"lat": -33.5 - np.arange(60) / 8, **columns, "estimate": estimate, "se": 0.1}
    write_csv(pd.DataFrame(table, ids).assign(lower=0.0, upper=1.0), path)
    return path


def run(*arguments):
    return CliRunner().invoke(main, ["plan", *map(str, arguments)], catch_exceptions=False)


def test_the_sites_are_those_that_the_library_draws_with_their_own_columns(tmp_path):
    path = write_map(tmp_path / "map.csv", note="=1+1", weight=7)
    options = "-n", 14, "--seed", 3, "--strata", "0.1,0.3", "--within", "rhc"
    printed = run(path, *options)
    run(path, *options, "--output", tmp_path / "sites.csv")
    assert printed.stdout == (tmp_path / "sites.csv").read_text()

    sites = pd.read_csv(io.StringIO(printed.stdout), dtype={"site": str})
    sample = plan_survey(ESTIMATE, 14, strata=[0.1, 0.3], within="rhc").draw(3)
    assert sites["site"].tolist() == [f"{number:03}" for number in sample.sites]
    assert sites["lat"].tolist() == (-33.5 - sample.sites / 8).tolist()
    assert sites["plan_weight"].to_numpy() == pytest.approx(sample.weights)
    assert (set(sites["weight"]), set(sites["note"])) == ({7}, {"'=1+1"})


def test_a_draw_without_a_seed_says_how_to_repeat_it(tmp_path):
    path = write_map(tmp_path / "map.csv")
    first = run(path, "-n", 10)
    seed = first.stderr.split("--seed ")[1].split(".")[0]
    assert run(path, "-n", 10, "--seed", seed).stdout == first.stdout


def test_rows_without_an_estimate_are_never_drawn(tmp_path):
    path = write_map(tmp_path / "map.csv", np.where(np.arange(60) < 20, np.nan, ESTIMATE))
    result = run(path, "-n", 40, "--seed", 0)
    assert "Warning: 20 of 60 sites" in result.stderr
    assert pd.read_csv(io.StringIO(result.stdout))["site"].tolist() == list(range(20, 60))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--column", "lat"], "'-33.5' on line 2 of map.csv"),
        (["--column", "note"], "'wet' on line 2"),
        (["--column", "psi"], "not a column"),
        (["-n", 61], "only 60 sites"),
        (["--strata", "many"], "--strata takes"),
        (["--output", "map.csv"], "would replace the map"),
    ],
)
def test_bad_input_is_named(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    result = run(write_map(tmp_path / "map.csv", note="wet"), "-n", 10, *options)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_the_choices_are_those_of_the_library():
    assert set(_plan.DESIGNS) == set(_survey.DESIGNS)
    assert set(_plan.ALLOCATIONS) <= set(_allocation.RULES)
