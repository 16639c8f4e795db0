import json
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

from occusk import OccupancyMLE
from occusk._cli import main
from occusk.datasets import make_multi_season_survey
from occusk.families import MultiSeason
from occusk.inference import change, indicator, trend

OPTIONS = {"occupancy": {"time": -0.2}, "detection": {}, "site_sd": 1, "season_sd": 0.5}
Y = {
    name: make_multi_season_survey(60, random_state=k, **OPTIONS)[1] for k, name in enumerate("ab")
}
pytestmark = pytest.mark.filterwarnings("default::occusk.exceptions.OccuskWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    site, year, visit = np.indices((60, 5, 3)).reshape(3, -1)
    visits = pd.DataFrame({"site": site, "year": 2010 + year, "visit": visit + 1})
    visits["time"] = 5 + (site + visit) % 4  # The time of day must not hide the built-in `time`.
    parts = [
        visits.assign(species=k, detected=y.ravel()) for k, y in (Y | {"never": 0 * Y["a"]}).items()
    ]
    pd.concat(parts).to_csv("birds.csv", index=False)


def run(line):
    result = CliRunner().invoke(main, ["fit", *shlex.split(line), "--family", "multi-season"])
    assert result.exit_code == 0, result.output
    return result


def fitted(name, formula):
    with warnings.catch_warnings(action="ignore"):
        return OccupancyMLE(formula, "1", family=MultiSeason(5)).fit(None, Y[name])


def test_one_species_gets_its_index_its_change_and_predictions(tmp_path):
    run(
        "birds.csv --species a --trend t.csv --report r.html --n-resamples 0 --predict birds.csv "
        "--output p.csv"
    )
    model = fitted("a", "time + ar1(season) + (1 | site)")
    expected = pd.concat([trend(model, None), change(model, None)])
    assert_allclose(pd.read_csv("t.csv").iloc[:, 2:], expected, atol=1e-6)
    assert_allclose(pd.read_csv("p.csv").filter(like="psi_"), model.predict(None), atol=1e-6)
    report = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "ratio of 2014 to 2010" in report
    assert "Not drawn" not in report


def test_all_species_are_fitted_past_one_that_fails(tmp_path):
    result = run("birds.csv --species all --occupancy time --trend t.csv --report r.html --json")
    expected = indicator({name: fitted(name, "time") for name in Y}, None)
    table = pd.read_csv("t.csv")
    assert_allclose(table[table["quantity"] == "indicator"][expected.columns], expected)
    assert list(json.loads(result.stdout)["species"]) == ["a", "b"]
    assert "`time` is not used" in json.loads(result.stdout)["warnings"][0]
    assert "leaves out never" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_opportunistic_records_give_a_trend():
    rows = pd.read_csv("birds.csv").query("species == 'a'")
    rows["date"] = rows["year"].astype(str) + "-06-0" + rows["visit"].astype(str)
    records = pd.concat([rows[rows["detected"] > 0], rows.assign(species="common")])
    records.assign(x=records["site"] * 100, y=0)[["species", "date", "x", "y"]].to_csv(
        "r.csv", index=False
    )
    found = json.loads(
        run("r.csv --occurrences --grid 100 --species a --occupancy time --json").stdout
    )
    assert found["log_likelihood"] == pytest.approx(fitted("a", "time").log_likelihood_)
