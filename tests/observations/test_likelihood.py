"""Every family that takes an observation model, with every such model."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logsumexp

from occusk import OccupancyMLE
from occusk.datasets import make_count_survey, make_false_positive_survey, make_survey
from occusk.exceptions import BoundaryWarning, DataWarning, IdentifiabilityWarning
from occusk.families import (
    Dynamic,
    FalsePositive,
    MultiScale,
    MultiSeason,
    RoyleNichols,
    SingleSeason,
)
from occusk.observations import Counts, Detections, Misclassified, Observation
from tests.observations.models import Binomial, Loudness, Waiting

DATA = Path(__file__).parents[1] / "data"
N_STEPS, N_VISITS = 3, 3


def misclassified(y, n, p, false, sure):
    found = np.where(n > 0, 1 - (1 - p) ** n, false)
    return np.choose(
        y.astype(int), [1 - found, found * (1 - sure * (n > 0)), found * sure * (n > 0)]
    )


#: Each with the true intercepts of its processes, and its probability written out once more.
OBSERVATIONS = {
    "poisson": (Counts(), [0.4], lambda y, n, a: stats.poisson.pmf(y, n * np.exp(a))),
    "negative binomial": (
        Counts("negative-binomial"),
        [0.8, 0.7],
        lambda y, n, a, k: stats.nbinom.pmf(y, np.exp(k), 1 / (1 + n * np.exp(a - k))),
    ),
    "misclassified": (
        Misclassified(),
        [0.4, -2.2, -0.3],
        lambda y, n, *at: misclassified(y, n, *map(expit, at)),
    ),
    "binomial": (Binomial(), [0.2], lambda y, n, a: stats.binom.pmf(y, n, expit(a))),
    "loudness": (Loudness(), [2.0, -0.2], lambda y, n, a, s: stats.norm.pdf(y, n * a, np.exp(s))),
}
#: Each with the true intercepts of its hidden processes.
FAMILIES = {
    "SingleSeason": (SingleSeason, [0.2]),
    "Dynamic": (lambda **given: Dynamic(N_STEPS, **given), [0.2, -1.0, -0.7]),
    "MultiSeason": (lambda **given: MultiSeason(N_STEPS, **given), [0.2]),
    "MultiScale": (lambda **given: MultiScale(N_STEPS, **given), [0.5, 0.4]),
    "RoyleNichols": (RoyleNichols, [0.1]),
}
PAIRS = list(itertools.product(FAMILIES, OBSERVATIONS))


def paths(family, first, *others):
    """Yield each course of the hidden state over the steps, and its chance at each site."""
    psi, rates = expit(first), [expit(each) for each in others]
    if family == "RoyleNichols":
        yield from (((n,) * N_STEPS, stats.poisson.pmf(n, np.exp(first))) for n in range(45))
    elif family == "SingleSeason":
        yield from [((0,) * N_STEPS, 1 - psi), ((1,) * N_STEPS, psi)]
    elif family == "MultiSeason":
        for path in itertools.product([0, 1], repeat=N_STEPS):
            yield path, np.prod([stats.bernoulli.pmf(state, psi) for state in path], axis=0)
    for path in itertools.product([0, 1], repeat=N_STEPS) if rates else ():
        if family == "MultiScale":
            given = np.prod(stats.bernoulli.pmf(path, rates[0]))
            yield path, psi * given + (1 - psi) * (not any(path))
        else:
            after = [[rates[0], 1 - rates[1]][state] for state in path[:-1]]
            yield (
                path,
                stats.bernoulli.pmf(path[0], psi) * stats.bernoulli.pmf(path[1:], after).prod(),
            )


def predictors(family, X, coefficients):
    """Return the hidden processes and those of visits. The first of each has a slope."""
    split, wind = len(FAMILIES[family][1]) + 1, X.filter(like="wind").to_numpy()
    hidden, visible = coefficients[:split], coefficients[split:]
    return (
        [hidden[0] + hidden[1] * X["elev"].to_numpy(), *hidden[2:]],
        [visible[0] + visible[1] * wind, *visible[2:]],
    )


def enumerated(family, name, X, y, coefficients):
    hidden, visible = predictors(family, X, coefficients)
    total = 0.0
    for path, chance in paths(family, *hidden):
        each = OBSERVATIONS[name][2](np.nan_to_num(y), np.repeat(path, N_VISITS), *visible)
        total += chance * np.where(np.isnan(y), 1.0, each).prod(axis=1)
    return np.log(total)


def survey(family, name, n_sites):
    """Return an estimator, a survey drawn without the package's engine, and the truth."""
    rng, (make, hidden), (observation, visible, _) = (
        np.random.default_rng(0),
        FAMILIES[family],
        OBSERVATIONS[name],
    )
    names = ["elev", *(f"wind{k + 1}" for k in range(N_STEPS * N_VISITS))]
    X = pd.DataFrame(rng.normal(size=(n_sites, len(names))), columns=names)
    truth = np.array([hidden[0], 0.5, *hidden[1:], visible[0], -0.3, *visible[1:]])
    hidden, visible = predictors(family, X, truth)
    courses, chances = zip(*paths(family, *hidden), strict=True)
    chosen = (np.cumsum(chances, axis=0) < rng.random(n_sites)).sum(axis=0)
    inverse = {"log": np.exp, "logit": expit, "identity": np.asarray}
    processes = {
        process: inverse[link](np.broadcast_to(value, visible[0].shape))
        for (process, link), value in zip(observation.links.items(), visible, strict=True)
    }
    y = 1.0 * observation.sample(np.array(courses)[chosen].repeat(N_VISITS, 1), rng, **processes)
    y[rng.random(y.shape) < 0.15] = np.nan
    return (
        OccupancyMLE("elev", "wind", family=make(observation=observation), n_starts=1),
        X,
        y,
        truth,
    )


