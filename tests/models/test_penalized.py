import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, StratifiedKFold

from occusk import OccupancyMLE, PenalizedOccupancy, PenalizedOccupancyCV
from occusk._fit import replica
from occusk.datasets import make_hutchinson, make_survey
from occusk.exceptions import BoundaryWarning, DataWarning
from occusk.model_selection import StratifiedSiteKFold
from occusk.models._penalized_cv import _first_best

FORMULAS = ("elev + habitat", "wind + elev")
PENALTIES = ["ridge", "bayes", "mpl", "lasso"]
SINGLE_DETECTIONS = np.vstack([np.eye(3), np.zeros((7, 3))])


def slopes_of_the_likelihood(model, X, y):
    """By central differences of the score."""
    at = model.params_.to_numpy()
    totals = [
        [
            replica(model, model._fit.with_coefficients(at + sign * step)).score_sites(X, y).sum()
            for sign in (1, -1)
        ]
        for step in 1e-5 * np.eye(len(at))
    ]
    return -np.diff(totals).ravel() / 2e-5


def naive_regression(X, y):
    surveyed = ~np.isnan(y).all(axis=1)
    fit = LogisticRegression(C=np.inf, tol=1e-12, solver="newton-cholesky")
    return fit.fit(X[surveyed], (y[surveyed] == 1).any(axis=1))


@pytest.mark.parametrize("penalty", ["ridge", "bayes"])
def test_fit_agrees_with_unmarked(survey, survey_results, penalty):
    case = survey_results["penalized"][f"simulated_{penalty}"]
    model = PenalizedOccupancy(*FORMULAS, penalty=penalty, alpha=case["alpha"]).fit(*survey)
    expected = case["estimate"]["occupancy"] + case["estimate"]["detection"]
    assert_allclose(model.params_, expected, atol=1e-4, rtol=0)
    assert model.log_likelihood_ == pytest.approx(model.score_sites(*survey).sum())


@pytest.mark.parametrize("penalty", PENALTIES)
def test_no_weight_is_maximum_likelihood(survey, penalty):
    model = PenalizedOccupancy(*FORMULAS, penalty=penalty, alpha=0).fit(*survey)
    assert_allclose(model.params_, OccupancyMLE(*FORMULAS).fit(*survey).params_, rtol=1e-9)


@pytest.mark.parametrize("penalty", ["lasso", "mpl"])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore:.*the scale of a covariate matters")
def test_absolute_penalties_meet_their_optimality_conditions(penalty, seed):
    effects = {"Intercept": 0.3, "a": 1.5, "b": 0.0, "c": 0.1, "d": 0.0}
    X, y = make_survey(120, 3, occupancy=effects, missed=0.15, random_state=seed)
    X["b"] += X["a"]
    alpha = 8.0 if penalty == "lasso" else 0.8
    model = PenalizedOccupancy("a + b + c + d", "wind", penalty=penalty, alpha=alpha).fit(X, y)
    center, weight = np.zeros(7), alpha * np.array([0, 1, 1, 1, 1, 0, 1])
    if penalty == "mpl":
        naive = naive_regression(X[list("abcd")], y)
        center[:5], weight = [*naive.intercept_, *naive.coef_[0]], alpha * (np.arange(7) < 5)
    offset, slope = model.params_.to_numpy() - center, slopes_of_the_likelihood(model, X, y)
    held = np.abs(offset) < 1e-8
    assert 0 < held.sum() < np.count_nonzero(weight)
    assert (np.abs(slope[held]) <= weight[held]).all()
    assert_allclose(slope[~held], (weight * np.sign(offset))[~held], atol=1e-5)
    assert penalty == "mpl" or (model.params_[held] == 0).all()


