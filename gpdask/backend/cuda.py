"""Tile arithmetic with CuPy. This module has never run on a GPU: see the README."""

import importlib.util
import os
import socket
import sys
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import cupy
import cupy.cublas
import cupyx
import cupyx.scipy.fft
import cupyx.scipy.linalg
import numpy as np

from gpdask.backend.base import LAUNCH_FLOPS, TASK_SHARE, Array, Backend, Kernels
from gpdask.backend.fused.conditionals import ConditionalKernels
from gpdask.backend.fused.covariances import CovarianceKernels
from gpdask.backend.fused.near_field import NearFieldKernels
from gpdask.backend.fused.variogram import VariogramKernels
from gpdask.backend.resident import ResidentArrays
from gpdask.backend.threads import task_threads
from gpdask.notices import warn

#: The share of the device for what stays there between launches, beside the tasks and the tiles.
RESIDENT_SHARE = 0.1
#: A piece of this many elements hides the cost of a launch. A formula holds up to so many pieces.
_PIECE, _TEMPORARIES = 1 << 24, 16
_LOOPS = {"block_sums": NearFieldKernels} | dict.fromkeys(
    ("matrix", "gathered", "listed"), CovarianceKernels
)


def _pooled() -> int:
    """Bytes that this process's pools hold. To the driver they are taken, but they are ours."""
    held = int(cupy.get_default_memory_pool().total_bytes())
    resource = sys.modules["rmm"].mr.get_current_device_resource() if "rmm" in sys.modules else None
    while resource is not None and not hasattr(resource, "pool_size"):
        resource = getattr(resource, "upstream_mr", None)
    return held + (0 if resource is None else int(resource.pool_size()))


def usable_memory() -> int:
    """Bytes on the current device that no other process holds, or 0 without one."""
    try:
        if not cupy.is_available():
            return 0
        free, total = cupy.cuda.runtime.memGetInfo()
    except cupy.cuda.runtime.CUDARuntimeError:  # CuPy is there but the driver is not
        return 0
    return int(min(free + _pooled(), total))


def rmm_is_apart() -> bool:
    """Whether Dask puts the tiles that arrive in RMM's memory, while CuPy has a pool of its own."""
    shared = "rmm" in getattr(cupy.cuda.get_allocator(), "__name__", "")
    return not shared and ("rmm" in sys.modules or importlib.util.find_spec("rmm") is not None)


def identity() -> str:
    """The current device's UUID, or else its number on this host."""
    runtime = cupy.cuda.runtime
    if uuid := runtime.getDeviceProperties(runtime.getDevice()).get("uuid"):
        return repr(uuid)
    return f"{socket.gethostname()} {os.environ.get('CUDA_VISIBLE_DEVICES', '0').split(',')[0]}"


def device_status() -> str:
    """The number of CUDA devices as text, or the error that asking for it raises."""
    try:
        return f"{cupy.cuda.runtime.getDeviceCount()} devices"
    except cupy.cuda.runtime.CUDARuntimeError as error:
        return str(error)


def _is_packed(a: Array) -> bool:
    return bool(a.flags.c_contiguous or a.flags.f_contiguous)


