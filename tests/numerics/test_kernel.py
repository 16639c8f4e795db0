"""The compiled kernel against the NumPy solver, which defines what it should do."""

import functools
import math
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from occusk import OccupancyMLE
from occusk._fit.draws import describe
from occusk._numerics import kernel
from occusk._numerics.community.survey import CommunitySurvey
from occusk._numerics.core.histories import Histories, Visits
from occusk._numerics.core.intervals import normal_intervals
from occusk._numerics.core.links import LINKS
from occusk._numerics.core.problem import Extra
from occusk._numerics.optimize import compiled, newton, search
from occusk._numerics.optimize.penalties import NO_PENALTY, Penalty
from occusk._numerics.optimize.scaling import Scaled
from occusk._numerics.single.likelihood import site_gradient
from occusk._numerics.single.problem import SingleProblem
from occusk.datasets import make_hutchinson

pytestmark = pytest.mark.skipif(
    not kernel.is_built(), reason="The kernel is not built: it needs a compiler and pip install -e"
)


@pytest.fixture
def stop_after(monkeypatch):
    def limit(rounds):
        monkeypatch.setattr(compiled, "_TUNING", np.r_[compiled._TUNING[:-1], rounds])
        monkeypatch.setattr(search, "maximize", functools.partial(newton.maximize, max_iter=rounds))

    return limit


def random_problem(seed, widths=(3, 2), n_sites=40, most_visits=5):
    """Some sites have no visit, some no weight, and some repeat a row of the detection design."""
    rng = np.random.default_rng(seed)
    visits = Visits(rng.integers(0, most_visits + 1, n_sites))
    occupancy = rng.normal(size=(n_sites, widths[0]))
    detection = rng.normal(size=(visits.edges[-1], widths[1]))
    repeats = rng.random(len(detection)) < 0.5
    detection[repeats] = rng.normal(size=(n_sites, widths[1]))[visits.site[repeats]]
    occupancy[:, 0] = detection[:, 0] = 1
    y = (rng.random(len(detection)) < 0.5) & visits.spread(rng.random(n_sites) < 0.6)
    weights = rng.poisson(2.0, n_sites) * rng.uniform(0.5, 1.5, n_sites)
    return SingleProblem.of(occupancy, detection, Histories.of(visits, y), weights)


def batch_of(problem, kind, n, rng):
    if kind != "simulated":
        problem = problem.with_weights(rng.poisson(1.0, (n, len(problem.weights))).astype(float))
    if kind != "resampled":
        truth = rng.normal(scale=0.5, size=problem.n_coefficients)
        problem = problem.with_values(problem.simulate(truth, rng, n))
    return problem


def penalty_of(kind, n, size, rng):
    roots = rng.normal(scale=0.3, size=(1 if kind == "shared" else n, size, size))
    center = rng.normal(size=(n, size)) if kind == "centred" else None
    return NO_PENALTY if kind == "none" else Penalty(roots @ roots.mT, center=center)


@pytest.mark.parametrize("scale", [0.5, 30, 1e4])
@pytest.mark.parametrize(
    ("widths", "n_sites", "most_visits"),
    [((1, 1), 15, 2), ((3, 2), 40, 5), ((2, 3), 6, 3000), ((13, 11), 90, 4)],
)
def test_value_and_information_are_those_of_numpy(widths, n_sites, most_visits, scale, stop_after):
    problem = random_problem(0, widths, n_sites, most_visits)
    # Without a detection the value can be zero, where NumPy has no digits to compare.
    assert problem.weights[problem.histories.detected].any()
    starts = np.random.default_rng(1).normal(scale=scale, size=(20, sum(widths)))
    stop_after(1)
    found = compiled.maximize_from(problem, starts, NO_PENALTY, np.zeros(20, dtype=int), 1)
    expected = problem.derivatives(starts)
    assert_allclose(found.value, expected.value, rtol=1e-12)
    assert_allclose(found.information, expected.information, rtol=1e-9, atol=1e-9)


