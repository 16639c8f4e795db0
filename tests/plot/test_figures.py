import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from occusk import OccupancyMLE, PenalizedOccupancy, PenalizedOccupancyCV, plot
from occusk.comparison import average_models
from occusk.datasets import make_survey
from occusk.inference import residuals

X, y = make_survey(144, 3, missed=0.1, random_state=0)
X = X.assign(soil=np.resize(["clay", "sand", "sand"], 144), when=pd.Timestamp("2020-05-01"))
MODEL = OccupancyMLE("elev + forest + soil", "wind + visit").fit(X, y)


def new():
    return Figure().subplots()


def median(values):
    return np.quantile(values, 0.5, method="lower")


def test_histories_show_three_states_with_the_most_detections_first():
    ax = plot.plot_histories([[0, np.nan], [1, 1], [0, 1]], ax=new())
    assert ax.images[0].get_array().tolist() == [[2, 2], [1, 2], [1, 0]]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["2", "3", "1"]


def test_an_effect_holds_the_other_covariates_at_typical_values():
    ax = plot.plot_effect(MODEL, X, "elev", ax=new())
    along, curve = ax.lines[0].get_data()
    table = MODEL.predict_interval(
        pd.DataFrame({"elev": along, "forest": median(X.forest), "soil": "sand"})
    )
    np.testing.assert_allclose(curve, table.estimate)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (table.lower.min(), table.upper.max())
    assert (along[0], along[-1]) == (X.elev.min(), X.elev.max())


def test_effects_of_a_visit_covariate_and_of_the_occasion():
    b = MODEL.params_["detection"]
    along, curve = plot.plot_effect(MODEL, X, "wind", at={"visit": 3}, ax=new()).lines[0].get_data()
    np.testing.assert_allclose(curve, expit(b.Intercept + b.wind * along + b["visit[T.3]"]))
    curve = plot.plot_effect(MODEL, X, "visit", at={"wind": 0}, ax=new()).lines[0].get_ydata()
    np.testing.assert_allclose(curve, expit(b.Intercept + np.append(0, b.filter(like="visit"))))


def test_an_effect_is_in_the_users_units_through_a_pipeline_an_average_or_an_array():
    plain = OccupancyMLE("elev", "1").fit(X, y)
    expected = plot.plot_effect(plain, X, "elev", ax=new()).lines[0].get_xydata()
    pipeline = make_pipeline(make_column_transformer((StandardScaler(), ["elev"])), OccupancyMLE())
    array = X[["elev"]].to_numpy()
    for model, data, covariate in [
        (pipeline.fit(X, y), X, "elev"),
        (average_models([plain]), X, "elev"),
        (OccupancyMLE().fit(array, y), array, 0),
    ]:
        line = plot.plot_effect(model, data, covariate, ax=new()).lines[0]
        np.testing.assert_allclose(line.get_xydata(), expected, atol=1e-6)


def test_a_covariate_outside_the_formula_is_refused():
    with pytest.raises(ValueError, match="'elev' is not in the detection formula"):
        plot.plot_effect(MODEL, X, "elev", process="detection")


def test_coefficients_are_drawn_with_their_intervals():
    ax = plot.plot_coefficients(MODEL, process="detection", level=0.8, ax=new())
    drawn = np.array(ax.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(drawn, MODEL.summary(0.8).loc["detection", ["lower", "upper"]])


def test_a_grid_is_a_raster_and_other_sites_are_points():
    cells = X.assign(x=np.round(X.index % 12 / 3, 3), y=X.index // 12).sample(
        frac=1, random_state=0
    )
    raster = plot.plot_map(MODEL, cells.drop(5), quantity="se", ax=new()).images[0].get_array()
    expected = MODEL.predict_interval(X).se.mask(X.index == 5).to_numpy().reshape(12, 12)
    np.testing.assert_allclose(raster.filled(np.nan), expected)
    points = plot.plot_map(MODEL, X, ("elev", "forest"), ax=new()).collections[0]
    np.testing.assert_allclose(points.get_array(), MODEL.predict(X))


def test_residuals_stand_against_the_mean_of_a_visit_covariate():
    ax = plot.plot_residuals(MODEL, X, y, process="detection", against="wind", ax=new())
    wind = X.filter(like="wind").mask(np.isnan(y)).mean(axis=1)
    expected = pd.concat([wind, residuals(MODEL, X, y).detection], axis=1).dropna()
    np.testing.assert_allclose(ax.lines[1].get_xydata(), expected)


def test_names_are_never_read_as_mathematics():
    name = r"$\broken{$"
    data = pd.DataFrame({name: X.elev, "kind": X.soil + name})
    model = OccupancyMLE().fit(data, y)
    for ax in [
        plot.plot_effect(model, data, name, ax=new()),
        plot.plot_effect(model, data, "kind", ax=new()),
        plot.plot_coefficients(model, ax=new()),
        plot.plot_map(model, data, (name, name), ax=new()),
        plot.plot_residuals(model, data, y, against="kind", ax=new()),
        plot.plot_histories(pd.DataFrame([[1, 0]], [name]), ax=new()),
    ]:
        ax.figure.draw_without_rendering()
        texts = [ax.xaxis.label, *ax.get_xticklabels(), *ax.get_yticklabels()]
        assert any("broken" in text.get_text() for text in texts)


def test_the_penalty_path_runs_through_the_fits_at_each_weight():
    model = PenalizedOccupancyCV("elev", "wind", penalty="lasso").fit(X, y)
    ax = plot.plot_penalty_path(model, X, y, alphas=[500, 0, 3], ax=new())
    path = np.array([line.get_ydata() for line in ax.lines[1:-1]]).T
    np.testing.assert_allclose(path[0], OccupancyMLE("elev", "wind").fit(X, y).params_, atol=1e-6)
    at_three = PenalizedOccupancy("elev", "wind", penalty="lasso", alpha=3).fit(X, y)
    np.testing.assert_allclose(path[1], at_three.params_)
    assert path[2, 1] == path[2, 3] == 0
    scores, chosen = plot.plot_penalty_path(model, X, y, quantity="score", ax=new()).lines
    assert scores.get_xdata()[scores.get_ydata().argmax()] == chosen.get_xdata()[0] == model.alpha_
