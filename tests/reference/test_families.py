import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

from occusk import OccupancyMLE
from occusk._cli import main
from occusk.families import Cooccurrence, FalsePositive, MultiScale, MultiState, RoyleNichols
from tests.observations.models import Binomial

SPECIES = "bobcat", "coyote", "redfox"
MODELS = {
    ("royle_nichols", "simulated"): ("forest", "wind", RoyleNichols()),
    ("royle_nichols", "wood_thrush"): ("1", "visit", RoyleNichols()),
    ("false_positive", "some_certain"): ("elev", "wind", FalsePositive()),
    ("false_positive", "none_certain"): ("elev", "wind", FalsePositive()),
    ("multi_state", "owl_breeding"): ("1", "0 + state", MultiState()),
    ("multi_scale", "simulated"): ("elev", "wind", MultiScale(availability="flow")),
}


def check(case, log_likelihood, estimate, se):
    assert log_likelihood == pytest.approx(case["log_likelihood"], abs=1e-5)
    assert_allclose(estimate, np.concatenate([*case["estimate"].values()]), atol=1e-3)
    assert_allclose(se, np.concatenate([*case["se"].values()]), rtol=2e-3)


@pytest.mark.parametrize(("family", "name"), MODELS)
def test_the_fit_is_that_of_unmarked(family, name, reference, reference_dir):
    case, (occupancy, detection, chosen) = reference[family][name], MODELS[family, name]
    X = pd.read_csv(reference_dir / "data" / case["data"])
    y = X.filter(regex=r"^y\d").clip(upper=1 if name == "none_certain" else None)
    model = OccupancyMLE(occupancy, detection, family=chosen).fit(X, y)
    check(case, model.log_likelihood_, model.params_, model.standard_errors_)


def test_the_carnivores_have_a_higher_maximum_than_unmarked_finds(reference, reference_dir):
    case = reference["cooccurrence"]["mesocarnivores"]
    X = pd.read_csv(reference_dir / "data" / case["data"])
    y = {species: X.filter(regex=f"^{species}_y") for species in SPECIES}
    model = OccupancyMLE("HDens_5km", "Trail", family=Cooccurrence()).fit(X, y)
    theirs = np.concatenate([*case["estimate"].values()])
    there = model._fit.encode(X, y).problem.derivatives(theirs[None])
    assert there.value[0] == pytest.approx(case["log_likelihood"], abs=1e-6)
    # unmarked stops a little short of its maximum, which the search finds too.
    second = model.set_params(n_starts=40).fit(X, y).optima_.iloc[1]
    assert_allclose(second.iloc[1:].to_numpy(), theirs, atol=1e-3)
    assert second.iloc[0] == pytest.approx(case["log_likelihood"], abs=1e-4)
    # What unmarked 1.5.1 reaches from a start with a steep slope for the red fox.
    model.set_params(n_starts="auto").fit(X, y)
    assert model.log_likelihood_ == pytest.approx(-3008.96903, abs=1e-4)
    assert model.params_["occupancy", "[redfox] HDens_5km"] == pytest.approx(2.1201, abs=1e-3)


def test_the_command_line_reads_the_states_of_an_inp_file(reference, reference_dir):
    path = str(reference_dir / "data" / "raw" / "owl_breeding.inp")
    options = ["--family", "multi-state", "--detection", "0 + state", "--json"]
    found = json.loads(CliRunner().invoke(main, ["fit", path, *options]).stdout)
    table = pd.DataFrame(found["params"])
    check(
        reference["multi_state"]["owl_breeding"], found["log_likelihood"], table.estimate, table.se
    )
    assert found["warnings"] == []


def test_a_users_binomial_model_is_unmarkeds_n_mixture(reference, load_case):
    case = reference["n_mixture"]["mallard"]
    family = RoyleNichols(observation=Binomial())
    model = OccupancyMLE(case["abundance"], case["detection"], family=family).fit(*load_case(case))
    check(case, model.log_likelihood_, model.params_, model.standard_errors_)
