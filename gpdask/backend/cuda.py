"""Tile arithmetic with CuPy. This module has never run on a GPU: see the README."""

import os
import socket
import sys

import cupy
import cupy.cublas
import cupyx
import cupyx.scipy.fft
import cupyx.scipy.linalg
import numpy as np

from gpdask.backend.base import Array, Backend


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
    piece = 1 << 24  # enough to hide the cost of a kernel launch
    call_flops = 2e7  # a launch takes about 10 µs

    def describe(self) -> str:
        runtime = cupy.cuda.runtime
        return str(runtime.getDeviceProperties(runtime.getDevice())["name"].decode())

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
        symmetric = cupy.tril(a) + cupy.tril(a, -1).T
        try:
            # Without this, an indefinite matrix silently gives garbage.
            with cupyx.errstate(linalg="raise"):
                lower = cupy.linalg.cholesky(symmetric)
        except np.linalg.LinAlgError:
            return None
        return lower if bool(cupy.isfinite(lower.diagonal()).all()) else None

    def solve_lower(self, lower: Array, b: Array, transpose: bool = False) -> Array:
        if b.size == 0:
            return b
        # The right-hand side would otherwise be cast down to the triangle's precision.
        lower = lower.astype(b.dtype, copy=False)
        return cupyx.scipy.linalg.solve_triangular(
            lower, b, trans=int(transpose), lower=True, overwrite_b=True
        )

    def multiply_lower(self, lower: Array, b: Array) -> Array:
        return lower @ b  # CuPy has no trmm

    def solve_batch(self, values: Array, index: Array, rhs: Array) -> tuple[Array, Array]:
        k = rhs.shape[2]
        places = np.zeros((k, k), dtype=int)
        places[np.tril_indices(k)] = np.arange(index.shape[1])
        whole = values[index.take(self.asarray(np.maximum(places, places.T)), axis=1)]
        try:
            with cupyx.errstate(linalg="raise"):
                pivots = cupy.linalg.cholesky(whole).diagonal(0, 1, 2).min(axis=1) ** 2
                return cupy.linalg.solve(whole, rhs.transpose(1, 2, 0)).transpose(2, 0, 1), pivots
        except np.linalg.LinAlgError:  # which of them failed shows only column by column
            return super().solve_batch(values, index, rhs)

    def cosine_transform(self, fields: Array, inverse: bool) -> Array:
        transform = cupyx.scipy.fft.idctn if inverse else cupyx.scipy.fft.dctn
        return transform(fields, axes=tuple(range(1, fields.ndim)), norm="ortho")
