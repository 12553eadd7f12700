"""Commands that are interrupted, killed, or ask for workers that are not there."""

import json
import os
import re
import signal
import sys
import threading

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import gpdask as gd
from gpdask.cli import build_parser, doctor, main, solver_checks
from gpdask.cli.cluster import connect, cuda_keywords
from gpdask.runtime import resources, workers
from gpdask.solvers import dispatch
from tests.helpers import assert_close, scattered
from tests.processes import GPDASK, alive, eventually, family, free_port, listening, started

X, Y = scattered(300)
KERNEL = "exponential(1, 30) + nugget(0.05)"
KRIGE = ["krige", "in.csv", "--value", "dose", "--kernel", KERNEL, "--tolerance", "0"]
KRIGE += ["-o", "out.zarr"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "dose": Y}).to_csv("in.csv", index=False)
    return tmp_path


def chunks_written(folder):
    journal = folder / "out.zarr.partial" / "journal"
    return journal.exists() and len(journal.read_text().split()) // 3


def test_ctrl_c_leaves_no_process_and_all_listened_on_loopback(folder):
    with started([*GPDASK, *KRIGE, "--spacing", "0.1", "--workers", "2"], folder) as process:
        assert eventually(lambda: chunks_written(folder))
        everyone = family(process)
        assert len(everyone) >= 3 and set(listening(everyone)) == {"127.0.0.1"}
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(60) == 130
        assert eventually(lambda: not alive(everyone), 20)
    log = (folder / "log").read_text()
    assert log.endswith("gpdask: interrupted\n") and "Traceback" not in log
    assert not (folder / "out.zarr").exists()


def test_a_killed_job_resumes_unless_its_inputs_changed(folder, capsys):
    command, store = [*KRIGE, "--spacing", "0.25"], folder / "out.zarr.partial" / "store"
    # It kills itself, so that the moment does not depend on the machine's speed.
    script = (
        "import os, sys; from gpdask.storage.journal import Journal; from gpdask.cli import main\n"
        "count, add = iter(range(12, -1, -1)), Journal.add\n"
        "Journal.add = lambda *a: add(*a) if next(count) else os.kill(os.getpid(), 9)\n"
        "main(sys.argv[1:])"
    )
    with started([sys.executable, "-c", script, *command], folder) as process:
        assert process.wait(120) == -signal.SIGKILL
    assert not (folder / "out.zarr").exists() and chunks_written(folder) == 12
    for unfinished in (store, store.parent):
        with pytest.raises((OSError, ValueError)):
            xr.open_zarr(unfinished)

    original = (folder / "in.csv").read_text()
    (folder / "in.csv").write_text(original + "1,1,3\n")
    assert main(command) == 1 and "inputs changed" in capsys.readouterr().err
    (folder / "in.csv").write_text(original)
    assert main([*command, "--noise", "0.1"]) == 1 and "inputs changed" in capsys.readouterr().err

    files = sorted(store.glob("[pv]*/c/*/*"), key=lambda file: file.stat().st_mtime_ns)[:12]
    files[0].write_bytes(b"lost in a power cut")
    stamps = {file.relative_to(store): file.stat().st_mtime_ns for file in files[1:]}
    assert main([*command, "--tile-size", "100"]) == 0
    total = 2 * zarr.open_array(folder / "out.zarr" / "variance").nchunks
    assert f"11 of {total} chunks" in capsys.readouterr().err
    assert all((folder / "out.zarr" / n).stat().st_mtime_ns == t for n, t in stamps.items())
    expected = gd.Kriging(KERNEL, tolerance=0).fit(X, Y).predict_grid(spacing=0.25)
    assert_close(xr.open_zarr("out.zarr").to_dataarray(), expected.to_dataarray())
    assert not store.parent.exists()


def test_finished_chunks_are_not_computed_again(folder):
    seen = []

    def note(block):
        seen.append(block[0])
        if len(seen) == 4:
            raise KeyboardInterrupt
        return block

    values = xr.DataArray(np.arange(10.0), dims="x").chunk(1).data
    field = xr.Dataset({"prediction": ("x", values.map_blocks(note, meta=values._meta))})
    with dask.config.set(scheduler="sync"):
        with pytest.raises(KeyboardInterrupt):
            gd.write_map(field, "out.zarr", inputs=1)
        with pytest.raises(FileExistsError, match="model or software changed"):
            gd.write_map(field.assign_attrs(kernel="Nugget(2)"), "out.zarr", inputs=1)
        gd.write_map(field, "out.zarr", inputs=1)
    assert len(seen) == 11 and xr.open_zarr("out.zarr")["prediction"].values.tolist() == [
        *range(10)
    ]


