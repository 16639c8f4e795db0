import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.special import expit

from occusk import (
    BayesianOccupancy,
    CommunityOccupancy,
    OccupancyMLE,
    SpatialOccupancy,
    datasets,
    inspection,
    plot,
)
from occusk._cli import main
from occusk._describe.methods import priors
from occusk._describe.results import Results
from occusk.comparison import rank_models
from occusk.inference import posterior_check
from occusk.io import read_survey

PATH = datasets.example_file("survey.csv")
X, Y = SURVEY = read_survey(PATH)
FORMULAS = "elev + I(elev^2) + forest", "wind"


@pytest.fixture(autouse=True)
def narrow(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


@pytest.fixture(scope="module")
def model():
    return OccupancyMLE(*FORMULAS).fit(X, Y)


def test_a_summary_prints_its_intervals_with_terms_as_written(model):
    table = model.summary()
    lines = str(table).splitlines()
    assert isinstance(table, pd.DataFrame)
    assert max(map(len, lines)) <= 80
    cells = next(line for line in lines if "I(elev^2)" in line).split()[1:5]
    assert_allclose(
        list(map(float, cells)), table.loc["occupancy", "I(elev ** 2)"].iloc[:4], rtol=0.03
    )
    text = str(
        BayesianOccupancy("scale(forest) + I(scale(elev)^2)", "1", random_state=0)
        .fit(X, Y)
        .summary()
    )
    assert max(map(len, text.splitlines())) <= 80
    assert {"estimate", "lower", "upper", "r_hat"} <= set(text.splitlines()[0].split())


def test_a_ranking_prints_its_criterion_and_tells_models_apart():
    long = "elev + I(elev^2) + forest + rain + forest:rain", "wind + forest + visit"
    table = rank_models([OccupancyMLE(*long), OccupancyMLE(*long, link="probit")], X, Y)
    assert sum(name.endswith("[link='probit']") for name in table.index) == 1
    assert max(map(len, str(table).splitlines())) <= 80
    assert all(f"{value:.2f}" in str(table) for value in table["aicc"])


def test_describe_is_what_the_command_line_prints(model):
    options = "--occupancy", FORMULAS[0], "--detection", FORMULAS[1]
    printed = CliRunner().invoke(main, ["fit", str(PATH), *options]).stdout
    assert printed.strip() == pickle.loads(pickle.dumps(model)).describe() == model.describe(X, Y)
    assert max(map(len, printed.splitlines())) <= 80
    assert f"<td>{model.params_.iloc[0]:.3f}</td>" in model.describe()._repr_html_()


def test_describe_takes_any_kind_of_data_and_outlasts_a_change_to_it():
    X, y = datasets.make_survey(random_state=0)
    array = X[["elev"]].to_numpy().copy()
    model = OccupancyMLE().fit(array, y)
    expected = OccupancyMLE("elev").fit(X, y).describe()
    array *= 10
    assert model.describe().split() == expected.replace("elev", "x0").split()
    large = OccupancyMLE().fit(None, np.tile(y, (300, 1)))
    assert "describe(X, y)" in large.describe()


def test_a_survey_describes_itself():
    words = SURVEY.describe().split()
    counts = [str(int(each)) for each in (len(Y), Y.notna().sum().sum(), Y.sum().sum())]
    assert words[words.index("all") + 1 :][:3] == counts
    assert float(words[words.index("elev") + 5]) == X.elev.max()


def test_slopes_in_raw_units_are_drawn_by_their_sd(model):
    ax = plot.plot_coefficients(model, process="occupancy")
    assert ax.lines[1].get_xdata()[2] == pytest.approx(
        model.params_["occupancy", "forest"] * X.forest.std(ddof=0)
    )
    assert ax.get_yticklabels()[1].get_text() == "I(elev^2)"


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning", "ignore:WAIC is")
def test_a_community_by_species():
    X, y = datasets.make_community(5, 150, 5, random_state=0)
    name = y.columns[0][0]
    y[name] = (
        np.repeat(np.arange(150)[:, None] % 4 == 1, 5, axis=1) * 1.0
    )  # Always seen at some sites.
    y.iloc[3::4, 0] = 1.0  # And once at others.
    model = CommunityOccupancy("elev", n_chains=1, n_warmup=100, n_draws=200, random_state=0).fit(
        X, y
    )
    assert model.species_waic()["waic"].sum() == pytest.approx(model.waic().waic)
    check = posterior_check(model, X, y, n_draws=200)
    assert list(check.by_species.index[check.by_species < 0.02]) == [name]
    assert len(plot.plot_posterior_check(check).lines[0].get_xdata()) == round(200 * check.p_value)

    covariate = model.params_["occupancy"].index[1]
    curve = inspection.effect(model, X, covariate, species="mean")
    typical = X.quantile(0.5, interpolation="lower").to_dict() | {
        "Intercept": 1,
        covariate: curve[covariate][0],
    }
    draws = model.draws_["occupancy"]
    assert curve.estimate[0] == pytest.approx(
        expit(draws @ pd.Series(typical)[draws.columns]).mean()
    )
    cells = X.assign(x=X.index % 15, y=X.index // 15)
    assert_allclose(
        plot.plot_map(model, cells, species=name).images[0].get_array().ravel(),
        model.predict(X)[:, 0],
    )
    assert f"{model.predict(X)[:, 0].mean():.3f}" in model.describe()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("model", "words"),
    [
        (SpatialOccupancy("elev"), "shape 0.5, scaled to give the field's sd a median of 1"),
        (SpatialOccupancy("elev", tau_prior=(2, 0.1)), "gamma with shape 2 and rate 0.1"),
        (CommunityOccupancy("elev"), "half-Cauchy with scale 2.25"),
        (CommunityOccupancy("elev", spread_prior="inverse-gamma"), "shape 0.1 and scale 0.1"),
    ],
)
def test_priors_are_stated_in_words(model, words):
    is_map = isinstance(model, SpatialOccupancy)
    make = partial(datasets.make_spatial_survey, (8, 8)) if is_map else datasets.make_community
    data = make(random_state=0)
    model.set_params(n_chains=1, n_warmup=5, n_draws=5, random_state=0).fit(*data)
    assert any(words in text for text in priors(Results(model, *data)).values())