def test_the_mpl_rule_averages_over_uneven_visits():
    X, y = make_survey(120, 3, missed=0.25, random_state=0)
    mle, counts = OccupancyMLE("elev", "wind").fit(X, y), np.isfinite(y).sum(axis=1)
    mean_p = mle.predict_detection(X)[np.isfinite(y)].mean()
    naive = naive_regression(X[["elev"]], y).predict_proba(X[["elev"]][counts > 0])[:, 1]
    expected = np.linalg.norm(mle.standard_errors_["detection"]) * (1 - naive.mean())
    expected *= np.mean(1 - (1 - mean_p) ** counts[counts > 0])
    model = PenalizedOccupancy("elev", "wind", penalty="mpl").fit(X, y)
    assert model.alpha_ == pytest.approx(expected, rel=1e-6)


def test_mpl_says_when_it_cannot_be_computed(survey):
    with pytest.raises(ValueError, match=r"no finite maximum.*PenalizedOccupancyCV"):
        PenalizedOccupancy(penalty="mpl").fit(None, SINGLE_DETECTIONS)
    X, y = survey
    with pytest.raises(ValueError, match=r"separated.*PenalizedOccupancyCV"):
        PenalizedOccupancy("seen", penalty="mpl").fit(X.assign(seen=(y == 1).any(axis=1)), y)


def test_only_a_penalty_on_the_intercept_keeps_it_off_the_boundary():
    with pytest.warns(BoundaryWarning, match="penalty='bayes'"):
        PenalizedOccupancy(penalty="ridge").fit(None, SINGLE_DETECTIONS)
    model = PenalizedOccupancy(penalty="bayes").fit(None, SINGLE_DETECTIONS)
    slopes = slopes_of_the_likelihood(model, None, SINGLE_DETECTIONS)
    assert_allclose(slopes, model.params_, atol=1e-6)


def test_ridge_shares_an_effect_between_aliased_columns(survey):
    X, y = survey
    model = PenalizedOccupancy("elev + twice").fit(X.assign(twice=2 * X["elev"]), y)
    assert model.params_.iloc[2] == pytest.approx(2 * model.params_.iloc[1])
    assert model.params_.iloc[1] > 0.1


@pytest.mark.parametrize("penalty", PENALTIES)
def test_metres_bring_a_warning_that_scale_matters(survey, penalty):
    X, y = survey
    with pytest.warns(DataWarning, match="scale of a covariate matters.*occupancy elev"):
        model = PenalizedOccupancy("elev", penalty=penalty, alpha=1).fit(
            X.assign(elev=X["elev"] * 600 + 1200), y
        )
    assert model.converged_


def test_no_standard_error_is_made_up(survey):
    model = PenalizedOccupancy(*FORMULAS).fit(*survey)
    assert model.summary()[["se", "lower", "upper"]].isna().all(axis=None)
    assert "bootstrap" in model.summary()["note"].iloc[0]
    assert not hasattr(model, "aic_")


@pytest.mark.filterwarnings("ignore::occusk.exceptions.OccuskWarning")
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("seed", range(3))
def test_cross_validation_picks_what_a_grid_search_picks(penalty, seed):
    X, y = make_survey(60, 3, missed=0.2, random_state=seed)
    cv = [StratifiedSiteKFold(3), KFold(3, shuffle=True, random_state=0), GroupKFold(3)][seed]
    groups = np.arange(60) // 4 if seed == 2 else None
    alphas = [0.1, 0.5, 2.0, 8.0]
    ours = PenalizedOccupancyCV("elev + forest", "wind", penalty=penalty, alphas=alphas, cv=cv)
    ours.fit(X, y, groups=groups)
    single = PenalizedOccupancy("elev + forest", "wind", penalty=penalty)
    theirs = GridSearchCV(single, {"alpha": alphas}, cv=cv, error_score="raise")
    theirs.fit(X, y, groups=groups)
    assert ours.alpha_ == theirs.best_params_["alpha"]
    for name in ("mean_test_score", "std_test_score", "split1_test_score"):
        assert_allclose(ours.cv_results_[name], theirs.cv_results_[name], atol=1e-7)
    assert_allclose(ours.params_, theirs.best_estimator_.params_)


