"""The estimators inside scikit-learn's own machinery."""

import copy

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.decomposition import PCA
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.inspection import partial_dependence
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import occusk
from occusk import OccupancyMLE, PenalizedOccupancy, PenalizedOccupancyCV, metrics
from occusk.comparison import compare_estimators
from occusk.datasets import make_survey
from occusk.inspection import permutation_importance
from occusk.plot import plot_calibration
from occusk.preprocessing import VisitScaler


class Binarised:
    """Turns the checks' targets into three visits, by a rule that treats each row alone."""

    def _histories(self, y):
        if y is None:
            return y
        values = np.asarray(y)
        if values.dtype.kind == "c" or values.size == 0:
            return y
        values = np.round(values.astype(float).reshape(len(values), -1)[:, :1])
        if not np.isfinite(values).all():
            return np.where(np.isfinite(values), 0, -1)
        histories = (values % 3 > [0, 1, 0]).astype(float)
        return (
            np.dstack([histories] * 2) if isinstance(self, occusk.CommunityOccupancy) else histories
        )

    def fit(self, X, y, sample_weight=None):
        return super().fit(X, self._histories(y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return super().score(X, self._histories(y), sample_weight)


#: What makes each estimator quick, and gives it the columns that it needs.
ARGUMENTS = {"n_draws": 4, "n_warmup": 0, "n_chains": 1, "n_basis": 2, "n_estimators": 3, "cv": 2}
ARGUMENTS |= {"alphas": (1.0,), "penalty": "bayes", "n_starts": 1, "coordinates": (0, 1)}


def binarised(name):
    """Return the estimator, as a class that this module holds so that it can be pickled."""
    kind = type(f"Binarised{name}", (Binarised, getattr(occusk, name)), {"__module__": __name__})
    globals()[kind.__name__] = kind
    given = {"occupancy": "1", "detection": "1"} if name == "ConstantOccupancy" else ARGUMENTS
    return kind(**{key: value for key, value in given.items() if key in kind().get_params()})


# The checks that each estimator does not pass. docs/pipelines.md gives the reasons.
COMMON = ["estimators_empty_data_messages", "regressor_multioutput"]
COPIES = ["sample_weight_equivalence_on_dense_data", "sample_weight_equivalence_on_sparse_data"]
SPARSE = ["estimator_sparse_array", "estimator_sparse_matrix"]
MAPPED = ["complex_data", "estimators_pickle", "fit2d_1feature", *COPIES]
MAPPED += ["sample_weights_shape", "sample_weights_not_overwritten"]
EXEMPT = {
    "PenalizedOccupancy": [],
    "PenalizedOccupancyCV": [],
    "ConstantOccupancy": ["dtype_object"],
    "VariationalOccupancy": [],
    "BayesianOccupancy": [],
    "SpatialOccupancy": MAPPED,
    "AutologisticOccupancy": [
        *MAPPED,
        *SPARSE,
        "estimator_sparse_tag",
        "estimators_dtypes",
        "positive_only_tag_during_fit",
        "sample_weights_list",
    ],
    "CommunityOccupancy": [*COPIES, *SPARSE, "complex_data", "regressors_train"],
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [*occusk.__all__, "VisitScaler"])
def test_estimator_checks_pass_but_for_those_listed(name):
    estimator = VisitScaler() if name == "VisitScaler" else binarised(name)
    results = check_estimator(estimator, on_fail=None)
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    exempt = [*COMMON, *EXEMPT.get(name, COPIES)]
    if name == "VisitScaler":  # Columns that are not real numbers pass through it.
        exempt = [COMMON[0], "complex_data", "dtype_object"]
    assert {k: v for k, v in failed.items() if k.removeprefix("check_") not in exempt} == {}
    assert sum(result["status"] == "passed" for result in results) > 40


def test_a_column_transformer_feeds_the_formulas(survey):
    X, y = survey
    columns = ColumnTransformer(
        [
            ("scale", StandardScaler(), ["elev"]),
            ("code", OneHotEncoder(drop="first", sparse_output=False), ["habitat"]),
        ],
        remainder="passthrough",
        verbose_feature_names_out=False,
    ).set_output(transform="pandas")
    pipeline = make_pipeline(columns, OccupancyMLE(detection="wind")).fit(X, y)
    direct = OccupancyMLE("elev + habitat", "wind").fit(X, y)
    assert_allclose(pipeline.predict(X), direct.predict(X), atol=1e-9)
    assert pipeline.score(X, y) == pytest.approx(direct.score(X, y))


def test_cross_validation_scores_held_out_sites_with_missed_visits(survey):
    X, y = survey
    model = OccupancyMLE("elev", "wind")
    expected = [
        clone(model).fit(X.iloc[train], y.iloc[train]).score(X.iloc[test], y.iloc[test])
        for train, test in KFold().split(X)
    ]
    assert_allclose(cross_val_score(model, X, y, error_score="raise"), expected)


def test_a_grid_search_over_formulas_finds_the_true_terms(survey):
    grid = {"occupancy": ["1", "elev"], "detection": ["1", "wind"]}
    search = GridSearchCV(OccupancyMLE(), grid, error_score="raise").fit(*survey)
    assert search.best_params_ == {"occupancy": "elev", "detection": "wind"}


def test_weights_are_routed_to_fit_and_score(survey):
    X, y = survey
    weights = np.random.default_rng(0).integers(1, 4, len(y))
    train, test = np.arange(200), np.arange(200, 300)
    with sklearn.config_context(enable_metadata_routing=True):
        model = OccupancyMLE("elev", "wind")
        model.set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        result = cross_validate(model, X, y, cv=[(train, test)], params={"sample_weight": weights})
    model.fit(X.iloc[train], y.iloc[train], weights[train])
    expected = model.score(X.iloc[test], y.iloc[test], weights[test])
    assert result["test_score"][0] == pytest.approx(expected)


def test_partial_dependence_averages_occupancy(survey):
    X, y = survey
    model = OccupancyMLE("elev + habitat", "wind").fit(X, y)
    found = partial_dependence(model, X, ["elev"], grid_resolution=4)
    expected = [model.predict(X.assign(elev=value)).mean() for value in found["grid_values"][0]]
    assert_allclose(found["average"][0], expected)


def test_a_dict_of_our_scorers_takes_weights_in_a_search(survey):
    X, y = survey
    weights = np.random.default_rng(0).integers(1, 4, len(y))
    train, test = np.arange(200), np.arange(200, 300)
    scoring = {"fit": metrics.log_likelihood_scorer, "brier": metrics.neg_brier_scorer}
    search = GridSearchCV(
        OccupancyMLE(), {"occupancy": ["elev"]}, scoring=scoring, refit=False, cv=[(train, test)]
    ).fit(X, y, sample_weight=weights)
    model = OccupancyMLE("elev").fit(X.iloc[train], y.iloc[train], weights[train])
    for name, scorer in scoring.items():
        expected = scorer(model, X.iloc[test], y.iloc[test], weights[test])
        assert search.cv_results_[f"mean_test_{name}"] == pytest.approx([expected])


def test_a_score_request_works_as_a_statement(survey):
    X, y = survey
    weights, scorer = np.arange(300) % 3, copy.deepcopy(metrics.neg_brier_scorer)
    with sklearn.config_context(enable_metadata_routing=True):
        scorer.set_score_request(sample_weight=True)
        model = OccupancyMLE("elev").set_fit_request(sample_weight=False)
        every = [(np.arange(300),) * 2]
        found = cross_val_score(
            model, X, y, scoring=scorer, cv=every, params={"sample_weight": weights}
        )
    assert found == pytest.approx([scorer(model.fit(X, y), X, y, weights)])
    assert not metrics.neg_brier_scorer.get_metadata_routing().consumes("score", ["sample_weight"])


def test_folds_that_repeat_a_site_count_it_as_a_search_does(survey):
    X, y = (table[survey[1].notna().any(axis=1)] for table in survey)
    rng = np.random.default_rng(0)
    folds = [(rng.integers(150, size=150), rng.integers(150, len(y), size=90)) for _ in range(2)]
    ours = PenalizedOccupancyCV("elev", "wind", cv=folds).fit(X, y).cv_results_
    search = GridSearchCV(PenalizedOccupancy("elev", "wind"), {"alpha": ours["alpha"]}, cv=folds)
    assert_allclose(ours["mean_test_score"], search.fit(X, y).cv_results_["mean_test_score"])
    table = compare_estimators([OccupancyMLE("elev")], X, y, cv=folds)
    expected = cross_val_score(OccupancyMLE("elev"), X, y, cv=folds).mean()
    assert table["log_likelihood"].item() == pytest.approx(expected)


@pytest.mark.parametrize("model", [OccupancyMLE(), PenalizedOccupancy(standardize=True)], ids=str)
def test_selectors_keep_the_true_covariates_whatever_their_units(model):
    effects = {"noise": 0.0, "elev": 1.2, "more": 0.0, "forest": -1.0}
    X, y = make_survey(400, 4, occupancy=effects, detection={}, random_state=0)
    X = X * [1e-3, 500, 1e-3, 1]
    for selector in RFE(model, n_features_to_select=2), SelectFromModel(model):
        assert list(selector.fit(X, y).get_feature_names_out()) == ["elev", "forest"]


def test_an_importance_is_the_sd_of_a_covariates_part_in_the_predictors(survey):
    X, y = (table[survey[1].notna().any(axis=1)] for table in survey)
    model = OccupancyMLE("elev + I(elev^2)", "wind + elev").fit(X, y)
    (_, linear, square), (_, wind, elev) = model.params_["occupancy"], model.params_["detection"]
    made = y.notna().to_numpy()
    by_wind = abs(wind) * X.filter(like="wind").to_numpy()[made].std()
    by_elev = np.std(linear * X.elev + square * X.elev**2)
    by_elev += abs(elev) * np.std(X.elev.repeat(made.sum(axis=1)))
    expected = [by_elev if name == "elev" else by_wind * ("wind" in name) for name in X]
    assert_allclose(model.feature_importances_, expected)


def test_a_pipeline_gives_every_kind_of_prediction(survey):
    X, y = survey
    pipeline = make_pipeline(VisitScaler(["wind"]), OccupancyMLE("elev", "wind")).fit(X, y)
    direct = OccupancyMLE("elev", "wind").fit(X, y)
    p = direct.predict_detection(X)
    assert_allclose(pipeline.predict(X, target="detection"), p, atol=1e-8)
    assert_allclose(
        pipeline.predict(X, interval=0.8), direct.predict_interval(X, level=0.8), atol=1e-7
    )
    detected = direct.predict(X) * (1 - np.nanprod(1 - p, axis=1))
    detected[np.isnan(p).all(axis=1)] = np.nan
    table = pipeline.predict(X, target="detected", interval=0.95).dropna()
    assert_allclose(pipeline.predict(X, target="detected"), detected, atol=1e-8)
    assert (np.diff(table[["lower", "estimate", "upper"]]) > 0).all()


def test_importances_can_be_of_the_columns_that_enter_a_pipeline():
    effects = {"noise": 0.0, "elev": 1.5, "more": 0.0}
    X, y = make_survey(300, 4, occupancy=effects, detection={}, random_state=0)
    pipeline = make_pipeline(PCA(3), OccupancyMLE()).fit(X, y)
    falls = permutation_importance(pipeline, X, y, inputs=True, random_state=0)["importance"]["all"]
    assert falls["elev"] > 0.15 > 0.02 > falls[["noise", "more"]].abs().max()


def test_a_calibration_plot_of_the_true_model_follows_the_diagonal():
    X, y = make_survey(4000, random_state=0)
    ax = plot_calibration(OccupancyMLE("elev + forest", "wind").fit(X, y), X, y, n_bins=5)
    chance, share = max((line.get_xydata() for line in ax.lines), key=len).T
    assert np.ptp(chance) > 0.3
    assert_allclose(share, chance, atol=0.04)
