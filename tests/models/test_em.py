import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import (
    BaggingClassifier,
    GradientBoostingClassifier,
    HistGradientBoostingClassifier,
)
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier

from occusk import EMOccupancy, NaiveOccupancy, OccupancyMLE, PenalizedOccupancy, inference, metrics
from occusk._estimation.holdout import site_identities
from occusk.datasets import make_survey
from occusk.exceptions import BoundaryWarning, DataWarning, IdentifiabilityWarning
from occusk.inspection import permutation_importance
from occusk.preprocessing import VisitScaler

X, y = make_survey(300, missed=0.15, random_state=0)
FORMULAS = "elev + forest", "wind"


def boosting(**options):
    return HistGradientBoostingClassifier(
        max_iter=15, learning_rate=0.3, max_depth=3, max_bins=32, min_samples_leaf=40, **options
    )


def small_tree():
    return DecisionTreeClassifier(max_depth=2, min_weight_fraction_leaf=0.15)


def interaction(n_sites, seed):
    """The species needs a and b to agree, and is hard to find where a is high."""
    rng = np.random.default_rng(seed)
    a, b = rng.standard_normal((2, n_sites))
    psi, p = expit(0.3 + 0.5 * a + 2 * a * b), expit(-0.4 - 0.8 * a)
    histories = (rng.random(n_sites) < psi)[:, None] & (rng.random((n_sites, 4)) < p[:, None])
    return pd.DataFrame({"a": a, "b": b}), histories.astype(float), psi


@pytest.mark.parametrize("classifier", [None, LogisticRegression(C=np.inf)])
def test_unpenalised_logistic_regressions_reach_the_mle(classifier, survey):
    formulas = "elev + habitat", "wind + habitat"
    mle = OccupancyMLE(*formulas).fit(*survey)
    both = {"occupancy_estimator": classifier, "detection_estimator": classifier}
    model = EMOccupancy(*formulas, **both).fit(*survey)
    pd.testing.assert_series_equal(model.params_, mle.params_, atol=1e-4, rtol=0)
    assert model.log_likelihood_ == pytest.approx(mle.log_likelihood_, abs=1e-6)
    np.testing.assert_allclose(
        model.predict_presence(*survey), mle.predict_presence(*survey), atol=1e-4
    )
    assert model.converged_
    assert model.summary()["se"].isna().all()


@pytest.mark.parametrize("formulas", [("1", "1"), ("0 + elev", "0 + visit")])
def test_formulas_without_covariates_or_an_intercept_reach_the_mle(formulas):
    expected = OccupancyMLE(*formulas).fit(X, y).params_
    np.testing.assert_allclose(EMOccupancy(*formulas).fit(X, y).params_, expected, atol=1e-4)


@pytest.mark.parametrize("model", [EMOccupancy(*FORMULAS), NaiveOccupancy("elev")])
def test_units_of_a_covariate_do_not_change_an_unpenalised_fit(model):
    northing = X.assign(elev=5e6 + 3e4 * X["elev"])
    expected = model.fit(X, y).predict(X)
    np.testing.assert_allclose(model.fit(northing, y).predict(northing), expected, atol=1e-6)


def test_a_classifier_penalty_has_its_usual_strength():
    ridge = LogisticRegression(C=0.1)
    model = EMOccupancy(*FORMULAS, occupancy_estimator=ridge, detection_estimator=ridge)
    expected = PenalizedOccupancy(*FORMULAS, penalty="ridge", alpha=10).fit(X, y).params_
    np.testing.assert_allclose(model.fit(X, y).params_, expected, atol=1e-4)
    with pytest.warns(DataWarning, match="scale of a covariate"):
        model.fit(X.assign(elev=100 * X["elev"]), y)


def test_boosting_beats_the_linear_model_and_the_naive_classifier():
    (*train, _), (*test, psi) = interaction(2500, 0), interaction(5000, 1)
    model = EMOccupancy("a + b", "a", occupancy_estimator=boosting(), random_state=0).fit(*train)
    linear = OccupancyMLE("a + b", "a").fit(*train)
    naive = NaiveOccupancy("a + b", estimator=boosting()).fit(*train)
    assert model.score(*test) > linear.score(*test) + 0.05
    errors = [np.sqrt(np.mean((m.predict(test[0]) - psi) ** 2)) for m in (model, naive)]
    assert errors[0] < 0.7 * errors[1]
    assert model.n_iter_ == model.validation_scores_.argmax() + 1
    assert model.log_likelihood_ == pytest.approx(model.score_sites(*train).sum())


