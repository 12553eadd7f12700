"""BLAS and LAPACK on row-major arrays, in place and without the GIL.

SciPy's Python wrappers hold the GIL, so two Dask threads would take turns. The same routines are
exported as C pointers by ``scipy.linalg.cython_blas``, and ctypes drops the GIL around a call.

A row-major matrix is its own transpose in Fortran's eyes, so each wrapper swaps left with right
and lower with upper. Views are welcome as long as their rows are contiguous.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import blas, cython_blas, cython_lapack, lapack

#: Up to so many entries, a call through ctypes takes longer than the work, which may hold the GIL.
TINY = 4096
_PREFIX = {"float64": ("d", ctypes.c_double), "float32": ("s", ctypes.c_float)}


def address_of(name: str) -> int:
    """That of a routine, as SciPy exports it."""
    capsule = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}[name]
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return int(address(capsule, label(capsule)))


@cache
def _routine(name: str, arity: int) -> Callable[..., None]:
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arity)(address_of(name))


def has_contiguous_rows(a: np.ndarray) -> bool:
    """Whether BLAS can address ``a`` through a pointer and a leading dimension."""
    rows, columns = a.shape
    return (columns <= 1 or a.strides[1] == a.itemsize) and (
        rows <= 1 or (a.strides[0] >= columns * a.itemsize and a.strides[0] % a.itemsize == 0)
    )


def _call(name: str, out: np.ndarray, *arguments: Any) -> None:
    """Call a routine. Each array stands for its pointer followed by its leading dimension."""
    if out.size == 0:
        return
    if not (out.flags.writeable and has_contiguous_rows(out)):
        raise ValueError(f"{name} needs a writeable output with contiguous rows")
    prefix, real = _PREFIX["float64" if out.dtype.char == "d" else out.dtype.name]
    pointers: list[Any] = []
    alive = []
    for value in arguments:
        if isinstance(value, np.ndarray):
            if value.dtype != out.dtype or not has_contiguous_rows(value):
                value = np.ascontiguousarray(value, dtype=out.dtype)
                alive.append(value)
            lead = value.strides[0] // value.itemsize if len(value) > 1 else 1
            pointers += [
                value.ctypes.data,
                ctypes.byref(ctypes.c_int(max(lead, value.shape[1], 1))),
            ]
        elif isinstance(value, bytes):
            pointers.append(value)
        elif isinstance(value, float):
            pointers.append(ctypes.byref(real(value)))
        else:
            pointers.append(ctypes.byref(ctypes.c_int(value) if isinstance(value, int) else value))
    _routine(prefix + name, len(pointers))(*pointers)


def _flag(transpose: bool) -> bytes:
    return b"T" if transpose else b"N"


def _operand(a: np.ndarray) -> tuple[bytes, np.ndarray]:
    """Pass a transposed view as a flag, not as a copy."""
    if not has_contiguous_rows(a) and has_contiguous_rows(a.T):
        return b"T", a.T
    return b"N", a


def gemm(a: np.ndarray, b: np.ndarray, c: np.ndarray, alpha: float, beta: float) -> None:
    """``c = alpha * a @ b + beta * c``."""
    if (a.shape[0], b.shape[1]) != c.shape or a.shape[1] != b.shape[0]:
        raise ValueError(f"cannot multiply {a.shape} by {b.shape} into {c.shape}")
    inner = a.shape[1]
    (flag_a, a), (flag_b, b) = _operand(a), _operand(b)
    _call("gemm", c, flag_b, flag_a, c.shape[1], len(c), inner, float(alpha), b, a, float(beta), c)


def syrk(a: np.ndarray, c: np.ndarray, alpha: float) -> None:
    """``c += alpha * a @ a.T``, in the lower triangle only."""
    if c.shape != (len(a), len(a)):
        raise ValueError(f"cannot multiply {a.shape} by its transpose into {c.shape}")
    inner = a.shape[1]
    flag, a = _operand(a)
    _call("syrk", c, b"U", _flag(flag == b"N"), len(c), inner, float(alpha), a, 1.0, c)


def triangular(name: str, lower: np.ndarray, b: np.ndarray, transpose: bool) -> None:
    """Solve with (``"trsm"``) or multiply by (``"trmm"``) a lower triangle, overwriting ``b``."""
    if lower.shape != (len(b), len(b)):
        raise ValueError(f"a triangle of shape {lower.shape} does not fit {b.shape}")
    if (
        name == "trsm"
        and b.size
        and max(lower.size, b.size) <= TINY
        and lower.dtype == b.dtype == float
    ):
        b[...] = blas.dtrsm(1.0, lower.T, b.T, side=1, trans_a=transpose).T
        return
    _call(name, b, b"R", b"U", _flag(transpose), b"N", b.shape[1], len(b), 1.0, lower, b)


def potrf(a: np.ndarray) -> int:
    """Factor the lower triangle in place and return LAPACK's status."""
    if a.shape[0] != a.shape[1]:
        raise ValueError(f"potrf needs a square matrix, not {a.shape}")
    if 0 < a.size <= TINY and a.dtype == float:
        a.T[...], failed = lapack.dpotrf(a.T, clean=False)
        return int(failed)
    status = ctypes.c_int(0)
    _call("potrf", a, b"U", len(a), a, status)
    return status.value
