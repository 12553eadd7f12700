"""Compiles the CUDA kernels for real cards, which needs none. As a script, it prints a table."""

import importlib.util
import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

from gpdask.backend.fused.catalogue import MODULES
from gpdask.backend.fused.module import OPTIONS

CARDS = ("sm_80", "sm_90")


class Usage(NamedTuple):
    registers: int
    #: Bytes for each thread.
    stack: int
    spills: int


def _by_nvcc(source, card):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernels.cu").write_text(source)
        command = ["nvcc", *OPTIONS, f"-arch={card}", "-cubin", "-Xptxas=-v", "kernels.cu"]
        run = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    return not run.returncode, run.stdout + run.stderr


def _by_nvrtc(source, card):
    from cuda.bindings import nvrtc

    program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernels.cu", 0, [], [])[1]
    options = [o.encode() for o in (*OPTIONS, f"-arch={card}", "--ptxas-options=-v", "--no-cache")]
    (failed,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
    nvrtc.nvrtcGetProgramLog(program, log := b" " * nvrtc.nvrtcGetProgramLogSize(program)[1])
    nvrtc.nvrtcDestroyProgram(program)
    return not failed, log.decode()


def compilers():
    """Those at hand, by name. NVRTC comes first, since CuPy uses it."""
    has_nvrtc = all(map(importlib.util.find_spec, ("cuda", "nvidia")))
    found = {"NVRTC": has_nvrtc and _by_nvrtc, "nvcc": shutil.which("nvcc") and _by_nvcc}
    return {name: compile_it for name, compile_it in found.items() if compile_it}


@cache
def usage(source, card, compiler):
    """What each kernel of that source takes. A warning is as bad as an error."""
    compiled, log = compilers()[compiler](source, card)
    assert compiled and "warning" not in log, log
    pattern = r"properties for (\w+)\n.*?(\d+) bytes stack frame, (\d+) bytes spill stores, "
    pattern += r"(\d+) bytes spill loads\n.*?Used (\d+) registers"
    return {
        name: Usage(int(registers), int(stack), int(stores) + int(loads))
        for name, stack, stores, loads, registers in re.findall(pattern, log)
    }


def _shared_memory():
    """All of it is asked for at the launch, so this gives the most among the check's cases."""
    from gpdask.backend import get_backend
    from tests.backend import strict_cupy

    with strict_cupy.installed():
        for module in MODULES:
            module(get_backend("cuda")).check()
    return strict_cupy.SHARED


if __name__ == "__main__":
    compiler, shared = next(iter(compilers())), _shared_memory()
    print(f"By {compiler}, for {' / '.join(CARDS)}. Sizes are in bytes.\n")
    print(f"{'kernel':24}{'registers':>12}{'stack':>12}{'spills':>12}{'shared':>12}")
    for module in MODULES:
        for name in module.signatures():
            columns = zip(*(usage(module.source(), card, compiler)[name] for card in CARDS))
            print(f"{name:24}", *(f"{f'{a} / {b}':>11}" for a, b in columns), f"{shared[name]:11}")
