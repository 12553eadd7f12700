import gc
import multiprocessing.forkserver
import os
import sys
from pathlib import Path
from unittest import mock

import dask
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

os.environ["MPLBACKEND"] = "agg"
# The tests' S3 client gets its endpoint and keys from the test, and must look nowhere else.
os.environ.update(AWS_EC2_METADATA_DISABLED="true", AWS_CONFIG_FILE=os.devnull)
os.environ.update(AWS_SHARED_CREDENTIALS_FILE=os.devnull)
# Tests run side by side, and the threads of BLAS and OpenMP would spin waiting for each other.
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
threadpool_limits(1)
# An idle cluster would otherwise spend a tenth of a core on watching itself.
os.environ.update(
    DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED="False",
    DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL="500ms",
    DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL="5s",
)
dask.config.refresh()
gc.set_threshold(20_000)  # graphs are many small objects, and hardly ever garbage
settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share a costly fixture run in one process, so that it is made once."""
    for item in items:
        for name in {"forkserver", "shielded"} & set(item.fixturenames):
            item.add_marker(pytest.mark.xdist_group(name))


def pytest_collection_finish():
    gc.freeze()  # what has been imported stays, and need not be walked again


@pytest.fixture
def brief_search(monkeypatch):
    """Short chains, for the tests of what surrounds the search for sources."""
    for name, value in {"_STEPS": 100, "_APART": 100, "_RACES": 1}.items():
        monkeypatch.setattr(f"gpdask.sources.search.{name}", value)


@pytest.fixture
def undrawn(monkeypatch):
    """A report's figures are built, but not turned into pixels, which is most of its time."""
    from matplotlib import pyplot

    from gpdask.report.page import Picture

    monkeypatch.setattr(
        Picture, "of", lambda figure, about: pyplot.close(figure) or Picture(b"", about)
    )


@pytest.fixture(autouse=True)
def no_client_left_open():
    """The garbage collector would close it during a later test, and can deadlock that one."""
    yield
    clients = sys.modules["distributed"].Client._instances if "distributed" in sys.modules else ()
    assert not [client for client in clients if client.status not in ("closed", "newly-created")]


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("GPDASK_REFERENCE_DATA")
    if not folder:
        pytest.skip("GPDASK_REFERENCE_DATA does not point to the reference data")
    return lambda name, read=pd.read_csv: read(Path(folder, name))


@pytest.fixture(scope="session")
def forkserver():
    """A context whose processes, and so the workers that replace killed ones, start at once."""
    multiprocessing.set_forkserver_preload(["tests.preload"])
    with mock.patch.dict(os.environ, PYTHONPATH=str(Path(__file__).parents[1])):
        multiprocessing.forkserver.ensure_running()
    return multiprocessing.get_context("forkserver")


@pytest.fixture(scope="session")
def cluster(forkserver):
    from distributed import LocalCluster

    # Otherwise a worker that the tests kill twice in 15 s is given up for lost.
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            memory_limit="2GB",
        ) as running,
    ):
        yield running


@pytest.fixture
def client(cluster):
    from distributed import Client

    with Client(cluster) as connected:
        yield connected


@pytest.fixture
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