@pytest.mark.parametrize(("family", "name"), PAIRS)
def test_the_fit_agrees_with_enumeration_and_recovers_the_truth(family, name):
    model, X, y, truth = survey(
        family, name, 300 if family in ("RoyleNichols", "MultiSeason") else 1000
    )
    model.fit(X, y)
    assert (np.abs(model.params_ - truth) < 3.3 * model.standard_errors_).all()
    assert model.standard_errors_.max() < 0.3
    X, y = X[:40], y[:40]
    assert_allclose(
        model.score_sites(X, y), enumerated(family, name, X, y, model.params_.to_numpy())
    )

    weights = np.linspace(0, 2, 40)
    problem, steps = model._fit.encode(X, y).problem.with_weights(weights), np.eye(len(truth))
    at, (above, below) = (
        problem.derivatives(truth[None]),
        (problem.derivatives(truth + h * steps) for h in (1e-4, -1e-4)),
    )
    assert at.value[0] == pytest.approx(weights @ enumerated(family, name, X, y, truth))
    assert_allclose(at.gradient[0], (above.value - below.value) / 2e-4, atol=1e-4)
    assert_allclose(
        at.information[0], (below.gradient - above.gradient) / 2e-4, atol=1e-4, rtol=1e-5
    )

    drawn = model.sample(pd.concat([X] * 100, ignore_index=True), random_state=0)
    scores = model._fit.encode(pd.concat([X] * 100, ignore_index=True), drawn).problem
    scores = scores.site_scores(model.params_.to_numpy())
    assert (np.abs(scores.mean(axis=0)) < 4 * stats.sem(scores)).all()


@pytest.mark.parametrize("distribution", ["poisson", "negative-binomial"])
def test_counts_agree_with_the_likelihood_written_out_in_r(distribution):
    case = json.loads((DATA / "counts_results.json").read_text())[distribution.replace("-", "_")]
    X, family = pd.read_csv(DATA / "counts.csv"), SingleSeason(observation=Counts(distribution))
    model = OccupancyMLE(case["occupancy"], case["detection"], family=family)
    model.fit(X, X[["y1", "y2", "y3"]])
    assert model.log_likelihood_ == pytest.approx(case["log_likelihood"], abs=1e-4)
    assert_allclose(model.params_, np.concatenate([*case["estimate"].values()]), atol=1e-3)
    assert_allclose(model.standard_errors_, np.concatenate([*case["se"].values()]), atol=1e-3)


class OwnDetections(Detections):
    def log_probability(self, y, state, detection):
        return super().log_probability(y, state, detection)


@pytest.mark.filterwarnings("ignore:The seasons of a site are more alike")
@pytest.mark.parametrize("make", [make for make, _ in FAMILIES.values()], ids=list(FAMILIES))
def test_the_fast_code_of_detections_is_the_general_code(make):
    X, y = make_survey(150, 6, missed=0.1, random_state=0)
    y[np.repeat(np.random.default_rng(0).random((150, 3)) < 0.3, 2, axis=1) & (y > 0)] = 0
    fast, general = (
        OccupancyMLE("elev", "wind", family=make(observation=each), link="probit").fit(X, y)
        for each in (None, OwnDetections())
    )
    assert general._fit.encoder.structure.chain.density is not None
    assert_allclose(general.summary(), fast.summary(), atol=1e-5)
    assert_allclose(general.predict_presence(X, y), fast.predict_presence(X, y), atol=1e-6)