def test_its_own_exp_and_log_keep_their_digits(stop_after):
    """With one sure detection at one site, the value is log ψ and the information ψ(1 − ψ)."""
    one = np.ones((1, 1))
    problem = SingleProblem.of(one, one, Histories.of(Visits(np.array([1])), one[0] > 0), one[0])
    logits = np.r_[np.linspace(-250, 20, 5001), np.linspace(-2, 2, 5001)]
    starts = np.column_stack([logits, np.full(len(logits), 200.0)])
    stop_after(1)
    found = compiled.maximize_from(problem, starts, NO_PENALTY, np.zeros(len(logits), dtype=int), 1)
    odds = np.array([math.exp(-abs(logit)) for logit in logits])
    assert_allclose(found.value, np.minimum(logits, 0) - np.log1p(odds), rtol=2e-15)
    assert_allclose(found.information[:, 0, 0], odds / (1 + odds) ** 2, rtol=2e-15)


@pytest.mark.parametrize("rounds", [2, 3, 6])
@pytest.mark.parametrize("penalised", ["none", "shared", "own", "centred"])
@pytest.mark.parametrize("kind", ["resampled", "simulated", "both"])
def test_each_step_is_that_of_numpy(kind, penalised, rounds, both, stop_after):
    rng = np.random.default_rng(0)
    batch = batch_of(random_problem(0), kind, 9, rng)
    starts, datasets = rng.normal(size=(80, 5)), rng.integers(9, size=80)
    stop_after(rounds)
    fast, plain = both(
        search.maximize_from, batch, starts, penalty_of(penalised, 80, 5, rng), datasets
    )
    assert np.abs(fast.coefficients - starts).max() > 1
    assert_allclose(fast.coefficients, plain.coefficients, rtol=1e-7, atol=1e-7)
    assert_allclose(fast.value, plain.value, rtol=1e-8)


@pytest.mark.parametrize("n_starts", ["auto", 7])
@pytest.mark.parametrize("alpha", [0, 0.02, 2])
@pytest.mark.parametrize("setting", ["ideal", "sparse", "altcov"])
def test_a_search_ends_where_numpy_ends(setting, alpha, n_starts, both):
    X, y = make_hutchinson(setting, random_state=1)
    problem = OccupancyMLE("x", "w")._encode(X, y, None).problem
    scaled = Scaled.of(batch_of(problem, "resampled", 100, np.random.default_rng(0)))
    penalty = Penalty(alpha * np.eye(4)[None]) if alpha else NO_PENALTY
    fast, plain = both(search.search, scaled, n_starts, penalty)
    assert_array_equal(fast.best.finite, plain.best.finite)
    assert_array_equal(fast.diverged, plain.diverged)
    assert_allclose(fast.best.value, plain.best.value, atol=1e-6)
    finite = plain.best.finite
    assert_allclose(fast.coefficients[finite], plain.coefficients[finite], atol=1e-6)
    # Each start is dropped, or ends, in the same round. Rounding can tip a long drift to infinity.
    same = [getattr(fast.ends, name) == getattr(plain.ends, name) for name in ("n_iter", "flat")]
    assert np.all(same, axis=0).mean() > 0.98


def test_hopeless_starts_are_dropped_in_the_same_round(both, survey):
    problem = OccupancyMLE("elev + habitat", "wind")._encode(*survey, None).problem
    scaled = Scaled.of(batch_of(problem, "resampled", 10, np.random.default_rng(0)))
    fast, plain = both(search.search, scaled)
    assert (plain.ends.value < plain.best.value.repeat(plain.n_starts) - 10).sum() > 20
    assert_array_equal(fast.ends.n_iter, plain.ends.n_iter)


def test_a_start_closing_on_a_far_lower_maximum_is_dropped_at_once(both):
    problem = random_problem(0)
    peak = search.maximize_from(problem, np.zeros((1, 5))).coefficients[0]
    starts = np.array([peak, peak + 2])
    pinned = Penalty(np.multiply.outer([0, 1e4], np.eye(5)), center=starts)
    for ends in both(search.maximize_from, problem, starts, pinned, np.zeros(2, dtype=int), 2):
        assert (ends.n_iter[1], ends.finite[1]) == (1, False)


