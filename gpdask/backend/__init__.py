"""Operations on one tile, on the CPU or on a CUDA device."""

import importlib.util
import sys
from functools import cache
from typing import Any

from gpdask.backend.base import Array, Backend
from gpdask.backend.cpu import CpuBackend

__all__ = ["Array", "Backend", "array_namespace", "backend_of", "get_backend", "to_host"]


@cache
def get_backend(device: str) -> Backend:
    """The backend for ``"cpu"`` or ``"cuda"``. CuPy is imported only for the latter."""
    if device == "cpu":
        return CpuBackend()
    from gpdask.backend.cuda import CudaBackend

    return CudaBackend()


def backend_of(array: Array) -> Backend:
    """The backend whose memory holds ``array``."""
    return get_backend("cuda" if hasattr(type(array), "__cuda_array_interface__") else "cpu")


def array_namespace(array: Array) -> Any:
    """NumPy or CuPy, whichever ``array`` belongs to."""
    return backend_of(array).xp


def to_host(array: Array) -> Any:
    """``array`` as a NumPy array."""
    return backend_of(array).to_host(array)


def to_device(array: Array, device: str, dtype: Any = None) -> Array:
    """``array`` on ``"cpu"`` or ``"cuda"``, from either."""
    return get_backend(device).asarray(to_host(array) if device == "cpu" else array, dtype)


@cache
def _has_cupy() -> bool:
    """Whether CuPy is installed. Cached, since an import that fails searches the disk each time."""
    return importlib.util.find_spec("cupy") is not None


def device_memory() -> int:
    """Bytes that this process can use on its CUDA device, or 0 without CuPy or a device."""
    if not ({"cupy", "gpdask.backend.cuda"} & sys.modules.keys() or _has_cupy()):
        return 0
    try:
        from gpdask.backend.cuda import usable_memory
    except ImportError:
        return 0
    return usable_memory()


def device_here(device: str) -> str:
    """That device, or the CPU in a process that lacks it, as a cluster's client may."""
    return device if device == "cpu" or device_memory() else "cpu"


def device_identity() -> str:
    """A string that distinguishes this process's CUDA device from every other."""
    from gpdask.backend.cuda import identity

    return identity()


def has_two_allocators() -> bool:
    """Whether two allocators compete for this process's CUDA device."""
    from gpdask.backend.cuda import rmm_is_apart

    return rmm_is_apart()


def missing_gpu() -> str:
    """Why `device_memory` is 0, and what would help."""
    try:
        from gpdask.backend.cuda import device_status
    except ImportError as error:
        if error.name == "cupy":
            return 'CuPy is not installed; install the "gpu" extra ("gpu-cu12" for CUDA 12)'
        return f"CuPy does not load ({error}); install the extra for the driver's CUDA version"
    return f"CuPy finds no GPU ({device_status()}); check nvidia-smi and CUDA_VISIBLE_DEVICES"
