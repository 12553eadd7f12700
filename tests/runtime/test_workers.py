"""What a cluster is taken to have, and waits that nothing would end."""

import logging
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import psutil
import pytest
from distributed import Client, LocalCluster
from distributed.core import Status

import gpdask as gd
from gpdask.runtime import scheduler, stalls, workers
from gpdask.runtime.persisted import whereabouts
from gpdask.runtime.resources import current_resources, resources_of
from tests.helpers import assert_matches, exponential, krige, scattered
from tests.processes import eventually

GB = 10**9
X, Y = scattered(200)
P = scattered(20, seed=1)[0]


@contextmanager
def in_this_process(count, **keywords):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    keywords = {"threads_per_worker": 1, "silence_logs": logging.CRITICAL, **keywords}
    cluster = LocalCluster(n_workers=count, processes=False, **local, **keywords)
    with cluster, Client(cluster) as client:
        yield client


def check_a_fit():
    model = gd.Kriging("exponential(2, 30)", noise=0.1, tile_size=60, tolerance=0).fit(X, Y)
    assert_matches(model, P, *krige(exponential(2, 30), X, Y, P, 0.1))


def worker(**changes):
    defaults = {"limit": 16 * GB, "host": "a", "host memory": 64 * GB, "disk": 0, "drive": 1}
    return defaults | {"gpu": 0, "card": None, "threads": 4} | changes


def summed(*all_of_them):
    return resources_of(workers.worker_shares(list(all_of_them)), "auto", True)


def test_workers_on_one_card_have_it_once():
    one = summed(*[worker(gpu=80 * GB, card="x")] * 4)
    four = summed(*[worker(gpu=80 * GB, card=name) for name in "wxyz"])
    assert (one.memory, one.gpus, four.memory, four.gpus) == (80 * GB, 1, 320 * GB, 4)
    # Further threads make a GPU no faster.
    alone = summed(worker(gpu=80 * GB, card="x", threads=1))
    assert one.seconds(1e15) == alone.seconds(1e15) == 4 * four.seconds(1e15)


def test_workers_on_one_host_share_its_memory_and_its_disk():
    assert summed(*[worker()] * 2).memory == 32 * GB
    assert summed(*[worker()] * 8).memory == summed(*[worker(limit=0)] * 2).memory == 64 * GB
    assert summed(worker(limit=0), worker(limit=0, host="b")).memory == 128 * GB
    assert summed(*[worker(disk=10 * GB)] * 4).spill == 10 * GB
    assert summed(worker(disk=10 * GB), worker(disk=10 * GB, drive=2)).spill == 20 * GB


def test_no_memory_limit_means_what_the_host_has_free():
    with in_this_process(3, memory_limit=0):
        resources = current_resources()
    assert 0.5 < resources.memory / workers.host_memory() < 1.5 and not resources.spill


def test_a_deleted_scratch_folder_is_named_and_the_fit_goes_on(tmp_path):
    with in_this_process(1, local_directory=tmp_path, memory_limit="20GB") as client:
        shutil.rmtree(client.cluster.workers[0].local_directory)
        with pytest.warns(gd.GpdaskWarning, match="scratch folder of 1 worker"):
            check_a_fit()
        assert not current_resources().spill


def test_workers_that_never_answer_are_an_error(monkeypatch):
    def broken(*_):
        raise OSError("a stale file handle")

    monkeypatch.setattr(workers, "_describe", broken)
    monkeypatch.setattr(workers, "_ASKS", 3)
    with in_this_process(1), pytest.raises(ConnectionError, match=r"no worker.*stale file handle"):
        check_a_fit()


@pytest.mark.parametrize("cause", ["has no worker", "is paused", "does not answer"])
def test_a_wait_that_goes_nowhere_is_told_of(cause, monkeypatch):
    messages, released = [], threading.Event()
    monkeypatch.setattr(stalls, "PATIENCE", 0.2)
    monkeypatch.setattr(stalls, "warn", messages.append)
    with (
        in_this_process(int(cause != "has no worker"), memory_limit=0) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        cluster = client.cluster

        def set_status(status):
            cluster.loop.add_callback(setattr, cluster.workers[0], "status", status)

        if cause == "is paused":
            set_status(Status.paused)
            assert eventually(lambda: not cluster.scheduler.running)
        elif cause == "does not answer":
            ask = client.run
            monkeypatch.setattr(client, "run", lambda *a, **k: released.wait() and ask(*a, **k))
        fitting = pool.submit(check_a_fit)
        heard = eventually(lambda: any(cause in message for message in messages), 20)
        released.set()
        cluster.scale(1)
        if cause == "is paused":
            set_status(Status.running)
        fitting.result(60)
    assert heard


def test_a_cluster_that_stays_paused_ends_the_wait(monkeypatch):
    monkeypatch.setattr(stalls, "PATIENCE", 0.3)
    monkeypatch.setattr(stalls, "GIVE_UP", 0.2)
    with in_this_process(1, memory_limit=0) as client:
        cluster = client.cluster
        cluster.loop.add_callback(setattr, cluster.workers[0], "status", Status.paused)
        assert eventually(lambda: not cluster.scheduler.running)
        with pytest.raises(MemoryError, match=r"paused for want of memory.*more memory"):
            scheduler.run({"x": (int,)}, ["x"])
        assert eventually(lambda: not cluster.scheduler.tasks)


def test_a_paused_worker_that_gives_up_its_results_is_no_deadlock():
    def seen(held):
        return {"a": {"status": "paused", "metrics": {"task_counts": {"memory": held}}}}

    assert stalls._cause(seen(5), seen(5)) == stalls._DEADLOCK != stalls._cause(seen(4), seen(5))


def test_an_adaptive_cluster_counts_at_its_maximum():
    limit = int(min(psutil.virtual_memory().total, workers.container_memory()) // 8)
    with in_this_process(1, memory_limit=limit) as client:
        # Its workers share the tests' process, whose memory is not theirs to watch.
        client.cluster.workers[0].memory_manager.memory_pause_fraction = False
        fixed = current_resources()
        adaptive = client.cluster.adapt(minimum=1, maximum=4, interval="1h")
        grown = current_resources()
        assert (grown.workers, grown.memory, grown.addresses) == (4, 4 * limit, ())
        assert grown.holds(3.5 * limit) and not fixed.holds(3.5 * limit)
        adaptive.maximum = 1000
        assert current_resources().workers == 8  # all that this host can hold
        adaptive.stop()
        assert current_resources().workers == 1


def test_the_workers_to_come_from_a_queue_have_hosts_of_their_own():
    adaptive = SimpleNamespace(maximum=10, periodic_callback=True)
    client, first = SimpleNamespace(cluster=SimpleNamespace(_adaptive=adaptive)), worker()
    assert summed(first, *workers._to_come(client, [first])).memory == 160 * GB


def _spill(key, dask_worker):
    if key in dask_worker.data:
        dask_worker.data.fast.evict(key)


def test_a_pass_starts_with_the_pieces_that_are_in_memory(client):
    addresses = sorted(client.nthreads())
    refs = [client.submit(str, at, workers=addresses[at % 2]) for at in range(4)]
    client.gather(refs)
    client.run(_spill, refs[2].key)
    homes = whereabouts(refs)
    assert [home.worker for home in homes] == addresses * 2
    assert [home.priority for home in homes] == [0, 0, -1, 0]
