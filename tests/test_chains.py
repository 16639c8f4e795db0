import joblib
import numpy as np
import pytest

from occusk._estimation.chains import _Counter, run_chains


def walk(rng, tick):
    for _ in range(50):
        tick(1)
    return rng.standard_normal(3)


@pytest.mark.parametrize(("backend", "verbose"), [("loky", True), ("threading", False)])
def test_one_seed_gives_one_answer_however_the_chains_are_run(backend, verbose, capsys):
    alone = run_chains(walk, 3, 50, random_state=0, n_jobs=None, verbose=False)
    with joblib.parallel_config(backend):
        shared = run_chains(
            lambda rng, tick: rng.standard_normal(3),
            3,
            50,
            random_state=0,
            n_jobs=2,
            verbose=verbose,
        )
    np.testing.assert_array_equal(alone, shared)
    assert len(np.unique(alone)) == 9
    assert ("150/150" in capsys.readouterr().err) == verbose


def test_progress_is_counted_over_all_chains(tmp_path, capsys):
    run_chains(walk, 2, 50, random_state=0, n_jobs=1, verbose=True)
    assert "100/100" in capsys.readouterr().err
    counter = _Counter(tmp_path / "chain", 400)
    for _ in range(101):
        counter(1)
    assert counter.read() == 100
