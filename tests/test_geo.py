import zipfile

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from occusk import BoostedOccupancy, OccupancyGAM, OccupancyMLE, io, plot
from occusk._cli import main
from occusk.comparison import average_models
from occusk.datasets import make_cooccurrence_survey, make_dynamic_survey, make_point_survey
from occusk.exceptions import DataWarning
from occusk.families import Cooccurrence, MultiSeason
from occusk.geo import _predict, extract, predict_raster
from occusk.preprocessing import VisitScaler

rasterio, geopandas = map(pytest.importorskip, ("rasterio", "geopandas"))
UTM, WEST, SOUTH = "EPSG:32619", 280_000, 4_870_000
X, Y = make_point_survey(200, random_state=0)
X = X.assign(east=X.east + WEST, north=X.north + SOUTH)
SITES = geopandas.GeoDataFrame(
    X.drop(columns=["east", "north"]), geometry=geopandas.points_from_xy(X.east, X.north), crs=UTM
)
ROWS, COLUMNS = np.indices((40, 50))
ELEV = np.sin(ROWS / 7) + COLUMNS / 50
CELLS = pd.DataFrame(
    {
        "elev": ELEV.ravel(),
        "east": WEST + 100 + 200 * COLUMNS.ravel(),
        "north": SOUTH + 9875 - 250 * ROWS.ravel(),
    }
)


def write(path, *bands, names=None, **options):
    place = {"crs": UTM, "transform": rasterio.Affine(200, 0, WEST, 0, -250, SOUTH + 10_000)}
    shape = {"height": len(bands[0]), "width": 50, "count": len(bands), "dtype": bands[0].dtype}
    with rasterio.open(path, "w", **shape, **place | options) as file:
        file.write(np.array(bands))
        file.descriptions = names or file.descriptions
    return path


def read(path):
    with rasterio.open(path) as file:
        assert (file.crs, file.bounds.left, file.res) == (UTM, WEST, (200, 250))
        cells = file.read(masked=True).filled(np.nan).reshape(file.count, -1)
        return pd.DataFrame(cells.T, columns=file.descriptions)


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_predict, "_CELLS_AT_ONCE", 350)
    write("elev.tif", ELEV)


@pytest.fixture(scope="module")
def model():
    return OccupancyGAM("elev + gp(east, north)", "wind").fit(SITES, Y)


def test_values_are_those_under_the_points_in_any_system():
    expected = ELEV[
        (SOUTH + 10_000 - X.north).floordiv(250).astype(int),
        (X.east - WEST).floordiv(200).astype(int),
    ]
    SITES.to_crs(4326).to_file("sites.gpkg")
    degrees = SITES.to_crs(4326).get_coordinates()
    for points, options in (
        (X, {}),
        (SITES.to_crs(3857), {}),
        ("sites.gpkg", {}),
        (degrees, {"coordinates": ("x", "y"), "crs": "EPSG:4326"}),
    ):
        assert_allclose(extract("elev.tif", points, **options)["elev"], expected)
    with rasterio.open(write("packed.tif", ROWS.astype("int16"), nodata=0), "r+") as file:
        file.scales, file.offsets = [0.5], [10]
    with pytest.warns(DataWarning, match="50 for 'row'"):
        found = extract({"row": "packed.tif"}, CELLS)["row"]
    assert_allclose(found, np.where(ROWS, ROWS / 2 + 10, np.nan).ravel())


def test_a_map_is_the_prediction_at_each_cell_with_nodata_kept(model):
    blank = (ROWS < 9) | (ROWS == COLUMNS)
    write("stack.tif", np.where(blank, -9999, ELEV), ELEV, names=["elev", "other"], nodata=-9999)
    expected = model.predict_interval(CELLS).mask(pd.Series(blank.ravel()), axis=0)
    for n_jobs in None, 2:
        found = read(predict_raster(model, "stack.tif", "map.tif", n_jobs=n_jobs))
        pd.testing.assert_frame_equal(found, expected, check_dtype=False, atol=1e-6)


