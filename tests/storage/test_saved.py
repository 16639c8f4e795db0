"""A loaded model answers as the original did, and its file holds no more than it needs."""

import json
import pickle
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.ensemble import (
    ExtraTreesClassifier,
    HistGradientBoostingClassifier,
    RandomForestClassifier,
)
from sklearn.impute import KNNImputer
from sklearn.model_selection import GridSearchCV, RepeatedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, QuantileTransformer
from sklearn.tree import DecisionTreeClassifier

import occusk
from occusk import OccupancyMLE, inference, load, save
from occusk._numerics import kernel
from occusk._storage import _KINDS
from occusk.datasets import make_survey
from occusk.exceptions import DataWarning
from occusk.families import Community, Dynamic
from occusk.metrics import auc_scorer
from tests.storage import kinds

FOLDER = Path(__file__).with_name("version_1")
EXPECTED = kinds.read_expected(FOLDER)
X, Y = make_survey(80, 3, random_state=0)
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def stored(kind):
    model = load(FOLDER / f"{kind}.occusk", custom=[kinds.Binomial])
    return model, *(kinds.from_json(EXPECTED[kind][name]) for name in "Xy")


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        assert_allclose(found[name], values, rtol=1e-12, atol=1e-12, err_msg=name)


@pytest.fixture
def again(tmp_path):
    def save_and_load(model, **options):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The saved model holds")
            return load(save(model, tmp_path / "model.occusk"), **options)

    return save_and_load


@pytest.mark.parametrize("kind", kinds.KINDS)
def test_a_file_of_version_1_gives_its_answers_with_and_without_the_kernel(kind, monkeypatch):
    assert_same(kinds.answers(*stored(kind)), EXPECTED[kind]["answers"])
    monkeypatch.setattr(kernel, "compiled", None)
    assert_same(kinds.answers(*stored(kind)), EXPECTED[kind]["answers"])


@pytest.mark.parametrize("kind", [kind for kind in kinds.KINDS if kind != "average"])
def test_a_loaded_model_is_refitted_and_saved_again(kind, again):
    old, X, y = stored(kind)
    with warnings.catch_warnings(action="ignore"):
        model = clone(old).fit(X, y)
    loaded = pickle.loads(pickle.dumps(again(model, custom=[kinds.Binomial])))
    assert_same(kinds.answers(loaded, X, y), kinds.answers(model, X, y))
    assert {name for name in vars(model) if name.endswith("_")} <= vars(loaded).keys()
    if kind in ("mle", "dynamic", "sources", "community", "pipeline"):
        assert_allclose(model.predict(X), old.predict(X), atol=1e-4)


def test_every_estimator_family_observation_and_result_has_a_file():
    text = "".join(
        zipfile.ZipFile(path).read("model.json").decode() for path in FOLDER.glob("*.occusk")
    )
    names = [*occusk.__all__, *(f"families.{name}" for name in occusk.families.__all__)]
    names += [f"observations.{name}" for name in occusk.observations.__all__ if name[0].isupper()]
    assert [name for name in names if f'"class":"{name}"' not in text] == [
        "observations.Observation"
    ]
    own = [each.name for each in _KINDS if each not in occusk._storage.values.KINDS]
    assert [name for name in own if f'"type":"{name}"' not in text] == ["metric", "function"]


def test_the_page_on_the_format_names_every_record():
    page = (Path(__file__).parents[2] / "docs" / "format.md").read_text(encoding="utf-8")
    assert [each.name for each in _KINDS if f"`{each.name}`" not in page] == []


def contents(path):
    """Return all the numbers in a file, and all its text."""
    with zipfile.ZipFile(path) as file:
        text, numbers = file.read("model.json").decode(), []
        json.loads(text, parse_float=numbers.append, parse_int=numbers.append)
        for name in (name for name in file.namelist() if name.endswith(".npy")):
            numbers += np.load(file.open(name)).ravel().tolist()
    return np.array(numbers, float), text


def test_a_linear_models_file_is_small_whatever_the_number_of_sites(tmp_path):
    X, y = make_survey(50_000, random_state=0)
    X.index = [f"site {k}" for k in range(len(X))]
    for model in (
        OccupancyMLE("scale(elev) + forest", "wind"),
        occusk.PenalizedOccupancyCV("elev", alphas=[1], cv=2),
    ):
        assert save(model.fit(X, y), tmp_path / "model.occusk").stat().st_size < 5_000


