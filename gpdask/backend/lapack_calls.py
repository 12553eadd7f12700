"""BLAS and LAPACK from inside compiled loops, on column-major matrices given by their addresses.

A loop gets the routines' addresses in a `table`, so that its machine code can be cached. Fortran
takes every argument by reference, and the table has a slot for each.
"""

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gpdask.backend.blas import address_of
from gpdask.backend.jit import inner

_ROUTINES = ("dgemm", "dsymm", "dsyrk", "dtrsm", "dpotrf", "dlauum", "dtrtri", "dtrmm")
_GEMM, _SYMM, _SYRK, _TRSM, _POTRF, _LAUUM, _TRTRI, _TRMM = range(8)
#: The slots of the constants. Those from ``_FREE`` on take the sizes of each call.
MINUS, ZERO, ONE, N, T, L, R, _FREE = range(8, 16)


@cache
def _constants() -> np.ndarray:
    numbers = np.array([-1.0, 0.0, 1.0]).view(np.int64)
    return np.r_[[*map(address_of, _ROUTINES)], numbers, [*b"NTLR"], np.zeros(8, dtype=np.int64)]


def table() -> np.ndarray:
    """A table for one thread."""
    return _constants().copy()


@intrinsic
def _call(context: Any, address: Any, pointers: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        byte = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte] * len(pointers))
        values = (builder.extract_value(arguments[1], at) for at in range(len(pointers)))
        function = builder.inttoptr(arguments[0], kind.as_pointer())
        builder.call(function, [builder.inttoptr(value, byte) for value in values])
        return context.get_dummy_value()

    return types.void(address, pointers), generate


@inner()
def at(array: np.ndarray, index: int) -> int:
    """The address of an entry of a flat array of eight-byte numbers."""
    return np.int64(array.ctypes.data) + 8 * np.int64(index)  # type: ignore[return-value]


@inner()
def _size(w: np.ndarray, slot: int, value: int) -> int:
    w[_FREE + slot] = value  # its low bytes, which come first, are Fortran's integer
    return at(w, _FREE + slot)  # type: ignore[no-any-return]


@inner()
def gemm(w: np.ndarray, how: tuple, shape: tuple, a: tuple, b: tuple, c: tuple) -> None:
    """``c = α op(a) op(b) + β c``. ``how`` has the slots of the ops, α, β; ``shape`` is m, n, k.

    Each matrix is its address and its leading dimension.
    """
    head = at(w, how[0]), at(w, how[1]), _size(w, 0, shape[0]), _size(w, 1, shape[1])
    left = _size(w, 2, shape[2]), at(w, how[2]), a[0], _size(w, 3, a[1])
    right = b[0], _size(w, 4, b[1]), at(w, how[3]), c[0], _size(w, 5, c[1])
    _call(w[_GEMM], head + left + right)


@inner()
def minus_symm(w: np.ndarray, m: int, n: int, a: tuple, b: tuple, c: tuple) -> None:
    """``c = -a b``, from the lower triangle of the symmetric (m, m) ``a``."""
    head = at(w, L), at(w, L), _size(w, 0, m), _size(w, 1, n), at(w, MINUS), a[0], _size(w, 2, a[1])
    _call(w[_SYMM], head + (b[0], _size(w, 3, b[1]), at(w, ZERO), c[0], _size(w, 4, c[1])))  # noqa: RUF005


@inner()
def minus_syrk(w: np.ndarray, n: int, k: int, a: tuple, c: tuple) -> None:
    """The lower triangle of ``c = -a aᵀ``, for an (n, k) ``a``."""
    head = at(w, L), at(w, N), _size(w, 0, n), _size(w, 1, k), at(w, MINUS)
    tail = a[0], _size(w, 2, a[1]), at(w, ZERO), c[0], _size(w, 3, c[1])
    _call(w[_SYRK], head + tail)


@inner()
def from_right(w: np.ndarray, solve: bool, op: int, m: int, n: int, a: tuple, b: tuple) -> None:
    """Multiply the (m, n) ``b`` from the right by ``op(a)`` or its inverse, for a lower ``a``."""
    head = at(w, R), at(w, L), at(w, op), at(w, N), _size(w, 0, m), _size(w, 1, n)
    tail = at(w, ONE), a[0], _size(w, 2, a[1]), b[0], _size(w, 3, b[1])
    _call(w[_TRSM if solve else _TRMM], head + tail)


@inner()
def potrf(w: np.ndarray, n: int, a: tuple) -> bool:
    """Factor a lower triangle in place, and say whether it is positive definite."""
    _call(w[_POTRF], (at(w, L), _size(w, 0, n), a[0], _size(w, 1, a[1]), _size(w, 2, 0)))
    return bool(w[_FREE + 2] == 0)


@inner()
def trtri(w: np.ndarray, n: int, a: tuple) -> None:
    """Invert a lower triangle in place."""
    _call(w[_TRTRI], (at(w, L), at(w, N), _size(w, 0, n), a[0], _size(w, 1, a[1]), _size(w, 2, 0)))


@inner()
def lauum(w: np.ndarray, n: int, a: tuple) -> None:
    """Replace a lower triangle ``a`` by that of ``aᵀ a``."""
    _call(w[_LAUUM], (at(w, L), _size(w, 0, n), a[0], _size(w, 1, a[1]), _size(w, 2, 0)))