def test_a_scikit_learn_splitter_stratifies_on_detection(survey):
    X, y = survey
    folds = list(StratifiedKFold(3).split(X, (y == 1).any(axis=1)))
    first, second = (
        PenalizedOccupancyCV("elev", cv=cv).fit(X, y) for cv in (StratifiedKFold(3), folds)
    )
    assert pd.DataFrame(first.cv_results_).equals(pd.DataFrame(second.cv_results_))


def test_a_weight_at_the_end_of_the_users_grid_is_flagged(survey):
    with pytest.warns(BoundaryWarning, match="100, is the smallest in alphas"):
        PenalizedOccupancyCV(*FORMULAS, alphas=[1000, 100]).fit(*survey)
    X, y = make_hutchinson(random_state=0)
    assert PenalizedOccupancyCV("x", "w", penalty="bayes", standardize=True).fit(X, y).alpha_ > 2


def test_where_a_missed_visit_stands_changes_no_weight_or_score(survey):
    X, y = survey
    turned = {f"wind{j}": f"wind{5 - j}" for j in range(1, 5)}
    mirrored = X.rename(columns=turned), y.to_numpy()[:, ::-1]
    first, second = (PenalizedOccupancyCV(*FORMULAS).fit(*data) for data in (survey, mirrored))
    assert_allclose(pd.DataFrame(first.cv_results_), pd.DataFrame(second.cv_results_), rtol=1e-9)
    first, second = (
        PenalizedOccupancy(*FORMULAS, penalty="mpl").fit(*d) for d in (survey, mirrored)
    )
    assert first.alpha_ == pytest.approx(second.alpha_, rel=1e-9)
    assert_allclose(first.params_, second.params_, rtol=1e-8)


@pytest.mark.parametrize("level", ["zone", "alpine"])
@pytest.mark.parametrize("penalty", ["ridge", "lasso"])
def test_a_level_in_one_fold_is_reported_and_the_run_finishes(survey, level, penalty):
    X, y = survey
    X.iloc[0, 1] = level
    with pytest.warns(DataWarning, match="In 1 of 5 folds .* say nothing of occupancy habitat"):
        model = PenalizedOccupancyCV(*FORMULAS, penalty=penalty).fit(X, y)
    assert np.isfinite(model.cv_results_["mean_test_score"]).all()


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (PenalizedOccupancy(penalty="l2"), "penalty must be one of"),
        (PenalizedOccupancy(alpha=-1), "alpha"),
        (PenalizedOccupancyCV(alphas=[]), "alphas must be 'auto' or a list"),
        (PenalizedOccupancyCV(cv=11), "Cannot make 11 folds from 10"),
    ],
)
def test_a_bad_argument_is_named(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(None, SINGLE_DETECTIONS)


def test_the_best_weight_has_rank_one_and_a_tie_goes_to_the_first(survey):
    model = PenalizedOccupancyCV(*FORMULAS).fit(*survey)
    results = pd.DataFrame(model.cv_results_).set_index("alpha")
    assert results["rank_test_score"][model.alpha_] == 1
    assert sorted(results["rank_test_score"]) == list(range(1, len(results) + 1))
    assert _first_best(np.array([-1.0, -1.0 + 1e-14, -2.0])) == 0


def test_a_fit_keeps_only_the_columns_that_it_uses():
    X, y = make_survey(2000, random_state=0)
    model = PenalizedOccupancyCV("elev", "wind").fit(X.assign(owner="A. Landowner"), y)
    stored = pickle.dumps(model)
    assert b"Landowner" not in stored
    assert X["forest"].to_numpy()[:4].tobytes() not in stored
    assert len(stored) < 2000 * (9 * 8 + 45)  # Five columns, four visits, and the folds.


def test_a_sparse_lasso_of_more_terms_than_sites_does_not_call_the_rest_undetermined():
    X, y = make_survey(100, 5, random_state=0)
    X = X.join(pd.DataFrame(np.random.default_rng(0).normal(size=(100, 120))).add_prefix("noise"))
    terms = [name for name in X if "wind" not in name]
    model = PenalizedOccupancy(terms, "wind", penalty="lasso", alpha=8, n_starts=1).fit(X, y)
    assert 3 < np.count_nonzero(model.params_) < 25
