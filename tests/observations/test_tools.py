"""The tools, on counts and on observation models that a user wrote."""

import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

import occusk
from occusk import OccupancyMLE, comparison, inference, io, metrics, planning
from occusk._cli import main
from occusk.datasets import make_count_survey
from occusk.exceptions import DataWarning
from occusk.families import Dynamic, RoyleNichols, SingleSeason
from occusk.observations import Counts
from tests.observations.models import Binomial, Loudness, Waiting

RATE = "wind + offset(log(days))"
COUNTS = SingleSeason(observation=Counts())
OWN = {"counts": Counts(), "waiting": Waiting(), "loudness": Loudness()}
QUICK = {"n_chains": 1, "n_draws": 150, "n_warmup": 60, "random_state": 0}


@cache
def fitted(name):
    """Return a fit of the true model, and its survey."""
    (X, _, truth), rng = (
        make_count_survey(200, return_truth=True, random_state=0),
        np.random.default_rng(1),
    )
    wind, state = X.filter(like="wind").to_numpy(), 1 * truth.occupied[:, None].repeat(4, 1)
    first = {
        "counts": np.exp(-0.5 * wind),
        "waiting": np.exp(-2.5 - 0.5 * wind),
        "loudness": 2 - 0.5 * wind,
    }
    y = OWN[name].sample(state, rng, first[name], *[1.0] * (name == "loudness"))
    model = OccupancyMLE("elev", "wind", family=SingleSeason(observation=OWN[name]))
    return model.fit(X, y), X.assign(region=np.arange(200) % 8), y


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")  # Short chains.
@pytest.mark.filterwarnings("ignore::occusk.exceptions.BoundaryWarning")  # The groups are alike.
@pytest.mark.parametrize("name", OWN)
@pytest.mark.parametrize(
    ("method", "detection", "options"),
    [
        ("PenalizedOccupancy", "wind", {"alpha": 0.1, "penalty": "lasso"}),
        ("PenalizedOccupancyCV", "wind", {"alphas": [0.1, 0.5, 300], "cv": 2}),
        ("OccupancyGAM", "s(wind, k=5)", {}),
        ("OccupancyMLE", "wind + (1 | region)", {}),
        ("BayesianOccupancy", "wind", QUICK),
    ],
)
def test_every_method_and_term(name, method, detection, options):
    plain, X, y = fitted(name)
    model = getattr(occusk, method)("elev", detection, family=plain.family, **options).fit(X, y)
    assert np.abs(model.predict(X) - plain.predict(X)).mean() < 0.02
    assert np.abs(model.predict_detection(X) / plain.predict_detection(X) - 1).mean() < 0.08
    assert pickle.loads(pickle.dumps(model)).score(X, y) == pytest.approx(
        plain.score(X, y), abs=0.03
    )
    if method == "BayesianOccupancy":
        assert 0.03 < inference.posterior_check(model, X, y, n_draws=100).p_value < 0.97


@pytest.mark.parametrize("name", OWN)
def test_resampling_residuals_and_the_fit_test(name):
    model, X, y = fitted(name)
    model = clone(model).set_params(n_starts=1).fit(X, y)
    for parametric in False, True:
        found = inference.bootstrap(
            model, X, y, n_resamples=200, parametric=parametric, random_state=0
        )
        assert_allclose(found.interval()["se"], model.standard_errors_, rtol=0.35)
    test = inference.goodness_of_fit(model, X, y, n_resamples=39, random_state=0)
    assert test.p_value > 0.05
    assert test.table.sum()[["observed", "expected"]].tolist() == pytest.approx([y.size] * 2)
    assert np.isnan(test.c_hat)
    table = inference.residuals(model, X, y)
    assert table["occupancy"].count() == 200 * (name != "loudness")
    for _, column in table.dropna(axis=1, how="all").items():
        assert stats.kstest(column.dropna(), "norm").pvalue > 0.01


def test_the_fit_test_rejects_overdispersed_counts_and_accepts_their_own_model():
    X, y = make_count_survey(150, size=0.7, random_state=0)
    model = OccupancyMLE("elev", RATE, family=COUNTS, n_starts=1)
    p_values = []
    for distribution in "poisson", "negative-binomial":
        model = clone(model).set_params(family__observation__distribution=distribution).fit(X, y)
        p_values.append(
            inference.goodness_of_fit(model, X, y, n_resamples=49, random_state=0).p_value
        )
    assert p_values[0] <= 0.04 < p_values[1]
    bayesian = occusk.BayesianOccupancy("elev", RATE, family=COUNTS, random_state=0).fit(X, y)
    assert inference.posterior_check(bayesian, X, y, n_draws=100).p_value < 0.02


def test_the_detection_residual_of_counts_sees_their_size():
    model, X, y = fitted("counts")
    doubled = np.where(X[["region"]] == 0, 3 * y, y)
    by_region = inference.residuals(model, X, doubled)["detection"].groupby(X["region"]).mean()
    assert by_region[0] > 1.5 > by_region[1:].abs().max()


def test_residuals_of_seasons_are_normal():
    rng = np.random.default_rng(0)
    state = (rng.random((300, 1)) < 0.5) ^ np.logical_xor.accumulate(rng.random((300, 3)) < 0.2, 1)
    y = rng.poisson(1.5 * state.repeat(2, axis=1))
    model = OccupancyMLE(family=Dynamic(3, observation=Counts())).fit(None, y)
    for _, column in inference.residuals(model, None, y).items():
        assert stats.kstest(column.dropna(), "norm").pvalue > 0.01
    assert inference.goodness_of_fit(model, None, y, n_resamples=19, random_state=0).p_value > 0.05


