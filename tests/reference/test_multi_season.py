"""`MultiSeason` beside unmarked and spOccupancy, on nine years at Hubbard Brook."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import invgamma

from occusk import BayesianOccupancy, OccupancyMLE
from occusk.families import MultiSeason
from occusk.inference import trend
from occusk.io import read_survey


@pytest.fixture
def load(reference, reference_dir):
    def load(name):
        case = reference["multi_season"][name]
        table = pd.read_csv(reference_dir / "data" / case["data"])
        return case, table.filter(regex="^(elev|day|tod)"), table.filter(like=case["detections"])

    return load


@pytest.mark.parametrize("name", ["linear", "by_season", "random_years"])
def test_maximum_likelihood_is_that_of_unmarked(load, name):
    case, X, y = load(name)
    with pytest.warns(UserWarning, match="seasons of a site are more alike"):
        model = OccupancyMLE(case["occupancy"], case["detection"], family=MultiSeason()).fit(X, y)
    assert model.log_likelihood_ == pytest.approx(case["log_likelihood"], abs=1e-5)
    for process, expected in case["estimate"].items():
        assert_allclose(model.params_[process], expected, atol=1e-3)
        assert_allclose(model.standard_errors_[process], case["se"][process], atol=1e-3)
    for expected in case.get("sd", ()):
        assert model.variance_components_["estimate"].item() == pytest.approx(
            expected["sigma"], abs=1e-3
        )


@pytest.mark.filterwarnings("ignore:Under a prior", "ignore:Do not trust these draws")
def test_the_posterior_is_that_of_spoccupancy(load):
    case, X, y = load("autocorrelated")
    priors = {"site": invgamma(2, scale=1), "ar1(season)": invgamma(2, scale=0.5)}
    options = {"sd_prior": {name: {"variance": prior} for name, prior in priors.items()}}
    options |= {"family": MultiSeason(), "n_chains": 1, "n_warmup": 300, "random_state": 0}
    model = BayesianOccupancy(case["occupancy"], case["detection"], **options).fit(X, y)
    ours = (model.draws_ ** np.array([1] * 6 + [2, 2, 1])).mean()
    mean, sd = (np.hstack(list(case[key].values())) for key in ("mean", "sd"))
    error = np.sqrt(1 / case["least_effective_draws"] + 1 / model.summary()["ess_bulk"].min())
    assert (np.abs(ours - mean) < 3 * error * sd).all()
    index, expected = trend(model, X), case["mean_occupancy_by_season"]
    assert (np.abs(index["estimate"] - expected["mean"]) < 3 * error * index["se"]).all()
    assert_allclose(index["se"], expected["sd"], rtol=0.15)


@pytest.mark.filterwarnings("ignore:A variance is at its boundary")
@pytest.mark.parametrize(
    ("species", "sd", "without_seasons", "share"),
    [("BAWW", 1.66, -1223.44, 0.11), ("BLPW", 4.68, -1154.39, 0.133)],
)
def test_season_effects_do_not_inflate_the_sd_of_sites(
    reference_dir, species, sd, without_seasons, share
):
    """The sd and likelihood are by a fine grid without season effects, the share by sampling."""
    X, y = read_survey(reference_dir / "data/raw/r/hbefTrends.rda", seasons=True, species=species)
    model = OccupancyMLE("time + (1 | season) + (1 | site)", "1", family=MultiSeason()).fit(X, y)
    assert model.variance_components_["estimate"].max() == pytest.approx(sd, rel=0.05)
    assert -0.05 < model.log_likelihood_ - without_seasons < 3
    assert trend(model, X)["estimate"].iloc[0] == pytest.approx(share, abs=0.015)
