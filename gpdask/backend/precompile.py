"""Compile the loops of kriging into the install: ``python -m gpdask.backend.precompile``.

The build runs this. Run it again after changing the version of Numba or the backend's source.
"""

import importlib
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from gpdask.backend import precompiled
from gpdask.backend.jit import AHEAD_OF_TIME

#: The modules of the backend that have loops marked `ahead_of_time`.
MODULES = (
    "batched",
    "compiled",
    "cubes",
    "elimination",
    "fronts",
    "neighbours",
    "pooling",
    "strips",
    "tabulated",
)


def _files(processor: str) -> dict[Path, tuple[Any, tuple[Any, ...]]]:
    """The file of each marked loop, with that loop and the types of its arguments."""
    for name in MODULES:
        importlib.import_module(f"gpdask.backend.{name}")
    return {
        precompiled.path_for(loop.py_func, signature, processor): (loop, signature)
        for loop, signature in AHEAD_OF_TIME
    }


def is_complete() -> bool:
    """Whether the install has all those loops for this machine, Python and Numba."""
    return any(all(map(Path.is_file, _files(name))) for name in precompiled.processors())


def _compile_missing(processor: str) -> None:
    """Numba must have been started for that ``processor``."""
    for path, (loop, signature) in _files(processor).items():
        if not path.exists():
            loop.compile(signature)
            precompiled.save(loop.overloads[signature], path)


def main(command: list[str]) -> None:
    """Compile for each family of processor, and delete stale code.

    Numba reads its target once, so each family gets a process, which ``command`` starts.
    """
    if sys.argv[1:] == ["--this-target"]:
        _compile_missing(*precompiled.processors())
        return
    if not os.access(precompiled.FOLDER.parent, os.W_OK):
        sys.exit(
            f"cannot write to {precompiled.FOLDER.parent}; run this as the user who installed it"
        )
    precompiled.FOLDER.mkdir(exist_ok=True)
    stale = set(precompiled.FOLDER.iterdir())
    for processor in precompiled.processors():
        stale -= _files(processor).keys()
        with TemporaryDirectory() as empty:  # code from Numba's cache cannot be saved again
            target = {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": ""}
            variables = {**os.environ, **target, "NUMBA_CACHE_DIR": empty}
            subprocess.run([*command, "--this-target"], env=variables, check=True)
    for path in stale:
        path.unlink(missing_ok=True)


if __name__ == "__main__":
    main([sys.executable, "-m", "gpdask.backend.precompile"])
