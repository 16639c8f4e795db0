"""Penalised fits along a path: wide and sparse tables, the elastic net, and random terms."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit
from sklearn.feature_selection import SelectFromModel

from occusk import Likelihood, OccupancyMLE, PenalizedOccupancy, PenalizedOccupancyCV, datasets
from occusk.exceptions import BoundaryWarning, DataWarning
from occusk.inference import bootstrap, occupied_sites
from occusk.models import _penalized


def wide(n_sites, n_columns, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_sites, n_columns))
    psi = expit(X[:, :5] @ [1, -1, 0.8, -0.8, 0.6])
    return X, (rng.random(n_sites) < psi)[:, None] & (rng.random((n_sites, 4)) < 0.5), psi


def by_path(model, X, y):
    with mock.patch.object(_penalized, "MOST_FOR_NEWTON", 0):
        return model.fit(X, y)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("penalty", ["ridge", "bayes", "lasso", "elasticnet"])
def test_the_path_and_newtons_method_agree(survey, penalty, standardize):
    X, y = survey
    X = X.assign(elev=1.2 * X["elev"] + 0.1)
    model = PenalizedOccupancy(
        "elev + habitat", "wind", penalty=penalty, alpha=2, standardize=standardize
    )
    assert_allclose(model.fit(X, y).params_, by_path(model, X, y).params_, atol=1e-4)


@pytest.mark.parametrize(
    "name",
    [
        "dynamic",
        "abundance",
        "count",
        "false_positive",
        "multi_state",
        "multi_scale",
        "cooccurrence",
    ],
)
def test_they_agree_in_every_family(name):
    X, y, truth = getattr(datasets, f"make_{name}_survey")(150, return_truth=True, random_state=1)
    covariate = "elev" if "elev" in X else "forest"
    model = PenalizedOccupancy(
        covariate, "wind", family=truth.family, penalty="elasticnet", standardize=True
    )
    assert_allclose(model.fit(X, y).params_, by_path(model, X, y).params_, atol=2e-4)


def test_more_columns_than_sites_meet_the_conditions_of_a_maximum():
    X, y, _ = wide(200, 5000)
    model = PenalizedOccupancy(penalty="elasticnet", l1_ratio=0.8, alpha=18).fit(X, y)
    intercept, *slopes, detection = model.params_
    found = Likelihood(y)({"occupancy": intercept + X @ slopes, "detection": detection})
    gradient, used = (
        found.gradients["occupancy"] @ X - 3.6 * np.array(slopes),
        np.array(slopes) != 0,
    )
    assert 3 < used.sum() < 100
    assert_allclose(gradient[used], 14.4 * np.sign(slopes)[used], atol=1e-3)
    assert np.abs(gradient[~used]).max() <= 14.4 + 1e-3


def test_the_default_grid_reaches_as_far_as_the_data_ask():
    X, y, psi = wide(500, 64)
    model = PenalizedOccupancyCV(penalty="lasso").fit(X, y)
    assert model.alpha_ > 4
    with pytest.warns(BoundaryWarning, match="largest in alphas"):
        paper = PenalizedOccupancyCV(penalty="lasso", alphas=(0.02, 0.1, 0.2, 0.33, 1, 2)).fit(X, y)
    assert paper.alpha_ == 2
    assert np.linalg.norm(model.predict(X) - psi) < 0.9 * np.linalg.norm(paper.predict(X) - psi)
    assert np.count_nonzero(model.params_) < 0.7 * np.count_nonzero(paper.params_)


def test_a_narrow_table_extends_the_grid_too():
    X, y, _ = wide(150, 25)
    model = PenalizedOccupancyCV(penalty="lasso").fit(X, y)
    assert list(model.cv_results_["alpha"][:6]) == [0.02, 0.1, 0.2, 0.33, 1, 2]
    assert 2 < model.alpha_ < model.cv_results_["alpha"].max()


def test_the_scores_of_folds_are_those_of_separate_fits():
    X, y, _ = wide(200, 50)
    train, test = np.arange(140), np.arange(140, 200)
    model = PenalizedOccupancyCV(penalty="lasso", alphas=[3, 100, 0.5, 8], cv=[(train, test)]).fit(
        X, y
    )
    single = (
        PenalizedOccupancy(penalty="lasso", alpha=a).fit(X[train], y[train]) for a in (3, 100, 8)
    )
    expected = [each.score(X[test], y[test]) for each in single]
    assert_allclose(model.cv_results_["mean_test_score"][[0, 1, 3]], expected, atol=2e-3)


def test_a_sparse_table_gives_the_fit_of_the_dense_one():
    X, y, _ = wide(200, 60)
    X[np.abs(X) < 1] = 0
    model = PenalizedOccupancy(penalty="lasso", alpha=5)
    expected = model.fit(X, y).predict(X)
    assert_allclose(model.fit(sparse.csr_array(X), y).predict(sparse.csc_matrix(X)), expected)


def test_a_selector_keeps_every_term_that_the_lasso_keeps():
    X, y, _ = wide(300, 8)
    selector = SelectFromModel(PenalizedOccupancy(penalty="lasso", alpha=10)).fit(X, y)
    kept = selector.estimator_.params_["occupancy"].to_numpy()[1:] != 0
    assert 3 <= kept.sum() < 8
    assert list(selector.get_support()) == list(kept)


def test_raw_units_warn_and_standardising_removes_them():
    X, y, _ = wide(200, 50)
    raw = X * np.r_[1000, np.ones(49)] + np.r_[0, 2000, np.zeros(48)]
    with pytest.warns(DataWarning, match="far from an sd of 1"):
        PenalizedOccupancy(alpha=5).fit(raw, y)
    model = PenalizedOccupancy(alpha=5, standardize=True)
    assert_allclose(model.fit(X, y).predict(X), model.fit(raw, y).predict(raw), atol=1e-5)


@pytest.mark.filterwarnings("ignore::occusk.exceptions.DataWarning")
def test_a_wide_fit_can_be_resampled():
    X, y, _ = wide(120, 45)
    model = PenalizedOccupancy(penalty="lasso", alpha=6).fit(X, y)
    found = occupied_sites(model, X, y, n_draws=30, random_state=0)
    assert np.ravel(found.estimate)[0] == pytest.approx(model.predict_presence(X, y).sum(), abs=2)
    result = bootstrap(model, X, y, n_resamples=8, random_state=0)
    assert result.samples[("occupancy", "x0")].mean() == pytest.approx(
        model.params_.iloc[1], abs=0.4
    )


def test_a_column_in_large_units_does_not_end_the_path():
    X, y, psi = wide(300, 51)
    X[:, -1] *= 30
    with pytest.warns(DataWarning, match="far from an sd of 1"):
        model = PenalizedOccupancyCV(penalty="lasso", cv=3).fit(X, y)
    assert np.abs(model.predict(X) - psi).mean() < 0.13


def grouped(seed=0):
    X, _, _ = wide(300, 8, seed)
    rng, group = np.random.default_rng(seed + 1), np.arange(300) % 20
    psi = expit(X[:, 0] - X[:, 1] + rng.normal(0, 1.2, 20)[group])
    y = (rng.random(300) < psi)[:, None] & (rng.random((300, 4)) < 0.5)
    return pd.DataFrame(X, columns=list("abcdefgh")).assign(region=group), y


FORMULA = "a + b + c + d + e + f + g + h + (1 | region)"


def test_beside_random_terms_no_penalty_gives_the_marginal_maximum():
    X, y = grouped()
    ours, exact = (
        PenalizedOccupancy(FORMULA, "1", alpha=1e-8).fit(X, y),
        OccupancyMLE(FORMULA, "1").fit(X, y),
    )
    assert_allclose(ours.params_, exact.params_, atol=2e-3)
    assert_allclose(ours.predict(X), exact.predict(X), atol=2e-3)
    assert_allclose(
        ours.variance_components_["estimate"], exact.variance_components_["estimate"], rtol=2e-3
    )


def test_beside_random_terms_a_lasso_removes_slopes_and_keeps_the_variance():
    X, y = grouped()
    model = PenalizedOccupancy(FORMULA, "1", penalty="lasso", alpha=1e3).fit(X, y)
    exact = OccupancyMLE("(1 | region)", "1").fit(X, y)
    assert_allclose(model.predict(X), exact.predict(X), atol=1e-3)
    chosen = PenalizedOccupancyCV(FORMULA, "1", penalty="lasso", alphas=[0.5, 5, 50], cv=2).fit(
        X, y
    )
    assert chosen.alpha_ == 5
    slopes = chosen.params_["occupancy"].abs()
    assert slopes[["a", "b"]].min() > 0.2 > slopes[list("cdefgh")].max()
    assert chosen.predict_interval(X[:2])[["se", "lower", "upper"]].isna().all(axis=None)
