import itertools
import warnings
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator
from sklearn.exceptions import FitFailedWarning
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    RepeatedStratifiedKFold,
    cross_val_predict,
    cross_validate,
)

from occusk import CommunityOccupancy, NaiveOccupancy, OccupancyMLE, PenalizedOccupancy, metrics
from occusk.comparison import compare_estimators
from occusk.comparison._held_out import _auc, standard_error
from occusk.datasets import make_community, make_survey
from occusk.exceptions import DataWarning, IdentifiabilityWarning
from occusk.plot import plot_comparison

X, y, truth = make_survey(300, return_truth=True, random_state=0)
MODELS = {"null": OccupancyMLE("1", "1"), "full": OccupancyMLE("elev + forest", "wind")}
SCORES = ["log_likelihood", "brier", "auc", "log_likelihood_diff_se"]


def test_scores_are_those_of_cross_validation_and_errors_those_of_paired_sites():
    table = compare_estimators(MODELS, X, y, truth=truth, cv=KFold(3)).set_index("estimator")
    influence = {}
    scorers = {"ll": metrics.log_likelihood_scorer, "brier": metrics.neg_brier_scorer}
    scorers["auc"] = metrics.auc_scorer
    by_site = {}
    for name, model in MODELS.items():
        found = cross_validate(model, X, y, cv=3, scoring=scorers, return_estimator=True)
        psi = cross_val_predict(model, X, y, cv=3)
        expected = [found[f"test_{key}"].mean() for key in scorers]
        expected.append(np.sqrt(np.mean((psi - truth.psi) ** 2)))
        influence[name] = (psi - truth.psi) ** 2 / (2 * expected[-1])  # The delta method.
        got = table.loc[name, ["log_likelihood", "brier", "auc", "psi_rmse"]].to_numpy(float)
        np.testing.assert_allclose(got * [1, -1, 1, 1], expected)
        folds = zip(found["estimator"], np.split(np.arange(300), 3), strict=True)
        by_site[name] = np.concatenate([m.score_sites(X.iloc[i], y[i]) for m, i in folds])
    gain = pd.Series(by_site["full"] - by_site["null"])
    assert table.loc["full", "log_likelihood_diff"] == pytest.approx(gain.mean())
    assert table.loc["full", "log_likelihood_diff_se"] == pytest.approx(gain.sem())
    error = pd.Series(influence["full"] - influence["null"]).sem()
    assert table.loc["full", "psi_rmse_diff_se"] == pytest.approx(error)
    assert (table["fit_time"] > 0).all()


def test_fit_time_is_the_time_between_two_readings_of_the_clock(monkeypatch):
    clock = SimpleNamespace(perf_counter=itertools.count(1000, 2).__next__)
    monkeypatch.setattr("occusk.comparison._held_out.time", clock)
    assert compare_estimators(MODELS, X, y, cv=2)["fit_time"].tolist() == [2, 2]


@pytest.mark.parametrize("n_folds", [1, 3])
def test_the_error_of_an_auc_difference_matches_its_spread_over_surveys(n_folds):
    rng, differences, errors = np.random.default_rng(0), [], []
    folds = np.arange(200) % n_folds
    for _ in range(300):
        signal, noise = rng.standard_normal((2, 200))
        detected = (rng.logistic(size=200) < signal).astype(float)
        first, second = _auc(detected, signal, folds), _auc(detected, signal + noise, folds)
        differences.append(first[0] - second[0])
        errors.append(standard_error(first[1] - second[1], np.arange(200)))
    areas = [roc_auc_score(detected[folds == k], signal[folds == k]) for k in range(n_folds)]
    assert first[0] == pytest.approx(np.mean(areas))
    assert np.mean(errors) == pytest.approx(np.std(differences), rel=0.1)


def test_repeats_of_a_site_or_a_fold_do_not_shrink_the_errors():
    splits = list(KFold(3).split(X))
    once = compare_estimators(MODELS, X, y, cv=splits)
    pd.testing.assert_frame_equal(
        compare_estimators(MODELS, X, y, cv=splits * 2)[SCORES], once[SCORES]
    )
    rows = np.arange(300).repeat(2)
    halves = list(KFold(3).split(rows))
    twice = compare_estimators(MODELS, X.iloc[rows], y[rows], cv=halves, groups=rows)
    pd.testing.assert_frame_equal(twice[SCORES], once[SCORES], atol=1e-6)