def test_a_start_on_a_saddle_leaves_it(both):
    """The survey is its own mirror image in x, so a start without slopes has no way to prefer."""
    x = np.repeat([-2.0, -1, 0, 1, 2], 11)
    y = np.zeros((55, 2))
    y[[11, 22, 23, 33], 0] = y[22, 1] = 1
    problem = OccupancyMLE([0], [0])._encode(x[:, None], y, None).problem
    fast, plain = both(search.search, Scaled.of(problem), 1)
    assert fast.best.finite[0]
    assert abs(fast.coefficients[0, 1]) > 1
    assert_allclose(np.abs(fast.coefficients), np.abs(plain.coefficients), atol=1e-7)


@pytest.mark.parametrize("oddity", ["no detection", "no miss", "aliased", "no weight"])
def test_a_survey_without_a_maximum_is_flat_in_both(oddity, both):
    problem = random_problem(2)
    every = np.ones(len(problem.detection), dtype=bool)
    problem = {
        "no detection": problem.with_values(~every),
        "no miss": problem.with_values(every),
        "aliased": problem.with_designs([problem.occupancy * [1, 1, 0], problem.detection]),
        "no weight": problem.with_weights(np.outer([0, 1], problem.weights)),
    }[oddity]
    fast, plain = both(search.maximize_from, problem, np.zeros((1, 5)))
    assert (fast.flat[0], plain.flat[0], fast.finite[0]) == (True, True, False)
    assert fast.value[0] == pytest.approx(plain.value[0], abs=1e-6)


def test_the_size_of_a_call_changes_no_digit(monkeypatch):
    rng = np.random.default_rng(0)
    batch = batch_of(random_problem(0), "both", 9, rng)
    starts, penalty = rng.normal(size=(27, 5)), penalty_of("centred", 27, 5, rng)
    arguments = batch, starts, penalty, np.arange(9).repeat(3), 3
    whole = compiled.maximize_from(*arguments)
    monkeypatch.setattr(compiled, "_CALL_SIZE", 7 * len(batch.detection))
    assert_array_equal(compiled.maximize_from(*arguments).coefficients, whole.coefficients)


def test_what_it_cannot_do_is_left_to_numpy():
    problem = random_problem(0)
    assert compiled.suits(random_problem(0, (12, 12)), NO_PENALTY)
    assert not compiled.suits(random_problem(0, (13, 12)), NO_PENALTY)
    assert not compiled.suits(replace(problem, links=(LINKS["probit"],) * 2), NO_PENALTY)
    assert not compiled.suits(problem, Penalty(absolute=np.ones((1, 5))))


@pytest.mark.parametrize(
    ("size", "dataset", "starts_per_fit"), [(5, 3, 1), (5, -1, 1), (4, 0, 1), (6, 0, 1), (5, 0, 3)]
)
def test_arrays_that_disagree_are_refused(size, dataset, starts_per_fit):
    batch = batch_of(random_problem(0), "resampled", 3, np.random.default_rng(0))
    with pytest.raises(ValueError, match="do not agree"):
        compiled.maximize_from(
            batch, np.zeros((2, size)), NO_PENALTY, np.full(2, dataset), starts_per_fit
        )