def test_geometry_is_brought_to_the_system_of_the_fit(model):
    expected = OccupancyGAM("elev + gp(east, north)", "wind").fit(X, Y).predict(X)
    assert_allclose(model.predict(SITES.to_crs(4326)), expected, atol=2e-3)
    in_degrees = OccupancyGAM("elev + gp(east, north)", "wind").fit(SITES.to_crs(4326), Y)
    found = read(predict_raster(in_degrees, "elev.tif", "map.tif"))["estimate"]
    cells = geopandas.GeoDataFrame(
        CELLS[["elev"]], geometry=geopandas.points_from_xy(CELLS.east, CELLS.north), crs=UTM
    )
    assert_allclose(found, in_degrees.predict(cells), atol=1e-6)
    assert np.abs(found - model.predict(CELLS)).mean() < 0.002
    assert list(OccupancyMLE().fit(SITES[["elev", "geometry"]], Y).params_["occupancy"].index) == [
        "Intercept",
        "elev",
    ]
    plots = SITES.set_geometry(SITES.buffer(150))
    assert_allclose(plot.plot_map(model, plots).collections[0].get_array(), expected, atol=2e-3)


def test_factors_pipelines_averages_and_species():
    write("cover.tif", (1 + ROWS % 2).astype("uint8"))
    sites = X.assign(cover=["field", "wood"] * 100)
    cells = CELLS.assign(cover=np.array(["field", "wood"])[ROWS.ravel() % 2])
    plain, labels = (
        OccupancyMLE("elev + cover", "wind").fit(sites, Y),
        {"cover": {1: "field", 2: "wood"}},
    )
    piped = make_pipeline(VisitScaler(["wind"]), OccupancyMLE("elev + cover", "wind")).fit(sites, Y)
    average = average_models([plain, OccupancyMLE("1", "wind").fit(sites, Y)])
    for model, same in (plain, plain), (piped, plain), (average, average):
        found = read(predict_raster(model, ["elev.tif", "cover.tif"], "map.tif", categories=labels))
        assert_allclose(found, same.predict_interval(cells), atol=1e-5)
    with pytest.raises(ValueError, match="a raster holds codes"):
        predict_raster(plain, ["elev.tif", "cover.tif"], "map.tif")
    found = read(predict_raster(plain, "elev.tif", "map.tif", at={"cover": "wood"}))
    assert_allclose(found["estimate"], plain.predict(cells.assign(cover="wood")), atol=1e-6)
    joint = OccupancyMLE("elev", family=Cooccurrence()).fit(
        *make_cooccurrence_survey(random_state=0)
    )
    found = read(predict_raster(joint, "elev.tif", "map.tif"))
    assert_allclose(found["b estimate"], joint.predict(CELLS)[:, 1], atol=1e-6)


def test_undeclared_nodata_draws_one_warning(model):
    write("elev.tif", np.where(COLUMNS < 5, -9999, ELEV))
    with pytest.warns(DataWarning, match=r"200 of 2,000 places \(10%\)") as caught:
        found = read(predict_raster(model, "elev.tif", "map.tif", flag_extrapolation=True))
    assert len([each for each in caught if each.category is DataWarning]) == 1
    assert_allclose(found["extrapolated"], COLUMNS.ravel() < 5)