def test_doctor_checks_each_worker(cluster, capsys, monkeypatch, folder):
    (folder / "scheduler.json").write_text(json.dumps({"address": cluster.scheduler_address}))
    assert main(["doctor", "--scheduler-file", "scheduler.json"]) == 0
    out = capsys.readouterr().out
    assert out.count("verdict:  ok") == 2 and out.count("2.0 GB, 1 thread") == 2
    assert all(word in out for word in (f"numpy {np.__version__}", "BLAS", "device:"))
    assert max(map(float, re.findall(r"NumPy by (\S+)", out))) < 1e-10
    wrong = doctor._reference() + 1e-6
    monkeypatch.setattr(doctor, "_reference", lambda: wrong)
    assert main(["doctor"]) == 1 and "its answer is wrong" in capsys.readouterr().out


def test_the_benchmark_checks_every_solver_and_can_fail(capsys, monkeypatch):
    def rows():
        lines = [line.split("|")[1:-1] for line in capsys.readouterr().out.splitlines()]
        return {row[0].strip(): row[-1].strip() for row in [line for line in lines if line][2:]}

    solved, solver = set(), dispatch.Dispatcher._solver
    monkeypatch.setattr(
        dispatch.Dispatcher, "_solver", lambda *a: solved.add((made := solver(*a)).key) or made
    )
    monkeypatch.setattr(solver_checks, "_grow_and_time", lambda check, device: check(0.2, device))
    monkeypatch.setattr(solver_checks, "SECONDS", 0)
    assert main(["doctor", "--benchmark"]) == 0 and rows() == dict.fromkeys(
        solver_checks.CHECKS, "ok"
    )
    assert solved == {route.key for route in dispatch.SOLVER_CLASSES}
    broken = {"dense": solver_checks.CHECKS["dense factor"], "other": lambda *_: 1 / 0}
    monkeypatch.setattr(solver_checks, "CHECKS", broken)
    monkeypatch.setattr(solver_checks, "Exponential", lambda *_: gd.kernels.Exponential(1, 2.001))
    assert main(["doctor", "--benchmark"]) == 1
    assert rows() == {
        "dense": "wrong",
        "other": "failed with ZeroDivisionError('division by zero')",
    }


def test_a_gpu_with_no_memory_of_its_own_gets_no_limit_on_it():
    options = build_parser().parse_args(["doctor", "--gpu"])
    assert cuda_keywords(options)["device_memory_limit"] == 0.6
    assert "device_memory_limit" not in cuda_keywords(options, dedicated=False)


def test_the_wait_for_a_scheduler_is_as_long_as_asked(monkeypatch, capsys):
    def refuse(address, security, timeout):
        raise OSError(f"after {timeout} s")

    monkeypatch.setattr("gpdask.cli.cluster.connect", refuse)
    assert main(["doctor", "--scheduler", "127.0.0.1:1", "--connect-timeout", "900"]) == 1
    assert re.search("after 900 s.*--connect-timeout", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--gpu"], "--gpu needs a GPU on this machine, but CuPy"),
        (["--rmm-pool", "4GB"], "--rmm-pool needs --gpu"),
        (["--scheduler-file", "absent.json"], "gives no address"),
        (["--scheduler", "tls://127.0.0.1:1"], "needs --tls-ca-file"),
    ],
)
def test_what_is_missing_is_named(flags, message, capsys, monkeypatch):
    monkeypatch.setattr("gpdask.cli.cluster.device_memory", lambda: 0)
    assert main(["doctor", *flags]) == 1 and message in capsys.readouterr().err


def test_a_mixed_cluster_uses_its_cpus_or_is_refused(client, monkeypatch):
    resources.current_resources()
    first, second = sorted(probed := workers._probed[client])
    probed[first]["card"], probed[second]["card"] = "AB"
    probed[first]["gpu"], probed[second]["gpu"] = 80 * 10**9, 0
    assert resources.current_resources().device == "cpu"
    with pytest.raises(RuntimeError, match=f"1 of the 2 workers, such as {second}, CuPy"):
        resources.current_resources("cuda")
    # With GPUs on both, the client needs none, and the smaller sets the size of a tile.
    probed[second]["gpu"] = 4 * 10**9
    found = resources.current_resources()
    assert found.device == "cuda" and 19 * 8 * found.tile_size(10**6) ** 2 < 0.31 * 4e9


@pytest.mark.parametrize("scheme", ["tcp", "tls"])
def test_a_failed_connection_leaves_no_event_loop(scheme):
    def loops():
        return {thread for thread in threading.enumerate() if thread.name == "IO loop"}

    before = loops()
    with pytest.raises((OSError, TypeError)):
        connect(f"{scheme}://127.0.0.1:{free_port()}", timeout=0.2)
    assert loops() <= before
