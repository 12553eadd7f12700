"""Where tiles go, and whether the plan tells the truth about the real graph."""

from unittest import mock

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st

import gpdask as gd
from gpdask.cli import main
from gpdask.estimators.plan import imagined, plan_for
from gpdask.estimators.settings import Settings
from gpdask.kernels.covariance import Covariance
from gpdask.linalg.placement import owner
from gpdask.runtime.resources import split
from gpdask.solvers.cholesky import CholeskyFactor, factor_graph
from tests.helpers import assert_close, assert_matches, exponential, krige, scattered
from tests.processes import eventually

KERNEL = gd.kernels.Exponential(2, 30)
OFF = ("work-stealing", "active-memory-manager.start")


@given(st.integers(1, 230), st.sampled_from([1, 2, 3, 4, 6, 8, 16]))
def test_the_plan_counts_what_the_graph_does(n, workers):
    resources, parts = imagined(workers, 1, 10**9, "cpu"), split(n, 10)
    plan = plan_for(Settings(method="exact", tile_size=10), n, 0, resources)
    with mock.patch("gpdask.linalg.tiled.current_resources", return_value=resources):
        graph, factor = factor_graph(
            Covariance(KERNEL), np.zeros((n, 2)), np.ones(n), parts, "f8", 0
        )
    factor.kept(graph)
    tasks = {key: task for key, task in graph.tasks.items() if not key[0].startswith("data")}
    where = graph._hints["workers"].get
    sizes = {t.key: 8 * factor.sizes[i] * factor.sizes[j] for (i, j), t in factor.tiles.items()}
    copies = {
        (tile, where(key))
        for key, task in tasks.items()
        for tile in task.dependencies
        if tile in tasks and where(tile) != where(key)
    }
    assert plan.tasks == len(tasks)
    assert plan.traffic == sum(sizes[tile] for tile, _ in copies)
    shares = [sum(b for key, b in sizes.items() if where(key) == w) for w in {*map(where, sizes)}]
    assert plan.largest_share == max(shares)


def test_a_factor_that_fits_on_no_worker_stays_spread(monkeypatch):
    X, y = scattered(900)
    P, keywords = (
        scattered(50, seed=1)[0],
        {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
    )
    monkeypatch.setattr(CholeskyFactor, "nbytes", 1e15)
    with (
        # Dask's own moving of tasks and copies is off, so that the placement alone is seen.
        dask.config.set({f"distributed.scheduler.{name}": False for name in OFF}),
        LocalCluster(n_workers=4, threads_per_worker=1, processes=False, **keywords) as cluster,
        Client(cluster) as client,
    ):
        model = gd.Kriging(KERNEL, noise=0.1, tile_size=100).fit(X, y)
        assert_matches(model, P, *krige(exponential(2, 30), X, y, P, 0.1))
        field = model.predict_grid(spacing=0.5)
        assert "compression" in field.attrs["prediction_method"]

        def held():
            return sorted(
                sum(k[0].startswith("tile") for k in keys) for keys in client.has_what().values()
            )

        assert eventually(lambda: sum(held()) == 45) and held()[0] >= 8
        corner = field.isel(x=slice(9), y=slice(9)).compute()
    dense = gd.Kriging(KERNEL, noise=0.1, tolerance=0).fit(X, y).predict_grid(corner)
    assert_close(corner.to_dataarray(), dense.to_dataarray(), 1e-6)


def test_the_command_plans_and_refuses_as_a_fit_would(capsys, monkeypatch):
    cluster = ["--workers", "64", "--gpu", "--memory-limit", "80GB"]
    assert main(["plan", "--points", "1e6", "--tolerance", "0", *cluster]) == 0
    out = capsys.readouterr().out
    assert all(word in out for word in ("exact", "8 × 8 workers", "3.3e+17", "traffic", "tasks"))
    assert main(["plan", "--points", "1e5", "--method", "exact", "--memory-limit", "8GB"]) == 0
    assert "iterative solver" in capsys.readouterr().out
    assert main(["plan", "--points", "1e6", "--targets", "1e6"]) == 0
    assert "local, 32 neighbours" in capsys.readouterr().out
    assert main(["plan", "--points", "30000", "--tolerance", "0", "--memory-limit", "1GB"]) == 1
    small = imagined(1, 1, 10**9, "cpu")
    monkeypatch.setattr("gpdask.solvers.dispatch.current_resources", lambda *_: small)
    with pytest.raises(MemoryError) as refusal:
        gd.Kriging(KERNEL, tolerance=0).fit(*scattered(30_000))
    assert str(refusal.value) in capsys.readouterr().err


@given(st.integers(12_000, 60_000), st.sampled_from([2, 3, 4, 6]))
def test_the_chosen_tiles_share_the_work_evenly(n, workers):
    size = imagined(workers, 1, 10**11, "cpu").tile_size(n)
    work = np.zeros(workers)
    for i, j in zip(*np.tril_indices(-(-n // size))):
        work[owner(i, j, workers)] += (j + 0.5) / (1 + (i == j))
    assert work.max() < 1.08 * work.mean()
