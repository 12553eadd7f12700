"""Runs CUDA source on the CPU, as the stand-in's ``RawModule``. See ``cuda_on_cpu.h``."""

import ctypes
import hashlib
import os
import re
import shutil
import subprocess
import tempfile
import threading
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from locket import lock_file

HEADER = Path(__file__).with_name("cuda_on_cpu.h")
BUILT = Path(__file__).parents[2] / "build" / "kernels"
_FLAGS = {
    # The checked longjmp takes a jump to another stack for a fault.
    None: ["-O2", "-shared", "-fPIC", "-fno-gnu-unique", "-U_FORTIFY_SOURCE"],
    "thread": ["-O1", "-g1", "-DSANITIZED", "-fsanitize=thread"],
    "address": ["-O1", "-g1", "-DSANITIZED", "-fsanitize=address,undefined"],
}
_STOP = {f"{name}_OPTIONS": "halt_on_error=1:detect_leaks=0" for name in ("ASAN", "UBSAN")}
_FAULTS = {1: "its threads part ways at a barrier", 2: "it overruns its shared memory"}
#: A device runs one kernel at a time, and so do the fibers.
_DEVICE = threading.Lock()


class CompileError(Exception):
    pass


class KernelFault(Exception):
    pass


def compiler():
    return shutil.which(os.environ.get("CXX", "g++"))


def unavailable(reason):
    """Skip, unless ``make check-kernels`` asks for every check."""
    (pytest.fail if os.environ.get("GPDASK_CHECK_KERNELS") else pytest.skip)(reason)


def require_compiler():
    if not compiler():
        unavailable("running the CUDA kernels on the CPU needs g++; make check-kernels installs it")


@cache
def built(code, sanitizer):
    """The library or the program for that source. Other processes and later runs share it."""
    exports = [f"EXPORT({name})" for name in re.findall(r"^KERNEL (\w+)", code, re.M)]
    text, flags = "\n".join([HEADER.read_text(), code, *exports]), _FLAGS[sanitizer]
    path = BUILT / hashlib.sha256(repr((text, flags, compiler())).encode()).hexdigest()[:20]
    BUILT.mkdir(parents=True, exist_ok=True)
    with lock_file(path.with_suffix(".lock")):
        if not path.exists():
            (source := path.with_suffix(".cpp")).write_text(text)
            command = [compiler(), "-std=c++20", "-pthread", "-fno-strict-aliasing", *flags, source]
            run = subprocess.run([*command, "-o", f"{path}.new"], capture_output=True, text=True)
            if run.returncode:
                raise CompileError(run.stderr)
            os.replace(f"{path}.new", path)
    return path


@cache
def _library(code):
    library = ctypes.CDLL(str(built(code, None)))
    library.parameter_types.restype = ctypes.c_char_p
    return library


def _on_fibers(code, name, sizes, arguments):
    values = [
        np.array(a if isinstance(a, np.generic) else 0 if a is None else a.ctypes.data)
        for a in arguments
    ]
    pointers = np.array([value.ctypes.data for value in values])
    blocks, threads, shared = sizes
    with _DEVICE:
        given = blocks, threads, ctypes.c_size_t(shared), ctypes.c_void_p(pointers.ctypes.data)
        if fault := _library(code).launch(name.encode(), *given):
            raise KernelFault(f"{name}: {_FAULTS[fault]}")


def _sanitized(program, name, sizes, arguments):
    with tempfile.NamedTemporaryFile() as file:
        for a in arguments:
            file.write(
                np.int64(-1).tobytes() if a is None else np.int64(a.nbytes).tobytes() + a.tobytes()
            )
        file.flush()
        command, options = [program, name, *map(str, sizes), file.name], "halt_on_error=1"
        environment = os.environ | _STOP | {"TSAN_OPTIONS": options}
        run = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300)
        if run.returncode:
            raise KernelFault(f"{name}: {run.stderr[:3000]}")
        left, start = Path(file.name).read_bytes(), 0
    for a in arguments:
        start += 8
        if isinstance(a, np.ndarray) and a.tobytes() != left[start : start + a.nbytes]:
            a[...] = np.ndarray(a.shape, a.dtype, left, start)
        start += 0 if a is None else a.nbytes


def launch(code, name, grid, block, arguments, shared, sanitizer=None):
    """Run a kernel on NumPy's arrays and scalars, whose types must be those that it declares."""
    (blocks,), (threads,) = grid, block
    assert 0 < blocks < 2**31 and 0 < threads <= 1024 and 0 <= shared <= 48 << 10, name
    declared = _library(code).parameter_types(name.encode()).decode().split()
    for wanted, a in zip(declared, arguments, strict=True):
        if isinstance(a, np.ndarray):
            assert wanted == f"{a.dtype}*" and a.flags.c_contiguous and a.flags.aligned, name
        else:
            assert wanted.endswith("*") if a is None else wanted == str(a.dtype), name
    if sanitizer:
        _sanitized(built(code, sanitizer), name, (blocks, threads, shared), arguments)
    else:
        _on_fibers(code, name, (blocks, threads, shared), arguments)