@pytest.mark.parametrize(
    "kind", ["mle", "site_effects", "bayesian", "field", "boosted", "community"]
)
def test_no_value_of_an_unused_column_is_in_the_file(kind, tmp_path):
    model, make = kinds.KINDS[kind]
    X, y = make()
    X.insert(0, "nest", secret := np.random.default_rng(0).uniform(5e5, 6e5, len(X)))
    X.insert(0, "owner", [f"Landowner {k % 9}" for k in range(len(X))])
    if kind == "community":
        traits = kinds.TRAITS.assign(status="Landowner", colony=secret[:4])
        model = clone(model).set_params(family=Community(traits=traits))
    with warnings.catch_warnings(action="ignore"):
        path = save(clone(model).fit(X, y), tmp_path / "model.occusk")
    numbers, text = contents(path)
    hashes = pd.util.hash_array(secret.astype(np.float32)).view(np.intp).astype(float)
    assert "Landowner" not in text
    assert not np.isin(np.append(secret, hashes), numbers).any()


@pytest.mark.parametrize(
    ("kind", "what"),
    [("field", "coordinates"), ("icar", "coordinates"), ("site_effects", "ids of the sites")],
)
def test_saving_says_what_it_reveals_of_the_sites(kind, what, tmp_path):
    with pytest.warns(DataWarning, match=what):
        save(stored(kind)[0], tmp_path / "model.occusk")


def test_saving_says_if_a_step_keeps_rows_of_the_survey(tmp_path):
    model = make_pipeline(KNNImputer().set_output(transform="pandas"), OccupancyMLE("elev")).fit(
        X[["elev"]], Y
    )
    with pytest.warns(DataWarning, match="rows of the survey that KNNImputer keeps"):
        save(model, tmp_path / "model.occusk")


def test_sites_known_only_by_their_numbers_are_not_matched_in_silence(again):
    with warnings.catch_warnings(action="ignore"):
        model = again(OccupancyMLE("1", "(1 | site)").fit(X, Y))
    with pytest.warns(DataWarning, match="row numbers alone"):
        model.predict_detection(make_survey(80, 3, random_state=1)[0])


def test_arguments_that_changed_after_the_fit_are_refused(again):
    X, y = occusk.datasets.make_dynamic_survey(60, 3, 2, random_state=0)
    with warnings.catch_warnings(action="ignore"):
        model = OccupancyMLE("elev", family=Dynamic(3, "elev")).fit(X, y)
    for name, value, fitted in ("family__seasons", 2, 3), ("occupancy", "1", "elev"):
        with pytest.raises(ValueError, match="has changed since the fit"):
            again(model.set_params(**{name: value}))
        assert_allclose(again(model.set_params(**{name: fitted})).predict(X), model.predict(X))


def test_an_average_of_all_subsets_is_saved(again):
    table = occusk.comparison.all_subsets(OccupancyMLE("elev + forest", "wind"), X, Y)
    average = occusk.comparison.average_models(table)
    assert_allclose(again(average).predict_interval(X), average.predict_interval(X), atol=1e-12)


def test_a_step_may_not_keep_values_of_a_column_that_the_model_leaves_unused(again, tmp_path):
    steps = QuantileTransformer(n_quantiles=9).set_output(transform="pandas"), OccupancyMLE("elev")
    with pytest.raises(ValueError, match="QuantileTransformer keeps values of 'forest'"):
        again(make_pipeline(*steps).fit(X, Y))
    used = make_pipeline(*steps).fit(X[["elev"]], Y)
    assert_allclose(again(used).predict(X[["elev"]]), used.predict(X[["elev"]]))
    with pytest.warns(DataWarning, match="what VisitScaler learnt of the unused 'forest'"):
        save(stored("pipeline")[0], tmp_path / "model.occusk")


@pytest.mark.parametrize(
    "formula", ["poly(elev, 2, raw=TRUE)", "cr(elev, df=3) - 1", "ifelse(elev > 0, 'a', 'b')"]
)
def test_other_transforms_are_kept(formula, again):
    with warnings.catch_warnings(action="ignore"):
        model = OccupancyMLE(formula, "wind").fit(X, Y)
    assert_allclose(again(model).predict(X[:1]), model.predict(X)[:1], atol=1e-12)


def test_what_needs_the_survey_says_so_and_the_rest_works():
    model, X, y = stored("bayesian")
    with pytest.raises(ValueError, match="which a saved model does not hold"):
        model.waic()
    assert model.draws_.shape == (40, 4)
    assert "did not converge" in model.describe()
    model, X, y = stored("mle")
    fresh, options = clone(model).fit(X, y), {"n_resamples": 20, "random_state": 0}
    with warnings.catch_warnings(action="ignore"):
        assert_allclose(
            *(inference.bootstrap(m, X, y, **options).interval() for m in (model, fresh)), 1e-4
        )
    assert model.describe(X, y) == fresh.describe(X, y)


