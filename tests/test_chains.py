from functools import partial
from itertools import count

import joblib
import numpy as np
import pytest

from occusk._estimation.chains import _Counter, run_chains
from occusk._numerics.mcmc.driver import Iteration, Schedule, run_chain


def walk(rng):
    position = np.zeros(3)
    for step in count():
        position += rng.standard_normal(3)
        values, ragged = {"position": position}, {"rows": np.full((step % 3, 1), step)}
        yield Iteration(values, partial(dict, large=step), {"step": step}, ragged)


def test_the_driver_drops_the_warm_up_thins_and_copies():
    ticks = []
    stored = run_chain(walk, Schedule(4, 5, thin=2), np.random.default_rng(0), ticks.append)
    steps = np.random.default_rng(0).standard_normal((9, 3))
    np.testing.assert_allclose(stored["position"], steps.cumsum(axis=0)[4:])
    assert stored["large"].tolist() == [4, 6, 8]
    assert stored["step"].tolist() == [*range(9)]
    assert stored["rows"].ravel().tolist() == [4, 5, 5, 7, 8, 8]
    assert sum(ticks) == 9


@pytest.mark.parametrize(("backend", "verbose"), [("loky", True), ("threading", False)])
def test_one_seed_gives_one_answer_however_the_chains_are_run(backend, verbose, capsys):
    def draws(rng):
        while True:
            yield Iteration({"value": rng.standard_normal()})

    run = partial(run_chains, draws, Schedule(47, 3), 3, random_state=0)
    alone = run(n_jobs=None, verbose=False).stacked("value")
    with joblib.parallel_config(backend):
        shared = run(n_jobs=2, verbose=verbose).stacked("value")
    np.testing.assert_array_equal(alone, shared)
    assert len(np.unique(alone)) == 9
    assert ("150/150" in capsys.readouterr().err) == verbose


def test_progress_is_counted_over_all_chains(tmp_path, capsys):
    run_chains(walk, Schedule(10, 40), 2, random_state=0, n_jobs=1, verbose=True)
    assert "100/100" in capsys.readouterr().err
    counter = _Counter(tmp_path / "chain", 400)
    for _ in range(101):
        counter(1)
    assert counter.read() == 100