class CudaBackend(Backend):
    """Runs on the process's current CUDA device."""

    name = "cuda"
    xp = cupy
    call_flops = LAUNCH_FLOPS

    def __init__(self) -> None:
        self._memory, self._lock = usable_memory(), threading.RLock()
        self.resident_memory = RESIDENT_SHARE * self._memory
        self._resident = ResidentArrays(self.resident_memory)
        self._modules: dict[type, Any] = {}

    @property
    def task_memory(self) -> float:  # type: ignore[override]
        return TASK_SHARE * self._memory / task_threads()

    @property
    def piece(self) -> int:  # type: ignore[override]
        return int(min(max(self.task_memory / (8 * _TEMPORARIES), 1 << 12), _PIECE))

    def _checked(self, module: Any) -> Any:
        if os.environ.get("GPDASK_CUDA_KERNELS") == "0":
            return None
        try:
            (kernels := module(self)).check()
        except MemoryError:  # that says nothing of the kernels, so they are tried again
            raise
        except Exception as error:  # the compiler's and the driver's errors share no base
            warn(
                f"the CUDA kernels in {module.name}.cu failed their check on {self.describe()} "
                f"({type(error).__name__}: {str(error)[:300]}), so a slower path does their work; "
                "please report the output of gpdask doctor --device cuda --benchmark"
            )
            return None
        return kernels

    def kernels(self, module: type[Kernels]) -> Kernels | None:
        """Compiles and checks the module at its first use."""
        if module not in self._modules:
            with self._lock:
                if module not in self._modules:
                    self._modules[module] = self._checked(module)
        return self._modules[module]

    def loop(self, name: str) -> Callable[..., Any] | None:
        return getattr(self.kernels(_LOOPS[name]), name, None) if name in _LOOPS else None

    def asarrays(self, arrays: Sequence[np.ndarray]) -> list[Array]:
        if sum(array.nbytes for array in arrays) > 1 << 20:  # packing would take the longer
            return [cupy.asarray(np.ascontiguousarray(array)) for array in arrays]
        starts = np.cumsum([0, *(array.nbytes + -array.nbytes % 16 for array in arrays)]).tolist()
        packed = np.zeros(starts[-1] + 16, dtype=np.uint8)
        for array, start in zip(arrays, starts):
            np.ndarray(array.shape, array.dtype, packed, start)[...] = array
        memory = cupy.asarray(packed).data
        return [cupy.ndarray(a.shape, a.dtype, memory + start) for a, start in zip(arrays, starts)]

    def to_hosts(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        if len(arrays) < 2 or sum(array.nbytes for array in arrays) > 1 << 20:
            return super().to_hosts(arrays)
        joined = cupy.asnumpy(cupy.concatenate(arrays, axis=None))
        parts = np.split(joined, np.cumsum([array.size for array in arrays]))
        return [part.reshape(array.shape) for part, array in zip(parts, arrays)]

    def resident(
        self, owner: np.ndarray, tag: Hashable, make: Callable[[], Sequence[np.ndarray]]
    ) -> list[Array]:
        def upload() -> list[Array]:
            arrays = make()
            return self.asarrays(arrays) if isinstance(arrays[0], np.ndarray) else list(arrays)

        return self._resident.get(owner, tag, upload)

    def describe(self) -> str:
        runtime = cupy.cuda.runtime
        return str(runtime.getDeviceProperties(runtime.getDevice())["name"].decode())

    def synchronize(self) -> None:
        cupy.cuda.runtime.deviceSynchronize()

    def to_host(self, array: Array) -> np.ndarray:
        return cupy.asnumpy(array)

    def gemm(self, a: Array, b: Array, out: Array, scale: float) -> Array:
        if a.size == 0 or b.size == 0:
            return out
        a, b = a.astype(out.dtype, copy=False), b.astype(out.dtype, copy=False)
        if _is_packed(a) and _is_packed(b) and _is_packed(out):
            cupy.cublas.gemm("N", "N", a, b, out=out, alpha=scale, beta=1.0)
        else:
            out += scale * (a @ b)
        return out

    def syrk(self, a: Array, out: Array, scale: float) -> Array:
        if a.size == 0 or not out.flags.c_contiguous or min(a.shape) == 1:
            return self.gemm(a, a.T, out, scale)
        # CuPy's wrapper gets the leading dimension right only for row-major operands.
        transposed = not a.flags.c_contiguous
        operand = cupy.ascontiguousarray(a.T if transposed else a, dtype=out.dtype)
        cupy.cublas.syrk(
            "T" if transposed else "N", operand, out=out, alpha=scale, beta=1.0, lower=True
        )
        return out

    def cholesky(self, a: Array) -> Array | None:
        try:
            # Without this, an indefinite matrix silently gives garbage.
            with cupyx.errstate(linalg="raise"):
                lower = cupy.linalg.cholesky(a)  # it reads only the lower triangle
        except np.linalg.LinAlgError:
            return None
        return lower if bool(cupy.isfinite(lower.diagonal()).all()) else None

    def solve_lower(self, lower: Array, b: Array, transpose: bool = False) -> Array:
        if b.size == 0:
            return b
        # The right-hand side would otherwise be cast down to the triangle's precision.
        lower = lower.astype(b.dtype, copy=False)
        # CuPy would copy a row-major triangle, but its transpose is column-major as it lies.
        flip = not lower.flags.f_contiguous
        return cupyx.scipy.linalg.solve_triangular(
            lower.T if flip else lower,
            b,
            trans=int(transpose != flip),
            lower=not flip,
            overwrite_b=True,
        )

    def multiply_lower(self, lower: Array, b: Array) -> Array:
        return lower @ b  # CuPy has no trmm

    def solve_batch(self, values: Array, index: Array, rhs: Array) -> tuple[Array, Array]:
        kernels = self.kernels(ConditionalKernels)
        solved = kernels.solve_batch(values, index, rhs) if kernels else None
        return solved or self._solve_by_library(values, index, rhs)

    def _solve_by_library(self, values: Array, index: Array, rhs: Array) -> tuple[Array, Array]:
        k = rhs.shape[2]
        places = np.zeros((k, k), dtype=int)
        places[np.tril_indices(k)] = np.arange(index.shape[1])
        whole = values[index.take(self.asarray(np.maximum(places, places.T)), axis=1)]
        try:
            with cupyx.errstate(linalg="raise"):
                lower = cupy.linalg.cholesky(whole)
        except np.linalg.LinAlgError:  # which of them failed shows only column by column
            return super().solve_batch(values, index, rhs)
        solved, solve = rhs.transpose(1, 2, 0), cupyx.scipy.linalg.solve_triangular
        for transposed in (0, 1) if rhs.size else ():
            solved = solve(lower, solved, trans=transposed, lower=True)
        return solved.transpose(2, 0, 1), lower.diagonal(0, 1, 2).min(axis=1) ** 2

    def sums_at(self, index: Array, values: Array | None, size: int) -> Array:
        sums = cupy.zeros(size)  # bincount would wait for the device twice
        cupy.add.at(sums, index, 1.0 if values is None else values)
        return sums

    def bin_pairs(self, *arguments: Any, **keywords: Any) -> np.ndarray:
        kernels = self.kernels(VariogramKernels)
        return (kernels.bin_pairs if kernels else super().bin_pairs)(*arguments, **keywords)

    def cosine_transform(self, fields: Array, inverse: bool) -> Array:
        transform = cupyx.scipy.fft.idctn if inverse else cupyx.scipy.fft.dctn
        return transform(fields, axes=tuple(range(1, fields.ndim)), norm="ortho")
