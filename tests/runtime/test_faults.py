"""Workers that die or join, and a scheduler that goes."""

import asyncio
import logging
import os
import signal
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, WorkerPlugin

import gpdask as gd
from gpdask import kernels as k
from gpdask.runtime import scheduler, stalls
from gpdask.runtime.graph import Graph, from_numpy
from gpdask.solvers.dispatch import only
from tests.helpers import assert_close, assert_matches, exponential, krige, scattered
from tests.processes import eventually, free_port, started

X, Y = scattered(400)
P = scattered(70, seed=1)[0]
MEAN, COVARIANCE = krige(exponential(2, 30), X, Y, P, 0.1)


def model():
    return gd.Kriging(k.Exponential(2, 30), noise=0.1, tile_size=40, tolerance=0)


@dataclass
class Assassin(WorkerPlugin):
    """Kills the first worker to start ``count`` tasks of a kind."""

    kind: str
    count: int
    marker: str

    def transition(self, key, start, finish, **_):
        if finish == "executing" and key[0].startswith(f"{self.kind}-"):
            self.count -= 1
            if not self.count and not os.path.exists(self.marker):
                open(self.marker, "x").close()
                os.kill(os.getpid(), signal.SIGKILL)


def test_a_killed_worker_changes_no_result(client, tmp_path):
    for kind in ("trsm", "forward"):
        client.wait_for_workers(2)
        fitted, before = model().fit(X, Y) if kind == "forward" else None, set(client.nthreads())
        client.register_plugin(Assassin(kind, 4, str(tmp_path / kind)), name="assassin")
        try:
            fitted = fitted or model().fit(X, Y)
            assert_matches(fitted, P, MEAN, COVARIANCE)
        finally:
            assert eventually(lambda b=before: len(set(client.nthreads()) - b) == 1)
            client.unregister_worker_plugin("assassin")
    # And between fit and predict, with tiles of the factor on it.
    holder = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
    os.kill(client.run(os.getpid)[holder], signal.SIGKILL)
    assert_matches(fitted, P, MEAN, COVARIANCE)
    assert eventually(lambda: len(set(client.nthreads()) - {holder}) == 2)


@pytest.mark.parametrize(
    ("solver", "kernel", "kinds"),
    [
        ("iterative", k.Exponential(1, 20), ("product", "windows")),
        ("sparse", k.Spherical(1, 6), ("trsm",)),
    ],
)
def test_the_other_exact_solvers_outlive_a_worker(client, tmp_path, solver, kernel, kinds):
    (points, y), targets = scattered(3200), scattered(4200, seed=1)[0]
    mean, covariance = krige(kernel, points, y, targets[:200], 0.1)
    for kind in kinds:
        client.wait_for_workers(2)
        before = set(client.nthreads())
        client.register_plugin(Assassin(kind, 1, str(tmp_path / kind)), name="assassin")
        try:
            with only(solver):
                model = gd.Kriging(kernel, noise=0.1, method="exact")
                predicted = model.fit(points, y).predict(targets, True)
        finally:
            assert eventually(lambda b=before: len(set(client.nthreads()) - b) == 1)
            client.unregister_worker_plugin("assassin")
        assert_close(predicted[0][:200], mean, 1e-6)
        assert_close(predicted[1][:200] ** 2, covariance.diagonal(), 1e-6)


def test_large_inputs_go_ahead_of_the_graph_and_outlive_a_worker(client):
    values = np.random.default_rng(0).normal(size=(3000, 1000))
    points, y = scattered(300_000)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Sending large graph")
        lazy = [from_numpy(values, rows) for rows in (300, 3000)]
        assert np.array_equal(lazy[1].compute(), values)
        local = gd.Kriging(k.Exponential(1, 9), noise=0.1, neighbors=4).fit(points, y)
        assert local.predict(from_numpy(P, -1)).compute() == pytest.approx(local.predict(P))
        before = client.run(os.getpid)
        os.kill(before[min(before)], signal.SIGKILL)
        assert all(np.array_equal(array.compute(), values) for array in lazy)
    assert eventually(lambda: len(set(client.nthreads()) - {min(before)}) == 2)


class Gate(WorkerPlugin):
    """Slows every task, so that a factorisation lasts until another worker is there."""

    def setup(self, worker):
        self.worker = worker

    def transition(self, key, start, finish, **_):
        if finish == "executing" and self.worker.name == 0 and key[0].startswith("trsm"):
            threading.Event().wait(0.05)


def test_workers_join_during_a_fit_or_before_the_first_is_there():
    keywords = {
        "protocol": "tcp://",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.ERROR,
    }
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **keywords) as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        client.register_plugin(Gate())
        fitting = pool.submit(model().fit, X, Y)
        assert eventually(lambda: cluster.scheduler.tasks)
        cluster.scale(1)
        assert eventually(lambda: "trsm" in cluster.scheduler.task_prefixes)
        cluster.scale(3)
        client.wait_for_workers(3)
        assert not fitting.done()
        assert_matches(fitting.result(), P, MEAN, COVARIANCE)
        assert sum(bool(worker.state.executed_count) for worker in cluster.workers.values()) > 1


