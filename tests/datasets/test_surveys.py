import numpy as np
import pytest
from numpy.testing import assert_allclose

from occusk import OccupancyMLE
from occusk.datasets import make_hutchinson


@pytest.mark.parametrize(
    ("setting", "occupancy"),
    [
        ("ideal", [-0.405, 0]),
        ("sparse", [-2.197, 0]),
        ("nonzero", [-0.405, -0.25]),
        ("altcov", [-0.405, 0]),
    ],
)
def test_each_setting_has_the_papers_coefficients(setting, occupancy):
    X, y, truth = make_hutchinson(setting, 20_000, 5, return_truth=True, random_state=0)
    assert_allclose(truth.params, [*occupancy, -0.533, 0.22])
    assert X["w"].value_counts().to_dict() == dict.fromkeys(np.arange(1.0, 6), 4000)
    assert X["x"].equals(X["w"]) == (setting != "altcov")
    model = OccupancyMLE("x", "w").fit(X, y)
    assert ((model.params_ - truth.params).abs() < 3.5 * model.standard_errors_).all()
