"""A write that reports success is whole, and one that does not leaves nothing."""

import errno
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import gpdask as gd
from gpdask.backend.jit import compiler
from gpdask.storage import claims
from gpdask.storage.files import atomically

FIELD = xr.Dataset({"v": (("y", "x"), np.ones((2, 2)))}, {"x": [0, 1], "y": [0, 1]})
PRIVATE = ["unshare", "--map-root-user", "--mount"]


def test_a_disk_that_fills_gives_a_whole_file_or_none(tmp_path):
    trial = [*PRIVATE, "mount", "-t", "tmpfs", "none", tmp_path]
    if not shutil.which("unshare") or subprocess.run(trial, capture_output=True).returncode:
        pytest.skip("a small disk needs a mount namespace")
    command = [*PRIVATE, sys.executable, "-m", "tests.storage.full_disk", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stderr[-3000:]
    counts = [tuple(map(int, line.split()[1:])) for line in done.stdout.splitlines()]
    assert len(counts) == 12 and all(min(pair) > 0 and sum(pair) == 50 for pair in counts), counts


@pytest.mark.parametrize(
    ("name", "inputs"), [("a.nc", None), ("a.csv", None), ("a.zarr", None), ("a.zarr", "job")]
)
def test_of_two_writers_the_later_is_refused(name, inputs, tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "_PATIENCE", 0)
    path, ends = tmp_path / name, []

    def second():
        try:
            gd.write_map(2 * FIELD, path)
            ends.append(2)
        except FileExistsError:
            pass

    def meanwhile(block):
        (thread := threading.Thread(target=second)).start()
        thread.join()
        return block

    values = (
        FIELD["v"].chunk().data.map_blocks(lambda b: meanwhile(b), meta=np.empty((0, 0)), name="v")
    )
    try:
        gd.write_map(FIELD.copy(data={"v": values}), path, inputs=inputs)
        ends.append(1)
    except FileExistsError:
        pass
    assert ends == gd.read_table(path, ["x", "v"])["v"].unique().tolist()
    assert os.listdir(tmp_path) == [name]


def test_with_no_locks_a_name_that_was_taken_meanwhile_is_kept(tmp_path, monkeypatch):
    def unsupported(*_, **__):
        raise OSError(errno.ENOSYS, "no locks")

    monkeypatch.setattr(claims.locket, "lock_file", unsupported)
    with pytest.raises(FileExistsError), atomically(path := tmp_path / "a", False) as slow:
        with atomically(path, False) as quick:
            quick.write_text("quick")
        slow.write_text("slow")
    assert path.read_text() == "quick"


def test_the_next_run_clears_the_draft_of_a_killed_job_and_no_other(tmp_path):
    job = """import os, sys
from gpdask.storage.files import atomically
with atomically(sys.argv[1], False) as draft:
    draft.write_text("half")
    os.kill(os.getpid(), 9)"""
    subprocess.run([sys.executable, "-c", job, tmp_path / "a.nc"])
    assert list(tmp_path.glob(".a.nc.*.partial/a.nc"))
    with atomically(tmp_path / "a.nc.1", False) as other:
        other.write_text("whole")
        gd.write_map(FIELD, tmp_path / "a.nc")
    assert sorted(os.listdir(tmp_path)) == ["a.nc", "a.nc.1"]


def test_a_map_that_may_not_fit_is_told_of_before_it_is_computed(tmp_path, monkeypatch):
    monkeypatch.setattr("gpdask.io.outputs.free_space", lambda _: FIELD.nbytes * 1.5)
    never = FIELD["v"].chunk().data.map_blocks(lambda _: 1 / 0, meta=np.empty((0, 0)))
    with pytest.raises(gd.GpdaskWarning, match="may need"):
        gd.write_map(FIELD.copy(data={"v": never}), tmp_path / "a.tif", crs=4326)


def test_a_full_cache_does_not_stop_a_loop(monkeypatch, caplog):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    loop = compiler()(lambda x: x + 1)
    monkeypatch.setattr(loop._cache._fallback, "save_overload", full)
    assert loop(1) == 2 and "NUMBA_CACHE_DIR" in caplog.text