def test_bad_input_is_named_and_the_old_map_stays(model, tmp_path):
    (tmp_path / "map.tif").write_text("old")
    two = OccupancyMLE("elev + wind1").fit(X, Y)
    coded = OccupancyMLE("C(elev)").fit(X.assign(elev=X.index % 2), Y)
    for fit, rasters, message in (
        (two, "elev.tif", "needs 'wind1', but the layers are elev"),
        (two, ["elev.tif", write("wind1.tif", ELEV[1:])], "grids differ"),
        (model, {"elev": write("bare.tif", ELEV, crs=None)}, "no coordinate system"),
        (model, "absent.tif", "no file"),
        (model, "map.tif", "Cannot read map.tif as a raster"),
        (coded, {"elev": write("late.tif", ROWS // 15 * 1.0)}, "never saw"),
    ):
        with pytest.raises(ValueError, match=message):
            predict_raster(fit, rasters, "map.tif")
    assert (tmp_path / "map.tif").read_text() == "old"
    assert not list(tmp_path.glob(".*"))
    with pytest.raises(ValueError, match="which is an input"):
        predict_raster(model, "elev.tif", "elev.tif")
    with pytest.raises(ValueError, match=r"200 of 200 points lie outside elev\.tif"):
        extract("elev.tif", X, coordinates=("north", "east"))
    local = OccupancyGAM("gp(east, north)").fit(X.assign(north=X.north - SOUTH), Y)
    with pytest.warns(DataWarning, match="far from every site"):
        predict_raster(local, "elev.tif", "far.tif")


def test_from_points_and_rasters_to_a_map_on_the_command_line(tmp_path):
    sites = SITES.assign(**extract("elev.tif", SITES), **{f"y{j + 1}": Y[:, j] for j in range(4)})
    model = OccupancyGAM("elev + gp(east, north)", "wind").fit(sites, Y)
    for name in "sites.shp", "sites.gpkg":
        sites.drop(columns="elev").to_file(name)
        assert_allclose(io.read_survey(name).X[["east", "north"]], X[["east", "north"]])
    command = ["fit", name, "--model=gam", "--occupancy=elev + gp(east, north)", "--detection=wind"]
    options = ["--predict=elev.tif", "--output=map.tif", "--report=r.html", "--n-resamples=0"]
    result = CliRunner().invoke(main, command + options)
    assert result.exit_code == 0, result.output
    assert_allclose(read("map.tif"), model.predict_interval(CELLS), atol=1e-5)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "The field gp(east, north)" in page
    assert "Not drawn" not in page

    sites.to_file(name)
    sites.to_crs(4326).to_file("places.gpkg")
    CliRunner().invoke(main, [*command, "--predict=places.gpkg", "--output=out.csv"])
    assert_allclose(pd.read_csv("out.csv")["estimate"], model.predict(sites), atol=2e-3)


def test_a_map_of_each_season(tmp_path):
    X, y, truth = make_dynamic_survey(random_state=0, return_truth=True)
    model = OccupancyMLE("elev", "wind", family=truth.family).fit(X, y)
    write(elev := tmp_path / "elev.tif", ELEV)
    expected = model.predict(CELLS.assign(snow=0.5), season="all")
    for season, band in (4, "estimate"), ("all", "4 estimate"):
        path = predict_raster(model, elev, tmp_path / "map.tif", season=season, at={"snow": 0.5})
        with rasterio.open(path) as file:
            found = file.read(1 + file.descriptions.index(band))
        assert_allclose(found.ravel(), expected[:, 3], atol=1e-6)
    with pytest.raises(ValueError, match="at names 'season'"):
        predict_raster(model, elev, tmp_path / "map.tif", at={"season": 4})


def mapped(model, rasters, path, **options):
    with rasterio.open(predict_raster(model, rasters, path, **options)) as file:
        return file.read(1).ravel()


PLAIN = OccupancyMLE("elev", "wind").fit(X, Y)


def test_a_new_map_takes_away_the_old_sidecars_and_keeps_its_own(tmp_path):
    write(elev := tmp_path / "elev.tif", ELEV)
    for ending in "", ".ovr", ".aux.xml":
        (tmp_path / f"map.tif{ending}").write_text("old")
    mapped(PLAIN, elev, tmp_path / "map.tif")
    assert sorted(each.name for each in tmp_path.iterdir()) == ["elev.tif", "map.tif"]
    write(elev, ELEV, crs="+proj=eqearth +lon_0=10")  # GeoTIFF has no keys for this system.
    with rasterio.open(predict_raster(PLAIN, elev, tmp_path / "map.tif")) as file:
        assert "eqearth" in file.crs.to_proj4()


def test_a_map_that_is_cut_short_replaces_nothing(tmp_path, monkeypatch):
    write(elev := tmp_path / "elev.tif", ELEV)
    (old := tmp_path / "map.tif").write_text("old")
    check = _predict._check_written

    def with_a_full_disk(draft, *others):
        draft.write_bytes(draft.read_bytes()[:-30])
        check(draft, *others)

    monkeypatch.setattr(_predict, "_check_written", with_a_full_disk)
    with pytest.raises(ValueError, match="did not read back"):
        predict_raster(PLAIN, elev, old)
    assert (old.read_text(), len(list(tmp_path.iterdir()))) == ("old", 2)


def test_what_the_user_names_is_used_or_refused(tmp_path):
    write(north := tmp_path / "north.tif", ELEV)
    model = OccupancyMLE("north", "wind").fit(X.assign(north=X.elev), Y)
    assert_allclose(
        mapped(model, north, out := tmp_path / "map.tif"), PLAIN.predict(CELLS), atol=1e-6
    )
    with pytest.raises(ValueError, match="both a coordinate"):
        predict_raster(model, north, out, coordinates=("east", "north"))
    write(elev := tmp_path / "elev.tif", ELEV, names=["Band 1"])
    write(slope := tmp_path / "slope.tif", -ELEV, names=["elev"])
    with pytest.raises(ValueError, match="Say which is which"):
        predict_raster(PLAIN, [elev, slope], out)
    assert_allclose(
        mapped(PLAIN, {"elev": elev, "slope": slope}, out), PLAIN.predict(CELLS), atol=1e-6
    )
    for wrong in {"at": {"elve": 0}}, {"categories": {"elve": {}}}:
        with pytest.raises(ValueError, match="Did you mean 'elev'"):
            predict_raster(PLAIN, elev, out, **wrong)


def test_grids_are_compared_by_where_their_cells_lie(tmp_path):
    model, out = (
        OccupancyMLE("elev + other", "wind").fit(X.assign(other=X.wind1), Y),
        tmp_path / "m.tif",
    )
    write(elev := tmp_path / "elev.tif", ELEV)
    write(other := tmp_path / "other.asc", ELEV, driver="AAIGrid")
    assert_allclose(
        mapped(model, [elev, other], out), model.predict(CELLS.assign(other=CELLS.elev)), atol=1e-5
    )
    turned = rasterio.Affine(0, 250, WEST, -200, 0, SOUTH + 10_000)
    write(other := tmp_path / "other.tif", ELEV, transform=turned)
    with pytest.raises(ValueError, match="grids differ"):
        predict_raster(model, [elev, other], out)


def test_rasters_inside_other_files(tmp_path):
    write(elev := tmp_path / "elev.tif", ELEV)
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.write(elev, "elev.tif")
    sources = [f"/vsizip/{tmp_path}/all.zip/elev.tif"]
    with rasterio.Env() as env:
        if "netCDF" in env.drivers():
            pytest.importorskip("rasterio.shutil").copy(elev, tmp_path / "all.nc", driver="netCDF")
            sources.append({"elev": f'NETCDF:"{tmp_path}/all.nc":Band1'})
    for source in sources:
        assert_allclose(mapped(PLAIN, source, tmp_path / "m.tif"), PLAIN.predict(CELLS), atol=1e-6)


def test_undeclared_nodata_warns_and_an_unsurveyed_class_has_a_remedy(tmp_path):
    write(elev := tmp_path / "elev.tif", np.where(ROWS < 20, -9999, ELEV))
    with pytest.warns(DataWarning, match="--nodata -9999"):
        extract(elev, SITES)
    write(
        cover := tmp_path / "cover.tif", np.where(ROWS + COLUMNS, 1 + ROWS % 2, 3).astype("uint8")
    )
    model = OccupancyMLE("C(cover)", "wind").fit(X.assign(cover=1 + X.index % 2), Y)
    with pytest.raises(ValueError, match="the label None"):
        predict_raster(model, cover, tmp_path / "m.tif")
    found = mapped(model, cover, tmp_path / "m.tif", categories={"cover": {1: 1, 2: 2, 3: None}})
    assert np.flatnonzero(np.isnan(found)).tolist() == [0]
    assert_allclose(found[1], model.predict(pd.DataFrame({"cover": [1]})), atol=1e-6)


def test_trees_leave_nodata_blank_and_give_no_limits():
    pytest.importorskip("lightgbm")
    write("elev.tif", np.where(blank := ROWS < 9, np.nan, ELEV))
    trees = BoostedOccupancy("elev", "wind").fit(X, Y)
    with rasterio.open(predict_raster(trees, {"elev": "elev.tif"}, "map.tif")) as file:
        estimate, *others = file.read()
    assert_allclose(
        estimate.ravel(), np.where(blank.ravel(), np.nan, trees.predict(CELLS)), atol=1e-6
    )
    assert np.isnan(others).all()


def test_maps_of_changes_and_of_seasons_with_site_effects():
    sites, y, truth = make_dynamic_survey(200, 3, return_truth=True, random_state=0)
    dynamic = OccupancyMLE("elev", "1", family=truth.family).fit(sites, y)
    layer, cells = write("elev.tif", ELEV), CELLS[["elev"]]
    with rasterio.open(
        predict_raster(dynamic, layer, "a.tif", target="colonization", season=2)
    ) as file:
        expected = dynamic.predict(cells, target="colonization")[:, 1]
        assert_allclose(file.read(1).ravel(), expected, atol=1e-6)
    # The cells have the row numbers of the sites, and no covariate tells them apart.
    model = OccupancyMLE("season + (1 | site)", "1", family=MultiSeason(3)).fit(None, y)
    with rasterio.open(predict_raster(model, layer, "b.tif")) as file:
        assert file.descriptions[4] == "2 estimate"
        assert_allclose(file.read(5), model.predict(None, groups="typical")[0, 1], atol=1e-6)
