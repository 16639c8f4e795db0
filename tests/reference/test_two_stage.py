import pytest

from occusk import TwoStageOccupancy


@pytest.mark.parametrize(
    ("name", "rounding"),
    [
        ("crossbill_201_partial", 0),
        ("crossbill_201_conditional", 0),
        ("crossbill_partial", 0),
        ("crossbill_conditional", 0),
        # Half of the last digit that the thesis prints.
        ("crossbill_201_offset", 5e-4),
        ("brook_trout_offset", 5e-5),
    ],
)
def test_fit_agrees_with_r_and_the_thesis(reference, load_case, name, rounding):
    case = reference["two_stage"][name]
    arguments = ("occupancy", "detection", "first_stage", "second_stage")
    model = TwoStageOccupancy(**{key: case[key] for key in arguments}).fit(*load_case(case))
    for found, key in ((model.params_, "estimate"), (model.standard_errors_, "se")):
        expected = case[key]["occupancy"] + case[key]["detection"]
        assert found.tolist() == pytest.approx(expected, rel=1e-4, abs=rounding)
