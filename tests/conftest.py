import json
import os
from pathlib import Path
from unittest import mock

import matplotlib
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

from occusk._numerics import kernel
from occusk.exceptions import OccuskWarning

matplotlib.use("Agg")
DATA = Path(__file__).parent / "data"


@pytest.fixture(scope="session", autouse=True)
def one_thread_for_each_worker():
    """Idle BLAS threads spin, and take the cores from the other workers."""
    with threadpool_limits(1 if "PYTEST_XDIST_WORKER" in os.environ else None):
        yield


@pytest.fixture(scope="session", autouse=True)
def warnings_are_short():
    """Every warning that any test draws is a few sentences. The rest belongs in its details."""
    build = OccuskWarning.__init__

    def checked(self, *message, **options):
        assert len(" ".join(map(str, message))) <= 450, message
        build(self, *message, **options)

    with mock.patch.object(OccuskWarning, "__init__", checked):
        yield


@pytest.fixture
def both(monkeypatch):
    """Return what a call gives with the kernel, which it must use, and without."""
    if not kernel.is_built():
        pytest.skip("The kernel is not built")

    def run(function, *arguments):
        with monkeypatch.context() as patch:
            patch.setattr(kernel, "compiled", watched := mock.Mock(wraps=kernel.compiled))
            fast = function(*arguments)
            assert watched.method_calls
            patch.setattr(kernel, "compiled", None)
            return fast, function(*arguments)

    return run


@pytest.fixture
def survey():
    """A simulated survey: 300 sites × 4, with elev, the factor habitat, wind, and missed visits."""
    table = pd.read_csv(DATA / "survey.csv", index_col="site")
    y = table.filter(regex=r"^y\d")
    return table.drop(columns=y.columns), y


@pytest.fixture(scope="session")
def seasons():
    """A simulated survey of 5 seasons × 3 visits, with elev, snow by season, and wind by visit."""
    table = pd.read_csv(DATA / "seasons.csv")
    y = table.filter(regex=r"^y\d")
    return table.drop(columns=y.columns), y


@pytest.fixture(scope="session")
def seasons_results():
    """What unmarked 1.5.1 gives on that survey."""
    return json.loads((DATA / "seasons_results.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="session")
def groups():
    """A simulated survey with elev, area and region by site, and wind, hours and observer."""
    table = pd.read_csv(DATA / "groups.csv")
    y = table.filter(regex=r"^y\d")
    return table.drop(columns=y.columns), y


@pytest.fixture(scope="session")
def groups_results():
    """What unmarked 1.5.1 gives on that survey."""
    return json.loads((DATA / "groups_results.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="session")
def survey_results():
    """What unmarked 1.5.0 gives on that survey."""
    return json.loads((DATA / "survey_results.json").read_text(encoding="utf-8"))
