import pandas as pd
import pytest

from occusk import OccupancyMLE
from occusk.comparison import average_models, rank_models


def test_weta_weights_and_averages_are_those_of_unmarked(reference, load_case):
    formulas = [("browsed", "1"), ("1", "1"), ("browsed", "browsed")]
    X, y = load_case(reference["mle"]["weta"])
    table = rank_models([OccupancyMLE(*pair) for pair in formulas], X, y, criterion="aic")
    # From modSel and predict on a fitList, with unmarked's default tolerance.
    assert table.aic.tolist() == pytest.approx([264.26428, 265.78716, 266.26056], abs=1e-4)
    assert table.weight.tolist() == pytest.approx([0.544793, 0.254415, 0.200791], abs=1e-5)
    psi = average_models(table).predict(pd.DataFrame({"browsed": [0, 1]}))
    assert psi == pytest.approx([0.516079, 0.722470], abs=1e-5)