@pytest.mark.parametrize("model", [EMOccupancy(*FORMULAS), NaiveOccupancy("elev")])
def test_a_whole_weight_is_that_many_copies(model):
    weights = np.random.default_rng(0).integers(3, size=len(y))
    rows = np.arange(len(y)).repeat(weights)
    expected = model.fit(X.iloc[rows], y[rows]).predict(X), model.log_likelihood_
    np.testing.assert_allclose(model.fit(X, y, weights).predict(X), expected[0], atol=1e-6)
    assert model.log_likelihood_ == pytest.approx(expected[1])


def test_weights_reach_the_end_of_a_pipeline_of_classifiers():
    scaled = make_pipeline(StandardScaler(), LogisticRegression(C=np.inf, tol=1e-8))
    model = EMOccupancy(*FORMULAS, occupancy_estimator=scaled, early_stopping=False).fit(X, y)
    expected = OccupancyMLE(*FORMULAS).fit(X, y).predict(X)
    np.testing.assert_allclose(model.predict(X), expected, atol=2e-3)


def test_certain_classifiers_warn_and_leave_every_history_possible():
    model = EMOccupancy(*FORMULAS, detection_estimator=DecisionTreeClassifier(), random_state=0)
    with pytest.warns(BoundaryWarning, match="larger leaves"):
        model.fit(X, y)
    assert np.isfinite(model.score_sites(*make_survey(300, random_state=1))).all()
    assert not model.converged_


def test_internal_validation_keeps_the_rows_of_a_site_together():
    calibrated = CalibratedClassifierCV(LogisticRegression(), cv=2)
    model = EMOccupancy(*FORMULAS, occupancy_estimator=calibrated, random_state=0).fit(X, y)
    surveyed = ~np.isnan(y).all(axis=1)
    undetected = np.flatnonzero(~(y[surveyed] == 1).any(axis=1))
    sites = np.concatenate([np.arange(surveyed.sum()), undetected])
    for learn, check in model.occupancy_estimator_.cv:
        assert not set(sites[learn]) & set(sites[check])
        assert len(learn) + len(check) == len(sites)

    class Spy(HistGradientBoostingClassifier):
        def fit(self, X, y, sample_weight=None, X_val=None, y_val=None, sample_weight_val=None):
            self.shared_ = set(X["elev"]) & set(X_val["elev"])
            return super().fit(X, y, sample_weight, X_val=X_val, y_val=y_val)

    spy = Spy(max_iter=3, early_stopping=True)
    assert not model.set_params(occupancy_estimator=spy).fit(X, y).occupancy_estimator_.shared_
    model.set_params(occupancy_estimator=HistGradientBoostingClassifier(max_iter=2))
    assert model.fit(X, y).occupancy_estimator_.early_stopping is False
    model.set_params(occupancy_estimator=GradientBoostingClassifier(n_iter_no_change=1))
    with pytest.warns(DataWarning, match="rows of its own choosing"):
        model.set_params(occupancy_estimator__n_estimators=2).fit(X, y)


def test_copies_of_a_site_are_held_out_together_but_lookalikes_are_not():
    rows = np.random.default_rng(0).integers(100, size=100)
    data = make_survey(100, random_state=0)
    copies = EMOccupancy(*FORMULAS)._encode(data[0].iloc[rows], data[1][rows], None).problem
    np.testing.assert_array_equal(site_identities(copies), pd.factorize(rows)[0])
    alike = EMOccupancy()._encode(None, data[1], None).problem
    np.testing.assert_array_equal(site_identities(alike), np.arange(100))


def test_the_tools_work_with_trees():
    model = EMOccupancy(*FORMULAS, occupancy_estimator=small_tree(), random_state=0)
    grid = {"emoccupancy__occupancy_estimator__min_weight_fraction_leaf": [0.15, 0.5]}
    scaler = VisitScaler(["wind"]).set_output(transform="pandas")
    search = GridSearchCV(make_pipeline(scaler, model), grid, cv=2, scoring=metrics.auc_scorer)
    assert search.fit(X, y).best_score_ > 0.6
    importance = permutation_importance(search, X, y, n_repeats=3, random_state=0)["importance"]
    assert importance["occupancy"].idxmax() == "elev"

    def mean_psi(fit):
        return fit.predict(X).mean()

    with pytest.warns(UserWarning, match="leaves out its bias"):
        result = inference.bootstrap(model, X, y, n_resamples=5, statistic=mean_psi, random_state=0)
    assert result.n_failed == 0
    assert 0.005 < result.interval()["se"].item() < 0.1
    test = inference.goodness_of_fit(model.fit(X, y), X, y, n_resamples=5, random_state=0)
    assert 0.5 < test.c_hat < 2
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))