def test_false_positive_is_a_shortcut():
    X, y = make_false_positive_survey(random_state=0)
    families = FalsePositive("elev"), SingleSeason(observation=Misclassified("elev"))
    short, full = (OccupancyMLE("elev", "wind", family=each).fit(X, y) for each in families)
    pd.testing.assert_frame_equal(short.summary(), full.summary())


def test_a_dynamic_fit_keeps_true_detections_above_false_ones():
    model, X, y, truth = survey("Dynamic", "misclassified", 1000)
    model.set_params(n_starts="auto").fit(X, y.clip(max=1))
    assert (np.abs(model.params_ - truth[:-1]) < 3 * model.standard_errors_).all()


@pytest.mark.parametrize("rate", [0.3, 3, 3000])
def test_a_rate_of_any_size_is_found(rate):
    class Poisson(Observation):
        links = {"detection": "log"}  # noqa: RUF012

        def log_probability(self, y, state, detection):
            return stats.poisson.logpmf(y, state * detection)

        def sample(self, state, rng, detection):
            return rng.poisson(state * detection)

    rng = np.random.default_rng(0)
    y = rng.poisson(rate * (rng.random((400, 1)) < 0.6), (400, 5))
    own, ours = (
        OccupancyMLE(family=SingleSeason(observation=o)).fit(None, y) for o in (Poisson(), Counts())
    )
    assert own.predict_detection(None)[0, 0] == pytest.approx(rate, rel=0.15)
    assert_allclose(own.params_, ours.params_, atol=1e-5)
    assert_allclose(own.standard_errors_, ours.standard_errors_, rtol=1e-3)


def test_an_n_mixture_of_hundreds_of_animals():
    rng = np.random.default_rng(0)
    y = rng.binomial(rng.poisson(300, (60, 1)), 0.7, (60, 4))
    model = OccupancyMLE(family=RoyleNichols(observation=Binomial()), n_starts=3).fit(None, y)
    mean, p = np.exp(model.params_.iloc[0]), expit(model.params_.iloc[1])
    assert (mean, p) == pytest.approx((300, 0.7), rel=0.15)
    n = np.arange(900)[:, None]
    logs = stats.poisson.logpmf(n, mean) + stats.binom.logpmf(y, n[..., None], p).sum(axis=2)
    assert model.log_likelihood_ == pytest.approx(logsumexp(logs, axis=0).sum())


def test_a_miss_need_not_be_zero_nor_the_first_process_named_detection():
    rng = np.random.default_rng(0)
    y = Waiting().sample((rng.random((500, 1)) < 0.6).repeat(2, 1), rng, np.full((500, 2), 0.1))
    model = OccupancyMLE(family=SingleSeason(observation=Waiting())).fit(None, y)
    assert np.exp(model.params_["rate", "Intercept"]) == pytest.approx(0.1, rel=0.15)
    assert model.predict_detection(None)[0, 0] == pytest.approx(np.exp(model.params_.iloc[1]))
    assert ((model.predict_presence(None, y) == 1) == (y < 10).any(axis=1)).all()
    assert f"Detected at {(y < 10).any(axis=1).sum()} of 500" in str(model.describe())


def test_poisson_counts_fitted_as_negative_binomial_say_so():
    X, y = make_count_survey(random_state=0)
    model = OccupancyMLE(
        "elev", "wind + offset(log(days))", family=SingleSeason(observation=Counts())
    )
    poisson = model.fit(X, y).summary()
    model.set_params(family__observation__distribution="negative-binomial")
    with (
        pytest.warns(BoundaryWarning, match="size"),
        pytest.warns(IdentifiabilityWarning, match="no more than Poisson"),
    ):
        model.fit(X, y)
    assert_allclose(model.summary()[:4], poisson, atol=1e-4)


def test_detections_taken_for_counts_draw_a_warning():
    X, y = make_survey(random_state=0)
    with pytest.warns(IdentifiabilityWarning, match="only 0 and 1"):
        OccupancyMLE("elev", "wind", family=SingleSeason(observation=Counts())).fit(X, y)


def test_records_far_from_a_scale_of_one_draw_a_warning():
    model, X, y, _ = survey("SingleSeason", "loudness", 100)
    with pytest.warns(DataWarning, match="Centre and scale y"):
        model.fit(X, 100 * y)
