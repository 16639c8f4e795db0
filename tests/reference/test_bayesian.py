import numpy as np
import pytest

from occusk import BayesianOccupancy

# The Gibbs samplers need minutes on the skewed case: see benchmarks/study_samplers.py.
RUNS = [
    ("ovenbird", "auto", 4000),
    ("ovenbird", "polya-gamma", 3000),
    ("ovenbird", "drum", 4000),
    ("crossbill_skewed", "auto", 4000),
]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:WAIC is unreliable")
@pytest.mark.parametrize(("name", "sampler", "n_draws"), RUNS)
def test_logit_samplers_agree_with_spoccupancy(name, sampler, n_draws, reference, load_case):
    if sampler == "polya-gamma":
        pytest.importorskip("polyagamma")
    case = reference["bayesian"][name]
    model = BayesianOccupancy(
        case["occupancy"],
        case["detection"],
        sampler=sampler,
        n_draws=n_draws,
        n_warmup=300,
        n_chains=2,
        random_state=0,
    ).fit(*load_case(case))
    ours = model.summary()
    mean, sd, mcse = (
        np.concatenate([case[key]["occupancy"], case[key]["detection"]])
        for key in ("mean", "sd", "mcse")
    )
    errors = np.abs(ours["estimate"] - mean) / np.hypot(ours["mcse"], mcse)
    assert errors.max() < 4
    np.testing.assert_allclose(ours["se"], sd, rtol=0.1)
    assert model.waic().waic == pytest.approx(case["waic"], abs=1)