def test_a_lost_scheduler_is_an_error_and_the_model_lives_on(tmp_path):
    fitted, port = model().fit(X, Y), free_port()
    command = ["dask", "scheduler", "--host", "127.0.0.1", "--port", str(port)]

    def announced():  # one that is still starting may drop the connection
        return "dashboard at" in (tmp_path / "log").read_text() and f"tcp://127.0.0.1:{port}"

    with (
        started([*command, "--dashboard-address", "127.0.0.1:0"], tmp_path) as process,
        Client(eventually(announced), timeout=30) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        waiting = pool.submit(scheduler.run, {"x": (int,)}, ["x"])  # there are no workers
        assert eventually(lambda: client.futures)
        process.kill()
        with pytest.raises(ConnectionError, match="scheduler is lost"):
            waiting.result(20)
        with pytest.raises(ConnectionError, match="scheduler is lost"):
            fitted.predict(P)
        client._timeout = 1  # or closing waits for the attempts to reconnect
    assert_matches(fitted, P, MEAN, COVARIANCE)


@pytest.mark.parametrize("frozen", ["worker", "scheduler"])
def test_a_process_that_freezes_during_a_map_is_named(client, tmp_path, monkeypatch, frozen):
    messages, thawed = [], threading.Event()
    monkeypatch.setattr(stalls, "PATIENCE", 0.7)
    monkeypatch.setattr(stalls, "warn", messages.append)
    client.wait_for_workers(2)
    field = (
        gd.Kriging(k.Exponential(2, 30), noise=0.1, neighbors=4).fit(X, Y).predict_grid(spacing=0.5)
    )
    at, pid = min(client.run(os.getpid).items())
    if frozen == "scheduler":

        async def identity(**_):
            await asyncio.get_running_loop().run_in_executor(None, thawed.wait)

        monkeypatch.setitem(client.cluster.scheduler.handlers, "identity", identity)
    cause = f"the worker at {at} does not" if frozen == "worker" else "the scheduler does not"
    with ThreadPoolExecutor(1) as pool:
        os.kill(pid, signal.SIGSTOP)
        try:
            writing = pool.submit(gd.write_map, field, tmp_path / "map.nc")
            heard = eventually(lambda: any(cause in message for message in messages), 20)
        finally:
            os.kill(pid, signal.SIGCONT)
            thawed.set()
        writing.result(60)
    assert heard


def _die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.parametrize("wait", ["persist", "write", "compute"])
def test_workers_that_die_on_a_task_give_the_cause_and_the_way_out(
    client, cluster, tmp_path, monkeypatch, wait
):
    client.wait_for_workers(2)
    monkeypatch.setattr(cluster.scheduler, "allowed_failures", 0)
    graph, before = Graph(), set(client.nthreads())
    task = graph.add("greedy", _die)
    layer = xr.DataArray(
        graph.array("map", {(0, 0): task}, [(2,), (2,)]), {"y": [0, 1], "x": [0, 1]}
    )
    with pytest.raises(
        MemoryError, match=r"died.*'greedy.*memory beyond its 1.86 GiB.*fewer threads"
    ):
        if wait == "persist":
            graph.persist([task])
        elif wait == "write":
            gd.write_map(xr.Dataset({"prediction": layer}), tmp_path / "map.nc")
        else:
            with scheduler.watching():
                layer.compute()
    assert eventually(lambda: len(set(client.nthreads()) - before) == 1)


def test_a_worker_that_dies_when_asked_is_not_taken_for_the_scheduler(client):
    client.wait_for_workers(2)
    before = set(client.nthreads())
    with pytest.raises(MemoryError, match=r"a worker died.*--memory-limit"), scheduler.watching():
        client.run(_die, workers=[min(before)])
    assert eventually(lambda: len(set(client.nthreads()) - before) == 1)


def test_a_job_that_the_cluster_cancels_says_so(client):
    future = client.submit(int, pure=False)
    future.cancel()
    with pytest.raises(RuntimeError, match="the cluster cancelled the job"):
        scheduler.gather([future])


def test_an_interrupt_cancels_the_tasks(client, cluster, monkeypatch):
    def interrupted(futures):
        assert eventually(lambda: len(cluster.scheduler.tasks) > 50)
        raise KeyboardInterrupt

    monkeypatch.setattr("distributed.wait", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:  # which holds the futures, as a notebook does
        model().fit(X, Y)
    assert eventually(lambda: not cluster.scheduler.tasks) and caught.traceback
