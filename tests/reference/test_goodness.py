import pytest

from occusk import OccupancyMLE
from occusk.inference import goodness_of_fit


def test_salamander_has_the_published_chi_square(reference, load_case):
    case = reference["mle"]["salamander"]
    X, y = load_case(case)
    model = OccupancyMLE("1", "1").fit(X, y)
    test = goodness_of_fit(model, X, y, n_resamples=2000, random_state=0)
    assert test.statistic == pytest.approx(case["mackenzie_bailey_chi_square"], abs=1e-4)
    assert test.p_value == pytest.approx(0.04, abs=0.02)
    assert test.c_hat == pytest.approx(1.6, abs=0.1)
