import subprocess
import sys
import threading

import pandas as pd
import pytest

from occusk import OccupancyMLE
from occusk._digest import digest
from occusk.comparison import _held_out, _run, compare_estimators
from occusk.datasets import make_survey
from occusk.exceptions import DataWarning
from occusk.metrics import auc_scorer

X, y = make_survey(150, random_state=0)
MODELS = {"null": OccupancyMLE("1", "1"), "full": OccupancyMLE("elev", "wind")}


@pytest.fixture
def fits(monkeypatch):
    """Count the fits, and press Ctrl-C at the one numbered `stop`."""
    state, fit = {"n": 0, "stop": None}, _held_out.fit_clone

    def counted(*arguments):
        state["n"] += 1
        if state["n"] == state["stop"]:
            raise KeyboardInterrupt
        return fit(*arguments)

    monkeypatch.setattr(_held_out, "fit_clone", counted)
    return state


def test_a_stopped_run_resumes_and_gives_the_same_table(fits, tmp_path):
    options = {"cv": 3, "scoring": auc_scorer}
    whole = compare_estimators(MODELS, X, y, **options)
    fits |= {"n": 0, "stop": 5}
    with pytest.raises(KeyboardInterrupt):
        compare_estimators(MODELS, X, y, memory=tmp_path, **options)
    fits |= {"n": 0, "stop": None}
    resumed = compare_estimators(MODELS, X, y, memory=tmp_path, **options)
    assert fits["n"] == 2
    pd.testing.assert_frame_equal(*(t.drop(columns="fit_time") for t in (whole, resumed)))


def test_any_change_is_fitted_again(fits, tmp_path, monkeypatch):
    base = {"estimators": {"a": MODELS["full"]}, "X": X, "y": y, "cv": 2, "memory": tmp_path}
    compare_estimators(**base)
    for change, n_new in [
        ({"estimators": {"renamed": MODELS["full"]}, "X": X.copy()}, 0),
        ({"estimators": {"a": OccupancyMLE("elev", "wind", link="probit")}}, 2),
        ({"X": X.assign(elev=X["elev"].mask(X.index == 7, 0.0))}, 2),
        ({"X": X.rename(columns={"elev": "forest", "forest": "elev"})}, 2),
        ({"y": y[:, ::-1]}, 2),
        ({"random_state": 1}, 2),
        ({"scoring": auc_scorer}, 2),
    ]:
        fits["n"] = 0
        compare_estimators(**base | change)
        assert fits["n"] == n_new, change
    monkeypatch.setattr(_run, "software_digest", lambda: "another version")
    compare_estimators(**base)
    assert fits["n"] == 4


OWN = """
from sklearn.base import BaseEstimator
SHIFT = {shift}
def helper(x):
    return x {sign} SHIFT
class Own(BaseEstimator):
    def fit(self, X, y):
        super().get_params()
        self.value_ = [helper(each) for each in (1, 2) if each in {{1, 2, "a", "b"}}]
        return self
"""


def test_an_edit_to_a_users_code_changes_its_digest():
    def of(**words):
        exec(OWN.format(**words), names := {"__name__": "__main__"})
        return digest(names["Own"]())

    first = of(shift=1, sign="+")
    assert len({first, of(shift=1, sign="+"), of(shift=2, sign="+"), of(shift=1, sign="-")}) == 3
    code = OWN.format(shift=1, sign="+")
    code += "from occusk._digest import digest; print(digest(Own()))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == first


def test_what_cannot_be_described_is_not_stored(fits, tmp_path):
    lock = threading.Lock()
    for _ in range(2):
        with pytest.warns(DataWarning, match="not stored"):
            compare_estimators(
                MODELS, X, y, cv=2, memory=tmp_path, scoring=lambda *_: lock.locked()
            )
    assert fits["n"] == 8


def test_a_damaged_store_is_named(tmp_path):
    (tmp_path / "folds.sqlite").write_text("This is no database. " * 20)
    with pytest.raises(ValueError, match="Delete that file"):
        compare_estimators(MODELS, X, y, memory=tmp_path)


def test_a_variable_that_is_named_in_a_string_counts_as_code():
    def of(limit):
        exec("def f(X): return X.query('elev > @LIMIT')", names := {"LIMIT": limit})
        return digest(names["f"])

    assert of(0) == of(0) != of(1)
