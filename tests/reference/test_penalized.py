import pytest
from numpy.testing import assert_allclose

from occusk import PenalizedOccupancy


@pytest.mark.parametrize("name", ["bayes_0.33", "bayes_2", "ridge_0.33", "ridge_2", "mpl"])
def test_penalized_fit_agrees_with_the_reference(reference, load_case, name):
    case = reference["penalized"][f"crossbill_55x2_{name}"]
    alpha = "auto" if name == "mpl" else case["alpha"]
    model = PenalizedOccupancy(
        case["occupancy"], case["detection"], penalty=case["penalty"], alpha=alpha
    ).fit(*load_case(case))
    expected = case["estimate"]["occupancy"] + case["estimate"]["detection"]
    assert_allclose(model.params_, expected, atol=1e-4, rtol=0)
    assert model.alpha_ == pytest.approx(case["alpha"], abs=1e-4)
    assert model.log_likelihood_ == pytest.approx(case["log_likelihood"], abs=1e-4)
