"""An install where nothing can be written."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import gpdask

SCRIPT = """
import logging, numpy as np
logging.basicConfig()
from gpdask.backend import compiled, jets, strips, tabulated
from gpdask.sources import rays
out = np.zeros((2, 1))
compiled.add_rows(out, np.array([1], np.int32), np.array([[3.0]]))
print(compiled.__file__, out.ravel().tolist())
"""


def test_loops_compile_where_there_is_no_place_for_their_cache(tmp_path):
    package, home = tmp_path / "gpdask", tmp_path / "home"
    shutil.copytree(Path(gpdask.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    # Files in the place of the folders stop root too, which permissions would not.
    (package / "backend" / "__pycache__").touch()
    home.touch()
    given = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_", "XDG_"))}
    given |= {"HOME": str(home), "PYTHONPATH": str(tmp_path)}
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, env=given, capture_output=True, text=True
    )
    assert run.stdout == f"{package / 'backend' / 'compiled.py'} [0.0, 3.0]\n", run.stderr
    assert run.stderr.count("set NUMBA_CACHE_DIR") == 1