@pytest.mark.filterwarnings("ignore:The bootstrap shows")
def test_no_error_is_made_up_and_tools_that_need_one_refuse():
    model = EMOccupancy(*FORMULAS, occupancy_estimator=small_tree(), random_state=0).fit(X, y)
    table = model.predict_interval(X.assign(elev=X["elev"].mask(X.index == 1)))
    assert table["estimate"].isna().tolist() == [i == 1 for i in range(len(X))]
    assert table[["se", "lower", "upper"]].isna().all(axis=None)
    assert not hasattr(model, "params_")
    for call, message in [
        (model.summary, "no coefficients"),
        (lambda: inference.bootstrap(model, X, y), "Pass a statistic"),
        (lambda: inference.occupied_sites(model, X, y), "no covariance"),
        (lambda: inference.profile_interval(model, X, y), "maximum-likelihood"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"occupancy_estimator": KNeighborsClassifier()}, "must take sample_weight"),
        ({"detection_estimator": LinearSVC()}, "with predict_proba"),
        ({"occupancy_estimator": LogisticRegression}, "with predict_proba"),
        ({"occupancy_estimator": LogisticRegression(class_weight="balanced")}, "class_weight"),
        ({"occupancy": "elev + I(2 * elev)"}, "aliased"),
        ({"early_stopping": "yes"}, "early_stopping"),
        ({"validation_fraction": 1}, "validation_fraction"),
        ({"validation_fraction": 1e-4, "early_stopping": True}, "too few"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        EMOccupancy(*FORMULAS).set_params(**arguments).fit(X, y)


def test_what_the_data_cannot_tell_is_said():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        assert not EMOccupancy(*FORMULAS, max_iter=2).fit(X, y).converged_
    for model in (EMOccupancy("elev", max_iter=20), NaiveOccupancy("elev")):
        with pytest.warns(IdentifiabilityWarning, match="never detected"):
            model.fit(X, 0 * y)
    for histories in (np.ones((10, 3)), np.eye(10, 3)):
        with pytest.warns(BoundaryWarning, match="penalty"):
            assert np.isfinite(EMOccupancy().fit(None, histories).log_likelihood_)


def test_naive_is_the_classifier_of_ever_detected():
    surveyed, detected = ~np.isnan(y).all(axis=1), (y == 1).any(axis=1)
    neighbors = KNeighborsClassifier(40)
    model = NaiveOccupancy(["elev"], estimator=neighbors).fit(X, y)
    features = X[["elev"]].to_numpy()
    chance = neighbors.fit(features[surveyed], detected[surveyed]).predict_proba(features)[:, 1]
    np.testing.assert_allclose(model.predict(X), chance, atol=1e-6)
    brier = np.mean((chance - detected)[surveyed] ** 2)
    assert metrics.neg_brier_scorer(model, X, y) == pytest.approx(-brier, abs=1e-6)
    unvisited = np.where(np.arange(len(y))[:, None] == 0, np.nan, y)
    presence = model.predict_presence(X, unvisited)
    assert presence[0] == pytest.approx(chance[0])
    np.testing.assert_array_equal(presence[1:][surveyed[1:]], detected[1:][surveyed[1:]])


def test_naive_scores_are_probabilities_of_whole_histories():
    model = NaiveOccupancy("elev").fit(X, y)
    every = np.array([[*history, np.nan] for history in itertools.product((0, 1), repeat=3)])
    assert np.exp(model.score_sites(X.iloc[[0] * 8], every)).sum() == pytest.approx(1)
    # With no covariates and equal visits, it is the constant model by another route.
    full = make_survey(200, random_state=1)[1]
    expected = OccupancyMLE().fit(None, full).log_likelihood_
    assert NaiveOccupancy().fit(None, full).log_likelihood_ == pytest.approx(expected)


def test_naive_serves_the_tools_that_need_no_detection_and_refuses_the_rest():
    model = NaiveOccupancy("elev + forest").fit(X, y)
    importance = permutation_importance(model, X, y, n_repeats=3, random_state=0)["importance"]
    assert importance.idxmax() == ("occupancy", "elev")
    limits = inference.bootstrap(model, X, y, n_resamples=20, random_state=0).interval()
    assert limits.loc[("occupancy", "elev"), "lower"] > 0
    for tool in (inference.goodness_of_fit, inference.residuals):
        with pytest.raises(ValueError, match="ignores detection"):
            tool(model, X, y)


class Boosted(ClassifierMixin, BaseEstimator):
    """Has the arguments of LightGBM and XGBoost that favour a class, and one of its own."""

    def __init__(self, is_unbalance=False, scale_pos_weight=1.0, favour=1.0):
        self.is_unbalance, self.scale_pos_weight = is_unbalance, scale_pos_weight
        self.favour = favour

    def fit(self, X, y, sample_weight=None):
        weights = np.where(y, self.favour, 1) * (1 if sample_weight is None else sample_weight)
        self.inner_, self.classes_ = LogisticRegression().fit(X, y, weights), np.arange(2)
        return self

    def predict_proba(self, X):
        return self.inner_.predict_proba(X)


@pytest.mark.parametrize(
    "classifier",
    [
        Boosted(is_unbalance=True),
        Boosted(scale_pos_weight=5),
        GaussianNB(priors=[0.5, 0.5]),
        GridSearchCV(LogisticRegression(), {"class_weight": [None, "balanced"]}),
        RandomizedSearchCV(Boosted(), [{"scale_pos_weight": stats.uniform(1, 5)}]),
        GridSearchCV(BaggingClassifier(), {"estimator": [Boosted(is_unbalance=True)]}),
    ],
    ids=lambda classifier: type(classifier).__name__,
)
def test_any_argument_that_favours_a_class_is_refused(classifier, survey):
    for model in (
        EMOccupancy("elev", detection_estimator=classifier),
        NaiveOccupancy("elev", estimator=classifier),
    ):
        with pytest.raises(ValueError, match="would not be a probability"):
            model.fit(*survey)


def test_an_unknown_way_to_favour_a_class_shows_in_the_predictions(survey):
    with pytest.warns(DataWarning, match="gives a mean probability of"):
        EMOccupancy("elev", occupancy_estimator=Boosted(favour=5), random_state=0).fit(*survey)
    fair = EMOccupancy("elev", occupancy_estimator=Boosted(), random_state=0).fit(*survey)
    expected = OccupancyMLE("elev").fit(*survey).predict(survey[0])
    np.testing.assert_allclose(fair.predict(survey[0]), expected, atol=0.05)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "classifier",
    [LogisticRegression(), LogisticRegressionCV(scoring="neg_log_loss", cv=3)],
    ids=str,
)
def test_scikit_learns_own_regressions_serve_as_they_come(classifier, survey):
    X, y = survey
    model = EMOccupancy("elev", "wind", occupancy_estimator=classifier, random_state=0).fit(X, y)
    expected = OccupancyMLE("elev", "wind").fit(X, y).predict(X)
    assert np.abs(model.predict(X) - expected).mean() < 0.03
    assert (
        np.corrcoef(NaiveOccupancy("elev", estimator=classifier).fit(X, y).predict(X), expected)[
            0, 1
        ]
        > 0.99
    )


