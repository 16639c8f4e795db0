"""Weights that are not whole numbers of copies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from occusk import (
    BayesianOccupancy,
    OccupancyGAM,
    OccupancyMLE,
    PenalizedOccupancy,
    TwoStageOccupancy,
    VariationalOccupancy,
)
from occusk.comparison import rank_models
from occusk.datasets import make_survey
from occusk.exceptions import DataWarning
from occusk.inference import (
    bootstrap,
    goodness_of_fit,
    occupied_sites,
    posterior_check,
    profile_interval,
)
from occusk.planning import plan_survey

X, Y = make_survey(200, 4, detection={"Intercept": 0.5, "wind": -0.7}, random_state=0)
WEIGHTS = np.random.default_rng(0).uniform(2, 20, 200)
AS_FREQUENCIES = "sample_weight is taken as frequencies"
SAMPLED = OccupancyMLE("elev", "wind", weights="sampling").fit(X, Y, WEIGHTS)


@pytest.mark.filterwarnings(f"ignore:{AS_FREQUENCIES}")
@pytest.mark.parametrize(
    "model",
    [
        OccupancyMLE(),
        OccupancyMLE(link="cloglog"),
        OccupancyGAM(),
        TwoStageOccupancy(),
        TwoStageOccupancy(first_stage="conditional", second_stage="ratio"),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The ratio estimate")
def test_the_sandwich_is_the_infinitesimal_jackknife(model):
    model, (sites, y, weights) = clone(model), (X[:80], Y[:80], WEIGHTS[:80])
    model.set_params(occupancy="elev", detection="wind")
    centre = model.fit(sites, y, weights).params_
    nudged = [model.fit(sites, y, weights * (1 + 1e-3 * row)).params_ for row in np.eye(80)]
    influence = (np.array(nudged) - centre.to_numpy()) / 1e-3
    model.set_params(weights="sampling").fit(sites, y, weights)
    assert_allclose(model.params_, centre, atol=1e-7)
    assert_allclose(model.covariance_, 80 * np.cov(influence.T), rtol=0.01, atol=2e-5)


def test_a_plans_weights_give_intervals_that_cover():
    covered = []
    for seed in range(150):
        sites, y, truth = make_survey(1600, 4, return_truth=True, random_state=seed)
        sample = plan_survey(truth.psi, 150, "stratified").draw(seed)
        model = OccupancyMLE("elev + forest", "wind", weights="sampling")
        table = model.fit(sites.iloc[sample.sites], y[sample.sites], sample.weights).summary()
        covered.append((table.lower < truth.params) & (truth.params < table.upper))
    assert model.n_sites_ == 150
    assert np.mean(covered) == pytest.approx(0.95, abs=0.025)


@pytest.mark.parametrize("model", [OccupancyMLE(), VariationalOccupancy()], ids=str)
def test_weights_that_cannot_be_counts_bring_a_warning(model):
    whole = plan_survey(np.full(2000, 0.5), 200, "simple").draw(0).weights
    assert (whole == 10).all()
    for weights in WEIGHTS, whole:
        with pytest.warns(DataWarning, match=f"{AS_FREQUENCIES}.*weights='sampling'"):
            model.set_params(occupancy="elev").fit(X, Y, weights)
    assert model.fit(X, Y, np.array(whole)).n_sites_ == 2000


@pytest.mark.parametrize(
    "model", [SAMPLED, PenalizedOccupancy("scale(elev)"), OccupancyGAM("s(elev)")], ids=str
)
def test_only_the_ratios_of_sampling_weights_matter(model):
    model = clone(model).set_params(weights="sampling")
    first, second = (model.fit(X, Y, k * WEIGHTS).summary().iloc[:, :4] for k in (1e-3, 50))
    assert_allclose(first, second, atol=1e-6)
    equal = model.fit(X, Y, np.full(200, 8.0)).params_
    assert_allclose(equal, model.fit(X, Y).params_, atol=1e-7)


def test_a_posterior_takes_the_sandwich_as_its_spread():
    model = BayesianOccupancy("elev", "wind", weights="sampling", random_state=0)
    model.fit(X, Y, WEIGHTS)
    assert_allclose(model.standard_errors_, SAMPLED.standard_errors_, rtol=0.06)
    assert_allclose(model.params_, SAMPLED.params_, atol=0.04)
    for refused in model.waic, model.loo, lambda: posterior_check(model, X, Y):
        with pytest.raises(ValueError, match="no true likelihood"):
            refused()


def test_what_needs_a_likelihood_is_refused():
    refitted = OccupancyMLE("elev").fit(X, Y).set_params(weights="sampling").fit(X, Y, WEIGHTS)
    assert not any(hasattr(refitted, name) for name in ("aic_", "aicc_", "bic_"))
    for tool in goodness_of_fit, profile_interval, lambda model, *_: rank_models([model]):
        with pytest.raises(ValueError, match="no true likelihood"):
            tool(SAMPLED, X, Y)
    assert occupied_sites(SAMPLED, X, Y).n_sites == 200
    with pytest.raises(ValueError, match="not copies"):
        occupied_sites(SAMPLED, X, Y, sample_weight=WEIGHTS.round())


def test_a_resampled_site_takes_its_weight_with_it():
    options = {"sample_weight": WEIGHTS, "random_state": 0}
    result = bootstrap(SAMPLED, X, Y, n_resamples=800, **options)
    assert_allclose(result.estimate, SAMPLED.params_)
    assert_allclose(result.samples.std(), SAMPLED.standard_errors_, rtol=0.12)
    model = PenalizedOccupancy("elev", "wind", weights="sampling")
    both = [bootstrap(m, X, Y, n_resamples=5, **options) for m in (model, make_pipeline(model))]
    assert_allclose(both[0].samples, both[1].samples, atol=1e-6)


def test_one_dominant_weight_is_named_as_a_cause():
    weights = np.where(np.arange(200) < 3, 60.0, 1.0)
    with pytest.warns(DataWarning, match="a few sites decide the standard error"):
        clone(SAMPLED).fit(X, Y, weights)


TERMS = [
    "scale(elev)",
    "center(elev)",
    "standardize(elev)",
    "poly(elev, 3)",
    "bs(elev, df=5)",
    "bs(np.round(elev), df=4, degree=2)",
    "cr(elev, df=3, constraints='center')",
]


@pytest.mark.parametrize("term", TERMS)
def test_a_transform_learns_from_weights_as_from_copies_and_without_a_jump(term):
    copies = 1 + 8 * (X["elev"] > 0).to_numpy()
    rows = np.arange(200).repeat(copies)
    model = PenalizedOccupancy(term, "scale(wind)", standardize=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("occusk._estimation.scale.Scale.check", lambda *args, **options: None)
        expected = model.fit(X.iloc[rows], Y[rows]).params_
        for weights in copies, copies + 1e-9:
            assert_allclose(model.fit(X, Y, weights).params_, expected, rtol=1e-5)
