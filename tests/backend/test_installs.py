"""The compiled loops of an install, also where nothing can be written."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numba import config, typeof

import gpdask
from gpdask.backend import jit, precompile, precompiled

ONE_LOOP = """
from gpdask.backend import compiled, jets, strips, tabulated
from gpdask.sources import rays
out = np.zeros((2, 1))
compiled.add_rows(out, np.array([1], np.int32), np.array([[3.0]]))
print(compiled.__file__, out.ravel().tolist())
"""
KRIGING = """
import gpdask as gd
from numba.core import event
from gpdask.solvers.dispatch import only
X = np.random.default_rng(0).uniform(0, 100, (4100, 2))
y, P = np.sin(X[:, 0] / 9) + np.cos(X[:, 1]), X[:300] * 1.5
with event.install_recorder("numba:compile") as compiling:
    gd.empirical_variogram(X, y)
    gd.Kriging(method="local").fit(X[:400], y[:400]).predict(P, return_std=True)
    model = gd.Kriging("exponential(1, 9)", noise=0.1, neighbors=8, optimize="likelihood")
    model.fit(X[:400], y[:400]).sample(P)
    with only("iterative"):
        gd.Kriging("exponential(1, 9)", noise=0.1).fit(X[:1500], y[:1500]).predict(P[:9], True)
print([(e.data["dispatcher"], e.data["args"]) for _, e in compiling.buffer[:1]])
"""


def run_read_only(script, tmp_path, *left_out):
    package, home = tmp_path / "gpdask", tmp_path / "home"
    ignored = ["__pycache__", *left_out]
    shutil.copytree(Path(gpdask.__file__).parent, package, ignore=lambda *_: ignored)
    # Files in the place of the folders stop root too, which permissions would not.
    (package / "backend" / "__pycache__").touch()
    home.touch()
    given = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_", "XDG_"))}
    given |= {"HOME": str(home), "PYTHONPATH": str(tmp_path)}
    given["CUPY_CACHE_DIR"] = str(tmp_path / "cupy")  # Dask imports CuPy, which needs one
    command = [sys.executable, "-c", f"import logging, numpy as np\nlogging.basicConfig(){script}"]
    return subprocess.run(command, cwd=tmp_path, env=given, capture_output=True, text=True)


def test_loops_compile_where_there_is_no_place_for_their_cache(tmp_path):
    run = run_read_only(ONE_LOOP, tmp_path, precompiled.FOLDER.name)
    assert run.stdout == f"{tmp_path}/gpdask/backend/compiled.py [0.0, 3.0]\n", run.stderr
    assert run.stderr.count("set NUMBA_CACHE_DIR") == 1


def test_kriging_compiles_nothing_in_a_precompiled_install(tmp_path):
    if not precompile.is_complete():
        pytest.skip("run python -m gpdask.backend.precompile")
    run = run_read_only(KRIGING, tmp_path)
    assert run.stdout == "[]\n", run.stderr
    assert "NUMBA_CACHE_DIR" not in run.stderr


def test_the_build_knows_every_module_with_loops_for_it():
    sources = precompiled.FOLDER.parent.glob("*.py")
    marked = {path.stem for path in sources if "\n@ahead_of_time(" in path.read_text()}
    assert marked == set(precompile.MODULES)


def _double(x):
    return 2 * x


def test_machine_code_serves_only_its_own_types_source_and_processor(tmp_path, monkeypatch):
    def loads(argument, processors=("newer", "older"), source=b"as built"):
        monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / f"{argument}{processors}{source}"))
        monkeypatch.setattr(precompiled, "processors", lambda: processors)
        monkeypatch.setattr(precompiled, "_environment", lambda: source)
        loop = jit.compiler()(_double)
        assert loop(argument) == 2 * argument
        return bool(loop.stats.cache_hits), loop

    monkeypatch.setattr(precompiled, "FOLDER", tmp_path)
    found, loop = loads(1.5)
    types = (typeof(1.5),)
    precompiled.save(loop.overloads[types], precompiled.path_for(_double, types, "older"))
    assert not found and loads(2.5)[0]
    assert not loads(np.int8(3))[0]
    assert not loads(2.5, processors=("newer",))[0]
    assert not loads(2.5, source=b"edited")[0]
