import numpy as np
import pytest
from scipy import signal

from occusk._numerics.mcmc.diagnostics import diagnose
from occusk._numerics.mcmc.running import RunningMoments, RunningWaic


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("n_chains", "n_draws"), [(4, 500), (2, 101), (3, 12), (2, 9)])
def test_diagnostics_are_those_of_arviz(n_chains, n_draws):
    az = pytest.importorskip("arviz")
    noise = np.random.default_rng(0).standard_normal((n_chains, n_draws))
    series = [signal.lfilter([1], [1, -rho], noise) for rho in (-0.7, 0, 0.5, 0.99)]
    series += [np.round(series[2]), np.exp(3 * noise), noise + np.arange(n_chains)[:, None]]
    ours = diagnose(np.stack(series, axis=-1))
    np.testing.assert_allclose(ours.r_hat, [az.rhat(s) for s in series], rtol=1e-9)
    np.testing.assert_allclose(ours.ess_bulk, [az.ess(s) for s in series], rtol=1e-9)
    tail = [az.ess(s, method="tail", prob=(0.05, 0.95)) for s in series]
    np.testing.assert_allclose(ours.ess_tail, tail, rtol=1e-9)
    np.testing.assert_allclose(ours.mcse, np.ravel([az.mcse(s) for s in series]), rtol=1e-9)


def test_effective_size_of_an_autoregression_is_the_known_one():
    series = signal.lfilter([1], [1, -0.6], np.random.default_rng(1).standard_normal((4, 20000)))
    assert diagnose(series).ess_bulk == pytest.approx(80000 * 0.4 / 1.6, rel=0.06)


def test_what_cannot_be_judged_is_nan_and_stuck_chains_are_flagged():
    draws = np.random.default_rng(2).standard_normal((2, 50, 2, 2))
    draws[..., 0, 0], draws[0, 3, 0, 1], draws[..., 1, 0] = 1.0, np.nan, [[0.0], [1.0]]
    r_hat = diagnose(draws).r_hat
    assert np.isnan(r_hat[0]).all()
    assert r_hat[1, 0] > 10 > r_hat[1, 1]
    assert np.isnan(diagnose(draws[:, :3]).ess_bulk).all()


def test_running_summaries_do_not_depend_on_the_blocks():
    terms = np.random.default_rng(3).normal(-900, [0.1, 0.3, 1.0], size=(200, 3))
    first, second, moments = RunningWaic(), RunningWaic(), RunningMoments()
    for block in np.split(terms[:120], [1, 2, 50]):
        first.add(block)
    second.add(terms[120:])
    first.merge(second)
    moments.merge(first.moments)
    np.testing.assert_allclose(moments.variance, terms.var(axis=0, ddof=1))
    copied = terms[:, [0, 0, 1, 2]]
    pointwise = -2 * (np.log(np.exp(copied + 900).mean(axis=0)) - 900 - copied.var(axis=0, ddof=1))
    result = first.result(np.array([2.0, 1.0, 1.0]))
    assert result.waic == pytest.approx(pointwise.sum(), rel=1e-12)
    assert result.se == pytest.approx(2 * pointwise.std())
    assert result.n_unreliable == 1