@pytest.mark.parametrize(
    "labels",
    [
        pd.cut(X.elev, 3),
        pd.Series(np.resize(["née", "O'Neil", "type"], 80), dtype="string"),
        pd.Categorical(np.resize([3, 1, 2], 80), [3, 2, 1], ordered=True),
        pd.Categorical(pd.to_datetime(np.resize(["2020-01-01", "2021-06-01"], 80), utc=True)),
        pd.Categorical(pd.period_range("2020", periods=2, freq="Y").repeat(40)),
    ],
)
def test_levels_of_any_type_are_kept(labels, again):
    table = X.assign(g=labels)
    with warnings.catch_warnings(action="ignore"):
        model = OccupancyMLE("g * elev", "wind").fit(table, Y)
    assert_allclose(again(model).predict(table[::-7]), model.predict(table[::-7]), atol=1e-12)


def halved(table):
    return table / 2


def test_a_users_function_is_passed_by_the_user(again):
    steps = make_pipeline(FunctionTransformer(halved), OccupancyMLE("elev", "wind"))
    grid, cv = (
        {"occupancymle__detection": ["wind", "1"]},
        RepeatedKFold(n_splits=2, n_repeats=1, random_state=0),
    )
    model = GridSearchCV(steps, grid, cv=cv, scoring=auc_scorer).fit(X, Y)
    with pytest.raises(ValueError, match=r"load\(path, custom=\[halved\]\)"):
        again(model)
    assert again(model, custom=[halved]).score(X, Y) == pytest.approx(model.score(X, Y), abs=1e-12)


@pytest.mark.parametrize(
    "forest", [RandomForestClassifier(5), ExtraTreesClassifier(5), DecisionTreeClassifier()]
)
def test_a_stored_forest_predicts_as_scikit_learn_does_with_missing_values(forest, again):
    table = X.mask(np.random.default_rng(0).random(X.shape) < 0.2)
    with warnings.catch_warnings(action="ignore"):
        model = occusk.NaiveOccupancy(["elev", "forest"], estimator=forest, random_state=0).fit(
            table, Y
        )
    new = pd.concat([table, X * 0.9])
    assert_allclose(again(model).predict(new), model.predict(new), atol=1e-14)
    assert np.isfinite(model.predict(table)).all()


def test_boosted_classifiers_are_saved(again):
    lightgbm = pytest.importorskip("lightgbm")
    learners = (
        HistGradientBoostingClassifier(max_iter=3),
        lightgbm.LGBMClassifier(n_estimators=3, verbose=-1),
    )
    with warnings.catch_warnings(action="ignore"):
        model = occusk.EMOccupancy("elev", "wind", max_iter=2, early_stopping=False)
        model.set_params(occupancy_estimator=learners[0], detection_estimator=learners[1]).fit(X, Y)
    assert again(model).score(X, Y) == pytest.approx(model.score(X, Y), abs=1e-12)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            make_pipeline(FunctionTransformer(lambda t: t), OccupancyMLE("elev")),
            "in steps, a lambda",
        ),
        (OccupancyMLE("np.nan_to_num(elev)"), "np.nan_to_num.*a column of X"),
        (OccupancyMLE("np.cosh(elev) + I(elev.apply('abs'))"), "has .apply"),
    ],
)
def test_what_cannot_be_saved_is_refused_by_name_and_nothing_is_lost(model, message, tmp_path):
    (path := tmp_path / "model.occusk").write_text("earlier")
    with pytest.raises(ValueError, match=message):
        save(clone(model).fit(X, Y), path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier"]


def test_only_fitted_models_are_saved(tmp_path):
    with pytest.raises(ValueError, match="not fitted"):
        save(OccupancyMLE(), tmp_path / "model.occusk")
    with pytest.raises(ValueError, match="the model and then the path"):
        save(tmp_path / "model.occusk", OccupancyMLE("elev").fit(X, Y))


def test_a_loaded_penalised_model_has_the_same_test_of_fit(again):
    model = occusk.PenalizedOccupancy("scale(elev)", "wind", alpha=3).fit(X, Y)
    with warnings.catch_warnings(action="ignore"):
        tests = [
            inference.goodness_of_fit(m, X, Y, n_resamples=20, random_state=0)
            for m in (model, again(model))
        ]
    assert tests[0].c_hat == pytest.approx(tests[1].c_hat)
