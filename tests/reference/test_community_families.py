"""The family `Community` beside unmarked's occuComm and spOccupancy's tMsPGOcc."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import invgamma

from occusk import BayesianOccupancy, OccupancyMLE
from occusk.datasets import fetch_survey
from occusk.exceptions import IdentifiabilityWarning
from occusk.families import Community, MultiSeason


def load(case, reference_dir):
    table = pd.read_csv(reference_dir / "data" / case["data"])
    names = dict.fromkeys(column[:4] for column in table if column[4:6] == "_y")
    return table.filter(regex="^(elev|day|tod)"), {n: table.filter(regex=f"^{n}_y") for n in names}


def test_maximum_likelihood_is_that_of_unmarked(reference, reference_dir):
    case = reference["community"]["laplace"]
    model = OccupancyMLE(case["occupancy"], case["detection"], family=Community())
    with pytest.warns(IdentifiabilityWarning, match="fit BLBW almost as well"):
        model.fit(*load(case, reference_dir))
    assert model.log_likelihood_ == pytest.approx(case["log_likelihood"], abs=1e-4)
    for process, expected in case["estimate"].items():
        assert_allclose(model.params_[process], expected, atol=2e-3)
        assert_allclose(model.standard_errors_[process], case["se"][process], atol=2e-3)
    sds = [each["sigma"] for each in case["sd"]]
    assert_allclose(model.variance_components_["estimate"], sds, rtol=2e-3)


@pytest.mark.filterwarnings(
    "ignore:Under a prior", "ignore:Do not trust these draws", "ignore:For .* other species"
)
def test_the_posterior_over_nine_years_is_that_of_spoccupancy(reference, reference_dir):
    case = reference["community"]["years"]
    options = {"sd_prior": {"species": {"variance": invgamma(0.1, scale=0.1)}}, "random_state": 0}
    options |= {"family": Community(MultiSeason()), "n_chains": 1, "n_warmup": 150, "n_draws": 400}
    model = BayesianOccupancy(case["occupancy"], case["detection"], **options)
    table = model.fit(*load(case, reference_dir)).summary()
    species = model.species_summary().xs("occupancy", level="process")
    by_term = [species.xs(term, level="term") for term in model.params_["occupancy"].index]
    ours = pd.concat([table.loc["occupancy"], table.loc["detection"], *by_term])
    mean, sd, effective = (
        np.concatenate(list(case[key].values())) for key in ("mean", "sd", "effective_draws")
    )
    z = (ours["estimate"] - mean) / np.hypot(ours["mcse"], sd / np.sqrt(effective))
    assert z.abs().max() < 4
    assert np.median(ours["se"] / sd) == pytest.approx(1, abs=0.05)


def test_a_community_finds_the_maximum_at_which_rare_species_are_rare(reference_dir):
    survey = fetch_survey("bartlett_forest", data_home=reference_dir / "data" / "raw" / "r")
    with pytest.warns(IdentifiabilityWarning):
        model = OccupancyMLE(survey.occupancy, survey.detection, family=Community()).fit(*survey)
    assert model.log_likelihood_ > -506.08  # That of the nested model without covariates.
    assert model.predict_presence(*survey)[:, model.species_.get_loc("CAWA")].sum() < 4
