import pickle

import numpy as np
import pytest
import sklearn
from sklearn.metrics import brier_score_loss, roc_auc_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from occusk import OccupancyMLE, metrics
from occusk.preprocessing import VisitScaler


def test_scorers_judge_detection_in_the_visits_made(survey):
    X, y = survey
    y.iloc[1] = np.nan
    weights = np.random.default_rng(0).random(300)
    model = OccupancyMLE("elev", "wind").fit(X, y)
    pipeline = make_pipeline(VisitScaler(["wind"]), OccupancyMLE("elev", "wind")).fit(X, y)
    missed = np.prod(np.where(y.isna(), 1, 1 - model.predict_detection(X)), axis=1)
    used = y.notna().any(axis=1).to_numpy()
    pair = (y == 1).any(axis=1)[used], (model.predict(X) * (1 - missed))[used]
    expected = {
        metrics.neg_brier_scorer: -brier_score_loss(*pair, sample_weight=weights[used]),
        metrics.auc_scorer: roc_auc_score(*pair, sample_weight=weights[used]),
        metrics.log_likelihood_scorer: model.score_sites(X, y) @ weights / weights[used].sum(),
    }
    for scorer, value in expected.items():
        assert scorer(model, X, y, weights) == pytest.approx(value)
        assert scorer(pipeline, X, y, weights) == pytest.approx(value)


def test_sensitivity_and_specificity_count_each_state():
    truth, probability = [1, 1, 1, 0, 0], [0.9, 0.5, 0.2, 0.6, 0.1]
    assert metrics.sensitivity(truth, probability) == pytest.approx(2 / 3)
    assert metrics.specificity(truth, probability) == 0.5
    assert metrics.specificity(truth, probability, threshold=0.7) == 1
    with pytest.raises(ValueError, match="NaN"):
        metrics.sensitivity([1, 0], [np.nan, 0.2])


def test_weights_reach_a_scorer_with_and_without_routing(survey):
    weights = {"sample_weight": 1 + np.arange(300) // 50}
    grid = {"occupancy": ["elev"]}
    expected = GridSearchCV(OccupancyMLE(), grid, cv=2).fit(*survey, **weights).best_score_
    search = GridSearchCV(OccupancyMLE(), grid, cv=2, scoring=metrics.log_likelihood_scorer)
    assert search.fit(*survey, **weights).best_score_ == pytest.approx(expected)
    with sklearn.config_context(enable_metadata_routing=True):
        search.estimator.set_fit_request(sample_weight=True)
        with pytest.raises(ValueError, match="set_score_request"):
            search.fit(*survey, **weights)
        search.scoring = pickle.loads(
            pickle.dumps(search.scoring.set_score_request(sample_weight=True))
        )
        assert search.fit(*survey, **weights).best_score_ == pytest.approx(expected)