@pytest.mark.parametrize(("name", "length"), [("counts", 1), ("waiting", 10)])
def test_the_chance_of_a_detection_follows_from_the_rate(name, length):
    (model, X, y), calm = fitted(name), pd.DataFrame({"elev": [0.0], "wind": [0.0]})
    rate = length * np.exp(model.params_.iloc[2])
    found = inference.cumulative_detection(model, calm, [1, 3])["estimate"]
    assert_allclose(found, 1 - np.exp(-rate * np.array([1, 3])))
    chance = model.predict(X) * -np.expm1(-length * model.predict_detection(X).sum(axis=1))
    seen = (y != 10 * (name == "waiting")).any(axis=1)
    assert metrics.neg_brier_scorer(model, X, y) == pytest.approx(-np.mean((seen - chance) ** 2))


def test_tools_that_need_detections_say_so():
    model, X, y = fitted("loudness")
    calls = [
        lambda: metrics.auc_scorer(model, X, y),
        lambda: inference.visits_needed(model, X),
        lambda: model.sample(X, removal=True),
        lambda: inference.goodness_of_fit(model, X, y, removal=True),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="tell a detection from a miss"):
            call()
    assert "Detected" not in str(model.describe())


def test_searches_reach_the_parameters_of_the_observation_model():
    X, y = make_count_survey(size=1.0, random_state=0)
    grid = {"family__observation__distribution": ["poisson", "negative-binomial"]}
    search = GridSearchCV(OccupancyMLE("elev", RATE, family=COUNTS), grid, cv=2).fit(X, y)
    best = search.best_estimator_.set_params(family__observation__size="elev")
    assert comparison.all_subsets(best, X, y).index[0].startswith("psi(elev) rate(wind + offset")
    assert len(set(comparison.all_subsets(best, X, y).index)) == 8


def test_counts_have_more_power_for_a_rate_than_detections():
    options = {"process": "detection", "psi": 0.6, "n_simulations": 100, "random_state": 0}
    counts = planning.power(0.15, 60, 3, p=3.0, family=COUNTS, **options).power
    assert counts > 0.7 > 0.3 > planning.power(0.15, 60, 3, p=0.95, **options).power


def test_camera_records_are_counted_as_events():
    times = ["01 10:00", "01 10:10", "01 10:35", "01 12:00", "02 09:00"]
    records = pd.DataFrame({"site": "A", "species": "fox", "time": [f"2024-05-{t}" for t in times]})
    cameras = pd.DataFrame({"site": ["A"], "start": ["2024-05-01"], "end": ["2024-05-03"]})

    def read(**options):
        found = io.from_camera_records(records, cameras, species="fox", occasion_days=1, **options)
        return found.y.iloc[0].tolist()

    assert read(counts=True, min_gap_minutes=30) == [2, 1, 0]
    with pytest.warns(DataWarning, match="2 of 5 records follow"):
        assert read(counts=True) == [4, 1, 0]
    with pytest.raises(ValueError, match="only for counts"):
        read(min_gap_minutes=30)


@pytest.mark.parametrize(
    ("options", "family"),
    [
        (
            ["--observation=counts", "--distribution=negative-binomial"],
            SingleSeason(observation=Counts("negative-binomial")),
        ),
        (
            [
                "--family=royle-nichols",
                f"--observation={Path(__file__).with_name('models.py')}:Binomial",
            ],
            RoyleNichols(observation=Binomial()),
        ),
    ],
    ids=["counts", "own"],
)
def test_the_command_line_gives_what_python_does(options, family, tmp_path):
    X, y = make_count_survey(80, size=2.0, random_state=0)
    if isinstance(family, RoyleNichols):
        rng = np.random.default_rng(0)
        y = rng.binomial(rng.poisson(1.5, (80, 1)), 0.5, (80, 4))
    path, report = tmp_path / "in.csv", tmp_path / "report.html"
    X.join(pd.DataFrame(y, columns=["y1", "y2", "y3", "y4"]).astype(int)).to_csv(
        path, index_label="site"
    )
    options = [*options, "--detection=wind", "--json", f"--report={report}", "--n-resamples=9"]
    result = CliRunner().invoke(main, ["fit", str(path), *options])
    assert result.exit_code == 0, result.output
    found, model = json.loads(result.stdout), OccupancyMLE("1", "wind", family=family).fit(X, y)
    assert (found["warnings"], found["fit_test"]["test"]) == ([], "record-frequencies")
    assert_allclose([row["estimate"] for row in found["params"]], model.params_, atol=1e-6)
    page = report.read_text(encoding="utf-8")
    assert type(family.observation).__name__ in page
    assert "Not drawn" not in page


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--distribution=poisson"], "needs --observation counts"),
        (["--observation=count"], "module:Class"),
        (["--observation=absent_module:Model"], "cannot import absent_module"),
        (["--observation=counts", "--family=multi-state"], "--observation needs --family"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    result = CliRunner().invoke(
        main, ["fit", str(Path(__file__).parents[1] / "data/counts.csv"), *options]
    )
    assert result.exit_code != 0
    assert message in result.output