def test_species_are_data_sets_with_shared_folds_in_any_form():
    sites, histories, known = make_community(20, 150, spread=0.1, return_truth=True, random_state=0)
    models = [NaiveOccupancy("1"), PenalizedOccupancy("elev", "wind", penalty="bayes")]
    names = list(histories.columns.unique(0))
    table = compare_estimators(models, sites, histories[names[::-1]], truth=known, cv=KFold(2))
    assert table["dataset"].unique().tolist() == names[::-1]
    separate = {name: (sites, histories[name], known.psi[:, i]) for i, name in enumerate(names[:2])}
    cube = np.stack([histories[name] for name in names[:2]], axis=2)
    expected = table.set_index("dataset").loc[names[:2], [*SCORES, "psi_rmse"]]
    for other in (
        compare_estimators(models, separate, cv=KFold(2)),
        compare_estimators(models, sites, cube, truth=known.psi[:, :2], cv=KFold(2)),
    ):
        np.testing.assert_allclose(other[expected.columns], expected)
    assert len(plot_comparison(table, "psi_rmse").lines[1].get_xdata()) == 20
    plt.close("all")


def test_a_failed_fit_is_reported_and_the_rest_go_on():
    search = GridSearchCV(PenalizedOccupancy("elev"), {"alpha": [1, 2]}, cv=2)
    models = MODELS | {"typo": OccupancyMLE("elve"), "search": search}
    with pytest.warns(FitFailedWarning, match="2 of 8 fits failed.*typo on survey"):
        table = compare_estimators(models, X, y, cv=2, baseline="full").set_index("estimator")
    assert table["log_likelihood"].isna().tolist() == [False, False, True, False]
    assert "elve" in table.loc["typo", "error"]
    assert table.loc["null", "log_likelihood_diff"] < 0
    with pytest.raises(ValueError, match=r"All 2 fits failed.*elve"):
        compare_estimators([models["typo"]], X, y, cv=2)
    with pytest.warns(IdentifiabilityWarning, match="on absent.*never detected"):
        table = compare_estimators(MODELS, X, {"absent": 0 * y, "present": y}, cv=2)
    assert table["auc"].isna().tolist() == [True, True, False, False]


def test_a_fold_that_fails_for_all_is_left_out():
    sites = X.assign(habitat=np.where(X.index == 0, "rare", np.where(X.index % 2, "a", "b")))
    with pytest.warns(FitFailedWarning, match="rare"):
        table = compare_estimators([PenalizedOccupancy("habitat")], sites, y, cv=KFold(3))
    assert table.loc[0, ["n_sites", "n_failed"]].tolist() == [200, 1]


def test_all_are_scored_at_the_same_sites():
    gaps = X.assign(wind1=X["wind1"].mask(X.index < 10))
    with pytest.warns(DataWarning) as caught:
        table = compare_estimators(MODELS, gaps, y, cv=2)
    assert table["n_sites"].tolist() == [290, 290]
    assert any("10 held-out sites" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": X}, "Pass X and y"),
        ({"X": X, "y": y[:-1]}, "300 rows but y has 299"),
        ({"X": X, "y": pd.DataFrame(y)[::-1]}, "different sites"),
        ({"X": X, "y": y, "truth": truth.psi[:5]}, "shape"),
        ({"X": X, "y": y, "truth": truth.psi + 1}, "from 0 to 1"),
        ({"X": X, "y": y, "baseline": "other"}, "baseline must be"),
        ({"X": {"a": X}}, "data set 'a'"),
    ],
)
def test_bad_input_is_refused_before_any_fit(arguments, message):
    with pytest.raises(ValueError, match=message):
        compare_estimators(MODELS, **arguments)


def test_the_plot_shows_the_differences_with_their_intervals():
    table = compare_estimators(MODELS, X, y, cv=2)
    row, ax = table.iloc[1], plot_comparison(table, "brier")
    expected = row["brier_diff"] + np.array([-1.959964, 1.959964]) * row["brier_diff_se"]
    np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 0], expected, rtol=1e-6)
    with pytest.raises(ValueError, match="given the truth"):
        plot_comparison(table, "psi_rmse")
    plt.close("all")


@pytest.mark.parametrize(("count", "colors"), [(7, 7), (8, 1)])
def test_up_to_seven_data_sets_each_have_a_colour_of_their_own(count, colors):
    scores = {"brier_diff": 0.1, "brier_diff_se": 0.01}
    table = pd.DataFrame({"dataset": range(count), "estimator": "a", "baseline": "b", **scores})
    _, *points = plot_comparison(table, "brier").lines
    assert len({line.get_color() for line in points}) == len(points) == colors


