import os
import sys
from pathlib import Path

import dask
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

os.environ["MPLBACKEND"] = "agg"
settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def one_torch_thread():
    """Tests run side by side, and OpenMP's threads would spin waiting for each other."""
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(1)


@pytest.fixture(autouse=True)
def no_client_left_open():
    """The garbage collector would close it during a later test, and can deadlock that one."""
    yield
    clients = sys.modules["distributed"].Client._instances if "distributed" in sys.modules else ()
    assert not [own for own in clients if own.status not in ("closed", "newly-created")]


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("GPDASK_REFERENCE_DATA")
    if not folder:
        pytest.skip("GPDASK_REFERENCE_DATA does not point to the reference data")
    return lambda name: pd.read_csv(Path(folder, name))


@pytest.fixture(scope="session")
def cluster():
    from distributed import LocalCluster

    # Otherwise a worker that the tests kill twice in 15 s is given up for lost.
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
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
