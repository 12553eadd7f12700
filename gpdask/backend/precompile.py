"""Compile the loops of kriging into the install: ``python -m gpdask.backend.precompile``.

The build runs this. Run it again after changing the version of Numba or the backend's source.
"""

import importlib
import os
import subprocess
import sys
from tempfile import TemporaryDirectory

from gpdask.backend import precompiled
from gpdask.backend.jit import AHEAD_OF_TIME

#: The modules of the backend that have loops marked `ahead_of_time`.
MODULES = ("batched", "compiled", "neighbours", "strips", "tabulated")


def _compile_for(processor: str) -> None:
    """Compile what is missing. Numba must have been started for that ``processor``."""
    for loop, signature in AHEAD_OF_TIME:
        if not (path := precompiled.path_for(loop.py_func, signature, processor)).exists():
            loop.compile(signature)
            precompiled.save(loop.overloads[signature], path)


def main(command: list[str]) -> None:
    """Compile for each family of processor, and delete stale code.

    Numba reads its target once, so each family gets a process, which ``command`` starts.
    """
    for name in MODULES:
        importlib.import_module(f"gpdask.backend.{name}")
    precompiled.FOLDER.mkdir(exist_ok=True)
    if sys.argv[1:] == ["--this-target"]:
        _compile_for(*precompiled.processors())
        return
    wanted = set()
    for processor in precompiled.processors():
        wanted |= {precompiled.path_for(f.py_func, types, processor) for f, types in AHEAD_OF_TIME}
        with TemporaryDirectory() as empty:  # code from Numba's cache cannot be saved again
            target = {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": ""}
            variables = {**os.environ, **target, "NUMBA_CACHE_DIR": empty}
            subprocess.run([*command, "--this-target"], env=variables, check=True)
    for stale in set(precompiled.FOLDER.iterdir()) - wanted:
        stale.unlink()


if __name__ == "__main__":
    main([sys.executable, "-m", "gpdask.backend.precompile"])
