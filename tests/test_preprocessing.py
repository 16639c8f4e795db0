import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from occusk import OccupancyMLE, PenalizedOccupancy
from occusk.datasets import make_survey
from occusk.exceptions import DataWarning
from occusk.preprocessing import VisitScaler


@pytest.fixture
def windier(survey):
    X, y = survey
    return X.assign(wind4=X["wind4"] + 3), y


def test_scaling_leaves_the_model_as_it_was(windier):
    X, y = windier
    expected = OccupancyMLE("elev + habitat", "wind").fit(X, y)
    pipeline = make_pipeline(VisitScaler(["wind"]), OccupancyMLE("elev + habitat", "wind"))
    assert pipeline.fit(X, y)[-1].log_likelihood_ == pytest.approx(expected.log_likelihood_)
    assert_allclose(pipeline.predict(X[["habitat", "elev"]]), expected.predict(X), atol=1e-9)


def test_it_equals_scale_in_a_formula():
    X, y = make_survey(80, 3, random_state=0)
    X = X * 40 + 7
    pipeline = make_pipeline(VisitScaler(["wind"]), PenalizedOccupancy("elev", "wind")).fit(X, y)
    expected = PenalizedOccupancy("scale(elev)", "scale(wind)").fit(X, y).params_
    assert_allclose(pipeline[-1].params_, expected)


def test_undeclared_numbered_columns_are_pooled_aloud(windier):
    X, _ = windier
    with pytest.warns(DataWarning, match=r"visit_covariates=\['wind'\]"):
        pooled = VisitScaler().fit(X)
    assert pooled.mean_["wind1"] == pytest.approx(np.nanmean(X.filter(like="wind")))
    assert VisitScaler([]).fit(X).mean_["wind1"] == pytest.approx(X["wind1"].mean())


def test_an_array_cannot_show_its_visit_covariates():
    with pytest.warns(DataWarning, match="scaled every column apart"):
        VisitScaler().fit(np.eye(3))


def test_every_kind_of_table_comes_back_as_it_went_in(windier):
    X, _ = windier
    scaler = VisitScaler({"wind": [2, 3, 4, 5]}, exclude=[0])
    expected = scaler.fit_transform(X)
    assert expected[["elev", "habitat"]].equals(X[["elev", "habitat"]])
    pd.testing.assert_frame_equal(scaler.inverse_transform(expected), X)
    for table in (pl.DataFrame(X.to_dict("list")), X.to_numpy()):
        scaled = scaler.fit_transform(table)
        assert type(scaled) is type(table)
        assert_allclose(np.asarray(scaled[:, 2:], dtype=float), expected.iloc[:, 2:])
