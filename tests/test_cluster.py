"""Jobs on a real Dask cluster, on loopback, against the same jobs run in one process."""

import functools
import multiprocessing
import threading
import time
from concurrent.futures import Future

import joblib
import numpy as np
import pytest
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.utils import Bunch

from occusk import BayesianOccupancy, NaiveOccupancy, OccupancyMLE, PenalizedOccupancy
from occusk.comparison import compare_estimators
from occusk.datasets import make_community, make_survey
from occusk.inference import bootstrap
from occusk.model_selection import StratifiedSiteKFold

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore:The bootstrap shows"
)

# Large enough that joblib would leave each array on a single worker.
X, y = make_survey(400, random_state=0)
FORMULAS = "elev + forest", "wind"


def batched_bootstrap():
    return bootstrap(OccupancyMLE(*FORMULAS), X, y, n_resamples=600, random_state=0).samples


def cloned_bootstrap():
    forest = RandomForestClassifier(3, min_samples_leaf=30, random_state=0)
    model = NaiveOccupancy("elev", estimator=forest)
    options = {"n_resamples": 8, "statistic": lambda fit: fit.predict(X[:3]), "random_state": 0}
    return bootstrap(model, X, y, **options).samples


def search():
    folds = [(learn.tolist(), check.tolist()) for learn, check in StratifiedSiteKFold().split(X, y)]
    grid = {"alpha": np.geomspace(0.1, 30, 4)}
    found = GridSearchCV(PenalizedOccupancy(*FORMULAS), grid, cv=folds).fit(X, y)
    return found.cv_results_["mean_test_score"]


def chains():
    model = BayesianOccupancy(*FORMULAS, n_chains=4, n_warmup=100, n_draws=500, random_state=0)
    return model.fit(X, y).draws_


def species():
    data = make_community(6, 300, spread=0.2, random_state=0)
    table = compare_estimators([OccupancyMLE("1", "1"), OccupancyMLE("elev", "wind")], *data, cv=2)
    return table.select_dtypes("number").drop(columns="fit_time")


JOBS = [batched_bootstrap, cloned_bootstrap, search, chains, species]


@functools.cache
def serial(job):
    return job()


@pytest.fixture(scope="module")
def client():
    import dask.sizeof

    dask.sizeof.sizeof.register(Bunch, lambda settings: 0)
    # A forked worker has its imports already, so that replacing one takes no time.
    method = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
    with dask.config.set({"distributed.worker.multiprocessing-method": method}):
        context = distributed.utils.get_mp_context()
        if method == "forkserver":
            modules = ["distributed", "occusk.comparison", "occusk.models._bayesian"]
            context.set_forkserver_preload([*modules, "sklearn.ensemble"])
        with (
            distributed.LocalCluster(
                n_workers=2,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                silence_logs=50,
            ) as cluster,
            distributed.Client(cluster) as connection,
        ):
            yield connection


def start(job, client):
    """Run a job on the cluster from a thread, so that a hang fails the test and no more."""
    client.wait_for_workers(2, timeout=120)
    # The manager drops the spare copies of scattered data. Our own jobs must not need them.
    (client.amm.stop if job is search else client.amm.start)()
    result = Future()

    def run():
        try:
            shared = [X, y] if job is search else None
            with joblib.parallel_config("dask", client=client, scatter=shared):
                result.set_result(job())
        except BaseException as error:
            result.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return result


def busy_worker(client):
    """Return the nanny of a worker of this cluster that has a task in hand, if there is one."""
    busy = {address for address, tasks in client.processing().items() if tasks}
    return next((n for n in client.cluster.workers.values() if n.worker_address in busy), None)


@pytest.mark.parametrize("job", JOBS)
def test_a_cluster_gives_the_serial_answer(job, client):
    before = client.cluster.scheduler.n_tasks
    np.testing.assert_allclose(start(job, client).result(120), serial(job), rtol=1e-9)
    assert client.cluster.scheduler.n_tasks > before + 1


@pytest.mark.parametrize("job", JOBS)
def test_the_answer_survives_a_worker_killed_midway(job, client):
    import psutil

    result = start(job, client)
    while (nanny := busy_worker(client)) is None:
        assert not result.done(), result.result()
        time.sleep(0.002)
    victim, address = psutil.Process(nanny.pid), nanny.worker_address
    victim.kill()
    np.testing.assert_allclose(result.result(120), serial(job), rtol=1e-9)
    deadline = time.monotonic() + 60
    while address in client.nthreads():
        assert time.monotonic() < deadline
        time.sleep(0.01)