def test_a_kernel_that_will_not_load_is_done_without():
    without = "import sys; sys.modules['occusk._numerics.kernel._compiled'] = None;"
    version = without + "from occusk._cli import main; main(['--version'])"
    assert "kernel is not built" in subprocess.check_output(
        [sys.executable, "-c", version], text=True
    )
    code = without + (
        "from occusk import OccupancyMLE; from occusk.datasets import load_frogs;"
        "from occusk._numerics import kernel; assert not kernel.is_built();"
        "print(OccupancyMLE().fit(*load_frogs()).predict(None)[0])"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert float(done.stdout) == pytest.approx(0.557, abs=5e-4)


def ragged(counts, rng, widths=(3, 2), leading=()):
    """Return a problem with offsets and weights."""
    visits, n = Visits(np.array(counts)), int(np.sum(counts))
    y = (rng.random((*leading, n)) < 0.4) & visits.spread(rng.random((*leading, len(counts))) < 0.6)
    designs = [rng.normal(size=shape) for shape in zip((len(counts), n), widths, strict=True)]
    offsets = tuple(Extra(rng.normal(size=len(design))) for design in designs)
    weights = rng.integers(0, 3, len(counts)) * 1.0
    return SingleProblem.of(*designs, Histories.of(visits, y), weights, extras=offsets)


@pytest.mark.parametrize("size", [0.5, 30])
@pytest.mark.parametrize("widths", [(1, 1), (3, 2), (12, 12)])
@pytest.mark.parametrize("counts", [[1], [0, 3, 0, 2500, 1, 999, 0], [5] * 777, [0, 1, 2, 9] * 300])
def test_a_pass_is_that_of_numpy(counts, widths, size, both, monkeypatch):
    monkeypatch.setattr("occusk._numerics.single.compiled._CALL_SIZE", 1500)
    rng = np.random.default_rng(0)
    problem, at = ragged(counts, rng, widths, (3,)), rng.normal(0, size, (3, sum(widths)))
    for call in (
        lambda: problem.derivatives(at, np.array([2, 0, 1])),
        lambda: [problem.log_likelihood(at)],
        lambda: site_gradient(problem.histories, problem.link, *problem.predictors(at)),
    ):
        for ours, theirs in zip(*both(call), strict=True):
            assert_allclose(ours, theirs, rtol=1e-9, atol=1e-10)


def test_a_community_with_gaps_and_unseen_species(both):
    rng = np.random.default_rng(0)
    problem = ragged([4] * 50, rng, leading=(3,))
    y = 1.0 * problem.histories.values
    y[1, 40:48] = np.nan
    problem = problem.with_values(y)
    problem = replace(problem, designs=(problem.occupancy, np.ones((200, 1))), extras=())
    at = rng.normal(size=(5, 4))
    for survey in CommunitySurvey.of(problem), CommunitySurvey.of(problem).binomial():
        for ours, theirs in zip(*both(survey.gradient, at), strict=True):
            assert_allclose(ours, theirs, rtol=1e-10)
        assert_allclose(*both(functools.partial(survey.log_likelihood, unseen=True), at))


@pytest.mark.parametrize("level", [0.01, 0.5, 0.95, 0.99999])
@pytest.mark.parametrize("n", [2, 3, 50, 1001, 4000])
def test_summaries_of_draws_are_those_of_sorting(n, level):
    z = np.random.default_rng(0).normal(size=(n, 40))
    for logits in z, 0 * z, z.round(), np.exp(2 * z), 1e-9 * z + 3, z + 20 * (z > 0.9), z - 30:
        expected = describe(LINKS["logit"].inverse(logits), level)
        assert_allclose(kernel.describe(logits, level), expected, rtol=1e-9, atol=1e-15)
    assert np.isnan(kernel.describe(z * np.nan, level)).all()


@pytest.mark.parametrize("shape", [(1,), (1300,), (3, 2, 515)])
def test_logit_outcomes_are_those_of_numpy(shape, both):
    rng, link = np.random.default_rng(0), LINKS["logit"]
    predictor = rng.normal(size=shape) * rng.choice([1e-3, 1, 30, 1e4], shape)
    for sign in 1.0, rng.choice([-1.0, 0, 1], shape[-1]), rng.choice([-1.0, 1], shape):
        assert_allclose(*both(link.outcome, predictor, sign), rtol=1e-13, atol=1e-120)
        assert_allclose(*both(link.log_probability, predictor, sign), rtol=1e-13, atol=1e-120)
    assert np.isnan(link.log_probability(predictor * np.nan, 1.0)).all()


@pytest.mark.parametrize("share", [None, 0.6])
def test_intervals_of_probabilities(share, both):
    rng = np.random.default_rng(0)
    predictor, variance = rng.normal(0, 6, 1001), rng.lognormal(0, 4, 1001)
    due = share and share * variance
    assert_allclose(
        *both(normal_intervals, LINKS["logit"], predictor, variance, due, 1.96),
        rtol=1e-9,
        atol=1e-100,
    )
