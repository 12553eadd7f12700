"""Machine code that is made when the package is built, so that a first run compiles nothing.

Numba's own cache cannot be shipped: it is tied to the files' dates and to one model of processor,
and it is not read from a folder that cannot be written. Here a file's name is a hash of all that
its code depends on, so code that is stale, or is for another machine, is simply not found.
"""

import hashlib
import pickle
import platform
import sys
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from llvmlite import binding
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

FOLDER = Path(__file__).with_name("machine_code")
_AVX2 = ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe")
_AVX512 = ("avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl")
#: LLVM's names for the levels of x86-64, the best first, with the features that each needs.
_LEVELS = {"x86-64-v4": (*_AVX2, *_AVX512), "x86-64-v3": _AVX2}


@cache
def processors() -> list[str]:
    """LLVM's names for the families of processor whose code runs here, the best first."""
    if numba.config.CPU_FEATURES:
        return []
    if numba.config.CPU_NAME is not None:
        return [numba.config.CPU_NAME]
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return ["generic"]
    features = binding.get_host_cpu_features()
    return [level for level, needed in _LEVELS.items() if all(map(features.get, needed))]


@cache
def _environment() -> bytes:
    """A hash of the loops' source and of what compiles them."""
    versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
    options = numba.config.BOUNDSCHECK, binding.get_process_triple()
    digest = hashlib.sha256(repr((versions, options)).encode())
    for source in sorted(FOLDER.parent.glob("*.py")):
        digest.update(source.read_bytes())
    return digest.digest()


def path_for(function: Any, signature: tuple[Any, ...], processor: str) -> Path:
    """The file of a Python ``function`` that is compiled for these types of arguments."""
    identity = f"{function.__module__} {tuple(signature)} {processor}".encode()
    digest = hashlib.sha256(_environment() + identity).hexdigest()
    return FOLDER / f"{function.__name__}-{digest[:24]}.pickle"


def save(result: CompileResult, path: Path) -> None:
    """Write a compiled loop, whole or not at all."""
    draft = path.with_suffix(".draft")
    draft.write_bytes(dumps(result._reduce()))
    draft.replace(path)


def load(function: Any, signature: tuple[Any, ...], context: Any) -> CompileResult | None:
    """Load a loop into Numba's target ``context``, or return None if the install has none."""
    for processor in processors():
        if (path := path_for(function, signature, processor)).is_file():
            # Numba's cache would also import all that compiling needs, which takes far longer.
            rtsys.initialize(context)
            return CompileResult._rebuild(context, *pickle.loads(path.read_bytes()))
    return None