@pytest.mark.parametrize("in_pipeline", [False, True])
def test_a_logistic_gam_keeps_its_terms_through_cloning(in_pipeline):
    pygam = pytest.importorskip("pygam", "0.12")
    rng = np.random.default_rng(0)
    x = rng.uniform(-3, 3, (800, 1))
    psi = 1 / (1 + np.exp(-2 * np.sin(1.5 * x[:, 0])))
    y = (rng.random(800) < psi)[:, None] & (rng.random((800, 4)) < 0.35)
    gam = pygam.LogisticGAM(pygam.s(0, n_splines=10))
    given = make_pipeline(StandardScaler(), gam) if in_pipeline else gam
    model = clone(EMOccupancy(occupancy_estimator=given, random_state=0)).fit(x, y)
    assert np.abs(model.predict(x) - psi).mean() < 0.05
    naive = clone(NaiveOccupancy(estimator=given)).fit(x, y)
    assert not hasattr(gam, "coef_")
    np.testing.assert_allclose(
        naive.predict(x), gam.fit(x, y.any(axis=1)).predict_proba(x), atol=1e-4
    )
    with pytest.raises(ValueError, match="has no terms"):
        NaiveOccupancy(estimator=clone(pygam.LogisticGAM(pygam.s(0)))).fit(x, y)


def test_trees_are_fitted_alike_in_any_units():
    tree = DecisionTreeClassifier(max_depth=2, min_samples_leaf=30)
    model = EMOccupancy(*FORMULAS, occupancy_estimator=tree, random_state=0)
    tiny = X / 1024
    np.testing.assert_allclose(
        model.fit(X, y).predict(X), model.fit(tiny, y).predict(tiny), atol=1e-6
    )


def test_a_narrow_niche_is_no_boundary_unless_it_separates_the_sites():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"elev": rng.uniform(-3, 3, 400)})
    y = (rng.logistic(size=400) < 1 - 4 * X["elev"] ** 2).to_numpy()[:, None].repeat(2, axis=1)
    model = NaiveOccupancy("elev + I(elev^2)")
    assert (model.fit(X, y).predict(X) < 1e-4).mean() > 0.3
    with pytest.warns(BoundaryWarning):
        model.fit(X, (X[["elev", "elev"]].abs() < 1).to_numpy())
