import itertools

import numpy as np
import pytest
from scipy import stats

from occusk import OccupancyMLE
from occusk.datasets import make_survey
from occusk.exceptions import DataWarning
from occusk.inference import residuals


def test_residuals_of_a_true_model_are_standard_normal():
    X, y = make_survey(4000, 5, missed=0.3, random_state=0)
    table = residuals(OccupancyMLE("elev + forest", "wind").fit(X, y), X, y)
    for process in table:
        assert stats.kstest(table[process].dropna(), "norm").pvalue > 0.05


def test_a_missing_term_shows_in_its_own_process():
    X, y = make_survey(2000, 5, random_state=1)
    table = residuals(OccupancyMLE("forest", "wind").fit(X, y), X, y)
    assert table.occupancy.corr(X.elev) > 0.25
    assert abs(table.detection.corr(X.elev)) < 0.08


def test_each_residual_lies_in_the_share_found_by_enumeration():
    X, y = make_survey(60, 4, missed=0.2, random_state=2)
    model = OccupancyMLE("elev", "wind").fit(X, y)
    uniform = stats.norm.cdf(residuals(model, X, y))
    for site, (psi, p) in enumerate(zip(model.predict(X), model.predict_detection(X), strict=True)):
        p, count = p[~np.isnan(y[site])], int(np.nansum(y[site]))
        pmf = np.zeros(len(p) + 1)
        for history in itertools.product([0, 1], repeat=len(p)):
            pmf[sum(history)] += np.where(history, p, 1 - p).prod()
        assert (uniform[site, 0] > 1 - psi * (1 - pmf[0])) == (count > 0)
        if count:
            cdf = (pmf.cumsum() - pmf[0]) / (1 - pmf[0])
            assert cdf[count - 1] < uniform[site, 1] < cdf[count] + 1e-12


def test_every_row_is_kept_and_long_histories_stay_finite():
    X, y = make_survey(40, 90, random_state=3)
    y[1], y[2], X.loc[4, "elev"] = np.nan, 1, np.nan
    with pytest.warns(DataWarning):
        table = residuals(OccupancyMLE("elev", "wind").fit(X, y), X, y)
    assert table.index[table.occupancy.isna()].tolist() == [1, 4]
    assert 8 < table.detection[2] < np.inf
