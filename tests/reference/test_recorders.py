"""Times to detection, scores and sources, against unmarked and likelihoods written out in R."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from occusk import OccupancyMLE
from occusk.families import Dynamic, RoyleNichols, SingleSeason
from occusk.observations import Counts, Detections, Scores, Sources, TimeToDetection

TIMES = TimeToDetection(10)
SOURCES = Sources([("point", Detections()), ("list", Detections()), ("camera", Counts())])
FAMILIES = {
    "time_to_detection.exponential": SingleSeason(observation=TIMES),
    "time_to_detection.weibull": SingleSeason(observation=TimeToDetection(10, "weibull")),
    "time_to_detection.royle_nichols": RoyleNichols(observation=TIMES),
    "time_to_detection.dynamic": Dynamic(colonization="elev", observation=TIMES),
    "scores.unchecked": SingleSeason(observation=Scores()),
    "scores.some_checked": SingleSeason(observation=Scores("checked")),
    "sources.simulated": SingleSeason(observation=SOURCES),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_the_fit_is_that_of_the_reference(name, reference, reference_dir):
    section, key = name.split(".")
    entry = reference[section][key]
    X = pd.read_csv(reference_dir / "data" / entry["data"])
    y = X.filter(regex=r"(^|_)y\d")
    if section == "sources":
        y.columns = pd.MultiIndex.from_tuples([c.split("_") for c in y], names=["source", "visit"])
    model = OccupancyMLE("elev", entry["detection"], family=FAMILIES[name]).fit(X, y)
    assert model.log_likelihood_ == pytest.approx(entry["log_likelihood"], abs=1e-4)
    for found, expected in (
        (model.params_, entry["estimate"]),
        (model.standard_errors_, entry["se"]),
    ):
        assert_allclose(found, [value for own in expected.values() for value in own], atol=1e-3)