def test_any_scorer_and_each_fold_are_reported():
    scoring = {"area": metrics.auc_scorer}
    table = compare_estimators(MODELS, X, y, cv=KFold(3), scoring=scoring).set_index("estimator")
    by_fold = {
        name: cross_validate(model, X, y, cv=3, scoring=metrics.auc_scorer)["test_score"]
        for name, model in MODELS.items()
    }
    for column in "area_folds", "auc_folds":
        np.testing.assert_allclose(table.loc["full", column], by_fold["full"])
    gains = by_fold["full"] - by_fold["null"]
    expected = gains.mean(), np.sqrt(gains.var(ddof=1) * (1 / 3 + 1 / 2))
    assert tuple(table.loc["full", ["area_diff", "area_diff_se"]]) == pytest.approx(expected)
    with pytest.raises(ValueError, match="Two columns"):
        compare_estimators(MODELS, X, y, scoring={"auc": metrics.auc_scorer})


def test_the_stratified_splitters_of_scikit_learn_work():
    splitter = RepeatedStratifiedKFold(n_splits=2, n_repeats=2, random_state=0)
    splits = list(splitter.split(X, y.any(axis=1)))
    found, expected = (compare_estimators(MODELS, X, y, cv=cv) for cv in (splitter, splits))
    pd.testing.assert_frame_equal(found[SCORES], expected[SCORES])


class FailsWithoutTheFirstSite(OccupancyMLE):
    def fit(self, X, y):
        if 0 not in X.index:
            raise ValueError("No first site.")
        return super().fit(X, y)


def test_one_failed_fold_is_counted_and_the_others_are_paired():
    models = MODELS | {"frail": FailsWithoutTheFirstSite("elev + forest", "wind")}
    with pytest.warns(FitFailedWarning, match="1 of 9"):
        table = compare_estimators(models, X, y, cv=KFold(3))
    rest = compare_estimators(MODELS, X, y, cv=list(KFold(3).split(X))[1:])
    np.testing.assert_allclose(
        table.loc[2, SCORES].astype(float), rest.loc[1, SCORES].astype(float)
    )
    assert table["n_sites"].tolist() == [300, 300, 200]
    assert table.loc[2, "error_folds"] == ("ValueError: No first site.", "", "")
    assert "1 failed folds" in plot_comparison(table).get_yticklabels()[1].get_text()
    plt.close("all")


def test_diverged_fits_do_not_flatten_the_plot():
    table = pd.DataFrame({"brier_diff": [0.01, 0.02, -300, -np.inf], "brier_diff_se": 0.01})
    ax = plot_comparison(table.assign(dataset=range(4), estimator="a", baseline="b"), "brier")
    assert ax.get_xlim()[0] > -1
    assert "2 off the scale" in ax.get_yticklabels()[0].get_text()
    plt.close("all")


def test_a_community_is_scored_for_each_species():
    sites, histories = make_community(4, 80, spread=0.1, random_state=0)
    histories.iloc[:5, :4] = np.nan
    pooled = CommunityOccupancy("elev", "1", n_draws=40, n_warmup=40, n_chains=1, random_state=0)
    split = [(np.arange(40, 80), np.arange(40))]
    with warnings.catch_warnings(action="ignore"):
        table = compare_estimators([pooled, OccupancyMLE("elev", "1")], sites, histories, cv=split)
        scores = pooled.fit(sites[40:], histories[40:]).score_sites(sites[:40], histories[:40])
    assert table["n_sites"].tolist() == [35, 35] + [40] * 6
    np.testing.assert_allclose(table["log_likelihood"][::2], scores.sum(axis=0) / [35, 40, 40, 40])


class Foreign(BaseEstimator):
    def fit(self, X, y):
        self.inner_ = OccupancyMLE("elev + forest", "wind").fit(X, y)
        return self

    def predict(self, X):
        return self.inner_.predict(X)

    def predict_detection(self, X):
        return self.inner_.predict_detection(X)


def test_an_estimator_from_outside_needs_only_its_two_probabilities():
    gaps = np.where(np.random.default_rng(0).random(y.shape) < 0.2, np.nan, y)
    table = compare_estimators([MODELS["full"], Foreign()], X, gaps, cv=2)
    ours, theirs = table[[*SCORES[:3], "calibration_error"]].to_numpy()
    np.testing.assert_allclose(theirs, ours)


def test_a_removal_design_favours_no_estimator():
    sites, stopped = make_survey(400, 3, removal=True, random_state=0)
    naive = NaiveOccupancy("1").fit(sites, stopped)
    every = [[1, np.nan, np.nan], [0, 1, np.nan], [0, 0, 1], [0, 0, 0]]
    assert np.exp(naive.score_sites(sites[:4], every)).sum() == pytest.approx(1)
    constant = OccupancyMLE("1", "1").fit(sites, stopped)
    assert naive.score(sites, stopped) == pytest.approx(constant.score(sites, stopped))
    with pytest.warns(DataWarning, match="stop at the first detection"):
        assert compare_estimators([naive], sites, stopped, cv=2)["brier"].isna().all()
    with pytest.warns(DataWarning, match="stop at the first detection"):
        metrics.auc_scorer(constant, sites, stopped)
