import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from occusk import BayesianOccupancy, OccupancyGAM, OccupancyMLE
from occusk.exceptions import IdentifiabilityWarning

FIELD = "gp(east, north, covariance='exponential')"


def error(model, X):
    unvisited = X[X.y1.isna()]
    return np.sqrt(np.mean((model.predict(unvisited) - unvisited.true_psi) ** 2))


@pytest.mark.parametrize("kind", [OccupancyMLE, OccupancyGAM])
def test_unvisited_places_by_marginal_likelihood(kind, reference_dir):
    X = pd.read_csv(reference_dir / "data" / "simulated" / "points.csv")
    assert error(kind("elev + gp(east, north)", "wind").fit(X, X.filter(regex=r"^y\d")), X) < 0.18


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")  # One chain.
@pytest.mark.parametrize(
    ("name", "decay"), [("points", (0.03, 1)), ("ovenbird", (3 / 8000, 3 / 200))]
)
def test_the_posterior_is_that_of_spoccupancy(name, decay, reference, reference_dir):
    case = reference["gaussian_process"][name]
    X = pd.read_csv(reference_dir / "data" / case["data"])
    X = X.rename(columns={"easting": "east", "northing": "north"})
    y = X.filter(regex=rf"^{case.get('detections', 'y')}\d")
    prior = {"variance": stats.invgamma(2), "decay": stats.uniform(decay[0], decay[1] - decay[0])}
    options = {"field_prior": prior, "n_chains": 1, "n_warmup": 200, "n_draws": 600}
    model = BayesianOccupancy(f"{case['occupancy']} + {FIELD}", case["detection"], **options)
    table = model.set_params(random_state=0).fit(X, y).summary()
    mean, sd = (np.concatenate([*case[key].values()]) for key in ("mean", "sd"))
    share = np.sqrt(1 / case["least_effective_draws"] + 1 / table.ess_bulk.to_numpy())
    assert (np.abs(model.params_ - mean) < 3 * sd * share[:-2]).all()
    assert (np.abs(model.standard_errors_ / sd - 1) < 3 * share[:-2]).all()
    draws, below = model.draws_.to_numpy(), np.array([0.05, 0.5, 0.95])
    for key, values in ("variance", draws[:, -2] ** 2), ("decay", 2 / draws[:, -1]):
        found = (values[:, None] < case["quantiles_5_50_95"][key]).mean(axis=0)
        assert (np.abs(found - below) < 3 * np.sqrt(below * (1 - below)) * share[-2:].max()).all()
    assert name != "points" or error(model, X) < 0.18


def test_a_rough_field_under_the_default_covariance_warns_of_its_intervals(reference_dir):
    X = pd.read_csv(reference_dir / "data" / "simulated" / "points.csv")
    y, unvisited, covered = X.filter(regex=r"^y\d"), X[X.y1.isna()], []
    with pytest.warns(IdentifiabilityWarning, match="covariance='exponential'"):
        smooth = OccupancyGAM("elev + gp(east, north)", "wind").fit(X, y)
    with warnings.catch_warnings(action="error"):
        rough = OccupancyGAM(f"elev + {FIELD}", "wind").fit(X, y)
    for model in smooth, rough:
        table = model.predict_interval(unvisited)
        covered.append(unvisited.true_psi.between(table.lower, table.upper).mean())
    assert covered[1] > covered[0] + 0.1
