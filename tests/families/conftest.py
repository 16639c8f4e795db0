from functools import cache

import matplotlib.pyplot as plt
import pytest
from sklearn.utils import Bunch

from occusk import OccupancyMLE, datasets

MAKERS = {
    "SingleSeason": datasets.make_survey,
    "Dynamic": datasets.make_dynamic_survey,
    "MultiSeason": datasets.make_multi_season_survey,
    "RoyleNichols": datasets.make_abundance_survey,
    "FalsePositive": datasets.make_false_positive_survey,
    "MultiState": datasets.make_multi_state_survey,
    "MultiScale": datasets.make_multi_scale_survey,
    "Cooccurrence": datasets.make_cooccurrence_survey,
}


@cache
def _case(name):
    X, y, truth = MAKERS[name](400, return_truth=True, random_state=1)
    x = "forest" if name == "RoyleNichols" else "elev"
    formula = {"SingleSeason": "elev + forest", "MultiSeason": "elev + time"}.get(name, x)
    model = OccupancyMLE(formula, "wind", family=truth.get("family")).fit(X, y)
    return Bunch(name=name, X=X, y=y, truth=truth, x=x, model=model)


@pytest.fixture(params=MAKERS)
def case(request):
    """A survey from a family's simulator, and its true model fitted by maximum likelihood."""
    yield _case(request.param)
    plt.close("all")
