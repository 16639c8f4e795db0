"""occusk fit --save, occusk predict and occusk show, and the report from Python."""

import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import occusk
from occusk import OccupancyMLE
from occusk._cli import main
from occusk.families import MultiSeason
from tests.storage.test_saved import FOLDER, stored


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def invoke(*arguments, code=0):
        result = CliRunner().invoke(main, list(map(str, arguments)))
        assert result.exit_code == code, result.output
        return result

    return invoke


def test_a_saved_model_reads_new_sites_as_the_fit_did(run):
    X, y = occusk.datasets.make_survey(150, random_state=0)
    table = pd.DataFrame(y.astype(int), columns=["y1", "y2", "y3", "y4"]).assign(
        Plot=[f"P{k}" for k in range(150)],
        Elev=X.elev.mask(X.index == 3, -999),
        soil=np.resize(["1", "2", "03"], 150),
        opened=pd.Timestamp("2020-12-20") + pd.to_timedelta(np.arange(150) % 30, "D"),
    )
    table.to_csv("survey.csv", index=False)
    table.iloc[2:5, 4:].to_csv("sites.csv", index=False)
    reading = "--site=Plot", "--na-values=-999", "--text-columns=soil", "--date-origin=2020-12-01"
    formula = "--occupancy=elev + soil + opened"
    run(
        "fit",
        "survey.csv",
        formula,
        *reading,
        "--save=m.occusk",
        "--predict=survey.csv",
        "--output=a.csv",
    )
    run("predict", "m.occusk", "sites.csv", "--output=b.csv")
    whole, part = (pd.read_csv(name, index_col="Plot") for name in ("a.csv", "b.csv"))
    assert part.estimate.isna().tolist() == [False, True, False]
    assert_allclose(part.iloc[:, -4:], whole.loc[part.index].iloc[:, -4:])
    shown = " ".join(run("show", "m.occusk").stdout.split())
    assert "It uses the columns soil, opened, elev." in shown
    assert f"{occusk.load('m.occusk').params_['occupancy', 'elev']:.3f}" in shown
    other = run(
        "predict", "m.occusk", "sites.csv", "--output=b.csv", "--date-origin=2021-01-01", code=2
    )
    assert "counts days as its survey did" in other.stderr


@pytest.mark.parametrize(
    ("kind", "column"),
    [
        ("groups", "estimate"),
        ("dynamic", "psi_1"),
        ("pipeline", "estimate"),
        ("average", "estimate"),
    ],
)
def test_a_model_saved_in_python_is_used_on_the_command_line(kind, column, run):
    model, X, _ = stored(kind)
    X.to_csv("sites.csv", index=X.index.name is not None)
    run("predict", FOLDER / f"{kind}.occusk", "sites.csv", "--output=out.csv")
    assert_allclose(pd.read_csv("out.csv")[column], model.predict(X), atol=1e-5)
    assert "format version 1" in run("show", FOLDER / f"{kind}.occusk").stdout


def test_a_saved_field_maps_rasters(run):
    rasterio = pytest.importorskip("rasterio")
    grid = {"width": 4, "height": 3, "transform": rasterio.Affine(2000, 0, 0, 0, -2000, 8000)}
    with rasterio.open("elev.tif", "w", count=1, dtype="float32", crs="EPSG:3857", **grid) as file:
        file.write(np.full((3, 4), 0.5), 1)
    run("predict", FOLDER / "field.occusk", "elev.tif", "--output=map.tif")
    corner = pd.DataFrame({"east": [1000.0], "north": 7000.0, "elev": 0.5})
    with rasterio.open("map.tif") as file:
        assert_allclose(
            file.read()[:, 0, 0], stored("field")[0].predict_interval(corner).iloc[0], 1e-6
        )
    assert "holds the coordinates of the sites" in " ".join(
        run("show", FOLDER / "field.occusk").stdout.split()
    )


def test_the_report_is_made_from_python_for_the_fitted_survey_alone(tmp_path):
    model, X, y = stored("bayesian")
    path = occusk.write_report(model, X, y, tmp_path / "report.html", title="Owls", n_resamples=0)
    page = path.read_text(encoding="utf-8")
    assert "Occupancy report: Owls" in page
    assert f"{model.params_['occupancy', 'elev']:.3f}" in page
    assert "The fit gave no warnings" not in page
    with pytest.raises(ValueError, match="that the model was fitted to"):
        occusk.write_report(model, X[:30], y[:30], path)


@pytest.mark.parametrize("new", [["1", "2", "3"], ["1", "2", "3", "new"]])
@pytest.mark.parametrize("ids", [range(60), [*map(str, range(59)), "59a"]])
def test_sites_keep_their_effects_whether_their_ids_are_read_as_text_or_numbers(ids, new, run):
    X, y = occusk.datasets.make_multi_season_survey(60, 3, 3, site_sd=2, random_state=0)
    X = X[["elev"]].set_axis(pd.Index(ids, name="site"))
    with warnings.catch_warnings(action="ignore"):
        model = OccupancyMLE("(1 | site)", family=MultiSeason(3), integration="laplace").fit(X, y)
        occusk.save(model, "m.occusk")
    pd.DataFrame({"site": new, "area": 1}).to_csv("sites.csv", index=False)
    run("predict", "m.occusk", "sites.csv", "--output=out.csv")
    assert_allclose(pd.read_csv("out.csv").psi_1[:3], model.predict(X)[1:4, 0])


def test_the_columns_and_labels_of_a_pipeline_are_read_as_it_knew_them(run):
    X, y = occusk.datasets.make_survey(100, random_state=0)
    on_array = make_pipeline(StandardScaler(), OccupancyMLE()).fit(X.to_numpy()[:, :2], y)
    X = X.assign(x1=X.forest, x0=X.elev, g=np.where(X.elev > 0, "yes", "no"))
    encoder = make_column_transformer((OneHotEncoder(drop="first", sparse_output=False), ["g"]))
    on_text = make_pipeline(encoder, OccupancyMLE()).fit(X, y)
    X.to_csv("sites.csv", index=False)
    for model, given in (on_array, X.to_numpy()[:, :2].astype(float)), (on_text, X):
        run("predict", occusk.save(model, "m.occusk"), "sites.csv", "--output=out.csv")
        assert_allclose(pd.read_csv("out.csv").estimate, model.predict(given))
    occusk.save(OccupancyMLE("g").fit(X.assign(g=X.g.replace("no", "yes ")), y), "m.occusk")
    refused = run("predict", "m.occusk", "sites.csv", "--output=out.csv", code=2)
    assert "differ only in spaces" in refused.stderr
